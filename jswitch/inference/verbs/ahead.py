"""The arguments of a forecast that are about the rows ahead: their inputs and their times."""

import dataclasses

import numpy as np

from jswitch.models.base import Model
from jswitch.series.arrays import Numbers, Table, is_traced, namespace
from jswitch.series.data import Extent
from jswitch.series.future import gaps_ahead, read_future_inputs, read_future_times
from jswitch.series.keywords import Dates
from jswitch.series.layout import Layout
from jswitch.series.matching import check_trusted
from jswitch.series.tables import names_of
from jswitch.series.times import Elapsed, Times


def inputs_ahead(
    model: Model, extent: Extent, horizon: int, future: Table | None, y: Table, inputs: Table | None
) -> Numbers:
    """`(horizon, n)`, or that for each series; with no columns if the model takes no inputs."""
    wanted = horizon, model.input_dim
    if future is not None and not model.input_dim:
        raise ValueError("future_inputs was given, but the model takes no inputs. Drop it.")
    if future is None and model.input_dim:
        raise ValueError(
            "future_inputs is missing: the model takes inputs, and does not forecast them. Pass future_inputs= of "
            f"shape {wanted}, one row for each step ahead."
        )
    if future is None:
        return np.zeros(wanted)
    check_trusted("inputs", names_of(future), extent.names)
    found = read_future_inputs(future, y, inputs, extent.names, extent.layout)
    if found.shape not in (wanted, (extent.num_series, *wanted)):
        raise ValueError(f"future_inputs has shape {found.shape}, but must be {wanted}: one row for each step ahead.")
    if not is_traced(found) and not np.isfinite(found).all():
        raise ValueError("future_inputs has a missing or infinite value. Inputs are not modelled: fill it in.")
    return found


def times_ahead(
    model: Model, extent: Extent, horizon: int, future: Dates | None, last: Times | None = None
) -> tuple[Numbers | None, Layout]:
    """The time to each row ahead, if the model reads it; and the layout with those rows' times, if they are known.

    That time is `(horizon,)`, or that for each series. `last` is the time of the last row, if no clock has it.
    """
    layout, clock, reads_time = extent.layout, extent.layout.clock, model._structure.reads_time
    if isinstance(future, Elapsed):
        return future.gaps if reads_time else None, layout
    last = clock.last if clock is not None else last
    if future is not None:
        times = read_future_times(future, horizon, extent.num_series, layout)
    elif not reads_time or last is None:
        return np.ones(horizon) if reads_time else None, layout
    elif clock is None or (times := clock.continued(horizon)) is None:  # type: ignore[assignment]
        raise ValueError(
            "future_times is missing: the model reads the time between rows, and the data has no one step to go on "
            "by. Pass future_times=, with the time of each row ahead."
        )
    if last is None and reads_time:
        raise ValueError("future_times was given, but the rows of y have no times. Pass times= too.")
    gaps = None if last is None else gaps_ahead(last, times, layout)
    gaps = None if gaps is None or not reads_time else gaps[0] if len(gaps) == 1 else gaps
    return gaps, layout if is_traced([one.values for one in times]) else dataclasses.replace(layout, future=times)


def filled(values: Numbers, axes: int, num_series: int, rows: int, shape: tuple[int, ...], dtype: np.dtype) -> Numbers:
    """Values with this many `axes` for each series, with the spare series and rows of a request, in its batch shape."""
    xp, horizon = namespace(values), values.shape[-axes]
    spare = [(0, num_series - len(values))] * (values.ndim > axes) + [(0, rows - horizon)] + [(0, 0)] * (axes - 1)
    wanted = (*shape, rows, *values.shape[values.ndim - axes + 1 :])
    return (xp.broadcast_to(xp.pad(values, spare, mode="edge"), wanted) if values.size else xp.zeros(wanted)).astype(
        dtype
    )
