"""The prox in the norm of a matrix."""

from typing import Any

import jax
import jax.numpy as jnp

from jaxprox._input.arrays import as_data, as_real
from jaxprox._input.matrices import is_sparse
from jaxprox._input.rules import above
from jaxprox._jax.entry import entry_point
from jaxprox._jax.layout import ravel
from jaxprox._jax.module import all_hold, enforce
from jaxprox._jax.numerics import eps
from jaxprox._jax.types import ArrayLike, MatrixLike, PenaltyTree, PyTree
from jaxprox.operators.base import Operator
from jaxprox.operators.convert import as_operator
from jaxprox.solve import minimize


@entry_point
def scaled_prox(h: PenaltyTree, H: MatrixLike, x: PyTree, **options: Any) -> PyTree:
    """The proximal operator in the metric H: the y that minimises h(y) + ½(y − x)ᵀH(y − x).

    The result is differentiable, and is NaN if the solve fails.

    Args:
        h: A penalty or a pytree of them.
        H: A positive definite matrix, sparse matrix or operator on the flattened leaves of x. A
            scalar or a vector stands for a diagonal matrix.
        x: Any pytree.
        options: `minimize`'s keywords.

    >>> jp.scaled_prox(penalties.L1(1.0), jnp.diag(jnp.array([1.0, 4.0])), jnp.array([3.0, 3.0]))
    Array([2.  , 2.75], dtype=float32)
    """
    x = jax.tree.map(lambda leaf: as_data("x", leaf), x)
    centre, rules = ravel(x), []
    if isinstance(H, Operator) or is_sparse(H) or as_real("H", H).ndim > 1:
        H = as_operator("H", H, centre.dtype)
        fits, product = H.shape == centre.shape * 2, H.matvec
    else:
        H = as_data("H", H, centre.dtype)
        enforce(rules := [above("H", H)])
        fits, product = H.shape in ((), centre.shape), lambda v: H * v
    if not fits:
        raise ValueError(f"H has shape {H.shape}, but x has {centre.size} entries.")

    def g(y: ArrayLike) -> jax.Array:
        move = ravel(y) - centre
        return move @ product(move).astype(move.dtype) / 2

    solution = minimize(g, h, x, **options)
    near = solution.converged | (solution.residual <= eps(centre) ** 0.5)
    return jax.tree.map(lambda leaf: jnp.where(near & all_hold(rules), leaf, jnp.nan), solution.x)
