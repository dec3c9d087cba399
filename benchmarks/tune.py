"""Find each peer's fastest settings at matched accuracy: `python -m benchmarks.tune [workload ...]`.

The output is the table `SETTINGS` of peers.py. A peer's limit on steps is raised where it must be,
and never lowered: abandoning slow fits is not a way to be fast.
"""

import functools
import sys

import jax
import numpy as np

from benchmarks import contenders, measure, peers, tiny_solver
from tests.problems import batches

TOLERANCES = [1, 3e-1, 1e-1, 3e-2, 1e-2, 3e-3, 1e-3, 3e-4, 1e-4, 1e-5, 1e-6]


def variants(workload):
    """Return, for each peer, the settings to try beside the tolerance."""
    if workload.bounds:
        return {"SciPy": [{"x_scale": 1.0}, {"x_scale": "jac"}]}
    choices = {
        "JAXopt": [{"solver": "cg"}, {"solver": "cholesky"}],
        "Optimistix": [{"solver": "qr"}, {"solver": "cholesky"}],
        "SciPy": [{}],
    }
    return {"TinySolver, loosest": [{}], **choices} if workload.name in tiny_solver.MODELS else choices


def fastest(workload, peer, choices):
    """Return the quickest of `choices`, each at its loosest passing tolerance; None if none passes."""
    answers = [contenders.scipy_loop(workload, 1e-12).fit_all().x, workload.truth]
    best = measure.lowest([workload.costs(x) for x in answers if x is not None])
    # TinySolver's tolerance is absolute.
    scale = 10 ** np.ceil(np.log10(np.median(best)) + 1) if peer.startswith("TinySolver") else 1
    timings = []
    for choice in choices:
        build = functools.cache(functools.partial(peers.BUILDERS[peer], workload, **choice))

        def passes(tolerance, build=build):
            share = peers.accurate(workload, build(tolerance).fit_all().x, best).mean()
            return share >= peers.required_share(workload)

        tolerance = measure.loosest([float(f"{scale * t:.1g}") for t in TOLERANCES], passes)
        if tolerance is not None:
            seconds = min(measure.timed(build(tolerance).fit_all)[1] for _ in range(2))
            timings.append((seconds, {"tolerance": tolerance, **choice}))
    return min(timings, key=lambda timing: timing[0])[1] if timings else None


def tune(workload):
    settings = {}
    for peer, choices in variants(workload).items():
        fits = peers.subset(workload, peer)
        settings[peer] = fastest(fits, peer, choices)
        if settings[peer] is None and peer != "SciPy":
            settings[peer] = fastest(fits, peer, [choice | {"max_steps": 1000} for choice in choices])
    return settings


if __name__ == "__main__":
    measure.prepare(cpu_time=True)
    for name in sys.argv[1:] or batches.NAMES:
        workload = batches.load(name)
        with jax.enable_x64(workload.dtype == np.float64):
            print(f"{name!r}: {tune(workload)},", flush=True)
