"""Penalties of the form φ(Bx), whose prox is found on the dual."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxprox._input.arrays import as_real, cast
from jaxprox._jax.control import precise, repeat
from jaxprox._jax.numerics import eps, largest, quotient
from jaxprox._jax.tangents import instantiated, straight_through, with_tangent
from jaxprox._jax.types import ArrayLike, DType, MatrixLike, PyTree, Scalar, Shape
from jaxprox._linalg.fixed_point import FixedPointSystem
from jaxprox._linalg.krylov import differentiable_solve, solve_iteratively
from jaxprox._linalg.probing import random_signs
from jaxprox.operators.base import Operator
from jaxprox.operators.convert import as_operator
from jaxprox.operators.sparse import is_sparse
from jaxprox.penalties.base import Penalty
from jaxprox.penalties.separable import Box, Zero

# Dual steps in one prox. Total variation needs about 20 for each sample of its longest flat run.
MAX_DUAL_STEPS = 20_000


class Composed(Penalty):
    """h(x) = penalty(operator @ x), for a convex penalty.

    If the operator is orthogonal the prox is exact: Bᵀ·prox(Bx). Otherwise `minimize` uses
    `solvers.AugmentedLagrangian`. Other solvers need the prox itself. It is computed by an
    accelerated fixed-point iteration on the dual (FP²O of Micchelli, Shen and Xu, with Nesterov's
    momentum and restarts), and differentiated at its fixed point.

    Args:
        penalty: A penalty with a closed-form prox.
        operator: A `jaxprox.operators` operator, or a dense or sparse matrix.

    >>> wavelet_sparsity = penalties.Composed(penalties.L1(1.0), operators.Haar(4, levels=2))
    >>> wavelet_sparsity.prox(jnp.ones(4), 1.0).round(4)
    Array([0.5, 0.5, 0.5, 0.5], dtype=float32)
    """

    def __init__(self, penalty: Penalty, operator: MatrixLike) -> None:
        if not isinstance(penalty, Penalty):
            raise TypeError(f"penalty must be a penalty, but is {type(penalty).__name__}.")
        _require_exact(penalty)
        self.penalty = penalty
        self.operator: Operator = as_operator("operator", operator)

    @property
    def iterative(self) -> bool:  # type: ignore[override]
        return not self.operator.orthogonal

    def bind(self, shape: Shape, dtype: DType) -> Penalty:
        operator, source = cast(self.operator, dtype), self.operator.input_shape
        if shape[: len(source)] != source or len(shape) > len(source) + 1:
            raise ValueError(f"x has shape {shape}, but the operator takes {source}.")
        penalty = self.penalty.bind(operator.output_shape + shape[len(source) :], dtype)
        _require_exact(penalty)
        return (_Rotated if operator.orthogonal else DualPenalty)(penalty, operator)


def _require_exact(penalty: Penalty) -> None:
    if penalty.iterative or penalty.prox_jumps or penalty.split()[1] is not None:
        raise ValueError(
            f"penalty must be convex with a closed-form prox, which {type(penalty).__name__} "
            "is not; use L1 or GroupLasso, say, and put all linear maps in the operator."
        )


class LinearConstraint(Composed):
    """The constraint lower ≤ Ax ≤ upper. Equal bounds make an equality.

    Add it to a penalty with `+`. A solve is `converged` only if x is feasible to its tolerance, and
    ends with `Status.INFEASIBLE` if no x is. Solutions are differentiable in A and in the bounds.

    Args:
        A: A matrix, a sparse matrix or an operator. A vector is one row.
        lower: A scalar or one number for each row, like `upper`. Either may be infinite.

    >>> penalties.LinearConstraint([1.0, 1.0], upper=2.0).prox(jnp.array([3.0, 1.0])).round(4)
    Array([2., 0.], dtype=float32)
    """

    def __init__(
        self, A: MatrixLike, lower: ArrayLike = -np.inf, upper: ArrayLike = np.inf
    ) -> None:
        if not isinstance(A, Operator) and not is_sparse(A) and np.ndim(A) == 1:
            A = as_real("A", A)[None, :]
        super().__init__(Box(lower, upper), as_operator("A", A))
        rows = self.operator.output_shape
        for name, bound in self.penalty._fields().items():
            if bound.shape[: len(rows)] not in ((), rows, (1,) * len(rows)):
                raise ValueError(f"{name} has shape {bound.shape}, but A gives shape {rows}.")

    def _stored_arguments(self) -> dict[str, Any]:
        return {"A": self.operator, **self.penalty._fields()}


class _Rotated(Penalty):
    def __init__(self, penalty: Penalty, operator: Operator) -> None:
        self.penalty, self.operator = penalty, operator

    @property
    def constrains(self) -> bool:  # type: ignore[override]
        return self.penalty.constrains

    def leaf_value(self, x: jax.Array) -> jax.Array:
        return value_near(self.penalty, self.operator @ x, x)

    def leaf_prox(self, x: jax.Array, step: jax.Array) -> jax.Array:
        return self.operator.adjoint(prox_of(self.penalty, self.operator @ x, step))


class _Momentum(NamedTuple):
    dual: jax.Array
    ahead: jax.Array
    since_restart: jax.Array
    image: jax.Array
    error: jax.Array
    steps: jax.Array


class DualPenalty(Penalty):
    """base(x) + φ(Bx) for one shape. Its prox is base's at u − step·Bᵀv, for a dual v in ∂φ."""

    iterative = True

    def __init__(self, penalty: Penalty, operator: Operator, base: Penalty | None = None) -> None:
        self.penalty, self.operator, self.base = penalty, operator, base or Zero()

    @property
    def constrains(self) -> bool:  # type: ignore[override]
        return self.penalty.constrains or self.base.constrains

    def dual_curvature(self, step: jax.Array) -> jax.Array:
        """A scalar or diagonal that dominates B·diag(step)·Bᵀ."""
        return step * _squared_norm(self.operator, step.dtype)

    def primal(self, u: jax.Array, step: jax.Array, dual: jax.Array) -> jax.Array:
        return prox_of(self.base, u - step * self.operator.adjoint(dual), step)

    def leaf_value(self, x: jax.Array) -> jax.Array:
        return self.base.leaf_value(x) + value_near(self.penalty, self.operator @ x, x)

    def leaf_prox(self, x: jax.Array, step: jax.Array) -> jax.Array:
        # No outer loop will carry on from here, so it gets more steps, and is NaN if they fail.
        dual = jnp.zeros_like(self.operator @ x)
        y, _, error = self.prox_from(x, step, dual, 0.0, 20 * MAX_DUAL_STEPS)
        return jnp.where(error <= eps(x) ** (2 / 3), y, jnp.nan)

    def dual_step(
        self, u: jax.Array, step: jax.Array, dual: jax.Array, curvature: jax.Array
    ) -> tuple[jax.Array, jax.Array]:
        """One turn of FP²O: the new dual, and the image prox_φ(…) that Bx is heading for."""
        target = self.operator @ self.primal(u, step, dual) + curvature * dual
        image = prox_of(self.penalty, target, curvature)
        return (target - image) / curvature, image

    def prox_from(
        self, u: jax.Array, step: jax.Array, dual: jax.Array, accuracy: Scalar, max_steps: Scalar
    ) -> tuple[jax.Array, jax.Array, jax.Array]:
        """The prox from a guess of its dual; also that dual, and its relative error."""
        accuracy = 0.0 if self.penalty.constrains else accuracy  # A rough x would be infeasible.
        given = lax.stop_gradient((self, u, step, dual, accuracy))
        dual, image, error = _solve_dual(*given, max_steps)
        x = self.primal(u, step, _at_fixed_point(dual, self, u, step))
        return (
            straight_through(self.operator.exact_zeros(lax.stop_gradient(x), image), x),
            dual,
            error,
        )


