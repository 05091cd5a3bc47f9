"""What the Newton methods share."""

from jaxprox._core.iteration import State
from jaxprox._core.problem import Problem
from jaxprox._jax.types import PyTree
from jaxprox.hessians.base import Hessian
from jaxprox.hessians.exact import Exact
from jaxprox.losses.smooth import Point
from jaxprox.solvers.base import Solver
from jaxprox.steps import Armijo


class WithHessian(Solver):
    """A solver built on a model of the Hessian and a step rule."""

    outlives_g = True

    def __init__(self, hessian: Hessian | None, step: Armijo | None) -> None:
        self.hessian = Exact() if hessian is None else hessian
        self.step_rule = Armijo() if step is None else step
        require_kind("hessian", self.hessian, Hessian, "hessians.LBFGS()")
        require_kind("step", self.step_rule, Armijo, "steps.Armijo()")

    @property
    def max_iter(self) -> int:  # type: ignore[override]
        return 500 if self.hessian.exact else 10_000

    @property
    def patience(self) -> int:  # type: ignore[override]
        return 8 if self.hessian.exact else 100

    @property
    def needs_user_variables(self) -> bool:  # type: ignore[override]
        return self.hessian.needs_user_variables

    def check(self, problem: Problem, point: Point) -> None:
        self.hessian.check(problem, point)

    def learn(self, memory: PyTree, state: State, point: Point) -> PyTree:
        s, y = point.x - state.point.x, point.gradient - state.point.gradient
        return self.hessian.update(memory, s, y, state.scaling)


def require_kind(name: str, value: object, kind: type, example: str) -> None:
    if not isinstance(value, kind):
        raise TypeError(f"{name} must be an object such as {example}, but is {value!r}.")
