"""Sums whose prox is one prox after another (Yu 2013)."""

import functools
import itertools

import jax
import jax.numpy as jnp
import numpy as np

from jaxprox._jax.module import Rule
from jaxprox._jax.numerics import clamp
from jaxprox._jax.types import ArrayLike
from jaxprox.operators.base import Operator
from jaxprox.penalties.base import Pieces
from jaxprox.penalties.proximable import Proximable, Summand, is_constant
from jaxprox.penalties.separable import soft_threshold


def exact_sum(parts: list[Proximable]) -> tuple[Proximable, list[Proximable]]:
    """As many of the parts as have an exact prox together, and the rest."""
    simple = [each for part in parts if part.piecewise_quadratic for each in part.summands]
    others = [part for part in parts if not part.piecewise_quadratic]
    if not others:
        return _joined(simple), []
    # The exact part gives the zeros and the working sets, so one that makes zeros is preferred.
    main = max(others, key=lambda part: (part.restrictable, part.constrains))
    fitting, rest = ([s for s in simple if _commutes(main, s) == kind] for kind in (True, False))
    if rest and not main.restrictable:
        return _joined(simple), others
    left_over = [part for part in others if part is not main] + ([_joined(rest)] if rest else [])
    return _joined([*main.summands, *fitting], main.rotations), left_over


def _commutes(main: Proximable, summand: Summand) -> bool:
    _, _, ridge, lower, upper = pieces = summand.pieces()
    h, constrains = main.first, summand.penalty.constrains
    if np.ndim(ridge) and not main.takes_diagonal_steps:
        return False
    if main.is_plain and h.depends_on_differences:
        return not any(map(np.ndim, pieces))
    if main.is_plain and h.scales_groups:
        return not constrains or (is_constant(lower, 0) and is_constant(upper, np.inf))
    return not _has_slope(summand) and (main.separable or not constrains)


class ExactSum(Proximable):
    """What `exact_sum` puts together. Only the first summand may lack pieces."""

    def rules(self) -> list[Rule]:
        message = "The bounds in this sum of penalties leave no feasible x."
        bounded = [each for each in self._simple if each.penalty.constrains]
        ends = [(*s.pieces()[3:], 0.0 if s.centre is None else s.centre) for s in bounded]
        return super().rules() + [
            Rule(message, lambda low, a, high, b: low + a <= high + b, (low, a, high, b))
            for (low, _, a), (_, high, b) in itertools.permutations(ends, 2)
        ]

    @property
    def takes_diagonal_steps(self) -> bool:
        # With unequal steps, thresholding would move equal neighbours apart.
        return super().takes_diagonal_steps and not self._fused

    @property
    def restrictable(self) -> bool:
        if self.piecewise_quadratic:
            return any(each.penalty.restrictable for each in self.summands)
        return super().restrictable or (self._fused and self.is_plain)

    def pieces(self) -> Pieces:
        """The sum of those that there are, each about its own centre."""

        def total(parts: tuple[ArrayLike, ...], absent: float, combine: str) -> ArrayLike:
            present = [part for part in parts if not is_constant(part, absent)] or [absent]
            constant = all(type(part) is float for part in present)
            whole = functools.reduce(getattr(np if constant else jnp, combine), present)
            return float(whole) if constant else whole

        by_name = zip(*(each.pieces() for each in self._simple), strict=True)
        combine = "add", "add", "add", "maximum", "minimum"
        return Pieces(*map(total, by_name, Pieces(), combine))

    @property
    def _simple(self) -> list[Summand]:
        return [each for each in self.summands if each.has_pieces]

    @property
    def _kinked(self) -> Summand | None:
        """An ℓ1 term. All have one centre, since none is added to a part that is shifted."""
        return next((each for each in self._simple if _has_slope(each)), None)

    @property
    def _fused(self) -> bool:
        return self.first.depends_on_differences and self._kinked is not None

    def _prox(self, x: jax.Array, step: jax.Array) -> jax.Array:
        total, kinked, main = self.pieces(), self._kinked, self.summands[0]
        # A ridge only rescales the prox of the rest.
        for each in self._simple:
            x = x if each.centre is None else x + step * each.pieces().ridge * each.centre
        x, step = x / (1 + step * total.ridge), step / (1 + step * total.ridge)

        def threshold_and_clamp(x: jax.Array) -> jax.Array:
            if kinked:
                tilt, slope = (total.right + total.left) / 2, (total.right - total.left) / 2
                x = soft_threshold(kinked.from_centre(x) - step * tilt, step * slope)
                x = kinked.to_centre(x)
            for each in self._simple:
                if each.penalty.constrains:
                    x = clamp(x, *map(each.to_centre, each.pieces()[3:]))
            return x

        if main.has_pieces:
            return threshold_and_clamp(x)
        if main.penalty.scales_groups:
            return main.prox(threshold_and_clamp(x), step)
        return threshold_and_clamp(main.prox(x, step))


def _joined(summands: list[Summand], rotations: tuple[Operator, ...] = ()) -> Proximable:
    return (ExactSum if len(summands) > 1 else Proximable)(summands, rotations)


def _has_slope(summand: Summand) -> bool:
    return not all(is_constant(slope, 0) for slope in summand.pieces()[:2])
