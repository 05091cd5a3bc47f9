"""Choosing λ by the gradient of a validation loss."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import lax

from jaxprox._core.arguments import Arguments, read_arguments, terms_for
from jaxprox._core.driver import Options
from jaxprox._core.log_search import ByOptimizer, Proposal, QuasiNewton, Trial
from jaxprox._core.recasting import Recasting
from jaxprox._core.standardize import marked
from jaxprox._input.arrays import as_count, as_data, as_real
from jaxprox._input.rules import above
from jaxprox._jax.control import select, when
from jaxprox._jax.entry import entry_point, warn
from jaxprox._jax.layout import Layout, put_row, ravel, row_of
from jaxprox._jax.module import Rule, all_hold, enforce, is_traced
from jaxprox._jax.program import program
from jaxprox._jax.progress import Progress
from jaxprox._jax.tangents import straight_through
from jaxprox._jax.tracing import Traced
from jaxprox._jax.types import ArrayLike, DType, PyTree
from jaxprox._validation import Start, Validation, first_start, read_validation, validate
from jaxprox.solution import ConvergenceWarning, Solution, Status
from jaxprox.solve import configure, warn_unless_converged
from jaxprox.solvers.plan import Settings, has_much_data

# A loss within this share of the best may be the best. One that is not is solved only to the
# second number, which leaves a smaller error than that.
_NEAR, _LOOSE_TOL = 3e-3, 1e-4

_OUT_OF_RANGE = (
    "Some steps took λ out of the range that the penalty or the loss allows, and were wasted; "
    "pass bounds=(lower, upper)."
)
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


class _Task(NamedTuple):
    """What may be traced about a search."""

    arguments: Arguments
    settings: Settings
    family: Traced
    """From λ to the penalties, and to the loss if that is tuned."""
    validation: Validation
    lam0: PyTree
    bounds: tuple[PyTree, PyTree]


class _Search(NamedTuple):
    step: jax.Array
    proposal: Proposal
    loose: jax.Array
    rule: ByOptimizer | QuasiNewton
    start: Start | None
    best: Trial
    solution: Solution
    history: TuningHistory
    all_flat: jax.Array
    out_of_range: jax.Array


@entry_point
def tune(
    g: Any,
    penalty: Callable[[Any], Any],
    validation: Any,
    lam0: PyTree,
    optimizer: optax.GradientTransformation | None = None,
    steps: int = 80,
    *,
    x0: PyTree = None,
    args: tuple[PyTree, ...] = (),
    bounds: tuple[PyTree, PyTree] | None = None,
    tune_loss: bool = False,
    progress: bool = False,
    standardize: bool = False,
    **options: Any,
) -> Tuning:
    """Choose λ by gradient descent on validation(x(λ)), where x(λ) minimises g + penalty(λ).

    The steps are taken in log λ, and each solve starts from the one before. Where the
    gradient is exactly zero, as it is above λmax, every entry of λ is lowered until it is not.

    Args:
        g: As in `minimize`, with `x0` and `args`.
        penalty: A function from λ to a penalty or a tree of them.
        validation: A function from x to a scalar, such as a loss on held-out rows. For a linear
            model it may also be anything that `cross_validate` takes as `folds`, for the mean
            held-out loss, or `"leave_one_out"`, for the weighted mean of `leave_one_out`.
        lam0: The first λ: any pytree of positive numbers.
        optimizer: Any optax optimiser. The default first sweeps all of λ downward by a common
            factor, to get past shallow local minima, and then takes quasi-Newton steps from the
            best point until nothing improves.
        steps: The most values of λ to try.
        bounds: `(lower, upper)`, each a pytree prefix of λ with `None` for no bound.
        tune_loss: Whether g is a function from λ to a loss or function, as for a kernel's width or
            Huber's `delta`. A `validation` that is a function then takes `(x, λ)`.
        progress: Whether to show a tqdm bar, through a host callback.
        standardize: As in `path`.
        options: `minimize`'s other keywords.

    Returns:
        `lam`, `solution` and `loss` at the best step whose solve converged, and `history`.
        The solution is that on all of g's rows. The history has `steps` entries, and after an early
        stop it repeats its last.

    >>> train, held = (losses.LeastSquares(jnp.eye(2), y) for y in ([3.0, 1.0], [2.0, 0.0]))
    >>> print(f"{jp.tune(train, penalties.Ridge, held, 1.0).lam:.2f}")
    0.33
    """
    steps = as_count("steps", steps)
    if not callable(penalty):
        raise TypeError(f"penalty must be a function, but is a {type(penalty).__name__}.")
    if tune_loss and not callable(g):
        raise TypeError(f"With tune_loss=True, g must be a function of λ, but is {g!r}.")
    has_aux = options.pop("has_aux", False)

    def read(lam: PyTree) -> Arguments:
        own = marked(g(lam) if tune_loss else g, standardize)
        return read_arguments(own, None, x0, args, has_aux)

    lam0 = jax.tree.map(lambda leaf: as_real("lam0", leaf), lam0)
    enforce(above("lam0", leaf) for leaf in jax.tree.leaves(lam0))
    arguments = read(jax.tree.map(lambda leaf: 1.0 * leaf, lam0))
    loss, dtype = arguments.loss, arguments.dtype
    lam0 = jax.tree.map(lambda leaf: as_data("lam0", leaf, dtype), lam0)
    arguments = arguments._replace(terms=terms_for(loss, penalty(lam0)))
    enforce(arguments.own_rules())

    def changes(lam: PyTree) -> dict[str, PyTree]:
        own = {"loss": read(lam).loss} if tune_loss else {}
        return own | {"terms": terms_for(own.get("loss", loss), penalty(lam))}

    like = jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape, dtype), lam0)
    family = Traced(changes, like)
    if tune_loss:  # A function is known by its program, which differs for a traced λ.
        arguments = arguments._replace(**family.concrete_at(lam0))
    settings, static, recasting = configure(arguments, **options)
    validation = read_validation(validation, loss, like, tune_loss)
    bounds = _read_bounds(bounds, lam0, dtype)
    result, flat, out_of_range = _descend(
        _Task(arguments, settings.complete(), family, validation, lam0, bounds),
        options=static._replace(from_user_start=True),
        recasting=recasting._replace(padding=None),
        optimizer=optimizer,
        steps=steps,
        bar=Progress.if_asked(progress, "tuning", steps),
    )
    warn_unless_converged(result.solution, settings.tol)
    if not is_traced(result):
        undefined = result.solution.converged and np.isinf(result.loss)
        for happened, text in (flat, _FLAT), (undefined, _UNDEFINED), (out_of_range, _OUT_OF_RANGE):
            if happened:
                warn(text, ConvergenceWarning)
    if not has_aux:
        return result
    aux = (g(result.lam) if tune_loss else g)(result.solution.x, *args)[1]
    return result._replace(solution=result.solution.replace(aux=aux))


def _read_bounds(bounds: Any, lam0: PyTree, dtype: DType) -> tuple[PyTree, PyTree]:
    """Each with a leaf for each of λ's."""
    bounds = (None, None) if bounds is None else bounds
    if not isinstance(bounds, tuple | list) or len(bounds) != 2:
        raise TypeError(f"bounds must be a pair (lower, upper), but is {bounds!r}.")

    def spread(side: PyTree, none: float) -> PyTree:
        def over(bound: ArrayLike, part: PyTree) -> PyTree:
            bound = as_data("bounds", none if bound is None else bound, dtype)
            if any(
                np.broadcast_shapes(bound.shape, a.shape) != a.shape for a in jax.tree.leaves(part)
            ):
                raise ValueError(f"it holds an array of shape {bound.shape}")
            return jax.tree.map(lambda _: bound, part)

        # For a λ that is one array, a list is the bound on its entries.
        single = jax.tree.leaves(lam0)[0] is lam0
        try:
            return jax.tree.map(over, side, lam0, is_leaf=lambda node: single or node is None)
        except ValueError as error:
            raise ValueError(f"Each of bounds must be a pytree prefix of lam0: {error}") from None

    bounds = spread(bounds[0], 0), spread(bounds[1], np.inf)
    enforce(_within(bounds, lam0))
    return bounds


