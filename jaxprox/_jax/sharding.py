"""Leaving the placement of a solve's arrays to the compiler."""

import contextlib
import functools
from collections.abc import Callable, Iterable
from typing import Any, TypeVar

import jax
from jax.sharding import AbstractMesh, AxisType, NamedSharding, PartitionSpec

from jaxprox._jax.types import PyTree
from jaxprox._jax.varying import manual_axes, per_device

T = TypeVar("T")

# Entries below which fetching an array from other devices takes no time.
_WORTH_SHARDING = 2**16

_types_are_complete = jax.make_user_context(False)


def on_any_mesh(function: Callable[..., T]) -> Callable[..., T]:
    """`function` as if there were no mesh. On Explicit axes its results are replicated.

    Those axes are made Auto, since each sum over sharded rows would need its own annotation.
    """
    function = per_device(function)

    @functools.wraps(function)
    def wrapped(*args: PyTree) -> T:
        mesh = explicit_mesh(map(jax.typeof, _arrays(args)))
        if mesh is None:
            return function(*args)
        replicated = NamedSharding(mesh, PartitionSpec())
        auto = jax.sharding.auto_axes(function, axes=mesh.explicit_axes, out_sharding=replicated)
        with jax.sharding.use_abstract_mesh(mesh):
            return auto(*args)

    return wrapped


def on_traced_mesh(
    function: Callable[..., T], mesh: AbstractMesh | None, specs: list[PartitionSpec]
) -> Callable[..., T]:
    """The way back, for a user's function that was traced on the Explicit axes of `mesh`."""
    current = jax.sharding.get_abstract_mesh()
    if mesh is None or current.empty or current == mesh:
        return function
    return jax.sharding.explicit_axes(function, axes=mesh.explicit_axes, in_sharding=tuple(specs))


def row_axes(array: jax.Array) -> tuple[str, ...]:
    """The Explicit axes over which an array's rows are sharded."""
    axes = jax.typeof(array).sharding.spec[0] or ()
    return axes if isinstance(axes, tuple) else (axes,)


def explicit_mesh(types: Iterable[Any]) -> AbstractMesh | None:
    """The mesh in force, or else that of these types, if it has Explicit axes."""
    current = jax.sharding.get_abstract_mesh()
    meshes = (each.sharding.mesh for each in types) if current.empty else [current]
    return next((mesh for mesh in meshes if AxisType.Explicit in mesh.axis_types), None)


def is_sharded(*trees: PyTree) -> bool:
    """Whether the type of any leaf spreads it over several devices."""
    meshes = (jax.typeof(leaf).sharding.mesh for leaf in _arrays(trees))
    return any(
        size > 1 and kind != AxisType.Manual
        for mesh in meshes
        for size, kind in zip(mesh.axis_sizes, mesh.axis_types, strict=True)
    )


def devices_of(tree: PyTree) -> int:
    """The most devices that the type of any leaf spreads it over."""
    return max([1, *(jax.typeof(a).sharding.mesh.size for a in _arrays(tree) if is_sharded(a))])


def may_be_sharded(tree: PyTree, least: int = _WORTH_SHARDING) -> bool:
    """`is_sharded`, or true if a caller's `jit(in_shardings=…)`, which no type shows, could.

    That is taken to apply only to arrays with at least `least` entries.
    """
    hidden = jax.device_count() > 1 and not (_types_are_complete.value or manual_axes())
    return (hidden and any(leaf.size >= least for leaf in _arrays(tree))) or is_sharded(tree)


def with_complete_types() -> contextlib.AbstractContextManager[Any]:
    """The context of a call that runs at once, in whose types every sharding shows."""
    return _types_are_complete(jax.device_count() > 1)


def _arrays(tree: PyTree) -> list[jax.Array]:
    return [leaf for leaf in jax.tree.leaves(tree) if isinstance(leaf, jax.Array)]
