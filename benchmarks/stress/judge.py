"""Reference solutions by statsmodels, cvxpy and SciPy, and objectives in NumPy.

Each is in float64. For a nonconvex problem, SciPy tries to descend further from the answer.
"""

import warnings

import cvxpy as cp
import numpy as np
import scipy.optimize
import statsmodels.api as sm
from scipy.special import expit, logsumexp, softmax, xlogy

from benchmarks.stress.problems import CLASSES, GROUP

DELTA, GAMMA = 1.35, 3.7
FAMILIES = {
    "squares": sm.families.Gaussian(),
    "logistic": sm.families.Binomial(),
    "poisson": sm.families.Poisson(),
    "gamma": sm.families.Gamma(sm.families.links.Log()),
}
# Allowed: the gap in the objective over the null model's, and the root mean square difference in
# the fitted values over a typical residual. The references are good to about the float64 figures.
ALLOWED = {np.float64: (1e-7, 2e-3), np.float32: (1e-3, 5e-2)}


def loss_of(name, z, y):
    """The loss, less that of a perfect fit where that is not zero or near it."""
    if name == "cox":
        at_risk = np.where(y[None, :, 0] >= y[:, None, 0], z[None, :], -np.inf)
        return np.mean(y[:, 1] * (logsumexp(at_risk, axis=1) - z))
    if name == "multinomial":
        return np.mean(logsumexp(z, axis=1) - z[np.arange(len(y)), y.astype(int)])
    size = np.abs(z - y)
    rows = {
        "squares": lambda: size**2 / 2,
        "logistic": lambda: np.logaddexp(0, -y * z),
        "poisson": lambda: np.exp(z) - y * z - y + xlogy(y, y),
        "gamma": lambda: z + y * np.exp(-z) - np.log(y) - 1,
        "huber": lambda: np.where(size < DELTA, size**2 / 2, DELTA * (size - DELTA / 2)),
        "hinge": lambda: np.maximum(1 - y * z, 0) ** 2,
        "student": lambda: np.log1p(size**2),
    }
    return np.mean(rows[name]())


def fitted(name, z, y):
    """What every solution shares, in units of a typical residual."""
    if name == "multinomial":
        return softmax(z, axis=1)
    if name == "cox":  # The expected events of each row.
        at_risk = np.where(y[None, :, 0] >= y[:, None, 0], z[None, :], -np.inf)
        return y[:, 1] @ softmax(at_risk, axis=1)
    by_name = {
        "logistic": lambda: expit(z),
        "poisson": lambda: np.logaddexp(z, 0),
        "huber": lambda: np.clip(z - y, -DELTA, DELTA),
        "hinge": lambda: np.maximum(1 - y * z, 0),
    }
    return by_name.get(name, lambda: z)()


