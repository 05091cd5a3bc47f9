"""Work that only some elements of a batch need."""

import functools
from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import lax

from jaxprox._jax.batching import serial_vmap
from jaxprox._jax.control import when
from jaxprox._jax.layout import put_row
from jaxprox._jax.types import PyTree, Scalar

T = TypeVar("T")


def where_needed(needed: jax.Array, function: Callable[..., T], otherwise: T, *args: PyTree) -> T:
    """`function(*args)` if `needed`. On a CPU, a batch spends nothing on its other elements."""
    run = _unless_done(function)
    return when(needed, lambda value, *args: run(needed, value, *args)[0], otherwise, *args)


def redo(failed: jax.Array, solve: Callable[[jax.Array], T], results: T) -> T:
    """A batch's results, with `solve(k)` in place of each that has failed."""
    order, count = jnp.argsort(~failed), jnp.sum(failed, dtype=jnp.int32)
    return lax.fori_loop(0, count, lambda i, old: put_row(old, order[i], solve(order[i])), results)


@functools.cache
def _unless_done(function: Callable[..., T]) -> Callable[..., tuple[T, None]]:
    def skipping(size: int, arguments: Callable[[Scalar], PyTree]) -> T:
        failed, values = jax.vmap(lambda k: arguments(k)[:2])(jnp.arange(size))
        return redo(failed, lambda k: run(*arguments(k))[0], values)

    run = serial_vmap(
        lambda _, value, *args: (function(*args), None),
        shortcut=lambda size, *_: functools.partial(skipping, size),
    )
    return run
