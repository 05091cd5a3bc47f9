"""Methods for g + h. Each can be passed to `minimize`, stepped by hand, or nested in another."""

from jaxprox.solvers.active_set import ActiveSet
from jaxprox.solvers.as_published import AsPublished
from jaxprox.solvers.augmented_lagrangian import AugmentedLagrangian
from jaxprox.solvers.auslender_teboulle import AuslenderTeboulle
from jaxprox.solvers.base import Solver
from jaxprox.solvers.catalyst import Catalyst
from jaxprox.solvers.coordinate import CoordinateDescent
from jaxprox.solvers.fista import FISTA
from jaxprox.solvers.primal_dual import PrimalDual
from jaxprox.solvers.projected_newton import ProjectedNewton
from jaxprox.solvers.prox_gradient import ProxGradient
from jaxprox.solvers.prox_newton import ProxNewton
from jaxprox.solvers.semismooth import SemismoothNewton
from jaxprox.solvers.sparsa import SpaRSA
from jaxprox.solvers.stochastic import SAGA, SVRG
from jaxprox.solvers.working_set import WorkingSet

__all__ = [
    "FISTA",
    "SAGA",
    "SVRG",
    "ActiveSet",
    "AsPublished",
    "AugmentedLagrangian",
    "AuslenderTeboulle",
    "Catalyst",
    "CoordinateDescent",
    "PrimalDual",
    "ProjectedNewton",
    "ProxGradient",
    "ProxNewton",
    "SemismoothNewton",
    "Solver",
    "SpaRSA",
    "WorkingSet",
]
