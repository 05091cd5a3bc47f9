"""What one fit tells of its own complexity, its error on new rows, and its uncertainty."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxprox._core.arguments import Arguments, default_tol, read_arguments
from jaxprox._core.optimality import kkt_violation
from jaxprox._core.problem import Problem
from jaxprox._core.scaling import Scaling
from jaxprox._core.sensitivity import (
    DENSE_LIMIT,
    Fit,
    Sensitivity,
    Statistic,
    evaluate,
    has_independent_outputs,
    support_of,
)
from jaxprox._core.standardize import marked
from jaxprox._input.labels import numbered
from jaxprox._jax.entry import entry_point, warn
from jaxprox._jax.layout import Layout, ravel
from jaxprox._jax.module import all_hold, is_traced
from jaxprox._jax.numerics import along_rows, eps, quotient, safe_sqrt
from jaxprox._jax.program import program
from jaxprox._jax.tracing import Traced
from jaxprox._jax.types import ArrayLike, PenaltyTree, PyTree
from jaxprox._jax.xla import is_eager
from jaxprox.losses.linear import Coefficients, LinearModel, require_linear_model
from jaxprox.losses.predictor import RowTerms
from jaxprox.penalties.separable import L1
from jaxprox.solution import Solution
from jaxprox.solve import minimize, parametrize, warn_unless_converged

# A relative KKT violation beyond what any solver's tolerance leaves: x solves another problem.
_NOT_A_SOLUTION = 1e-2


@entry_point
def degrees_of_freedom(
    g: LinearModel, h: PenaltyTree, x: PyTree, *, standardize: bool = False
) -> jax.Array:
    """The effective degrees of freedom Σᵢ ∂μᵢ/∂yᵢ, where μ holds the fitted means.

    For the lasso it is the number of nonzero coefficients, counting the intercept.

    Args:
        g: A linear model with a smooth loss.
        h: The penalty.
        x: The minimiser of g + h. Any other x raises an error, or gives NaN under `jit` or `vmap`.
        standardize: The value that was used for the fit.

    >>> g, h = losses.LeastSquares(jnp.eye(2), [3.0, -2.0]), penalties.Ridge(0.5)
    >>> jp.degrees_of_freedom(g, h, jp.minimize(g, h).x).round(4)
    Array(1., dtype=float32)
    """
    _require_independent_rows(g, "degrees_of_freedom")
    return _at_solution(_trace, g, h, x, standardize)


@entry_point
def leave_one_out(
    g: LinearModel, h: PenaltyTree, x: PyTree, *, standardize: bool = False
) -> jax.Array:
    """Each row's leave-one-out loss, estimated from the one solution x of g + h without refitting.

    This is the approximation of Rad and Maleki (2020). It takes one Newton step in the nonzero
    coefficients, which moves row i's prediction by qℓ′/(1 − qℓ″). Here ℓ is that row's loss,
    q = xᵢᵀKxᵢ, and K is the inverse Hessian. It is exact for ridge regression, and for the lasso as
    long as no sign changes, if the other rows keep their weights: a refit on n − 1 rows needs
    λ·n/(n − 1).

    The result is NaN for a row that the fit interpolates, which is every row once there are as many
    nonzero coefficients as rows. It is differentiable in λ when x is. The arguments are those of
    `degrees_of_freedom`.

    >>> g = losses.LeastSquares(jnp.ones((3, 1)), [0.0, 0.0, 3.0])
    >>> jp.leave_one_out(g, None, jp.minimize(g).x).round(3)
    Array([1.125, 1.125, 4.5  ], dtype=float32)
    """
    require_single_rows(g)
    return _at_solution(left_out_losses, g, h, x, standardize)


@entry_point
def standard_errors(
    g: LinearModel,
    h: PenaltyTree,
    x: PyTree,
    robust: bool = False,
    *,
    standardize: bool = False,
    clusters: ArrayLike = None,
) -> PyTree:
    """Standard errors of the coefficients, shaped like x, and zero for those that are zero.

    They are the square roots of the diagonal of K·V·K/n. K is the inverse Hessian of g + h in the
    nonzero coefficients, n is the sum of the weights, and V is g's Hessian times a dispersion. The
    dispersion is 1 for `Logistic`, `Probit`, `Multinomial`, `Poisson`, `NegativeBinomial` and
    `Cox`, and is otherwise estimated with n − df degrees of freedom. With `robust=True`, V is the
    mean outer product of the rows' gradients, which gives the sandwich estimator HC0, or Lin and
    Wei's for `Cox`. `clusters` is a label for each row, and makes that sandwich cluster-robust: the
    gradients are summed within each cluster first. No factor corrects for a small sample.

    They treat λ and the selected coefficients as fixed in advance, so they ignore selection, and
    they say nothing of the bias from shrinkage. All are NaN if there are as many nonzero
    coefficients as rows, and so is that of a coefficient which the data don't determine, as with a
    repeated column. Outside `jit` and `vmap` that also warns. The other arguments are those of
    `degrees_of_freedom`.

    >>> g = losses.LeastSquares(jnp.ones((3, 1)), [0.0, 0.0, 3.0])
    >>> jp.standard_errors(g, None, jp.minimize(g).x).round(3)
    Array([1.], dtype=float32)
    """
    require_linear_model(g, "for standard_errors")
    if clusters is not None:
        width = 2 if g.paired else 1
        clusters, names = numbered("clusters", clusters, len(g.y) // width)
        if names is not None and len(names) < 2:
            raise ValueError("clusters must hold at least two different labels.")
        clusters, robust = clusters.repeat(width), True
    errors = _at_solution(_robust_errors if robust else _errors, g, h, x, standardize, clusters)
    _warn_if_meaningless(g, g.conform("x", x), errors, clusters is not None)
    return Layout.of(g.template).unravel(errors)


@entry_point
def refit(g: LinearModel, x: PyTree, **options: Any) -> Solution:
    """Minimise g with no penalty over the coefficients that are nonzero in x: the relaxed lasso.

    x may be a stack of solutions, such as `path.x`. `options` are `minimize`'s keywords. To blend
    the two fits as glmnet does, take γ·x + (1 − γ)·refit(g, x).x.

    >>> g = losses.LeastSquares(jnp.eye(2), [3.0, -1.0])
    >>> jp.refit(g, jp.minimize(g, penalties.L1(1.0)).x).x.round(4)
    Array([3., 0.], dtype=float32)
    """
    x, axes = require_linear_model(g, "for refit").conform_stack("x", x)

    def solve(x: PyTree) -> Solution:
        coef = x.coef if isinstance(x, Coefficients) else x
        return minimize(g, L1(jnp.where(coef == 0, jnp.inf, jnp.zeros_like(coef))), x, **options)

    for _ in range(axes):
        solve = jax.vmap(solve)
    solution = solve(lax.stop_gradient(x))
    if axes:
        warn_unless_converged(solution, options.get("tol") or default_tol(g.y.dtype))
    return solution


def require_single_rows(g: LinearModel) -> None:
    _require_independent_rows(g, "leave_one_out")
    _require_smooth(g)
    if g.paired:
        raise ValueError("leave_one_out needs real data; for complex data use jp.cross_validate.")


def _require_smooth(g: LinearModel) -> None:
    if g.has_kink:
        raise ValueError(f"{type(g).__name__} has no Hessian to go by; use jp.cross_validate.")


def _require_independent_rows(g: LinearModel, name: str) -> None:
    if not require_linear_model(g, f"for {name}").row_separable:
        raise ValueError(
            f"{name} needs a loss that is a sum of independent terms, one for each row, which "
            f"{type(g).__name__} is not; use jp.cross_validate."
        )


def _at_solution(
    statistic: Statistic,
    g: LinearModel,
    h: PenaltyTree,
    x: PyTree,
    standardize: bool,
    clusters: ArrayLike = None,
) -> jax.Array:
    if x is None:
        raise TypeError("x is None; pass the solution's x.")
    _require_smooth(g)
    arguments = read_arguments(marked(g, standardize), h, x)
    if not is_eager(arguments, clusters):
        return _compute(arguments, clusters, statistic=statistic)
    # Here the support can be counted first, so that a working set of the right size is compiled.
    count, optimal = _inspect(arguments)
    if not optimal:
        raise ValueError(
            "x is not a solution of g + h; pass the x of a converged solve, with the g, h and "
            "standardize that it had."
        )
    size = max(2 ** int(count).bit_length(), 32)
    return _compute(arguments, clusters, statistic=statistic, size=size)


def _fit(arguments: Arguments) -> tuple[Fit, jax.Array]:
    """The solution in the solver's variables, and whether it is one."""
    form = parametrize(arguments)
    problem = Problem(form.g, arguments.terms).replace(basis=form.change)
    point = problem.g.evaluate(form.encode(ravel(arguments.x0)))
    # Any positive steps give the same K, so a batch shares one pass over X for them.
    fixed, there = lax.stop_gradient((problem, point))
    if fixed.predictor is None:
        raise TypeError(f"{type(arguments.loss).__name__} replaces __call__, so it has no rows.")
    model = fixed.predictor.model
    squares = model.X.column_squares(model.typical_curvatures)
    diagonal = jnp.outer(squares, jnp.sum(jnp.abs(RowTerms.at(there).curvatures), axis=0)).ravel()
    scaling = Scaling.at(fixed, there, diagonal)
    optimal = kkt_violation(fixed, there, scaling, None)[0] < _NOT_A_SOLUTION
    fit = Fit(problem, point, scaling.step, Traced(form.decode, point.x))
    return fit, optimal & all_hold(arguments.rules())


