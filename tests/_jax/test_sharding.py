"""Sharded rows and batches on four CPU devices, and across two processes."""

import re
import socket
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import AxisType, NamedSharding, PartitionSpec
from sklearn.linear_model import LassoCV

import jaxprox as jp
from jaxprox import losses, penalties
from tests.support import X, Y, close, l1_violation

ROWS = 4 * 211  # No other size in these programs is a multiple of 211.

COLLECTIVE = re.compile(
    r"= (.*?) (?:all-reduce|all-gather|all-to-all|collective-permute)(?:-start)?\("
)


def shard(array, axis_type):
    mesh = jax.make_mesh((4,), ("devices",), axis_types=(axis_type,))
    return jax.device_put(array, NamedSharding(mesh, PartitionSpec("devices")))


def total(lam, X, y):
    solution = jp.minimize(losses.LeastSquares(X, y, intercept=True), penalties.L1(lam))
    return jnp.sum(solution.x.coef), solution.x.coef


def check(lam, X, y, slope, coef):
    centred, coef = X - X.mean(axis=0), np.asarray(coef)
    assert l1_violation(centred.T @ (centred @ coef - y) / len(y), coef, lam) < 1e-8
    active = centred[:, coef != 0]
    close(slope, -np.linalg.solve(active.T @ active / len(y), np.sign(coef[coef != 0])).sum())


@pytest.mark.grid
@pytest.mark.parametrize("axis_type", [AxisType.Auto, AxisType.Explicit])
def test_sharded_rows_of_a_wide_design_stay_where_they_are(axis_type, columns=1100):
    rng = np.random.default_rng(0)
    X = rng.standard_normal((ROWS, columns))
    y = X[:, :5].sum(axis=1) + rng.standard_normal(ROWS)
    data = 0.1, shard(X, axis_type), shard(y, axis_type)
    program = jax.jit(jax.grad(total, has_aux=True)).lower(*data).compile()
    check(0.1, X, y, *program(*data))
    exchanged = COLLECTIVE.findall(program.as_text())
    sizes = {
        int(size) for shapes in exchanged for size in re.findall(r"(?<=[\[,])\d+(?=[\],])", shapes)
    }
    assert exchanged and not any(size and size % 211 == 0 for size in sizes)


@pytest.mark.grid
@pytest.mark.parametrize("axis_type", [AxisType.Auto, AxisType.Explicit])
def test_a_sharded_batch_is_vectorised_and_each_device_solves_its_own_share(axis_type):
    lambdas = np.geomspace(0.3, 0.01, 12)
    data = shard(lambdas, axis_type), X, Y
    run = jax.jit(jax.vmap(jax.grad(total, has_aux=True), (0, None, None)))
    program = run.lower(*data).compile()
    slopes, coefs = program(*data)
    for lam, slope, coef in zip(lambdas, np.asarray(slopes), np.asarray(coefs), strict=True):
        check(lam, X, Y, slope, coef)
    assert coefs.addressable_shards[0].data.shape == (3, 8)
    assert "f64[3,9,9]" in program.as_text() and "f64[12,9,9]" not in program.as_text()


WORKER = """
import sys, jax, numpy as np
jax.config.update("jax_enable_x64", True)
jax.distributed.initialize(sys.argv[1], 2, int(sys.argv[2]), coordinator_bind_address=sys.argv[1])
from jax.sharding import NamedSharding, PartitionSpec
import jaxprox as jp
data = np.load(sys.argv[3])
rows = NamedSharding(jax.make_mesh((jax.device_count(),), ("rows",)), PartitionSpec("rows"))
X, y = (jax.make_array_from_callback(a.shape, rows, a.__getitem__) for a in (data["X"], data["y"]))
g = jp.losses.LeastSquares(X, y, sample_weight=1 + 0 * y)
result = jp.cross_validate(g, jp.penalties.L1, num=5, folds=3)
classes = jp.losses.Multinomial(X, 1 * (y > 0) + (y > 1)).n_classes
np.savez(sys.argv[3] + sys.argv[2], result.lambdas, result.path.x, result.losses, classes)
"""


@pytest.mark.slow
def test_a_cross_validated_path_across_two_processes(tmp_path):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    file = tmp_path / "data.npz"
    np.savez(file, X=X, y=Y)
    workers = [
        subprocess.Popen([sys.executable, "-c", WORKER, address, rank, file]) for rank in "01"
    ]
    try:
        assert [worker.wait(timeout=200) for worker in workers] == [0, 0]
    finally:
        for worker in workers:
            worker.kill()
            worker.wait()
    with np.load(f"{file}1.npz") as saved:
        lambdas, path, errors, classes = saved.values()
    theirs = LassoCV(alphas=lambdas, cv=3, fit_intercept=False, tol=1e-13).fit(X, Y)
    close(2 * errors.T, theirs.mse_path_)
    assert l1_violation(X.T @ (X @ path[2] - Y) / len(Y), path[2], lambdas[2]) < 1e-8
    assert classes == 3
