"""Standardised cross-validation with each measure, against glmnet."""

import numpy as np
import pandas as pd
import pytest
import scipy.sparse
from sklearn.metrics import log_loss
from sklearn.model_selection import StratifiedKFold

import jaxprox as jp
from jaxprox import losses, operators, penalties, plot
from tests.glmnet_data import COUNTS, EVENTS, FOLDS, LAMBDAS, NOISE, SIGNAL, TIMES, WEIGHTED, K, X
from tests.support import close, l1_violation

Z, WEIGHTS = X * [1, 10, 0.1], WEIGHTED["sample_weight"]
CLASSES = 1 * (SIGNAL > -0.5) + (X[:, 1] + NOISE > 0.5)
MODELS = {
    "gaussian": lambda: losses.LeastSquares(Z, SIGNAL, **WEIGHTED),
    "binomial": lambda: losses.Logistic(Z, SIGNAL > 0, **WEIGHTED),
    "poisson": lambda: losses.Poisson(Z, COUNTS, **WEIGHTED),
    "multinomial": lambda: losses.Multinomial(Z, CLASSES, **WEIGHTED),
    "cox": lambda: losses.Cox(Z, TIMES, EVENTS, sample_weight=WEIGHTS),
}
# cvm, cvsd, lambda.min and lambda.1se from glmnet 4.1-6, on the same numbers:
# cv.glmnet(Z, y, family, weights, foldid, lambda, type.measure, thresh = 1e-14)
# fmt: off
GLMNET = {
    ("gaussian", "mse"): (
        [0.578933, 0.498404, 0.503853, 0.51038],
        [0.0520941, 0.027613, 0.037935, 0.0462807], 0.1, 0.1
    ),
    ("gaussian", "mae"): (
        [0.661256, 0.630915, 0.628896, 0.63229],
        [0.0312717, 0.0191153, 0.0258126, 0.0310226], 0.03, 0.1
    ),
    ("binomial", "deviance"): (
        [1.38524, 1.07913, 1.07267, 1.09954],
        [0.0136164, 0.075703, 0.157173, 0.217621], 0.03, 0.1
    ),
    ("binomial", "error"): (
        [0.462312, 0.221106, 0.251256, 0.241206],
        [0.0451921, 0.0532157, 0.0572128, 0.0653982], 0.1, 0.1
    ),
    ("binomial", "auc"): (
        [0.656011, 0.840564, 0.823952, 0.830989],
        [0.072222, 0.0449654, 0.0537317, 0.0590961], 0.1, 0.1
    ),
    ("binomial", "mse"): (
        [0.499456, 0.354291, 0.347441, 0.349033],
        [0.00678457, 0.034698, 0.0598789, 0.0732286], 0.03, 0.1
    ),
    ("binomial", "mae"): (
        [0.995147, 0.772066, 0.692748, 0.663686],
        [0.00457983, 0.0257979, 0.0430218, 0.0513559], 0.01, 0.03
    ),
    ("poisson", "deviance"): (
        [0.255677, 0.257974, 0.259839, 0.260465],
        [0.0342191, 0.037462, 0.0388997, 0.0393489], 0.3, 0.3
    ),
    ("poisson", "mae"): (
        [3.1322, 3.16212, 3.18351, 3.18928],
        [0.107494, 0.128877, 0.141111, 0.144844], 0.3, 0.3
    ),
    ("multinomial", "deviance"): (
        [2.14787, 1.70211, 1.61244, 1.67473],
        [0.0399792, 0.0314354, 0.0483609, 0.0658796], 0.03, 0.03
    ),
    ("multinomial", "error"): (
        [0.532663, 0.396985, 0.437186, 0.422111],
        [0.0281676, 0.0189473, 0.0375204, 0.0335678], 0.1, 0.1
    ),
    ("multinomial", "mse"): (
        [0.647554, 0.514097, 0.505234, 0.527825],
        [0.0130211, 0.0141992, 0.0216784, 0.0269123], 0.03, 0.1
    ),
    ("cox", "concordance"): (
        [0.748878, 0.751523, 0.743643, 0.737963],
        [0.0410864, 0.0351661, 0.039806, 0.0400191], 0.1, 0.3
    ),
    ("cox", "deviance"): (
        [2.47522, 2.37747, 2.36373, 2.37049],
        [0.302072, 0.296221, 0.289449, 0.287538], 0.03, 0.3
    ),
}
# fmt: on


