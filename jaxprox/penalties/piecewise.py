"""Piecewise quadratic penalties on several leaves, as one on an array of their entries."""

import jax
import jax.numpy as jnp
import numpy as np

from jaxprox._jax.module import Rule
from jaxprox._jax.types import ArrayLike, DType
from jaxprox.penalties.base import Pieces, Separable
from jaxprox.penalties.bound import Bound
from jaxprox.penalties.proximable import Proximable, Summand
from jaxprox.penalties.terms import Terms


class Piecewise(Separable):
    """A penalty that is given by its pieces."""

    static = ("constrains", "fixed_kinks")

    def __init__(self, pieces: Pieces, constrains: bool, fixed_kinks: bool) -> None:
        self.slopes = pieces[:3]
        self.bounds = pieces[3:] if constrains else ()
        self.constrains, self.fixed_kinks = constrains, fixed_kinks

    def rules(self) -> list[Rule]:
        def holds(
            left: jax.Array, right: jax.Array, ridge: jax.Array, *bounds: jax.Array
        ) -> ArrayLike:
            return (left <= right) & (ridge >= 0) & (bounds[0] <= bounds[1] if bounds else True)

        return [Rule("A penalty's parameter is out of range.", holds, self.slopes + self.bounds)]

    def pieces(self) -> Pieces:
        return Pieces(*self.slopes, *self.bounds)

    def leaf_value(self, x: jax.Array) -> jax.Array:
        return jnp.sum(self.pieces().values(x))

    def leaf_prox(self, x: jax.Array, step: jax.Array) -> jax.Array:
        return self.pieces().prox(x, step)


def can_be_rearranged(h: Bound) -> bool:
    """Whether its pieces say all that there is to it."""
    return h.exact.piecewise_quadratic and not (h.coupled or h.remainder)


def rearranged(terms: Terms, leaves: list[int], entries: np.ndarray, dtype: DType) -> Bound:
    """The penalty on an array of these entries of the flat x, which lie in these leaves."""
    own = [terms.penalties[k] for k in leaves]
    if all(h.is_zero for h in own):
        return own[0]
    if len(own) == 1 and not any(map(jnp.ndim, jax.tree.leaves(own))):
        return own[0]
    others = [h if k in leaves else Bound.zero() for k, h in enumerate(terms.penalties)]
    pieces = terms.replace(penalties=others).pieces(dtype)
    taken = (jnp.asarray(a, dtype) if type(a) is float else a[entries] for a in pieces)
    constrains, fixed = any(h.constrains for h in own), all(h.exact.fixed_kinks for h in own)
    return Bound(Proximable([Summand(Piecewise(Pieces(*taken), constrains, fixed))]))
