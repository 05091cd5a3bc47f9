"""Every method reaches cvxpy's answer with its defaults."""

import functools
import itertools

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxprox as jp
from jaxprox import forcing, hessians, losses, penalties, solvers, steps
from tests.support import (
    LABELS,
    SIGNAL,
    P,
    X,
    close,
    cvx_logistic,
    cvx_minimum,
    distance,
    l1_violation,
)

KEY = jax.random.key(0)
SOLVERS = {
    "prox_gradient": solvers.ProxGradient(),
    "fista": solvers.FISTA(),
    "auslender_teboulle": solvers.AuslenderTeboulle(),
    "sparsa": solvers.SpaRSA(),
    "coordinate": solvers.CoordinateDescent(),
    "semismooth": solvers.SemismoothNewton(),
    "semismooth_convex": solvers.SemismoothNewton(convex=True),
    "primal_dual": solvers.PrimalDual(),
    "svrg": solvers.SVRG(KEY),
    "saga": solvers.SAGA(KEY),
    "catalyst": solvers.Catalyst(solvers.SVRG(KEY)),
}
HESSIANS = {
    "exact": hessians.Exact(),
    "clipped": hessians.Clipped(),
    "bfgs": hessians.BFGS(),
    "dfp": hessians.DFP(),
    "sr1": hessians.SR1(),
    "lbfgs": hessians.LBFGS(),
    "block": hessians.BlockDiagonal(4),
    "leverage": hessians.Subsampled(KEY),
    "uniform": hessians.Subsampled(KEY, sampling="uniform"),
    "supplied": hessians.Supplied(
        lambda x: (
            np.pad(X, ((0, 0), (0, 1)), constant_values=1).T
            @ np.pad(X, ((0, 0), (0, 1)), constant_values=1)
            / (4 * len(X))
        )
    ),
}
WITH_ROWS = {"exact", "clipped", "leverage", "uniform"}
# Run at each commit: every model and every inner solver at least once.
COVERING = {
    ("exact", "svrg"), ("clipped", "coordinate"), ("bfgs", "auslender_teboulle"),
    ("dfp", "prox_gradient"), ("sr1", "primal_dual"), ("lbfgs", "semismooth"), ("block", "fista"),
    ("leverage", "catalyst"), ("uniform", "saga"), ("supplied", "sparsa"),
}  # fmt: skip


def suits(hessian, inner):
    if inner in ("svrg", "saga", "catalyst"):
        return hessian in WITH_ROWS
    return inner != "coordinate" or hessian not in ("lbfgs", "block")


@functools.cache
def reference(kind):
    coef, intercept = cp.Variable(P), cp.Variable()
    loss = cvx_logistic(X @ coef + intercept)
    if kind == "box":
        cvx_minimum(loss, [cp.abs(coef) <= 0.5])
    else:
        cvx_minimum(loss + 0.02 * cp.norm1(coef if kind == "l1" else cp.diff(coef)))
    return coef.value, intercept.value


def solve(solver, kind="l1", **options):
    h = {
        "l1": penalties.L1(0.02),
        "box": penalties.Box(-0.5, 0.5),
        "tv": penalties.Composed(penalties.L1(0.02), np.diff(np.eye(P), axis=0)),
    }
    return jp.minimize(
        losses.Logistic(X, LABELS, intercept=True), h[kind], solver=solver, **options
    )


def check(solver, kind="l1"):
    solution = solve(solver, kind)
    assert solution.converged
    close(tuple(solution.x), reference(kind), atol=2e-5)
    assert np.array_equal(solution.x.coef == 0, np.abs(reference(kind)[0]) < 1e-6)
    return solution


@pytest.mark.parametrize("name", SOLVERS)
@pytest.mark.slow_for(
    "catalyst", "semismooth_convex", "svrg", "auslender_teboulle", "primal_dual", "sparsa"
)
def test_solvers_alone(name):
    solution = check(SOLVERS[name])
    assert solution.stats.iterations < (1000 if name in ("prox_gradient", "primal_dual") else 150)
    assert np.array_equal(solve(SOLVERS[name]).x.coef, solution.x.coef)  # A run repeats exactly.


