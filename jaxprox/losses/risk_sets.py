"""The sums over risk sets in Cox's partial likelihood."""

import math
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import lax

from jaxprox._jax.control import when_or_select
from jaxprox._jax.numerics import along_rows, largest, quotient, sum_of
from jaxprox._linalg.recurrence import previous, running_max, running_sum
from jaxprox.losses.late_entry import Blocks

# Only a row of weight zero can be above the running maximum. This cap keeps its term finite.
_CAP = 30
# Derivatives divide by powers of a sum of exp(z). This share of the exponents leaves them room.
_SAFE = 0.1


class _Efron(NamedTuple):
    """For each event, with the censored rows of its time before it and the other events beside."""

    last: jax.Array
    """The last row of its time."""
    before: jax.Array
    """The row before the first event of its time. If there is none, `earlier` is false."""
    earlier: jax.Array
    fraction: jax.Array
    """The share of those events that has left its risk set."""
    weight: jax.Array
    """Their mean weight."""

    def remaining(self, peak: jax.Array, totals: jax.Array) -> tuple[jax.Array, jax.Array]:
        """The share of Breslow's sum that is left, and the share of that which `before` gives."""
        ratio = quotient(totals[self.before], totals[self.last])
        fall = jnp.exp(jnp.where(self.earlier, peak[self.before] - peak[self.last], 0))
        outside = jnp.where(self.earlier, self.fraction * ratio * fall, 0)
        left = 1 - self.fraction + outside
        return left, outside / left


