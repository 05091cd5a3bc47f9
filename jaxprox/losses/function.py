"""A user's own function as a loss."""

from collections.abc import Callable
from typing import Any

import jax
import jax.extend.core as jex
import jax.numpy as jnp

from jaxprox._jax.layout import Layout
from jaxprox._jax.tracing import Traced
from jaxprox._jax.types import ArrayLike, DType, PyTree
from jaxprox._jax.varying import manual_axes
from jaxprox.losses.base import Loss


class FunctionLoss(Loss):
    """A user's `g(x, *args)`, traced."""

    static = ("layout", "dtype")

    def __init__(
        self, g: Callable[..., Any], args: tuple[PyTree, ...], layout: Layout, dtype: DType
    ):
        self.layout, self.dtype = layout, dtype
        # Numbers become arrays, so that even a loop inside g takes them as operands.
        args = jax.tree.map(lambda leaf: jax.device_put(leaf) if _is_number(leaf) else leaf, args)
        self.function = Traced(lambda x: g(x, *args), self.template)
        _refuse_what_no_loop_can_hold(self.function.program.jaxpr)
        result = self.function.result
        if getattr(result, "shape", None) != () or not jnp.issubdtype(result.dtype, jnp.floating):
            hint = " For (value, aux), pass has_aux=True." * isinstance(result, tuple)
            raise TypeError(f"g must return a real floating scalar, but returns {result}.{hint}")

    @property
    def template(self) -> PyTree:
        leaves = (jax.ShapeDtypeStruct(shape, self.dtype) for shape in self.layout.shapes)
        return self.layout.structure.unflatten(leaves)

    def __call__(self, x: PyTree) -> jax.Array:
        return self.function(x).astype(self.dtype)


def _refuse_what_no_loop_can_hold(jaxpr: jex.Jaxpr) -> None:
    # A collective shows as an effect with the name of its axis.
    if axes := {getattr(effect, "name", None) for effect in jaxpr.effects} - {None, *manual_axes()}:
        raise ValueError(
            f"g uses the axis {axes.pop()!r} of a vmap around the solve, whose elements are solved "
            "apart; compute that outside g and pass it in args, or put the vmap inside g."
        )
    if jaxpr.effects and _has_check(jaxpr):
        raise ValueError(
            "g calls checkify.check, which can't run inside a solve; check the solution instead, "
            "or return inf outside g's domain."
        )


def _has_check(jaxpr: Any) -> bool:
    own = any(each.primitive.name == "check" and not each.params["debug"] for each in jaxpr.eqns)
    inner = (value for each in jaxpr.eqns for value in jax.tree.leaves(each.params))
    programs = (value for value in inner if isinstance(value, jex.Jaxpr | jex.ClosedJaxpr))
    return own or any(_has_check(getattr(each, "jaxpr", each)) for each in programs)


def _is_number(leaf: ArrayLike) -> bool:
    floating = hasattr(leaf, "dtype") and jnp.issubdtype(leaf.dtype, jnp.floating)
    return isinstance(leaf, float) or (floating and not leaf.shape)
