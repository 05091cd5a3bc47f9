"""Degrees of freedom, leaving one out and standard errors, and tuning by them."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
import statsmodels.api as sm
from sklearn.linear_model import Lasso

import jaxprox as jp
from jaxprox import losses, penalties
from tests.support import COUNTS, LABELS, OFFSET, WEIGHTS, N, P, X, Y, close

ONES = np.c_[X, np.ones(N)]
GROUPS = penalties.GroupLasso(0.1, np.arange(P) // 2)
CLASSES = np.digitize(Y, [-0.4, 0.4])


def fitted(statistic, g, h, **options):
    return statistic(g, h, jp.minimize(g, h).x, **options)


def refits(loss, y, family, rows):
    """Some rows' losses with their terms dropped. The mean over the rest needs a larger λ."""
    for i in rows:
        g = loss(X, y, intercept=True, sample_weight=np.arange(N) != i)
        coef, intercept = jp.minimize(g, family(N / (N - 1))).x
        yield np.sum(g.row_loss((X[i] @ coef + intercept)[None], g.y[i, None]))


@pytest.mark.slow
def test_ridge_regression_has_closed_forms():
    g, h = losses.LeastSquares(X, Y, intercept=True, sample_weight=WEIGHTS), penalties.Ridge(0.3)
    n = WEIGHTS.sum()
    response = np.linalg.solve(
        ONES.T * WEIGHTS @ ONES + n * np.diag([0.3] * P + [0]), ONES.T * WEIGHTS
    )
    leverages, residuals = np.diag(ONES @ response), Y - ONES @ response @ Y
    close(fitted(jp.degrees_of_freedom, g, h), leverages.sum())
    close(fitted(jp.leave_one_out, g, h), (residuals / (1 - leverages)) ** 2 / 2)
    variance = WEIGHTS @ residuals**2 / (n - leverages.sum())
    close(
        np.append(*fitted(jp.standard_errors, g, h)),
        np.sqrt(variance * response**2 @ (1 / WEIGHTS)),
    )


MODELS = {
    "groups": (losses.LeastSquares, Y, GROUPS),
    "poisson": (losses.Poisson, COUNTS + 0.5, penalties.L1(0.1)),
    "gamma": (losses.Gamma, np.exp(Y), penalties.MCP(0.1, 8.0)),
    "huber": (losses.Huber, 3 * Y, penalties.L2Ball(1.0)),
    "variation": (losses.LeastSquares, Y, penalties.TotalVariation(0.05)),
    "tasks": (losses.LeastSquares, np.c_[Y, COUNTS], penalties.NuclearNorm(0.3)),
}


@pytest.mark.grid
@pytest.mark.parametrize("name", MODELS)
def test_degrees_of_freedom_are_the_trace_of_the_jacobian(name):
    loss, y, h = MODELS[name]

    def means(y):
        g = loss(X, y, intercept=True, offset=OFFSET)
        return g.predict(jp.minimize(g, h).x)

    trace = np.trace(jax.jit(jax.jacfwd(means))(y).reshape(y.size, -1))
    close(
        fitted(jp.degrees_of_freedom, loss(X, y, intercept=True, offset=OFFSET), h),
        trace,
        atol=1e-5,
    )


@pytest.mark.grid
@pytest.mark.parametrize(
    ("loss", "y"), [(losses.Logistic, LABELS), (losses.Multinomial, CLASSES)], ids=["two", "three"]
)
def test_leaving_one_out_is_near_exact_refits(loss, y):
    g, h = loss(X, y, intercept=True), penalties.Ridge(0.3)
    x, exact = (
        jp.minimize(g, h).x,
        list(refits(loss, y, lambda t: penalties.Ridge(0.3 * t), range(8))),
    )
    optimism = np.array(exact) - g.row_loss(X @ x.coef + x.intercept, g.y)[:8]
    assert np.all(np.abs(jp.leave_one_out(g, h, x)[:8] - np.array(exact)) < 0.05 * optimism)


FAMILIES = {
    "binomial": (losses.Logistic, 1.0 * LABELS, sm.families.Binomial()),
    "poisson": (losses.Poisson, COUNTS, sm.families.Poisson()),
    "gaussian": (losses.LeastSquares, Y, sm.families.Gaussian()),
}


