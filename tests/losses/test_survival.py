"""Survival curves, ties and strata, for the loss and for the estimator."""

import jax
import numpy as np
import pytest
from scipy.special import logsumexp
from sklearn.exceptions import UndefinedMetricWarning
from statsmodels.duration.hazard_regression import PHReg

import jaxprox as jp
from jaxprox import losses, penalties
from jaxprox.estimators import CoxRegressor
from tests.support import LABELS, WEIGHTS, N, X, Y, close

TIME, STRATA = np.ceil(4 * np.exp(-Y / 2)), np.array(["a", "b", "c"])[np.arange(N) % 3]
QUERIES = np.array([6.0, 0.5, 3.0, 2.5, 1e9])


def curves(z, time, event, efron=False, strata=None, start=None, weights=None, at=QUERIES):
    """Of the model's own rows, by the definition."""
    n = len(z)
    strata, start = np.zeros(n) if strata is None else strata, -np.inf if start is None else start
    weights, hazards = np.ones(n) if weights is None else weights, np.zeros((n, len(at)))
    for label, t in set(zip(strata[event], time[event], strict=True)):
        own = strata == label
        tied, at_risk = own & event & (time == t), own & (start < t) & (time >= t)
        for k in range(count := tied.sum()):
            shares = weights * (at_risk - efron * k / count * tied)
            logs = np.minimum(z[own] - logsumexp(z[at_risk], b=shares[at_risk]), 600)
            hazards[own] += np.outer(weights[tied].mean() * np.exp(logs), at >= t)
    return np.exp(-hazards)


@pytest.mark.parametrize("baseline", ["breslow", "efron"])
@pytest.mark.parametrize("start", [None, TIME - 3], ids=["from the outset", "late entry"])
def test_both_baselines_with_weights_and_strata(baseline, start):
    g = losses.Cox(X, TIME, LABELS, strata=STRATA, start=start, sample_weight=WEIGHTS)
    x = np.linspace(-0.5, 0.5, 8)
    wanted = curves(X @ x, TIME, LABELS, baseline == "efron", STRATA, start, WEIGHTS)
    close(g.survival(x, X, QUERIES, strata=STRATA, baseline=baseline), wanted, 1e-12)


def test_strata_whose_risks_are_far_apart_in_float32():
    design = np.float32(np.c_[Y, 200 * (STRATA == "a")])
    g, x = losses.Cox(design, TIME, LABELS, strata=STRATA), np.ones(2, np.float32)
    survival, pull_back = jax.vjp(lambda x: g.survival(x, None, QUERIES), x)
    close(survival, curves(design.astype(float).sum(axis=1), TIME, LABELS, strata=STRATA), 1e-4)
    slope = pull_back(survival)[0]
    assert slope[0] != 0 and abs(slope[1]) < 1e-2


@pytest.mark.slow
def test_the_estimator_with_strata_is_statsmodels():
    y = np.c_[TIME, LABELS]
    model = CoxRegressor(0, ties="efron").fit(X, y, strata=STRATA)
    close(model.coef_, PHReg(TIME, X, LABELS, strata=STRATA, ties="efron").fit().params, 1e-6)
    for baseline in "breslow", "efron":
        wanted = curves(X @ model.coef_, TIME, LABELS, baseline == "efron", STRATA)
        close(model.predict_survival(X, QUERIES, STRATA, baseline), wanted, 1e-12)
    pairs = (STRATA[:, None] == STRATA) & LABELS[:, None]
    pairs &= (TIME[:, None] < TIME) | ((TIME[:, None] == TIME) & ~LABELS)
    z = X @ model.coef_
    close(model.score(X, y, strata=STRATA), (z[:, None] > z)[pairs].mean(), 1e-12)
    for strata, message in (None, "must be given"), ("d", "holds 'd'"):
        with pytest.raises(ValueError, match=message):
            model.predict_survival(X, QUERIES, strata)


@pytest.mark.slow
def test_the_safest_of_rows_that_x_nearly_orders_survives():
    x, time = np.arange(20.0)[:, None], np.arange(20.0, 0, -1)
    x[7] = 5.999
    model = CoxRegressor(0).fit(x, time)
    survival = model.predict_survival(x, at := np.array([1.0, 10.0]))
    assert model.coef_ > 5 and survival[0].min() > 0.999
    close(survival, curves(x @ model.coef_, time, time > 0, at=at), 1e-10)


