"""Complex measurements of a real x."""

import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from jax.experimental import sparse
from sklearn.linear_model import Lasso

import jaxprox as jp
from jaxprox import losses, operators, penalties
from tests.support import OFFSET, WEIGHTS, N, P, X, Y, check_derivative, close

DESIGN, RESPONSE = X + 1j * X[::-1], Y + 1j * OFFSET + 1
KINDS = {
    "array": lambda: DESIGN,
    "list": DESIGN.tolist,
    "dense": lambda: operators.Dense(DESIGN),
    "scipy": lambda: scipy.sparse.csr_array(DESIGN),
    "bcoo": lambda: sparse.BCOO.fromdense(DESIGN),
    "function": lambda: operators.Function(lambda x: DESIGN @ x, P),
}


@pytest.mark.parametrize("kind", KINDS)
def test_the_loss_is_half_the_mean_squared_modulus(kind):
    g = losses.LeastSquares(
        KINDS[kind](), RESPONSE, intercept=True, sample_weight=WEIGHTS, offset=1j
    )
    z = DESIGN @ X[0] + 0.3 + 1j
    close(g((X[0], 0.3)), np.average(np.abs(z - RESPONSE) ** 2, weights=WEIGHTS) / 2)
    close(g.predict((X[0], 0.3)), z)
    close(g.predict((X[0], 0.3), DESIGN[:3], offset=0.0), z[:3] - 1j)


def test_the_solution_is_that_for_stacked_real_and_imaginary_parts():
    stacked = (np.concatenate([a.real, a.imag]) for a in (DESIGN, RESPONSE))
    theirs = Lasso(0.1 / 2, fit_intercept=False, tol=1e-14).fit(*stacked)
    close(jp.minimize(losses.LeastSquares(DESIGN, RESPONSE), penalties.L1(0.1)).x, theirs.coef_)


@pytest.mark.slow
def test_fourier_measurements_and_their_derivative():
    def solve(phase):
        A = operators.Function(lambda x: jnp.fft.fft(x) * jnp.exp(1j * phase), P)
        return jp.minimize(losses.LeastSquares(A, np.fft.fft(X[0])), penalties.L1(0.1))

    x = check_derivative(solve, 0.2).x
    kept = np.cos(0.2) * X[0]  # The transform is √P times a unitary one.
    close(x, np.sign(kept) * np.maximum(np.abs(kept) - 0.1, 0))


@pytest.mark.slow
def test_a_fold_holds_whole_measurements():
    result = jp.cross_validate(
        losses.LeastSquares(DESIGN, RESPONSE), penalties.L1, [1e3], np.arange(N) % 2
    )
    close(result.losses[:, 0], [np.mean(np.abs(RESPONSE[k::2]) ** 2) / 2 for k in range(2)])


def test_the_adjoint_is_that_of_a_map_from_real_vectors():
    close(KINDS["function"]().adjoint(RESPONSE), (DESIGN.conj().T @ RESPONSE).real)


@pytest.mark.parametrize("kind", ["array", "dense", "scipy", "function"])
def test_other_losses_refuse_complex_data(kind):
    with pytest.raises(TypeError, match="X is complex"):
        losses.Huber(KINDS[kind](), Y)
