"""Liu, Hsieh, Lee and Sun (2017), section 5. They publish curves, and no counts."""

import functools

import jax
import numpy as np

from benchmarks import problems
from benchmarks.papers import measure
from benchmarks.papers.measure import COLUMNS, Task, cells, iterations, optimum, race, table
from jaxprox import forcing, hessians, losses, penalties, solvers, steps

# Each method's limit, in outer steps. For SVRG and SAGA a step is a pass over the rows.
MAX_ITER = 40


def subsampled_newton(key):
    """Algorithm 1, with the SVRG of their experiments: a fixed number of passes of the sample."""
    passes = solvers.SVRG(key), forcing.FixedIterations(6)
    return solvers.ProxNewton(hessians.Subsampled(key), *passes, steps.Damped())


def logistic(options):
    key = jax.random.key(0)

    @functools.lru_cache(1)
    def task(name, seed):
        if name == "covtype":
            problem = problems.make(name, data=options.data)
            X, y, lam = problem.X[::4].copy(), problem.y[::4], 1e-4
        else:
            shape = (512, 8, 0.5, 4) if options.quick else (200_000, 300, 0.5, 30)
            problem = problems.autoregressive("logistic", *shape, seed)
            X, y, lam = problem.X, problem.y, 1e-3
        g, h = losses.Logistic(X, y), penalties.L1(lam)
        return Task(g, h, None, optimum(g, h))

    sampled = hessians.Subsampled(key)
    methods = {
        "full Hessian, FISTA inside": solvers.ProxNewton(hessians.Exact(), solvers.FISTA()),
        "subsampled, FISTA inside": solvers.ProxNewton(sampled, solvers.FISTA()),
        "subsampled, SVRG inside": subsampled_newton(key),
        "SVRG": solvers.SVRG(key),
        "SAGA": solvers.SAGA(key),
    }
    titles = {"tall": "200,000 × 300, dense", "covtype": "a quarter of covtype"}
    panels = {}
    for name, title in options.some(titles).items():
        runs = race(
            options, f"liu-{name}", methods, functools.partial(task, name), max_iter=MAX_ITER
        )
        names = measure.methods_in(runs)
        rows = [[m, *cells(runs, m, iterations, lambda r: r.seconds)] for m in names]
        head = [f"{count}, {column}" for count in ("iterations", "seconds") for column in COLUMNS]
        table(f"ℓ1 logistic regression on {title}", ["method", *head], rows, runs)
        errors = {m: runs[m, "as published"][0].errors for m in names}
        panels[title] = {m: (np.arange(len(e)), e) for m, e in errors.items()}
    measure.curves(options, "liu", panels, "passes over all rows, as published")
