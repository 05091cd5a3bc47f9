"""Terms φ(Bx), and all of them as one, whose operator is each B above the next."""

import math
from collections.abc import Iterator

import jax
import jax.numpy as jnp
import numpy as np

from jaxprox._jax.layout import Layout, ravel
from jaxprox._jax.module import Module
from jaxprox._jax.types import DType, Shape
from jaxprox.operators.base import Operator
from jaxprox.penalties.proximable import Proximable, value_near


class Coupled(Module):
    """φ(Bx), for a φ with an exact prox."""

    takes_diagonal_steps = False
    """Whether it has `dual_curvature`."""

    def __init__(self, penalty: Proximable, operator: Operator) -> None:
        self.penalty, self.operator = penalty, operator

    def value(self, x: jax.Array) -> jax.Array:
        return value_near(self.penalty.value, self.penalty.prox, self.operator @ x, x)

    def dual_curvature(self, step: jax.Array) -> jax.Array:
        """A diagonal that dominates B·diag(step)·Bᵀ."""
        raise NotImplementedError


class Constraint(Coupled):
    """The term of a `LinearConstraint`, whose multipliers the user sees."""

    static = ("rows",)

    def __init__(self, penalty: Proximable, operator: Operator, rows: Shape) -> None:
        super().__init__(penalty, operator)
        self.rows = rows

    def multiplier_shape(self, leaf: Shape) -> Shape:
        return self.rows + leaf[len(self.operator.input_shape) :]


class Identity(Operator):
    def __init__(self, shape: Shape) -> None:
        self.input_shape = self.output_shape = shape

    def forward(self, x: jax.Array) -> jax.Array:
        return x


class Itself(Identity):
    """For the term that the solution is to be a prox of, so that its zeros and ties are exact."""

    def exact_zeros(self, x: jax.Array, image: jax.Array) -> jax.Array:
        return image


class Stack(Operator):
    """The terms of each leaf of x, as one function of one linear map of the flat x."""

    static = ("layout", "images")

    def __init__(self, terms: list[tuple[Coupled, ...]], layout: Layout) -> None:
        self.terms, self.layout = terms, layout
        shapes = [
            term.operator.output_shape + shape[len(term.operator.input_shape) :]
            for own, shape in zip(terms, layout.shapes, strict=True)
            for term in own
        ]
        self.images = Layout(jax.tree.structure([0] * len(shapes)), tuple(shapes))
        self.input_shape, self.output_shape = (layout.size,), (self.images.size,)

    def forward(self, x: jax.Array) -> jax.Array:
        leaves = self.layout.split(x)
        return ravel([term.operator @ leaves[k] for k, term, _ in self._each()])

    def backward(self, r: jax.Array) -> jax.Array:
        leaves = [jnp.zeros(shape, r.dtype) for shape in self.layout.shapes]
        for k, term, (part,) in self._each(r):
            leaves[k] += term.operator.adjoint(part)
        return ravel(leaves)

    def exact_zeros(self, x: jax.Array, image: jax.Array) -> jax.Array:
        leaves = self.layout.split(x)
        for k, term, (part,) in self._each(image):
            leaves[k] = term.operator.exact_zeros(leaves[k], part)
        return ravel(leaves)

    def tied_steps(self, step: jax.Array) -> jax.Array:
        return ravel([term.penalty.tied_steps(*parts) for _, term, parts in self._each(step)])

    def prox(self, image: jax.Array, step: jax.Array) -> jax.Array:
        """That of φ, for steps that have been through `tied_steps`."""
        return ravel([term.penalty.prox(*parts) for _, term, parts in self._each(image, step)])

    def value(self, image: jax.Array) -> jax.Array:
        """That of φ, at a point that its prox has given."""
        return jnp.asarray(sum(term.penalty.value(*parts) for _, term, parts in self._each(image)))

    def constrains(self) -> np.ndarray:
        """Which entries of the image belong to a term that may be infinite."""
        flags = [term.penalty.constrains for _, term, _ in self._each()]
        return np.repeat(flags, [math.prod(shape) for shape in self.images.shapes])

    def of_constraints(self, multipliers: jax.Array) -> tuple[jax.Array, ...]:
        """Those that users see."""
        each = self._each(multipliers)
        return tuple(v[: term.rows[0]] for _, term, (v,) in each if isinstance(term, Constraint))

    def from_constraints(self, given: tuple[jax.Array, ...], dtype: DType) -> jax.Array:
        """All multipliers, with zeros for those that users don't see."""
        parts, own = [], iter(given)
        for (_, term, _), shape in zip(self._each(), self.images.shapes, strict=True):
            seen = isinstance(term, Constraint) and (v := next(own)).size
            parts.append(v if seen else jnp.zeros(shape, dtype))
        return ravel(parts)

    def _each(self, *images: jax.Array) -> Iterator[tuple[int, Coupled, list[jax.Array]]]:
        """Each term with the number of its leaf, and its parts of these vectors."""
        terms = [(k, term) for k, own in enumerate(self.terms) for term in own]
        for (k, term), *parts in zip(terms, *map(self.images.split, images), strict=True):
            yield k, term, parts