@pytest.mark.slow_for(
    "leverage-catalyst",
    "dfp-prox_gradient",
    "uniform-saga",
    "bfgs-auslender_teboulle",
    "sr1-primal_dual",
)
@pytest.mark.parametrize(
    ("hessian", "inner"),
    [
        pytest.param(*pair, marks=[] if pair in COVERING else pytest.mark.exhaustive)
        for pair in itertools.product(HESSIANS, [*SOLVERS, "default"])
        if suits(*pair)
    ],
)
def test_models_with_inner_solvers(hessian, inner):
    check(solvers.ProxNewton(HESSIANS[hessian], SOLVERS.get(inner)))


@pytest.mark.parametrize(
    ("hessian", "inner"),
    [pair for pair in itertools.product(HESSIANS, SOLVERS) if not suits(*pair)],
)
def test_pairings_that_cannot_work_name_one_that_does(hessian, inner):
    with pytest.raises(ValueError, match=r"use solvers\.FISTA"):
        solve(solvers.ProxNewton(HESSIANS[hessian], SOLVERS[inner]))


@pytest.mark.parametrize("hessian", ["exact", "lbfgs"])
def test_projected_newton(hessian):
    assert check(solvers.ProjectedNewton(HESSIANS[hessian]), "box").stats.iterations < 40


@pytest.mark.slow
def test_projected_newton_keeps_a_quadratics_hessian_along_a_path():
    g, bounds = losses.LeastSquares(X, SIGNAL), np.array([0.4, 0.3, 0.1])
    fits = jp.path(g, lambda b: penalties.Box(-b, b), bounds, solver=solvers.ProjectedNewton())
    assert fits.converged.all() and fits.stats.iterations.max() < 15


@pytest.mark.slow
@pytest.mark.parametrize(
    "solver",
    [solvers.Catalyst(solvers.ProxNewton()), solvers.ProxNewton(inner=solvers.ProxNewton())],
    ids=["catalyst", "newton"],
)
def test_newtons_method_inside_another(solver):
    check(solver)


def test_primal_dual_on_total_variation():
    check(solvers.PrimalDual(), "tv")


def test_the_damped_step_starts_short_and_ends_at_one():
    rule = steps.Damped()
    solution = solve(solvers.ProxNewton(step=rule, forcing=forcing.Diminishing()), history=True)
    taken = solution.history.step_size[1 : solution.stats.iterations + 1]
    assert taken[0] < 0.7 and taken[-1] == 1
    close(tuple(solution.x), reference("l1"), atol=2e-5)


@pytest.mark.slow
def test_fixed_inner_iterations_give_a_linear_rate_and_adaptive_a_superlinear_one():
    def ratios(rule):
        solution = solve(solvers.ProxNewton(inner=solvers.FISTA(), forcing=rule), history=True)
        residuals = np.asarray(solution.history.residual[: solution.stats.iterations])
        return residuals[1:] / residuals[:-1]

    fixed, adaptive = ratios(forcing.FixedIterations(3)), ratios(forcing.Adaptive())
    assert len(fixed) > 15 and np.all(fixed[-10:] > 0.05)
    assert adaptive[-1] < 0.01 and adaptive[-1] < adaptive[-2] < adaptive[-3]


@pytest.mark.parametrize("share", [0.3, 0.001])
def test_strongly_correlated_columns_take_few_inner_steps(share):
    X = np.random.default_rng(0).standard_normal((48, 32)) * 0.1 + SIGNAL[:, None]
    g, lam = losses.Logistic(X, LABELS, intercept=True), share * abs((LABELS - 0.5) @ X[:, 0]) / 48
    solution = jp.minimize(g, penalties.L1(lam))
    slope = (jax.nn.sigmoid(X @ solution.x.coef + solution.x.intercept) - LABELS) @ X / 48
    assert l1_violation(slope, solution.x.coef, lam) < 1e-7
    assert solution.stats.hessian_products <= 12 * solution.stats.iterations


