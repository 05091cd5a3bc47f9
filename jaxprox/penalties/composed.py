"""Penalties of the form φ(Bx), and linear constraints."""

from typing import Any

import numpy as np

from jaxprox._input.arrays import as_real, cast
from jaxprox._input.matrices import is_sparse
from jaxprox._jax.types import ArrayLike, DType, MatrixLike, Shape
from jaxprox.operators.base import Operator
from jaxprox.operators.convert import as_operator
from jaxprox.penalties.base import Penalty
from jaxprox.penalties.bound import Bound
from jaxprox.penalties.composite import Composite
from jaxprox.penalties.coupled import Coupled
from jaxprox.penalties.separable import Box


class Composed(Composite):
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
        _require_exact(penalty, not (penalty.prox_jumps or penalty.split()))
        self.penalty = penalty
        self.operator: Operator = as_operator("operator", operator)

    def parts(self, shape: Shape, dtype: DType) -> Bound:
        operator, source = cast(self.operator, dtype), self.operator.input_shape
        if shape[: len(source)] != source or len(shape) > len(source) + 1:
            raise ValueError(f"x has shape {shape}, but the operator takes {source}.")
        image = operator.output_shape + shape[len(source) :]
        exact, coupled, remainder = Bound.of(self.penalty, image, dtype).convexified()
        _require_exact(self.penalty, not (coupled or remainder or exact.first.prox_jumps))
        if operator.orthogonal:
            return Bound(exact.replace(rotations=(operator, *exact.rotations)))
        return Bound.zero((Coupled(exact, operator),))


def _require_exact(penalty: Penalty, exact: bool) -> None:
    if not exact:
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
