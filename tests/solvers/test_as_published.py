"""`AsPublished` takes the steps of the papers' listings, written here in NumPy."""

import itertools
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxprox as jp
from jaxprox import forcing, hessians, losses, penalties, solvers, steps
from jaxprox.solvers import AsPublished
from tests.support import LABELS, N, P, X, Y, close, distance

KEY, LAM = jax.random.key(0), 0.02
# Columns far from centred and of unlike sizes, so that any recoding or scaling would show.
DESIGN = (X + 1) * np.geomspace(0.5, 2, P)
A = np.c_[DESIGN, np.ones(N)]
WEIGHTS = np.r_[np.full(P, LAM), 0]


def g(x):
    return np.mean(np.logaddexp(0, A @ x) - LABELS * (A @ x))


def slopes(x):
    return 1 / (1 + np.exp(-A @ x)) - LABELS


def gradient(x):
    return slopes(x) @ A / N


def h(x):
    return WEIGHTS @ np.abs(x)


def prox(u, step):
    return np.sign(u) * np.maximum(np.abs(u) - step * WEIGHTS, 0)


def fista(x, g=g, gradient=gradient, decrease=1):
    y, t, L = x, 1, 1
    while True:
        d = prox(y - gradient(y) / L, 1 / L) - y
        if g(y + d) > g(y) + gradient(y) @ d + L / 2 * d @ d:
            L *= 2
            continue
        previous, x, last, t = x, y + d, t, (1 + np.sqrt(1 + 4 * t * t)) / 2
        y = x + (last - 1) / t * (x - previous)
        L *= decrease
        yield x


def auslender_teboulle(x):
    z, theta, L = x, 1, 1
    while True:
        y = (1 - theta) * x + theta * z
        new = prox(z - gradient(y) / (theta * L), 1 / (theta * L))
        d = theta * (new - z)
        if g(y + d) > g(y) + gradient(y) @ d + L / 2 * d @ d:
            L *= 2
            continue
        x, z, theta = y + d, new, 2 / (1 + np.sqrt(1 + 4 / theta**2))
        yield x


def armijo(x, d):
    t, delta = 1, gradient(x) @ d + h(x + d) - h(x)
    while g(x + t * d) + h(x + t * d) > g(x) + h(x) + 1e-4 * t * delta:
        t *= 0.1
    return x + t * d


def prox_gradient(x):
    c = 1
    while True:
        previous, x = x, armijo(x, prox(x - gradient(x) / c, 1 / c) - x)
        c = np.linalg.norm(gradient(x) - gradient(previous)) / np.linalg.norm(x - previous)
        yield x


def sparsa(x):
    alpha, values = 1, [g(x) + h(x)]
    while True:
        s = prox(x - gradient(x) / alpha, 1 / alpha) - x
        if g(x + s) + h(x + s) > max(values[-10:]) - 1e-4 / 2 * alpha * s @ s:
            alpha *= 2
            continue
        x, alpha = x + s, s @ (gradient(x + s) - gradient(x)) / (s @ s)
        values.append(g(x) + h(x))
        yield x


def exact(x, pairs):
    mean = slopes(x) + LABELS
    return A.T * (mean * (1 - mean)) @ A / N


def bfgs(x, pairs, scale=1):
    B = scale * np.eye(x.size)
    for s, y in pairs:
        B = B - np.outer(B @ s, B @ s) / (s @ B @ s) + np.outer(y, y) / (y @ s)
    return B


def lbfgs(x, pairs):
    s, y = pairs[-1] if pairs else (np.ones(1), np.ones(1))
    return bfgs(x, pairs[-3:], y @ y / (s @ y))


def newton_direction(x, H, eta):
    def model(u):
        return gradient(x) @ (u - x) + (u - x) @ H @ (u - x) / 2

    def slope(u):
        return gradient(x) + H @ (u - x)

    def residual(u):
        return np.linalg.norm(u - prox(u - slope(u), 1))

    return next(u for u in fista(x, model, slope) if residual(u) <= eta * residual(x)) - x


