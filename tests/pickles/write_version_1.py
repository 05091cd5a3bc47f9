"""What is stored in `version_1.pickle`, which this script wrote with commit 36ef4db installed."""

import pickle
import sys

import jax
import numpy as np
import scipy.sparse

import jaxprox as jp
from jaxprox import estimators, forcing, hessians, losses, operators, penalties, solvers, steps
from tests.support import COUNTS, LABELS, OFFSET, WEIGHTS, X, Y

GROUPS = np.arange(8) // 2


def models():
    sparse = scipy.sparse.random_array((48, 2000), density=0.01, rng=0)
    return {
        "squares": losses.LeastSquares(X, Y, intercept=True, sample_weight=WEIGHTS, offset=OFFSET),
        "logistic": losses.Logistic(X, LABELS, intercept=True),
        "multinomial": losses.Multinomial(X, np.digitize(Y, [-0.4, 0.4])),
        "poisson": losses.Poisson(X, COUNTS),
        "gamma": losses.Gamma(X, np.exp(Y)),
        "huber": losses.Huber(X, Y, 0.5),
        "hinge": losses.SquaredHinge(X, LABELS),
        "student": losses.StudentT(X, Y, 2.0),
        "cox": losses.Cox(X, np.ceil(3 * np.exp(-Y)), LABELS, ties="efron"),
        "quadratic": losses.Quadratic(X.T @ X / 48, -Y @ X / 48),
        "logdet": losses.LogDet(np.cov(X[:, :3].T)),
        "sparse": losses.LeastSquares(sparse, Y),
        "dct": losses.LeastSquares(operators.SubsampledDCT(8, [0, 2, 5]), Y[:3]),
        "convolution": losses.LeastSquares(operators.Convolution([0.2, 0.6, 0.2], 8), Y[:8]),
    }


def regularisers():
    return {
        "l1": penalties.L1(np.linspace(0, 0.4, 8), positive=True),
        "ridge": penalties.Ridge(0.1),
        "elastic_net": penalties.ElasticNet(0.1, 0.7),
        "box": penalties.Box(-0.2, 0.3),
        "non_negative": penalties.NonNegative(),
        "group": penalties.GroupLasso(0.1, GROUPS, ridge=0.1),
        "sparse_group": penalties.SparseGroupLasso(0.05, 0.1, GROUPS),
        "overlap": penalties.OverlappingGroupLasso(0.1, [[0, 1, 2], [2, 3, 7]]),
        "mcp": penalties.MCP(0.1),
        "scad": penalties.SCAD(0.1),
        "simplex": penalties.Simplex(),
        "l1_ball": penalties.L1Ball(0.7),
        "l2_ball": penalties.L2Ball(0.4),
        "nuclear": penalties.NuclearNorm(0.3),
        "variation": penalties.TotalVariation(0.05),
        "wavelet": penalties.Composed(penalties.L1(0.1), operators.Haar(8)),
        "differences": penalties.Composed(penalties.L1(0.1), operators.FiniteDifferences(8)),
    }


def methods():
    key = jax.random.key(0)
    models = [hessians.BFGS(), hessians.DFP(), hessians.SR1(), hessians.LBFGS(5), hessians.Exact()]
    models += [hessians.BlockDiagonal(4), hessians.Clipped(), hessians.Subsampled(key)]
    return {
        "default": solvers.WorkingSet(),
        "newton": solvers.ProxNewton(),
        "working_set": solvers.WorkingSet(solvers.FISTA()),
        "damped": solvers.ProxNewton(None, solvers.SpaRSA(), forcing.Constant(), steps.Damped()),
        "diminishing": solvers.ProxNewton(forcing=forcing.Diminishing(), regularize=False),
        "fixed": solvers.ProxNewton(forcing=forcing.FixedIterations(5), step=steps.Armijo(0.01)),
        **{type(model).__name__: solvers.ProxNewton(model) for model in models},
        "auslender_teboulle": solvers.AuslenderTeboulle(),
        "catalyst": solvers.Catalyst(solvers.SVRG(key), 0.1),
        "coordinate": solvers.CoordinateDescent(),
        "primal_dual": solvers.PrimalDual(),
        "projected": solvers.ProjectedNewton(),
        "gradient": solvers.ProxGradient(),
        "saga": solvers.SAGA(key, 4),
        "semismooth": solvers.SemismoothNewton(),
    }


def results():
    g, h = losses.LeastSquares(X, Y, intercept=True), penalties.L1(0.1)
    stepped = {"newton": solvers.ProxNewton(), "fista": solvers.FISTA()}
    stepped["lbfgs"] = solvers.ProxNewton(hessians.LBFGS(5))
    return {
        "solution": jp.minimize(g, h, history=True, max_iter=20),
        "path": jp.path(g, penalties.L1, [0.3, 0.1]),
        "cross_validation": jp.cross_validate(g, penalties.L1, [0.3, 0.1], folds=3),
        "tuning": jp.tune(g, penalties.L1, g, 0.1, steps=3),
        "graphical": jp.graphical_lasso(np.cov(X[:, :3].T), 0.3),
        "optimizer": jp.training.prox_newton(h).init(np.zeros(3)),
        **{name: each.step(g, h, each.init(g, h)) for name, each in stepped.items()},
    }


def fitted():
    general = losses.Poisson, penalties.GroupLasso(0.05, GROUPS)
    return {
        "lasso": estimators.Lasso(0.1).fit(X, Y),
        "elastic_net": estimators.ElasticNet(0.1).fit(X, Y),
        "group": estimators.GroupLasso(0.1, groups=GROUPS).fit(X, Y),
        "lasso_cv": estimators.LassoCV(alphas=5, cv=3).fit(X, Y),
        "logistic": estimators.SparseLogisticRegression().fit(X, LABELS),
        "graphical": estimators.GraphicalLasso(0.2).fit(X),
        "general": estimators.GeneralizedLinearEstimator(*general, solver=solvers.WorkingSet()).fit(
            X, COUNTS
        ),
    }


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    kinds = models, regularisers, methods, results, fitted
    with open(sys.argv[1], "wb") as file:
        pickle.dump({kind.__name__: kind() for kind in kinds}, file)
