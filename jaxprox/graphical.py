"""The graphical lasso."""

from typing import Any

import jax
import jax.numpy as jnp

from jaxprox._core.arguments import read_arguments
from jaxprox._input.arrays import as_data, as_parameter, cast
from jaxprox._input.rules import weight
from jaxprox._jax.entry import entry_point
from jaxprox._jax.module import Rule, enforce
from jaxprox._jax.types import ArrayLike, PyTree
from jaxprox.losses.logdet import LogDet, OnEntries, PackedLogDet
from jaxprox.penalties.separable import L1
from jaxprox.solution import Solution
from jaxprox.solve import configure, in_stages, solve_checked, warn_unless_converged


@entry_point
def graphical_lasso(
    S: ArrayLike,
    lam: ArrayLike,
    penalize_diagonal: bool = False,
    *,
    x0: PyTree = None,
    **options: Any,
) -> Solution:
    """The sparse precision matrix Θ that minimises tr(SΘ) − log det Θ + Σ lamᵢⱼ|Θᵢⱼ|.

    The result is exactly symmetric, and is differentiable in `S` and `lam`. The method is proximal
    Newton on a working set of entries, as in QUIC. The Hessian times a direction D is W·D·W, with
    W = Θ⁻¹, and a Cholesky factorisation in the line search keeps Θ positive definite.

    Args:
        S: A covariance matrix, which may be singular.
        lam: A scalar, or a matrix shaped like `S`, in which ∞ rules an edge out.
        penalize_diagonal: Whether the sum includes i = j.
        x0: A positive definite start. By default the best diagonal Θ.
        options: `minimize`'s other keywords.

    >>> theta = jp.graphical_lasso([[1.0, 0.6], [0.6, 1.0]], 0.1).x
    >>> jnp.allclose(jnp.linalg.inv(theta)[0, 1], 0.6 - 0.1, atol=1e-4)
    Array(True, dtype=bool)
    """
    loss = PackedLogDet(S)
    S, lam = loss.S, cast(as_parameter("lam", lam), loss.S.dtype)
    if lam.shape not in ((), S.shape):
        raise ValueError(f"lam has shape {lam.shape}; pass a scalar or the shape of S, {S.shape}.")
    if x0 is not None and (x0 := as_data("x0", x0, S.dtype)).shape != S.shape:
        raise ValueError(f"x0 has shape {x0.shape}, but S has shape {S.shape}.")
    upper, diagonal, start = _pack(S, lam, x0, bool(penalize_diagonal))
    message = "S has a zero variance, so Θ is infinite; drop it, or set penalize_diagonal=True."
    positive = Rule(message, lambda S, lam: S.diagonal() + lam > 0, (S, diagonal))
    enforce([weight("lam", lam), positive])
    if len(S) == 1:  # There is nothing above the diagonal to be a leaf of x.
        arguments = read_arguments(LogDet(S), L1(diagonal[None]), start[1][None])
    else:
        arguments = read_arguments(loss, (L1(upper), L1(diagonal)), start)
    settings, static, _ = configure(arguments, **options)
    solution = in_stages(solve_checked, arguments, settings, static._replace(from_user_start=False))
    warn_unless_converged(solution, settings.tol)
    return solution if len(S) == 1 else solution.replace(x=_unpack(S, solution.x))


@jax.jit(static_argnums=3)
def _pack(S: jax.Array, lam: jax.Array, x0: PyTree, penalize_diagonal: bool) -> tuple[Any, ...]:
    entries = OnEntries.all_of(S)
    both = jnp.where(jnp.min(lam) < 0, jnp.min(lam), lam + lam.T)  # A negative one must show.
    upper = entries.pack(both)[0] if lam.ndim else both
    diagonal = jnp.where(penalize_diagonal, jnp.diag(jnp.broadcast_to(lam, S.shape)), 0)
    return (
        upper,
        diagonal,
        entries.pack(jnp.diag(1 / (jnp.diag(S) + diagonal)) if x0 is None else x0),
    )


@jax.jit
def _unpack(S: jax.Array, x: tuple[jax.Array, jax.Array]) -> jax.Array:
    return OnEntries.all_of(S).unpack(jnp.concatenate(x))
