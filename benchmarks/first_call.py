"""The wait for a first answer in a fresh process, with imports left out and no cache on disk.

The unit is the first call of jaxopt's jitted `ProximalGradient` on the first problem, timed in the
same run. Problems are ℓ1 logistic with an intercept, in float64, called outside `jit` unless said.
"""

import argparse
import os
import subprocess
import sys
import time

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse

import jaxprox as jp
from benchmarks.problems import autoregressive, make, sparse_truth
from benchmarks.speed import layers
from jaxprox import estimators, losses, penalties


def dense(n, p):
    problem = autoregressive("logistic", n, p, 0.5, 10, 0).below_max(10)
    return problem.X, problem.y, problem.lam


def sparse(n, p):
    rng = np.random.default_rng(0)
    X = scipy.sparse.random_array((n, p), density=0.01, rng=0, format="csr")
    y = np.sign(X @ sparse_truth(rng, p, 100) + 0.1 * rng.standard_normal(n))
    return X, y, np.abs((y - y.mean()) @ X).max() / n / 20


def logistic(X, y):
    return losses.Logistic(X, y, intercept=True)


def solve(X, y, lam):
    return jp.minimize(logistic(X, y), penalties.L1(lam))


def gradient(X, y, lam):
    return jax.grad(lambda lam: jnp.sum(solve(X, y, lam).x.coef ** 2))(lam)


def lasso(X, y, lam):
    return estimators.Lasso(lam).fit(X, y).coef_


def path(X, y, lam):
    return jp.path(logistic(X, y), penalties.L1, num=5, ratio=0.1)


def cross_validate(X, y, lam):
    return jp.cross_validate(logistic(X, y), penalties.L1, folds=2, num=3, ratio=0.1)


def proximal_gradient(X, y, lam):
    def loss(w, X, y):
        return jnp.mean(jnp.logaddexp(0, -y * (X @ w)))

    jaxopt = sys.modules["jaxopt"]
    solver = jaxopt.ProximalGradient(loss, jaxopt.prox.prox_lasso)
    return solver.run(jnp.zeros(X.shape[1]), lam, X, y).params


def layer(row):
    """The gradient of a batch of quadratic programs, under `jit`."""
    return lambda gradient: gradient(1e-9), lambda: [row().jaxprox()], None, 10


def batch(row, limit):
    """A lasso for each of many responses, by `vmap` under `jit`."""

    def each(X, y, lam):
        return jp.minimize(losses.LeastSquares(X, y), penalties.L1(lam)).x

    def data():
        problem = make(row)
        return problem.X, problem.y, problem.lam

    return jax.jit(jax.vmap(each, (None, 0, None))), data, None, limit


# The call, its data, any data that it has met before, and the limit in units.
TASKS = {
    "jaxopt": (jax.jit(proximal_gradient), lambda: dense(400, 20), None, 1),
    "400 × 20": (solve, lambda: dense(400, 20), None, 5),
    "the same under jit": (jax.jit(solve), lambda: dense(400, 20), None, 5),
    "its gradient in λ, under jit": (jax.jit(gradient), lambda: dense(400, 20), None, 7),
    "estimators.Lasso on it": (lasso, lambda: dense(400, 20), None, 5),
    "391 × 20, after 400 × 20": (solve, lambda: dense(391, 20), lambda: dense(400, 20), 0.5),
    "500 × 5,000": (solve, lambda: dense(500, 5000), None, 7),
    "6,000 × 5,000": (solve, lambda: dense(6000, 5000), None, 9),
    "sparse, 3,000 × 4,000": (solve, lambda: sparse(3000, 4000), None, 9),
    "path, 500 × 5,000, 5 λ": (path, lambda: dense(500, 5000), None, 8),
    "cross_validate, the same, 2 folds, 3 λ": (cross_validate, lambda: dense(500, 5000), None, 9),
    "the gradient of the layer qp, under jit": layer(layers.QPLayer),
    "the same for qp-small": layer(layers.SmallQPLayer),
    "the same for qp-own": layer(layers.OwnQPLayer),
    "coding, under jit": batch("coding", 10),
    "responses, under jit": batch("responses", 14),
}


def seconds_here(name):
    call, data, earlier, _ = TASKS[name]
    jax.config.update("jax_enable_x64", True)
    if name == "jaxopt":
        import jaxopt  # noqa: F401
    jnp.zeros(1).block_until_ready()  # Starting the backend is not a cost of the problem.
    if earlier:
        jax.block_until_ready(call(*earlier()))
    arguments, start = data(), time.perf_counter()
    jax.block_until_ready(call(*arguments))
    return time.perf_counter() - start


def seconds_in_new_process(index):
    command = [sys.executable, "-W", "ignore", "-m", __spec__.name, "--here", str(index)]
    environment = os.environ | {"JAX_ENABLE_COMPILATION_CACHE": "false"}
    return float(subprocess.check_output(command, env=environment))


def main():
    parser = argparse.ArgumentParser("python -m benchmarks.first_call", description=__doc__)
    parser.add_argument("rows", nargs="*", type=int, help="row numbers, from 1; by default all")
    parser.add_argument("--repeats", type=int, default=3, help="the best of this many counts")
    parser.add_argument("--here", type=int, help=argparse.SUPPRESS)
    options, names = parser.parse_args(), list(TASKS)
    if options.here is not None:
        return print(seconds_here(names[options.here]))

    # In rounds, so that a slow spell of the machine touches every row alike.
    rows = [0, *(options.rows or range(1, len(names)))]
    rounds = [list(map(seconds_in_new_process, rows)) for _ in range(options.repeats)]
    unit, *times = np.min(rounds, axis=0)
    print(f"jax {jax.__version__}; the unit is {unit:.2f} s\n")
    print("| task | seconds | units | limit |\n| --- | --- | --- | --- |")
    for name, seconds in zip([names[k] for k in rows[1:]], times, strict=True):
        print(f"| {name} | {seconds:.2f} | {seconds / unit:.1f} | {TASKS[name][3]} |")


if __name__ == "__main__":
    main()
