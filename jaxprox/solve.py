"""The entry point: check, solve without derivatives, attach derivatives."""

import contextvars
import functools
import warnings
from collections.abc import Callable, Hashable

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxprox._core import basis, recession
from jaxprox._core.arguments import Arguments, default_tol, read_arguments
from jaxprox._core.driver import Options
from jaxprox._core.implicit import Factorisation, attach, or_nan
from jaxprox._core.padding import padded, trimmed
from jaxprox._core.problem import Problem, sharing_data
from jaxprox._core.run import Instance, Outcome, Settings, solve_in_order, solve_one
from jaxprox._core.standardize import in_units, standardized
from jaxprox._input.arrays import as_count, as_scalar, cast
from jaxprox._jax.batching import serial_vmap
from jaxprox._jax.layout import ravel
from jaxprox._jax.module import Rule, all_hold, enforce, is_traced
from jaxprox._jax.program import program
from jaxprox._jax.types import ArrayLike, PenaltyTree, PyTree, Scalar
from jaxprox._jax.varying import saved
from jaxprox._jax.xla import is_eager, without_constant_folding
from jaxprox.losses.base import Loss, Objective, Parametrization
from jaxprox.losses.linear import Coefficients
from jaxprox.solution import ConvergenceWarning, Solution, Stats, Status
from jaxprox.solvers.active_set import ActiveSet
from jaxprox.solvers.augmented_lagrangian import AugmentedLagrangian
from jaxprox.solvers.base import Solver, require_solver
from jaxprox.solvers.prox_newton import ProxNewton
from jaxprox.solvers.thresholding import Thresholding
from jaxprox.solvers.working_set import GAVE_UP, WorkingSet

# Entries of data below which a batch takes milliseconds anyway.
_LARGE = 2**17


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
) -> Solution:
    """Minimise g(x) + h(x). The call works under `jit`, `vmap`, `grad`, `jvp` and sharding.

    Args:
        g: A loss from `jaxprox.losses`, or any JAX function `g(x, *args)` that gives a scalar. It
            may be nonconvex, and `inf` or NaN outside its domain.
        h: A penalty, which applies to every leaf of x (of a loss with an intercept, to `coef`),
            or a pytree prefix of penalties with `None` for none.
        x0: The start, any pytree of real arrays. A loss has its own.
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

    Returns:
        A `Solution`. Its `x` and `value` are differentiable to any order in everything that g,
        h and `args` hold or close over. Where the solve failed, the derivatives are NaN.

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
    standard = padded(arguments) if solver is None else arguments
    settings, options = configure(standard, solver, tol, max_iter, history, verbose)
    solution = trimmed(in_stages(solve_checked, standard, settings, options), arguments)
    warn_unless_converged(solution, settings.tol, arguments)
    if not isinstance(g, Loss):
        solution = solution.replace(x=jax.tree.map(_in_dtype_of, solution.x, x0))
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
) -> tuple[Settings, Options]:
    dtype = arguments.dtype
    kinked = getattr(arguments.loss, "has_kink", False)
    solver = _default_for(arguments, kinked) if solver is None else solver
    if require_solver("solver", solver, outermost=True).published and kinked:
        raise ValueError(
            f"solvers.AsPublished needs a smooth g, and {type(arguments.loss).__name__} has a "
            "kink; leave AsPublished out, or use a smooth loss such as losses.Huber."
        )
    solver = ProxNewton(inner=solver) if isinstance(solver, ActiveSet) else solver
    if isinstance(solver, ProxNewton) and isinstance(solver.inner, ActiveSet):
        solver = WorkingSet(solver) if solver.hessian.exact else solver
    if kinked and not isinstance(solver, AugmentedLagrangian):
        solver = AugmentedLagrangian(solver)
    tol = as_scalar("tol", default_tol(dtype) if tol is None else tol)
    tol = cast(tol if jnp.issubdtype(tol.dtype, jnp.floating) else tol.astype(dtype), dtype)
    max_iter = solver.max_iter if max_iter is None else as_count("max_iter", max_iter, least=0)
    limit = np.int32(min(max_iter, 2**31 - 2))
    settings = Settings(solver.bind(arguments.terms.layout, dtype), tol, limit)
    enforce(settings.rules()[:1])
    return settings, Options(
        bool(history) * (max_iter + 1), bool(verbose), arguments.x0 is not None
    )


def _default_for(arguments: Arguments, kinked: bool) -> Solver:
    if arguments.terms.prox_jumps:
        if kinked or arguments.terms.split()[0].iterative:
            raise ValueError(
                "L0, Cardinality and Rank need a smooth loss, and no linear constraint."
            )
        return Thresholding()
    return AugmentedLagrangian() if kinked or arguments.terms.split()[0].iterative else WorkingSet()


def parametrize(
    arguments: Arguments, recode: bool = True, unpenalised: Callable[[], jax.Array] | None = None
) -> Parametrization:
    """g for the solver. `unpenalised` gives the entries of x that no penalty to come acts on."""
    h = arguments.terms
    loss, units = standardized(without_constant_folding(arguments.loss))
    form = loss.parametrize(tuple(free and recode for free in arguments.free))
    if recode and basis.applies(form, h):
        free = unpenalised() if unpenalised else h.unpenalised(arguments.dtype)
        form = basis.orthogonalised(form, free)
    return in_units(form, units)


def start_for(arguments: Arguments, form: Parametrization) -> jax.Array | None:
    """The start in the solver's variables. `None` is zero, which takes no pass over the data."""
    if arguments.x0 is None and type(arguments.loss).x0 is Loss.x0:
        return form.start
    return form.encode(ravel(arguments.start))


