"""Seeded curves for each ready model, as awkward as real ones, and the judge of a fit that had no start.

Each is drawn on u from 0 to 1, and then given units from 1e-9 to 1e9 in x and in y, an origin, and a sign.
"""

import contextlib
import warnings
import zlib
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

import jaxlm
from jaxlm import models

SIZES = 60, 200, 500
LAYOUTS = "ascending", "descending", "shuffled", "scattered", "gap", "missing"
# Two fits are at one minimum if their costs differ by less than this share.
SAME_COST = 1e-4


class Frame(NamedTuple):
    """A draw's generator, its x as `origin + unit * u`, the unit of y, and the spacing in u."""

    rng: np.random.Generator
    origin: float
    unit: float
    height: float
    spacing: float

    def between(self, low, high):
        """Return a number whose logarithm is uniform."""
        return float(np.exp(self.rng.uniform(np.log(low), np.log(high))))

    def at(self, u):
        return self.origin + self.unit * u

    def offset(self):
        return [self.height * self.rng.uniform(-3, 3)]

    def line(self):
        slope = self.height * self.rng.uniform(-1, 1) / self.unit
        return [slope, self.offset()[0] - slope * self.origin]


class Case(NamedTuple):
    """A model, how its parameters are drawn, and what its x is like.

    `far` is the greatest distance of the data from x = 0, in units of their range. `noise` is the range of
    the noise, in units of the height.
    """

    model: models.Model
    draw: Callable[[Frame], list]
    far: float = 1e3
    noise: tuple[float, float] = 0.003, 0.1
    decades: bool = False


class Curve(NamedTuple):
    x: np.ndarray
    y: np.ndarray
    truth: dict


def _peak(kind, frame, height, u, half):
    """Return the parameters of a peak with about this half width at half maximum."""
    center, half, share = frame.at(u), frame.unit * half, frame.rng.uniform(0.2, 0.8)
    return {
        models.Gaussian: [height, center, half / 1.1774],
        models.Lorentzian: [height, center, half],
        models.PseudoVoigt: [height, center, half, share],
        models.Voigt: [2.6 * height * half, center, half * np.sqrt(1 - share) / 1.1774, half * share],
    }[kind]


def _one_peak(kind, background):
    def draw(frame):
        half = frame.between(max(1.5 * frame.spacing, 0.005), 0.15)
        return _peak(kind, frame, frame.height, frame.rng.uniform(0.1, 0.9), half) + background(frame)

    return draw


def _peaks(*kinds):
    """Return peaks on a slope, of heights up to 5 to 1, and at least 1.2 mean full widths apart."""

    def draw(frame):
        rng, count = frame.rng, len(kinds)
        while True:
            places = rng.uniform(0.1, 0.9, count)
            halves = np.array([frame.between(max(1.5 * frame.spacing, 0.008), 0.08) for _ in kinds])
            apart = np.abs(places - places[:, None]) + np.eye(count)
            if np.all(apart > 1.2 * (halves + halves[:, None])):
                break
        # In a quarter of the curves, peaks and dips are mixed.
        signs = rng.choice([-1, 1], count) if rng.random() < 0.25 else np.ones(count)
        heights = frame.height * signs * rng.uniform(0.2, 1, count)
        each = zip(kinds, heights, places, halves, strict=True)
        return [value for kind, *rest in each for value in _peak(kind, frame, *rest)] + frame.line()

    model = sum(kind(label) for kind, label in zip(kinds, "abc", strict=False)) + models.Linear()
    return Case(model, draw, noise=(0.002, 0.03))


def _crowded(count):
    """Return broad peaks that fill the range, as in a spectrum that is tightly cropped."""

    def draw(frame):
        rng, pitch = frame.rng, 1 / (count + 0.6)
        places = 0.5 + pitch * (np.arange(count) - (count - 1) / 2 + rng.uniform(-0.06, 0.06, count))
        each = zip(
            frame.height * rng.uniform(0.4, 1, count),
            places,
            pitch * rng.uniform(0.2, 0.33, count),
            strict=True,
        )
        return [value for rest in each for value in _peak(models.Gaussian, frame, *rest)] + frame.line()

    return _peaks(*[models.Gaussian] * count)._replace(draw=draw)


