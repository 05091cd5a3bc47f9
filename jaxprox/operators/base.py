"""What a linear operator can do."""

import math
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp

from jaxprox._input.arrays import as_data, as_numbers, as_real
from jaxprox._jax.entry import entry_point
from jaxprox._jax.formula import drop_inherited_facts
from jaxprox._jax.module import Module
from jaxprox._jax.types import ArrayLike, DType, PyTree, Scalar, Shape
from jaxprox._linalg.probing import level, matrix_of, mean_square


class Reuse(NamedTuple):
    """An earlier result, which is still right for the last `count` columns."""

    result: Any
    count: Scalar


class Operator(Module):
    """A linear map A from arrays of `input_shape` to arrays of `output_shape`.

    `A @ x` applies it and `A.adjoint(r)` applies its transpose. A subclass sets the two shapes
    and defines `forward`; the adjoint follows by `jax.linear_transpose` unless it defines
    `backward` too.
    """

    static: ClassVar[tuple[str, ...]] = ("input_shape", "output_shape")
    input_shape: Shape
    output_shape: Shape
    orthogonal: bool = False
    """Whether AᵀA = AAᵀ = I."""

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        facts = "orthogonal", "backward", "column_squares", "exact_zeros"
        drop_inherited_facts(cls, ["forward"], facts, Operator)

    @property
    def shape(self) -> tuple[int, int]:
        """The shape of A as a matrix."""
        return math.prod(self.output_shape), math.prod(self.input_shape)

    @property
    def dtype(self) -> Any:
        """The dtype of the stored numbers, or `None` if the input decides."""
        return None

    @property
    def is_complex(self) -> bool:
        """Whether Ax is complex. x is always real."""
        if isinstance(self, Stored):
            return jnp.issubdtype(self.dtype, jnp.complexfloating)
        x = jax.ShapeDtypeStruct(self.shape[1:], self.dtype or jnp.result_type(float))
        return jnp.iscomplexobj(jax.eval_shape(lambda A, x: A.matvec(x), self, x))

    def __matmul__(self, x: PyTree) -> jax.Array:
        return self._apply(self.matvec, "x", x, self.input_shape, self.output_shape)

    def __call__(self, x: PyTree) -> jax.Array:
        """Ax, the same as `A @ x`."""
        return self @ x

    def adjoint(self, r: ArrayLike) -> jax.Array:
        """Aᵀr. For a complex A, which still takes a real x, it is the real part of Aᴴr."""
        if self.is_complex:
            x = jnp.zeros(self.input_shape, jnp.finfo(self.dtype or jnp.result_type(float)).dtype)
            image, pull_back = jax.vjp(self.__matmul__, x)
            return pull_back(jnp.conj(as_numbers("r", r)).astype(image.dtype))[0]
        return self._apply(self.rmatvec, "r", r, self.output_shape, self.input_shape)

    def forward(self, x: jax.Array) -> jax.Array:
        """Ax for one x of `input_shape`."""
        raise NotImplementedError

    def backward(self, r: jax.Array) -> jax.Array:
        """Aᵀr for one r of `output_shape`."""
        return jax.linear_transpose(self.forward, jnp.zeros(self.input_shape, r.dtype))(r)[0]

    def matvec(self, v: jax.Array) -> jax.Array:
        """The product with a flat vector, or with each column of a matrix."""
        return by_column(lambda x: self.forward(x.reshape(self.input_shape)).ravel(), v)

    def rmatvec(self, r: jax.Array) -> jax.Array:
        """The transposed product with a flat vector, or with each column of a matrix."""
        return by_column(lambda u: self.backward(u.reshape(self.output_shape)).ravel(), r)

    def gradient(self, slopes: jax.Array) -> jax.Array:
        """`rmatvec`, perhaps by a faster route that `jax.linear_transpose` can't follow."""
        return self.rmatvec(slopes)

    def column_squares(self, weights: jax.Array) -> jax.Array:
        """Σᵢ weightsᵢ·Aᵢⱼ² for each column j. An estimate will do: it only sets scales."""

        def estimate(w: jax.Array) -> jax.Array:
            root = jnp.sqrt(jnp.abs(w))
            squares = mean_square(lambda e: self.rmatvec(root * e), w.shape, w.dtype, probes=16)
            return level(squares, spread=30)  # 16 probes are 30 times off once in 1e9.

        return by_column(estimate, weights)

    def exact_zeros(self, x: jax.Array, image: jax.Array) -> jax.Array:
        """x with the zeros that follow from those of `image`, which is Ax up to a tolerance."""
        return x

    def to_matrix(self, dtype: DType) -> jax.Array:
        """A as a dense matrix."""
        return matrix_of(self.matvec, self.shape[1], dtype).T

    @entry_point
    def _apply(
        self, product: Callable[..., jax.Array], name: str, x: PyTree, source: Shape, target: Shape
    ) -> jax.Array:
        x = as_real(name, x)
        floating = jnp.issubdtype(x.dtype, jnp.floating) and not isinstance(self, Stored)
        x = as_data(name, x, None if floating else self.dtype and jnp.finfo(self.dtype).dtype)
        trailing = x.shape[len(source) :]
        if x.shape[: len(source)] != source or len(trailing) > 1:
            raise ValueError(f"{name} has shape {x.shape}, but the operator takes {source}.")
        with jax.default_matmul_precision("highest"):
            return product(x.reshape(-1, *trailing)).reshape(*target, *trailing)


class Stored(Operator):
    """An operator whose entries are at hand, which gives working sets and samples of rows."""

    def working_set_size(self) -> int:
        """The most columns worth gathering, or 0 if products with all of them are as good."""
        raise NotImplementedError

    def columns(self, index: jax.Array, count: Scalar, previous: Reuse | None = None) -> Operator:
        """A[:, index] for distinct indices, with zeros in all but the last `count` columns."""
        raise NotImplementedError

    def column(self, j: jax.Array) -> jax.Array:
        """A[:, j] as a dense vector."""
        raise NotImplementedError

    def rows(self, index: jax.Array) -> "Stored":
        """A[index, :]."""
        raise NotImplementedError

    def row_squares(self, weights: jax.Array) -> jax.Array:
        """Σⱼ Aᵢⱼ²·weightsⱼ for each row i."""
        raise NotImplementedError


class HasGram(Operator):
    """An operator that forms its Gram matrix at the speed of a matrix product."""

    def gram(
        self, weights: jax.Array, dtype: DType | None = None, previous: Reuse | None = None
    ) -> jax.Array:
        """Aᵀ·diag(weights)·A, with the products taken in `dtype`."""
        raise NotImplementedError


def by_column(function: Callable[[jax.Array], jax.Array], v: jax.Array) -> jax.Array:
    """`function` of a vector, or of each column of a matrix."""
    return function(v) if v.ndim == 1 else jax.vmap(function, 1, 1)(v)
