"""The entry point: check, solve without derivatives, attach derivatives."""

import contextvars
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxprox._core import basis
from jaxprox._core.arguments import Arguments, default_tol, read_arguments
from jaxprox._core.derivatives import with_derivatives
from jaxprox._core.diagnosis import diagnosis
from jaxprox._core.driver import Options
from jaxprox._core.fixed_point import Factorisation
from jaxprox._core.implicit import or_nan
from jaxprox._core.problem import Problem
from jaxprox._core.recasting import Recasting
from jaxprox._core.run import Outcome
from jaxprox._core.standardize import in_units, standardized
from jaxprox._core.warm_start import cold_start
from jaxprox._input.arrays import as_count, as_scalar, cast
from jaxprox._input.rules import nonnegative
from jaxprox._jax.entry import entry_point, warn
from jaxprox._jax.fallback import where_needed
from jaxprox._jax.layout import ravel
from jaxprox._jax.module import Rule, all_hold, enforce, is_traced
from jaxprox._jax.program import program
from jaxprox._jax.types import ArrayLike, PenaltyTree, PyTree
from jaxprox._jax.varying import saved
from jaxprox._jax.xla import is_eager, without_constant_folding
from jaxprox.losses.base import Loss, Objective, Parametrization
from jaxprox.solution import ConvergenceWarning, Solution, Stats, Status
from jaxprox.solvers.base import Solver
from jaxprox.solvers.batches import batched_solver
from jaxprox.solvers.constrained_newton import in_one_step, without_pivots
from jaxprox.solvers.plan import Settings, changes_basis, make_plan
from jaxprox.solvers.smoothing import smoothed

WARNING_CATEGORY = contextvars.ContextVar("WARNING_CATEGORY", default=ConvergenceWarning)


@entry_point
def minimize(
    g: Objective,
    h: PenaltyTree = None,
    x0: PyTree = None,
    *,
    args: tuple[PyTree, ...] = (),
    solver: Solver | None = None,
    tol: ArrayLike = None,
    max_iter: int | None = None,
    history: bool = False,
    verbose: bool = False,
    has_aux: bool = False,
    smoothing: ArrayLike = 0.0,
) -> Solution:
    """Minimise g(x) + h(x). The call works under `jit`, `vmap`, `grad`, `jvp` and sharding.

    Args:
        g: A loss from `jaxprox.losses`, or any JAX function `g(x, *args)` that gives a scalar. It
            may be nonconvex, and `inf` or NaN outside its domain.
        h: A penalty, which applies to every leaf of x (of a loss with an intercept, to `coef`),
            or a pytree prefix of penalties with `None` for none.
        x0: The start, any pytree of real arrays. A loss has its own. A `Solution` is a warm start,
            with its multipliers and active set. One that failed starts cold.
        args: More arguments for g.
        solver: From `jaxprox.solvers`. By default, proximal Newton on working sets.
            `solvers.AsPublished(solver)` runs a method as its paper lists it.
        tol: The relative residual to reach: by default 1e-9 in float64 and 1e-5 in float32. It
            may be traced.
        max_iter: The most outer steps. By default the solver chooses.
        history: Whether to record each step.
        verbose: Whether to print a line for each step, through a host callback.
        has_aux: Whether the function g gives `(value, aux)`. The result's `aux` is then that at
            the solution, with its derivatives.
        smoothing: A μ ≥ 0. It leaves x as it is, but gives it the derivative of the minimiser of
            g + h − μ Σ log(slack), over the inequalities of `LinearConstraint`, `Box`,
            `NonNegative`, `Simplex` and `positive=True`. At a vertex the exact derivative in g is
            zero.

    Returns:
        A `Solution`. Its `x`, `value` and `multipliers` are differentiable to any order in all that
        g, h and `args` hold or close over. Where the solve failed, the derivatives are NaN.

    Raises:
        ValueError, TypeError: For bad input that can be seen. Under a trace, values that can't
            be seen give `Status.INVALID_INPUT` or `Status.NONFINITE` instead.

    Warns:
        ConvergenceWarning: If the solve did not converge, outside any trace.

    >>> a = jnp.array([3.0, -2.0, 0.5])
    >>> def solution(lam):
    ...     return jp.minimize(lambda x: jnp.sum((x - a) ** 2) / 2, penalties.L1(lam), 0 * a).x
    >>> solution(1.0)
    Array([ 2., -1.,  0.], dtype=float32)
    >>> jax.jacobian(solution)(1.0).round(4) + 0
    Array([-1.,  1.,  0.], dtype=float32)
    """
    arguments = read_arguments(g, h, x0, args, has_aux)
    settings, options, recasting = configure(
        arguments, solver, tol, max_iter, history, verbose, smoothing
    )
    solution = in_stages(solve_checked, recasting.applied(arguments), settings, options)
    solution = recasting.undone(solution, arguments)
    warn_unless_converged(solution, settings.tol, arguments)
    if not isinstance(g, Loss):
        given, cold = (x0.x, cold_start(x0, g)) if isinstance(x0, Solution) else (x0, arguments.x0)
        x, cold = (jax.tree.map(_in_dtype_of, each, given) for each in (solution.x, cold))
        solution = solution.replace(x=x, _cold_start=lax.stop_gradient(cold))
    return solution.replace(aux=g(solution.x, *args)[1]) if has_aux else solution  # type: ignore[call-arg]


