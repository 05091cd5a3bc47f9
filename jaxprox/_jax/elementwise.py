"""A proof, from its traced program, that a function treats each entry of its arguments alone."""

from collections.abc import Callable
from typing import Any

import jax
import jax.extend.core as jex

from jaxprox._jax.types import PyTree

_ELEMENTWISE = """
    abs acos acosh add and asin asinh atan atan2 atanh broadcast_in_dim cbrt ceil clamp
    convert_element_type copy cos cosh div eq erf erfc exp exp2 expm1 floor ge gt integer_pow
    is_finite le log log1p logistic lt max min mul ne neg not or pow rem round rsqrt select_n sign
    sin sinh sqrt square stop_gradient sub tan tanh xor
"""
_CALLS = "jit", "closed_call", "custom_jvp_call", "custom_vjp_call", "while", "scan"


def is_elementwise(function: Callable[..., jax.Array], *examples: PyTree) -> bool:
    """Whether the function uses nothing but elementwise operations."""
    return _has_only(jax.make_jaxpr(function)(*examples), {*_ELEMENTWISE.split(), *_CALLS})


def _has_only(program: Any, allowed: set[str]) -> bool:
    for equation in getattr(program, "jaxpr", program).eqns:
        inner = [p for p in equation.params.values() if isinstance(p, jex.Jaxpr | jex.ClosedJaxpr)]
        # A scan over an array carries one entry's result on to the next.
        over_entries = equation.primitive.name == "scan" and _scans_arrays(equation, inner[0])
        if equation.primitive.name not in allowed or over_entries:
            return False
        if not all(_has_only(each, allowed) for each in inner):
            return False
    return True


def _scans_arrays(equation: Any, body: Any) -> bool:
    pairs = zip(equation.invars, getattr(body, "jaxpr", body).invars, strict=True)
    return any(outer.aval.shape != inner.aval.shape for outer, inner in pairs)
