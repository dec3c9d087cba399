"""`multistart`: how it scales, the rates of an ODE against a SciPy loop, and NIST's problems from a box."""

import contextlib
import functools
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize

import jaxlm
from benchmarks import measure
from benchmarks.report import figure, table
from jaxlm._multistart.starts import drawing
from tests.problems import nist
from tests.problems.starts import box_around

KEY = 0
ODE_STARTS = 64
SLOW_PEER_STARTS = 8
NIST_STARTS = 256


def himmelblau(p):
    return [p[0] ** 2 + p[1] - 11, p[0] + p[1] ** 2 - 7]


def drawn_starts(count, bounds):
    """Return the starts that `multistart` would draw."""
    return np.asarray(drawing(count, bounds, jax.random.key(KEY), "auto", ()).starts().numbers[0])


def scaling(options):
    def search(count, key):
        return jaxlm.multistart(himmelblau, count, bounds=([-5, -5], [5, 5]), key=key)

    key, counts = jax.random.key(KEY), (10_000, 100_000)
    programs, compiling = {}, {}
    for count in counts:
        programs[count], compiling[count] = measure.compiled(functools.partial(search, count), key)
    found, seconds = measure.race({count: functools.partial(programs[count], key) for count in counts})
    analyses = {count: programs[count].memory_analysis() for count in counts}
    memory = {count: a.temp_size_in_bytes + a.output_size_in_bytes for count, a in analyses.items()}
    rows = [
        [f"{n:,}", np.count_nonzero(found[n].counts), figure(1e3 * seconds[n]), figure(memory[n] / 1e6)]
        + [figure(compiling[n])]
        for n in counts
    ]
    ratios = [figure(of[counts[1]] / of[counts[0]], "×") for of in (seconds, memory)]
    return table(
        ["Himmelblau, starts", "minima", "ms", "MB", "compile, s"], [*rows, ["ratio", None, *ratios, None]]
    )


def scipy_costs(residuals, starts, bounds, **options):
    """Yield the final cost from each start; infinity where SciPy refuses it."""
    for start in starts:
        cost = np.inf
        with warnings.catch_warnings(action="ignore"), contextlib.suppress(ValueError, np.linalg.LinAlgError):
            cost = scipy.optimize.least_squares(residuals, start, bounds=bounds, **options).cost
        yield cost


def ode(options):
    if not measure.installed("diffrax"):
        return ""
    from tests.problems import lotka_volterra as problem

    counts, starts = problem.counts(), drawn_starts(ODE_STARTS, problem.BOX)

    def residuals(rates):
        return jnp.ravel(problem.by_diffrax(rates) - counts)

    def ours(starts):
        # SciPy's defaults, so that both sides stop by like rules.
        found = jaxlm.multistart(residuals, starts, bounds=problem.BOX, ftol=1e-8, max_steps=400)
        return jnp.where(found.solutions.success, found.solutions.cost, jnp.inf)

    program, compile_seconds = measure.compiled(ours, starts)
    calls = {"jaxlm, Diffrax": lambda: program(starts)}
    if measure.wanted(options, "scipy"):
        value, jacobian = (measure.compiled(f, starts[0])[0] for f in (residuals, jax.jacfwd(residuals)))
        calls["SciPy, the same Diffrax model and its Jacobian, compiled"] = lambda: list(
            scipy_costs(
                lambda p: np.asarray(value(p)), starts, problem.BOX, jac=lambda p: np.asarray(jacobian(p))
            )
        )
        calls["SciPy, odeint"] = lambda: list(
            scipy_costs(lambda p: np.ravel(problem.by_odeint(p) - counts), starts, problem.BOX)
        )
        calls[f"SciPy, solve_ivp, the first {SLOW_PEER_STARTS} starts"] = lambda: list(
            scipy_costs(
                lambda p: np.ravel(problem.by_solve_ivp(p) - counts), starts[:SLOW_PEER_STARTS], problem.BOX
            )
        )
    # Each takes seconds, so once is enough.
    runs = {name: measure.timed(call) for name, call in calls.items()}
    best = scipy.optimize.least_squares(
        lambda p: np.ravel(problem.by_odeint(p, 1e-10) - counts), problem.RATES
    )
    rows = [
        [
            name,
            figure(1e3 * seconds / len(costs)),
            figure(seconds / len(costs) / (runs["jaxlm, Diffrax"][1] / len(starts)), "×"),
            f"{np.min(costs):.5f}",
            int(np.sum(np.asarray(costs) <= 1.001 * best.cost)),
        ]
        for name, (costs, seconds) in runs.items()
    ]
    header = [f"Lotka-Volterra, {len(starts)} starts", "ms per start", "over jaxlm", "best cost", "found it"]
    note = (
        f"A fit from the true rates ends at {best.cost:.5f}. jaxlm compiles in {figure(compile_seconds)} s."
    )
    return f"{table(header, rows)}\n\n{note}"


def is_certified(cost, problem):
    """Six digits, or the rounding error of the residuals, which is larger for Lanczos1."""
    rounding = 4 * np.finfo(float).eps * np.linalg.norm(problem.args[1]) * problem.rss**0.5
    return 2 * cost <= problem.rss * (1 + 1e-6) + rounding


def from_a_box(options):
    if not nist.available():
        measure.notice("Skipping NIST: its files are not at hand.")
        return ""
    missed = {"jaxlm": []} | ({"SciPy": []} if measure.wanted(options, "scipy") else {})
    for problem in map(nist.load, nist.NAMES):
        box = box_around(problem.certified)

        def search(key, problem=problem, box=box):
            return jaxlm.multistart(problem.residual, NIST_STARTS, problem.args, bounds=box, key=key).best

        # Nothing here is timed, and optimising 27 programs would take minutes.
        best = jax.jit(search, compiler_options={"xla_backend_optimization_level": 0})(jax.random.key(KEY))
        measure.notice(f"{problem.name}: {2 * best.cost / problem.rss:.7f} of the certified cost")
        if not (best.success and is_certified(best.cost, problem)):
            missed["jaxlm"].append(problem.name)
        if "SciPy" in missed:
            tight = {"ftol": 1e-15, "xtol": 1e-15, "gtol": 1e-15, "x_scale": "jac", "args": problem.args}
            costs = scipy_costs(problem.numpy_residual, drawn_starts(NIST_STARTS, box), box, **tight)
            if not any(is_certified(cost, problem) for cost in costs):
                missed["SciPy"].append(problem.name)
    rows = [[name, ", ".join(names), len(nist.NAMES) - len(names)] for name, names in missed.items()]
    return table([f"NIST, {NIST_STARTS} starts", "missed", f"certified cost, of {len(nist.NAMES)}"], rows, 2)


def run(options):
    parts = {"scaling": scaling, "ode": ode, "nist": from_a_box}
    return "\n\n".join(filter(None, (parts[name](options) for name in measure.chosen(options, parts))))
