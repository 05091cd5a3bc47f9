"""Sums of penalties, and the parameters of the terms in them."""
# ruff: noqa: E501

import cvxpy as cp
import jax
import numpy as np
import pytest

import jaxprox as jp
from jaxprox import losses, operators, penalties
from jaxprox.penalties.bound import Bound
from tests.support import COUNTS, N, P, X, Y, check_derivative, close, cvx_minimum

ZERO_SUM = penalties.LinearConstraint(np.ones(P), 0, 0)


@pytest.mark.parametrize("rows", [[19, 3, 0, 4, 9, 20], [7, 8, 20, 20, 1, 18]])
def test_total_variation_on_a_working_set_holds_the_other_rows_at_zero(rows):
    rows, u, x = np.array(rows), np.array([2.0, 3, -1, 2.5, 0.6, 4]), cp.Variable(20)
    used, h = rows < 20, penalties.L1(0.1) + penalties.TotalVariation(0.3)
    others = np.setdiff1d(np.arange(20), rows)
    misfit = cp.sum_squares(x[rows[used]] - u[used]) / 2
    cvx_minimum(misfit + 0.1 * cp.norm1(x) + 0.3 * cp.tv(x), [x[others] == 0])
    prox = jax.jit(
        lambda rows: Bound.of(h, (20,), u.dtype).restrict(rows, (20,)).prox(u, np.ones(6))
    )
    close(prox(rows), np.append(x.value, 0)[rows], atol=1e-6)


@pytest.mark.grid
@pytest.mark.parametrize(("rows", "width"), [(N, 4), (10, 200)], ids=["fits", "outgrows the set"])
def test_a_wide_fused_lasso_and_its_derivative(rows, width):
    design = np.random.default_rng(0).standard_normal((rows, 600))
    y = design[:, :width].sum(axis=1) - design[:, -width:].sum(axis=1) + Y[:rows]
    g = losses.LeastSquares(design, y, intercept=True)

    def solve(lam):
        return jp.minimize(g, penalties.L1(lam[0]) + penalties.TotalVariation(lam[1]), tol=1e-12)

    lam, x, b = np.array([0.4, 2.0]) / width, cp.Variable(600), cp.Variable()
    fit = check_derivative(solve, lam)
    cvx_minimum(cp.mean((design @ x + b - y) ** 2) / 2 + lam[0] * cp.norm1(x) + lam[1] * cp.tv(x))
    close(fit.x.coef, x.value, atol=1e-5)
    assert jp.plan(g, penalties.L1(1.0) + penalties.TotalVariation(1.0)).working_set


