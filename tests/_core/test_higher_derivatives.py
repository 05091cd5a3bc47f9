"""Each mix of modes through each kind of control flow, against closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import jaxprox as jp
from jaxprox import losses, penalties
from tests.support import A, X, Y, close, distance, shrink

with jax.enable_x64(True):
    G = losses.LeastSquares(np.eye(2), [3.0, -2.0])
    ROWS = losses.LeastSquares(np.ones((4, 1)), [0.0, 2, 4, 10])
S = np.array([[1.0, 0.6], [0.6, 1.0]])
MODES = {"f": lambda f: lambda t: jax.jvp(f, (t,), (jnp.ones_like(t),))[1], "r": jax.grad}

# What is computed from λ, and the same in closed form near λ = 0.5.
SOLVES = {
    "minimize": (
        lambda t: jnp.sum(shrink(2 * t * t + 0.5).x ** 3),
        lambda t: (2.5 - 2 * t * t) ** 3 + (2 * t * t - 1.5) ** 3,
    ),
    "value": (
        lambda t: jp.minimize(distance, penalties.Ridge(t), np.zeros(3)).value,
        lambda t: A @ A / 2 * t / (1 + t),
    ),
    "logistic": (
        lambda t: jp.minimize(losses.Logistic([[1.0]], [1]), penalties.L1(t / 2)).x[0],
        lambda t: jnp.log(2 / t - 1),
    ),
    "path": (lambda t: jp.path(G, penalties.L1, t[None]).x[0, 0] ** 3, lambda t: (3 - 2 * t) ** 3),
    "cross_validate": (
        lambda t: jp.cross_validate(ROWS, penalties.Ridge, t[None], folds=2).mean[0],
        lambda t: jnp.mean((jnp.array([7, 7, 1, 1]) / (1 + t) - ROWS.y) ** 2) / 2,
    ),
    "graphical_lasso": (
        lambda t: jp.graphical_lasso(S, t / 2).x[0, 0],
        lambda t: 1 / (1 - (0.6 - t / 2) ** 2),
    ),
    "iterative prox": (
        lambda t: jnp.sum(penalties.TotalVariation(3 * t).prox(jnp.array([0.0, 1, 5])) ** 3),
        lambda t: 2 * (0.5 + 1.5 * t) ** 3 + (5 - 3 * t) ** 3,
    ),
    "iterative solve": (
        lambda t: jnp.sum(jp.minimize(distance, penalties.TotalVariation(t), 0 * A).x ** 3),
        lambda t: (3 - t) ** 3 + (2 * t - 2) ** 3 + (0.5 - t) ** 3,
    ),
    "nuclear prox": (
        lambda t: jnp.sum(penalties.NuclearNorm(t).prox(jnp.eye(2) * (1 + t * t)) ** 3),
        lambda t: 2 * (1 + t * t - t) ** 3,
    ),
}
# Each gives f(t), with t reaching f as an element, a carry or a constant of the loop.
FLOWS = {
    "plain": lambda f, t: f(t),
    "map": lambda f, t: lax.map(f, t[None])[0],
    "scan": lambda f, t: lax.scan(lambda c, _: (f(c), None), t, length=1)[0],
    "invariant": lambda f, t: lax.scan(lambda c, _: (c + f(t) / 2, None), 0 * t, length=2)[0],
    "fori_loop": lambda f, t: lax.fori_loop(
        0, 2, lambda k, c: c + k * f(k * t + (1 - k) / 2), 0 * t
    ),
    "cond": lambda f, t: lax.cond(t > 0, f, lambda t: t, t),
    "checkpoint": lambda f, t: jax.checkpoint(f)(t),
    "vmap": lambda f, t: jax.vmap(f)(jnp.stack([t, t])).mean(),
    "nested": lambda f, t: lax.map(lambda u: lax.map(jax.jit(f), u[None])[0], t[None])[0],
}
QUICK = {
    *(("minimize", flow, "fr") for flow in ("map", "invariant")),
    *((name, "scan", "rr") for name in ("logistic", "iterative prox", "nuclear prox")),
    *((name, "plain", "fr") for name in ("path", "cross_validate", "graphical_lasso")),
}
GRID = [
    pytest.param(*case, marks=[] if case in QUICK else pytest.mark.exhaustive)
    for name in SOLVES
    for flow in FLOWS
    for modes in ("ff", "fr", "rf", "rr", "rrr", "frr")
    for case in [(name, flow, modes)]
]


@pytest.mark.parametrize(("name", "flow", "modes"), GRID)
def test_derivatives_match_the_closed_form(name, flow, modes):
    solve, exact = SOLVES[name]

    def ours(t):
        return FLOWS[flow](solve, t)

    for mode in modes[::-1]:
        ours, exact = MODES[mode](ours), MODES["f"](exact)
    close(jax.jit(ours)(jnp.float64(0.5)), exact(jnp.float64(0.5)), atol=1e-6, rtol=1e-6)


def test_a_failed_solve_that_is_masked_sends_nothing_back():
    @jax.jit
    @jax.grad
    def slope(lam, masked):
        fits = jax.vmap(shrink)(lam * np.array([1.0, -1.0]))
        return jnp.sum(jnp.where(fits.converged | ~masked, fits.x[:, 0] + 0 * fits.value, 0))

    assert slope(1.0, True) == -1 and np.isnan(slope(1.0, False))


@pytest.mark.slow
def test_a_failed_solve_spoils_no_shared_design():
    def total(design, lam, ys):
        def solve(y):
            return jp.minimize(losses.LeastSquares(design, y, intercept=True), penalties.L1(lam))

        fits = jax.vmap(solve)(ys)
        return jnp.sum(jnp.where(fits.converged, fits.x.intercept + fits.x.coef[:, 0], 0))

    slopes = jax.jit(jax.grad(total, (0, 1)))
    twice = slopes(X, 0.1, np.stack([Y, Y]))
    close(slopes(X, 0.1, np.stack([Y, np.nan * Y])), jax.tree.map(lambda a: a / 2, twice))
