"""One row of live data, read and checked."""

import dataclasses
import math
from collections.abc import Mapping
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Float, Int

from jswitch.alerts import warn
from jswitch.inference.methods.base import Method
from jswitch.limits import UnsupportedError
from jswitch.models.base import Model
from jswitch.series.arrays import Numbers, Values, is_traced, namespace
from jswitch.series.clocks import NO_TIMES, check_unit
from jswitch.series.data import Series
from jswitch.series.labels import numbered, regime_names
from jswitch.series.matching import check_trusted, matched_row
from jswitch.series.reading import read
from jswitch.series.spacing import Spacing
from jswitch.series.tables import names_of
from jswitch.series.times import KINDS, one_time

# A time is kept as a stamp: the number of its kind from 1, and then this many floats that add up to it, so that float32
# holds all the digits of a date. What is not known is NaN in a row, and in a filter a kind of 0.
TIME_PARTS = 3
# A Markov model with a longer z than this steps faster by its own recursion, which takes no gaps.
_LARGEST_FOR_GAPS = 64


class Reading(NamedTuple):
    """One row of data, in two arrays since each one slows a call."""

    numbers: Float[Array, " q+n+parts"]  # y, then the inputs, then any stamp of its time
    labels: Int[Array, " 2"] | None  # the regime and the auxiliary state

    def split(self, model: Model) -> list[Array]:
        return namespace(self).split(self.numbers, np.cumsum([model.observation_dim, model.input_dim]))

    def as_series(self, model: Model) -> Series:
        y, inputs, _ = self.split(model)
        return Series(y[None], inputs=inputs[None], gaps=True)


def is_too_large_for_gaps(model: Model) -> bool:
    return model._structure.linear and model._structure.markov and model._structure.z_size > _LARGEST_FOR_GAPS


def takes_gaps(model: Model) -> bool:
    structure = model._structure
    can_bridge = structure.linear or structure.passes_gaps or not structure.y_ignores_state
    return can_bridge and not is_too_large_for_gaps(model)


def with_time(reading: Reading, model: Model, time: object) -> Reading:
    if not model._structure.reads_time:
        if time is not None:
            warn("time is ignored, since the model takes its rows as evenly spaced. Drop it, or use one that reads it.")
        return reading
    if time is None:
        warn(f"time is missing, but {NO_TIMES}. Pass time=.")
    rest, kind = (np.float64(np.nan), None) if time is None else one_time("time", time)
    check_unit("time", kind, model._names.times)
    dtype = reading.numbers.dtype
    parts = [dtype.type(np.nan if kind is None else KINDS.index(kind) + 1)]
    for _ in range(TIME_PARTS):
        parts.append(rest.astype(dtype))
        rest = rest - parts[-1].astype(rest.dtype)
    xp = np if isinstance(reading.numbers, np.ndarray) and not isinstance(rest, jax.Array) else jax.numpy
    return Reading(xp.concatenate([reading.numbers, xp.array(parts)]), reading.labels)


def plain_reading(
    model: Model, method: Method, dtype: np.dtype, y: Values | None, inputs: Values | None
) -> Reading | None:
    """The usual row, of finite floats with no label, which needs none of the checks that could name a fault."""
    expected, parts = model._structure.expected, []
    for value, size in ((y, expected.observation_dim), (inputs, expected.input_dim)):
        if value is None and not size:
            continue
        if type(value) is not np.ndarray and not isinstance(value, float | np.floating | jax.Array):
            return None
        parts.append(np.atleast_1d(np.asarray(value)))
        if parts[-1].shape != (size,) or parts[-1].dtype.kind != "f":
            return None
    numbers = np.concatenate(parts)
    needs_label = not (method._plan.may_approximate or model._structure.markov or model._structure.is_memoryless)
    if needs_label or not abs(numbers).max() <= np.finfo(dtype).max:
        return None
    return Reading(numbers.astype(dtype), None)  # type: ignore[arg-type]


def checked_reading(
    model: Model, method: Method, dtype: np.dtype, y: Values | None, inputs: Values | None, *labels: Values | None
) -> Reading:
    def as_row(name: str, value: Values | None, *shape: int) -> Numbers:
        if name == "regimes":
            array = numbered(name, value, regime_names(value, model._names.regimes, model.num_regimes, False))
        else:
            check_trusted(
                name, tuple(map(str, value)) if isinstance(value, Mapping) else names_of(value), model._expected.names
            )
            names = model._expected.names
            array = matched_row(
                name, np.nan if value is None else value, getattr(names, name, None), names.factors_of(name)
            )
        if array.shape == () and not is_traced(array) and np.isnan(array):
            array = np.full(shape, np.nan, array.dtype)
        if array.shape != shape and (array.shape, shape) != ((), (1,)) and 0 not in shape:
            remedy = "Flatten it" if array.size == math.prod(shape) else "Pass one row, or use filter for a series"
            raise ValueError(f"{name} has shape {array.shape}, but update_filter takes one row, {shape}. {remedy}.")
        return array.reshape((1, -1)[: len(shape) + 1])

    given: dict[str, tuple] = {"inputs": (inputs, model.input_dim), "regimes": labels[:1], "auxiliary": labels[1:]}
    rows = {name: as_row(name, *entry) for name, entry in given.items() if entry[0] is not None}
    expected = model._structure.expected._replace(min_steps=1, spacing=Spacing.OWN)
    series, _ = read(as_row("y", y, model.observation_dim), expected, **rows)
    method._check(model, dataclasses.replace(series, gaps=None))  # for an unknown regime under Exact
    if series.gaps and not takes_gaps(model):
        raise UnsupportedError(
            "y has a gap, which this model cannot sum out one row at a time. Filter the whole series, with "
            "method=Particles(key, n)."
        )
    xp = namespace(series)
    numbers = xp.concatenate([xp.asarray(part)[0] for part in (series.y, series.inputs) if part is not None])
    known = [-1 if part is None else xp.asarray(part)[0] for part in (series.regimes, series.auxiliary)]
    unlabelled = series.regimes is None and series.auxiliary is None
    return Reading(numbers.astype(dtype), None if unlabelled else xp.array(known, np.int32))
