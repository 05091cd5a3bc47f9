"""Choosing λ by the gradient of a validation loss."""

import warnings
from collections.abc import Callable
from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import lax

from jaxprox._core.arguments import Arguments, read_arguments, terms_for
from jaxprox._core.driver import Options
from jaxprox._core.folds import read_folds
from jaxprox._core.standardize import marked
from jaxprox._input.arrays import as_count, as_data
from jaxprox._input.rules import above
from jaxprox._jax.control import select
from jaxprox._jax.layout import ravel
from jaxprox._jax.module import enforce, is_traced
from jaxprox._jax.program import program
from jaxprox._jax.progress import Progress
from jaxprox._jax.tracing import Traced
from jaxprox._jax.types import ArrayLike, PyTree
from jaxprox.cross_validation import Fold
from jaxprox.inference import compute, left_out_losses, require_single_rows
from jaxprox.losses.base import Loss, Objective
from jaxprox.losses.linear import LinearModel
from jaxprox.solution import ConvergenceWarning, Solution
from jaxprox.solve import configure, solve_within, warn_unless_converged
from jaxprox.solvers.plan import Settings

# The opening sweep lowers log λ by this much a step: finer than the basins worth finding.
_STRIDE = 0.25
# It ends after this many steps without a new best, a factor of 7 in λ.
_SWEEP_PATIENCE = 8
# While no step has had a validation loss, log λ rises by this much.
_RETREAT = 1.0

_FLAT = (
    "The validation loss had a zero gradient at every step, as it does above λmax; start from a "
    "smaller lam0, such as jp.lambda_max(g, penalty) / 2."
)
_UNDEFINED = "No step had a converged solve and a finite validation loss; start from a larger lam0."


class TuningHistory(NamedTuple):
    """λ and the validation loss at each step."""

    lam: ArrayLike
    loss: jax.Array


class Tuning(NamedTuple):
    """The result of `tune`.

    Attributes:
        lam: The best λ that was found, with the structure of `lam0`.
        solution: The solution for that λ.
        loss: Its validation loss.
        history: λ and the validation loss at each step, as `history.lam` and `history.loss`.
    """

    lam: ArrayLike
    solution: Solution
    loss: jax.Array
    history: TuningHistory

    def __repr__(self) -> str:
        # The history has a row for each step, which would bury the result.
        return f"Tuning(lam={self.lam!r}, solution={self.solution!r}, loss={self.loss}, history=…)"


class _Search(NamedTuple):
    log_lam: PyTree
    optimizer: optax.OptState
    x: PyTree
    best_log_lam: PyTree
    best_loss: jax.Array
    best: Solution
    sweep_left: jax.Array
    flat_steps: jax.Array


