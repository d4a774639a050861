"""The data arguments of a verb, checked against each other and against the model's sizes."""

import contextlib
import dataclasses
import math
import operator
from collections.abc import Mapping, Sequence
from typing import Any, Unpack

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import NamedSharding, PartitionSpec
from jaxtyping import Int, PyTree

from jswitch.compiling import has_float64, is_eager, on_cpu
from jswitch.limits import check_total
from jswitch.series.arrays import (
    Numbers,
    Table,
    Values,
    check_aligned,
    inspectable,
    is_list_of_series,
    is_traced,
    namespace,
    to_numbers,
)
from jswitch.series.clocks import check_unit, clock_of_index, clock_of_times, has_index
from jswitch.series.data import BY_ROW, Expected, Extent, Series, bucket
from jswitch.series.groups import Given, Grouping, take_groups
from jswitch.series.keywords import Data, Dates, check_keywords
from jswitch.series.labels import numbered
from jswitch.series.layout import NO_LAYOUT, Layout
from jswitch.series.matching import matched, names_in, unread_columns
from jswitch.series.spacing import Spacing
from jswitch.series.suspects import warn_of_ids
from jswitch.series.tables import column_labels, index_of, is_table
from jswitch.series.times import Elapsed
from jswitch.series.values import inspect_values, warn_if_rounded


def read(y: Table, expected: Expected, **data: Unpack[Data]) -> tuple[Series, Extent]:
    check_keywords(data)
    given: Given = {"y": y} | {name: value for name, value in data.items() if value is not None}
    _check_wanted(given, expected)
    if "lengths" in given and is_list_of_series(y):
        raise ValueError("lengths goes with a padded (B, T, q) array. A list of series has its own: drop lengths.")
    given, grouping = take_groups(given, expected.observation_dim)
    is_start = expected.observation_dim is None
    names = names_in(given, expected.names, expected.num_regimes, is_start, expected.takes_text)
    if grouping is None and given.keys().isdisjoint({"lengths", "times"}) and len(column_labels(y) or ()) > 1:
        warn_of_ids(y, unread_columns(y, names.y))
    # Concrete data stays concrete under the caller's `jit`, so that it is checked and compiles one branch.
    with contextlib.nullcontext() if is_eager() else jax.ensure_compile_time_eval():
        return _read(given, grouping, expected if names is expected.names else expected._replace(names=names))


def _read(given: Given, grouping: Grouping | None, expected: Expected) -> tuple[Series, Extent]:
    lengths, times = given.pop("lengths", None), given.pop("times", None)
    layout = NO_LAYOUT if grouping is None else Layout(grouping)
    if is_list_of_series(given["y"]):
        arrays, lengths, extent = _read_list(given, expected)
        series = _assemble(arrays, lengths, expected)
    else:
        arrays = _read_aligned(given, expected, "", 0 if grouping is None else len(grouping.owners))
        check_aligned(given | {"times": times})
        extent = Extent(len(arrays["y"]) if arrays["y"].ndim == 3 else None, arrays["y"].shape[-2])
        series = _assemble(arrays, _read_lengths(lengths, extent), expected)
        if grouping is not None:
            (series, extent), layout = _cut_into_series(series, grouping), Layout(grouping, index_of(given["y"]))
    extent = extent._replace(names=expected.names, layout=layout)
    _check_rows_to_start(series, extent, expected.min_steps)
    if times is not None or expected.spacing is Spacing.READ or has_index(given):
        series, extent = _with_times(series, extent, given, times, expected.spacing)
    return _with_a_step(series), extent


def _with_times(
    series: Series, extent: Extent, given: Given, times: Dates | None, spacing: Spacing
) -> tuple[Series, Extent]:
    """Check the rows' order. A model that reads time gets the time between them, which by default is 1."""
    shape, layout = series.y.shape[:-1], extent.layout
    elapsed: Numbers = np.ones(())
    if isinstance(times, Elapsed):
        elapsed, is_read = times.gaps, spacing in (Spacing.READ, Spacing.OPEN)
    else:
        rows = layout.grouping or Grouping.end_to_end(_own_lengths(series, extent))
        is_long = layout.grouping is not None and not is_list_of_series(given["y"])
        if times is None:
            clock, is_read = clock_of_index(given, rows, is_long, spacing), spacing is Spacing.READ
        else:
            is_batch = extent.num_series is not None and not is_long
            own = (len(rows.lengths), extent.num_steps) if is_batch else rows.owners.shape
            clock, is_read = clock_of_times(times, rows, own, spacing, may_check=not is_traced(series.length))
        if clock is not None:
            extent = extent._replace(layout=dataclasses.replace(layout, clock=clock))
        if clock is not None and is_read:
            elapsed = rows.stacked(clock.elapsed, math.prod(shape[:-1]), shape[-1]).reshape(shape)
        if clock is not None and is_read and not is_traced(clock.times.values):
            check_unit(clock.name, clock.times.kind, extent.names.times)
            extent = extent._replace(names=dataclasses.replace(extent.names, times=clock.times.kind))
    if not is_read:
        return series, extent
    by_row: PyTree = namespace(elapsed).broadcast_to(elapsed, shape).astype(series.y.dtype)
    return dataclasses.replace(series, elapsed=by_row), extent


