"""The data arguments of a verb, checked against each other and against the model's sizes."""

import math
import warnings
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import NamedSharding, PartitionSpec
from jaxtyping import Array, Float, Int

from jswitch.series.arrays import (
    Numbers,
    check_same_index,
    inspectable,
    is_list_of_series,
    is_pandas,
    is_traced,
    to_numbers,
)


class Expected(NamedTuple):
    """What a model needs of the data. `None` accepts any size."""

    observation_dim: int | None = None
    state_dim: int | None = None
    input_dim: int | None = None
    num_regimes: int | None = None
    num_auxiliary: int | None = None
    min_steps: int = 1
    dtype: Any = None


class Series(eqx.Module):
    """One series, or with `batched` a stack of them. A flag is `None` when the data is traced, and so unknown."""

    y: Float[Array, "... time q"]
    states: Float[Array, "... time m"] | None = None
    inputs: Float[Array, "... time n"] | None = None
    regimes: Int[Array, "... time"] | None = None
    auxiliary: Int[Array, "... time"] | None = None
    length: Int[Array, "..."] | None = None
    gaps: bool | None = eqx.field(static=True, default=False)
    all_labelled: bool | None = eqx.field(static=True, default=False)
    batched: bool = eqx.field(static=True, default=False)
    sharding: NamedSharding | None = eqx.field(static=True, default=None)
    regimes_known: bool | None = eqx.field(static=True, default=False)  # `all_labelled`, whatever the auxiliary states

    @property
    def num_steps(self) -> int:
        return self.y.shape[-2]

    @property
    def present(self) -> Array:
        """Which rows are data, and not padding."""
        return jnp.arange(self.num_steps) < (self.num_steps if self.length is None else self.length[..., None])


class Extent(NamedTuple):
    """The user's own sizes, which results are cut back to."""

    num_series: int | None
    num_steps: int


# Concrete data stays concrete under the caller's `jit`, so that it is checked and compiles one branch.
@jax.ensure_compile_time_eval()
def read(y: Any, expected: Expected, *, lengths: Any = None, **others: Any) -> tuple[Series, Extent]:
    """`others` are `states`, `inputs`, `regimes` and `auxiliary`."""
    given = {"y": y} | {name: value for name, value in others.items() if value is not None}
    _check_wanted(given, expected)
    if is_list_of_series(y):
        if lengths is not None:
            raise ValueError("lengths goes with a padded (B, T, q) array. A list of series has its own: drop lengths.")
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
    return _assemble(arrays, lengths, expected), extent


def _check_wanted(given: dict[str, Any], expected: Expected) -> None:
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


def _read_aligned(given: dict[str, Any], expected: Expected, suffix: str = "") -> dict[str, Numbers]:
    y = _with_columns("y" + suffix, to_numbers("y" + suffix, given["y"]), expected.observation_dim)
    lead = y.shape[:-1]
    if 0 in y.shape:
        raise ValueError(f"y{suffix} is empty, with shape {y.shape}. Pass at least one row.")
    if lead[-1] < expected.min_steps:
        raise ValueError(
            f"y{suffix} is too short: it has {lead[-1]} rows, and the model conditions on its first "
            f"{expected.min_steps - 1}. Pass a longer series, or lower the order."
        )
    check_same_index(given, suffix)
    arrays = {"y": y}
    for name in given.keys() - {"y"}:
        array = to_numbers(name + suffix, given[name])
        tail: tuple[int, ...] = ()
        if name in ("states", "inputs"):
            array = _with_columns(name + suffix, array, expected.state_dim if name == "states" else expected.input_dim)
            tail = array.shape[-1:]
        if array.shape not in (lead + tail, lead[-1:] + tail):
            raise ValueError(
                f"{name}{suffix} has shape {array.shape}, but y has {lead[-1]} rows, so it must be {lead + tail}. "
                "Give it one row for each row of y."
            )
        arrays[name] = (np if isinstance(array, np.ndarray) else jnp).broadcast_to(array, lead + tail)
    return arrays


def _with_columns(name: str, array: Numbers, width: int | None) -> Numbers:
    shape = array.shape
    if not 1 <= array.ndim <= 3:
        order = " Sizes such as horizon come after it." if name == "y" and not shape else ""
        raise ValueError(f"{name} has shape {shape}. Pass (T,), (T, columns) or a batch (B, T, columns).{order}")
    array = array[:, None] if array.ndim == 1 else array
    rows, columns = array.shape[-2:]
    if columns == width or rows == 0 or (width is None and columns <= rows):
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


def _bucket(size: int) -> int:
    """The next of 1, 2, 3, 4, 6, 8, 12, ..., so that lists of any lengths share a few compilations."""
    power = 1 << max(size - 1, 0).bit_length()
    return 3 * power // 4 if 4 * size <= 3 * power else power


