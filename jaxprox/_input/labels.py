"""A label for each row, such as its stratum or its cluster."""

from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxprox._jax.module import is_traced
from jaxprox._jax.types import ArrayLike

Names = tuple[Any, ...]


def numbered(name: str, labels: ArrayLike, n: int) -> tuple[ArrayLike, Names | None]:
    """Each row's label as a number from 0, and the labels of those, unless they are traced."""
    if np.shape(labels) != (n,):
        raise ValueError(f"{name} has shape {np.shape(labels)}; pass a label for each of {n} rows.")
    if is_traced(labels):
        return jnp.unique(labels, return_inverse=True, size=n)[1].astype(jnp.int32), None
    try:
        names, numbers = np.unique(np.asarray(labels), return_inverse=True)
        missing = bool(np.any(names != names))
    except TypeError:
        missing = True
    if missing:
        raise ValueError(f"{name} must hold labels of one kind, with none missing.")
    return numbers.astype(np.int32), tuple(_plain(names))


def numbered_as(name: str, labels: ArrayLike, n: int, names: Names) -> np.ndarray:
    """The numbers that `numbered` gave to the labels of n new rows, or to one for all."""
    if np.shape(labels) not in ((), (1,), (n,)):
        raise ValueError(f"{name} has shape {np.shape(labels)}; pass a label for each of {n} rows.")
    numbers, given = {each: k for k, each in enumerate(names)}, _plain(np.broadcast_to(labels, n))
    if unknown := [label for label in given if label not in numbers]:
        raise ValueError(f"{name} holds {unknown[0]!r}, which the model's {name} do not.")
    return np.array([numbers[label] for label in given], np.int32)


def _plain(labels: np.ndarray) -> list[Any]:
    return [a if isinstance(a, int | float | str) else str(a) for a in labels.tolist()]
