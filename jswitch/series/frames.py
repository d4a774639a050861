"""Results as pandas frames, on the user's own dates and column names."""

import re
from collections.abc import Mapping
from types import ModuleType
from typing import TYPE_CHECKING, Any

import numpy as np

from jswitch.series.arrays import Numbers, Table, Values, is_list_of_series
from jswitch.series.names import positions
from jswitch.series.tables import Labels, column_labels, is_pandas, is_table

if TYPE_CHECKING:
    import pandas

Columns = dict[str, Values]


def import_pandas() -> ModuleType:
    try:
        import pandas
    except ImportError as error:
        raise ImportError("to_frame needs pandas. Install it with `pip install pandas`.") from error
    return pandas


def column_names(data: Table | None, count: int, default: str, as_read: Labels | None = None) -> list[str]:
    """The names in `data`, in the order in which the verb read them."""
    labels = column_labels(data) or []
    names = [str(label) for label in labels]
    names = list(as_read) if as_read and positions(names, as_read) else names
    if len(names) == count and None not in labels:
        # A name that is repeated, or that a result's own column has, would overwrite that column.
        clashes = [names.count(name) > 1 or re.fullmatch(r"(state|regime|auxiliary)(_\d+)?", name) for name in names]
        return [f"{name}_{default}{i}" if clashes[i] else name for i, name in enumerate(names)]
    return [default] if count == 1 else [f"{default}_{i}" for i in range(count)]


def known_names(names: Labels | None, count: int) -> list[str]:
    return list(names or column_names(None, count, "y"))


def future_index(y: Any, horizon: int) -> "pandas.Index | np.ndarray":
    """The labels of the rows after those of `y`: dates if it has regular ones, otherwise row numbers."""
    if not is_pandas(y):
        return np.arange(len(y), len(y) + horizon)
    from jswitch.series.indexes import time_index

    return time_index(y.index).following(horizon)


def moment_columns(mean: Numbers, cov: Numbers | None, names: list[str]) -> Columns:
    # On the device, each new length would compile its slices.
    columns: Columns = {}
    mean = np.asarray(mean)
    for i, name in enumerate(names[: mean.shape[-1]]):
        columns[f"{name}_mean"] = mean[..., i]
        if cov is not None:
            columns[f"{name}_sd"] = np.sqrt(np.asarray(cov)[..., i, i])
    return columns


def numbered_columns(values: Numbers | None, prefix: str) -> Columns:
    return {} if values is None else named_columns(values, [f"{prefix}_{k}" for k in range(values.shape[-1])])


def named_columns(values: Numbers, names: list[str]) -> Columns:
    return dict(zip(names, np.moveaxis(np.asarray(values), -1, 0), strict=True))


def build_frame(columns: Mapping[str, Values], y: Any, ahead: bool = False, draws: bool = False) -> "pandas.DataFrame":
    """A frame on the rows of `y`, or with `ahead` on those after it. A batch gets a level that numbers its series.

    With `draws`, the last axis before time numbers draws.
    """
    pd = import_pandas()
    y = pd.DataFrame(index=y) if isinstance(y, pd.Index) else y
    arrays = {name: np.atleast_1d(np.asarray(values)) for name, values in columns.items()}
    shape = next(iter(arrays.values())).shape
    if len(shape) > 1:
        if (separate := is_list_of_series(y)) and len(y) != shape[0]:
            raise ValueError(f"y has {len(y)} series, but the result has {shape[0]}. Pass the y that it came from.")
        frames = []
        for i in range(shape[0]):
            one = y[i] if separate else y if is_table(y) else None
            if one is y and one is not None and not ahead and len(one) > shape[-1]:
                raise ValueError("y has more rows than a series of the result. Pass a list with each series apart.")
            rows = slice(len(y[i]) if separate and not ahead else None)
            frames.append(build_frame({name: values[i, rows] for name, values in arrays.items()}, one, ahead, draws))
        return pd.concat(frames, keys=range(len(frames)), names=["draw" if draws and len(shape) == 2 else "series"])
    if y is not None and ahead:
        return pd.DataFrame(arrays, index=future_index(y, shape[0]))
    if y is not None and len(y) != shape[0]:
        raise ValueError(f"y has {len(y)} rows, but the result has {shape[0]}. Pass the y that it came from.")
    return pd.DataFrame(arrays, index=y.index if is_pandas(y) else None)
