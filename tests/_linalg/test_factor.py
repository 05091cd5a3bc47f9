"""The factorisation that follows a support."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxprox._linalg.factor import Factor
from tests.support import close


@pytest.mark.parametrize("size", [12, 133])
def test_the_factorisation_follows_coordinates_in_and_out(size):
    rng = np.random.default_rng(0)
    A, v = rng.standard_normal((200, size)), rng.standard_normal(size)
    H, factor, support = A.T @ A, Factor.empty(jnp.zeros(size)), np.zeros(size, bool)
    add, remove = jax.jit(Factor.added), jax.jit(Factor.removed)
    for j in np.uint32([*range(size), *rng.integers(0, size, 60)]):
        factor = remove(factor, H, j) if support[j] else add(factor, H, j, 0.5, 1e-12)
        support[j] = not support[j]
    step = np.linalg.solve(H[support][:, support] + 0.5 * np.eye(support.sum()), v[support])
    both = np.asarray(factor.solve(v))
    close((both[support], both[~support]), (step, H[~support][:, support] @ step), atol=1e-12)
