"""The one way in which an entry point's work is compiled."""

import functools
from collections.abc import Callable
from typing import TypeVar

import jax

from jaxprox._jax.platform import as_accelerator, by_platform
from jaxprox._jax.precision import precise
from jaxprox._jax.sharding import on_any_mesh, with_complete_types
from jaxprox._jax.types import PyTree
from jaxprox._jax.xla import QUICK_TO_COMPILE, is_eager

T = TypeVar("T")


def program(function: Callable[..., T]) -> Callable[..., T]:
    """`jax.jit`, at full precision and on any mesh. Keyword arguments are static."""

    @functools.wraps(function)
    def placed(args: tuple[PyTree, ...], static: tuple[tuple[str, object], ...]) -> T:
        return on_any_mesh(precise(functools.partial(function, **dict(static))))(*args)

    del placed.__wrapped__  # Or `jit` would read the signature of `function`.
    # A sharded argument that goes unused may be all that tells `jit` which devices to run on.
    compiled = functools.partial(jax.jit, placed, static_argnums=1, keep_unused=True)
    usual = compiled()
    # Only a call at top level may have options.
    quick = compiled(compiler_options=QUICK_TO_COMPILE or None)

    def on_cpu(*given: PyTree) -> T:
        with as_accelerator(False):  # A call that runs at once is lowered for nothing else.
            return quick(*given)

    @functools.wraps(function)
    def call(*args: PyTree, **static: object) -> T:
        if not is_eager(args):
            return usual(args, tuple(static.items()))
        given, backend = (args, tuple(static.items())), jax.default_backend()
        with with_complete_types():
            return by_platform(*given, cpu=on_cpu, accelerator=usual, platform=backend)

    return call
