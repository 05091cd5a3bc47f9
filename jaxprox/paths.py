"""Solutions for a sequence of λ."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxprox._family import PenaltyFamily, read_family, with_progress
from jaxprox._grid import grid_for, lambda_max
from jaxprox._input.arrays import as_scalar
from jaxprox._input.rules import nonnegative
from jaxprox._jax.entry import entry_point
from jaxprox._jax.module import all_hold, enforce, is_traced
from jaxprox._jax.types import ArrayLike, PyTree
from jaxprox.losses.base import Objective
from jaxprox.solution import Solution, Status
from jaxprox.solve import (
    warn_unless_converged,
)

__all__ = ["Path", "PenaltyFamily", "lambda_max", "path"]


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