@pytest.mark.parametrize("sign", [1, -1])
def test_a_calendar_year_leaves_the_risks_finite_and_in_order(sign):
    y = np.c_[TIME, LABELS]
    plain, dated = (CoxRegressor(0).fit(year + sign * Y[:, None], y) for year in (0, 2000))
    risks = plain.predict(sign * Y[:, None])
    close(risks, np.exp(sign * Y * plain.coef_), rtol=1e-12)
    close(dated.predict(2000 + sign * Y[:, None]), risks / np.exp(np.log(risks).mean()), 0, 1e-6)


@pytest.mark.parametrize("time", [np.array([0.1, 0.2, 0.3, 0.4]), 1.7e9 + np.arange(4)])
def test_times_keep_their_precision_beside_float32(time):
    design, wanted = np.zeros((4, 1), np.float32), np.exp(-np.cumsum(1 / np.arange(4, 0, -1)))
    model = CoxRegressor().fit(design, time)
    assert (model.event_times_ == time).all()
    close(model.predict_survival(design, time)[0], wanted, 1e-6)
    with jax.enable_x64(False):
        close(losses.Cox(design, time, [1] * 4).survival([0], None, time)[0], wanted, 1e-6)


def test_times_that_differ_by_rounding_are_tied():
    entry, length = 100**WEIGHTS, TIME / 10
    rounded, start = (entry + length) - entry, (entry + (length - 0.3).round(1)) - entry
    assert len(np.unique(rounded)) > 1.5 * len(np.unique(length))
    for build in losses.Cox, jax.jit(losses.Cox):
        found, exact = (
            build(X, rounded, LABELS, start=start),
            losses.Cox(X, length, LABELS, start=(length - 0.3).round(1)),
        )
        close(found(X[0]), exact(X[0]), 1e-12)
    close(found.survival(X[0], None, length), exact.survival(X[0], None, length), 1e-12)


def test_the_ticks_of_a_clock_are_not_tied_or_rounded():
    ranks = np.argsort(np.argsort(Y))
    with jax.enable_x64(False):
        x, wanted = X[0] / 4, losses.Cox(X, ranks + 1, LABELS)
        seconds = np.where(ranks == N - 1, 4.1e9, 1.7e9 + ranks / 100)
        for start in None, jax.numpy.zeros(N), np.where(ranks == 0, seconds - 0.001, 0):
            assert (losses.Cox(X, seconds, LABELS, start=start).time_rank == ranks).all()
        assert losses.Cox(X, seconds + 10, LABELS).survival(x, None, np.float32([1.7e9])).min() == 1
        g = losses.Cox(X, (ranks + 1) * 10**9, LABELS)
        traced = jax.jit(lambda g: g.survival(x, None, [20_500_000_000]))(g)
        close(traced, wanted.survival(x, None, np.float32([20.5])), 1e-6)
        tenths = losses.Cox(X, (ranks + 1) / 10, LABELS)
        close(tenths.survival(x, None, np.float32([0.7])), wanted.survival(x, None, [7]), 1e-6)


@pytest.mark.parametrize("order", [1, -1])
def test_a_structured_y_may_have_an_integer_event(order):
    y = np.rec.fromarrays([LABELS.astype(int), TIME][::order], names=["status", "days"][::order])
    close(CoxRegressor().fit(X, y).coef_, CoxRegressor().fit(X, np.c_[TIME, LABELS]).coef_, 0)


@pytest.mark.slow
def test_a_fold_with_no_comparable_pair_is_left_out():
    folds, time = np.arange(N) % 3, np.exp(-Y)
    event = np.where(folds == 0, time == time[folds == 0].max(), LABELS)
    g = losses.Cox(X, time, event)
    result = jp.cross_validate(g, penalties.L1, [1.0, 0.05], folds, measure="concordance")
    assert result.best_lambda == 0.05 and result.lambda_1se == 0.05
    assert (result.losses[0] == 0.5).all()
    close(result.mean, result.losses[1:].mean(axis=0))
    close(result.standard_error, result.losses[1:].std(axis=0, ddof=1) / 2**0.5)
    y = np.c_[time, event]
    with pytest.warns(UndefinedMetricWarning):
        assert np.isnan(CoxRegressor().fit(X, y).score(X[::3], y[::3]))
