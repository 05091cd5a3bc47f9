"""Control flow that stays cheap under `vmap`."""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxprox._jax.platform import by_platform
from jaxprox._jax.types import PyTree, Scalar
from jaxprox._jax.xla import OLD_CPU_COMPILER

T = TypeVar("T")


def when(condition: Scalar, change: Callable[..., T], value: T, *data: PyTree) -> T:
    """`change(value, *data)` if `condition`, else `value`.

    A loop of at most one iteration, because `vmap` turns `lax.cond` into a select: that runs the
    branch even if no element needs it, and copies the data it closes over for each. XLA may move
    out of a loop any work that does not depend on `value`, unless it depends on `data`.
    """

    def once(carry: tuple[Scalar, T]) -> tuple[jax.Array, T]:
        if not data:
            return jnp.asarray(False), change(carry[1])
        leaves, tree = jax.tree.flatten(data)
        # A quadratic model also holds functions and flags, which XLA never sees.
        arrays = {k: a for k, a in enumerate(leaves) if isinstance(a, jax.Array | np.ndarray)}
        true, tied = lax.optimization_barrier((carry[0], arrays))
        leaves = [tied.get(k, leaf) for k, leaf in enumerate(leaves)]
        return ~true, change(carry[1], *jax.tree.unflatten(tree, leaves))

    return lax.while_loop(lambda carry: carry[0], once, (jnp.asarray(condition), value))[1]


def when_or_select(condition: Scalar, change: Callable[..., T], value: T, *data: PyTree) -> T:
    """`when`, for work that costs an accelerator less than two waits for the host. It selects."""
    change = jax.jit(change, inline=True)  # Traced once for both.
    return by_platform(
        cpu=lambda: when(condition, change, value, *data),
        accelerator=lambda: select(condition, change(value, *data), value),
    )


def has_doubled(count: jax.Array, first: int) -> jax.Array:
    """Whether `count` is a power of two from `first` on: the schedule for ever rarer work."""
    return (count >= first) & (count & (count - 1) == 0)


def repeat(body: Callable[[T], tuple[T, Scalar]], value: T, at_all: Scalar = True) -> T:
    """Run `body`, which returns the new value and whether to go on, until it says no."""
    going = jnp.asarray(at_all)
    if not OLD_CPU_COMPILER:
        return lax.while_loop(lambda carry: carry[1], lambda c: body(c[0]), (value, going))[0]
    # With a single flag, it spends a fifth of its time trying to find the loop's length.
    no = jnp.asarray(False)
    return lax.while_loop(lambda c: c[1] | c[2], lambda c: (*body(c[0]), no), (value, no, going))[0]


def select(condition: Scalar, if_true: T, if_false: T) -> T:
    """`jnp.where` on pytrees."""
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), if_true, if_false)
