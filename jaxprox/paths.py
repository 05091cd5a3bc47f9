"""Solutions for a sequence of λ."""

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
from jaxprox._input.arrays import as_count, as_data, as_scalar, cast, extreme
from jaxprox._input.rules import between, nonnegative
from jaxprox._jax.batching import serial_vmap
from jaxprox._jax.entry import entry_point
from jaxprox._jax.layout import structure_of
from jaxprox._jax.module import all_hold, enforce, is_traced, rules_within
from jaxprox._jax.numerics import quotient
from jaxprox._jax.program import program
from jaxprox._jax.progress import Progress
from jaxprox._jax.tracing import Traced
from jaxprox._jax.types import ArrayLike, PyTree, Scalar
from jaxprox._jax.varying import saved
from jaxprox._jax.xla import is_eager
from jaxprox.critical_lambda import allows_zero, at_infinity, despite_ties, threshold
from jaxprox.losses.base import Loss, Objective
from jaxprox.losses.deviance import null_loss
from jaxprox.losses.linear import LinearModel
from jaxprox.losses.predictor import LinearPredictor
from jaxprox.losses.smooth import Smooth
from jaxprox.penalties.base import Penalty
from jaxprox.penalties.box import Box
from jaxprox.penalties.separable import ElasticNet, Ridge, Zero
from jaxprox.solution import Solution, Status
from jaxprox.solve import (
    conclude,
    configure,
    in_stages,
    parametrize,
    solve_checked,
    start_for,
    warn_unless_converged,
)
from jaxprox.solvers.batches import solve_path
from jaxprox.solvers.plan import Settings

PenaltyFamily = Callable[[Any], Any]

# glmnet takes the grid for a ridge from the elastic net with this share of ℓ1.
_RIDGE_GRID = 1e-3


class Path(Solution):
    """The result of `path`: the fields of a `Solution`, each with a first axis that runs over λ.

    It prints as a table. If X was a data frame, the table names the columns that enter or leave
    the model at each λ.

    Attributes:
        lambdas: The values of λ.
        deviance_explained: For a linear model, the share of the null model's deviance that each
            fit removes. It has no derivative; `g.deviance(path.x)` does.
    """

    deviance_explained: jax.Array | None = None

    def __init__(self, lambdas: jax.Array, solutions: Solution) -> None:
        vars(self).update(solutions._fields())
        self.lambdas = lambdas

    @classmethod
    def of(cls, g: Objective, lambdas: jax.Array, solutions: Solution) -> "Path":
        return cls(lambdas, solutions).replace(_frame_labels=getattr(g, "_frame_labels", None))

    @entry_point
    def nearest(self, lam: ArrayLike) -> Solution:
        """The solution at the value in `lambdas` that is nearest to `lam`.

        Nothing is solved or interpolated. After cross-validation, the chosen model is
        `result.path.nearest(result.best_lambda)`.
        """
        if self.lambdas.ndim != 1:
            raise ValueError("This is a batch of paths; call nearest inside jax.vmap.")
        lam = as_scalar("lam", lam)
        enforce([rule := nonnegative("lam", lam)])
        k, valid = jnp.argmin(jnp.abs(self.lambdas - lam)), all_hold([rule])
        fields = self.x, self.value, self.residual, self.status, self.stats, self.history, self.aux
        x, value, residual, status, stats, history, aux = jax.tree.map(
            lambda leaf: jnp.asarray(leaf)[k], fields
        )
        x, value = jax.tree.map(lambda leaf: jnp.where(valid, leaf, jnp.nan), (x, value))
        status = jnp.where(valid, status, Status.INVALID_INPUT.value)
        solution = Solution(x, value, residual, status, stats, history).replace(aux=aux)
        multipliers = tuple(jnp.where(valid, jnp.asarray(v)[k], jnp.nan) for v in self.multipliers)
        return solution.replace(multipliers=multipliers) if multipliers else solution

    def __repr__(self) -> str:
        if is_traced(self) or getattr(self.status, "ndim", None) != 1:
            return super().__repr__()
        leaves = jax.tree.leaves(getattr(self.x, "coef", self.x))
        nonzero = [np.asarray(leaf).reshape(len(self.status), -1) != 0 for leaf in leaves]
        columns = {
            "lambda": [f"{lam:.4g}" for lam in np.asarray(self.lambdas)],
            "nonzeros": [str(count) for count in np.hstack(nonzero).sum(axis=1)],
        }
        if self.deviance_explained is not None:
            shares = np.asarray(self.deviance_explained).round(4) + 0
            columns["deviance explained"] = [f"{share:.2%}" for share in shares]
        if np.any(self.status):
            columns["status"] = [Status(status).name for status in np.asarray(self.status)]
        cells = [
            [cell.rjust(max(map(len, [name, *c]))) for cell in (name, *c)]
            for name, c in columns.items()
        ]
        if self._frame_labels is not None:
            cells.append(["changes", *_changes(nonzero[0], self._frame_labels)])
        rows = ("  ".join(row).rstrip() for row in zip(*cells, strict=True))
        return "\n".join([super().__repr__(), *rows])


