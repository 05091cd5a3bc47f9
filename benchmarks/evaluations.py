"""Count the evaluations of an expensive function with bounds, beside SciPy's L-BFGS-B.

Both run at their default tolerances. jaxprox reaches the function through a callback, which counts.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize

import jaxprox as jp
from jaxprox import hessians, penalties, solvers


class Problem(NamedTuple):
    function: Callable
    start: np.ndarray
    lower: float
    upper: float


def rosenbrock():
    def function(x):
        return jnp.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2)

    return Problem(function, np.tile([-1.2, 1], 3), -2, 2)


def gaussian_process():
    """The logarithms of three length scales, a variance and the noise."""
    rng = np.random.default_rng(0)
    inputs = rng.uniform(-2, 2, (60, 3))
    y = np.sin(2 * inputs[:, 0]) + inputs[:, 1] / 2 + rng.standard_normal(60) / 10

    def function(x):
        scaled = inputs * jnp.exp(-x[:3])
        squares = jnp.sum((scaled[:, None] - scaled) ** 2, axis=-1)
        root = jnp.linalg.cholesky(jnp.exp(x[3] - squares / 2) + jnp.exp(x[4]) * jnp.eye(60))
        white = jax.scipy.linalg.solve_triangular(root, y, lower=True)
        return white @ white / 2 + jnp.sum(jnp.log(jnp.diag(root)))

    return Problem(function, np.zeros(5), -6, 3)


def predators_and_prey():
    """The four rates of Lotka and Volterra's equations, by Runge and Kutta's classical method."""

    def trajectory(rates):
        def slope(u):
            return u * jnp.array([rates[0] - rates[1] * u[1], rates[2] * u[0] - rates[3]])

        def step(u, _):
            a = slope(u)
            b = slope(u + a / 20)
            c = slope(u + b / 20)
            u += (a + 2 * b + 2 * c + slope(u + c / 10)) / 60
            return u, u

        return jax.lax.scan(step, jnp.array([2.0, 1.0]), length=60)[1]

    noise = np.random.default_rng(0).standard_normal((60, 2)) / 20
    seen = trajectory(jnp.array([1, 0.6, 0.4, 0.9])) + noise
    return Problem(
        lambda rates: jnp.mean((trajectory(rates) - seen) ** 2), np.full(4, 0.7), 0.05, 3
    )


PROBLEMS = {each.__name__: each for each in (rosenbrock, gaussian_process, predators_and_prey)}


def on_host(function):
    both = jax.jit(jax.value_and_grad(function))
    return lambda x: jax.tree.map(np.array, both(np.asarray(x)))


def by_scipy(problem):
    bounds = [problem[2:]] * len(problem.start)
    function = on_host(problem.function)
    return scipy.optimize.minimize(function, problem.start, jac=True, bounds=bounds)


def by_jaxprox(problem, solver):
    """The solution, and the calls that it took."""
    evaluate, calls = on_host(problem.function), []

    def counted(x):
        calls.append(None)
        return evaluate(x)

    def both(x):
        return jax.pure_callback(counted, (jax.ShapeDtypeStruct((), x.dtype), x), x)

    g = jax.custom_vjp(lambda x: both(x)[0])
    g.defvjp(both, lambda gradient, slope: (slope * gradient,))
    fit = jp.minimize(g, penalties.Box(*problem[2:]), problem.start, solver=solver)
    return fit, len(calls)


def main():
    jax.config.update("jax_enable_x64", True)
    ours = {
        "ProxNewton(LBFGS())": solvers.ProxNewton(hessians.LBFGS()),
        "ProxNewton(BFGS())": solvers.ProxNewton(hessians.BFGS()),
        "ProjectedNewton(LBFGS())": solvers.ProjectedNewton(hessians.LBFGS()),
    }
    print(f"| problem | L-BFGS-B | {' | '.join(ours)} |\n" + "| --- " * (2 + len(ours)) + "|")
    for name, build in PROBLEMS.items():
        counts = [by_scipy(build()).nfev, *(by_jaxprox(build(), own)[1] for own in ours.values())]
        print(f"| {name} | {' | '.join(map(str, counts))} |")


if __name__ == "__main__":
    main()
