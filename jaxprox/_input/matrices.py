"""What kind of matrix a user has passed."""

import scipy.sparse
from jax.experimental import sparse as jsparse

from jaxprox._jax.module import Module
from jaxprox._jax.types import MatrixLike


def is_sparse(matrix: MatrixLike) -> bool:
    return scipy.sparse.issparse(matrix) or isinstance(matrix, jsparse.BCOO | jsparse.BCSR)


def is_complex(value: MatrixLike) -> bool:
    """Whether data, or the values of an operator, are complex."""
    if isinstance(value, Module):
        return getattr(value, "is_complex", False)
    dtypes = getattr(value, "dtypes", None) if hasattr(value, "columns") else None
    if dtypes is None and not hasattr(value, "dtype"):
        return (
            any(map(is_complex, value)) if type(value) in (list, tuple) else type(value) is complex
        )
    return any(getattr(d, "kind", "") == "c" for d in ([value.dtype] if dtypes is None else dtypes))
