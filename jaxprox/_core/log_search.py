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
# It ends after this many steps without a new best, a factor of 7 in λ. If solves are costly, a step
# counts for one more for each such share by which its loss exceeds the best.
_SWEEP_PATIENCE, _RISE = 8, 0.02
# While no step has had a validation loss, log λ rises by this much.
_RETREAT = 1.0
# Bounds on a step in log λ. A shorter one is lost in noise, and a longer may skip a basin.
_SHORTEST, _LONGEST = 2e-3, 0.5
# A gain below this share of the loss, or of ten times its range, is no progress. The second is for
# costly solves.
_PROGRESS, _COSTLY_PROGRESS = 1e-6, 2e-5
# Steps without progress before the end. Each λ has so many, up to the second number in all.
_PATIENCE, _MOST_PATIENCE = 3, 16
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
    the next step along the kink. For one λ this is the secant method. At the end, any entries so
    large that they have no gradient are swept down again, and so on until a round gains nothing.
    """

    sweep_left: jax.Array
    swept: jax.Array
    """The entries that the sweep lowers."""
    before_sweep: jax.Array
    """The best loss when it began."""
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
    def sweeping(cls, entries: jax.Array, best: Trial, highest: jax.Array) -> Self:
        zeros, none = jnp.zeros_like(best.log_lam), jnp.int32(0)
        sweep = zeros[0] + _SWEEP_PATIENCE, entries, best.loss
        pairs = jnp.tile(zeros, (_MEMORY, 1))
        return cls(*sweep, none, zeros[0] + _STRIDE / 2, none, highest, zeros, pairs, pairs)

    def after(
        self, trial: Trial, old: Trial, best: Trial, bounds: PyTree, early: jax.Array, costly: bool
    ) -> tuple[Self, Proposal]:
        """`old` was the best before this trial. Only an `early` one prolongs the first sweep."""
        own = self._swept_on(trial, old, bounds, early | ~jnp.all(self.swept), costly)
        own = select((self.sweep_left > 0) | ~old.sound, own, own._learned(trial, old, costly))
        step = jnp.clip(best.log_lam + own._step(best, bounds), *bounds) - best.log_lam
        gained = own.before_sweep - best.loss > own._progress(best, costly)
        # Among several λ a kink may hide a long descent behind a short step.
        least = own._progress(best, costly) / 4 if step.size == 1 else 0
        stuck = own.idle >= min(_PATIENCE * step.size, _MOST_PATIENCE)
        stuck |= (-step @ best.gradient <= least) | (own.radius < _SHORTEST)
        stuck &= (own.sweep_left == 0) & best.sound
        level = (best.gradient == 0) & (best.log_lam > bounds[0])
        again = stuck & gained & jnp.any(level) & ~jnp.all(level)
        own = select(again, self.sweeping(level, best, own.highest), own)
        lowered = jnp.where(again, best.log_lam - _STRIDE, _lowered(trial, own.flat_steps))
        lowered = jnp.where(own.swept, lowered, best.log_lam)
        log_lam = jnp.where(best.sound, best.log_lam + step, trial.log_lam + _RETREAT)
        sweeping = own.sweep_left > 0
        return own, Proposal(jnp.where(sweeping, lowered, log_lam), stuck & ~again, sweeping)

    def _swept_on(
        self, trial: Trial, old: Trial, bounds: PyTree, allowed: jax.Array, costly: bool
    ) -> Self:
        rise = quotient(jnp.where(trial.sound, trial.loss - old.loss, 0), jnp.abs(old.loss))
        left = self.sweep_left - 1 - (rise / _RISE if costly else 0)
        level = (rise <= _COSTLY_PROGRESS) & ~jnp.any(self.swept & (trial.gradient != 0))
        left = jnp.where((trial.loss < old.loss) | level, _SWEEP_PATIENCE, jnp.maximum(left, 0))
        room = jnp.any(self.swept & (trial.log_lam > bounds[0])) & (allowed | trial.flat)
        return self._replace(
            sweep_left=jnp.where((self.sweep_left > 0) & trial.sound & room, left, 0),
            flat_steps=jnp.where(trial.flat, self.flat_steps + 1, 0),
            highest=jnp.where(trial.sound, jnp.maximum(self.highest, trial.loss), self.highest),
        )

    def _progress(self, best: Trial, costly: bool) -> jax.Array:
        """The least gain that counts."""
        share = _COSTLY_PROGRESS if costly else _PROGRESS
        return share * jnp.minimum(jnp.abs(best.loss), 10 * (self.highest - best.loss))

    def _learned(self, trial: Trial, old: Trial, costly: bool) -> Self:
        move, change = trial.log_lam - old.log_lam, trial.gradient - old.gradient
        curved, gain = trial.sound & (move @ change > 0), old.loss - trial.loss
        moves, changes = (
            jnp.where(curved, jnp.vstack([new, kept[:-1]]), kept)
            for new, kept in ((move, self.moves), (change, self.changes))
        )
        length = largest(move)
        radius = jnp.where(gain > 0, jnp.clip(2 * length, self.radius, _LONGEST), 0.7 * length)
        squares = 0.7 * self.squares + 0.3 * trial.gradient**2
        return self._replace(
            radius=radius,
            idle=jnp.where(gain > self._progress(old, costly), 0, self.idle + 1),
            squares=jnp.where(trial.sound, squares, self.squares),
            moves=moves,
            changes=changes,
        )

    def _step(self, best: Trial, bounds: PyTree) -> jax.Array:
        held = jnp.where(best.gradient > 0, best.log_lam <= bounds[0], best.log_lam >= bounds[1])
        held |= ~best.sound
        gradient = jnp.where(held, 0, best.gradient)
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
