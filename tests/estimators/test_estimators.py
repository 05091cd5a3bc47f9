import jax
import joblib
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
import sklearn.covariance
import sklearn.exceptions
from sklearn import linear_model
from sklearn.model_selection import GridSearchCV, GroupKFold
from sklearn.pipeline import Pipeline, make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import check_estimator
from statsmodels.duration.hazard_regression import PHReg

from jaxprox import estimators, losses, penalties
from tests.penalties.catalogue import CATALOGUE
from tests.support import COUNTS, LABELS, WEIGHTS, N, X, Y, close

TIGHT = {"tol": 1e-13, "max_iter": 10**5}


@pytest.mark.grid("Lasso")
@pytest.mark.filterwarnings("ignore::sklearn.exceptions.SkipTestWarning")
@pytest.mark.parametrize("name", estimators.__all__)
def test_scikit_learns_own_checks(name):
    with jax.enable_x64(False):
        results = check_estimator(getattr(estimators, name)())
    assert sum(result["status"] == "passed" for result in results) > 30


@pytest.mark.parametrize("convert", [pd.DataFrame, scipy.sparse.csr_array])
def test_elastic_net_has_float64_accuracy_with_x64_off(convert):
    with jax.enable_x64(False):
        ours = estimators.ElasticNet(0.05, l1_ratio=0.7).fit(convert(X), Y, WEIGHTS)
        assert not jax.enable_x64.value
    theirs = linear_model.ElasticNet(0.05, l1_ratio=0.7, **TIGHT).fit(X, Y, WEIGHTS)
    close((ours.coef_, ours.intercept_), (theirs.coef_, theirs.intercept_), atol=1e-8)


def test_an_unfinished_fit_warns_as_scikit_learn_does():
    with pytest.warns(sklearn.exceptions.ConvergenceWarning):
        estimators.Lasso(0.05, tol=0.0).fit(X, Y)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:'C' was deprecated")  # Its successor is not in 1.9.
@pytest.mark.parametrize("y", [np.where(LABELS, "yes", "no"), np.digitize(Y, [-0.4, 0.4]) * 5])
def test_logistic_regression_takes_any_labels(y):
    ours = estimators.SparseLogisticRegression(0.02).fit(X, y)
    theirs = linear_model.LogisticRegression(
        C=1 / (N * 0.02), l1_ratio=1, solver="saga", **TIGHT
    ).fit(X, y)
    close((ours.coef_, ours.predict_proba(X)), (theirs.coef_, theirs.predict_proba(X)), atol=1e-6)
    assert np.array_equal(ours.predict(X), theirs.predict(X))


@pytest.mark.slow
def test_group_lasso_on_several_outputs_is_the_multitask_lasso():
    tasks = np.column_stack([Y, COUNTS])
    theirs = linear_model.MultiTaskLasso(0.1, **TIGHT).fit(X, tasks)
    close(estimators.GroupLasso(0.1).fit(X, tasks).coef_, theirs.coef_)


def test_the_general_estimator_takes_a_loss_and_a_penalty():
    ours = estimators.GeneralizedLinearEstimator(losses.Poisson, penalties.Ridge(0.1)).fit(
        X, COUNTS
    )
    theirs = linear_model.PoissonRegressor(alpha=0.1, solver="newton-cholesky", tol=1e-12).fit(
        X, COUNTS
    )
    close(ours.predict(X), theirs.predict(X))


TASKS = np.column_stack([Y, COUNTS])
NAMESAKES = {
    "Lasso": ({"alpha": 0.05, "positive": True, "selection": "random", "copy_X": False}, Y),
    "ElasticNet": ({"alpha": 0.05, "precompute": True, "warm_start": True}, TASKS),
    "LassoCV": ({"alphas": 8, "n_jobs": 1, "cv": 3}, Y),
    "ElasticNetCV": ({"alphas": 8, "l1_ratio": [0.3, 0.9], "cv": 3}, Y),
    "MultiTaskLasso": ({"alpha": 0.1, "random_state": 0}, TASKS),
    "PoissonRegressor": ({"alpha": 0.1, "solver": "newton-cholesky"}, COUNTS),
    "GraphicalLasso": ({"alpha": 0.2, "enet_tol": 1e-12}, None),
}


@pytest.mark.parametrize("name", NAMESAKES)
@pytest.mark.slow_for("GraphicalLasso", "PoissonRegressor", "MultiTaskLasso", "ElasticNet")
def test_changing_the_import_is_enough(name):
    options, y = NAMESAKES[name]
    original = getattr(linear_model, name, sklearn.covariance.GraphicalLasso)
    theirs = original(**options, tol=1e-11, max_iter=10**5).fit(X.copy(), y)
    ours = getattr(estimators, name)(**theirs.get_params()).fit(X, y)
    for attribute in [name for name in vars(theirs) if name[-1] == "_"]:
        value, expected = getattr(ours, attribute), getattr(theirs, attribute)
        if attribute == "costs_":
            close(value[-1], expected[-1], atol=1e-6)
        elif attribute == "solver_":
            assert value == expected
        elif attribute != "n_iter_":
            assert np.shape(value) == np.shape(expected)
            close(value, expected, atol=1e-6)
    close(ours.score(X, y), theirs.score(X, y), atol=1e-6)


