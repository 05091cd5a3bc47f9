"""Products of a large matrix with a vector, which have a branch for each platform."""

import jax
import numpy as np
import pytest

from jaxprox import operators
from jaxprox._jax.platform import as_accelerator
from jaxprox._jax.precision import precise
from tests._jax.test_lowering import lowered
from tests.support import close

RNG = np.random.default_rng(0)
MATRIX, VECTORS = RNG.standard_normal((200, 100)), RNG.standard_normal((3, 100))


@precise
def half_square(matrix, v):
    image = operators.Dense(matrix).matvec(v)
    return image @ image / 2


@pytest.mark.parametrize("accelerator", [None, True])
def test_a_large_product_and_its_derivatives_are_numpys(accelerator):
    with as_accelerator(accelerator):
        both = jax.vmap(jax.grad(half_square, (0, 1)), (None, 0))
        in_matrix, in_v = jax.jit(both)(MATRIX, VECTORS)
    images = VECTORS @ MATRIX.T
    close(in_v, images @ MATRIX)
    close(in_matrix, images[:, :, None] * VECTORS[:, None, :])


def test_an_accelerator_takes_a_large_product_at_the_highest_precision():
    text = lowered(jax.grad(half_square, 1), MATRIX.astype("f"), VECTORS[0].astype("f"))
    assert text.count("HIGHEST, HIGHEST") >= 2


def test_a_cpu_keeps_every_digit_of_float32():
    matrix, v = MATRIX.astype("f"), VECTORS[0].astype("f")
    image = jax.jit(precise(operators.Dense.matvec))(operators.Dense(matrix), v)
    exact, size = matrix.astype(float) @ v, np.abs(matrix) @ np.abs(v)
    assert image.dtype == np.float32 and np.all(np.abs(image - exact) < 1e-6 * size)
