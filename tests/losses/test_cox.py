"""Cox's model with strata and late entry, against R's survival 3.5 and against loops."""

import jax
import numpy as np
import pytest

import jaxprox as jp
from jaxprox import estimators, losses
from tests.glmnet_data import EVENTS, TIMES, K, X
from tests.support import close

START, STRATA, WEIGHTS = TIMES * (K % 3) // 4, np.where(K % 4 < 2, "a", "b"), 1 + K % 3
LATE = {"start": START, "sample_weight": WEIGHTS}
# Coefficients and standard errors from coxph(Surv([start,] time, event) ~ X + strata(…), ties).
COXPH = {
    "strata": ({}, [1.36997375, 0.03358033, 0.22331455], [0.21827553, 0.17221251, 0.17585751]),
    "efron": (
        {"ties": "efron"},
        [1.46239279, 0.0330218, 0.22889366],
        [0.2227084, 0.17320297, 0.17615699],
    ),
    "late": (LATE, [1.06107551, 0.1271811, 0.24301514], [0.16055133, 0.12379662, 0.12749698]),
    "late efron": (
        LATE | {"ties": "efron"},
        [1.15430479, 0.12740501, 0.2514515],
        [0.16426671, 0.12360582, 0.12729099],
    ),
    "robust": (
        {"start": START},
        [1.12989383, 0.05279078, 0.18791863],
        [0.19076238, 0.14949773, 0.14571948],
    ),
}


@pytest.mark.slow_for("robust")
@pytest.mark.parametrize("case", COXPH)
@pytest.mark.exhaustive_for("strata", "efron", "late", "late efron")
def test_coefficients_and_standard_errors_are_coxphs(case):
    options, coef, errors = COXPH[case]
    g = losses.Cox(X, TIMES, EVENTS, strata=STRATA, **options)
    x = jp.minimize(g).x
    close((x, jp.standard_errors(g, None, x, robust=case == "robust")), (coef, errors), atol=1e-6)


def at_risk(start, time):
    return (start < time) & (time <= TIMES)


@pytest.mark.parametrize("start", [None, START], ids=["on time", "late"])
def test_the_loss_and_the_curves_sum_over_each_risk_set(start):
    x, times = np.array([60.0, -0.5, 0.3]), np.array([30, 0.5, 4, 11.5])
    g = losses.Cox(X, TIMES, EVENTS, start=start, strata=STRATA, sample_weight=WEIGHTS)
    risks = WEIGHTS / WEIGHTS.mean() * np.exp(X @ x)
    entered = 0 * K if start is None else start
    sums = np.array(
        [risks @ (at_risk(entered, t) & (s == STRATA)) for t, s in zip(TIMES, STRATA, strict=True)]
    )
    close(g(x), np.average(EVENTS * (np.log(sums) - X @ x), weights=WEIGHTS))
    jumps = WEIGHTS / WEIGHTS.mean() * EVENTS / sums
    hazards = [[jumps @ ((t >= TIMES) & (s == STRATA)) for t in times] for s in STRATA[:6]]
    close(
        g.survival(x, X[:6], times, strata=STRATA[:6]),
        np.exp(-np.exp(X[:6] @ x)[:, None] * hazards),
    )


def test_times_and_strata_may_be_traced():
    def loss(time, start, strata):
        return losses.Cox(X, time, EVENTS, start=start, strata=strata, ties="efron")(X[5])

    close(jax.jit(loss)(TIMES, START, K % 3), loss(TIMES, START, K % 3))


def test_concordance_with_late_entry_and_ties_is_survivals():
    model = estimators.CoxRegressor()
    model.coef_, model.intercept_ = np.ones(1), 0.0
    close(model.score(X[:, :1].round(1), np.c_[START, TIMES, EVENTS], WEIGHTS), 0.68287366)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"start": TIMES}, "before time"),
        ({"strata": K[1:]}, "strata has shape"),
        ({"strata": K * np.nan}, "missing"),
    ],
)
def test_bad_entry_times_and_strata_are_refused(options, message):
    with pytest.raises(ValueError, match=message):
        losses.Cox(X, TIMES, EVENTS, **options)