@program
def _inspect(arguments: Arguments) -> tuple[jax.Array, jax.Array]:
    fit, optimal = _fit(arguments)
    return support_of(fit, 1)[1], optimal


def compute(
    arguments: Arguments, clusters: ArrayLike = None, *, statistic: Statistic, size: int = 0
) -> jax.Array:
    """The statistic at `arguments.x0`. `size` is known to hold the support, unless it is 0."""
    fit, optimal = _fit(arguments)
    rows, usual = fit.problem.h.layout.shapes[0][0], fit.problem.working_set_size()
    z = RowTerms.at(fit.point).predictions
    # An ℓ1 solution has at most n nonzeros.
    chosen = size or min(usual, len(z))
    width = 1 if has_independent_outputs(fit.problem) else z[0].size
    chosen = chosen if usual and chosen < rows and chosen * width < DENSE_LIMIT else 0
    result = evaluate(statistic, fit._replace(clusters=clusters), chosen, may_outgrow=not size)
    return result * _unless(~optimal, result)


_compute = program(compute)


def _times(a: jax.Array, b: jax.Array) -> jax.Array:
    return a * b if a.shape[-1] == 1 else a @ b


def _leverages(s: Sensitivity, Q: jax.Array) -> jax.Array:
    return _times(Q, s.blocks(s.row_hessian))


