"""Times to an event as ranks. They are compared in their own precision, whatever X's is."""

from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxprox._jax.module import is_traced
from jaxprox._jax.program import program
from jaxprox._jax.types import ArrayLike

# Times that agree to this share are tied, as in R's survival: a difference of two dates seldom
# has more digits. But no more apart than the second number, which is fifty times the rounding in
# the seconds since 1970, or a clock's real ticks would be tied.
_TIED, _MOST_APART = float(np.finfo(float).eps) ** 0.5, 1e-5
# However close together all the times are, this share of one is only its own rounding.
_ROUNDING = 2 * float(np.finfo(float).eps)


def in_ranks(time: ArrayLike, start: ArrayLike, strata: ArrayLike) -> dict[str, ArrayLike]:
    """The fields of `Cox` that give the rows' order, by stratum and then latest first."""
    return (_ranked_under_trace if is_traced(time, start, strata) else _ranked)(time, start, strata)


def reached(time: ArrayLike, queries: ArrayLike) -> ArrayLike:
    """For each query, the number of the times that are not after it."""
    xp: Any = jnp if is_traced(time, queries) else np
    mixed = (time.dtype == np.float32) != (queries.dtype == np.float32)
    ascending, queries = xp.sort(xp.asarray(time, float)), xp.asarray(queries, float)
    tolerance = _tolerance(xp, queries, ascending[-1] - ascending[0])
    if mixed:  # So that 0.1 is the same time in both precisions.
        fractions = xp.where(queries == xp.floor(queries), 0, abs(queries))
        tolerance += float(np.finfo(np.float32).eps) * fractions
    return xp.searchsorted(ascending, queries + tolerance, "right").astype("int32")


def _tolerance(xp: Any, times: ArrayLike, span: ArrayLike) -> ArrayLike:
    if not jnp.issubdtype(times.dtype, jnp.floating):
        return 0
    sizes = xp.where(xp.isfinite(times), abs(times), 0)
    return xp.maximum(xp.minimum(_TIED * xp.minimum(sizes, span), _MOST_APART), _ROUNDING * sizes)


def _with_exact_ties(xp: Any, values: ArrayLike, span: ArrayLike) -> ArrayLike:
    """Each value as the number of the run of nearly equal ones that it belongs to."""
    ascending = xp.sort(values)
    apart = ascending[1:] > ascending[:-1] + _tolerance(xp, ascending[:-1], span)
    runs = xp.concatenate([xp.zeros(1, "int32"), xp.cumsum(apart, dtype="int32")])
    return runs[xp.searchsorted(ascending, values)]


def _ranked(time: ArrayLike, start: ArrayLike, strata: ArrayLike) -> dict[str, ArrayLike]:
    xp: Any = jnp if is_traced(time, start, strata) else np
    given, n = [xp.asarray(a) for a in (time, start) if a is not None], len(time)
    whole = all(jnp.issubdtype(a.dtype, jnp.integer) for a in given)
    both = xp.concatenate([a.astype(int if whole else float) for a in given])
    runs = _with_exact_ties(xp, both, both[:n].max() - both[:n].min())
    time, start = runs[:n], None if start is None else runs[n:]
    ascending, order = xp.sort(time), xp.argsort(time)[::-1].astype("int32")
    if strata is not None:
        order = order[xp.argsort(strata[order], stable=True)]
    strata = xp.zeros(n, "int32") if strata is None else strata
    ranks = xp.searchsorted(ascending, time).astype("int32")
    changes = (xp.diff(ranks[order]) != 0) | (xp.diff(strata[order]) != 0)
    tie = xp.concatenate([xp.zeros(1, "int32"), xp.cumsum(changes, dtype="int32")])
    fields = {"order": order, "tie": tie, "time_rank": ranks}
    if start is None:
        return fields
    before = xp.searchsorted(ascending, start, "right").astype("int32") - 1
    # Among the times, each start goes ahead of those that it is not before.
    keys = -xp.concatenate([before, ranks[order]]), xp.concatenate([strata, strata[order]])
    merged, new = xp.lexsort(keys), xp.concatenate([xp.zeros(n, bool), xp.ones(1, bool), changes])
    entry = xp.cumsum(new[merged], dtype="int32")[xp.argsort(merged)[:n]]
    return fields | {"start_rank": before, "entry": entry}


_ranked_under_trace = program(_ranked)
