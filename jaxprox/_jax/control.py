"""Control flow that stays cheap under `vmap`, and the context that a solve is traced in."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import lax

T = TypeVar("T")


def when(condition: Any, change: Callable[[T], T], value: T) -> T:
    """`change(value)` if `condition`, else `value`.

    A loop of at most one turn, because `vmap` turns `lax.cond` into a select: that runs the
    branch even if no lane needs it, and copies the data it closes over for every lane.
    """
    return lax.while_loop(
        lambda carry: carry[0],
        lambda carry: (jnp.asarray(False), change(carry[1])),
        (condition, value),
    )[1]


def has_doubled(count: jax.Array, first: int) -> jax.Array:
    """Whether `count` is a power of two from `first` on: the schedule for ever rarer work."""
    return (count >= first) & (count & (count - 1) == 0)


def repeat(body: Callable[[T], tuple[T, Any]], value: T) -> T:
    """Run `body`, which returns the new value and whether to go on, at least once."""
    return lax.while_loop(
        lambda carry: carry[1], lambda carry: body(carry[0]), (value, jnp.asarray(True))
    )[0]


def select(condition: Any, if_true: T, if_false: T) -> T:
    """`jnp.where` on pytrees."""
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), if_true, if_false)


def precise(function: Callable[..., T]) -> Callable[..., T]:
    """`function` with matrix products at full precision, which GPUs and TPUs don't default to."""

    @functools.wraps(function)
    def wrapped(*args: Any, **kwargs: Any) -> T:
        with jax.default_matmul_precision("highest"):
            return function(*args, **kwargs)

    return wrapped
