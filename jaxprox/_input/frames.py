"""Data frames and series, which are recognised by their attributes and never imported."""

import re
import sys
from typing import Any

import numpy as np
import scipy.sparse

from jaxprox._jax.entry import warn
from jaxprox._jax.types import ArrayLike, MatrixLike

_AS_INDICATORS = (
    "encode it with pandas.get_dummies or OneHotEncoder, or use .astype(float) if its values are "
    "quantities"
)
_AS_DURATION = "convert it to a number, such as the days since a date of your choice"
# By the start of a dtype's name, in pandas, Polars, Arrow or NumPy.
_NOT_NUMBERS = {
    "categor|enum|dictionary|interval": ("categories", _AS_INDICATORS),
    r"(large_)?str|utf8|bytes|[<>|][us]\d": ("text", _AS_INDICATORS),
    "date|time|duration|period": ("dates or times", _AS_DURATION),
}


def require_unmasked(name: str, value: ArrayLike) -> None:
    parts = value if isinstance(value, list | tuple) else [value]
    if any(isinstance(part, np.ma.MaskedArray) and np.ma.is_masked(part) for part in parts):
        raise ValueError(f"{name} has masked entries; drop or impute them.")


def require_numbers(name: str, value: ArrayLike) -> None:
    """Refuse what NumPy would silently turn into numbers that mean something else."""
    require_unmasked(name, value)
    if not _is_frame(value):
        return _require_column(name, getattr(value, "dtype", None), lambda: value)
    by_position: Any = getattr(value, "iloc", value)
    for k, (label, dtype) in enumerate(zip(value.columns, value.dtypes, strict=True)):
        _require_column(f"{name}'s column {label!r}", dtype, lambda k=k: by_position[:, k])


def _require_column(name: str, dtype: Any, values: Any) -> None:
    if dtype is None or getattr(dtype, "kind", "O") in "biufc":
        return
    kinds = {str(dtype)}
    if str(dtype).lower() == "object":
        kinds = {kind.__name__ for kind in set(map(type, np.asarray(values()).flat))}
    for pattern, (content, advice) in _NOT_NUMBERS.items():
        if any(re.match(pattern, kind, re.IGNORECASE) for kind in kinds):
            raise TypeError(f"{name} has dtype {dtype}, and holds {content}; {advice}.")


def require_no_missing(name: str, value: ArrayLike) -> None:
    """Refuse a data frame with missing values, by the names of their columns."""
    if (labels := column_labels(value)) is None:
        return
    gaps = value.isna() if hasattr(value, "iloc") else np.isnan(np.asarray(value, float))
    missing = [label for label, gap in zip(labels, gaps.any(axis=0), strict=True) if gap]
    if missing:
        listed = ", ".join(map(repr, missing[:5])) + ", …" * (len(missing) > 5)
        raise ValueError(
            f"{name} has NaN or missing entries in the column{'s' * (len(missing) > 1)} {listed}; "
            "drop those rows or impute them, for instance with .fillna or SimpleImputer."
        ) from None


def _is_frame(value: ArrayLike) -> bool:
    return hasattr(value, "columns") and hasattr(value, "dtypes")


def without_categories(labels: ArrayLike) -> ArrayLike:
    """The values of class labels, for which categories are what is meant."""
    dtypes = labels.dtypes if _is_frame(labels) else [getattr(labels, "dtype", None)]
    return np.asarray(labels) if any(str(each) == "category" for each in dtypes) else labels


def sparse_if_stored_so(name: str, value: MatrixLike) -> MatrixLike:
    """A frame with sparse columns as a SciPy matrix, and anything else as it is."""
    if not _is_frame(value) or not any(map(_omits_zeros, value.dtypes)):
        return value
    require_numbers(name, value)
    rows, entries = [], []
    for _, column in value.items():
        if _omits_zeros(column.dtype):
            rows.append(column.array.sp_index.indices)
            entries.append(column.array.sp_values)
        else:
            dtype = np.float32 if column.dtype == np.float32 else float
            rows.append(np.arange(len(value)))
            entries.append(column.to_numpy(dtype, na_value=np.nan))
    starts = np.cumsum([0, *map(len, rows)])
    return scipy.sparse.csc_array(
        (np.concatenate(entries), np.concatenate(rows), starts), value.shape
    )


def _omits_zeros(dtype: Any) -> bool:
    return getattr(dtype, "fill_value", None) == 0


def row_labels(value: ArrayLike) -> Any:
    """The index of a frame or series, else `None`."""
    return value.index if hasattr(value, "iloc") else None


def column_labels(value: ArrayLike) -> Any:
    """Those of a frame of pandas or Polars, or of an Arrow table, else `None`."""
    if not (_is_frame(value) or hasattr(type(value), "column_names")):
        return None
    return value.column_names if hasattr(type(value), "column_names") else value.columns


def require_same_columns(fitted: Any, given: Any) -> None:
    """Refuse a frame whose columns are not those that a model was built with."""
    if fitted is None or given is None or len(fitted) != len(given):
        return
    for wanted, found in zip(fitted, given, strict=True):
        if wanted != found:
            raise ValueError(
                f"X has the column {found!r} where the model has {wanted!r}; select the model's "
                "columns, in their order."
            )


def warn_if_reordered(labels: dict[str, Any]) -> None:
    """Warn if pandas would have matched these, by their labels, otherwise than by position."""
    known = [(name, index) for name, index in labels.items() if index is not None]
    for name, index in known[1:]:
        first, wanted = known[0]
        wanted = sys.modules["pandas"].Index(wanted) if isinstance(wanted, list) else wanted
        same = len(index) == len(wanted) and not index.equals(wanted) and index.isin(wanted).all()
        if same and wanted.isin(index).all():
            warn(
                f"The index of {name} has the labels of {first} in another order. They are matched "
                f"by position; to match them by label, use .reindex or .loc on {name}."
            )
