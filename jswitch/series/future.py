"""The inputs and the times of the rows ahead, matched to the data by name and by date."""

from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import numpy as np
from jaxtyping import Float

from jswitch.series.arrays import Numbers, Table, is_list_of_series, is_traced, namespace
from jswitch.series.clocks import check_order
from jswitch.series.groups import for_each_id, take_groups, time_level, without_id_levels
from jswitch.series.keywords import Dates
from jswitch.series.layout import Layout
from jswitch.series.matching import check_overlap, has_all, matched, names_in
from jswitch.series.names import Names
from jswitch.series.tables import column_labels, index_of, is_pandas, is_table, names_of, rows_of
from jswitch.series.times import Times, between, of_labels, read_times


def read_future_inputs(future: Table, y: Table, inputs: Table | None, names: Names, layout: Layout) -> Numbers:
    """`(horizon, n)`, or that for each series."""
    future = _for_each_series("future_inputs", future, layout)
    _check_times(future if is_list_of_series(future) else [future], layout)
    pasts = [list(value) if is_list_of_series(value) else [value] for value in (y, inputs)]
    # The dates of a long table are those of many series, and times that were given replace those of an index.
    dated = pasts if layout.grouping is None and layout.clock is None else []
    if not (is_list_of_series(future) and any(map(is_table, future))):
        return _read_one(future, [one for past in dated for one in past], pasts[1][0], names)
    own = [[past[i] for past in dated if len(past) == len(future)] for i in range(len(future))]
    parts = [_read_one(one, past, pasts[1][0], names) for one, past in zip(future, own, strict=True)]
    if len({part.shape for part in parts}) > 1:
        raise ValueError("future_inputs has tables of different shapes. Give each series one row for each step ahead.")
    return namespace(parts).stack(parts)


def _for_each_series(name: str, future: Any, layout: Layout) -> Any:
    """A dict by id, a groupby or a long table, as a list in the order of the series. Anything else as it is."""
    if layout.grouping is None or layout.ids is None or isinstance(future, Mapping):
        return for_each_id(name, future, layout.ids)
    labels, index, given = column_labels(future) or (), index_of(future), {"y": future}
    if layout.grouping.name in labels and len(labels) > 1:
        given["groups"] = layout.grouping.name
    elif index is not None and index.names == [layout.grouping.name]:
        given = {"y": future.reset_index(drop=True), "groups": index.to_numpy()}
    table, grouping = take_groups(given, None)
    if grouping is None or grouping.ids is None:
        return future
    rows = without_id_levels(table["y"])
    return for_each_id(name, {one: rows_of(rows, grouping.rows(i)) for i, one in enumerate(grouping.ids)}, layout.ids)


def _check_times(tables: Sequence[Any], layout: Layout) -> None:
    """Inputs with dates of their own must be those of the rows ahead. `tables` has one for each series, or for all."""
    if (last := _last_dates(layout)) is None or len(tables) not in (1, len(last.values)):
        return
    each = [_dates_in(table, getattr(last.labels, "name", None)) for table in tables]
    for series in range(len(last.values)):
        own, whose = each[series % len(each)], f" of {layout.title(series)}" * (len(last.values) > 1)
        if own is None or own.kind != last.kind:
            continue
        if layout.future is not None:
            if not np.array_equal(own.values, layout.future[series % len(layout.future)].values):
                raise ValueError(f"future_inputs has other dates than the rows ahead{whose}. Give it theirs, in order.")
        elif not (between(np.r_[last.values[series], own.values[:-1]], own.values) > 0).all():
            raise ValueError(
                f"future_inputs has dates that are out of order, or not after the last row{whose}, "
                f"{last.shown(series)}. Pass the inputs of the rows ahead, sorted by date."
            )


def _last_dates(layout: Layout) -> Times | None:
    """Of each series, if it was given dates or is part of a long table with an index of them."""
    if layout.clock is not None:
        return layout.clock.last if layout.clock.times.are_dates else None
    if layout.grouping is None or layout.index is None:
        return None
    labels = layout.index.get_level_values(time_level(layout.index))
    return of_labels(labels[layout.grouping.last_rows]) if labels.dtype.kind == "M" else None


