"""Derivatives of a solution, against closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.test_util import check_grads

import jaxprox as jp
from jaxprox import Status, losses, penalties
from tests.support import LABELS, A, X, close, distance, shrink


def test_closures_x0_and_lambda_above_its_maximum():
    def solve(a, lam, x0):
        return jp.minimize(lambda x: distance(x, a), penalties.L1(lam), x0).x

    jacobians = jax.jit(jax.jacrev(solve, (0, 1, 2)))
    close(jacobians(A, 1.0, np.ones(3)), (np.diag([1, 1, 0]), [-1, 1, 0], 0), atol=1e-14)
    close(jacobians(A, 4.0, np.ones(3)), (0, 0, 0), atol=0)


@pytest.mark.slow
def test_second_order_in_every_mix_of_modes():
    def loss(lam):
        return jnp.sum(shrink(lam).x ** 2) / 2

    def derivatives(lam):
        modes = jax.jacfwd, jax.jacrev
        return [
            outer(lambda lam, d=inner: (d(loss)(lam),) * 2, has_aux=True)(lam)
            for outer in modes
            for inner in modes
        ]

    close(jax.jit(derivatives)(1.0), [(2, -3)] * 4)


@pytest.mark.slow
def test_check_grads_at_order_two_through_data_and_penalty():
    @jax.jit
    def solve(X, lam):
        g = losses.Logistic(X, LABELS, intercept=True)
        solution = jp.minimize(g, penalties.ElasticNet(lam, 0.8), tol=1e-13)
        return solution.x, solution.value

    check_grads(
        solve, (X, np.float64(0.03)), order=2, modes=["rev"], eps=1e-5, atol=1e-4, rtol=1e-4
    )


@jax.jit
def lasso_jacobians(design, y, lam):
    def solve(y, lam):
        return jp.minimize(losses.LeastSquares(design, y), penalties.L1(lam / len(y))).x

    return solve(y, lam), jax.jacrev(solve, (0, 1))(y, lam), jax.jacfwd(solve, 1)(y, lam)


def test_nothing_leaks_off_the_support_and_repeated_columns_share_equally():
    _, (_, reverse), forward = lasso_jacobians(np.array([[1, 0, 0.5], [0, 1, 0.25]]), A[:2], 1.0)
    close((reverse, forward), ([-1, 1, 0],) * 2)
    assert reverse[2] == forward[2] == 0
    _, (by_y, reverse), forward = lasso_jacobians(np.array([[1.0, 1, 0], [0, 0, 0]]), A[:2], 1.0)
    close((by_y[:, 0], reverse, forward), ([0.5, 0.5, 0], [-0.5, -0.5, 0], [-0.5, -0.5, 0]))
    # Without a penalty, columns that are multiples of each other give the pseudo-inverse.
    design = np.array([[1.0, 3, 0], [2, 6, 1]])
    close(lasso_jacobians(design, A[:2], 0.0)[1][0], np.linalg.pinv(design))


@pytest.mark.slow
def test_a_support_nearly_as_large_as_the_rows_on_a_working_set():
    rng = np.random.default_rng(0)
    design, y = rng.standard_normal((100, 1000)), rng.standard_normal(100)

    def loss(lam):
        x = jp.minimize(losses.LeastSquares(design, y), penalties.L1(lam)).x
        return x @ np.cos(np.arange(1000)), x

    slope, x = jax.device_get(jax.jit(jax.grad(loss, has_aux=True))(3e-4))
    active = design[:, x != 0]
    assert active.shape[1] >= 97
    exact = -np.linalg.solve(active.T @ active / 100, np.sign(x[x != 0]))
    close(slope, exact @ np.cos(np.flatnonzero(x)), rtol=1e-8)


def test_repeated_columns_without_a_matrix():
    """600 unknowns in a plain function take the iterative route, on a singular system."""

    def first(lam):
        def g(w):
            return jnp.sum((w[:300] + w[300:] - 3) ** 2) / 2

        return jp.minimize(g, penalties.L1(lam), np.zeros(600)).x[0]

    close(jax.jit(jax.grad(first))(1.0), -0.5)


@pytest.mark.slow
def test_a_group_at_zero_and_a_projection():
    def solve(lam, a):
        h = penalties.GroupLasso(lam, [0, 0, 1, 1]), penalties.Simplex()
        x0 = np.zeros(4), np.zeros(3)
        fit = jp.minimize(
            lambda x: distance(x[0], np.array([3.0, 4, 0, 0])) + distance(x[1], a), h, x0
        )
        return (fit.x, fit.value), fit.x

    (((by_lam, _), (_, by_a)), (value_by_lam, _)), x = jax.jit(
        jax.jacrev(solve, (0, 1), has_aux=True)
    )(1.0, np.array([0.8, 0.6, -1]))
    close(x, ([2.4, 3.2, 0, 0], [0.6, 0.4, 0]))
    close((by_lam, value_by_lam), ([-0.6, -0.8, 0, 0], 4))
    close(by_a, [[0.5, -0.5, 0], [-0.5, 0.5, 0], [0, 0, 0]])


def test_float32_keeps_relative_accuracy_for_any_cotangent():
    @jax.jit
    def pull_back(size):
        _, back = jax.vjp(lambda lam: shrink(lam, A.astype(np.float32)).x, np.float32(1))
        return back(size * jnp.array([1, -2, 5], np.float32))[0]

    for size in np.float32([1e-30, 1, 1e30]):
        close(pull_back(size) / size, -3, rtol=1e-6)


def test_a_bad_element_fails_alone_with_a_nan_derivative():
    def loss(lam, a):
        solution = shrink(lam, a)
        return jnp.sum(solution.x**2) / 2, solution.status

    lambdas, targets = np.array([1.0, 1, -1]), np.array([A, [np.nan, 0, 0], A])
    slopes, status = jax.jit(jax.vmap(jax.grad(loss, has_aux=True)))(lambdas, targets)
    assert status.tolist() == [Status.CONVERGED, Status.NONFINITE, Status.INVALID_INPUT]
    assert slopes[0] == pytest.approx(-3) and np.isnan(slopes[1:]).all()
