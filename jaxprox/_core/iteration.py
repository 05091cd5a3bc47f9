"""The state that all solvers share: the iterate, and what the stopping test knows of it."""

from typing import NamedTuple, Self

import jax
import jax.numpy as jnp

from jaxprox._core.optimality import kkt_violation
from jaxprox._core.problem import Problem
from jaxprox._core.scaling import Scaling
from jaxprox._jax.numerics import eps
from jaxprox._jax.types import PyTree, Scalar
from jaxprox.losses.smooth import Point
from jaxprox.penalties.terms import Dual
from jaxprox.solution import Stats


def work(*, evaluations: Scalar = 0, **counts: Scalar) -> jax.Array:
    """Counts by the names of `Stats`, as one vector: a loop then updates them in one operation.

    An evaluation is one of the value and one of the gradient.
    """
    counts = {"function_evals": evaluations, "gradient_evals": evaluations, **counts}
    return jnp.stack([jnp.asarray(counts.get(name, 0), jnp.int32) for name in Stats._fields])


class State(NamedTuple):
    point: Point
    scaling: Scaling
    violation: jax.Array
    """The relative KKT violation."""
    conditioning: jax.Array
    """The relative Newton step over that violation, when both were last measured."""
    verified: jax.Array
    """Whether the two were measured at this point, on all coordinates and with a new scaling."""
    tol: jax.Array
    step_size: jax.Array
    exact_zeros: jax.Array
    """Whether what the prox set to zero is exactly zero in x."""
    dual: Dual | None
    counts: jax.Array
    memory: PyTree = None
    """The solver's own."""

    @classmethod
    def at(cls, problem: Problem, point: Point, tol: jax.Array, counts: jax.Array) -> Self:
        """A state that has yet to be tested."""
        zero, yes, no = jnp.zeros_like(tol), jnp.asarray(True), jnp.asarray(False)
        scaling, dual = Scaling.blank(point.x), problem.h.first_dual(point.x)
        return cls(point, scaling, zero + jnp.inf, zero, no, tol, zero, yes, dual, counts)

    @property
    def residual(self) -> jax.Array:
        """The larger of the stopping test's two numbers."""
        return jnp.fmax(self.violation, jnp.minimum(self.conditioning * self.violation, 1) ** 2)

    @property
    def stats(self) -> Stats:
        return Stats(*(self.counts[..., k] for k in range(len(Stats._fields))))

    @property
    def iterations(self) -> jax.Array:
        return self.counts[0]

    @property
    def unfinished(self) -> jax.Array:
        return jnp.isfinite(self.violation) & ((self.residual > self.tol) | ~self.exact_zeros)

    @property
    def slack(self) -> jax.Array:
        """The error in a computed change of g + h, which no test may rely on."""
        error = 8 * eps(self.tol) + (0 if self.dual is None else self.dual.error)
        return error * self.scaling.magnitude

    def with_violation(self, problem: Problem) -> Self:
        violation, dual = kkt_violation(problem, self.point, self.scaling, self.dual)
        return self._replace(
            violation=violation, dual=dual, counts=self.counts + work(prox_evals=1)
        )

    def moved(self, point: Point, cost: jax.Array, **changes: PyTree) -> Self:
        """The state after one step to `point`, not yet tested."""
        return self._replace(point=point, counts=self.counts + cost + work(iterations=1), **changes)
