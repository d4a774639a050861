"""The columns of a result's frame, under the user's own names."""

import re
from collections.abc import Mapping
from types import ModuleType
from typing import TYPE_CHECKING

import numpy as np

from jswitch.series.arrays import Numbers, Table, Values
from jswitch.series.matching import positions
from jswitch.series.tables import Labels, column_labels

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


def moment_columns(mean: Numbers, cov: Numbers | None, names: list[str]) -> Columns:
    # On the device, each new length would compile its slices.
    columns: Columns = {}
    mean = np.asarray(mean)
    for i, name in enumerate(names[: mean.shape[-1]]):
        columns[f"{name}_mean"] = mean[..., i]
        if cov is not None:
            columns[f"{name}_sd"] = np.sqrt(np.asarray(cov)[..., i, i])
    return columns


def numbered_columns(values: Numbers | None, prefix: str, labels: Labels | None = None) -> Columns:
    if values is None:
        return {}
    return named_columns(values, [f"{prefix}_{label}" for label in labels or range(values.shape[-1])])


def named_columns(values: Numbers, names: list[str]) -> Columns:
    return dict(zip(names, np.moveaxis(np.asarray(values), -1, 0), strict=True))


def with_levels(frame: "pandas.DataFrame", levels: Mapping[str, Labels | None]) -> "pandas.DataFrame":
    """With categories in place of their numbers, in each column that has a level for all of those."""
    for name, labels in levels.items():
        if labels and name in frame and frame[name].max() < len(labels):
            frame[name] = import_pandas().Categorical.from_codes(frame[name].fillna(-1).astype(int), labels)
    return frame
