"""Recognising a polyhedral h, and writing it as ranges and ridges."""

import math
from collections.abc import Iterator

import jax
import jax.numpy as jnp
import numpy as np

from jaxprox._input.arrays import extreme
from jaxprox._jax.layout import ravel
from jaxprox._jax.module import Module
from jaxprox._jax.types import ArrayLike, DType, Shape
from jaxprox.penalties.base import Range
from jaxprox.penalties.coupled import Constraint, Coupled, Identity
from jaxprox.penalties.proximable import Proximable, Summand, is_constant
from jaxprox.penalties.ranges import Ranges
from jaxprox.penalties.terms import Terms

_NO_RANGE = Range(0.0, 0.0, 0.0, 0.0)


class Ridges(Module):
    """½ Σ weights·(x − centres)², with a row of each for every ridge."""

    def __init__(self, weights: jax.Array, centres: jax.Array) -> None:
        self.weights, self.centres = weights, centres

    def __call__(self, x: jax.Array) -> jax.Array:
        offsets = x[None, :] - self.centres
        return jnp.sum(self.weights * offsets * offsets) / 2


def is_polyhedral(h: Terms) -> bool:
    """Whether h is a sum of ranges, but for any ridge on x and any smooth remainder."""
    return all(
        not part.rotations
        and all(each.has_ranges and not (term and _has_ridge(each)) for each in part.summands)
        for _, part, term in _parts(h)
    )


def has_inequalities(h: Terms) -> bool:
    """Whether h may have some, from a linear constraint, bounds or the simplex."""
    summands = (each for _, part, _ in _parts(h) for each in part.summands)
    return any(each.has_ranges and each.penalty.constrains for each in summands)


def ranges_of(
    h: Terms, dtype: DType, of_loss: tuple[jax.Array, Range] | None = None
) -> tuple[Ranges, tuple[tuple[int, Shape], ...]]:
    """A polyhedral h, and any rows of a loss after its own.

    Also, for each `LinearConstraint`, its first row and the shape of its multipliers.
    """
    sizes = list(map(math.prod, shapes := h.layout.shapes))
    matrices, on_rows, constraints = [jnp.zeros((0, sum(sizes)), dtype)], [], []
    on_leaves: list[list[Range]] = [[] for _ in shapes]
    for k, part, term in _parts(h):
        shape, matrix = shapes[k], None
        if term:
            trailing = shape[len(term.operator.input_shape) :]
            shape, matrix = term.operator.output_shape + trailing, term.operator.to_matrix(dtype)
            matrix = jnp.kron(matrix, jnp.eye(trailing[0], dtype=dtype)) if trailing else matrix
        if isinstance(term, Constraint):
            constraints.append((sum(map(len, matrices)), term.multiplier_shape(shapes[k])))
        for own in (own for each in part.summands for own in _ranges(each, shape, dtype)):
            if matrix is None and not own.summed:
                on_leaves[k].append(own)
                continue
            rows = jnp.ones((1, sizes[k]), dtype) if matrix is None else matrix
            rows = jnp.sum(rows, axis=0, keepdims=True) if own.summed else rows
            matrices.append(jnp.pad(rows, ((0, 0), (sum(sizes[:k]), sum(sizes[k + 1 :])))))
            on_rows.append((own, () if own.summed else shape))
    if of_loss:
        matrices.append(of_loss[0])
        on_rows.append((of_loss[1], of_loss[0].shape[:1]))
    every = on_rows + _by_copy(on_leaves, shapes, _NO_RANGE)
    lower, upper, least, most = (
        ravel([jnp.full(shape, own[field], dtype) for own, shape in every]) for field in range(4)
    )
    least, most = (
        jnp.where(_is_infinite(slope, dtype), limit, slope)
        for slope, limit in ((least, -np.inf), (most, np.inf))
    )
    return Ranges(jnp.vstack(matrices), lower, upper, least, most), tuple(constraints)


def ridges_of(h: Terms, dtype: DType) -> Ridges | None:
    on_leaves: list[list[tuple[ArrayLike, ArrayLike]]] = [[] for _ in h.penalties]
    for k, part, _ in _parts(h):
        for each in filter(_has_ridge, part.summands):
            weight = each.pieces().ridge
            weight = jnp.where(_is_infinite(weight, dtype) & _may_pin(each), 0, weight)
            on_leaves[k].append((weight, each.to_centre(0.0)))
    if not (every := _by_copy(on_leaves, h.layout.shapes, (0.0, 0.0))):
        return None
    flat = (ravel([jnp.full(shape, own[field], dtype) for own, shape in every]) for field in (0, 1))
    return Ridges(*(each.reshape(-1, h.layout.size) for each in flat))


def _parts(h: Terms) -> Iterator[tuple[int, Proximable, Coupled | None]]:
    """Each part with the number of its leaf, and with its term unless it acts on x itself."""
    for k, bound in enumerate(h.penalties):
        yield k, bound.exact, None
        for term in bound.coupled:
            yield k, term.penalty, None if isinstance(term.operator, Identity) else term


def _ranges(summand: Summand, shape: Shape, dtype: DType) -> list[Range]:
    """With an infinite ridge as the constraint that it stands for."""
    ranges = summand.ranges(shape)
    if not _may_pin(summand):
        return ranges
    left, right, ridge, _, _ = summand.pieces()
    pinned, centre = _is_infinite(ridge, dtype), summand.to_centre(0.0)
    kink = Range(centre, centre, jnp.where(pinned, -np.inf, left), jnp.where(pinned, np.inf, right))
    return [kink, *ranges[not is_constant(right, 0) :]]


def _may_pin(summand: Summand) -> bool:
    """A lone ridge with one weight gets no range, which would slow the common case."""
    if not _has_ridge(summand):
        return False
    return bool(np.ndim(summand.pieces().ridge)) or not is_constant(summand.pieces().right, 0)


def _is_infinite(weight: ArrayLike, dtype: DType) -> jax.Array:
    """Whether it is near the number that stands for ∞, if only a small share of it."""
    return jnp.abs(weight) > extreme(dtype) ** 0.9


def _has_ridge(summand: Summand) -> bool:
    return summand.has_pieces and not is_constant(summand.pieces().ridge, 0)


def _by_copy(on_leaves: list[list], shapes: tuple[Shape, ...], filler: tuple) -> list[tuple]:
    """Each leaf's first item with its shape, then each one's second, and so on."""
    return [
        (own[copy] if copy < len(own) else filler, shape)
        for copy in range(max(map(len, on_leaves)))
        for own, shape in zip(on_leaves, shapes, strict=True)
    ]
