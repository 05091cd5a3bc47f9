"""Every entry point on four CPU devices, in each of JAX's ways to use them."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.sharding import AxisType, NamedSharding
from jax.sharding import PartitionSpec as Spec

import jaxprox as jp
from jaxprox import losses, penalties, solvers
from tests.support import X, Y, close, l1_violation

ROWS = 4 * 2111  # No other size in these programs is a multiple of 2111.
_rng = np.random.default_rng(0)
TALL = _rng.standard_normal((ROWS, 16))
RESPONSE = TALL[:, :3].sum(axis=1) + _rng.standard_normal(ROWS)
LAMBDAS = np.array([0.3, 0.1, 0.03, 0.01])
COLLECTIVE = re.compile(
    r"= (.*?) (?:all-reduce|all-gather|all-to-all|collective-permute)(?:-start)?\("
)


def model(X, y):
    return losses.LeastSquares(X, y, intercept=True)


def plain(X, y):
    return lambda x: jnp.mean(jax.nn.softplus(X @ x) - (y > 0) * (X @ x))


def zeros(X):
    return np.zeros(X.shape[1])


def stepped(lam, g, x0=None):
    solver, h = solvers.ProxNewton(), penalties.L1(lam)
    return solver.step(g, h, solver.init(g, h, x0)).x


def scaled(lam):
    return lambda t: penalties.L1(t * lam)


def left_out(lam, X, y):
    g, h = model(X, y), penalties.L1(lam)
    return jp.leave_one_out(g, h, jp.minimize(g, h).x)


DIFFERENTIABLE = {
    "minimize": lambda lam, X, y: jp.minimize(model(X, y), penalties.L1(lam)).x,
    "function": lambda lam, X, y: jp.minimize(plain(X, y), penalties.L1(lam), zeros(X)).x,
    "groups": lambda lam, X, y: (
        jp.minimize(
            losses.GLM(X, y, lambda z, y: (1 + lam) * jnp.logaddexp(z - y, y - z)),
            penalties.GroupLasso(lam, np.arange(X.shape[1]) // 2),
        ).x
    ),
    "multinomial": lambda lam, X, y: (
        jp.minimize(
            losses.Multinomial(X, 1 * (y > 0) + (y > 1), 3, intercept=True), penalties.L1(lam)
        ).x
    ),
    "cox": lambda lam, X, y: jp.minimize(losses.Cox(X, y, y * y > 0.1), penalties.L1(lam)).x,
    "path": lambda lam, X, y: jp.path(model(X, y), scaled(lam), num=3, standardize=True).x,
    "function path": lambda lam, X, y: jp.path(plain(X, y), scaled(lam), [1, 0.5], x0=zeros(X)).x,
    "lambda_max": lambda lam, X, y: jp.lambda_max(model(X, y), scaled(lam)),
    "cross_validate": lambda lam, X, y: (
        jp.cross_validate(model(X, y), scaled(lam), [1, 0.5], 2).mean
    ),
    "graphical_lasso": lambda lam, X, y: jp.graphical_lasso(moments(X), lam).x,
    "scaled_prox": lambda lam, X, y: jp.scaled_prox(penalties.L1(lam), moments(X), zeros(X) + 1),
    "leave_one_out": left_out,
}
OTHERS = {
    "tune": lambda lam, X, y: jp.tune(model(X, y), penalties.L1, model(X, y), lam, steps=3).lam,
    "tune on folds": lambda lam, X, y: jp.tune(model(X, y), penalties.L1, 2, lam, steps=3).loss,
    "step": lambda lam, X, y: stepped(lam, model(X, y)),
    "function step": lambda lam, X, y: stepped(lam, plain(X, y), zeros(X)),
}


def moments(X):
    return jnp.mean(X[:, :, None] * X[:, None, :], axis=0)


def summary(name):
    """A scalar from the call, with its gradient in λ and X if it has one."""

    def total(*args):
        leaves = jax.tree.leaves((DIFFERENTIABLE | OTHERS)[name](*args))
        return sum(jnp.sum(jnp.sin(leaf)) for leaf in leaves)

    return jax.value_and_grad(total, (0, 1)) if name in DIFFERENTIABLE else total


def cases(meshes, quick=(), slow=()):
    marks = dict.fromkeys(quick, ()) | dict.fromkeys(slow, pytest.mark.slow)
    return [
        pytest.param(placement, name, marks=marks.get((placement, name), pytest.mark.exhaustive))
        for name in DIFFERENTIABLE | OTHERS
        for placement in meshes
    ]


def mesh_of(axis_type):
    return jax.make_mesh((4,), ("devices",), axis_types=(axis_type,))


@pytest.mark.parametrize(
    ("placement", "name"),
    cases(
        ["auto", "explicit", "set_mesh", "in_shardings"],
        quick=[("explicit", "function")],
        slow=[("set_mesh", "minimize"), ("in_shardings", "minimize")],
    ),
)
def test_sharded_rows_give_the_same_answers_and_stay_where_they_are(placement, name):
    mesh = mesh_of(AxisType.Auto if placement in ("auto", "in_shardings") else AxisType.Explicit)
    rows, run = NamedSharding(mesh, Spec("devices")), summary(name)
    if placement == "in_shardings":
        data = 0.1, TALL, RESPONSE
        program = jax.jit(run, in_shardings=(None, rows, rows)).lower(*data).compile()
    else:
        data = 0.1, *jax.device_put((TALL, RESPONSE), rows)
        with jax.set_mesh(mesh if placement == "set_mesh" else None):
            program = jax.jit(run).lower(*data).compile()
    close(program(*data), jax.jit(run)(0.1, TALL, RESPONSE), rtol=1e-6)
    shapes = re.findall(r"\[([\d,]+)\]", " ".join(COLLECTIVE.findall(program.as_text())))
    sizes = [np.prod(np.fromstring(shape, int, sep=",")) for shape in shapes]
    assert sizes and max(sizes) < TALL.size / 4


@pytest.mark.parametrize(
    ("placement", "name"), cases(["inside", "outside"], slow=[("outside", "minimize")])
)
def test_shard_map_with_one_lambda_to_a_device_is_vmap(placement, name):
    """The gradient is taken inside the `shard_map` or outside it."""
    call, mesh = (DIFFERENTIABLE | OTHERS)[name], mesh_of(AxisType.Auto)

    def total(lam, X):
        return sum(jnp.sum(jnp.sin(leaf)) for leaf in jax.tree.leaves(call(lam, X, Y)))

    def spread(function):
        def own(lam, X):
            return jax.tree.map(lambda leaf: leaf[None], function(lam[0], X))

        specs = {"in_specs": (Spec("devices"), Spec()), "out_specs": Spec("devices")}
        return jax.shard_map(own, mesh=mesh, **specs)

    def run(mapped):
        if name in OTHERS:
            return jax.jit(mapped(total))(LAMBDAS, X)
        if placement == "inside":
            return jax.jit(mapped(jax.value_and_grad(total)))(LAMBDAS, X)
        weighted = jax.grad(lambda *args: mapped(total)(*args) @ np.arange(1.0, 5), (0, 1))
        return jax.jit(weighted)(LAMBDAS, X)

    close(run(spread), run(lambda function: jax.vmap(function, (0, None))), rtol=1e-6)


@pytest.mark.parametrize("check_vma", [True, pytest.param(False, marks=pytest.mark.exhaustive)])
def test_a_function_of_each_devices_own_data_and_of_shared_parameters(check_vma):
    def own(a, weight):
        def g(x):
            return weight * jnp.sum((x - a) ** 2) / 2

        return jp.minimize(g, penalties.L1(1.0), np.zeros(1)).x

    specs = {"in_specs": (Spec("devices"), Spec()), "out_specs": Spec("devices")}
    solve = jax.shard_map(own, mesh=mesh_of(AxisType.Auto), check_vma=check_vma, **specs)
    run = jax.jit(jax.value_and_grad(lambda *args: solve(*args) @ np.arange(1.0, 5), (0, 1)))
    # x = a − sign(a)/weight where that keeps a's sign.
    close(run(np.array([3.0, -2.0, 0.25, 1.0]), 2.0), (1.5, (np.array([1, 2, 0, 4]), 0.75)))


def test_a_function_may_sum_over_the_devices_itself():
    def solve(lam, X, y):
        def g(x):
            return lax.pmean(jnp.mean((X @ x - y) ** 2), "devices") / 2

        x = jp.minimize(g, penalties.L1(lam), np.zeros(8)).x
        return jnp.sum(x), x

    specs = {"in_specs": (Spec(), Spec("devices"), Spec("devices")), "out_specs": Spec()}
    run = jax.shard_map(solve, mesh=mesh_of(AxisType.Auto), **specs)
    (in_lam, in_y), x = jax.device_get(jax.jit(jax.grad(run, (0, 2), has_aux=True))(0.1, X, Y))
    assert l1_violation(X.T @ (X @ x - Y) / len(Y), x, 0.1) < 1e-8
    active = X[:, x != 0]
    response = np.linalg.solve(active.T @ active, np.ones(active.shape[1]))
    close((in_lam, in_y), (-len(Y) * response @ np.sign(x[x != 0]), active @ response))


@pytest.mark.grid("cross_validate")
@pytest.mark.parametrize("name", DIFFERENTIABLE | OTHERS)
def test_calls_outside_jit_on_the_default_mesh(name):
    call = (DIFFERENTIABLE | OTHERS)[name]
    rows = NamedSharding(jax.make_mesh((4,), ("devices",)), Spec("devices"))
    close(call(0.1, *jax.device_put((X, Y), rows)), call(0.1, X, Y), atol=1e-6)


@pytest.fixture(autouse=True)
def _release_programs():
    """These tests share none, and together theirs would use up the process's memory maps."""
    yield
    jax.clear_caches()
