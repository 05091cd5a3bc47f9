"""Disjoint groups of coordinates, and the shrinking of their norms."""

from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxprox._jax.control import repeat
from jaxprox._jax.module import Module, is_traced
from jaxprox._jax.numerics import along_rows, eps, quotient, safe_sqrt
from jaxprox._jax.types import ArrayLike, PyTree, Shape


class Partition(Module):
    """Groups numbered from 0 in the order of their sorted labels; without labels, the rows."""

    static = ("count",)

    def __init__(self, labels: ArrayLike = None) -> None:
        self.labels: Any = None
        self.count = 0
        if labels is None:
            return
        if is_traced(labels):
            raise TypeError(
                "groups must be concrete, since their number fixes a shape; pass a NumPy array, "
                "or build the penalty outside jit and pass that in."
            )
        try:
            labels = np.asarray(labels)
            names, numbers = np.unique(labels, return_inverse=True)
        except (TypeError, ValueError):
            raise ValueError("groups must hold one label for each coordinate.") from None
        if not labels.ndim or not labels.size or np.any(names != names):
            raise ValueError("groups must hold one label for each coordinate, none missing.")
        self.labels, self.count = numbers.reshape(labels.shape).astype(np.int32), len(names)

    def bind(self, shape: Shape) -> Self:
        if self.labels is None:
            if len(shape) < 2:
                raise ValueError(
                    f"groups=None means the rows of a matrix, but x has shape {shape}; pass a "
                    "label for each coordinate."
                )
            return self.replace(count=shape[0])
        if self.labels.shape not in (shape, shape[:1]):
            raise ValueError(
                f"groups has shape {self.labels.shape}, but x has shape {shape}; pass a label "
                "for each coordinate, or for each row."
            )
        return self

    def restrict(self, rows: jax.Array) -> tuple[Self, jax.Array]:
        """The groups on some rows, and the old number of each new group."""
        if self.labels is None:
            return self.replace(count=rows.size), rows
        labels = jnp.asarray(self.labels)[rows]
        if self.count <= labels.size:
            return self.replace(labels=labels), jnp.arange(self.count)
        # A group is renumbered by its first position; the numbers left over stay empty.
        positions = jnp.arange(labels.size, dtype=jnp.int32).reshape(labels.shape)
        first = jnp.full(self.count, labels.size, jnp.int32).at[labels].min(positions)
        return self.replace(labels=first[labels], count=labels.size), labels.ravel()

    def sum(self, x: jax.Array) -> jax.Array:
        return self._reduce(x, jnp.sum, jax.ops.segment_sum)

    def max(self, x: jax.Array) -> jax.Array:
        return self._reduce(x, jnp.max, jax.ops.segment_max)

    def norms(self, x: jax.Array) -> jax.Array:
        return safe_sqrt(self.sum(x * x))

    def spread(self, per_group: jax.Array, like: jax.Array) -> jax.Array:
        """Each coordinate's entry of `per_group`."""
        per_label = per_group if self.labels is None else jnp.asarray(per_group)[self.labels]
        return jnp.broadcast_to(along_rows(per_label, like), like.shape)

    def shrink(self, x: jax.Array, step: jax.Array, strength: jax.Array) -> jax.Array:
        """The prox of Σ strengthⱼ‖xⱼ‖, with a step for each coordinate."""
        free = strength == 0
        kept = (self.norms(x / step) > strength) | free
        poles = step * self.spread(strength, x)
        norm = self.spread(self.secular_root(x, poles, kept), x)
        # Zero strength leaves x alone even where its norm, and so the ratio, is 0/0.
        ratio = jnp.where(norm + poles == 0, 1, quotient(norm, norm + poles))
        return jnp.where(self.spread(kept, x), ratio * x, 0)

    def secular_root(self, x: jax.Array, poles: jax.Array, wanted: jax.Array) -> jax.Array:
        """For each wanted group the r ≥ 0 with ‖x / (r + poles)‖ = 1, and 0 for the others."""

        def newton_step(r: jax.Array) -> jax.Array:
            # On 1/‖·‖ − 1, which is concave in r, and linear if the group's poles are equal.
            shifted = self.spread(r, x) + poles
            squares = quotient(x, shifted) ** 2
            total = self.sum(squares)
            move = quotient(total * (safe_sqrt(total) - 1), self.sum(quotient(squares, shifted)))
            return jnp.where(wanted, move, 0)

        def solve(step_at: Any, start: jax.Array) -> jax.Array:
            def improve(carry: tuple[jax.Array, jax.Array]) -> tuple[PyTree, jax.Array]:
                r, steps = carry
                move = step_at(r)
                # Convergence is quadratic, so after a move below √ε the next is below ε.
                unsettled = jnp.any(move > eps(x) ** 0.5 / 8 * r)
                return (jnp.maximum(r + move, 0), steps + 1), unsettled & (steps < 100)

            return repeat(improve, (start, jnp.int32(0)))[0]

        below = jnp.where(wanted, jnp.maximum(self.max(jnp.abs(x) - poles), 0), 0)
        # The step's slope in r is −1 at the root, but not the slope's own derivatives.
        return lax.custom_root(
            newton_step,
            lax.stop_gradient(below),
            solve,
            lambda slope, b: quotient(b, slope(jnp.ones_like(below))),
        )

    def _reduce(self, x: jax.Array, along: Any, by_segment: Any) -> jax.Array:
        labelled = 1 if self.labels is None else self.labels.ndim
        x = along(x, axis=tuple(range(labelled, x.ndim)))
        return x if self.labels is None else by_segment(x.ravel(), self.labels.ravel(), self.count)
