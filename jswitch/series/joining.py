"""Series laid end to end, so that they cost their rows, and not their longest times their number."""

import dataclasses
import heapq
from typing import NamedTuple, Self

import numpy as np
from jaxtyping import Int, Shaped

from jswitch.series.arrays import Numbers
from jswitch.series.data import BY_ROW, Series
from jswitch.series.packing import Packing
from jswitch.series.padding import padded_length

# Many series are shared among parts of about this many rows, which stay in the cache and share one program.
ROWS_OF_A_PART = 2**13
# A part has room for a series in this many rows, so that its size seldom depends on how many it holds.
_ROWS_FOR_A_SERIES = 16


class Joining(NamedTuple):
    """Where the rows of one series, or of a batch, lie in some parts of equal size.

    Attributes:
        sources: For each place, the number of its packed row. Padding repeats a real row.
        times: For each place, the number of its row in its own series; or -1 for padding.
        packing: The series' rows, as the host reads them.
    """

    sources: Int[np.ndarray, "parts rows"]
    times: Int[np.ndarray, "parts rows"]
    packing: Packing

    @classmethod
    def of(cls, series: Series, numbers_per_row: int) -> Self:
        packing = Packing(series)
        lengths = packing.lengths
        groups = _shared_out(lengths, max(ROWS_OF_A_PART, lengths.max()))
        longest = max(int(lengths[group].sum()) for group in groups)
        size = padded_length(longest if len(groups) == 1 else max(longest, ROWS_OF_A_PART), 1, numbers_per_row)
        # One series has been padded already, perhaps to the size of others that are fitted beside it.
        size = size if series.batched else series.num_steps
        sources, times = np.empty((len(groups), size), int), np.full((len(groups), size), -1, np.int32)
        for part, group in enumerate(groups):
            own, count = lengths[group], lengths[group].sum()
            times[part, :count] = np.arange(count) - np.repeat(np.cumsum(own) - own, own)
            sources[part, :count] = np.repeat(packing.firsts[group], own) + times[part, :count]
            sources[part, count:] = sources[part, count - 1]
        return cls(sources, times, packing)

    def parts(self, series: Series) -> list[Series]:
        """Each part as one series, on the host."""
        given = {name: own for name in BY_ROW if (own := getattr(series, name)) is not None}
        arrays = {name: self.gather(self.packing.pack(own, 0)) for name, own in given.items()}
        size, most = self.times.shape[1], int((self.times == 0).sum(1).max())
        room = 1 if not series.batched else size // _ROWS_FOR_A_SERIES if most * _ROWS_FOR_A_SERIES <= size else size
        return [
            dataclasses.replace(
                series,
                **{name: values[part] for name, values in arrays.items()},  # type: ignore[arg-type]
                length=None,
                batched=False,
                length_groups=(),
                row_numbers=times,
                firsts=np.resize(np.flatnonzero(times == 0), room).astype(np.int32),  # type: ignore[arg-type]
            )
            for part, times in enumerate(self.times)
        ]

    def gather(self, values: Shaped[Numbers, "packed ..."]) -> Shaped[np.ndarray, "parts rows ..."]:
        """From a value for each packed row, to one for each place."""
        return np.asarray(values)[self.sources]

    def scatter(self, values: Shaped[np.ndarray, "parts rows ..."]) -> Shaped[np.ndarray, "packed ..."]:
        """From a value for each place, to one for each packed row. The blank ones get zeros."""
        found, is_real = np.zeros(self.packing.is_real.shape + values.shape[2:], values.dtype), self.times >= 0
        found[self.sources[is_real]] = values[is_real]
        return found


def _shared_out(lengths: Int[np.ndarray, " series"], room: int) -> list[Int[np.ndarray, " _"]]:
    """The numbers of the series in each part. From the longest down, each goes to the emptiest part that it fits."""
    emptiest: list[tuple[int, int]] = [(0, part) for part in range(-(-int(lengths.sum()) // room))]
    groups: list[list[int]] = [[] for _ in emptiest]
    for number in np.argsort(-lengths, kind="stable").tolist():
        if emptiest[0][0] + lengths[number] > room:
            heapq.heappush(emptiest, (0, len(groups)))
            groups.append([])
        rows, part = emptiest[0]
        heapq.heapreplace(emptiest, (rows + int(lengths[number]), part))
        groups[part].append(number)
    return [np.array(group) for group in groups if group]
