"""Global fits against SciPy's sparse solve, and errors in x against ODRPACK. Each runs in a new process."""

import multiprocessing
import resource
from concurrent.futures import ProcessPoolExecutor

import jax
import numpy as np
import scipy.optimize
import scipy.sparse

import jaxlm
from benchmarks import measure
from benchmarks.report import figure, table
from tests.problems import structured


# Each of these returns a call that gives χ².
def our_global_fit(curves, jit=False):
    problem = structured.global_decays(curves)

    def fit(start, args):
        sol = jaxlm.least_squares(problem.residual, start, args)
        return sol, jaxlm.uncertainty(problem.residual, sol, args)

    fit = jax.jit(fit) if jit else fit

    def call():
        sol, _ = jax.block_until_ready(fit(problem.start, problem.args))
        return 2 * float(sol.cost) if sol.success else np.nan

    return call


def scipys_global_fit(curves):
    problem = structured.global_decays(curves)
    t, y = problem.args
    blocks = scipy.sparse.kron(scipy.sparse.eye_array(curves), np.ones((len(t), 3)))
    pattern = scipy.sparse.hstack([np.ones((y.size, 2)), blocks], format="csr")

    def residual(x):
        return structured.global_residual({"rates": x[:2], "own": x[2:].reshape(-1, 3)}, t, y, np).ravel()

    start = np.append(problem.start["rates"], problem.start["own"])
    return lambda: 2 * scipy.optimize.least_squares(residual, start, jac_sparsity=pattern, x_scale="jac").cost


def our_errors_in_x(points, jit=False):
    def fit(x, y, sigma_x, sigma_y):
        found = jaxlm.curve_fit(structured.decay, x, y, [1, 1, 0], sigma_y, sigma_x=sigma_x)
        return found.chisq, found.pcov

    fit, data = jax.jit(fit) if jit else fit, structured.noisy_in_both(points)
    return lambda: jax.block_until_ready(fit(*data))[0]


def odrpacks_errors_in_x(points):
    import odrpack

    x, y, sigma_x, sigma_y = structured.noisy_in_both(points)
    weights = {"weight_x": sigma_x**-2, "weight_y": sigma_y**-2}

    def model(x, p):
        return structured.decay(x, *p, xp=np)

    return lambda: odrpack.odr_fit(model, x, y, np.array([1.0, 1.0, 0.0]), **weights).sum_square


def _timed(prepare, *arguments):
    """Return χ², the seconds of the first call and of the best later one, and the bytes that they added."""
    call, before = prepare(*arguments), resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    chisq, cold = measure.timed(call)
    warm = min(measure.timed(call)[1] for _ in range(measure.ROUNDS if cold < 15 else 1))
    return float(chisq), cold, warm, 1024 * (resource.getrusage(resource.RUSAGE_SELF).ru_maxrss - before)


def afresh(prepare, *arguments):
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn"), initializer=measure.prepare) as process:
        return process.submit(_timed, prepare, *arguments).result()


CASES = {
    "global": ("curves", (200, 5000, 50_000), our_global_fit, "SciPy", scipys_global_fit),
    "odr": ("points", (1000, 10_000, 100_000), our_errors_in_x, "ODRPACK", odrpacks_errors_in_x),
}


def run(options):
    rows = []
    for name in measure.chosen(options, CASES):
        measure.notice(f"structure: {name}")
        unit, sizes, ours, peer, theirs = CASES[name]
        for size in sizes:
            results = {"jaxlm, `jit`": afresh(ours, size, True), "jaxlm": afresh(ours, size)}
            if measure.wanted(options, peer) and measure.installed(peer.lower()):
                results[peer] = afresh(theirs, size)
            rows += [
                [f"{size:,} {unit}", solver, f"{chisq:.8g}", figure(cold), figure(warm)]
                + [figure(warm / results["jaxlm, `jit`"][2], "×"), figure(memory / 1e6)]
                for solver, (chisq, cold, warm, memory) in results.items()
            ]
    return table(["size", "solver", "χ²", "cold, s", "warm, s", "over `jit`", "memory, MB"], rows, labels=2)
