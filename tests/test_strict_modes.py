"""Every entry point under the modes in which JAX refuses what it otherwise lets pass."""

import contextlib

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxprox as jp
from jaxprox import estimators, hessians, losses, operators, penalties, solvers, training
from jaxprox._jax.platform import as_accelerator
from tests.penalties.catalogue import CATALOGUE
from tests.support import COUNTS, LABELS, WEIGHTS, N, P, X, Y

KEY = jax.random.key(0)
TIMES = np.ceil(np.exp(Y))


@contextlib.contextmanager
def strict_promotion():
    with jax.numpy_dtype_promotion("strict"), jax.numpy_rank_promotion("raise"):
        yield


@contextlib.contextmanager
def all_modes():
    with (
        strict_promotion(),
        jax.debug_nans(True),
        jax.debug_infs(True),
        jax.transfer_guard("disallow"),
    ):
        yield


def selection(g, x):
    result = jp.cross_validate(g, penalties.L1, num=3, folds=2, measure="auc")
    chosen = result.path.nearest(result.best_lambda)
    return chosen.converged, result.converged, result.lambda_1se, result.standard_error


def inference(g, x):
    h = penalties.L1(0.05)
    fit = jp.minimize(g, h, history=True)
    statistics = jp.degrees_of_freedom, jp.leave_one_out, jp.standard_errors
    values = [each(g, h, fit.x) for each in statistics]
    return fit.converged, values, jp.refit(g, fit.x).x, g(fit.x), g.predict(x), g.deviance(fit.x)


def by_hand(g, x):
    solver, h = solvers.ProxNewton(), 2 * penalties.L1(0.05) + penalties.Box(upper=1.0)
    state = solver.step(g, h, solver.init(g, h))
    return state.converged, state.residual, state.stats, state


def optimisers(g, x):
    h, values = penalties.L1(0.1), []
    for each in training.prox_sgd(0.1, h), training.prox_adam(0.1, h):
        values.append(each.update(x, each.init(x), x)[0])
    return values, h(x), h.prox(x), operators.FiniteDifferences(P) @ x, g.x0


def survival(g, x):
    cox = losses.Cox(g.X, TIMES, g.y, ties="efron", strata=np.arange(N) % 2)
    return cox.survival(x, None, [1.0, 2.0], baseline="efron")


def tuning(g, x):
    return jp.tune(g, penalties.L1, g, 0.1, steps=2, bounds=(0.01, None)).lam


def others(g, x):
    graph = jp.graphical_lasso(np.cov(X.T), 0.3).x
    plan = jp.plan(g, penalties.L1(0.1))
    return graph, len(repr(plan)), jp.scaled_prox(penalties.L1(0.1), 2.0, x)


def gradient(g, x):
    # The user's own lines are left out of it, since they too would break the rules.
    solution, pull_back = jax.vjp(lambda lam: jp.minimize(g, penalties.L1(lam)).x, x)
    return pull_back(solution), jp.lambda_max(g, penalties.L1)


def estimator(g, x):
    model = estimators.CoxRegressor().fit(X, np.c_[TIMES, LABELS])
    general = estimators.GeneralizedLinearEstimator(losses.Logistic).fit(X, LABELS)
    return model.score(X, np.c_[TIMES, LABELS]), general.predict(X)


CALLS = selection, inference, by_hand, optimisers, survival, tuning, others, gradient, estimator


@pytest.mark.slow
@pytest.mark.parametrize("call", CALLS)
def test_every_entry_point_runs_in_all_strict_modes(call):
    design, labels, x = jax.device_put((X, LABELS, np.full(P, 0.05)))
    with all_modes():
        results = call(losses.Logistic(design, labels), x)
    assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(results))


def traced_with_its_derivative(solve, dtype=np.float32):
    """Promotion is settled by tracing, so nothing need be compiled."""

    def total(c):
        return sum(jnp.sum(leaf) for leaf in jax.tree.leaves(solve(c)))

    with strict_promotion():
        assert jax.eval_shape(jax.grad(total), np.ones((), dtype)).dtype == dtype


@pytest.mark.parametrize("name", CATALOGUE)
def test_each_prox_keeps_to_strict_promotion_and_to_float32(name):
    case = CATALOGUE[name]
    h, x = case.build(*case.parameters), np.ones(case.shape, np.float32)
    with strict_promotion():
        shapes = jax.eval_shape(lambda x: (h(x), jax.jvp(h.prox, (x,), (x,))), x)
    assert {leaf.dtype for leaf in jax.tree.leaves(shapes)} == {x.dtype}


