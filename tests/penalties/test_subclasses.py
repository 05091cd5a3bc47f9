"""A subclass or mixin that writes another formula is solved as it is written."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxprox as jp
from jaxprox import losses, penalties, solvers
from jaxprox.penalties.base import Pieces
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


@pytest.mark.slow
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


class Selecting:
    def leaf_prox(self, x, step):
        t = step * self.lam
        return jnp.select([x > t, x < -t], [x - t, x + t], 0.0)


class Mapping:
    def leaf_prox(self, x, step):
        def one(a, t):
            candidates = jnp.stack([0 * a, a - t, a + t])
            return candidates[jnp.argmin(t * jnp.abs(candidates) + (candidates - a) ** 2 / 2)]

        return jax.vmap(one)(x, step * self.lam)


class Absolute(penalties.Separable):
    def __init__(self, lam):
        self.lam = lam

    def leaf_value(self, x):
        return jnp.sum(self.lam * jnp.abs(x))

    def leaf_prox(self, x, step):
        return x - jnp.clip(x, -step * self.lam, step * self.lam)


@pytest.mark.parametrize(
    ("formula", "parent", "separable"),
    [(Selecting, penalties.L1, True), (Mapping, Absolute, True), (Mapping, penalties.L1, False)],
)
def test_another_way_to_write_a_separable_prox(formula, parent, separable):
    h, u = type("Mixed", (formula, parent), {})(1.0), np.array([3.0, -3, 0.5])
    assert Bound.of(h, u.shape, float).exact.separable == separable
    close((h.prox(u), h.prox(u, np.array([1, 2, 0.25]))), ([2, -2, 0], [2, -1, 0.25]))


@pytest.mark.parametrize(
    "prox",
    [
        lambda x: x - jnp.max(x),
        lambda x: jnp.sum(jnp.abs(x[:, None] - x[None, :]), axis=0),
        lambda x: jnp.concatenate([x[1:], x[:1]]),
    ],
)
def test_a_prox_that_mixes_entries_is_not_taken_as_separable(prox):
    h = type("Mixed", (penalties.L1,), {"leaf_prox": lambda self, x, step: prox(x)})(1.0)
    assert not Bound.of(h, (3,), float).exact.separable


def test_unequal_slopes_and_constant_bounds_in_a_sum():
    class Lopsided(Absolute):
        def pieces(self):
            return Pieces(-self.lam, self.lam / 3, lower=-2.0)

        def leaf_value(self, x):
            return jnp.sum(self.pieces().values(x))

        def leaf_prox(self, x, step):
            return self.pieces().prox(x, step)

        constrains = True

    h = Lopsided(1.0) + penalties.Ridge(1.0)
    close(h.prox(np.array([-9, -3, 3, -0.5, 0.2])), [-2, -1, 4 / 3, 0, 0])
    assert Bound.of(h + penalties.NonNegative(), (5,), float).exact.pieces().lower == 0
