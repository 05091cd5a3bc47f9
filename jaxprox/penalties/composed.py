"""Penalties of the form φ(Bx), and linear constraints."""

from typing import Any

import jax
import numpy as np

from jaxprox._input.arrays import as_real, cast, working_dtype
from jaxprox._input.matrices import is_sparse
from jaxprox._jax.platform import has_float64
from jaxprox._jax.types import ArrayLike, DType, MatrixLike, Shape
from jaxprox.operators.base import Operator
from jaxprox.operators.convert import as_operator
from jaxprox.penalties.base import Penalty
from jaxprox.penalties.bound import Bound
from jaxprox.penalties.box import Box
from jaxprox.penalties.composite import Composite
from jaxprox.penalties.coupled import Constraint, Coupled
from jaxprox.penalties.proximable import Proximable
from jaxprox.penalties.soft_box import SoftBox


class Composed(Composite):
    """h(x) = penalty(operator @ x), for a convex penalty.

    If the operator is orthogonal the prox is exact: Bᵀ·prox(Bx). Otherwise `minimize` gives the
    term multipliers. A solver that is named needs the prox itself. It is computed by an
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
        _require_exact(penalty, not (penalty.prox_jumps or penalty.split()))
        self.penalty = penalty
        self.operator: Operator = _as_parameter("operator", operator)

    def parts(self, shape: Shape, dtype: DType) -> Bound:
        exact, operator = self._bound_parts(shape, dtype)
        if operator.orthogonal:
            return Bound(_rotated(exact, operator))
        return Bound.zero((Coupled(exact, operator),))

    def _bound_parts(self, shape: Shape, dtype: DType) -> tuple[Proximable, Operator]:
        operator, source = cast(self.operator, dtype), self.operator.input_shape
        if shape[: len(source)] != source or len(shape) > len(source) + 1:
            raise ValueError(f"x has shape {shape}, but the operator takes {source}.")
        image = operator.output_shape + shape[len(source) :]
        exact, coupled, remainder = Bound.of(self.penalty, image, dtype).convexified()
        if len(coupled) == 1 and coupled[0].operator.orthogonal and Bound(exact).is_zero:
            exact, coupled = _rotated(coupled[0].penalty, coupled[0].operator), ()
        _require_exact(self.penalty, not (coupled or remainder or exact.first.prox_jumps))
        return exact, operator


def _as_parameter(name: str, matrix: MatrixLike) -> Operator:
    """An operator whose precision is settled later, by the x that it meets."""
    operator = as_operator(name, matrix)
    in_jax = any(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(matrix))
    if in_jax or isinstance(matrix, Operator) or working_dtype() == np.float64:
        return operator
    # Without x64, digits that float32 would lose can only wait on the host.
    with jax.enable_x64(has_float64()):
        exact = jax.device_get(as_operator(name, matrix))
    same = map(np.array_equal, *map(jax.tree.leaves, (exact, operator)))
    return operator if all(same) else exact


def _rotated(exact: Proximable, operator: Operator) -> Proximable:
    return exact.replace(rotations=(operator, *exact.rotations))


def _require_exact(penalty: Penalty, exact: bool) -> None:
    if not exact:
        raise ValueError(
            f"penalty must be convex with a closed-form prox, which {type(penalty).__name__} "
            "is not; use L1 or GroupLasso, say, and put all linear maps in the operator."
        )


class LinearConstraint(Composed):
    """The constraint lower ≤ Ax ≤ upper. Equal bounds make an equality.

    Add it to a penalty with `+`. A solve is `converged` only if x is feasible to its tolerance, and
    ends with `Status.INFEASIBLE` if no x is. Its `multipliers` have an entry for each row.
    Solutions are differentiable in A, in the bounds and in the costs.

    Args:
        A: A matrix, a sparse matrix or an operator. A vector is one row. There may be no rows.
        lower: A scalar or one number for each row, like `upper`. Either may be infinite.
        violation_cost: A scalar or one number for each row. Where it is finite the row is soft: it
            adds the cost times the distance from the row's value to its range.

    >>> g = losses.Quadratic(jnp.eye(2), [-3.0, -1.0])
    >>> fit = jp.minimize(g, penalties.LinearConstraint([1.0, 1.0], upper=1.0))
    >>> fit.x.round(4), fit.multipliers[0].round(4)
    (Array([ 1.5, -0.5], dtype=float32), Array([1.5], dtype=float32))
    >>> soft = penalties.LinearConstraint([1.0, 1.0], upper=1.0, violation_cost=0.5)
    >>> jp.minimize(g, soft).x.round(4)
    Array([2.5, 0.5], dtype=float32)
    """

    static = ("has_rows",)
    has_rows: bool = True

    def __init__(
        self,
        A: MatrixLike,
        lower: ArrayLike = -np.inf,
        upper: ArrayLike = np.inf,
        *,
        violation_cost: ArrayLike = np.inf,
    ) -> None:
        hard = isinstance(violation_cost, float) and violation_cost == np.inf
        bounds = Box(lower, upper) if hard else SoftBox(lower, upper, violation_cost)
        stored = not isinstance(A, Operator)
        if stored and not is_sparse(A) and np.ndim(A) == 1:
            A = as_real("A", A)[None, :]
        if stored and np.shape(A)[:1] == (0,):
            _check_rows(bounds, (0,))
            # An operator can't be empty, so one row that allows everything stands in.
            self.has_rows, A, bounds = False, np.zeros((1, *np.shape(A)[1:])), Box()
        super().__init__(bounds, _as_parameter("A", A))
        _check_rows(bounds, self.operator.output_shape)

    def parts(self, shape: Shape, dtype: DType) -> Bound:
        bounds, operator = self._bound_parts(shape, dtype)
        rows = operator.output_shape if self.has_rows else (0,)
        return Bound.zero((Constraint(bounds, operator, rows),))

    def _stored_arguments(self) -> dict[str, Any]:
        A = self.operator if self.has_rows else np.zeros((0, *self.operator.input_shape))
        return {"A": A, "violation_cost": np.inf, **self.penalty._fields()}


def _check_rows(bounds: Penalty, rows: Shape) -> None:
    for name, each in bounds._fields().items():
        if each.shape[: len(rows)] not in ((), rows, (1,) * len(rows)):
            raise ValueError(f"{name} has shape {each.shape}, but A gives shape {rows}.")
