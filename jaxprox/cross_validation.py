"""Choosing λ by cross-validation."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxprox._core.folds import Splits, read_folds
from jaxprox._core.measures import LARGER_IS_BETTER, HeldOut, check_measure, ordered_pairs, score
from jaxprox._family import PenaltyFamily, read_family, with_progress
from jaxprox._grid import grid_for
from jaxprox._jax.entry import entry_point
from jaxprox._jax.module import Module, is_traced
from jaxprox._jax.numerics import quotient, safe_sqrt
from jaxprox._jax.program import program
from jaxprox._jax.types import ArrayLike, PyTree
from jaxprox._jax.xla import is_eager, without_constant_folding
from jaxprox.losses.linear import LinearModel, require_linear_model
from jaxprox.operators.complex import from_pairs
from jaxprox.paths import Path
from jaxprox.solution import Solution, Status
from jaxprox.solve import warn_unless_converged

Measure = str | Callable[[jax.Array, jax.Array, jax.Array], ArrayLike] | None

# Solutions that share a product with X and Cox's sums: enough for vector instructions, and few
# enough for the cache.
_SCORED_TOGETHER = 20


class _Folds(NamedTuple):
    """Of each fold's held-out rows."""

    weight: jax.Array
    sample_size: jax.Array
    saturated: jax.Array

    @classmethod
    def weighing(cls, weight: jax.Array) -> "_Folds":
        return cls(weight, weight, 0 * weight)


class CrossValidation(Module):
    """The result of `cross_validate`, a pytree. After `vmap`, each property has an entry for each.

    Attributes:
        lambdas: The grid.
        losses: Each fold's measure on its held-out rows, of shape (folds, λ). It is
            differentiable. For `Cox`, it is the loss on all rows minus the loss on the training
            rows, divided by the number of held-out rows, or of held-out events for the deviance.
        status: The status of each solve, in the same shape.
        path: The path on all rows.
        measure: The measure's name, or `None` for the loss or a function.
    """

    static = ("measure",)
    measure: str | None = None
    path: Path | None = None
    _folds: "_Folds | None" = None

    def __init__(self, lambdas: jax.Array, losses: jax.Array, status: jax.Array) -> None:
        self.lambdas, self.losses, self.status = lambdas, losses, status

    @property
    @entry_point
    def converged(self) -> jax.Array:
        """Whether each solve converged."""
        return self.status == Status.CONVERGED

    @property
    @entry_point
    def mean(self) -> jax.Array:
        """The mean of `losses` over folds, with each fold weighted by its total sample weight.

        A fold with no pair of rows to compare has a concordance of ½, and is left out.
        """
        if self._folds is None:
            return jnp.mean(self.losses, axis=-2)
        return jnp.sum(_shares(self._folds.weight) * self.losses, axis=-2)

    @property
    @entry_point
    def standard_error(self) -> jax.Array:
        """The standard error of `mean`.

        For the default measure it is computed from half the deviance, as in `cv.glmnet`, so terms
        that depend only on y do not inflate it. A fold of `Cox` is weighted by its events.
        """
        count: ArrayLike = self.losses.shape[-2]
        if self._folds is None:
            return jnp.std(self.losses, axis=-2, ddof=1) / count**0.5
        weight, size = map(_shares, self._folds[:2])
        excess = quotient(weight, size) * (self.losses - self._folds.saturated[..., None])
        if self.measure in LARGER_IS_BETTER:
            count = jnp.sum(weight > 0, axis=-2, dtype=weight.dtype)
        spread = excess - jnp.sum(size * excess, axis=-2, keepdims=True)
        return safe_sqrt(jnp.sum(size * spread**2, axis=-2) / jnp.maximum(count - 1, 1))

    @property
    @entry_point
    def best_lambda(self) -> jax.Array:
        """The λ with the best mean."""
        return self._largest_within(jnp.nanmin(self._cost, axis=-1, keepdims=True))

    @property
    @entry_point
    def lambda_1se(self) -> jax.Array:
        """The largest λ whose mean is within one standard error of the best."""
        best = jnp.nanargmin(self._cost, axis=-1, keepdims=True)
        return self._largest_within(jnp.take_along_axis(self._cost + self.standard_error, best, -1))

    def __repr__(self) -> str:
        if is_traced(self) or getattr(self.losses, "ndim", None) != 2:
            return super().__repr__()
        (folds, count), status = self.losses.shape, np.asarray(self.status)
        tally = ", ".join(f"{np.sum(status == s)} {s.name}" for s in Status if np.any(status == s))
        lines = [f"CrossValidation({folds} folds, {count} lambdas: {tally})"]
        lambdas, mean, error = map(np.asarray, (self.lambdas, self.mean, self.standard_error))
        for name in ("best_lambda", "lambda_1se"):
            # If every fold failed, the choice is NaN and matches nothing.
            for k in np.flatnonzero(lambdas == np.asarray(getattr(self, name)))[:1]:
                score = f"held-out {self.measure or 'loss'} {mean[k]:.4g} ± {error[k]:.2g}"
                lines.append(f"{name:11} {lambdas[k]:.4g}, {score}")
        return "\n".join(lines)

    @property
    def _cost(self) -> jax.Array:
        return -self.mean if self.measure in LARGER_IS_BETTER else self.mean

    def _largest_within(self, bound: jax.Array) -> jax.Array:
        return jnp.nanmax(jnp.where(self._cost <= bound, self.lambdas, jnp.nan), axis=-1)


