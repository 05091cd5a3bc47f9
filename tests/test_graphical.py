import jax
import jax.numpy as jnp
import numpy as np
import pytest
import sklearn.covariance

import jaxprox as jp
from jaxprox import losses, penalties
from jaxprox.losses.logdet import OnEntries
from tests.support import X, check_derivative, close, l1_violation

S = np.cov(X[:, :3].T)


def test_it_matches_scikit_learn_and_is_differentiable_in_s_and_a_matrix_of_lambda():
    solution = check_derivative(
        lambda p: jp.graphical_lasso(*p, tol=1e-12), (S, np.full((3, 3), 0.9))
    )
    close(solution.x, sklearn.covariance.graphical_lasso(S, 0.9, tol=1e-10, enet_tol=1e-12)[1])
    assert np.array_equal(solution.x, solution.x.T)


def test_singular_and_indefinite_covariances():
    close(jp.graphical_lasso(np.ones((3, 3)), 0.01).x, 100 * np.eye(3) - 33.2215, atol=1e-4)
    with pytest.warns(jp.ConvergenceWarning):
        assert not jp.graphical_lasso(2 - np.eye(3), 0.1).converged
    with pytest.raises(ValueError, match="negative diagonal"):
        jp.graphical_lasso([[96, 12], [12, -61]], 0.1)
    with pytest.raises(ValueError, match="zero variance"):
        jp.graphical_lasso(np.diag([1.0, 1, 0]), 0.1)


@pytest.mark.slow
def test_a_penalised_diagonal_is_logdet_with_l1():
    theta = jp.graphical_lasso(S, 0.3, penalize_diagonal=True).x
    assert l1_violation(S - np.linalg.inv(theta), theta, 0.3) < 1e-8
    general = check_derivative(
        lambda S: jp.minimize(losses.LogDet(S), penalties.L1(0.3), tol=1e-12), S
    )
    close(general.x, theta)
    assert jax.jit(losses.LogDet(S))(-np.eye(3)) == np.inf


@pytest.mark.slow
def test_a_large_sparse_graph_with_fewer_samples_than_variables():
    data = np.random.default_rng(0).standard_normal((60, 160))
    covariance = np.corrcoef((data + np.roll(data, 1, axis=1)).T)
    solution = jp.graphical_lasso(covariance, 0.4)
    theta = np.asarray(solution.x)
    assert solution.stats.inner_iterations < 100
    assert l1_violation(covariance - np.linalg.inv(theta), theta, 0.4 * (1 - np.eye(160))) < 1e-8
    assert np.linalg.eigvalsh(theta).min() > 0 and 160 < np.count_nonzero(theta) < 1000


def test_the_bound_that_saves_the_newton_step_holds():
    g, theta = OnEntries.all_of(jnp.asarray(S)), np.linalg.inv(S + np.diag([5, 0, 1]))

    @jax.jit
    def parts(x):
        point = g.evaluate(x)
        return point.gradient, jax.hessian(g.value)(x), g.newton_step_bound(point, point.gradient)

    gradient, hessian, bound = parts(np.r_[theta[np.triu_indices(3, 1)], np.diag(theta)])
    step = np.sqrt(gradient @ np.linalg.solve(hessian, gradient) / 3)
    assert step <= bound < 20 * step


def test_a_product_on_few_entries_of_a_large_graph_gathers_rows():
    rng, p = np.random.default_rng(0), 170
    W = np.cov(rng.standard_normal((p, 2 * p)))
    i, j = rng.permutation(np.triu_indices(p, 1), axis=1)[:, :250]
    v, move = rng.standard_normal(250 + p), np.zeros((p, p))
    move[i, j] = v[:250]
    wanted = W @ (move + move.T + np.diag(v[250:])) @ W
    product = jax.jit(OnEntries._product)(OnEntries(jnp.asarray(W), i, j), W, v)
    close(product, np.r_[2 * wanted[i, j], np.diag(wanted)], 1e-12)


def test_a_graph_that_may_outgrow_its_working_set_is_traced():
    shape = jax.ShapeDtypeStruct((160, 160), float)
    assert jax.eval_shape(lambda S: jp.graphical_lasso(S, 0.4).x, shape).shape == shape.shape
