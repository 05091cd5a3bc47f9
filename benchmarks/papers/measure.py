"""Running a method until f reaches a target, as the papers do, and printing the results."""

import dataclasses
import pickle
import sys
import time
import warnings
from pathlib import Path
from typing import NamedTuple

import jax
import matplotlib.pyplot as plt
import numpy as np

import jaxprox as jp
from jaxprox import solvers
from jaxprox.solution import Stats
from jaxprox.solvers.plan import Plan

ACCURACY = 1e-6


def as_published(solver):
    """With the accelerated methods as the papers ran them, and not as their authors list them.

    Kanzow and Lechner's Table 2 has 1,466 trials in 1,269 steps, though L starts above the true
    constant. A refusal doubles L, so in between L must fall by 2^(197/1269), to 0.9, at each step.
    TFOCS, which Lee, Sun and Saunders used, has the same factor.
    """

    def accelerated(part):
        return isinstance(part, solvers.FISTA | solvers.AuslenderTeboulle)

    def falling(part):
        return type(part)(decrease=0.9) if accelerated(part) else part

    return solvers.AsPublished(jax.tree.map(falling, solver, is_leaf=accelerated))


COLUMNS = {"as published": as_published, "default": lambda solver: solver}


@dataclasses.dataclass
class Options:
    quick: bool
    """Tiny sizes and one method, to check that everything runs."""
    instances: int
    data: Path | None
    out: Path

    def some(self, methods):
        return dict(list(methods.items())[:1]) if self.quick else methods

    def save(self, figure, name):
        figure.savefig(self.out / f"{name}.png", dpi=90)
        plt.close(figure)

    def kept(self, name, compute):
        """`compute()`, saved in the output folder so that an interrupted run can carry on."""
        file = self.out / ("quick" if self.quick else "runs") / f"{name}.pickle"
        if not file.exists():
            result = compute()
            file.parent.mkdir(exist_ok=True)
            file.write_bytes(pickle.dumps(result))
            print(f"{name}: {result}", file=sys.stderr, flush=True)
        return pickle.loads(file.read_bytes())


class Task(NamedTuple):
    g: object
    h: object
    x0: object
    best: float
    """The value of f that errors are measured from."""


@dataclasses.dataclass
class Run:
    error: float
    """(f − f*)/|f*| at the end."""
    stats: Stats
    products: int
    """With the data matrix or its transpose."""
    seconds: float
    errors: np.ndarray = dataclasses.field(repr=False)
    x: object = dataclasses.field(repr=False)

    @property
    def reached(self):
        return self.error <= ACCURACY


class Until(solvers.Solver):
    """`solver`, stopped once f is at most `target` or it has made `budget` products."""

    def __init__(self, solver, target, budget):
        self.solver, self.target, self.budget = solver, np.asarray(target), np.asarray(budget)

    needs_user_variables = property(lambda self: self.solver.needs_user_variables)
    patience = property(lambda self: self.solver.patience)

    def method(self, problem):
        return Plan(self.solver, may_outgrow=True).method(problem)

    def begin(self, problem, state):
        return self.method(problem).begin(problem, state)

    def iterate(self, problem, state, request):
        wanted = problem.objective(state.point) > self.target
        wanted &= products(self.solver, state.stats) < self.budget
        request = request._replace(may_step=request.may_step & wanted)
        return self.method(problem).iterate(problem, state, request)


def products(solver, stats):
    """A gradient takes two, and so does a product with the Hessian, unless that is a model's."""
    model = getattr(getattr(solver, "solver", solver), "hessian", None)
    of_data = model is None or isinstance(model, jp.hessians.Exact | jp.hessians.Clipped)
    return 2 * (stats.gradient_evals + of_data * stats.hessian_products)