@pytest.mark.parametrize(
    ("h", "exact"),
    [
        (penalties.L1(1.0) + penalties.Box(-1, 2) + 2 * penalties.Ridge(1.0), True),
        (sum([penalties.L1(1.0), penalties.GroupLasso(1.0, np.arange(P) // 2)]), True),
        (np.float64(2) * (penalties.L1(1.0) + penalties.TotalVariation(1.0)), True),
        (penalties.Shifted(penalties.L1(1.0), 1.0) + penalties.NonNegative(), True),
        (penalties.L1(np.arange(P)) + penalties.TotalVariation(1.0), False),
        (penalties.Box(-1, 2) + penalties.GroupLasso(1.0, np.arange(P) // 2), False),
    ],
)
def test_a_sum_uses_an_exact_prox_just_where_there_is_one(h, exact):
    assert bool(Bound.of(h, (P,), np.float64).coupled) != exact


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: -1 * penalties.L1(1.0), "factor"),
        (lambda: penalties.L1(1.0) * penalties.L1(1.0), "only by a number"),
        (lambda: penalties.L1(1.0) + 1, "must be a penalty"),
        (lambda: (penalties.Box(0, 1) + penalties.Box(2, 3))(X[0]), "no feasible x"),
        (lambda: (penalties.L0(1.0) + ZERO_SUM)(X[0]), "can't be added"),
        (lambda: penalties.LinearConstraint(X, 1, 0), "at most upper"),
        (lambda: penalties.LinearConstraint(X, X[0]), "lower has shape"),
        (lambda: penalties.SLOPE([1.0, 2.0]), "decreasing"),
        (lambda: penalties.SLOPE([2.0, 1.0])(X[0]), "2 entries"),
        (lambda: penalties.Cardinality(1.5), "whole number"),
        (lambda: penalties.Rank(1)(X[0]), "needs a matrix"),
        (lambda: penalties.Semidefinite()(X), "square"),
        (lambda: penalties.LogSum(1.0, 0.0), "eps"),
        (lambda: penalties.GroupSCAD(1.0, [0, 1], 0.5), "gamma"),
        (lambda: losses.Quantile(X, Y, 1.0), "q must"),
        (lambda: losses.Tweedie(X, COUNTS, 2.0), "positive"),
        (lambda: losses.NegativeBinomial(X, COUNTS, 0.0), "alpha"),
        (lambda: jp.leave_one_out(losses.Quantile(X, Y), None, X[0]), "no Hessian"),
    ],
)
def test_bad_parameters_are_refused_by_name(build, message):
    with pytest.raises((ValueError, TypeError), match=message):
        build()


C, HAAR = np.linspace(-1, 1, P), operators.Haar(P)
GROUPS = np.arange(P) // 2


def grouped(x):
    return sum(cp.norm(x[k == GROUPS]) for k in set(GROUPS))


# fmt: off
NESTS = {
    "shifted groups and a ridge": (
        lambda p: p.Shifted(p.L1(0.2) + 2 * p.GroupLasso(0.2, GROUPS) + p.Ridge(0.3), C) + p.Ridge(1),
        lambda x: (0.2 * cp.norm1(x - C) + 0.4 * grouped(x - C) + 0.15 * cp.sum_squares(x - C) + cp.sum_squares(x) / 2, []),
    ),
    "two shifts": (
        lambda p: 0.5 * p.Shifted(p.Shifted(p.L1(1) + p.Box(upper=1), C) + p.NonNegative(), -0.3),
        lambda x: (cp.norm1(x + 0.3 - C) / 2, [x + 0.3 - C <= 1, x >= -0.3]),
    ),
    "shifts around a rotation": (
        lambda p: p.Shifted(p.Composed(p.Shifted(p.L1(0.3), 0.1), HAAR), C) + p.Ridge(0.5),
        lambda x: (0.3 * cp.norm1(np.asarray(HAAR @ np.eye(P)) @ (x - C) - 0.1) + cp.sum_squares(x) / 4, []),
    ),
    "shifted fused": (
        lambda p: p.Shifted(p.L1(0.2) + p.TotalVariation(0.3), C),
        lambda x: (0.2 * cp.norm1(x - C) + 0.3 * cp.tv(x - C), []),
    ),
    "shifted constraint and simplex": (
        lambda p: p.Shifted(3 * (p.LinearConstraint(C, upper=-0.2) + p.Simplex()), 0.1) + p.L1(0.1),
        lambda x: (0.1 * cp.norm1(x), [C @ (x - 0.1) <= -0.2, x >= 0.1, cp.sum(x - 0.1) == 1]),
    ),
}
# fmt: on


@pytest.mark.parametrize("name", NESTS)
def test_nests_of_sums_multiples_shifts_and_rotations_match_cvxpy(name):
    (build, reference), x, u = NESTS[name], cp.Variable(P), 2 * X[0]
    h, (penalty, constraints) = build(penalties), reference(x)
    value = cvx_minimum(cp.sum_squares(x - u) / 2 + penalty, constraints)
    y, at_y = jax.jit(lambda u: (y := h.prox(u), h(y)))(u)
    close(y, x.value, atol=2e-5)
    close(at_y + np.sum((y - u) ** 2) / 2, value, atol=1e-6)


EMPTY = penalties.LinearConstraint([[1, 1], [1, 1]], [1, -np.inf], [np.inf, 0])
INFEASIBLE = {
    "inside a shift": penalties.Shifted(penalties.MCP(1) + EMPTY, 1),
    "l1": penalties.L1(np.inf) + penalties.Box(1, 2),
    "inside a multiple": 2 * (penalties.MCP(1) + EMPTY),
    "one weight": penalties.MCP([1, np.inf]) + penalties.Box(1, 2),
    "ridge": penalties.Ridge(np.inf) + penalties.Simplex(),
    "shifted weight": penalties.Shifted(penalties.L1(np.inf), -1) + penalties.NonNegative(),
    "group": penalties.GroupLasso(np.inf, [0, 0]) + penalties.Box(1, 2),
    "constraint": penalties.L1(np.inf) + penalties.LinearConstraint([1, 1], 1, 1),
}


@pytest.mark.parametrize("name", INFEASIBLE)
@pytest.mark.slow_for("inside a shift", "constraint")
@pytest.mark.exhaustive_for(*(set(list(INFEASIBLE)[2:]) - {"constraint"}))
def test_an_empty_set_is_seen_however_it_is_written(name):
    with pytest.warns(jp.ConvergenceWarning, match="INFEASIBLE"):
        fit = jp.minimize(losses.LeastSquares(np.eye(2), [9, 3]), INFEASIBLE[name])
    assert np.isnan(fit.value) and fit.stats.iterations < 20


@pytest.mark.slow
def test_an_infinite_weight_is_infinite_only_away_from_zero():
    def solve(lower):
        h = penalties.ElasticNet([1, np.inf], 0.0) + penalties.Box(lower, 2)
        return jp.minimize(losses.LeastSquares(np.eye(2, dtype=np.float32), [3, 3]), h)

    fits = jax.jit(jax.vmap(solve))(np.array([-1, 1e-3]))
    assert fits.status.tolist() == [jp.Status.CONVERGED, jp.Status.INFEASIBLE]
    close(fits.x[0], [1, 0], atol=1e-6)
    h = penalties.L1([1, np.inf])
    assert h(np.array([2.0, 0])) == 2 and h(np.array([2.0, 1e-9])) == np.inf
