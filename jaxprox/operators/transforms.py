"""Fast transforms of signals and images: cosines, convolutions, wavelets and differences."""

import math

import jax
import jax.numpy as jnp
import jax.scipy.fft
from jax import lax

from jaxprox._input.arrays import as_count, as_data, as_real, on_device
from jaxprox._input.rules import finite
from jaxprox._jax.module import Rule
from jaxprox._jax.types import ArrayLike, Shape
from jaxprox.operators.base import Operator, by_column
from jaxprox.operators.function import as_shape

_PADDING = {"zero": "constant", "reflect": "symmetric"}


class SubsampledDCT(Operator):
    """Some coefficients of the orthonormal DCT-II along every axis: dctn(x).ravel()[indices].

    >>> operators.SubsampledDCT(4, [0]) @ jnp.ones(4)
    Array([2.], dtype=float32)
    """

    def __init__(self, shape: int | Shape, indices: ArrayLike) -> None:
        indices = as_real("indices", indices)
        if indices.ndim != 1 or not indices.size or indices.dtype.kind not in "iu":
            raise ValueError("indices must be a non-empty vector of integers.")
        self.input_shape, self.output_shape = as_shape("shape", shape), indices.shape
        self.indices = on_device(indices, jnp.int32)

    def rules(self) -> list[Rule]:
        size = self.shape[1]
        message = f"indices must lie between 0 and {size - 1}."
        return [Rule(message, lambda i: (i >= 0) & (i < size), (self.indices,))]

    def forward(self, x: jax.Array) -> jax.Array:
        return jax.scipy.fft.dctn(x, norm="ortho").ravel()[self.indices]

    def backward(self, r: jax.Array) -> jax.Array:
        spectrum = jnp.zeros(self.shape[1], r.dtype).at[self.indices].add(r)
        return jax.scipy.fft.idctn(spectrum.reshape(self.input_shape), norm="ortho")

    def column_squares(self, weights: jax.Array) -> jax.Array:
        return _spread_evenly(weights, 1, self.shape[1])


class Convolution(Operator):
    """Convolution with a kernel centred at index `size // 2`, by FFT.

    It is differentiable in the kernel.

    Args:
        kernel: An array with as many axes as x, and no longer along any.
        shape: That of x, and of the result.
        boundary: What lies beyond the edges: `"circular"`, `"zero"` or `"reflect"`. They are the
            modes `"wrap"`, `"constant"` and `"reflect"` of `scipy.ndimage.convolve`.

    >>> blur = operators.Convolution([0.25, 0.5, 0.25], 4, boundary="reflect")
    >>> (blur @ jnp.array([4.0, 8.0, 8.0, 8.0])).round(4)
    Array([5., 7., 8., 8.], dtype=float32)
    """

    static = ("boundary",)

    def __init__(self, kernel: ArrayLike, shape: int | Shape, boundary: str = "circular") -> None:
        if boundary not in ("circular", *_PADDING):
            raise ValueError(f"boundary must be 'circular', 'zero' or 'reflect', not {boundary!r}.")
        self.kernel, self.boundary = as_data("kernel", kernel), boundary
        self.input_shape = self.output_shape = shape = as_shape("shape", shape)
        sizes = self.kernel.shape
        if len(sizes) != len(shape) or any(k > n for k, n in zip(sizes, shape, strict=True)):
            raise ValueError(f"kernel has shape {sizes}, which does not fit in shape {shape}.")

    def rules(self) -> list[Rule]:
        return [finite("kernel", self.kernel)]

    def forward(self, x: jax.Array) -> jax.Array:
        if self.boundary == "circular":
            return self._circular(x)
        margins = [(k - 1 - k // 2, k // 2) for k in self.kernel.shape]
        inside = (slice(a, a + n) for (a, _), n in zip(margins, x.shape, strict=True))
        return self._circular(jnp.pad(x, margins, _PADDING[self.boundary]))[*inside]

    def backward(self, r: jax.Array) -> jax.Array:
        if self.boundary != "circular":
            return super().backward(r)
        return jnp.fft.irfftn(jnp.fft.rfftn(r) * self._spectrum(r).conj(), r.shape)

    def column_squares(self, weights: jax.Array) -> jax.Array:
        row_square = jnp.sum(self.kernel**2).astype(weights.dtype)
        return _spread_evenly(weights, row_square, self.shape[1])

    def _circular(self, x: jax.Array) -> jax.Array:
        return jnp.fft.irfftn(jnp.fft.rfftn(x) * self._spectrum(x), x.shape)

    def _spectrum(self, like: jax.Array) -> jax.Array:
        sizes = self.kernel.shape
        padding = [(0, n - k) for k, n in zip(sizes, like.shape, strict=True)]
        padded = jnp.pad(self.kernel.astype(like.dtype), padding)
        return jnp.fft.rfftn(jnp.roll(padded, [-(k // 2) for k in sizes], range(len(sizes))))


class Haar(Operator):
    """The orthogonal Haar wavelet transform along every axis, with the coarsest block first.

    Each level turns neighbours (a, b) into (a + b)/√2 and (a − b)/√2, and the next level works
    on the block of sums.

    >>> (operators.Haar(4, levels=2) @ jnp.ones(4)).round(4)
    Array([2., 0., 0., 0.], dtype=float32)
    """

    static = ("levels",)
    orthogonal = True

    def __init__(self, shape: int | Shape, levels: int = 1) -> None:
        self.input_shape = self.output_shape = shape = as_shape("shape", shape)
        self.levels = as_count("levels", levels)
        if any(n % 2**levels for n in shape):
            raise ValueError(
                f"shape {shape} must be divisible by 2**levels = {2**levels}; pad it or use "
                "fewer levels."
            )

    def forward(self, x: jax.Array) -> jax.Array:
        def transform(block: jax.Array, levels: int) -> jax.Array:
            if not levels:
                return block
            for axis in range(block.ndim):
                a, b = (lax.slice_in_dim(block, first, None, 2, axis) for first in (0, 1))
                block = jnp.concatenate([a + b, a - b], axis) * 0.5**0.5
            sums = tuple(slice(n // 2) for n in block.shape)
            coarse = transform(block[sums], levels - 1)
            return lax.dynamic_update_slice(block, coarse, (0,) * block.ndim)

        return transform(x, self.levels)

    def column_squares(self, weights: jax.Array) -> jax.Array:
        return _spread_evenly(weights, 1, self.shape[1])


class FiniteDifferences(Operator):
    """The differences of neighbours along every axis, one axis after another in one vector.

    >>> operators.FiniteDifferences(3) @ jnp.array([1.0, 4.0, 9.0])
    Array([3., 5.], dtype=float32)
    """

    def __init__(self, shape: int | Shape) -> None:
        self.input_shape = shape = as_shape("shape", shape)
        self.output_shape = (sum(math.prod(shape) // n * (n - 1) for n in shape),)
        if not self.output_shape[0]:
            raise ValueError(f"shape {shape} has no neighbours to take differences of.")

    def forward(self, x: jax.Array) -> jax.Array:
        return jnp.concatenate([jnp.diff(x, axis=axis).ravel() for axis in range(x.ndim)])

    def column_squares(self, weights: jax.Array) -> jax.Array:
        return _spread_evenly(weights, 2, self.shape[1])


def _spread_evenly(weights: jax.Array, row_square: ArrayLike, columns: int) -> jax.Array:
    """The mean over columns, for a transform that treats all of them alike."""
    return by_column(lambda w: jnp.full(columns, row_square * jnp.sum(w) / columns), weights)
