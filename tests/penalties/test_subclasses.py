"""A subclass or mixin that writes another formula is solved as it is written."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxprox as jp
from jaxprox import losses, penalties, solvers
from jaxprox.penalties.bound import Bound
from tests.penalties.catalogue import CATALOGUE
from tests.support import X, Y, close, l1_violation


class Squares:
    def leaf_value(self, x):
        return jnp.sum(x * x) / 2

    def leaf_prox(self, x, step):
        return x / (1 + step)


class Doubled:
    def leaf_value(self, x):
        return 2 * super().leaf_value(x)

    def leaf_prox(self, x, step):
        return super().leaf_prox(x, 2 * step)


def mixed(formula, name):
    h = CATALOGUE[name].build(*CATALOGUE[name].parameters)
    return h, object.__new__(type("Mixed", (formula, type(h)), {})).replace(**vars(h))


@pytest.mark.parametrize("name", CATALOGUE)
def test_no_part_of_any_parents_formula_is_left(name):
    shape = CATALOGUE[name].shape
    exact, coupled, remainder = Bound.of(mixed(Squares, name)[1], shape, float).convexified()
    assert not (coupled or remainder or exact.piecewise_quadratic or exact.fixed_kinks)
    u = X[0, : np.prod(shape)].reshape(shape)
    close((exact.value(u), exact.prox(u, np.ones(shape))), (np.sum(u * u) / 2, u / 2))


@pytest.mark.parametrize("name", CATALOGUE)
@pytest.mark.slow_for(*(CATALOGUE.keys() - {"group", "variation_1d", "shifted"}))
def test_a_subclass_can_build_on_any_parents_formula(name):
    (h, doubled), shape = mixed(Doubled, name), CATALOGUE[name].shape
    u = X[0, : np.prod(shape)].reshape(shape)
    found, wanted = jax.jit(lambda u: (doubled.prox(u, 0.5), h.prox(u, 1.0)))(u)
    close(found, wanted)


def test_a_ridge_in_mcp():
    class Convex(penalties.MCP):
        leaf_value, leaf_prox = Squares.leaf_value, Squares.leaf_prox

    close(jp.minimize(losses.LeastSquares(np.eye(2), [9, 3]), Convex(1)).x, [3, 1])


def test_a_kink_that_moves_with_a_parameter():
    class Centred(penalties.L1):
        def __init__(self, lam, centre):
            super().__init__(lam)
            self.centre = centre

        def leaf_value(self, x):
            return super().leaf_value(x - self.centre)

        def leaf_prox(self, x, step):
            return self.centre + super().leaf_prox(x - self.centre, step)

    g = losses.Quadratic(np.eye(2), [-5, -1.2])
    close(jax.jit(jax.jacobian(lambda c: jp.minimize(g, Centred(1, c)).x))(1.0), [0, 1])


def test_a_subclass_of_a_separable_penalty_is_separable_just_if_its_formula_is():
    class Norm(penalties.L1):
        def leaf_value(self, x):
            return self.lam * jnp.linalg.norm(x)

        def leaf_prox(self, x, step):
            return x * jnp.maximum(1 - step * self.lam / jnp.linalg.norm(x), 0)

    design = X * np.geomspace(0.5, 2, 8)
    g, twice = losses.LeastSquares(design, Y), type("Twice", (Doubled, penalties.L1), {})(0.05)
    x = np.asarray(jp.minimize(g, Norm(0.2)).x)
    close(design.T @ (design @ x - Y) / 48, -0.2 * x / np.linalg.norm(x))
    x = np.asarray(jp.minimize(g, twice, solver=solvers.CoordinateDescent()).x)
    assert l1_violation(design.T @ (design @ x - Y) / 48, x, 0.1) < 1e-8
    assert jp.plan(losses.LeastSquares(np.tile(X, 80), Y), twice).working_set
