"""The default jaxprox call for each task, under `jit`."""

import time

import jax
import jax.numpy as jnp
import numpy as np

import jaxprox as jp
from benchmarks.problems import FOLDS
from jaxprox import losses, penalties

jax.config.update("jax_enable_x64", True)


def _fit(g, lam, tol):
    return jp.minimize(g, penalties.L1(lam), tol=tol).x


def _plain(data, lam, tol):
    def g(w, X, y):
        return jnp.mean(jnp.logaddexp(0, -y * (X @ w)))

    return jp.minimize(g, penalties.L1(lam), jnp.zeros(data[0].shape[1]), args=data, tol=tol).x


def _study(g, lambdas, tol):
    return _stacked(g, jp.path(g, penalties.L1, lambdas, tol=tol).x)


def _stacked(g, x):
    coef, intercept = x if g.intercept else (x, 0 * x[:, 0])
    return jnp.concatenate([coef, intercept[:, None]], axis=1)


def _cross_validate(g, lambdas, tol):
    folds = np.arange(len(g.y)) % FOLDS
    result = jp.cross_validate(g, penalties.L1, lambdas, folds, tol=tol)
    return _stacked(g, result.path.x) + 0 * result.mean[:, None]


_LOSSES = {
    "squares": losses.LeastSquares,
    "logistic": losses.Logistic,
    "poisson": losses.Poisson,
    "multinomial": losses.Multinomial,
}
_TASKS = {
    "study": _study,
    "cv": _cross_validate,
    "solve": _fit,
    "callable": _plain,
    "path": lambda g, lambdas, tol: jp.path(g, penalties.L1, lambdas, tol=tol).x,
    "vmap": jax.vmap(_fit, (None, 0, None)),
    "batch": jax.vmap(lambda data, *rest: _fit(losses.Logistic(*data), *rest), (0, None, None)),
    "responses": lambda data, lam, tol: jax.vmap(
        lambda y: _fit(losses.LeastSquares(data[0], y), lam, tol)
    )(data[1]),
    "gradient": jax.grad(lambda both, *rest: both[1](_fit(both[0], *rest)), argnums=1),
    "glasso": lambda S, lam, tol: jp.graphical_lasso(S, lam, tol=tol).x,
}


def seconds(function, *args):
    start = time.perf_counter()
    jax.block_until_ready(function(*args))
    return time.perf_counter() - start


def prepare(problem):
    if problem.loss == "cox":
        return losses.Cox(problem.X, *problem.y.T)
    loss = _LOSSES.get(problem.loss)
    if problem.task in ("study", "cv"):
        return loss(problem.X, problem.y, intercept=True, offset=problem.offset)
    if problem.task == "glasso":
        return jnp.asarray(problem.X)
    if problem.task in ("batch", "responses", "callable"):
        return jnp.asarray(problem.X), jnp.asarray(problem.y)
    g = loss(problem.X, problem.y)
    return (g, loss(*problem.held_out)) if problem.task == "gradient" else g


def jaxprox(problem):
    jnp.zeros(1).block_until_ready()  # Starting the backend is not a cost of the problem.
    start = time.perf_counter()
    data, lam = jax.block_until_ready(prepare(problem)), jnp.asarray(problem.lam)
    prepared = time.perf_counter()
    compiled = jax.jit(_TASKS[problem.task]).lower(data, lam, 1.0).compile()
    compiling = time.perf_counter() - prepared

    def solve(tol):
        return np.asarray(compiled(data, lam, tol))

    g = data[0] if problem.task == "gradient" else data
    one_pass = None
    if isinstance(g, losses.LinearModel):
        product = jax.jit(lambda g: g.X.rmatvec(g.y))
        one_pass = min(seconds(product, g) for _ in range(6))
    memory = compiled.memory_analysis()
    solve.facts = {
        "prepare": prepared - start,
        "compile": compiling,
        "pass": one_pass,
        "memory": memory and memory.temp_size_in_bytes,
        "device": f"{jax.devices()[0].device_kind}, jax {jax.__version__}",
    }
    return solve
