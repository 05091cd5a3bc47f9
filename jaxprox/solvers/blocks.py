"""Many problems with one wide X: a block is solved on working sets, and checked by one product."""

from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
from jax import lax

from jaxprox._core.driver import Options
from jaxprox._core.fixed_point import FixedPoint
from jaxprox._core.iteration import State, work
from jaxprox._core.run import Elements, Instance, Outcome, first_point, first_state, solve_from
from jaxprox._core.sequence import LastSolve, solve_after, trend_of
from jaxprox._core.working_set import Selection, moves_by_row
from jaxprox._jax.control import repeat, when
from jaxprox._jax.layout import put_row, row_of
from jaxprox._jax.numerics import largest, reduce_together
from jaxprox._jax.types import PyTree, Scalar
from jaxprox.losses.predictor import LinearPredictor, RowTerms
from jaxprox.losses.smooth import Point
from jaxprox.solution import Status
from jaxprox.solvers.screened import ROUGH_TOL, Screened

# A product with the first number of vectors costs as much as the second of passes over X. With
# fewer it gains little, and with more a path would outrun its working set.
_BLOCK, _PASSES = 16, 6
# Once this share of a set's spare rows has joined the support, the next may well be outside it.
_WORN = 0.25
# The support can double at each visit, so more than these means that the set is going in circles.
_MAX_VISITS = 12
# The rows that may join a small support at once: few enough to share one tile with it.
_ROOM = 64


class _Carried(NamedTuple):
    """What one solve leaves to the next."""

    selection: Selection
    spare: jax.Array
    """The entries of the set that were zero when it was chosen."""
    last: LastSolve
    step: jax.Array
    """Its shortest, which serves for the rows outside the set."""


class _Unchecked(NamedTuple):
    """What the check needs of a solve."""

    slopes: jax.Array
    members: jax.Array
    step: jax.Array
    rough: jax.Array


class _Batch(NamedTuple):
    element: Elements
    order: jax.Array
    options: Options
    warm_start: Scalar | None


def solve_in_blocks(
    element: Elements, order: jax.Array, count: Scalar, options: Options, warm_start: Scalar | None
) -> Outcome:
    """The outcomes of elements 0, 1, …, of which the first `count` in `order` are solved.

    Given a `warm_start`, they differ only in h and share their working set, and if it is true each
    starts from the one before. An element is visited again if the check finds a violator.
    """
    batch, size = _Batch(element, order, options, warm_start), order.size
    block, places = jax.core.min_dim(_BLOCK, size), jnp.arange(size, dtype=jnp.int32)

    def solve_and_check(carry: tuple) -> tuple[tuple, jax.Array]:
        outcomes, carried, visits, pending = carry
        chosen = lax.top_k(jnp.where(pending, -places, -size), block)[1]
        wanted = jnp.minimum(jnp.sum(pending, dtype=jnp.int32), block)
        outcomes, carried, unchecked, number = _solve_block(
            batch, outcomes, carried, visits, chosen, wanted
        )
        gradients = _gradients(element(0)[0], unchecked.slopes, number)

        def check(i: jax.Array, carry: tuple) -> tuple:
            (outcomes, visits, pending), k = carry, order[place := chosen[i]]
            outcomes, again = _checked(
                element(k)[0], outcomes, k, *row_of((gradients, unchecked), i)
            )
            return outcomes, visits.at[place].add(1), pending.at[place].set(again)

        outcomes, visits, pending = lax.fori_loop(0, number, check, (outcomes, visits, pending))
        return (outcomes, carried, visits, pending), jnp.any(pending)

    starts = jax.vmap(lambda k: _unvisited(*element(k)))(places)
    first = starts, _nothing_carried(*element(0)), 0 * places, places < count
    return repeat(solve_and_check, first)[0]


def _solve_block(
    batch: _Batch,
    outcomes: Outcome,
    carried: _Carried,
    visits: jax.Array,
    chosen: jax.Array,
    wanted: jax.Array,
) -> tuple[Outcome, _Carried, _Unchecked, jax.Array]:
    """Visit the chosen places until the set is worn. The last result is how many that was."""

    def solve(carry: tuple) -> tuple[tuple, jax.Array]:
        outcomes, carried, unchecked, i = carry
        # The new elements of a path share one set, which is chosen for the last of them.
        place, follows = chosen[i], (i > 0) & (visits[chosen[i - 1]] == 0)
        horizon = jnp.where(visits[place] > 0, place, chosen[wanted - 1])
        outcome, carried, own = _visit(
            batch, outcomes, carried, place, visits[place], horizon, follows
        )
        going = i + 1 < wanted
        if batch.warm_start is not None:
            masks = carried.spare & (carried.last.point.x != 0), carried.spare
            joined, spare = reduce_together(sums=[a.astype(jnp.float32) for a in masks])
            going &= joined <= _WORN * spare
        outcomes = put_row(outcomes, batch.order[place], outcome)
        return (outcomes, carried, put_row(unchecked, i, own), i + 1), going

    slopes, step = RowTerms.at(carried.last.point).slopes, carried.step
    one = _Unchecked(slopes, carried.selection.members, step, step > 0)
    blank = jax.tree.map(lambda a: jnp.zeros((chosen.size, *a.shape), a.dtype), one)
    return repeat(solve, (outcomes, carried, blank, jnp.int32(0)))


def _gradients(instance: Instance, slopes: jax.Array, number: jax.Array) -> jax.Array:
    """The first so many, by one product unless a pass for each is quicker."""
    problem, few = instance.problem, number < _PASSES

    def gradient(own: jax.Array) -> jax.Array:
        return cast(LinearPredictor, problem.loss).model.X.gradient(own).ravel()

    blank = jnp.zeros((slopes.shape[0], problem.h.layout.size), slopes.dtype)
    every = when(~few, lambda _, slopes: jax.vmap(gradient)(slopes), blank, slopes)
    passes = jnp.where(few, number, 0)
    return lax.fori_loop(0, passes, lambda i, every: put_row(every, i, gradient(slopes[i])), every)


