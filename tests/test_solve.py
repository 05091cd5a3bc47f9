"""`minimize`: its contract, and inputs that are known to break solvers."""

import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from sklearn.datasets import load_breast_cancer

import jaxprox as jp
from jaxprox import Status, losses, penalties
from tests.support import LABELS, USERS_ENVIRONMENT, A, X, close, distance, l1_violation, shrink

ZEROS = np.zeros(3)


def test_the_solution_has_its_fields_and_prints_briefly():
    solution = shrink()
    close((solution.x, solution.value), ([2, -1, 0], 4.125))
    assert solution.status == Status.CONVERGED and solution.residual <= 1e-9
    assert solution.x[2] == 0 and solution.history is None
    assert solution.stats.iterations == solution.stats.newton_steps == 1
    assert solution.stats.function_evals == solution.stats.gradient_evals == 2
    assert repr(solution).startswith("Solution(CONVERGED at iteration 1, value 4.125")


def test_history_has_a_row_for_each_step_and_verbose_a_line(capfd):
    g = losses.Logistic(X, LABELS)
    solution = jp.minimize(g, penalties.L1(0.01), history=True, verbose=True, max_iter=20)
    jax.effects_barrier()
    steps, history = int(solution.stats.iterations), jax.device_get(solution.history)
    assert all(np.isnan(rows).tolist() == [k > steps for k in range(21)] for rows in history)
    close((history.value[0], history.value[steps]), (np.log(2), solution.value))
    assert history.residual[steps] == solution.residual
    assert np.nansum(history.inner_iterations) == solution.stats.inner_iterations
    assert capfd.readouterr().out.count("residual") == steps
    # Unit steps, and the quadratic rate down to the tolerance.
    assert np.all(history.step_size[1 : steps + 1] == 1) and steps <= 7
    errors = history.residual[1 : steps + 1]
    assert np.all(errors[1:] <= np.maximum(300 * errors[:-1] ** 2, 1e-9))


def test_a_pytree_with_a_tree_of_penalties_and_a_traced_lambda():
    def g(x):
        return distance(jnp.append(x["w"][0], x["w"][1])) + (x["b"] - 0.5) ** 2

    x0 = {"w": (np.zeros(2), 0.0), "b": np.float32(0)}
    x = jax.jit(lambda lam: jp.minimize(g, {"w": penalties.L1(lam), "b": None}, x0).x)(1.0)
    close(x, {"w": ([2, -1], 0), "b": 0.5})
    assert x["b"].dtype == np.float32


def test_new_values_and_objects_compile_nothing(compiles):
    def solve(lam):
        h, solver = penalties.L1(lam), jp.solvers.FISTA()
        return jp.minimize(
            lambda x, c: distance(x) + c, h, ZEROS, args=(float(lam),), solver=solver
        )

    solve(1.0)
    count, solutions = compiles(lambda: [solve(lam) for lam in [*np.linspace(0.6, 1.9, 19), 1]])
    assert count == 0
    close(solutions[0].x, [2.4, -1.4, 0])


def test_a_changed_closure_is_never_missed():
    target = [A]

    def g(x):
        return distance(x, target[0])

    close(jp.minimize(g, penalties.L1(1.0), ZEROS).x, [2, -1, 0])
    target[0] = -A
    close(jp.minimize(g, penalties.L1(1.0), ZEROS).x, [-2, 1, 0])


def scaled(x, scale, constant):
    return scale * distance(x, A.astype(np.float32)) + constant


@pytest.mark.parametrize(("scale", "constant"), [(1, 0), (1e-6, 0), (1e6, 0), (1, 1e8)])
def test_float32_stays_float32_whatever_the_units_of_g(scale, constant):
    args = np.float32(scale), np.float32(constant)
    solution = jp.minimize(
        scaled, penalties.L1(np.float64(scale)), ZEROS.astype(np.float32), args=args
    )
    assert solution.x.dtype == solution.value.dtype == np.float32
    close(solution.x, [2, -1, 0], atol=1e-5)


