import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from sklearn.linear_model import Lasso

from jaxprox import losses, penalties
from jaxprox.training import prox_adam, prox_newton, prox_sgd
from tests.support import P, X, Y, close

PENALTY = {"w": penalties.L1(0.1), "b": None}


def loss(params):
    return jnp.mean((X @ params["w"] + params["b"] - Y) ** 2) / 2


def train(optimizer, loss, params, steps):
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


def run(optimizer, steps=4, **extra):
    """The parameters after some steps, called as a user of optax would."""
    params = {"w": jnp.ones(P), "b": jnp.zeros(())}
    state, update = optimizer.init(params), jax.jit(optimizer.update)
    for _ in range(steps):
        updates, state = update(GRADIENT(params), state, params, **extra)
        params = optax.apply_updates(params, updates)
    return params


GRADIENT = jax.jit(jax.grad(loss))
WRAPPERS = {
    "chain": lambda make: optax.chain(optax.clip(0.5), make(0.1)),
    "masked": lambda make: optax.masked(make(0.1), {"w": True, "b": False}),
    "partition": lambda make: optax.partition({0: make(0.1), 1: optax.sgd(0.3)}, {"w": 0, "b": 1}),
    "multi_steps": lambda make: optax.MultiSteps(make(0.1), 2),
    "apply_if_finite": lambda make: optax.apply_if_finite(make(0.1), 3),
}


@pytest.mark.parametrize("name", WRAPPERS)
@pytest.mark.parametrize(("ours", "theirs"), [(prox_sgd, optax.sgd), (prox_adam, optax.adam)])
def test_with_a_zero_penalty_they_are_optaxs_own_inside_its_wrappers(name, ours, theirs):
    wrap, zero = WRAPPERS[name], {"w": penalties.L1(0.0), "b": None}
    close(run(wrap(lambda rate: ours(rate, zero)), value=1.0), run(wrap(theirs)))


@pytest.mark.parametrize("penalty", [penalties.L1(0.1), PENALTY, lambda step: PENALTY])
@pytest.mark.parametrize("make", [prox_sgd, prox_adam])
def test_hyperparameters_can_be_injected(make, penalty):
    schedule = optax.linear_schedule(0.1, 0.01, 3)
    injected = optax.inject_hyperparams(make)(schedule, penalty)
    close(run(injected), run(make(schedule, penalty)))
    assert injected.init({"w": X[0], "b": X[0, 0]}).hyperparams["learning_rate"] == 0.1


@pytest.mark.grid
@pytest.mark.parametrize("name", [*WRAPPERS, "inject"])
def test_newtons_steps_inside_optaxs_wrappers(name):
    masks = name in ("masked", "partition")
    optimizer = (
        optax.inject_hyperparams(prox_newton)(penalties.L1(0.1))
        if name == "inject"
        else WRAPPERS[name](lambda _: prox_newton(penalties.L1(0.1)))
    )

    def smooth(params):
        return jnp.mean((X @ params["w"] - Y) ** 2) / 2 + (0 if masks else params["b"] ** 2)

    if name == "chain":  # Clipping would change the problem.
        optimizer = optax.chain(optax.identity(), prox_newton(penalties.L1(0.1)))
    params, _ = train(optimizer, smooth, {"w": jnp.ones(P), "b": jnp.zeros(())}, 12)
    close(params["w"], Lasso(0.1, fit_intercept=False, tol=1e-14).fit(X, Y).coef_, atol=1e-6)


@pytest.mark.parametrize("optimizer", [prox_adam(0.1, PENALTY), prox_newton(PENALTY)])
def test_the_parts_of_a_state_that_follow_the_parameters_can_be_mapped(optimizer):
    state = optimizer.init({"w": jnp.ones(P), "b": jnp.zeros(())})
    mapped = optax.tree_map_params(optimizer, lambda leaf: leaf + 7, state)
    assert np.all((mapped.mu if hasattr(mapped, "mu") else mapped.grad)["w"] == 7)


def test_a_scheduled_penalty_counts_from_zero():
    optimizer, x = prox_sgd(1.0, lambda step: penalties.L1(1.0 * step)), jnp.array([10.0])
    state, seen = optimizer.init(x), []
    for _ in range(3):
        updates, state = optimizer.update(0 * x, state, x)
        seen.append(x := optax.apply_updates(x, updates))
    close(np.ravel(seen), [10, 9, 7])


@pytest.mark.parametrize("build", [prox_sgd, prox_adam])
def test_untrained_complex_and_python_leaves_are_taken_as_optax_takes_them(build):
    params = {"w": jnp.ones(2), "rest": {"number": 1.0, "complex": 1j * jnp.ones(2), "name": "a"}}
    gradients = {
        "w": jnp.ones(2),
        "rest": {"number": 1.0, "complex": 1j * jnp.ones(2), "name": None},
    }
    optimizer = build(0.1, {"w": penalties.L1(1.0), "rest": None})
    updates, _ = optimizer.update(gradients, optimizer.init(gradients), params)
    wanted = {"w": -0.2, "rest": {"number": -0.1, "complex": -0.1j, "name": None}}
    close(updates, wanted, atol=1e-6)
