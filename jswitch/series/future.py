"""The inputs of the rows ahead, matched to the data by name and by date."""

from collections.abc import Sequence

from jswitch.series.arrays import Numbers, Table, check_indexes, is_list_of_series, namespace
from jswitch.series.names import check_overlap, matched
from jswitch.series.tables import Labels, is_pandas, is_table, names_of


def read_future_inputs(future: Table, y: Table, inputs: Table | None, names: Labels | None) -> Numbers:
    """`(horizon, n)`, or that for each series."""
    pasts = [list(value) if is_list_of_series(value) else [value] for value in (y, inputs)]
    if not (is_list_of_series(future) and any(map(is_table, future))):
        return _read_one(future, [*pasts[0], *pasts[1]], pasts[1][0], names)
    own = [[past[i] for past in pasts if len(past) == len(future)] for i in range(len(future))]
    parts = [_read_one(one, past, pasts[1][0], names) for one, past in zip(future, own, strict=True)]
    if len({part.shape for part in parts}) > 1:
        raise ValueError("future_inputs has tables of different shapes. Give each series one row for each step ahead.")
    return namespace(parts).stack(parts)


def _read_one(future: Table, pasts: Sequence[object], inputs: object, names: Labels | None) -> Numbers:
    labels = names_of(future)
    if labels and names and names_of(inputs) and not set(names) <= set(labels):
        raise ValueError(
            f"future_inputs has the columns {list(labels)}, but inputs has {list(names)}. Give both the same names."
        )
    check_overlap("future_inputs", labels, names, "the model")
    if is_pandas(future):
        from jswitch.series.indexes import check_follows

        check_indexes({"future_inputs": future})
        for past in filter(is_pandas, pasts):
            check_follows("future_inputs", future.index, past.index)
    array = matched("future_inputs", future, names)
    return array[:, None] if array.ndim == 1 else array
