"""Single fits that are large: many rows, many parameters, or both."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize
import scipy.sparse
from jax.flatten_util import ravel_pytree

import jaxlm
from benchmarks import measure
from benchmarks.report import figure, table
from tests.problems import bal, large, nist

ROW_CHUNK = 16384


def seconds(value):
    return figure(value, " s")


def temporaries(program):
    return figure(program.memory_analysis().temp_size_in_bytes / 1e6, " MB")


def fitting(problem, **options):
    return lambda start, *args: jaxlm.least_squares(
        problem.residual, start, args, bounds=problem.bounds, **options
    )


class Time(NamedTuple):
    """Seconds for a compiled call, and for compiling as well."""

    warm: float
    cold: float

    @property
    def cells(self):
        return seconds(self.warm), seconds(self.cold)


def run_compiled(function, *arguments):
    """Return the compiled program, its result, and its `Time`. Calls this long need no warm-up."""
    arguments = jax.device_put(arguments)
    program, compiling = measure.compiled(function, *arguments)
    runs = [measure.timed(lambda: program(*arguments))]
    if runs[0][1] < 2:
        runs.append(measure.timed(lambda: program(*arguments)))
    return program, runs[0][0], Time(min(time for _, time in runs), compiling + runs[0][1])


def solved_and_differentiated(name, problem, **options):
    """Return table rows for a fit, and for the gradient of the sum of x² in its last argument."""
    fit = fitting(problem, **options)
    program, sol, time = run_compiled(fit, problem.start, *problem.args)
    outcome = f"cost {sol.cost:.8g} in {sol.steps} steps" + ("" if sol.success else ", FAILED")
    rows = [[name, "solve", outcome, temporaries(program), *time.cells]]
    gradient = jax.grad(lambda *given: jnp.sum(fit(*given).x ** 2), argnums=len(problem.args))
    backward, slope, backward_time = run_compiled(gradient, problem.start, *problem.args)

    # Along the gradient itself, with a step too short to change which bounds bind.
    step = 1e-7 * slope / jnp.max(jnp.abs(slope))
    ends = [program(sol.x, *problem.args[:-1], problem.args[-1] + sign * step).x for sign in (1, -1)]
    error = abs(jnp.sum(ends[0] ** 2 - ends[1] ** 2) / (2 * jnp.sum(slope * step)) - 1)
    outcome = f"within {error:.0e} of differences"
    return [
        *rows,
        [name, "solve and gradient", outcome, temporaries(backward), *backward_time.cells],
    ], time.warm


HEADER = ["problem", "what", "outcome", "temporaries", "time", "cold"]


def two_peaks_jacobian(p, t, y):
    columns = []
    for height, centre, width in (p[:3], p[3:6]):
        z = (t - centre) / width
        shape = np.exp(-(z**2) / 2)
        columns += [shape, height / width * shape * z, height / width * shape * z**2]
    return np.array([*columns, np.ones_like(t), t])


def tall(options):
    problem = large.two_peaks(10**6)
    program, sol, million = run_compiled(fitting(problem, row_chunk=ROW_CHUNK), problem.start, *problem.args)
    outcome = f"cost {sol.cost:.8g} in {sol.steps} steps" + ("" if sol.success else ", FAILED")
    rows = [["1 million rows", "solve", outcome, temporaries(program), *million.cells]]
    problem, name = large.two_peaks(10**7), "10 million rows"
    ours, time = solved_and_differentiated(name, problem, row_chunk=ROW_CHUNK)
    rows += ours

    def residual(p, t, y):
        return large.two_peaks_model(p, t, np) - y

    def enter(peer, call):
        x, their_time = measure.timed(call)
        outcome = (
            f"cost {np.sum(residual(x, *problem.args) ** 2) / 2:.8g}; {figure(their_time / time, '×')} ours"
        )
        rows.append([name, peer, outcome, None, seconds(their_time), None])

    if measure.wanted(options, "scipy"):
        leastsq = functools.partial(
            scipy.optimize.leastsq, Dfun=two_peaks_jacobian, col_deriv=True, ftol=1e-6
        )
        enter("SciPy `leastsq`", lambda: leastsq(residual, problem.start, problem.args)[0])
    if measure.wanted(options, "nlsq") and measure.installed("nlsq"):
        import nlsq

        def model(t, a, b, c, d, e, f, g, h):
            return large.two_peaks_model((a, b, c, d, e, f, g, h), t)

        enter("NLSQ `curve_fit_large`", lambda: nlsq.curve_fit_large(model, *problem.args, problem.start)[0])
    return (
        f"Eight parameters, `row_chunk={ROW_CHUNK}`. Ten times the rows take {figure(time / million.warm)} "
        f"times as long.\n\n{table(HEADER, rows, labels=3)}"
    )


def banded(options):
    rows = [
        row
        for name, make in (
            ("Broyden tridiagonal", large.broyden),
            ("bounded deconvolution", large.deconvolution),
        )
        for row in solved_and_differentiated(name, make(100_000))[0]
    ]
    return f"100,000 parameters, at default options.\n\n{table(HEADER, rows, labels=3)}"


def dense(options):
    problem, jacobian = large.single_layer(20_000, 200), large.single_layer_jacobian
    arguments = jax.device_put((problem.start, *problem.args))
    ours = jax.jit(fitting(problem, jac=jacobian, ftol=1e-8))
    calls = {"jaxlm": lambda: ours(*arguments).x}

    def residual(x, inputs, y):
        return np.tanh(inputs @ x) - y

    def cost(x):
        return np.sum(residual(np.asarray(x), *problem.args) ** 2) / 2

    x, first = measure.timed(calls["jaxlm"])
    best, cold = cost(x), {"jaxlm": first}

    def enter(name, call):
        tolerance = measure.loosest([1e-2, 1e-4, 1e-6, 1e-8], lambda t: cost(call(t)) <= best * (1 + 1e-6))
        calls[name] = functools.partial(call, tolerance or 1e-8)

    if measure.wanted(options, "scipy"):
        given = functools.partial(jacobian, xp=np)
        enter(
            "SciPy `leastsq`",
            lambda t: scipy.optimize.leastsq(residual, problem.start, problem.args, given, ftol=t)[0],
        )
    if measure.wanted(options, "optimistix") and measure.installed("optimistix"):
        import lineax
        import optimistix

        @functools.partial(jax.jit, static_argnums=0)
        def theirs(tolerance, start, *args):
            solver = lineax.Normal(lineax.Cholesky())
            method = optimistix.LevenbergMarquardt(tolerance, tolerance, linear_solver=solver)
            return optimistix.least_squares(
                lambda x, args: problem.residual(x, *args), method, start, args
            ).value

        enter("Optimistix", lambda t: theirs(t, *arguments))
        theirs.clear_cache()
        cold["Optimistix"] = measure.timed(calls["Optimistix"])[1]
    answers, times = measure.race(calls)
    rows = [
        [name, f"{cost(answers[name]):.8g}", seconds(time), figure(time / times["jaxlm"], "×")]
        + [seconds(cold.get(name))]
        for name, time in times.items()
    ]
    header = ["solver", "cost", "time", "over jaxlm", "cold"]
    return f"20,000 residuals and 200 parameters, dense.\n\n{table(header, rows)}"


def scipy_on_scene(scene):
    """Return a call of SciPy's `trf`, with the residuals and their exact sparse Jacobian compiled by JAX."""
    (flat, unravel), (camera, point, _) = ravel_pytree(scene.start), scene.args
    first_point = scene.start["cameras"].size
    columns = np.hstack([9 * camera[:, None] + np.arange(9), first_point + 3 * point[:, None] + np.arange(3)])
    pattern = np.repeat(columns, 2, axis=0).ravel(), np.arange(0, 24 * len(camera) + 1, 12)

    @jax.jit
    def both(flat, camera, point, pixel):
        x = unravel(flat)
        blocks = jax.vmap(jax.jacfwd(bal.project, (0, 1)))(x["cameras"][camera], x["points"][point])
        return bal.residual(x, camera, point, pixel).ravel(), jnp.concatenate(blocks, axis=-1).ravel()

    both(flat, *scene.args)
    return lambda: scipy.optimize.least_squares(
        lambda x: np.array(both(x, *scene.args)[0]),
        np.array(flat),
        lambda x: scipy.sparse.csr_array((np.array(both(x, *scene.args)[1]), *pattern)),
        x_scale="jac",
        ftol=1e-4,
    )


