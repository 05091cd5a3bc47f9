"""Models of g's Hessian, for `solvers.ProxNewton` and `solvers.ProjectedNewton`."""

from jaxprox.hessians.block_diagonal import BlockDiagonal
from jaxprox.hessians.clipped import Clipped
from jaxprox.hessians.exact import Exact
from jaxprox.hessians.lbfgs import LBFGS
from jaxprox.hessians.quasi_newton import BFGS, DFP, SR1
from jaxprox.hessians.subsampled import Subsampled
from jaxprox.hessians.supplied import Supplied

__all__ = [
    "BFGS",
    "DFP",
    "LBFGS",
    "SR1",
    "BlockDiagonal",
    "Clipped",
    "Exact",
    "Subsampled",
    "Supplied",
]
