"""Tables and their columns: pandas objects, which also have an index, and those of any library that narwhals reads."""

import numbers
import re
import sys
from collections.abc import Hashable, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple, TypeAlias, TypeGuard

import jax
import numpy as np
from jaxtyping import Int

if TYPE_CHECKING:
    import narwhals
    import pandas

Frame: TypeAlias = "pandas.DataFrame | pandas.Series"
Labels = tuple[str, ...]

_PLAIN = np.ndarray, np.generic, jax.Array, list, tuple, numbers.Number, str, dict, type(None)
_NOT_REAL = complex, np.complexfloating, np.timedelta64


class Column(NamedTuple):
    """One column of a table: a series of pandas or of narwhals, or a NumPy array."""

    label: Hashable
    values: Any

    @property
    def declared_categories(self) -> list[Hashable] | None:
        """Those that its type lists, in their order, as a pandas category or a Polars enum does."""
        categories = getattr(self.values.dtype, "categories", None)
        return None if categories is None else list(categories)

    @property
    def is_text(self) -> bool:
        """Whether it holds text or categories."""
        values = self.values
        if isinstance(values, np.ndarray):
            known = (entry for entry in values if not is_missing(entry))
            is_object = values.dtype == object and isinstance(next(known, None), str)
            return values.dtype.kind in "UT" or (is_object and all(isinstance(entry, str) for entry in known))
        if is_pandas(values):
            import pandas as pd

            return pd.api.types.infer_dtype(values) in ("string", "categorical") or "dictionary" in str(values.dtype)
        import narwhals

        return values.dtype in (narwhals.String, narwhals.Categorical, narwhals.Enum)

    def factorized(self) -> tuple[Int[np.ndarray, " rows"], list[Hashable]]:
        """Each row's place among the distinct values, or -1 if it has none; and those values, in their order."""
        if is_pandas(self.values):
            codes, found = self.values.factorize()
            found = found.tolist()
        else:
            places: dict[Hashable, int] = {}
            entries = self.values.tolist() if isinstance(self.values, np.ndarray) else self.values.to_list()
            codes = np.array([-1 if is_missing(one) else places.setdefault(one, len(places)) for one in entries], int)
            found = list(places)
        declared = {category: place for place, category in enumerate(self.declared_categories or ())}
        try:
            order = sorted(range(len(found)), key=lambda i: declared.get(found[i], found[i]))
        except TypeError:  # values of several types, which keep the order in which they came
            order = list(range(len(found)))
        return np.append(np.argsort(order), -1)[codes], [found[i] for i in order]

    def numbers(self, argument: str) -> np.ndarray:
        """With NaN for whatever is marked as missing. `argument` is the name of the table, for a refusal."""
        if isinstance(self.values, np.ndarray):
            is_real = self.values.dtype.kind in "biuf"
            return self.values if is_real else objects_to_numbers(self.title(argument), self.values.astype(object))
        return (_from_pandas if is_pandas(self.values) else _from_narwhals)(self.title(argument), self.values)

    def title(self, argument: str) -> str:
        return argument if self.label is None else f"column {self.label!r} of {argument}"


def is_missing(entry: object) -> bool:
    return entry is None or entry is np.ma.masked or type(entry).__name__ == "NAType" or bool(entry != entry)


def is_pandas(value: object) -> TypeGuard[Frame]:
    pandas = sys.modules.get("pandas")
    return pandas is not None and isinstance(value, pandas.DataFrame | pandas.Series)


def is_index(value: object) -> TypeGuard["pandas.Index"]:
    return "pandas" in sys.modules and isinstance(value, sys.modules["pandas"].Index)


def is_groupby(value: object) -> bool:
    return hasattr(type(value), "ngroups")


def index_of(value: object) -> "pandas.Index | None":
    """The labels of the rows of a pandas object, or of an xarray whose rows have a coordinate."""
    if is_pandas(value):
        return value.index
    xarray = sys.modules.get("xarray")
    if xarray is None or not isinstance(value, xarray.DataArray) or not value.ndim:
        return None
    return value.indexes.get(value.dims[max(value.ndim - 2, 0)])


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


def columns_of(value: object) -> list[Column] | None:
    """`None` for what is no table."""
    if is_pandas(value):
        return [Column(*item) for item in (value.items() if value.ndim == 2 else [(value.name, value)])]
    columns = other_columns(value)
    return None if columns is None else [Column(column.name or None, column) for column in columns]