def _decay(frame, rate, share=1.0):
    return [frame.height * share * np.exp(rate * frame.origin / frame.unit), rate / frame.unit]


def _decays(count):
    def draw(frame):
        rates = frame.between(1, 3) * np.cumprod([1] + [frame.between(3, 5) for _ in range(count - 1)])
        return [value for rate in rates for value in _decay(frame, rate, frame.rng.uniform(0.3, 1))]

    return draw


def _edge(frame):
    return frame.at(frame.rng.uniform(0.15, 0.85)), frame.unit * frame.between(frame.spacing, 0.15)


def _logistic(frame):
    center, width = _edge(frame)
    return [frame.height, center, frame.rng.choice([-1, 1]) / width]


def _hill(frame):
    exponent = frame.rng.choice([-1, 1]) * frame.between(0.6, 4)
    return [frame.height, frame.unit * 10 ** frame.rng.uniform(0.8, 3.2), exponent]


def _power(frame):
    exponent = frame.rng.choice([-1, 1]) * frame.between(0.2, 3)
    return [frame.height / (frame.unit * (1e4 if exponent > 0 else 1)) ** exponent, exponent]


def _sine(frame):
    amplitude, rate = _decay(frame, frame.between(0.2, 6))
    return [amplitude, frame.between(1.5, 0.25 / frame.spacing) / frame.unit, frame.rng.uniform(-3, 3), rate]


def _cubic(frame):
    series = np.polynomial.Polynomial(frame.height * frame.rng.normal(size=4), [frame.at(0), frame.at(1)])
    return list(series.convert().coef)


def _spot(frame, elliptical):
    centers = [frame.at(u) for u in frame.rng.uniform(0.2, 0.8, 2)]
    width = frame.unit * frame.between(0.7 * frame.spacing, 0.25)
    rest = [width * frame.between(0.8, 2), frame.rng.uniform(-0.6, 0.6)] if elliptical else []
    return [frame.height, *centers, width, *rest, *frame.offset()]


def _on_offset(draw):
    return lambda frame: draw(frame) + frame.offset()


_G, _L, _P, _V = models.Gaussian, models.Lorentzian, models.PseudoVoigt, models.Voigt
_DECAY, _CONSTANT = models.ExponentialDecay, models.Constant()

SINGLE = {
    "Gaussian": Case(_G(), _one_peak(_G, lambda frame: [])),
    "Lorentzian": Case(_L(), _one_peak(_L, lambda frame: [])),
    "PseudoVoigt": Case(_P(), _one_peak(_P, lambda frame: [])),
    "Voigt": Case(_V(), _one_peak(_V, lambda frame: [])),
    "ExponentialDecay": Case(_DECAY(), lambda frame: _decay(frame, frame.between(0.5, 20)), far=1),
    "PowerLaw": Case(models.PowerLaw(), _power, decades=True),
    "Logistic": Case(models.Logistic(), _logistic),
    "Hill": Case(models.Hill(), _hill, decades=True),
    "Step": Case(models.Step(), lambda frame: [frame.height, *_edge(frame)]),
    "DampedSine": Case(models.DampedSine(), _sine, far=1),
    "Polynomial": Case(models.Polynomial(3), _cubic, far=10),
}
SINGLE |= {
    f"{name} + Constant": SINGLE[name]._replace(
        model=SINGLE[name].model + _CONSTANT, draw=_on_offset(SINGLE[name].draw)
    )
    for name in ("ExponentialDecay", "PowerLaw", "Logistic", "Hill", "Step", "DampedSine")
}
SINGLE |= {
    "Gaussian + Linear": Case(_G() + models.Linear(), _one_peak(_G, Frame.line)),
    "Voigt + Linear": Case(_V() + models.Linear(), _one_peak(_V, Frame.line)),
    "Gaussian2D + Constant": Case(models.Gaussian2D() + _CONSTANT, lambda frame: _spot(frame, False)),
    "EllipticalGaussian2D + Constant": Case(
        models.EllipticalGaussian2D() + _CONSTANT, lambda frame: _spot(frame, True), noise=(0.003, 0.05)
    ),
}
SUMS = {
    "2 Gaussians + Linear": _peaks(_G, _G),
    "3 Gaussians + Linear": _peaks(_G, _G, _G),
    "2 broad Gaussians + Linear": _crowded(2),
    "3 broad Gaussians + Linear": _crowded(3),
    "2 Lorentzians + Linear": _peaks(_L, _L),
    "3 Lorentzians + Linear": _peaks(_L, _L, _L),
    "2 Voigts + Linear": _peaks(_V, _V),
    "Voigt + Gaussian + Linear": _peaks(_V, _G),
    "Gaussian + Lorentzian + Linear": _peaks(_G, _L),
    "2 decays + Constant": Case(
        _DECAY("a") + _DECAY("b") + _CONSTANT, _on_offset(_decays(2)), 0, (1e-4, 0.01)
    ),
    "3 decays": Case(_DECAY("a") + _DECAY("b") + _DECAY("c"), _decays(3), 0, (1e-5, 1e-3)),
}
CASES = SINGLE | SUMS


