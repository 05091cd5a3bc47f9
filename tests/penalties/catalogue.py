"""Every penalty, one line each: how to build it, its parameters, and the same thing in cvxpy."""
# ruff: noqa: E501

from collections.abc import Callable
from typing import Any, NamedTuple

import cvxpy as cp
import jax.numpy as jnp
import numpy as np

from jaxprox import operators
from jaxprox import penalties as p


class Case(NamedTuple):
    build: Callable
    parameters: tuple
    reference: Any
    """From a cvxpy variable to an expression or a list of constraints; `None` if nonconvex."""
    shape: tuple = (8,)


LAMS = np.linspace(0, 0.4, 8)
GROUPS = np.array([7, 3, 3, 9, 9, 7, 9, 1])
OVERLAPS = [[0, 1, 2], [2, 3, 4], [4, 5, 6], [5, 6]]
W = np.array([1.0, 0.5, 2.0, 1.5])
B = np.random.default_rng(2).standard_normal((5, 8))
HAAR = np.kron(np.eye(4), [[1, 1], [1, -1]]) / np.sqrt(2)


def norms(x, groups):
    return sum(w * cp.norm(x[group]) for w, group in zip(W, groups, strict=True))


def grouped(x):
    return norms(x, [np.flatnonzero(label == GROUPS) for label in np.unique(GROUPS)])


def variation(x):
    return sum(cp.sum(cp.abs(cp.diff(x, axis=axis))) for axis in range(x.ndim))


def custom(lam):
    def prox(x, step):
        return jnp.sign(x) * jnp.maximum(jnp.abs(x) - step * lam, 0)

    return p.Custom(lambda x: lam * jnp.abs(x).sum(), prox, separable=True)