def test_semismooth_newton_finds_a_support_nearly_as_large_as_the_rows():
    rng = np.random.default_rng(0)
    X, y = rng.standard_normal((48, 64)), rng.standard_normal(48)
    solution = jp.minimize(
        losses.LeastSquares(X, y), penalties.L1(0.002), solver=SOLVERS["semismooth_convex"]
    )
    assert l1_violation((X @ solution.x - y) @ X / 48, solution.x, 0.002) < 1e-8
    assert np.count_nonzero(solution.x) > 40 and solution.stats.iterations < 80


def test_an_indefinite_model_falls_back_to_a_gradient_step():
    def wells(x):
        return jnp.sum((x**2 - 1) ** 2)

    solution = jp.minimize(wells, penalties.L1(0.01), np.array([0.1, -0.2]))
    assert solution.stats.newton_steps < solution.stats.iterations < 20
    close(4 * solution.x * (solution.x**2 - 1) + 0.01 * np.sign(solution.x), 0)


@pytest.mark.parametrize(
    "solver",
    [solvers.ProxNewton(), solvers.FISTA()]
    + [pytest.param(solver, marks=pytest.mark.exhaustive) for solver in SOLVERS.values()],
)
def test_stepping_by_hand_and_past_convergence(solver):
    g, h = losses.Logistic(X, LABELS, intercept=True), penalties.L1(0.02)
    state = solver.init(g, h, g.x0)
    assert state.residual > 0.1
    state = jax.lax.fori_loop(0, 600, lambda _, state: solver.step(g, h, state), state)
    assert state.residual <= 1e-9
    close(tuple(state.x), reference("l1"), atol=2e-5)


@pytest.mark.grid
@pytest.mark.parametrize(
    "solver", [*SOLVERS.values(), *(solvers.ProxNewton(model) for model in HESSIANS.values())]
)
def test_every_method_gives_the_same_derivative_in_a_float32_batch(solver):
    def slopes(solver, dtype):
        def summary(lam):
            g = losses.Logistic(X.astype(dtype), LABELS, intercept=True)
            solution = jp.minimize(g, penalties.L1(lam), solver=solver)
            return jnp.sum(solution.x.coef**2), solution.converged

        return jax.jit(jax.vmap(jax.grad(summary, has_aux=True)))(np.array([0.02, 0.05]))

    found, converged = slopes(solver, np.float32)
    assert converged.all()
    close(found, slopes(None, np.float64)[0], rtol=2e-3)


@pytest.mark.parametrize(
    ("solver", "h", "size", "message"),
    [
        (solvers.ProjectedNewton(), penalties.L1(1.0), 3, r"use solvers\.ProxNewton"),
        (solvers.CoordinateDescent(), penalties.Simplex(), 3, r"use solvers\.FISTA"),
        (solvers.CoordinateDescent(), None, 3, r"solvers\.ProxNewton\(inner="),
        (solvers.SVRG(KEY), None, 3, r"use solvers\.FISTA"),
        (solvers.SemismoothNewton(), penalties.TotalVariation(1.0), (3, 2), r"solvers\.PrimalDual"),
        (solvers.ProxNewton(hessians.Clipped()), None, 3, r"use hessians\.Exact"),
        (solvers.ProxNewton(hessians.Subsampled(KEY)), None, 3, r"use hessians\.Exact"),
        (solvers.ProxNewton(hessians.BFGS()), None, 10**6, r"use hessians\.LBFGS"),
    ],
)
def test_methods_refuse_problems_that_they_cannot_solve(solver, h, size, message):
    with pytest.raises(ValueError, match=message):
        jp.minimize(distance, h, np.zeros(size), args=(0.0,), solver=solver)


def test_scaled_prox_matches_cvxpy():
    H, x, y = X.T @ X / 48, np.linspace(-1, 1, P), cp.Variable(P)
    cvx_minimum(cp.quad_form(y - x, H) / 2 + 0.3 * cp.norm1(y))
    close(jp.scaled_prox(penalties.L1(0.3), H, x), y.value, atol=1e-6)
