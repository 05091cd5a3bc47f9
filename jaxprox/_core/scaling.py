"""The diagonal metric in which steps are taken and errors are measured, from g's curvature."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxprox._core.problem import Problem
from jaxprox._jax.numerics import eps, largest, quotient, reduce_together, sum_of
from jaxprox.losses.predictor import RowTerms
from jaxprox.losses.smooth import Point


class Scaling(NamedTuple):
    """Lengths are √curvature·|x|, whose square is in the units of g whatever those of x are."""

    diagonal: jax.Array
    """That of g's Hessian, or 0 off the working set."""
    scale: jax.Array
    """√diagonal, raised where g is so flat that a step would be absurd."""
    step: jax.Array
    """1/scale², made equal among coordinates for which h's prox needs one step."""
    size: jax.Array
    """The length of x."""
    magnitude: jax.Array
    """The size of the terms in g + h that depend on x."""
    row_slopes: jax.Array
    """For a linear model, the sum over rows of the size of the loss's derivative."""
    row_curvatures: jax.Array
    """And of its second derivative."""
    row_squares: jax.Array
    """And of that times the squared prediction, which is xᵀ∇²g·x."""

    @classmethod
    def blank(cls, x: jax.Array) -> "Scaling":
        zeros, zero = jnp.zeros_like(x), jnp.zeros((), x.dtype)
        return cls(zeros, zeros, zeros, zero, zero, zero, zero, zero)

    @classmethod
    def at(cls, problem: Problem, point: Point, diagonal: jax.Array) -> "Scaling":
        x, slope, diagonal = jnp.abs(point.x), jnp.abs(point.gradient), jnp.abs(diagonal)
        if problem.least_diagonal is not None:
            diagonal = jnp.maximum(diagonal, problem.least_diagonal)
        h, root = problem.h, jnp.sqrt(diagonal)
        penalty = jnp.abs(h.summands(point.x))
        terms = slope * x + jnp.where(penalty < jnp.inf, penalty, 0)
        size, steepest, terms = reduce_together([root * x, root], [terms])
        magnitude = (size**2 if problem.stiffness is None else size**2 / problem.stiffness) + terms
        # Where g is flat, steps are as long as can be while x − step·∇g keeps half of x's digits.
        flat = eps(x) ** 0.25
        # At the origin nothing but the gradient gives a length.
        scale = jnp.maximum(root, flat * quotient(slope, jnp.sqrt(magnitude)))
        scale = jnp.where(scale > 0, scale, slope)
        # Where g ignores a coordinate, h alone moves it: at once if it acts on it alone.
        idle = jnp.where(steepest > 0, steepest, 1)
        if h.separable:
            reach = quotient(flat * jnp.sqrt(magnitude), x)
            idle = jnp.where(reach > 0, jnp.minimum(idle, reach), idle)
        least = (jnp.finfo(x.dtype).tiny / eps(x)) ** 0.5  # Keeps the step finite.
        scale = jnp.maximum(jnp.where(scale == 0, idle, scale), least)
        totals = [jnp.zeros_like(size)] * 3
        if problem.predictor:
            z, _, slopes, curvatures = RowTerms.at(point)
            rows = slopes, curvatures, curvatures * z * z
            totals = reduce_together(sums=[jnp.abs(each) for each in rows])
        return cls(diagonal, scale, h.tied_steps(1 / scale**2), size, magnitude, *totals)

    @property
    def shortest_step(self) -> jax.Array:
        """It serves for the rows outside a working set. It is 0 before the first scaling."""
        return quotient(1, largest(self.scale) ** 2)

    def length(self, move: jax.Array) -> jax.Array:
        return largest(move / jnp.sqrt(self.step))

    def square(self, move: jax.Array) -> jax.Array:
        return sum_of(move * move / self.step)


class Euclidean(Scaling):
    """No scaling: the unit steps and the 2-norm in which the papers state their methods."""

    @classmethod
    def like(cls, scaling: Scaling, x: jax.Array) -> Scaling:
        """It keeps what `scaling` knows of g's diagonal and of the rounding in g + h."""
        ones = jnp.ones_like(x)
        return cls(*scaling._replace(scale=ones, step=ones, size=jnp.linalg.norm(x)))

    def length(self, move: jax.Array) -> jax.Array:
        return jnp.linalg.norm(move)
