"""Batches that share their work, on a CPU and on an accelerator's branches."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.special import expit

import jaxprox as jp
from jaxprox import losses, penalties
from jaxprox._jax.platform import as_accelerator
from tests.support import N, P, X, Y, close, l1_violation

_rng = np.random.default_rng(0)
RESPONSES = Y + _rng.standard_normal((6, N))
# Large enough for one product to check a block.
WIDE = _rng.standard_normal((112, 9400))
SIGNALS = (WIDE[:, :180].reshape(112, 18, 10).sum(axis=2) + _rng.standard_normal((112, 18))).T


def slope_of_sum(design, x, curvatures=1.0):
    """The derivative in λ of the sum of a lasso's coefficients."""
    active = design[:, x != 0]
    hessian = active.T * curvatures @ active / len(design)
    return -np.linalg.solve(hessian, np.sign(x[x != 0])).sum()


def with_slopes(solve, *batch):
    """The fits of `solve(lam, …)` over a batch, and the derivatives of their sums in λ."""

    def total(*own):
        fit = solve(*own)
        return jax.tree.leaves(fit.x)[0].sum(), fit

    return jax.device_get(jax.jit(jax.vmap(jax.grad(total, has_aux=True)))(*batch))[::-1]


def test_responses_that_share_a_hessian_fail_alone_and_have_their_derivatives():
    responses, lambdas = RESPONSES.copy(), np.array([0.1, 0.3, 0.01, 0.1, -1.0, 50.0])
    responses[3, 0] = np.nan
    fits, slopes = with_slopes(
        lambda lam, y: jp.minimize(losses.LeastSquares(X, y, intercept=True), penalties.L1(lam)),
        lambdas,
        responses,
    )
    assert list(fits.status) == [0, 0, 0, *[jp.Status.INVALID_INPUT] * 2, 0]
    assert np.isnan(slopes[3:5]).all() and slopes[5] == 0 and not fits.x.coef[5].any()
    for k, (x, intercept) in enumerate(zip(fits.x.coef[:3], fits.x.intercept, strict=False)):
        residuals = X @ x + intercept - responses[k]
        assert l1_violation(residuals @ X / N, x, lambdas[k]) + abs(residuals.mean()) < 1e-12
        close(slopes[k], slope_of_sum(X - X.mean(axis=0), x), 1e-9)
    assert fits.stats.inner_iterations[:3].max() <= 2 * P


@pytest.mark.grid("repeated column")
@pytest.mark.parametrize("case", ["ridge", "elastic net", "box", "repeated column", "no penalty"])
def test_a_shared_hessian_gives_what_lone_solves_give(case):
    design = np.c_[X[:, :-1], X[:, 0]] if case in ("repeated column", "no penalty") else X
    h = {
        "ridge": penalties.Ridge(0.1),
        "elastic net": penalties.ElasticNet(np.linspace(0, 0.3, P), 0.5),
        "box": penalties.Box(0.05, 0.3),
        "repeated column": penalties.L1(0.02),
    }.get(case)

    def total(design, y):
        x = jp.minimize(losses.LeastSquares(design, y), h).x
        return x @ jnp.cos(jnp.arange(P)), x

    run = jax.grad(total, 1 if "column" in case or h is None else (0, 1), has_aux=True)
    together = jax.jit(jax.vmap(run, (None, 0)))(design, RESPONSES)
    alone = jax.lax.map(lambda y: run(design, y), RESPONSES)
    if case == "repeated column":
        # Any split between the copies is optimal, and rounding leaves it even to four digits.
        close(together[1][:, 0], together[1][:, -1], 1e-3)
        together, alone = ((d, x[:, :-1].at[:, 0].add(x[:, -1])) for d, x in (together, alone))
    close(together, alone, 1e-8)


