"""Tables and their columns: pandas objects, which also have an index, and those of any library that narwhals reads."""

import numbers
import sys
from typing import TYPE_CHECKING, TypeAlias, TypeGuard

import jax
import numpy as np

if TYPE_CHECKING:
    import narwhals
    import pandas

Frame: TypeAlias = "pandas.DataFrame | pandas.Series"
Labels = tuple[str, ...]

_PLAIN = np.ndarray, np.generic, jax.Array, list, tuple, numbers.Number, type(None)
_NOT_REAL = complex, np.complexfloating, np.timedelta64


def is_pandas(value: object) -> TypeGuard[Frame]:
    pandas = sys.modules.get("pandas")
    return pandas is not None and isinstance(value, pandas.DataFrame | pandas.Series)


def is_groupby(value: object) -> bool:
    return hasattr(value, "ngroups")


def other_columns(value: object) -> "list[narwhals.Series] | None":
    """The columns of a table or a series of Polars, Arrow or the like."""
    if isinstance(value, _PLAIN) or is_pandas(value):
        return None
    import narwhals

    table = narwhals.from_native(value, allow_series=True, pass_through=True)
    if isinstance(table, narwhals.LazyFrame):
        raise TypeError("A lazy frame has no rows yet. Call its collect method first.")
    if isinstance(table, narwhals.DataFrame):
        return list(table.iter_columns())
    return [table] if isinstance(table, narwhals.Series) else None


def is_table(value: object) -> bool:
    return is_pandas(value) or other_columns(value) is not None


def column_labels(value: object) -> list[object] | None:
    if is_pandas(value):
        return list(value.columns) if value.ndim == 2 else [value.name]
    columns = other_columns(value)
    return None if columns is None else [column.name or None for column in columns]


def names_of(value: object) -> Labels | None:
    """`None` unless each column has a name of its own. pandas' default numbers are no names."""
    labels = column_labels(value)
    if not labels or None in labels or set(labels) == set(range(len(labels))):
        return None
    names = tuple(map(str, labels))
    return names if len(set(names)) == len(names) else None


def table_to_numbers(name: str, value: object) -> np.ndarray | None:
    """`None` for what is no table."""
    if is_pandas(value):
        items = value.items() if value.ndim == 2 else [(value.name, value)]
        columns, is_flat = [_from_pandas(_where(name, label), column) for label, column in items], value.ndim == 1
    elif (others := other_columns(value)) is not None:
        columns = [_from_narwhals(_where(name, column.name or None), column) for column in others]
        is_flat = len(getattr(value, "shape", ())) < 2 and len(columns) == 1
    else:
        return None
    return columns[0] if is_flat else np.stack(columns, 1) if columns else np.empty((len(value), 0))  # type: ignore[arg-type]


def objects_to_numbers(name: str, array: np.ndarray) -> np.ndarray:
    def convert(entry: object) -> float:
        if entry is None or entry is np.ma.masked or type(entry).__name__ == "NAType":
            return np.nan
        if isinstance(entry, numbers.Number | np.bool_) and not isinstance(entry, _NOT_REAL):
            return float(entry)  # type: ignore[arg-type]
        raise TypeError(f"{name} holds {entry!r}, which is not a real number. Convert it, or use NaN if it is missing.")

    return np.array([convert(entry) for entry in array.ravel()], float).reshape(array.shape)


def _where(name: str, label: object) -> str:
    return name if label is None else f"column {label!r} of {name}"


def _from_pandas(where: str, column: "pandas.Series") -> np.ndarray:
    import pandas as pd

    if column.dtype == object and pd.api.types.infer_dtype(column) != "string":
        return objects_to_numbers(where, column.to_numpy())
    if pd.api.types.is_bool_dtype(column) or pd.api.types.is_any_real_numeric_dtype(column):
        return column.to_numpy(np.float32 if column.dtype == np.float32 else float, na_value=np.nan)
    if column.dtype.kind == "M" or isinstance(column.dtype, pd.PeriodDtype):
        raise TypeError(f"{where} holds dates ({column.dtype}). Move it to the index with set_index.")
    others = column.astype(object)[column.notna() & pd.to_numeric(column.astype(str), errors="coerce").isna()]
    example = f", such as {others.iloc[0]!r}" if len(others) else ""
    raise TypeError(
        f"{where} holds text or other values ({column.dtype}){example}. Drop it, or convert it with pandas.to_numeric. "
        "If it "
        "tells several series apart, pass a list with one frame for each, from groupby."
    )


def _from_narwhals(where: str, column: "narwhals.Series") -> np.ndarray:
    import narwhals

    if column.dtype.is_numeric() or column.dtype == narwhals.Boolean:
        return (column if column.dtype == narwhals.Float32 else column.cast(narwhals.Float64)).to_numpy()
    if column.dtype.is_temporal():
        raise TypeError(f"{where} holds dates ({column.dtype}). Sort the rows by it, and then drop it.")
    raise TypeError(
        f"{where} holds text or other values ({column.dtype}). Drop it, or cast it to numbers. If it tells several "
        "series apart, pass a list with one table for each."
    )
