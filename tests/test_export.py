"""Serialised programs, and the persistent compilation cache."""

import subprocess
import sys

import jax
import numpy as np
import pytest

import jaxprox as jp
from jaxprox import hessians, losses, penalties, solvers
from tests.support import A, X, Y, distance, l1_violation

G = losses.LeastSquares(X, Y, intercept=True)


def round_trip(function, *args):
    return jax.export.deserialize(jax.export.export(jax.jit(function))(*args).serialize())


def test_an_exported_solve_takes_a_loss_and_a_penalty_and_gives_a_solution():
    g, h = losses.LeastSquares(X, Y, intercept=True), penalties.L1(0.1)
    fit = round_trip(lambda g, h: jp.minimize(g, h, history=True), g, h).call(g, h)
    coef, intercept = jax.device_get(fit.x)
    assert isinstance(fit, jp.Solution) and fit.converged and fit.history.residual[0] > 0.1
    assert l1_violation(X.T @ (X @ coef + intercept - Y) / len(Y), coef, 0.1) < 1e-8


RESULTS = {
    "aux": lambda: jp.minimize(lambda x: (distance(x), {"x": x}), x0=A, has_aux=True),
    "path": lambda: jp.path(G, penalties.L1, [0.1]),
    "cross_validate": lambda: jp.cross_validate(G, penalties.L1, [0.1], measure="mse"),
    "tune": lambda: jp.tune(G, penalties.L1, G, 0.1),
    "newton": lambda: solvers.ProxNewton().init(G),
    "lbfgs": lambda: solvers.ProxNewton(hessians.LBFGS()).init(distance, None, A),
    "fista": lambda: solvers.FISTA().init(G, penalties.TotalVariation(0.1)),
    "optax": lambda: jp.training.prox_newton(None).init(A),
}


@pytest.mark.parametrize("name", RESULTS)
@pytest.mark.exhaustive_for("tune", "lbfgs", "fista", "path")
def test_every_kind_of_result_is_serialised(name):
    shapes = jax.eval_shape(RESULTS[name])
    blank = jax.tree.map(lambda a: np.zeros(a.shape, a.dtype), shapes)
    assert round_trip(lambda result: result, blank).out_tree == jax.tree.structure(shapes)


SCRIPT = """
import sys, jax, numpy as np
before = dict(jax.config.values)
import jaxprox as jp
assert before.items() <= jax.config.values.items()
jax.config.update("jax_compilation_cache_dir", sys.argv[1])
jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
events = []
jax.monitoring.register_event_listener(lambda name, **_: events.append(name.split("/")[-1]))
X = np.random.default_rng(0).standard_normal((40, 5))
jp.minimize(jp.losses.Logistic(X, X[:, 0] > 0), jp.penalties.L1(0.1))
jax.grad(lambda a: jp.minimize(lambda x: ((x - a) ** 2).sum(), x0=np.ones(2)).value)(1.0)
print(events.count("cache_misses"), events.count("cache_hits"))
"""


@pytest.mark.slow
def test_a_second_process_compiles_nothing_and_importing_changes_no_setting(tmp_path):
    command = [sys.executable, "-c", SCRIPT, tmp_path]
    first, second = (list(map(int, subprocess.check_output(command).split())) for _ in range(2))
    assert first[0] > 0 and second == [0, sum(first)]