def _traces(s: Sensitivity, blocks: jax.Array) -> jax.Array:
    """The sum over rows of the diagonals, for each output."""
    return jnp.sum(jnp.diagonal(blocks, axis1=1, axis2=2).reshape(s.z.shape), axis=0)


def _trace(s: Sensitivity) -> jax.Array:
    model, Q = s.model, s.of_rows()
    if model.classifies:  # As if y were a proportion, which for a canonical link gives this.
        return jnp.sum(_traces(s, _leverages(s, Q)))
    link = jax.linearize(model.inverse_link, model.with_offset(s.z))[1]
    force = jax.linearize(lambda y: -jax.grad(model.replace(y=y).total)(s.z), model.y)[1]
    return jnp.sum(_traces(s, _times(_times(s.blocks(link), Q), s.blocks(force))))


def left_out_losses(s: Sensitivity) -> jax.Array:
    model, Q, rows = s.model, s.of_rows(), len(s.z)
    n, k = Q.shape[:2]
    rest = jnp.eye(k, dtype=Q.dtype)[None] - _leverages(s, Q)
    push = _times(Q, s.rows.slopes.reshape(n, k, 1))
    inverse = 1 / rest if k == 1 else jnp.linalg.inv(rest)
    move = _times(inverse, push)
    terms = model.row_loss(model.with_offset(s.z + move.reshape(s.z.shape)), model.y)
    interpolated = ~(jnp.max(jnp.abs(inverse).reshape(rows, -1), axis=1) * _negligible(Q) < 1)
    return jnp.sum(terms.reshape(rows, -1), axis=1) * _unless(interpolated, Q)


def _negligible(like: jax.Array) -> float:
    """A leverage this near to 1 may be 1 but for rounding."""
    return eps(like) ** 0.5


