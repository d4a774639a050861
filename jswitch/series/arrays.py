"""One argument, from a list, an array or a pandas object to plain numbers."""

import itertools
import numbers
from types import ModuleType
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jswitch.series.indexes import check_order

Numbers = np.ndarray | jax.Array

_NOT_REAL = complex, np.complexfloating, np.timedelta64


def is_traced(value: Any) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(value))


def is_pandas(value: Any) -> bool:
    return any(base.__module__.startswith("pandas") for base in type(value).__mro__) and hasattr(value, "iloc")


def inspectable(values: Numbers) -> tuple[ModuleType, Any]:
    """The array module to examine concrete values with, and those values.

    NumPy compiles nothing, but an array that is spread over devices must stay where it is.
    """
    if isinstance(values, jax.Array) and len(values.devices()) > 1:
        return jnp, values
    return np, np.asarray(values)


def to_numbers(name: str, value: Any) -> Numbers:
    """Real numbers, with NaN for whatever is marked as missing. Text, dates and complex numbers are refused."""
    if is_pandas(value):
        return _from_pandas(name, value)
    if isinstance(value, np.ma.MaskedArray):
        data = to_numbers(name, np.where(np.ma.getmaskarray(value), np.zeros((), value.dtype), value.data))
        return np.where(np.ma.getmaskarray(value), np.nan, data)
    array: Numbers
    if isinstance(value, jax.Array) or is_traced(value):
        array = value if isinstance(value, jax.Array) else jnp.asarray(value)
    else:
        try:
            array = np.asarray(value)
        except ValueError as error:
            if isinstance(value, list | tuple) and any(row is None for row in value):
                raise ValueError(
                    f"{name} has None among its rows. Stack them into one (T, columns) array with numpy.stack, "
                    "with a row of NaN for each missing one."
                ) from error
            raise ValueError(
                f"{name} has rows of different lengths. Nested lists are one array; "
                "for several series, pass a list of NumPy arrays."
            ) from error
    if array.dtype == object:
        return _from_objects(name, np.asarray(array))
    if array.dtype.kind not in "biuf" and not jnp.issubdtype(array.dtype, jnp.floating):
        kinds = {"c": "complex numbers", "M": "dates", "m": "time spans", "V": "named columns"}
        raise TypeError(f"{name} holds {kinds.get(array.dtype.kind, 'text')}. Pass only columns of real numbers.")
    return array if array.dtype.isnative else array.astype(array.dtype.newbyteorder("="))


def _from_objects(name: str, array: np.ndarray) -> np.ndarray:
    def convert(entry: Any) -> float:
        if entry is None or entry is np.ma.masked or type(entry).__name__ == "NAType":
            return np.nan
        if isinstance(entry, numbers.Number | np.bool_) and not isinstance(entry, _NOT_REAL):
            return float(entry)  # type: ignore[arg-type]
        raise TypeError(f"{name} holds {entry!r}, which is not a real number. Convert it, or use NaN if it is missing.")

    return np.array([convert(entry) for entry in array.ravel()], float).reshape(array.shape)


def _from_pandas(name: str, value: Any) -> np.ndarray:
    import pandas as pd

    check_order(name, value.index)
    columns = []
    for label, column in value.items() if value.ndim == 2 else [(value.name, value)]:
        where = name if label is None else f"column {label!r} of {name}"
        if column.dtype == object:
            columns.append(_from_objects(where, column.to_numpy()))
        elif pd.api.types.is_numeric_dtype(column) and not pd.api.types.is_complex_dtype(column):
            columns.append(column.to_numpy(np.float32 if column.dtype == np.float32 else float, na_value=np.nan))
        else:
            dates = column.dtype.kind == "M" or isinstance(column.dtype, pd.PeriodDtype)
            remedy = "Move it to the index with set_index" if dates else "Drop it, or convert it with pandas.to_numeric"
            raise TypeError(f"{where} holds {'dates' if dates else 'text or other values'} ({column.dtype}). {remedy}.")
    return columns[0] if value.ndim == 1 else np.stack(columns, 1) if columns else np.empty(value.shape)


def check_same_index(arguments: dict[str, Any], suffix: str = "") -> None:
    """Pandas arguments of one length must have one index."""
    indexed = [(name + suffix, value.index) for name, value in arguments.items() if is_pandas(value)]
    for (first, wanted), (name, index) in itertools.product(indexed[:1], indexed[1:]):
        if len(index) == len(wanted) and not index.equals(wanted):
            raise ValueError(f"{name} has another index than {first}. Align them, with {name}.reindex({first}.index).")


def check_same_columns(name: str, value: Any, other_name: str, other: Any) -> None:
    """Columns are read by position, so two arguments that both name theirs must agree."""
    for found, wanted in itertools.product(_column_labels(value), _column_labels(other)):
        if found != wanted:
            raise ValueError(
                f"{name} has the columns {list(found)}, but {other_name} has {list(wanted)}. They are read by "
                "position: give both the same names, in the same order."
            )


def _column_labels(value: Any) -> set[tuple]:
    tables = filter(is_pandas, value if isinstance(value, list | tuple) else [value])
    return {tuple(table.columns) if table.ndim == 2 else (table.name,) for table in tables} - {(None,)}


def is_list_of_series(y: Any) -> bool:
    return isinstance(y, list | tuple) and len(y) > 0 and all(getattr(item, "ndim", 0) > 0 for item in y)
