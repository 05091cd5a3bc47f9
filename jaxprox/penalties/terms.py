"""A tree of penalties as one function of the flat vector."""

import functools
import math
from collections.abc import Iterator
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp

from jaxprox._jax.layout import Layout, ravel, structure_of
from jaxprox._jax.module import Module
from jaxprox._jax.numerics import last
from jaxprox._jax.types import ArrayLike, DType, PenaltyTree, PyTree, Scalar, Shape
from jaxprox.penalties import dual_prox
from jaxprox.penalties.base import Penalty, Pieces, is_joint
from jaxprox.penalties.bound import Bound
from jaxprox.penalties.coupled import Constraint
from jaxprox.penalties.joint import Merged, joined
from jaxprox.penalties.separable import Zero

# An iterative prox is solved to this fraction of the residual, so that its error stays unseen.
PROX_ACCURACY = 1e-2


class Dual(NamedTuple):
    """What iterative proxes carry from one call to the next. Closed forms carry `None`."""

    guesses: list[jax.Array | None]
    accuracy: jax.Array
    max_steps: jax.Array
    error: jax.Array


def covered(h: PenaltyTree, x: PyTree) -> list[tuple[Penalty, PyTree]]:
    """Each leaf of x with its penalty, from a pytree prefix of them. A joint one has a subtree."""

    def is_term(node: Any) -> bool:
        return node is None or isinstance(node, Penalty)

    terms, structure = jax.tree.leaves(h, is_term), structure_of(h, is_term)
    for term in terms:
        if not is_term(term):
            raise TypeError(
                f"h must be a penalty, None, or a pytree of them, but holds {term!r}; build one "
                "such as penalties.L1(lam), or penalties.Custom(value, prox)."
            )
    try:
        subtrees = structure.flatten_up_to(x)
    except ValueError:
        raise ValueError(
            f"h has the structure {structure}, which is not a prefix of x's "
            f"{jax.tree.structure(x)}; give a penalty or None for each part of x. To add "
            "penalties on one part, write h1 + h2."
        ) from None
    return [
        (Zero() if term is None else term, part)
        for term, subtree in zip(terms, subtrees, strict=True)
        for part in ([subtree] if is_joint(term) else jax.tree.leaves(subtree))
        if jax.tree.leaves(part)
    ]


