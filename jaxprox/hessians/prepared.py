"""A Hessian that was formed once for a whole batch."""

import jax
import jax.numpy as jnp

from jaxprox._core.problem import Problem
from jaxprox._jax.types import PyTree
from jaxprox.hessians.base import Feedback
from jaxprox.hessians.exact import Exact, FormedMatrix
from jaxprox.losses.smooth import (
    Point,
)


class Prepared(Exact):
    """The Hessian of a quadratic g, given as a matrix."""

    def __init__(self, matrix: jax.Array) -> None:
        self.matrix = matrix

    def start(self, problem: Problem, point: Point) -> PyTree:
        return FormedMatrix(self.matrix, jnp.asarray(False), jnp.int32(point.x.size))

    def refresh(self, problem: Problem, point: Point, memory: PyTree, feedback: Feedback) -> PyTree:
        return memory