def tune(
    g: Objective,
    penalty: Callable[[Any], Any],
    validation: Any,
    lam0: PyTree,
    optimizer: optax.GradientTransformation | None = None,
    steps: int = 80,
    *,
    x0: PyTree = None,
    args: tuple[PyTree, ...] = (),
    progress: bool = False,
    standardize: bool = False,
    **options: Any,
) -> Tuning:
    """Choose λ by gradient descent on validation(x(λ)), where x(λ) minimises g + penalty(λ).

    The steps are taken in log λ, and each solve starts from the previous solution. Where the
    gradient is exactly zero, as it is above λmax, every entry of λ is lowered until it is not.

    Args:
        g: As in `minimize`, with `x0` and `args`.
        penalty: A function from λ to a penalty or a tree of them.
        validation: A function from x to a scalar, such as a loss on held-out rows. For a linear
            model it may also be anything that `cross_validate` takes as `folds`, for the mean
            held-out loss, or `"leave_one_out"`, for the weighted mean of `leave_one_out`.
        lam0: The first λ: any pytree of positive numbers.
        optimizer: Any optax optimiser. The default first sweeps all of λ downward by a common
            factor, to get past shallow local minima, and then runs Adam from the best point.
        steps: The number of solves.
        progress: Whether to show a tqdm bar, through a host callback.
        standardize: As in `path`.
        options: `minimize`'s other keywords.

    Returns:
        `lam`, `solution` and `loss` at the best step whose solve converged, and `history`.
        The solution is that on all of g's rows.
    """
    steps = as_count("steps", steps)
    if not callable(penalty):
        raise TypeError(f"penalty must be a function, but is a {type(penalty).__name__}.")
    has_aux = options.pop("has_aux", False)
    arguments = read_arguments(marked(g, standardize), None, x0, args, has_aux)
    loss, dtype = arguments.loss, arguments.dtype
    lam0 = jax.tree.map(lambda leaf: as_data("lam0", leaf, dtype), lam0)
    enforce(above("lam0", leaf) for leaf in jax.tree.leaves(lam0))
    arguments = arguments._replace(terms=terms_for(loss, penalty(lam0)))
    enforce(arguments.own_rules())
    like = jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape, dtype), lam0)
    family = Traced(lambda lam: terms_for(loss, penalty(lam)), like)
    settings, static, _ = configure(arguments, **options)
    static = static._replace(from_user_start=True)
    result, flat = _descend(
        arguments,
        settings.complete(),
        family,
        _read_validation(validation, loss),
        lam0,
        options=static,
        optimizer=optimizer,
        steps=steps,
        bar=Progress.if_asked(progress, "tuning", steps),
    )
    warn_unless_converged(result.solution, settings.tol)
    if not is_traced(flat, result.loss) and (
        flat or (result.solution.converged and np.isinf(result.loss))
    ):
        warnings.warn(_FLAT if flat else _UNDEFINED, ConvergenceWarning, stacklevel=2)
    if has_aux:
        return result._replace(solution=result.solution.replace(aux=g(result.solution.x, *args)[1]))
    return result


def _read_validation(validation: Any, g: Loss) -> Traced | Fold | None:
    """A function of x, some folds, or `None` to leave one row out."""
    if callable(validation):
        function = Traced(lambda x: jnp.asarray(validation(x)), g.template)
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


def _validate(
    arguments: Arguments, settings: Settings, options: Options, validation: Traced | Fold | None
) -> tuple[jax.Array, tuple[Solution, PyTree]]:
    """The validation loss, the solution on all rows, and the next start."""
    g = cast(LinearModel, arguments.loss)  # Unless the validation is a function.
    if not isinstance(validation, Fold):
        solution = solve_within(arguments, settings, options=options)[0]
        if validation is not None:
            return validation(solution.x), (solution, solution.x)
        losses = compute(arguments._replace(x0=solution.x), statistic=left_out_losses)
        return g.weights @ jnp.where(g.weights > 0, losses, 0), (solution, solution.x)

    def for_fold(each: tuple[Fold, PyTree]) -> tuple[jax.Array, Solution]:
        fold, x0 = each
        own = arguments._replace(loss=g.reweighted(fold.train), x0=x0)
        solution = solve_within(own, settings, options=options)[0]
        loss = fold.loss(g, lambda model: model.total(model.linear_part(solution.x)))
        return jnp.where(solution.converged, loss, jnp.nan), solution

    losses, solutions = lax.map(for_fold, (validation, arguments.x0))
    loss = jnp.average(losses[:-1], weights=validation.test[:-1] @ g.weights)
    return loss, (jax.tree.map(lambda leaf: leaf[-1], solutions), solutions.x)