def conclude(
    problem: Problem, form: Parametrization, outcome: Outcome, kept: Factorisation | None = None
) -> Solution:
    """The solution in the user's variables, with its derivatives."""
    found, residual, status = outcome[:3]
    if form.representable:
        lost = (status == Status.CONVERGED) & ~form.representable(found.x)
        status, residual = (
            jnp.where(lost, Status.STALLED.value, status),
            jnp.where(lost, 1, residual),
        )
        found = found._replace(trusted=found.trusted & ~lost)
    if form.change is not None and jax.tree.leaves(problem.h):
        problem = problem.replace(basis=form.change)

    solved = problem.at_solution(found)
    both = attach(solved, found, kept)
    slopes = None
    if found.multipliers is not None and getattr(problem, "model", None):
        slopes = (solved.loss.g if problem.coupled else solved.loss).evaluate(both[:-1]).gradient  # type: ignore[attr-defined]
    both = jnp.append(form.decode(both[:-1]), both[-1])
    both = or_nan(jnp.where(status >= Status.NONFINITE, jnp.nan, both), found.trusted, problem)
    x, stats = problem.h.layout.unravel(both[:-1]), Stats(*outcome.counts)
    solution = Solution(x, both[-1], residual, status, stats, outcome.history)
    return solution if slopes is None else solution.replace(_subgradient=slopes)


@functools.cache
def _batched_solver(options: Options) -> Callable[..., tuple[Outcome, Factorisation | None]]:
    """`solve_one`, with a `vmap` rule that solves large problems which share g as a path."""

    def as_path(arguments: Callable[[Scalar], PyTree], size: int) -> Outcome:
        first, x0 = arguments(0)
        ones = jnp.ones(first.problem.h.layout.size, first.settings.tol.dtype)
        strengths = jax.vmap(lambda k: arguments(k)[0].problem.h(ones))(jnp.arange(size))
        # A user who limits the steps expects those of a lone solve.
        warm_start = first.settings.max_iter == first.settings.solver.max_iter
        order = jnp.argsort(-strengths)
        return solve_in_order(lambda k: arguments(k)[0], order, size, x0, options, warm_start)

    def shortcut(batched: PyTree, args: PyTree) -> Callable[..., Outcome] | None:
        problem, solver = args[0].problem, args[0].settings.solver
        if not isinstance(solver, WorkingSet):
            return None
        shared = not any(jax.tree.leaves((batched[0].problem.loss, batched[1])))
        # No start may change the answer, and nobody may be watching the steps.
        convex = problem.loss.convex and problem.remainder is None
        convex &= all(penalty.fixed_kinks for penalty in problem.h.penalties)
        plain = solver.solver.keeps_hessian and not (options.history_rows or options.verbose)
        large = problem.working_set_size() or sum(a.size for a in jax.tree.leaves(problem)) > _LARGE
        return as_path if shared and convex and plain and large else None

    solve = functools.partial(solve_one, options=options)
    return serial_vmap(solve, shortcut=shortcut, for_batch=sharing_data)


def solve_within(arguments: Arguments, settings: Settings, *, options: Options) -> Solution:
    """A solve that is part of a larger program."""
    form = parametrize(arguments, not settings.solver.needs_user_variables)
    x0 = start_for(arguments, form)
    instance = Instance.of(
        Problem(form.g, arguments.terms),
        settings,
        all_hold([] if options.checked else [*arguments.rules(), *settings.rules()]),
    )
    return conclude(
        instance.problem, form, *saved(_batched_solver(options)(*lax.stop_gradient((instance, x0))))
    )


solve_checked = program(solve_within)

_OUTGROWN: set[Hashable] = set()
"""The shapes of problems whose support has outgrown its working set."""