class RiskSets(NamedTuple):
    """The rows by stratum and from the latest time to the earliest.

    Unless rows enter late, each risk set is then a prefix of its stratum.
    """

    order: jax.Array
    weights: jax.Array
    """With mean 1 over those that are positive."""
    events: jax.Array
    """Each row's share of the total weight if it is an event, else 0."""
    ending: jax.Array
    """The sum of that over the events whose risk set ends at this row."""
    efron: _Efron | None
    restarts: jax.Array | None
    """Whether a row is the first of its stratum."""
    blocks: Blocks | None

    @classmethod
    @jax.jit(static_argnums=(0, 5))
    def of(
        cls,
        order: jax.Array,
        tie: jax.Array,
        event: jax.Array,
        shares: jax.Array,
        efron: bool,
        strata: jax.Array | None,
        entry: jax.Array | None,
    ) -> Self:
        """From the rows latest first, a number for each time, and weights that sum to 1.

        `entry` is for each row the number of the first time, counting back, before it entered.
        """
        if efron:
            order = order[jnp.lexsort((event[order], tie))]
        shares, event = shares[order], event[order] > 0
        events, size = jnp.where(event, shares, 0), order.size

        def tie_sum(values: jax.Array) -> jax.Array:
            return jax.ops.segment_sum(values, tie, size)[tie]

        total, is_last = tie_sum(events), jnp.append(tie[1:] != tie[:-1], True)
        weights = jnp.sum(shares > 0, dtype=shares.dtype) * shares
        restarts = None if strata is None else jnp.diff(strata[order], prepend=-1) != 0
        blocks = None if entry is None else Blocks.of(tie, entry[order])
        ending = jnp.where(is_last, total, 0)
        sets = cls(order.astype(jnp.uint32), weights, events, ending, None, restarts, blocks)
        if not efron:
            return sets
        last = jax.ops.segment_max(jnp.arange(size, dtype=jnp.int32), tie, size)[tie]
        before, tied = last - tie_sum(event.astype(jnp.int32)), (events > 0).astype(shares.dtype)
        number, rank = tie_sum(tied), jnp.cumsum(tied)[last] - jnp.cumsum(tied)
        earlier, before = before >= 0, jnp.maximum(before, 0).astype(jnp.uint32)
        if strata is not None:
            earlier &= strata[order][before] == strata[order]
        fraction, weight = (tied * quotient(each, number) for each in (rank, total))
        return sets._replace(
            efron=_Efron(last.astype(jnp.uint32), before, earlier, fraction, weight)
        )

    @jax.jit
    def loss(self, z: jax.Array) -> jax.Array:
        """Σ eventᵢ·(log Σ wⱼ·exp(zⱼ) − zᵢ), with the inner sum over the risk set of i."""
        z = self._sorted(z)
        if self.blocks:
            return self._loss_with_late_entry(z)
        peak, _, totals = self._sums(z)
        terms = self.ending * (jnp.log(jnp.where(totals > 0, totals, 1)) + peak) - self.events * z
        if self.efron:
            terms += self.efron.weight * jnp.log(self.efron.remaining(peak, totals)[0])
        return sum_of(terms)

    def _loss_with_late_entry(self, z: jax.Array) -> jax.Array:
        logs = self._log_sums(z)
        terms = self.ending * logs - self.events * z
        if self.efron:
            terms += self.efron.weight * self._log_shares(self.efron, z, logs)
        return sum_of(terms)

    def _log_shares(self, efron: _Efron, z: jax.Array, logs: jax.Array) -> jax.Array:
        """For each event, of Efron's sum over Breslow's, given the logarithms of those."""
        happened = self.events > 0
        shares = jnp.exp(jnp.where(happened, z - logs[efron.last], 0))
        tied = jax.ops.segment_sum(
            jnp.where(happened, self.weights * shares, 0), efron.last, z.size
        )
        return jnp.log1p(-efron.fraction * tied[efron.last])

    def log_hazards(self, z: jax.Array) -> jax.Array:
        """The logarithms of the jumps in the baseline hazard, at the rows in `order`."""
        z, events = self._sorted(z), self.ending
        logs = self._log_sums(z)
        if efron := self.efron:
            events, logs = efron.weight, logs[efron.last] + self._log_shares(efron, z, logs)
        counts = jnp.sum(self.weights) * events
        return jnp.where(counts > 0, jnp.log(jnp.where(counts > 0, counts, 1)) - logs, -jnp.inf)

    def _log_sums(self, z: jax.Array) -> jax.Array:
        if self.blocks:
            return self.blocks.log_sums(z, self.weights)
        peak, _, totals = self._sums(z)
        return jnp.log(jnp.where(totals > 0, totals, 1)) + peak

    def saturated(self) -> jax.Array:
        """The loss if each event's risk set held nothing but the events at its own time."""
        totals = jnp.sum(self.weights) * self.ending
        terms = self.ending * jnp.log(jnp.where(totals > 0, totals, 1))
        if self.efron:
            terms += self.efron.weight * jnp.log1p(-self.efron.fraction)
        return jnp.sum(terms)

    def spreads(
        self, z: jax.Array, expected: jax.Array, X: jax.Array
    ) -> list[tuple[jax.Array, jax.Array]]:
        """Rows and weights whose Gram matrices add up to XᵀHX, for the Hessian H in z.

        That is a sum of covariances over risk sets. By Welford's update each row adds to those the
        square of its distance from the mean before it, so nothing cancels. `expected` is each
        row's expected number of events.
        """
        peak, decay, totals = self._sums(self._sorted(z))
        older, X = jnp.minimum(quotient(decay * previous(totals), totals), 1), self._sorted(X)
        means = running_sum(older, along_rows(1 - older, X) * X)
        parts = [(X - previous(means), older * self._sorted(expected))]
        if efron := self.efron:
            # Efron's risk set is a mixture of two prefixes, which adds the spread of their means.
            share = efron.remaining(peak, totals)[1]
            spread = means[efron.last] - means[efron.before]
            parts.append((spread, efron.weight * share * (1 - share)))
        return parts

    def _sorted(self, rows: jax.Array) -> jax.Array:
        return jnp.asarray(rows).at[self.order].get(mode="promise_in_bounds", unique_indices=True)

    def _sums(self, z: jax.Array) -> tuple[jax.Array, jax.Array, jax.Array]:
        """A running maximum of z, exp of its fall, and the sums of w·exp(z) in units of its exp."""

        def follow(_: tuple[jax.Array, jax.Array], z: jax.Array) -> tuple[jax.Array, jax.Array]:
            peak = running_max(jnp.where(weighted, z, jnp.min(z)), self.restarts)
            return peak, jnp.exp(jnp.minimum(previous(peak) - peak, 0))

        # Where nothing can overflow, zero will do for the maximum.
        fixed, weighted = lax.stop_gradient(z), self.weights > 0
        wild = largest(fixed) > min(_CAP, _SAFE * math.log(jnp.finfo(z.dtype).max))
        level = jnp.zeros_like(fixed), jnp.ones_like(fixed)
        peak, decay = when_or_select(wild, follow, level, fixed)
        decay = decay if self.restarts is None else jnp.where(self.restarts, 0, decay)
        return peak, decay, running_sum(decay, self.weights * jnp.exp(jnp.minimum(z - peak, _CAP)))
