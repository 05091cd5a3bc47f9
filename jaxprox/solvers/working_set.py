"""The request to run a solver on working sets."""

from jaxprox.solvers.base import Solver, require_solver
from jaxprox.solvers.prox_newton import ProxNewton


class WorkingSet(Solver):
    """Run `solver` on only the coefficients that are nonzero or about to be.

    The set is updated before each step. The other rows are tested while it grows, and at the end.
    If the support outgrows it, steps are taken on all of x. It needs a loss on a stored matrix and
    a penalty that gives zeros; otherwise it simply runs `solver`. The default of `minimize` is
    `WorkingSet(ProxNewton())`.
    """

    def __init__(self, solver: Solver | None = None) -> None:
        self.solver = ProxNewton() if solver is None else require_solver("solver", solver)

    @property
    def max_iter(self) -> int:  # type: ignore[override]
        return self.solver.max_iter

    @property
    def needs_user_variables(self) -> bool:  # type: ignore[override]
        return self.solver.needs_user_variables
