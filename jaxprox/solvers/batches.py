"""`solve_one` under `vmap`, and for a path, in the way that the plan chooses."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp

from jaxprox._core.driver import Options
from jaxprox._core.fixed_point import Factorisation
from jaxprox._core.problem import Problem
from jaxprox._core.run import Elements, Instance, Outcome, solve_one
from jaxprox._core.sequence import solve_in_order
from jaxprox._core.shared_data import sharing_data
from jaxprox._jax.batching import Shortcut, serial_vmap
from jaxprox._jax.types import ArrayLike, PyTree, Scalar
from jaxprox.solvers.blocks import solve_in_blocks
from jaxprox.solvers.plan import Plan, Settings
from jaxprox.solvers.shared_pivots import solve_sharing_hessian


@functools.cache
def batched_solver(options: Options) -> Callable[..., tuple[Outcome, Factorisation | None]]:
    def solve(problem: Problem, x0: ArrayLike, settings: Settings, valid: jax.Array) -> PyTree:
        return solve_one(settings.instance(problem, valid), x0, options)

    def shortcut(size: int, batched: PyTree, args: PyTree) -> Shortcut | None:
        (problem, _, settings, _), flags = args, batched[0]
        # With multipliers `loss` is computed from the leaves, so it has no flags to read.
        if options.watched or problem.has_multipliers:
            return None
        plan, only_h = settings.plan, not any(jax.tree.leaves((flags.loss, batched[1])))
        if only_h and plan.runs_as_path(problem):
            return lambda each: _as_path(each, size, options)
        if plan.runs_in_one_kernel(problem, flags, size):
            return lambda each: solve_sharing_hessian(_elements(each), size, options)
        if not plan.runs_in_blocks(problem, size) or any(jax.tree.leaves(flags.loss.model.X)):
            return None
        order = jnp.arange(size, dtype=jnp.int32)
        return lambda each: solve_in_blocks(_elements(each), order, size, options, None)

    return serial_vmap(solve, shortcut=shortcut, for_batch=sharing_data)


def solve_path(
    plan: Plan,
    element: Elements,
    order: jax.Array,
    count: Scalar,
    options: Options,
    warm_start: Scalar = True,
) -> Outcome:
    """The first `count` in `order` of some problems that differ only in h."""
    in_blocks = plan.runs_in_blocks(element(0)[0].problem, order.size) and not options.watched
    solve = solve_in_blocks if in_blocks else solve_in_order
    return solve(element, order, count, options, warm_start)


def _as_path(arguments: Callable[[Scalar], PyTree], size: int, options: Options) -> Outcome:
    first, _, settings, _ = arguments(0)
    ones = jnp.ones(first.h.layout.size, settings.tol.dtype)
    strengths = jax.vmap(lambda k: arguments(k)[0].h(ones))(jnp.arange(size))
    # A user who limits the steps expects those of a lone solve.
    warm_start = settings.max_iter == settings.plan.solver.max_iter
    order = jnp.argsort(-strengths)
    return solve_path(settings.plan, _elements(arguments), order, size, options, warm_start)


def _elements(arguments: Callable[[Scalar], PyTree]) -> Elements:
    def element(k: Scalar) -> tuple[Instance, jax.Array | None]:
        problem, x0, settings, valid = arguments(k)
        return settings.instance(problem, valid), x0

    return element
