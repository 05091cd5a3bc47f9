"""How exactly `ProxNewton` solves each subproblem.

The inner solver stops when its residual is η times the outer one (Kanzow and Lechner 2021,
condition 13), or a tenth of the outer tolerance, whichever is larger.
"""

import jax
import jax.numpy as jnp

from jaxprox._input.arrays import as_count, as_scalar
from jaxprox._jax.module import Module, Rule
from jaxprox._jax.types import ArrayLike

__all__ = ["Adaptive", "Constant", "Diminishing", "FixedIterations"]


class Forcing(Module):
    static = ("max_inner",)

    def __init__(self, max_inner: int | None = None) -> None:
        self.max_inner = None if max_inner is None else as_count("max_inner", max_inner)

    def term(self, step: jax.Array, model_error: jax.Array) -> jax.Array:
        """η for a step counted from 0, given how far the last model missed the residual."""
        raise NotImplementedError


def _fraction(name: str, value: ArrayLike) -> Rule:
    return Rule(f"{name} must be at least 0 and below 1.", lambda v: (v >= 0) & (v < 1), (value,))


class Adaptive(Forcing):
    """η = min(limit, ‖G_model(x) − G(x)‖ / ‖G(x_previous)‖), with G the prox residual.

    Subproblems are solved only as well as the last model predicted g, which keeps the
    superlinear rate (Lee, Sun and Saunders 2014, equation 2.18, in prox residuals).
    `max_inner` bounds the inner steps; by default the inner solver chooses.

    >>> solver = solvers.ProxNewton(forcing=jp.forcing.Adaptive(0.5, max_inner=80))
    """

    def __init__(self, limit: ArrayLike = 0.1, *, max_inner: int | None = None) -> None:
        super().__init__(max_inner)
        self.limit = as_scalar("limit", limit)

    def rules(self) -> list[Rule]:
        return [_fraction("limit", self.limit)]

    def term(self, step: jax.Array, model_error: jax.Array) -> jax.Array:
        return jnp.fmin(self.limit, model_error)


class Constant(Forcing):
    """η = eta at every step, for a linear rate. With `eta=0`, subproblems are solved exactly."""

    def __init__(self, eta: ArrayLike = 0.1, *, max_inner: int | None = None) -> None:
        super().__init__(max_inner)
        self.eta = as_scalar("eta", eta)

    def rules(self) -> list[Rule]:
        return [_fraction("eta", self.eta)]

    def term(self, step: jax.Array, model_error: jax.Array) -> jax.Array:
        return self.eta


class Diminishing(Forcing):
    """η = 1/(k + 1) at step k = 1, 2, …, for a superlinear rate."""

    def __init__(self, *, max_inner: int | None = None) -> None:
        super().__init__(max_inner)

    def term(self, step: jax.Array, model_error: jax.Array) -> jax.Array:
        return 1 / (step.astype(model_error.dtype) + 2)


class FixedIterations(Forcing):
    """n inner steps, or fewer if they solve the subproblem to the outer tolerance."""

    def __init__(self, n: int = 10) -> None:
        super().__init__(as_count("n", n))

    def term(self, step: jax.Array, model_error: jax.Array) -> jax.Array:
        return jnp.zeros_like(model_error)
