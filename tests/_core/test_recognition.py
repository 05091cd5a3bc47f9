"""A function in which a product is found has the general path's solution and derivatives."""

import zlib

import equinox as eqx
import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from jax import lax
from jax.experimental import checkify, sparse

import jaxprox as jp
from jaxprox import losses, penalties, solvers
from jaxprox._core.arguments import read_arguments
from jaxprox._jax.layout import ravel
from jaxprox.losses.base import Loss
from jaxprox.solve import configure
from tests.support import close, l1_violation

N, P, K = 30, 6, 3
MODEL, PRODUCT, NOTHING = "a linear model", "with a product", "no structure"
w, W, b, c = np.zeros(P), np.zeros((P, K)), np.zeros(K), np.zeros(())
MASK = np.arange(P * K).reshape(P, K) % 4 != 1
LABELS = np.arange(N) % K


def squares(r):
    return jnp.sum(r**2) / (2 * N)


def counts(z, y):
    return jnp.sum(jax.nn.softplus(z) - y**2 * jnp.log(jax.nn.softplus(z))) / N


def equinox_layer(x, X, Y):
    layer = eqx.nn.Linear(P, K, key=jax.random.key(0))
    layer = eqx.tree_at(lambda layer: (layer.weight, layer.bias), layer, x)
    return squares(jax.vmap(layer)(X) - Y)


def stored(X, kind):
    held = sparse.BCOO((X.ravel(), np.argwhere(np.ones(X.shape))), shape=X.shape)
    return (
        held
        if kind == "BCOO"
        else sparse.BCSR((X.ravel(), np.tile(np.arange(P), N), P * np.arange(N + 1)), shape=X.shape)
    )


@jax.custom_vjp
def own_square(r):
    return r**2


own_square.defvjp(lambda r: (own_square(r), r), lambda r, slope: (2 * r * slope,))

