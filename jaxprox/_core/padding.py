"""Outside a trace, small data are padded to a few standard shapes, which share their programs."""

from typing import Any

import jax
import numpy as np

from jaxprox._core.arguments import Arguments
from jaxprox._input.arrays import pad_to
from jaxprox._jax.layout import Layout
from jaxprox._jax.module import is_traced
from jaxprox._jax.xla import is_eager
from jaxprox.losses.linear import LinearModel
from jaxprox.operators.dense import Dense
from jaxprox.solution import Solution

# Entries of X up to which a solve takes about a millisecond, against seconds for compiling it.
_SMALL = 2**17
_LEAST_ROWS, _LEAST_COLUMNS = 128, 32


def padded(arguments: Arguments) -> Arguments:
    """The same problem with rows of zero weight, and with columns of zeros if h allows them."""
    loss, h = arguments.loss, arguments.terms
    # A user's subclass may hold other data for each row, which nothing here could pad.
    ours = type(loss).__module__.startswith("jaxprox.")
    if not ours or not isinstance(loss, LinearModel) or type(loss.X) is not Dense:
        return arguments
    if not is_eager(arguments) or any(
        getattr(a, "committed", 0) for a in jax.tree.leaves(arguments)
    ):
        return arguments
    n, p = loss.X.shape
    any_shape = h.split()[0].piecewise_quadratic and not any(map(np.ndim, jax.tree.leaves(h)))
    n, p = _standard(n, _LEAST_ROWS), _standard(p, _LEAST_COLUMNS) if any_shape else p
    if n * p > _SMALL:
        return arguments
    loss, x0 = loss.padded(n, p), arguments.x0
    if x0 is not None:
        x0 = jax.tree.map(lambda a, like: pad_to(a, like.shape), x0, loss.template)
    return Arguments(loss, h.replace(layout=Layout.of(loss.template)), x0)


def _standard(size: int, least: int) -> int:
    """The next of two sizes in each octave."""
    step = max(least, 2 ** (size - 1).bit_length() // 4)
    return size + -size % step


def trimmed(solution: Solution, original: Arguments) -> Solution:
    """The solution, or a path of them, without the coefficients of padding."""

    def trim(leaf: jax.Array, like: jax.ShapeDtypeStruct) -> jax.Array:
        if leaf.shape[leaf.ndim - like.ndim :] == like.shape:
            return leaf
        index: Any = (..., *map(slice, like.shape))
        # On the host, where a new shape compiles nothing.
        return leaf[index] if is_traced(leaf) else jax.device_put(np.asarray(leaf)[index])

    return solution.replace(x=jax.tree.map(trim, solution.x, original.loss.template))
