"""Which rows count toward the likelihood: not those that a model conditions on, nor those of a burn-in."""

import numpy as np

from jswitch.alerts import warn
from jswitch.limits import check_count
from jswitch.series.arrays import Numbers, inspectable, is_traced
from jswitch.series.reading import Series
from jswitch.series.timeline import after_complete_run


def _seen_and_scored(series: Series, conditioned_rows: int) -> tuple[Numbers, Numbers]:
    xp, y = inspectable(series.y)
    first = (
        after_complete_run(xp, y, conditioned_rows)[..., None] if series.gaps and conditioned_rows else conditioned_rows
    )
    seen = ~xp.isnan(y).all(-1) & series.real_rows
    return seen, seen & (_row_numbers(series) >= first)


def _row_numbers(series: Series) -> np.ndarray:
    return np.arange(series.num_steps, dtype=np.int32)[(None,) * series.batched]


def count_scored(series: Series, conditioned_rows: int) -> int:
    return int(scored_rows(series, conditioned_rows).sum())


def scored_rows(series: Series, conditioned_rows: int) -> Numbers:
    return _seen_and_scored(series, conditioned_rows)[1] & (_row_numbers(series) >= series.burn_in)


def check_burn_in(burn_in: int, num_steps: int) -> int:
    if check_count("burn_in", burn_in, 0) >= num_steps:
        raise ValueError(f"burn_in is {burn_in}, but y has {num_steps} rows, so none would be scored. Lower it.")
    return int(burn_in)


def warn_of_lost_rows(series: Series, conditioned_rows: int) -> None:
    if not (series.gaps and conditioned_rows) or is_traced(series) or series.sharding is not None:
        return
    seen, scored = _seen_and_scored(series, conditioned_rows)
    if (lost := int(np.max((seen & ~scored).sum(-1)))) > 2 * conditioned_rows + 2:
        warn(
            f"y has {lost} rows of data that are ignored: the model starts after its first {conditioned_rows} complete "
            "row(s) in a row, and those before add nothing to the likelihood and say nothing of the regimes. Drop or "
            "fill in the column that starts late or has gaps, or use a SwitchingStateSpace, which takes any gaps."
        )
