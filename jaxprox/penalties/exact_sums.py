"""Sums whose prox is one prox after another."""

import functools
import operator
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np

from jaxprox._input.rules import nonnegative
from jaxprox._jax.module import Rule
from jaxprox._jax.numerics import clamp
from jaxprox._jax.types import ArrayLike, Shape
from jaxprox.penalties.base import Penalty, Pieces, PiecewiseQuadratic, has_pieces
from jaxprox.penalties.separable import NonNegative, Zero, soft_threshold


def _of_inner(name: str) -> Any:
    return property(lambda self: getattr(self.penalty, name))


class Wrapper(Penalty):
    """A penalty that can do what the one inside it can."""

    penalty: Penalty
    separable, takes_diagonal_steps = _of_inner("separable"), _of_inner("takes_diagonal_steps")
    restrictable, fixed_kinks = _of_inner("restrictable"), _of_inner("fixed_kinks")
    constrains, prox_jumps = _of_inner("constrains"), _of_inner("prox_jumps")
    of_groups, of_differences = _of_inner("of_groups"), _of_inner("of_differences")
    of_neighbours = _of_inner("of_neighbours")

    def restrict(self, rows: jax.Array, shape: Shape) -> Self:
        return self.replace(penalty=self.penalty.restrict(rows, shape))

    def pool(self, scores: jax.Array) -> jax.Array:
        return self.penalty.pool(scores)

    def tied_steps(self, step: jax.Array) -> jax.Array:
        return self.penalty.tied_steps(step)


class OfPieces(PiecewiseQuadratic):
    """Σ factor·term, for terms that name their pieces: ℓ1, a ridge and bounds."""

    def __init__(self, terms: list[Any], factors: list[ArrayLike]) -> None:
        self.terms, self.factors = terms, factors

    @property
    def constrains(self) -> bool:  # type: ignore[override]
        return any(term.constrains for term in self.terms)

    @property
    def restrictable(self) -> bool:  # type: ignore[override]
        return any(term.restrictable for term in self.terms)

    @property
    def fixed_kinks(self) -> bool:  # type: ignore[override]
        return all(term.fixed_kinks for term in self.terms)

    def rules(self) -> list[Rule]:
        rules = [nonnegative("The factor of a penalty", factor) for factor in self.factors]
        if len(bounded := [term.pieces()[3:] for term in self.terms if term.constrains]) < 2:
            return rules
        message = "The bounds in this sum of penalties leave no feasible x."
        return rules + [Rule(message, operator.le, (a[0], b[1])) for a in bounded for b in bounded]

    def pieces(self) -> Pieces:
        def total(name: str, combine: Any, scaled: bool) -> ArrayLike:
            absent = Pieces._field_defaults[name]
            parts = [
                factor * part if scaled else part
                for term, factor in zip(self.terms, self.factors, strict=True)
                if not _is(part := getattr(term.pieces(), name), absent)
            ]
            return functools.reduce(combine, parts) if parts else absent

        left, right, ridge = (total(name, jnp.add, True) for name in ("left", "right", "ridge"))
        bounds = total("lower", _larger, False), total("upper", jnp.minimum, False)
        return Pieces(left, right, ridge, *bounds)

    def leaf_value(self, x: jax.Array) -> jax.Array:
        return jnp.sum(self.pieces().values(x))

    def leaf_prox(self, x: jax.Array, step: jax.Array) -> jax.Array:
        pieces = self.pieces()
        return clamp(
            soft_threshold(x, step * pieces.right) / (1 + step * pieces.ridge),
            pieces.lower,
            pieces.upper,
        )


def _is(part: ArrayLike, constant: float) -> bool:
    """Whether a piece is this constant by the penalty's type, and not just by its value."""
    return type(part) is float and part == constant


def _larger(a: ArrayLike, b: ArrayLike) -> ArrayLike:
    return max(a, b) if type(a) is type(b) is float else jnp.maximum(a, b)


class _InTurn(Wrapper):
    """A penalty plus pieces that it commutes with (Yu 2013). A ridge only rescales the prox."""

    def __init__(self, penalty: Penalty, extra: OfPieces) -> None:
        self.penalty, self.extra = penalty, extra

    @property
    def takes_diagonal_steps(self) -> bool:  # type: ignore[override]
        # With unequal steps, thresholding would move equal neighbours apart.
        return self.penalty.takes_diagonal_steps and not self._fused

    @property
    def _fused(self) -> bool:
        return self.penalty.of_differences and not _is(self.extra.pieces().right, 0)

    @property
    def constrains(self) -> bool:  # type: ignore[override]
        return self.penalty.constrains or self.extra.constrains

    @property
    def fixed_kinks(self) -> bool:  # type: ignore[override]
        return self.penalty.fixed_kinks and self.extra.fixed_kinks

    @property
    def restrictable(self) -> bool:  # type: ignore[override]
        return self._fused or self.penalty.restrictable

    of_groups = of_differences = False  # type: ignore[assignment]
    tied_steps = Penalty.tied_steps

    def restrict(self, rows: jax.Array, shape: Shape) -> Self:
        return super().restrict(rows, shape).replace(extra=self.extra.restrict(rows, shape))

    def leaf_value(self, x: jax.Array) -> jax.Array:
        return self.penalty.leaf_value(x) + self.extra.leaf_value(x)

    def leaf_prox(self, x: jax.Array, step: jax.Array) -> jax.Array:
        pieces = self.extra.pieces()
        x, step = x / (1 + step * pieces.ridge), step / (1 + step * pieces.ridge)

        def extra(x: jax.Array) -> jax.Array:
            return clamp(soft_threshold(x, step * pieces.right), pieces.lower, pieces.upper)

        def own(x: jax.Array) -> jax.Array:
            each = jnp.broadcast_to(step, x.shape) if self.penalty.takes_diagonal_steps else step
            return self.penalty.leaf_prox(x, each)

        return own(extra(x)) if self.penalty.of_groups else extra(own(x))


def _commutes(h: Penalty, term: Any) -> bool:
    _, slope, ridge, lower, upper = pieces = term.pieces()
    if np.size(ridge) > 1 and not h.takes_diagonal_steps:
        return False
    if h.of_differences:
        return not any(map(np.ndim, pieces))
    if h.of_groups:
        return (
            not term.constrains
            or isinstance(term, NonNegative)
            or (_is(lower, 0) and _is(upper, np.inf))
        )
    return (
        _is(slope, 0)
        and (h.separable or not term.constrains)
        and (h.takes_diagonal_steps or not np.ndim(ridge))
    )


def exact_sum(terms: list[Penalty]) -> tuple[Penalty, list[Penalty]]:
    """As many of the bound terms as have an exact prox together, and the rest."""
    simple, others = ([h for h in terms if has_pieces(h) == kind] for kind in (True, False))

    def joined(terms: list[Penalty]) -> OfPieces:
        return OfPieces(terms, [np.ones((), np.float32)] * len(terms))

    if not others:
        return (simple[0] if len(simple) == 1 else joined(simple) if simple else Zero()), []
    # The exact part gives the zeros and the working sets, so one that makes zeros is preferred.
    main = max(others, key=lambda h: (h.restrictable, h.constrains))
    fitting, rest = ([h for h in simple if _commutes(main, h) == kind] for kind in (True, False))
    if rest and not main.restrictable:
        return joined(simple), others
    rest = [h for h in others if h is not main] + [joined(rest)] * bool(rest)
    return _InTurn(main, joined(fitting)) if fitting else main, rest
