"""Polyhedral problems, solved by the dual active-set and interior point methods."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxprox as jp
from benchmarks import programs
from benchmarks.stress import polyhedral
from jaxprox import losses, penalties, solvers
from jaxprox._jax.platform import as_accelerator
from jaxprox.penalties import Box, LinearConstraint
from tests.support import LABELS, P, X, Y, close, cvx_logistic, cvx_minimum

INF, SINGLE, DOUBLE = np.inf, np.float32, np.float64
CONVERGED, INFEASIBLE, UNBOUNDED = jp.Status.CONVERGED, jp.Status.INFEASIBLE, jp.Status.UNBOUNDED
LAYER = programs.layer(P, 2, 10, 16)


@jax.jit(static_argnums=5)
def _solve(Q, c, A, lower, upper, named=False):
    solver = solvers.AugmentedLagrangian() if named else None
    return jp.minimize(losses.Quadratic(Q, c), LinearConstraint(A, lower, upper), solver=solver)


def solve(dtype, *data, named=False):
    """With three unknowns and two rows, so that the cases share a program."""
    shapes = (3, 3), (3,), (2, 3), (2,), (2,)
    arrays = (np.full(shape, a, dtype) for a, shape in zip(data, shapes, strict=True))
    return _solve(*arrays, named)


def projecting(*a):
    return np.eye(3), -np.array(a, float)


VALLEY = [[1, -1, 0], [-1, 1, 0], [0, 0, 1]], [-1e-6, -1e-6, -1e6]
FIRST_TWICE = [[1, 0, 0], [1, 0, 0]], [-INF, 1], [0, INF]
HARD = {
    "a large coordinate": (SINGLE, *projecting(0, 1e5, 0), *FIRST_TWICE, INFEASIBLE),
    "a huge coordinate": (SINGLE, *projecting(0, 1e9, 0), *FIRST_TWICE, INFEASIBLE),
    "a small column": (DOUBLE, np.diag([1, 1e-16, 1]), [-1, 0, 0], [1, 1, 0], 2, 2, [1, 1, 0]),
    "a zero row": (
        *(DOUBLE, *projecting(1, 1, 0), [[0, 0, 0], [1e10, 0, 0]]),
        *([1, -INF], [INF, 1e12], INFEASIBLE),
    ),
    "a thin wedge": (
        *(SINGLE, *projecting(0, 0, 0), [[1, -1, 0], [-1, 1.001, 0]]),
        *([1, 0], INF, [1001, 1000, 0]),
    ),
    "a badly scaled row": (
        *(DOUBLE, *projecting(5, 0, 0), [[1, -1e4, 0], [0, 1, 0]]),
        *([-INF, 0], 0, [0, 0, 0]),
    ),
    "a slight ray": (DOUBLE, *VALLEY, [0, 0, 1], -INF, 1e7, UNBOUNDED),
    "a slight ray that ends": (
        *(DOUBLE, *VALLEY, [[0, 0, 1], [1, 0, 0]]),
        *(-INF, 1e7, [1e7, 1e7, 1e6]),
    ),
    "a ray and no point": (DOUBLE, 0, [0, -1, 0], *FIRST_TWICE, INFEASIBLE),
    "negative curvature": (DOUBLE, np.diag([1, -1, 1]), -1, [1, 0, 0], 0, 0, UNBOUNDED),
    "a saddle that a constraint cuts": (
        *(DOUBLE, np.diag([1, -0.5, 1]), -1, [1, -1, 0]),
        *(0, 0, [4, 4, 1]),
    ),
}


@pytest.mark.slow_for("a small column")
@pytest.mark.parametrize("name", HARD)
def test_hard_programs(name):
    *data, answer = HARD[name]
    fit = solve(*data)
    if isinstance(answer, jp.Status):
        assert fit.status == answer and np.isnan(fit.x).all() and np.isnan(fit.multipliers[0]).all()
    else:
        assert fit.converged
        close(fit.x, answer, atol=1e-12, rtol=1e-4 if data[0] == SINGLE else 1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("name", [name for name in HARD if "ray" not in name])
def test_the_augmented_lagrangian_is_right_on_them_or_says_so(name):
    *data, answer = HARD[name]
    fit = solve(*data, named=True)
    assert fit.status != INFEASIBLE or answer is INFEASIBLE
    if fit.converged:
        assert not isinstance(answer, jp.Status)
        close(fit.x, answer, atol=1e-6, rtol=1e-3)


def test_a_small_column_of_least_squares_hides_no_violation():
    g = losses.LeastSquares(np.diag([1, 1e-8]), [1.0, 0])
    close(jp.minimize(g, LinearConstraint([1.0, 1], 2, 2)).x, [1, 1])


@pytest.mark.slow
def test_bounds_alone_can_leave_a_quadratic_unbounded():
    with pytest.warns(jp.ConvergenceWarning, match="UNBOUNDED.*feasible ray"):
        fit = jp.minimize(losses.Quadratic(*VALLEY), Box(upper=[INF, INF, 1e7]))
    assert fit.status == UNBOUNDED


@pytest.mark.slow
@pytest.mark.as_user
def test_a_decision_layer_converges_in_float32_however_small_its_ridge():
    rng = np.random.default_rng(0)
    A, costs = np.r_[rng.random((6, 10)), np.ones((1, 10))], rng.standard_normal((200, 10))
    lower, upper = np.r_[np.full(6, -INF), 3], np.r_[0.3 * A[:6].sum(1) + 0.1 * rng.random(6), 3]

    def decide(ridge, c):
        g = losses.Quadratic(ridge * jnp.eye(10, dtype=SINGLE), c)
        return jp.minimize(g, Box(0, 1) + LinearConstraint(A, lower, upper))

    run = jax.jit(jax.vmap(decide, (None, 0)))
    for ridge in (0.1, 0.01, 1e-4, 0):
        fits, x = run(SINGLE(ridge), costs.astype(SINGLE)), cp.Variable((5, 10))
        assert fits.converged.all() and fits.x.dtype == SINGLE and fits.stats.iterations.max() == 1
        assert fits.x.min() == 0 and fits.x.max() == 1
        each = [rule for row in x for rule in (A @ row <= upper, cp.sum(row) == 3)]
        objective = ridge / 2 * cp.sum_squares(x) + cp.sum(cp.multiply(costs[:5], x))
        cvx_minimum(objective, [x >= 0, x <= 1, *each])
        close(fits.x[:5], x.value, atol=1e-4)


@pytest.mark.slow
def test_a_linear_function_stays_at_its_own_answer_and_says_when_it_has_none():
    def run(most, x0):
        h = Box(0, most) + LinearConstraint(jnp.array([1, 1, 0.0]), upper=1.5)
        return jp.minimize(lambda x: x @ np.array([-3.0, -2, -1]), h, x0)

    fit = run(np.ones(3), np.array([1, 0.5, 1]))
    close(fit.x, [1, 0.5, 1], atol=1e-15)
    with pytest.warns(jp.ConvergenceWarning, match="STALLED"):
        run(np.array([1, 1, INF]), np.zeros(3))


@pytest.mark.slow
def test_a_smooth_loss_with_every_kind_of_polyhedral_term():
    rows, x, b = LAYER.A[2:5], cp.Variable(P), cp.Variable()
    h = penalties.ElasticNet(0.02, 0.7) + Box(-0.6, 0.5) + LinearConstraint(np.ones(P), 0.1, 0.1)
    h += LinearConstraint(rows, upper=-0.2) + penalties.Composed(penalties.L1(0.01), LAYER.A[5:])
    fit = jp.minimize(losses.Logistic(X, LABELS, intercept=True), h)
    own = 0.014 * cp.norm1(x) + 0.003 * cp.sum_squares(x) + 0.01 * cp.norm1(LAYER.A[5:] @ x)
    constraints = [cp.sum(x) == 0.1, rows @ x <= -0.2, x >= -0.6, x <= 0.5]
    close(fit.value, cvx_minimum(cvx_logistic(X @ x + b) + own, constraints))
    close(fit.x.coef, x.value, atol=1e-5)
    close(fit.multipliers, tuple(each.dual_value for each in constraints[:2]), atol=1e-5)
    assert np.array_equal(fit.x.coef == 0, np.abs(x.value) < 1e-6) and fit.stats.iterations < 10


@pytest.mark.slow
def test_a_function_whose_domain_ends_at_a_bound():
    c, simplex = (
        np.array([1.0, 5, 10]),
        penalties.NonNegative() + LinearConstraint(np.ones(3), 1, 1),
    )
    fit = jp.minimize(lambda x: x @ (jnp.log(x) + c), simplex, np.ones(3))
    close(fit.x, jax.nn.softmax(-c), atol=0, rtol=1e-7)


@pytest.mark.slow
def test_separable_classes_under_a_constraint_have_no_minimiser():
    g = losses.Logistic(X.astype(SINGLE), X[:, 0] > X[:, 1])
    with pytest.warns(jp.ConvergenceWarning, match="STALLED"):
        jp.minimize(g, LinearConstraint(np.ones(P), 0, 0))


@pytest.mark.slow
def test_a_ridge_of_infinity_holds_its_coordinate_at_zero():
    weights, x = np.r_[INF, np.zeros(P - 1)], cp.Variable(P)
    fit = jp.minimize(losses.Quantile(X, Y), penalties.Ridge(weights))
    close(fit.value, cvx_minimum(cp.mean(cp.abs(X @ x - Y)) / 2, [x[0] == 0]))
    assert fit.x[0] == 0


def layer(c):
    return jp.minimize(losses.Quadratic(LAYER.Q, c), LinearConstraint(*LAYER[2:5]))


def test_a_batch_factorises_what_it_shares_once():
    def factorised(jaxpr):
        """The shapes that Cholesky's method gets, outside any loop."""
        for eqn in jaxpr.eqns:
            if eqn.primitive.name == "cholesky":
                yield eqn.invars[0].aval.shape
            elif eqn.primitive.name == "jit":
                yield from factorised(eqn.params["jaxpr"])

    assert set(factorised(jax.make_jaxpr(jax.vmap(layer))(LAYER.c))) == {(P, P)}


