"""The boundary between a user's code and the package's."""

import contextlib
import functools
import inspect
import warnings
from collections.abc import Callable, Iterator
from typing import ParamSpec, TypeVar

import jax

P = ParamSpec("P")
T = TypeVar("T")

_WAYS = "host_to_device", "device_to_device", "device_to_host"
_GUARDS = "jax_debug_nans", "jax_debug_infs", *(f"jax_transfer_guard_{way}" for way in _WAYS)


@contextlib.contextmanager
def unguarded() -> Iterator[None]:
    """With JAX's guards on values and transfers lifted. The rules on promotion stay in force.

    They would stop a healthy solve: ∞ is a missing bound or a residual not yet known, NaN pads a
    history, and options and verdicts pass between the host and the device on purpose. A solve that
    fails says so by its status.
    """
    with jax.debug_nans(False), jax.debug_infs(False), jax.transfer_guard("allow"):
        yield


def entry_point(function: Callable[P, T]) -> Callable[P, T]:
    """A public call, which runs `unguarded`."""

    @functools.wraps(function)
    def call(*args: P.args, **kwargs: P.kwargs) -> T:
        if not any(getattr(jax.config, name) not in (None, False, "allow") for name in _GUARDS):
            return function(*args, **kwargs)  # A small solve would notice the switching.
        with unguarded():
            return function(*args, **kwargs)

    return call


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    """A warning that points at the nearest line outside the package."""
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").startswith("jaxprox."):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)