@pytest.mark.slow_for("binomial-model", "binomial-robust")
@pytest.mark.parametrize("robust", [False, True], ids=["model", "robust"])
@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.exhaustive_for("poisson-model", "poisson-robust", "gaussian-model", "gaussian-robust")
def test_standard_errors_on_a_support_are_statsmodels(family, robust):
    loss, y, theirs = FAMILIES[family]
    g, kept = loss(X, y, intercept=True), np.arange(P + 1) % 2 == 0
    h = penalties.L1(np.where(kept[:P], 0, np.inf))
    x = jp.refit(g, (1.0 * kept[:P], 0.0)).x
    theirs = sm.GLM(y, ONES[:, kept], theirs).fit(
        cov_type="HC0" if robust else "nonrobust", tol=1e-13
    )
    errors = np.append(*jp.standard_errors(g, h, x, robust))
    close(
        (np.append(*x)[kept], errors[kept], errors[~kept]),
        (theirs.params, theirs.bse, 0),
        atol=1e-6,
    )


def wide(convert=np.asarray):
    rng = np.random.default_rng(0)
    design = rng.standard_normal((40, 2000)) * (rng.uniform(size=(40, 2000)) < 0.3)
    return design, losses.LeastSquares(convert(design), design[:, :3].sum(axis=1) + Y[:40])


def left_out_by_hand(design, y, x, ridge):
    active = design[:, x != 0]
    hat = active @ np.linalg.solve(
        active.T @ active + 40 * ridge * np.eye(active.shape[1]), active.T
    )
    return ((y - design @ x) / (1 - np.diag(hat))) ** 2 / 2


@pytest.mark.grid
@pytest.mark.parametrize("convert", [np.asarray, scipy.sparse.csr_array])
def test_a_wide_path_whose_support_outgrows_the_rows_and_its_derivative(convert):
    (design, g), lambdas = wide(convert), np.array([3.0, 0.3])

    def total(lam):
        h = penalties.ElasticNet(lam, 0.1)
        x = jp.minimize(g, h).x
        terms = jp.leave_one_out(g, h, x)
        return terms.mean(), (x, terms)

    run = jax.jit(jax.vmap(jax.value_and_grad(total, has_aux=True)))
    (_, (xs, terms)), slopes = jax.device_get(run(lambdas))
    assert np.count_nonzero(xs[0]) < 40 < np.count_nonzero(xs[1])
    for lam, x, each in zip(lambdas, xs, terms, strict=True):
        close(each, left_out_by_hand(design, g.y, x, 0.9 * lam), atol=1e-6)
        close(jp.leave_one_out(g, penalties.ElasticNet(lam, 0.1), x), each, atol=1e-6)
    close(slopes, (run(lambdas + 1e-6)[0][0] - run(lambdas - 1e-6)[0][0]) / 2e-6, atol=1e-4)


def test_no_array_is_n_by_n():
    def left_out(lam, X, y):
        g, h = losses.Logistic(X, y), penalties.L1(lam)
        return jnp.mean(jp.leave_one_out(g, h, lam * X[0]))

    shapes = jax.ShapeDtypeStruct((1009, 7), float), jax.ShapeDtypeStruct((1009,), float)
    text = jax.jit(jax.grad(left_out)).lower(0.1, *shapes).as_text()
    assert "1009x7" in text and "1009x1009" not in text


def test_where_they_do_not_apply_they_say_so():
    g = losses.LeastSquares(X[:P], Y[:P])
    x = np.linalg.solve(X[:P], Y[:P])
    assert np.isnan(jp.leave_one_out(g, None, x)).all()
    with pytest.warns(UserWarning, match="as many coefficients as rows"):
        assert np.isnan(jp.standard_errors(g, None, x)).all()
    with pytest.raises(ValueError, match="not a solution"):
        jp.leave_one_out(g, None, x + 1)
    for statistic in (jp.leave_one_out, jp.degrees_of_freedom):
        with pytest.raises(ValueError, match="independent terms"):
            statistic(losses.Cox(X, Y, LABELS), None, X[0])


@pytest.mark.slow_for("leave_one_out")
@pytest.mark.parametrize("validation", ["leave_one_out", 3], ids=str)
@pytest.mark.exhaustive_for("3")
def test_tuning_with_no_held_out_set_compiles_once(validation, compiles):
    def tuned(y):
        return jp.tune(losses.LeastSquares(X, y), penalties.Ridge, validation, 1.0)

    def by_hand(lam):
        folds = np.arange(N) * (3 if validation == 3 else N) // N
        for held in folds == np.unique(folds)[:, None]:
            ridge = lam * (np.sum(~held) if validation == 3 else N) * np.eye(P)
            coef = np.linalg.solve(X[~held].T @ X[~held] + ridge, X[~held].T @ Y[~held])
            yield np.mean((X[held] @ coef - Y[held]) ** 2) / 2

    tuned(2 * Y)
    count, result = compiles(tuned, Y)
    assert count == 0
    close(result.loss, np.mean(list(by_hand(float(result.lam)))))
    assert (
        result.loss <= min(np.mean(list(by_hand(lam))) for lam in np.geomspace(1, 1e-3, 30)) + 1e-6
    )
    close(result.solution.x, np.linalg.solve(X.T @ X + N * result.lam * np.eye(P), X.T @ Y))