def _within(bounds: tuple[PyTree, PyTree], lam: PyTree) -> list[Rule]:
    message, each = "lam0 must lie within bounds.", map(jax.tree.leaves, (*bounds, lam))
    return [
        Rule(message, lambda lower, upper, lam: (lower <= lam) & (lam <= upper), arrays)
        for arrays in zip(*each, strict=True)
    ]


@program
def _descend(task: _Task, **static: Any) -> tuple[Tuning, jax.Array, jax.Array]:
    """The result, whether every gradient was zero, and whether any λ was out of range."""
    search = functools.partial(_search, **static)
    stopping = jax.custom_jvp(functools.partial(search, loop=lax.while_loop))

    def fixed_loop(
        going: Callable[..., jax.Array], body: Callable[..., PyTree], s: PyTree
    ) -> PyTree:
        # Reverse mode needs a fixed length. A step that was solved loosely may be taken again.
        return lax.fori_loop(0, 2 * static["steps"], lambda _, s: select(going(s), body(s), s), s)

    stopping.defjvp(functools.partial(jax.jvp, functools.partial(search, loop=fixed_loop)))
    return stopping(task)


def _search(
    task: _Task,
    loop: Callable[..., _Search],
    options: Options,
    recasting: Recasting,
    optimizer: optax.GradientTransformation | None,
    steps: int,
    bar: Progress | None,
) -> tuple[Tuning, jax.Array, jax.Array]:
    arguments, settings, family, validation, lam0, bounds = task
    dtype, layout = arguments.dtype, Layout.of(lam0)
    # Bounds that were traced and are wrong make every solve invalid.
    tol = jnp.where(all_hold(_within(bounds, lam0)), settings.tol, jnp.nan)
    ends = [ravel(jax.tree.map(lambda b, a: b + 0 * a, side, lam0)) for side in bounds]
    log_bounds = [jnp.log(jnp.maximum(side, 0)) for side in lax.stop_gradient(ends)]

    def lam_at(log_lam: jax.Array) -> PyTree:
        lam = jnp.exp(log_lam)  # Its rounding may cross a bound.
        return layout.unravel(straight_through(jnp.clip(lam, *ends), lam))

    def validation_at(lam: PyTree) -> Any:
        if not isinstance(function := validation, Traced):
            return validation
        return lambda x: function(recasting.users_x(x), lam)

    @jax.jit  # Traced once, for its shapes and for its gradient.
    def loss_at(log_lam: jax.Array, start: Start, loose: jax.Array) -> PyTree:
        changes = family(lam := lam_at(log_lam))
        if "loss" in changes:  # Only x is of use for another loss.
            start = start._replace(last=start.last._replace(sound=start.last.sound & False))
        own = settings._replace(tol=jnp.where(loose, jnp.maximum(tol, _LOOSE_TOL), tol))
        given, score = recasting.applied(arguments._replace(**changes)), validation_at(lam)
        loss, rest = validate(given, own, options, score, start)
        return loss.astype(dtype), rest

    def step(s: _Search) -> _Search:
        here = jnp.clip(s.proposal.log_lam, *log_bounds)
        at = functools.partial(loss_at, start=s.start, loose=s.loose)
        loss, pull_back, (solution, start) = jax.vjp(at, here, has_aux=True)
        near = ~(loss > s.best.loss + _NEAR * jnp.abs(s.best.loss))
        wanted = near | ~s.proposal.exploring  # A cotangent of zero skips the linear solve.
        (gradient,) = pull_back(wanted.astype(dtype))
        usable = solution.converged & jnp.isfinite(loss)
        flat = usable & wanted & jnp.all(gradient == 0)
        trial = Trial(here, jnp.where(usable, loss, jnp.inf), gradient, flat)
        record = (trial.loss < s.best.loss) | (s.best.loss == jnp.inf)
        best, kept = select(record, (trial, solution), (s.best, s.solution))
        rule: ByOptimizer | QuasiNewton
        if isinstance(s.rule, QuasiNewton):
            early, costly = s.step < steps // 2, has_much_data(arguments)
            rule, proposal = s.rule.after(trial, s.best, best, log_bounds, early, costly)
        else:
            rule, proposal = s.rule.after(trial, best, optimizer, layout, lambda u: at(u)[0])
        again = s.loose & near
        if bar is not None:
            when(~again, lambda _: bar.tick(loss), None)
        following = _Search(
            s.step + 1,
            proposal,
            proposal.exploring & ~near,
            rule,
            None,
            best,
            kept,
            put_row(s.history, s.step, TuningHistory(lam_at(here), loss)),
            s.all_flat & flat,
            s.out_of_range | (solution.status == Status.INVALID_INPUT),
        )
        return select(again, s._replace(loose=~again, start=None), following)._replace(start=start)

    origin, no = jnp.log(ravel(lam0)), jnp.asarray(False)
    start = first_start(recasting.applied(arguments), settings, validation)
    blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(loss_at, origin, start, no)[1][0])
    worst = Trial(origin, jnp.asarray(jnp.inf, dtype), 0 * origin, no)
    sweep = QuasiNewton.sweeping(jnp.ones(origin.shape, bool), worst, -worst.loss)
    rule = sweep if optimizer is None else ByOptimizer.at(optimizer, layout, origin)
    history = jax.tree.map(lambda a: lax.broadcast(a, [steps]), TuningHistory(lam0, worst.loss))
    first = jnp.int32(0), Proposal(origin, no, no), no, rule, start, worst, blank, history, ~no, no
    end = loop(lambda s: (s.step < steps) & ~s.proposal.done, step, _Search(*first))
    if bar is not None:
        lax.fori_loop(end.step, steps, lambda _, __: bar.tick(end.best.loss), None)
    history = row_of(end.history, jnp.minimum(jnp.arange(steps, dtype=jnp.int32), end.step - 1))
    solution = recasting.undone(end.solution, arguments)
    result = Tuning(lam_at(end.best.log_lam), solution, end.best.loss, history)
    return result, end.all_flat, end.out_of_range & end.solution.converged
