"""An accelerator's branches, run on a CPU, at the sizes where they differ from a CPU's."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import statsmodels.api as sm

import jaxprox as jp
from benchmarks import problems
from benchmarks.waits import lasso, logistic, waits
from jaxprox import losses, operators, penalties
from jaxprox._jax.platform import as_accelerator, by_platform
from tests.support import LABELS, X, Y, close, l1_violation


@pytest.fixture
def accelerator():
    with as_accelerator(True):
        yield


def test_the_switch_reaches_a_function_that_is_compiled_already():
    function = jax.jit(lambda x: by_platform(x, cpu=jnp.negative, accelerator=jnp.square))
    before = function(3.0)
    with as_accelerator(True):
        assert function(3.0) == 9
    assert before == function(3.0) == -3


@pytest.mark.parametrize(
    "lambdas", [[0.05], [0.4, 0.2, 0.1, 0.05]], ids=["working set", "shared X"]
)
@pytest.mark.slow_for("shared X")
def test_a_wide_lasso_and_its_derivative(lambdas, accelerator):
    rng = np.random.default_rng(0)
    design = rng.standard_normal((200, 600))
    y = design[:, :10].sum(axis=1) + rng.standard_normal(200)

    def total(lam):
        fit = jp.minimize(losses.LeastSquares(design, y), penalties.L1(lam))
        return fit.x.sum(), fit

    slopes, fits = jax.jit(jax.vmap(jax.grad(total, has_aux=True)))(np.array(lambdas))
    assert fits.converged.all()
    for lam, slope, x in zip(lambdas, slopes, np.asarray(fits.x), strict=True):
        assert l1_violation(design.T @ (design @ x - y) / 200, x, lam) < 1e-8
        active = design[:, x != 0]
        close(slope, -np.linalg.solve(active.T @ active / 200, np.sign(x[x != 0])).sum(), 1e-6)


def test_waits_are_counted():
    def function(count):
        fixed = jax.lax.fori_loop(0, 5, lambda _, a: a + 1, count)
        return jax.lax.while_loop(lambda a: a > 0, lambda a: a - 1, fixed)

    assert waits(function, 2)[0] == 8 and waits(jax.vmap(function), np.arange(3))[0] == 8


@pytest.mark.grid()
@pytest.mark.parametrize("case", ["one solve", "batch"])
def test_an_accelerator_seldom_waits_for_the_host(case):
    problem = problems.autoregressive("logistic", 400, 200, 0.9, 150, 0).below_max(300)
    solve, lam = logistic, problem.lam
    if case == "batch":
        solve, lam = jax.vmap(lasso, (None, None, 0)), lam * np.arange(1, 5)
    count, converged = waits(solve, *map(np.float32, (problem.X, problem.y, lam)))
    assert converged.all() and count <= (
        100 if case == "batch" else 250
    )  # Pivots would take thousands.


def test_sums_over_many_rows(accelerator):
    rng = np.random.default_rng(0)
    matrix, weights = rng.standard_normal((9001, 8)), rng.random(9001)
    found = jax.jit(lambda A: (A.gram(weights), A.column_squares(weights)))(operators.Dense(matrix))
    close(found, (matrix.T * weights @ matrix, weights @ matrix**2))


@pytest.mark.parametrize("strata", [None, np.arange(48) % 2], ids=["one stratum", "two"])
@pytest.mark.slow_for("one stratum")
def test_coxs_running_sums(strata, accelerator):
    times = np.ceil(3 * np.exp(-Y))
    wanted = sm.PHReg(times, X[:, :3], LABELS, strata=strata).fit().params
    close(jp.minimize(losses.Cox(X[:, :3], times, LABELS, strata=strata)).x, wanted, atol=1e-6)


@pytest.mark.slow
def test_the_graphical_lasso_without_coordinate_descent(accelerator):
    S = np.corrcoef(np.random.default_rng(0).standard_normal((50, 80)))
    theta = np.asarray(jp.graphical_lasso(S, 0.15).x)
    assert l1_violation(S - np.linalg.inv(theta), theta, 0.15 * (1 - np.eye(50))) < 1e-8


def test_bad_data_are_refused_where_they_lie(accelerator):
    with pytest.raises(ValueError, match="y has NaN"):
        losses.LeastSquares(X, jnp.asarray(Y).at[3].set(jnp.nan))
