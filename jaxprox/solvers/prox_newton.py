"""The inexact proximal Newton method, globalised, as a choice of parts."""

from jaxprox.forcing import Adaptive, Forcing
from jaxprox.hessians.base import Hessian
from jaxprox.hessians.exact import Exact
from jaxprox.hessians.lazy import Lazy
from jaxprox.solvers.base import Solver, require_solver
from jaxprox.solvers.fista import FISTA
from jaxprox.solvers.published_newton import PublishedNewton
from jaxprox.solvers.with_hessian import WithHessian, require_kind
from jaxprox.steps import Armijo


class ProxNewton(WithHessian):
    """Minimise a quadratic model of g plus h, then search along the line to that minimiser.

    This is Algorithm 3.1 of Kanzow and Lechner (2021): if the model has no minimiser, or its
    direction does not descend enough, a proximal gradient step is taken instead. So g may be
    nonconvex.

    The model is ∇g(x)ᵀd + ½dᵀHd + h(x + d). As published, H is formed anew at every step, the
    inner solver is by default `FISTA()`, and nothing is regularised.

    Args:
        hessian: The model, from `jaxprox.hessians`. By default `Exact()`. If `inner` is left to its
            default too, or is `ActiveSet()`, a costly matrix is kept while it predicts well.
        inner: The solver for the model. By default `ActiveSet()` where that applies, and else
            `FISTA()`. `ActiveSet()` given here with the exact Hessian brings `WorkingSet` with it,
            and leaves more than 1,024 unknowns to `FISTA()`.
        forcing: How exactly to solve it, from `jaxprox.forcing`. By default `Adaptive()`. With
            a quasi-Newton model of a plain function and no `inner`, its limit is at most 1e-4.
        step: The line search, from `jaxprox.steps`. By default `Armijo()`.
        regularize: Whether a step that had to be cut, or a fallback, adds a multiple of the
            diagonal to the next models, as in Levenberg and Marquardt's method. It fades with
            each full step. The papers' methods have none, nor do the quasi-Newton models here.

    >>> g = losses.Logistic([[1.0, 0.0], [1.0, 1.0], [0.0, 1.0]], [1, 0, 0])
    >>> quasi_newton = solvers.ProxNewton(jp.hessians.LBFGS(), solvers.SpaRSA())
    >>> bool(jp.minimize(g, penalties.L1(0.1), solver=quasi_newton).converged)
    True
    """

    static = ("regularize",)

    def __init__(
        self,
        hessian: Hessian | None = None,
        inner: Solver | None = None,
        forcing: Forcing | None = None,
        step: Armijo | None = None,
        *,
        regularize: bool = True,
    ) -> None:
        lazy = hessian is None and (inner is None or getattr(inner, "solves_exactly", False))
        super().__init__(Lazy() if lazy else hessian, step)
        self.inner = None if inner is None else require_solver("inner", inner)
        self.forcing = Adaptive() if forcing is None else forcing
        require_kind("forcing", self.forcing, Forcing, "forcing.Adaptive()")
        self.regularize = bool(regularize) and not self.hessian.learns

    def _published_form(self) -> Solver:
        hessian = Exact() if isinstance(self.hessian, Lazy) else self.hessian
        return PublishedNewton(hessian, self.inner or FISTA(), self.forcing, self.step_rule)
