"""Leaving the placement of a solve's arrays to the compiler."""

import functools
from collections.abc import Callable

import jax
from jax.sharding import AxisType, NamedSharding, PartitionSpec

from jaxprox._jax.types import PyTree


def on_auto_axes(function: Callable[..., PyTree]) -> Callable[..., PyTree]:
    """Run `function` with any Explicit mesh axes made Auto, and replicate its results.

    Under Explicit axes each sum over sharded rows would need its own annotation. The third
    argument is static.
    """

    @functools.wraps(function)
    def wrapped(*args: PyTree) -> PyTree:
        arrays = args[:2] + args[3:]
        meshes = [jax.typeof(leaf).sharding.mesh for leaf in jax.tree.leaves(arrays)]
        explicit = [mesh for mesh in meshes if AxisType.Explicit in mesh.axis_types]
        if not explicit:
            return function(*args)
        with jax.sharding.use_abstract_mesh(explicit[0]):
            return jax.sharding.auto_axes(
                lambda *arrays: function(*arrays[:2], args[2], *arrays[2:]),
                out_sharding=NamedSharding(explicit[0], PartitionSpec()),
            )(*arrays)

    return wrapped


def is_sharded(*trees: PyTree) -> bool:
    """Whether any leaf lives on a mesh of several devices."""
    return any(jax.typeof(leaf).sharding.mesh.size > 1 for leaf in jax.tree.leaves(trees))
