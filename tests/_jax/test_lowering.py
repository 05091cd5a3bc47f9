"""Programs lowered for GPUs and TPUs, which are not run."""

import math
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse

import jaxprox as jp
from jaxprox import losses, operators, penalties, solvers
from tests.losses.test_models import MODELS, TIME
from tests.penalties.catalogue import CATALOGUE
from tests.solvers.test_methods import HESSIANS, SOLVERS
from tests.support import LABELS, X, Y


def lowered(function, *args, platforms=("cuda", "tpu")):
    with jax.enable_x64(False):
        text = jax.export.export(jax.jit(function), platforms=platforms)(*args).mlir_module()
    assert "callback" not in text and "xf64>" not in text
    products = [line for line in text.splitlines() if "stablehlo.dot_general" in line]
    assert all("HIGHEST" in line for line in products)
    return text


def largest_array(text):
    return max(
        math.prod(map(int, s.split("x")[:-1])) for s in re.findall(r"tensor<((?:\d+x)+)", text)
    )


def fitted(g, lam, x0=None):
    return jp.minimize(g, penalties.L1(lam), x0).value


BATCHES = {
    "logistic": lambda lam, X, y: fitted(losses.Logistic(X, y, intercept=True), lam),
    "squares": lambda lam, X, y: fitted(losses.LeastSquares(X, lam * y), 0.1),
    "cox": lambda lam, X, y: fitted(losses.Cox(X, y, y), lam),
    "function": lambda lam, X, y: fitted(lambda x: jnp.sum(jnp.cosh(X @ x - y)), lam, X[0]),
    "path": lambda lam, X, y: jp.path(
        losses.Logistic(X, y), lambda t: penalties.ElasticNet(t, lam), [0.1]
    ).value[0],
}


@pytest.mark.parametrize(
    ("name", "p"),
    [
        pytest.param(
            name, p, marks=[] if (name, p) == ("logistic", 3000) else pytest.mark.exhaustive
        )
        for name in BATCHES
        for p in (300, 3000)
    ],
)
def test_on_an_accelerator_a_batch_shares_x_in_matrix_products(name, p):
    shapes = (jax.ShapeDtypeStruct(shape, np.float32) for shape in [(200,), (9000, p), (9000,)])
    text = lowered(jax.vmap(jax.value_and_grad(BATCHES[name]), (0, None, None)), *shapes)
    assert largest_array(text) <= 4 * 9000 * p
    assert re.search(
        r"dot_general.*tensor<9000x300\d?xf32>.* -> tensor<(200x9000|9000x200)xf32",
        text.replace("301x", "300x"),
    )


@pytest.mark.slow
def test_on_an_accelerator_memory_grows_only_with_the_batch_and_no_loop_is_over_scalars():
    def text(batch, platform):
        shapes = [(batch,), (batch, 500, 5000), (batch, 500)]
        shapes = (jax.ShapeDtypeStruct(shape, np.float32) for shape in shapes)
        return lowered(jax.vmap(jax.grad(BATCHES["logistic"])), *shapes, platforms=[platform])

    few, many = text(4, "cuda"), text(32, "cuda")
    assert largest_array(many) == 8 * largest_array(few) <= 32 * 500 * 5001
    # Only coordinate descent wraps its count around the coordinates.
    sweeps = re.compile(r"remainder .*ui32")
    assert sweeps.search(text(4, "cpu")) and not sweeps.search(few)


def logistic(X):
    return losses.Logistic(X, LABELS, intercept=True)


PROBLEMS = {
    **{name: (lambda X, m=build: m(X, 1), None, None) for name, (build, _) in MODELS.items()},
    **{name: (logistic, None, solver) for name, solver in SOLVERS.items()},
    **{name: (logistic, None, solvers.ProxNewton(model)) for name, model in HESSIANS.items()},
    **{
        name: (
            lambda X, c=case: losses.LeastSquares(X[:, : c.shape[0]], np.ones((48, *c.shape[1:]))),
            case,
            None,
        )
        for name, case in CATALOGUE.items()
    },
    "projected": (logistic, CATALOGUE["box"], solvers.ProjectedNewton()),
    "student": (lambda X: losses.StudentT(operators.Convolution(X[:3, 0], 48), Y), None, None),
    "cox": (lambda X: losses.Cox(X, TIME, LABELS, ties="efron"), None, None),
    "logdet": (lambda X: losses.LogDet(X[:8] + 9), None, None),
    "sparse": (
        lambda X: losses.Logistic(scipy.sparse.eye_array(48, 4000), LABELS, offset=X[:, 0]),
        None,
        None,
    ),
}


@pytest.mark.parametrize(
    "name",
    [
        pytest.param(
            name, marks=[] if name in ("cox", "nuclear", "saga") else pytest.mark.exhaustive
        )
        for name in PROBLEMS
    ],
)
def test_everything_lowers_for_accelerators_in_float32(name):
    loss, case, solver = PROBLEMS[name]

    def value(X):
        h = case.build(*case.parameters) if case else penalties.L1(0.1)
        return jp.minimize(loss(X), h, solver=solver).value

    assert "stablehlo.while" in lowered(jax.grad(value), X.astype(np.float32))


@pytest.mark.grid("slope", "zero_sum")
@pytest.mark.parametrize("name", ["l1", "slope", "zero_sum"])
def test_float64_lowers_for_a_tpu_with_no_bitcast(name):
    loss, case, _ = PROBLEMS[name]
    run = jax.jit(jax.grad(lambda X: jp.minimize(loss(X), case.build(*case.parameters)).value))
    text = jax.export.export(run, platforms=["tpu"])(X).mlir_module()
    assert "xf64>" in text and not re.search(r"bitcast_convert.*f64", text)