def _cut_into_series(table: Series, grouping: Grouping) -> tuple[Series, Extent]:
    """From the rows of a long table to a padded batch."""
    arrays = {name: values for name in BY_ROW if (values := getattr(table, name)) is not None}
    lengths, num_steps = _padded_sizes(grouping.lengths, sum(math.prod(a.shape[1:]) for a in arrays.values()))
    batch: PyTree = {name: grouping.stacked(values, len(lengths), num_steps) for name, values in arrays.items()}
    series = dataclasses.replace(table, **batch, length=lengths.astype(np.int32), batched=True)  # type: ignore[arg-type]
    return series, Extent(len(grouping.lengths), int(lengths.max()))


def _padded_sizes(lengths: Int[np.ndarray, " series"], numbers_per_row: int) -> tuple[np.ndarray, int]:
    """The lengths of a batch that holds these series, and its rows. Spare series are copies of the shortest."""
    count, num_steps = bucket(len(lengths)), max(bucket(int(lengths.max())), 2)
    cause = f"y has {len(lengths):,} series, each of which is padded to the {lengths.max():,} rows of the longest"
    check_total(cause, count * num_steps * numbers_per_row)
    return np.r_[lengths, np.full(count - len(lengths), lengths.min())], num_steps


def _own_lengths(series: Series, extent: Extent) -> Int[np.ndarray, " series"]:
    """Of the user's own series. Lengths that are traced, or that lie in other processes, are taken as whole."""
    if series.length is None or is_traced(series.length) or not getattr(series.length, "is_fully_addressable", True):
        return np.full(extent.num_series or 1, extent.num_steps)
    return np.asarray(series.length).reshape(-1)[: extent.num_series]


def _check_rows_to_start(series: Series, extent: Extent, min_steps: int) -> None:
    """A panel is judged as a whole: a series that ends within the rows that the model conditions on just adds none."""
    if min_steps > 1 and (longest := _own_lengths(series, extent).max()) < min_steps:
        raise ValueError(
            f"y is too short: {'its longest series' if series.batched else 'it'} has {longest} rows, and the model "
            f"conditions on its first {min_steps - 1}. Pass a longer series, or lower the order."
        )


def _with_a_step(series: Series) -> Series:
    """One row of padding spares every recursion the case of no steps."""
    if series.num_steps > 1:
        return series
    axis, length = series.y.ndim - 2, np.ones(series.y.shape[:-2], np.int32) if series.length is None else series.length
    arrays = {name: values.repeat(2, axis) for name in BY_ROW if (values := getattr(series, name)) is not None}
    return dataclasses.replace(series, **arrays, length=length)  # type: ignore[arg-type]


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


def _read_aligned(given: Mapping[str, Values], expected: Expected, suffix: str, all_rows: int) -> dict[str, Numbers]:
    """`all_rows` counts those of every series in the same panel."""
    names = expected.names

    def with_columns(name: str, width: int | None) -> Numbers:
        array = matched(name + suffix, given[name], getattr(names, name), names.factors_of(name))
        # The columns that a category becomes are sure to be columns.
        return _with_columns(name + suffix, array, width, array.size if names.factors_of(name) else all_rows)

    y = with_columns("y", expected.observation_dim)
    lead = y.shape[:-1]
    if lead[-1] and not y.shape[-1]:
        raise ValueError(f"y{suffix} is empty: it has no columns. If it was read from a file, check the separator.")
    if 0 in y.shape:
        raise ValueError(f"y{suffix} is empty, with shape {y.shape}. Pass at least one row.")
    check_aligned(given, suffix)
    arrays = {"y": y}
    for name in given.keys() - {"y"}:
        if name in ("states", "inputs"):
            array = with_columns(name, expected.state_dim if name == "states" else expected.input_dim)
        elif name == "regimes":
            array = numbered(name + suffix, given[name], names.regimes)
        else:
            array = to_numbers(name + suffix, given[name])
        tail = array.shape[-1:] if name in ("states", "inputs") else ()
        if array.shape not in (lead + tail, lead[-1:] + tail):
            raise ValueError(
                f"{name}{suffix} has shape {array.shape}, but y has {lead[-1]} rows, so it must be {lead + tail}. "
                "Give it one row for each row of y."
            )
        arrays[name] = (np if isinstance(array, np.ndarray) else jnp).broadcast_to(array, lead + tail)
    return arrays