def _read_list(given: dict[str, Any], expected: Expected) -> tuple[dict[str, Numbers], np.ndarray, Extent]:
    count = len(given["y"])
    if count > 1 and {item.shape for item in given["y"]} in ({(1,)}, {(expected.observation_dim,)}):
        raise ValueError(
            "y is a list of arrays, so each would be a series, but they look like rows. Stack them into one "
            "(T, columns) array with numpy.stack, with a row of NaN for each missing one."
        )
    for name, value in given.items():
        if is_pandas(value) or not hasattr(value, "__len__") or len(value) != count:
            raise ValueError(f"{name} must be a list with one entry for each of the {count} series in y.")
        tables = [list(item.columns) for item in value if is_pandas(item) and item.ndim == 2]
        if any(columns != tables[0] and set(columns) & set(tables[0]) for columns in tables):
            raise ValueError(f"{name} has frames with different columns. Give each of them {tables[0]}, in that order.")
    series = [_read_aligned({n: value[i] for n, value in given.items()}, expected, f"[{i}]") for i in range(count)]
    for name in given:
        if len(shapes := {one[name].shape[1:] for one in series}) > 1 or series[0]["y"].ndim != 2:
            raise ValueError(f"{name} mixes rows of shapes {sorted(shapes)}. Give every series the same columns.")
    lengths = np.array([len(one["y"]) for one in series])
    num_steps, spare = max(_bucket(int(lengths.max())), 2), _bucket(count) - count

    def stack(name: str) -> Numbers:
        parts = [one[name] for one in series]
        xp: Any = jnp if is_traced(parts) else np
        padded = [xp.pad(part, [(0, num_steps - len(part))] + [(0, 0)] * (part.ndim - 1)) for part in parts]
        return xp.stack(padded + padded[:1] * spare)

    return {name: stack(name) for name in given}, np.pad(lengths, (0, spare)), Extent(count, int(lengths.max()))


def _read_lengths(lengths: Any, extent: Extent, expected: Expected) -> Numbers | None:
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
    dtype = (
        jnp.result_type(jnp.float32, *map(jax.dtypes.canonicalize_dtype, floats)) if floats else jnp.result_type(float)
    )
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
        sharding=_batch_sharding(y),
        regimes_known=None if unknown[0] is None else not unknown[0],
    )


def _inspect(name: str, array: Numbers, lengths: Numbers | None, expected: Expected, dtype: Any) -> bool | None:
    """Refuse values that make no sense, and say whether any is missing."""
    if is_traced(array):
        return None
    xp, values = inspectable(array)
    is_label = name in ("regimes", "auxiliary")
    narrows, largest = values.dtype == np.float64 and dtype != np.float64, float(np.finfo(dtype).max)
    if not is_label and xp.isfinite(values).all() and not (narrows and (abs(values) > largest).any()):
        return False
    if is_traced(lengths):
        return None
    values = values[..., None] if is_label else values
    present = True if lengths is None else (xp.arange(values.shape[-2]) < xp.asarray(lengths)[..., None])[..., None]

    def refuse(bad: Numbers, cause: str) -> None:
        if (bad & present).any():
            *series, row, _ = np.unravel_index(int(xp.argmax(bad & present)), values.shape)
            raise ValueError(f"{name} has, at row {row}{f' of series {series[0]}' if series else ''}, {cause}.")

    refuse(
        xp.isinf(values), "an infinite value. Correct it" + (", or use NaN for a missing one" if name == "y" else "")
    )
    if narrows:
        refuse(abs(values) > largest, "a value too large for float32. Rescale it, or switch on jax_enable_x64")
    if name == "inputs":
        refuse(xp.isnan(values), "a missing value. Inputs are not modelled: fill it in, or cut those rows")
    if is_label:
        count = (expected.num_regimes if name == "regimes" else expected.num_auxiliary) or math.inf
        values = xp.nan_to_num(values, nan=-1)
        wrong = (values < -1) | (values >= count) | (values != xp.floor(values))
        refuse(wrong, f"a bad label. Use whole numbers from 0 to {count - 1}, and -1 where it is unknown")
    return bool(((values < 0 if is_label else xp.isnan(values)) & present).any())


def _warn_if_rounded(y: np.ndarray) -> None:
    rows = y.reshape(-1, y.shape[-1])[:10_000]
    rows = rows[np.isfinite(rows).all(1)].astype(float)
    if len(rows) > 1 and ((rows - rows.astype(np.float32)).std(0) > 1e-3 * rows.std(0)).any():
        warnings.warn(
            "y varies so little around its level that float32 rounds part of it away. Subtract its mean, or call "
            "jax.config.update('jax_enable_x64', True) first.",
            stacklevel=7,
        )


def _batch_sharding(y: Numbers) -> NamedSharding | None:
    """How the series are spread over a mesh, if they are."""
    if y.ndim != 3 or not isinstance(y, jax.Array):
        return None
    sharding = jax.typeof(y).sharding if is_traced(y) else y.sharding
    if isinstance(sharding, NamedSharding) and len(sharding.spec) and sharding.spec[0] is not None:
        return NamedSharding(sharding.mesh, PartitionSpec(sharding.spec[0]))
    return None
