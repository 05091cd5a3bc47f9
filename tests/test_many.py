"""Batches, paths, cross-validation and tuning, and their pictures."""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import optax
import pytest
from sklearn.linear_model import LassoCV, lasso_path

import jaxprox as jp
from jaxprox import losses, penalties, plot
from tests.support import LABELS, N, P, X, Y, close

LAMBDAS = np.array([0.05, 0.4, 0.01, 0.1])
EXPECTED = lasso_path(X, Y, alphas=LAMBDAS, tol=1e-14, max_iter=10**5)[1].T[[2, 0, 3, 1]]


def slope_of_sum(x):
    active = X[:, x != 0]
    return -np.linalg.solve(active.T @ active / N, np.sign(x[x != 0])).sum()


@pytest.mark.exhaustive
def test_nested_batches_over_data_and_lambda_equal_a_loop():
    def total(lam, sign):
        x = jp.minimize(
            lambda w: jnp.mean((X @ w - sign * Y) ** 2) / 2, penalties.L1(lam), np.zeros(P)
        ).x
        return jnp.sum(x), x

    run = jax.vmap(jax.vmap(jax.grad(total, has_aux=True), (0, None)), (None, 0))
    slopes, x = jax.jit(run)(LAMBDAS, np.array([1.0, -1.0]))
    close(x, [EXPECTED, -EXPECTED])
    close(slopes, np.outer([1, -1], [slope_of_sum(each) for each in EXPECTED]))


def test_a_path_keeps_its_order_compiles_once_and_can_be_drawn(caplog):
    g = losses.LeastSquares(X, Y)
    path = jp.path(g, penalties.L1, LAMBDAS)
    close((path.lambdas, path.x), (LAMBDAS, EXPECTED))
    assert path.converged.all() and "4 CONVERGED" in repr(path)
    other = 2 * LAMBDAS
    with jax.log_compiles():
        jp.path(g, lambda lam: penalties.L1(lam), other)
    assert "Compiling" not in caplog.text
    close(path.nearest(0.09).x, EXPECTED[3])
    assert path.nearest(0).converged and path.nearest(9.0).value == path.value[1]
    with pytest.raises(ValueError, match="lam must be finite"):
        path.nearest(np.nan)
    batch = jax.jit(jax.vmap(path.nearest))(np.array([0.4, np.nan]))
    assert batch.status.tolist() == [jp.Status.CONVERGED, jp.Status.INVALID_INPUT]
    close(batch.x[0], EXPECTED[1])
    assert np.isnan(batch.x[1]).all()
    axis = plot.coefficient_path(path, names=list("abcdefgh"))
    assert len(axis.lines) == np.count_nonzero(EXPECTED.any(axis=0))
    plt.close()


def test_a_path_is_differentiable_and_shows_progress(capfd):
    def total(lambdas):
        return jp.path(losses.LeastSquares(X, Y), penalties.L1, lambdas, progress=True).x.sum()

    close(jax.grad(total)(LAMBDAS), [slope_of_sum(each) for each in EXPECTED])
    jax.effects_barrier()
    assert "4/4" in capfd.readouterr().err


def test_lambda_max_with_weights_and_an_intercept():
    g = losses.Poisson([[0.0], [1.0]], [1, 3], sample_weight=[1, 3], intercept=True)
    close(jp.lambda_max(g, penalties.L1), 0.375)


