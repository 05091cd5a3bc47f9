"""The stress run for sums, linear constraints and losses with a kink, judged by cvxpy."""

import collections
import warnings
from typing import NamedTuple

import cvxpy as cp
import jax
import numpy as np

import jaxprox as jp
from benchmarks.stress import problems
from jaxprox import losses, penalties

# The gap in the objective over the null model's, and a constraint's excess over its terms' size.
ALLOWED = {np.float64: (1e-6, 1e-6), np.float32: (1e-3, 1e-3)}
LOSSES = {
    "squares": (losses.LeastSquares, lambda z, y: cp.mean(cp.square(z - y)) / 2),
    "quantile": (
        lambda X, y, **options: losses.Quantile(X, y, 0.2, **options),
        lambda z, y: cp.mean(cp.maximum(0.2 * (y - z), 0.8 * (z - y))),
    ),
    "logistic": (losses.Logistic, lambda z, y: cp.mean(cp.logistic(-cp.multiply(y, z)))),
    "hinge": (losses.Hinge, lambda z, y: cp.mean(cp.pos(1 - cp.multiply(y, z)))),
    "square root": (losses.SquareRoot, lambda z, y: cp.norm(z - y) / len(y) ** 0.5),
}
PENALTIES = "l1", "equalities", "inequalities", "bounds", "fused", "slope", "trend", "monotone"


class Program(NamedTuple):
    loss: str
    penalty: str
    shape: tuple[int, int]
    dtype: type


