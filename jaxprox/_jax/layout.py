"""The map between a user's pytree and the flat vector that solvers work on."""

import dataclasses
import itertools
import math
from typing import Any, Self

import jax
import jax.numpy as jnp

from jaxprox._jax.types import PyTree, Shape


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


def structure_of(tree: PyTree, is_leaf: Any = None) -> Any:
    """`jax.tree.structure`, whose own return type mypy can't resolve."""
    return jax.tree.structure(tree, is_leaf)
