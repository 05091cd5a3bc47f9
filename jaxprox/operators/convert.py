"""Whatever users pass as a matrix, as an operator."""

import jax.numpy as jnp

from jaxprox._input.arrays import as_real
from jaxprox._input.frames import require_no_missing, sparse_if_stored_so
from jaxprox._input.matrices import is_sparse
from jaxprox._jax.types import DType, MatrixLike
from jaxprox.operators.base import Operator, Stored
from jaxprox.operators.dense import Dense
from jaxprox.operators.sparse import Sparse


def as_operator(name: str, matrix: MatrixLike, fallback_dtype: DType | None = None) -> Operator:
    """An operator for the matrix. Integers and booleans become `fallback_dtype`."""
    if isinstance(matrix, Operator):
        if matrix.is_complex:
            raise TypeError(f"{name} is complex, which only the X of losses.LeastSquares may be.")
        if isinstance(matrix, Stored) and type(matrix).forward is not Operator.forward:
            raise TypeError(
                f"{name} defines forward, but the products of a stored matrix come from its "
                "entries; derive from operators.Operator."
            )
        return matrix
    try:
        return _stored(name, matrix, fallback_dtype)
    except ValueError:
        # Only now are the columns searched, so that complete data cost no second pass.
        require_no_missing(name, matrix)
        raise


def _stored(name: str, matrix: MatrixLike, fallback_dtype: DType | None) -> Operator:
    matrix = sparse_if_stored_so(name, matrix)
    sparse = is_sparse(matrix)
    matrix = matrix if sparse else as_real(name, matrix)
    dtype = None if jnp.issubdtype(matrix.dtype, jnp.floating) else fallback_dtype
    return (
        Sparse(matrix, dtype, name=name).cheapest() if sparse else Dense(matrix, dtype, name=name)
    )
