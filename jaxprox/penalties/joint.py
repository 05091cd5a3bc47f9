"""A penalty that takes a whole pytree, as one on a single array of its entries."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp

from jaxprox._jax.layout import Layout, ravel
from jaxprox._jax.types import PyTree, Shape
from jaxprox.penalties.base import Penalty, is_joint


def joined(h: Penalty, layout: Layout) -> tuple[Penalty, Shape]:
    """h for an array of all the entries in this layout, and that array's shape."""
    several = len(layout.shapes) > 1

    def is_term(node: Any) -> bool:
        return isinstance(node, Penalty) and (node.joint or not is_joint(node))

    def converted(node: Any) -> Any:
        if isinstance(node, Penalty) and node.joint:
            return node._on_entries(layout)  # type: ignore[attr-defined]
        entrywise = getattr(node, "separable", True)
        if several and not (entrywise and not any(map(jnp.ndim, jax.tree.leaves(node)))):
            raise ValueError(
                "A joint penalty on several leaves can be combined only with separable penalties "
                f"and scalar parameters, but meets {node!r}; write that into its own prox."
            )
        return node

    return jax.tree.map(converted, h, is_leaf=is_term), (
        layout.size,
    ) if several else layout.shapes[0]


def on_one_array(h: Penalty, x: PyTree) -> tuple[Penalty, jax.Array, Layout]:
    """That penalty, that array for x, and the layout."""
    h, shape = joined(h, layout := Layout.of(x))
    return h, ravel(x).reshape(shape), layout


@dataclasses.dataclass(frozen=True)
class Merged(Layout):
    """The same flat vector, in which some runs of leaves count as one."""

    whole: Layout

    def unravel(self, flat: jax.Array) -> Any:
        return self.whole.unravel(flat)
