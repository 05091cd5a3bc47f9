"""A subclass or mixin that writes another formula is solved as it is written."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxprox as jp
from jaxprox import losses, operators, penalties
from tests.support import LABELS, N, P, X, Y, check_derivative, close, cvx_minimum

ONES = np.ones((5, 1))


class Pinball:
    def row_loss(self, z, y):
        return jnp.maximum(0.9 * (y - z), 0.1 * (z - y))


class Counts:
    def row_loss(self, z, y):
        return jnp.exp(z) - y * z


class Squares:
    def row_loss(self, z, y):
        return 50 * (z - y - 1) ** 2


def mixed(formula, parent):
    return type("Mixed", (formula, parent), {})


@pytest.mark.slow
def test_another_kink_in_a_loss_with_a_kink():
    class Upper(losses.Quantile):
        row_loss = Pinball.row_loss

    def solve(y):
        fit = jp.minimize(Upper(ONES, y))
        return jnp.append(fit.x, fit.value), fit

    slopes, fit = jax.jit(jax.jacobian(solve, has_aux=True))(np.array([1.0, 2, 3, 4, 10]))
    assert fit.converged
    close((fit.x, fit.value, slopes), (10, 0.6, [[0, 0, 0, 0, 1], [-0.02] * 4 + [0.08]]))


@pytest.mark.slow
def test_a_formula_with_two_kinks_and_a_curve_matches_cvxpy_and_differences():
    class Tube(losses.Quantile):
        def row_loss(self, z, y):
            return jnp.maximum(jnp.abs(z - y) - self.q, 0) + (z - y) ** 2 / 10

    def solve(parameters):
        y, width = parameters
        return jp.minimize(Tube(X, y, width, intercept=True), penalties.L1(0.02), tol=1e-12)

    fit, x, b = check_derivative(solve, (Y, 0.3)), cp.Variable(P), cp.Variable()
    r = X @ x + b - Y
    close(fit.value, cvx_minimum(cp.mean(cp.pos(cp.abs(r) - 0.3) + r**2 / 10) + cp.norm1(x) / 50))


class TotalOfCounts:
    def total(self, z, rows=slice(None)):
        return jnp.sum(jnp.exp(z) - self.y[rows] * z) / len(self.y)


@pytest.mark.slow
@pytest.mark.parametrize("formula", [Counts, TotalOfCounts])
def test_a_mixin_loses_the_centring_of_y(formula):
    g = mixed(formula, losses.LeastSquares)(np.zeros((3, 1)), [2, 3, 4], intercept=True)
    close(jp.minimize(g).x.intercept, np.log(3))


@pytest.mark.grid("Hinge", "Logistic")
@pytest.mark.parametrize(
    "name", ["Hinge", "Logistic", "Quantile", "Poisson", "Huber", "Probit", "Tweedie"]
)
def test_a_smooth_formula_in_any_parent(name):
    y = np.ones(N) if name == "Logistic" else 1.0 * LABELS  # One class is no obstacle to squares.
    fit = jp.minimize(mixed(Squares, getattr(losses, name))(X + 0.1, y + 0, intercept=True))
    close(np.append(*fit.x), np.linalg.lstsq(np.c_[X + 0.1, np.ones(N)], y + 1)[0], atol=1e-6)


def test_a_subclass_keeps_the_facts_of_a_formula_that_it_keeps_or_that_it_states():
    class Named(losses.LeastSquares):
        def describe(self):
            return "squares"

    class Stated(Squares, losses.Huber):
        quadratic = True

    class Changed(Counts, Stated):
        pass

    assert Named.quadratic and Named.depends_on_residual
    assert Stated.quadratic and not Stated.depends_on_residual and not Changed.quadratic


def test_a_loss_that_replaces_its_value_is_solved_by_autodiff():
    class Tilted(losses.Quadratic):
        def __call__(self, x):
            return super().__call__(x) + jnp.sum(x)

    close(jp.minimize(Tilted(np.eye(2), [-3.0, 2.0])).x, [2, -3])


@pytest.mark.slow
def test_a_value_that_is_only_handed_on_is_the_parents():
    class HandsOn:
        def __call__(self, x):
            return super().__call__(x)

    class Tilted(losses.Quantile):
        def __call__(self, x):
            return super().__call__(x) + jnp.sum(x)

    y = np.array([1.0, 2, 3, 4, 10])
    fit = jp.minimize(mixed(HandsOn, losses.Quantile)(ONES, y))
    assert fit.converged
    close(fit.x, 3)
    errors = jp.standard_errors(mixed(HandsOn, losses.LeastSquares)(ONES, y), None, np.array([4.0]))
    close(errors, np.std(y, ddof=1) / np.sqrt(5))
    with pytest.raises(TypeError, match="define row_loss instead"):
        jp.minimize(Tilted(ONES, y))


def test_an_operator_with_another_map_loses_its_parents_adjoint_and_orthogonality():
    class Doubled(operators.Haar):
        def forward(self, x):
            return 2 * super().forward(x)

    class Reversed(operators.SubsampledDCT):
        def forward(self, x):
            return super().forward(x[::-1])

    h = penalties.Composed(penalties.L1(0.5), Doubled(4, levels=2))
    close(h.prox(np.ones(4)), [0.5] * 4)
    A = Reversed(8, [1, 2])
    close(A.adjoint(Y[:2]) @ X[0], Y[:2] @ (A @ X[0]))


def test_a_formula_that_could_only_be_ignored_is_refused():
    class Scaled(operators.Dense):
        def forward(self, x):
            return 2 * x

    with pytest.raises(TypeError, match="defines row_loss"):
        mixed(Counts, losses.Cox)(X, Y, LABELS)
    with pytest.raises(TypeError, match="defines row_loss"):
        mixed(Squares, losses.SquareRoot)(X, Y)
    with pytest.raises(TypeError, match="defines forward"):
        losses.LeastSquares(Scaled(X), Y)