# What is to be found, the start, and g(x, X, Y). Y has K columns.
FUNCTIONS = {
    "matmul": (MODEL, w, lambda x, X, Y: squares(X @ x - Y[:, 0])),
    "transposed": (MODEL, w, lambda x, X, Y: counts(jnp.dot(x, X.T), Y[:, 0])),
    "einsum": (MODEL, W.T, lambda x, X, Y: squares(jnp.einsum("np,kp->kn", X, x) - Y.T)),
    "rows": (MODEL, w, lambda x, X, Y: jax.vmap(lambda a, y: counts(a @ x, y))(X, Y[:, 0]).sum()),
    "twice": (MODEL, w, lambda x, X, Y: jnp.mean(jnp.exp(X @ x) - Y[:, 0] ** 2 * (X @ x))),
    "inside jit": (MODEL, w, lambda x, X, Y: jax.jit(lambda x: squares(X @ x - Y[:, 0]))(x)),
    "features": (MODEL, w, lambda x, X, Y: squares(jnp.tanh(X - X.mean(0)) @ x - Y[:, 0])),
    "images": (
        MODEL,
        w.reshape(2, 3),
        lambda x, X, Y: squares(
            jnp.einsum("abhw,hw->ab", X.reshape(5, 6, 2, 3), x).ravel() - Y[:, 0]
        ),
    ),
    "BCOO": (MODEL, w, lambda x, X, Y: counts(stored(X, "BCOO") @ x, Y[:, 0])),
    "BCOO on the right": (MODEL, W.T, lambda x, X, Y: squares(x @ stored(X, "BCOO").T - Y.T)),
    "BCSR": (MODEL, w, lambda x, X, Y: squares(stored(X, "BCSR") @ x - Y[:, 0])),
    "bias": (MODEL, (c, w), lambda x, X, Y: squares(Y[:, 0] - X @ x[1] - x[0])),
    "bias in a vector": (
        MODEL,
        np.zeros(P + 1),
        lambda x, X, Y: counts(X @ x[:-1] + x[-1], Y[:, 0]),
    ),
    "outputs": (MODEL, {"W": W, "b": b}, lambda x, X, Y: counts(X @ x["W"] + x["b"], Y)),
    "mixed outputs": (MODEL, W, lambda x, X, Y: squares((X @ x) @ (np.eye(K) + 0.2) - Y)),
    "classes": (
        MODEL,
        W,
        lambda x, X, Y: (
            optax.softmax_cross_entropy_with_integer_labels(X @ x + Y, LABELS).mean()
            + 0.01 * jnp.sum(x**2)
        ),
    ),
    "Flax": (
        MODEL,
        {"params": {"bias": b[:1], "kernel": W[:, :1]}},
        lambda x, X, Y: squares(nn.Dense(1).apply(x, X) - Y[:, :1]),
    ),
    "Equinox": (MODEL, (W.T, b), equinox_layer),
    "masked rows": (MODEL, w, lambda x, X, Y: squares(jnp.where(LABELS > 0, X @ x - Y[:, 0], 0))),
    "masked columns": (MODEL, w, lambda x, X, Y: squares(X @ (MASK[:, 0] * x) - Y[:, 0])),
    "two matrices": (
        MODEL,
        (w[:2], w[2:], c),
        lambda x, X, Y: counts(X[:, :2] @ x[0] + Y[:, 1] + X[:, 2:] @ x[1] + x[2], Y[:, 0]),
    ),
    "ridge": (
        MODEL,
        (w, c),
        lambda x, X, Y: (
            2 * (squares(X @ x[0] + x[1] - Y[:, 0]) + (x[0] - X[0]) @ x[0] + 1) + x[1] ** 2
        ),
    ),
    "two ridges": (
        MODEL,
        (w, c),
        lambda x, X, Y: squares(X @ x[0] + x[1] - Y[:, 0]) + (x[0] @ x[0] + x[1] ** 2 + 3) / 2,
    ),
    "mean and spread": (
        MODEL,
        W[:, :2],
        lambda x, X, Y: squares((z := X @ x)[:, 0] - Y[:, 0]) + counts(z[:, 1] + z[:, 0], Y[:, 1]),
    ),
    "masked matrix": (MODEL, (W, b), lambda x, X, Y: counts(X @ (x[0] * MASK / 2) + x[1], Y)),
    "dense and sparse": (
        MODEL,
        (w, w[:2]),
        lambda x, X, Y: squares(stored(X, "BCOO") @ (2 * x[0]) + X[:, :2] ** 2 @ x[1] - Y[:, 0]),
    ),
    "masked and coupled": (
        PRODUCT,
        W,
        lambda x, X, Y: squares(jnp.diff(X @ (x * MASK), axis=0) - Y[1:]),
    ),
    "coupled rows": (PRODUCT, w, lambda x, X, Y: jnp.sqrt(0.1 + squares(X @ x - Y[:, 0]))),
    "shifted rows": (PRODUCT, w, lambda x, X, Y: squares(jnp.diff(X @ x) - Y[1:, 0])),
    "reversed rows": (PRODUCT, w, lambda x, X, Y: squares(X @ x + (X @ x)[::-1] / 2 - Y[:, 0])),
    "dispersion": (
        PRODUCT,
        (c, w),
        lambda x, X, Y: squares(X @ x[1] - Y[:, 0]) * jnp.exp(-x[0]) + x[0] / 4,
    ),
    "shared bias": (PRODUCT, (W, c), lambda x, X, Y: squares(X @ x[0] + x[1] - Y)),
    "opposite bias": (PRODUCT, (w, c), lambda x, X, Y: squares(X @ x[0] - x[1] - Y[:, 0] - 1)),
    "bias left out": (
        PRODUCT,
        (w, c),
        lambda x, X, Y: squares(X @ x[0] + x[1] - Y[:, 0]) + squares(X @ x[0] - Y[:, 1]),
    ),
    "bias by row": (
        PRODUCT,
        (W, b),
        lambda x, X, Y: squares(X[:K] @ x[0] + x[1][:, None] - Y[:K]) + squares(x[0]),
    ),
    "smoothness": (PRODUCT, w, lambda x, X, Y: squares(X @ x - Y[:, 0]) + squares(jnp.diff(x))),
    "two data sets": (
        PRODUCT,
        w,
        lambda x, X, Y: squares(X @ x - Y[:, 0]) + squares(X[::-1] @ x - Y[:, 1]),
    ),
    "own derivative": (MODEL, w, lambda x, X, Y: jnp.mean(own_square(X @ x - Y[:, 0]))),
    "nonlinear": (NOTHING, w, lambda x, X, Y: squares(X @ jnp.sinh(x) - Y[:, 0])),
    "shifted": (NOTHING, w, lambda x, X, Y: squares(X @ (x + 1) - Y[:, 0])),
    "repeated": (NOTHING, c, lambda x, X, Y: squares(X @ jnp.full(P, x) - X[:, 0])),
    "rounded": (NOTHING, w, lambda x, X, Y: squares(X @ x.astype(jnp.complex128).real - Y[:, 0])),
}


