"""A proof, from its traced program, that a function treats each entry of its arguments alone."""

from collections.abc import Callable
from typing import Any

import jax
import jax.extend.core as jex

from jaxprox._jax.types import PyTree

ELEMENTWISE = """
    abs acos acosh add and asin asinh atan atan2 atanh cbrt ceil clamp
    convert_element_type copy cos cosh div eq erf erfc exp exp2 expm1 floor ge gt integer_pow
    is_finite le log log1p logistic lt max min mul ne neg not or pow rem round rsqrt select_n sign
    sin sinh sqrt square stop_gradient sub tan tanh xor
""".split()  # noqa: SIM905
_CALLS = "jit", "closed_call", "custom_jvp_call", "custom_vjp_call", "while", "scan"
_ALONG_AXES = "argmax argmin concatenate reduce_max reduce_min reduce_sum stack"


def is_elementwise(function: Callable[..., jax.Array], *examples: PyTree) -> bool:
    """Whether no operation in the function mixes the entries of its last argument."""
    return _keeps_apart(jax.make_jaxpr(function)(*examples), examples[-1].ndim)


def _keeps_apart(program: Any, ndim: int) -> bool:
    for equation in getattr(program, "jaxpr", program).eqns:
        inner = [p for p in equation.params.values() if isinstance(p, jex.Jaxpr | jex.ClosedJaxpr)]
        name = equation.primitive.name
        # A scan over an array carries one entry's result on to the next.
        if name == "scan" and _scans_arrays(equation, inner[0]):
            return False
        if name not in (*ELEMENTWISE, *_CALLS) and not _is_on_new_axes(equation, ndim):
            return False
        if not all(_keeps_apart(each, ndim) for each in inner):
            return False
    return True


def _is_on_new_axes(equation: Any, ndim: int) -> bool:
    """Whether it only adds axes in front, or works along such axes, as `jnp.select` does."""
    name, given = equation.primitive.name, equation.params
    rank = max(variable.aval.ndim for variable in (*equation.invars, *equation.outvars))
    if name == "broadcast_in_dim":
        kept = tuple(given["broadcast_dimensions"])
        return kept == tuple(range(rank - len(kept), rank))
    if name not in _ALONG_AXES.split():
        return False
    axes = given.get("axes", [given.get("dimension", given.get("axis"))])
    return all(axis < rank - ndim for axis in axes)


def _scans_arrays(equation: Any, body: Any) -> bool:
    pairs = zip(equation.invars, getattr(body, "jaxpr", body).invars, strict=True)
    return any(outer.aval.shape != inner.aval.shape for outer, inner in pairs)
