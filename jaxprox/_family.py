"""A problem for each λ, and the program that solves them in turn."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxprox._core.arguments import Arguments, read_arguments, terms_for
from jaxprox._core.driver import Options
from jaxprox._core.problem import Problem
from jaxprox._core.recasting import Recasting
from jaxprox._core.run import Instance, Outcome
from jaxprox._core.shared_data import sharing_data
from jaxprox._core.standardize import marked
from jaxprox._jax.batching import serial_vmap
from jaxprox._jax.layout import structure_of
from jaxprox._jax.module import all_hold, enforce, rules_within
from jaxprox._jax.numerics import quotient
from jaxprox._jax.program import program
from jaxprox._jax.progress import Progress
from jaxprox._jax.tracing import Traced
from jaxprox._jax.types import ArrayLike, PyTree, Scalar
from jaxprox._jax.varying import saved
from jaxprox.losses.base import Loss, Objective
from jaxprox.losses.deviance import null_loss
from jaxprox.losses.linear import LinearModel
from jaxprox.losses.predictor import LinearPredictor
from jaxprox.losses.smooth import Smooth
from jaxprox.solution import Solution
from jaxprox.solve import (
    conclude,
    configure,
    in_stages,
    parametrize,
    start_for,
)
from jaxprox.solvers.batches import solve_path
from jaxprox.solvers.plan import Settings

PenaltyFamily = Callable[[Any], Any]


class Family(NamedTuple):
    """A problem for each λ, and how to solve them."""

    given: Arguments
    """At λ = 1."""
    arguments: Arguments
    """The same, recast."""
    terms: Traced
    """The penalties for those, as a function of λ."""
    settings: Settings
    options: Options
    recasting: Recasting

    def solve(self, lambdas: ArrayLike, count: int | None = None, **changes: PyTree) -> Solution:
        """The solutions for the `count` largest λ, with `changes` to the arguments."""
        others = self.terms, lambdas, np.int32(count or len(lambdas))
        arguments = self.arguments._replace(**changes)
        return in_stages(_solve_path, arguments, self.settings, self.options, *others)


def read_family(
    g: Objective,
    penalty: PenaltyFamily,
    x0: PyTree,
    args: tuple[PyTree, ...],
    options: dict[str, Any],
    standardize: bool,
) -> Family:
    if not callable(penalty) or structure_of(penalty).num_nodes > 1:
        raise TypeError(
            "penalty must be a function from λ to a penalty, such as penalties.L1 or "
            f"lambda lam: penalties.ElasticNet(lam, 0.5), but is {penalty!r}."
        )
    options = dict(options)
    given = read_arguments(marked(g, standardize), None, x0, args, options.pop("has_aux", False))
    one = np.ones((), given.dtype)

    def traced_for(loss: Loss) -> Traced:
        return Traced(lambda lam: terms_for(loss, penalty(lam)), one)

    terms = traced_for(given.loss)
    given = given._replace(terms=terms.concrete_at(one))
    enforce(given.rules())
    settings, static, recasting = configure(given, **options)
    arguments = recasting.applied(given)
    terms = terms if arguments is given else traced_for(arguments.loss)
    return Family(given, arguments, terms, settings, static, recasting)


def with_progress(family: Family, asked: bool, label: str, total: int) -> Family:
    if (bar := Progress.if_asked(asked, label, total)) is None:
        return family
    return family._replace(
        settings=family.settings.complete(), options=family.options._replace(bar=bar)
    )


@program
def _solve_path(
    arguments: Arguments,
    settings: Settings,
    family: Traced,
    lambdas: jax.Array,
    count: jax.Array,
    *,
    options: Options,
) -> tuple[Solution, jax.Array | None]:
    def unpenalised() -> jax.Array:
        return jnp.all(jax.vmap(lambda lam: family(lam).unpenalised(lam.dtype))(lambdas), axis=0)

    form = parametrize(arguments, not settings.plan.solver.needs_user_variables, unpenalised)
    rules = [*rules_within(arguments.loss), *arguments.own_rules(), *settings.rules()]
    valid = all_hold([] if options.checked else rules)
    given = form.g, family, lambdas, count, start_for(arguments, form), settings, valid
    outcomes = saved(_path_solver(options)(*lax.stop_gradient(given))[0])

    def finish(lam: jax.Array, outcome: Outcome) -> tuple[Solution, jax.Array]:
        terms = family(lam)
        loss = lax.stop_gradient(outcome.found.value - terms(outcome.found.x))
        problem = settings.plan.reformulated(given := Problem(form.g, terms), lam.dtype)
        return conclude(given, problem, form, settings, outcome), loss

    solutions, losses = lax.map(lambda each: finish(*each), (lambdas, outcomes))
    if not (isinstance(form.g, LinearPredictor) and isinstance(arguments.loss, LinearModel)):
        return solutions, outcomes.outgrown
    model = lax.stop_gradient(form.g.model)
    null = null_loss(model)
    explained = quotient(null - losses, null - model.saturated())
    return solutions.replace(deviance_explained=explained), outcomes.outgrown


@functools.cache
def _path_solver(options: Options) -> Callable[..., tuple[Outcome, None]]:
    def solve_all(
        g: Smooth,
        family: Traced,
        lambdas: jax.Array,
        count: jax.Array,
        x0: jax.Array | None,
        settings: Settings,
        valid: jax.Array,
    ) -> tuple[Outcome, None]:
        g = g if settings.plan.solver.needs_user_variables else g.for_many_solves()

        def element(k: Scalar) -> tuple[Instance, jax.Array | None]:
            terms = family(lambdas[k])
            fine = valid & (lambdas[k] >= 0) & all_hold(rules_within(terms))
            problem = settings.plan.reformulated(Problem(g, terms), lambdas.dtype)
            return settings.instance(problem, fine), x0

        return solve_path(settings.plan, element, jnp.argsort(-lambdas), count, options), None

    return serial_vmap(solve_all, for_batch=sharing_data)
