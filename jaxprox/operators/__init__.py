"""Linear maps, which can be the design X of a linear model or the B in a penalty h(Bx)."""

from jaxprox.operators.base import Operator
from jaxprox.operators.dense import Dense
from jaxprox.operators.function import Function
from jaxprox.operators.sparse import Sparse
from jaxprox.operators.transforms import Convolution, FiniteDifferences, Haar, SubsampledDCT

__all__ = [
    "Convolution",
    "Dense",
    "FiniteDifferences",
    "Function",
    "Haar",
    "Operator",
    "Sparse",
    "SubsampledDCT",
]
