"""Pictures of results. They need the extra `[plot]`.

Each function draws on the matplotlib axis `ax`, or on a new one, and returns it.
"""

from typing import Any

import jax
import numpy as np

from jaxprox.cross_validation import CrossValidation
from jaxprox.paths import Path
from jaxprox.solution import Solution
from jaxprox.tuning import Tuning

try:
    import matplotlib.pyplot as plt
    from matplotlib.axes import Axes
    from matplotlib.ticker import MaxNLocator
except ImportError as error:
    raise ImportError(
        "jaxprox.plot needs matplotlib; install it, or jaxprox with the extra [plot]."
    ) from error

__all__ = ["coefficient_path", "convergence", "cross_validation", "tuning"]


def _axis(ax: Axes | None) -> Axes:
    return plt.subplots(layout="constrained")[1] if ax is None else ax


def convergence(solution: Solution, ax: Axes | None = None, **style: Any) -> Axes:
    """The residual at each step of a solve made with `history=True`. `style` goes to `ax.plot`."""
    if solution.history is None:
        raise ValueError("solution has no history; solve with history=True.")
    ax, residual = _axis(ax), np.asarray(solution.history.residual)
    residual = residual[..., : np.max(np.asarray(solution.stats.iterations)) + 1]
    ax.plot(residual.T, **{"marker": "." if residual.shape[-1] <= 50 else "", **style})
    ax.set(yscale="log", xlabel="step", ylabel="residual")
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    if "label" in style:
        ax.legend()
    return ax


def coefficient_path(path: Path, ax: Axes | None = None, names: Any = None) -> Axes:
    """Each coefficient that is ever nonzero, against λ. The largest are named.

    `names` are by default the columns of the data frame that the model was built from.
    """
    ax, order = _axis(ax), np.argsort(np.asarray(path.lambdas))
    leaves = jax.tree.leaves(getattr(path.x, "coef", path.x))
    values = np.hstack([np.asarray(leaf).reshape(len(order), -1) for leaf in leaves])[order]
    if names is None and path._frame_labels is not None:
        width = leaves[0][0].size // len(path._frame_labels)
        names = [
            f"{name}{[k] if width > 1 else ''}" for name in path._frame_labels for k in range(width)
        ]
    reach = np.nanmax(np.abs(values), axis=0)
    # matplotlib has ten colours, so more names could not be told apart.
    for rank, j in enumerate(np.argsort(-reach)[: np.count_nonzero(reach)]):
        label = names[j] if names is not None and rank < 10 else None
        ax.plot(
            np.asarray(path.lambdas)[order], values[:, j], label=label, lw=1.5 if rank < 10 else 0.6
        )
    ax.set(xscale="log", xlabel="λ", ylabel="coefficient")
    if names is not None and reach.any():
        ax.legend(fontsize="small", ncols=2)
    return ax


def cross_validation(result: CrossValidation, ax: Axes | None = None) -> Axes:
    """The mean held-out measure against λ, with one standard error, and the two chosen λ."""
    ax, order = _axis(ax), np.argsort(np.asarray(result.lambdas))
    x, y, error = (
        np.asarray(a)[order] for a in (result.lambdas, result.mean, result.standard_error)
    )
    ax.errorbar(x, y, error, marker=".", ecolor="lightgrey")
    ax.axvline(float(result.best_lambda), color="C1", label="best λ")
    ax.axvline(float(result.lambda_1se), color="C1", linestyle=":", label="one standard error")
    ax.set(xscale="log", xlabel="λ", ylabel=f"held-out {result.measure or 'loss'}")
    ax.legend()
    return ax


def tuning(result: Tuning, ax: Axes | None = None) -> Axes:
    """The validation loss at each step of `tune`, and the best of them."""
    ax = _axis(ax)
    ax.plot(np.asarray(result.history.loss), marker=".")
    ax.axhline(float(result.loss), color="C1", linestyle=":", label="best")
    ax.set(xlabel="step", ylabel="validation loss")
    ax.legend()
    return ax
