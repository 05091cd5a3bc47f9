"""Keeping a vectorised batch of solves, or of derivatives, from copying the data that it shares."""

import jax

from jaxprox._jax.types import PyTree
from jaxprox.losses.smooth import Smooth

# This many copies of the data are no concern, nor are copies with this many entries in all.
_FEW_COPIES, _SMALL_BATCH = 3, 2**18


def sharing_data(size: int, batched: PyTree, args: PyTree) -> PyTree:
    """The arguments for a vectorised batch. If it shares g's data, it uses only products.

    Those become matrix-matrix products. A working set or a Gram matrix would be a copy of the
    data for each element.
    """

    def adapted(g: PyTree, flags: PyTree) -> PyTree:
        if not isinstance(g, Smooth):
            return g
        pairs = zip(jax.tree.leaves(g), jax.tree.leaves(flags), strict=True)
        entries, own = max(((a.size // size**flag, flag) for a, flag in pairs), default=(0, True))
        shared = not own and size > _FEW_COPIES and size * entries > _SMALL_BATCH
        return g.replace(matrix_free=True) if shared else g

    return jax.tree.map(adapted, args, batched, is_leaf=lambda node: isinstance(node, Smooth))
