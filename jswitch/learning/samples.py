"""A part of a large data set, on which a search explores before it climbs on all of it."""

import dataclasses

import numpy as np
from jaxtyping import Float, Int

from jswitch.learning.objective import Objective
from jswitch.series.data import BY_ROW
from jswitch.series.joining import ROWS_OF_A_PART
from jswitch.series.packing import Packing
from jswitch.series.scored import count_scored

# A sample has at least this many rows for each parameter, and is taken only from data that is this many times larger.
_ROWS_FOR_A_PARAMETER, _FEWEST_SAMPLES_IN_ALL = 100, 3
_ROWS_OF_A_PIECE = 512
# One piece in this many is picked for being unusual, since a rare regime may lie in it alone.
_PIECES_TO_AN_UNUSUAL_ONE = 4


def sample_of(objective: Objective) -> Objective | None:
    """The objective on some of the series, or of their stretches. `None` if that would save little."""
    series, model = objective.series, objective.space._model
    room = ROWS_OF_A_PART * -(-_ROWS_FOR_A_PARAMETER * len(objective.space.start) // ROWS_OF_A_PART)
    if objective.num_rows < _FEWEST_SAMPLES_IN_ALL * room or series.sharding is not None:
        return None
    firsts, lengths = _pieces(objective)
    places = firsts[:, None] + np.minimum(np.arange(lengths.max()), lengths[:, None] - 1)

    def at(values: np.ndarray, chosen: np.ndarray | slice) -> np.ndarray:
        return np.asarray(values).reshape(-1, *values.shape[series.y.ndim - 1 :])[places[chosen]]

    order = _by_priority(at(np.asarray(series.y), slice(None)))
    chosen = np.sort(order[np.cumsum(lengths[order]) <= room])
    if 2 * lengths[chosen].sum() < room:
        return None
    arrays = {name: at(values, chosen) for name in BY_ROW if (values := getattr(series, name)) is not None}
    arrays["length"] = lengths[chosen].astype(np.int32)
    part = dataclasses.replace(series, **arrays, batched=True, length_groups=())  # type: ignore[arg-type]
    num_rows = count_scored(part, model._structure.conditioned_rows)
    if 2 * num_rows < room:
        return None
    return dataclasses.replace(objective, series=part, num_rows=np.asarray(num_rows, objective.num_rows.dtype))


def _pieces(objective: Objective) -> tuple[Int[np.ndarray, " pieces"], Int[np.ndarray, " pieces"]]:
    """The first row of each in the flattened data, and its length. A series is cut if any row could be its first."""
    series, model = objective.series, objective.relevant(objective.space._model)
    lengths = Packing(series).lengths
    can_cut = all(support.all() for support in model.chain._support())
    can_cut = can_cut and not (model._varies_with_time or (objective.space._hides_state and model.state_dim))
    counts = -(-lengths // _ROWS_OF_A_PIECE) if can_cut else np.ones_like(lengths)
    owners = np.repeat(np.arange(len(lengths)), counts)
    numbers = np.arange(len(owners)) - np.repeat(np.cumsum(counts) - counts, counts)
    firsts, ends = (lengths[owners] * (numbers + more) // counts[owners] for more in (0, 1))
    return owners * series.num_steps + firsts, ends - firsts


def _by_priority(y: Float[np.ndarray, "pieces rows q"]) -> Int[np.ndarray, " pieces"]:
    """An order whose every beginning is spread evenly over the data, but has the most unusual pieces too."""
    seen = np.ma.masked_invalid(y)
    traits = np.ma.concatenate([seen.mean(1), seen.std(1)], 1)
    strangeness = (abs(traits - np.ma.median(traits, 0)) / traits.std(0)).filled(0).max(1)
    # Multiples of the golden ratio leave the smallest gaps.
    evenly, unusual = np.argsort(np.argsort([np.arange(len(y)) * (5**0.5 - 1) / 2 % 1, -strangeness]))
    return np.argsort(np.minimum(evenly, _PIECES_TO_AN_UNUSUAL_ONE * unusual), kind="stable")