def _shares(weights: jax.Array) -> jax.Array:
    """Of the folds, as a column."""
    return (weights / jnp.sum(weights, axis=-1, keepdims=True))[..., None]


@entry_point
def cross_validate(
    g: LinearModel,
    penalty: PenaltyFamily,
    lambdas: ArrayLike = None,
    folds: Any = 5,
    *,
    x0: PyTree = None,
    num: int = 100,
    ratio: ArrayLike = None,
    progress: bool = False,
    measure: Measure = None,
    standardize: bool = False,
    **options: Any,
) -> CrossValidation:
    """For each fold, solve a `path` on the other rows and score it on the fold's own.

    Rows are held out by giving them a weight of zero, so all folds share one compiled program.

    Args:
        g: A linear model.
        penalty: As in `path`, with `lambdas` and the keywords. The default grid is from all rows.
        folds: A count of contiguous, unshuffled folds, a fold label for each row, a scikit-learn
            splitter, or a list of (train, test) indices.
        measure: By default the mean loss. `"deviance"`, `"mse"`, `"mae"`, `"error"`, `"auc"` and
            `"concordance"` are glmnet's. A function `(y, prediction, weight)` gets one fold's rows
            and their mean response for one λ, and gives a number to minimise.
        standardize: As in `path`, with the variances of each fold's training rows.

    >>> X = jax.random.normal(jax.random.key(0), (60, 5))
    >>> g = losses.Logistic(X, X[:, 0] + X[:, 1] / 2 > 0)
    >>> result = jp.cross_validate(g, penalties.L1, [1.0, 0.01], measure="auc")
    >>> print(f"{result.best_lambda:.2f} {result.mean[0]:.2f}")
    0.01 0.50
    """
    require_linear_model(g, "whose rows can be held out")
    check_measure(measure, g)
    splits = read_folds("folds", folds, g)
    _check_scorable(g, splits, measure)
    family = read_family(g, penalty, x0, (), options, standardize)
    total = (len(splits.test) + 1) * (num if lambdas is None else np.size(lambdas))
    family = with_progress(family, progress, "cross-validation", total)
    # With weights, all rows make a problem of the same kind as a fold's, which is compiled once.
    loss = cast(LinearModel, family.arguments.loss)
    n, dtype = len(loss.y), family.given.dtype
    if loss.sample_weight is None:
        loss = loss.replace(sample_weight=_ones_like(loss.y))
    family = family._replace(arguments=family.arguments._replace(loss=loss))
    lambdas, start = grid_for(family, lambdas, num, ratio)
    name = measure if isinstance(measure, str) else None

    def fold(part: Fold) -> tuple[PyTree, Solution]:
        fits = family.solve(lambdas, loss=_reweighted(loss, part.train), x0=start)
        return fits.x if callable(measure) else _score(loss, part, fits.x, measure=name), fits

    # The last fold is all rows.
    parts = Fold.each_of(splits, n, dtype)
    if is_eager(family, lambdas):
        results = [fold(Fold(*part)) for part in zip(*parts, strict=True)]
        whole = results[-1][1]
        results = [(scores, fits.replace(x=None)) for scores, fits in results]
        scores, fits = jax.tree.map(lambda *each: np.stack(each), *results)
    else:
        scores, fits = lax.map(fold, parts)
        whole = jax.tree.map(lambda leaf: leaf[-1], fits)
    warn_unless_converged(fits, family.settings.tol)
    scores, status = jax.tree.map(lambda leaf: leaf[:-1], (scores, fits.status))
    losses, sizes = _apply(measure, g, loss, parts, scores) if callable(measure) else scores
    if not is_traced(sizes) and not np.any(sizes.weight):
        raise ValueError(f"folds: no fold has what its {measure} needs; use fewer folds.")
    losses, sizes, status = jax.tree.map(jax.device_put, (losses, sizes, status))
    path = Path.of(g, lambdas, family.recasting.undone(whole, family.given))
    return CrossValidation(lambdas, losses, status).replace(_folds=sizes, measure=name, path=path)


