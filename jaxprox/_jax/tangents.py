"""Giving a known value its derivative, in a way that lasts through every transformation.

`jax.custom_jvp` won't do: reverse mode through a loop inlines the function and drops its rule, so
that the next derivative is silently that of a constant. A primitive keeps its rule.
"""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from jaxprox._jax.types import PyTree

ZERO = object()
"""The tangent of a leaf that is not perturbed."""


def with_tangent(rule: Callable[[PyTree, PyTree], jax.Array]) -> Callable[..., jax.Array]:
    """The function `f(known, *args) = known`, whose tangent is `rule(primals, tangents)`.

    A rule that needs the value takes it from `f(*primals)`, so that it holds at the next order too.
    """

    @functools.wraps(rule)
    def function(*arguments: PyTree) -> jax.Array:
        leaves, structure = jax.tree.flatten(arguments)
        return _known.bind(*map(jnp.asarray, leaves), rule=_OnLeaves(rule, structure))

    return function


def instantiated(primals: PyTree, tangents: PyTree) -> PyTree:
    """The tangents with arrays in place of `ZERO`, as `jax.jvp` takes them."""

    def array(primal: jax.Array, tangent: Any) -> Any:
        if tangent is not ZERO:
            return tangent
        floating = jnp.issubdtype(primal.dtype, jnp.inexact)
        return jnp.zeros_like(primal) if floating else np.zeros(primal.shape, jax.dtypes.float0)

    return jax.tree.map(array, primals, tangents)


def perturbed_part(tree: PyTree, tangents: PyTree) -> tuple[Callable[..., PyTree], PyTree, PyTree]:
    """A function that builds the tree from its perturbed leaves; those leaves; their tangents."""
    leaves, structure = jax.tree.flatten(tree)
    dots = {k: dot for k, dot in enumerate(jax.tree.leaves(tangents)) if dot is not ZERO}

    def build(moving: dict[int, jax.Array]) -> PyTree:
        return jax.tree.unflatten(structure, [moving.get(k, a) for k, a in enumerate(leaves)])

    return build, {k: leaves[k] for k in dots}, dots


@dataclasses.dataclass(frozen=True)
class _OnLeaves:
    rule: Callable[[PyTree, PyTree], jax.Array]
    structure: Any

    def __call__(self, primals: Sequence[jax.Array], tangents: Sequence[Any]) -> jax.Array:
        return self.rule(*map(self.structure.unflatten, (primals, tangents)))


@dataclasses.dataclass(frozen=True)
class _Batched:
    rule: Callable[..., jax.Array]
    axes: tuple[int | None, ...]

    def __call__(self, primals: Sequence[jax.Array], tangents: Sequence[Any]) -> jax.Array:
        moving = {k: dot for k, dot in enumerate(tangents) if dot is not ZERO}

        def one(primals: Sequence[jax.Array], moving: dict[int, jax.Array]) -> jax.Array:
            return self.rule(primals, [moving.get(k, ZERO) for k in range(len(primals))])

        return jax.vmap(one, (self.axes, {k: self.axes[k] for k in moving}))(tuple(primals), moving)


def _jvp(primals: Sequence[jax.Array], tangents: Sequence[Any], rule: Any) -> tuple[Any, Any]:
    absent = [isinstance(dot, ad.Zero) or dot.dtype == jax.dtypes.float0 for dot in tangents]
    tangents = [ZERO if gone else dot for dot, gone in zip(tangents, absent, strict=True)]
    return _known.bind(*primals, rule=rule), rule(primals, tangents)


def _batch(leaves: Sequence[jax.Array], axes: Sequence[Any], rule: Any) -> tuple[jax.Array, int]:
    known = jax.vmap(lambda *each: each[0], tuple(axes))(*leaves)
    return _known.bind(known, *leaves[1:], rule=_Batched(rule, (0, *axes[1:]))), 0


_known = Primitive("known")
_known.def_impl(lambda known, *others, rule: known)
_known.def_abstract_eval(lambda known, *others, rule: known)
mlir.register_lowering(_known, lambda context, known, *others, rule: [known])
ad.primitive_jvps[_known] = _jvp
batching.primitive_batchers[_known] = _batch


@with_tangent
def straight_through(primals: PyTree, tangents: PyTree) -> jax.Array:
    """`straight_through(known, formula)` is `known` with the derivatives of `formula`."""
    return instantiated(primals[1], tangents[1])
