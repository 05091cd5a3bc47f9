"""From the arguments of `minimize` to a checked loss, penalties and start."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np

from jaxprox._core import warm_start as warm
from jaxprox._core.problem import WarmStart
from jaxprox._core.recognition import Recognised
from jaxprox._input.arrays import as_real, on_device, working_dtype
from jaxprox._input.frames import row_labels, warn_if_reordered
from jaxprox._input.rules import finite
from jaxprox._jax.layout import Layout
from jaxprox._jax.module import Rule, enforce, rules_within
from jaxprox._jax.types import DType, PenaltyTree, PyTree
from jaxprox.losses.base import Loss, Objective
from jaxprox.losses.function import FunctionLoss
from jaxprox.penalties.base import Penalty
from jaxprox.penalties.terms import Terms, covered
from jaxprox.solution import Solution


class Arguments(NamedTuple):
    """A problem as a pytree of arrays. `x0` is `None` for the loss's own start."""

    loss: Loss
    terms: Terms
    x0: PyTree
    warm_start: WarmStart | None = None

    @property
    def dtype(self) -> np.dtype:
        return jax.tree.leaves(self.loss.template)[0].dtype

    @property
    def free(self) -> tuple[bool, ...]:
        """Which leaves of x have no penalty."""
        return tuple(penalty.is_zero for penalty in self.terms.penalties)

    @property
    def start(self) -> PyTree:
        return self.loss.x0 if self.x0 is None else self.x0

    def own_rules(self) -> list[Rule]:
        starts = [finite("x0", leaf) for leaf in jax.tree.leaves(self.x0)]
        return [*starts, *self.loss.solvable(self.free)]

    def rules(self) -> list[Rule]:
        return [*rules_within((self.loss, self.terms)), *self.own_rules()]


def read_arguments(
    g: Objective, h: PenaltyTree, x0: PyTree, args: tuple[PyTree, ...] = (), has_aux: bool = False
) -> Arguments:
    """Check all that can be seen without solving, and raise on what is wrong."""
    if not isinstance(args, tuple | list):
        raise TypeError(f"args must be a tuple, but is {type(args).__name__}; write args=(value,).")
    earlier, x0 = (x0, warm.x_of(x0, g)) if isinstance(x0, Solution) else (None, x0)
    if isinstance(g, Loss):
        if args:
            raise ValueError("args must be empty when g is a loss object, which holds its data.")
        if has_aux:
            raise ValueError("has_aux must be False when g is a loss object, which has no aux.")
        warn_if_reordered({"X's columns": g._frame_labels, "x0": row_labels(x0)})
        loss, x0 = g, None if x0 is None else g.conform("x0", x0)
    elif not callable(g) or isinstance(g, type | Penalty):
        raise TypeError(
            f"g must be a function g(x, *args) or a loss built with data, but is {g!r}."
        )
    elif x0 is None:
        raise ValueError("x0 is needed when g is a plain function; pass a start such as zeros.")
    else:
        x0 = jax.tree.map(lambda leaf: as_real("x0", leaf), x0)
        leaves = jax.tree.leaves(x0)
        if not leaves or any(leaf.size == 0 for leaf in leaves):
            raise ValueError("x0 is empty, or has an empty leaf.")
        dtype = working_dtype(*leaves)
        loss = FunctionLoss(_without_aux(g) if has_aux else g, tuple(args), Layout.of(x0), dtype)
        x0 = jax.tree.map(lambda leaf: on_device(leaf, dtype), x0)
    arguments = Arguments(loss, terms_for(loss, h), x0)
    if earlier is not None:
        shapes = arguments.terms.multiplier_shapes
        arguments = arguments._replace(warm_start=warm.rest_of(earlier, shapes, arguments.dtype))
    enforce(arguments.own_rules())
    return arguments


def _without_aux(g: Callable[..., PyTree]) -> Callable[..., jax.Array]:
    def value(*arguments: PyTree) -> jax.Array:
        result = g(*arguments)
        if not isinstance(result, tuple | list) or len(result) != 2:
            raise TypeError(f"With has_aux=True g must return (value, aux), but returns {result}.")
        return result[0]

    return value


def terms_for(loss: Loss, h: PenaltyTree) -> Terms:
    if isinstance(loss, Recognised):
        return loss.terms_from(terms_for(loss.function, h))
    template = loss.template
    parts = covered(loss.spread(h), template)
    for labels in parts[0][0]._frame_labels or ():
        warn_if_reordered({"X's columns": loss._frame_labels, "the penalty's parameter": labels})
    return Terms.bind(parts, Layout.of(template), jax.tree.leaves(template)[0].dtype)


def default_tol(dtype: DType) -> float:
    """About a hundred roundings in float32; in float64, enough for finite differences."""
    return 1e-9 if np.dtype(dtype).itemsize == 8 else 1e-5