def _places(rng, size, layout):
    if layout == "gap":  # A twentieth of the range is cut out.
        u = np.linspace(0, 0.95, size)
        return u + 0.05 * (u > rng.uniform(0.1, 0.9))
    u = np.linspace(0, 1, size)
    scattered = np.sort(u + rng.uniform(-1, 1, size) / size).clip(0, 1)
    return {"descending": u[::-1], "shuffled": rng.permutation(u), "scattered": scattered}.get(layout, u)


def draw(name, seed, sizes=SIZES):
    """Return one curve of a case. In the layout "missing", a tenth of y is NaN."""
    case, rng = CASES[name], np.random.default_rng([zlib.crc32(name.encode()), seed])
    size, layout = sizes[seed // len(LAYOUTS) % len(sizes)], LAYOUTS[seed % len(LAYOUTS)]
    unit, height = 10 ** rng.uniform(-9, 9, 2) * [1, rng.choice([-1, 1])]
    origin = unit * case.far * rng.choice([0, 1, -1]) * 10 ** rng.uniform(-3, 0)
    if "2D" in name:
        side = round(size**0.5)
        u = np.stack(np.meshgrid(*[np.linspace(0, 1, side)] * 2)).reshape(2, -1)
        u, size = u if layout == "ascending" else rng.permutation(u, axis=1), side
    else:
        u = _places(rng, size, layout)
    frame = Frame(rng, origin, unit, height, 1 / (size - 1))
    x = unit * 10 ** (4 * u) if case.decades else frame.at(u)
    truth = dict(zip(case.model.names, case.draw(frame), strict=True))
    y = np.asarray(case.model(x, **truth)) + abs(height) * frame.between(*case.noise) * rng.normal(
        size=u.shape[-1]
    )
    return Curve(x, np.where((rng.random(y.shape) < 0.1) & (layout == "missing"), np.nan, y), truth)


def fit_from(model, curve, start):
    kept, pairs = np.isfinite(curve.y), [model.bounds.get(name, (None, None)) for name in model.names]
    bounds = np.where(np.equal(pairs, None), [-np.inf, np.inf], pairs).astype(float).T
    data, start = (curve.x, np.nan_to_num(curve.y), kept), [start[name] for name in model.names]
    return jaxlm.least_squares(
        lambda p, x, y, kept: (model(x, *p) - y) * kept,
        np.array(start, float),
        args=data,
        bounds=tuple(bounds),
    )


def cost_from(model, curve, start):
    """Return the cost at the end of a fit from this start, whatever its status."""
    return float(fit_from(model, curve, start).cost)


def cost_without_start(model, curve):
    """Return the cost that `curve_fit` reaches by itself; infinity if it fails."""
    with warnings.catch_warnings(action="ignore"), contextlib.suppress(RuntimeError):
        return float(jaxlm.curve_fit(model, curve.x, curve.y, nan_policy="omit").solution.cost)
    return np.inf


def reaches_best(name, curve):
    """Tell whether a fit with no start succeeds, no higher than one from the true parameters.

    If that one finds no minimum either, as for a peak within a gap, the costs alone are compared.
    """
    model = CASES[name].model
    best = fit_from(model, curve, curve.truth)
    cost = (
        cost_without_start(model, curve) if best.success else cost_from(model, curve, model.guess(*curve[:2]))
    )
    return cost <= (1 + SAME_COST) * float(best.cost)
