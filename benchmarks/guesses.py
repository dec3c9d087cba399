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

CURVES, BRIEF_CURVES = 360, 36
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
    """Return the shares that reach the best minimum from our guess, in two dtypes, and from lmfit's."""
    model, reached = sweeps.CASES[name].model, np.zeros((count, 3), bool)
    terms = getattr(model, "parts", [model])
    has_peer = all(type(term) in PEERS for term in terms) and (len(terms) == 1 or "Linear" in name)
    for number, row in enumerate(reached):
        curve = sweeps.draw(name, FIRST_SEED + number)
        limit = (1 + sweeps.SAME_COST) * sweeps.cost_from(model, curve, curve.truth)
        for place, dtype in enumerate((np.float64, np.float32)):
            row[place] = sweeps.cost_from(model, curve, model.guess(dtype(curve.x), dtype(curve.y))) <= limit
        # A guess that raises, or is not finite, is a miss.
        with warnings.catch_warnings(action="ignore"), contextlib.suppress(ValueError, ArithmeticError):
            row[2] = has_peer and sweeps.cost_from(model, curve, lmfit_start(terms, curve)) <= limit
    measure.notice(f"{name}: {reached.sum(axis=0)}, missed {FIRST_SEED + np.flatnonzero(~reached[:, 0])}")
    return reached.mean(axis=0)[: 2 + has_peer]


def run(options):
    names, count = measure.chosen(options, sweeps.CASES), BRIEF_CURVES if options.brief else CURVES
    with measure.workers() as workers:
        shares = list(workers.map(counted, names, [count] * len(names)))
    rows = [[name, *(f"{s:.1%}" for s in each), None][:4] for name, each in zip(names, shares, strict=True)]
    header = ["model", "jaxlm", "jaxlm, guessed in float32", f"lmfit {lmfit.__version__}"]
    return f"{table(header, rows)}\n\nEach row has {count} curves."
