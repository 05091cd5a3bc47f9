"""Orthogonalising just those columns of a matrix that nearly depend on others."""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jaxprox._jax.control import repeat
from jaxprox._jax.numerics import diagonal_of, eps, quotient

# Each round resolves a column or two of a raw polynomial, of which no dtype holds more than this.
_MAX_ROUNDS = 16


class Basis(NamedTuple):
    """The columns X·`change`, where `change` is the identity but for nearly dependent columns."""

    columns: jax.Array
    change: jax.Array
    inverse: jax.Array


def orthogonalise(
    X: jax.Array,
    gram: Callable[[jax.Array], jax.Array],
    usable: jax.Array,
    rounding: Callable[[jax.Array], jax.Array],
    wanted: jax.Array,
) -> Basis:
    """Replace each column that the `usable` ones nearly span by its residual.

    `rounding` gives the norm below which each of some combinations of columns is only rounding.
    A column with such a residual is a repeated one, and is left as it is.
    """
    identity = jnp.eye(X.shape[1], dtype=X.dtype)

    def improve(carry: tuple[Basis, jax.Array, jax.Array]) -> tuple[tuple, jax.Array]:
        old, _, rounds = carry
        step, repeated = _sweep(gram(old.columns), usable, old.change, rounding)
        change, going = old.change + old.change @ step, jnp.any(step != 0)
        columns = lax.cond(going, lambda: accurate_product(X, change), lambda: old.columns)
        # No column is both changed and used in one round, so step·step = 0.
        new = Basis(columns, change, old.inverse - step @ old.inverse)
        return (new, repeated, rounds + 1), going & (rounds < _MAX_ROUNDS)

    start = Basis(X, identity, identity)
    end, repeated, _ = repeat(improve, (start, jnp.zeros_like(usable), jnp.int32(1)), wanted)
    return jax.tree.map(lambda old, new: jnp.where(repeated[None, :], old, new), start, end)


def _sweep(
    gram: jax.Array,
    usable: jax.Array,
    change: jax.Array,
    rounding: Callable[[jax.Array], jax.Array],
) -> tuple[jax.Array, jax.Array]:
    """Gram and Schmidt's method on a Gram matrix: what to add to each column, and which repeat."""
    # A Gram matrix with pivots above this share of its diagonal keeps most of its digits.
    small, noise = eps(gram) ** 0.3 * diagonal_of(gram), rounding(change) ** 2
    index = jnp.arange(len(gram), dtype=jnp.int32)
    # Residuals of earlier rounds come in a second pass, once all that they still hold is taken out.
    passes = jnp.sum(change != 0, axis=0) > 1

    def eliminate(count: jax.Array, carry: tuple[jax.Array, ...]) -> tuple[jax.Array, ...]:
        (gram, residuals, used), k = carry, count % len(index)
        pivots = (
            usable[k] & (passes[k] == (count > k)) & (gram[k, k] > jnp.maximum(small[k], noise[k]))
        )
        used |= pivots & (index == k)
        shares = jnp.where(pivots & ~used, gram[k] / gram[k, k], 0)
        gram, residuals = (a - jnp.outer(a[:, k], shares) for a in (gram, residuals))
        return gram, residuals, used

    identity = jnp.eye(len(gram), dtype=gram.dtype)
    start = gram, identity, jnp.zeros_like(usable)
    left, residuals, used = lax.fori_loop(jnp.int32(0), jnp.int32(2 * len(gram)), eliminate, start)
    # The subtraction leaves an error of a few ε of the diagonal.
    repeated = diagonal_of(left) + 32 * eps(gram) * diagonal_of(gram) <= noise
    changed = ~used & ~repeated & (diagonal_of(left) < small)
    return jnp.where(changed[None, :], residuals - identity, 0), repeated


def accurate_product(A: jax.Array, B: jax.Array) -> jax.Array:
    """A·B with some ten more bits than the dtype has, by the splitting of Ozaki and others."""
    bits = (jnp.finfo(A.dtype).nmant - math.ceil(math.log2(len(B))) - 1) // 2
    unit = _power_of_two(jnp.max(jnp.abs(A), axis=0))
    A, B = quotient(A, unit[None, :]), B * unit[:, None]

    def head(matrix: jax.Array, axis: int) -> jax.Array:
        grid = _power_of_two(jnp.max(jnp.abs(matrix), axis=axis, keepdims=True)) / 2**bits
        return jnp.round(quotient(matrix, grid)) * grid

    # The heads have so few bits that their product is exact.
    A_head, B_head = head(A, 1), head(B, 0)
    exact = lax.optimization_barrier(A_head @ B_head)
    return exact + (A_head @ (B - B_head) + (A - A_head) @ B)


def _power_of_two(size: jax.Array) -> jax.Array:
    return lax.reduce_precision(size, jnp.finfo(size.dtype).nexp, 0)
