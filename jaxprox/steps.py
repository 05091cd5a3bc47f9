"""How far `ProxNewton` goes along its direction."""

from collections.abc import Callable
from typing import Self

import jax
import jax.numpy as jnp

from jaxprox._input.arrays import as_scalar
from jaxprox._jax.control import repeat
from jaxprox._jax.module import Module, Rule
from jaxprox._jax.types import ArrayLike, PyTree, Scalar
from jaxprox.losses.smooth import Point

__all__ = ["Armijo", "Damped"]

# After this many trials the step is wrong by orders of magnitude, and shrinks four times as fast.
_GENTLE_TRIALS = 8
# With those, halving reaches 1e-40: below any step that float32 can tell from zero.
_MAX_TRIALS = 40
# Plain halving takes this many to get there.
_MAX_PLAIN_TRIALS = 133


class Armijo(Module):
    """The first t in 1, shrink, shrink², … with f(x + td) − f(x) ≤ sufficient·t·Δ.

    Δ = ∇g(x)ᵀd + h(x + d) − h(x) is the decrease that the direction predicts. Where the change
    in g is below its rounding, it is taken from the gradients instead. After eight trials t
    shrinks four times as fast, except in `solvers.AsPublished`.

    >>> solver = solvers.ProxNewton(step=jp.steps.Armijo(shrink=0.1))
    """

    static = ("published",)
    published = False

    def __init__(self, sufficient: ArrayLike = 1e-4, shrink: ArrayLike = 0.5) -> None:
        self.sufficient = as_scalar("sufficient", sufficient)
        self.shrink = as_scalar("shrink", shrink)

    def rules(self) -> list[Rule]:
        return [
            Rule(
                "sufficient must lie strictly between 0 and 0.5.",
                lambda v: (v > 0) & (v < 0.5),
                (self.sufficient,),
            ),
            Rule(
                "shrink must lie strictly between 0 and 1.",
                lambda v: (v > 0) & (v < 1),
                (self.shrink,),
            ),
        ]

    def _published_form(self) -> Self:
        return self.replace(published=True)

    def first(self, decrement: jax.Array) -> jax.Array:
        """The first step to try, given the direction's length in the model's norm."""
        return jnp.ones_like(decrement)

    def search(
        self,
        attempt: Callable[[jax.Array], tuple[Point, jax.Array, jax.Array]],
        start: Point,
        decrement: jax.Array,
        wanted: Scalar = True,
    ) -> tuple[Point, jax.Array, jax.Array]:
        """The last point tried, its step and the number of trials. If none passes, t ends at 0.

        `attempt(t)` gives the trial point, the change in f there, and the change predicted.
        """
        gentle, most = (_MAX_PLAIN_TRIALS,) * 2 if self.published else (_GENTLE_TRIALS, _MAX_TRIALS)

        def trial(carry: tuple[Point, jax.Array, jax.Array]) -> tuple[PyTree, jax.Array]:
            _, t, trials = carry
            factor = jnp.where(trials < gentle, self.shrink, self.shrink**4)
            t = jnp.where(
                trials == 0, self.first(decrement), jnp.where(trials < most, t * factor, 0)
            )
            point, change, predicted = attempt(t)
            return (point, t, trials + 1), ~(change <= self.sufficient * predicted) & (t > 0)

        return repeat(trial, (start, jnp.zeros_like(decrement), jnp.int32(0)), wanted)


class Damped(Armijo):
    """t = 1/(1 + β′λ) while the Newton decrement λ = ‖d‖_H is large, and then 1.

    This is the step of Liu, Hsieh, Lee and Sun (2017, theorems 8 and 10), with β′ = 1/√(1 − β)
    for a Hessian model whose relative error is β = 1/3. It assumes that g is self-concordant,
    which most losses are only once rescaled, so it must still pass `Armijo`'s test.
    """

    def first(self, decrement: jax.Array) -> jax.Array:
        # Below 1/4, unit steps on a self-concordant function converge quadratically.
        return jnp.where(decrement > 0.25, 1 / (1 + 1.5**0.5 * decrement), 1)
