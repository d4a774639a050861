"""Which rows count toward the likelihood: not those that a model conditions on, nor those of a burn-in."""

import numpy as np
from jaxtyping import Bool, Float

from jswitch.alerts import warn
from jswitch.limits import check_count
from jswitch.series.arrays import Numbers, inspectable, is_traced
from jswitch.series.data import Series
from jswitch.series.packing import Packing
from jswitch.series.timeline import after_complete_run


def _seen_and_scored(series: Series, conditioned_rows: int, burn_in: int = 0) -> tuple[Numbers, Numbers]:
    """At the packed rows."""
    (xp, y), packing = inspectable(series.y), Packing(series)

    def packed(values: Numbers) -> Numbers:
        return packing.pack(xp.broadcast_to(values, y.shape[:-1]), 0)

    seen, times = ~xp.isnan(packing.pack(y)).all(-1), packed(np.arange(series.num_steps, dtype=np.int32))
    is_delayed = series.gaps and conditioned_rows
    first = packed(after_complete_run(xp, y, conditioned_rows)[..., None]) if is_delayed else conditioned_rows
    return seen, seen & (times >= first) & (times >= burn_in)


def count_scored(series: Series, conditioned_rows: int) -> int:
    return int(scored_when_packed(series, conditioned_rows).sum())


def scored_when_packed(series: Series, conditioned_rows: int) -> Bool[Numbers, "... packed"]:
    return _seen_and_scored(series, conditioned_rows, series.burn_in)[1]


def scored_rows(series: Series, conditioned_rows: int) -> Bool[Numbers, "... time"]:
    return Packing(series).unpack(scored_when_packed(series, conditioned_rows), False)


def shares_seen(series: Series) -> Float[np.ndarray, " q"]:
    """The share of each column's cells that are not missing."""
    if not series.gaps:
        return np.ones(series.y.shape[-1])
    xp, y = inspectable(series.y)
    is_seen = ~xp.isnan(y) & series.real_rows[..., None]
    return np.asarray(is_seen.sum(tuple(range(y.ndim - 1))), float) / int(series.real_rows.sum())


def usual_gap(series: Series) -> float:
    """The mean time between two rows, where that was read; and otherwise 1."""
    if series.elapsed is None:
        return 1.0
    xp, elapsed = inspectable(series.elapsed)
    is_step = series.real_rows & np.broadcast_to(np.arange(series.num_steps) > 0, elapsed.shape)
    return float(xp.where(is_step, elapsed, 0).sum()) / max(int(is_step.sum()), 1) or 1.0


def check_burn_in(burn_in: int, num_steps: int) -> int:
    if check_count("burn_in", burn_in, 0) >= num_steps:
        raise ValueError(f"burn_in is {burn_in}, but y has {num_steps} rows, so none would be scored. Lower it.")
    return int(burn_in)


def warn_of_lost_rows(series: Series, conditioned_rows: int) -> None:
    if not (series.gaps and conditioned_rows) or is_traced(series) or series.sharding is not None:
        return
    seen, scored = _seen_and_scored(series, conditioned_rows)
    if (lost := int(np.add.reduceat(seen & ~scored, Packing(series).firsts).max())) > 2 * conditioned_rows + 2:
        warn(
            f"y has {lost} rows of data that are ignored: the model starts after its first {conditioned_rows} complete "
            "row(s) in a row, and those before add nothing to the likelihood and say nothing of the regimes. Drop or "
            "fill in the column that starts late or has gaps, or use a SwitchingStateSpace, which takes any gaps."
        )
