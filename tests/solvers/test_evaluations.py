"""The evaluations that quasi-Newton solvers spend on a function, and steps on minibatches."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxprox as jp
from benchmarks import evaluations
from jaxprox import hessians, losses, penalties, solvers
from tests.support import LABELS, X, close


@pytest.fixture
def float64_in_callbacks():
    """They run in other threads, which see only the global setting."""
    jax.config.update("jax_enable_x64", True)
    yield
    jax.config.update("jax_enable_x64", False)


@pytest.mark.usefixtures("float64_in_callbacks")
@pytest.mark.parametrize("name", evaluations.PROBLEMS)
@pytest.mark.parametrize("method", [solvers.ProxNewton, solvers.ProjectedNewton])
@pytest.mark.grid()
def test_at_most_twice_scipys_evaluations_and_all_are_counted(name, method):
    problem = evaluations.PROBLEMS[name]()
    theirs = evaluations.by_scipy(problem)
    fit, calls = evaluations.by_jaxprox(problem, method(hessians.LBFGS()))
    assert fit.converged and fit.value <= theirs.fun + 1e-9
    assert fit.stats.gradient_evals == calls <= 2 * theirs.nfev


@pytest.mark.slow
def test_a_quasi_newton_solver_still_sees_a_coefficient_run_off():
    rare = np.c_[X[:, :2], LABELS & (np.arange(len(X)) < 8)]

    def g(w):
        return jnp.mean(jnp.logaddexp(0, -(2 * LABELS - 1) * (rare @ w)))

    with pytest.warns(jp.ConvergenceWarning):
        jp.minimize(g, None, np.zeros(3), solver=solvers.ProxNewton(hessians.BFGS()))


@pytest.mark.parametrize("name", ["FISTA", "ProxGradient", "SpaRSA", "ProxNewton"])
@pytest.mark.grid()
def test_steps_on_minibatches_in_which_a_column_is_nearly_empty(name):
    u = np.random.default_rng(0).standard_normal((500, 100, 1))
    batches = np.exp(-(((u - np.linspace(-3, 3, 12)) / 0.3) ** 2) / 2).astype(np.float32)
    solver, options = getattr(solvers, name)(), {"has_aux": True}

    def g(w, X):
        residuals = X @ w - X.sum(axis=-1)
        return jnp.mean(residuals**2) / 2, residuals

    def step(state, X):
        return solver.step(g, None, state, args=(X,), **options), None

    state = solver.init(g, None, np.zeros(12, np.float32), args=(batches[0],), **options)
    state = jax.lax.scan(step, state, batches)[0]
    assert g(state.x, batches)[0] < 1e-3
    close((state.value, state.aux), g(state.x, batches[-1]), atol=1e-6)


@pytest.mark.slow
def test_a_loop_that_ends_when_the_state_has_converged():
    g, h, solver = losses.Logistic(X, LABELS), penalties.L1(0.05), solvers.ProxNewton()
    first = solver.init(g, h)
    state = jax.lax.while_loop(lambda s: ~s.converged, lambda s: solver.step(g, h, s), first)
    assert not first.converged and state.stats.iterations < 10
    close(state.value, jp.minimize(g, h).value, atol=1e-12)
