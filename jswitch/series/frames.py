"""Results as pandas frames, on the user's own dates and column names."""

import re
from typing import TYPE_CHECKING, Any

import numpy as np

from jswitch.series.arrays import is_list_of_series, is_pandas
from jswitch.series.indexes import following

if TYPE_CHECKING:
    import pandas


def column_names(data: Any, count: int, default: str) -> list[str]:
    if is_pandas(data):
        names = list(data.columns) if data.ndim == 2 else [data.name]
        if len(names) == count and None not in names:
            names = [str(name) for name in names]
            # A name that is repeated, or that a result's own column has, would overwrite that column.
            clashes = [
                names.count(name) > 1 or re.fullmatch(r"(state|regime|auxiliary)(_\d+)?", name) for name in names
            ]
            return [f"{name}_{default}{i}" if clashes[i] else name for i, name in enumerate(names)]
    return [default] if count == 1 else [f"{default}_{i}" for i in range(count)]


def future_index(y: Any, horizon: int) -> Any:
    """The labels of the rows after those of `y`: dates if it has regular ones, otherwise row numbers."""
    if not is_pandas(y):
        return np.arange(len(y), len(y) + horizon)
    return following(y.index, horizon)


def moment_columns(mean: Any, cov: Any, names: list[str]) -> dict[str, Any]:
    columns = {}
    for i, name in enumerate(names[: mean.shape[-1]]):
        columns[f"{name}_mean"] = mean[..., i]
        if cov is not None:
            columns[f"{name}_sd"] = np.sqrt(np.asarray(cov)[..., i, i])
    return columns


def numbered_columns(values: Any, prefix: str) -> dict[str, Any]:
    return {} if values is None else {f"{prefix}_{k}": values[..., k] for k in range(values.shape[-1])}


def build_frame(columns: dict[str, Any], y: Any, ahead: bool = False, draws: bool = False) -> "pandas.DataFrame":
    """A frame on the rows of `y`, or with `ahead` on those after it. A batch gets a level that numbers its series.

    With `draws`, the last axis before time numbers draws.
    """
    try:
        import pandas as pd
    except ImportError as error:
        raise ImportError("to_frame needs pandas. Install it with `pip install pandas`.") from error
    y = pd.DataFrame(index=y) if isinstance(y, pd.Index) else y
    columns = {name: np.atleast_1d(np.asarray(values)) for name, values in columns.items()}
    shape = next(iter(columns.values())).shape
    if len(shape) > 1:
        if (separate := is_list_of_series(y)) and len(y) != shape[0]:
            raise ValueError(f"y has {len(y)} series, but the result has {shape[0]}. Pass the y that it came from.")
        frames = []
        for i in range(shape[0]):
            one = y[i] if separate else y if is_pandas(y) else None
            rows = slice(len(y[i]) if separate and not ahead else None)
            frames.append(build_frame({name: values[i, rows] for name, values in columns.items()}, one, ahead, draws))
        return pd.concat(frames, keys=range(len(frames)), names=["draw" if draws and len(shape) == 2 else "series"])
    if y is not None and ahead:
        return pd.DataFrame(columns, index=future_index(y, shape[0]))
    if y is not None and len(y) != shape[0]:
        raise ValueError(f"y has {len(y)} rows, but the result has {shape[0]}. Pass the y that it came from.")
    return pd.DataFrame(columns, index=y.index if is_pandas(y) else None)
