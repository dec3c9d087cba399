"""Guards on what makes a fit fast to run and to compile. They count, and time nothing."""

import functools
import json
import os
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxlm
from jaxlm._solver import job
from jaxlm._solver.fast import FastStage
from tests.compilations import on_cpu_only
from tests.problems import batches, reference


@functools.cache
def compiled(name, count):
    workload, traces = batches.load(name, count), []

    def residual(p, y):
        traces.append(p)
        return workload.residual(p, y)

    def fit(x0, y, ftol):
        return jaxlm.least_squares(residual, x0, (y,), ftol=ftol)

    lowered = jax.jit(jax.vmap(fit, (0, 0, None))).lower(workload.starts, workload.data, workload.ftol)
    return workload, lowered.compile(), len(traces)


@pytest.mark.parametrize(("name", "most_steps"), [("spots", 2.5), ("decay", 7.5)])
def test_easy_fits_take_few_steps(name, most_steps):
    workload, program, _ = compiled(name, 8192)
    sol = program(workload.starts, workload.data, workload.ftol)
    assert sol.success.all() and sol.steps.mean() <= most_steps
    default = program(workload.starts, workload.data, float(np.finfo(workload.dtype).eps) ** 1.25)
    assert default.success.all() and default.steps.mean() + 1 <= 2 * (sol.steps.mean() + 1)


def test_the_users_function_is_traced_once():
    assert compiled("spots", 8192)[2] == 1


@on_cpu_only
def test_temporaries_are_smaller_than_inputs_and_outputs():
    memory = compiled("spots", 8192)[1].memory_analysis()
    assert memory.temp_size_in_bytes <= memory.argument_size_in_bytes + memory.output_size_in_bytes


@on_cpu_only
def test_a_small_batch_calls_a_solver_library_only_for_its_hard_fits():
    calls = [line for line in compiled("spots", 8192)[1].as_text().splitlines() if "lapack" in line]
    assert calls and all("SafeguardedStage" in line for line in calls)


@pytest.mark.parametrize(
    "terms, count, data_axis, on_cpu",
    [(60, 64, None, 1), (60, 64, 0, 64), (60, 128, None, 128), (3, 64, None, 64)],
)
def test_a_cpu_takes_a_few_starts_of_an_integrator_in_turn(monkeypatch, terms, count, data_axis, on_cpu):
    def residual(p, y):
        def advance(state):
            return sum(state * jnp.sin(k * p) for k in range(terms))

        return jax.lax.while_loop(lambda state: state.sum() > 1, advance, p) - y

    widths = set()

    def recording(stage, batch, records, lanes=(1,)):
        if isinstance(stage, FastStage):
            widths.add(lanes[0])
        return records

    monkeypatch.setattr(job, "run_pool", recording)
    monkeypatch.setattr(job, "run_in_turn", recording)
    fits = jax.vmap(lambda x0, y: jaxlm.least_squares(residual, x0, (y,)).x, (0, data_axis))
    jax.make_jaxpr(fits)(np.ones((count, 2)), 1.0 if data_axis is None else np.ones(count))
    assert widths == {on_cpu, count}  # An accelerator always has its pool.


def test_the_programs_are_small():
    # In a process of its own, since the options that make the other tests compile quickly change the fusion.
    done = subprocess.run(
        [sys.executable, "-m", "tests.core.program_sizes"],
        cwd=reference.REPOSITORY,
        env=os.environ | {"XLA_FLAGS": "--xla_backend_optimization_level=0", "JAX_PLATFORMS": "cpu"},
        capture_output=True,
        text=True,
        check=True,
    )
    sizes = json.loads(done.stdout)
    limits = {"one fit": (2650, 295), "bounded": (3150, 370), "batch": (6700, 400)}
    assert 0 < sizes["one fit"]["reductions"] <= 55, sizes  # XLA allocates for each on every call.
    for name, (max_equations, max_kernels) in limits.items():
        assert 0 < sizes[name]["equations"] <= max_equations and 0 < sizes[name]["kernels"] <= max_kernels, (
            sizes
        )
