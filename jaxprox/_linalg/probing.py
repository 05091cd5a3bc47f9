"""Matrices and scales of linear maps that are known only by their products."""

import jax
import jax.numpy as jnp
from jax import lax

from jaxprox._jax.numerics import eps, largest, quotient
from jaxprox._jax.types import DType, Product, Scalar
from jaxprox._linalg.random import random_signs

# Products taken at once: enough for matrix-matrix speed, few enough to bound the memory.
_BATCH = 128
# Fewer are taken, down to this many, if their temporaries would pass this many entries.
_LEAST_BATCH, _ROOM = 8, 2**21
# Each sweep of `equilibrate` halves the logarithm of the imbalance: six take 1e16 below 2.
_SWEEPS, _PROBES = 6, 8
EQUILIBRATION_PRODUCTS = _SWEEPS * _PROBES


def matrix_of(product: Product, size: int, dtype: DType, scratch: int = 1) -> jax.Array:
    """The matrix whose row j is `product` of the jth unit vector, which takes `scratch` entries."""
    batches = -(-size // min(max(_ROOM // scratch, _LEAST_BATCH), _BATCH))
    # Equal batches, padded with zero vectors, compile once and leave no remainder.
    units = jnp.eye(batches * -(-size // batches), size, dtype=dtype).reshape(batches, -1, size)
    rows = lax.map(jax.vmap(product), units)
    return rows.reshape(-1, *rows.shape[2:])[:size]


def _steps_for_differences(x: jax.Array) -> jax.Array:
    sizes = jnp.abs(x)
    sizes = jnp.where(sizes > 0, sizes, jnp.where(largest(x) > 0, largest(x), 1))
    # An entry near zero would make the step too short for the others. The cube root balances
    # rounding against the third derivative.
    return eps(x) ** (1 / 3) * jnp.maximum(sizes, largest(x) / 100)


def matrix_by_differences(gradient: Product, x: jax.Array, here: jax.Array) -> jax.Array:
    """The Hessian by forward differences, given the gradient at x."""
    steps = _steps_for_differences(x)
    at = jax.custom_batching.sequential_vmap(gradient)
    rows = lax.map(lambda j: (at(x.at[j].add(steps[j])) - here) / steps[j], jnp.arange(x.size))
    rows = jnp.where(jnp.isfinite(rows), rows, 0)  # It has stepped out of the domain.
    return (rows + rows.T) / 2


def by_differences(function: Product, x: jax.Array) -> Product:
    """Products with the Jacobian of `function` at x, by central differences."""
    steps = _steps_for_differences(x)

    @jax.custom_batching.sequential_vmap  # A callback need not have a rule for `vmap`.
    def at(point: jax.Array) -> jax.Array:
        return function(point)

    def product(v: jax.Array) -> jax.Array:
        step = quotient(1, largest(v / steps))
        ahead, behind = lax.map(at, jnp.stack([x + step * v, x - step * v]))
        change = quotient(ahead - behind, 2 * step)
        return jnp.where(jnp.isfinite(change), change, 0)  # It has stepped out of the domain.

    return product


def mean_square(
    product: Product, shape: tuple[int, ...], dtype: DType, probes: int, seed: Scalar = 0
) -> jax.Array:
    """The mean of product(ε)² over random signs ε: an estimate of the squared row norms."""
    signs = random_signs(seed, (probes, *shape), dtype)
    return jnp.mean(lax.map(product, signs) ** 2, axis=0)


def level(estimates: jax.Array, spread: float) -> jax.Array:
    """Set estimates within a factor `spread` of their geometric mean to that mean.

    Differences that small are mostly the probes' noise, which would spoil a problem that was
    well scaled to begin with.
    """
    known = estimates > 0
    logs = jnp.log(jnp.where(known, estimates, 1))
    mean = quotient(jnp.sum(logs), jnp.sum(known, dtype=estimates.dtype))
    return jnp.where(known & (jnp.abs(logs - mean) < jnp.log(spread)), jnp.exp(mean), estimates)


def equilibrate(product: Product, size: int, dtype: DType) -> jax.Array:
    """A diagonal D that gives D^-½ H D^-½ rows of about unit norm (Ruiz's iteration, probed)."""

    def improve(sweep: jax.Array, diagonal: jax.Array) -> jax.Array:
        unit = quotient(1, jnp.sqrt(diagonal))
        squares = mean_square(lambda v: unit * product(unit * v), (size,), dtype, _PROBES, sweep)
        # A few probes can all cancel in a short row, which must not erase its estimate.
        return jnp.where((squares > 0) | (sweep == 0), diagonal * jnp.sqrt(squares), diagonal)

    return level(lax.fori_loop(0, _SWEEPS, improve, jnp.ones(size, dtype)), spread=4)
