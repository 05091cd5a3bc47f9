"""Choosing λ by cross-validation."""

import numbers
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxprox._input.arrays import as_count
from jaxprox._jax.module import Module, enforce, is_traced
from jaxprox._jax.numerics import quotient, safe_sqrt
from jaxprox._jax.types import ArrayLike, PyTree
from jaxprox._jax.xla import is_eager, quick_jit, without_constant_folding
from jaxprox.losses.linear import LinearModel
from jaxprox.paths import PenaltyFamily, grid_for, read_family, with_progress
from jaxprox.solution import Solution, Status
from jaxprox.solve import warn_unless_converged


class _Folds(NamedTuple):
    """Of each fold's held-out rows."""

    weight: jax.Array
    sample_size: jax.Array
    saturated: jax.Array


class CrossValidation(Module):
    """The result of `cross_validate`, a pytree.

    Attributes:
        lambdas: The grid.
        losses: Each fold's held-out mean loss, of shape (folds, λ). It is differentiable.
            For `Cox` it is the loss on all rows less that on the others, per held-out row.
        status: Of each solve, in the same shape.
    """

    _folds: "_Folds | None" = None

    def __init__(self, lambdas: jax.Array, losses: jax.Array, status: jax.Array) -> None:
        self.lambdas, self.losses, self.status = lambdas, losses, status

    @property
    def converged(self) -> jax.Array:
        """Whether each solve converged."""
        return self.status == Status.CONVERGED

    @property
    def mean(self) -> jax.Array:
        """The mean loss over folds, each weighted by its rows' weight."""
        return jnp.average(self.losses, axis=0, weights=self._folds and self._folds.weight)

    @property
    def standard_error(self) -> jax.Array:
        """The standard error of that mean, without the terms that no fit changes.

        It is that of half the deviance, as in `cv.glmnet`. A fold of `Cox` counts by its events.
        """
        count = len(self.losses)
        if self._folds is None:
            return jnp.std(self.losses, axis=0, ddof=1) / count**0.5
        weight, size, saturated = (each[:, None] for each in self._folds)
        weight, size = weight / jnp.sum(weight), size / jnp.sum(size)
        excess = quotient(weight, size) * (self.losses - saturated)
        spread = excess - jnp.sum(size * excess, axis=0, keepdims=True)
        return safe_sqrt(jnp.sum(size * spread**2, axis=0) / (count - 1))

    @property
    def best_lambda(self) -> jax.Array:
        """The λ of least mean loss."""
        return self._largest_within(jnp.nanmin(self.mean))

    @property
    def lambda_1se(self) -> jax.Array:
        """The largest λ whose mean loss is within one standard error of the least."""
        return self._largest_within((self.mean + self.standard_error)[jnp.nanargmin(self.mean)])

    def _largest_within(self, bound: jax.Array) -> jax.Array:
        return jnp.nanmax(jnp.where(self.mean <= bound, self.lambdas, jnp.nan))


def cross_validate(
    g: LinearModel,
    penalty: PenaltyFamily,
    lambdas: ArrayLike = None,
    folds: ArrayLike = 5,
    *,
    x0: PyTree = None,
    num: int = 100,
    ratio: ArrayLike = None,
    progress: bool = False,
    **options: Any,
) -> CrossValidation:
    """For each fold, solve a `path` on the other rows and take the loss on the fold's own.

    Folds are weights of zero, so shapes are static and the path is compiled once.

    Args:
        g: A linear model.
        penalty: As in `path`, with `lambdas` and the keywords. The default grid is from all rows.
        folds: A count of contiguous, unshuffled folds, or a fold label for each row.
    """
    if not isinstance(g, LinearModel):
        raise TypeError(
            "g must be a linear model such as losses.LeastSquares or losses.GLM, whose rows can "
            f"be held out, but is {g!r}."
        )
    test = _held_out(folds, len(g.y))
    return validate_on(g, penalty, ~test, test, lambdas, x0, num, ratio, progress, **options)


