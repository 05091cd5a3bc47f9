"""The map between a user's pytree and the flat vector that solvers work on."""

import dataclasses
import itertools
import math
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np

from jaxprox._jax.types import DType, PyTree, Shape

# Bytes. A CPU device adopts a buffer that is aligned so, and would copy any other once more.
_ALIGNMENT = 64


@dataclasses.dataclass(frozen=True)
class Layout:
    """A pytree's structure and shapes. Unlike `ravel_pytree`'s closure, it compares by value."""

    structure: Any
    shapes: tuple[Shape, ...]

    @classmethod
    def of(cls, tree: PyTree) -> Self:
        leaves, structure = jax.tree.flatten(tree)
        return cls(structure, tuple(tuple(leaf.shape) for leaf in leaves))

    @property
    def size(self) -> int:
        return sum(map(math.prod, self.shapes))

    def split(self, flat: jax.Array) -> list[jax.Array]:
        ends = itertools.accumulate(map(math.prod, self.shapes))
        return [
            flat[end - math.prod(shape) : end].reshape(shape)
            for end, shape in zip(ends, self.shapes, strict=True)
        ]

    def unravel(self, flat: jax.Array) -> Any:
        return self.structure.unflatten(self.split(flat))


def ravel(tree: PyTree) -> jax.Array:
    """All leaves in one vector."""
    return jnp.concatenate([jnp.ravel(leaf) for leaf in jax.tree.leaves(tree)])


def copy_to_device(array: np.ndarray, dtype: DType) -> jax.Array:
    """A JAX array that later changes to `array` can't reach, as they can `jax.device_put`'s."""
    dtype = np.dtype(jax.dtypes.canonicalize_dtype(dtype))
    memory = np.empty(array.size * dtype.itemsize + _ALIGNMENT, np.uint8)
    copy = np.ndarray(array.shape, dtype, memory, -memory.ctypes.data % _ALIGNMENT)
    np.copyto(copy, array, casting="unsafe")
    with jax.ensure_compile_time_eval():
        return jax.device_put(copy)


def structure_of(tree: PyTree, is_leaf: Any = None) -> Any:
    """`jax.tree.structure`, whose own return type mypy can't resolve."""
    return jax.tree.structure(tree, is_leaf)


def row_of(table: PyTree, index: jax.Array) -> PyTree:
    """That of each leaf."""
    return jax.tree.map(lambda every: every[index], table)


def put_row(table: PyTree, index: jax.Array, row: PyTree) -> PyTree:
    """The table with that row of each leaf set."""
    return jax.tree.map(lambda every, own: every.at[index].set(own), table, row)
