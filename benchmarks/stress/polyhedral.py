"""The stress run for linear and quadratic programs, built around a known answer.

Each is drawn with numbers near 1 and judged there. The solver sees its rows, columns and objective
in units up to eight orders of magnitude apart. A third are degenerate, and about a quarter are
infeasible or unbounded. A fifth of the problems are instead median regressions with responses as
wild as 1e15, checked by SciPy's linear programming.
"""

import collections
from typing import NamedTuple

import jax
import numpy as np
import scipy.optimize

import jaxprox as jp
from benchmarks.programs import QP
from jaxprox import losses, penalties
from jaxprox._jax.platform import as_accelerator

# The error in the objective over the size of its terms, and in a constraint over 1 + |A||x|.
ALLOWED = {np.float64: 1e-6, np.float32: 1e-3}
FORMS = "quadratic", "function", "warm start", "accelerator", "wild responses"
HESSIANS = "LP", "near LP", "singular", "ill-conditioned", "regular"
SHAPES = (4, 3), (12, 10), (15, 40), (90, 30)


class Program(NamedTuple):
    form: str
    shape: tuple[int, int]
    dtype: type


def programs(count, seed):
    for k in range(count):
        dtype = (np.float64, np.float32)[k % 2]
        yield Program(FORMS[k // 2 % len(FORMS)], SHAPES[(k // 10 + seed) % len(SHAPES)], dtype)


def hessian_root(rng, kind, n):
    basis = np.linalg.qr(rng.standard_normal((n, n)))[0]
    return {
        "LP": lambda: np.zeros((n, n)),
        "near LP": lambda: 10 ** rng.uniform(-4, -1) * np.eye(n),
        "singular": lambda: basis * (np.arange(n) < n // 2),
        "ill-conditioned": lambda: basis * np.geomspace(1, 1e-3, n),
        "regular": lambda: basis * rng.uniform(0.3, 1, n),
    }[kind]()


def solvable(rng, root, m):
    """A program and its minimiser. One in three has more active rows than it needs."""
    n = len(root)
    A, x = rng.standard_normal((m, n)) * (rng.random((m, n)) < rng.uniform(0.3, 1.5)), np.zeros(n)
    x += rng.standard_normal(n) * (rng.random(n) < 0.7)
    degenerate = rng.random() < 1 / 3
    if degenerate:
        A[1] = -2 * A[0]

    def around(z, share):
        """Bounds, of which about that share is active, and their multipliers."""
        active, upper_side = rng.random(z.size) < share, rng.random(z.size) < 0.5
        equal = active & (rng.random(z.size) < 0.2)
        room = np.where(rng.random((2, z.size)) < 0.3, np.inf, rng.uniform(0.01, 3, (2, z.size)))
        lower = np.where(equal | (active & ~upper_side), z, z - room[0])
        upper = np.where(equal | (active & upper_side), z, z + room[1])
        force = rng.uniform(0.05, 2, z.size) * active * (rng.random(z.size) > 0.2 * degenerate)
        return lower, upper, np.where(upper_side, force, -force)

    lower, upper, v = around(A @ x, min(n / m, 1) * (0.9 if degenerate else 0.4))
    least, most, w = around(x, 0.4)
    Q = root @ root.T
    return QP(Q, -Q @ x - v @ A - w, A, lower, upper, least, most), x


def infeasible(rng, root, m):
    """The last row contradicts a positive combination of some others."""
    qp, x = solvable(rng, root, m)
    y = rng.uniform(0.2, 2, m - 1) * ((rng.random(m - 1) < 0.3) | (np.arange(m - 1) == 0))
    qp.upper[:-1] = np.where((y > 0) & np.isinf(qp.upper[:-1]), qp.A[:-1] @ x + 1, qp.upper[:-1])
    qp.A[-1], qp.upper[-1] = y @ qp.A[:-1], np.inf
    margin = 10 ** rng.uniform(-1.5, 0) * (1 + y @ (1 + np.abs(qp.A[:-1]) @ np.abs(x)))
    qp.lower[-1] = y[y > 0] @ qp.upper[:-1][y > 0] + margin
    return qp, None


def unbounded(rng, root, m):
    """Whatever stands in the way of a direction of descent is taken away."""
    d = rng.choice([-1.0, 0, 1], len(root))
    d[0] = 1
    # Small multiples of a power of two, so that Qd is zero in either precision.
    root = np.round(8 * root) / 8
    root[0] -= d @ root
    qp, _ = solvable(rng, root, m)
    for z, lower, upper in (qp.A @ d, qp.lower, qp.upper), (d, qp.least, qp.most):
        upper[z > 0], lower[z < 0] = np.inf, -np.inf
    return qp._replace(c=qp.c - (qp.c @ d + 10 ** rng.uniform(-1, 0)) * d / (d @ d)), None


def draw(rng, program):
    """The expected status, the program and its minimiser, and units for rows, columns and value."""
    (m, n), kind = program.shape, HESSIANS[rng.integers(len(HESSIANS))]
    build, status = [
        (solvable, jp.Status.CONVERGED),
        (infeasible, jp.Status.INFEASIBLE),
        (unbounded, jp.Status.UNBOUNDED),
    ][rng.choice(3, p=[0.76, 0.12, 0.12])]
    spread = rng.choice([0, 4, 13])  # In powers of two, either way.
    rows, columns, value = (2.0 ** rng.integers(-spread, spread + 1, size) for size in (m, n, 1))
    label = f"{kind}, units up to 2^{spread}"
    return label, status, *build(rng, hessian_root(rng, kind, n), m), (rows, columns, value)


def in_units(qp, rows, columns, value):
    Q, A = value * qp.Q * np.outer(columns, columns), qp.A * np.outer(rows, columns)
    bounds = rows * qp.lower, rows * qp.upper, qp.least / columns, qp.most / columns
    return QP(Q, value * columns * qp.c, A, *bounds)


def solve_program(form, qp, earlier):
    h = penalties.LinearConstraint(qp.A, qp.lower, qp.upper) + penalties.Box(qp.least, qp.most)
    if form == "function":
        return jp.minimize(qp.objective, h, 0 * qp.c)
    return jp.minimize(losses.Quadratic(qp.Q, qp.c), h, earlier)


def quadratic_programs(program, seeds):
    """For each: a label, the expected status, the solution, and its error if it converged."""
    solve, fit = jax.jit(solve_program, static_argnums=0), None
    for seed in seeds:
        label, status, qp, best, units = draw(rng := np.random.default_rng(seed), program)
        given = QP(*(a.astype(program.dtype) for a in in_units(qp, *units)))
        if program.form == "warm start":  # From another problem's end, a nearby one's, or its own.
            fit = solve(program.form, given, None) if fit is None else fit
            if change := rng.choice([None, 1e-30, 0.01, 0.5]):
                noise = (1 + change * rng.standard_normal(qp.c.size)).astype(program.dtype)
                fit = solve(program.form, given._replace(c=given.c * noise), fit)
        fit = solve(program.form, given, fit if program.form == "warm start" else None)
        x, error = np.asarray(fit.x, float) * units[1], np.inf
        if best is not None and fit.converged:
            size = 1e-3 + np.abs(qp.c) @ np.abs(best) + best @ qp.Q @ best
            error = max(abs(qp.objective(x) - qp.objective(best)) / size, qp.violation(x))
        yield seed, label, status, fit, error


def wild_responses(program, seeds):
    """Median regression, whose answer is the same however far out a far response is."""
    n, p = 5 * program.shape[0] + 3 * program.shape[1], program.shape[1]
    solve = jax.jit(lambda X, y: jp.minimize(losses.Quantile(X, y, intercept=True)))
    for seed in seeds:
        rng = np.random.default_rng(seed)
        X, columns = rng.standard_normal((n, p)), 2.0 ** rng.integers(-13, 14, p)
        y, wild = X @ rng.standard_normal(p) + rng.standard_normal(n), np.arange(n) < 1 + n // 25
        y[wild] = 1e3 * rng.choice([-1, 1], wild.sum())
        given = np.where(wild, y * 10 ** rng.uniform(0, 12, n), y)
        fit = solve((X * columns).astype(program.dtype), given.astype(program.dtype))
        dual = {"A_eq": np.c_[X, np.ones(n)].T, "b_eq": np.zeros(p + 1), "bounds": (-1, 1)}
        best = -scipy.optimize.linprog(-y, **dual).fun
        residuals = y - X @ (np.asarray(fit.x.coef, float) * columns) - float(fit.x.intercept)
        yield seed, "", jp.Status.CONVERGED, fit, abs(np.abs(residuals).sum() - best) / n


def outcomes(program, seeds):
    """The tally of one program's outcomes, and a line for each problem that is not a success."""
    tally, lines = collections.Counter(), []
    run = wild_responses if program.form == "wild responses" else quadratic_programs
    with jax.enable_x64(program.dtype == np.float64), as_accelerator(program.form == "accelerator"):
        for seed, label, expected, fit, error in run(program, seeds):
            status, outcome = jp.Status(int(fit.status)), "not converged"
            if status in (jp.Status.CONVERGED, jp.Status.INFEASIBLE, jp.Status.UNBOUNDED):
                right = status == expected and (status or error <= ALLOWED[program.dtype])
                outcome = status.name.lower() if right else f"FALSELY {status.name}"
            elif expected == jp.Status.UNBOUNDED and program.form == "function":
                outcome = "said so"  # Only a `Quadratic` can be proved unbounded.
            kind = "solvable" if expected == jp.Status.CONVERGED else expected.name.lower()
            tally[f"{kind}, {program.dtype.__name__}", outcome] += 1
            if "FALSELY" in outcome or outcome == "not converged":
                about = f"{program.form} {program.shape}, {program.dtype.__name__}, {kind}, {label}"
                lines.append(f"{outcome}: {seed} {about}: {fit} {error:.1e}")
    jax.clear_caches()
    return tally, lines
