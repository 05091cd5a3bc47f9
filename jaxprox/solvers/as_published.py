"""Running a method as its paper lists it."""

from jaxprox._core.iteration import State
from jaxprox._core.problem import Problem
from jaxprox._core.scaling import Euclidean
from jaxprox._jax.types import PyTree, Scalar
from jaxprox.losses.smooth import Point
from jaxprox.solvers.base import Solver, require_solver


class AsPublished(Solver):
    """`solver`, and any solver inside it, with the steps of its paper and nothing added.

    Steps are taken in the user's variables and in the Euclidean norm: there is no diagonal
    scaling, centring, working set, restart or damping. Use it to compare methods or to repeat an
    experiment. It is slower than `solver` itself, and its speed depends on the units of x and g.

    The stopping test, the statuses and the derivatives are those of every other solver, so
    `converged` means the same. Each solver's docstring says what its published form is.

    Args:
        solver: `ProxNewton`, `ProxGradient`, `FISTA`, `SpaRSA`, `AuslenderTeboulle`,
            `SemismoothNewton`, `PrimalDual`, `ProjectedNewton`, `SVRG`, `SAGA` or `Catalyst`.

    Raises:
        ValueError: If `solver`, or one inside it, has no published form.

    >>> g, h = losses.LeastSquares([[1.0, 0.0], [0.0, 0.5]], [1.0, 1.0]), penalties.L1(0.1)
    >>> scaled = jp.minimize(g, h, solver=solvers.FISTA())
    >>> plain = jp.minimize(g, h, solver=solvers.AsPublished(solvers.FISTA()))
    >>> bool(plain.converged), bool(plain.stats.iterations > 10 * scaled.stats.iterations)
    (True, True)
    """

    published = True
    needs_user_variables = True

    def __init__(self, solver: Solver) -> None:
        self.solver = require_solver("solver", solver)._published_form()

    @property
    def max_iter(self) -> int:  # type: ignore[override]
        return self.solver.max_iter

    @property
    def patience(self) -> int:  # type: ignore[override]
        return self.solver.patience

    @property
    def outlives_g(self) -> bool:  # type: ignore[override]
        return self.solver.outlives_g

    def check(self, problem: Problem, point: Point) -> None:
        self.solver.check(problem, point)

    def start(self, problem: Problem, state: State) -> PyTree:
        return self.solver.start(problem, state)

    def resume(self, problem: Problem, state: State) -> PyTree:
        return self.solver.resume(problem, state)

    def invalidated(self, memory: PyTree, unchanged: Scalar) -> PyTree:
        return self.solver.invalidated(memory, unchanged)

    def with_violation(self, problem: Problem, state: State) -> State:
        return self.solver.with_violation(problem, state)

    def advance(self, problem: Problem, state: State) -> State:
        # The stopping test keeps its own scaling, without which it would depend on the units.
        plain = state._replace(scaling=Euclidean.like(state.scaling, state.point.x))
        return self.solver.advance(problem, plain)._replace(scaling=state.scaling)
