"""Running sums."""

import jax
import jax.numpy as jnp
from jax.test_util import check_grads

from jaxprox._linalg.recurrence import running_sum
from tests.support import WEIGHTS, N, Y, close


def test_a_running_sum_and_its_derivatives():
    decay, expected = WEIGHTS / 2, Y.copy()
    for i in range(1, N):
        expected[i] += decay[i] * expected[i - 1]
    close(jax.jit(running_sum)(decay, Y), expected, atol=1e-13)
    check_grads(jax.jit(running_sum), (jnp.asarray(decay), jnp.asarray(Y)), order=1)
