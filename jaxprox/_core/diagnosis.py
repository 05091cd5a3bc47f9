"""What to tell a user whose solve has failed."""

import jax
import jax.numpy as jnp
import numpy as np

from jaxprox._core import recession
from jaxprox._core.arguments import Arguments
from jaxprox._core.problem import Problem
from jaxprox._jax.layout import ravel
from jaxprox._jax.module import is_traced
from jaxprox._jax.program import program
from jaxprox._jax.types import ArrayLike, PyTree
from jaxprox.losses.linear import Coefficients
from jaxprox.solution import Solution, Status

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
    Status.INFEASIBLE: "No x meets the constraints, among which a weight of ∞ counts; loosen them.",
    Status.UNBOUNDED: "The objective falls for ever along a feasible ray; add a bound or a ridge.",
}


def diagnosis(solution: Solution, tol: ArrayLike, arguments: Arguments | None) -> str:
    """Why the first of the solves that failed did so, and what to do."""
    statuses = np.asarray(solution.status).ravel()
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
    return message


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
    if problem.needs_multipliers or not problem.may_recede:
        return None
    point, start = problem.g.evaluate(form.encode(ravel(x))), form.encode(ravel(arguments.start))
    return problem.h.layout.unravel(recession.direction(problem, point, start, jnp.asarray(tol)))