def as_columns(value: object) -> list[Column]:
    """The columns of a table, or else one column of whatever was given."""
    if (columns := columns_of(value)) is not None:
        return columns
    if is_index(value) or type(value).__module__.startswith("pandas."):
        return [Column(getattr(value, "name", None), sys.modules["pandas"].Series(value))]
    # As objects, text and NaN in one list stay what they are.
    return [Column(None, np.asarray(value, object if isinstance(value, list | tuple) else None))]


def without_column(table: Any, label: Hashable) -> Any:
    if is_pandas(table):
        return table.drop(columns=[label])
    import narwhals

    return narwhals.from_native(table).drop(label).to_native()


def rows_of(value: Any, rows: slice | Int[np.ndarray, " rows"]) -> Any:
    """Some rows of an array or a table."""
    if is_pandas(value):
        return value.iloc[rows]
    if other_columns(value) is None:
        return np.asanyarray(value)[rows] if isinstance(value, list | tuple) else value[rows]
    import narwhals

    return narwhals.from_native(value, allow_series=True)[rows].to_native()


def column_labels(value: object) -> list[Hashable] | None:
    if is_pandas(value):
        return list(value.columns) if value.ndim == 2 else [value.name]
    columns = columns_of(value)
    return None if columns is None else [column.label for column in columns]


def names_of(value: object) -> Labels | None:
    return as_names(column_labels(value))


def plain_spelling(label: str) -> str:
    """Without its case, spaces and underscores, which files and people change."""
    return re.sub(r"[\s_\ufeff]", "", label).casefold()


def as_names(labels: Sequence[Hashable] | None) -> Labels | None:
    """`None` unless each column has a name of its own. pandas' default numbers are no names."""
    if not labels or None in labels or set(labels) == set(range(len(labels))):
        return None
    names = tuple(map(str, labels))
    return names if len(set(names)) == len(names) else None


def columns_to_numbers(name: str, columns: Sequence[Column], table: object) -> np.ndarray:
    """Some columns of a table as an array, which is flat if the table is."""
    found = [column.numbers(name) for column in columns]
    if len(found) == 1 and len(getattr(table, "shape", ())) < 2:
        return found[0]
    return np.stack(found, 1) if found else np.empty((len(table), 0))  # type: ignore[arg-type]


def objects_to_numbers(name: str, array: np.ndarray) -> np.ndarray:
    def convert(entry: object) -> float:
        if entry is None or entry is np.ma.masked or type(entry).__name__ == "NAType":
            return np.nan
        if isinstance(entry, numbers.Number | np.bool_) and not isinstance(entry, _NOT_REAL):
            return float(entry)  # type: ignore[arg-type]
        raise TypeError(f"{name} holds {entry!r}, which is not a real number. Convert it, or use NaN if it is missing.")

    return np.array([convert(entry) for entry in array.ravel()], float).reshape(array.shape)


_IF_TEXT = "If it tells several series apart, pass it as groups=. Categories in y need a categorical family."


def _from_pandas(where: str, column: "pandas.Series") -> np.ndarray:
    import pandas as pd

    if column.dtype == object and pd.api.types.infer_dtype(column) != "string":
        return objects_to_numbers(where, column.to_numpy())
    if pd.api.types.is_bool_dtype(column) or pd.api.types.is_any_real_numeric_dtype(column):
        return column.to_numpy(np.float32 if column.dtype == np.float32 else float, na_value=np.nan)
    if column.dtype.kind == "M" or isinstance(column.dtype, pd.PeriodDtype):
        raise TypeError(
            f"{where} holds dates ({column.dtype}). Pass it as times=, or move it to the index with set_index."
        )
    others = column.astype(object)[column.notna() & pd.to_numeric(column.astype(str), errors="coerce").isna()]
    example = f", such as {others.iloc[0]!r}" if len(others) else ""
    raise TypeError(
        f"{where} holds text or other values ({column.dtype}){example}. Drop it, or convert it with pandas.to_numeric. "
        + _IF_TEXT
    )


def _from_narwhals(where: str, column: "narwhals.Series") -> np.ndarray:
    import narwhals

    if column.dtype.is_numeric() or column.dtype == narwhals.Boolean:
        return (column if column.dtype == narwhals.Float32 else column.cast(narwhals.Float64)).to_numpy()
    if column.dtype.is_temporal():
        raise TypeError(f"{where} holds dates ({column.dtype}). Pass it as times=.")
    raise TypeError(f"{where} holds text or other values ({column.dtype}). Drop it, or cast it to numbers. {_IF_TEXT}")
