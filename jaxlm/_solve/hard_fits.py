"""Sparing a batch the compilation of the safeguarded stage, which is most of a solver's.

`batch`, and a `vmap` outside `jit`, see real values between calls. So they compile the fast stage alone, and
finish on NumPy the fits that it hands on, unless those are many.
"""

import functools
from typing import Any

import jax
import numpy as np
from jax import Array, lax
from jax.custom_batching import custom_vmap

from jaxlm._fit import Fit, Record
from jaxlm._jaxpr.placement import mesh_of, types_of
from jaxlm._jaxpr.program import Program
from jaxlm._jaxpr.settings import unchecked
from jaxlm._numpy.eager import is_light, is_local, to_jax
from jaxlm._objective.objective import Objective
from jaxlm._objective.stand_in import is_modest
from jaxlm._solve.routes import OnNumpy, Progress, compiled_fields, compiled_stage
from jaxlm._solve.task import Plan
from jaxlm._status import WAITING

# NumPy takes about a second over this many, on every call. Compiling takes several, once.
MAX_ON_NUMPY = 64


def can_wait(objective: Objective, arrays: Any) -> bool:
    """Tell whether NumPy could finish a fit on these arrays, or its errors."""
    programs = objective.program, objective.derivative
    has_effects = any(each.jaxpr.effects for each in programs if isinstance(each, Program))
    return (
        mesh_of(types_of(arrays)).empty and not has_effects and is_modest(objective) and is_light(*programs)
    )


def solve_in_stages(plan: Plan, fit: Fit, is_fixed: Array | None) -> dict[str, Any]:
    """Return the arrays of a solution, from a program for each stage."""
    record = compiled_stage(plan, 0)(fit)
    compiled = compiled_stage(plan, 1)
    finish = custom_vmap(compiled)

    @finish.def_vmap
    @unchecked
    def _(size: int, mapped: list[Any], fits: Fit) -> tuple[Record, Any]:
        is_concrete = is_local(fits) and all(jax.tree.leaves(mapped[0].resume))
        if is_concrete and np.count_nonzero(np.asarray(fits.resume.status) == WAITING) <= MAX_ON_NUMPY:
            records = to_jax(_finish_on_numpy(plan, jax.device_get(fits), mapped[0]), fits)
        else:
            axes = jax.tree.map(lambda is_mapped: 0 if is_mapped else None, mapped)
            records = jax.vmap(compiled, tuple(axes), axis_size=size)(fits)
        return records, jax.tree.map(lambda _: True, records)

    fit = fit._replace(method=None)
    return compiled_fields(plan)(fit, is_fixed, finish(lax.stop_gradient(fit._replace(resume=record))))


def _finish_on_numpy(plan: Plan, fits: Fit, mapped: Fit) -> Record:
    records = jax.tree.map(np.array, fits.resume)
    for row in np.flatnonzero(records.status == WAITING):
        fit = jax.tree.map(functools.partial(_row, row), fits, mapped)
        record = (
            OnNumpy(plan, fit._replace(resume=None), None).run(Progress(fit.resume, 1, (None, None))).record
        )
        for whole, leaf in zip(*map(jax.tree.leaves, (records, record)), strict=True):
            whole[row] = leaf
    return records


def _row(row: Any, leaf: Any, is_mapped: bool) -> Any:
    return leaf[row] if is_mapped else leaf
