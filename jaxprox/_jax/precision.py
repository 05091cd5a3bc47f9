"""Matrix products with every digit, which GPUs and TPUs don't default to."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp

from jaxprox._jax.platform import by_platform
from jaxprox._jax.xla import OLD_CPU_COMPILER

T = TypeVar("T")

# A product with fewer entries takes microseconds, and is not worth tracing for each platform.
_LARGE = 2**14


def precise(function: Callable[..., T], level: str = "highest") -> Callable[..., T]:
    """`function` with matrix products at full precision."""

    @functools.wraps(function)
    def wrapped(*args: Any, **kwargs: Any) -> T:
        with jax.default_matmul_precision(level):
            return function(*args, **kwargs)

    return wrapped


def precise_on_cpu(function: Callable[..., T]) -> Callable[..., T]:
    """For code that only a CPU runs, whose default precision has every digit.

    Asked for the highest, jax 0.12.2 takes up to seven times as long for a matrix times a vector.
    """
    return function if OLD_CPU_COMPILER else precise(function, "default")


def matmul(a: jax.Array, b: jax.Array) -> jax.Array:
    """`a @ b` in code for any platform, with a CPU's own precision where that is faster."""
    if OLD_CPU_COMPILER or max(a.size, b.size) < _LARGE or min(a.ndim, b.ndim) > 1:
        return a @ b
    return _matmul_by_platform(a, b)


def transposed_product(matrix: jax.Array, r: jax.Array) -> jax.Array:
    """matrixᵀ·r. XLA copies the matrix for `matrix.T @ r`, which takes ten times as long."""
    return matmul(r.T, matrix).T


@jax.jit
def _matmul_by_platform(a: jax.Array, b: jax.Array) -> jax.Array:
    return by_platform(a, b, cpu=precise_on_cpu(jnp.matmul), accelerator=jnp.matmul)
