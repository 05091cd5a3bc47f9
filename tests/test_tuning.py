"""Choosing λ by its gradient."""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import optax
import pytest
from sklearn.linear_model import lasso_path

import jaxprox as jp
from jaxprox import losses, penalties, plot
from tests.support import close


def split_problem(seed, n, p, truth):
    rng = np.random.default_rng(seed)
    X = rng.standard_normal((3, n, p))
    return list(zip(X, X @ truth + rng.standard_normal((3, n)), strict=True))


@pytest.mark.slow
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


@pytest.mark.slow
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


@pytest.mark.slow
def test_one_lambda_takes_few_steps_and_the_history_repeats_its_last():
    train, held, _ = split_problem(0, 60, 700, np.r_[np.ones(5), np.zeros(695)])
    alphas, coefs, _ = lasso_path(*train, alphas=100, eps=0.01, tol=1e-8, max_iter=10**6)
    best = np.min(np.mean((held[0] @ coefs - held[1][:, None]) ** 2, axis=0)) / 2

    def loss(params, X, y):
        return jnp.mean((X @ params["w"][0] - y) ** 2) / 2

    options = {"x0": {"w": np.zeros((1, 700))}, "args": train}
    result = jp.tune(loss, penalties.L1, lambda x: loss(x, *held), alphas[0] / 10, **options)
    lams = np.asarray(result.history.lam)
    assert result.loss <= 1.001 * best and len(lams) == 80 and np.all(lams[30:] == lams[-1])
    close(loss(result.solution.x, *held), result.loss)


@pytest.mark.slow
def test_a_parameter_with_a_range_needs_bounds():
    train, held, _ = split_problem(0, 50, 60, np.r_[np.ones(3), np.zeros(57)])

    def run(**options):
        g, validation = losses.LeastSquares(*train), losses.LeastSquares(*held)
        lam0 = np.array([0.3, 0.5])
        return jp.tune(g, lambda lam: penalties.ElasticNet(*lam), validation, lam0, **options)

    with pytest.warns(jp.ConvergenceWarning, match="bounds="):
        unbounded = run()
    bounded = run(bounds=(0.01, [np.inf, 1]))
    assert np.all(np.isfinite(bounded.history.loss)) and np.max(bounded.history.lam[:, 1]) == 1
    assert bounded.loss <= unbounded.loss + 1e-6
    with pytest.raises(ValueError, match="lam0 must lie within"):
        run(bounds=(0.4, None))


@pytest.mark.slow
def test_the_width_of_a_kernel_in_float32_by_optaxs_lbfgs():
    rng, centres = np.random.default_rng(0), np.linspace(-2, 2, 8, dtype=np.float32)
    u = rng.uniform(-2, 2, (2, 48, 1)).astype(np.float32)
    y = (np.sin(3 * u[..., 0]) + rng.standard_normal((2, 48)) / 10).astype(np.float32)

    def g(width, k=0):
        return losses.LeastSquares(jnp.exp(-(((u[k] - centres) / width) ** 2)), y[k])

    def by_formula(width):
        A = np.asarray(g(width).X.matrix, float)
        return g(width, 1)(np.linalg.solve(A.T @ A / 48 + 1e-3 * np.eye(8), A.T @ y[0] / 48))

    ridge, held = lambda _: penalties.Ridge(1e-3), lambda x, width: g(width, 1)(x)
    result = jp.tune(g, ridge, held, 0.3, optax.lbfgs(), 10, tune_loss=True)
    close(result.loss, by_formula(result.lam), atol=1e-5)
    assert result.loss < 1.001 * min(map(by_formula, np.float32(np.linspace(0.2, 1, 30))))


@pytest.mark.slow
def test_a_search_can_be_batched_and_differentiated():
    def best(y):
        train, held = losses.LeastSquares(np.eye(2), y), losses.LeastSquares(np.eye(2), [2.0, 0.0])
        return jp.tune(train, penalties.Ridge, held, 1.0).loss

    def by_formula(y):  # The solution is a multiple of y.
        return (4 - 4 * y[0] ** 2 / (y @ y)) / 4

    ys = np.array([[3.0, 1.0], [4.0, 2.0]])
    found, wanted = (jax.vmap(jax.value_and_grad(f))(ys) for f in (best, by_formula))
    close(found, wanted, atol=1e-3)
