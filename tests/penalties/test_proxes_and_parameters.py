import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.test_util import check_grads

from jaxprox import penalties
from tests.penalties.catalogue import CATALOGUE, in_cvxpy
from tests.support import close, cvx_minimum


@pytest.mark.parametrize(
    "name", ["sparse_group", "group", "simplex", "l2_ball", "overlap", "variation"]
)
def test_prox_with_a_step_for_each_coordinate(name):
    case, rng = CATALOGUE[name], np.random.default_rng(4)
    u, step = rng.standard_normal(case.shape), 10 ** rng.uniform(-1, 1.5, case.shape)
    x, penalty, constraints = in_cvxpy(case)
    cvx_minimum(cp.sum(cp.square(x - u) / (2 * step)) + penalty, constraints)
    close(jax.jit(case.build(*case.parameters).prox)(u, step), x.value, atol=5e-5)


@pytest.mark.parametrize("step", [0.5, 2.9, 10.0])
def test_folded_penalties_have_their_usual_values_and_global_proxes(step):
    grid = np.linspace(-8, 8, 16001)
    t = np.abs(grid)
    mcp = np.where(t <= 3, t - t**2 / 6, 1.5)
    scad = np.where(t <= 1, t, np.where(t <= 3.7, (7.4 * t - t**2 - 1) / 5.4, 2.35))
    u = np.linspace(-7, 7, 48)
    for h, values in ((penalties.MCP(1.0, 3.0), mcp), (penalties.SCAD(1.0, 3.7), scad)):
        close(jax.jit(jax.vmap(h))(grid), values)
        best = grid[np.argmin(values + (grid - u[:, None]) ** 2 / (2 * step), axis=1)]
        close(jax.jit(h.prox)(u, step), best, atol=1e-3)


def test_nuclear_prox_is_twice_differentiable_at_repeated_and_zero_singular_values():
    matrix = np.diag([2.0, 2.0, 0.0, 0.0])[:, :3]
    prox = jax.jit(lambda x, lam: penalties.NuclearNorm(lam).prox(x, 1.0))
    check_grads(prox, (matrix, 0.5), order=2, modes=["rev"], atol=1e-4, rtol=1e-4)
    close(jax.jit(jax.grad(penalties.NuclearNorm(1.0)))(matrix), matrix / 2)


def test_a_penalty_applies_to_every_leaf():
    h, x = penalties.L1(1.0), {"a": np.array([3.0, -0.5]), "b": -2.0}
    close(h(x), 5.5)
    close(h.prox(x, 1.0), {"a": [2, 0], "b": -1})
    close(h.prox(x, {"a": np.array([2.0, 0.25]), "b": 3.0}), {"a": [1, -0.25], "b": 0})


def test_a_penalty_is_an_immutable_pytree_of_its_numbers():
    h = penalties.ElasticNet(0.5, 0.25)
    assert jax.tree.leaves(h) == [0.25, 0.5]
    with pytest.raises(AttributeError, match="immutable"):
        h.lam = 1.0


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: penalties.L1(-1.0), "lam must be"),
        (lambda: penalties.L1(np.nan), "lam must be"),
        (lambda: penalties.ElasticNet(1.0, 1.5), "l1_ratio"),
        (lambda: penalties.Box(1.0, 0.0), "lower must be at most upper"),
        (lambda: penalties.Box(np.zeros(2), np.ones(3)), "different shapes"),
        (lambda: penalties.SCAD(1.0, 0.5), "gamma"),
        (lambda: penalties.L2Ball(-1.0), "radius"),
        (lambda: penalties.NuclearNorm(np.ones(2)), "scalar"),
        (lambda: penalties.NuclearNorm(1.0)(jnp.ones(3)), "matrix"),
        (lambda: penalties.L1(np.ones(2))(jnp.ones(3)), r"lam has shape \(2,\).*\(3,\)"),
        (lambda: penalties.L1(np.ones(2))(jnp.ones((2, 2))), r"lam has shape \(2,\).*\(2, 2\)"),
        (lambda: penalties.GroupLasso(1.0, [0, 1], np.ones(3)), "weights has shape"),
        (lambda: penalties.GroupLasso(1.0, [0, 1])(jnp.ones(3)), "groups has shape"),
        (lambda: penalties.GroupLasso(1.0, [[0, 1], [2]]), "one label for each"),
        (lambda: penalties.OverlappingGroupLasso(1.0, [[0, 5]])(jnp.ones(3)), "index 5"),
        (lambda: penalties.Composed(penalties.MCP(1.0), np.eye(2)), "convex"),
        (lambda: penalties.Custom(jnp.abs, lambda x, t: x)(jnp.ones(3)), "scalar"),
    ],
)
def test_bad_parameters_are_named(build, message):
    with pytest.raises(ValueError, match=message):
        build()
