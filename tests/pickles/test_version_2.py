"""What the second release stored still opens, and gives the answers of objects built today."""

import functools
import pickle
from pathlib import Path

import jax
import numpy as np
import pytest

import jaxprox as jp
from jaxprox import losses, penalties
from tests.pickles import write_version_2 as write
from tests.pickles.test_version_1 import as_array
from tests.support import X, Y, close, l1_violation


@functools.cache
def stored():
    return pickle.loads(Path(__file__).with_name("version_2.pickle").read_bytes())


@pytest.mark.parametrize("kind", [write.models, write.regularisers, write.methods])
def test_stored_objects_equal_new_ones_and_so_solve_alike(kind):
    old, new = stored()[kind.__name__], kind()
    assert jax.tree.structure(old) == jax.tree.structure(new)
    close(jax.tree.map(as_array, old), jax.tree.map(as_array, new), atol=1e-14)
    assert jax.tree.structure(pickle.loads(pickle.dumps(old))) == jax.tree.structure(new)


def test_results_are_whole():
    results, centred = stored()["results"], X - X.mean(axis=0)
    fit, path = results["solution"], results["path"]
    assert fit.converged and abs(fit.x.coef.sum()) < 1e-8 and fit.history.value.shape == (21,)
    coef = path.nearest(0.1).x.coef
    assert l1_violation(centred.T @ (centred @ coef - Y) / 48, coef, 0.1) < 1e-8
    assert "+a" in repr(path) and results["aux"].aux["x"] == 1
    x = results["quantile"].x
    close(results["quantile"].value, losses.Quantile(X, Y)(x) + penalties.L1(0.1)(x))
    chosen = results["cross_validation"]
    assert chosen.best_lambda == 0.1 and chosen.measure == "mse" and chosen.standard_error[0] > 0
    close(chosen.path.x, path.x)
    assert results["tuning"].solution.status == jp.Status.CONVERGED
    assert results["optimizer"].grad.shape == (3,)


@pytest.mark.parametrize("name", write.stepped())
@pytest.mark.slow_for(*(write.stepped().keys() - {"newton"}))
def test_a_stored_state_takes_the_step_that_it_would_have_taken(name):
    (solver, h), g = write.stepped()[name], write.stepped_loss()
    state, following = stored()["states"][name]
    state = pickle.loads(pickle.dumps(state))
    assert state.stats.iterations == 1 and state.residual < 1
    # In a loop, which also needs the state to have today's structure.
    state = jax.lax.fori_loop(0, 1, lambda _, state: solver.step(g, h, state), state)
    close(state.x, following, atol=1e-9)


@pytest.mark.parametrize("name", write.unfitted())
def test_estimators_keep_their_parameters_and_predictions(name):
    old, predictions = stored()["fitted"][name]
    assert repr(old) == repr(write.unfitted()[name])
    assert np.array_equal(old.predict(X[:4]), predictions)


@pytest.mark.slow
def test_a_stored_estimator_with_a_constraint_and_a_solver_can_be_refitted():
    old, predictions = stored()["fitted"]["general"]
    close(pickle.loads(pickle.dumps(old)).fit(X, Y).predict(X[:4]), predictions)