def penalty_of(name, w, t):
    size, t = np.abs(w), t.reshape(t.shape + (1,) * (w.ndim - 1) * t.ndim)
    if name in ("group", "sparse group"):
        groups = np.linalg.norm(w.reshape(len(w) // GROUP, -1), axis=1).sum()
        return t * groups if name == "group" else t * (groups + size.sum()) / 2
    if name == "scad":
        size = np.minimum(size, GAMMA * t)
        return np.sum(t * size - np.maximum(size - t, 0) ** 2 / (2 * (GAMMA - 1)))
    if name in ("l1", "weighted l1", "elastic"):
        return np.sum(t * size) if name != "elastic" else t * np.sum(size + size**2 / 2) / 2
    outside = {
        "box": size.max() > t,
        "nonnegative": w.min() < 0,
        "l1 ball": size.sum() > t * (1 + 1e-4),
    }
    return np.inf if np.any(outside.get(name, False)) else 0.0


def has_minimiser(program, data):
    """By linear programming: whether no direction that h allows lowers the loss for ever."""
    X, y, n = _with_ones(program, data.X), data.y.astype(float), len(data.X)
    free = {"none": True, "nonnegative": True, "weighted l1": data.t == 0}.get(
        program.penalty, False
    )
    free = np.r_[np.broadcast_to(free, data.X.shape[1]), [True] * program.intercept].astype(bool)
    if (
        program.loss not in ("logistic", "poisson", "cox", "multinomial")
        or free.sum() <= program.intercept
    ):
        return True
    A, signed = X[:, free], program.penalty == "nonnegative"
    A = _standardised(program, A)[0] if signed else _whitened(A)
    equal = A[:0]
    if program.loss == "logistic":
        rising = y[:, None] * A
    elif program.loss == "poisson":
        rising, equal = -A[y == 0], A[y > 0]
    elif program.loss == "cox":
        i, j = np.nonzero((y[:, None, 1] > 0) & (y[None, :, 0] >= y[:, None, 0]))
        i, j = (each[:: 1 + len(i) // 4000] for each in (i, j))
        rising = A[i] - A[j]
    else:
        others = np.eye(CLASSES)[y.astype(int), None, :] - np.eye(CLASSES)[None]
        rising = np.einsum("ij,ikl->ikjl", A, others).reshape(n * CLASSES, -1)
        equal = rising[:0]
    lower = np.full((A.shape[1], rising.shape[1] // A.shape[1]), 0.0 if signed else -1.0)
    lower[len(lower) - program.intercept :] = -1
    bounds = np.c_[lower.ravel(), np.ones(lower.size)]
    zeros = np.zeros(len(rising)), np.zeros(len(equal))
    best = scipy.optimize.linprog(-rising.sum(axis=0), -rising, zeros[0], equal, zeros[1], bounds)
    return best.fun > -1e-4


def _with_ones(program, X):
    return np.c_[X.astype(float), np.ones((len(X), int(program.intercept)))]


def _whitened(A):
    """An orthogonal basis of A's columns."""
    U, sigma, _ = np.linalg.svd(A / np.linalg.norm(A, axis=0), full_matrices=False)
    return U[:, sigma > 1e-12] * len(A) ** 0.5


def _standardised(program, A):
    """The columns in like units, centred if that is free, and those units."""
    A = A - A.mean(axis=0) * (np.ptp(A, axis=0) > 0) * (not program.ones)
    units = np.sqrt(np.mean(A**2, axis=0))
    return A / units, units


def reference(program, data, x):
    """Predictions, and the penalty, at an independent solution. Only a nonconvex one looks at x."""
    X, y, t = _with_ones(program, data.X), data.y.astype(float), data.t.astype(float)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        if program.loss == "student" or program.penalty == "scad":
            return _locally(program, X, y, t, x)
        if program.penalty == "none" and program.loss in FAMILIES:
            A, y = _whitened(X), y > 0 if program.loss == "logistic" else y
            model = sm.GLM(1.0 * y, A, FAMILIES[program.loss])
            return A @ model.fit(tol=1e-13, maxiter=300).params, 0.0
        return _by_cvxpy(program, X, y, t)


def _by_cvxpy(program, X, y, t):
    (n, p), name = program.shape, program.penalty
    A, units = (_whitened(X), 1.0) if name == "none" else _standardised(program, X)
    u = cp.Variable((A.shape[1], CLASSES if program.loss == "multinomial" else 1))
    Z, constraints, h = A @ u, [], cp.Constant(0.0)
    z, size = Z[:, 0], y.mean() if program.loss == "poisson" else 1
    if program.loss == "cox":
        # With the latest rows first, each risk set's log sum follows from the one before.
        order, logs = np.argsort(-y[:, 0]), cp.Variable(n)
        pairs = cp.log_sum_exp(cp.vstack([logs[:-1], z[order[1:]]]), axis=0)
        constraints = [logs[0] >= z[order[0]], logs[1:] >= pairs]
        loss = y[:, 1] @ (logs[np.sum(y[None, :, 0] >= y[:, None, 0], axis=1) - 1] - z)
    else:
        loss = {
            "squares": lambda: cp.sum_squares(z - y) / 2,
            "logistic": lambda: cp.sum(cp.logistic(-cp.multiply(y, z))),
            "poisson": lambda: (
                cp.sum(cp.multiply(y + 1, cp.exp(z - np.log1p(y)))) - y @ (z - np.log1p(y))
            ),
            "gamma": lambda: cp.sum(z + cp.exp(np.log(y) - z)),
            "huber": lambda: cp.sum(cp.huber(z - y, DELTA)) / 2,
            "hinge": lambda: cp.sum_squares(cp.pos(1 - cp.multiply(y, z))),
            "multinomial": lambda: (
                cp.sum(cp.log_sum_exp(Z, axis=1)) - cp.sum(Z[np.arange(n), y.astype(int)])
            ),
        }[program.loss]()
    if name != "none":
        w = cp.multiply(1 / units[:p, None], u[:p])
        l1 = cp.sum(cp.multiply((t / units[:p])[:, None], cp.abs(u[:p])))
        if "group" in name:
            h = t * cp.sum(cp.norm(cp.reshape(w, (p // GROUP, -1), order="C"), axis=1))
            h = h if name == "group" else (h + l1) / 2
        elif name in ("l1", "weighted l1", "elastic"):
            h = l1 if name != "elastic" else (l1 + t * cp.sum_squares(w) / 2) / 2
        else:
            inside = {
                "box": cp.abs(w / t) <= 1,
                "nonnegative": u[:p] >= 0,
                "l1 ball": cp.sum(cp.abs(w / t)) <= 1,
            }
            constraints.append(inside[name])
    problem = cp.Problem(cp.Minimize((loss + n * h) / size), constraints)
    for tol, longest in ((1e-10, 0.99), (1e-9, 0.8), (1e-7, 0.6)):
        try:
            tight = dict.fromkeys(("tol_gap_abs", "tol_gap_rel", "tol_feas"), tol)
            problem.solve(cp.CLARABEL, max_step_fraction=longest, max_iter=400, **tight)
        except cp.SolverError:
            continue
        if u.value is not None:
            break
    else:
        return None
    best = u.value if program.loss == "multinomial" else u.value[:, 0]
    if name == "none":
        return A @ best, 0.0
    w = (best.T / units).T[:p]
    # An interior-point method may end just outside a constraint.
    w = np.clip(w, -t, t) if name == "box" else np.maximum(w, 0) if name == "nonnegative" else w
    w = w * min(1, t / np.abs(w).sum()) if name == "l1 ball" else w
    best[:p] = (w.T * units[:p]).T
    return A @ best, penalty_of(name, w, t)


def _locally(program, X, y, t, x):
    """Descent from x by L-BFGS-B, on the positive and negative parts of the coefficients."""
    (A, units), p, name = _standardised(program, X), program.shape[1], program.penalty
    start = x * units
    start[p:] += np.mean(X @ x - A @ start)
    weights = np.r_[np.broadcast_to(0 if name in ("none", "box") else t, p), np.zeros(len(x) - p)]

    def f(parts):
        u, size = parts[: len(x)] - parts[len(x) :], (parts[: len(x)] + parts[len(x) :]) / units
        r = A @ u - y
        slopes = {"squares": r, "huber": np.clip(r, -DELTA, DELTA), "student": 2 * r / (1 + r * r)}
        gradient, pull, h = slopes[program.loss] @ A / len(y), weights, weights @ size
        if name == "scad":
            pull, h = (
                np.clip((GAMMA * t - size) / (GAMMA - 1), 0, weights),
                penalty_of(name, size[:p], t),
            )
        both = np.r_[gradient + pull / units, pull / units - gradient]
        return loss_of(program.loss, A @ u, y) + h, both

    upper = np.r_[np.full(p, t if name == "box" else np.inf), np.full(len(x) - p, np.inf)] * units
    parts, bounds = np.maximum(np.r_[start, -start], 0), [(0, each) for each in np.tile(upper, 2)]
    options = {"ftol": 1e-15, "gtol": 1e-12, "maxiter": 2000}
    best = scipy.optimize.minimize(
        f, parts, jac=True, bounds=bounds, method="L-BFGS-B", options=options
    )
    z = A @ (best.x[: len(x)] - best.x[len(x) :])
    return z, best.fun - loss_of(program.loss, z, y)


def errors(program, data, x):
    """The two errors of `ALLOWED`, or `None` if there is no reference."""
    if program.loss == "graphical":
        return _graphical_errors(data.X.astype(float), data.t.astype(float), x)
    if (found := reference(program, data, x)) is None:
        return None
    name, y, p = program.loss, data.y.astype(float), program.shape[1]
    (best, h), z = found, _with_ones(program, data.X) @ x
    least = loss_of(name, best, y) + h
    gap = loss_of(name, z, y) + penalty_of(program.penalty, x[:p], data.t.astype(float)) - least
    level = np.log(y.mean()) if name in ("poisson", "gamma") else 0
    gap /= max(loss_of(name, np.full_like(z, level), y), least)
    # A reference that is no better than x can't show that x's fitted values are wrong.
    convex = name != "student" and program.penalty != "scad"
    difference = np.sqrt(np.mean((fitted(name, z, y) - fitted(name, best, y)) ** 2))
    return gap, difference if convex and gap > 0 else 0.0


def _graphical_errors(S, lam, theta):
    """In the units in which S is a correlation matrix."""
    units = np.outer(*2 * [np.sqrt(np.diag(S))])
    S, lam, theta = S / units, lam / units * (1 - np.eye(len(S))), theta * units
    best = cp.Variable(S.shape, symmetric=True)
    objective = cp.trace(S @ best) - cp.log_det(best) + cp.sum(cp.multiply(lam, cp.abs(best)))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        cp.Problem(cp.Minimize(objective)).solve(cp.CLARABEL, tol_gap_abs=1e-10, tol_gap_rel=1e-10)

    def f(T):
        return np.sum(S * T + lam * np.abs(T)) - np.linalg.slogdet(T)[1]

    gap, difference = f(theta) - f(best.value), np.linalg.inv(theta) - np.linalg.inv(best.value)
    return gap / len(S), np.sqrt(np.mean(difference**2)) if gap > 0 else 0.0