@pytest.mark.slow
def test_a_shared_hessian_ends_each_solve_as_a_lone_one_would():
    design = np.c_[X[:, :-2], X[:, 0] + 1e-6 * X[:, 5] ** 2, np.zeros(N)]
    responses, starts = np.r_[RESPONSES[:2], [0 * Y]], np.ones((3, P))

    @jax.jit(static_argnums=1)
    def solve(design, max_iter):
        def one(y, x0):
            g = losses.LeastSquares(design, y)
            return jp.minimize(g, penalties.Ridge(1e-16), x0, max_iter=max_iter)

        return jax.vmap(one)(responses, starts)

    fits = jax.device_get(solve(design, 100))
    assert fits.converged.all() and not fits.x[2].any() and np.abs(fits.x[:, -1]).max() < 1e-9
    stacked = np.r_[design, np.sqrt(1e-16 * N) * np.eye(P)]
    best = np.linalg.lstsq(stacked, np.r_[responses.T, np.zeros((P, 3))])[0].T
    close(fits.x @ design.T, best @ design.T, 1e-5)
    # Far along the valley the violation is tiny beside x, and must not pass for that alone.
    alone = jp.minimize(losses.LeastSquares(design, responses[0]), penalties.Ridge(1e-16))
    close(design @ alone.x, design @ best[0], 1e-5)
    stopped = solve(design, 0)
    assert (stopped.status == jp.Status.MAX_ITER).all() and (stopped.x == 1).all()
    assert (
        solve(np.where(design == X[3, 3], np.nan, design), 100).status == jp.Status.NONFINITE
    ).all()


@pytest.mark.slow
def test_sparse_coding_in_float32_has_the_dictionarys_gradient():
    rng = np.random.default_rng(0)
    atoms, signals = rng.standard_normal((16, 130)) / 4, rng.standard_normal((140, 16))

    def error(atoms, signals):
        code = lambda y: jp.minimize(losses.LeastSquares(atoms, y), penalties.L1(0.03))  # noqa: E731
        return jnp.sum((fits := jax.vmap(code)(signals)).x), fits

    gradient, fits = jax.jit(jax.grad(error, has_aux=True))(*map(np.float32, (atoms, signals)))
    assert fits.converged.all() and gradient.dtype == np.float32
    wanted = np.zeros_like(atoms)
    for y, x in zip(signals, np.asarray(fits.x, float), strict=True):
        assert l1_violation((atoms @ x - y) @ atoms / 16, x, 0.03) < 1e-6
        active = atoms[:, x != 0]
        v = np.linalg.solve(active.T @ active, np.ones(active.shape[1]))
        wanted[:, x != 0] -= np.outer(atoms @ x - y, v) + np.outer(active @ v, x[x != 0])
    close(gradient, wanted, 1e-3 * np.abs(wanted).max())


def test_a_wide_path_is_checked_in_blocks():
    g, lambdas = losses.LeastSquares(WIDE, SIGNALS[0]), np.geomspace(1.5, 0.02, 20)
    assert "one check for many" in jp.plan(g, penalties.L1(0.1)).batch
    shuffled = np.random.default_rng(0).permutation(lambdas)
    fits = jax.device_get(jp.path(g, penalties.L1, shuffled))
    assert fits.converged.all() and fits.stats.iterations.sum() <= 3 * len(lambdas)
    for lam, x, value in zip(shuffled, fits.x, fits.value, strict=True):
        residuals = WIDE @ x - SIGNALS[0]
        assert l1_violation(residuals @ WIDE / 112, x, lam) < 1e-10
        close(value, np.mean(residuals**2) / 2 + lam * np.abs(x).sum(), 1e-12)


@pytest.mark.grid("labels")
@pytest.mark.parametrize("case", ["responses", "labels", "lambdas", "outgrown"])
def test_a_wide_batch_is_checked_in_blocks(case):
    ratio, lambdas = 0.05 if case == "outgrown" else 1.0, np.geomspace(0.15, 0.04, 18)
    lambdas[5] = -1
    logistic = case in ("labels", "lambdas")

    def solve(lam, y):
        y = SIGNALS[0] if case == "lambdas" else y
        g = (
            losses.Logistic(WIDE, y > 0, intercept=True)
            if logistic
            else losses.LeastSquares(WIDE, y)
        )
        return jp.minimize(g, penalties.ElasticNet(lam / ratio, ratio))

    size = 8 if case == "outgrown" else 18
    fits, slopes = with_slopes(solve, lambdas[:size], SIGNALS[:size])
    assert list(fits.converged) == list(lambdas[:size] > 0)
    for k in np.flatnonzero(fits.converged):
        y = SIGNALS[0 if case == "lambdas" else k]
        x = fits.x.coef[k] if logistic else fits.x[k]
        mean = expit(WIDE @ x + fits.x.intercept[k]) if logistic else WIDE @ x
        gradient = (mean - (y > 0 if logistic else y)) @ WIDE / 112
        assert l1_violation(gradient + lambdas[k] * (1 / ratio - 1) * x, x, lambdas[k]) < 1e-8
        if case == "outgrown":
            assert np.count_nonzero(x) > 128
        else:
            weights = mean * (1 - mean) if logistic else np.ones(112)
            centred = WIDE - logistic * weights @ WIDE / weights.sum()
            close(slopes[k], slope_of_sum(centred, x, weights), rtol=1e-6)


