"""A solve as a layer of Flax and Equinox models, with λ as a learned parameter."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jaxprox as jp
from jaxprox import losses, penalties
from tests.support import P, X, close

DICTIONARY = np.random.default_rng(0).standard_normal((P, 4))
BATCHES = X.reshape(6, -1, P)


def reconstruct(dictionary, log_lam, row):
    code = jp.minimize(losses.LeastSquares(dictionary, row), penalties.L1(jnp.exp(log_lam))).x
    return dictionary @ code


def check(errors, slopes, log_lam):
    """The first gradient in log λ is the lasso's own, and training has used it."""
    expected = 0.0
    for row in BATCHES[0]:
        code = np.asarray(
            jp.minimize(losses.LeastSquares(DICTIONARY, row), penalties.L1(1 / np.e)).x
        )
        atoms, signs = DICTIONARY[:, code != 0], np.sign(code[code != 0])
        move = atoms @ np.linalg.solve(atoms.T @ atoms / P, -signs / np.e)
        expected += 2 * (DICTIONARY @ code - row) @ move / BATCHES[0].size
    close(slopes[0], expected)
    assert log_lam < -1.3 and errors[-1] < errors[0]


@pytest.mark.slow
def test_flax():
    # NNX uses JAX's private modules, so for a while after a release of JAX it may not import.
    from flax import nnx

    class Flax(nnx.Module):
        def __init__(self):
            self.dictionary = nnx.Param(jnp.array(DICTIONARY))
            self.log_lam = nnx.Param(jnp.float64(-1))

        def __call__(self, row):
            return reconstruct(self.dictionary[...], self.log_lam[...], row)

    @nnx.remat
    def error(model, rows):
        return jnp.mean((nnx.vmap(Flax.__call__, in_axes=(None, 0))(model, rows) - rows) ** 2)

    @nnx.jit
    @nnx.scan
    def train(both, rows):
        model, optimizer = both
        value, gradients = nnx.value_and_grad(error)(model, rows)
        optimizer.update(model, gradients)
        return both, (value, gradients["log_lam"][...])

    model = Flax()
    optimizer = nnx.Optimizer(model, optax.adam(0.1), wrt=nnx.Param)
    _, history = train((model, optimizer), BATCHES[[0, 1, 2, 3, 4, 0]])
    check(*history, model.log_lam[...])


class Equinox(eqx.Module):
    dictionary: jax.Array
    log_lam: jax.Array

    def __call__(self, row):
        return reconstruct(self.dictionary, self.log_lam, row)


def test_equinox():
    optimizer = optax.adam(0.1)

    @eqx.filter_checkpoint
    def error(model, rows):
        return jnp.mean((eqx.filter_vmap(model)(rows) - rows) ** 2)

    def step(carry, rows):
        model, state = carry
        value, gradients = eqx.filter_value_and_grad(error)(model, rows)
        updates, state = optimizer.update(gradients, state)
        return (eqx.apply_updates(model, updates), state), (value, gradients.log_lam)

    model = Equinox(jnp.array(DICTIONARY), jnp.float64(-1))
    train = eqx.filter_jit(
        lambda model, rows: jax.lax.scan(step, (model, optimizer.init(model)), rows)
    )
    (model, _), history = train(model, BATCHES[[0, 1, 2, 3, 4, 0]])
    check(*history, model.log_lam)
