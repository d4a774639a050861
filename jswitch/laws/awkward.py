"""Seeded series with the faults of real data. Each has a calm regime at a low level, and a stormy one higher up."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float

ROWS = 200
_ROWS_OF_A_VISIT = 25

Rows = Float[np.ndarray, "rows columns"]


class Sample(NamedTuple):
    """One series, or lists of them. A model that takes no recorded states, inputs or times leaves those out."""

    y: Any
    states: Any
    inputs: Any
    gaps: Any  # the time from each row to the next

    def rows(self, rows: slice) -> "Sample":
        return Sample(*(part[rows] for part in self))


# From a seed and a number of columns.
SeriesKind = Callable[[int, int], Sample]


def plain(seed: int, columns: int = 1, rows: int = ROWS) -> Sample:
    rng = np.random.default_rng(seed)
    is_stormy = (np.cumsum(rng.uniform(0.7, 1.3, rows)) // _ROWS_OF_A_VISIT % 2)[:, None]
    noise, states = rng.normal(size=(rows, columns)), rng.normal(size=(rows, 1))
    for t in range(1, rows):
        states[t] += 0.6 * states[t - 1] + 0.5 * noise[t, 0]
    y, inputs = 1.5 * is_stormy + (1 + 3 * is_stormy) * noise, rng.normal(size=(rows, 1))
    return Sample(y, states, inputs, rng.lognormal(-0.25, 0.7, (rows, 1)))


def _changed(change: Callable[[Rows, np.random.Generator], Rows]) -> SeriesKind:
    def draw(seed: int, columns: int) -> Sample:
        sample = plain(seed, columns)
        return sample._replace(y=change(sample.y, np.random.default_rng([seed, 1])))

    return draw


def _stretch(rng: np.random.Generator, length: int) -> Bool[np.ndarray, "rows 1"]:
    """A mask of this many rows together, away from both ends."""
    return (abs(np.arange(ROWS) - rng.integers(ROWS // 5, ROWS - ROWS // 5)) < length / 2)[:, None]


def _redundant(seed: int, columns: int) -> Sample:
    """The last column is the sum of the others."""
    sample = plain(seed, max(columns - 1, 1))
    return sample._replace(y=np.c_[sample.y, sample.y.sum(1)]) if columns > 1 else sample


def _panel(seed: int, columns: int) -> Sample:
    """Short series of unequal lengths."""
    lengths = np.random.default_rng([seed, 2]).integers(6, 40, 7)
    whole, ends = plain(seed, columns, lengths.sum()), np.cumsum(lengths)[:-1]
    return Sample(*(np.split(part, ends) for part in whole))


SERIES: dict[str, SeriesKind] = {
    "plain": plain,
    "ties": _changed(lambda y, rng: np.round(y / 2)),
    "zeros": _changed(lambda y, rng: y * (rng.random((ROWS, 1)) > 0.3)),
    "halt": _changed(lambda y, rng: y * ~_stretch(rng, 20)),
    "spike": _changed(lambda y, rng: y + 1e4 * _stretch(rng, 1)),
    "trend": _changed(lambda y, rng: y + 0.5 * np.arange(ROWS)[:, None]),
    "tiny": _changed(lambda y, rng: 1e-6 * y),
    "huge": _changed(lambda y, rng: 1e7 * y),
    "gaps": _changed(lambda y, rng: np.where(_stretch(rng, 9) | (rng.random((ROWS, 1)) < 0.05), np.nan, y)),
    "redundant": _redundant,
    "short": lambda seed, columns: plain(seed, columns).rows(slice(15, 40)),
    "panel": _panel,
}
