"""Keeping a vectorised batch of solves, or of derivatives, from copying the data that it shares."""

import math
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import lax

from jaxprox._core.problem import Problem
from jaxprox._core.working_set import Selection
from jaxprox._jax.batching import nominal, own_leaves, with_own_leaves
from jaxprox._jax.precision import precise
from jaxprox._jax.sharding import devices_of
from jaxprox._jax.types import PyTree
from jaxprox.losses.smooth import Smooth

T = TypeVar("T")

# No array is to be larger than this many copies of the data, or of the batch's results.
_COPIES = 4
# Entries of an array whose memory is no concern.
_SMALL = 2**18


def sharing_data(size: int, batched: PyTree, args: PyTree) -> PyTree:
    """The arguments for a vectorised batch. If it shares g's data, it iterates by products alone.

    Those become matrix-matrix products. A working set or a Gram matrix would be a copy of the
    data for each element, so direct solves go through `in_chunks`.
    """

    def adapted(g: PyTree, flags: PyTree) -> PyTree:
        if not isinstance(g, Smooth) or g.matrix_free:
            return g
        pairs = zip(jax.tree.leaves(g), jax.tree.leaves(flags), strict=True)
        entries, own = max(((math.prod(a.shape[f:]), f) for a, f in pairs), default=(0, True))
        shared = not own and size >= _COPIES and size * entries > _SMALL
        return g.replace(matrix_free=True, shares_data=True) if shared else g

    return jax.tree.map(adapted, args, batched, is_leaf=lambda node: isinstance(node, Smooth))


def fits_in_chunks(problem: Problem) -> bool:
    """Whether, if it did not share its data, it could form a Hessian on its support."""
    return _entries_of_a_direct_solve(_alone(problem)) > 0


def in_chunks(function: Callable[..., T]) -> Callable[..., T]:
    """`function(problem, …)`, which may copy the data. `vmap` runs as few at once as that takes."""

    def alone(problem: Problem, *args: PyTree) -> T:
        return function(_alone(problem), *args)

    wrapped = jax.custom_batching.custom_vmap(alone)

    @wrapped.def_vmap
    @precise
    def rule(size: int, batched: PyTree, *args: PyTree) -> PyTree:
        mapped = own_leaves(batched, args)
        problem = _alone(with_own_leaves(batched, args, [a[0] for a in mapped])[0])
        results = nominal(size) * problem.h.layout.size
        # A column of ones is no part of the user's data.
        ones = len(g.model.y) if (g := problem.predictor) and g.model.intercept else 0
        data = max(results, *(a.size - ones for a in jax.tree.leaves(problem.loss)))
        most = max(_COPIES * data, _SMALL) // _entries_of_a_direct_solve(problem)
        count, width = _chunks(size, max(most, 1), devices_of(mapped))

        def chunked(a: jax.Array) -> jax.Array:
            # Each chunk takes from all along the batch, and so from every device.
            a = jnp.pad(a, [(0, width * count - size)] + [(0, 0)] * (a.ndim - 1), "edge")
            return a.reshape(width, count, *a.shape[1:]).swapaxes(0, 1)

        @jax.custom_batching.sequential_vmap  # An outer batch must not multiply the copies.
        def run(args: PyTree) -> T:
            chunks = list(map(chunked, own_leaves(batched, args)))
            one = jax.vmap(lambda each: alone(*with_own_leaves(batched, args, each)))
            return lax.map(one, chunks)

        result = jax.tree.map(lambda a: lax.collapse(a.swapaxes(0, 1), 0, 2)[:size], run(args))
        return result, jax.tree.map(lambda _: True, result)

    return wrapped


def _chunks(size: Any, most: int, devices: int) -> tuple[Any, int]:
    """Their number and their width, which is at most `most` on each device."""
    if jax.export.is_symbolic_dim(size):
        return size, 1  # No other division of it can be proved to cover it.
    count = -(-size // most)
    if devices > 1 and not size % devices:  # Padding would move elements between devices.
        own = size // devices
        count = next(k for k in range(-(-own // most), own + 1) if own % k == 0)
    return count, -(-size // count)


def _alone(problem: Problem) -> Problem:
    return problem.replace(loss=problem.loss.replace(matrix_free=False, shares_data=False))


def _entries_of_a_direct_solve(problem: Problem) -> int:
    """Those of its largest array, or 0 if it has no Hessian matrix."""
    if problem.working_set_size():
        problem = Selection.shape_of_subproblem(problem)
    if not problem.loss.forms_matrix(size := problem.h.layout.size):
        return 0
    return max([size * size, *(math.prod(a.shape) for a in jax.tree.leaves(problem.loss))])
