"""Ready models, which add and multiply, and guess their own start from the data.

Each is a plain function of `(x, *parameters)`: `curve_fit(Gaussian() + Linear(), x, y)`.
"""

from jaxlm.models._decays import DampedSine, ExponentialDecay, PowerLaw
from jaxlm.models._function import Function
from jaxlm.models._model import Model
from jaxlm.models._peaks import Gaussian, Lorentzian, PseudoVoigt, Voigt
from jaxlm.models._polynomials import Constant, Linear, Polynomial
from jaxlm.models._sigmoids import Hill, Logistic, Step
from jaxlm.models._spots import EllipticalGaussian2D, Gaussian2D

__all__ = [
    "Constant",
    "DampedSine",
    "EllipticalGaussian2D",
    "ExponentialDecay",
    "Function",
    "Gaussian",
    "Gaussian2D",
    "Hill",
    "Linear",
    "Logistic",
    "Lorentzian",
    "Model",
    "Polynomial",
    "PowerLaw",
    "PseudoVoigt",
    "Step",
    "Voigt",
]
