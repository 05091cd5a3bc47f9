"""The augmented Lagrangian of a problem with terms φ(Bx), or with a loss that has a kink.

For multipliers v and weights σ, each such term is replaced by its Moreau envelope, the least value
of φ(u) + vᵀ(Bx − u) + ½‖Bx − u‖²_σ over u. What is left is a smooth g plus an h with an exact prox.
Its minimiser is the true one just when the update v ← v + σ(Bx − u) changes nothing.
"""

from typing import cast

import jax
import jax.numpy as jnp
from jax import lax

from jaxprox._core.fixed_point import FixedPoint
from jaxprox._core.implicit import attach
from jaxprox._core.problem import Multipliers, Problem
from jaxprox._jax.numerics import last, quotient, sum_of
from jaxprox._jax.precision import precise
from jaxprox._jax.tangents import perturbed_part, with_tangent
from jaxprox._jax.types import DType, Product, PyTree, Scalar, Shape
from jaxprox._linalg.krylov import differentiable_solve, solve_iteratively
from jaxprox._linalg.probing import matrix_of, mean_square
from jaxprox.losses.nonsmooth import Nonsmooth
from jaxprox.losses.predictor import LinearPredictor
from jaxprox.losses.smooth import Point, Restrictable, Smooth
from jaxprox.operators.base import Reuse
from jaxprox.penalties.bound import Bound
from jaxprox.penalties.coupled import Coupled, Itself, Stack
from jaxprox.penalties.terms import Terms


def nearest(coupled: Stack, image: jax.Array, at: Multipliers) -> jax.Array:
    """The u of the envelope."""
    return coupled.prox(image + at.values / at.sigma, 1 / at.sigma)


def _slopes(coupled: Stack, image: jax.Array, at: Multipliers) -> jax.Array:
    """The envelope's gradient, which is the next v. It is exactly 0 where φ is flat."""
    return at.sigma * ((image + at.values / at.sigma) - nearest(coupled, image, at))


def _envelope(coupled: Stack, image: jax.Array, at: Multipliers) -> jax.Array:
    u = nearest(coupled, image, at)
    return coupled.value(u) + sum_of((at.values + at.sigma / 2 * (image - u)) * (image - u))


class Augmented(Restrictable):
    """g plus the envelopes. On a working set, `positions` says where in x each entry belongs."""

    def __init__(self, g: Smooth, coupled: Stack, at: Multipliers, gram: jax.Array | None) -> None:
        self.g, self.coupled, self.at, self.gram = g, coupled, at, gram
        self.positions: jax.Array | None = None
        self.matrix_free = g.matrix_free

    @property
    def convex(self) -> bool:  # type: ignore[override]
        return self.g.convex

    @property
    def may_recede(self) -> bool:  # type: ignore[override]
        return self.g.may_recede

    def _forward(self, x: jax.Array) -> jax.Array:
        if self.positions is not None:
            whole = jnp.zeros(self.coupled.layout.size, x.dtype)
            x = whole.at[self.positions].add(x, mode="drop")
        return self.coupled.forward(x)

    def _adjoint(self, v: jax.Array) -> jax.Array:
        x = self.coupled.backward(v)
        return x if self.positions is None else x.at[self.positions].get(mode="fill", fill_value=0)

    def _added_to(self, point: Point) -> Point:
        image = self._forward(point.x)
        return point._replace(
            value=point.value + _envelope(self.coupled, image, self.at),
            gradient=point.gradient + self._adjoint(_slopes(self.coupled, image, self.at)),
        )

    def value(self, x: jax.Array) -> jax.Array:
        return self.g.value(x) + _envelope(self.coupled, self._forward(x), self.at)

    def evaluate(self, x: jax.Array) -> Point:
        return self._added_to(self.g.evaluate(x))

    def extend(self, x: jax.Array, cache: PyTree) -> Point:
        return self._added_to(self.g.extend(x, cache))

    def _middle(self, point: Point) -> Product:
        return jax.linearize(lambda w: _slopes(self.coupled, w, self.at), self._forward(point.x))[1]

    def _own_hessian(self, point: Point) -> Product:
        middle = self._middle(point)
        return lambda v: self._adjoint(middle(self._forward(v)))

    def hessian(self, point: Point) -> Product:
        g = self.g.replace(exact_curvature=self.exact_curvature)
        first, second = g.hessian(point), self._own_hessian(point)
        return lambda v: first(v) + second(v)

    def forms_matrix(self, size: int) -> bool:
        return self.g.forms_matrix(size)

    def matrix(self, point: Point) -> jax.Array:
        x, rows = point.x, self.coupled.images.size
        scratch = max(rows, self.coupled.layout.size)
        if rows < x.size:  # A few constraints take fewer products by row.
            B = matrix_of(self._adjoint, rows, x.dtype, scratch)
            own = B.T @ jax.vmap(self._middle(point), 1, 1)(B)
        else:
            own = matrix_of(self._own_hessian(point), x.size, x.dtype, scratch)
        return (self.g.matrix(point) if self.gram is None else self.gram) + (own + own.T) / 2

    def diagonal(self, point: Point) -> jax.Array:
        root = jnp.sqrt(jnp.abs(self._middle(point)(jnp.ones_like(self.at.sigma))))
        own = mean_square(lambda e: self._adjoint(root * e), root.shape, root.dtype, probes=8)
        return self.g.diagonal(point) + own

    def working_set_size(self) -> int:
        return self.g.working_set_size() if isinstance(self.g, Restrictable) else 0

    def restrict(self, rows: jax.Array, count: Scalar, previous: Reuse | None = None) -> Smooth:
        previous = previous and previous._replace(result=previous.result.g)
        h = Terms([], self.coupled.layout)  # For the positions of a working set alone.
        used = h.restrict_layout(rows).per_entry(last(count, rows.size))
        return self.replace(
            g=cast(Restrictable, self.g).restrict(rows, count, previous),
            gram=None,
            positions=jnp.where(used, h.positions(rows), h.layout.size),
        )