def validate_on(
    g: LinearModel,
    penalty: PenaltyFamily,
    train: np.ndarray,
    test: np.ndarray,
    lambdas: ArrayLike = None,
    x0: PyTree = None,
    num: int = 100,
    ratio: ArrayLike = None,
    progress: bool = False,
    **options: Any,
) -> CrossValidation:
    """`cross_validate` on any splits, given as each row's count in arrays of (folds, rows)."""
    family = read_family(g, penalty, x0, (), options)
    _check_folds(g, train, test)
    total = len(test) * (num if lambdas is None else np.size(lambdas))
    family = with_progress(family, progress, "cross-validation", total)
    # With weights, all rows make a problem of the same kind as a fold's, which is compiled once.
    loss: Any = family.arguments.loss
    loss = _reweighted(loss, np.ones(len(loss.y), family.given.dtype))
    family = family._replace(arguments=family.arguments._replace(loss=loss))
    lambdas, start = grid_for(family, lambdas, num, ratio)

    def fold(masks: ArrayLike) -> tuple[tuple[jax.Array, _Folds], Solution]:
        fits = family.solve(lambdas, loss=_reweighted(loss, masks[0]), x0=start)
        return _score(loss, masks, fits.x), fits.replace(x=None)

    masks = np.pad(np.stack([train, test], axis=1), [(0, 0), (0, 0), (0, len(loss.y) - len(g.y))])
    masks = masks.astype(family.given.dtype)
    if is_eager(family, lambdas):
        scores, fits = jax.tree.map(lambda *each: jax.device_put(np.stack(each)), *map(fold, masks))
    else:
        scores, fits = lax.map(fold, masks)
    warn_unless_converged(fits, family.settings.tol)
    return CrossValidation(lambdas, scores[0], fits.status).replace(_folds=scores[1])


_reweighted = jax.jit(lambda g, factors: g.reweighted(factors))


@quick_jit
def _score(g: LinearModel, counts: jax.Array, xs: PyTree) -> tuple[jax.Array, _Folds]:
    g, (train, test) = without_constant_folding(g), counts
    weight = jnp.sum(g.weights * test)

    def held_out(loss: Callable[[LinearModel], jax.Array]) -> jax.Array:
        if g.row_separable:
            return loss(g.reweighted(test))
        # Verweij and van Houwelingen's score: a fold's own risk sets are too small to tell much.
        both = jnp.stack([train + test, train])
        totals = lax.map(lambda rows: jnp.sum(g.weights * rows) * loss(g.reweighted(rows)), both)
        return (totals[0] - totals[1]) / weight

    losses = held_out(lambda model: lax.map(model.prepared(), xs))
    saturated = held_out(lambda model: model.saturated())
    return losses, _Folds(weight, jnp.sum(g.sample_size * test), saturated)


def _held_out(folds: ArrayLike, n: int) -> np.ndarray:
    if is_traced(folds):
        raise TypeError("folds must be concrete, since their number fixes a shape.")
    if isinstance(folds, numbers.Number) or getattr(folds, "ndim", None) == 0:
        count = as_count("folds", folds, least=2)
        if count > n:
            raise ValueError(f"folds is {count}, but there are only {n} rows; use fewer folds.")
        folds = np.repeat(np.arange(count), n // count + (np.arange(count) < n % count))
    if np.shape(folds) != (n,):
        raise ValueError(
            f"folds is a {type(folds).__name__} of shape {np.shape(folds)}; pass a count, or one "
            f"label for each of the {n} rows."
        )
    names, labels = np.unique(np.asarray(folds), return_inverse=True)
    if len(names) < 2:
        raise ValueError("folds must hold at least two different labels.")
    return labels[None, :] == np.arange(len(names))[:, None]


def _check_folds(g: LinearModel, train: np.ndarray, test: np.ndarray) -> None:
    if is_traced(g.y, g.sample_weight):
        return
    weights = np.ones(len(g.y)) if g.sample_weight is None else np.asarray(g.sample_weight)
    for k, (fit, held) in enumerate(zip(train * weights, test * weights, strict=True)):
        try:
            if not (fit.any() and held.any()):
                raise ValueError("sample_weight is all zero inside it or outside it.")
            # As if with an intercept: a fit to one class says nothing about λ even without.
            model = g.replace(sample_weight=fit, intercept=True)
            enforce([*model.rules(), *model.solvable((False, True))])
        except ValueError as error:
            raise ValueError(
                f"folds: fold {k} can't be used; shuffle the rows, or pass stratified labels as "
                f"folds. Without that fold, {error}"
            ) from None
