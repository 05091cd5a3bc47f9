"""Every loss against a reference, and the derivative of its solution against differences."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import statsmodels.api as sm

import jaxprox as jp
from jaxprox import losses, penalties
from tests.support import (
    COUNTS,
    LABELS,
    OFFSET,
    SIGNAL,
    WEIGHTS,
    N,
    P,
    X,
    Y,
    check_derivative,
    close,
    cvx_minimum,
    l1_violation,
)

SIGNS, CLASSES = 2.0 * LABELS - 1, np.digitize(Y, [-0.4, 0.4])
TASKS, TIME = np.stack([Y, SIGNAL], axis=1), np.ceil(3 * np.exp(-Y))
LAM, SHARES = 0.04, np.minimum(COUNTS, 3) / 4

# How to build each from X, a parameter and the options; and its rows' terms in cvxpy.
MODELS = {
    "squares": (lambda X, s, **o: losses.LeastSquares(X, s * Y, **o), lambda z: (z - Y) ** 2 / 2),
    "multitask": (
        lambda X, s, **o: losses.LeastSquares(X, s * TASKS, **o),
        lambda z: cp.sum((z - TASKS) ** 2, axis=1) / 2,
    ),
    "logistic": (
        lambda X, s, **o: losses.Logistic(X, LABELS, **o),
        lambda z: cp.logistic(-cp.multiply(SIGNS, z)),
    ),
    "multinomial": (
        lambda X, s, **o: losses.Multinomial(X, CLASSES, **o),
        lambda z: cp.log_sum_exp(z, axis=1) - z[np.arange(N), CLASSES],
    ),
    "poisson": (
        lambda X, s, **o: losses.Poisson(X, s * COUNTS, **o),
        lambda z: cp.exp(z) - cp.multiply(COUNTS, z),
    ),
    "gamma": (
        lambda X, s, **o: losses.Gamma(X, s * np.exp(Y), **o),
        lambda z: z + cp.multiply(np.exp(Y), cp.exp(-z)),
    ),
    "huber": (
        lambda X, s, **o: losses.Huber(X, Y, 0.4 * s, **o),
        lambda z: cp.huber(z - Y, 0.4) / 2,
    ),
    "hinge": (
        lambda X, s, **o: losses.SquaredHinge(X, SIGNS, **o),
        lambda z: cp.pos(1 - cp.multiply(SIGNS, z)) ** 2,
    ),
    "proportions": (
        lambda X, s, **o: losses.Logistic(X, s * SHARES, **o),
        lambda z: cp.logistic(z) - cp.multiply(SHARES, z),
    ),
    "negative_binomial": (
        lambda X, s, **o: losses.NegativeBinomial(X, COUNTS, s / 2, **o),
        lambda z: cp.multiply(COUNTS + 2, cp.logistic(z - np.log(2))) - cp.multiply(COUNTS, z),
    ),
    "tweedie": (
        lambda X, s, **o: losses.Tweedie(X, COUNTS, 1.5 * s, **o),
        lambda z: 2 * cp.exp(z / 2) + 2 * cp.multiply(COUNTS, cp.exp(-z / 2)),
    ),
    "quantile": (
        lambda X, s, **o: losses.Quantile(X, s * Y, 0.3 * s, **o),
        lambda z: cp.maximum(0.3 * (Y - z), 0.7 * (z - Y)),
    ),
    "kinked_hinge": (
        lambda X, s, **o: losses.Hinge(X, SIGNS, **o),
        lambda z: cp.pos(1 - cp.multiply(SIGNS, z)),
    ),
    "glm": (
        lambda X, s, **o: losses.GLM(X, Y, lambda z, y: s * (z - y) ** 4, **o),
        lambda z: (z - Y) ** 4,
    ),
}


def fit(build, parameters, intercept=True, **options):
    X, s, weights, offset, lam = parameters
    g = build(X, s, intercept=intercept, sample_weight=weights, offset=offset)
    return jp.minimize(g, penalties.L1(lam), **options)


@pytest.mark.parametrize("name", MODELS)
@pytest.mark.slow_for(*(MODELS.keys() - {"logistic", "multinomial", "quantile"}))
def test_convex_linear_models_match_cvxpy(name):
    build, rows = MODELS[name]
    solution = check_derivative(lambda p: fit(build, p, tol=1e-12), (X, 1, WEIGHTS, OFFSET, LAM))
    outputs = solution.x.intercept.shape
    coef, intercept = cp.Variable((P, *outputs)), cp.Variable((1, *outputs))
    z = X @ coef + np.ones((N, 1)) @ intercept + (OFFSET[:, None] if outputs else OFFSET)
    value = cvx_minimum(WEIGHTS @ rows(z) / WEIGHTS.sum() + LAM * cp.sum(cp.abs(coef)))
    close(solution.value, value, atol=1e-8)
    close(solution.x.coef, coef.value, atol=1e-4)
    g = build(X, 1, intercept=True, sample_weight=WEIGHTS, offset=OFFSET)
    close(jax.jit(g)(solution.x) + LAM * np.abs(solution.x.coef).sum(), value, atol=1e-8)


@pytest.mark.grid
@pytest.mark.parametrize("name", MODELS)
def test_float32_batch_matches_float64(name):
    def summary(lam, dtype):
        solution = fit(MODELS[name][0], (X.astype(dtype), 1, WEIGHTS, OFFSET, lam))
        return jnp.sum(solution.x.coef**2), solution

    run = jax.jit(jax.vmap(jax.grad(summary, has_aux=True), (0, None)), static_argnums=1)
    lambdas = np.array([0.04, 0.01])
    (slopes, single), (wanted, double) = run(lambdas, np.float32), run(lambdas, np.float64)
    assert single.x.coef.dtype == np.float32 and single.converged.all()
    close(single.x, double.x, atol=5e-4)
    close(slopes, wanted, atol=1e-3, rtol=2e-3)


def test_student_t_reaches_a_stationary_point():
    y = Y + 20.0 * (np.arange(N) % 9 == 0)
    solution = check_derivative(
        lambda p: jp.minimize(losses.StudentT(X, p[0], p[1]), penalties.L1(LAM), tol=1e-12),
        (y, 0.25),
    )
    r = X @ solution.x - y
    assert l1_violation(X.T @ (2 * r / (0.25 + r**2)) / N, solution.x, LAM) < 1e-9
    close(solution.value, np.log1p(r**2 / 0.25).mean() + LAM * np.abs(solution.x).sum())


@pytest.mark.parametrize("ties", ["breslow", "efron"])
def test_cox_matches_statsmodels(ties):
    event = np.arange(N) % 4 > 0
    reference = sm.PHReg(TIME, X, status=event, ties=ties)
    w = np.linspace(-1, 1, P)
    value, gradient = jax.jit(jax.value_and_grad(losses.Cox(X, TIME, event, ties=ties)))(w)
    close((value, gradient), (-reference.loglike(w) / N, -reference.score(w) / N))


@pytest.mark.slow
def test_cox_solution_and_its_derivative():
    def solve(p):
        return jp.minimize(
            losses.Cox(p[0], TIME, LABELS, ties="efron"), penalties.L1(p[1]), tol=1e-12
        )

    x = np.array(check_derivative(solve, (X, LAM)).x)
    score = sm.PHReg(TIME, X, status=LABELS, ties="efron").score(x)
    assert l1_violation(-score / N, x, LAM) < 1e-9


def test_cox_weights_are_repeated_rows():
    copies, w = np.arange(N) % 3, np.linspace(-1, 1, P)
    repeated = losses.Cox(*(np.repeat(a, copies, axis=0) for a in (X, TIME, LABELS)))
    slope = jax.jit(jax.grad(lambda w, g: g(w)))
    close(slope(w, losses.Cox(X, TIME, LABELS, sample_weight=copies)), slope(w, repeated))
    kept = losses.Cox(*(a[copies > 0] for a in (X, TIME, LABELS)))
    close(jax.jit(losses.Cox(X, TIME, LABELS, sample_weight=copies > 0))(w), jax.jit(kept)(w))


def test_quadratic_uses_the_symmetric_part():
    Q, c = X.T @ X / N + np.triu(np.ones((P, P)), 1) / 10, -X.T @ Y / N
    solution = check_derivative(
        lambda p: jp.minimize(losses.Quadratic(*p), penalties.L1(LAM), tol=1e-12), (Q, c)
    )
    assert l1_violation((Q + Q.T) / 2 @ solution.x + c, solution.x, LAM) < 1e-10


@pytest.mark.parametrize(
    ("g", "value"),
    [
        (lambda X: losses.Logistic(X, [0, 1]), 1e4),
        (lambda X: losses.Multinomial(X, [1, 0], n_classes=2), np.log(2)),
        (lambda X: losses.Huber(X, [0, 0], 1.0), 1e4 - 0.5),
        (lambda X: losses.StudentT(1e30 * X, [0, 0]), 2 * np.log(1e34)),
        (lambda X: losses.Cox(X, [2, 1], [1, 1]), 1e4),
    ],
)
def test_losses_are_stable_for_large_predictions(g, value):
    g = g(np.array([[1e4], [-1e4]], np.float32))
    found, gradient = jax.jit(jax.value_and_grad(g))(jnp.ones_like(g.x0))
    close(found, value, rtol=1e-5)
    assert np.isfinite(gradient).all()


@pytest.mark.slow
def test_a_subclass_with_another_formula_inherits_no_closed_form():
    class Tempered(losses.Multinomial):
        def row_loss(self, z, y):
            return super().row_loss(z / 2, y)

    check_derivative(
        lambda lam: jp.minimize(Tempered(X, CLASSES), penalties.ElasticNet(lam), tol=1e-12), LAM
    )


def test_padding_keeps_a_loss_inside_its_domain():
    g = losses.GLM(np.abs(X[:, :3]), COUNTS + 1.0, lambda z, y: z - y * jnp.log(z))
    x = np.asarray(jp.minimize(g, x0=np.ones(3)).x)
    close((1 - (COUNTS + 1) / (np.abs(X[:, :3]) @ x)) @ np.abs(X[:, :3]), 0)


FAMILIES = {
    "probit": (losses.Probit, 1.0 * LABELS, sm.families.Binomial(sm.families.links.Probit())),
    "negative binomial": (losses.NegativeBinomial, COUNTS, sm.families.NegativeBinomial(alpha=1.0)),
    "tweedie": (losses.Tweedie, COUNTS, sm.families.Tweedie(var_power=1.5)),
    "proportions": (losses.Logistic, np.minimum(COUNTS, 3) / 3, sm.families.Binomial()),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", FAMILIES)
def test_fits_and_deviances_are_statsmodels(name):
    loss, y, family = FAMILIES[name]
    g, theirs = loss(X, y, intercept=True), sm.GLM(y, np.c_[X, np.ones(N)], family).fit(tol=1e-14)
    x = jp.minimize(g).x
    close(
        (np.append(*x), g.predict(x), N * g.deviance(x)),
        (theirs.params, theirs.mu, theirs.deviance),
        atol=1e-5,
    )