def in_stages(
    solve: Callable[..., Solution],
    arguments: Arguments,
    settings: Settings,
    options: Options,
    *others: PyTree,
) -> Solution:
    """Call `solve`. Eagerly, steps on all of x are compiled only once a working set falls short."""
    solver, watched = settings.solver, options.verbose or options.bar
    eager = is_eager(arguments, settings, others)
    options = options._replace(checked=eager and _hold([*arguments.rules(), *settings.rules()]))
    if eager and isinstance(solver, WorkingSet) and not watched:
        shapes = tuple(map(np.shape, jax.tree.leaves(arguments)))
        if shapes not in _OUTGROWN:
            lean = settings._replace(solver=solver.replace(may_outgrow=False))
            solution = solve(arguments, lean, *others, options=options)
            if not np.any(np.asarray(solution.residual) == GAVE_UP):
                return solution
            _OUTGROWN.add(shapes)
    return solve(arguments, settings, *others, options=options)


def _hold(rules: list[Rule]) -> bool:
    try:
        enforce(rules)
    except ValueError:  # The object was changed after it was built, and the status will say so.
        return False
    return True


WARNING_CATEGORY = contextvars.ContextVar("WARNING_CATEGORY", default=ConvergenceWarning)

# With a limit of fewer steps, a missing minimiser is an unlikely reason to reach it.
_MANY_STEPS = 500
_ADVICE = {
    Status.MAX_ITER: "Raise max_iter, or check that a minimiser exists.",
    Status.STALLED: (
        "Raise tol if that is near rounding; else check that a minimiser exists, g's gradient and "
        "h's prox."
    ),
    Status.NONFINITE: "Check that the data and g(x0) are finite, and that a minimiser exists.",
    Status.INVALID_INPUT: "An argument is out of range.",
    Status.INFEASIBLE: "No x meets the constraints; loosen them.",
}


def warn_unless_converged(
    solution: Solution, tol: ArrayLike, arguments: Arguments | None = None
) -> None:
    """Warn about the first solve that failed, unless the results are traced."""
    if is_traced(solution.status, solution.residual, tol):
        return
    statuses = np.asarray(solution.status).ravel()
    if not statuses.any():
        return
    first = np.flatnonzero(statuses)[0]
    status, residual = Status(statuses[first]), np.asarray(solution.residual).ravel()[first]
    subject = (
        "The solve"
        if statuses.size == 1
        else f"Of {statuses.size} solves, {np.count_nonzero(statuses)} failed; the first"
    )
    message = (
        f"{subject} ended with {status.name} at residual {residual:.1e} (tol {float(tol):.1e}). "
    )
    steps = np.asarray(solution.stats.iterations).ravel()[first]
    stuck = status == Status.STALLED or (status == Status.MAX_ITER and steps >= _MANY_STEPS)
    endless = _running_off(arguments, solution.x, tol) if stuck and arguments else None
    message += endless or _ADVICE[status]
    if residual.dtype == np.float32 and status < Status.INVALID_INPUT and not endless:
        message += (
            " It ran in float32, which can't reach a tol much below 1e-6 or tell nearly dependent "
            "columns apart; for float64, pass "
            'float64 data after jax.config.update("jax_enable_x64", True).'
        )
    warnings.warn(message, WARNING_CATEGORY.get(), stacklevel=3)


def _running_off(arguments: Arguments, x: PyTree, tol: ArrayLike) -> str | None:
    """A sentence that names the coefficients which have no finite optimum, if there are any."""
    if is_traced(arguments, x) or (found := _recession(arguments, x, tol)) is None:
        return None
    found = found._replace(intercept=0.0) if isinstance(found, Coefficients) else found
    labels, names = arguments.loss._frame_labels, []
    least = max(np.max(np.abs(leaf)) for leaf in jax.tree.leaves(found)) / 10
    for k, (path, leaf) in enumerate(jax.tree.leaves_with_path(found)):
        for index in np.argwhere(np.abs(leaf) > least).tolist():
            label = "" if labels is None or k else f" (column {labels[index[0]]!r})"
            names.append(f"x{jax.tree_util.keystr(path)}{index or ''}{label}")
    if not names:
        return None
    listed = ", ".join(names[:5]) + ", …" * (len(names) > 5)
    return (
        f"No minimiser exists: the coefficient {listed} runs to infinity, as with separable "
        "classes or a group with no events. Penalise it or drop it."
    )


@program
def _recession(arguments: Arguments, x: PyTree, tol: ArrayLike) -> PyTree:
    form = arguments.loss.parametrize(arguments.free)
    problem = Problem(form.g, arguments.terms)
    if problem.needs_multipliers or not recession.is_possible(problem):
        return None
    point, start = problem.g.evaluate(form.encode(ravel(x))), form.encode(ravel(arguments.start))
    return problem.h.layout.unravel(recession.direction(problem, point, start, jnp.asarray(tol)))
