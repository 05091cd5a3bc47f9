"""Memory, read from the compiled program, as each size grows tenfold."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxprox as jp
from jaxprox import losses, penalties

L1 = penalties.L1(0.1)


def floats(*shape):
    return jax.ShapeDtypeStruct(shape, np.float64)


def memory(call, *arguments):
    """Entries of float64."""
    analysis = jax.jit(call).lower(*arguments).compile().memory_analysis()
    return (analysis.temp_size_in_bytes + analysis.output_size_in_bytes) / 8


def test_inference_takes_one_output_at_a_time():
    def both(X, Y, x):
        g = losses.LeastSquares(X, Y)
        return jp.leave_one_out(g, L1, x), jp.standard_errors(g, L1, x)

    assert memory(both, floats(2000, 20), floats(2000, 200), floats(20, 200)) < 100 * 2000 * 200


def test_too_many_coupled_outputs_are_refused_at_once():
    def left_out(X, Y, x):
        return jp.leave_one_out(losses.LeastSquares(X, Y), penalties.GroupLasso(0.1), x)

    with pytest.raises(ValueError, match=r"couples the 500 outputs.*limit is 268,435,456"):
        jax.eval_shape(left_out, floats(2000, 20), floats(2000, 500), floats(20, 500))


@pytest.mark.slow
def test_a_large_graph_takes_a_multiple_of_its_covariance():
    # Large enough for the Hessian's products to gather rows.
    assert memory(lambda S: jp.graphical_lasso(S, 0.1).x, floats(3300, 3300)) < 40 * 3300**2


@pytest.mark.grid("None")
@pytest.mark.parametrize("measure", [None, "mae", lambda y, mean, w: w @ (y - mean) ** 2])
def test_cross_validation_holds_no_array_of_rows_by_lambdas(measure):
    def mean(X, y):
        g = losses.LeastSquares(X, y)
        return jp.cross_validate(g, penalties.L1, num=997, measure=measure).mean

    assert memory(mean, floats(10**5, 5), floats(10**5)) < 10**5 * 997 / 10


def test_the_compiler_is_not_left_to_work_out_the_loss_at_zero():
    # It would take microseconds for each row and class.
    call = jax.jit(lambda X, y: fitted(losses.Multinomial(X, y, 7)))
    program = call.lower(*squares()).as_text()
    assert re.search(r"optimization_barrier \S+ : tensor<2000x7xf64>", program)


def squares(n=2000, p=50, outputs=()):
    return floats(n, p), floats(n, *outputs)


def fitted(g, h=L1):
    return jp.minimize(g, h).x


def lasso(X, y):
    return fitted(losses.LeastSquares(X, y, intercept=True))


def cox(X, y, **options):
    return losses.Cox(X, y, y > 0, ties="efron", **options)


# From the factor by which one size grows, to a call and its arguments.
GROWING = {
    "rows": lambda c: (jax.grad(lambda X, y: lasso(X, y).coef.sum()), *squares(2000 * c)),
    "columns": lambda c: (jax.grad(lambda X, y: lasso(X, y).coef.sum()), *squares(200, 5000 * c)),
    "outputs": lambda c: (lasso, *squares(outputs=[30 * c])),
    "classes": lambda c: (lambda X, y: fitted(losses.Multinomial(X, y, 30 * c)), *squares()),
    "groups": lambda c: (
        lambda X, y: fitted(
            losses.LeastSquares(X, y), penalties.GroupLasso(0.1, np.arange(5000 * c) // 2)
        ),
        *squares(200, 5000 * c),
    ),
    "constraints": lambda c: (
        lambda A, b: fitted(losses.Quadratic(jnp.eye(50), A[0]), penalties.LinearConstraint(A, b)),
        *squares(600 * c),
    ),
    "lambdas": lambda c: (
        lambda X, y: jp.path(losses.Logistic(X, y), penalties.L1, num=100 * c).x,
        *squares(),
    ),
    "quantile": lambda c: (lambda X, y: fitted(losses.Quantile(X, y)), *squares(2000 * c)),
    "tune": lambda c: (
        lambda X, y: jp.tune(losses.Logistic(X, y), penalties.L1, "leave_one_out", 0.1).lam,
        *squares(2000 * c),
    ),
    "clusters": lambda c: (
        lambda X, y: jp.standard_errors(cox(X, y), None, X[0], clusters=np.arange(len(y)) // 2),
        *squares(2000 * c),
    ),
    "strata": lambda c: (
        lambda X, y: cox(X, y, strata=np.arange(len(y)) // 2).survival(X[0], None, np.arange(9)),
        *squares(2000 * c),
    ),
    "concordance": lambda c: (
        lambda X, y: jp.cross_validate(cox(X, y), penalties.L1, measure="concordance").mean,
        *squares(2000 * c),
    ),
    "refit": lambda c: (
        lambda X, y: jp.refit(losses.LeastSquares(X, y), X[0]).x,
        *squares(200, 5000 * c),
    ),
    "degrees of freedom": lambda c: (
        lambda X, y: jp.degrees_of_freedom(losses.LeastSquares(X, y), L1, X[0]),
        *squares(200, 5000 * c),
    ),
    "lambda_max": lambda c: (
        lambda X, y: jp.lambda_max(losses.LeastSquares(X, y), penalties.GroupLasso),
        *squares(200, 5000 * c, [3]),
    ),
    "scaled_prox": lambda c: (lambda x: jp.scaled_prox(L1, x * x, x), floats(5000 * c)),
}


@pytest.mark.grid("strata")
@pytest.mark.parametrize("size", GROWING)
def test_ten_times_the_size_takes_at_most_twelve_times_the_memory(size):
    assert memory(*GROWING[size](10)) <= 12 * memory(*GROWING[size](1))
