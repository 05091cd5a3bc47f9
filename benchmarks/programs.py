"""Quadratic programs: generated layers, and the real ones of Maros and Mészáros."""

from typing import Any, NamedTuple

import numpy as np
import scipy.io


class QP(NamedTuple):
    """Minimise ½xᵀQx + cᵀx subject to lower ≤ Ax ≤ upper and least ≤ x ≤ most."""

    Q: Any
    c: Any
    A: Any
    lower: Any
    upper: Any
    least: Any = -np.inf
    most: Any = np.inf

    def objective(self, x):
        return x @ (self.Q @ x / 2 + self.c)

    def violation(self, x):
        """The worst of a row or a bound, over 1 + |A||x| in that row."""
        z = self.A @ x
        rows = np.maximum(z - self.upper, self.lower - z) / (1 + np.abs(self.A) @ np.abs(x))
        bounds = np.maximum(x - self.most, self.least - x) / (1 + np.abs(x))
        return max(rows.max(), bounds.max(), 0)


def layer(n, equalities, inequalities, batch, seed=0):
    """A strictly convex program with a feasible point, and a row of c for each of a batch."""
    rng = np.random.default_rng(seed)
    root = rng.standard_normal((n, n)) / np.sqrt(n)
    A = rng.standard_normal((equalities + inequalities, n))
    lower = A @ rng.standard_normal(n)
    upper = lower + rng.random(len(A)) * (np.arange(len(A)) >= equalities)
    lower[equalities:] = -np.inf
    return QP(root @ root.T + np.eye(n) / 10, 3 * rng.standard_normal((batch, n)), A, lower, upper)


def read_maros(file):
    """From a MATLAB file as OSQP's authors wrote them, in which the last rows are the bounds."""
    held = scipy.io.loadmat(file)
    Q, A = (held[name].astype(float).toarray() for name in "PA")
    c, lower, upper = (held[name].astype(float).ravel() for name in "qlu")
    lower, upper = np.where(lower < -9e19, -np.inf, lower), np.where(upper > 9e19, np.inf, upper)
    rows = len(A) - len(c)
    return QP(Q, c, A[:rows], lower[:rows], upper[:rows], lower[rows:], upper[rows:])
