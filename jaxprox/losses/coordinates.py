"""What coordinate descent asks of a Hessian."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxprox._jax.numerics import diagonal_of
from jaxprox._jax.types import PyTree, Scalar


class Coordinates(NamedTuple):
    """A Hessian H + diag(shift), for a move d that changes one entry at a time."""

    diagonal: jax.Array
    """Of H."""
    kept: PyTree
    """What is kept track of about d, at d = 0."""
    read: Callable[[jax.Array, PyTree], jax.Array]
    """(Hd)ⱼ, from j and `kept`."""
    add: Callable[[jax.Array, jax.Array, PyTree], PyTree]
    """`kept` after dⱼ has changed: from j, the change and `kept`."""
    read_all: Callable[[PyTree], jax.Array]
    """Hd, from `kept`."""
    shift: Scalar = 0.0
    blocks: jax.Array | None = None
    """A label for each coordinate, if those with one label are faster to visit in a row."""
    visit: Callable[[jax.Array, PyTree], PyTree] = lambda j, kept: kept
    """`kept`, ready for reading or changing coordinate j."""

    @classmethod
    def of_matrix(cls, H: jax.Array) -> "Coordinates":
        """What is kept is Hd."""
        return cls(
            diagonal_of(H),
            jnp.zeros_like(H[0]),
            lambda j, kept: kept[j],
            lambda j, change, kept: kept + change * H[j],
            lambda kept: kept,
        )
