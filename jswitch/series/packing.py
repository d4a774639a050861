"""A batch's rows without its padding, so that what a fit computes from them in NumPy costs those rows alone."""

import functools
from typing import TypeVar

import numpy as np
from jaxtyping import Bool, Int, Shaped

from jswitch.series.arrays import Numbers, inspectable
from jswitch.series.data import Series

ByRow = TypeVar("ByRow", bound=Numbers)


class Packing:
    """Lays a batch's series along one axis. A blank row follows each, so no two neighbours are of different series.

    One series keeps its own rows, and so does a batch that is spread over devices. Their padding is made blank.

    Attributes:
        lengths: The real rows of each series.
        firsts: The place of each one's row 0 among the packed rows, flattened.
    """

    def __init__(self, series: Series) -> None:
        self._series, self._moves_rows = series, series.batched and series.sharding is None

    @functools.cached_property
    def lengths(self) -> Int[np.ndarray, " series"]:
        return np.broadcast_to(self._series.real_length, self._series.y.shape[:-2]).reshape(-1)

    @functools.cached_property
    def firsts(self) -> Int[np.ndarray, " series"]:
        sizes = self.lengths + 1 if self._moves_rows else np.full_like(self.lengths, self._series.num_steps)
        return np.cumsum(sizes) - sizes

    @functools.cached_property
    def is_real(self) -> Bool[Numbers, "... rows"]:
        if not self._moves_rows:
            return self._series.real_rows
        is_real = np.ones(self.lengths.sum() + len(self.lengths), bool)
        is_real[self.firsts + self.lengths] = False
        return is_real

    @functools.cached_property
    def sources(self) -> tuple[Int[np.ndarray, " real"], Int[np.ndarray, " real"]]:
        """For each real row in turn, the number of its series and its number in that series."""
        owners = np.repeat(np.arange(len(self.lengths)), self.lengths)
        return owners, np.arange(len(owners)) - (np.cumsum(self.lengths) - self.lengths)[owners]

    def pack(self, values: Shaped[Numbers, "..."], blank: float = np.nan) -> Shaped[Numbers, "..."]:
        """From a value for each row of the series, with its padding, to one for each packed row."""
        xp, values = inspectable(values)
        tail = values.shape[self._series.y.ndim - 1 :]
        if not self._moves_rows:
            return xp.where(self.is_real[(..., *(None,) * len(tail))], values, np.asarray(blank, values.dtype))
        packed = np.full((len(self.is_real), *tail), blank, values.dtype)
        packed[self.is_real] = np.asarray(values)[self.sources]
        return packed

    def unpack(self, packed: ByRow, blank: float) -> ByRow | np.ndarray:
        """From a value for each packed row, which is `blank` at those that are not real, to the series' own shape."""
        if not self._moves_rows:
            return packed
        values = np.full(self._series.y.shape[:-1] + packed.shape[1:], blank, packed.dtype)
        values[self.sources] = packed[self.is_real]
        return values