def test_the_duality_gap_bounds_what_is_left_and_a_warm_start_goes_on():
    def objective(model):
        return np.mean((model.predict(X) - Y) ** 2) / 2 + 0.05 * np.abs(model.coef_).sum()

    with pytest.warns(sklearn.exceptions.ConvergenceWarning):
        model = estimators.Lasso(0.05, max_iter=0, warm_start=True).fit(X, Y)
    before, gap = objective(model), model.dual_gap_
    best = objective(model.set_params(max_iter=None).fit(X, Y))
    assert 0 < before - best <= gap and model.dual_gap_ < 1e-9
    close(objective(model.set_params(max_iter=0).fit(X, Y)), best)


@pytest.mark.parametrize("routing", [False, True])
def test_groups_and_weights_are_routed(routing):
    groups, options = np.arange(N) % 6, {"alphas": 8, "cv": GroupKFold(3)}
    with sklearn.config_context(enable_metadata_routing=True):
        theirs = linear_model.LassoCV(**options, **TIGHT).set_fit_request(sample_weight=True)
        theirs.fit(X, Y, sample_weight=WEIGHTS, groups=groups)
    with sklearn.config_context(enable_metadata_routing=routing):
        ours = estimators.LassoCV(**options)
        model = make_pipeline(ours.set_fit_request(sample_weight=True)) if routing else ours
        model.fit(X, Y, sample_weight=WEIGHTS, groups=groups)
    close(ours.mse_path_, theirs.mse_path_)


@pytest.mark.filterwarnings("ignore:'C' was deprecated")
def test_class_weights_are_scikit_learns():
    y, options = Y > 0.6, {"class_weight": "balanced"}
    theirs = linear_model.LogisticRegression(
        C=1 / (N * 0.02), l1_ratio=1, solver="saga", **options, **TIGHT
    )
    close(
        estimators.SparseLogisticRegression(0.02, **options).fit(X, y).coef_,
        theirs.fit(X, y).coef_,
        atol=1e-6,
    )


@pytest.mark.parametrize(
    "backend", ["threading", pytest.param("loky", marks=pytest.mark.exhaustive)]
)
def test_a_search_over_a_penaltys_parameter_in_a_pipeline(backend):
    def search(model, name):
        pipeline = Pipeline([("scale", StandardScaler()), ("model", model)])
        with joblib.parallel_config(backend):
            return GridSearchCV(
                pipeline, {f"model__{name}": [1.0, 0.03, 1e-4]}, cv=3, n_jobs=2
            ).fit(X, Y)

    ours = search(
        estimators.GeneralizedLinearEstimator(penalty=penalties.ElasticNet(5.0, 0.7)),
        "penalty__lam",
    )
    theirs = search(linear_model.ElasticNet(l1_ratio=0.7, **TIGHT), "alpha")
    close(ours.cv_results_["mean_test_score"], theirs.cv_results_["mean_test_score"])


@pytest.mark.parametrize("name", CATALOGUE)
def test_any_penalty_is_rebuilt_from_its_nested_parameters(name):
    h = CATALOGUE[name].build(*CATALOGUE[name].parameters)
    model = estimators.GeneralizedLinearEstimator(penalty=h)
    nested = {key: value for key, value in model.get_params().items() if "__" in key}
    rebuilt = model.set_params(**nested).penalty
    assert (rebuilt is not h or name == "non_negative") and type(rebuilt) is type(h)
    close(rebuilt, h)


@pytest.mark.slow
def test_the_cross_validated_estimators_choose_as_a_grid_search_does():
    alphas = [0.3, 0.03, 0.003]
    ours = estimators.SparseLogisticRegressionCV(alphas=alphas, cv=3).fit(X, LABELS)
    search = GridSearchCV(
        estimators.SparseLogisticRegression(), {"alpha": alphas}, cv=3, scoring="neg_log_loss"
    ).fit(X, LABELS)
    close(ours.cv_path_.mean(axis=1), -search.cv_results_["mean_test_score"])
    close(ours.predict_proba(X), search.predict_proba(X))
    general = estimators.GeneralizedLinearEstimatorCV(penalty=penalties.L1(1.0), alphas=8, cv=3)
    close(general.fit(X, Y).coef_, linear_model.LassoCV(alphas=8, cv=3, **TIGHT).fit(X, Y).coef_)


@pytest.mark.slow
def test_the_cox_regressor_is_statsmodels():
    times = np.round(np.exp(-Y), 1) + 0.1
    y = np.rec.fromarrays([COUNTS > 0, times])
    ours, theirs = estimators.CoxRegressor(0.0).fit(X, y), PHReg(times, X, COUNTS > 0).fit()
    close(ours.coef_, theirs.params, atol=1e-6)
    events, hazards, _ = theirs.baseline_cumulative_hazard[0]  # Each is that just before its time.
    expected = np.exp(-np.outer(ours.predict(X), hazards[1:]))
    close(ours.predict_survival(X, events[:-1]), expected, atol=1e-6)
