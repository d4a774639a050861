"""Many series in any of the forms that users hold them, taken apart."""

from collections.abc import Hashable, Mapping
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.sharding import NamedSharding

from jswitch.series.arrays import Table, is_list_of_series, to_numbers
from jswitch.series.keywords import Data, check_keywords
from jswitch.series.reading import split_joined, spread_of
from jswitch.series.tables import is_groupby, is_pandas, is_table, other_columns


class Panel(NamedTuple):
    names: list[Hashable]
    series: list[Table]
    data: list[Data]
    sharding: NamedSharding | None


def read_panel(series: Any, data: Data, observation_dim: int) -> Panel:
    check_keywords(data)
    given: dict[str, Any] = {name: value for name, value in data.items() if value is not None}
    lengths, sharding = given.pop("lengths", None), spread_of(series)
    if sharding is not None and not series.is_fully_addressable:
        raise ValueError("series is spread over several processes. Call fit_each in each, on its own series.")
    if lengths is not None and not is_list_of_series(series) and not _has_one_each(series, lengths):
        given = split_joined({"y": series} | given, lengths) or {"y": series} | given
        series, lengths = given.pop("y"), None
    names, each = _named(series, observation_dim)
    parts = {name: _for_each(name, value, names, each) for name, value in given.items()}
    if lengths is not None:
        rows = np.asarray(to_numbers("lengths", lengths))
        if rows.shape != (len(each),) or (rows % 1).any() or not 0 <= rows.min() <= rows.max() <= len(each[0]):
            raise ValueError(f"lengths must be {len(each)} whole numbers, each at most {len(each[0])}.")
        each, *rest = (
            [rows_of(one, 0, int(n)) for one, n in zip(part, rows, strict=True)] for part in (each, *parts.values())
        )
        parts = dict(zip(parts, rest, strict=True))
    own: list[Any] = [{name: part[i] for name, part in parts.items()} for i in range(len(each))]
    return Panel(names, each, own, sharding)


def rows_of(value: Any, first: int, end: int) -> Table:
    return (value.iloc if is_pandas(value) else value)[first:end]


def _has_one_each(series: Any, lengths: Any) -> bool:
    """Whether the lengths are those of a padded batch, and not of series that lie end to end."""
    return np.ndim(series) == 3 or (np.ndim(series) == 2 and len(series) == np.size(lengths) != np.sum(lengths))


def _named(series: Any, observation_dim: int) -> tuple[list[Hashable], list[Any]]:
    if is_groupby(series):
        series = dict(iter(series))
    elif is_table(series) and observation_dim == 1 and len(getattr(series, "shape", ())) == 2:
        series = series if is_pandas(series) else {column.name: column for column in other_columns(series) or ()}
        return [name for name, _ in series.items()], [column for _, column in series.items()]
    if isinstance(series, Mapping) and series:
        return list(series), list(series.values())
    if isinstance(series, jax.Array | np.ndarray) and _is_batch(series.shape, observation_dim):
        series = list(np.asanyarray(series))
    if not isinstance(series, list | tuple) or not series or not all(hasattr(one, "__len__") for one in series):
        found = f"has shape {series.shape}" if hasattr(series, "shape") else f"is a {type(series).__name__} of none"
        raise ValueError(
            f"series {found}, but must hold several series: a list, a dict, an array (B, T, q), or a frame with a "
            "column for each. For a single series, use fit."
        )
    return list(range(len(series))), list(series)


def _is_batch(shape: tuple[int, ...], observation_dim: int) -> bool:
    return len(shape) == 3 or (len(shape) == 2 and observation_dim == 1 and shape[1] > 1)


def _for_each(name: str, value: Any, names: list[Hashable], each: list[Table]) -> list[Table]:
    """A data argument for each series. One that has a series' own shape serves them all."""
    if is_groupby(value):
        value = dict(iter(value))
    if isinstance(value, Mapping):
        if lacking := [key for key in names if key not in value]:
            raise ValueError(f"{name} has no entry for the series {lacking[0]!r}. Give it one for each.")
        return [value[key] for key in names]
    if not is_list_of_series(value):
        value = np.asarray(value) if isinstance(value, jax.Array) else value
        shape, most = () if is_table(value) else np.shape(value), 2 if name in ("inputs", "states") else 1
        if len(shape) <= most and shape != (len(each), len(each[0])):  # type: ignore[arg-type]
            return [value] * len(each)
    if len(value) != len(each):
        raise ValueError(f"{name} has {len(value)} entries, but there are {len(each)} series. Give it one for each.")
    return list(value)