def prox_newton(x, hessian):
    pairs = []
    for k in itertools.count(1):
        previous, x = x, armijo(x, newton_direction(x, hessian(x, pairs), 1 / (k + 1)))
        pairs.append((x - previous, gradient(x) - gradient(previous)))
        yield x


def variance_reduced(x, saga):
    step, table = (1 / 3 if saga else 0.1) / np.max(np.sum(A * A, axis=1) / 4), slopes(x)
    for k in itertools.count():
        table = table if saga else slopes(x)
        for i in np.asarray(jax.random.randint(jax.random.fold_in(KEY, k), (N,), 0, N, jnp.int32)):
            new = slopes(x)[i]
            x = prox(x - step * ((new - table[i]) * A[i] + table @ A / N), step)
            table[i] = new if saga else table[i]
        yield x


def gpn(hessian, inner=None):
    return solvers.ProxNewton(hessian, inner, forcing.Diminishing(), steps.Armijo(shrink=0.1))


LISTINGS = {
    "fista": (solvers.FISTA(), fista, 150),
    "falling": (solvers.FISTA(0.9), lambda x: fista(x, decrease=0.9), 60),
    "prox_gradient": (solvers.ProxGradient(), prox_gradient, 20),
    "sparsa": (solvers.SpaRSA(), sparsa, 20),
    "auslender_teboulle": (solvers.AuslenderTeboulle(), auslender_teboulle, 150),
    "newton": (gpn(None), lambda x: prox_newton(x, exact), 6),
    "bfgs": (gpn(hessians.BFGS()), lambda x: prox_newton(x, bfgs), 10),
    "lbfgs": (gpn(hessians.LBFGS(3)), lambda x: prox_newton(x, lbfgs), 10),
    "svrg": (solvers.SVRG(KEY), lambda x: variance_reduced(x, saga=False), 5),
    "saga": (solvers.SAGA(KEY), lambda x: variance_reduced(x, saga=True), 5),
}
OTHERS = {
    "semismooth": solvers.SemismoothNewton(),
    "primal_dual": solvers.PrimalDual(),
    "catalyst": solvers.Catalyst(solvers.SAGA(KEY, 2)),
    "gpn_s": gpn(hessians.Clipped(), solvers.SemismoothNewton(convex=True)),
    "liu": solvers.ProxNewton(
        hessians.Subsampled(KEY, 200),
        solvers.Catalyst(solvers.SVRG(KEY)),
        forcing.FixedIterations(6),
        steps.Damped(),
    ),
}


def solve(solver, lam=LAM, dtype=np.float64, **options):
    loss = losses.Logistic(DESIGN.astype(dtype), LABELS, intercept=True)
    return jp.minimize(loss, penalties.L1(lam), solver=solver, **options)


@pytest.mark.parametrize("name", LISTINGS)
@pytest.mark.slow_for("falling", "auslender_teboulle", "bfgs", "lbfgs", "svrg", "saga", "sparsa")
def test_the_iterates_are_those_of_the_listing(name):
    solver, listing, count = LISTINGS[name]
    *_, expected = itertools.islice(listing(np.zeros(P + 1)), count)
    with pytest.warns(jp.ConvergenceWarning, match="MAX_ITER"):
        fit = solve(AsPublished(solver), max_iter=count)
    close(np.append(*fit.x), expected, atol=1e-9)


@pytest.mark.slow
def test_stepping_by_hand_takes_the_same_steps():
    solver = pickle.loads(pickle.dumps(AsPublished(solvers.FISTA())))
    problem = losses.Logistic(DESIGN, LABELS, intercept=True), penalties.L1(LAM)
    state = solver.init(*problem)
    for expected in itertools.islice(fista(np.zeros(P + 1)), 40):
        state = solver.step(*problem, state)
        close(np.append(*state.x), expected, atol=1e-10)


