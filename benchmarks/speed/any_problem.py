"""Time constraints, sums and losses with a kink against their peers, each to a relative 1e-6."""

import argparse
import multiprocessing
import subprocess
import tempfile
import time
import warnings
from pathlib import Path

import numpy as np
import scipy.stats

from benchmarks import problems
from benchmarks.speed import layers

ACCURACY, BOUND = 1e-6, 0.5
TOLERANCES = [10.0**-k for k in range(2, 12)]
GLMNET = """
suppressMessages(library(glmnet)); a <- commandArgs(TRUE); n <- as.integer(a[2]);
data <- matrix(readBin(a[1], "double", file.size(a[1]) / 8), n); X <- data[, -1]; y <- data[, 1];
fit <- function() glmnet(X, y, "binomial", lambda = as.numeric(a[3]), thresh = as.numeric(a[4]),
  lower.limits = -as.numeric(a[5]), upper.limits = as.numeric(a[5]), standardize = FALSE,
  intercept = FALSE);
invisible(fit()); seconds <- system.time(f <- fit())[[3]];
writeBin(c(seconds, as.numeric(f$beta)), a[6])
"""


def data(loss, n, p, divisor):
    problem = problems.autoregressive(loss, n, p, 0.5, 25, 0).below_max(divisor)
    return problem.X, problem.y, problem.lam


def ours(loss, penalty):
    import jax

    import jaxprox as jp

    jax.config.update("jax_enable_x64", True)
    g, h = loss(jp.losses), penalty(jp.penalties)
    solve = jax.jit(lambda g, h, tol: jp.minimize(g, h, tol=tol).x)
    return lambda tol: np.asarray(solve(g, h, tol))


class ZeroSum:
    """A lasso whose coefficients sum to zero, 500 × 2,000."""

    peers = "clarabel", "osqp", "scs"

    def __init__(self):
        self.X, self.y, self.lam = data("squares", 500, 2000, 20)

    def objective(self, w):
        w = w - w.sum() * np.abs(w) / np.abs(w).sum()  # No credit for being infeasible.
        return np.mean((self.X @ w - self.y) ** 2) / 2 + self.lam * np.abs(w).sum()

    def jaxprox(self):
        return ours(
            lambda losses: losses.LeastSquares(self.X, self.y),
            lambda p: p.L1(self.lam) + p.LinearConstraint(np.ones(2000), 0, 0),
        )

    def _cvxpy(self, solver, *names):
        import cvxpy as cp

        w = cp.Variable(2000)
        objective = cp.sum_squares(self.X @ w - self.y) / 1000 + self.lam * cp.norm1(w)
        problem = cp.Problem(cp.Minimize(objective), [cp.sum(w) == 0])

        def solve(tol):
            problem.solve(solver, warm_start=False, **dict.fromkeys(names, tol))
            return w.value

        return solve

    def clarabel(self):
        return self._cvxpy("CLARABEL", "tol_gap_abs", "tol_gap_rel", "tol_feas")

    def osqp(self):
        return self._cvxpy("OSQP", "eps_abs", "eps_rel")

    def scs(self):
        return self._cvxpy("SCS", "eps_abs", "eps_rel")


class Bounded:
    """A logistic lasso with bounds, 5,000 × 500."""

    peers = "glum", "glmnet"

    def __init__(self):
        self.X, self.y, self.lam = data("logistic", 5000, 500, 30)

    def objective(self, w):
        w = np.clip(w, -BOUND, BOUND)
        return np.mean(np.logaddexp(0, -self.y * (self.X @ w))) + self.lam * np.abs(w).sum()

    def jaxprox(self):
        return ours(
            lambda losses: losses.Logistic(self.X, self.y),
            lambda p: p.L1(self.lam) + p.Box(-BOUND, BOUND),
        )

    def glum(self):
        from glum import GeneralizedLinearRegressor as Model

        X, bounds = np.asfortranarray(self.X), np.full(500, BOUND)
        options = {"family": "binomial", "alpha": self.lam, "l1_ratio": 1, "fit_intercept": False}
        options |= {"lower_bounds": -bounds, "upper_bounds": bounds}
        return lambda tol: Model(gradient_tol=tol, **options).fit(X, 1.0 * (self.y > 0)).coef_

    def glmnet(self):
        def solve(tol):
            with tempfile.TemporaryDirectory() as folder:
                given, result = Path(folder, "data"), Path(folder, "result")
                np.c_[self.y, self.X].T.tofile(given)
                arguments = map(str, (given, 5000, self.lam, tol, BOUND, result))
                subprocess.run(["Rscript", "-e", GLMNET.replace("\n", " "), *arguments], check=True)
                solve.seconds, *w = np.fromfile(result)
            return np.array(w)

        return solve


