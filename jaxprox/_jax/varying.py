"""Running under `shard_map`, whose types say which values vary from device to device.

A loop's state must vary as its result does, and a gradient in a value that does not vary is summed
over the devices. Both would have to be handled at every zero that a solver starts from. So the
types are dropped on the way in, and put back on the way out.
"""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jax.ad_checkpoint import checkpoint_name
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jax.sharding import ManualAxisType

from jaxprox._jax.tangents import straight_through
from jaxprox._jax.types import PyTree

T = TypeVar("T")
Axes = frozenset[str]

_SAVED = "jaxprox_solution"


def manual_axes() -> Axes:
    """The mesh axes of the `shard_map` that is being traced, if any."""
    return frozenset(jax.sharding.get_abstract_mesh().manual_axes)


def varying_axes(tree: PyTree) -> Axes:
    leaves = (leaf for leaf in jax.tree.leaves(tree) if isinstance(leaf, jax.core.Tracer))
    return frozenset().union(*(jax.typeof(leaf).manual_axis_type.varying for leaf in leaves))


def typed_as(axes: Axes, tree: T) -> T:
    """The same values on each device, said to vary over `axes` and no others."""
    return jax.tree.map(
        lambda leaf: leaf if varying_axes(leaf) == axes else _retype.bind(leaf, axes=axes), tree
    )


def per_device(function: Callable[..., T]) -> Callable[..., T]:
    """`function` of each device's own values. If none vary, it is just `function`."""

    @functools.wraps(function)
    def wrapped(*args: PyTree) -> T:
        if not manual_axes() or not varying_axes(args):
            return function(*args)
        # A traced function may sum over devices, and then its result varies less than its data.
        parts = jax.tree.leaves(args, is_leaf=_is_traced_function)
        axes = frozenset().union(
            *(part.varies if _is_traced_function(part) else varying_axes(part) for part in parts)
        )

        def entering(part: PyTree) -> PyTree:
            summed = part.varies if _is_traced_function(part) else frozenset()
            return jax.tree.map(lambda leaf: _shared_out(leaf, axes, summed), part)

        def run(*args: PyTree) -> T:
            return typed_as(axes, function(*typed_as(frozenset(), args)))

        # Or reverse mode would hand on values from inside, as if all devices had the same.
        run = jax.checkpoint(run, policy=jax.checkpoint_policies.save_only_these_names(_SAVED))
        return run(*jax.tree.map(entering, args, is_leaf=_is_traced_function))

    return wrapped


def saved(tree: T) -> T:
    """The tree, which `per_device` is to keep for reverse mode rather than compute again."""
    if not (axes := manual_axes()):
        return tree
    named = jax.tree.map(lambda leaf: checkpoint_name(leaf, _SAVED), typed_as(axes, tree))
    return typed_as(frozenset(), named)


def _is_traced_function(node: Any) -> bool:
    return hasattr(node, "varies")


def _shared_out(leaf: jax.Array, axes: Axes, summed: Axes) -> jax.Array:
    """A leaf whose gradient is summed over `axes`, but for those that its function sums over."""
    if not jnp.issubdtype(jnp.result_type(leaf), jnp.inexact):
        return leaf
    if equal := tuple(sorted(summed - varying_axes(leaf))):
        # Each device then holds the whole sum, and the mean passes on any device's NaN.
        leaf = straight_through(leaf, lax.pmean(lax.pcast(leaf, equal, to="varying"), equal))
    return lax.pcast(leaf, tuple(sorted(axes - summed - varying_axes(leaf))), to="varying")


_retype = Primitive("retype")
_retype.def_impl(lambda x, axes: x)
_retype.def_abstract_eval(
    lambda x, axes: x.update(
        sharding=x.sharding.update(mesh=jax.sharding.get_abstract_mesh()),
        manual_axis_type=ManualAxisType(varying=axes),
    )
)
mlir.register_lowering(_retype, lambda context, x, axes: [x])
ad.deflinear2(_retype, lambda c, x, axes: [typed_as(x.aval.manual_axis_type.varying, c)])
batching.defvectorized(_retype)
