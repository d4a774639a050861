"""Padding for calls from Python, so that series of many lengths share a few compiled programs."""

import numpy as np
from jaxtyping import Float

from jswitch.series.arrays import Numbers
from jswitch.series.reading import Series, bucket

# All series of up to this many rows share one size, unless their rows are costly.
SHORT = 256
# The work, in numbers, that is too little to notice beside the cost of a call.
_NEGLIGIBLE = 2**19
# The work under which a program is compiled with few optimisations.
_SMALL = 2**23


def padded_length(num_steps: int, num_series: int, numbers_per_row: int) -> int:
    free_rows = min(SHORT, _NEGLIGIBLE // numbers_per_row) // num_series
    return max(bucket(num_steps, num_series), 1 << max(free_rows.bit_length() - 1, 1))


def is_small(y: Float[Numbers, "... time q"], numbers_per_row: int) -> bool:
    rows = y.size // y.shape[-1]
    return rows <= 4 * SHORT and is_small_work(rows * numbers_per_row)


def is_small_work(numbers: int) -> bool:
    return numbers <= _SMALL


def pad(series: Series, num_steps: int) -> Series:
    """A copy on the host, which has a length even if it needs no more rows, so that it shares their program."""
    lead, fields = series.y.shape[:-2], dict(vars(series))
    for name in ("y", "states", "inputs", "regimes", "auxiliary", "hints"):
        if (values := fields[name]) is not None:
            fields[name] = np.zeros((*lead, num_steps, *values.shape[len(lead) + 1 :]), values.dtype)
            fields[name][(slice(None),) * len(lead) + (slice(series.num_steps),)] = np.asarray(values)
    fields["length"] = np.full(lead, series.real_length, np.int32)
    return Series(**fields)
