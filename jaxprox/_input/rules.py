"""The common conditions on the values of an argument."""

from typing import Any

import numpy as np

from jaxprox._jax.module import Rule, is_traced
from jaxprox._jax.numerics import some
from jaxprox._jax.types import ArrayLike


def in_some_row(mask: Any) -> ArrayLike:
    """`mask.any(axis=0)` for a rule, in one kernel if it is traced and a vector."""
    return some(mask) if mask.ndim == 1 and is_traced(mask) else mask.any(axis=0)


def finite(name: str, array: ArrayLike) -> Rule:
    """The rule that an array has no NaN or infinity."""
    message = f"{name} has NaN, missing or infinite entries; drop or impute them."

    def holds(a: Any) -> ArrayLike:
        # NumPy's extremes carry a NaN, and need no temporary as large as the array.
        return abs(np.array([a.min(), a.max()]) if isinstance(a, np.ndarray) else a) < np.inf

    return Rule(message, holds, (array,))


def nonnegative(name: str, array: ArrayLike) -> Rule:
    """The rule that 0 ≤ array < ∞."""
    message = f"{name} must be finite and non-negative."
    return Rule(message, lambda a: (a >= 0) & (a < np.inf), (array,))


def weight(name: str, array: ArrayLike) -> Rule:
    """The rule for a penalty's weight, which may be infinite."""
    return Rule(f"{name} must be non-negative, and not NaN.", lambda a: a >= 0, (array,))


def above(name: str, array: ArrayLike, bound: float = 0) -> Rule:
    """The rule that bound < array < ∞."""
    message = f"{name} must be finite and greater than {bound}."
    return Rule(message, lambda a: (a > bound) & (a < np.inf), (array,))


def between(name: str, array: ArrayLike, low: float, high: float) -> Rule:
    """The rule that low ≤ array ≤ high."""
    message = f"{name} must lie between {low} and {high}."
    return Rule(message, lambda a: (a >= low) & (a <= high), (array,))
