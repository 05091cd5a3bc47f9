"""Scores of predictions for held-out rows, with the values that `cv.glmnet` gives them."""

import math
from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
from jax import lax

from jaxprox._jax.numerics import along_rows, eps, quotient
from jaxprox.losses.cox import Cox
from jaxprox.losses.linear import LinearModel

LARGER_IS_BETTER = "auc", "concordance"
# glmnet keeps probabilities this far from 0 and 1, so that one sure mistake can't decide λ.
_LEAST_PROBABILITY = 1e-5


class HeldOut(NamedTuple):
    """Some rows of a model, padded with rows of zero weight."""

    g: LinearModel
    rows: jax.Array
    weights: jax.Array

    @property
    def y(self) -> jax.Array:
        return self.g.y[self.rows]

    def mean(self, terms: jax.Array) -> jax.Array:
        """Over the rows, of the sum over any outputs."""
        weights = along_rows(self.weights, terms)
        return jnp.sum(jnp.where(weights > 0, weights * terms, 0)) / jnp.sum(self.weights)

    def errors(self, z: jax.Array) -> jax.Array:
        """The mean response less y. With labels, that of each class."""
        mean = self.g.inverse_link(z)
        if not self.g.classifies:
            return mean - self.y
        if z.ndim > self.y.ndim:
            return mean - jax.nn.one_hot(self.y.astype(jnp.int32), z.shape[1], dtype=z.dtype)
        return jnp.stack([error := mean - jnp.maximum(self.y, 0), -error], axis=-1)


def check_measure(measure: Any, g: LinearModel) -> None:
    if measure is None or callable(measure):
        return
    if g.shares_terms:
        names = ["deviance", "concordance"]
    elif g.classifies:
        names = (
            ["deviance", "error"] + ["auc"] * (not g.outputs) + ["mse", "mae"] * g.is_cross_entropy
        )
    else:
        names = ["deviance", "mse"] + ["mae"] * (not g.paired)
    if not isinstance(measure, str) or measure not in names:
        raise ValueError(
            f"measure is {measure!r}, but for {type(g).__name__} it must be None, "
            f"{', '.join(map(repr, names))} or a function (y, prediction, weight)."
        )


def score(measure: str | None, held: HeldOut, z: jax.Array) -> jax.Array:
    """The measure, or the mean loss, given the rows' z."""
    g, y = held.g, held.y
    z = jnp.where(along_rows(held.weights > 0, z), z, 0)
    match measure:
        case None:
            return held.mean(g.row_loss(z, y))
        case "deviance":
            return 2 * held.mean(_excess(g, z, y))
        case "mse":
            return held.mean(held.errors(z) ** 2)
        case "mae":
            return held.mean(jnp.abs(held.errors(z)))
        case "error":
            share, classes = jnp.maximum(y, 0), z.ndim > y.ndim
            wrong = jnp.argmax(z, axis=1) != y if classes else jnp.where(z > 0, 1 - share, share)
            value = held.mean(wrong.astype(z.dtype))
        case _:
            right, pairs = ordered_pairs(measure, held, lax.stop_gradient(z))
            value = jnp.where(pairs > 0, quotient(right, pairs), 0.5)
    return jnp.where(jnp.isnan(jnp.sum(z)), jnp.nan, value)


def ordered_pairs(measure: str, held: HeldOut, z: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The weight of the pairs of rows that z puts in the right order, and of all that have one."""
    if measure == "auc":
        return _auc(z, jnp.maximum(held.y, 0), held.weights)
    return _concordance(held, z)


def _excess(g: LinearModel, z: jax.Array, y: jax.Array) -> jax.Array:
    if not g.is_cross_entropy:
        return g.row_excess(z, y)
    least, most = -math.log1p(-_LEAST_PROBABILITY), -math.log(_LEAST_PROBABILITY)
    return jnp.clip(g.row_loss(z, y), least, most) - g.least_row_loss(y)


def _below(keys: jax.Array, weights: jax.Array, *bounds: jax.Array) -> list[jax.Array]:
    """The weight of the keys below each bound."""
    keys, weights = lax.sort_key_val(keys, weights)
    running = jnp.cumulative_sum(weights, include_initial=True)
    return [running[jnp.searchsorted(keys, bound)] for bound in bounds]


def _ranks(values: jax.Array) -> jax.Array:
    return jnp.searchsorted(jnp.sort(values), values).astype(jnp.int32)


def _auc(z: jax.Array, positive: jax.Array, weights: jax.Array) -> tuple[jax.Array, jax.Array]:
    """A positive row should score above a negative one. Ties count a half."""
    ranks, (yes, no) = _ranks(z), (weights * positive, weights * (1 - positive))
    return yes @ sum(_below(ranks, no, ranks, ranks + 1)) / 2, jnp.sum(yes) * jnp.sum(no)


def _concordance(held: HeldOut, z: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Harrell's C: an event should have a higher risk than a row that outlives it."""
    g = cast(Cox, held.g)
    events, ranks = held.weights * held.y, _ranks(z)
    # A row censored at the time of an event outlives it, and one that enters then does not.
    time = g.time_rank[held.rows]
    ends = [(2 * time + (held.y == 0).astype(time.dtype), held.weights)]
    if g.start_rank is not None:
        ends.append((2 * g.start_rank[held.rows] + 1, -held.weights))
    keys, weights = map(jnp.concatenate, zip(*ends, strict=True))
    order = jnp.argsort(-keys)
    later = jnp.searchsorted(-keys[order], -2 * time)
    weights, their_ranks = weights[order], jnp.tile(ranks, len(ends))[order]
    lower = sum(_in_prefix_below(their_ranks, weights, later, r) for r in (ranks, ranks + 1))
    at_risk = jnp.cumulative_sum(weights, include_initial=True)[later]
    if g.start_rank is not None:  # Rows that were added and taken out again leave their rounding.
        at_risk = jnp.where(at_risk > 8 * eps(z) * jnp.sum(held.weights), at_risk, 0)
    return events @ lower / 2, events @ at_risk


def _in_prefix_below(
    ranks: jax.Array, weights: jax.Array, lengths: jax.Array, bounds: jax.Array
) -> jax.Array:
    """For each length and bound, the weight of that many first entries with a rank below it.

    As in a wavelet tree, the entries are split by one bit of their rank after another, and the
    range that shares the bound's higher bits is followed. So no pairs are formed.
    """

    def split(k: jax.Array, carry: tuple[jax.Array, ...]) -> tuple[jax.Array, ...]:
        (ranks, weights, ends, total), bit = carry, bits - 1 - k
        low, high_bound = (ranks >> bit) & 1 == 0, (bounds >> bit) & 1 == 1
        count = jnp.cumulative_sum(low, include_initial=True, dtype=jnp.int32)
        mass = jnp.cumulative_sum(jnp.where(low, weights, 0), include_initial=True)
        total += jnp.where(high_bound, mass[ends[1]] - mass[ends[0]], 0)
        ends = jnp.where(high_bound[None], count[-1] + ends - count[ends], count[ends])
        place = jnp.where(low, count[:-1], count[-1] + index - count[:-1])
        return ranks.at[place].set(ranks), weights.at[place].set(weights), ends, total

    bits, index = ranks.size.bit_length(), jnp.arange(ranks.size, dtype=jnp.int32)
    ends = jnp.stack([0 * lengths, lengths]).astype(jnp.int32)
    first = ranks, weights, ends, jnp.zeros(bounds.shape, weights.dtype)
    return lax.fori_loop(jnp.int32(0), jnp.int32(bits), split, first)[-1]
