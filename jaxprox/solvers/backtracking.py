"""The search for a Lipschitz constant that first-order methods share."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxprox._core.iteration import State, work
from jaxprox._core.problem import Problem
from jaxprox._jax.control import repeat, select
from jaxprox._jax.numerics import quotient
from jaxprox._jax.types import PyTree, Scalar
from jaxprox.losses.smooth import Point, linearization_error

# Each step first tries a constant this much lower: about one trial in ten is then refused.
RELAXATION = 0.96
# Each refusal raises the constant by a factor within these, so 60 reach any float32.
_LEAST_RISE, _MOST_RISE, _MAX_TRIALS = 1.5, 100, 60


class Trial(NamedTuple):
    point: Point
    extra: Any
    lipschitz: jax.Array
    trials: jax.Array

    @property
    def cost(self) -> jax.Array:
        return work(evaluations=self.trials, prox_evals=self.trials)


def backtrack(
    problem: Problem,
    state: State,
    base: Point,
    lipschitz: jax.Array,
    propose: Callable[[jax.Array], tuple[jax.Array, Any]] | None = None,
    doubling: bool = False,
) -> Trial:
    """Raise L until g(x) ≤ g(base) + ∇g(base)ᵀd + ½L‖d‖² in the scaling's norm, d = x − base.

    `propose(L)` gives x and anything else to keep; by default a proximal gradient step from
    `base` and the prox's dual. If no L will do, the point returned is the state's. A refused L
    rises to the curvature that was seen, or with `doubling` to 2L.
    """
    scaling = state.scaling
    propose = propose or (lambda L: problem.forward_backward(base, scaling.step / L, state.dual))

    def attempt(carry: tuple[Trial, jax.Array]) -> tuple[PyTree, jax.Array]:
        L, trials = carry[0].lipschitz, carry[0].trials + 1
        x, extra = propose(L)
        # Not from `base`, whose gradient may be extrapolated: momentum would amplify its rounding.
        point = problem.g.evaluate_from(state.point, x)
        observed = quotient(
            2 * linearization_error(problem.g, base, point, scaling.magnitude),
            scaling.square(x - base.x),
        )
        passed, raised = judged(L, observed)
        trial = Trial(point, extra, jnp.where(passed, L, 2 * L if doubling else raised), trials)
        return (trial, passed), ~passed & (trials < _MAX_TRIALS)

    blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(propose, lipschitz)[1])
    trial, passed = repeat(
        attempt, (Trial(base, blank, lipschitz, jnp.int32(0)), jnp.asarray(False))
    )
    if problem.g.quadratic:  # Some L always passes, short of an overflow that the residual shows.
        return trial
    return trial._replace(
        point=select(passed, trial.point, state.point),
        lipschitz=jnp.where(passed, trial.lipschitz, 1),
    )


def judged(lipschitz: jax.Array, observed: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Whether a constant covers the curvature along its step, and the one to try if not."""
    passed = observed <= lipschitz * (1 + 1e-3)  # An exact one must not be refused for rounding.
    return passed, jnp.fmin(jnp.maximum(observed, _LEAST_RISE * lipschitz), _MOST_RISE * lipschitz)


def relaxed(lipschitz: jax.Array, factor: Scalar = RELAXATION) -> jax.Array:
    """The constant to try first. On a linear g it would otherwise fall until steps overflow."""
    return jnp.maximum(factor * lipschitz, jnp.finfo(lipschitz.dtype).eps ** 0.5)
