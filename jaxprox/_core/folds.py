"""Reading the ways in which users split rows."""

import numbers
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxprox._input.arrays import as_count
from jaxprox._jax.module import enforce, is_traced
from jaxprox.losses.linear import LinearModel


class Splits(NamedTuple):
    """How often each row is in each fold's two parts, in arrays of shape (folds, rows)."""

    train: np.ndarray
    test: np.ndarray


def read_folds(name: str, folds: Any, g: LinearModel) -> Splits:
    """The splits of a linear model's rows, each of which is checked to leave a model to fit."""
    width = 2 if g.paired else 1
    n = len(g.y) // width
    if hasattr(folds, "split") and not isinstance(folds, str):
        y = np.asarray(g.y)[::width] if _is_readable(g.y) else None
        folds = folds.split(np.zeros((n, 1)), y)
    folds = list(folds) if isinstance(folds, Iterator) else folds
    if is_traced(folds):
        raise TypeError(f"{name} must be concrete, since the number of folds fixes a shape.")
    listed = isinstance(folds, list | tuple) and folds and isinstance(folds[0], list | tuple)
    splits = _from_indices(name, folds, n) if listed else _from_labels(name, folds, n)
    splits = Splits(*(np.repeat(part, width, axis=1) for part in splits))
    _check(name, g, splits)
    return splits


def _from_indices(name: str, pairs: Any, n: int) -> Splits:
    def counts(index: Any) -> np.ndarray:
        try:
            return np.bincount(np.arange(n)[np.asarray(index)], minlength=n)
        except (IndexError, ValueError) as error:
            raise ValueError(f"{name} must index the {n} rows: {error}") from None

    if any(len(pair) != 2 for pair in pairs):
        raise ValueError(f"{name} must hold pairs (train, test) of row indices.")
    return Splits(*(np.array([counts(pair[k]) for pair in pairs]) for k in (0, 1)))


def _from_labels(name: str, labels: Any, n: int) -> Splits:
    if isinstance(labels, numbers.Number) or getattr(labels, "ndim", None) == 0:
        count = as_count(name, labels, least=2)
        if count > n:
            raise ValueError(f"{name} is {count}, but there are only {n} rows; use fewer folds.")
        labels = np.repeat(np.arange(count), n // count + (np.arange(count) < n % count))
    if np.shape(labels) != (n,):
        raise ValueError(
            f"{name} is a {type(labels).__name__} of shape {np.shape(labels)}; pass a count, one "
            f"label for each of the {n} rows, a splitter, or a list of (train, test) indices."
        )
    names, labels = np.unique(np.asarray(labels), return_inverse=True)
    if len(names) < 2:
        raise ValueError(f"{name} must hold at least two different labels.")
    test = labels[None, :] == np.arange(len(names))[:, None]
    return Splits(~test, test)


def _is_readable(*arrays: Any) -> bool:
    """Whether this process can see all of their values."""
    leaves = jax.tree.leaves(arrays)
    return not is_traced(leaves) and all(getattr(a, "is_fully_addressable", True) for a in leaves)


def _check(name: str, g: LinearModel, splits: Splits) -> None:
    if not _is_readable(g.y, g.sample_weight):
        return
    y = np.asarray(g.y)
    weights = np.ones(len(y)) if g.sample_weight is None else np.asarray(g.sample_weight)
    for k, (fit, held) in enumerate(
        zip(splits.train * weights, splits.test * weights, strict=True)
    ):
        try:
            if not (fit.any() and held.any()):
                raise ValueError("sample_weight is all zero inside it or outside it.")
            # As if with an intercept: a fit to one class says nothing about λ even without.
            model = g.replace(y=y, sample_weight=fit, intercept=True)
            enforce([*model.rules(), *model.solvable((False, True))])
        except ValueError as error:
            raise ValueError(
                f"{name}: fold {k} can't be used; shuffle the rows, or pass stratified labels or a "
                f"stratified splitter. Without that fold, {error}"
            ) from None