@pytest.mark.exhaustive
def test_lambda_max_with_free_features_and_groups():
    g, weights = losses.LeastSquares(X, Y), np.arange(P) / 2
    residual = Y - X[:, 0] * (X[:, 0] @ Y) / (X[:, 0] @ X[:, 0])
    wanted = np.max(np.abs(residual @ X)[1:] / weights[1:]) / N
    close(jp.lambda_max(g, lambda lam: penalties.L1(lam * weights)), wanted)
    wanted = np.linalg.norm((Y @ X).reshape(4, 2), axis=1).max() / N

    def grouped(scale):
        g = losses.LeastSquares(X, scale * Y)
        return jp.lambda_max(g, lambda lam: penalties.GroupLasso(lam, np.arange(P) // 2))

    close(jax.value_and_grad(grouped)(1.0), (wanted, wanted))


def test_lambda_max_leaves_a_fixed_penalty_alone():
    def g(x):
        return ((x[0] - 3) ** 2 + (x[1] - 5) ** 2) / 2

    close(jp.lambda_max(g, lambda lam: (penalties.L1(lam), penalties.L1(2.0)), x0=(0.0, 0.0)), 3)


def test_the_default_grid_starts_where_all_is_zero():
    path = jp.path(losses.LeastSquares(X, Y), penalties.L1, num=4)
    close(path.lambdas, np.abs(Y @ X).max() / N * np.geomspace(1, 1e-3, 4))
    assert not path.x[0].any() and path.x[1].any()


def test_cross_validation_agrees_with_scikit_learn():
    lambdas = np.geomspace(0.5, 0.002, 12)
    result = jp.cross_validate(losses.LeastSquares(X, Y, intercept=True), penalties.L1, lambdas)
    reference = LassoCV(alphas=lambdas, tol=1e-13, max_iter=10**5).fit(X, Y)
    close((2 * result.losses.T, result.best_lambda), (reference.mse_path_, reference.alpha_))
    errors, best = reference.mse_path_, np.argmin(reference.mse_path_.mean(axis=1))
    bound = errors[best].mean() + errors[best].std(ddof=1) / np.sqrt(5)
    close(result.lambda_1se, lambdas[errors.mean(axis=1) <= bound].max())
    fit = result.path.nearest(result.best_lambda)
    close((fit.x.coef, fit.x.intercept), (reference.coef_, reference.intercept_))
    head, chosen, _ = str(result).splitlines()
    assert head == "CrossValidation(5 folds, 12 lambdas: 60 CONVERGED)"
    assert chosen.startswith(f"best_lambda {reference.alpha_:.4g}, held-out loss ")
    assert len(str(result.replace(losses=np.nan * result.losses)).splitlines()) == 1
    assert plot.cross_validation(result).get_xscale() == "log"
    plt.close()


def split_problem(seed, n, p, truth):
    rng = np.random.default_rng(seed)
    X = rng.standard_normal((3, n, p))
    return list(zip(X, X @ truth + rng.standard_normal((3, n)), strict=True))


@pytest.mark.exhaustive
def test_tuning_one_lambda_matches_a_grid_from_below_and_above_lambda_max():
    truth = np.r_[np.linspace(-1, 1, 10), np.zeros(50)]

    @jax.jit
    def run(train, held, lam0):
        return jp.tune(losses.LeastSquares(*train), penalties.L1, losses.LeastSquares(*held), lam0)

    for seed in range(6):
        train, held, _ = split_problem(seed, 50, 60, truth)
        alphas, coefs, _ = lasso_path(*train, alphas=100, tol=1e-8, max_iter=10**6)
        best = np.min(np.mean((held[0] @ coefs - held[1][:, None]) ** 2, axis=0)) / 2
        for factor in (0.5, 100):
            result = run(train, held, factor * alphas[0])
            assert result.loss <= 1.01 * best and result.loss == np.min(result.history.loss)
            close(np.mean((held[0] @ result.solution.x - held[1]) ** 2) / 2, result.loss)
    assert len(plot.tuning(result).lines[0].get_xdata()) == 80
    plt.close()


@pytest.mark.exhaustive
def test_a_weight_for_each_group_beats_the_best_single_lambda_on_unseen_data():
    train, held, test = split_problem(0, 150, 100, np.r_[np.full(20, 0.4), np.zeros(80)])
    coefs = lasso_path(*train, alphas=100, max_iter=10**5)[1]
    single = np.min(np.mean((test[0] @ coefs - test[1][:, None]) ** 2, axis=0))
    result = jp.tune(
        losses.LeastSquares(*train),
        lambda lam: penalties.L1(jnp.repeat(lam["groups"], 20)),
        losses.LeastSquares(*held),
        {"groups": np.full(5, 0.1)},
        optax.adam(0.2),
        steps=40,
    )
    assert np.mean((test[0] @ result.solution.x - test[1]) ** 2) < 0.95 * single
    assert "CONVERGED" in repr(result) and len(repr(result)) < 400


def test_convergence_is_drawn_from_a_history():
    g = losses.LeastSquares(X, Y)
    solution = jp.minimize(g, penalties.L1(0.1), solver=jp.solvers.ProxGradient(), history=True)
    _, axis = plt.subplots()
    assert plot.convergence(solution, axis, label="gradient") is axis
    assert axis.lines[0].get_ydata()[-1] == solution.residual
    plt.close()
    with pytest.raises(ValueError, match="history=True"):
        plot.convergence(solution.replace(history=None))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda g: jp.path(g, penalties.L1, []), "lambdas is empty"),
        (lambda g: jp.path(g, penalties.L1, [0.1, -1]), "lambdas must be"),
        (lambda g: jp.path(g, penalties.L1(0.1)), "function from λ"),
        (lambda g: jp.path(g, penalties.Ridge), "pass lambdas"),
        (lambda g: jp.cross_validate(g, penalties.L1, folds=N + 1), "fewer folds"),
        (lambda g: jp.cross_validate(g, penalties.L1, folds=LABELS), "only one class"),
        (lambda g: jp.cross_validate(jnp.sum, penalties.L1), "linear model"),
        (lambda g: jp.tune(g, penalties.L1, g, 0.0), "lam0"),
    ],
)
def test_bad_input_says_what_to_do(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call(losses.Logistic(X, LABELS))