@pytest.mark.grid()
@pytest.mark.parametrize("case", ["bounds that leave out zero", "groups"])
def test_a_path_in_blocks_gives_what_lone_solves_give(case):
    lower = np.where(np.arange(9400) % 3000 == 1, 0.1, -np.inf)

    def penalty(lam):
        if case == "groups":
            return penalties.GroupLasso(lam, np.arange(9400) // 2)
        return penalties.L1(lam) + penalties.Box(lower, 0.5)

    g, lambdas = losses.LeastSquares(WIDE, SIGNALS[0], intercept=True), np.geomspace(2, 0.5, 8)
    fits = jp.path(g, penalty, lambdas)
    for k, lam in enumerate(lambdas):
        alone = jp.minimize(g, penalty(lam))
        close((fits.x.coef[k], fits.value[k]), (alone.x.coef, alone.value), 1e-7)


@pytest.mark.slow
def test_a_nan_outside_every_working_set_is_found():
    design = WIDE.copy()
    design[3, 5000] = np.nan
    lambdas = np.linspace(2, 0.5, 8)
    solve = jax.jit(lambda X: jp.path(losses.LeastSquares(X, SIGNALS[0]), penalties.L1, lambdas))
    assert (solve(design).status == jp.Status.NONFINITE).all()


def spectra():
    """60 mixtures of twelve smooth peaks, at 200 wavelengths."""
    rng = np.random.default_rng(0)
    centres, widths = rng.random((12, 1)), rng.uniform(0.03, 0.13, (12, 1))
    design = rng.random((60, 12)) @ np.exp(-(((np.linspace(0, 1, 200) - centres) / widths) ** 2))
    design += 1e-3 * rng.standard_normal(design.shape)
    design = np.float32((design - design.mean(axis=0)) / design.std(axis=0))
    return design, np.float32(design[:, [20, 90, 150]] @ [1, -1, 0.5] + 0.1 * rng.normal(size=60))


@pytest.mark.grid("accelerator")
@pytest.mark.parametrize("way", ["accelerator", "sharded"])
def test_a_vectorised_batch_in_float32_is_as_accurate_as_a_cpus(way):
    design, y = spectra()
    lambdas = np.float32(np.abs(y @ design).max() / 60 * np.geomspace(0.9, 1e-3, 32))
    given = lambdas
    if way == "sharded":
        mesh = jax.make_mesh((2,), ("devices",), (jax.sharding.AxisType.Auto,))
        given = jax.device_put(lambdas, jax.NamedSharding(mesh, jax.P("devices")))
    with as_accelerator(way == "accelerator"):
        fits, slopes = with_slopes(
            lambda lam: jp.minimize(losses.LeastSquares(design, y), penalties.L1(lam)), given
        )
    assert fits.converged.all()
    design, y = design.astype(float), y.astype(float)
    exact = np.asarray(jp.path(losses.LeastSquares(design, y), penalties.L1, lambdas).x)
    for lam, x, slope, best in zip(lambdas, fits.x, slopes, exact, strict=True):
        assert l1_violation((design @ best - y) @ design / 60, best, lam) < 1e-10
        assert np.linalg.norm(x - best) < 3e-3 * np.linalg.norm(best)
        close(slope, slope_of_sum(design, best), rtol=0.02)


@pytest.mark.grid("small")
@pytest.mark.parametrize("case", ["small", "wide", "wide, on an accelerator"])
def test_a_batch_of_any_size_is_exported(case):
    design, responses = (X, RESPONSES) if case == "small" else (WIDE, SIGNALS)

    def solve(design, y):
        return jp.minimize(losses.LeastSquares(design, y), penalties.L1(0.3)).x

    any_size = jax.ShapeDtypeStruct(jax.export.symbolic_shape(f"b, {len(design)}"), float)
    with as_accelerator("accelerator" in case):
        exported = jax.export.export(jax.jit(jax.vmap(solve, (None, 0))))(design, any_size)
    for y, x in zip(responses[:3], np.asarray(exported.call(design, responses[:3])), strict=True):
        assert l1_violation((design @ x - y) @ design / len(y), x, 0.3) < 1e-9
