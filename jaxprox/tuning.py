"""Choosing λ by the gradient of a validation loss."""

import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import lax

from jaxprox._core.arguments import read_arguments, terms_for
from jaxprox._input.arrays import as_count, as_data
from jaxprox._input.rules import above
from jaxprox._jax.control import select
from jaxprox._jax.layout import ravel
from jaxprox._jax.module import enforce, is_traced
from jaxprox._jax.progress import Progress
from jaxprox._jax.types import ArrayLike, PyTree
from jaxprox.losses.base import Objective
from jaxprox.solution import ConvergenceWarning, Solution
from jaxprox.solve import configure, solve_checked, warn_unless_converged

# The opening sweep lowers log λ by this much a step: finer than the basins worth finding.
_STRIDE = 0.25
# It ends after this many steps without a new best, a factor of 7 in λ.
_SWEEP_PATIENCE = 8


class TuningHistory(NamedTuple):
    """λ and the validation loss at each step."""

    lam: ArrayLike
    loss: jax.Array


class Tuning(NamedTuple):
    """The best point that `tune` saw: λ, its solution and its validation loss, and all steps."""

    lam: ArrayLike
    solution: Solution
    loss: jax.Array
    history: TuningHistory


class _Search(NamedTuple):
    log_lam: PyTree
    optimizer: Any
    x: PyTree
    best_log_lam: PyTree
    best_loss: jax.Array
    best: Solution
    sweep_left: jax.Array
    flat_steps: jax.Array


def tune(
    g: Objective,
    penalty: Callable[[Any], Any],
    validation: Callable[[Any], jax.Array],
    lam0: PyTree,
    optimizer: optax.GradientTransformation | None = None,
    steps: int = 80,
    *,
    x0: PyTree = None,
    args: tuple[PyTree, ...] = (),
    progress: bool = False,
    **options: Any,
) -> Tuning:
    """Descend validation(x(λ)) in log λ, each solve starting from the last.

    Where the gradient is exactly zero, as above λmax, all of λ is lowered until it is not. Each
    call compiles its loop, so put repeated calls under `jax.jit`.

    Args:
        g: As in `minimize`, with `x0` and `args`.
        penalty: A function from λ to a penalty or a tree of them.
        validation: A function from x to a scalar, such as a loss on held-out rows.
        lam0: The first λ: any pytree of positive numbers.
        optimizer: Any optax optimiser. The default first sweeps all of λ downward by a common
            factor, to get past shallow local minima, and then runs Adam from the best point.
        steps: The number of solves.
        progress: Whether to show a tqdm bar, through a host callback.
        options: `minimize`'s other keywords.

    Returns:
        `lam`, `solution` and `loss` at the best step whose solve converged, and `history`.
    """
    steps = as_count("steps", steps)
    for name, function in (("penalty", penalty), ("validation", validation)):
        if not callable(function):
            raise TypeError(f"{name} must be a function, but is a {type(function).__name__}.")
    dtype = read_arguments(g, None, x0, args).dtype
    lam0 = jax.tree.map(lambda leaf: as_data("lam0", leaf, dtype), lam0)
    enforce(above("lam0", leaf) for leaf in jax.tree.leaves(lam0))
    arguments = read_arguments(g, penalty(lam0), x0, args)
    arguments = arguments._replace(x0=arguments.start)
    settings, static = configure(arguments, **options)
    bar = Progress.if_asked(progress, "tuning", steps)
    sweeps = steps // 2 if optimizer is None else 0
    if optimizer is None:
        optimizer = optax.adam(
            optax.cosine_decay_schedule(_STRIDE, steps, 0.02), b1=0.5, b2=0.9, eps=0, eps_root=1e-30
        )
    descent = optax.with_extra_args_support(optimizer)

    def loss_at(log_lam: PyTree, x: PyTree) -> tuple[jax.Array, Solution]:
        terms = terms_for(arguments.loss, penalty(jax.tree.map(jnp.exp, log_lam)))
        solution = solve_checked(arguments._replace(terms=terms, x0=x), settings, static)
        loss = jnp.asarray(validation(solution.x))
        if loss.shape:
            raise ValueError(f"validation must return a scalar, but gives shape {loss.shape}.")
        return loss.astype(dtype), solution

    def step(s: _Search, k: jax.Array) -> tuple[_Search, tuple[Any, ...]]:
        (loss, solution), gradient = jax.value_and_grad(loss_at, has_aux=True)(s.log_lam, s.x)
        sound = solution.converged & jnp.isfinite(loss) & jnp.all(jnp.isfinite(ravel(gradient)))
        flat = sound & jnp.all(ravel(gradient) == 0)
        record = (solution.converged & (loss < s.best_loss)) | (k == 0)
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
        halfway_back = jax.tree.map(lambda u, v: (u + v) / 2, s.log_lam, best_log_lam)
        if bar is not None:
            bar.tick(loss)
        following = _Search(
            select(sound, log_lam, halfway_back),
            select(sound & ~flat & ~sweeping, moved_on, s.optimizer),
            select(sound, solution.x, s.x),
            best_log_lam,
            best_loss,
            best,
            sweep_left,
            jnp.where(flat, s.flat_steps + 1, 0),
        )
        return following, (jax.tree.map(jnp.exp, s.log_lam), loss, flat)

    start = jax.tree.map(jnp.log, lam0)
    blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(loss_at, start, arguments.x0)[1])
    worst, left = jnp.asarray(jnp.inf, dtype), jnp.int32(_SWEEP_PATIENCE if sweeps else 0)
    first = _Search(
        start, descent.init(start), arguments.x0, start, worst, blank, left, jnp.int32(0)
    )
    end, (lams, losses, flat) = lax.scan(step, first, jnp.arange(steps))
    warn_unless_converged(end.best, settings.tol)
    if not is_traced(flat) and flat.all():
        warnings.warn(
            "The validation loss had a zero gradient at every step, as it does above λmax; start "
            "from a smaller lam0, such as jp.lambda_max(g, penalty) / 2.",
            ConvergenceWarning,
            stacklevel=2,
        )
    lam = jax.tree.map(jnp.exp, end.best_log_lam)
    return Tuning(lam, end.best, end.best_loss, TuningHistory(lams, losses))