def ladybug(options):
    if not bal.available():
        return measure.notice("Skipping Ladybug: set JAXLM_REFERENCE_DATA to the folder that holds bal/.")
    scene = bal.ladybug()

    def fit(max_steps, start, *args):
        return jaxlm.least_squares(bal.residual, start, args, max_steps=max_steps)

    arguments = jax.device_put((scene.start, *scene.args))
    program, compiling = measure.compiled(fit, 0, *arguments)
    rows = []
    for max_steps in (16, 30):
        sol, time = measure.timed(functools.partial(program, max_steps, *arguments))
        status = jaxlm.Status(int(sol.status)).name
        rows.append(
            [
                f"jaxlm, `max_steps={max_steps}`",
                status,
                sol.steps,
                f"{sol.cost:,.1f}",
                temporaries(program),
                seconds(time),
            ]
        )
    if measure.wanted(options, "scipy"):
        sol, time = measure.timed(scipy_on_scene(scene))
        rows.append(["SciPy `trf`, `ftol=1e-4`", None, sol.nfev - 1, f"{sol.cost:,.1f}", None, seconds(time)])
    header = ["solver", "status", "steps", "cost", "temporaries", "time"]
    return f"Ladybug. Compiling takes {seconds(compiling)}.\n\n{table(header, rows, labels=2)}"


def accuracy(options):
    if not nist.available():
        return measure.notice("Skipping NIST: set JAXLM_REFERENCE_DATA to the folder that holds nist/.")
    rows = []
    for option in ({"linear_solver": "cg"}, {"row_chunk": 5}):
        runs = []
        for problem in map(nist.load, nist.NAMES):
            # Nelson's two predictors come as two rows, and the rows of the data must come first.
            def fit(start, x, y, problem=problem, option=option):
                return jaxlm.least_squares(
                    lambda b, x, y: problem.residual(b, x.T, y), start, (x.T, y), **option
                )

            arguments = problem.starts[1], *problem.args
            # Nothing is timed here, and nearly all the work is compiling.
            sol = jax.jit(fit).lower(*arguments).compile({"xla_backend_optimization_level": 0})(*arguments)
            runs.append((bool(sol.success), nist.digits(sol.x, problem.certified)))
        success, digits = np.array(runs).T
        name = "`{}={!r}`".format(*next(iter(option.items()))).replace("'", '"')
        good, false = np.sum((success > 0) & (digits >= 6)), np.sum((success > 0) & (digits < 4))
        rows.append([name, f"{good} of {len(runs)}", f"{digits.mean():.1f}", false])
    header = ["option", "successes with six digits", "mean digits", "false successes"]
    return f"NIST from the second start.\n\n{table(header, rows)}"


PARTS = {part.__name__: part for part in (tall, banded, dense, ladybug, accuracy)}


def run(options):
    texts = []
    for name in measure.chosen(options, PARTS):
        measure.notice(f"large: {name}")
        texts.append(PARTS[name](options))
    return "\n\n".join(filter(None, texts))