class Fold(NamedTuple):
    """How often each row is in the two parts, and the distinct held-out rows, padded."""

    train: ArrayLike
    test: ArrayLike
    rows: ArrayLike

    @classmethod
    def each_of(cls, splits: Splits, n: int, dtype: Any) -> "Fold":
        """The folds, stacked, for n rows. One more trains on all, and has the first's test."""
        train, test = (np.pad(part, [(0, 0), (0, n - part.shape[1])]) for part in splits)
        train, test = np.vstack([train, np.ones(n)]), np.vstack([test, test[0]])
        # A few standard sizes, as for small data.
        width = min(n, 2 ** int(max(np.count_nonzero(test, axis=1).max(), 32) - 1).bit_length())
        rows = np.argsort(test == 0, axis=1, kind="stable")[:, :width]
        return cls(train.astype(dtype), test.astype(dtype), rows.astype(np.int32))

    def held_out(self, g: LinearModel) -> HeldOut:
        return HeldOut(g, self.rows, (g.weights * self.test)[self.rows])

    def z(self, g: LinearModel, xs: PyTree) -> jax.Array:
        """The held-out rows' z for a stack of solutions."""
        return jax.vmap(lambda x: g.with_offset(g.linear_part(x)))(xs)[:, self.rows]

    def loss(self, g: LinearModel, value: Callable[[LinearModel], jax.Array]) -> jax.Array:
        """The held-out rows' share of `value(g)`, per row."""
        if not g.shares_terms:
            return value(g.reweighted(self.test))
        # Verweij and van Houwelingen's score: a fold's own risk sets are too small to tell much.
        both = jnp.stack([self.train + self.test, self.train])
        totals = lax.map(lambda rows: jnp.sum(g.weights * rows) * value(g.reweighted(rows)), both)
        return (totals[0] - totals[1]) / jnp.sum(g.weights * self.test)


def _reweighted(g: LinearModel, factors: ArrayLike) -> LinearModel:
    return g.replace(sample_weight=_weights(g.replace(X=None), factors))


_ones_like = program(lambda y: jnp.ones_like(y[(slice(None), *(0,) * (y.ndim - 1))]))
_weights = program(lambda g, factors: g.reweighted(factors).sample_weight)


@program
def _score(g: LinearModel, fold: Fold, xs: PyTree, *, measure: str | None) -> PyTree:
    g = without_constant_folding(g)
    weight, size = jnp.sum(g.weights * fold.test), jnp.sum(g.sample_size * fold.test)
    if g.row_separable or measure not in (None, "deviance"):
        held = fold.held_out(g)
        losses = _in_blocks(lambda xs: lax.map(partial(score, measure, held), fold.z(g, xs)), xs)
        if measure in LARGER_IS_BETTER:
            weight *= jnp.sign(ordered_pairs(measure, held, held.weights)[1])
        if measure is not None:
            return losses, _Folds.weighing(weight)
    elif measure is None:
        losses = fold.loss(g, lambda model: _losses(model.prepared(), xs))
    elif not g.shares_terms:
        return _deviances(g.reweighted(fold.test), xs), _Folds.weighing(weight)
    else:
        # glmnet scales the weights to a mean of 1 on each side of the subtraction.
        both = jnp.stack([fold.train + fold.test, fold.train])
        totals = lax.map(lambda rows: jnp.sum(rows) * _deviances(g.reweighted(rows), xs), both)
        per_event = quotient(totals[0] - totals[1], size * jnp.sum(g.sample_weight))  # type: ignore[arg-type]
        return per_event, _Folds.weighing(size)
    return losses, _Folds(weight, size, fold.loss(g, lambda model: model.saturated()))


