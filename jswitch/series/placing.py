"""Columns of results as a pandas frame: on the user's own rows, or on the times that follow them."""

import dataclasses
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from jswitch.series.arrays import Values, is_list_of_series
from jswitch.series.following import labels_ahead, on_shared_calendar, own_times
from jswitch.series.frames import import_pandas
from jswitch.series.groups import Grouping, grouping_of, take_groups, time_level
from jswitch.series.keywords import Groups
from jswitch.series.layout import NO_LAYOUT, Layout
from jswitch.series.tables import column_labels, index_of, is_index, is_table

if TYPE_CHECKING:
    import pandas

Arrays = dict[str, np.ndarray]


def build_frame(
    columns: Mapping[str, Values],
    y: Any,
    layout: Layout = NO_LAYOUT,
    groups: Groups | None = None,
    *,
    ahead: bool = False,
    draws: bool = False,
) -> "pandas.DataFrame":
    """A frame on the rows of `y`, or with `ahead` on those after it. A batch gets a level that numbers its series.

    A long table keeps its own rows. With `draws`, the last axis before time numbers draws.
    """
    pd = import_pandas()
    y = [pd.DataFrame(index=one) if is_index(one) else one for one in y] if is_list_of_series(y) else y
    y = pd.DataFrame(index=y) if is_index(y) else y
    arrays = {name: np.atleast_1d(np.asarray(values)) for name, values in columns.items()}
    is_batch = next(iter(arrays.values())).ndim > 1 + draws
    if groups is not None and y is None:
        raise ValueError("groups was given without y. Pass the table whose rows they are the ids of.")
    if y is not None and is_batch and not is_list_of_series(y):
        y, layout = _as_long_table(y, layout, groups)
    grouping = layout.grouping
    # Series that were given by their lengths have no ids, and keep their level unless y is the table that held them.
    is_joined = grouping is not None and len(grouping.lengths) > 1 and is_table(y) and len(y) == len(grouping.owners)
    if grouping is None or not is_batch or is_list_of_series(y) or not (layout.ids or is_joined):
        return _by_series(arrays, y, layout, ahead, draws)
    if y is not None and len(y) != len(grouping.owners):
        raise ValueError(
            f"y has {len(y)} rows, but the result has {len(grouping.owners)}. Pass the y that it came from."
        )
    shape, index = next(iter(arrays.values())).shape, layout.index if index_of(y) is None else index_of(y)
    if shape[0] != len(grouping.lengths) or not (ahead or shape[-1] == grouping.lengths.max()):
        raise ValueError(f"groups does not fit a result of shape {shape}. Pass the ids that it came from.")
    if ahead:
        return _by_series(arrays, None if y is None else _each_series(grouping, index), layout, ahead, draws)
    by_row = {
        name: np.moveaxis(values[grouping.owners, ..., grouping.places], 0, -1) for name, values in arrays.items()
    }
    return _on_own_rows(by_row, y, layout, draws)


def _on_own_rows(arrays: Arrays, y: Any, layout: Layout, draws: bool = False) -> "pandas.DataFrame":
    """From values in the order in which a long table's rows were read. A table that was sorted since is followed."""
    pd, index = import_pandas(), layout.index if index_of(y) is None else index_of(y)
    is_moved = layout.index is not None and not layout.index.equals(index) and layout.index.is_unique
    order = layout.index.get_indexer(index) if is_moved else None  # type: ignore[union-attr]
    if order is not None and order.min() >= 0:
        arrays = {name: values[..., order] for name, values in arrays.items()}
    elif layout.grouping is not None and y is not None and _was_sorted(y, layout.grouping, layout.index):
        raise ValueError(
            "y has its rows in another order than the table that the result came from, and no index that tells which "
            "is which. Call to_frame before you sort; or if each series is still in order, pass its ids as groups=."
        )
    return _by_series(arrays, y if index is None else pd.DataFrame(index=index), NO_LAYOUT, False, draws)


