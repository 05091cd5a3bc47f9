"""Sums, multiples and shifts of penalties."""

import functools
from collections.abc import Callable
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np

from jaxprox._input.arrays import as_parameter, as_scalar, cast
from jaxprox._input.rules import finite, nonnegative
from jaxprox._jax.module import Rule
from jaxprox._jax.types import ArrayLike, DType, Shape
from jaxprox.penalties.base import Penalty, check_shape, has_pieces, take_rows
from jaxprox.penalties.composed import DualPenalty, value_near
from jaxprox.penalties.exact_sums import OfPieces, Wrapper, exact_sum
from jaxprox.penalties.separable import Zero
from jaxprox.penalties.stacked import stacked


def _require_penalty(name: str, value: object) -> Penalty:
    if not isinstance(value, Penalty):
        raise TypeError(f"{name} must be a penalty, but is {type(value).__name__}.")
    return value


class Sum(Penalty):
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

    def bind(self, shape: Shape, dtype: DType) -> Penalty:
        convex, smooth = zip(*(term.bind(shape, dtype).split() for term in self.terms), strict=True)
        if any(term.prox_jumps for term in convex):
            raise ValueError("L0, Cardinality and Rank can't be added to another penalty.")
        coupled = [term for term in convex if isinstance(term, DualPenalty)]
        plain = [term.base if isinstance(term, DualPenalty) else term for term in convex]
        base, rest = exact_sum([term for term in plain if not isinstance(term, Zero)])
        total = stacked(base, coupled, rest, shape) if coupled or rest else base
        remainders = [term for term in smooth if term is not None]
        return _WithRemainder(total, _Added(remainders)) if remainders else total


def _terms_of(h: Penalty) -> list[Penalty]:
    if isinstance(h, Multiple):
        return [Multiple(h.factor, term) for term in _terms_of(h.penalty)]
    return h.terms if isinstance(h, Sum) else [h]


class _Added(Penalty):
    """A sum of smooth remainders, which need no prox."""

    def __init__(self, terms: list[Penalty]) -> None:
        self.terms = terms

    @property
    def separable(self) -> bool:  # type: ignore[override]
        return all(term.separable for term in self.terms)

    def restrict(self, rows: jax.Array, shape: Shape) -> Penalty:
        return self.replace(terms=[term.restrict(rows, shape) for term in self.terms])

    def leaf_value(self, x: jax.Array) -> Any:
        return sum(term.leaf_value(x) for term in self.terms)


class _WithRemainder(Penalty):
    def __init__(self, convex: Penalty, remainder: Penalty) -> None:
        self.convex, self.remainder = convex, remainder

    def split(self) -> tuple[Penalty, Penalty]:
        return self.convex, self.remainder

    def leaf_value(self, x: jax.Array) -> jax.Array:
        return self.convex.leaf_value(x) + self.remainder.leaf_value(x)

    def leaf_prox(self, x: jax.Array, step: jax.Array) -> jax.Array:
        raise ValueError("A sum with a nonconvex term has no prox of its own; use jp.minimize.")


class Multiple(Penalty):
    """What `c * h` gives, for a number c ≥ 0. A constraint stays one even at c = 0."""

    def __init__(self, factor: ArrayLike, penalty: Penalty) -> None:
        self.factor, self.penalty = as_scalar("The factor of a penalty", factor), penalty

    def __repr__(self) -> str:
        inner = f"({self.penalty!r})" if isinstance(self.penalty, Sum) else repr(self.penalty)
        return f"{self.factor} * {inner}"

    def rules(self) -> list[Rule]:
        return [nonnegative("The factor of a penalty", self.factor)]

    def bind(self, shape: Shape, dtype: DType) -> Penalty:
        return _times(cast(self.factor, dtype), self.penalty.bind(shape, dtype))


def _times(factor: ArrayLike, h: Penalty) -> Penalty:
    if isinstance(h, DualPenalty):
        return h.replace(penalty=_times(factor, h.penalty), base=_times(factor, h.base))
    return OfPieces([h], [factor]) if has_pieces(h) else _Scaled(h, factor)


class _Scaled(Wrapper):
    def __init__(self, penalty: Penalty, factor: ArrayLike) -> None:
        self.penalty, self.factor = penalty, factor

    def rules(self) -> list[Rule]:
        return [nonnegative("The factor of a penalty", self.factor)]

    def split(self) -> tuple[Penalty, Penalty | None]:
        return _split(self, functools.partial(_times, self.factor))

    def leaf_value(self, x: jax.Array) -> jax.Array:
        value = self.penalty.leaf_value(x)
        infinite = jnp.isinf(value)
        return jnp.where(infinite, value, self.factor * jnp.where(infinite, 0, value))

    def leaf_prox(self, x: jax.Array, step: jax.Array) -> jax.Array:
        # Some proxes divide by the step, so a factor of zero becomes a negligible one.
        least = jnp.finfo(x.dtype).tiny ** 0.25
        return self.penalty.leaf_prox(
            x, jnp.where(self.factor > 0, self.factor, self.factor + least) * step
        )


def _split(h: Any, wrap: Callable[[Penalty], Penalty]) -> tuple[Penalty, Penalty | None]:
    convex, remainder = h.penalty.split()
    return (h, None) if remainder is None else (wrap(convex), wrap(remainder))


class Shifted(Penalty):
    """h(x − centre), which draws x toward `centre` rather than toward zero.

    >>> penalties.Shifted(penalties.L1(1.0), 2.0).prox(jnp.array([5.0, 1.5]), 1.0)
    Array([4., 2.], dtype=float32)
    """

    def __init__(self, h: Penalty, centre: ArrayLike) -> None:
        self.h, self.centre = _require_penalty("h", h), as_parameter("centre", centre)

    def rules(self) -> list[Rule]:
        return [finite("centre", self.centre)]

    def bind(self, shape: Shape, dtype: DType) -> Penalty:
        check_shape("centre", self.centre, shape)
        return _about(cast(self.centre, dtype), shape, self.h.bind(shape, dtype))


def _about(centre: ArrayLike, shape: Shape, h: Penalty) -> Penalty:
    if not isinstance(h, DualPenalty):
        return h if isinstance(h, Zero) else _Moved(h, centre)
    image = h.operator @ jnp.broadcast_to(centre, shape)
    return DualPenalty(_Moved(h.penalty, image), h.operator, _about(centre, shape, h.base))


class _Moved(Wrapper):
    restrictable = fixed_kinks = of_groups = of_differences = False  # type: ignore[assignment]

    def __init__(self, penalty: Penalty, centre: ArrayLike) -> None:
        self.penalty, self.centre = penalty, centre

    def rules(self) -> list[Rule]:
        return [finite("centre", self.centre)]

    def restrict(self, rows: jax.Array, shape: Shape) -> Self:
        return super().restrict(rows, shape).replace(centre=take_rows(self.centre, rows))

    def split(self) -> tuple[Penalty, Penalty | None]:
        return _split(self, lambda part: self.replace(penalty=part))

    def leaf_value(self, x: jax.Array) -> jax.Array:
        if not self.constrains:
            return self.penalty.leaf_value(x - self.centre)
        return value_near(self.penalty, x - self.centre, x)

    def leaf_prox(self, x: jax.Array, step: jax.Array) -> jax.Array:
        return self.centre + self.penalty.leaf_prox(x - self.centre, step)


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


# Here, since the base class can't import what is built on it.
Penalty.__add__ = Penalty.__radd__ = add  # type: ignore[method-assign,assignment]
Penalty.__mul__ = Penalty.__rmul__ = multiply  # type: ignore[method-assign,assignment]