@pytest.mark.slow
def test_an_accelerator_takes_a_few_interior_points_to_the_same_answers():
    on_cpu = jax.jit(jax.vmap(layer))(LAYER.c)
    with as_accelerator(True):
        fits = jax.jit(jax.vmap(layer))(LAYER.c)
    assert fits.converged.all() and fits.stats.inner_iterations.max() <= 15
    close((fits.x, fits.multipliers), (on_cpu.x, on_cpu.multipliers), atol=1e-10)


@pytest.mark.grid("float32-quadratic", "float64-warm start", "float32-wild responses")
@pytest.mark.parametrize("form", polyhedral.FORMS)
@pytest.mark.parametrize("dtype", [SINGLE, DOUBLE])
def test_a_slice_of_the_stress_run(dtype, form):
    tally, lines = polyhedral.outcomes(polyhedral.Program(form, (12, 10), dtype), range(40))
    assert not any("FALSELY" in line for line in lines)
    assert tally[f"solvable, {dtype.__name__}", "converged"] >= 25 and len(lines) <= 1


@pytest.mark.slow
def test_a_nearly_piecewise_linear_loss_takes_few_steps():
    def solve(y, delta):
        return jp.minimize(losses.Huber(X, y, delta), LinearConstraint(np.ones(P), 0, 0))

    responses = Y + np.random.default_rng(0).standard_normal((20, Y.size)) + 1e3
    fits, x = jax.jit(jax.vmap(solve))(responses, np.geomspace(0.01, 1, 20)), cp.Variable(P)
    assert fits.converged.all() and fits.stats.iterations.max() < 50
    best = cvx_minimum(cp.mean(cp.huber(X @ x - responses[-1], 1.0)) / 2, [cp.sum(x) == 0])
    close(fits.value[-1], best, rtol=1e-9)
