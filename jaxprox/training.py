"""Optax transformations that apply a penalty by its prox, and so leave exact zeros.

`penalty` is a penalty or a pytree prefix of them, as in `minimize`. For `prox_sgd` and `prox_adam`
it may also be a schedule: a function from the step count, 0 first, to such a penalty. Each
transformation turns gradients of the smooth part into updates, so it comes last in an
`optax.chain`. Adding an update is exact for zeros, but can miss any other bound by one rounding.
"""

import functools
import inspect
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import optax
import optax.tree

from jaxprox._core.arguments import read_arguments
from jaxprox._jax.entry import entry_point
from jaxprox._jax.layout import ravel, structure_of
from jaxprox._jax.types import ArrayLike, PenaltyTree, PyTree, Scalar
from jaxprox.forcing import Constant
from jaxprox.losses.linear import Coefficients
from jaxprox.penalties.base import Penalty, is_joint
from jaxprox.penalties.bound import Bound
from jaxprox.penalties.joint import on_one_array
from jaxprox.penalties.separable import Zero
from jaxprox.penalties.terms import covered
from jaxprox.solve import configure, in_stages, solve_checked
from jaxprox.solvers.prox_newton import ProxNewton

__all__ = ["prox_adam", "prox_newton", "prox_sgd"]

Factory = TypeVar("Factory", bound=Callable[..., Any])


class _Signature(inspect.Signature):
    """`optax.inject_hyperparams` binds by this, and would take a penalty for a schedule."""

    def bind(self, /, *args: Any, **kwargs: Any) -> inspect.BoundArguments:
        bound = super().bind(*args, **kwargs)
        if isinstance(penalty := bound.arguments["penalty"], Penalty):
            bound.arguments["penalty"] = _Fixed(penalty)
        return bound


class _Fixed(NamedTuple):
    """A penalty that is not callable."""

    penalty: Penalty


def _injectable(factory: Factory) -> Factory:
    own = inspect.signature(factory)
    factory.__signature__ = _Signature(  # type: ignore[attr-defined]
        list(own.parameters.values()), return_annotation=own.return_annotation
    )
    return factory


@_injectable
def prox_sgd(
    learning_rate: optax.ScalarOrSchedule, penalty: PenaltyTree
) -> optax.GradientTransformationExtraArgs:
    """Proximal gradient descent: x ← prox(x − η·gradient, η), for a learning rate or schedule η.

    >>> optimizer, x = jp.training.prox_sgd(1.0, penalties.L1(1.0)), jnp.array([3.0, 0.5])
    >>> updates, _ = optimizer.update(jnp.zeros(2), optimizer.init(x), x)
    >>> optax.apply_updates(x, updates)
    Array([2., 0.], dtype=float32)
    """

    @entry_point
    def init(params: PyTree) -> optax.ScaleByScheduleState:
        _check(penalty, params)
        return optax.ScaleByScheduleState(jnp.zeros((), jnp.int32))

    @entry_point
    def update(gradients: PyTree, state: PyTree, params: PyTree = None) -> tuple[Any, Any]:
        h, ones = _at(penalty, state.count), optax.tree.ones_like(gradients)
        updates = _prox_updates(h, params, gradients, ones, learning_rate, state.count)
        return updates, optax.ScaleByScheduleState(optax.safe_increment(state.count))

    return optax.with_extra_args_support(optax.GradientTransformation(init, update))


@_injectable
def prox_adam(
    learning_rate: optax.ScalarOrSchedule,
    penalty: PenaltyTree,
    b1: float = 0.9,
    b2: float = 0.999,
    eps: float = 1e-8,
) -> optax.GradientTransformationExtraArgs:
    """Proximal Adam: x ← prox(x − t·m, t), with the step t = η/(max(√v, |h′(x)|) + eps).

    Here m and v are Adam's moment estimates, and η is the learning rate. The prox takes the same
    step t as the gradient, so the fixed points are the minimisers of g + h. A penalty whose prox
    needs a single step for a whole array gets the smallest entry of t. The slope h′ keeps the
    penalty from moving a weight by more than η before that weight has had a gradient.
    """
    adam = optax.scale_by_adam(b1, b2, eps)

    @entry_point
    def init(params: PyTree) -> PyTree:
        _check(penalty, params)
        return adam.init(params)

    @entry_point
    def update(gradients: PyTree, state: PyTree, params: PyTree = None) -> tuple[Any, Any]:
        _require_params(params)
        filled = _by_gradient(lambda g, m: optax.tree.zeros_like(m) if g is None else g)
        with jax.numpy_dtype_promotion("standard"):  # optax raises a float to an integer's power.
            _, new = adam.update(filled(gradients, state.mu), state)
            mean = _trained(gradients, optax.tree.bias_correction(new.mu, b1, new.count))
            square = _trained(gradients, optax.tree.bias_correction(new.nu, b2, new.count))
        h = _at(penalty, state.count)
        slopes = _slopes(h, _trained(gradients, params))
        metric = jax.tree.map(lambda v, s: jnp.maximum(jnp.sqrt(v), s) + eps, square, slopes)
        return _prox_updates(h, params, mean, metric, learning_rate, state.count), new

    return optax.with_extra_args_support(optax.GradientTransformation(init, update))


def _at(penalty: PenaltyTree, count: Scalar) -> PenaltyTree:
    """The penalties for one step, with any schedules among them evaluated."""

    def one(part: Any) -> PenaltyTree:
        if isinstance(part, _Fixed):
            return part.penalty
        return part(count) if _is_schedule(part) else part

    return jax.tree.map(one, penalty, is_leaf=_is_penalty)


