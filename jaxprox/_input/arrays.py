"""Turning what users pass into arrays, or refusing it by name."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxprox._input.frames import require_numbers
from jaxprox._jax.layout import copy_to_device
from jaxprox._jax.module import is_traced
from jaxprox._jax.types import ArrayLike, DType, PyTree, Shape


def as_numbers(name: str, value: ArrayLike) -> ArrayLike:
    """A JAX array as it is; anything else as a NumPy array of numbers or booleans."""
    if value is None:
        raise TypeError(f"{name} is None; pass a number or an array.")
    if not isinstance(value, jax.Array):
        value = jnp.asarray(value) if is_traced(value) else _from_host(name, value)
    return value


def as_real(name: str, value: ArrayLike) -> ArrayLike:
    """`as_numbers`, which must not be complex."""
    value = as_numbers(name, value)
    if jnp.issubdtype(value.dtype, jnp.complexfloating):
        raise TypeError(
            f"{name} is complex, which only the X, y and offset of losses.LeastSquares may be; "
            "pass its real and imaginary parts as real arrays."
        )
    return value


def _from_host(name: str, value: ArrayLike) -> np.ndarray:
    require_numbers(name, value)
    try:
        array = np.asarray(value)
    except (TypeError, ValueError) as error:
        raise TypeError(f"{name} must be a rectangular array of numbers: {error}") from error
    require_numbers(name, array)
    try:
        if array.dtype == object and hasattr(value, "to_numpy"):
            # pandas gives objects for mixed and nullable columns.
            return value.to_numpy(dtype=float, na_value=np.nan)
        return array.astype(float) if array.dtype == object else array
    except (TypeError, ValueError) as error:
        raise TypeError(f"{name} must be a rectangular array of numbers: {error}") from error


def working_dtype(*arrays: Any) -> np.dtype:
    """The widest floating dtype among the arrays, at least float32; else JAX's default."""
    widths = [a.dtype.itemsize for a in arrays if jnp.issubdtype(a.dtype, jnp.floating)]
    wanted = np.float32 if widths and max(widths) <= 4 else np.float64
    return np.dtype(jax.dtypes.canonicalize_dtype(wanted))


def on_device(array: ArrayLike, dtype: DType) -> jax.Array:
    """A JAX array that stays concrete inside `jit` if it was, and shares nothing with NumPy's."""
    if is_traced(array):
        return array.astype(dtype)
    with jax.ensure_compile_time_eval(), np.errstate(over="ignore"):
        if isinstance(array, jax.Array):
            return jnp.asarray(array, dtype)
        # Converted on the host, since on the device each new shape would be compiled for.
        return copy_to_device(np.asarray(array), dtype)


def as_data(name: str, value: ArrayLike, dtype: DType | None = None) -> jax.Array:
    """A non-empty floating JAX array."""
    array = as_real(name, value)
    if array.size == 0:
        raise ValueError(f"{name} is empty: it has shape {array.shape}.")
    return on_device(array, working_dtype(array) if dtype is None else dtype)


def as_parameter(name: str, value: ArrayLike) -> ArrayLike:
    """A floating array whose precision is settled later, by the x that it meets."""
    array = as_real(name, value)
    if not isinstance(array, np.ndarray):
        return array
    return array.astype(array.dtype if array.dtype == np.float32 else float)


def as_scalar(name: str, value: ArrayLike) -> ArrayLike:
    """A parameter that must be one number."""
    array = as_parameter(name, value)
    if array.size != 1:
        raise ValueError(
            f"{name} must be a scalar, but has shape {array.shape}; use jax.vmap for many values."
        )
    return array.reshape(()) if array.ndim else array


def as_count(name: str, value: ArrayLike, least: int = 1) -> int:
    """A concrete integer, for something that fixes a shape or the length of a loop."""
    if is_traced(value):
        raise TypeError(f"{name} must be static; pass a Python integer, not a traced value.")
    if not isinstance(value, int | np.integer | jax.Array) or value != int(value):
        raise TypeError(f"{name} must be an integer, but is {value!r}.")
    if value < least:
        raise ValueError(f"{name} must be at least {least}, but is {value}.")
    return int(value)


def cast(tree: PyTree, dtype: DType) -> PyTree:
    """The tree with its floating leaves in `dtype`. Host values stay on the host."""

    def convert(leaf: ArrayLike) -> PyTree:
        if isinstance(leaf, float | np.floating):
            leaf = np.asarray(leaf)
        if not hasattr(leaf, "dtype") or not jnp.issubdtype(leaf.dtype, jnp.floating):
            return leaf
        if isinstance(leaf, np.ndarray):
            with np.errstate(over="ignore"):
                return leaf.astype(dtype, copy=False)
        if leaf.dtype == dtype and not leaf.weak_type:
            return leaf
        # Through the host nothing is compiled, but the devices that were chosen would be lost.
        return on_device(leaf if is_traced(leaf) or leaf.committed else jax.device_get(leaf), dtype)

    return jax.tree.map(convert, tree)


def extreme(dtype: DType) -> float:
    """A λ beyond any that matters, whose square is still finite."""
    return float(jnp.finfo(dtype).max) ** 0.49


def infinite_weight(dtype: DType) -> float:
    """What stands for a weight of ∞. It lies just beyond `extreme`, so no λ is taken for it."""
    return float(jnp.finfo(dtype).max) ** 0.491


def capped(weight: ArrayLike, dtype: DType) -> ArrayLike:
    """A penalty's weight, with ∞ made a number that holds x at zero but gives no 0·∞."""
    if not is_traced(weight) and not np.any(np.asarray(weight) == np.inf):
        return weight
    xp: Any = jnp if is_traced(weight) else np
    return xp.where(weight == np.inf, infinite_weight(dtype), weight).astype(dtype)


def as_key(key: Any) -> jax.Array:
    """A typed JAX random key, from one or from the raw data of one."""
    dtype = getattr(key, "dtype", np.dtype(object))
    if jnp.issubdtype(dtype, jax.dtypes.prng_key):
        return key
    if dtype == np.uint32 and key.ndim == 1:
        return jax.random.wrap_key_data(key)
    raise TypeError(f"key must be a JAX random key such as jax.random.key(0), but is {key!r}.")


def pad_to(array: ArrayLike, shape: Shape, mode: Any = "constant") -> jax.Array:
    """A concrete array with its first axes extended, on the host, which compiles nothing."""
    sizes = [(0, new - old) for new, old in zip(shape, array.shape, strict=False)]
    sizes += [(0, 0)] * (array.ndim - len(sizes))
    return jax.device_put(np.pad(array, sizes, mode) if sizes else array)