class Lagrangian(Problem):
    """A problem whose `h` is only the part with an exact prox. `at` gives the one to solve."""

    static = ("dtype",)
    has_multipliers = True

    def __init__(self, problem: Problem, dtype: DType) -> None:
        self.dtype, self.plain, self.remainder = dtype, problem.loss, problem.remainder
        h, self.h = problem.h, exact_part(problem.h)
        self.coupled = (
            Stack([each.coupled for each in h.penalties], h.layout) if h.iterative else None
        )
        self.gram = _constant_gram(problem.replace(h=self.h), dtype)

    @property
    def model(self) -> Nonsmooth | None:
        """The linear model, if it is one with a kink."""
        model = self.plain.model if isinstance(self.plain, LinearPredictor) else None
        return model if isinstance(model, Nonsmooth) else None

    @property
    def sizes(self) -> tuple[int, int]:
        """The numbers of multipliers for the terms and for the rows."""
        terms = self.coupled.images.size if self.coupled else 0
        return terms, len(self.model.y) if self.model else 0

    @property
    def loss(self) -> Smooth:  # type: ignore[override]
        """With any multipliers. Only its structure is used, and whether it is finite."""
        ones = jnp.ones(sum(self.sizes), self.dtype)
        return self.at(Multipliers(0 * ones, ones)).loss

    def parts(self, at: Multipliers) -> tuple[Multipliers, Multipliers]:
        count = self.sizes[0]
        return Multipliers(*(a[:count] for a in at)), Multipliers(*(a[count:] for a in at))

    def smoothed(self, at: Multipliers) -> Smooth:
        """The loss alone."""
        if not self.model:
            return self.plain
        values, sigma = self.parts(at)[1]
        return self.plain.replace(model=self.model.augmented(values, sigma[0]))

    def at(self, at: Multipliers) -> Problem:
        g = self.smoothed(at)
        g = Augmented(g, self.coupled, self.parts(at)[0], self.gram) if self.coupled else g
        return Problem(g, self.h).replace(remainder=self.remainder, basis=self.basis)

    def updated(self, x: jax.Array, at: Multipliers) -> jax.Array:
        """The next v."""
        values = []
        if self.coupled:
            values.append(_slopes(self.coupled, self.coupled.forward(x), self.parts(at)[0]))
        if self.model:
            g = cast(LinearPredictor, self.smoothed(at))
            slopes = cast(Nonsmooth, g.model).next_multipliers(g.predict(x))
            values.append(jnp.where(g.model.weights > 0, slopes, 0))
        return jnp.concatenate(values)

    def weights(self, like: jax.Array) -> jax.Array:
        """What each multiplier counts for."""
        ones = jnp.ones(self.sizes[0], like.dtype)
        return jnp.append(ones, self.model.weights) if self.model else ones

    def following_data(self, found: FixedPoint) -> Multipliers:
        """The multipliers with derivatives, so that the solution `at` them is the true one."""
        values, sigma = cast(Multipliers, found.multipliers)
        return Multipliers(_at_fixed_point(values, self, found), sigma)


def exact_part(h: Terms) -> Terms:
    return h.replace(penalties=[each._replace(coupled=()) for each in h.penalties])


def with_all_coupled(h: Terms) -> Terms:
    """The same h, with each exact part that has no pieces among the terms φ(Bx)."""

    def coupled(own: Bound, shape: Shape) -> Bound:
        if own.exact.piecewise_quadratic:
            return own
        return Bound.zero((*own.coupled, Coupled(own.exact, Itself(shape))))

    return h.replace(penalties=list(map(coupled, h.penalties, h.layout.shapes)))


def _constant_gram(problem: Problem, dtype: DType) -> jax.Array | None:
    """The Hessian of least squares, for all subproblems to share, if it is no larger than X."""
    g, size = problem.predictor, problem.h.layout.size
    if not (g and g.quadratic and g.forms_matrix(size)) or problem.working_set_size():
        return None
    g = lax.stop_gradient(g)
    return g.matrix(g.evaluate(jnp.zeros(size, dtype))) if size <= g.model.X.shape[0] else None


@with_tangent
@precise
def _at_fixed_point(primals: PyTree, tangents: PyTree) -> jax.Array:
    _, problem, found = primals
    values, sigma = _at_fixed_point(*primals), found.multipliers.sigma
    build, moving, dots = perturbed_part(problem, tangents[1])
    if not dots:
        return jnp.zeros_like(values)

    def update(values: jax.Array, moving: dict[int, jax.Array]) -> jax.Array:
        own, at = build(moving), Multipliers(values, sigma)
        return own.updated(attach(own.at(at), found, None)[:-1], at)

    dots = {k: jnp.where(found.trusted, dot, 0) for k, dot in dots.items()}
    push = jax.jvp(lambda moving: update(values, moving), (moving,), (dots,))[1]
    # In these units the identity less the update's Jacobian is symmetric, and close to 1 or to 0.
    unit = jnp.sqrt(lax.stop_gradient(problem.weights(values)) / sigma)
    jacobian = jax.linearize(lambda values: update(values, moving), values)[1]

    def M(u: jax.Array) -> jax.Array:
        return u - unit * jacobian(quotient(u, unit))

    def solve(rhs: jax.Array) -> jax.Array:
        return solve_iteratively(M, jnp.where(found.trusted, rhs, 0))

    return quotient(differentiable_solve(M, solve)(unit * push), unit)
