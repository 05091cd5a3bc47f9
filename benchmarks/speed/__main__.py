"""Time jaxprox and its peers to the same accuracy, and print a table.

Each library's tolerance is tightened tenfold at a time until its objective, evaluated in NumPy,
is within 1e-6 of the optimum (for the row `gradient`, until the gradient is within 1e-4 of its
closed form). That setting is timed, best of three after a warm-up.
"""

import argparse
import json
import sys
import tempfile
from pathlib import Path

import numpy as np

from benchmarks import problems
from benchmarks.speed.report import chart, table
from benchmarks.speed.worker import WARM_UP, Worker, save

# The likeliest winner comes first, so that the others can be stopped early.
PEERS = {
    **dict.fromkeys([*problems.STUDIES, "cv:riboflavin", "cv:flchain", "stocks"], "r"),
    "wide": "skglm celer sklearn adelie r",
    "dense": "skglm adelie celer r sklearn",
    "ill": "glum sklearn celer adelie skglm r",
    "tall": "glum adelie sklearn r",
    "covtype": "glum adelie sklearn r",
    "leu": "skglm celer sklearn r adelie",
    "sparse": "adelie sklearn skglm r",
    "a9a": "glum sklearn skglm adelie r",
    "news20": "sklearn skglm r adelie celer",
    "glasso": "r sklearn",
    "path": "adelie r celer sklearn skglm",
    "vmap": "adelie r celer sklearn",
    "coding": "spams fista",
    "responses": "skglm",
    "batch": "sklearn jaxopt",
    "gradient": "jaxopt",
    "callable": "jaxopt",
}


def error_measure(problem, worker):
    """A function from an answer to its error over the error allowed."""
    if problem.task != "gradient":
        tight = 1e-6 if problem.X.dtype == np.float32 else 1e-10
        best = problem.objective(worker.solve(tight, 10 * WARM_UP)[0])
        # Two-sided, so that a peer that found a lower value would expose the reference.
        return lambda w: np.max(np.abs(problem.objective(w) - best) / np.abs(best)) / 1e-6
    from sklearn.linear_model import Lasso

    w = (
        Lasso(problem.lam, fit_intercept=False, tol=1e-13, max_iter=10**5)
        .fit(problem.X, problem.y)
        .coef_
    )
    active, (X, y) = problem.X[:, w != 0], problem.held_out
    slope = -np.linalg.solve(active.T @ active / len(active), np.sign(w[w != 0]))
    exact = (X @ w - y) @ X[:, w != 0] @ slope / len(y)
    return lambda gradient: abs(gradient / exact - 1) / 1e-4


def time_to_accuracy(worker, error, cap):
    """Seconds and tolerance at the loosest setting that is accurate, or why there is none."""
    allowance = WARM_UP if worker.library in ("skglm", "jaxprox") else 5
    for tol in 10.0 ** -np.arange(1, 13):
        answer, seconds = worker.solve(float(tol), cap + allowance)
        if error(answer) <= 1:
            if seconds > cap and tol < 0.1:
                return {"seconds": seconds, "tol": tol}
            return {
                "seconds": min(worker.solve(float(tol), WARM_UP)[1] for _ in range(3)),
                "tol": tol,
            }
        if seconds > cap and tol < 0.1:
            raise TimeoutError
    raise RuntimeError("not accurate")


def run_row(name, problem, options, workers, folder):
    save(problem, folder)
    row = {"ours": [], "peers": {}}
    for python in options.python:
        worker = Worker("jaxprox", python, folder)  # A new process, so that nothing is cached.
        facts = worker.ask("load", 10 * WARM_UP)
        error = error_measure(problem, worker)
        row["ours"].append(facts | time_to_accuracy(worker, error, WARM_UP))
        worker.stop()
    cap = options.cap
    for peer in PEERS[name].split()[: options.peers]:
        python = options.adelie_python if peer == "adelie" else sys.executable
        worker = workers.setdefault(peer, Worker(peer, python, folder))
        try:
            worker.ask("load", WARM_UP)
            row["peers"][peer] = time_to_accuracy(worker, error, cap)
            cap = min(cap, max(2 * row["peers"][peer]["seconds"], 0.5))
        except TimeoutError:
            row["peers"][peer] = {"note": f"over {cap:.2g} s", "cap": cap}
        except RuntimeError as failure:
            row["peers"][peer] = {"note": str(failure)}
    return row


def main(arguments=None):
    parser = argparse.ArgumentParser("python -m benchmarks.speed", description=__doc__)
    parser.add_argument("rows", nargs="*", help=f"any of {', '.join(PEERS)}; by default all")
    parser.add_argument(
        "--data", type=Path, help=f"folder with {', '.join(problems.FILES.values())}"
    )
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--cap", type=float, default=30, help="seconds allowed for a peer's solve")
    parser.add_argument("--peers", type=int, help="run only so many of each row's fastest peers")
    parser.add_argument("--python", nargs="+", default=[sys.executable], help="run jaxprox in each")
    parser.add_argument("--adelie-python", default=sys.executable, help="adelie needs NumPy 1")
    parser.add_argument("--json", type=Path, help="also write the results here")
    parser.add_argument("--chart", type=Path, help="also draw the ratios here")
    options = parser.parse_args(arguments)
    if unknown := set(options.rows) - set(PEERS):
        parser.error(f"no such row: {', '.join(unknown)}")
    results, workers = {}, {}
    with tempfile.TemporaryDirectory() as folder:
        try:
            for name in options.rows or PEERS:
                if name.removeprefix("cv:") in problems.FILES and options.data is None:
                    print(f"{name}: left out, since it needs --data", file=sys.stderr)
                    continue
                problem = problems.make(name, options.seed, options.data)
                results[name] = run_row(name, problem, options, workers, folder)
                print(name, results[name], file=sys.stderr, flush=True)
        finally:
            for worker in workers.values():
                worker.stop()
    print(table(results))
    if options.json:
        options.json.write_text(json.dumps(results, indent=1))
    if options.chart:
        chart(results, options.chart)


if __name__ == "__main__":
    main()