def data(name, shape=(N, P)):
    rng = np.random.default_rng(zlib.crc32(name.encode()))
    X = rng.standard_normal(shape) + 0.3
    return X, X[:, :K] / 2 + rng.standard_normal((len(X), K)) / 2


def hidden(g):
    """The same function, in which nothing can be found."""
    return lambda x, *args: g(lax.optimization_barrier(x), *args)


@pytest.mark.parametrize("name", FUNCTIONS)
def test_what_is_found_and_that_it_is_the_same_function(name):
    (found, x0, g), args = FUNCTIONS[name], data(name)
    given = read_arguments(g, penalties.L1(0.1), x0, args)
    recasting = configure(given)[2]
    if found == NOTHING:
        assert recasting.arrangement is None and recasting.obstacle
        return
    assert (recasting.arrangement.structure.obstacle is None) == (found == MODEL)

    @jax.jit
    def both(loss, x, v):
        def derivatives(g):
            return g.value(x), g.evaluate(x).gradient, g.hessian(g.evaluate(x))(v)

        whole = Loss.parametrize(loss, ()).g
        return derivatives(loss.parametrize((False,) * len(loss.template)).g), derivatives(whole)

    close(
        *both(
            recasting.applied(given).loss,
            *np.random.default_rng(0).standard_normal((2, ravel(x0).size)),
        )
    )


@pytest.mark.parametrize("name", [name for name in FUNCTIONS if FUNCTIONS[name][0] != NOTHING])
@pytest.mark.grid("Equinox", "ridge", "dispersion")
def test_x_and_its_derivatives_are_those_of_the_general_path(name):
    (found, x0, g), (X, Y) = FUNCTIONS[name], data(name)
    rng = np.random.default_rng(0)
    weights = jax.tree.map(lambda leaf: rng.random(leaf.shape) / 20, x0)

    def results(g):
        def score(lam, X, Y):
            h = jax.tree.map(lambda own: penalties.L1(lam * own), weights)
            fit = jp.minimize(g, h, x0, args=(X, Y), tol=1e-11)
            return sum(jnp.sum(jnp.sin(a + 1)) for a in jax.tree.leaves(fit.x)) + fit.value, fit

        slopes, fit = jax.jit(jax.grad(score, (0, 1, 2), has_aux=True))(1.0, X, Y)
        assert fit.converged
        return fit.x, fit.value, slopes

    assert found in jp.plan(g, penalties.L1(0.1), x0, args=(X, Y)).structure
    close(results(g), results(hidden(g)), atol=1e-6)


def test_the_plan_says_what_stood_in_the_way():
    def structure(name, h, **options):
        _, x0, g = FUNCTIONS[name]
        return jp.plan(g, h, x0, args=data(name), **options).structure

    assert "since the loss is not seen to be a sum" in structure("coupled rows", None)
    assert "exact Newton" in structure("matmul", None, solver=solvers.FISTA())
    assert "their penalty" in structure("einsum", penalties.GroupLasso(0.1))


