"""A design with centred columns and a column of ones."""

from typing import Any

import jax
import jax.numpy as jnp

from jaxprox._jax.numerics import along_rows, eps, last, sum_of
from jaxprox._jax.sharding import may_be_sharded
from jaxprox._jax.types import Scalar
from jaxprox.operators.base import Operator, Reuse, Stored, by_column
from jaxprox.operators.dense import Dense
from jaxprox.operators.sparse import Sparse
from jaxprox.operators.tiles import Tiles

# Up to this many dense columns are centred in a copy, which is exact. Wider designs are reached
# through working sets, whose blocks are centred as they are gathered. In float32 their gradient
# would lose too many digits, so they too are copied.
_COPY_LIMIT = 1024
# A column that varies by no more roundings than these is a constant. Few in float32, where a large
# offset leaves real data no more.
_ROUNDINGS = {4: 0.5, 8: 64}


def with_intercept(features: Operator, centre: jax.Array) -> Operator:
    """The design [X − centre, 1]."""
    if not isinstance(features, Dense):
        features, centre = centred(features, centre)
    elif features.shape[1] <= _COPY_LIMIT or features.dtype == jnp.float32:
        ones = jnp.ones_like(features.matrix[:, :1])
        return features.replace(matrix=jnp.hstack([features.matrix - centre[None, :], ones]))
    kind = _StoredWithIntercept if isinstance(features, Stored) else _WithIntercept
    return kind(features, centre)


def centred(features: Operator, centre: jax.Array) -> tuple[Operator, jax.Array]:
    """X less the centre in the columns that are stored in full, and the rest of the centre."""
    if isinstance(features, Dense):
        return features.replace(matrix=features.matrix - centre[None, :]), jnp.zeros_like(centre)
    if isinstance(features, Sparse) and features.full_columns is not None:
        own = jnp.where(features.full_columns, centre, 0)
        return features.less(own), centre - own
    return features, centre


def column_centres(features: Operator, weights: jax.Array) -> jax.Array:
    """Values near the weighted column means: subtracting them decouples the intercept."""
    means = features.rmatvec(weights)
    # Any near value serves, and one from the data makes a constant column exactly zero.
    heaviest = jnp.arange(weights.size) == jnp.argmax(weights)
    if isinstance(features, Dense) and not may_be_sharded(features, least=0):
        sample = features.matrix[jnp.argmax(weights)]
    else:
        sample = features.rmatvec(heaviest.astype(weights.dtype))
    rounding = jnp.finfo(means.dtype).eps * (8 + weights.size**0.5)
    return jnp.where(jnp.abs(sample - means) <= rounding * jnp.abs(means), sample, means)


def is_constant(spreads: jax.Array, means: jax.Array) -> jax.Array:
    """Whether columns with these standard deviations vary only by rounding."""
    return spreads <= _ROUNDINGS[spreads.dtype.itemsize] * eps(spreads) * jnp.abs(means)


class _WithIntercept(Operator):
    """[X − centre, 1], never formed."""

    def __init__(self, features: Operator, centre: jax.Array) -> None:
        self.features = features
        self.centre = centre
        self.input_shape = (features.shape[1] + 1,)
        self.output_shape = features.shape[:1]

    @property
    def dtype(self) -> Any:
        return self.centre.dtype

    def matvec(self, v: jax.Array) -> jax.Array:
        shift = by_column(lambda v: v[-1:] - sum_of(self.centre * v[:-1]), v)
        return self.features.matvec(v[:-1]) + shift

    def rmatvec(self, r: jax.Array) -> jax.Array:
        return self._centred(self.features.rmatvec(r), r)

    def gradient(self, slopes: jax.Array) -> jax.Array:
        return self._centred(self.features.gradient(slopes), slopes)

    def _centred(self, product: jax.Array, r: jax.Array) -> jax.Array:
        total = by_column(lambda r: sum_of(r)[None], r)
        return jnp.concatenate([product - along_rows(self.centre, r) * total, total])

    def column_squares(self, weights: jax.Array) -> jax.Array:
        total, centre = jnp.sum(weights, axis=0, keepdims=True), along_rows(self.centre, weights)
        raw = self.features.column_squares(weights)
        squares = raw - centre * (2 * self.features.rmatvec(weights) - centre * total)
        # Below this the subtraction has left only rounding.
        return jnp.concatenate([jnp.maximum(squares, eps(raw) ** 0.5 * raw), total])


class _StoredWithIntercept(_WithIntercept, Stored):
    """An index of its columns must end with the intercept's."""

    features: Stored

    def working_set_size(self) -> int:
        return self.features.working_set_size()

    def columns(self, index: jax.Array, count: Scalar, previous: Reuse | None = None) -> Operator:
        if isinstance(self.features, Dense):
            return Tiles.gathered(self._block, self.shape[0], self.dtype, index, count, previous)
        centre = jnp.where(last(count - 1, index.size - 1), self.centre[index[:-1]], 0)
        return with_intercept(self.features.columns(index[:-1], count - 1), centre)

    def _block(self, index: jax.Array) -> jax.Array:
        feature = jnp.minimum(index, self.centre.size - 1)
        centred = self.features.block(feature) - self.centre[feature][None, :]  # type: ignore[attr-defined]
        return jnp.where((index == feature)[None, :], centred, 1)

    def column(self, j: jax.Array) -> jax.Array:
        feature = jnp.minimum(j, self.centre.size - 1)
        return jnp.where(j == feature, self.features.column(feature) - self.centre[feature], 1)

    def rows(self, index: jax.Array) -> Stored:
        return with_intercept(self.features.rows(index), self.centre)  # type: ignore[return-value]

    def row_squares(self, weights: jax.Array) -> jax.Array:
        w, shifted = weights[:-1], self.centre * weights[:-1]
        squares = self.features.row_squares(w) - 2 * self.features.matvec(shifted)
        return jnp.maximum(squares + self.centre @ shifted, 0) + weights[-1]
