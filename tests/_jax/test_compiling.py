"""What is compiled, and what is not compiled again."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse

import jaxprox as jp
from benchmarks import first_call
from jaxprox import losses, penalties
from tests.support import LABELS, A, X, close, l1_violation

ZEROS = np.zeros(3)


# A tenth above today's counts. Each kernel takes about 10 ms to compile.
@pytest.mark.parametrize(
    ("call", "shape", "most"),
    [
        (first_call.solve, (400, 20), 190),
        (first_call.gradient, (400, 20), 250),
        (first_call.solve, (500, 5000), 570),
    ],
)
def test_the_number_of_kernels_is_bounded(call, shape, most):
    program = jax.jit(call).lower(*first_call.dense(*shape)).compile()
    assert 50 < program.as_text().count(" fusion(") <= most


def test_small_data_of_nearly_the_same_shape_share_a_program(compiles):
    def solve(n, p, **options):
        g = losses.Logistic(X[:n, :p], LABELS[:n], intercept=True)
        return jp.minimize(g, penalties.L1(0.02), **options)

    solve(48, 8)
    count, fit = compiles(solve, 45, 7, max_iter=77)
    coef, intercept = jax.device_get(fit.x)
    errors = 1 / (1 + np.exp(-X[:45, :7] @ coef - intercept)) - LABELS[:45]
    assert count == 0 and l1_violation(errors @ X[:45, :7] / 45, coef, 0.02) < 1e-8


@pytest.mark.filterwarnings("ignore::jaxprox.ConvergenceWarning")
def test_a_new_closure_or_limit_compiles_nothing(compiles):
    def solve(weight, shift, max_iter):
        def g(x):
            return weight * jnp.sum((x - A - shift) ** 2 + jax.nn.relu(x - 50) ** 2) / 2

        return jp.minimize(g, penalties.L1(1.0), ZEROS, max_iter=max_iter)

    solve(1.5, 0.25, None)
    count, fit = compiles(solve, 4.0, 1.0, 30)
    assert count == 0
    close(fit.x, [3.75, -0.75, 1.25])
    count, fit = compiles(solve, 4.0, 1.0, 0)
    assert count == 0 and fit.status == jp.Status.MAX_ITER


@pytest.mark.grid
@pytest.mark.parametrize("wrap", [float, np.array])
def test_a_derivative_rule_that_closes_over_a_new_value_is_a_new_function(wrap):
    def g(x, a):
        inner = jax.custom_vjp(lambda x: jnp.sum(jnp.cosh(x - a)))
        inner.defvjp(lambda x: (inner(x), x), lambda x, c: (c * jnp.sinh(x - a),))
        return inner(x)

    for a in (1.0, 2.0):
        close(jp.minimize(g, x0=ZEROS, args=(wrap(a),)).x, [a] * 3)


def test_a_new_sparse_pattern_of_about_the_same_fullness_compiles_nothing(compiles):
    def solve(seed, density):
        design = scipy.sparse.random_array((300, 400), density=density, rng=seed, format="csr")
        y = design @ (np.arange(400) < 10) + np.random.default_rng(seed).normal(0, 0.1, 300)
        coef = np.asarray(jp.minimize(losses.LeastSquares(design, y), penalties.L1(1e-3)).x)
        return l1_violation((design @ coef - y) @ design / 300, coef, 1e-3)

    solve(0, 0.02)
    for seed, density in enumerate([0.02, 0.021, 0.018], start=1):
        count, violation = compiles(solve, seed, density)
        assert count == 0 and violation < 1e-8