def _deviances(g: LinearModel, xs: PyTree) -> jax.Array:
    return 2 * (_losses(g.prepared(), xs) - g.saturated())


def _losses(g: LinearModel, xs: PyTree) -> jax.Array:
    return _in_blocks(lambda xs: jax.vmap(g.total, -1)(jax.vmap(g.linear_part, 0, -1)(xs)), xs)


def _in_blocks(of_some: Callable[[PyTree], jax.Array], xs: PyTree) -> jax.Array:
    """A function of a stack of solutions, a few at a time, so that no array is rows × λ."""
    count = len(jax.tree.leaves(xs)[0])
    blocks = -(-count // _SCORED_TOGETHER)
    # The last block is filled with repeats, which leaves no remainder to compile.
    index = np.resize(np.arange(count), (blocks, -(-count // blocks)))
    results = lax.map(jax.checkpoint(of_some), jax.tree.map(lambda a: a[index], xs))
    return results.reshape(-1, *results.shape[2:])[:count]


@program
def _predict(g: LinearModel, fold: Fold, xs: PyTree) -> jax.Array:
    return g.inverse_link(fold.z(without_constant_folding(g), xs))


def _apply(measure: Any, g: LinearModel, loss: LinearModel, parts: Fold, xs: PyTree) -> PyTree:
    """The user's measure. Outside a trace it gets plain arrays, and so need not be JAX code."""
    traced = is_traced(g, xs)
    xp: Any = jnp if traced else np
    given = xp.ones(len(g.y), g.y.dtype) if g.sample_weight is None else xp.asarray(g.sample_weight)

    def for_fold(k: int) -> tuple[ArrayLike, ArrayLike]:
        fold, own = Fold(*(part[k] for part in parts)), jax.tree.map(lambda a: a[k], xs)
        rows = np.flatnonzero(fold.test)
        y, weights = xp.asarray(g.observed)[rows], given[rows] * fold.test[rows]

        def one(prediction: ArrayLike) -> ArrayLike:
            data = y, prediction[: rows.size], weights
            if g.paired:
                data = from_pairs(data[0]), from_pairs(data[1]), weights[::2]
            value = xp.asarray(measure(*data), g.y.dtype)
            if value.shape:
                raise ValueError(f"measure must return a scalar, but gives shape {value.shape}.")
            return value

        if traced:
            values = _in_blocks(lambda xs: jax.vmap(one)(_predict(loss, fold, xs)), own)
            return values, weights.sum()
        starts = range(0, len(jax.tree.leaves(own)[0]), _SCORED_TOGETHER)
        blocks = (jax.tree.map(lambda a, j=j: a[j : j + _SCORED_TOGETHER], own) for j in starts)
        predictions = (row for xs in blocks for row in np.asarray(_predict(loss, fold, xs)))
        return np.stack([*map(one, predictions)]), weights.sum()

    losses, weights = map(xp.stack, zip(*map(for_fold, range(len(parts.test) - 1)), strict=True))
    return losses, _Folds.weighing(weights)


def _check_scorable(g: LinearModel, splits: Splits, measure: Measure) -> None:
    if measure not in LARGER_IS_BETTER or is_traced(g.y) or not g.y.is_fully_addressable:
        return
    for k, test in enumerate(splits.test):
        labels = np.asarray(g.y)[test > 0] > 0
        if not labels.any() or (measure == "auc" and labels.all()):
            raise ValueError(
                f"folds: fold {k} holds only one class or no event, so it has no {measure}; use "
                "a stratified splitter, or fewer folds."
            )
