"""Solving one program's problems with the defaults."""

import collections
import functools
import unittest.mock

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

import jaxprox as jp
from benchmarks.stress import judge
from benchmarks.stress.problems import CLASSES, GROUP, draw
from jaxprox import losses, penalties
from jaxprox._jax.platform import as_accelerator

LOSSES = {
    "squares": losses.LeastSquares,
    "logistic": losses.Logistic,
    "poisson": losses.Poisson,
    "gamma": losses.Gamma,
    "huber": losses.Huber,
    "hinge": losses.SquaredHinge,
    "student": losses.StudentT,
    "cox": lambda X, y, **options: losses.Cox(X, y[:, 0], y[:, 1], **options),
    "multinomial": lambda X, y, **options: losses.Multinomial(X, y, CLASSES, **options),
}
PLAIN = {
    "squares": lambda z, y: (z - y) ** 2 / 2,
    "logistic": lambda z, y: jnp.logaddexp(0, -y * z),
    "poisson": lambda z, y: jnp.exp(z) - y * z,
}
PENALTIES = {
    "none": lambda t, groups: None,
    "l1": lambda t, groups: penalties.L1(t),
    "weighted l1": lambda t, groups: penalties.L1(t),
    "elastic": lambda t, groups: penalties.ElasticNet(t, 0.5),
    "group": lambda t, groups: penalties.GroupLasso(t, groups),
    "sparse group": lambda t, groups: penalties.SparseGroupLasso(t / 2, t / 2, groups),
    "box": lambda t, groups: penalties.Box(-t, t),
    "nonnegative": lambda t, groups: penalties.NonNegative(),
    "l1 ball": lambda t, groups: penalties.L1Ball(t),
    "scad": lambda t, groups: penalties.SCAD(t, judge.GAMMA),
}


def solve(program, X, y, t):
    """The solution, with any intercept as the last row of x."""
    if program.loss == "graphical":
        return jp.graphical_lasso(X, t)
    g = LOSSES[program.loss](X, y, intercept=program.intercept)
    t = t[:, None] if t.ndim and program.loss == "multinomial" else t
    h = PENALTIES[program.penalty](t, np.arange(X.shape[1]) // GROUP)

    def plain(x):
        x = lax.optimization_barrier(x) if program.hidden else x
        z = X @ x.coef + x.intercept if program.intercept else X @ x
        return jnp.mean(PLAIN[program.loss](z, y))

    fit = jp.minimize(plain, g.spread(h), g.x0) if program.plain else jp.minimize(g, h)
    return fit.replace(x=jnp.concatenate([fit.x[0], fit.x[1][None]])) if program.intercept else fit


def in_a_batch(program, X, y, t):
    """The same, as the last element of a `vmap` over the penalty's parameter."""
    # These problems are so small that a vectorised batch would be allowed to copy X.
    with unittest.mock.patch("jaxprox._core.shared_data._SMALL", 0):
        fits = jax.vmap(lambda c: solve(program, X, y, c * t))(jnp.array([8, 4, 2, 1], t.dtype))
    return jax.tree.map(lambda leaf: leaf[-1], fits)


def outcomes(program, seeds, accelerator=False, batch=False):
    """The tally of one program's outcomes, and a line for each problem that is not a success."""
    compiled = jax.jit(functools.partial(in_a_batch if batch else solve, program))
    tally, lines = collections.Counter(), []
    for seed in seeds:
        data = draw(np.random.default_rng(seed), program)
        with jax.enable_x64(program.dtype == np.float64), as_accelerator(accelerator):
            fit, errors = jax.device_get(compiled(*data[1:])), None
        kind = program.dtype.__name__ + ", plain function" * program.plain
        kind, outcome = kind + ", hidden" * program.hidden, "not converged"
        with np.errstate(all="ignore"):
            if program.loss != "graphical" and not judge.has_minimiser(program, data):
                kind, outcome = "no minimiser", "FALSELY CONVERGED" if fit.converged else "said so"
            elif fit.converged and (errors := judge.errors(program, data, fit.x.astype(float))):
                right = np.all(np.array(errors) <= judge.ALLOWED[program.dtype])
                outcome = "converged" if right else "FALSELY CONVERGED"
            elif fit.converged:
                outcome = "converged, with no reference"
        tally[kind, outcome] += 1
        if outcome not in ("converged", "said so"):
            errors = ", ".join(f"{error:.1e}" for error in errors or ())
            lines.append(f"{outcome}: {seed} {program}, {data.design}, {kind}: {fit} {errors}")
    jax.clear_caches()
    return tally, lines