def _unvisited(instance: Instance, x0: jax.Array | None) -> Outcome:
    x, value, gradient, _ = first_point(instance, x0)
    no, whole = jnp.asarray(False), cast(Screened, instance.method).on_all is not None
    found = FixedPoint(x, value, gradient, jnp.ones_like(x), None, no)
    return Outcome(found, value, jnp.int32(0), work(), None, None if whole else no)


def _nothing_carried(instance: Instance, x0: jax.Array | None) -> _Carried:
    problem, method, tol, *_ = instance
    selection = Selection.empty(problem, tol.dtype)
    part = selection.subspace(problem)
    point = part.point(jax.tree.map(jnp.zeros_like, first_point(instance, x0)))
    state = cast(Screened, method).on_set.begin(part.problem, State.at(problem, point, tol, work()))
    last = LastSolve(point, state.memory, jnp.asarray(False))
    return _Carried(selection, part.moving, last, jnp.ones_like(tol))


def _visit(
    batch: _Batch,
    outcomes: Outcome,
    carried: _Carried,
    place: jax.Array,
    visits: jax.Array,
    horizon: jax.Array,
    follows: jax.Array,
) -> tuple[Outcome, _Carried, _Unchecked]:
    """Solve one element on a working set, which is chosen by the last gradient that is known."""
    (element, order, options, warm_start), (selection, spare, last, step) = batch, carried
    problem, method, tol, max_iter, valid = element(k := order[place])[0]
    on_set, on_all = cast(Screened, method).on_set, cast(Screened, method).on_all
    spent, source, trend = outcomes.counts[k], k, None
    if warm_start is None:
        horizon, follows, last = place, jnp.asarray(False), last._replace(sound=jnp.asarray(False))
    else:
        warm = warm_start & (visits == 0) & (place > 0) & outcomes.found.trusted[order[place - 1]]
        source, follows = jnp.where(warm, order[place - 1], k), follows & warm & last.sound
        if not problem.g.quadratic:
            trend = trend_of(outcomes.found, order, jnp.where(warm, place, 0))
    start = Point(outcomes.found.x[source], tol, outcomes.found.gradient[source])

    def screen(old: Selection, problem: PyTree) -> Selection:
        return old._replace(fits=old.fits & last.sound).updated(problem, start, step, _ROOM)

    selection = selection._replace(kept=selection.used, excess=0 * selection.excess)
    selection = when(~follows, screen, selection, element(order[horizon])[0].problem)
    part, fits = selection.subspace(problem), selection.fits & (visits < _MAX_VISITS)
    # While violators are left out, a solve only has to show which of those in the set matter.
    rough = (selection.excess > 0) & (horizon == place) & (not problem.g.quadratic)
    accuracy, left = jnp.where(rough, jnp.maximum(tol, ROUGH_TOL), tol), max_iter - spent[0]
    last = last._replace(point=last.point._replace(x=part.take(start.x)), sound=follows)
    spare = jnp.where(follows, spare, part.moving & (last.point.x == 0))
    last, outcome, (_, state, *_) = solve_after(
        Instance(part.problem, on_set, accuracy, left, valid & fits),
        last,
        selection.unchanged(problem),
        options,
        trend and part.point(trend),
    )
    shortest = state.scaling.shortest_step
    step, found = jnp.where(shortest > 0, shortest, step), outcome.found
    x = part.put(found.x, jnp.zeros_like(start.x))
    found = found._replace(
        x=x,
        value=problem.objective(state.point._replace(x=x)),
        gradient=part.put(found.gradient, start.gradient),
        step=part.put(found.step, jnp.full_like(x, step)),
    )
    outcome = outcome._replace(found=found, outgrown=None if on_all else ~fits)
    own = _Unchecked(RowTerms.at(state.point).slopes, selection.members, step, rough)

    def on_all_of_x(_: PyTree, problem: PyTree) -> tuple[Outcome, _Unchecked]:
        instance = Instance(problem.without_matrices(), on_all, tol, left, valid)  # type: ignore[arg-type]
        outcome, ending = solve_from(instance, first_state(instance, start.x), options)
        slopes, everything = RowTerms.at(ending.state.point).slopes, jnp.ones_like(own.members)
        return outcome, _Unchecked(slopes, everything, step, jnp.asarray(False))

    if on_all:
        outcome, own = when(~fits, on_all_of_x, (outcome, own), problem)
    carried = _Carried(selection, spare, last, step)
    return outcome._replace(counts=outcome.counts + spent), carried, own


def _checked(
    instance: Instance, outcomes: Outcome, k: jax.Array, gradient: jax.Array, own: _Unchecked
) -> tuple[Outcome, jax.Array]:
    """The outcomes with the whole gradient of one, and whether that must be visited again."""
    found, trusted, status = outcomes.found, outcomes.found.trusted[k], outcomes.status[k]
    outside = jnp.where(
        own.members, 0, moves_by_row(instance.problem.h, found.x[k], gradient, own.step)
    )
    violation = largest(outside)
    broken = trusted & (violation == jnp.inf)
    again = trusted & ~broken & ((violation > 0) | own.rough) & (status != Status.MAX_ITER)
    gradients, flags, statuses = put_row(
        (found.gradient, found.trusted, outcomes.status),
        k,
        (gradient, trusted & ~broken, jnp.where(broken, Status.NONFINITE.value, status)),
    )
    found = found._replace(gradient=gradients, trusted=flags)
    return outcomes._replace(found=found, status=statuses), again
