"""The data arguments of a verb, checked against each other and against the model's sizes."""

import contextlib
import itertools
import math
import operator
import sys
from collections.abc import Mapping, Sequence
from types import ModuleType
from typing import Any, Unpack

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import NamedSharding, PartitionSpec
from jaxtyping import Bool

from jswitch.alerts import warn
from jswitch.compiling import has_float64, is_eager, on_cpu
from jswitch.recursions.linalg import aligned
from jswitch.series.arrays import (
    Numbers,
    Table,
    Values,
    check_indexes,
    inspectable,
    is_list_of_series,
    is_traced,
    namespace,
    to_numbers,
)
from jswitch.series.data import Expected, Extent, Series, bucket
from jswitch.series.keywords import Data, check_keywords
from jswitch.series.labels import numbered
from jswitch.series.names import matched, names_in
from jswitch.series.suspects import warn_of_suspects
from jswitch.series.tables import is_pandas, is_table


def read(y: Table, expected: Expected, **data: Unpack[Data]) -> tuple[Series, Extent]:
    check_keywords(data)
    given: dict[str, Any] = {"y": y} | {name: value for name, value in data.items() if value is not None}
    lengths = given.pop("lengths", None)
    _check_wanted(given, expected)
    if lengths is not None and is_list_of_series(y):
        raise ValueError("lengths goes with a padded (B, T, q) array. A list of series has its own: drop lengths.")
    names = names_in(given, expected.names, expected.num_regimes, is_start=expected.observation_dim is None)
    # Concrete data stays concrete under the caller's `jit`, so that it is checked and compiles one branch.
    with contextlib.nullcontext() if is_eager() else jax.ensure_compile_time_eval():
        return _read(given, lengths, expected if names is expected.names else expected._replace(names=names))


def _read(given: dict[str, Any], lengths: Any, expected: Expected) -> tuple[Series, Extent]:
    if lengths is not None and (pieces := split_joined(given, lengths)) is not None:
        given = pieces
    if is_list_of_series(given["y"]):
        arrays, lengths, extent = _read_list(given, expected)
    else:
        arrays = _read_aligned(given, expected)
        extent = Extent(len(arrays["y"]) if arrays["y"].ndim == 3 else None, arrays["y"].shape[-2])
        lengths = _read_lengths(lengths, extent, expected)
    if extent.num_steps == 1 and arrays["y"].shape[-2] == 1:
        # One row of padding spares every recursion the case of no steps.
        axis = arrays["y"].ndim - 2
        arrays = {name: array.repeat(2, axis) for name, array in arrays.items()}
        lengths = np.ones(arrays["y"].shape[:-2], int) if lengths is None else lengths
    return _assemble(arrays, lengths, expected), extent._replace(names=expected.names)


def split_joined(given: Mapping[str, Any], lengths: Values) -> dict[str, list] | None:
    """Series that lie end to end, as in hmmlearn, as lists. `None` if the lengths are those of a padded batch."""
    lengths = to_numbers("lengths", lengths)
    given = {
        name: value if hasattr(value, "shape") or is_table(value) else np.asarray(value)
        for name, value in given.items()
    }
    if lengths.ndim != 1 or len(getattr(given["y"], "shape", (0,))) not in (1, 2):
        return None
    if is_traced(lengths):
        raise TypeError("lengths cuts y into series, so it cannot be traced. Pass a list, or a padded (B, T, q) batch.")
    lengths = np.asarray(lengths)
    for name, value in given.items():
        if (lengths < 1).any() or (lengths % 1).any() or lengths.sum() != len(value):
            raise ValueError(
                f"lengths has shape {lengths.shape} and adds up to {lengths.sum():g}, but {name} has {len(value)} "
                "rows. For series joined end to end, give each one's rows. A padded batch is (B, T, columns)."
            )
    cuts = list(itertools.starmap(slice, itertools.pairwise([0, *np.cumsum(lengths, dtype=int).tolist()])))
    return {name: [(value.iloc if is_pandas(value) else value)[cut] for cut in cuts] for name, value in given.items()}