@pytest.mark.parametrize(
    ("family", "measure"),
    [
        pytest.param(*key, marks=[] if key[0] == "binomial" else pytest.mark.exhaustive)
        for key in GLMNET
    ],
)
def test_measures_and_choices_are_glmnets(family, measure):
    mean, error, *choices = GLMNET[family, measure]
    result = jp.cross_validate(
        MODELS[family](), penalties.L1, LAMBDAS, FOLDS, measure=measure, standardize=True
    )
    close((result.mean, result.standard_error), (mean, error), atol=1e-5)
    assert [result.best_lambda, result.lambda_1se] == choices


def test_the_path_on_all_rows_is_glmnets_and_carries_the_column_names():
    g = losses.Logistic(pd.DataFrame(Z, columns=["age", "dose", "mass"]), SIGNAL > 0, **WEIGHTED)
    path = jp.cross_validate(g, penalties.L1, LAMBDAS, FOLDS, standardize=True).path
    explained = [0, 0.24346985, 0.29563877, 0.30795173]  # glmnet's dev.ratio
    close(path.deviance_explained, explained)
    close(1 - g.deviance(path.x) / g.deviance(path.x)[0], explained)
    assert str(path).splitlines()[3].split() == ["0.1", "1", "24.35%", "+age"]
    axis = plot.coefficient_path(path)
    assert {text.get_text() for text in axis.get_legend().get_texts()} == {"age", "dose", "mass"}
    plot.plt.close()


def test_splitters_indices_and_a_measure_of_ones_own():
    def measure(y, chances, weights):
        return 2 * log_loss(y, chances, sample_weight=weights)

    g, splitter = MODELS["binomial"](), StratifiedKFold(3, shuffle=True, random_state=0)
    own, named = (
        jp.cross_validate(g, penalties.L1, LAMBDAS, folds, measure=each, standardize=True)
        for folds, each in [(splitter, measure), (splitter.split(Z, SIGNAL > 0), "deviance")]
    )
    close((own.losses, own.standard_error), (named.losses, named.standard_error))


@pytest.mark.slow
def test_a_sparse_design_is_standardised_and_stays_sparse():
    design = scipy.sparse.random_array((300, 400), density=0.02, rng=0, format="lil")
    design[:, 0], design[:, 1] = 2000 + np.arange(300) % 7, 0.1
    dense, y = design.toarray(), design @ (np.arange(400) < 10) + np.sin(np.arange(300))
    g = losses.LeastSquares(design, y, intercept=True)
    assert isinstance(g.X, operators.Sparse)
    path = jp.path(g, penalties.L1, num=3, ratio=0.05, standardize=True)
    spreads = np.where(np.ptp(dense, axis=0) > 0, dense.std(axis=0), 1)
    close(path.lambdas[0], np.max(np.abs((y - y.mean()) @ dense / spreads)) / 300)
    gradient = (g.predict(path.x)[2] - y) @ (dense - dense.mean(axis=0)) / 300
    assert l1_violation(gradient / spreads, path.x.coef[2], path.lambdas[2]) < 1e-7


@pytest.mark.parametrize(
    ("family", "options", "message"),
    [
        ("gaussian", {"measure": "auc"}, "measure is 'auc'"),
        ("cox", {"measure": "mse"}, "'concordance'"),
        ("binomial", {"measure": "auc", "folds": [(K[1:], K[:1])]}, "only one class"),
        ("gaussian", {"folds": [(K, [100])]}, "must index"),
    ],
)
def test_what_cannot_be_scored_is_refused(family, options, message):
    with pytest.raises(ValueError, match=message):
        jp.cross_validate(MODELS[family](), penalties.L1, **options)


def test_predictions_for_new_rows_need_the_same_columns_and_an_offset():
    frame = pd.DataFrame(Z, columns=list("abc"))
    g, xs = losses.Poisson(frame, COUNTS, offset=NOISE), X[:2] / 10
    close(g.predict(xs, frame[:4], offset=0.5), np.exp(xs @ Z[:4].T + 0.5))
    means = np.exp(xs @ Z.T + NOISE)
    close(g.deviance(xs), 2 * np.mean(COUNTS * np.log(COUNTS / means) - COUNTS + means, axis=1))
    with pytest.raises(ValueError, match="offset"):
        g.predict(xs, frame)
    with pytest.raises(ValueError, match="column 'c'"):
        g.predict(xs, frame[list("cba")], offset=0)