@program
def _descend(
    arguments: Arguments,
    settings: Settings,
    family: Traced,
    validation: Traced | Fold | None,
    lam0: PyTree,
    *,
    options: Options,
    optimizer: optax.GradientTransformation | None,
    steps: int,
    bar: Progress | None,
) -> tuple[Tuning, jax.Array]:
    """The result, and whether every gradient was zero."""
    dtype, x0 = arguments.dtype, arguments.start
    if isinstance(validation, Fold):
        x0 = jax.tree.map(lambda leaf: jnp.stack([leaf] * len(validation.test)), x0)
    sweeps = steps // 2 if optimizer is None else 0
    if optimizer is None:
        optimizer = optax.adam(
            optax.cosine_decay_schedule(_STRIDE, steps, 0.02), b1=0.5, b2=0.9, eps=0, eps_root=1e-30
        )
    descent = optax.with_extra_args_support(optimizer)

    @jax.jit  # Traced once, for its shapes and for its gradient.
    def loss_at(log_lam: PyTree, x: PyTree) -> tuple[jax.Array, tuple[Solution, PyTree]]:
        own = arguments._replace(terms=family(jax.tree.map(jnp.exp, log_lam)), x0=x)
        loss, rest = _validate(own, settings, options, validation)
        return loss.astype(dtype), rest

    def step(s: _Search, k: jax.Array) -> tuple[_Search, tuple[Any, ...]]:
        (loss, (solution, x)), gradient = jax.value_and_grad(loss_at, has_aux=True)(s.log_lam, s.x)
        sound = solution.converged & jnp.isfinite(loss) & jnp.all(jnp.isfinite(ravel(gradient)))
        flat = sound & jnp.all(ravel(gradient) == 0)
        record = (solution.converged & (loss < s.best_loss)) | (s.best_loss == jnp.inf)
        best_log_lam, best = select(record, (s.log_lam, solution), (s.best_log_lam, s.best))
        best_loss = jnp.where(record & solution.converged, jnp.fmin(loss, s.best_loss), s.best_loss)

        updates, moved_on = descent.update(
            gradient,
            s.optimizer,
            s.log_lam,
            value=loss,
            grad=gradient,
            value_fn=lambda u: loss_at(u, s.x)[0],
        )
        sweeping = s.sweep_left > 0
        sweep_left = jnp.where(sweeping & (record | flat), _SWEEP_PATIENCE, s.sweep_left - 1)
        sweep_left = jnp.where(sound & (k < sweeps), sweep_left, 0)
        # Longer and longer strides while flat, up to a factor of 7.
        drop = _STRIDE * jnp.where(flat, jnp.minimum(1 + s.flat_steps, 8), 1).astype(dtype)
        log_lam = select(
            flat | (sweep_left > 0),
            jax.tree.map(lambda u: u - drop, s.log_lam),
            select(sweeping, best_log_lam, optax.apply_updates(s.log_lam, updates)),
        )
        # With no good step behind it, as when the first fit interpolates, only a larger λ helps.
        retreat = jnp.where(best_loss < jnp.inf, 0, _RETREAT).astype(dtype)
        halfway_back = jax.tree.map(lambda u, v: (u + v) / 2 + retreat, s.log_lam, best_log_lam)
        if bar is not None:
            bar.tick(loss)
        following = _Search(
            select(sound, log_lam, halfway_back),
            select(sound & ~flat & ~sweeping, moved_on, s.optimizer),
            select(sound, x, s.x),
            best_log_lam,
            best_loss,
            best,
            sweep_left,
            jnp.where(flat, s.flat_steps + 1, 0),
        )
        return following, (jax.tree.map(jnp.exp, s.log_lam), loss, flat)

    start = jax.tree.map(jnp.log, lam0)
    blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(loss_at, start, x0)[1][0])
    worst, left = jnp.asarray(jnp.inf, dtype), jnp.int32(_SWEEP_PATIENCE if sweeps else 0)
    first = _Search(start, descent.init(start), x0, start, worst, blank, left, jnp.int32(0))
    end, (lams, losses, flat) = lax.scan(step, first, jnp.arange(steps))
    lam = jax.tree.map(jnp.exp, end.best_log_lam)
    return Tuning(lam, end.best, end.best_loss, TuningHistory(lams, losses)), jnp.all(flat)
