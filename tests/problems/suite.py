"""The reference problems behind one compiled solver per size, and an independent judge of their answers."""

import functools
import warnings
from collections import defaultdict
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize

import jaxlm
from tests.compilations import as_if_large
from tests.problems import mgh, nist


class Case(NamedTuple):
    """One run: a problem, a start and a box."""

    name: str
    residual: Callable
    start: np.ndarray
    lower: np.ndarray | float = -np.inf
    upper: np.ndarray | float = np.inf


@functools.cache
def nist_residual(name):
    problem = nist.load(name)
    return lambda b: problem.residual(b, *(jnp.asarray(column, b.dtype) for column in problem.args))


def nist_cases(start):
    """Return NIST's problems from start 1 or 2."""
    return [Case(name, nist_residual(name), nist.load(name).starts[start - 1]) for name in nist.NAMES]


def mgh_cases(factor):
    return [Case(problem.name, problem.residual, problem.start(factor)) for problem in mgh.PROBLEMS]


def boxed_cases(seed):
    """Return the Moré-Garbow-Hillstrom problems in random boxes that hold x0 and cut off the minimum."""
    random, cases = np.random.default_rng(seed), []
    for case in mgh_cases(1):
        way = _unbounded_answer(case.residual, tuple(case.start)) - case.start
        cut = random.random(way.size) < 0.4
        cut[random.choice(np.flatnonzero(np.abs(way) > 1e-6 * np.abs(way).max()))] = True
        room = (np.abs(way) + 0.1 * np.abs(case.start) + 1e-3) * np.where(way < 0, -1, 1)
        ahead = np.where(cut, way * random.uniform(0.2, 0.9, way.size), 3 * room)
        ends = case.start + ahead, case.start - room * random.uniform(0.1, 2, way.size)
        cases.append(case._replace(lower=np.minimum(*ends), upper=np.maximum(*ends)))
    return cases


@functools.cache
def _unbounded_answer(residual, start):
    return scipy_solve(Case("", residual, np.array(start))).x


def solve_all(
    cases, solver=jaxlm.least_squares, dtype=np.float64, scale=1.0, among=(), bounded=False, **options
):
    """Return a `Solution` for each case.

    Cases of one size, with those `among` which they stand, share a program that switches between them.
    """
    by_size = defaultdict(dict)
    for case in [*among, *cases]:
        by_size[case.start.size][case.residual] = None
    bounded |= any(np.isfinite(case.lower).any() or np.isfinite(case.upper).any() for case in cases)
    solutions = []
    for case in cases:
        residuals = tuple(by_size[case.start.size])
        fit = _compiled(residuals, case.start.size, solver, tuple(options.items()))
        start, *box = (np.broadcast_to(a, case.start.shape).astype(dtype) for a in case[2:])
        which = np.int32(residuals.index(case.residual))
        with as_if_large():
            solutions.append(jax.device_get(fit(start, which, tuple(box) if bounded else None, dtype(scale))))
    return solutions


def solve_on_numpy(cases, solver=jaxlm.least_squares, dtype=np.float64, scale=1.0, **options):
    """Return the same from plain calls, which compile nothing."""

    def solve(case):
        def fun(x):
            value = case.residual(x).astype(x.dtype)
            return scale * (jnp.sum(value**2) / 2 if solver is jaxlm.minimize else value)

        return solver(fun, case.start.astype(dtype), bounds=(case.lower, case.upper), **options)

    return jax.device_get(list(map(solve, cases)))


def switching(residuals, size):
    """Return the function (x, which) -> one of these residuals, padded with zeros to the longest."""
    rows = max(jax.eval_shape(residual, np.ones(size)).size for residual in residuals)

    def padded(residual, x):
        value = residual(x).astype(x.dtype)
        return jnp.pad(value, (0, rows - value.size))

    return lambda x, which: jax.lax.switch(which, [functools.partial(padded, each) for each in residuals], x)


@functools.cache
def _compiled(residuals, size, solver, options):
    chosen = switching(residuals, size)

    def fun(x, which, scale):
        value = chosen(x, which)
        return scale * (jnp.sum(value**2) / 2 if solver is jaxlm.minimize else value)

    def fit(x0, which, box, scale):
        return solver(fun, x0, (which, scale), bounds=box, **dict(options))

    # Outside `jit`, all methods share one compiled safeguarded stage.
    return fit if options else jax.jit(fit)


@functools.cache
def with_jacobian(residual):
    return jax.jit(residual), jax.jit(jax.jacfwd(residual))


def scipy_solve(case, **options):
    """Return SciPy's `trf` result with the exact Jacobian, or None if it raises."""
    value, jacobian = with_jacobian(case.residual)
    start = np.clip(case.start, case.lower, case.upper)
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore")
        try:
            return scipy.optimize.least_squares(
                lambda x: np.array(value(x)),
                start,
                lambda x: np.array(jacobian(x)),
                (case.lower, case.upper),
                **options,
            )
        except (ValueError, np.linalg.LinAlgError):
            return None


def cost(case, x):
    return float(np.sum(np.square(with_jacobian(case.residual)[0](np.asarray(x, float)))) / 2)


def is_minimum(case, x, tolerance=1e-6, rounding=1e-12):
    """Tell whether SciPy, restarted from x at its tightest, gains under `tolerance` of the cost.

    A cost that a relative change of `rounding` in x could explain counts as zero.
    """
    x = np.asarray(x, float)
    jacobian = np.nan_to_num(with_jacobian(case.residual)[1](x))
    zero = np.sum((rounding * (np.abs(jacobian) @ np.abs(x) + 1e-2)) ** 2)
    polished = scipy_solve(case._replace(start=x), ftol=1e-15, xtol=1e-15, gtol=None, max_nfev=200)
    return polished is not None and cost(case, x) - polished.cost <= tolerance * cost(case, x) + zero


def is_listed(problem, value, tolerance=1e-5):
    """Tell whether a cost is that of one of a Moré-Garbow-Hillstrom problem's listed minima."""
    return any(abs(2 * value - least) <= tolerance * least + 1e-14 for least in problem.minima)
