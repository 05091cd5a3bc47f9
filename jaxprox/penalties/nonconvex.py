"""Penalties that start like ℓ1 and level off, so that large coefficients are not shrunk."""

from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp

from jaxprox._input.arrays import as_parameter, as_scalar, cast
from jaxprox._input.rules import above
from jaxprox._jax.module import Rule
from jaxprox._jax.numerics import quotient, safe_sqrt
from jaxprox._jax.types import ArrayLike, DType, Shape
from jaxprox.penalties.base import Penalty, Separable, Weighted
from jaxprox.penalties.groups import GroupLasso
from jaxprox.penalties.separable import L1, magnitude


def _unless_free(lam: ArrayLike, x: jax.Array, moved: jax.Array) -> jax.Array:
    """With a weight of zero there is no kink at zero, and the prox has the derivative 1 there."""
    return jnp.where((lam == 0) & (x == 0), x, moved)


class _Folded(Weighted):
    """Slope lam up to |x| = knee·lam, falling linearly to 0 at |x| = gamma·lam."""

    knee: ClassVar[int]

    def __init__(self, lam: ArrayLike, gamma: ArrayLike) -> None:
        self.lam = as_parameter("lam", lam)
        self.gamma = as_parameter("gamma", gamma)

    def rules(self) -> list[Rule]:
        return [*super().rules(), above("gamma", self.gamma, self.knee)]

    def leaf_value(self, x: jax.Array) -> jax.Array:
        return jnp.sum(self._values(magnitude(x)))

    def leaf_prox(self, x: jax.Array, step: jax.Array) -> jax.Array:
        size, lam = jnp.abs(x), self.lam
        start, end, span = self.knee * lam, self.gamma * lam, self.gamma - self.knee
        soft = jnp.where(size <= step * lam, 0, size - step * lam)
        firm = quotient(span * size - step * end, span - step)
        continuous = jnp.where(soft <= start, soft, jnp.where(size < end, firm, size))
        # A longer step makes the middle piece concave, and the prox jumps across it.
        low, high = jnp.where(soft < start, soft, start), jnp.where(size < end, end, size)
        low_cost, high_cost = (step * self._values(y) + (y - size) ** 2 / 2 for y in (low, high))
        jumping = jnp.where(low_cost <= high_cost, low, high)
        return _unless_free(self.lam, x, jnp.sign(x) * jnp.where(step < span, continuous, jumping))

    def split(self) -> tuple[Penalty, Penalty]:
        return L1(self.lam), _Remainder(self)

    @property
    def _slope(self) -> ArrayLike:
        return self.lam

    def _values(self, size: jax.Array) -> jax.Array:
        size = jnp.where(size < self.gamma * self.lam, size, self.gamma * self.lam)
        past = jnp.where(size > self.knee * self.lam, size - self.knee * self.lam, 0)
        return self.lam * size - past * past / (2 * (self.gamma - self.knee))


class _Remainder(Separable):
    """A penalty less its slope at zero times |x|: smooth and concave."""

    def __init__(self, penalty: "_Folded | LogSum") -> None:
        self.penalty = penalty

    def leaf_value(self, x: jax.Array) -> jax.Array:
        return jnp.sum(self.penalty._values(magnitude(x)) - self.penalty._slope * magnitude(x))


class MCP(_Folded):
    """The minimax concave penalty: lam·|x| − x²/(2·gamma) up to |x| = gamma·lam, then constant.

    A solve finds a stationary point, which need not be the global minimum.

    >>> penalties.MCP(1.0, 3.0).prox(jnp.array([4.0, 2.0, 0.5]), 1.0)
    Array([4. , 1.5, 0. ], dtype=float32)
    """

    knee = 0

    def __init__(self, lam: ArrayLike, gamma: ArrayLike = 3.0) -> None:
        super().__init__(lam, gamma)


class SCAD(_Folded):
    """The smoothly clipped absolute deviation, whose slope in |x| falls from lam to 0.

    It is lam·|x| up to |x| = lam, then (2·gamma·lam·|x| − x² − lam²) / (2(gamma − 1)) up to
    gamma·lam, then constant. A solve finds a stationary point.

    >>> penalties.SCAD(1.0, 3.7).prox(jnp.array([4.0, 1.5, 0.5]), 1.0).round(4)
    Array([4. , 0.5, 0. ], dtype=float32)
    """

    knee = 1

    def __init__(self, lam: ArrayLike, gamma: ArrayLike = 3.7) -> None:
        super().__init__(lam, gamma)


