"""Optax transformations that apply a penalty by its prox, and so leave exact zeros.

`penalty` is a penalty or a pytree prefix of them, as in `minimize`. Each transformation turns
gradients of the smooth part into updates, so it comes last in an `optax.chain`. Adding an
update is exact for zeros, but can miss any other bound by one rounding.
"""

import inspect
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
import optax.tree

from jaxprox._core.arguments import read_arguments
from jaxprox._jax.layout import structure_of
from jaxprox._jax.types import ArrayLike, PenaltyTree, PyTree
from jaxprox.forcing import Constant
from jaxprox.losses.linear import Coefficients
from jaxprox.penalties.terms import penalties_for
from jaxprox.solve import configure, solve_checked
from jaxprox.solvers.prox_newton import ProxNewton

__all__ = ["prox_adam", "prox_newton", "prox_sgd"]


def prox_sgd(
    learning_rate: optax.ScalarOrSchedule, penalty: PenaltyTree
) -> optax.GradientTransformation:
    """x ← prox(x − η·gradient, η), for a learning rate or schedule η.

    >>> optimizer, x = jp.training.prox_sgd(1.0, penalties.L1(1.0)), jnp.array([3.0, 0.5])
    >>> updates, _ = optimizer.update(jnp.zeros(2), optimizer.init(x), x)
    >>> optax.apply_updates(x, updates)
    Array([2., 0.], dtype=float32)
    """

    def init(params: PyTree) -> optax.ScaleByScheduleState:
        _penalties(penalty, params)
        return optax.ScaleByScheduleState(jnp.zeros((), jnp.int32))

    def update(gradients: PyTree, state: PyTree, params: PyTree = None) -> tuple[Any, Any]:
        ones = optax.tree.ones_like(gradients)
        updates = _prox_updates(penalty, params, gradients, ones, learning_rate, state.count)
        return updates, optax.ScaleByScheduleState(optax.safe_increment(state.count))

    return optax.GradientTransformation(init, update)


def prox_adam(
    learning_rate: optax.ScalarOrSchedule,
    penalty: PenaltyTree,
    b1: float = 0.9,
    b2: float = 0.999,
    eps: float = 1e-8,
) -> optax.GradientTransformation:
    """x ← prox(x − t·m, t) with t = η/(max(√v, |h′(x)|) + eps), from Adam's moments m and v.

    The prox takes the same step t as the gradient, so the fixed points are the minimisers of
    g + h. A penalty whose prox needs one step for a whole array gets the least of them. The slope
    h′ keeps the penalty from moving a weight by more than η when it has had no gradient yet.
    """
    adam = optax.scale_by_adam(b1, b2, eps)

    def init(params: PyTree) -> PyTree:
        _penalties(penalty, params)
        return adam.init(params)

    def update(gradients: PyTree, state: PyTree, params: PyTree = None) -> tuple[Any, Any]:
        _, new = adam.update(gradients, state)
        mean = optax.tree.bias_correction(new.mu, b1, new.count)
        square = optax.tree.bias_correction(new.nu, b2, new.count)
        slopes = _slopes(penalty, params)
        metric = jax.tree.map(lambda v, s: jnp.maximum(jnp.sqrt(v), s) + eps, square, slopes)
        return _prox_updates(penalty, params, mean, metric, learning_rate, state.count), new

    return optax.GradientTransformation(init, update)


def _slopes(penalty: PenaltyTree, params: PyTree) -> PyTree:
    """|h′| at each weight, or 0 where h has no derivative."""
    _require_params(params)

    def one(h: PenaltyTree, x: jax.Array) -> jax.Array:
        slope = jax.grad(h)(x)
        return jnp.where(jnp.isfinite(slope), jnp.abs(slope), 0).astype(x.dtype)

    leaves = jax.tree.leaves(params)
    return structure_of(params).unflatten(map(one, _penalties(penalty, params), leaves))


def _prox_updates(
    penalty: PenaltyTree,
    params: PyTree,
    gradients: PyTree,
    metric: PyTree,
    learning_rate: Any,
    count: jax.Array,
) -> PyTree:
    _require_params(params)
    rate = learning_rate(count) if callable(learning_rate) else learning_rate

    def one(h: PenaltyTree, x: jax.Array, gradient: jax.Array, weight: jax.Array) -> jax.Array:
        if not h.bind(x.shape, x.dtype).takes_diagonal_steps:
            weight = jnp.max(weight)
        step = jnp.asarray(rate, x.dtype) / weight
        moved = h.prox(x - step * gradient, jnp.where(step == 0, 1, step)).astype(x.dtype)
        return jnp.where(step == 0, 0, moved - x)

    leaves = map(jax.tree.leaves, (params, gradients, metric))
    return structure_of(params).unflatten(map(one, _penalties(penalty, params), *leaves))


def _spread(penalty: PenaltyTree, params: PyTree) -> PyTree:
    return Coefficients.spread(penalty) if isinstance(params, Coefficients) else penalty


def _penalties(penalty: PenaltyTree, params: PyTree) -> list[Any]:
    return penalties_for(_spread(penalty, params), params)


def _require_params(params: PyTree) -> None:
    if params is None:
        raise ValueError("params is needed for a prox; call update(gradients, state, params).")


class ProxNewtonState(NamedTuple):
    """The smooth part's value and gradient, for `optax.value_and_grad_from_state`."""

    value: jax.Array
    grad: PyTree
    residual: jax.Array
    """`minimize`'s residual at the updated parameters."""


def prox_newton(penalty: PenaltyTree) -> optax.GradientTransformationExtraArgs:
    """One proximal Newton step with a line search, called as `optax.lbfgs` is.

    Call `update(gradients, state, params, value=…, grad=…, value_fn=…)`, where `value_fn(params)`
    is the smooth part, and any further keyword that it names is passed to it. It may change from
    step to step. What earlier transformations in a chain added to `grad` joins it as a linear term.
    """
    # No step knows how good the last model was, so each asks for two digits.
    solver = ProxNewton(forcing=Constant(1e-2))

    def init(params: PyTree) -> ProxNewtonState:
        _penalties(penalty, params)
        unknown = jnp.asarray(jnp.inf, optax.tree.dtype(params, "highest"))
        return ProxNewtonState(unknown, optax.tree.zeros_like(params), unknown)

    def update(
        updates: PyTree,
        state: PyTree,
        params: PyTree = None,
        *,
        value_fn: Callable[..., jax.Array],
        grad: PyTree = None,
        value: ArrayLike = None,
        **extra: Any,
    ) -> tuple[Any, ProxNewtonState]:
        _require_params(params)
        named = inspect.signature(value_fn).parameters
        passed = {name: argument for name, argument in extra.items() if name in named}
        added = optax.tree.sub(updates, updates if grad is None else grad)

        def g(x: PyTree) -> jax.Array:
            return value_fn(x, **passed) + optax.tree.vdot(added, x)

        arguments = read_arguments(g, _spread(penalty, params), params)
        solution = jax.lax.stop_gradient(
            solve_checked(arguments, *configure(arguments, solver, max_iter=1))
        )
        x = optax.tree.cast_like(solution.x, params)
        value, grad = jax.value_and_grad(value_fn)(x, **passed)
        dtype = state.value.dtype
        new = ProxNewtonState(value.astype(dtype), grad, solution.residual.astype(dtype))
        return optax.tree.sub(x, params), new

    return optax.GradientTransformationExtraArgs(init, update)  # type: ignore[arg-type]
