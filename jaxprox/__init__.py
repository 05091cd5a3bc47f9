"""Fast, differentiable proximal Newton solvers for g(x) + h(x) in JAX."""

from jaxprox import (
    _export,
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
from jaxprox.inference import degrees_of_freedom, leave_one_out, refit, standard_errors
from jaxprox.paths import lambda_max, path
from jaxprox.planning import plan
from jaxprox.scaled import scaled_prox
from jaxprox.solution import ConvergenceWarning, Solution, Status
from jaxprox.solve import minimize
from jaxprox.tuning import tune

__version__ = "0.1.0"

_export.register()
_legacy.install()

__all__ = [
    "ConvergenceWarning",
    "Solution",
    "Status",
    "cross_validate",
    "degrees_of_freedom",
    "forcing",
    "graphical_lasso",
    "hessians",
    "lambda_max",
    "leave_one_out",
    "losses",
    "minimize",
    "operators",
    "path",
    "penalties",
    "plan",
    "refit",
    "scaled_prox",
    "solvers",
    "standard_errors",
    "steps",
    "training",
    "tune",
]
