"""Starting from a `Solution`, which may have failed."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxprox._core.problem import WarmStart
from jaxprox._input.arrays import cast
from jaxprox._jax.module import is_traced
from jaxprox._jax.types import ArrayLike, DType, PyTree, Shape
from jaxprox.losses.base import Loss, Objective
from jaxprox.solution import Solution, Status


def x_of(earlier: Solution, g: Objective) -> PyTree:
    """Its x, or else a cold start."""
    if np.ndim(earlier.status):
        raise ValueError(
            f"x0 holds a batch of solutions, of shape {np.shape(earlier.status)}; map over it "
            "with jax.vmap, or pass one of them."
        )
    x, sound = earlier.x, _is_sound(earlier)
    if not is_traced(sound):
        return x if sound else cold_start(earlier, g)
    x = g.conform("x0", x) if isinstance(g, Loss) else x
    return jax.tree.map(lambda a, b: jnp.where(sound, a, b), x, cold_start(earlier, g))


def cold_start(earlier: Solution, g: Objective) -> PyTree:
    """A loss's own. For a function, the x0 of the first solve in the chain."""
    if isinstance(g, Loss):
        return g.x0
    given = earlier._cold_start
    return jax.tree.map(jnp.zeros_like, earlier.x) if given is None else given


def rest_of(earlier: Solution, shapes: list[Shape], dtype: DType) -> WarmStart:
    """Its multipliers are of use only for constraints of the same shapes."""
    fitting = [np.shape(each) for each in earlier.multipliers] == shapes
    multipliers = cast(earlier.multipliers, dtype) if fitting else ()
    return WarmStart(lax.stop_gradient(multipliers), _is_sound(earlier))


def _is_sound(earlier: Solution) -> ArrayLike:
    """A solve that only ran out of steps can be carried on."""
    status = earlier.status if is_traced(earlier.status) else np.asarray(earlier.status)
    return status <= Status.MAX_ITER.value
