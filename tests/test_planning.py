"""What is chosen for a problem, and that nothing else is run."""

import jax
import numpy as np
import pytest
import scipy.sparse

import jaxprox as jp
from jaxprox import hessians, losses, penalties, solvers
from tests.support import LABELS, X, Y, close, distance, l1_violation

WIDE = np.random.default_rng(0).standard_normal((48, 1100))
L1, ZERO_SUM = penalties.L1(0.1), penalties.LinearConstraint(np.ones(1100), 0, 0)


def wide(columns=1100):
    return losses.Logistic(WIDE[:, :columns], LABELS)


CHOICES = {
    "small": (lambda: (losses.Logistic(X, LABELS), L1), None, "ProxNewton,", "ActiveSet", 0),
    "wide": (lambda: (wide(), L1), None, "WorkingSet(ProxNewton)", "ActiveSet", 64),
    "ridge": (lambda: (wide(300), penalties.Ridge(1.0)), None, "ProxNewton,", "ActiveSet", 0),
    "wide ridge": (lambda: (wide(), penalties.Ridge(1.0)), None, "ProxNewton,", "FISTA", 0),
    "ball": (lambda: (wide(300), penalties.L2Ball()), None, "ProxNewton,", "FISTA with direct", 0),
    "constraint": (
        lambda: (wide(), penalties.Shifted(ZERO_SUM, 1.0) + 2 * L1),
        None,
        "AugmentedLagrangian(WorkingSet(ProxNewton))",
        "ActiveSet",
        64,
    ),
    "layer": (
        lambda: (losses.Quadratic(X.T @ X, X[0]), penalties.LinearConstraint(X, upper=1)),
        None,
        "ProxNewton, whose subproblem is a quadratic program",
        "the dual active-set method",
        0,
    ),
    "median": (lambda: (losses.Quantile(X, Y), L1), None, "ProxNewton,", "the interior point", 0),
    "large sparse median": (
        lambda: (losses.Quantile(scipy.sparse.eye_array(9000, 200), np.ones(9000)), L1),
        None,
        "AugmentedLagrangian(",
        "ActiveSet",
        0,
    ),
    "kink": (
        lambda: (losses.Quantile(X, Y), L1),
        solvers.FISTA(),
        "AugmentedLagrangian(FISTA)",
        None,
        0,
    ),
    "count": (lambda: (wide(), penalties.L0(0.1)), None, "Thresholding", None, 0),
    "function": (
        lambda: (lambda x: distance(x, 1.0), L1, WIDE[0]),
        None,
        "ProxNewton,",
        "FISTA",
        0,
    ),
    "lbfgs": (
        lambda: (wide(), L1),
        solvers.ProxNewton(hessians.LBFGS()),
        "ProxNewton,",
        "FISTA",
        0,
    ),
    "by name": (
        lambda: (wide(), L1),
        solvers.ActiveSet(),
        "WorkingSet(ProxNewton)",
        "ActiveSet",
        64,
    ),
    "sparse": (
        lambda: (losses.LeastSquares(scipy.sparse.eye_array(48, 9000), Y), L1),
        None,
        "WorkingSet(ProxNewton)",
        "ActiveSet",
        176,
    ),
}


@pytest.mark.parametrize("name", CHOICES)
def test_the_plan_names_each_choice_and_compiles_nothing(name, compiles):
    build, solver, method, inner, rows = CHOICES[name]
    count, plan = compiles(jp.plan, *build(), solver=solver)
    assert count == 0 and plan.method.startswith(method) and plan.working_set == rows
    assert plan.inner_solver is inner or plan.inner_solver.startswith(inner)
    assert plan.method in str(plan) and len(str(plan).splitlines()) == 7


def test_the_plan_refuses_what_minimize_refuses():
    with pytest.raises(ValueError, match="smooth loss"):
        jp.plan(losses.Quantile(X, Y), penalties.L0(1.0))
    with pytest.raises(ValueError, match=r"use solvers\.ProxNewton"):
        jp.plan(losses.Logistic(X, LABELS), L1, solver=solvers.ProjectedNewton())


def test_a_subclass_of_a_solver_can_refuse_a_problem():
    class Choosy(solvers.ProxNewton):
        def check(self, problem, point):
            raise ValueError("Not this one.")

    with pytest.raises(ValueError, match="Not this one"):
        jp.plan(losses.LeastSquares(X, Y), L1, solver=Choosy())


@pytest.mark.parametrize("shape", [(900, 100), (20, 100)])
def test_padding_does_not_change_what_the_plan_says_of_a_batch(shape):
    g, inside = losses.LeastSquares(np.ones(shape), np.ones(shape[0])), []
    jax.eval_shape(jax.vmap(lambda lam: inside.append(jp.plan(g, penalties.L1(lam)))), np.ones(3))
    outside = jp.plan(g, L1)
    assert outside.padding and not inside[0].padding
    assert (outside.batch, outside.accelerator) == (inside[0].batch, inside[0].accelerator)


def test_least_squares_traces_no_backtracking():
    def loops(loss):
        return str(jax.make_jaxpr(lambda: jp.minimize(loss(X, Y), L1).x)()).count("while[")

    assert "no backtracking" in jp.plan(losses.LeastSquares(X, Y), L1).method
    assert loops(losses.LeastSquares) == loops(losses.Huber) - 1


@pytest.mark.slow
def test_a_support_that_outgrows_its_working_set_changes_no_later_call():
    def solve(lam):
        fit = jp.minimize(losses.LeastSquares(WIDE, Y), penalties.ElasticNet(lam, 0.1))
        return jax.device_get((fit.x, fit.stats))

    sparse, dense = solve(2.0), solve(0.1)
    assert np.count_nonzero(sparse[0]) < 56 and np.count_nonzero(x := dense[0]) > 64
    assert l1_violation(WIDE.T @ (WIDE @ x - Y) / 48 + 0.09 * x, x, 0.01) < 1e-8
    close((solve(0.1), solve(2.0)), (dense, sparse), atol=0)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("h", "columns", "value"),
    [
        (penalties.L1(1) + penalties.Box(1, 2), 2, 4),
        (penalties.Ridge(1) + penalties.Box(upper=-1), 2, 9),
        (penalties.L1(1) + penalties.NonNegative(), 32, 4),
    ],
)
def test_padding_pays_no_penalty(h, columns, value):
    g = losses.LeastSquares(np.eye(2), [3, 3])
    assert jp.plan(g, h).padding == (128, columns)
    close(jp.minimize(g, h).value, value)


@pytest.mark.slow
def test_nor_does_it_where_lambda_moves_the_bounds():
    g = losses.LeastSquares(np.eye(2), [3, 3])
    path = jp.path(g, lambda lam: penalties.L1(1) + penalties.Box(lam - 1, 9), [3.0, 1.0])
    close(path.value, [4.5, 4])
