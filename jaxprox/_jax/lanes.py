"""Functions that see all the lanes of a vectorised batch at once."""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import lax

from jaxprox._jax.precision import precise
from jaxprox._jax.types import PyTree

T = TypeVar("T")


@jax.custom_batching.custom_vmap
def in_all_lanes(mask: jax.Array) -> jax.Array:
    """The mask, and under `vmap` the entries that are true for every element of the batch."""
    return mask


in_all_lanes.def_vmap(lambda size, batched, masks: (in_all_lanes(jnp.all(masks, axis=0)), False))


def vectorised_once(function: Callable[..., T]) -> Callable[..., T]:
    """`function`, which under `vmap` shares its matrices and treats all else as batched.

    JAX vectorises a loop's body anew for each guess at what is batched, and so does each loop
    around it. Here every guess comes to the same, which saves a fifth of the time to trace a batch.
    """
    function = jax.jit(function)
    wrapped = jax.custom_batching.custom_vmap(function)

    @wrapped.def_vmap
    @precise
    def rule(size: int, batched: PyTree, *args: PyTree) -> PyTree:
        (leaves, structure), flags = jax.tree.flatten(args), jax.tree.leaves(batched)
        axes = [
            0 if flag or jnp.ndim(a) < 2 else None for a, flag in zip(leaves, flags, strict=True)
        ]
        for k, (flag, axis) in enumerate(zip(flags, axes, strict=True)):
            leaves[k] = leaves[k] if flag or axis is None else lax.broadcast(leaves[k], [size])
        in_axes, args = (jax.tree.unflatten(structure, each) for each in (axes, leaves))
        result = jax.vmap(function, in_axes)(*args)
        return result, jax.tree.map(lambda _: True, result)

    return wrapped