def _was_sorted(y: Any, grouping: Grouping, index: "pandas.Index | None") -> bool:
    """Whether its column of ids, or else its index, shows that a table's rows have moved."""
    if grouping.ids is not None and grouping.name in (column_labels(y) or ()):
        now = grouping_of(y[grouping.name])
        return set(now.ids or ()) == set(grouping.ids) and (now.numbered_like(grouping).owners != grouping.owners).any()
    now_index = index_of(y)
    return not (index is None or now_index is None or index.equals(now_index)) and bool(now_index.isin(index).all())


def _as_long_table(y: Any, layout: Layout, groups: Groups | None) -> tuple[Any, Layout]:
    """One table, and its layout: the result's own, or else the one that y and any groups tell."""
    is_of_a_dict = layout.grouping is not None and layout.grouping.is_of_a_dict
    if groups is None and layout.grouping is not None and not is_of_a_dict and (is_table(y) or hasattr(y, "shape")):
        return y, layout
    given, grouping = take_groups({"y": y} | ({} if groups is None else {"groups": groups}), 1)
    if grouping is None and is_of_a_dict:
        raise ValueError("y is one table, but the result came from a dict. Pass that dict, or the ids as groups=.")
    if grouping is None:
        return y, layout
    if isinstance(y, Mapping):
        pd = import_pandas()
        parts = [pd.DataFrame(index=range(len(one)) if index_of(one) is None else index_of(one)) for one in y.values()]
        given["y"] = pd.concat(parts, keys=pd.Index(list(y), tupleize_cols=False), names=[grouping.name])
    return given["y"], dataclasses.replace(layout, grouping=grouping.numbered_like(layout.grouping), index=None)


def _each_series(grouping: Grouping, index: "pandas.Index | None") -> list:
    """A table with no columns for each series."""
    if index is None or (index.dtype.kind in "iu" and index.name is None):
        return [np.empty((length, 0)) for length in grouping.lengths]
    table = import_pandas().DataFrame(index=index.get_level_values(time_level(index)))
    return [table.iloc[grouping.rows(series)] for series in range(len(grouping.lengths))]


def _by_series(
    arrays: Arrays,
    y: Any,
    layout: Layout,
    ahead: bool,
    draws: bool,
    series: int = 0,
    later: "pandas.Index | None" = None,
) -> "pandas.DataFrame":
    """`later` has the labels of the rows after this series, if its panel has told them."""
    pd, shape = import_pandas(), next(iter(arrays.values())).shape
    if len(shape) > 1:
        if (separate := is_list_of_series(y)) and len(y) != shape[0]:
            raise ValueError(f"y has {len(y)} series, but the result has {shape[0]}. Pass the y that it came from.")
        are_draws, frames = draws and len(shape) == 2, []
        each_later = [later] * shape[0]
        if ahead and separate and layout.future is None:
            each_later = on_shared_calendar([own_times(one, layout, i) for i, one in enumerate(y)], shape[-1])
        for i in range(shape[0]):
            one = y[i] if separate else y if is_table(y) else None
            if one is y and one is not None and not ahead and len(one) > shape[-1]:
                raise ValueError(
                    "y has more rows than a series of the result. If it is a long table, give to_frame its groups=. "
                    "Otherwise pass a list with each series apart."
                )
            rows = (i, ..., slice(len(y[i]) if separate and not ahead else None))
            own = {name: values[rows] for name, values in arrays.items()}
            frames.append(_by_series(own, one, layout, ahead, draws, series if are_draws else i, each_later[i]))
        if layout.grouping is None or layout.grouping.ids is None or are_draws:
            return pd.concat(frames, keys=range(len(frames)), names=["draw" if are_draws else "series"])
        return pd.concat(frames, keys=pd.Index(layout.grouping.ids, tupleize_cols=False), names=[layout.grouping.name])
    if ahead:
        return pd.DataFrame(arrays, index=labels_ahead(y, layout, series, shape[0]) if later is None else later)
    if y is not None and len(y) != shape[0]:
        raise ValueError(f"y has {len(y)} rows, but the result has {shape[0]}. Pass the y that it came from.")
    return pd.DataFrame(arrays, index=index_of(y))
