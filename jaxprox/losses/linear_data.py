"""The design, response, weights and offset that all linear models share."""

from collections.abc import Callable
from typing import ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np

from jaxprox._input.arrays import as_data, as_real, pad_to, working_dtype
from jaxprox._input.frames import (
    column_labels,
    row_labels,
    warn_if_reordered,
    without_categories,
)
from jaxprox._input.matrices import is_sparse
from jaxprox._input.rules import finite, nonnegative
from jaxprox._jax.module import Rule
from jaxprox._jax.numerics import along_rows
from jaxprox._jax.types import (
    ArrayLike,
    DType,
    MatrixLike,
    Rows,
    Shape,
)
from jaxprox.losses.base import Loss
from jaxprox.operators.convert import as_operator


class LinearData(Loss):
    """The data of a linear model, read and checked. Nothing here depends on its formula."""

    static: ClassVar[tuple[str, ...]] = ("intercept", "outputs", "paired")
    multi_output: bool = False
    """Whether a 2-D y means one column of coefficients for each of its columns."""
    squeezes: bool = False
    """Whether a y of shape (n, 1) is taken as a vector all the same."""
    classifies: bool = False
    """Whether y holds labels."""
    paired: bool = False
    """Whether each two rows stand for one complex measurement."""
    response: str = "y"
    """What error messages call y."""

    def __init__(
        self,
        X: MatrixLike,
        y: ArrayLike,
        *,
        intercept: bool = False,
        sample_weight: ArrayLike = None,
        offset: ArrayLike = None,
    ) -> None:
        if not isinstance(intercept, int | np.bool_):
            raise TypeError(f"intercept must be True or False, but is {intercept!r}.")
        rows = {"X": X, self.response: y, "sample_weight": sample_weight, "offset": offset}
        warn_if_reordered({name: row_labels(each) for name, each in rows.items()})
        self._frame_labels = column_labels(X)
        y = without_categories(y) if self.classifies else y
        y = as_real(self.response, y.toarray() if is_sparse(y) else y)
        self.X = as_operator("X", X, fallback_dtype=working_dtype(y))
        self.intercept = bool(intercept)
        dtype = working_dtype(y) if self.X.dtype is None else self.X.dtype
        columns = self.multi_output and not (self.squeezes and y.shape[1:] == (1,))
        self.y = self.per_row(self.response, y, dtype, columns=columns)
        self.outputs: Shape = self.output_shape()
        self.sample_weight = self.offset = None
        if sample_weight is not None:
            self.sample_weight = self.per_row("sample_weight", sample_weight, dtype)
        if offset is not None:
            self.offset = self.per_row("offset", offset, dtype, columns=bool(self.outputs))
            if self.offset.shape[1:] not in ((), self.outputs):
                shapes = f"{self.offset.shape}, but z has shape {self.y.shape[:1] + self.outputs}"
                raise ValueError(f"offset has shape {shapes}.")

    def output_shape(self) -> Shape:
        """The shape of one row of z."""
        return self.y.shape[1:]

    def per_row(
        self, name: str, value: ArrayLike, dtype: DType, columns: bool = False
    ) -> jax.Array:
        """Data with one entry for each row, or with `columns` perhaps several."""
        array = as_data(name, value, dtype)
        n, rows = self.X.shape[0], self.X.output_shape
        with jax.ensure_compile_time_eval():
            if array.shape in (rows, (n,)) or (array.shape == (n, 1) and not columns):
                return array.reshape(n)
            if array.ndim == 0 and name in ("offset", "sample_weight"):
                return jnp.broadcast_to(array, (n,))
        if columns and array.ndim == 2 and len(array) == n:
            return array
        raise ValueError(
            f"{name} has shape {array.shape}, but X has shape {self.X.shape}; pass one entry "
            f"for each row, shape {rows}."
        )

    def rules(self) -> list[Rule]:
        rules = [finite("y", self.y)]
        if self.offset is not None:
            rules.append(finite("offset", self.offset))
        if self.sample_weight is not None:
            some = Rule("sample_weight is all zero.", lambda w: w.max() > 0, (self.sample_weight,))
            rules += [nonnegative("sample_weight", self.sample_weight), some]
        return rules

    def needs(
        self, free: tuple[bool, ...], message: str, test: Callable[..., ArrayLike]
    ) -> list[Rule]:
        """A rule that a free intercept imposes: `test(y, counted)`, given the rows that count."""
        if not (self.intercept and free[-1]):
            return []
        if self.sample_weight is None:
            return [Rule(message, lambda y: test(y, y == y), (self.y,))]
        arrays = self.y, self.sample_weight
        return [
            Rule(message, lambda y, w: test(y, (w > 0).reshape(-1, *[1] * (y.ndim - 1))), arrays)
        ]

    @property
    def weights(self) -> jax.Array:
        """The rows' weights, scaled to sum to 1."""
        if self.sample_weight is None:
            return jnp.full_like(self.y, 1 / len(self.y), shape=len(self.y))
        return self.sample_weight / jnp.sum(self.sample_weight)

    def reweighted(self, factors: jax.Array) -> Self:
        """The same model with its rows' weights multiplied by `factors`."""
        return self.replace(sample_weight=self.weights * factors.astype(self.y.dtype))

    def prepared(self) -> Self:
        """The same model, holding whatever each evaluation would otherwise work out again."""
        return self

    def padded(self, n: int, p: int) -> Self:
        """The same model on a larger dense X: the new rows weigh nothing, and the columns are 0."""
        # Copies of the last row, so that they are in the loss's domain whenever that is.
        rows = pad_to(self.X.to_matrix(self.y.dtype), (n,), "edge")
        weights = (
            np.ones(len(self.y), self.y.dtype) if self.sample_weight is None else self.sample_weight
        )
        return self.replace(
            X=self.X.replace(matrix=pad_to(rows, (n, p))),
            y=pad_to(self.y, (n,), "edge"),
            sample_weight=pad_to(weights, (n,)),
            offset=None if self.offset is None else pad_to(self.offset, (n,), "edge"),
        )

    def with_offset(self, predictions: jax.Array, rows: Rows = slice(None)) -> jax.Array:
        if self.offset is None:
            return predictions
        return predictions + along_rows(self.offset[rows], predictions)