def _check_wanted(given: Mapping[str, Table], expected: Expected) -> None:
    if expected.input_dim and "inputs" not in given:
        raise ValueError(f"inputs is missing: the model takes {expected.input_dim} a step. Pass inputs=.")
    unused = {
        "inputs": (expected.input_dim == 0, "takes no inputs. Give it input weights"),
        "states": (expected.state_dim == 0, "has no state. Use one that has"),
        "auxiliary": (expected.num_auxiliary == 1, "has no auxiliary chain. Use an AuxiliaryChain"),
    }
    for name, (is_unused, reason) in unused.items():
        if is_unused and name in given:
            raise ValueError(f"{name} was given, but the model {reason}, or drop {name}=.")


def _read_aligned(
    given: Mapping[str, Values], expected: Expected, suffix: str = "", longest: int = 0
) -> dict[str, Numbers]:
    """`longest` is the most rows of any series in the same list."""
    names = expected.names
    y = _with_columns("y" + suffix, matched("y" + suffix, given["y"], names.y), expected.observation_dim, longest)
    lead = y.shape[:-1]
    if lead[-1] and not y.shape[-1]:
        raise ValueError(f"y{suffix} is empty: it has no columns. If it was read from a file, check the separator.")
    if 0 in y.shape:
        raise ValueError(f"y{suffix} is empty, with shape {y.shape}. Pass at least one row.")
    if lead[-1] < expected.min_steps:
        raise ValueError(
            f"y{suffix} is too short: it has {lead[-1]} rows, and the model conditions on its first "
            f"{expected.min_steps - 1}. Pass a longer series, or lower the order."
        )
    check_indexes(given, suffix)
    arrays = {"y": y}
    for name in given.keys() - {"y"}:
        if name == "regimes":
            array = numbered(name + suffix, given[name], names.regimes)
        else:
            array = matched(name + suffix, given[name], getattr(names, name, None))
        tail: tuple[int, ...] = ()
        if name in ("states", "inputs"):
            width = expected.state_dim if name == "states" else expected.input_dim
            array = _with_columns(name + suffix, array, width, longest)
            tail = array.shape[-1:]
        if array.shape not in (lead + tail, lead[-1:] + tail):
            raise ValueError(
                f"{name}{suffix} has shape {array.shape}, but y has {lead[-1]} rows, so it must be {lead + tail}. "
                "Give it one row for each row of y."
            )
        arrays[name] = (np if isinstance(array, np.ndarray) else jnp).broadcast_to(array, lead + tail)
    return arrays


def _with_columns(name: str, array: Numbers, width: int | None, longest: int) -> Numbers:
    """With no `width` to go by, an array is taken as transposed if it is wider than the longest series is long."""
    shape = array.shape
    if not 1 <= array.ndim <= 3:
        order = " Sizes such as horizon come after it." if name == "y" and not shape else ""
        raise ValueError(f"{name} has shape {shape}. Pass (T,), (T, columns) or a batch (B, T, columns).{order}")
    array = array[:, None] if array.ndim == 1 else array
    rows, columns = array.shape[-2:]
    if columns == width or rows == 0 or (width is None and columns <= max(rows, longest)):
        return array
    if shape[1:] == (width, 1):
        raise ValueError(f"{name} has shape {shape}, with one axis too many. Drop the last axis: pass {name}[..., 0].")
    if width is None or (rows == width and len(shape) > 1):
        turned = f"{name}.T" if len(shape) == 2 else f"{name}.swapaxes(1, 2)"
        raise ValueError(f"{name} has shape {shape}, which looks transposed. Time goes down the rows: pass {turned}.")
    batch = f" For a batch of scalar series, pass {name}[..., None]." if width == 1 and len(shape) == 2 else ""
    raise ValueError(
        f"{name} has shape {shape}, but the model needs {width} column(s), with time down the rows.{batch}"
    )


