"""The values of the data: those that make no sense are refused, and those that are missing are found."""

import math
import sys
from types import ModuleType

import numpy as np
from jaxtyping import Bool

from jswitch.alerts import warn
from jswitch.recursions.linalg import aligned
from jswitch.series.arrays import Numbers, inspectable, is_traced
from jswitch.series.data import Expected
from jswitch.series.suspects import warn_of_suspects


def inspect_values(
    name: str, array: Numbers, lengths: Numbers | None, expected: Expected, dtype: np.dtype
) -> bool | None:
    """Refuse values that make no sense, and say whether any is missing."""
    if is_traced(array):
        return None
    xp, values = inspectable(array)
    is_label = name in ("regimes", "auxiliary")
    narrows, largest = values.dtype == np.float64 and dtype != np.float64, float(np.finfo(dtype).max)
    if not is_label:
        size = max(float(values.max()), -float(values.min()))
        # A maximum across devices can pass over a NaN.
        size = size if xp is np or not xp.isnan(values).any() else np.nan
        if xp is np and not is_traced(lengths):
            own = None if lengths is None else np.asarray(lengths, int)
            warn_of_suspects(name, np.asarray(values), own, getattr(expected.names, name), size)
        if size <= (largest if narrows else sys.float_info.max):
            return False
    if is_traced(lengths):
        return None
    values = values[..., None] if is_label else values
    present = True if lengths is None else _present(xp, values, lengths)

    def refuse(bad: Numbers, cause: str) -> None:
        if (bad & present).any():
            *series, row, _ = np.unravel_index(int(xp.argmax(bad & present)), values.shape)
            raise ValueError(f"{name} has, at row {row}{f' of series {series[0]}' if series else ''}, {cause}.")

    refuse(
        xp.isinf(values), "an infinite value. Correct it" + (", or use NaN for a missing one" if name == "y" else "")
    )
    if narrows:
        refuse(xp.abs(values) > largest, "a value too large for float32. Rescale it, or switch on jax_enable_x64")
    if name == "inputs":
        refuse(xp.isnan(values), "a missing value. Inputs are not modelled: fill it in, or cut those rows")
    if is_label:
        count = (expected.num_regimes if name == "regimes" else expected.num_auxiliary) or math.inf
        values = xp.nan_to_num(values, nan=-1)
        wrong = (values < -1) | (values >= count) | (values != xp.floor(values))
        refuse(wrong, f"a bad label. Use whole numbers from 0 to {count - 1}, and -1 where it is unknown")
    return bool(((values < 0 if is_label else xp.isnan(values)) & present).any())


def _present(xp: ModuleType, values: Numbers, lengths: Numbers) -> Bool[Numbers, "... time 1"]:
    rows, ends = aligned(np.arange(values.shape[-2], dtype=np.int32), xp.asarray(lengths, np.int32)[..., None])
    return (rows < ends)[..., None]


def warn_if_rounded(y: np.ndarray) -> None:
    rows = y.reshape(-1, y.shape[-1])[:10_000]
    # Nearly all data moves by far more than float32's rounding, which is quick to see.
    if all(abs(a - b) > 0.01 * (abs(a) + abs(b)) for a, b in zip(rows[0].tolist(), rows[-1].tolist(), strict=True)):
        return
    rows = rows[np.isfinite(rows).all(1)].astype(float)
    if len(rows) > 1 and ((rows - rows.astype(np.float32)).std(0) > 1e-3 * rows.std(0)).any():
        warn(
            "y varies so little around its level that float32 rounds part of it away. Subtract its mean, or call "
            "jax.config.update('jax_enable_x64', True) first."
        )