def run(solver, task, max_iter, budget=np.inf, accuracy=ACCURACY):
    g, h, x0, best = task

    def solve(budget):
        until = Until(solver, best + accuracy * abs(best), float(budget))
        return jax.device_get(jp.minimize(g, h, x0, solver=until, max_iter=max_iter, history=True))

    with warnings.catch_warnings():
        warnings.simplefilter("ignore", jp.ConvergenceWarning)
        solve(0)  # Compiled off the clock.
        start = time.perf_counter()
        fit = solve(budget)
        seconds = time.perf_counter() - start
    stats = Stats(*map(int, fit.stats))
    errors = (fit.history[0][: stats.iterations + 1] - best) / abs(best)
    error = float((fit.value - best) / abs(best))
    return Run(error, stats, products(solver, stats), seconds, errors, fit.x)


def optimum(g, h, x0=None, solver=None):
    # The error in f is about the square of the residual.
    return float(jp.minimize(g, h, x0, solver=solver, tol=1e-7).value)


def race(options, name, methods, task, count=1, **limits):
    """The runs of each method in each column, on `task(seed)` for `count` seeds."""
    runs = {}
    for method, solver in options.some(methods).items():
        for column, form in COLUMNS.items():
            runs[method, column] = [
                options.kept(
                    f"{name} {method} {column} {seed}",
                    lambda solver=form(solver), seed=seed: run(solver, task(seed), **limits),  # noqa: B008
                )
                for seed in range(count)
            ]
    return runs


def mean(runs, measure):
    """A cell: the mean over the runs, which is a lower bound if some fell short of the target."""
    value = np.mean([measure(each) for each in runs])
    text = f"{value:,.0f}" if value >= 100 else f"{value:.3g}"
    return text if all(each.reached for each in runs) else f"over {text}"


def iterations(each):
    return each.stats.iterations


def table(title, head, rows, runs):
    """Print a Markdown table, and below it the runs that fell short of their target."""
    print(f"\n### {title}\n\n| {' | '.join(head)} |\n|{' --- |' * len(head)}")
    for row in rows:
        print(f"| {' | '.join(map(str, row))} |")
    for (method, column), own in runs.items():
        if short := [each.error for each in own if not each.reached]:
            print(
                f"\n{method}, {column}: {len(short)} of {len(own)} runs fell short, at errors from "
                f"{min(short):.0e} to {max(short):.0e}."
            )


def methods_in(runs):
    return list(dict.fromkeys(method for method, _ in runs))


def cells(runs, method, *measures):
    return [mean(runs[method, column], measure) for measure in measures for column in COLUMNS]


def curves(options, name, runs):
    """The error after each iteration, on the first instance."""
    figure, axes = plt.subplots(1, 2, figsize=(9, 2.8), layout="constrained", sharey=True)
    for axis, column in zip(axes, COLUMNS, strict=True):
        for method in methods_in(runs):
            axis.semilogy(np.maximum(runs[method, column][0].errors, ACCURACY / 10), label=method)
        axis.set(xlabel="iterations", title=column)
    axes[0].set(ylabel="(f − f*)/|f*|")
    axes[1].legend(fontsize="small", loc="center left", bbox_to_anchor=(1, 0.5))
    options.save(figure, name)


def profile(options, name, runs):
    """Dolan and Moré's profile: the share of instances solved within a factor of the least work."""
    figure, axes = plt.subplots(1, 2, figsize=(9, 2.8), layout="constrained", sharey=True)
    factors, methods = np.geomspace(1, 300, 400), methods_in(runs)
    for axis, column in zip(axes, COLUMNS, strict=True):
        work = np.array(
            [[r.products if r.reached else np.inf for r in runs[m, column]] for m in methods]
        )
        ratios = work / np.minimum(work.min(axis=0), 1e18)
        for k, (method, own) in enumerate(zip(methods, ratios, strict=True)):
            share = np.mean(own[:, None] <= factors, axis=0)
            axis.semilogx(factors, share, label=method, linestyle="-" if k % 2 == 0 else "--")
        axis.set(xlabel="products, over the best method's", title=column)
    axes[0].set(ylabel="share of instances")
    axes[1].legend(fontsize="small", loc="lower right")
    options.save(figure, name)
