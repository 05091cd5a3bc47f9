"""Running maxima and weighted running sums along the first axis."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import lax

from jaxprox._jax.layout import row_of
from jaxprox._jax.numerics import along_rows
from jaxprox._jax.platform import by_platform
from jaxprox._jax.types import PyTree
from jaxprox._jax.xla import in_one_kernel


def running_max(values: jax.Array, restarts: jax.Array | None = None) -> jax.Array:
    """`lax.cummax`, begun anew wherever `restarts` is true. It has no derivative."""
    values = lax.stop_gradient(values)

    def join(a: tuple[jax.Array, ...], b: tuple[jax.Array, ...]) -> tuple[jax.Array, ...]:
        return a[0] | b[0], jnp.where(b[0], b[1], jnp.maximum(a[1], b[1]))

    def at_once() -> jax.Array:
        if restarts is None:
            return lax.cummax(values)
        return lax.associative_scan(join, (restarts, values))[1]

    return by_platform(cpu=lambda: _maxima_in_turn(values, restarts), accelerator=at_once)


def running_sum(decay: jax.Array, terms: jax.Array) -> jax.Array:
    """The totals with totalᵢ = decayᵢ·totalᵢ₋₁ + termsᵢ, from zero."""

    def differences(totals: jax.Array) -> jax.Array:
        return totals - along_rows(decay, totals) * previous(totals)

    # As a bidiagonal system it has derivatives of any order, each of which is one more such sum.
    fixed = lax.stop_gradient(decay)
    return lax.custom_linear_solve(
        differences,
        terms,
        solve=lambda _, b: _accumulate(fixed, b),
        transpose_solve=lambda _, b: _accumulate(previous(fixed[::-1]), b[::-1])[::-1],
    )


def previous(rows: jax.Array) -> jax.Array:
    """Each row's predecessor, and zero for the first."""
    return jnp.concatenate([jnp.zeros_like(rows[:1]), rows[:-1]])


def _accumulate(decay: jax.Array, terms: jax.Array) -> jax.Array:
    def join(a: tuple[jax.Array, ...], b: tuple[jax.Array, ...]) -> tuple[jax.Array, ...]:
        return a[0] * b[0], b[0] * a[1] + b[1]

    return by_platform(
        cpu=lambda: _sums_in_turn(terms, along_rows(decay, terms)),
        accelerator=lambda: lax.associative_scan(join, (along_rows(decay, terms), terms))[1],
    )


def _in_turn(update: Callable[..., jax.Array], first: float) -> Callable[..., jax.Array]:
    """The states of `update(state, *rows)`. XLA's cumulative sums take a CPU four times as long.

    A state is like a row of the first array. Under `vmap` the batch becomes a last axis, so that
    one loop serves all of it with vector instructions.
    """

    @jax.custom_batching.custom_vmap
    def states(like: jax.Array, other: jax.Array | None) -> jax.Array:
        def store(i: jax.Array, carry: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
            state = update(carry[0], *row_of((like, other), i))
            return state, lax.dynamic_update_index_in_dim(carry[1], state, i, 0)

        def loop() -> jax.Array:
            start = jnp.full(like.shape[1:], first, like.dtype), jnp.zeros_like(like)
            return lax.while_loop(
                lambda c: c[0] < len(like), lambda c: (c[0] + 1, store(*c)), (jnp.uint32(0), start)
            )[1][1]

        return in_one_kernel(loop)

    @states.def_vmap
    def together(size: int, batched: PyTree, *arrays: jax.Array | None) -> tuple[jax.Array, bool]:
        like, other = jax.tree.map(
            lambda a, flag: jnp.moveaxis(a, 0, -1) if flag else a[..., None], arrays, tuple(batched)
        )
        return jnp.moveaxis(
            states(jnp.broadcast_to(like, (*like.shape[:-1], size)), other), -1, 0
        ), True

    return states


def _higher(top: jax.Array, value: jax.Array, restart: jax.Array | None) -> jax.Array:
    return jnp.where(value < top if restart is None else (value < top) & ~restart, top, value)


_maxima_in_turn = _in_turn(_higher, -jnp.inf)
_sums_in_turn = _in_turn(lambda total, term, decay: decay * total + term, 0)
