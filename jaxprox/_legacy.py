"""Opening pickles of versions 1 and 2, which name classes that have since moved or changed."""

import sys
import types
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxprox import losses
from jaxprox._core.iteration import State
from jaxprox._jax import module
from jaxprox._jax.layout import Layout
from jaxprox.hessians.clipped import Clipped
from jaxprox.hessians.exact import FormedMatrix
from jaxprox.hessians.lazy import Lazy, LazyMatrix
from jaxprox.operators.transforms import Convolution
from jaxprox.penalties import Box, LInfBall, NonNegative
from jaxprox.solvers import ProxNewton, WorkingSet
from jaxprox.solvers.active_set import PivotMemory
from jaxprox.solvers.base import SolverState
from jaxprox.solvers.newton_step import NewtonMemory


class _Record(tuple[Any, ...]):
    """A named tuple that is gone, kept as its values."""

    def __new__(cls, *values: Any) -> "_Record":
        return super().__new__(cls, values)


def _rebuilt(build: Callable[..., object]) -> type:
    """A class whose pickles open as `build` of their values."""
    return type("Rebuilt", (), {"__new__": lambda _, *values: build(*values)})


def _state(*values: Any) -> State:
    """From one that also held the loop's and Newton's own bookkeeping."""
    *shared, _, _, expected, dual, counts, memory, _ = values
    if dual is not None:
        batch = np.shape(dual.accuracy)
        dual = dual._replace(guesses=jax.tree.map(lambda a: a.reshape(*batch, -1), dual.guesses))
    if isinstance(memory, NewtonMemory):
        memory = memory._replace(expected=expected)
    return State._make([*shared, dual, counts, memory])


def _with_no_valid_entries(kind: type) -> type:
    """A Hessian's memory, which each step by hand forms anew anyway."""
    return _rebuilt(lambda *values: kind(*values, jnp.zeros(np.shape(values[1]), jnp.int32)))


_MOVED: dict[str, dict[str, type]] = {
    "_gauge": {"Gauge": _Record},
    "_layout": {"Layout": Layout},
    "_core.state": {"State": _rebuilt(_state)},
    "hessians.exact": {"Clipped": Clipped, "Formed": _with_no_valid_entries(FormedMatrix)},
    "hessians.lazy": {"_Kept": _with_no_valid_entries(LazyMatrix)},
    "penalties.separable": {"Box": Box, "LInfBall": LInfBall, "NonNegative": NonNegative},
    "solvers.active_set": {"Kept": PivotMemory},
    "hessians.economical": {"Economical": Lazy, "_Memory": _Record},
    "losses.regression": {
        name: getattr(losses, name)
        for name in ("GLM", "Gamma", "Huber", "NegativeBinomial", "Poisson", "StudentT", "Tweedie")
    },
    "losses.smooth": {"Scales": _Record},
    "solvers.prox_newton": {
        "_Memory": _Record,
        "_Carried": _rebuilt(lambda *own: NewtonMemory._make([*own, own[-1] + np.inf])),
    },
    "solvers.state": {"State": _Record},
}


def _without(name: str) -> Any:
    return lambda fields: {key: value for key, value in fields.items() if key != name}


def _stepped_by_hand(fields: dict[str, Any]) -> dict[str, Any]:
    """A state with no scaling, which the next step takes as the sign to complete it."""
    if "value" not in fields:  # It holds no h, so only the next step can tell.
        fields = fields | {"value": fields["_state"][0].value * np.nan}
    if layout := fields.get("_layout"):
        unravel, flat = layout.unravel, fields["_state"][0].x
        for _ in range(flat.ndim - 1):
            unravel = jax.vmap(unravel)
        fields = _without("_layout")(fields) | {"x": unravel(flat)}
    if not isinstance(fields["_state"], _Record):
        return fields
    point, _, residual, _, _, _, _, counts, memory = fields["_state"]
    if isinstance(memory, _Record):  # Proximal Newton's, which begins with its model's.
        memory = None if isinstance(memory[0], _Record) else memory[0]
    known: dict[str, Any] = dict.fromkeys(State._fields)
    known |= {"point": point._replace(cache=None), "counts": counts, "memory": memory}
    known |= {"violation": residual, "conditioning": jnp.zeros_like(residual)}
    return fields | {"_state": State(**known)}


def _with_time_ranks(fields: dict[str, Any]) -> dict[str, Any]:
    if "time_rank" in fields:
        return fields
    tie = np.asarray(fields["tie"])
    earlier = np.apply_along_axis(lambda t: t.size - np.searchsorted(t, t, "right"), -1, tie)
    ranks = np.empty_like(tie)
    np.put_along_axis(ranks, np.asarray(fields["order"]), earlier, -1)
    return fields | {"time_rank": ranks}


def install() -> None:
    for path, classes in _MOVED.items():
        name = f"jaxprox.{path}"
        vars(sys.modules.setdefault(name, types.ModuleType(name))).update(classes)
    module.UPGRADES[ProxNewton] = _without("stretches")
    module.UPGRADES[WorkingSet] = _without("is_default")
    module.UPGRADES[SolverState] = _stepped_by_hand
    module.UPGRADES[losses.Cox] = _with_time_ranks
    module.UPGRADES[Convolution] = lambda fields: {"boundary": "circular"} | fields


def install_estimators() -> None:
    """Apart from the rest, since the estimators are imported only on demand."""
    old, new = (sys.modules[f"jaxprox.estimators.{name}"] for name in ("regression", "general"))
    vars(old)["GeneralizedLinearEstimator"] = new.GeneralizedLinearEstimator
