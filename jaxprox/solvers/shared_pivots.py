"""The active-set method on a whole batch that shares its Hessian, in one kernel."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jaxprox._core.driver import Options, has_shrunk
from jaxprox._core.iteration import State, work
from jaxprox._core.method import Ending
from jaxprox._core.optimality import (
    GAINS_DIGITS,
    OUT_OF_REACH,
    change_in_predictions,
    kkt_violation,
    needs_no_step,
    shortfall,
    step_bound,
)
from jaxprox._core.run import Elements, Instance, Outcome, first_point, outcome_of
from jaxprox._core.scaling import Scaling
from jaxprox._core.shared_hessian import hessian_of, is_regular
from jaxprox._jax.control import repeat, select, when
from jaxprox._jax.numerics import diagonal_of, eps, largest, some
from jaxprox._jax.types import PyTree
from jaxprox._jax.xla import in_one_kernel
from jaxprox._linalg.factor import Factor
from jaxprox.losses.smooth import Point
from jaxprox.penalties.base import Pieces
from jaxprox.solvers.pivoting import PiecewiseQuadratic, most_pivots, relative_ridge

# Where rounding spoils a round, the next has this many times the ridge. A good round halves it.
_RAISE = 8


class _Element(NamedTuple):
    """What the rounds keep of one solve."""

    outcome: Outcome
    slack: jax.Array
    """The rounding in the objective there."""
    least: jax.Array
    """The least residual so far."""
    damping: jax.Array
    """The multiple of the least ridge that the next round takes."""
    idle: jax.Array
    going: jax.Array


class _Pivoted(NamedTuple):
    x: jax.Array
    conditioning: jax.Array
    """That of the factorisation, or ∞ if it bounds no step."""
    steps: jax.Array


def solve_sharing_hessian(element: Elements, size: int, options: Options) -> Outcome:
    """The outcomes of a batch of least squares, given each element's instance and start.

    A round pivots from the true gradients, and then tests all the answers by two products. One is
    enough unless a support is so nearly singular that the next Newton step must be measured.
    """
    leader, each = element(0)[0], jnp.arange(size)
    H = hessian_of(leader.problem, leader.tol.dtype)
    diagonal, constants = diagonal_of(H), leader.problem.h.pieces(H.dtype)

    def begin(k: jax.Array) -> tuple[_Element, PyTree]:
        instance, x0 = element(k)
        own = instance.problem.h.pieces(H.dtype)
        state = State.at(instance.problem, first_point(instance, x0), instance.tol, work())
        one, finite = jnp.ones_like(state.tol), largest(state.point.gradient) < jnp.inf
        # The derivative divides by the step, also for a solve that never starts.
        scaling = state.scaling._replace(step=jnp.ones_like(diagonal))
        untested = state._replace(violation=jnp.where(finite, one, jnp.inf), scaling=scaling)
        outcome = outcome_of(instance, Ending(instance.problem, untested), state.point.x)
        first = _Element(outcome, 0 * one, one, one, jnp.int32(0), instance.valid & finite)
        # Those that are plain numbers, such as no bound, compile to nothing if they stay so.
        pieces = {name: piece for name, piece in own._asdict().items() if type(piece) is not float}
        return first, (pieces, instance.tol)

    def pivot(factor: Factor, own: PyTree) -> tuple[Factor, _Pivoted]:
        x, gradient, iterations, damping, going, (pieces, tol) = own
        start, pieces = Point(x, 0 * tol, gradient), constants._replace(**pieces)
        share = damping * relative_ridge(pieces, iterations == 0, diagonal)
        limit = jnp.where(going, most_pivots(len(H)), 0)
        return _pivoted(H, pieces, start, factor, share, tol, limit)

    def evaluate(k: jax.Array, old: _Element, pivoted: _Pivoted) -> tuple[State, jax.Array]:
        (instance, x0), x, before = element(k), pivoted.x, old.outcome.found.x
        problem, counts = instance.problem, old.outcome.counts
        if options.from_user_start and x0 is not None:
            # Near the origin, no other x has a small relative error.
            x = jnp.where(has_shrunk(x, largest(x0)), problem.feasible(0 * x), x)
        moved = (pivoted.steps > 0) & (counts[0] < instance.max_iter)
        point = problem.g.evaluate(jnp.where(moved, x, before))
        scaling = Scaling.at(problem, point, diagonal)
        violation, _ = kkt_violation(problem, point, scaling, None)
        steps = jnp.where(moved, pivoted.steps, 0)
        cost = work(evaluations=1, iterations=moved, newton_steps=moved, inner_iterations=steps)
        state = State.at(problem, point, instance.tol, counts + jnp.where(old.going, cost, 0))
        bound = step_bound(problem, point, scaling, pivoted.conditioning)
        length = jnp.where(needs_no_step(violation, scaling, instance.tol), 0, bound)
        return state._replace(scaling=scaling, violation=violation), length

    def measure(k: jax.Array, state: State, move: jax.Array) -> PyTree:
        problem, point, scaling = element(k)[0].problem, state.point, state.scaling
        assert problem.predictor is not None
        along = problem.predictor.predict(move)
        factor = shortfall(problem, point, scaling, move, along)
        length = change_in_predictions(problem, point, scaling, move, along, factor)
        return length, factor > OUT_OF_REACH[H.dtype.name]

    def round_of(old: _Element) -> tuple[_Element, jax.Array]:
        found, iterations = old.outcome.found, old.outcome.counts[:, 0]
        starts = found.x, found.gradient, iterations, old.damping, old.going, fixed
        pivoted = in_one_kernel(lambda: lax.scan(pivot, Factor.empty(diagonal), starts)[1])
        states, lengths = jax.vmap(evaluate)(each, old, pivoted)
        # A damped step is no measure of Newton's.
        unsure = old.going & (old.damping == 1) & (lengths > states.tol**GAINS_DIGITS)

        def with_measured(both: PyTree, states: State, x: jax.Array) -> PyTree:
            measured, hopeless = jax.vmap(measure)(each, states, x - found.x)
            return jnp.where(unsure, jnp.minimum(measured, both[0]), both[0]), unsure & hopeless

        unmeasured = lengths, jnp.zeros_like(unsure)
        lengths, hopeless = when(jnp.any(unsure), with_measured, unmeasured, states, pivoted.x)
        new = jax.vmap(lambda k, *own: _after(element(k)[0], *own))(each, old, states, lengths)
        new = new._replace(going=new.going & ~hopeless)
        return new, jnp.any(new.going)

    first, fixed = jax.vmap(begin)(each)
    return repeat(round_of, first).outcome


def _pivoted(
    H: jax.Array,
    pieces: Pieces,
    start: Point,
    factor: Factor,
    share: jax.Array,
    tol: jax.Array,
    limit: jax.Array,
) -> tuple[Factor, _Pivoted]:
    diagonal = diagonal_of(H)
    # Where g is flat, h alone moves a coordinate, and nothing should hold it back.
    ridge = jnp.where(diagonal > 0, share * diagonal, jnp.finfo(H.dtype).tiny ** 0.5)
    scale = jnp.sqrt(jnp.where(diagonal > 0, diagonal, 1))
    shift, size = pieces.ridge + ridge, largest(scale * start.x)
    qp = PiecewiseQuadratic(H, 0 * diagonal, shift, ridge, pieces, scale, size)
    # A ridge regression can keep the last one's factorisation.
    needed = (qp.entering(start.x, start.gradient) == jnp.inf) & (shift == factor.shift)
    factor = factor.cleared(some(factor.support & ~needed))
    x, _, factor, steps, _ = qp.minimize(start, factor, tol**2, limit)
    conditioning = factor.conditioning(diagonal)
    bounds = (steps < limit) & is_regular(conditioning, share)
    return factor, _Pivoted(x, jnp.where(bounds, conditioning, jnp.inf), steps)


def _after(instance: Instance, old: _Element, state: State, length: jax.Array) -> _Element:
    """The element at the new point, or at the old one if the objective has risen."""
    state, before = state._replace(conditioning=length / state.violation), old.outcome
    outcome = outcome_of(instance, Ending(instance.problem, state), before.found.x)
    value, moved = before.found.value, state.iterations > before.counts[0]
    slack = old.slack + 8 * eps(value) * jnp.abs(value)
    spoilt = moved & ~(outcome.found.value <= value + slack)
    outcome = select(spoilt | ~old.going, before._replace(counts=state.counts), outcome)
    progress = (outcome.residual < 0.9 * old.least) | (outcome.found.value < value - slack)
    idle = jnp.where(progress, 0, old.idle + 1)
    # As in a lone solve, steps go on from a point that passes while they still gain digits.
    gains_digits = progress & (length > state.tol**GAINS_DIGITS)
    unfinished = (outcome.residual > state.tol) | gains_digits
    going = old.going & moved & unfinished & (idle < instance.method.patience)
    damping = jnp.where(spoilt, _RAISE * old.damping, jnp.maximum(old.damping / 2, 1))
    slack, least = jnp.where(spoilt, old.slack, state.slack), jnp.fmin(outcome.residual, old.least)
    return _Element(outcome, slack, least, damping, idle, going)