def _with_columns(name: str, array: Numbers, width: int | None, all_rows: int) -> Numbers:
    """With no `width` to go by, an array is taken as transposed if it has more columns than its panel has rows."""
    shape = array.shape
    if not 1 <= array.ndim <= 3:
        order = " Sizes such as horizon come after it." if name == "y" and not shape else ""
        raise ValueError(f"{name} has shape {shape}. Pass (T,), (T, columns) or a batch (B, T, columns).{order}")
    array = array[:, None] if array.ndim == 1 else array
    rows, columns = array.shape[-2:]
    if columns == width or rows == 0 or (width is None and columns <= max(math.prod(array.shape[:-1]), all_rows)):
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
    all_rows = sum(map(operator.length_hint, given["y"]))
    series = [
        _read_aligned({name: value[i] for name, value in given.items()}, expected, f"[{i}]", all_rows)
        for i in range(count)
    ]
    for name in given:
        if len(shapes := {one[name].shape[1:] for one in series}) > 1 or series[0]["y"].ndim != 2:
            raise ValueError(f"{name} mixes rows of shapes {sorted(shapes)}. Give every series the same columns.")
    own = np.array([len(one["y"]) for one in series])
    lengths, num_steps = _padded_sizes(own, sum(math.prod(array.shape[1:]) for array in series[0].values()))
    order = np.r_[:count, np.full(len(lengths) - count, own.argmin())]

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

    return {name: stack(name) for name in given}, lengths, Extent(count, int(lengths.max()))


def _read_lengths(lengths: Values | None, extent: Extent) -> Numbers | None:
    if lengths is None:
        return None
    lengths = to_numbers("lengths", lengths)
    shape = () if extent.num_series is None else (extent.num_series,)
    if lengths.shape != shape:
        raise ValueError(f"lengths has shape {lengths.shape}. Give one length for each series: shape {shape}.")
    if not is_traced(lengths):
        _, values = inspectable(lengths)
        if ((values < 1) | (values > extent.num_steps) | (values % 1 != 0)).any():
            raise ValueError(f"lengths must be whole numbers from 1 to {extent.num_steps}.")
    return lengths


def _assemble(arrays: dict[str, Numbers], lengths: Numbers | None, expected: Expected) -> Series:
    floats = [array.dtype for name, array in arrays.items() if name in ("y", "states", "inputs")]
    floats = [dtype for dtype in (*floats, expected.dtype) if dtype is not None and jnp.issubdtype(dtype, jnp.floating)]
    is_double = has_float64() and (not floats or any(dtype.itemsize > 4 for dtype in floats))
    dtype = np.dtype(np.float64 if is_double else np.float32)
    missing = {name: inspect_values(name, array, lengths, expected, dtype) for name, array in arrays.items()}
    gaps = [missing[name] for name in ("y", "states") if name in arrays]
    unknown = [missing.get(name, True) for name in ("regimes", "auxiliary")[: 1 + ((expected.num_auxiliary or 1) > 1)]]
    y = arrays["y"]
    if isinstance(y, np.ndarray) and dtype == np.float32 and y.dtype != dtype:
        warn_if_rounded(y)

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


def spread_of(y: Numbers) -> NamedSharding | None:
    """How the first axis is spread over a mesh, if it is."""
    if not isinstance(y, jax.Array):
        return None
    sharding = jax.typeof(y).sharding if is_traced(y) else y.sharding
    if isinstance(sharding, NamedSharding) and len(sharding.spec) and sharding.spec[0] is not None:
        return NamedSharding(sharding.mesh, PartitionSpec(sharding.spec[0]))
    return None
