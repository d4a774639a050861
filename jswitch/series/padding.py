"""Padding for calls from Python, so that series of many lengths share a few compiled programs."""

import dataclasses

import numpy as np
from jaxtyping import Float, Int

from jswitch.series.arrays import Numbers
from jswitch.series.data import BY_ROW, Series, bucket

# All series of up to this many rows share one size, unless their rows are costly.
SHORT = 256
# The work, in numbers, that is too little to notice beside the cost of a call.
_NEGLIGIBLE = 2**19
# The work under which a program is compiled with few optimisations.
_SMALL = 2**23
# The work that a group of shorter series must save, since it is compiled apart.
_WORK_OF_A_GROUP = 2**27
_GROUP_SHRINKAGE = 4  # from one size of group to the next


def padded_length(num_steps: int, num_series: int, numbers_per_row: int) -> int:
    free_rows = min(SHORT, _NEGLIGIBLE // numbers_per_row) // num_series
    return max(bucket(num_steps, num_series), 1 << max(free_rows.bit_length() - 1, 1))


def length_groups(lengths: Int[np.ndarray, " series"], num_steps: int, numbers: int) -> tuple[tuple[int, int], ...]:
    """For a batch whose rows each take so many numbers. Every group but the first ends in padding."""
    firsts, sizes, size = [0], [num_steps], num_steps // _GROUP_SHRINKAGE
    while size > lengths.min():
        first = bucket(int((lengths >= size).sum()))
        if first > firsts[-1] and (len(lengths) - first) * (sizes[-1] - size) * numbers >= _WORK_OF_A_GROUP:
            firsts.append(first)
            sizes.append(size)
        elif 0 < first == firsts[-1]:
            sizes[-1] = size
        size //= _GROUP_SHRINKAGE
    return tuple(zip(np.diff([*firsts, len(lengths)]).tolist(), sizes, strict=True)) if firsts[1:] else ()


def is_small(y: Float[Numbers, "... time q"], numbers_per_row: int) -> bool:
    rows = y.size // y.shape[-1]
    return rows <= 4 * SHORT and is_small_work(rows * numbers_per_row)


def is_small_work(numbers: int) -> bool:
    return numbers <= _SMALL


def pad(series: Series, num_steps: int) -> Series:
    """A copy on the host, which has a length even if it needs no more rows, so that it shares their program."""
    lead, fields = series.y.shape[:-2], dict(vars(series))
    for name in BY_ROW:
        if (values := fields[name]) is not None:
            fields[name] = np.zeros((*lead, num_steps, *values.shape[len(lead) + 1 :]), values.dtype)
            fields[name][(slice(None),) * len(lead) + (slice(series.num_steps),)] = np.asarray(values)
    fields["length"] = np.full(lead, series.real_length, np.int32)
    return Series(**fields)


def first_rows(series: Series, count: int) -> Series:
    """A batch cut to its first rows, which must hold all of its data."""
    rows = {name: values[:, :count] for name in BY_ROW if (values := getattr(series, name)) is not None}
    return dataclasses.replace(series, **rows, length_groups=())
