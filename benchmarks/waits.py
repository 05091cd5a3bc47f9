"""How often a GPU would wait for the host in a solve, counted on any device. Or the time it takes.

A GPU sends the test of each `while_loop` to the host, unless the number of iterations is fixed.
The problems are in float32.
"""

import argparse
import contextlib
import functools
import timeit
import unittest.mock

import jax
import numpy as np
from jax import lax

import jaxprox as jp
from benchmarks import problems, programs
from jaxprox import losses, penalties
from jaxprox._jax.platform import as_accelerator


@contextlib.contextmanager
def reporting_tests(report):
    """Loops that are traced within this call `report` each time that they test whether to go on."""
    while_loop, fori_loop = lax.while_loop, lax.fori_loop

    def reporting(body):
        jax.debug.callback(report)

        def reported(*carry):
            jax.debug.callback(report)
            return body(*carry)

        return reported

    def while_reported(going, body, first):
        return while_loop(going, reporting(body), first)

    def fori_reported(start, stop, body, first):
        fixed = not isinstance(start, jax.core.Tracer) and not isinstance(stop, jax.core.Tracer)
        return fori_loop(start, stop, body if fixed else reporting(body), first)

    jax.clear_caches()
    try:
        with unittest.mock.patch.multiple(lax, while_loop=while_reported, fori_loop=fori_reported):
            yield
    finally:
        jax.clear_caches()


def waits(function, *args):
    """The number of waits in an accelerator's branches of `function`, and its result."""
    tests = []
    with as_accelerator(True), reporting_tests(lambda: tests.append(None)):
        result = jax.block_until_ready(jax.jit(function)(*args))
        jax.effects_barrier()
    return len(tests), result


def fitted(loss, penalty, X, y, lam):
    return jp.minimize(loss(X, y), penalty(lam)).converged


def along_path(X, y, lambdas):
    return jp.path(losses.LeastSquares(X, y), penalties.L1, lambdas).converged


def program(Q, c, *constraints):
    return jp.minimize(losses.Quadratic(Q, c), penalties.LinearConstraint(*constraints)).converged


def data(name, lambdas=lambda problem: problem.lam):
    problem = problems.make(name)
    return problem.X, problem.y, lambdas(problem)


lasso = functools.partial(fitted, losses.LeastSquares, penalties.L1)
logistic = functools.partial(fitted, losses.Logistic, penalties.L1)
ROWS = {
    "ridge": (functools.partial(fitted, losses.LeastSquares, penalties.Ridge), lambda: data("ill")),
    "lasso": (lasso, lambda: data("path", lambda problem: problem.lam[-1])),
    "ill": (logistic, lambda: data("ill")),
    "path": (along_path, lambda: data("path")),
    "vmap": (jax.vmap(lasso, (None, None, 0)), lambda: data("path")),
    "vmap-ill": (
        jax.vmap(logistic, (None, None, 0)),
        lambda: data("ill", lambda problem: np.geomspace(problem.lambda_max, problem.lam, 20)),
    ),
    "coding": (jax.vmap(lasso, (None, 0, None)), lambda: data("coding")),
    "qp": (
        jax.vmap(program, (None, 0, None, None, None)),
        lambda: programs.layer(50, 10, 50, 128)[:5],
    ),
}


def seconds(function, *args):
    """The best of three after a first call, on the device that JAX has found, and the result."""
    compiled = jax.jit(function)
    result = compiled(*args)
    return min(
        timeit.repeat(lambda: compiled(*args).block_until_ready(), number=1, repeat=3)
    ), result


def main():
    parser = argparse.ArgumentParser("python -m benchmarks.waits", description=__doc__)
    parser.add_argument("rows", nargs="*", help=f"any of {', '.join(ROWS)}; by default all")
    parser.add_argument("--time", action="store_true", help="time the rows, and count nothing")
    options = parser.parse_args()
    measure, unit = (seconds, "seconds") if options.time else (waits, "waits")
    print(
        f"Device: {jax.devices()[0].device_kind}\n\n| row | {unit} | converged |\n"
        + "| --- " * 3
        + "|"
    )
    for name in options.rows or ROWS:
        function, arguments = ROWS[name]
        figure, converged = measure(function, *map(jax.device_put, map(np.float32, arguments())))
        print(f"| {name} | {figure:.4g} | {np.mean(converged):.0%} |", flush=True)


if __name__ == "__main__":
    main()
