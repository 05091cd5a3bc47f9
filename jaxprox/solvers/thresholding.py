"""The default for a penalty whose prox jumps."""

from jaxprox._core.problem import Problem
from jaxprox._core.scaling import Scaling
from jaxprox._core.state import State
from jaxprox.losses.smooth import Point
from jaxprox.solvers.sparsa import SpaRSA
from jaxprox.solvers.stochastic import largest_curvature


class Thresholding(SpaRSA):
    """Iterative hard thresholding with `SpaRSA`'s step lengths.

    Which points are fixed depends on the step, so the test takes one that the line search is sure
    to reach: under half the inverse of g's largest curvature.
    """

    def scaling_at(self, problem: Problem, state: State, point: Point) -> Scaling:
        scaling = super().scaling_at(problem, state, point)
        curvature = largest_curvature(problem, state._replace(point=point, scaling=scaling))
        return scaling._replace(step=scaling.step / (3 * curvature))
