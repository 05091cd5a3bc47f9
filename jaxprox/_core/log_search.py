"""Rules for the next log λ in a search by gradient, on flat vectors."""

from collections.abc import Callable
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import optax
from jax import lax

from jaxprox._jax.control import select
from jaxprox._jax.layout import Layout, ravel
from jaxprox._jax.numerics import largest, quotient, safe_sqrt
from jaxprox._jax.types import PyTree

# The opening sweep lowers log λ by this much a step: finer than the basins worth finding.
_STRIDE = 0.25
# It ends after this many steps without a new best, a factor of 7 in λ.
_SWEEP_PATIENCE = 8
# While no step has had a validation loss, log λ rises by this much.
_RETREAT = 1.0
# Bounds on a step in log λ. A shorter one is lost in noise, and a longer may skip a basin.
_SHORTEST, _LONGEST = 2e-3, 1.0
# A gain below this share of the loss, or of its range, is no progress.
_PROGRESS = 1e-4
# Steps without progress before the end. Each further λ adds one, up to the second number.
_PATIENCE, _MOST_PATIENCE = 3, 12
# Pairs in the quasi-Newton model. Each kink that the search follows takes one.
_MEMORY = 16


class Trial(NamedTuple):
    """The validation loss at one λ. It is ∞ if the solve failed."""

    log_lam: jax.Array
    loss: jax.Array
    gradient: jax.Array
    flat: jax.Array
    """Whether the gradient is known to be zero."""

    @property
    def sound(self) -> jax.Array:
        return jnp.isfinite(self.loss) & jnp.all(jnp.isfinite(self.gradient))


class Proposal(NamedTuple):
    log_lam: jax.Array
    done: jax.Array
    exploring: jax.Array
    """Whether the gradient there is of no use unless it is the best so far."""


def _rescued(log_lam: jax.Array, trial: Trial, best: Trial) -> jax.Array:
    """After a failure, halfway back. With no good step behind it, only a larger λ helps."""
    retreat = jnp.where(best.loss < jnp.inf, 0, _RETREAT).astype(log_lam.dtype)
    return jnp.where(trial.sound, log_lam, (trial.log_lam + best.log_lam) / 2 + retreat)


def _lowered(trial: Trial, flat_steps: jax.Array) -> jax.Array:
    """By longer and longer strides while the loss is flat, up to a factor of 7."""
    return trial.log_lam - _STRIDE * jnp.clip(flat_steps, 1, 8).astype(trial.log_lam.dtype)


class ByOptimizer(NamedTuple):
    """The steps of an optax optimiser, which sees λ's own pytree in JAX's widest float."""

    state: optax.OptState
    flat_steps: jax.Array

    @classmethod
    def at(cls, optimizer: optax.GradientTransformation, layout: Layout, start: jax.Array) -> Self:
        return cls(optimizer.init(layout.unravel(start.astype(float))), jnp.int32(0))

    def after(
        self,
        trial: Trial,
        best: Trial,
        optimizer: optax.GradientTransformation,
        layout: Layout,
        loss_at: Callable[[jax.Array], jax.Array],
    ) -> tuple[Self, Proposal]:
        dtype = trial.log_lam.dtype
        here, gradient = (layout.unravel(a.astype(float)) for a in (trial.log_lam, trial.gradient))
        updates, state = optax.with_extra_args_support(optimizer).update(
            gradient,
            self.state,
            here,
            value=trial.loss.astype(float),
            grad=gradient,
            value_fn=lambda u: loss_at(ravel(u).astype(dtype)).astype(float),
        )
        flat_steps, no = jnp.where(trial.flat, self.flat_steps + 1, 0), jnp.asarray(False)
        moved = ravel(optax.apply_updates(here, updates)).astype(dtype)
        log_lam = _rescued(jnp.where(trial.flat, _lowered(trial, flat_steps), moved), trial, best)
        state = select(trial.sound & ~trial.flat, state, self.state)
        return type(self)(state, flat_steps), Proposal(log_lam, no, no)


