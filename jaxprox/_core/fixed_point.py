"""What a solve leaves for its derivative."""

from typing import NamedTuple

import jax

from jaxprox._core.problem import Multipliers
from jaxprox._linalg.factor import Factor
from jaxprox.penalties.terms import Dual


class FixedPoint(NamedTuple):
    """A point with x = prox(x − step·gradient)."""

    x: jax.Array
    value: jax.Array
    gradient: jax.Array
    step: jax.Array
    dual: Dual | None
    trusted: jax.Array
    """Whether the point is near enough to a solution for a derivative to mean something."""
    multipliers: Multipliers | jax.Array | None = None
    """Those of an augmented Lagrangian, or one for each range."""


class Factorisation(NamedTuple):
    """The solver's last factorisation of the Hessian on the support, and its working set."""

    factor: Factor
    rows: jax.Array | None = None
    used: jax.Array | None = None
