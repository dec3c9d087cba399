"""How often a claim of success is false, and how often jaxlm fails where SciPy does not."""

import collections
import functools

import jax
import numpy as np

from benchmarks import measure
from benchmarks.report import percent, table
from tests.problems import census

FITS = 2004
# SciPy gets this many of each model's fits, and any others in which jaxlm claims no solution.
SCIPY_FITS = 240
DTYPES = np.float64, np.float32


def outcomes(fits, best, dtype):
    """Return masks over one model's fits, by name."""
    arguments, numbers = fits.arguments(dtype), np.arange(len(best))
    sol = jax.device_get(jax.jit(jax.vmap(functools.partial(census.solve, fits.name)))(*arguments))
    jax.clear_caches()
    ours, sampled = census.judge(fits, best, sol.x, sol.success), numbers < SCIPY_FITS

    rows = np.flatnonzero(sampled | ~sol.success)
    answers = [census.solve_by_scipy(fits.name, *(array[row] for array in arguments)) for row in rows]
    x, claimed = map(np.array, zip(*answers, strict=True))
    false, at_best = (
        np.isin(numbers, rows[mask]) for mask in census.judge(fits.pick(rows), best[rows], x, claimed)
    )
    measure.notice(f"{fits.name}, {dtype.__name__}: false successes {np.flatnonzero(ours.false_success)}")
    return {
        "fits": numbers >= 0,
        "false": ours.false_success,
        "at best": ours.at_best,
        "failed where SciPy solves": ~sol.success & at_best,
        "sampled": sampled,
        "SciPy false": sampled & false,
        "SciPy at best": sampled & at_best,
        "solved where SciPy does not": sampled & ours.at_best & ~at_best,
    }


def row(label, counts):
    def share(name, of):
        return percent(counts[name] / counts[of])

    return [
        *label,
        f"{counts['fits']:,}",
        counts["false"],
        *(share(name, "fits") for name in ("at best", "failed where SciPy solves")),
        *(share(name, "sampled") for name in ("solved where SciPy does not", "SciPy at best", "SciPy false")),
    ]


def counted(name, count):
    """Return how many of one model's fits had each outcome, by dtype and weights."""
    fits, kinds, counts = census.draw(name, count), census.weighting(np.arange(count)), {}
    best = fits.best()
    for dtype in DTYPES:
        masks = outcomes(fits, best, dtype)
        for kind, weights in enumerate(census.WEIGHTINGS):
            counts[dtype.__name__, weights] = {key: mask[kinds == kind].sum() for key, mask in masks.items()}
    return counts


def run(options):
    totals, names = collections.defaultdict(collections.Counter), measure.chosen(options, census.MODELS)
    with measure.workers() as workers:
        for counts in workers.map(counted, names, [SCIPY_FITS if options.brief else FITS] * len(names)):
            for label, each in counts.items():
                totals[label].update(each)
    header = [
        "dtype",
        "weights",
        "fits",
        "false successes",
        "at the best minimum",
        "fails where SciPy is there",
    ]
    header += ["is there where SciPy is not", "SciPy is there", "SciPy's false successes"]
    return table(header, [row(label, counts) for label, counts in totals.items()], labels=2)
