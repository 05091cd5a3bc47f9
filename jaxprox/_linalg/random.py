"""Reproducible random numbers from a hash, which compiles many times faster than `jax.random`."""

import math

import jax
import jax.numpy as jnp

from jaxprox._jax.types import DType, Scalar


def random_bits(seed: Scalar, count: int) -> jax.Array:
    bits = jnp.arange(count, dtype=jnp.uint32)
    bits += jnp.asarray(seed + 1).astype(jnp.uint32) * jnp.uint32(0x9E3779B9)
    for multiplier in (0x85EBCA6B, 0xC2B2AE35):  # MurmurHash3's finaliser.
        bits = (bits ^ (bits >> 15)) * jnp.uint32(multiplier)
    return bits ^ (bits >> 16)


def random_signs(seed: Scalar, shape: tuple[int, ...], dtype: DType) -> jax.Array:
    bits = random_bits(seed, math.prod(shape))
    return jnp.where(bits >> 31 == 1, 1, -1).astype(dtype).reshape(shape)
