"""What is stored in `version_2.pickle`, which this script wrote with commit 9fe8599 installed."""

import pickle
import sys

import jax
import numpy as np
import pandas as pd

import jaxprox as jp
from jaxprox import estimators, hessians, losses, operators, penalties, solvers
from tests.pickles import write_version_1 as first
from tests.support import COUNTS, LABELS, X, Y

GROUPS, TIMES, KEY = first.GROUPS, np.ceil(3 * np.exp(-Y)), jax.random.key(0)
ZERO_SUM = penalties.LinearConstraint(np.ones(8), 0, 0)


def models():
    rows, y = X[:12], Y[:12]
    return {
        "quantile": losses.Quantile(rows, y, 0.3, intercept=True),
        "hinge": losses.Hinge(rows, LABELS[:12]),
        "square_root": losses.SquareRoot(rows, y),
        "probit": losses.Probit(rows, LABELS[:12]),
        "negative_binomial": losses.NegativeBinomial(rows, COUNTS[:12], 0.5),
        "tweedie": losses.Tweedie(rows, COUNTS[:12], 1.3),
        "cox": losses.Cox(rows, TIMES[:12], LABELS[:12], start=np.zeros(12), strata=y > 0),
        "complex": losses.LeastSquares(rows + 1j * rows[::-1], y),
        "reflected": losses.Huber(operators.Convolution([0.2, 0.8], 8, "reflect"), Y[:8]),
    }


def regularisers():
    return first.regularisers() | {
        "sum": penalties.L1(0.1) + 2 * penalties.Ridge(0.1) + penalties.Box(-1, 1),
        "multiple": 0.5 * (penalties.L1(0.1) + penalties.TotalVariation(0.1)),
        "shifted": penalties.Shifted(penalties.MCP(0.1) + ZERO_SUM, 0.1),
        "constraint": penalties.LinearConstraint(X[:3], -0.1, 0.2),
        "slope": penalties.SLOPE(np.linspace(0.2, 0, 8)),
        "isotonic": penalties.Isotonic(increasing=False),
        "l0": penalties.L0(0.02),
        "cardinality": penalties.Cardinality(3),
        "log_sum": penalties.LogSum(0.05, 0.5),
        "group_mcp": penalties.GroupMCP(0.1, GROUPS),
        "group_scad": penalties.GroupSCAD(0.1, GROUPS),
        "l_inf": penalties.LInf(0.4),
        "l_inf_ball": penalties.LInfBall(0.2),
        "cone": penalties.SecondOrderCone(),
        "semidefinite": penalties.Semidefinite(),
        "nuclear_ball": penalties.NuclearBall(0.7),
        "rank": penalties.Rank(1),
    }


def methods():
    return first.methods() | {
        "active_set": solvers.ActiveSet(),
        "inner_active_set": solvers.ProxNewton(inner=solvers.ActiveSet()),
        "lagrangian": solvers.AugmentedLagrangian(),
        "lagrangian_fista": solvers.AugmentedLagrangian(solvers.FISTA(0.9)),
        "published_newton": solvers.AsPublished(solvers.ProxNewton()),
        "published_saga": solvers.AsPublished(solvers.SAGA(KEY)),
    }


def stepped():
    """A solver for each kind of memory, and the penalty that it is stepped with."""
    l1, bounds = penalties.L1(0.1), penalties.Box(-0.2, 0.2)
    differences = penalties.Composed(l1, operators.FiniteDifferences(8))
    return {
        "newton": (solvers.ProxNewton(), l1),
        "exact": (solvers.ProxNewton(hessians.Exact(), solvers.FISTA()), l1),
        "lbfgs": (solvers.ProxNewton(hessians.LBFGS(5)), l1),
        "fista": (solvers.FISTA(), l1),
        "semismooth": (solvers.SemismoothNewton(), l1),
        "saga": (solvers.SAGA(KEY), l1),
        "catalyst": (solvers.Catalyst(solvers.SVRG(KEY)), l1),
        "projected": (solvers.ProjectedNewton(), bounds),
        "published": (solvers.AsPublished(solvers.ProxNewton()), l1),
        "one_dual": (solvers.PrimalDual(), differences),
        "two_duals": (solvers.FISTA(), differences + ZERO_SUM),
    }


def stepped_loss():
    return losses.Logistic(X, LABELS, intercept=True)


def states():
    """The state after one step, and x after another."""
    g, both = stepped_loss(), {}
    for name, (solver, h) in stepped().items():
        state = solver.step(g, h, solver.init(g, h))
        both[name] = state, solver.step(g, h, state).x
    return both


def results():
    frame = pd.DataFrame(X, columns=list("abcdefgh"))
    g, h = losses.LeastSquares(frame, Y, intercept=True), penalties.L1(0.1)
    return {
        "solution": jp.minimize(g, h + ZERO_SUM, history=True, max_iter=20),
        "quantile": jp.minimize(losses.Quantile(X, Y), h),
        "aux": jp.minimize(lambda x: ((x - 1) ** 2, {"x": x}), x0=0.0, has_aux=True),
        "path": jp.path(g, penalties.L1, [0.3, 0.1]),
        "cross_validation": jp.cross_validate(g, penalties.L1, [0.3, 0.1], 3, measure="mse"),
        "tuning": jp.tune(g, penalties.L1, g, 0.1, steps=3),
        "optimizer": jp.training.prox_newton(h).init(np.zeros(3)),
    }


TARGETS = {
    "logistic_cv": LABELS,
    "poisson": COUNTS,
    "multitask": np.c_[Y, COUNTS],
    "cox": np.c_[TIMES, LABELS],
}


def unfitted():
    constrained = penalties.L1(0.05) + ZERO_SUM
    return {
        "lasso": estimators.Lasso(0.1),
        "elastic_net_cv": estimators.ElasticNetCV(alphas=5, cv=3),
        "logistic_cv": estimators.SparseLogisticRegressionCV(alphas=5, cv=3),
        "poisson": estimators.PoissonRegressor(alpha=0.1),
        "multitask": estimators.MultiTaskLasso(0.1),
        "cox": estimators.CoxRegressor(),
        "general": estimators.GeneralizedLinearEstimator(
            losses.Huber, constrained, solver=solvers.AugmentedLagrangian()
        ),
        "general_cv": estimators.GeneralizedLinearEstimatorCV(alphas=5, cv=3),
    }


def fitted():
    """Each estimator and its predictions."""
    fits = {name: each.fit(X, TARGETS.get(name, Y)) for name, each in unfitted().items()}
    return {name: (each, each.predict(X[:4])) for name, each in fits.items()}


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    kinds = models, regularisers, methods, states, results, fitted
    with open(sys.argv[1], "wb") as file:
        pickle.dump({kind.__name__: kind() for kind in kinds}, file)
