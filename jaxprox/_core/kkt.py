"""The derivative of a polyhedral problem's solution, from its KKT conditions."""

from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import lax

from jaxprox._core.fixed_point import FixedPoint
from jaxprox._core.implicit import Perturbation
from jaxprox._core.polyhedral import Curvature, Polyhedral
from jaxprox._jax.fallback import where_needed
from jaxprox._jax.numerics import eps, largest, quotient
from jaxprox._jax.precision import precise
from jaxprox._jax.tangents import ZERO, straight_through, with_tangent
from jaxprox._jax.types import PyTree
from jaxprox._linalg.krylov import differentiable_solve
from jaxprox._linalg.null_space import basic_solution, least_norm
from jaxprox._linalg.saddle_point import Solve, factorise
from jaxprox.penalties.ranges import Ranges

Pair = tuple[jax.Array, jax.Array]

# With a barrier, this power of ε goes on the diagonal, for equalities that repeat. So many rounds
# of refinement remove it, and must leave no more than the last power of ε.
_REGULARISATION, _REFINEMENTS, _SOLVED = 0.8, 4, 0.4


def attach(problem: Polyhedral, found: FixedPoint) -> jax.Array:
    """x, the objective and then v, as functions of the problem's arrays."""
    known = jnp.concatenate([found.x, found.value[None], jnp.asarray(found.multipliers)])
    return _implicit(known, problem.without_constants(), problem.constant, found.trusted)


@with_tangent
@precise
def _implicit(primals: PyTree, tangents: PyTree) -> jax.Array:
    _, problem, constant, trusted = primals
    if (perturbation := Perturbation.of(problem, tangents[1], trusted)) is None:
        return jnp.zeros_like(primals[0])
    perturbed, values, pushes, safe = perturbation
    size, known = problem.h.layout.size, safe(_implicit(*primals))
    x, v = known[:size], known[size + 1 :]
    fixed, at, forces = lax.stop_gradient((problem.for_derivatives(), x, v))
    curvature = constant or fixed.curvature(fixed.g.evaluate(at))
    system = _System.at(fixed.ranges, curvature, forces, trusted)
    moves = any(dot is not ZERO for dot in tangents[1].ranges[:3])
    if moves and fixed.ranges.barrier is None:
        # Where more ranges are active than can stay so, some must be let go.
        forces, system = system.basic()
        v = straight_through(forces, v)
    active, z = system.active, fixed.ranges.image(at)
    # A range of weight zero has no force to tell its side by.
    side = jnp.where(fixed.ranges.least < fixed.ranges.most, forces, z - fixed.ranges.upper)
    below = jnp.where(fixed.ranges.least < fixed.ranges.most, forces, z - fixed.ranges.lower) < 0

    def conditions(values: list[jax.Array]) -> tuple[Pair, jax.Array]:
        """The KKT residuals, and the Lagrangian."""
        own = perturbed(values)
        ranges, point = own.ranges, own.g.evaluate(x)
        slopes = jnp.where(side > 0, ranges.most, jnp.where(below, ranges.least, 0))
        slopes = jnp.where(active | jnp.isinf(slopes), 0, slopes)
        kinks = ranges.on_central_path(v, jnp.where(side > 0, ranges.upper, ranges.lower))
        gaps = ranges.image(x) - jnp.where(jnp.isfinite(kinks), kinks, 0)
        pull = jnp.where(active, v, slopes)
        residuals = point.gradient + ranges.adjoint(pull), jnp.where(active, gaps, slopes - v)
        return residuals, point.value + pull @ gaps

    _, (push, value_dot) = jax.jvp(conditions, (values,), (pushes,))
    own = perturbed(values)
    hessian, ranges = own.g.hessian(own.g.evaluate(x)), own.ranges
    compliance = ranges.compliance(v)

    def jacobian(both: jax.Array) -> jax.Array:
        dx, dv = jnp.split(both, [size])
        rows = jnp.where(active, ranges.image(dx) - compliance * dv, -dv)
        return jnp.concatenate([hessian(dx) + ranges.adjoint(jnp.where(active, dv, 0)), rows])

    def solve(both: jax.Array) -> jax.Array:
        return jnp.concatenate(system.solve(*jnp.split(both, [size])))

    both = -differentiable_solve(jacobian, solve)(jnp.concatenate(push))
    return jnp.concatenate([both[:size], value_dot[None], both[size:]])


