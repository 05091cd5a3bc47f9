"""scikit-learn estimators that call `jaxprox`. They need the extra `[sklearn]`.

They take arrays, data frames and sparse matrices, and solve float64 data in float64 whether or
not JAX's x64 switch is on, except on a TPU. `tol` and `max_iter` are `minimize`'s, and `None` is
its default. With `warm_start`, `fit` starts from the last fit.
"""

try:
    import sklearn  # noqa: F401
except ImportError as error:
    raise ImportError(
        "jaxprox.estimators needs scikit-learn; install it, or jaxprox with the extra [sklearn]."
    ) from error

from jaxprox import _legacy
from jaxprox.estimators.classification import SparseLogisticRegression, SparseLogisticRegressionCV
from jaxprox.estimators.counts import PoissonRegressor
from jaxprox.estimators.covariance import GraphicalLasso
from jaxprox.estimators.general import GeneralizedLinearEstimator, GeneralizedLinearEstimatorCV
from jaxprox.estimators.regression import (
    ElasticNet,
    ElasticNetCV,
    GroupLasso,
    Lasso,
    LassoCV,
    MultiTaskLasso,
)
from jaxprox.estimators.survival import CoxRegressor

_legacy.install_estimators()

__all__ = [
    "CoxRegressor",
    "ElasticNet",
    "ElasticNetCV",
    "GeneralizedLinearEstimator",
    "GeneralizedLinearEstimatorCV",
    "GraphicalLasso",
    "GroupLasso",
    "Lasso",
    "LassoCV",
    "MultiTaskLasso",
    "PoissonRegressor",
    "SparseLogisticRegression",
    "SparseLogisticRegressionCV",
]
