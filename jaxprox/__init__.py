"""Fast, differentiable proximal Newton solvers for g(x) + h(x) in JAX."""

from jaxprox import (
    _legacy,
    forcing,
    hessians,
    losses,
    operators,
    penalties,
    solvers,
    steps,
    training,
)
from jaxprox.cross_validation import cross_validate
from jaxprox.graphical import graphical_lasso
from jaxprox.paths import lambda_max, path
from jaxprox.scaled import scaled_prox
from jaxprox.solution import ConvergenceWarning, Solution, Status
from jaxprox.solve import minimize
from jaxprox.tuning import tune

__version__ = "0.1.0"

_legacy.install()

__all__ = [
    "ConvergenceWarning",
    "Solution",
    "Status",
    "cross_validate",
    "forcing",
    "graphical_lasso",
    "hessians",
    "lambda_max",
    "losses",
    "minimize",
    "operators",
    "path",
    "penalties",
    "scaled_prox",
    "solvers",
    "steps",
    "training",
    "tune",
]
