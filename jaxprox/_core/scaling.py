"""The diagonal metric in which steps are taken and errors are measured, from g's curvature."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxprox._jax.numerics import eps, largest, maxima, quotient
from jaxprox.losses.smooth import Point
from jaxprox.penalties.terms import Terms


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

    @classmethod
    def blank(cls, x: jax.Array) -> "Scaling":
        zeros, zero = jnp.zeros_like(x), jnp.zeros((), x.dtype)
        return cls(zeros, zeros, zeros, zero, zero)

    @classmethod
    def at(cls, point: Point, diagonal: jax.Array, h: Terms) -> "Scaling":
        x, slope, diagonal = jnp.abs(point.x), jnp.abs(point.gradient), jnp.abs(diagonal)
        root = jnp.sqrt(diagonal)
        size, steepest = maxima(root * x, root)
        penalty = jnp.abs(h(point.x))
        magnitude = size**2 + slope @ x + jnp.where(penalty < jnp.inf, penalty, 0)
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
        return cls(diagonal, scale, h.tie(1 / scale**2), size, magnitude)

    def length(self, move: jax.Array) -> jax.Array:
        return largest(move / jnp.sqrt(self.step))

    def square(self, move: jax.Array) -> jax.Array:
        return (move / self.step) @ move
