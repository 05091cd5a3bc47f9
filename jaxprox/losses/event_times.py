"""Times to an event as ranks. They are compared in their own precision, whatever X's is."""

from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxprox._jax.module import is_traced
from jaxprox._jax.program import program
from jaxprox._jax.types import ArrayLike

# Times that agree to this share are tied, as in R's survival: a difference of two dates seldom
# has more digits.
_TIED = float(np.finfo(float).eps) ** 0.5
# However close together all the times are, this share of one is only its own rounding.
_ROUNDING = 4 * float(np.finfo(float).eps)


def in_ranks(time: ArrayLike, start: ArrayLike, strata: ArrayLike) -> dict[str, ArrayLike]:
    """The fields of `Cox` that give the rows' order, by stratum and then latest first."""
    return (_ranked_under_trace if is_traced(time, start, strata) else _ranked)(time, start, strata)


def reached(time: ArrayLike, queries: ArrayLike) -> ArrayLike:
    """For each query, the number of the times that are not after it."""
    xp: Any = jnp if is_traced(time, queries) else np
    time, queries = _comparable(xp, time, queries)
    ascending = xp.sort(time)
    latest = queries + _tolerance(xp, queries, ascending[-1] - ascending[0])
    return xp.searchsorted(ascending, latest, "right").astype("int32")


def _comparable(xp: Any, *arrays: ArrayLike) -> list[ArrayLike]:
    """In the coarsest floating dtype among them, in which 0.1 is the same number for all."""
    arrays = tuple(map(xp.asarray, arrays))
    floating = [a.dtype for a in arrays if jnp.issubdtype(a.dtype, jnp.floating)]
    if not floating:
        return [a.astype(int) for a in arrays]
    dtype = min(floating, key=lambda dtype: dtype.itemsize)
    # Whole numbers, such as seconds since 1970, need more digits than float32 has.
    return [a.astype(dtype if len(floating) == len(arrays) else float) for a in arrays]


def _tolerance(xp: Any, times: ArrayLike, span: ArrayLike) -> ArrayLike:
    if not jnp.issubdtype(times.dtype, jnp.floating):
        return 0
    sizes = xp.where(xp.isfinite(times), abs(times), 0)
    return xp.maximum(_TIED * xp.minimum(sizes, span), _ROUNDING * sizes)


def _with_exact_ties(xp: Any, values: ArrayLike, span: ArrayLike) -> ArrayLike:
    """Each value as the number of the run of nearly equal ones that it belongs to."""
    ascending = xp.sort(values)
    apart = ascending[1:] > ascending[:-1] + _tolerance(xp, ascending[:-1], span)
    runs = xp.concatenate([xp.zeros(1, "int32"), xp.cumsum(apart, dtype="int32")])
    return runs[xp.searchsorted(ascending, values)]


def _ranked(time: ArrayLike, start: ArrayLike, strata: ArrayLike) -> dict[str, ArrayLike]:
    xp: Any = jnp if is_traced(time, start, strata) else np
    given, n = _comparable(xp, time, *[start] * (start is not None)), len(time)
    runs = _with_exact_ties(xp, xp.concatenate(given), given[0].max() - given[0].min())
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
