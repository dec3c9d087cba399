"""The check of a GPU: NIST's certified values in both dtypes, and a million fits against peers in JAX."""

import argparse

import jax
import numpy as np

import jaxlm
from benchmarks import batches, measure
from benchmarks.report import figure, percent, table
from tests.problems import batches as workloads
from tests.problems import nist, suite

WORKLOADS = "spots", "decay", "hubble"
PEERS = "jaxopt", "optimistix"
FITS, FITS_ON_CPU = 1_000_000, 4096
# So many fits go through a pool as wide as an accelerator's.
COPIES = 512
# What the tests forgive: a share of the cost, and a relative error in x.
FORGIVEN = {"float64": (1e-6, 1e-12), "float32": (1e-3, 1e-6)}


def nist_cases():
    return suite.nist_cases(1) + suite.nist_cases(2)


def nist_outcomes(size, dtype):
    """Fit the problems of one size in one batch. Return each run's success, digits and falseness."""
    cases = [case for case in nist_cases() if case.start.size == size]
    residuals = list(dict.fromkeys(case.residual for case in cases))
    fun = suite.switching(residuals, size)
    starts = np.array([case.start for case in cases] * COPIES, dtype)
    which = np.array([residuals.index(case.residual) for case in cases] * COPIES)
    fit_all = jax.jit(jax.vmap(lambda x0, which: jaxlm.least_squares(fun, x0, (which,))))
    sol = jax.device_get(fit_all(starts, which))
    with jax.default_device(jax.devices("cpu")[0]):  # The judge does not rely on what it is judging.
        return [
            (
                success,
                nist.digits(x, nist.load(case.name).certified) * success,
                success and not suite.is_minimum(case, x, *FORGIVEN[dtype]),
            )
            for case, x, success in zip(cases, sol.x, sol.success, strict=False)
        ]


def accuracy():
    sizes, rows = sorted({case.start.size for case in nist_cases()}), []
    with measure.workers() as workers:
        runs = {dtype: workers.map(nist_outcomes, sizes, [dtype] * len(sizes)) for dtype in FORGIVEN}
        for dtype, outcomes in runs.items():
            success, digits, false = np.concatenate(list(outcomes)).T
            counts = len(success), success.sum(), false.sum(), np.sum(digits >= 6)
            rows.append([dtype, *map(int, counts), figure(digits.mean())])
    return table(["NIST in", "runs", "successes", "false ones", "with six digits", "mean digits"], rows)


def speed(names, peers):
    count, rows = FITS_ON_CPU if jax.default_backend() == "cpu" else FITS, []
    for name in names:
        measure.notice(f"accelerator: {name}")
        workload = workloads.load(name, count)
        with jax.enable_x64(workload.dtype == np.float64):
            results = batches.compare(workload, argparse.Namespace(brief=True, peers=peers))
        rows += [
            [name, contender, f"{each.count:,}", figure(each.cold_seconds)]
            + [figure(each.microseconds * each.count / 1e3), figure(1 / each.microseconds)]
            + [figure(batches.multiple(results, contender), "×") or "unmatched"]
            + [percent(each.accurate), percent(each.successes)]
            for contender, each in results.items()
        ]
    header = ["workload", "contender", "fits", "cold, s", "warm, ms", "million fits/s", "over jaxlm"]
    return table([*header, "accurate", "success"], rows, labels=2)


def run(options):
    names, parts = measure.chosen(options, ("nist", *WORKLOADS)), []
    if "nist" in names and not nist.available():
        measure.notice("Skipping NIST: set JAXLM_REFERENCE_DATA to the folder that holds nist/.")
    elif "nist" in names:
        parts.append(accuracy())
    if timed := [name for name in names if name in WORKLOADS]:
        parts.append(speed(timed, [peer for peer in PEERS if measure.wanted(options, peer)]))
    return "\n\n".join(parts) or None
