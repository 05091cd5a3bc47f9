"""Opening pickles of version 1, which name classes that have since moved or changed."""

import sys
import types
from typing import Any

import jax.numpy as jnp

from jaxprox._core.state import State
from jaxprox._jax import module
from jaxprox._jax.layout import Layout
from jaxprox.hessians.lazy import Lazy
from jaxprox.solvers import ProxNewton, WorkingSet
from jaxprox.solvers.base import SolverState


class _Record(tuple[Any, ...]):
    """A named tuple that is gone, kept as its values."""

    def __new__(cls, *values: Any) -> "_Record":
        return super().__new__(cls, values)


_MOVED: dict[str, dict[str, type]] = {
    "_gauge": {"Gauge": _Record},
    "_layout": {"Layout": Layout},
    "hessians.economical": {"Economical": Lazy, "_Memory": _Record},
    "losses.smooth": {"Scales": _Record},
    "solvers.prox_newton": {"_Memory": _Record},
    "solvers.state": {"State": _Record},
}


def _without(name: str) -> Any:
    return lambda fields: {key: value for key, value in fields.items() if key != name}


def _stepped_by_hand(fields: dict[str, Any]) -> dict[str, Any]:
    """A state with no scaling, which the next step takes as the sign to complete it."""
    if not isinstance(fields["_state"], _Record):
        return fields
    point, _, residual, _, _, _, _, counts, memory = fields["_state"]
    if isinstance(memory, _Record):  # Proximal Newton's, which begins with its model's.
        memory = None if isinstance(memory[0], _Record) else memory[0]
    known: dict[str, Any] = dict.fromkeys(State._fields)
    known |= {"point": point._replace(cache=None), "counts": counts, "memory": memory}
    known |= {"violation": residual, "conditioning": jnp.zeros_like(residual)}
    return fields | {"_state": State(**known)}


def install() -> None:
    for path, classes in _MOVED.items():
        name = f"jaxprox.{path}"
        vars(sys.modules.setdefault(name, types.ModuleType(name))).update(classes)
    module.UPGRADES[ProxNewton] = _without("stretches")
    module.UPGRADES[WorkingSet] = _without("is_default")
    module.UPGRADES[SolverState] = _stepped_by_hand