@pytest.mark.slow
def test_standardising_reaches_tuning_and_inference_and_a_path_can_be_refitted():
    scaled = X * np.geomspace(0.1, 10, P)
    g, spreads = losses.LeastSquares(scaled, Y, intercept=True), scaled.std(axis=0)
    result = jp.tune(g, penalties.L1, "leave_one_out", 0.1, steps=5, standardize=True)
    x = result.solution.x
    close(x.coef * spreads, Lasso(float(result.lam), tol=1e-14).fit(scaled / spreads, Y).coef_)
    errors = jp.standard_errors(g, penalties.L1(result.lam), x, standardize=True)
    close(errors, jp.standard_errors(g, penalties.L1(result.lam * spreads), x))
    path = jp.path(g, penalties.L1, [0.3, 0.1])
    for coef, relaxed in zip(np.asarray(path.x.coef), jp.refit(g, path.x).x.coef, strict=True):
        close(
            relaxed[coef != 0], np.linalg.lstsq(np.c_[scaled[:, coef != 0], ONES[:, -1]], Y)[0][:-1]
        )


@pytest.mark.parametrize("family", ["Gaussian", "Binomial", "Cox"])
@pytest.mark.slow_for("Gaussian", "Binomial", "Cox")
def test_clustered_errors_are_statsmodels(family):
    clusters, design = np.array([*"abcdefghijkl"])[np.arange(len(X)) % 12], X[:, :3]
    numbers = np.unique(clusters, return_inverse=True)[1]
    if family == "Cox":
        event = LABELS | (Y.min() == Y)  # statsmodels fails on a row that is never at risk.
        g = losses.Cox(design, np.exp(Y), event)
        wanted = sm.PHReg(np.exp(Y), design, event).fit(groups=numbers).bse
    else:
        y, kind = (Y, losses.LeastSquares) if family == "Gaussian" else (LABELS, losses.Logistic)
        g = kind(design, y, intercept=True)
        model = sm.GLM(1.0 * y, np.c_[design, np.ones(len(X))], getattr(sm.families, family)())
        options = {"groups": numbers, "use_correction": False}
        wanted = model.fit(cov_type="cluster", cov_kwds=options, tol=1e-12).bse
    errors = jp.standard_errors(g, None, jp.minimize(g).x, clusters=clusters)
    close(np.hstack(jax.tree.leaves(errors)), wanted, 0, 1e-6)


@pytest.mark.slow
def test_errors_that_mean_nothing_say_so():
    g = losses.LeastSquares(X, Y, sample_weight=np.full(len(X), 1 / len(X)))
    with pytest.warns(UserWarning, match="sums to only 1"):
        assert np.isnan(jp.standard_errors(g, None, jp.minimize(g).x)).all()
    g, single = (losses.LeastSquares(design, Y) for design in (np.c_[X[:, :7], X[:, 2]], X[:, :7]))
    with pytest.warns(UserWarning, match="columns 2, 7, whose"):
        errors = np.asarray(jp.standard_errors(g, None, jp.minimize(g).x))
    assert list(np.flatnonzero(np.isnan(errors))) == [2, 7]
    close(np.delete(errors, [2, 7]), np.delete(sm.OLS(Y, single.X.matrix).fit().bse, 2))


@pytest.mark.slow
def test_outputs_that_are_apart_give_what_each_gives_alone():
    responses, lam = np.c_[Y, Y**2, np.sin(Y)], np.array([[0.05, 0.2, 0.0]])

    def statistics(y, lam):
        g, h = losses.LeastSquares(X, y, intercept=True), penalties.ElasticNet(lam, 0.7)
        x = jp.minimize(g, h).x
        errors = [jp.standard_errors(g, h, x, robust) for robust in (False, True)]
        return (jp.leave_one_out(g, h, x), jp.degrees_of_freedom(g, h, x)), errors

    sums, errors = jax.jit(jax.vmap(statistics, 1, -1))(responses, lam)
    close(jax.jit(statistics)(responses, lam), (jax.tree.map(lambda a: a.sum(-1), sums), errors))
