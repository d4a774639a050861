"""Many series in any of the forms that users hold them, taken apart."""

from collections.abc import Hashable, Mapping
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.sharding import NamedSharding

from jswitch.series.arrays import Table, check_aligned, is_list_of_series, to_numbers
from jswitch.series.groups import Grouping, take_groups, ungroup, without_id_levels
from jswitch.series.keywords import Data, check_keywords
from jswitch.series.reading import spread_of
from jswitch.series.tables import index_of, is_groupby, is_pandas, is_table, other_columns, rows_of


class Panel(NamedTuple):
    names: list[Hashable]
    series: list[Table]
    data: list[Data]
    sharding: NamedSharding | None


def read_panel(series: Any, data: Data, observation_dim: int) -> Panel:
    check_keywords(data)
    given: dict[str, Any] = {name: value for name, value in data.items() if value is not None}
    sharding = spread_of(series)
    if sharding is not None and not series.is_fully_addressable:
        raise ValueError("series is spread over several processes. Call fit_each in each, on its own series.")
    is_joined = "lengths" in given and not (is_list_of_series(series) or _has_one_each(series, given["lengths"]))
    has_ids = "groups" in given or getattr(index_of(series), "nlevels", 1) > 1
    if is_joined or has_ids or (not is_groupby(series) and ungroup(series)) or _is_grouped_table(series, given):
        table, grouping = take_groups({"y": series} | given, observation_dim)
        if grouping is not None:
            return _of_long_table(table, grouping)
    lengths = given.pop("lengths", None)
    names, each = _named(series, observation_dim)
    parts = {name: _for_each(name, value, names, each) for name, value in given.items()}
    if lengths is not None:
        rows = np.asarray(to_numbers("lengths", lengths))
        if rows.shape != (len(each),) or (rows % 1).any() or not 0 <= rows.min() <= rows.max() <= len(each[0]):
            raise ValueError(f"lengths must be {len(each)} whole numbers, each at most {len(each[0])}.")
        each, *rest = (
            [rows_of(one, slice(int(n))) for one, n in zip(part, rows, strict=True)] for part in (each, *parts.values())
        )
        parts = dict(zip(parts, rest, strict=True))
    own: list[Any] = [{name: part[i] for name, part in parts.items()} for i in range(len(each))]
    return Panel(names, each, own, sharding)


def _is_grouped_table(series: Any, given: dict[str, Any]) -> bool:
    """Whether it is a groupby whose other arguments, if it has any, are columns of the same table."""
    if not is_groupby(series):
        return False
    rows = len(series.ngroup())
    return series.ngroup().notna().all() and all(
        isinstance(value, str) or is_groupby(value) or (hasattr(value, "shape") and len(value) == rows)
        for value in given.values()
    )


def _of_long_table(table: dict[str, Any], grouping: Grouping) -> Panel:
    check_aligned(table)
    for name, value in table.items():
        if len(value) != len(grouping.owners):
            raise ValueError(
                f"{name} has {len(value)} rows, but the table has {len(grouping.owners)}. Give it as many."
            )
    table = {name: without_id_levels(value) for name, value in table.items()}
    count = len(grouping.lengths)
    own: list[Any] = [{name: rows_of(value, grouping.rows(i)) for name, value in table.items()} for i in range(count)]
    return Panel(list(range(count) if grouping.ids is None else grouping.ids), [one.pop("y") for one in own], own, None)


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
    if isinstance(value, str):  # the name of a column
        return [value] * len(each)
    if not is_list_of_series(value):
        value = np.asarray(value) if isinstance(value, jax.Array) else value
        shape, most = () if is_table(value) else np.shape(value), 2 if name in ("inputs", "states") else 1
        if len(shape) <= most and shape != (len(each), len(each[0])):  # type: ignore[arg-type]
            return [value] * len(each)
    if len(value) != len(each):
        raise ValueError(f"{name} has {len(value)} entries, but there are {len(each)} series. Give it one for each.")
    return list(value)
