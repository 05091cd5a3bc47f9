"""A penalty whose prox covers a whole pytree."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jaxprox as jp
from jaxprox import penalties
from tests.support import close

TARGET = {"free": np.array([7.0]), "tied": (np.array([[3.0], [0.0]]), np.array(-4.0))}


def shrunk(tree, step):
    return optax.tree.scale(jnp.maximum(1 - step / optax.tree.norm(tree), 0), tree)


NORM = penalties.Custom(optax.tree.norm, shrunk, joint=True)


def test_the_solution_and_its_derivative_have_their_closed_form():
    def solution(lam):
        def g(x):
            return optax.tree.norm(optax.tree.sub(x, TARGET), squared=True) / 2

        return jp.minimize(g, {"free": None, "tied": lam * NORM}, TARGET).x

    x, slope = jax.jit(lambda lam: jax.jvp(solution, (lam,), (1.0,)))(1.0)
    close(x, TARGET | {"tied": optax.tree.scale(0.8, TARGET["tied"])})
    close(slope, {"free": 0, "tied": optax.tree.scale(-0.2, TARGET["tied"])})


def test_its_value_its_prox_and_an_optax_step():
    x = TARGET["tied"]
    close((NORM + penalties.L1(1.0))(x), 5 + 7)
    close(NORM.prox(x, 1.0), optax.tree.scale(0.8, x))
    for optimizer in jp.training.prox_sgd(1.0, NORM), jp.training.prox_adam(0.8, NORM, eps=0):
        updates, _ = optimizer.update(optax.tree.zeros_like(x), optimizer.init(x), x)
        close(updates, optax.tree.scale(-0.2, x))


def test_what_it_cannot_be_combined_with_is_refused():
    with pytest.raises(ValueError, match="only with separable"):
        (NORM + penalties.L2Ball(1.0))(TARGET)
    with pytest.raises(ValueError, match="pytree like its argument"):
        penalties.Custom(optax.tree.norm, lambda x, step: x["free"], joint=True).prox(TARGET)
