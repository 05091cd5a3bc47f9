"""Lee, Sun and Saunders (2012, 2014). They publish curves, and no counts."""

import functools
import itertools

import jax
import jax.numpy as jnp
import numpy as np

import jaxprox as jp
from benchmarks import problems
from benchmarks.papers import measure
from benchmarks.papers.measure import COLUMNS, Task, cells, iterations, optimum, race, table
from jaxprox import forcing, hessians, losses, penalties, solvers


def quasi_newton(model=None, rule=None):
    """PNOPT, with its default inner solver."""
    return solvers.ProxNewton(
        model or hessians.LBFGS(50), solvers.SpaRSA(), rule or forcing.Adaptive(0.5)
    )


FIRST_ORDER = {
    "SpaRSA": solvers.SpaRSA(),
    "FISTA": solvers.FISTA(),
    "Auslender–Teboulle": solvers.AuslenderTeboulle(),
}


def compare(options, title, name, methods, task):
    runs = race(options, name, methods, functools.cache(task), max_iter=1000)
    methods = measure.methods_in(runs)
    rows = [[m, *cells(runs, m, lambda r: r.stats.gradient_evals, iterations)] for m in methods]
    head = [f"{count}, {column}" for count in ("gradients", "iterations") for column in COLUMNS]
    table(title, ["method", *head], rows, runs)
    measure.curves(options, name, runs)


def logistic(options):
    """2014 section 4.1 and 2012 section 4.3."""

    def task(name, seed):
        if name == "dense":  # A quarter of the rows and columns of gisette.
            shape = (64, 16, 0.7, 4) if options.quick else (1500, 1250, 0.7, 25)
            problem = problems.autoregressive("logistic", *shape, seed).below_max(30)
        else:
            problem = problems.make(name, data=options.data)
        g, h = losses.Logistic(problem.X, problem.y), penalties.L1(problem.lam)
        return Task(g, h, None, optimum(g, h))

    methods = {"proximal L-BFGS": quasi_newton(), **FIRST_ORDER}
    for name, stands_for in options.some({"dense": "gisette", "news20": "rcv1"}).items():
        title = f"ℓ1 logistic regression on `{name}`, standing in for {stands_for}"
        compare(options, title, f"lee-{name}", methods, functools.partial(task, name))


def covariance(options):
    """2014 section 4.2, on the first 200 of the 692 genes."""

    @functools.cache
    def task(_):
        S = np.eye(4) + 0.8 if options.quick else problems.make("glasso", data=options.data).X
        S = S[:200, :200]
        best = float(jp.graphical_lasso(S, 0.5, penalize_diagonal=True, tol=1e-6).value)
        return Task(losses.LogDet(S), penalties.L1(0.5), None, best)

    rules = {
        "adaptive": forcing.Adaptive(0.5),
        "exact": forcing.Constant(1e-6),
        "ten inner steps": forcing.FixedIterations(10),
    }
    methods = {name: quasi_newton(rule=rule) for name, rule in rules.items()}
    runs = race(options, "lee-covariance", methods, task, max_iter=500)
    methods = measure.methods_in(runs)
    rows = [[m, *cells(runs, m, iterations, lambda r: r.stats.inner_iterations)] for m in methods]
    head = [f"{count}, {column}" for count in ("iterations", "inner steps") for column in COLUMNS]
    table("Proximal L-BFGS on `ER_692` with three inner stops", ["method", *head], rows, runs)
    measure.curves(options, "lee-covariance", runs)


def random_field(options, states=3, samples=300):
    """2012 section 4.2: one row of x for each edge, and the partition function by enumeration."""
    nodes, rng = 4 if options.quick else 12, np.random.default_rng(0)
    edges, half = np.array(list(itertools.combinations(range(nodes), 2))), nodes // 2
    # Each half's states as indicators: then all 3¹² energies are two small matrix products.
    halves = np.eye(states)[list(itertools.product(range(states), repeat=half))].reshape(
        -1, half * states
    )

    def energies(theta):
        blocks = (
            jnp.zeros((nodes, nodes, states, states))
            .at[*edges.T]
            .set(theta.reshape(-1, states, states))
        )
        matrix, cut = blocks.transpose(0, 2, 1, 3).reshape(nodes * states, -1), half * states
        first, second = (
            jnp.sum(halves @ m * halves, axis=1) for m in (matrix[:cut, :cut], matrix[cut:, cut:])
        )
        return (first[:, None] + halves @ matrix[:cut, cut:] @ halves.T + second).ravel()

    truth = rng.standard_normal((len(edges), states**2)) * (rng.random((len(edges), 1)) < 0.3)
    drawn = rng.choice(states**nodes, samples, p=np.asarray(jax.nn.softmax(energies(truth))))

    def negative_log_likelihood(theta):
        every = energies(theta)
        return samples * jax.nn.logsumexp(every) - jnp.sum(every[drawn])

    def task(_):
        lam = np.sqrt(samples * np.log(nodes))
        g = jax.tree_util.Partial(negative_log_likelihood)
        h, x0 = penalties.GroupLasso(lam, ridge=0.2 * lam), np.zeros_like(truth)
        return Task(g, h, x0, optimum(g, h, x0))

    newton = {"proximal L-BFGS": quasi_newton(), "proximal BFGS": quasi_newton(hessians.BFGS())}
    title = "Learning a Markov random field"
    compare(options, title, "lee-random-field", newton | FIRST_ORDER, task)