def _read_list(
    given: Mapping[str, Sequence[Numbers]], expected: Expected
) -> tuple[dict[str, Numbers], np.ndarray, Extent]:
    count = len(given["y"])
    if count > 1 and {getattr(item, "shape", None) for item in given["y"]} in ({(1,)}, {(expected.observation_dim,)}):
        raise ValueError(
            "y is a list of arrays, so each would be a series, but they look like rows. Stack them into one "
            "(T, columns) array with numpy.stack, with a row of NaN for each missing one."
        )
    for name, value in given.items():
        if is_table(value) or not hasattr(value, "__len__") or len(value) != count:
            raise ValueError(f"{name} must be a list with one entry for each of the {count} series in y.")
    longest = max(map(operator.length_hint, given["y"]))
    series = [
        _read_aligned({name: value[i] for name, value in given.items()}, expected, f"[{i}]", longest)
        for i in range(count)
    ]
    for name in given:
        if len(shapes := {one[name].shape[1:] for one in series}) > 1 or series[0]["y"].ndim != 2:
            raise ValueError(f"{name} mixes rows of shapes {sorted(shapes)}. Give every series the same columns.")
    lengths = np.array([len(one["y"]) for one in series])
    num_steps = max(bucket(int(lengths.max())), 2)
    # The spare series are copies of the one that costs least.
    order = np.r_[:count, np.full(bucket(count) - count, lengths.argmin())]

    def stack(name: str) -> Numbers:
        parts = [series[number][name] for number in order]
        if namespace(parts) is not np:
            return jnp.stack(
                [jnp.pad(part, [(0, num_steps - len(part))] + [(0, 0)] * (part.ndim - 1)) for part in parts]
            )
        # Padding that is never written takes no time.
        stacked = np.zeros(
            (len(parts), num_steps, *parts[0].shape[1:]), np.result_type(*{part.dtype for part in parts})
        )
        for rows, part in zip(stacked, parts, strict=True):
            rows[: len(part)] = part
        return stacked

    return {name: stack(name) for name in given}, lengths[order], Extent(count, int(lengths.max()))


def _read_lengths(lengths: Values | None, extent: Extent, expected: Expected) -> Numbers | None:
    if lengths is None:
        return None
    lengths = to_numbers("lengths", lengths)
    shape = () if extent.num_series is None else (extent.num_series,)
    if lengths.shape != shape:
        raise ValueError(f"lengths has shape {lengths.shape}. Give one length for each series: shape {shape}.")
    if not is_traced(lengths):
        _, values = inspectable(lengths)
        if ((values < expected.min_steps) | (values > extent.num_steps) | (values % 1 != 0)).any():
            raise ValueError(f"lengths must be whole numbers from {expected.min_steps} to {extent.num_steps}.")
    return lengths


def _assemble(arrays: dict[str, Numbers], lengths: Numbers | None, expected: Expected) -> Series:
    floats = [array.dtype for name, array in arrays.items() if name in ("y", "states", "inputs")]
    floats = [dtype for dtype in (*floats, expected.dtype) if dtype is not None and jnp.issubdtype(dtype, jnp.floating)]
    is_double = has_float64() and (not floats or any(dtype.itemsize > 4 for dtype in floats))
    dtype = np.dtype(np.float64 if is_double else np.float32)
    missing = {name: _inspect(name, array, lengths, expected, dtype) for name, array in arrays.items()}
    gaps = [missing[name] for name in ("y", "states") if name in arrays]
    unknown = [missing.get(name, True) for name in ("regimes", "auxiliary")[: 1 + ((expected.num_auxiliary or 1) > 1)]]
    y = arrays["y"]
    if isinstance(y, np.ndarray) and dtype == np.float32 and y.dtype != dtype:
        _warn_if_rounded(y)

    def convert(name: str, array: Numbers) -> Any:
        if name not in ("regimes", "auxiliary"):
            return array.astype(dtype) if array.dtype != dtype else array
        return (np if isinstance(array, np.ndarray) else jnp).nan_to_num(array, nan=-1).astype(np.int32)

    return Series(
        **{name: convert(name, array) for name, array in arrays.items()},
        length=None if lengths is None else lengths.astype(np.int32),  # type: ignore[arg-type]
        gaps=True if any(gaps) else None if None in gaps else False,
        all_labelled=False if any(unknown) else None if None in unknown else True,
        batched=y.ndim == 3,
        on_cpu=on_cpu(y),
        sharding=spread_of(y) if y.ndim == 3 else None,
        regimes_known=None if unknown[0] is None else not unknown[0],
    )


def _inspect(name: str, array: Numbers, lengths: Numbers | None, expected: Expected, dtype: np.dtype) -> bool | None:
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


def _warn_if_rounded(y: np.ndarray) -> None:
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


def spread_of(y: Numbers) -> NamedSharding | None:
    """How the first axis is spread over a mesh, if it is."""
    if not isinstance(y, jax.Array):
        return None
    sharding = jax.typeof(y).sharding if is_traced(y) else y.sharding
    if isinstance(sharding, NamedSharding) and len(sharding.spec) and sharding.spec[0] is not None:
        return NamedSharding(sharding.mesh, PartitionSpec(sharding.spec[0]))
    return None
