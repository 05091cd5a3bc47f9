"""The one place where the code for a CPU parts from that for a GPU or TPU."""

from collections.abc import Callable
from typing import TypeVar

import jax
from jax import lax

from jaxprox._jax.types import PyTree

T = TypeVar("T")

as_accelerator = jax.make_user_context(None)
"""Within `as_accelerator(True)` only an accelerator's branches are traced, even on a CPU, and
within `as_accelerator(False)` only a CPU's. It is part of the key of JAX's caches, so no program of
one kind is mistaken for another."""


def by_platform(
    *args: PyTree, cpu: Callable[..., T], accelerator: Callable[..., T], platform: str | None = None
) -> T:
    """`cpu(*args)` or `accelerator(*args)`, chosen when lowering unless `platform` is given."""
    if as_accelerator.value is not None:
        return (accelerator if as_accelerator.value else cpu)(*args)
    if platform is not None:
        return (cpu if platform == "cpu" else accelerator)(*args)
    return lax.platform_dependent(*args, cpu=cpu, default=accelerator)


def has_float64() -> bool:
    """Whether the default device does. A TPU has none."""
    return jax.default_backend() != "tpu"