class LogSum(Weighted):
    """Σ lam·log(1 + |xᵢ|/eps), which is not convex. A solve finds a stationary point.

    >>> penalties.LogSum(2.0, 1.0).prox(jnp.array([3.5, 1.0]), 1.0)
    Array([3., 0.], dtype=float32)
    """

    def __init__(self, lam: ArrayLike, eps: ArrayLike) -> None:
        self.lam, self.eps = as_parameter("lam", lam), as_parameter("eps", eps)

    def rules(self) -> list[Rule]:
        return [*super().rules(), above("eps", self.eps)]

    def leaf_value(self, x: jax.Array) -> jax.Array:
        return jnp.sum(self._values(magnitude(x)))

    def leaf_prox(self, x: jax.Array, step: jax.Array) -> jax.Array:
        # The larger root of the quadratic that stationarity gives, unless zero costs less.
        size = jnp.abs(x)
        square = (size + self.eps) ** 2 - 4 * step * self.lam
        root = (size - self.eps + safe_sqrt(jnp.maximum(square, 0))) / 2
        gains = step * self._values(jnp.abs(root)) + root * (root / 2 - size) < 0
        moved = jnp.where((square > 0) & (root > 0) & gains, jnp.sign(x) * root, 0 * x)
        return _unless_free(self.lam, x, moved)

    def split(self) -> tuple[Penalty, Penalty]:
        return L1(self._slope), _Remainder(self)

    @property
    def _slope(self) -> ArrayLike:
        return self.lam / self.eps

    def _values(self, size: jax.Array) -> jax.Array:
        return self.lam * jnp.log1p(size / self.eps)


class _FoldedGroups(Penalty):
    """A folded penalty of each group's norm."""

    kind: ClassVar[type[_Folded]]
    restrictable = True

    def __init__(self, lam: ArrayLike, groups: ArrayLike, gamma: ArrayLike) -> None:
        self.convex = GroupLasso(lam, groups)
        self.gamma = as_scalar("gamma", gamma)

    def rules(self) -> list[Rule]:
        return [above("gamma", self.gamma, self.kind.knee)]

    def _stored_arguments(self) -> dict[str, Any]:
        return self.convex._stored_arguments() | {"gamma": self.gamma}

    def bind(self, shape: Shape, dtype: DType) -> Self:
        return cast(self, dtype).replace(convex=self.convex.bind(shape, dtype))

    def restrict(self, rows: jax.Array, shape: Shape) -> Self:
        return self.replace(convex=self.convex.restrict(rows, shape))

    @property
    def on_norms(self) -> _Folded:
        return self.kind(self.convex.lam, self.gamma)

    def leaf_value(self, x: jax.Array) -> jax.Array:
        return self.on_norms.leaf_value(self.convex.groups.norms(x))

    def leaf_prox(self, x: jax.Array, step: jax.Array) -> jax.Array:
        norms = self.convex.groups.norms(x)
        factors = quotient(self.on_norms.leaf_prox(norms, step), norms)
        return x * self.convex.groups.spread(jnp.where(self.convex.lam == 0, 1, factors), x)

    def split(self) -> tuple[Penalty, Penalty]:
        return self.convex, _GroupRemainder(self)


class _GroupRemainder(Penalty):
    def __init__(self, penalty: _FoldedGroups) -> None:
        self.penalty = penalty

    def restrict(self, rows: jax.Array, shape: Shape) -> Self:
        return self.replace(penalty=self.penalty.restrict(rows, shape))

    def leaf_value(self, x: jax.Array) -> jax.Array:
        return _Remainder(self.penalty.on_norms).leaf_value(self.penalty.convex.groups.norms(x))


class GroupMCP(_FoldedGroups):
    """`MCP` of each group's norm, with `groups` as in `GroupLasso`. It is not convex.

    >>> penalties.GroupMCP(1.0, [0, 0, 1], 3.0).prox(jnp.array([3.0, 4.0, 0.5]), 1.0)
    Array([3., 4., 0.], dtype=float32)
    """

    kind = MCP

    def __init__(self, lam: ArrayLike, groups: ArrayLike = None, gamma: ArrayLike = 3.0) -> None:
        super().__init__(lam, groups, gamma)


class GroupSCAD(_FoldedGroups):
    """`SCAD` of each group's norm, with `groups` as in `GroupLasso`. It is not convex.

    >>> penalties.GroupSCAD(1.0, [0, 0, 1], 3.7).prox(jnp.array([3.0, 4.0, 1.5]), 1.0)
    Array([3. , 4. , 0.5], dtype=float32)
    """

    kind = SCAD

    def __init__(self, lam: ArrayLike, groups: ArrayLike = None, gamma: ArrayLike = 3.7) -> None:
        super().__init__(lam, groups, gamma)