def test_a_tolerance_below_float32_names_the_switch():
    args = np.float32(1), np.float32(0)
    with pytest.warns(jp.ConvergenceWarning, match="jax_enable_x64"):
        solution = jp.minimize(
            scaled, penalties.L1(1.0), ZEROS.astype(np.float32), args=args, tol=1e-12
        )
    assert solution.status == Status.STALLED
    close(solution.x, [2, -1, 0], atol=1e-5)


def test_unscaled_real_data_converges():
    data, y = load_breast_cancer(return_X_y=True)
    coef, intercept = jp.minimize(losses.Logistic(data, y, intercept=True), penalties.L1(0.01)).x
    errors = 1 / (1 + np.exp(-data @ coef - intercept)) - y
    assert l1_violation(errors @ data / len(y), coef, 0.01) < 1e-6 and abs(errors.mean()) < 1e-8


def mixture(x, c):
    """Several awkward functions of one variable, behind one compiled solve."""
    positive = jnp.where(c[0] == 0, 1, x[0])
    return c[0] * (positive - jnp.log(positive)) + c[1] * x[0] + c[2] * x[0] ** 2 + c[3] * x[0] ** 4


def solve_mixture(c, lower, upper, x0):
    return jp.minimize(
        mixture, penalties.Box(lower, upper), np.array([x0]), args=(np.array(c, float),)
    )


@pytest.mark.parametrize(
    ("c", "lower", "upper", "x0", "answer"),
    [
        pytest.param([1, 0, 0, 0], 0.01, 10, 10.0, 1, id="near the domain's edge"),
        pytest.param([1, 0, 0, 0], -np.inf, np.inf, 10.0, 1, id="NaN at a trial point"),
        pytest.param([0, -1, 0, 0], -1, 1, 0.0, 1, id="no curvature"),
        pytest.param([0, -1e-12, 0, 0], -1e6, 1e6, 0.0, 1e6, id="tiny slope"),
        pytest.param([0, -6, 1, 0], 0, 1, 5.0, 1, id="start outside the box"),
        pytest.param([0, 0, 0, 1], -np.inf, np.inf, 3.0, 0, id="flat minimum at the origin"),
        pytest.param([0, 0, -2, 1], -np.inf, np.inf, 0.01, 1, id="near a maximum"),
    ],
)
def test_awkward_functions(c, lower, upper, x0, answer):
    close(solve_mixture(c, lower, upper, x0).x, [answer])


@pytest.mark.parametrize(
    ("c", "x0"), [([0, -1, 0, 0], 0.0), ([0, 0, -1, 0], 1.0), ([1, 0, 0, 0], -1.0)]
)
def test_no_minimum_or_no_domain_is_not_converged(c, x0):
    with pytest.warns(jp.ConvergenceWarning):
        solution = solve_mixture(c, -np.inf, np.inf, x0)
    assert not solution.converged and solution.status != Status.MAX_ITER


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_running_off_along_a_flat_direction_is_not_converged(dtype):
    g = losses.Quadratic(np.ones((2, 2), dtype), [1.0, -1.0])
    with pytest.warns(jp.ConvergenceWarning):
        assert not jp.minimize(g, penalties.L1(0.5)).converged


def test_a_gradient_of_the_wrong_sign_is_not_converged():
    g = jax.custom_vjp(lambda x: distance(x))
    g.defvjp(lambda x: (g(x), x), lambda x, cotangent: (-cotangent * (x - A),))
    with pytest.warns(jp.ConvergenceWarning, match="STALLED"):
        assert not jp.minimize(g, penalties.L1(1.0), ZEROS).converged


def test_poisson_survives_an_overflow_at_the_first_step():
    for count in (1e3, 1e30):
        close(
            jp.minimize(losses.Poisson([[1.0]], [count]), penalties.L1(1.0)).x, [np.log(count - 1)]
        )


def test_separable_classes():
    def solve(column, lam):
        return jp.minimize(losses.Logistic(np.array(column)[:, None], [0, 1]), penalties.L1(lam))

    close(solve([-1.0, 1.0], 1e-6).x, [13.81551], atol=1e-5)
    close(solve([0, 1e100], 0.1).x * 1e100, [np.log(5e100)], atol=1e-5)
    with pytest.warns(jp.ConvergenceWarning):
        assert not solve([-1.0, 1.0], 0.0).converged


