"""Penalties that set whole groups of coordinates to zero."""

import functools
from typing import Any, Self

import jax
import jax.numpy as jnp

from jaxprox._input.arrays import as_parameter, capped, cast, infinite_weight
from jaxprox._input.rules import weight
from jaxprox._jax.module import Rule
from jaxprox._jax.types import ArrayLike, DType, Shape
from jaxprox.penalties.base import Penalty, check_shape, take_rows
from jaxprox.penalties.partition import Partition
from jaxprox.penalties.separable import magnitude, soft_threshold


class _Grouped(Penalty):
    """lam Σ weightsⱼ‖xⱼ‖ + l1·‖x‖₁ + ½·ridge·‖x‖², without the terms that are `None`."""

    static = ("lam_name",)
    takes_diagonal_steps = restrictable = fixed_kinks = scales_groups = True

    def __init__(
        self,
        lam_name: str,
        lam: ArrayLike,
        groups: ArrayLike,
        weights: ArrayLike,
        l1: ArrayLike = None,
        ridge: ArrayLike = None,
    ) -> None:
        self.lam_name = lam_name
        self.lam = as_parameter(lam_name, lam)
        self.groups = Partition(groups)
        self.weights = as_parameter("weights", 1.0 if weights is None else weights)
        self.lam_l1 = None if l1 is None else as_parameter("lam_l1", l1)
        self.ridge = None if ridge is None else as_parameter("ridge", ridge)
        if groups is not None:
            self._check_counts(self.groups.count)

    def rules(self) -> list[Rule]:
        named = {self.lam_name: self.lam, "weights": self.weights, **self._per_coordinate()}
        return [weight(name, value) for name, value in named.items()]

    def _stored_arguments(self) -> dict[str, Any]:
        return self._fields() | {self.lam_name: self.lam, "groups": self.groups.labels}

    def bind(self, shape: Shape, dtype: DType) -> Self:
        groups = self.groups.bind(shape)
        self._check_counts(groups.count)
        for name, value in self._per_coordinate().items():
            check_shape(name, value, shape)
        own = cast(self, dtype)
        weights = {"lam": own.lam, "weights": own.weights, **own._per_coordinate()}
        return own.replace(groups=groups, **jax.tree.map(lambda w: capped(w, dtype), weights))

    def restrict(self, rows: jax.Array, shape: Shape) -> Self:
        groups, origin = self.groups.restrict(rows)
        return self.replace(
            groups=groups,
            lam=take_rows(self.lam, origin),
            weights=take_rows(self.weights, origin),
            **{name: take_rows(value, rows) for name, value in self._per_coordinate().items()},
        )

    def held_at_zero(self, x: jax.Array) -> ArrayLike:
        infinite = infinite_weight(x.dtype)
        groups = ((self.lam == infinite) | (self.weights == infinite)) & (self._strength > 0)
        entries = (value == infinite for value in self._per_coordinate().values())
        return functools.reduce(jnp.logical_or, entries, self.groups.spread(groups, x))

    def pool(self, scores: jax.Array) -> jax.Array:
        return self.groups.spread(self.groups.max(scores), scores)

    def leaf_value(self, x: jax.Array) -> jax.Array:
        value = jnp.sum(self._strength * self.groups.norms(x))
        if self.lam_l1 is not None:
            value += jnp.sum(self.lam_l1 * magnitude(x))
        if self.ridge is not None:
            value += jnp.sum(self.ridge * x * x) / 2
        return value

    def leaf_prox(self, x: jax.Array, step: jax.Array) -> jax.Array:
        if self.ridge is not None:
            x, step = x / (1 + step * self.ridge), step / (1 + step * self.ridge)
        if self.lam_l1 is not None:
            x = soft_threshold(x, step * self.lam_l1)
        return self.groups.shrink(x, step, self._strength)

    @property
    def _strength(self) -> jax.Array:
        return jnp.broadcast_to(self.lam * self.weights, (self.groups.count,))

    def _per_coordinate(self) -> dict[str, Any]:
        named = {"lam_l1": self.lam_l1, "ridge": self.ridge}
        return {name: value for name, value in named.items() if value is not None}

    def _check_counts(self, count: int) -> None:
        for name, value in ((self.lam_name, self.lam), ("weights", self.weights)):
            if value.shape not in ((), (count,)):
                raise ValueError(
                    f"{name} has shape {value.shape}, but there are {count} groups; pass a "
                    f"scalar or an array of shape ({count},)."
                )


class GroupLasso(_Grouped):
    """lam Σ weightsⱼ‖xⱼ‖ + ½·ridge·‖x‖², over disjoint groups j.

    Args:
        lam: A scalar, or one number for each group, in the order of the sorted labels.
        groups: A label, such as a number or a string, for each coordinate or each row of a matrix.
            `None` makes each row of a matrix a group.
        weights: One for each group, in the order of the sorted labels; 1 by default.
        ridge: The weight of the squared norm.

    >>> penalties.GroupLasso(2.5, [0, 0, 1]).prox(jnp.array([3.0, 4.0, 1.0]), 1.0)
    Array([1.5, 2. , 0. ], dtype=float32)
    """

    def __init__(
        self,
        lam: ArrayLike,
        groups: ArrayLike = None,
        weights: ArrayLike = None,
        ridge: ArrayLike = 0.0,
    ) -> None:
        super().__init__("lam", lam, groups, weights, ridge=ridge)


class SparseGroupLasso(_Grouped):
    """Σ lam_l1ᵢ|xᵢ| + lam_group Σ weightsⱼ‖xⱼ‖, which selects groups and entries within them.

    `groups` and `weights` are as in `GroupLasso`.

    >>> penalties.SparseGroupLasso(1.0, 2.5, [0, 0, 0]).prox(jnp.array([4.0, 5.0, 1.0])).round(4)
    Array([1.5, 2. , 0. ], dtype=float32)
    """

    def __init__(
        self, lam_l1: ArrayLike, lam_group: ArrayLike, groups: ArrayLike, weights: ArrayLike = None
    ) -> None:
        super().__init__("lam_group", lam_group, groups, weights, l1=lam_l1)
