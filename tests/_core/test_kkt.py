"""Multipliers, and the exact and smoothed derivatives of constrained solutions."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize

import jaxprox as jp
from benchmarks import programs
from jaxprox import losses, operators, penalties, solvers
from jaxprox.penalties import Box, LinearConstraint
from tests.support import LABELS, P, X, Y, check_derivative, close, cvx_minimum

QP = programs.layer(P, 2, 4, 1)
C, EQUAL, UNEQUAL = QP.c[0], (QP.A[:2], QP.upper[:2]), (QP.A[2:], QP.upper[2:])


def with_multipliers(fit):
    """For `check_derivative` to see them too."""
    return fit.replace(x=(fit.x, fit.multipliers))


@pytest.mark.parametrize(
    "solver",
    [None, solvers.AugmentedLagrangian(), solvers.FISTA()],
    ids=["default", "lagrangian", "named"],
)
@pytest.mark.slow
def test_multipliers_are_cvxpys_duals_in_the_order_written_and_have_derivatives(solver):
    def solve(parameters):
        Q, c, G, lower, E, b = parameters
        h = LinearConstraint(G, lower) + penalties.L1(0.3) + LinearConstraint(E, b, b)
        return with_multipliers(jp.minimize(losses.Quadratic(Q, c), h, solver=solver, tol=1e-12))

    G, lower, x = -100 * UNEQUAL[0], -100 * UNEQUAL[1], cp.Variable(P)
    found, multipliers = check_derivative(solve, (QP.Q, C, G, lower, *EQUAL)).x
    constraints = [G @ x >= lower, EQUAL[0] @ x == EQUAL[1]]
    cvx_minimum(cp.quad_form(x, QP.Q) / 2 + C @ x + 0.3 * cp.norm1(x), constraints)
    close(found, x.value, atol=1e-6)
    close(multipliers, (-constraints[0].dual_value, constraints[1].dual_value), atol=1e-6)
    assert multipliers[0].min() < 0 == multipliers[0].max()


@pytest.mark.slow
def test_the_shapes_of_multipliers():
    a, g = np.arange(8.0).reshape(4, 2), losses.Quadratic(np.eye(4), -np.arange(4.0))
    fit = jp.minimize(
        lambda x: jnp.sum((x - a) ** 2) / 2, LinearConstraint(np.ones(4), 0, 0), 0 * a
    )
    close(fit.multipliers, ([[3.0, 4.0]],))
    rotated = LinearConstraint(operators.Haar(4, levels=2), upper=0.0)
    fit = jp.minimize(g, rotated)
    close(fit.multipliers[0], np.maximum(rotated.operator @ np.arange(4.0), 0))
    close(penalties.Composed(rotated, np.eye(4)).prox(np.arange(4.0)), fit.x)
    fit = jp.minimize(g, LinearConstraint(np.zeros((0, 4)), np.zeros(0), 1.0))
    assert fit.multipliers[0].shape == (0,) and fit.x.tolist() == [0, 1, 2, 3]
    assert jp.minimize(g, penalties.L1(1.0)).multipliers == ()
    path = jp.path(g, lambda lam: penalties.L1(lam) + LinearConstraint(np.ones(4), 0, 0), [9, 0.0])
    close(path.nearest(0.0).multipliers, ([1.5],))


@pytest.mark.parametrize("named", [False, True], ids=["default", "lagrangian"])
@pytest.mark.grid
def test_soft_rows_cost_their_violation(named):
    solver = solvers.AugmentedLagrangian() if named else None
    A, x, costs = np.r_[UNEQUAL[0], -UNEQUAL[0][:1]], cp.Variable(P), np.array([0.2, 9, 0.05, 3])
    upper = np.r_[UNEQUAL[1], -UNEQUAL[1][0] - 1]  # The first and last rows can't both hold.

    def solve(parameters):
        upper, costs = parameters
        h = LinearConstraint(A, upper=upper, violation_cost=jnp.append(costs, np.inf))
        return with_multipliers(jp.minimize(losses.Quadratic(QP.Q, C), h, solver=solver, tol=1e-12))

    fit = check_derivative(solve, (upper, costs))
    objective = cp.quad_form(x, QP.Q) / 2 + C @ x + costs @ cp.pos(A[:4] @ x - upper[:4])
    close(fit.value, cvx_minimum(objective, [A[4] @ x <= upper[4]]))
    close(fit.x[1][0][0], costs[0])


def test_bad_costs_and_smoothing_are_refused():
    g, bounded = losses.LeastSquares(X, Y), penalties.GroupLasso(1.0, np.arange(P) // 2) + Box(0, 1)
    for message, call in {
        "violation_cost must be non-negative": lambda: LinearConstraint(X, violation_cost=-1),
        "violation_cost has shape": lambda: LinearConstraint(X, violation_cost=[1, 2]),
        "smoothing must be finite": lambda: jp.minimize(g, Box(0, 1), smoothing=-1),
        "smoothing must be a scalar": lambda: jp.minimize(g, Box(0, 1), smoothing=[1, 2]),
        "smoothing needs a polyhedral h": lambda: jp.minimize(g, bounded, smoothing=1),
    }.items():
        with pytest.raises(ValueError, match=message):
            call()


@pytest.mark.slow
def test_at_a_degenerate_vertex_the_derivative_is_one_sided():
    @jax.jit
    @jax.jacobian
    def moves(total, ridge):
        g = losses.Quadratic(ridge * jnp.eye(3), [-3.0, 1, 2])
        return jp.minimize(g, Box(0, 1) + LinearConstraint(np.ones(3), total, total)).x

    for ridge in (1.0, 0.0):
        assert np.round(moves(1.0, ridge), 12).tolist() in ([1, 0, 0], [0, 1, 0])


@pytest.mark.slow
def test_repeated_rows_and_columns_give_the_derivative_of_least_norm():
    def solve(y, total):
        h = LinearConstraint([[0, 0, 1.0], [0, 0, 2.0]], *[jnp.array([1, 2]) * total] * 2)
        return jp.minimize(losses.LeastSquares(np.array([[1.0, 1e3, 1.0]]), y), h).x

    by_y, by_total = jax.jit(jax.jacobian(solve, (0, 1)))(np.array([5.0]), 1.0)
    shortest = np.array([1, 1e3, 0]) / (1 + 1e6)
    close((by_y[:, 0], by_total), (shortest, [0, 0, 1] - shortest), atol=1e-10)


@pytest.mark.slow
def test_second_derivatives_and_a_failure_in_a_batch():
    def value(total, y):
        h = Box(-1, 1) + LinearConstraint(np.ones(P), total, total)
        fit = jp.minimize(losses.Logistic(X * y, LABELS), h)
        return jnp.where(fit.converged, fit.value, 0), fit.multipliers[0][0]

    slope = jax.jit(jax.grad(value, has_aux=True))
    close(slope(0.5, 1.0)[0], -slope(0.5, 1.0)[1])
    difference = (slope(0.5 + 1e-5, 1.0)[0] - slope(0.5 - 1e-5, 1.0)[0]) / 2e-5
    close(jax.jit(jax.hessian(lambda total: value(total, 1.0)[0]))(0.5), difference, atol=1e-6)
    shared = jax.jit(jax.grad(lambda y, totals: jax.vmap(value, (0, None))(totals, y)[0].sum()))
    close(shared(1.0, np.array([0.5, 99])), shared(1.0, np.array([0.5, 0.5])) / 2)


def central_point(objective, c, mu, total):
    """The minimiser with the barrier of 0 ≤ x ≤ 1 and x₀ + 2x₁ ≤ 1.2, on Σx = total."""

    def barrier(u):
        x = jnp.append(u, total - u.sum())
        slacks = jnp.concatenate([x, 1 - x, 1.2 - x[:1] - 2 * x[1:2]])
        return jnp.where(slacks.min() > 0, objective(x, c) - mu * jnp.log(slacks).sum(), jnp.inf)

    derivatives = {"jac": jax.grad(barrier), "hess": jax.hessian(barrier)}
    u = scipy.optimize.minimize(barrier, [0.4, 0.3], method="trust-exact", **derivatives).x
    for _ in range(2):
        u = u - np.linalg.solve(derivatives["hess"](u), derivatives["jac"](u))
    return np.append(u, total - u.sum())


@pytest.mark.parametrize("kind", ["linear", "curved"])
@pytest.mark.grid("curved")
def test_smoothing_keeps_x_and_gives_it_the_derivative_of_the_barrier_problem(kind):
    def objective(x, c):
        return x @ c + (kind == "curved") * jnp.sum(jnp.exp(x)) / 10

    def solve(c, total, mu):
        h = Box(0, 1) + LinearConstraint([[1, 2, 0], [1, 1, 1]], [-np.inf, total], [1.2, total])
        g = (lambda x: objective(x, c)) if kind == "curved" else losses.Quadratic(0 * np.eye(3), c)
        return (jp.minimize(g, h, np.zeros(3), smoothing=mu).x,) * 2

    run, c = jax.jit(jax.jacobian(solve, (0, 1), has_aux=True)), np.array([-3.0, -2, -1])
    (exact, _), vertex = run(c, 1.5, 0.0)
    close((exact, vertex), (0, [1, 0.1, 0.4]), atol=1e-12)
    for mu in (0.1, 1e-3):
        (by_c, by_total), x = run(c, 1.5, mu)
        assert np.array_equal(x, vertex)
        v, w = np.array([1, -2, 0.5]), 0.3
        ahead, behind = (
            central_point(objective, c + h * v, mu, 1.5 + h * w) for h in (1e-5, -1e-5)
        )
        close(by_c @ v + by_total * w, (ahead - behind) / 2e-5, atol=1e-7)
    assert np.isnan(run(c, 1.5, -1.0)[1]).all()


@pytest.mark.slow
def test_smoothing_in_float32_on_a_simplex_and_beside_a_kink():
    def on_simplex(c):
        return jp.minimize(lambda x: x @ c, penalties.Simplex(), 0 * c + 1 / 3, smoothing=0.05).x

    c = np.float32([0.3, 0.1, 0.5])
    shift = scipy.optimize.brentq(lambda t: np.sum(0.05 / (c + t)) - 1, -0.09, 1)
    weights = 0.05 / (c + shift) ** 2
    expected = np.outer(weights, weights) / weights.sum() - np.diag(weights)
    close(jax.jit(jax.jacobian(on_simplex))(c), expected, atol=1e-4)

    def shrunk(a):  # The ℓ1 term keeps its kink, so the second entry has no derivative.
        h = penalties.L1(1.0) + Box(upper=np.array([1, np.inf]))
        return jp.minimize(losses.Quadratic(np.eye(2), -a), h, smoothing=0.1).x

    slack = (np.sqrt(1.4) - 1) / 2  # Of x − 3 + 1 + 0.1/(1 − x) = 0.
    close(jax.jacobian(shrunk)(np.array([3, 0.5])), np.diag([1 / (1 + 0.1 / slack**2), 0]))


@pytest.mark.slow
def test_the_barrier_problem_is_solved_near_its_centre_and_far_from_it():
    rows, rng = np.tril(np.full((4, 4), 0.2, np.float32)), np.random.default_rng(0)

    def first(c, speed, mu):
        h = Box(-1, 1) + LinearConstraint(rows, -1.5 - speed, 1.5 - speed, violation_cost=100.0)
        return jp.minimize(losses.Quadratic(rows @ rows.T, c), h, smoothing=mu).x[0]

    sizes = 10.0 ** rng.choice([1, 0, -2, -5], (300, 1))
    c, speed = (np.float32(sizes * rng.uniform(-2, 2, (300, k))) for k in (4, 1))
    slopes = jax.jit(jax.vmap(jax.grad(first)))(c, speed, np.float32(10 ** rng.uniform(-4, 0, 300)))
    assert np.all(slopes[:, 0] <= 1e-6)  # The Jacobian is negative semidefinite, and not NaN.