def _dates_in(table: Any, name: Hashable) -> Times | None:
    """Those of a pandas table: in the column of this name, or else in its index."""
    if not is_pandas(table):
        return None
    found = table[name] if table.ndim == 2 and name in table.columns else table.index
    return read_times("future_inputs", found) if found.dtype.kind == "M" else None


def times_named(name: str, future_inputs: Table | None, layout: Layout) -> Dates:
    """`future_times` that are text: the column or the index of `future_inputs` of that name, or else one date."""

    def of(table: Any) -> Any:
        if name in (column_labels(table) or ()):
            return table[name]
        return table.index if getattr(index_of(table), "name", None) == name else None

    future = None if future_inputs is None else _for_each_series("future_inputs", future_inputs, layout)
    each = [of(table) for table in (future if is_list_of_series(future) else [future])]
    return name if any(one is None for one in each) else each


def _read_one(future: Table, pasts: Sequence[object], inputs: object, names: Names) -> Numbers:
    labels, factors = names_of(future), names.factors_of("inputs")
    if factors:
        names = names_in({"inputs": future}, names, None, is_start=False)
    elif labels and names.inputs and names_of(inputs) and not has_all(labels, names.inputs):
        raise ValueError(
            f"future_inputs has the columns {list(labels)}, but inputs has {list(names.inputs)}. Give both the same "
            "names."
        )
    else:
        check_overlap("future_inputs", labels, names.inputs, "the model")
    if is_pandas(future):
        from jswitch.series.indexes import check_follows

        check_order("future_inputs", future, is_even=bool(pasts))
        for past in filter(is_pandas, pasts):
            check_follows("future_inputs", future.index, past.index)
    array = matched("future_inputs", future, names.inputs, names.factors_of("inputs"))
    return array[:, None] if array.ndim == 1 else array


def read_future_times(future: Dates, horizon: int, num_series: int | None, layout: Layout) -> list[Times]:
    """Those of each series, or one set for all."""
    future = _for_each_series("future_times", future, layout)
    is_nested = isinstance(future, list | tuple) and all(np.ndim(one) or is_table(one) for one in future)
    if is_nested or (len(getattr(future, "shape", ())) == 2 and not is_table(future)):
        each = [read_times("future_times", one) for one in future]  # type: ignore[union-attr]
    else:
        each = [read_times("future_times", future if np.ndim(future) or is_table(future) else [future])]  # type: ignore[arg-type]
    if len(each) not in (1, num_series) or any(times.values.shape != (horizon,) for times in each):
        for_each = f", or ({num_series}, {horizon}) for each series its own" if num_series else ""
        raise ValueError(f"future_times must have one time for each row ahead: the shape ({horizon},){for_each}.")
    return each


def gaps_ahead(last: Times, future: list[Times], layout: Layout) -> Float[Numbers, "series horizon"]:
    """The time to each row ahead from the one before it. `last` has the time of each series' last row."""
    if kinds := {times.kind for times in future} - {last.kind}:
        raise TypeError(f"future_times holds {kinds.pop()}, but the data's times are {last.kind}. Pass the same kind.")
    xp = namespace([last.values, *(times.values for times in future)])
    later = xp.stack([times.values for times in future])
    first = between(last.values[:, None], later[:, :1])
    others = xp.broadcast_to(between(later[:, :-1], later[:, 1:]), (len(first), later.shape[1] - 1))
    gaps = xp.concatenate([first, others], 1)
    if not is_traced(gaps) and not (is_later := (gaps >= 0) & np.isfinite(gaps)).all():
        series = int(is_later.all(1).argmin())
        whose = f" of {layout.title(series)}" if len(gaps) > 1 else ""
        raise ValueError(
            f"future_times must be in order, with none missing, and from the last row{whose} on, which is at "
            f"{last.shown(min(series, len(last.values) - 1))}. Pass the times themselves, not how far ahead they are."
        )
    return gaps
