"""How a batch of solves is run."""

import functools
import itertools
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import lax

from jaxprox._jax.layout import structure_of
from jaxprox._jax.platform import by_platform
from jaxprox._jax.precision import precise
from jaxprox._jax.sharding import is_sharded, may_be_sharded
from jaxprox._jax.types import ArrayLike, PyTree, Scalar

Shortcut = Callable[[Callable[[Scalar], PyTree]], PyTree]
"""All the results of a batch, from a function that gives an element's arguments by its number."""


def nominal(size: int) -> int:
    """The size to plan a batch for. One that is exported with a symbolic size may be large."""
    return 1024 if jax.export.is_symbolic_dim(size) else max(size, 1)


def own_leaves(batched: PyTree, args: PyTree) -> list[jax.Array]:
    """The leaves of a batch's arguments that have an entry for each element."""
    return list(itertools.compress(jax.tree.leaves(args), jax.tree.leaves(batched)))


def with_own_leaves(batched: PyTree, args: PyTree, element: list[ArrayLike]) -> PyTree:
    """One element's arguments, from its entries of those leaves."""
    own, pairs = iter(element), zip(jax.tree.leaves(args), jax.tree.leaves(batched), strict=True)
    return structure_of(args).unflatten([next(own) if flag else a for a, flag in pairs])


def serial_vmap(
    function: Callable[..., tuple[PyTree, PyTree]],
    together: Callable[..., bool] = lambda *batched: False,
    shortcut: Callable[[int, PyTree, PyTree], Shortcut | None] = lambda size, batched, args: None,
    for_batch: Callable[[int, PyTree, PyTree], PyTree] = lambda size, batched, args: args,
    only_on_cpu: bool = False,
) -> Callable[..., tuple[PyTree, PyTree]]:
    """`function`, with a `vmap` rule that runs the batch one element after another on a CPU.

    Vectorised solves each gather their own columns and all wait for the slowest, which costs a
    CPU several times the work. An accelerator or a mesh has the width to spare, and there the
    batch is vectorised. So it is wherever `together` says so, given a tree of booleans for each
    argument that tells what is batched. The result cannot be differentiated.

    `function` returns its result and a by-product, which is too large to keep for each element
    and so is zero in a batch. `shortcut`, given the batch's size, those booleans and the
    arguments, may return a faster way for a CPU. `for_batch` may change what is static in the
    arguments of a batch that is vectorised. A function that runs `only_on_cpu` is spared tracing
    for anything else.
    """
    function = jax.jit(function)  # Traced once, though the rule calls it several times.
    wrapped = jax.custom_batching.custom_vmap(function)

    @wrapped.def_vmap
    @precise
    def rule(size: int, batched: PyTree, *args: PyTree) -> PyTree:
        mapped = own_leaves(batched, args)
        arguments = functools.partial(with_own_leaves, batched, args)
        alike = not mapped or together(*batched)

        def vectorised() -> PyTree:
            adapted = args if alike else for_batch(nominal(size), tuple(batched), args)
            arguments = functools.partial(with_own_leaves, batched, adapted)
            return jax.vmap(lambda each: function(*arguments(each))[0], axis_size=size)(mapped)

        def serial() -> PyTree:
            run_all = shortcut(size, batched, args) if size != 0 else None
            if run_all is None:
                return lax.map(lambda each: wrapped(*arguments(each))[0], mapped)

            def run(*args: PyTree) -> tuple[PyTree, None]:
                own = own_leaves(batched, args)
                return run_all(lambda k: with_own_leaves(batched, args, [a[k] for a in own])), None

            return serial_vmap(run)(*args)[0]  # So that an outer `vmap` is serial too.

        # One after another, each device would fetch all of a sharded batch of matrices.
        spread = any(a.ndim > 2 and may_be_sharded(a) for a in mapped)
        if alike or spread or is_sharded(mapped):
            result = vectorised()
        elif only_on_cpu:
            result = serial()
        else:
            result = by_platform(cpu=serial, accelerator=vectorised)
        element = [jax.ShapeDtypeStruct(a.shape[1:], a.dtype) for a in mapped]
        blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(function, *arguments(element))[1])
        return (result, blank), (
            jax.tree.map(lambda _: True, result),
            jax.tree.map(lambda _: False, blank),
        )

    return wrapped
