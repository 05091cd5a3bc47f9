"""λmax, and the grid of λ that falls from it."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxprox._family import Family, PenaltyFamily, read_family
from jaxprox._input.arrays import as_count, as_data, as_scalar, cast, extreme
from jaxprox._input.rules import between, nonnegative
from jaxprox._jax.entry import entry_point
from jaxprox._jax.module import enforce, is_traced
from jaxprox._jax.tracing import Traced
from jaxprox._jax.types import ArrayLike, PyTree
from jaxprox._jax.xla import is_eager
from jaxprox.critical_lambda import allows_zero, at_infinity, despite_ties, threshold
from jaxprox.losses.base import Objective
from jaxprox.penalties.base import Penalty
from jaxprox.penalties.box import Box
from jaxprox.penalties.separable import ElasticNet, Ridge, Zero
from jaxprox.solve import (
    in_stages,
    solve_checked,
    warn_unless_converged,
)

# glmnet takes the grid for a ridge from the elastic net with this share of ℓ1.
_RIDGE_GRID = 1e-3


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
