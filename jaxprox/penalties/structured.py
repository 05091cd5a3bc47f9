"""Total variation and overlapping groups: two compositions whose operators are known."""

import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxprox._input.arrays import as_scalar
from jaxprox._input.rules import nonnegative
from jaxprox._jax.module import Rule
from jaxprox._jax.types import ArrayLike, DType, Shape
from jaxprox._linalg.taut_string import taut_string
from jaxprox.operators.base import Operator
from jaxprox.operators.transforms import FiniteDifferences
from jaxprox.penalties.bound import Bound
from jaxprox.penalties.composite import Composite
from jaxprox.penalties.coupled import Coupled
from jaxprox.penalties.differences import OfDifferences
from jaxprox.penalties.groups import GroupLasso
from jaxprox.penalties.separable import L1, magnitude


class TotalVariation(Composite):
    """lam Σ |differences of neighbours|, along every axis.

    For a vector the prox is exact. For more axes it is a `Composed` penalty.

    >>> penalties.TotalVariation(1.0).prox(jnp.array([0.0, 1.0, 5.0]), 1.0).round(4)
    Array([1., 1., 4.], dtype=float32)
    """

    def __init__(self, lam: ArrayLike) -> None:
        self.lam = as_scalar("lam", lam)

    def rules(self) -> list[Rule]:
        return [nonnegative("lam", self.lam)]

    def parts(self, shape: Shape, dtype: DType) -> Bound:
        if math.prod(shape) == 1:
            return Bound.zero()
        if len(shape) == 1:
            return Bound.of(_AlongVector(self.lam), shape, dtype)
        differences = FiniteDifferences(shape)
        sizes = Bound.of(L1(self.lam), differences.output_shape, dtype).exact
        return Bound.zero((_Variation(sizes, differences),))


class _AlongVector(OfDifferences):
    def __init__(self, lam: ArrayLike) -> None:
        self.lam = lam

    def rules(self) -> list[Rule]:
        return [nonnegative("lam", self.lam)]

    def leaf_value(self, x: jax.Array) -> jax.Array:
        return self.lam * jnp.sum(magnitude(jnp.diff(x)))

    def leaf_prox(self, x: jax.Array, step: jax.Array) -> jax.Array:
        return taut_string(x, 1 / step, self.lam, self.lam, loose=self.lam == 0)


class _Variation(Coupled):
    takes_diagonal_steps = True

    def dual_curvature(self, step: jax.Array) -> jax.Array:
        # Gershgorin's bound: each end of a difference has two neighbours on each axis.
        ends = [
            lax.slice_in_dim(step, 1, None, axis=axis) + lax.slice_in_dim(step, 0, -1, axis=axis)
            for axis in range(step.ndim)
        ]
        return 2 * step.ndim * jnp.concatenate([pair.ravel() for pair in ends])


class OverlappingGroupLasso(Composite):
    """lam Σ weightsⱼ‖x[groupsⱼ]‖, for groups that may share coordinates.

    It is a `Composed` penalty, whose operator copies each coordinate once for each of its groups.

    Args:
        lam: A scalar, or one number for each group.
        groups: A list of lists of indices into x (into its rows, if x is a matrix).
        weights: One for each group; 1 by default.
    """

    static = ("least_size",)

    def __init__(
        self, lam: ArrayLike, groups: Sequence[Sequence[int]], weights: ArrayLike = None
    ) -> None:
        members = [np.asarray(group) for group in groups]
        for group in members or [np.empty(0)]:
            indexes = group.ndim == 1 and group.size and group.dtype.kind in "iu"
            if not indexes or group.min() < 0 or len(np.unique(group)) < group.size:
                raise ValueError(
                    "groups must be a list of non-empty lists of distinct indices from 0, but "
                    f"holds {group.tolist()}."
                )
        self.members = np.concatenate(members).astype(np.int32)
        self.least_size = int(self.members.max()) + 1
        labels = np.repeat(np.arange(len(members)), [group.size for group in members])
        self.disjoint = GroupLasso(lam, labels, weights)

    def _stored_arguments(self) -> dict[str, Any]:
        ends = np.flatnonzero(np.diff(self.disjoint.groups.labels)) + 1
        return self.disjoint._fields() | {"groups": np.split(np.asarray(self.members), ends)}

    def parts(self, shape: Shape, dtype: DType) -> Bound:
        if len(shape) not in (1, 2) or shape[0] < self.least_size:
            raise ValueError(
                f"groups holds the index {self.least_size - 1}, but x has shape {shape}."
            )
        disjoint = Bound.of(self.disjoint, self.members.shape + shape[1:], dtype).exact
        return Bound.zero((_Overlap(disjoint, _Copies(self.members, shape[0])),))


class _Copies(Operator):
    """x[members]: a copy of each coordinate for each group that it is in."""

    def __init__(self, members: ArrayLike, size: int) -> None:
        self.members = members
        self.input_shape, self.output_shape = (size,), members.shape

    def forward(self, x: jax.Array) -> jax.Array:
        return x[self.members]

    def exact_zeros(self, x: jax.Array, image: jax.Array) -> jax.Array:
        return jnp.where(self.adjoint((image == 0).astype(x.dtype)) > 0, 0, x)


class _Overlap(Coupled):
    takes_diagonal_steps = True

    def dual_curvature(self, step: jax.Array) -> jax.Array:
        copies = self.operator.adjoint(self.operator @ jnp.ones_like(step))
        return self.operator @ (copies * step)
