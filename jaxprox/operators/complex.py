"""Complex measurements of a real x, as pairs of real ones.

Each number a + ib becomes the rows a − b and a + b. Their mean square is |a + ib|², and a real
intercept adds to both alike.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse

from jaxprox._input.arrays import as_numbers
from jaxprox._input.matrices import is_sparse, jsparse
from jaxprox._jax.types import ArrayLike, MatrixLike
from jaxprox.operators.base import Operator
from jaxprox.operators.dense import Dense


def in_pairs(rows: ArrayLike) -> ArrayLike:
    """Two real rows for each row, next to one another so that sharded rows stay in place."""
    xp: Any = jnp if isinstance(rows, jax.Array) else np
    with jax.ensure_compile_time_eval():
        both = xp.stack([rows.real - rows.imag, rows.real + rows.imag], axis=1)
        return both.reshape(-1, *rows.shape[1:])


def from_pairs(rows: jax.Array) -> jax.Array:
    return (rows[1::2] + rows[::2] + 1j * (rows[1::2] - rows[::2])) / 2


def design_in_pairs(name: str, X: MatrixLike) -> MatrixLike:
    """The real design whose rows are the pairs of X's."""
    if isinstance(X, Operator):
        return in_pairs(X.matrix) if isinstance(X, Dense) else _InPairs(X)
    if not is_sparse(X):
        X = as_numbers(name, X)
        return in_pairs(X if X.dtype.kind in "fcV" else X * 1.0) if X.ndim == 2 else X.real
    if scipy.sparse.issparse(X):
        X = X.tocoo()
        rows = 2 * X.row[:, None] + np.arange(2)
        entries = in_pairs(X.data * 1.0), (rows.ravel(), np.repeat(X.col, 2))
        return scipy.sparse.coo_array(entries, shape=(2 * X.shape[0], X.shape[1]))
    X = (X.to_bcoo() if isinstance(X, jsparse.BCSR) else X).update_layout(n_batch=0, n_dense=0)
    with jax.ensure_compile_time_eval():
        index = X.indices[:, None] * np.array([2, 1]) + np.array([[0, 0], [1, 0]])
        return jsparse.BCOO(
            (in_pairs(X.data), index.reshape(-1, 2)), shape=(2 * X.shape[0], X.shape[1])
        )


class _InPairs(Operator):
    def __init__(self, operator: Operator) -> None:
        self.operator = operator
        self.input_shape, self.output_shape = operator.input_shape, (2 * operator.shape[0],)

    @property
    def dtype(self) -> Any:
        return self.operator.dtype and jnp.finfo(self.operator.dtype).dtype

    def forward(self, x: jax.Array) -> jax.Array:
        return in_pairs(self.operator.matvec(x.ravel())).astype(x.dtype)

    def backward(self, r: jax.Array) -> jax.Array:
        return jax.vjp(self.forward, jnp.zeros(self.input_shape, r.dtype))[1](r)[0]
