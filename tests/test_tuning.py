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