class Terms(Module):
    """One bound penalty for each leaf of x."""

    static = ("layout",)

    def __init__(self, penalties: list[Bound], layout: Layout) -> None:
        self.penalties, self.layout = penalties, layout

    @classmethod
    def bind(cls, parts: list[tuple[Penalty, PyTree]], layout: Layout, dtype: DType) -> Self:
        """From what `covered` gives."""
        pairs = [joined(h, Layout.of(x)) if is_joint(h) else (h, x.shape) for h, x in parts]
        if len(pairs) < len(layout.shapes):
            layout = Merged(layout.structure, tuple(shape for _, shape in pairs), layout)
        return cls([Bound.of(h, shape, dtype).convexified() for h, shape in pairs], layout)

    @property
    def iterative(self) -> bool:
        """Whether the prox takes an iteration on the multipliers of terms φ(Bx)."""
        return any(h.coupled for h in self.penalties)

    @property
    def separable(self) -> bool:
        smooth = all(each.penalty.separable for h in self.penalties for each in h.remainder)
        return smooth and not self.iterative and all(h.exact.separable for h in self.penalties)

    @property
    def piecewise_quadratic(self) -> bool:
        """Whether all but any remainder is."""
        return not self.iterative and all(h.exact.piecewise_quadratic for h in self.penalties)

    @property
    def multiplier_shapes(self) -> list[Shape]:
        """For each `LinearConstraint`."""
        each = zip(self.penalties, self.layout.shapes, strict=True)
        terms = [(term, shape) for h, shape in each for term in h.coupled]
        return [t.multiplier_shape(shape) for t, shape in terms if isinstance(t, Constraint)]

    def pieces(self, dtype: DType) -> Pieces:
        """The pieces of each entry of the flat vector, or a float for what all share."""

        def flat(*parts: ArrayLike) -> ArrayLike:
            if all(type(part) is float and part == parts[0] for part in parts):
                return parts[0]  # Such as no bound, which then compiles to nothing.
            pairs = zip(parts, self.layout.shapes, strict=True)
            return ravel([jnp.full(shape, part, dtype) for part, shape in pairs])

        return jax.tree.map(flat, *(h.exact.pieces() for h in self.penalties))

    def unpenalised(self, dtype: DType) -> jax.Array:
        """The entries of the flat vector on which a piecewise quadratic h has no effect."""
        pieces = jax.lax.stop_gradient(self).pieces(dtype)
        same = [jnp.asarray(own) == none for own, none in zip(pieces, Pieces(), strict=True)]
        return functools.reduce(jnp.logical_and, same, jnp.ones(self.layout.size, bool))

    def each(self, *vectors: jax.Array) -> Iterator[tuple[Any, ...]]:
        """Each penalty with its part of the vectors."""
        return zip(self.penalties, *map(self.layout.split, vectors), strict=True)

    def __call__(self, x: jax.Array) -> jax.Array:
        return functools.reduce(jnp.add, (h.finite_value(leaf) for h, leaf in self.each(x)))

    def summands(self, x: jax.Array) -> jax.Array:
        """A vector whose sum is h(x): each entry's own term, if h has pieces."""
        if self.piecewise_quadratic:
            return self.pieces(x.dtype).values(x)
        return jnp.zeros_like(x).at[0].set(self(x))

    def tied_steps(self, step: jax.Array) -> jax.Array:
        """The largest steps below `step` that the proxes accept."""
        each = self.each(step)
        return ravel([t if h.takes_diagonal_steps else jnp.full_like(t, t.min()) for h, t in each])

    def first_dual(self, x: jax.Array) -> Dual | None:
        if not self.iterative:
            return None
        guesses = [dual_prox.first_dual(h, leaf) if h.coupled else None for h, leaf in self.each(x)]
        zero = jnp.zeros((), x.dtype)
        return Dual(guesses, zero + PROX_ACCURACY, jnp.int32(dual_prox.MAX_DUAL_STEPS), zero)

    def prox(self, u: jax.Array, step: jax.Array, dual: Dual | None) -> tuple[jax.Array, PyTree]:
        """The prox for tied steps, and the dual to start the next call from."""
        if dual is None:
            return ravel([h.prox(leaf, t) for h, leaf, t in self.each(u, step)]), None
        results = [
            (h.prox(leaf, t), None, None)
            if guess is None
            else dual_prox.warm_prox(h, leaf, t, guess, dual.accuracy, dual.max_steps)
            for (h, leaf, t), guess in zip(self.each(u, step), dual.guesses, strict=True)
        ]
        parts, guesses, errors = map(list, zip(*results, strict=True))
        return ravel(parts), dual._replace(guesses=guesses, error=jnp.max(ravel(errors)))

    def split(self) -> tuple[Self, Self | None]:
        """The convex terms, and the smooth remainder if there is one."""
        if not any(h.remainder for h in self.penalties):
            return self, None
        convex = [h._replace(remainder=()) for h in self.penalties]
        smooth = [Bound.zero(remainder=h.remainder) for h in self.penalties]
        return self.replace(penalties=convex), self.replace(penalties=smooth)

    def with_remainders(self, smooth: Self) -> Self:
        """With those of other terms added."""
        pairs = zip(self.penalties, smooth.penalties, strict=True)
        joined = [h._replace(remainder=h.remainder + other.remainder) for h, other in pairs]
        return self.replace(penalties=joined)

    # Working sets choose among the rows of the first leaf; any other leaf is always in.

    def restrict(self, rows: jax.Array, used: Scalar) -> Self:
        """h on these rows, of which only the last `used` may be nonzero."""
        first, shape = self.penalties[0], self.layout.shapes[0]
        if first.exact.first.depends_on_differences:  # An unused row must be nobody's neighbour.
            rows = jnp.where(last(used, rows.size), rows, shape[0])
        first = first.restrict(rows, shape)
        return self.restrict_layout(rows).replace(penalties=[first, *self.penalties[1:]])

    def restrict_layout(self, rows: jax.Array) -> Self:
        shape, *others = self.layout.shapes
        return self.replace(
            layout=Layout(self.layout.structure, ((rows.size, *shape[1:]), *others))
        )

    def positions(self, rows: jax.Array) -> jax.Array:
        """Where the restricted vector's entries lie in the full one."""
        shape = self.layout.shapes[0]
        width = math.prod(shape[1:])
        chosen = rows[:, None] * width + jnp.arange(width, dtype=rows.dtype)[None, :]
        always = jnp.arange(math.prod(shape), self.layout.size, dtype=rows.dtype)
        return jnp.concatenate([chosen.ravel(), always])

    def per_entry(self, rows: jax.Array) -> jax.Array:
        """A mask of the flat vector, from one of the first leaf's rows."""
        first = jnp.repeat(rows, math.prod(self.layout.shapes[0][1:]))
        return jnp.pad(first, (0, self.layout.size - first.size), constant_values=True)

    def by_row(self, scores: jax.Array) -> jax.Array:
        """The highest score in each row, or in the groups that it is part of."""
        pooled = self.penalties[0].exact.first.pool(self.layout.split(scores)[0])
        return jnp.max(pooled.reshape(len(pooled), -1), axis=1)