def _changes(nonzero: np.ndarray, names: Any) -> list[str]:
    """For each λ, the columns that have joined the model or left it since the one before."""
    used = nonzero.reshape(len(nonzero), len(names), -1).any(axis=2).astype(int)
    return [
        " ".join(f"{'+' if row[j] > 0 else '-'}{names[j]}" for j in np.flatnonzero(row))
        for row in np.diff(used, axis=0, prepend=0)
    ]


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


@entry_point
def lambda_max(
    g: Objective,
    penalty: PenaltyFamily,
    *,
    x0: PyTree = None,
    args: tuple[PyTree, ...] = (),
    standardize: bool = False,
    **options: Any,
) -> jax.Array:
    """The smallest λ at which every coefficient that `penalty(λ)` penalises is zero.

    For the lasso it is max |∇g(0)|. Unpenalised coefficients, such as an intercept, are fitted
    first, and `options` are `minimize`'s keywords for that fit. The result can be differentiated
    once with respect to the data, unless tied responses of `Quantile` or `Hinge` decide it: that
    derivative is NaN. Constraints that forbid zero raise an error. `standardize` is as in `path`.

    >>> jp.lambda_max(losses.LeastSquares(jnp.eye(2), [3.0, -2.0]), penalties.L1)
    Array(1.5, dtype=float32)
    """
    return critical_point(read_family(g, penalty, x0, args, options, standardize))[0]


def critical_point(family: Family, path_length: int = 0) -> tuple[jax.Array, PyTree]:
    """λmax and the solution there. Eagerly, the program of a path to come is used for it."""
    arguments, settings = family.arguments, family.settings
    sparse = _with_l1_part(family) if path_length else family.terms
    terms, penalised, x = at_infinity(arguments, sparse)
    concrete = not is_traced(penalised)
    if concrete and not np.asarray(penalised).any():
        raise ValueError("penalty makes nothing zero at any λ, so there is no λmax; pass lambdas.")
    null, subgradient, kinked = None, None, arguments.loss.has_kink
    if kinked or not (concrete and np.asarray(penalised).all()):
        if path_length and not family.options.bar and is_eager(arguments, family.terms, settings):
            lambdas = np.full(path_length, extreme(arguments.dtype), arguments.dtype)
            solutions = family.solve(jax.device_put(lambdas), 1, x0=x)
            null = jax.tree.map(lambda leaf: jax.device_put(np.asarray(leaf)[0]), solutions)
        else:
            options = family.options._replace(history_rows=0, bar=None)
            null = in_stages(
                solve_checked, arguments._replace(terms=terms, x0=x), settings, options
            )
        x, subgradient = null.x, null._subgradient
    lam = threshold(arguments.loss, sparse, x, penalised, subgradient)
    if arguments.terms.multiplier_shapes:
        allowed = allows_zero(family.terms, x, penalised)
        if not is_traced(allowed) and not np.asarray(allowed):
            raise ValueError(
                "The constraints don't allow every penalised coefficient to be zero, so there is "
                "no λmax; pass lambdas."
            )
        lam = jnp.where(allowed, lam, jnp.nan)
    if null is not None:
        warn_unless_converged(null, settings.tol)
    return despite_ties(lam, arguments._replace(x0=x), settings, sparse, penalised), x


