"""Outside a trace, small data are padded to a few standard shapes, which share their programs."""

import math
from typing import Any, cast

import jax
import numpy as np

from jaxprox._core.arguments import Arguments
from jaxprox._input.arrays import pad_to
from jaxprox._jax.layout import Layout
from jaxprox._jax.module import is_traced
from jaxprox.losses.linear import LinearModel
from jaxprox.solution import Solution


def padded(arguments: Arguments, shape: tuple[int, int]) -> Arguments:
    """The same problem on an X of this shape, with rows of zero weight and columns of zeros."""
    loss, x0 = cast(LinearModel, arguments.loss).padded(*shape), arguments.x0
    if x0 is not None:
        x0 = jax.tree.map(lambda a, like: pad_to(a, like.shape), x0, loss.template)
    terms = arguments.terms.replace(layout=Layout.of(loss.template))
    return arguments._replace(loss=loss, terms=terms, x0=x0)


def trimmed(solution: Solution, original: Arguments) -> Solution:
    """The solution, or a path of them, without the coefficients of padding."""

    def trim(leaf: jax.Array, like: jax.ShapeDtypeStruct) -> jax.Array:
        if leaf.shape[leaf.ndim - like.ndim :] == like.shape:
            return leaf
        index: Any = (..., *map(slice, like.shape))
        # On the host, where a new shape compiles nothing.
        return leaf[index] if is_traced(leaf) else jax.device_put(np.asarray(leaf)[index])

    solution = solution.replace(x=jax.tree.map(trim, solution.x, original.loss.template))
    layout, slopes = original.terms.layout, solution._subgradient
    if slopes is None or slopes.shape[-1] == layout.size:
        return solution
    # A loop may carry this beside solutions that were never padded.
    extra = math.prod(layout.shapes[0]) + np.arange(slopes.shape[-1] - layout.size)
    return solution.replace(_subgradient=jax.device_put(np.delete(slopes, extra, axis=-1)))
