"""Liu, Hsieh, Lee and Sun (2017), section 5. They publish curves, and no counts."""

import functools
import sys
import tempfile

import jax

from benchmarks import problems
from benchmarks.papers import measure
from benchmarks.papers.measure import COLUMNS, Task, cells, iterations, optimum, race, table
from benchmarks.speed.worker import WARM_UP, Worker, save
from jaxprox import forcing, hessians, losses, penalties, solvers, steps

# Each method's limit, in outer steps. For SVRG and SAGA a step is a pass over the rows.
MAX_ITER = 40
# LIBLINEAR can't be stopped at a value of f, so each tolerance gets this many seconds.
CAP = 20


def subsampled_newton(key, passes):
    """Algorithm 1, with the SVRG of their experiments: a fixed number of passes of the sample."""
    inner = solvers.SVRG(key), forcing.FixedIterations(passes)
    return solvers.ProxNewton(hessians.Subsampled(key), *inner, steps.Damped())


def liblinear(problem, best):
    """Its seconds and error at the loosest tolerance that is enough, or the last that finished."""
    result = "no answer"
    with tempfile.TemporaryDirectory() as folder:
        save(problem, folder)
        worker = Worker("sklearn", sys.executable, folder)
        try:
            worker.ask("load", WARM_UP)
            for digits in range(2, 10):
                w, seconds = worker.solve(10.0**-digits, CAP)
                error = problem.objective(w) / best - 1
                result = f"{seconds:.2g} s for an error of {error:.0e}"
                if error <= measure.ACCURACY:
                    break
        except TimeoutError:
            pass
        finally:
            worker.stop()
    return result


def compare(options, title, name, methods, problem):
    @functools.cache
    def task(_):
        g, h = losses.Logistic(problem.X, problem.y), penalties.L1(problem.lam)
        return Task(g, h, None, optimum(g, h))

    runs = race(options, name, methods, task, max_iter=MAX_ITER)
    rows = [[m, *cells(runs, m, iterations, lambda r: r.seconds)] for m in measure.methods_in(runs)]
    head = [f"{count}, {column}" for count in ("iterations", "seconds") for column in COLUMNS]
    table(f"ℓ1 logistic regression on {title}, λ = {problem.lam:g}", ["method", *head], rows, runs)
    print("\nLIBLINEAR:", options.kept(name, lambda: liblinear(problem, task(0).best)))
    measure.curves(options, name, runs)


def logistic(options):
    key = jax.random.key(0)
    methods = {
        "full Hessian, FISTA inside": solvers.ProxNewton(hessians.Exact(), solvers.FISTA()),
        "subsampled, FISTA inside": solvers.ProxNewton(hessians.Subsampled(key), solvers.FISTA()),
        "subsampled, 6 passes of SVRG": subsampled_newton(key, 6),
        "subsampled, 1 pass of SVRG": subsampled_newton(key, 1),
        "SVRG": solvers.SVRG(key),
        "SAGA": solvers.SAGA(key),
    }
    shape = (512, 8, 0.5, 4) if options.quick else (200_000, 300, 0.5, 30)
    problem = problems.autoregressive("logistic", *shape, 0)
    problem.lam = 1e-3
    compare(options, "a dense {:,} × {} design".format(*shape), "liu-tall", methods, problem)
    if options.quick:
        return
    problem = problems.make("covtype", data=options.data)
    problem.X, problem.y = problem.X[::4].copy(), problem.y[::4]
    for digits in 3, 4, 5:
        problem.lam = 10.0**-digits
        compare(options, "a quarter of covtype", f"liu-covtype-{digits}", methods, problem)
