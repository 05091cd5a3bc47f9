"""Outputs whose terms are summed, and a Hessian with a block for each."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import statsmodels.api as sm

import jaxprox as jp
from jaxprox import losses, penalties
from tests.support import COUNTS, LABELS, WEIGHTS, X, close, l1_violation

FAMILIES = {
    "Poisson": (COUNTS, sm.families.Poisson()),
    "Logistic": (LABELS, sm.families.Binomial()),
    "Gamma": (COUNTS + 0.5, sm.families.Gamma(sm.families.links.Log())),
    "NegativeBinomial": (COUNTS, sm.families.NegativeBinomial(alpha=1.0)),
    "Tweedie": (COUNTS, sm.families.Tweedie(var_power=1.5)),
}


@pytest.mark.parametrize("name", FAMILIES)
@pytest.mark.grid("Poisson", "Logistic")
def test_each_output_is_statsmodels_fit_to_its_column(name):
    y, family = FAMILIES[name]
    Y, loss = np.c_[y, y[::-1]].astype(float), getattr(losses, name)
    g = loss(X, Y, intercept=True, sample_weight=WEIGHTS)
    x = jp.minimize(g).x
    fits = [sm.GLM(y, sm.add_constant(X), family, var_weights=WEIGHTS).fit(tol=1e-13) for y in Y.T]
    close(np.vstack([x.intercept, x.coef]), np.stack([fit.params for fit in fits], 1), atol=1e-5)
    close(g.deviance(x), sum(fit.deviance for fit in fits) / WEIGHTS.sum(), atol=1e-6)
    assert loss(X, Y[:, :1]).x0.shape == X.shape[1:]


def test_one_column_with_no_events_is_refused():
    for loss in losses.Poisson, losses.Logistic:
        with pytest.raises(ValueError, match="intercept has no finite optimum"):
            jp.minimize(loss(X, np.c_[LABELS, 0 * LABELS], intercept=True, sample_weight=WEIGHTS))


@pytest.mark.slow
def test_held_out_errors_of_several_labels_add_up():
    def mean(y):
        g = losses.Logistic(X, y)
        return jp.cross_validate(g, penalties.L1, [0.02], folds=2, measure="error").mean

    close(mean(np.c_[LABELS, LABELS]), 2 * mean(LABELS))


@pytest.mark.parametrize("loss", [losses.Poisson, losses.LeastSquares])
@pytest.mark.grid()
def test_many_outputs_have_a_block_each(loss):
    rng = np.random.default_rng(0)
    design = rng.standard_normal((1100, 40)) @ (np.eye(40) + 0.2) / 4
    g = loss(design, rng.poisson(np.exp(design[:, :30] / 2)), intercept=True)
    assert "a block for each output" in jp.plan(g, penalties.L1(0.005)).method
    fit = jp.minimize(g, penalties.L1(0.005))
    gradient = jax.grad(g)(fit.x)
    assert l1_violation(gradient.coef, fit.x.coef, 0.005) < 1e-8 and fit.stats.iterations < 20
    close(gradient.intercept, 0, atol=1e-8)


def test_a_glm_predicts_through_its_inverse_link():
    g = losses.GLM(X, COUNTS, lambda z, y: jnp.exp(z) - y * z, inverse_link=jnp.exp)
    close(g.predict(np.full((2, 8), 0.1), X[:3]), np.exp(np.tile(X[:3].sum(1) / 10, (2, 1))))
    with pytest.raises(ValueError, match="inverse_link must keep the shape"):
        losses.GLM(X, COUNTS, lambda z, y: z * z, inverse_link=lambda z: jnp.stack([z, z]))
