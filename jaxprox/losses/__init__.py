"""Losses, which are the g in g(x) + h(x)."""

from jaxprox.losses.classification import Logistic, Multinomial, Probit, SquaredHinge
from jaxprox.losses.cox import Cox
from jaxprox.losses.glm import GLM
from jaxprox.losses.linear import Coefficients, LinearModel
from jaxprox.losses.log_link import Gamma, NegativeBinomial, Poisson, Tweedie
from jaxprox.losses.logdet import LogDet
from jaxprox.losses.nonsmooth import Hinge, Quantile, SquareRoot
from jaxprox.losses.quadratic import Quadratic
from jaxprox.losses.regression import LeastSquares
from jaxprox.losses.robust import Huber, StudentT

__all__ = [
    "GLM",
    "Coefficients",
    "Cox",
    "Gamma",
    "Hinge",
    "Huber",
    "LeastSquares",
    "LinearModel",
    "LogDet",
    "Logistic",
    "Multinomial",
    "NegativeBinomial",
    "Poisson",
    "Probit",
    "Quadratic",
    "Quantile",
    "SquareRoot",
    "SquaredHinge",
    "StudentT",
    "Tweedie",
]
