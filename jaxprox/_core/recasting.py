"""The problem that is solved in place of the user's, and the way back from its solution."""

from typing import NamedTuple, cast

from jaxprox._core.arguments import Arguments
from jaxprox._core.padding import padded, trimmed
from jaxprox._core.recognition import Arrangement, Recognised
from jaxprox._jax.types import PyTree
from jaxprox.losses.function import FunctionLoss
from jaxprox.solution import Solution


class Recasting(NamedTuple):
    """A small linear model may be padded, and a function may be recognised."""

    padding: tuple[int, int] | None = None
    arrangement: Arrangement | None = None
    obstacle: str | None = None
    """Why a function is not."""

    def applied(self, given: Arguments) -> Arguments:
        if self.arrangement is None:
            return padded(given, self.padding) if self.padding else given
        loss = Recognised(cast(FunctionLoss, given.loss), self.arrangement)
        x0 = self.arrangement.to_solver(given.x0)
        return given._replace(loss=loss, terms=loss.terms_from(given.terms), x0=x0)

    def undone(self, solution: Solution, given: Arguments) -> Solution:
        """For one solution, or a path of them."""
        if self.padding:
            return trimmed(solution, given)
        return solution.replace(x=self.users_x(solution.x))

    def users_x(self, x: PyTree) -> PyTree:
        """Without padding."""
        return x if self.arrangement is None else self.arrangement.to_user(x)