def _unless(condition: jax.Array, like: jax.Array) -> jax.Array:
    """A factor of 1, or of NaN, which unlike `where` reaches the derivative too."""
    return jnp.where(condition, jnp.nan, 1).astype(like.dtype)


def _errors(s: Sensitivity) -> jax.Array:
    model, hessian, (n, used) = s.model, s.model.row_hessian(s.z), _counts(s)
    root = jnp.ones_like(used)
    if not model.known_scale:
        slopes, weights = s.rows.slopes, along_rows(model.weights, s.z)
        squares = jnp.sum(quotient(slopes**2, weights), axis=0)
        root = safe_sqrt(squares / _traces(s, s.blocks(hessian)) * n / (n - used))
    return _root(s, s.variances(lambda v: v * root[None] * hessian(v * root[None])), n, used)


def _robust_errors(s: Sensitivity) -> jax.Array:
    model, clusters, (n, used) = s.model, s.fit.clusters, _counts(s)

    def scores(v: jax.Array) -> jax.Array:
        """Each row's weighted gradient along v, for each block of outputs."""
        if model.row_separable:
            return jnp.sum((s.rows.slopes * v).reshape(len(v), s.apart, -1), axis=2)

        # Where rows share terms, a row's gradient is the effect of its weight.
        def slope(factors: jax.Array) -> jax.Array:
            along = jax.jvp(model.reweighted(factors).total, (s.z,), (v,))[1]
            return jnp.sum(model.weights * factors) * along

        return jax.grad(slope)(jnp.ones_like(model.weights))[:, None]

    def squares(v: jax.Array) -> jax.Array:
        if clusters is None:  # A weight counts copies of a row, which are independent.
            return quotient(scores(v) ** 2, model.weights[:, None])
        return n * jax.ops.segment_sum(scores(v), clusters, len(v)) ** 2

    return _root(s, s.variances(squares), n, used)


def _counts(s: Sensitivity) -> tuple[jax.Array, jax.Array]:
    """n, and the degrees of freedom that each output has used."""
    weights = s.model.sample_weight
    n = jnp.asarray(len(s.z), s.z.dtype) if weights is None else jnp.sum(weights)
    if not s.model.row_separable:
        return n, jnp.zeros_like(n)
    return n, _traces(s, _leverages(s, s.of_rows()))


def _root(s: Sensitivity, variances: jax.Array, n: jax.Array, used: jax.Array) -> jax.Array:
    rows = jnp.sum(s.model.weights > 0, dtype=n.dtype)
    # Clusters make the scale of the weights cancel.
    room = rows if s.model.known_scale or s.fit.clusters is not None else jnp.minimum(rows, n)
    full = jnp.any(used >= room * (1 - _negligible(n)))
    return safe_sqrt(jnp.maximum(variances, 0) / n) * _unless(full | s.undetermined(), n)


def _warn_if_meaningless(g: LinearModel, x: PyTree, errors: jax.Array, clustered: bool) -> None:
    if is_traced(g, x, errors):
        return
    nonzero = np.concatenate([np.ravel(leaf) for leaf in jax.tree.leaves(x)]) != 0
    missing: Any = np.isnan(errors).reshape(-1, math.prod(g.outputs)).any(axis=1)
    count = nonzero.reshape(len(missing), -1).sum(axis=0).max()
    total = np.inf if g.sample_weight is None or clustered else np.asarray(g.sample_weight).sum()
    if total <= max(count, 1.5):
        message = (
            f"sample_weight counts rows, and sums to only {total:.3g}, so the standard errors mean "
            "nothing; if the weights are relative, scale them to a mean of 1."
        )
    elif np.isnan(errors).all() and count >= np.count_nonzero(g.weights):
        message = "The standard errors are NaN, since there are as many coefficients as rows."
    elif missing.any():
        labels = [
            *(range(g.X.shape[1]) if g._frame_labels is None else g._frame_labels),
            "intercept",
        ]
        names = [repr(labels[j]) for j in np.flatnonzero(missing)]
        message = (
            f"The data don't determine the coefficients of the columns {', '.join(names[:5])}"
            f"{', …' * (len(names) > 5)}, whose standard errors are NaN; drop a column that "
            "depends on the others, or add a ridge."
        )
    else:
        return
    warn(message)
