"""Names for the kinds of value that the package passes around."""

from collections.abc import Callable
from typing import Any, TypeAlias

import chex
import jax

Shape: TypeAlias = tuple[int, ...]
DType: TypeAlias = jax.typing.DTypeLike
Scalar: TypeAlias = chex.Numeric
"""A number or a flag, which may be traced."""
Product: TypeAlias = Callable[[jax.Array], jax.Array]
"""A linear map."""
Rows: TypeAlias = slice | jax.Array
"""An index of some rows."""

# Type checkers can't follow these, so the names are for the reader.
ArrayLike: TypeAlias = Any
"""Whatever converts to an array: a number, a list, or NumPy, JAX or pandas data."""
MatrixLike: TypeAlias = Any
"""An `ArrayLike`, a SciPy or JAX sparse matrix, or an operator."""
PyTree: TypeAlias = Any
"""Arrays in any container that JAX knows."""
PenaltyTree: TypeAlias = Any
"""A penalty, `None`, or a pytree of them."""