def programs(count, seed):
    for k in range(count):
        loss, penalty = list(LOSSES)[(k + seed) % len(LOSSES)], PENALTIES[k % len(PENALTIES)]
        shape = [(60, 12), (200, 40), (40, 80)][k % 3]
        yield Program(loss, penalty, shape, (np.float64, np.float32)[(k + k // 8) % 2])


def penalty_of(name, t, A, lower, upper):
    p = A.shape[1]
    return {
        "l1": lambda: penalties.L1(t),
        "bounds": lambda: penalties.L1(t) + penalties.Box(lower[0], upper[0]),
        "fused": lambda: t * (penalties.L1(0.5) + penalties.TotalVariation(0.5)),
        "slope": lambda: penalties.SLOPE(t * np.linspace(1, 0.2, p, dtype=A.dtype)),
        "trend": lambda: penalties.L1(t / 2) + penalties.Composed(penalties.L1(t), _second(p)),
        "monotone": lambda: penalties.Ridge(t) + penalties.Isotonic(),
    }.get(name, lambda: penalties.L1(t) + penalties.LinearConstraint(A, lower, upper))()


def _second(p):
    return np.diff(np.eye(p), 2, axis=0)


def in_cvxpy(name, w, t, A, lower, upper):
    """The penalty, and the constraints as (matrix, lower, upper)."""
    p, l1 = A.shape[1], t * cp.norm1(w)
    return {
        "l1": lambda: (l1, None),
        "bounds": lambda: (l1, (np.eye(p), lower[0], upper[0])),
        "fused": lambda: ((l1 + t * cp.tv(w)) / 2, None),
        "slope": lambda: (t * cp.dotsort(cp.abs(w), np.linspace(1, 0.2, p)), None),
        "trend": lambda: (l1 / 2 + t * cp.norm1(_second(p) @ w), None),
        "monotone": lambda: (t * cp.sum_squares(w) / 2, (-np.diff(np.eye(p), axis=0), None, 0)),
    }.get(name, lambda: (l1, (A, lower, upper)))()


def draw(rng, program):
    """Data as in the rest of the run. One set of linear constraints in six is empty."""
    loss = "logistic" if program.loss in ("logistic", "hinge") else "squares"
    design, X, y, t = problems.draw(rng, problems.Program(loss, "l1", *program[2:]))
    if program.penalty in ("fused", "slope"):  # Their proxes take one step for all columns.
        X, t = X / X.std(axis=0, dtype=float), t / np.median(X.std(axis=0))
    p, size = X.shape[1], 0.1 / np.median(X.std(axis=0))
    A = rng.standard_normal((6, p)) * 10 ** rng.uniform(-2, 2, (6, 1))
    A[-1] = -2 * A[0]
    centre = A @ (size * rng.standard_normal(p)) / p**0.5
    width = (
        np.abs(A).max(axis=1) * size * rng.uniform(0.1, 1, 6) * (program.penalty != "equalities")
    )
    empty = program.penalty.endswith("equalities") and rng.random() < 1 / 6
    centre[-1] += empty * (np.abs(A[-1]).max() * size + width[-1] + 2 * width[0])
    if program.penalty == "bounds":
        centre, width = 0 * centre, size + 0 * width
    return (
        design,
        empty,
        [a.astype(program.dtype) for a in (X, y, t, A, centre - width, centre + width)],
    )


def errors(program, data, x):
    """The two errors of `ALLOWED`, or `None` if there is no reference."""
    X, y, *parameters = (a.astype(float) for a in data)
    means, spreads = X.mean(axis=0), X.std(axis=0)
    u, b = cp.Variable(X.shape[1]), cp.Variable()
    h, linear = in_cvxpy(program.penalty, w := cp.multiply(1 / spreads, u), *parameters)
    objective = LOSSES[program.loss][1]((X - means) / spreads @ u + b, y) + h
    constraints, excess, coef = [], 0.0, x.coef.astype(float)
    if linear:
        A, lower, upper = linear
        constraints = [A @ w <= upper] + ([] if lower is None else [A @ w >= lower])
        outside = np.maximum(A @ coef - upper, -np.inf if lower is None else lower - A @ coef)
        terms = np.abs(A) @ (np.abs(coef) + 1e-3 * np.abs(coef * spreads).max() / spreads)
        excess = np.max(outside / np.maximum(terms, 1e-300))
    u.value, b.value = 0 * coef, 0.0
    null = objective.value
    u.value, b.value = coef * spreads, x.intercept + means @ coef
    value, problem = objective.value, cp.Problem(cp.Minimize(objective), constraints)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            problem.solve(cp.CLARABEL, tol_gap_abs=1e-10, tol_gap_rel=1e-10, tol_feas=1e-10)
    except cp.SolverError:
        return None
    return (
        None
        if u.value is None
        else ((value - objective.value) / max(null, objective.value), excess)
    )


def outcomes(program, seeds):
    """The tally of one program's outcomes, and a line for each problem that is not a success."""

    @jax.jit
    def solve(X, y, *parameters):
        g = LOSSES[program.loss][0](X, y, intercept=True)
        return jp.minimize(g, penalty_of(program.penalty, *parameters))

    tally, lines = collections.Counter(), []
    for seed in seeds:
        design, empty, data = draw(np.random.default_rng(seed), program)
        with jax.enable_x64(program.dtype == np.float64):
            fit, found = jax.device_get(solve(*data)), None
        kind, outcome = f"combined, {program.dtype.__name__}", "not converged"
        if fit.status == jp.Status.INFEASIBLE:
            outcome = "said so" if empty else "FALSELY INFEASIBLE"
        elif fit.converged and (empty or (found := errors(program, data, fit.x))):
            right = not empty and np.all(np.array(found) <= ALLOWED[program.dtype])
            outcome = "converged" if right else "FALSELY CONVERGED"
        elif fit.converged:
            outcome = "converged, with no reference"
        kind += ", empty set" * empty
        tally[kind, outcome] += 1
        if outcome not in ("converged", "said so"):
            found = ", ".join(f"{error:.1e}" for error in found or ())
            lines.append(f"{outcome}: {seed} {program[:3]}, {design}, {kind}: {fit} {found}")
    jax.clear_caches()
    return tally, lines
