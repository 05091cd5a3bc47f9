"""Hints to XLA. None of them changes a result."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import lax

from jaxprox._jax.layout import structure_of
from jaxprox._jax.module import is_traced
from jaxprox._jax.platform import by_platform
from jaxprox._jax.sharding import is_sharded
from jaxprox._jax.types import PyTree, Scalar
from jaxprox._jax.varying import manual_axes

T = TypeVar("T")

# From the next version on, XLA merges small loops by itself and has no other emitters.
OLD_CPU_COMPILER = jax.__version_info__ < (0, 11)
QUICK_TO_COMPILE: dict[str, Any] = {}
"""Options with which a CPU compiles sooner."""
if OLD_CPU_COMPILER:
    QUICK_TO_COMPILE["xla_cpu_use_fusion_emitters"] = False
    if not jax.config.values.get("jax_disable_most_optimizations"):
        QUICK_TO_COMPILE["xla_backend_optimization_level"] = 1


def without_constant_folding(tree: T) -> T:
    """The tree, with its matrices hidden from XLA's constant folding.

    Data that a jitted function closes over is a constant, and XLA would work out what follows
    from it, such as a Gram matrix, thousands of times slower than the compiled code does.
    """
    # Leaf by leaf, or a derivative in one would make a tangent of zeros for all.
    return jax.tree.map(lambda a: lax.optimization_barrier(a) if jnp.ndim(a) > 1 else a, tree)


def in_one_kernel(function: Callable[[], T]) -> T:
    """`function()`, compiled for a CPU as one kernel, in which an iteration takes nanoseconds.

    It must hold no scatter, sort, factorisation, matrix-matrix product or sum of thousands of
    terms, so never a user's code. `vmap` would bring in some of those, and takes the hint off.
    """
    if not OLD_CPU_COMPILER:
        return function()
    closed, shapes = jax.make_jaxpr(function, return_shape=True)()
    if is_sharded(closed.consts) or manual_axes():
        return function()
    jaxpr = closed.jaxpr  # JAX caches what follows, which must not keep the tracers alive.
    plain = jax.jit(lambda *values: jax.core.eval_jaxpr(jaxpr, values))

    @jax.jit
    def reading_all(*values: jax.Array) -> tuple[list[jax.Array], Scalar]:
        # XLA aborts on a kernel that leaves an argument unread, as simplifying it may.
        firsts = (a.ravel()[0].astype(jnp.float32) for a in values if a.ndim < 2)
        return plain(*values), sum(firsts)

    def marked(*values: jax.Array) -> list[jax.Array]:
        from jax.experimental.xla_metadata import set_xla_metadata  # Later versions may lack it.

        hint = {"xla_cpu_small_call": "true", "inlineable": "false"}
        return set_xla_metadata(reading_all(*lax.optimization_barrier(values)), **hint)[0]

    @jax.custom_batching.custom_vmap
    def kernel(*values: jax.Array) -> list[jax.Array]:
        return by_platform(*values, cpu=marked, accelerator=plain)

    @kernel.def_vmap
    def unmarked(size: int, batched: list[bool], *values: jax.Array) -> PyTree:
        results = jax.vmap(plain, [0 if flag else None for flag in batched])(*values)
        return results, [True] * len(results)

    return structure_of(shapes).unflatten(kernel(*closed.consts))


def is_eager(*trees: PyTree) -> bool:
    """Whether a call on these would run at once, and not become part of a larger program."""
    return not is_traced(trees, jax.device_put(0))