X32 = np.float32(X)
LOSSES = {
    "cox": lambda X: losses.Cox(X, TIMES, LABELS, ties="efron", strata=np.arange(N) % 2),
    "late entry": lambda X: losses.Cox(X, TIMES, LABELS, ties="efron", start=TIMES / 2),
    "quantile": lambda X: losses.Quantile(X, Y, intercept=True),
    "hinge": lambda X: losses.Hinge(X, LABELS, intercept=True),
    "square root": lambda X: losses.SquareRoot(X, Y, intercept=True),
    "multinomial": lambda X: losses.Multinomial(X, COUNTS % 3, intercept=True),
    "outputs": lambda X: losses.LeastSquares(X, np.c_[Y, Y**2], sample_weight=WEIGHTS),
    "wide": lambda X: losses.Probit(jnp.tile(X, 400), LABELS, intercept=True),
    **{
        kind.__name__: lambda X, kind=kind: kind(X, COUNTS + 1, intercept=True, offset=Y)
        for kind in (
            *(losses.Poisson, losses.Gamma, losses.Tweedie, losses.NegativeBinomial),
            *(losses.Huber, losses.StudentT),
        )
    },
}


@pytest.mark.grid("cox", "quantile")
@pytest.mark.parametrize("name", LOSSES)
def test_each_loss_is_cross_validated_under_strict_promotion(name):
    def solve(c):
        g = LOSSES[name](c * X32)
        measure = "concordance" if name == "late entry" else "deviance"
        result = jp.cross_validate(g, penalties.L1, num=3, folds=2, measure=measure)
        errors = () if g.has_kink else jp.standard_errors(g, None, g.x0, clusters=COUNTS)
        return result.mean, result.lambda_1se, errors

    traced_with_its_derivative(solve)


@pytest.mark.grid("slope", "three")
@pytest.mark.parametrize("name", CATALOGUE)
def test_each_penalty_is_solved_under_strict_promotion(name):
    case = CATALOGUE[name]
    y = np.tile(Y[:, None], case.shape[1:]).reshape(N, *case.shape[1:])

    def solve(c):
        g = losses.LeastSquares(c * X32[:, : case.shape[0]], y)
        return jp.minimize(g, case.build(*case.parameters)).x

    traced_with_its_derivative(solve)


SOLVERS = {
    "SAGA": solvers.SAGA(KEY),
    "SVRG": solvers.SVRG(KEY),
    "Subsampled": solvers.ProxNewton(hessians.Subsampled(KEY)),
    "AsPublished": solvers.AsPublished(solvers.ProxNewton()),
    **{
        name: getattr(solvers, name)()
        for name in (
            *("FISTA", "AuslenderTeboulle", "Catalyst", "CoordinateDescent", "PrimalDual"),
            *("ProjectedNewton", "ProxGradient", "SemismoothNewton", "SpaRSA"),
        )
    },
    **{
        name: solvers.ProxNewton(getattr(hessians, name)())
        for name in ("BFGS", "DFP", "LBFGS", "SR1", "BlockDiagonal", "Clipped")
    },
}


@pytest.mark.grid("SAGA")
@pytest.mark.parametrize("name", SOLVERS)
def test_each_solver_runs_under_strict_promotion(name):
    def solve(c):
        g = losses.Logistic(c * X32, LABELS)
        h = penalties.NonNegative() if name == "ProjectedNewton" else penalties.L1(0.1)
        return jp.minimize(g, h, solver=SOLVERS[name], history=True).x

    traced_with_its_derivative(solve)


@pytest.mark.grid("lasso-cpu")
@pytest.mark.parametrize("accelerator", [False, True], ids=["cpu", "accelerator"])
@pytest.mark.parametrize("case", ["lasso", "wide", "constrained", "function", "graph"])
def test_a_batch_runs_under_strict_promotion(case, accelerator):
    def one(c):
        design = np.tile(X32, 3000 if case == "wide" else 1)
        g, h = losses.LeastSquares(design, c * np.float32(Y)), penalties.L1(0.1)
        if case == "graph":
            return jp.graphical_lasso(c * np.eye(130, dtype=np.float32), 0.1).x
        if case == "function":
            return jp.minimize(lambda x: jnp.sum(jnp.cosh(design @ x - c)), h, X32[0]).x
        if case == "constrained":
            g, h = losses.Quadratic(X32.T @ X32, c * X32[0]), penalties.LinearConstraint(X, upper=1)
        return jp.minimize(g, h).x

    with as_accelerator(accelerator or None):
        traced_with_its_derivative(lambda c: jax.vmap(one)(jnp.full(8, c)))
