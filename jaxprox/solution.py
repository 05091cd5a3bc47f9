"""What a solve returns."""

import enum
from typing import NamedTuple

import jax
import numpy as np

from jaxprox._jax.entry import entry_point
from jaxprox._jax.module import Module, is_traced
from jaxprox._jax.types import PyTree


class Status(enum.IntEnum):
    """Why a solve stopped. `Solution.status` is an integer array that compares with these."""

    CONVERGED = 0
    """The returned x passes the optimality test."""
    MAX_ITER = 1
    """`max_iter` steps were not enough."""
    STALLED = 2
    """Progress stopped: the precision is used up, no minimiser exists, or ∇g is wrong."""
    NONFINITE = 3
    """g, its gradient or its curvature left the range of the dtype. x is NaN."""
    INVALID_INPUT = 4
    """An argument is out of range. x is NaN. Outside `jit` and `vmap` this raises an error."""
    INFEASIBLE = 5
    """No x meets the constraints. x is NaN."""
    UNBOUNDED = 6
    """A `Quadratic` with constraints falls to −∞ along a feasible ray. x is NaN."""


class ConvergenceWarning(UserWarning):
    """A solve did not converge. Inside `jit` or `vmap` nothing can warn, so check `converged`."""


class Stats(NamedTuple):
    """Counts of the solver's work.

    They leave out the Hessian products that scale and test x. A quasi-Newton solver on a plain
    function counts the evaluations that those take too.
    """

    iterations: jax.Array
    """Outer steps."""
    newton_steps: jax.Array
    """Outer steps along a Newton direction; the rest were gradient steps."""
    inner_iterations: jax.Array
    """Steps of the inner solver, over all outer steps."""
    function_evals: jax.Array
    """Values of g, on a working set or on all coordinates."""
    gradient_evals: jax.Array
    """Gradients of g. Minibatches count by the passes over the data that they add up to."""
    hessian_products: jax.Array
    """Products with the Hessian model."""
    prox_evals: jax.Array
    """Calls of h's prox, those of the stopping test included."""


class History(NamedTuple):
    """The record of a solve: arrays with an entry for the start and for each step, then NaN.

    Attributes:
        value: The objective g + h.
        residual: The relative distance from optimality.
        step_size: The length of the step.
        inner_iterations: The number of steps that the inner solver took.
    """

    value: jax.Array
    residual: jax.Array
    step_size: jax.Array
    inner_iterations: jax.Array


class Solution(Module):
    """The result of a solve, a pytree. `x`, `value` and `multipliers` are differentiable.

    Attributes:
        x: The minimiser, shaped like `x0`.
        value: g(x) + h(x).
        residual: The relative distance from optimality that `tol` bounds.
        status: An integer array that compares with `Status`.
        stats: Counts of iterations and evaluations.
        history: The steps taken if `history=True`, else `None`.
        aux: The second result of g at `x` if `has_aux=True`, else `None`.
        multipliers: An array μ for each `LinearConstraint` in h, in the order written, with an
            entry for each row. 0 ∈ ∇g + ∂(the rest of h) + Aᵀμ, so μ > 0 at an upper bound.
    """

    aux: PyTree = None
    multipliers: tuple[jax.Array, ...] = ()
    _cold_start: PyTree = None
    """If g is a plain function, the x0 to go back to should this be a warm start that failed."""
    _subgradient: PyTree = None
    """For a loss with a kink, the one that proves x optimal, in the solver's variables."""

    def __init__(
        self,
        x: PyTree,
        value: jax.Array,
        residual: jax.Array,
        status: jax.Array,
        stats: Stats,
        history: History | None,
    ) -> None:
        self.x = x
        self.value = value
        self.residual = residual
        self.status = status
        self.stats = stats
        self.history = history

    @property
    @entry_point
    def converged(self) -> jax.Array:
        """Whether the status is `CONVERGED`."""
        return self.status == Status.CONVERGED

    def __repr__(self) -> str:
        name = type(self).__name__
        if is_traced(self) or not isinstance(self.status, jax.Array | np.ndarray | np.generic):
            return f"{name}(status={self.status!r})"
        status = np.asarray(self.status)
        if status.ndim:
            tally = [f"{np.sum(status == s)} {s.name}" for s in Status if np.any(status == s)]
            worst = np.max(np.asarray(self.residual), initial=0)
            return f"{name}(batch {status.shape}: {', '.join(tally)}; worst residual {worst:.1e})"
        leaves = [np.asarray(leaf) for leaf in jax.tree.leaves(self.x)]
        support = f"{sum(map(np.count_nonzero, leaves))} of {sum(map(np.size, leaves))} nonzero"
        return (
            f"{name}({Status(int(status)).name} at iteration {self.stats.iterations}, "
            f"value {self.value:.8g}, residual {self.residual:.1e}, "
            f"{'x is NaN' if any(np.isnan(leaf).any() for leaf in leaves) else support})"
        )
