"""A batch of least-squares problems on a CPU whose Hessian is one matrix, formed once."""

from typing import cast

import jax
import jax.numpy as jnp
from jax import lax

from jaxprox._core.problem import Problem
from jaxprox._jax.batching import nominal
from jaxprox._jax.control import when
from jaxprox._jax.numerics import diagonal_of, null_curvature
from jaxprox._jax.types import DType, PyTree, Scalar
from jaxprox._jax.xla import in_one_kernel
from jaxprox._linalg.factor import Factor
from jaxprox.losses.predictor import LinearPredictor

# Up to this condition number times the ridge, two rounds of refinement remove the ridge.
_REGULAR = 0.01


def shares_hessian(problem: Problem, batched: Problem, size: int) -> bool:
    """Whether a batch of that size does, and should form it. `batched` has a flag for each leaf."""
    g, unknowns = problem.predictor, problem.h.layout.size
    if problem.has_multipliers or problem.matrix_free or not (g and g.quadratic and g.convex):
        return False
    flags = cast(LinearPredictor, batched.loss).model
    if any(jax.tree.leaves((flags.X, flags.sample_weight))):
        return False
    if problem.remainder is not None or not problem.h.piecewise_quadratic:
        return False
    # A wide design would otherwise never give so large a matrix.
    return g.forms_matrix(unknowns) and (
        unknowns <= nominal(size) or not problem.working_set_size()
    )


def hessian_of(problem: Problem, dtype: DType) -> jax.Array:
    assert problem.predictor is not None
    g = problem.predictor.without_response(dtype)
    return g.matrix(g.evaluate(jnp.zeros(problem.h.layout.size, dtype)))


def is_regular(conditioning: jax.Array, relative_ridge: Scalar) -> jax.Array:
    """Whether a support with this `Factor.conditioning` has one solution, that the factor gives."""
    return conditioning * relative_ridge < _REGULAR


def solve_on_each(
    H: jax.Array, shifts: jax.Array, supports: jax.Array, sides: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """For each row, the solution with H + diag(shift) on its support, and if that is regular."""
    ridge = null_curvature(H) * diagonal_of(H)

    def solve(factor: Factor, own: PyTree) -> tuple[Factor, PyTree]:
        shift, support, side = own

        def add(j: jax.Array, factor: Factor) -> Factor:
            return when(support[j], lambda f: f.added(H, j, shift[j] + ridge[j], ridge[j]), factor)

        def refine(_: jax.Array, both: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
            change = jnp.where(support, factor.solve(both[1]), 0)
            return both[0] + change, (factor.shift - shift) * change

        factor = lax.fori_loop(jnp.uint32(0), jnp.uint32(len(H)), add, factor.cleared(True))
        solution, _ = lax.fori_loop(0, 3, refine, (0 * side, side))
        return factor, (
            solution,
            is_regular(factor.conditioning(diagonal_of(H)), null_curvature(H)),
        )

    rows = shifts, supports, sides
    return in_one_kernel(lambda: lax.scan(solve, Factor.empty(ridge), rows)[1])
