"""Evaluating a linear model at given coefficients, on its own rows or on new ones."""

from collections.abc import Callable
from typing import TYPE_CHECKING

import jax
import numpy as np

from jaxprox._input.arrays import as_numbers
from jaxprox._input.frames import (
    column_labels,
    require_same_columns,
)
from jaxprox._jax.program import program
from jaxprox._jax.types import ArrayLike, MatrixLike, PyTree
from jaxprox.operators.complex import design_in_pairs, from_pairs, in_pairs
from jaxprox.operators.convert import as_operator

if TYPE_CHECKING:
    from jaxprox.losses.linear import LinearModel


def on_rows(g: "LinearModel", X: MatrixLike, offset: ArrayLike) -> "LinearModel":
    """A model that can predict for other rows, and do nothing else."""
    if X is None and offset is None:
        return g
    if X is not None and offset is None and g.offset is not None:
        raise ValueError("The model has an offset; pass offset for the new rows too, or 0.")
    model = g
    if X is not None:
        require_same_columns(g._frame_labels, column_labels(X))
        X = as_operator("X", design_in_pairs("X", X) if g.paired else X, g.y.dtype)
        if X.input_shape != g.X.input_shape:
            raise ValueError(
                f"X has {X.shape[1]} columns, but the model was built with {g.X.shape[1]}."
            )
        model = g.replace(X=X)
    if offset is not None:
        if g.paired and np.ndim(offset := as_numbers("offset", offset)):
            offset = in_pairs(offset)
        offset = model.per_row("offset", offset, g.y.dtype, columns=bool(g.outputs))
    return model.replace(offset=offset)


@program
def mapped(
    x: PyTree, others: PyTree, *, function: Callable[..., jax.Array], axes: int
) -> jax.Array:
    def one(x: PyTree) -> jax.Array:
        return function(x, *others)

    for _ in range(axes):
        one = jax.vmap(one)
    return one(x)


def mean_response(x: PyTree, g: "LinearModel") -> jax.Array:
    mean = g.inverse_link(g.with_offset(g.linear_part(x))).astype(g.y.dtype)
    return from_pairs(mean) if g.paired else mean


def value(x: PyTree, g: "LinearModel") -> jax.Array:
    return g.total(g.linear_part(x))


def deviance(x: PyTree, g: "LinearModel") -> jax.Array:
    return 2 * g.excess(g.linear_part(x))
