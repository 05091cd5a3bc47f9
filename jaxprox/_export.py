"""Telling `jax.export` how to serialise the package's pytrees."""

import ast
import sys
from typing import Any

import jax
import jax.export

from jaxprox._jax.module import Module


def register() -> None:
    """Register each module and named tuple under its qualified name."""
    for name, module in list(sys.modules.items()):
        kinds = vars(module).values() if name.startswith("jaxprox.") else ()
        for kind in {k for k in kinds if isinstance(k, type) and k.__module__ == name}:
            label = f"{name}.{kind.__qualname__}"
            if issubclass(kind, tuple) and hasattr(kind, "_fields"):
                jax.export.register_namedtuple_serialization(kind, serialized_name=label)
            elif issubclass(kind, Module) and kind is not Module:
                jax.export.register_pytree_node_serialization(
                    kind,
                    serialized_name=label,
                    serialize_auxdata=_written,
                    deserialize_auxdata=lambda text: ast.literal_eval(text.decode()),
                )


def _written(structure: Any) -> bytes:
    text = repr(structure)
    try:
        ast.literal_eval(text)
    except (ValueError, SyntaxError):
        raise TypeError(
            "An object that holds a function can't be an argument or a result of an exported "
            f"function; build it inside. It holds {structure[1]}."
        ) from None
    return text.encode()
