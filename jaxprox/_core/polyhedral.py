"""A problem whose h is polyhedral, and its quadratic model."""

import math
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import lax

from jaxprox._core.lagrangian import exact_part
from jaxprox._core.problem import Problem
from jaxprox._core.quadratic_program import QuadraticProgram, Units
from jaxprox._jax.numerics import diagonal_of
from jaxprox._jax.types import DType
from jaxprox._linalg.range_space import RangeSpace
from jaxprox.losses.nonsmooth import Nonsmooth
from jaxprox.losses.plus_separable import PlusSeparable
from jaxprox.losses.smooth import Point, Smooth
from jaxprox.penalties.base import Range
from jaxprox.penalties.polyhedral import ranges_of, ridges_of

# The dual's matrix has a row for each range. It is formed for this many, or for so many an unknown.
_FEW_RANGES, _RANGES_AN_UNKNOWN = 512, 3


class Curvature(NamedTuple):
    """What a quadratic model takes from g's Hessian and the ranges' matrix, and nothing else."""

    units: Units
    H: jax.Array
    """In those units, like `dual`."""
    dual: RangeSpace | None


class Polyhedral(Problem):
    """g plus `ranges`, which stand for all of h and for a piecewise linear loss.

    `h` is only the part with an exact prox. Any ridge in it counts as part of g.
    """

    static = ("constraints", "loss_rows")
    has_multipliers = True
    constant: Curvature | None = None
    """That of a quadratic g. It is worked out here, once for all the solves that share it."""

    def __init__(self, problem: Problem, dtype: DType, barrier: jax.Array | None = None) -> None:
        self.loss, self.h, self.remainder = problem.loss, exact_part(problem.h), problem.remainder
        model, rows = problem.predictor and problem.predictor.model, None
        if isinstance(model, Nonsmooth):
            self.loss, rows = _Nothing(), _as_ranges(model, dtype)
        ranges, self.constraints = ranges_of(problem.h, dtype, rows)
        end = len(ranges.matrix)
        self.loss_rows = rows and (end - len(rows[0]), end)
        self.ranges = ranges if barrier is None else ranges.with_barrier(barrier)
        self.ridges = ridges_of(problem.h, dtype)
        if self.quadratic:
            own = lax.stop_gradient(self.replace())
            if g := own.predictor:
                own = own.replace(loss=g.without_response(dtype))
            self.constant = own.curvature(own.g.evaluate(jnp.zeros(self.h.layout.size, dtype)))

    @property
    def g(self) -> Smooth:
        g = super().g
        return g if self.ridges is None else PlusSeparable(g, self.ridges)

    @property
    def quadratic(self) -> bool:
        return self.loss.quadratic and self.remainder is None

    @property
    def convex(self) -> bool:
        return self.loss.convex and self.remainder is None

    @property
    def is_its_model(self) -> bool:
        """Whether its data are those of a quadratic program. Least squares rounds its Hessian."""
        return self.quadratic and self.predictor is None

    @property
    def has_dual_matrix(self) -> bool:
        few = self.ranges.lower.size <= max(_FEW_RANGES, _RANGES_AN_UNKNOWN * self.h.layout.size)
        return few and not self.loss_rows and self.ranges.barrier is None

    @property
    def may_recede(self) -> bool:
        return False

    def extend(self, x: jax.Array, cache: Point) -> Point:
        point = self.loss.extend(x, cache)
        for term in (self.remainder, self.ridges):
            point = point if term is None else PlusSeparable(self.loss, term).added_to(point)
        return point

    def objective(self, point: Point) -> jax.Array:
        return point.value + self.ranges.value(point.x)

    def feasible(self, x: jax.Array) -> jax.Array:
        return self.ranges.within_bounds(x)

    def curvature(self, point: Point) -> Curvature:
        if self.constant is not None:
            return self.constant
        H, ranges = self.g.matrix(point), self.ranges
        units = Units.equilibrating(H, ranges)
        H = H * (units.x[:, None] / units.gradient[None, :])
        if not self.has_dual_matrix:
            return Curvature(units, H, None)
        return Curvature(units, H, RangeSpace.of(H, ranges.scaled(*units).all_rows()))

    def model(self, point: Point, curvature: Curvature) -> QuadraticProgram:
        """That of Newton's method at a point, in the curvature's units."""
        units, H, _ = curvature
        ranges = self.ranges.scaled(*units)
        qp = QuadraticProgram(H, point.x / units.x, point.gradient / units.gradient, ranges)
        if self.is_its_model:
            return qp
        # For a sum of squares, this bounds the terms of each entry of the gradient.
        squares = jnp.abs(diagonal_of(H) * (2 * point.value / units.objective))
        return qp._replace(hidden=jnp.sqrt(squares))

    def without_constants(self) -> Self:
        return self.replace(constant=None)

    def of_constraints(self, v: jax.Array) -> tuple[jax.Array, ...]:
        """The multipliers that users see."""
        return tuple(v[k : k + math.prod(shape)].reshape(shape) for k, shape in self.constraints)

    def from_constraints(self, given: tuple[jax.Array, ...]) -> jax.Array:
        """A multiplier for each row of the matrix: NaN for those that users don't see."""
        v = jnp.full(len(self.ranges.matrix), jnp.nan, self.ranges.matrix.dtype)
        for (k, _), own in zip(self.constraints, given, strict=False):
            v = v.at[k : k + own.size].set(own.ravel())
        return v


def is_piecewise_linear(model: object) -> bool:
    return isinstance(model, Nonsmooth) and model.is_support_function and model.row_separable


class _Nothing(Smooth):
    quadratic = convex = True

    def value(self, x: jax.Array) -> jax.Array:
        return jnp.zeros((), x.dtype)

    def matrix(self, point: Point) -> jax.Array:
        return jnp.zeros(point.x.shape * 2, point.x.dtype)


def _as_ranges(model: Nonsmooth, dtype: DType) -> tuple[jax.Array, Range]:
    """A loss that is the greatest v·residual over an interval of v, for each row."""
    kinks, far = -model.with_offset(-model.target), jnp.full(model.y.shape, jnp.inf, dtype)
    least, most = (model.weights * model.project(side * far, slice(None)) for side in (-1, 1))
    return model.X.to_matrix(dtype), Range(kinks, kinks, least, most)