@jax.jit
@precise
def _solve_dual(
    h: DualPenalty,
    u: jax.Array,
    step: jax.Array,
    dual: jax.Array,
    accuracy: Scalar,
    max_steps: Scalar,
) -> tuple[jax.Array, jax.Array, jax.Array]:
    curvature = h.dual_curvature(step)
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
    shape, B = dual.shape, h.operator
    curvature = lax.stop_gradient(h.dual_curvature(step))

    def conjugate_prox(w: jax.Array) -> jax.Array:
        target = curvature * w.reshape(shape)
        return ((target - prox_of(h.penalty, target, curvature)) / curvature).ravel()

    x, response = jax.linearize(lambda dual: h.primal(u, step, dual), dual)
    system = FixedPointSystem.at(
        conjugate_prox,
        (dual + B @ x / curvature).ravel(),
        lambda v: -(B @ response(v.reshape(shape))).ravel(),
        jnp.broadcast_to(1 / curvature, shape).ravel(),
    )
    _, push = jax.jvp(
        lambda h, u, step: h.dual_step(u, step, dual, curvature)[0],
        primals[1:],
        instantiated(primals[1:], tangents[1:]),
    )
    solve = differentiable_solve(system.M, lambda rhs: solve_iteratively(system.M, rhs))
    return system.solve(push.ravel(), solve).reshape(shape)


def prox_of(penalty: Penalty, x: jax.Array, step: jax.Array) -> jax.Array:
    """The prox for a scalar step, or for steps that have been through `tied_steps`."""
    each = penalty.takes_diagonal_steps
    return penalty.leaf_prox(x, jnp.broadcast_to(step, x.shape) if each else step.ravel()[0])


def value_near(penalty: Penalty, image: jax.Array, x: jax.Array) -> jax.Array:
    """φ(Bx), forgiving a constraint the error that an iterative or rotated prox leaves in Bx."""
    value = penalty.leaf_value(image)
    feasible = prox_of(penalty, lax.stop_gradient(image), jnp.asarray(eps(x) ** 2, x.dtype))
    close = largest(feasible - image) <= eps(x) ** 0.4 * jnp.maximum(largest(image), largest(x))
    return jnp.where(
        jnp.isinf(value) & close, penalty.leaf_value(straight_through(feasible, image)), value
    )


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
    # Fifty turns come within a few per cent, from below.
    return jnp.where(estimate > 0, 1.05 * estimate, 1)