def _with_l1_part(family: Family) -> Traced:
    """The penalties, with a little ℓ1 if they are only ridges and bounds, which have no λmax."""

    def is_penalty(node: PyTree) -> bool:
        return isinstance(node, Penalty)

    def may_be_ridge(h: PyTree) -> bool:
        if type(h) is ElasticNet:
            return is_traced(h.l1_ratio) or not np.any(h.l1_ratio)
        return type(h) in (Ridge, Zero) or isinstance(h, Box) or not is_penalty(h)

    def sparse(h: PyTree) -> PyTree:
        if type(h) is ElasticNet:
            return h.replace(l1_ratio=h.l1_ratio + jnp.where(jnp.any(h.l1_ratio), 0, _RIDGE_GRID))
        return ElasticNet(h.lam, _RIDGE_GRID) if type(h) is Ridge else h

    if not all(map(may_be_ridge, jax.tree.leaves(family.arguments.terms, is_penalty))):
        return family.terms
    dtype = family.given.dtype
    return Traced(
        lambda lam: cast(jax.tree.map(sparse, family.terms(lam), is_leaf=is_penalty), dtype),
        np.ones((), dtype),
    )


def grid_for(
    family: Family, lambdas: ArrayLike, num: int, ratio: ArrayLike
) -> tuple[jax.Array, PyTree]:
    """The λ to solve for, checked, and the start: the solution at λmax if that had to be found."""
    loss, dtype = family.given.loss, family.given.dtype
    if lambdas is not None:
        lambdas = as_data("lambdas", lambdas, dtype)
        if lambdas.ndim != 1:
            raise ValueError(
                f"lambdas must be a vector, but has shape {lambdas.shape}; give a count by its "
                "keyword, such as num= or folds=."
            )
        enforce([nonnegative("lambdas", lambdas)])
        return lambdas, family.arguments.x0
    if ratio is None:
        # With fewer rows than columns the fit is already near perfect at λmax/100.
        n, p = loss.X.shape if hasattr(loss, "X") else (1, 1)
        ratio = 1e-2 if n < p else 1e-3
    ratio = as_scalar("ratio", ratio)
    enforce([between("ratio", ratio, 1e-30, 1)])
    top, x = critical_point(family, num := as_count("num", num))
    return top * ratio.astype(dtype) ** np.linspace(0, 1, num, dtype=dtype), x


@entry_point
def path(
    g: Objective,
    penalty: PenaltyFamily,
    lambdas: ArrayLike = None,
    *,
    x0: PyTree = None,
    args: tuple[PyTree, ...] = (),
    num: int = 100,
    ratio: ArrayLike = None,
    progress: bool = False,
    standardize: bool = False,
    **options: Any,
) -> Path:
    """Minimise g + penalty(λ) for each λ, from the largest down, with warm starts.

    Args:
        g: As in `minimize`, with `x0` and `args`.
        penalty: A function from λ to a penalty or a tree of them, such as `penalties.L1`.
        lambdas: The values of λ, in any order. The default is `num` values, evenly spaced on a log
            scale from λmax down to `ratio` times λmax. `ratio` defaults to 1e-3, or to 1e-2 if X
            has more columns than rows. A ridge has no λmax, and takes that of the elastic net with
            `l1_ratio=1e-3`, as in glmnet.
        progress: Whether to show a tqdm bar, through a host callback.
        standardize: Whether the penalty applies to the coefficients of columns scaled to unit
            weighted variance, as in glmnet. The solutions are still in the units of X.
        options: `minimize`'s other keywords.

    Returns:
        A `Path`, in the order of `lambdas`. It is differentiable. The default grid depends on the
        data, and has only a first derivative.

    >>> g = losses.LeastSquares(jnp.eye(2), [3.0, -2.0])
    >>> jp.path(g, penalties.L1, [0.5, 1.25]).x.round(4)
    Array([[ 2. , -1. ],
           [ 0.5,  0. ]], dtype=float32)
    """
    family = read_family(g, penalty, x0, args, options, standardize)
    family = with_progress(family, progress, "path", num if lambdas is None else np.size(lambdas))
    lambdas, start = grid_for(family, lambdas, num, ratio)
    solutions = family.recasting.undone(family.solve(lambdas, x0=start), family.given)
    warn_unless_converged(solutions, family.settings.tol)
    result = Path.of(g, lambdas, solutions)
    if options.get("has_aux"):
        return result.replace(aux=lax.map(lambda x: g(x, *args)[1], result.x))
    return result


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
