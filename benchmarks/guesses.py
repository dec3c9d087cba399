"""How often a fit with no start reaches the best minimum, from jaxlm's guess and from lmfit's."""

import contextlib
import math
import warnings

import lmfit.models
import numpy as np

from benchmarks import measure
from benchmarks.report import table
from jaxlm import models
from tests.models import sweeps

CURVES, BRIEF_CURVES = 306, 36
# From lmfit's start a sum of peaks often takes hundreds of steps, so it gets only Gaussians, and fewer.
PEER_SUMS, PEER_CURVES = ("2 Gaussians + Linear", "3 Gaussians + Linear"), 72
# The tests, and the choice of the search's thresholds, used lower seeds.
FIRST_SEED = 18_000

# lmfit's model for each of ours, and our parameters in terms of its own.
PEERS = {
    models.Gaussian: (lmfit.models.GaussianModel, lambda p: [p["height"], p["center"], p["sigma"]]),
    models.Lorentzian: (lmfit.models.LorentzianModel, lambda p: [p["height"], p["center"], p["sigma"]]),
    models.PseudoVoigt: (
        lmfit.models.PseudoVoigtModel,
        lambda p: [p["height"], p["center"], p["sigma"], p["fraction"]],
    ),
    models.Voigt: (lmfit.models.VoigtModel, lambda p: [p["amplitude"], p["center"], p["sigma"], p["gamma"]]),
    models.ExponentialDecay: (lmfit.models.ExponentialModel, lambda p: [p["amplitude"], 1 / p["decay"]]),
    models.PowerLaw: (lmfit.models.PowerLawModel, lambda p: [p["amplitude"], p["exponent"]]),
    models.Step: (
        lambda: lmfit.models.StepModel(form="erf"),
        lambda p: [p["amplitude"], p["center"], p["sigma"] / math.sqrt(2)],
    ),
    models.Logistic: (
        lambda: lmfit.models.StepModel(form="logistic"),
        lambda p: [p["amplitude"], p["center"], 1 / p["sigma"]],
    ),
    models.Linear: (lmfit.models.LinearModel, lambda p: [p["slope"], p["intercept"]]),
    models.Polynomial: (lambda: lmfit.models.PolynomialModel(3), lambda p: list(p.values())),
}


def lmfit_start(terms, curve):
    """Return lmfit's guess, from sorted data without NaN and with the sign of each peak.

    It has none for a sum, so the terms are guessed from the last to the first, each from what is left.
    """
    order = np.argsort(curve.x)
    order = order[np.isfinite(curve.y[order])]
    x, rest, start = curve.x[order], curve.y[order], {}
    for term in reversed(terms):
        make, convert = PEERS[type(term)]
        peer = make()
        guess = peer.guess(
            rest, x=x, **({"negative": curve.truth[term.names[0]] < 0} if "fwhm" in peer.param_hints else {})
        )
        start.update(zip(term.names, convert(guess.valuesdict()), strict=True))
        rest = rest - peer.eval(guess, x=x)
    return start


def counted(name, count):
    """Return how many curves reach the best minimum from our guess, in two dtypes, and from lmfit's."""
    model, columns = sweeps.CASES[name].model, ([], [], [])
    terms = getattr(model, "parts", [model])
    has_peer = name in sweeps.SINGLE and all(type(term) in PEERS for term in terms)
    for number in range(count):
        curve = sweeps.draw(name, FIRST_SEED + number)
        limit = (1 + sweeps.SAME_COST) * sweeps.cost_from(model, curve, curve.truth)
        columns[0].append(sweeps.reaches_best(name, curve))
        in_float32 = model.guess(np.float32(curve.x), np.float32(curve.y))
        columns[1].append(sweeps.cost_from(model, curve, in_float32) <= limit)
        if has_peer or name in PEER_SUMS and number < PEER_CURVES:
            columns[2].append(lmfit_cost(model, terms, curve) <= limit)
    measure.notice(f"{name}: missed the seeds {FIRST_SEED + np.flatnonzero(np.logical_not(columns[0]))}")
    return [f"{np.mean(column):.1%}" if column else None for column in columns]


def lmfit_cost(model, terms, curve):
    """Return the cost of the fit from lmfit's guess; infinity if that raises, or is not finite."""
    with warnings.catch_warnings(action="ignore"), contextlib.suppress(ValueError, ArithmeticError):
        return sweeps.cost_from(model, curve, lmfit_start(terms, curve))
    return np.inf


def run(options):
    names, count = measure.chosen(options, sweeps.CASES), BRIEF_CURVES if options.brief else CURVES
    with measure.workers() as workers:
        shares = list(workers.map(counted, names, [count] * len(names)))
    header = ["model", "jaxlm", "jaxlm, guessed in float32", f"lmfit {lmfit.__version__}"]
    rows = [[name, *each] for name, each in zip(names, shares, strict=True)]
    note = f"Each row has {count} curves. For sums of peaks, lmfit has the first {min(count, PEER_CURVES)}."
    return f"{table(header, rows)}\n\n{note}"