class Quantile:
    """ℓ1 regression for the quantile 0.3, 5,000 × 200."""

    peers = ("highs",)

    def __init__(self):
        (self.X, self.y, _), self.lam = data("squares", 5000, 200, 1), 0.005

    def objective(self, w):
        r = self.y - self.X @ w
        return np.mean(np.maximum(0.3 * r, -0.7 * r)) + self.lam * np.abs(w).sum()

    def jaxprox(self):
        return ours(lambda losses: losses.Quantile(self.X, self.y, 0.3), lambda p: p.L1(self.lam))

    def highs(self):
        from sklearn.linear_model import QuantileRegressor

        model = QuantileRegressor(quantile=0.3, alpha=self.lam, fit_intercept=False)
        return lambda tol: model.fit(self.X, self.y).coef_


class Slope:
    """SLOPE with Benjamini and Hochberg's weights for q = 0.1, 500 × 5,000."""

    peers = "skglm", "sortedl1"

    def __init__(self):
        self.X, self.y, top = data("squares", 500, 5000, 10)
        weights = scipy.stats.norm.ppf(1 - 0.1 * np.arange(1, 5001) / 10_000)
        self.lam = top * weights / weights[0]

    def objective(self, w):
        return np.mean((self.X @ w - self.y) ** 2) / 2 + self.lam @ np.sort(np.abs(w))[::-1]

    def jaxprox(self):
        return ours(lambda losses: losses.LeastSquares(self.X, self.y), lambda p: p.SLOPE(self.lam))

    def skglm(self):
        from skglm import GeneralizedLinearEstimator, datafits, penalties, solvers

        X, parts = np.asfortranarray(self.X), (datafits.Quadratic(), penalties.SLOPE(self.lam))

        def solve(tol):
            solver = solvers.FISTA(max_iter=10_000, tol=tol, opt_strategy="fixpoint")
            return GeneralizedLinearEstimator(*parts, solver).fit(X, self.y).coef_

        return solve

    def sortedl1(self):
        from sortedl1 import Slope as Model

        X, options = (
            np.asfortranarray(self.X),
            {"lam": self.lam, "alpha": 1.0, "fit_intercept": False},
        )
        return lambda tol: np.ravel(Model(tol=tol, **options).fit(X, self.y).coef_)


ROWS = {
    "zero-sum": ZeroSum,
    "bounded": Bounded,
    "quantile": Quantile,
    "slope": Slope,
    "layers": layers.LeastSquaresLayer,
    "qp": layers.QPLayer,
    "qp-small": layers.SmallQPLayer,
    "qp-own": layers.OwnQPLayer,
}


def is_accurate(row, result, best):
    if isinstance(row, layers.Layer):  # For most, since one near a kink has no one derivative.
        sizes = np.linalg.norm(best, axis=1)  # At a vertex it is zero.
        errors = np.linalg.norm(result - best, axis=1) / np.maximum(sizes, sizes.mean())
        return np.median(errors) <= 1e-4
    return row.objective(result) <= row.objective(best) * (1 + ACCURACY)


def measure(name, library, best, pipe):
    """Send the best of three times at the loosest tolerance that is accurate enough."""
    warnings.simplefilter("ignore")
    row = ROWS[name]()
    solve = getattr(row, library)()
    if best is None:
        pipe.send(best := solve(1e-12))

    def timed(tol):
        start = time.perf_counter()
        result = solve(tol)
        return result, getattr(solve, "seconds", time.perf_counter() - start)

    for tol in TOLERANCES:
        result, seconds = timed(tol)
        if is_accurate(row, result, best):
            for _ in range(3):
                pipe.send(seconds)
                seconds = min(seconds, timed(tol)[1])
            return pipe.send(seconds)


def run(name, library, best, cap):
    """Whatever a process of its own sends within `cap` seconds."""
    context, sent = multiprocessing.get_context("spawn"), []
    receiver, sender = context.Pipe(duplex=False)
    process = context.Process(target=measure, args=(name, library, best, sender))
    process.start()
    sender.close()
    end = time.monotonic() + cap
    try:
        while receiver.poll(max(end - time.monotonic(), 0)):
            sent.append(receiver.recv())
    except EOFError:
        pass
    process.kill()
    return sent


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("rows", nargs="*", default=list(ROWS))
    parser.add_argument("--cap", type=float, default=40, help="seconds for each peer's search")
    options = parser.parse_args()
    print("| row | jaxprox (s) | peers (s) | ratio |\n" + "| --- " * 4 + "|")
    for name in options.rows:
        best, *_, own = run(name, "jaxprox", None, 300)
        times = {peer: run(name, peer, best, options.cap)[-1:] for peer in ROWS[name].peers}
        cells = ", ".join(
            f"{peer} {t[0]:.3g}" if t else f"{peer} did not finish" for peer, t in times.items()
        )
        fastest = min((t[0] for t in times.values() if t), default=np.nan)
        print(f"| {name} | {own:.3g} | {cells} | {fastest / own:.2g} |", flush=True)


if __name__ == "__main__":
    main()
