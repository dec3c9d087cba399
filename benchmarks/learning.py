"""The gradient through a batch of fits."""

import functools

import jax
import jax.numpy as jnp
import numpy as np

from benchmarks import contenders, measure, peers
from benchmarks.report import figure, percent, table
from tests.problems import batches

PEER_FITS = 2048


def jaxlm_fit(workload, **options):
    fit = contenders.jaxlm_fit(workload, ftol=workload.ftol, **options)
    return lambda x0, y: fit(x0, y).x


def optimistix_fit(workload, tolerance, solver):
    import lineax
    import optimistix

    linear_solver = {"qr": lineax.QR(), "cholesky": lineax.Normal(lineax.Cholesky())}[solver]
    method = optimistix.LevenbergMarquardt(tolerance, tolerance, linear_solver=linear_solver)
    return lambda x0, y: optimistix.least_squares(workload.residual, method, x0, y, throw=False).value


def jaxopt_fit(workload, tolerance, solver):
    import jaxopt

    method = jaxopt.LevenbergMarquardt(
        workload.residual,
        stop_criterion="madsen-nielsen",
        xtol=tolerance,
        gtol=0.0,
        solver=solver,
        materialize_jac=True,
        implicit_diff_solve=jaxopt.linear_solve.solve_lu,
    )
    return lambda x0, y: method.run(x0, y).params


def with_gradient(fit):
    """Return a function that gives the gradient of the sum of all solutions, and those solutions."""

    def total(starts, data):
        x = jax.vmap(fit)(starts, data)
        return x.sum(), x

    return jax.grad(total, argnums=1, has_aux=True)


def true_gradients(workload, x):
    """Polish x by Newton's method, and solve with the whole Hessian there."""

    def one(x, y):
        slope = jax.grad(lambda x, y: jnp.sum(workload.residual(x, y) ** 2) / 2)
        hessian = jax.jacfwd(slope)
        x = jax.lax.fori_loop(0, 5, lambda _, x: x - jnp.linalg.solve(hessian(x, y), slope(x, y)), x)
        return -jnp.linalg.solve(hessian(x, y), jax.jacfwd(slope, 1)(x, y)).sum(0)

    return np.asarray(jax.jit(jax.vmap(one))(x, workload.data[: len(x)]))


def run(options):
    workload = batches.load("decay")
    arguments = jax.device_put((workload.starts, workload.data))
    few = jax.tree.map(lambda array: array[:PEER_FITS], arguments)
    alone, ours = "jaxlm, the fits alone", "jaxlm"
    entries = {
        alone: (jax.vmap(jaxlm_fit(workload)), arguments),
        ours: (with_gradient(jaxlm_fit(workload)), arguments),
    }
    for name, make in {"JAXopt": jaxopt_fit, "Optimistix": optimistix_fit}.items():
        if measure.wanted(options, name) and measure.installed(name.lower()):
            entries[name] = with_gradient(make(workload, **peers.SETTINGS["decay"][name])), few
    programs = {name: measure.compiled(function, *given) for name, (function, given) in entries.items()}
    answers, seconds = measure.race(
        {name: functools.partial(programs[name][0], *given) for name, (_, given) in entries.items()}
    )

    # Swapping the two exponentials changes no sum, so one reference serves every contender.
    truth = true_gradients(workload, answers[alone][:PEER_FITS])
    per_fit = {name: seconds[name] / len(given[0]) for name, (_, given) in entries.items()}
    rows = []
    for name, (_, compile_seconds) in programs.items():
        share = None
        if name != alone:
            error = np.linalg.norm(answers[name][0][:PEER_FITS] - truth, axis=1)
            share = percent(np.mean(error <= 0.01 * np.linalg.norm(truth, axis=1)))
        ratio = figure(per_fit[name] / per_fit[alone], "×")
        rows.append([name, figure(1e6 * per_fit[name]), ratio, figure(compile_seconds), share])
    header = ["fits and gradient", "µs per fit", "over the fits alone", "compile, s", "gradient within 1%"]
    parts = [table(header, rows)]
    if not options.brief:
        longer = measure.compiled(with_gradient(jaxlm_fit(workload, max_steps=1_000_000)), *arguments)[0]
        sizes = [program.memory_analysis().temp_size_in_bytes for program in (programs[ours][0], longer)]
        parts.append(
            f"Temporaries of jaxlm's gradient, for {len(workload):,} fits: {figure(sizes[0] / 1e6)} MB at "
            f"the default step limit, and {figure(sizes[1] / 1e6)} MB at a limit of a million steps."
        )
    return "\n\n".join(parts)
