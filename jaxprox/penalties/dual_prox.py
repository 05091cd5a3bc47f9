"""The prox of a penalty with terms φ(Bx), by an iteration on their multipliers."""

from typing import TYPE_CHECKING, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jaxprox._jax.control import repeat
from jaxprox._jax.layout import Layout
from jaxprox._jax.numerics import eps, largest, quotient
from jaxprox._jax.precision import precise
from jaxprox._jax.tangents import instantiated, straight_through, with_tangent
from jaxprox._jax.types import DType, PyTree, Scalar
from jaxprox._linalg.fixed_point import FixedPointSystem
from jaxprox._linalg.krylov import differentiable_solve, solve_iteratively
from jaxprox._linalg.random import random_signs
from jaxprox.operators.base import Operator
from jaxprox.penalties.coupled import Stack
from jaxprox.penalties.proximable import Proximable

if TYPE_CHECKING:
    from jaxprox.penalties.bound import Bound

# Dual steps in one prox. Total variation needs about 20 for each sample of its longest flat run.
MAX_DUAL_STEPS = 20_000


def accurate_prox(h: "Bound", u: jax.Array, step: jax.Array) -> jax.Array:
    """The prox alone. No outer loop will carry on from it, so it gets more steps, or is NaN."""
    x, _, error = warm_prox(h, u, step, first_dual(h, u), 0.0, 20 * MAX_DUAL_STEPS)
    return jnp.where(error <= eps(u) ** (2 / 3), x, jnp.nan)


def first_dual(h: "Bound", u: jax.Array) -> jax.Array:
    return jnp.zeros(Stack([h.coupled], Layout.of(u)).output_shape, u.dtype)


def warm_prox(
    h: "Bound", u: jax.Array, step: jax.Array, dual: jax.Array, accuracy: Scalar, max_steps: Scalar
) -> tuple[jax.Array, jax.Array, jax.Array]:
    """The prox from a guess of its dual; also that dual, and its relative error."""
    if any(term.penalty.constrains for term in h.coupled):
        accuracy = 0.0  # A rough x would be infeasible.
    step = jnp.broadcast_to(step, u.shape).ravel() if h.takes_diagonal_steps else step.ravel()[0]
    own, shape, u = _OnDual(h.exact, Stack([h.coupled], Layout.of(u))), u.shape, u.ravel()
    dual, image, error = _solve_dual(*lax.stop_gradient((own, u, step, dual, accuracy)), max_steps)
    x = own.primal(u, step, dual := _at_fixed_point(dual, own, u, step))
    x = straight_through(own.stack.exact_zeros(lax.stop_gradient(x), image), x)
    return x.reshape(shape), dual, error


class _OnDual(NamedTuple):
    """The prox is the exact part's at u − step·Bᵀv, for a dual v in ∂φ. All vectors are flat."""

    exact: Proximable
    stack: Stack

    def curvature(self, step: jax.Array) -> jax.Array:
        """A diagonal that dominates B·diag(step)·Bᵀ."""
        (first, *others), shape = self.stack.terms[0], self.stack.layout.shapes[0]
        if first.takes_diagonal_steps and not others:
            steps = step.reshape(shape) if step.ndim else jnp.full(shape, step)
            return first.dual_curvature(steps).ravel()
        return jnp.full(self.stack.output_shape, step * _squared_norm(self.stack, step.dtype))

    def primal(self, u: jax.Array, step: jax.Array, dual: jax.Array) -> jax.Array:
        shape = self.stack.layout.shapes[0]
        moved = (u - step * self.stack.backward(dual)).reshape(shape)
        return self.exact.prox(moved, step.reshape(shape) if step.ndim else step).ravel()

    def dual_step(
        self, u: jax.Array, step: jax.Array, dual: jax.Array, curvature: jax.Array
    ) -> tuple[jax.Array, jax.Array]:
        """One step of FP²O: the new dual, and the image prox_φ(…) that Bx is heading for."""
        target = self.stack.forward(self.primal(u, step, dual)) + curvature * dual
        image = self.stack.prox(target, curvature)
        return (target - image) / curvature, image


class _Momentum(NamedTuple):
    dual: jax.Array
    ahead: jax.Array
    since_restart: jax.Array
    image: jax.Array
    error: jax.Array
    steps: jax.Array


@jax.jit
@precise
def _solve_dual(
    h: _OnDual,
    u: jax.Array,
    step: jax.Array,
    dual: jax.Array,
    accuracy: Scalar,
    max_steps: Scalar,
) -> tuple[jax.Array, jax.Array, jax.Array]:
    curvature = h.curvature(step)
    root = jnp.sqrt(curvature)
    accuracy = jnp.maximum(accuracy, 4 * eps(u))  # The least that rounding allows.
    size = largest(u / jnp.sqrt(step))

    def advance(m: _Momentum) -> tuple[_Momentum, jax.Array]:
        new, image = h.dual_step(u, step, m.ahead, curvature)
        move, travel = root * (new - m.ahead), root * (new - m.dual)
        since = jnp.where(jnp.sum(move * travel) < 0, 0, m.since_restart + 1)
        ahead = new + since / (since + 3) * (new - m.dual)
        error = quotient(largest(move), jnp.maximum(size, largest(root * new)))
        going = (error > accuracy) & (m.steps + 1 < max_steps)
        return _Momentum(new, ahead, since, image, error, m.steps + 1), going

    zero = jnp.zeros((), u.dtype)
    end = repeat(advance, _Momentum(dual, dual, zero, dual, zero, jnp.int32(0)))
    return end.dual, end.image, end.error


@with_tangent
@precise
def _at_fixed_point(primals: PyTree, tangents: PyTree) -> jax.Array:
    """The dual, as a function of the penalty, the prox's argument and its step."""
    _, h, u, step = primals
    dual = _at_fixed_point(*primals)
    B = h.stack
    curvature = lax.stop_gradient(h.curvature(step))

    def conjugate_prox(w: jax.Array) -> jax.Array:
        target = curvature * w
        return (target - B.prox(target, curvature)) / curvature

    x, response = jax.linearize(lambda dual: h.primal(u, step, dual), dual)
    system = FixedPointSystem.at(
        conjugate_prox,
        dual + B.forward(x) / curvature,
        lambda v: -B.forward(response(v)),
        1 / curvature,
    )
    _, push = jax.jvp(
        lambda h, u, step: h.dual_step(u, step, dual, curvature)[0],
        primals[1:],
        instantiated(primals[1:], tangents[1:]),
    )
    solve = differentiable_solve(system.M, lambda rhs: solve_iteratively(system.M, rhs))
    return system.solve(push, solve)


@jax.jit(static_argnums=1)
@precise
def _squared_norm(operator: Operator, dtype: DType) -> jax.Array:
    """A bound on ‖B‖² by the power method."""
    operator = lax.stop_gradient(operator)

    def iterate(_: jax.Array, v: jax.Array) -> jax.Array:
        return operator.rmatvec(operator.matvec(quotient(v, jnp.linalg.norm(v))))

    # Not just signs, which a short difference operator could send to zero.
    start = sum(random_signs(k, operator.shape[1:], dtype) / (k + 1.3) for k in range(3))
    estimate = jnp.linalg.norm(lax.fori_loop(0, 50, iterate, start))
    # Fifty steps come within a few per cent, from below.
    return jnp.where(estimate > 0, 1.05 * estimate, 1)