def _in_dtype_of(leaf: jax.Array, original: ArrayLike) -> jax.Array:
    """A float32 leaf that was solved beside float64 ones goes back to float32."""
    narrowed = getattr(original, "dtype", None) == np.float32 and leaf.dtype != np.float32
    return leaf.astype(np.float32) if narrowed else leaf


def configure(
    arguments: Arguments,
    solver: Solver | None = None,
    tol: ArrayLike = None,
    max_iter: int | None = None,
    history: bool = False,
    verbose: bool = False,
    smoothing: ArrayLike = 0.0,
) -> tuple[Settings, Options, Recasting]:
    """The options checked and completed, and the problem that may be solved instead."""
    dtype = arguments.dtype
    tol = as_scalar("tol", default_tol(dtype) if tol is None else tol)
    tol = cast(tol if jnp.issubdtype(tol.dtype, jnp.floating) else tol.astype(dtype), dtype)
    smoothing = as_scalar("smoothing", smoothing)
    enforce([nonnegative("smoothing", smoothing)])
    smoothing = cast(smoothing, dtype) if is_traced(smoothing) or np.asarray(smoothing) else None
    eager = is_eager(arguments, solver, tol, smoothing)
    plan, recasting = make_plan(arguments, solver, eager, bool(verbose))
    limit = plan.solver.max_iter if max_iter is None else as_count("max_iter", max_iter, least=0)
    settings = Settings(plan, tol, np.int32(min(limit, 2**31 - 2)), smoothing)
    enforce(settings.rules()[:1])
    options = Options(bool(history) * (limit + 1), bool(verbose), arguments.x0 is not None)
    return settings, options, recasting


def parametrize(
    arguments: Arguments, recode: bool = True, unpenalised: Callable[[], jax.Array] | None = None
) -> Parametrization:
    """g for the solver. `unpenalised` gives the entries of x that no penalty to come acts on."""
    h = arguments.terms
    loss, units = standardized(without_constant_folding(arguments.loss))
    form = loss.parametrize(tuple(free and recode for free in arguments.free))
    if recode and changes_basis(form, h):
        free = unpenalised() if unpenalised else h.unpenalised(arguments.dtype)
        form = basis.orthogonalised(form, free)
    return in_units(form, units)


def start_for(arguments: Arguments, form: Parametrization) -> jax.Array | None:
    """The start in the solver's variables. `None` is zero, which takes no pass over the data."""
    if arguments.x0 is None and type(arguments.loss).x0 is Loss.x0:
        return form.start
    return form.encode(ravel(arguments.start))


