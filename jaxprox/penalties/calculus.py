"""Sums, multiples and shifts of penalties."""

import functools
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxprox._input.arrays import as_parameter, as_scalar, cast
from jaxprox._input.rules import finite, nonnegative
from jaxprox._jax.module import Rule
from jaxprox._jax.types import ArrayLike, DType, Product, Shape
from jaxprox.operators.base import Operator
from jaxprox.penalties.base import Penalty, check_shape
from jaxprox.penalties.bound import Bound
from jaxprox.penalties.composite import Composite
from jaxprox.penalties.coupled import Coupled, Identity
from jaxprox.penalties.exact_sums import exact_sum
from jaxprox.penalties.proximable import Proximable, Summand
from jaxprox.penalties.separable import Zero


def _require_penalty(name: str, value: object) -> Penalty:
    if not isinstance(value, Penalty):
        raise TypeError(f"{name} must be a penalty, but is {type(value).__name__}.")
    return value


class Sum(Composite):
    """What `h1 + h2` gives: the sum of penalties on the same x."""

    def __init__(self, *terms: Penalty) -> None:
        self.terms = [part for term in terms for part in _terms_of(term)]

    def __repr__(self) -> str:
        return " + ".join(map(repr, self.terms))

    def _arguments(self) -> dict[str, Any]:
        each = enumerate(term._arguments() for term in self.terms)
        return {f"{k}__{name}": value for k, own in each for name, value in own.items()}

    def _with_arguments(self, changes: dict[str, Any]) -> Penalty:
        own: list[dict[str, Any]] = [{} for _ in self.terms]
        for key, value in changes.items():
            k, _, name = key.partition("__")
            own[int(k)][name] = value
        pairs = zip(self.terms, own, strict=True)
        return Sum(*(term._with_arguments(new) if new else term for term, new in pairs))

    def parts(self, shape: Shape, dtype: DType) -> Bound:
        each = [Bound.of(term, shape, dtype).convexified() for term in self.terms]
        if any(bound.exact.first.prox_jumps for bound in each):
            raise ValueError("L0, Cardinality and Rank can't be added to another penalty.")
        coupled = tuple(term for bound in each for term in bound.coupled)
        remainder = tuple(term for bound in each for term in bound.remainder)
        if not (parts := [bound.exact for bound in each if not Bound(bound.exact).is_zero]):
            return Bound.zero(coupled, remainder)
        exact, rest = exact_sum(parts)
        return Bound(exact, coupled + tuple(Coupled(h, Identity(shape)) for h in rest), remainder)


def _terms_of(h: Penalty) -> list[Penalty]:
    if type(h) is Multiple:
        return [Multiple(h.factor, term) for term in _terms_of(h.penalty)]
    return h.terms if type(h) is Sum else [h]


class Multiple(Composite):
    """What `c * h` gives, for a number c ≥ 0. A constraint stays one even at c = 0."""

    def __init__(self, factor: ArrayLike, penalty: Penalty) -> None:
        self.factor, self.penalty = as_scalar("The factor of a penalty", factor), penalty

    def __repr__(self) -> str:
        inner = f"({self.penalty!r})" if isinstance(self.penalty, Sum) else repr(self.penalty)
        return f"{self.factor} * {inner}"

    def rules(self) -> list[Rule]:
        return [nonnegative("The factor of a penalty", self.factor)]

    def parts(self, shape: Shape, dtype: DType) -> Bound:
        factor = cast(self.factor, dtype)

        def times(summand: Summand, _: Product | None) -> Summand:
            return summand._replace(factors=(*summand.factors, factor))

        return _mapped(times, Bound.of(self.penalty, shape, dtype))


class Shifted(Composite):
    """h(x − centre), which draws x toward `centre` rather than toward zero.

    >>> penalties.Shifted(penalties.L1(1.0), 2.0).prox(jnp.array([5.0, 1.5]), 1.0)
    Array([4., 2.], dtype=float32)
    """

    def __init__(self, h: Penalty, centre: ArrayLike) -> None:
        self.h, self.centre = _require_penalty("h", h), as_parameter("centre", centre)

    def rules(self) -> list[Rule]:
        return [finite("centre", self.centre)]

    def parts(self, shape: Shape, dtype: DType) -> Bound:
        check_shape("centre", self.centre, shape)
        centre = cast(self.centre, dtype)

        def shifted(summand: Summand, image: Product | None) -> Summand:
            if isinstance(summand.penalty, Zero):
                return summand
            new = centre if image is None else image(jnp.broadcast_to(centre, shape))
            return summand._replace(centre=summand.to_centre(new))

        return _mapped(shifted, Bound.of(self.h, shape, dtype))


def _mapped(change: Callable[[Summand, Product | None], Summand], h: Bound) -> Bound:
    """h with each summand changed, given any linear map from x to that summand's argument."""

    def of_part(part: Proximable, *operators: Operator) -> Proximable:
        maps = *operators, *part.rotations
        image = functools.partial(functools.reduce, lambda x, B: B @ x, maps) if maps else None
        return part.replace(summands=[change(each, image) for each in part.summands])

    coupled = (term.replace(penalty=of_part(term.penalty, term.operator)) for term in h.coupled)
    return Bound(of_part(h.exact), tuple(coupled), tuple(change(s, None) for s in h.remainder))


def add(h: Penalty, other: object) -> Penalty:
    # `sum` starts from 0.
    return (
        h if isinstance(other, int) and not other else Sum(h, _require_penalty("Each term", other))
    )


def multiply(h: Penalty, factor: object) -> Penalty:
    if isinstance(factor, Penalty) or np.ndim(factor):  # type: ignore[arg-type]
        raise TypeError(
            "A penalty can be multiplied only by a number; for a weight on each coordinate, pass "
            "an array as its lam."
        )
    return Multiple(factor, h)
