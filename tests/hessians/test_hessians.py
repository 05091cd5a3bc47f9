"""What makes each model of the Hessian itself."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
import statsmodels.api as sm

import jaxprox as jp
from jaxprox import hessians, losses, penalties
from jaxprox._core.arguments import read_arguments
from jaxprox._core.problem import Problem
from jaxprox._core.scaling import Scaling
from jaxprox.hessians.base import Feedback
from tests.support import LABELS, N, P, X, Y, close, l1_violation

rng = np.random.default_rng(0)
W = np.linspace(-1, 1, P)
CHANCE = 1 / (1 + np.exp(-X @ W))
TRUE = X.T @ (X * (CHANCE * (1 - CHANCE))[:, None]) / N
STEPS = rng.standard_normal((4, P))


def matrix_after(model, pairs=(), g=None):
    """The model's matrix at W, after it has seen some steps and changes of gradient."""
    given = read_arguments(g or losses.Logistic(X, LABELS), None, None)
    problem = Problem(given.loss.parametrize(given.free).g, given.terms)
    point = problem.g.evaluate(jnp.asarray(W))
    scaling = Scaling.at(problem, point, problem.g.diagonal(point))
    memory = model.refresh(problem, point, model.start(problem, point), Feedback())
    curvature, memory = model.model(problem, point, scaling, memory)
    for s, y in pairs:
        memory = model.update(memory, s, y, scaling)
        curvature, memory = model.model(problem, point, scaling, memory)
    return jax.vmap(curvature.product)(jnp.eye(P))


compiled = jax.jit(matrix_after)
PAIRS = [(s, TRUE @ s) for s in STEPS]


@pytest.mark.parametrize(
    "model", [hessians.BFGS(), hessians.DFP(), hessians.SR1(), hessians.LBFGS(2)]
)
def test_updates_meet_the_secant_equation_and_skip_negative_curvature(model):
    B = compiled(model, PAIRS)
    close(B @ PAIRS[-1][0], PAIRS[-1][1])
    assert np.linalg.eigvalsh(B).min() > 0
    B = compiled(model, [*PAIRS[:3], (STEPS[3], -STEPS[3])])
    close(B @ PAIRS[2][0], PAIRS[2][1])


def test_each_update_is_its_own_formula():
    B, s = np.diag(np.diag(TRUE)), STEPS[0]
    y, inverse = 2 * B @ s + 0.1 * TRUE @ s, np.linalg.inv(B)
    dfp = (
        inverse - np.outer(inverse @ y, inverse @ y) / (y @ inverse @ y) + np.outer(s, s) / (s @ y)
    )
    left = np.eye(P) - np.outer(s, y) / (s @ y)
    bfgs = left @ inverse @ left.T + np.outer(s, s) / (s @ y)
    close(np.linalg.inv(compiled(hessians.DFP(), [(s, y)])), dfp)
    close(np.linalg.inv(compiled(hessians.BFGS(), [(s, y)])), bfgs)
    assert np.linalg.matrix_rank(compiled(hessians.SR1(), [(s, y)]) - B, tol=1e-10) == 1


def test_compact_lbfgs_is_bfgs_while_its_memory_lasts():
    close(compiled(hessians.LBFGS(6, rescale=False), PAIRS), compiled(hessians.BFGS(), PAIRS))


def test_lbfgs_keeps_nothing_of_the_steps_that_left_its_memory():
    misleading = [(s, np.geomspace(1e-6, 1, P) * s) for s in STEPS[:2]]
    close(compiled(hessians.LBFGS(2), misleading + PAIRS[2:]), compiled(hessians.LBFGS(2), PAIRS))


def test_exact_block_and_clipped_models():
    close(compiled(hessians.Exact()), TRUE)
    block = np.arange(P) // 3
    close(compiled(hessians.BlockDiagonal(3)), TRUE * (block[:, None] == block))
    r = X @ W - Y
    rows = 2 * (1 - r**2) / (1 + r**2) ** 2
    assert rows.min() < 0
    wanted = X.T @ (X * np.maximum(rows, 1e-6 * np.abs(rows).mean())[:, None]) / N
    close(compiled(hessians.Clipped(), g=losses.StudentT(X, Y)), wanted)


def test_subsampling_is_unbiased_and_leverage_lowers_its_variance():
    errors, heavy = {}, X * np.where(np.arange(N) % 12 == 0, 10, 1)[:, None]
    g, true = losses.LeastSquares(heavy, Y), heavy.T @ heavy / N
    for sampling in ("uniform", "leverage"):
        draw = jax.vmap(lambda key, s=sampling: matrix_after(hessians.Subsampled(key, 32, s), g=g))
        samples = np.asarray(jax.jit(draw)(jax.random.split(jax.random.key(0), 2000)))
        assert np.all(np.abs(samples.mean(axis=0) - true) < 4.5 * samples.std(axis=0) / 2000**0.5)
        errors[sampling] = np.mean((samples - true) ** 2)
    assert errors["leverage"] < errors["uniform"] / 2


@pytest.mark.parametrize("sparse", [False, True])
def test_a_matrix_of_products_is_formed_once_and_never_for_a_large_sparse_design(sparse):
    rng = np.random.default_rng(0)
    if sparse:
        designs = [scipy.sparse.random_array((12_000, 200), density=0.02, rng=0).tocsr()]
    else:
        noise = rng.standard_normal((3000, 48))
        designs = [noise, 0.01 * noise + noise[:, :1]]
    for A in designs:
        y = A @ rng.standard_normal((A.shape[1], 1 if sparse else 4))
        solution = jp.minimize(losses.LeastSquares(A, y), penalties.L1(1e-4))
        assert l1_violation(A.T @ (A @ solution.x - y) / len(y), solution.x, 1e-4) < 1e-7
        assert solution.stats.hessian_products < (1 if sparse else 2) * solution.x.size
        assert solution.stats.iterations < 6


@pytest.mark.parametrize(("likeness", "unit"), [(1, 1), (1e-5, 1), (1, 1e-22), (1, 1e30)])
def test_a_sampled_or_float32_gram_matrix_gives_way_to_the_true_one(likeness, unit):
    rng = np.random.default_rng(0)
    A = rng.standard_normal((20_000, 32))
    labels = A[:, 0] - A[:, 1] + rng.logistic(size=len(A)) > 0
    wanted = sm.Logit(labels, A).fit(disp=False, tol=1e-12).predict(A, which="linear")
    A[:, 1] = unit * (likeness * A[:, 1] + (likeness < 1) * A[:, 0])  # The same span.
    solution = jp.minimize(losses.Logistic(A, labels))
    close(A @ solution.x, wanted, atol=1e-5)
    assert solution.stats.iterations <= 20