# fmt: off
CATALOGUE = {
    "l1": Case(p.L1, (LAMS,), lambda x: LAMS @ cp.abs(x)),
    "l1_positive": Case(lambda lam: p.L1(lam, positive=True), (0.1,), lambda x: (0.1 * cp.sum(x), [x >= 0])),
    "ridge": Case(p.Ridge, (LAMS,), lambda x: LAMS @ cp.square(x) / 2),
    "elastic_net": Case(p.ElasticNet, (0.2, 0.7), lambda x: 0.14 * cp.norm1(x) + 0.03 * cp.sum_squares(x)),
    "box": Case(p.Box, (-0.2, 0.1 + LAMS), lambda x: [x >= -0.2, x <= 0.1 + LAMS]),
    "non_negative": Case(p.NonNegative, (), lambda x: [x >= 0]),
    "group": Case(lambda lam, w, r: p.GroupLasso(lam, GROUPS, w, r), (0.15, W, 0.2), lambda x: 0.15 * grouped(x) + 0.1 * cp.sum_squares(x)),
    "group_rows": Case(p.GroupLasso, (0.2,), lambda x: 0.2 * cp.sum(cp.norm(x, axis=1)), (4, 2)),
    "sparse_group": Case(lambda a, b, w: p.SparseGroupLasso(a, b, GROUPS, w), (LAMS / 4, 0.1, W), lambda x: LAMS / 4 @ cp.abs(x) + 0.1 * grouped(x)),
    "overlap": Case(lambda lam, w: p.OverlappingGroupLasso(lam, OVERLAPS, w), (0.1, W), lambda x: 0.1 * norms(x, OVERLAPS)),
    "nuclear": Case(p.NuclearNorm, (0.4,), lambda x: 0.4 * cp.normNuc(x), (4, 2)),
    "variation": Case(p.TotalVariation, (0.05,), lambda x: 0.05 * variation(x), (4, 2)),
    "simplex": Case(p.Simplex, (0.7,), lambda x: [x >= 0, cp.sum(x) == 0.7]),
    "l1_ball": Case(p.L1Ball, (0.7,), lambda x: [cp.norm1(x) <= 0.7]),
    "l2_ball": Case(p.L2Ball, (0.4,), lambda x: [cp.norm(x) <= 0.4]),
    "composed": Case(lambda lam, B: p.Composed(p.L1(lam), B), (0.1, B), lambda x: 0.1 * cp.norm1(B @ x)),
    "composed_box": Case(lambda top: p.Composed(p.Box(upper=top), B), (0.1,), lambda x: [B @ x <= 0.1]),
    "wavelet": Case(lambda lam: p.Composed(p.L1(lam), operators.Haar(8)), (0.1,), lambda x: 0.1 * cp.norm1(HAAR @ x)),
    "custom": Case(custom, (0.1,), lambda x: 0.1 * cp.norm1(x)),
    "variation_1d": Case(p.TotalVariation, (0.05,), lambda x: 0.05 * variation(x)),
    "slope": Case(p.SLOPE, (LAMS[::-1] / 2,), lambda x: cp.dotsort(cp.abs(x), LAMS / 2)),
    "l_inf": Case(p.LInf, (0.4,), lambda x: 0.4 * cp.norm_inf(x)),
    "l_inf_ball": Case(p.LInfBall, (0.2,), lambda x: [cp.abs(x) <= 0.2]),
    "isotonic": Case(lambda: p.Isotonic(increasing=False), (), lambda x: [cp.diff(x) <= 0]),
    "cone": Case(lambda c: p.Shifted(p.SecondOrderCone(), c), (LAMS / 4,), lambda x: [cp.norm(x[1:] - LAMS[1:] / 4) <= x[0]]),
    "semidefinite": Case(lambda c: p.Shifted(p.Semidefinite(), c), (0.05,), lambda x: [x == x.T, x - 0.05 >> 0], (2, 2)),
    "nuclear_ball": Case(p.NuclearBall, (0.7,), lambda x: [cp.normNuc(x) <= 0.7], (2, 4)),
    "shifted": Case(lambda lam, c: p.Shifted(p.L1(lam), c), (0.1, LAMS), lambda x: 0.1 * cp.norm1(x - LAMS)),
    "constraint": Case(p.LinearConstraint, (B, -0.1, 0.2), lambda x: [B @ x >= -0.1, B @ x <= 0.2]),
    "l1+box": Case(lambda c, top: c * p.L1(LAMS) + p.Box(upper=top) + p.Ridge(c), (0.5, 0.2), lambda x: (LAMS @ cp.abs(x) / 2 + cp.sum_squares(x) / 4, [x <= 0.2])),
    "l1+group": Case(lambda a, c: p.L1(a, positive=True) + c * p.GroupLasso(1.0, GROUPS, W), (0.02, 0.05), lambda x: (0.02 * cp.sum(x) + 0.05 * grouped(x), [x >= 0])),
    "fused": Case(lambda a, b: p.L1(a) + p.TotalVariation(b), (0.05, 0.03), lambda x: 0.05 * cp.norm1(x) + 0.03 * variation(x)),
    "zero_sum": Case(lambda lam, a: p.L1(lam) + p.LinearConstraint(a, 0, 0), (0.05, 1 + LAMS), lambda x: (0.05 * cp.norm1(x), [(1 + LAMS) @ x == 0])),
    "three": Case(lambda a, r: p.GroupLasso(a, GROUPS, W) + p.Box(-r, r) + p.Composed(p.L1(a), B), (0.03, 0.3), lambda x: (0.03 * grouped(x) + 0.03 * cp.norm1(B @ x), [cp.abs(x) <= 0.3])),
    "log_sum": Case(p.LogSum, (0.05, 0.5), None),
    "group_mcp": Case(lambda lam, gamma: p.GroupMCP(lam, GROUPS, gamma), (0.15, 6.0), None),
    "group_scad": Case(lambda lam, gamma: p.GroupSCAD(lam, GROUPS, gamma), (0.15, 6.0), None),
    "l0": Case(p.L0, (0.02,), None),
    "cardinality": Case(lambda: p.Cardinality(3), (), None),
    "rank": Case(lambda: p.Rank(1), (), None, (4, 2)),
    "mcp": Case(p.MCP, (0.15, 3.0), None),
    "scad": Case(p.SCAD, (0.15, 3.7), None),
}
# fmt: on
CONVEX = [name for name, case in CATALOGUE.items() if case.reference]


def in_cvxpy(case):
    """A variable, the penalty's expression in it, and its constraints."""
    x = cp.Variable(case.shape)
    given = case.reference(x)
    if isinstance(given, list):
        return x, 0, given
    return (x, *given) if isinstance(given, tuple) else (x, given, [])
