"""Time plain functions against built-in losses, and `tune` against a path, in turn under `jit`.

Each solve has the loosest tolerance, in tenfold steps, that brings its objective within a relative
1e-6 of the least. `tune` and the path have their defaults.
"""

import argparse
import time

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

import jaxprox as jp
from benchmarks import problems
from jaxprox import losses, penalties

REPEATS = 5


def squares(w, X, y):
    return jnp.mean((X @ w - y) ** 2) / 2


def logistic(w, X, y):
    return jnp.mean(jnp.logaddexp(0, -y * (X @ w)))


def spikes(z, y):
    rate = jax.nn.softplus(z)
    return rate - y * jnp.log(rate)


def to_accuracy(solve, data):
    """A call of `solve(*data, tol)`, which gives the objective."""
    solve, data = jax.jit(solve), jax.device_put(data)
    least = solve(*data, 1e-10)
    tols = (10.0**-k for k in range(1, 11))
    tol = next(tol for tol in tols if solve(*data, tol) - least <= 1e-6 * abs(least))
    return lambda: solve(*data, tol)


def single(name, function, loss):
    def row(seed, wrap):
        problem = problems.make(name, seed)
        h, start = penalties.L1(problem.lam), np.zeros(problem.X.shape[1])

        def plain(X, y, tol):
            return jp.minimize(wrap(function), h, start, args=(X, y), tol=tol).value

        def built_in(X, y, tol):
            return jp.minimize(loss(X, y), h, tol=tol).value

        return [to_accuracy(each, (problem.X, problem.y)) for each in (plain, built_in)]

    return row


def population(seed, wrap, n=20_000, signals=18, neurons=16):
    """Counts whose mean is the softplus of overlapping bumps, ten for each smooth signal."""
    rng, h = np.random.default_rng(seed), penalties.ElasticNet(1e-3, 0.5)
    smooth = np.sin(np.cumsum(rng.standard_normal((n, signals, 1)) / 20, axis=0))
    X = np.exp(-((4 * (smooth - np.linspace(-1, 1, 10))) ** 2)).reshape(n, -1)
    used = np.repeat(rng.random((signals, neurons)) < 0.25, 10, axis=0)
    Y = rng.poisson(np.logaddexp(0, X @ (used * rng.standard_normal(used.shape)) - 1))

    def g(x, X, Y):
        return jnp.sum(spikes(X @ x["W"] + x["b"], Y)) / n

    def plain(X, Y, tol):
        start = {"W": np.zeros(used.shape), "b": np.zeros(neurons)}
        return jp.minimize(wrap(g), {"W": h, "b": None}, start, args=(X, Y), tol=tol).value

    def built_in(X, Y, tol):
        def one(y):
            return jp.minimize(losses.GLM(X, y, spikes, intercept=True), h, tol=tol).value

        return jnp.sum(jax.vmap(one)(Y.T))

    return [to_accuracy(each, (X, Y.astype(float))) for each in (plain, built_in)]


def tuning(seed, _):
    """One λ of a 300 × 2,000 lasso, on 300 other rows."""
    problem = problems.autoregressive("squares", 600, 2000, 0.7, 20, seed)
    data = [losses.LeastSquares(problem.X[k::2], problem.y[k::2]) for k in (0, 1)]

    @jax.jit
    def tuned(train, held, lam0):
        return jp.tune(train, penalties.L1, held, lam0).loss

    @jax.jit
    def on_grid(train, held):
        return jnp.min(jax.vmap(held)(jp.path(train, penalties.L1).x))

    lam0 = jp.lambda_max(data[0], penalties.L1) / 10
    return lambda: tuned(*data, lam0), lambda: on_grid(*data)


ROWS = {
    "plain:wide": single("wide", squares, losses.LeastSquares),
    "plain:tall": single("tall", logistic, losses.Logistic),
    "plain:population": population,
    "tune": tuning,
}


def seconds(call):
    start = time.perf_counter()
    jax.block_until_ready(call())
    return time.perf_counter() - start


def main():
    parser = argparse.ArgumentParser("python -m benchmarks.speed.functions", description=__doc__)
    parser.add_argument("rows", nargs="*", default=list(ROWS))
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--hidden", action="store_true", help="hide each function's structure")
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)

    def wrap(g):
        return (lambda x, *args: g(lax.optimization_barrier(x), *args)) if options.hidden else g

    print("| row | its time (s) | the peer's (s) | ratio | excess loss |\n" + "| --- " * 5 + "|")
    for name in options.rows:
        calls = ROWS[name](options.seed, wrap)
        excess = calls[0]() / calls[1]() - 1
        own, peer = np.min([list(map(seconds, calls)) for _ in range(REPEATS)], axis=0)
        print(f"| {name} | {own:.3g} | {peer:.3g} | {peer / own:.2g} | {excess:.0e} |", flush=True)


if __name__ == "__main__":
    main()