def _is_penalty(part: Any) -> bool:
    return isinstance(part, Penalty | _Fixed)


def _is_schedule(part: Any) -> bool:
    return callable(part) and not isinstance(part, Penalty | type)


def _check(penalty: PenaltyTree, params: PyTree) -> None:
    if jax.tree.leaves(params):  # `optax.tree_map_params` passes a placeholder with none.
        covered(_spread(_at(penalty, jnp.zeros((), jnp.int32)), params), params)


def _by_gradient(function: Callable[..., PyTree]) -> Callable[..., PyTree]:
    """`jax.tree.map` of it, for gradients that are `None` where nothing is trained."""
    return functools.partial(jax.tree.map, function, is_leaf=lambda node: node is None)


_trained = _by_gradient(lambda gradient, leaf: None if gradient is None else jnp.asarray(leaf))


def _by_penalty(function: Callable[..., PyTree], h: PenaltyTree, *trees: PyTree) -> PyTree:
    """A tree of `function(penalty, *parts)`, for the part of each tree that the penalty covers."""
    each = [covered(_spread(h, trees[0]), tree) for tree in trees]
    results = [function(own[0][0], *(part for _, part in own)) for own in zip(*each, strict=True)]
    return structure_of(trees[0]).unflatten(jax.tree.leaves(results))


def _slopes(penalty: PenaltyTree, params: PyTree) -> PyTree:
    """|h′| at each weight, or 0 where h has no derivative."""

    def one(h: Penalty, x: PyTree) -> PyTree:
        slopes = jnp.zeros_like(jnp.real(x)) if type(h) is Zero else jax.grad(h)(x)
        return jax.tree.map(lambda a: jnp.where(jnp.isfinite(a), jnp.abs(a), 0), slopes)

    return _by_penalty(one, penalty, params)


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

    def one(h: Penalty, x: PyTree, gradient: PyTree, weight: PyTree) -> PyTree:
        if is_joint(h):
            h, x, layout = on_one_array(h, x)
            return layout.unravel(
                one(h, x, ravel(gradient).reshape(x.shape), ravel(weight)).ravel()
            )
        if type(h) is Zero:  # It may be complex.
            return (-rate / weight * gradient).astype(x.dtype)
        if not Bound.of(h, x.shape, x.dtype).takes_diagonal_steps:
            weight = jnp.max(weight)
        step = jnp.asarray(rate, x.dtype) / weight
        moved = h.prox(x - step * gradient, jnp.where(step == 0, 1, step)).astype(x.dtype)
        return jnp.where(step == 0, 0, moved - x)

    return _by_penalty(one, penalty, _trained(gradients, params), gradients, metric)


def _spread(penalty: PenaltyTree, params: PyTree) -> PyTree:
    return Coefficients.spread(penalty) if isinstance(params, Coefficients) else penalty


def _require_params(params: PyTree) -> None:
    if params is None:
        raise ValueError("params is needed for a prox; call update(gradients, state, params).")


def _is_masked(node: Any) -> bool:
    return isinstance(node, optax.MaskedNode)


class ProxNewtonState(NamedTuple):
    """The smooth part's value and gradient, for `optax.value_and_grad_from_state`."""

    value: jax.Array
    grad: PyTree
    residual: jax.Array
    """`minimize`'s residual at the updated parameters."""


@_injectable
def prox_newton(penalty: PenaltyTree) -> optax.GradientTransformationExtraArgs:
    """One proximal Newton step with a line search, called as `optax.lbfgs` is.

    Call `update(gradients, state, params, value=…, grad=…, value_fn=…)`, where `value_fn(params)`
    is the smooth part of the objective. It may change from step to step, and any further keyword
    that it names is passed on to it. If earlier transformations in a chain changed the gradient,
    as weight decay does, the change is treated as a linear term of the objective.

    Under `optax.masked` or `optax.partition`, `value_fn` gets only this transformation's share of
    the parameters, as it does with `optax.lbfgs`.
    """
    if any(map(_is_schedule, jax.tree.leaves(penalty, is_leaf=_is_penalty))):
        raise TypeError(
            "penalty can't be a schedule for prox_newton; use optax.inject_hyperparams."
        )
    # No step knows how good the last model was, so each asks for two digits.
    solver = ProxNewton(forcing=Constant(1e-2))

    @entry_point
    def init(params: PyTree) -> ProxNewtonState:
        _check(penalty, params)
        unknown = jnp.asarray(jnp.inf, jnp.result_type(float, *jax.tree.leaves(params)))
        return ProxNewtonState(unknown, optax.tree.zeros_like(params), unknown)

    @entry_point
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
        # Under `optax.masked` the parameters are masked, but not the extra arguments.
        grad = updates if grad is None else grad
        added = jax.tree.map(
            lambda u, g: u if _is_masked(u) else u - g, updates, grad, is_leaf=_is_masked
        )

        def g(x: PyTree) -> jax.Array:
            return value_fn(x, **passed) + optax.tree.vdot(added, x)

        arguments = read_arguments(g, _spread(_at(penalty, 0), params), params)
        settings, options, _ = configure(arguments, solver, max_iter=1)
        solution = jax.lax.stop_gradient(in_stages(solve_checked, arguments, settings, options))
        x = optax.tree.cast_like(solution.x, params)
        value, grad = jax.value_and_grad(value_fn)(x, **passed)
        dtype = state.value.dtype
        new = ProxNewtonState(value.astype(dtype), grad, solution.residual.astype(dtype))
        return optax.tree.sub(x, params), new

    return optax.GradientTransformationExtraArgs(init, update)  # type: ignore[arg-type]
