"""Coordinate descent."""

import jax
import jax.numpy as jnp
from jax import lax

from jaxprox._core.iteration import State, work
from jaxprox._core.problem import Problem
from jaxprox._jax.control import repeat
from jaxprox._jax.numerics import quotient
from jaxprox._jax.types import PyTree
from jaxprox.losses.coordinates import Coordinates
from jaxprox.losses.smooth import Point, coordinates_of, finite_sum_of
from jaxprox.operators.base import Stored
from jaxprox.solvers.base import Solver
from jaxprox.solvers.sweeps import prox_at, step_for, sweep, to_visit


class CoordinateDescent(Solver):
    """Minimise along one coordinate after another, as glmnet does. A step is one sweep.

    A sweep visits the coordinates that are nonzero or violate optimality at its start. With a
    Hessian matrix it keeps the gradient current, and with a linear model the predictions. If g is
    not quadratic, each coordinate takes one safeguarded Newton step. It is sequential, so it suits
    a CPU rather than an accelerator.
    """

    def check(self, problem: Problem, point: Point) -> None:
        if not problem.h.separable:
            raise ValueError(
                "solvers.CoordinateDescent needs a separable penalty; for this one use "
                "solvers.FISTA()."
            )
        if not (_coordinates(problem, point) or finite_sum_of(problem.g, point)):
            raise ValueError(
                "solvers.CoordinateDescent needs a linear model or a Hessian matrix. Use it as "
                "solvers.ProxNewton(inner=solvers.CoordinateDescent()) with hessians.Exact() on "
                "up to 512 unknowns or with hessians.BFGS(), or use solvers.FISTA()."
            )

    def advance(self, problem: Problem, state: State) -> State:
        if coordinates := _coordinates(problem, state.point):
            x, _ = sweep(problem, coordinates, state)
            proxes = jnp.int32(x.size)
        else:
            x, proxes = _sweep_rows(problem, state)
        # Afresh, so that the rounding of the running updates does not build up.
        point = problem.g.evaluate_from(state.point, x)
        cost = work(evaluations=1, prox_evals=1 + -(-proxes // x.size))
        return state.moved(point, cost, step_size=jnp.ones_like(state.tol))


def _coordinates(problem: Problem, point: Point) -> Coordinates | None:
    return coordinates_of(problem.g, point) if problem.g.quadratic else None


def _sweep_rows(problem: Problem, state: State) -> tuple[jax.Array, jax.Array]:
    """x after a sweep that keeps a linear model's predictions, and the number of proxes."""
    start, rows = state.point, finite_sum_of(problem.g, state.point)
    assert rows is not None
    shift, outputs = rows.shift + jnp.zeros_like(start.x), rows.predictions.shape[1:]
    first_slopes = rows.slopes(rows.predictions, slice(None))
    order, count = to_visit(problem, start, state.scaling.step)

    def visit(k: jax.Array, carry: PyTree) -> PyTree:
        (x, z, proxes), j = carry, order[k].astype(jnp.int32)
        old = x[j]
        feature, output = jnp.divmod(j, outputs[0] if outputs else 1)
        if isinstance(rows.design, Stored):
            column = rows.design.column(feature)
        else:
            column = rows.design.matvec(
                jax.nn.one_hot(feature, rows.design.shape[1], dtype=z.dtype)
            )
        if outputs:
            column = jnp.outer(column, jax.nn.one_hot(output, outputs[0], dtype=z.dtype))

        def partial(move: jax.Array) -> jax.Array:
            change = rows.slopes(z + move * column, slice(None)) - first_slopes
            return start.gradient[j] + jnp.sum(column * change) + shift[j] * move

        slope, curvature = jax.jvp(partial, (jnp.zeros_like(old),), (jnp.ones_like(old),))

        def attempt(carry: tuple[jax.Array, ...]) -> tuple[PyTree, jax.Array]:
            step, _, trials = carry
            new = prox_at(problem.h, j, old - step * slope, step)
            if problem.g.quadratic:
                return (step, new, trials + 1), jnp.asarray(False)
            # If the slope grew no faster than the step assumed, a convex f has fallen.
            passed = step * quotient(partial(new - old) - slope, new - old) <= 1
            return (step / 2, jnp.where(passed, new, old), trials + 1), ~passed & (trials < 60)

        # A little short of Newton's step, which would fail that test every other time.
        step = step_for(curvature, state.scaling.step[j]) * (1 if problem.g.quadratic else 0.9)
        _, new, trials = repeat(attempt, (step, old, jnp.int32(0)))
        return x.at[j].set(new), z + (new - old) * column, proxes + trials

    x, _, proxes = lax.fori_loop(
        jnp.uint32(0), count, visit, (start.x, rows.predictions, jnp.int32(0))
    )
    return x, proxes