class _System(NamedTuple):
    """[H Aᵀ; A −compliance] on the active ranges, in equilibrated units."""

    ranges: Ranges
    curvature: Curvature
    v: jax.Array
    active: jax.Array
    trusted: jax.Array
    quick: Solve | None
    """By Cholesky's method."""
    singular: jax.Array
    """Whether that won't do."""

    @classmethod
    def at(cls, ranges: Ranges, curvature: Curvature, v: jax.Array, trusted: jax.Array) -> Self:
        units, _, dual = curvature
        active, quick, singular = ranges.active(v), None, trusted
        if dual is not None:
            quick, regular = dual.on(active)
            singular &= ~regular
        return cls(ranges.scaled(*units), curvature, v / units.v, active, trusted, quick, singular)

    def basic(self) -> tuple[jax.Array, Self]:
        """With other multipliers, whose active ranges are independent."""
        unchanged = self.v, self.active
        v, active = where_needed(self.singular, _crossover, unchanged, self.ranges, *unchanged)
        return v * self.curvature.units.v, self._replace(active=active)

    def solve(self, r: jax.Array, s: jax.Array) -> Pair:
        (units, H, _), ranges, active = self.curvature, self.ranges, self.active
        r, gaps = r / units.gradient, jnp.where(active, s / units.z, 0)
        if ranges.barrier is not None:
            both = self._with_barrier(r, gaps)
        else:
            both = 0 * r, 0 * gaps
            if self.quick:
                both = self._refined(self.quick, r, gaps, self.quick(r, gaps))
            given = H, ranges, active, units.x, r, gaps
            both = where_needed(self.singular, _by_null_space, both, *given)
        dx, dv = ranges.at_kinks(both[0], active, gaps), both[1]
        dx, dv = dx * units.x, jnp.where(active, dv * units.v, -s)
        return jnp.where(self.trusted, dx, 0), jnp.where(self.trusted, dv, 0)

    def _refined(self, solve: Solve, r: jax.Array, s: jax.Array, both: Pair) -> Pair:
        (dx, dv), ranges = both, self.ranges
        s = jnp.where(self.active, s - ranges.image(dx) + ranges.compliance(self.v) * dv, 0)
        more = solve(r - self.curvature.H @ dx - ranges.adjoint(dv), s)
        return dx + more[0], dv + more[1]

    def _with_barrier(self, r: jax.Array, s: jax.Array) -> Pair:
        """The barrier leaves one solution, unless x is free along a whole line. That gives NaN."""
        H, ranges, small = self.curvature.H, self.ranges, eps(r) ** _REGULARISATION
        compliance = ranges.compliance(self.v)
        # The barrier's curvatures spread far both ways from the ratio of a force to a length.
        curved = self.active & (compliance > 0)
        weights = jnp.where(curved, 1 / compliance, 0)
        softest = quotient(1, largest(compliance))
        unit = jnp.maximum(largest(H), jnp.sqrt(softest) * jnp.sqrt(largest(weights)))
        unit = jnp.where(unit > 0, unit, 1)
        weights = jnp.where(self.active & ~curved, unit / small, weights)
        diagonal = small * jnp.where(softest > 0, jnp.minimum(softest, unit), unit)
        solve = factorise(H, jnp.full_like(r, diagonal), ranges.matrix, weights, unit)

        def refine(_: jax.Array, carry: tuple[Pair, jax.Array]) -> tuple[Pair, jax.Array]:
            new = self._refined(solve, r, s, carry[0])
            return new, largest(new[0] - carry[0][0])

        start = (0 * r, 0 * s), largest(r)
        (dx, dv), change = lax.fori_loop(0, _REFINEMENTS + 1, refine, start)
        solved = change <= eps(r) ** _SOLVED * (largest(dx) + small * largest(r) / unit)
        return jnp.where(solved, dx, jnp.nan), jnp.where(solved, dv, jnp.nan)


def _crossover(ranges: Ranges, v: jax.Array, active: jax.Array) -> Pair:
    rows, limits = jnp.where(active[:, None], ranges.all_rows(), 0), ranges.kink(v > 0)[1:]
    new, dropped = basic_solution(rows, v, *limits)
    return jnp.where(active, new, v), active & ~dropped


def _by_null_space(
    H: jax.Array, ranges: Ranges, active: jax.Array, unit: jax.Array, r: jax.Array, s: jax.Array
) -> Pair:
    return least_norm(H, jnp.where(active[:, None], ranges.all_rows(), 0), unit, r, s)
