import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from sklearn.linear_model import Lasso

import jaxprox as jp
from jaxprox import losses, penalties
from jaxprox.training import prox_adam, prox_newton, prox_sgd
from tests.support import P, X, Y, close

PENALTY = {"w": penalties.L1(0.1), "b": None}


def loss(params):
    return jnp.mean((X @ params["w"] + params["b"] - Y) ** 2) / 2


def train(optimizer, loss, params, steps):
    optimizer = optax.with_extra_args_support(optimizer)

    def step(carry, _):
        params, state = carry
        value, grad = jax.value_and_grad(loss)(params)
        updates, state = optimizer.update(
            grad, state, params, value=value, grad=grad, value_fn=loss
        )
        return (optax.apply_updates(params, updates), state), value

    (params, _), values = jax.lax.scan(step, (params, optimizer.init(params)), length=steps)
    return params, values


@pytest.mark.parametrize(
    ("optimizer", "steps"),
    [
        (optax.chain(optax.clip(10.0), prox_sgd(optax.linear_schedule(0, 0.1, 10), PENALTY)), 2000),
        (prox_adam(optax.exponential_decay(0.05, 1000, 0.3), PENALTY), 4000),
        (optax.chain(optax.identity(), prox_newton(PENALTY)), 6),
    ],
)
def test_optimisers_reach_the_minimiser_with_exact_zeros(optimizer, steps):
    reference = Lasso(0.1, tol=1e-14).fit(X, Y)
    params, _ = train(optimizer, loss, {"w": jnp.ones(P), "b": jnp.zeros(())}, steps)
    close(params, {"w": reference.coef_, "b": reference.intercept_}, atol=1e-5)
    assert np.array_equal(params["w"] == 0, reference.coef_ == 0)


def test_an_intercept_is_left_alone_and_a_nan_gradient_shows():
    optimizer, params = (
        prox_adam(0.1, penalties.L1(1.0)),
        losses.Coefficients(np.ones(2), 1.0 * np.ones(())),
    )
    gradients = losses.Coefficients(np.array([0, np.nan]), np.zeros(()))
    updates, _ = jax.jit(optimizer.update)(gradients, optimizer.init(params), params)
    assert (
        np.isclose(updates.coef[0], -0.1) and np.isnan(updates.coef[1]) and updates.intercept == 0
    )


def test_a_weight_that_has_had_no_gradient_is_not_wiped_out():
    optimizer, params = prox_adam(1e-3, penalties.L1(1e-4)), np.ones(2)
    updates, _ = optimizer.update(np.array([1.0, 0.0]), optimizer.init(params), params)
    close(updates, [-1e-3, -1e-3], atol=1e-6)


def test_a_prox_needs_the_parameters():
    optimizer = prox_sgd(0.1, None)
    with pytest.raises(ValueError, match="params"):
        optimizer.update(jnp.ones(2), optimizer.init(jnp.ones(2)))


def test_a_network_trains_through_a_minimize_layer():
    rng = np.random.default_rng(0)

    def network_loss(params):
        def encode(row):
            g = losses.LeastSquares(params["dictionary"], row)
            return jp.minimize(g, penalties.L1(jnp.exp(params["log_lam"]))).x

        return jnp.mean((jax.vmap(encode)(X) @ params["head"] - Y) ** 2)

    params = {
        "dictionary": rng.standard_normal((P, 4)),
        "log_lam": jnp.array(-3.0),
        "head": np.ones(4) / 2,
    }
    trained, values = train(optax.adam(0.05), network_loss, params, 150)
    # A linear fit to all eight features leaves 0.2; the head alone, on four codes, much more.
    assert values[-1] < 0.3 < values[0] and trained["log_lam"] != params["log_lam"]