def conclude(
    given: Problem,
    problem: Problem,
    form: Parametrization,
    settings: Settings,
    outcome: Outcome,
    kept: Factorisation | None = None,
) -> Solution:
    """The solution in the user's variables, with its derivatives. `problem` is the reformulated."""
    found, residual, status = outcome[:3]
    if form.representable:
        unrepresentable = (status == Status.CONVERGED) & ~form.representable(found.x)
        status = jnp.where(unrepresentable, Status.STALLED.value, status)
        residual = jnp.where(unrepresentable, 1, residual)
        found = found._replace(trusted=found.trusted & ~unrepresentable)
    if form.change is not None and jax.tree.leaves(problem.h):
        problem = problem.replace(basis=form.change)

    result, trusted = with_derivatives(problem, found, kept), found.trusted
    if settings.smoothing is not None:
        result, trusted = smoothed(
            given, problem.basis, found, result, settings.tol, settings.smoothing
        )

    def checked(array: jax.Array) -> jax.Array:
        return or_nan(jnp.where(status >= Status.NONFINITE, jnp.nan, array), trusted, problem)

    both = checked(jnp.append(form.decode(result.x), result.value))
    x, stats = problem.h.layout.unravel(both[:-1]), Stats(*outcome.counts)
    solution = Solution(x, both[-1], residual, status, stats, outcome.history)
    if result.multipliers:
        solution = solution.replace(multipliers=tuple(map(checked, result.multipliers)))
    slopes = result.subgradient
    return solution if slopes is None else solution.replace(_subgradient=slopes)


def solve_within(
    arguments: Arguments, settings: Settings, *, options: Options
) -> tuple[Solution, jax.Array | None]:
    """A solve that is part of a larger program, and its outcome's `outgrown`."""
    form = parametrize(arguments, not settings.plan.solver.needs_user_variables)
    given = Problem(form.g, arguments.terms)
    problem = settings.plan.reformulated(given, arguments.dtype)
    valid = all_hold([] if options.checked else [*arguments.rules(), *settings.rules()])
    started = problem.replace(warm_start=arguments.warm_start)
    fixed = lax.stop_gradient((started, start_for(arguments, form), settings, valid))
    direct = settings.plan.starts_with_one_step(problem) and not options.watched
    solve = _directly if direct else batched_solver(options)
    outcome, factorisation = saved(solve(*fixed))
    return conclude(given, problem, form, settings, outcome, factorisation), outcome.outgrown


def _directly(
    problem: Problem, x0: ArrayLike, settings: Settings, valid: jax.Array
) -> tuple[Outcome, None]:
    """By one step if that passes, and by the loop for those elements of a batch that don't."""
    outcome = in_one_step(settings.instance(problem, valid), x0)
    failed = ~outcome.found.trusted
    if not settings.plan.may_outgrow:
        return outcome._replace(outgrown=failed), None
    return where_needed(failed, without_pivots, outcome, problem, x0, *settings[1:3], valid), None


solve_checked = program(solve_within)


def in_stages(
    solve: Callable[..., tuple[Solution, jax.Array | None]],
    arguments: Arguments,
    settings: Settings,
    options: Options,
    *others: PyTree,
) -> Solution:
    """Call `solve`, and again with steps on all of x if it lacked them and needed them."""
    eager = is_eager(arguments, settings, others)
    options = options._replace(checked=eager and _hold([*arguments.rules(), *settings.rules()]))
    if eager and not settings.plan.may_outgrow:
        solution, outgrown = solve(arguments, settings, *others, options=options)
        if outgrown is None or not np.asarray(outgrown).any():
            return solution
    return solve(arguments, settings.complete(), *others, options=options)[0]


def _hold(rules: list[Rule]) -> bool:
    try:
        enforce(rules)
    except ValueError:  # The object was changed after it was built, and the status will say so.
        return False
    return True


def warn_unless_converged(
    solution: Solution, tol: ArrayLike, arguments: Arguments | None = None
) -> None:
    """Warn about the first solve that failed, unless the results are traced."""
    if is_traced(solution.status, solution.residual, tol):
        return
    if np.asarray(solution.status).any():
        warn(diagnosis(solution, tol, arguments), WARNING_CATEGORY.get())