WIDE_MASK = np.arange(700 * K).reshape(700, K) % 4 != 1
WIDE = {
    "ridge": ((np.zeros(700), c), FUNCTIONS["ridge"][2]),
    "coupled rows": (np.zeros(700), FUNCTIONS["coupled rows"][2]),
    "two matrices": ((w[:2], np.zeros(698), c), FUNCTIONS["two matrices"][2]),
    "masked matrix": (0.0 * WIDE_MASK, lambda x, X, Y: squares(X @ (x * WIDE_MASK) - Y)),
    "masked and coupled": (
        0.0 * WIDE_MASK,
        lambda x, X, Y: jnp.sqrt(1 + squares(X @ (x * WIDE_MASK) - Y)),
    ),
}


@pytest.mark.parametrize("name", WIDE)
@pytest.mark.grid("ridge", "masked and coupled")
def test_a_wide_path_uses_working_sets(name):
    (x0, g), (X, Y) = WIDE[name], data(name, (N, 700))
    assert jp.plan(g, penalties.L1(1.0), x0, args=(X, Y)).working_set in (63, 64)
    path = jp.path(g, penalties.L1, x0=x0, args=(X, Y), num=3, ratio=0.4)
    gradients = jax.vmap(jax.grad(g), (0, None, None))(path.x, X, Y)
    for k, lam in enumerate(path.lambdas):
        gradient, x = (ravel(jax.tree.map(lambda a, k=k: a[k], t)) for t in (gradients, path.x))
        assert l1_violation(gradient, x, lam) < 1e-7 and np.any(x) == (k > 0)


@pytest.mark.slow
def test_a_ridge_in_g_bounds_separable_classes_and_nothing_else_does():
    X, _ = data("separable")

    @jax.jit
    def status(ridge, X):
        def g(x):
            margins = np.sign(data("separable")[0][:, 0]) * (X @ x[0] + x[1])
            return jnp.mean(jnp.logaddexp(0, -margins)) + ridge * jnp.sum(x[0] ** 2)

        return jp.minimize(g, None, (w, c)).status

    assert status(1e-8, X) == jp.Status.CONVERGED != status(0.0, X)
    assert status(1e-8, X * np.nan) == jp.Status.NONFINITE


@pytest.mark.slow
def test_rows_that_are_masked_may_hold_anything_in_float32():
    X, Y = (np.float32(a) for a in data("padding"))
    padded = np.where(LABELS[:, None] > 0, X, np.float32(1e12))
    kept = LABELS > 0

    def g(x):
        return jnp.sum(jnp.where(kept, padded @ x[0] + x[1] - Y[:, 0], 0) ** 2) / 40

    fit = jp.minimize(g, (penalties.L1(0.02), None), (np.float32(w), np.float32(c)))
    wanted = jp.minimize(
        losses.LeastSquares(X[kept], Y[kept, 0], intercept=True), penalties.L1(0.02)
    )
    close(fit.x, tuple(wanted.x), atol=1e-4)


def test_a_collective_or_a_check_in_g_is_refused_by_name():
    def shared(a):
        return jp.minimize(lambda x: lax.pmean(squares(x - a), "i"), None, 0 * a).x

    def checked(x):
        checkify.check(x[0] < 1, "too large")
        return squares(x)

    with pytest.raises(ValueError, match="axis 'i' of a vmap"):
        jax.vmap(shared, axis_name="i")(np.ones((2, 3)))
    with pytest.raises(ValueError, match=r"checkify\.check"):
        jp.minimize(jax.jit(checked), None, w)


@pytest.mark.slow
def test_a_masked_population_has_a_block_for_each_output():
    rng = np.random.default_rng(0)
    X, mask = rng.random((400, 30)), rng.random((30, 20)) * (rng.random((30, 20)) < 0.7)
    Y, x0 = rng.poisson(X[:, :20]), (0 * mask, np.zeros(20))

    def g(x):
        z = X @ (mask * x[0]) + x[1]
        return jnp.sum(jnp.exp(z) - Y * z) / 400

    assert "a block for each" in jp.plan(g, (penalties.L1(0.002), None), x0).method
    fit = jp.minimize(g, (penalties.L1(0.002), None), x0)
    gradient = jax.grad(g)(fit.x)
    assert l1_violation(gradient[0], fit.x[0], 0.002) < 1e-8 and fit.stats.iterations < 20
    close(gradient[1], 0, atol=1e-8)
