import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.fft
import scipy.ndimage
import scipy.sparse as sp
from jax.experimental import sparse as jsparse

import jaxprox as jp
from jaxprox import losses, operators, penalties
from tests.support import close, l1_violation

rng = np.random.default_rng(0)
IMAGE, KERNEL = rng.standard_normal((4, 8)), rng.standard_normal((3, 4))
MATRIX = rng.standard_normal((40, 30)) * (rng.random((40, 30)) < 0.1)
MATRIX[:, 3], MATRIX[5], MATRIX[:, 7] = 1, 0, 0  # A full column, an empty row and column.


def haar(n):
    return np.vstack([np.kron(np.eye(n // 2), pair) for pair in ([1, 1], [1, -1])]) / np.sqrt(2)


def two_levels(x):
    x = haar(4) @ x @ haar(8).T
    x[:2, :4] = haar(2) @ x[:2, :4] @ haar(4).T
    return x


def doubled(matrix):
    """COO with every entry split in two, in shuffled order."""
    coo = sp.coo_array(matrix)
    order = rng.permutation(2 * coo.nnz) % coo.nnz
    return sp.coo_array((coo.data[order] / 2, (coo.row[order], coo.col[order])), coo.shape)


OPERATORS = {
    "dense": (lambda: operators.Dense(MATRIX), MATRIX.__matmul__),
    "function": (
        lambda: operators.Function(lambda x: jnp.cumsum(x, 1), (4, 8)),
        lambda x: x.cumsum(1),
    ),
    "dct": (
        lambda: operators.SubsampledDCT((4, 8), [0, 5, 17]),
        lambda x: scipy.fft.dctn(x, norm="ortho").ravel()[[0, 5, 17]],
    ),
    "convolution": (
        lambda: operators.Convolution(KERNEL, (4, 8)),
        lambda x: scipy.ndimage.convolve(x, KERNEL, mode="wrap"),
    ),
    "haar": (lambda: operators.Haar((4, 8), 2), two_levels),
    "differences": (
        lambda: operators.FiniteDifferences((4, 8)),
        lambda x: np.append(np.diff(x, axis=0), np.diff(x, axis=1)),
    ),
}
for convert in (
    sp.csr_matrix,
    sp.csc_array,
    doubled,
    jsparse.BCOO.fromdense,
    jsparse.BCSR.fromdense,
):
    OPERATORS[convert.__qualname__] = (
        lambda c=convert: operators.Sparse(c(MATRIX)),
        MATRIX.__matmul__,
    )


@pytest.mark.parametrize("name", OPERATORS)
def test_products_match_a_reference_and_the_adjoint(name):
    build, reference = OPERATORS[name]
    A = build()
    x, r = rng.standard_normal(A.input_shape), rng.standard_normal(A.output_shape)
    forward, backward = jax.jit(lambda A: (A @ x, A.adjoint(r)))(A)
    close(forward, reference(x))
    close(np.vdot(forward, r), np.vdot(x, backward))


def test_a_traced_bcoo_with_duplicates_and_padding_is_differentiable():
    coo, x = doubled(MATRIX), rng.standard_normal(30)
    indices = np.vstack([np.column_stack(coo.coords), [40, 30]])

    def total(data, indices):
        return jnp.sum(operators.Sparse(jsparse.BCOO((data, indices), shape=(40, 30))) @ x)

    value, gradient = jax.jit(jax.value_and_grad(total))(np.append(coo.data, 9), indices)
    close((value, gradient), (np.sum(MATRIX @ x), np.append(x[coo.col], 0)))


def test_sparse_memory_follows_the_nonzeros_despite_a_full_column():
    matrix = sp.hstack([np.ones((5000, 1)), sp.random_array((5000, 3000), density=1e-3, rng=0)])
    stored = sum(
        leaf.nbytes for leaf in jax.tree.leaves(losses.LeastSquares(matrix, np.ones(5000)))
    )
    assert stored < 80 * matrix.nnz


def test_a_sample_of_sparse_rows_follows_the_nonzeros_despite_a_full_row():
    matrix = sp.vstack([np.ones((1, 3000)), sp.random_array((500, 3000), density=1e-3, rng=0)])
    first, second = np.append([0, 0, 500], rng.integers(0, 501, 397)), rng.integers(0, 400, 40)
    x, r = rng.standard_normal(3000), rng.standard_normal(40)

    def sampled(A):
        sample = A.rows(jnp.asarray(first))
        again = sample.rows(jnp.asarray(second))
        return sample, (sample @ x, again @ x, again.adjoint(r), again.to_matrix(float))

    sample, products = jax.jit(sampled)(operators.Sparse(matrix))
    rows = matrix.toarray()[first]
    close(products, (rows @ x, rows[second] @ x, r @ rows[second], rows[second]))
    assert sum(leaf.nbytes for leaf in jax.tree.leaves(sample)) < 80 * matrix.nnz


@pytest.mark.slow
def test_a_sparse_design_is_solved_on_working_sets_and_differentiated():
    X = sp.hstack(
        [
            np.ones((900, 1)) + rng.random((900, 1)),
            sp.random_array((900, 9000), density=0.005, rng=0),
        ]
    ).tocsr()
    y = X[:, :20] @ (5 * rng.standard_normal(20)) + rng.standard_normal(900)

    def fit(lam, g):
        solution = jp.minimize(g, penalties.L1(lam))
        return jnp.sum(solution.x.coef), solution

    g = losses.LeastSquares(X, y, intercept=True)
    slope, solution = jax.jit(jax.grad(fit, has_aux=True))(0.005, g)
    coef, intercept = jax.device_get(solution.x)
    residual = X @ coef + intercept - y
    assert solution.converged and abs(residual.mean()) < 1e-9
    assert l1_violation(X.T @ residual / 900, coef, 0.005) < 1e-9
    active = X[:, coef != 0].toarray()
    close(
        slope,
        -np.linalg.solve(np.cov(active.T, bias=True), np.sign(coef[coef != 0])).sum(),
        rtol=1e-6,
    )


@pytest.mark.slow
def test_an_image_is_restored_with_no_matrix():
    blur, wavelets = (
        operators.Convolution(np.ones((3, 3)) / 9, (32, 32)),
        operators.Haar((32, 32), 2),
    )
    image = np.kron(rng.standard_normal((8, 8)), np.ones((4, 4)))
    g = losses.StudentT(blur, scipy.ndimage.uniform_filter(image, mode="wrap"))
    solution = jp.minimize(g, penalties.Composed(penalties.L1(1e-5), wavelets))
    gradient, x = jax.jit(lambda x: (wavelets @ jax.grad(g)(x), wavelets @ x))(solution.x)
    assert l1_violation(gradient, np.round(x, 12), 1e-5) < 1e-10
    close(solution.x, image, atol=0.05)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: operators.Function(jnp.sin, 3), "linear"),
        (lambda: operators.Function(lambda x: x + 1, 3), "linear"),
        (lambda: operators.Haar(6, 2), "divisible"),
        (lambda: operators.SubsampledDCT(4, [4]), "indices"),
        (lambda: operators.Convolution(KERNEL, 8), "kernel"),
        (lambda: operators.Haar(4) @ np.ones(6), r"\(6,\).*\(4,\)"),
    ],
)
def test_bad_operators_are_refused(build, message):
    with pytest.raises((ValueError, TypeError), match=message):
        build()


def test_sums_by_slabs_match_numpy_alone_batched_and_differentiated():
    rng = np.random.default_rng(0)
    matrix, r = rng.standard_normal((2**15 + 5, 64)), rng.standard_normal((2**15 + 5, 2))
    A = operators.Dense(matrix)
    close(jax.jit(type(A).column_squares)(A, r), (matrix**2).T @ r)
    gradient = jax.jit(type(A).gradient)
    close(gradient(A, r[:, 0]), r[:, 0] @ matrix)
    close(jax.vmap(gradient, (None, 1))(A, r), r.T @ matrix)
    close(jax.grad(lambda r: gradient(A, r).sum())(r[:, 0]), matrix.sum(axis=1))


@pytest.mark.parametrize(("boundary", "mode"), [("zero", "constant"), ("reflect", "reflect")])
def test_convolution_at_the_edges_is_scipys(boundary, mode):
    kernel, x, r = (
        np.random.default_rng(k).normal(size=s) for k, s in enumerate([(4, 3), (5, 6), (5, 6)])
    )
    A = operators.Convolution(kernel, x.shape, boundary)
    image, back = jax.jit(lambda: (A @ x, A.adjoint(r)))()
    close(image, scipy.ndimage.convolve(x, kernel, mode=mode))
    close(np.sum(back * x), np.sum(image * r))