@pytest.mark.grid
@pytest.mark.parametrize(
    ("name", "dtype"),
    [(name, np.float64) for name in LISTINGS | OTHERS if name != "auslender_teboulle"]
    + [(name, np.float32) for name in ("fista", "prox_gradient", "lbfgs", "gpn_s", "liu")],
)
def test_answers_and_derivatives_in_a_batch_are_the_default_ones(name, dtype):
    def slopes(solver, dtype):
        def summary(lam):
            fit = solve(solver, lam, dtype, max_iter=50_000)
            return jnp.sum(fit.x.coef**2), fit

        return jax.jit(jax.vmap(jax.grad(summary, has_aux=True)))(np.array([0.02, 0.05], dtype))

    found, fit = slopes(AsPublished(OTHERS.get(name) or LISTINGS[name][0]), dtype)
    expected, default = slopes(None, np.float64)
    assert fit.converged.all()
    close(fit.x, default.x, atol=1e-6 if dtype == np.float64 else 2e-3)
    close(found, expected, rtol=1e-5 if dtype == np.float64 else 1e-2)


@pytest.mark.grid
@pytest.mark.parametrize("name", ["svrg", "saga"])
def test_steps_that_round_away_in_float32_end_in_a_stall(name):
    with pytest.warns(jp.ConvergenceWarning, match="STALLED"):
        fit = solve(AsPublished(LISTINGS[name][0]), dtype=np.float32)
    assert fit.x.coef.dtype == np.float32
    close(fit.value, solve(None).value, atol=1e-4)


def test_tiny_steps_are_not_taken_for_convergence():
    # With L = 1 the steps are 1e-12 of what they could be, and so is the papers' residual.
    with pytest.warns(jp.ConvergenceWarning):
        fit = jp.minimize(
            lambda x: 1e-12 * distance(x), None, np.ones(3), solver=AsPublished(solvers.FISTA())
        )
    assert not fit.converged


@pytest.mark.slow
def test_a_model_with_no_minimiser_gives_way_to_a_gradient_step():
    def wells(x):
        return jnp.sum((x**2 - 1) ** 2)

    solver = AsPublished(solvers.ProxNewton())
    fit = jp.minimize(wells, penalties.L1(0.01), np.array([0.1, -0.2]), solver=solver)
    assert 0 < fit.stats.newton_steps < fit.stats.iterations
    close(4 * fit.x * (fit.x**2 - 1) + 0.01 * np.sign(fit.x), 0)


@pytest.mark.grid
@pytest.mark.parametrize(
    ("solver", "penalty"),
    [
        (solvers.ProjectedNewton(), penalties.Box(-0.3, 0.3)),
        (solvers.ProxGradient(), penalties.Box(-0.3, 0.3)),
        (solvers.ProxNewton(), penalties.Simplex()),
        (solvers.PrimalDual(), penalties.Composed(penalties.L1(LAM), np.diff(np.eye(P), axis=0))),
        (
            solvers.ProxNewton(inner=solvers.PrimalDual()),
            penalties.Composed(penalties.L1(LAM), np.diff(np.eye(P), axis=0)),
        ),
    ],
)
def test_other_penalties(solver, penalty):
    loss = losses.Logistic(X, LABELS, intercept=True)
    fit = jp.minimize(loss, penalty, solver=AsPublished(solver))
    close(fit.x, jp.minimize(loss, penalty).x, atol=1e-6)


@pytest.mark.slow
def test_a_path():
    loss, lambdas = losses.LeastSquares(X, Y, intercept=True), np.array([0.1, 0.03])
    found = jp.path(loss, penalties.L1, lambdas, solver=AsPublished(solvers.ProxNewton()))
    close(found.x, jp.path(loss, penalties.L1, lambdas).x, atol=1e-6)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: AsPublished(solvers.WorkingSet()), "WorkingSet has no published form"),
        (lambda: AsPublished(solvers.AugmentedLagrangian()), "no published form"),
        (lambda: AsPublished(gpn(None, solvers.ActiveSet())), "ActiveSet has no published form"),
        (lambda: solvers.ProxNewton(inner=AsPublished(solvers.FISTA())), "outermost"),
        (lambda: solvers.FISTA(decrease=1.5), "decrease must"),
        (lambda: solvers.WorkingSet(AsPublished(solvers.FISTA())), "outermost"),
        (lambda: jp.minimize(losses.Quantile(X, Y), solver=AsPublished(solvers.FISTA())), "kink"),
    ],
)
def test_combinations_that_make_no_sense_are_refused(build, message):
    with pytest.raises(ValueError, match=message):
        build()
