"""What the first release stored still opens, and gives the answers of objects built today."""

import functools
import pickle
from pathlib import Path

import jax
import numpy as np
import pytest
from sklearn.base import clone

import jaxprox as jp
from jaxprox import hessians, losses, penalties, solvers
from tests.pickles import write_version_1 as write
from tests.support import COUNTS, LABELS, X, Y, close, l1_violation


@functools.cache
def stored():
    return pickle.loads(Path(__file__).with_name("version_1.pickle").read_bytes())


def as_array(leaf):
    return jax.random.key_data(leaf) if "key" in str(leaf.dtype) else leaf


@pytest.mark.parametrize("kind", [write.models, write.regularisers, write.methods])
def test_stored_objects_equal_new_ones_and_so_solve_alike(kind):
    old, new = dict(stored()[kind.__name__]), kind()
    for each in (old, new):
        each.pop("sparse", None)  # Its storage has no one shape, so the next test compares it.
    assert jax.tree.structure(old) == jax.tree.structure(new)
    close(jax.tree.map(as_array, old), jax.tree.map(as_array, new), atol=1e-14)
    assert jax.tree.structure(pickle.loads(pickle.dumps(old))) == jax.tree.structure(new)


def test_a_stored_sparse_model_has_its_matrix_and_solves_alike():
    old, new = stored()["models"]["sparse"], write.models()["sparse"]
    old = pickle.loads(pickle.dumps(old))
    rows = [jax.jit(jax.vmap(g.X.rmatvec))(np.eye(48)) for g in (old, new)]
    close((rows[0], old.y), (rows[1], new.y), atol=0)
    w = np.asarray(jp.minimize(old, penalties.L1(0.01)).x)
    assert w.any() and l1_violation((rows[1] @ w - Y) @ rows[1] / 48, w, 0.01) < 1e-8


def test_a_stored_loss_penalty_and_solver_solve_together():
    g, h = stored()["models"]["logistic"], stored()["regularisers"]["elastic_net"]
    wanted = jp.minimize(losses.Logistic(X, LABELS, intercept=True), penalties.ElasticNet(0.1, 0.7))
    close(jp.minimize(g, h, solver=stored()["methods"]["default"]).x, wanted.x)


def test_results_are_whole():
    results, g = stored()["results"], losses.LeastSquares(X, Y, intercept=True)
    wanted = jp.minimize(g, penalties.L1(0.1))
    close((results["solution"].x, results["path"].x.coef[1]), (wanted.x, wanted.x.coef))
    assert "CONVERGED" in repr(results["solution"]) and results["path"].converged.all()
    assert results["solution"].history.value.shape == (21,)
    assert results["cross_validation"].best_lambda == 0.1
    assert results["tuning"].solution.converged and results["graphical"].x.shape == (3, 3)


@pytest.mark.parametrize(
    ("name", "solver"),
    [
        ("fista", solvers.FISTA()),
        pytest.param("newton", solvers.ProxNewton(), marks=pytest.mark.slow),
        pytest.param("lbfgs", solvers.ProxNewton(hessians.LBFGS(5)), marks=pytest.mark.slow),
    ],
)
def test_a_stored_state_can_be_stepped_on(name, solver):
    g, h = losses.LeastSquares(X, Y, intercept=True), penalties.L1(0.1)
    state = stored()["results"][name]
    assert state.stats.iterations == 1 and state.x.coef.any() and state.residual < 1
    for _ in range(200):
        state = solver.step(g, h, state)
    close(state.x, jp.minimize(g, h).x)


@pytest.mark.parametrize(
    "name",
    [
        *("lasso", "elastic_net", "logistic", "graphical"),
        *(pytest.param(n, marks=pytest.mark.slow) for n in ("group", "lasso_cv", "general")),
    ],
)
def test_estimators_keep_their_fit_and_can_be_refitted(name):
    old = stored()["fitted"][name]
    y = {"logistic": LABELS, "general": COUNTS}.get(name, Y)
    new, field = clone(old).fit(X, y), "precision_" if name == "graphical" else "coef_"
    close(getattr(old, field), getattr(new, field), atol=1e-6)
    assert np.isclose(old.score(X, y), new.score(X, y))
