"""A validation loss for one λ after another, with all of each solve kept for the next."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
from jax import lax

from jaxprox._core.arguments import Arguments
from jaxprox._core.driver import Options
from jaxprox._core.folds import read_folds
from jaxprox._core.problem import Problem
from jaxprox._core.run import Instance
from jaxprox._core.sequence import LastSolve, solve_after
from jaxprox._jax.batching import serial_vmap
from jaxprox._jax.control import select
from jaxprox._jax.layout import ravel
from jaxprox._jax.module import all_hold
from jaxprox._jax.tracing import Traced
from jaxprox._jax.types import PyTree
from jaxprox._jax.varying import saved
from jaxprox.cross_validation import Fold
from jaxprox.inference import compute, left_out_losses, require_single_rows
from jaxprox.losses.base import Loss, Parametrization
from jaxprox.losses.linear import LinearModel
from jaxprox.solution import Solution
from jaxprox.solve import conclude, parametrize
from jaxprox.solvers.plan import Settings

Validation = Traced | Fold | None
"""A function of x and λ, some folds, or `None` to leave one row out."""


def read_validation(validation: Any, g: Loss, lam: PyTree, takes_lambda: bool) -> Validation:
    if callable(validation):
        count = 1 + takes_lambda
        function = Traced(lambda *both: jnp.asarray(validation(*both[:count])), g.template, lam)
        if shape := function.result.shape:
            raise ValueError(f"validation must return a scalar, but gives shape {shape}.")
        return function
    if not isinstance(g, LinearModel):
        raise TypeError(
            f"validation must be a function, but is a {type(validation).__name__}; only a linear "
            "model's rows can be held out."
        )
    if not isinstance(validation, str):
        return Fold.each_of(read_folds("validation", validation, g), len(g.y), g.y.dtype)
    if validation != "leave_one_out":
        raise ValueError(f"validation is {validation!r}; the only name is 'leave_one_out'.")
    require_single_rows(g)
    return None


class Start(NamedTuple):
    """The last good x, and the last solve with its working set, Hessian and factorisation."""

    x: PyTree
    last: LastSolve


def first_start(arguments: Arguments, settings: Settings, validation: Validation) -> Start:
    """With folds, there is one for each."""
    arguments, settings = lax.stop_gradient((arguments, settings))
    if isinstance(validation, Fold):
        arguments = _on_fold(arguments, Fold(*(part[0] for part in validation)))
    start = Start(arguments.start, LastSolve.before(_instance(arguments, settings)[2], None))
    count = [len(validation.test)] if isinstance(validation, Fold) else []
    return jax.tree.map(lambda leaf: lax.broadcast(jnp.asarray(leaf), count), start)


def validate(
    arguments: Arguments,
    settings: Settings,
    options: Options,
    validation: Callable[[PyTree], jax.Array] | Fold | None,
    start: Start,
) -> tuple[jax.Array, tuple[Solution, Start]]:
    """The validation loss, the solution on all rows, and the next start."""
    g = cast(LinearModel, arguments.loss)  # Unless the validation is a function.
    if not isinstance(validation, Fold):
        solution, start = _solve(arguments, settings, options, start)
        if validation is not None:
            return validation(solution.x), (solution, start)
        losses = compute(arguments._replace(x0=solution.x), statistic=left_out_losses)
        return g.weights @ jnp.where(g.weights > 0, losses, 0), (solution, start)

    def for_fold(each: tuple[Fold, Start]) -> tuple[jax.Array, Solution, Start]:
        fold, start = each
        solution, start = _solve(_on_fold(arguments, fold), settings, options, start)
        loss = fold.loss(g, lambda model: model.total(model.linear_part(solution.x)))
        return jnp.where(solution.converged, loss, jnp.nan), solution, start

    losses, solutions, starts = lax.map(for_fold, (validation, start))
    loss = jnp.average(losses[:-1], weights=validation.test[:-1] @ g.weights)
    return loss, (jax.tree.map(lambda leaf: leaf[-1], solutions), starts)


def _on_fold(arguments: Arguments, fold: Fold) -> Arguments:
    return arguments._replace(loss=cast(LinearModel, arguments.loss).reweighted(fold.train))


def _instance(
    arguments: Arguments, settings: Settings
) -> tuple[Parametrization, Problem, Instance]:
    form = parametrize(arguments, not settings.plan.solver.needs_user_variables)
    given = Problem(form.g, arguments.terms)
    valid = all_hold([*arguments.rules(), *settings.rules()])
    return form, given, settings.instance(settings.plan.reformulated(given, arguments.dtype), valid)


def _solve(
    arguments: Arguments, settings: Settings, options: Options, start: Start
) -> tuple[Solution, Start]:
    form, given, instance = _instance(arguments, settings)
    x = jnp.where(start.last.sound, start.last.point.x, form.encode(ravel(start.x)))
    last = start.last._replace(point=start.last.point._replace(x=x))
    (outcome, last), kept = saved(_solver(options)(*lax.stop_gradient((instance, last))))
    solution = conclude(given, instance.problem, form, settings, outcome, kept)
    return solution, Start(select(last.sound, lax.stop_gradient(solution.x), start.x), last)


@functools.cache
def _solver(options: Options) -> Callable[..., tuple[PyTree, PyTree]]:
    def solve(instance: Instance, last: LastSolve) -> tuple[PyTree, PyTree]:
        unchanged = jnp.where(last.sound, jnp.int32(last.point.x.size), 0)
        last, outcome, ending = solve_after(instance, last, unchanged, options, None)
        return (outcome, last), ending.factorisation

    return serial_vmap(solve)