class QuasiNewton(NamedTuple):
    """A sweep down all of λ, and then L-BFGS steps from the best point, within a trust radius.

    A step that fails still gives a pair. Across a kink that pair has a large curvature, which turns
    the next step along the kink. For one λ this is the secant method.
    """

    sweep_left: jax.Array
    flat_steps: jax.Array
    radius: jax.Array
    idle: jax.Array
    highest: jax.Array
    """Of the losses so far."""
    squares: jax.Array
    """A running mean of the squared gradient."""
    moves: jax.Array
    changes: jax.Array

    @classmethod
    def at(cls, start: jax.Array) -> Self:
        zero, none, pairs = 0 * start[0], jnp.int32(0), jnp.tile(0 * start, (_MEMORY, 1))
        first = none + _SWEEP_PATIENCE, none, zero + _STRIDE / 2, none, zero - jnp.inf
        return cls(*first, 0 * start, pairs, pairs)

    def after(
        self, trial: Trial, old: Trial, best: Trial, bounds: PyTree, may_sweep: jax.Array
    ) -> tuple[Self, Proposal]:
        """`old` was the best before this trial."""
        record, sweeping = trial.loss < old.loss, self.sweep_left > 0
        left = jnp.where(record | trial.flat, _SWEEP_PATIENCE, self.sweep_left - 1)
        room = jnp.any(trial.log_lam > bounds[0]) & (may_sweep | trial.flat)
        left = jnp.where(sweeping & trial.sound & room, left, 0)
        own = self._replace(
            sweep_left=left,
            flat_steps=jnp.where(trial.flat, self.flat_steps + 1, 0),
            highest=jnp.where(trial.sound, jnp.maximum(self.highest, trial.loss), self.highest),
        )
        own = select(sweeping | ~old.sound, own, own._learned(trial, old))
        step = jnp.clip(best.log_lam + own._step(best, bounds), *bounds) - best.log_lam
        patience = min(_PATIENCE + step.size - 1, _MOST_PATIENCE)
        done = (left == 0) & best.sound & ((own.idle >= patience) | (largest(step) == 0))
        log_lam = jnp.where(best.sound, best.log_lam + step, trial.log_lam + _RETREAT)
        log_lam = jnp.where(left > 0, _lowered(trial, own.flat_steps), log_lam)
        return own, Proposal(log_lam, done | (own.radius < _SHORTEST), left > 0)

    def _learned(self, trial: Trial, old: Trial) -> Self:
        move, change = trial.log_lam - old.log_lam, trial.gradient - old.gradient
        curved, gain = trial.sound & (move @ change > 0), old.loss - trial.loss
        moves, changes = (
            jnp.where(curved, jnp.vstack([new, kept[:-1]]), kept)
            for new, kept in ((move, self.moves), (change, self.changes))
        )
        length, scale = largest(move), jnp.minimum(jnp.abs(old.loss), self.highest - old.loss)
        radius = jnp.where(gain > 0, jnp.clip(2 * length, self.radius, _LONGEST), 0.7 * length)
        squares = 0.7 * self.squares + 0.3 * trial.gradient**2
        return self._replace(
            radius=radius,
            idle=jnp.where(gain > _PROGRESS * scale, 0, self.idle + 1),
            squares=jnp.where(trial.sound, squares, self.squares),
            moves=moves,
            changes=changes,
        )

    def _step(self, best: Trial, bounds: PyTree) -> jax.Array:
        held = jnp.where(best.gradient > 0, best.log_lam <= bounds[0], best.log_lam >= bounds[1])
        gradient = jnp.where(held | ~best.sound, 0, best.gradient)
        # In log λ a curvature is about the size of its slope, which differs widely among the λ.
        sizes = safe_sqrt(self.squares + gradient**2)
        diagonal = quotient(1, sizes + largest(sizes) / 100)
        pairs = self.moves, self.changes, quotient(1, jnp.sum(self.moves * self.changes, axis=1))

        def forward(q: jax.Array, pair: PyTree) -> tuple[jax.Array, jax.Array]:
            weight = pair[2] * (pair[0] @ q)
            return q - weight * pair[1], weight

        def backward(r: jax.Array, each: PyTree) -> tuple[jax.Array, None]:
            move, change, inverse, weight = each
            return r + (weight - inverse * (change @ r)) * move, None

        q, weights = lax.scan(forward, gradient, pairs)
        factor = quotient(self.moves[0] @ self.changes[0], diagonal @ self.changes[0] ** 2)
        first = jnp.where(factor > 0, factor, 1) * diagonal * q
        step = -jnp.where(held, 0, lax.scan(backward, first, (*pairs, weights), reverse=True)[0])
        return step * jnp.minimum(quotient(self.radius, largest(step)), 1)