@pytest.mark.parametrize("x0", [None, 1e6 * np.eye(8)[0]])
@pytest.mark.exhaustive_for("x01")
def test_an_underflow_is_no_minimiser(x0):
    g = losses.Logistic(X, X[:, 0] > 0)
    with pytest.warns(jp.ConvergenceWarning, match="minimiser exists"):
        assert not jp.minimize(g, penalties.L1(0.0), x0).converged
    x = jp.minimize(g, penalties.L1(0.01), x0).x
    assert l1_violation((jax.nn.sigmoid(X @ x) - (X[:, 0] > 0)) @ X / len(X), x, 0.01) < 1e-9


def test_a_zero_column_and_zero_weights():
    g = losses.LeastSquares(np.sqrt(3) * np.eye(3, 4), np.sqrt(3) * A)
    x0 = np.array([0, 0, 0, 5.0])
    close(jp.minimize(g, penalties.L1(np.ones(4)), x0).x, [2, -1, 0, 0])
    close(jp.minimize(g, penalties.L1([0, 1, 1, 1e-3]), x0).x, [3, -1, 0, 0])


def test_too_few_steps_warn():
    with pytest.warns(jp.ConvergenceWarning, match="MAX_ITER"):
        assert shrink(max_iter=0).status == Status.MAX_ITER


class Unsummed(penalties.Separable):
    def leaf_value(self, x):
        return jnp.abs(x)

    def leaf_prox(self, x, step):
        return x - jnp.clip(x, -step, step)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: jp.minimize(distance), "x0 is needed"),
        (lambda: jp.minimize(jnp.sin, x0=ZEROS), "scalar"),
        (lambda: jp.minimize(distance, 0.1, ZEROS), "h must be a penalty"),
        (lambda: jp.minimize(distance, {"w": None}, ZEROS), "not a prefix"),
        (lambda: jp.minimize(distance, x0=ZEROS + np.nan), "x0 has NaN"),
        (lambda: jp.minimize(distance, x0=ZEROS + 1j), "x0 is complex"),
        (lambda: jp.minimize(distance, x0=ZEROS, args=A), "args must be a tuple"),
        (lambda: jp.minimize(losses.Logistic(X, LABELS), x0=ZEROS), r"x0 has shape \(3,\)"),
        (lambda: jp.minimize(penalties.L1(1.0), distance), "g must be a function"),
        (lambda: losses.Logistic(X, LABELS)(shrink()), r"pass its \.x"),
        (lambda: losses.Logistic(X, LABELS, intercept=True)(X[0]), "for coef and intercept"),
        (lambda: jp.minimize(distance, Unsummed(), ZEROS), "leaf_value must return a scalar"),
        (lambda: shrink(tol=-1), "tol"),
        (lambda: shrink(max_iter=2.5), "max_iter"),
        (lambda: shrink(solver="fista"), "solver must be"),
    ],
)
def test_bad_arguments_are_named(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()


@pytest.mark.slow
def test_the_core_is_strict_about_dtypes_ranks_and_tracers():
    def held_out(lam):
        g = losses.Logistic(np.tile(X, 80).astype(np.float32), LABELS, intercept=True)
        return g(jp.minimize(g, penalties.L1(lam), history=True).x)

    with (
        jax.numpy_dtype_promotion("strict"),
        jax.numpy_rank_promotion("raise"),
        jax.checking_leaks(),
    ):
        slopes = jax.eval_shape(jax.vmap(jax.grad(held_out)), np.ones(2, np.float32))
    assert slopes.dtype == np.float32


@pytest.mark.slow
def test_the_tour_runs_and_importing_changes_no_setting():
    script = (
        "import jax, runpy, sys; before = dict(jax.config.values); import jaxprox;"
        "assert all(jax.config.values[name] == value for name, value in before.items());"
        "runpy.run_module('jaxprox', run_name='__main__');"
        "assert not {'sklearn', 'matplotlib', 'pandas'} & set(sys.modules)"
    )
    result = subprocess.run(
        [sys.executable, "-c", script], capture_output=True, text=True, env=USERS_ENVIRONMENT
    )
    assert result.returncode == 0, result.stderr
    assert result.stdout.count("CONVERGED") == 10
