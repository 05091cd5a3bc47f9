"""A penalty made of two functions."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from jaxprox._jax.layout import Layout, ravel
from jaxprox._jax.tracing import Traced
from jaxprox._jax.types import DType, Shape
from jaxprox.penalties.base import Penalty
from jaxprox.penalties.bound import Bound
from jaxprox.penalties.composite import Composite
from jaxprox.penalties.proximable import Proximable, Summand


class Custom(Composite):
    """Your own penalty, from its value and its prox, each a function of one array by default.

    Args:
        value: `value(x)` is h(x), and may be `inf`.
        prox: `prox(x, step)` is argmin h(y) + ‖y − x‖² / (2·step). The derivative of a solution
            differentiates it, and reaches whatever the two functions close over.
        separable: A promise that h acts on each coordinate alone, and that `prox` takes a `step`
            shaped like x. It turns on diagonal scaling and working sets.
        joint: Whether both functions get the whole subtree of x that the penalty covers, and not
            each of its leaves in turn. `step` is then one scalar.

    >>> soft = lambda x, step: jnp.sign(x) * jnp.maximum(jnp.abs(x) - step, 0)
    >>> h = penalties.Custom(lambda x: jnp.abs(x).sum(), soft, separable=True)
    >>> h.prox(jnp.array([3.0, 0.5]), 1.0)
    Array([2., 0.], dtype=float32)
    """

    static = ("functions", "joint")

    def __init__(
        self,
        value: Callable[[jax.Array], Any],
        prox: Callable[[jax.Array, jax.Array], jax.Array],
        *,
        separable: bool = False,
        joint: bool = False,
    ) -> None:
        for name, function in (("value", value), ("prox", prox)):
            if not callable(function):
                raise TypeError(f"{name} must be a function, but is {type(function).__name__}.")
        self.functions = value, prox
        self.separable = bool(separable)
        if separable and joint:
            raise ValueError("separable and joint can't both be True: a joint prox takes one step.")
        if joint:
            self.joint = True

    def _on_entries(self, layout: Layout) -> "Custom":
        value, prox = self.functions

        def flat_prox(x: jax.Array, step: jax.Array) -> jax.Array:
            result = prox(layout.unravel(x.ravel()), step)
            if Layout.of(result := jax.tree.map(jnp.asarray, result)) != layout:
                found = jax.tree.map(jnp.shape, result)
                raise ValueError(f"prox must return a pytree like its argument, not {found}.")
            return ravel(result).reshape(x.shape)

        return Custom(lambda x: value(layout.unravel(x.ravel())), flat_prox)

    def _stored_arguments(self) -> dict[str, Any]:
        functions = dict(zip(("value", "prox"), self.functions, strict=True))
        return {"joint": False} | self._fields() | functions

    def parts(self, shape: Shape, dtype: DType) -> Bound:
        x = jax.ShapeDtypeStruct(shape, dtype)
        value = Traced(self.functions[0], x)
        step = x if self.separable else jax.ShapeDtypeStruct((), dtype)
        prox = Traced(self.functions[1], x, step)
        if getattr(value.result, "shape", None) != ():
            raise ValueError(f"value must return a scalar, not {value.result}.")
        if getattr(prox.result, "shape", None) != shape:
            raise ValueError(f"prox must return an array of shape {shape}, not {prox.result}.")
        return Bound(Proximable([Summand(_TracedPenalty(value, prox, self.separable))]))


class _TracedPenalty(Penalty):
    constrains = True

    def __init__(self, value: Traced, prox: Traced, separable: bool) -> None:
        self.value, self.shrink = value, prox
        self.separable = self.takes_diagonal_steps = self.restrictable = separable

    def leaf_value(self, x: jax.Array) -> jax.Array:
        return self.value(x).astype(x.dtype)

    def leaf_prox(self, x: jax.Array, step: jax.Array) -> jax.Array:
        return self.shrink(x, step).astype(x.dtype)
