"""The scale of each dimension that a parameter can have."""

import numpy as np

from jswitch.models.base import Model
from jswitch.parameters import Declared, Kind, PerStep, Role, Spec
from jswitch.series.reading import Series
from jswitch.series.scales import Scale, measure

Units = dict[str, Scale]

# With this many degrees of freedom, a law is its limit to six digits.
LARGEST_TAIL = 1e6
# Noise of unit variance collapses as its degrees of freedom fall to 2, so they stay this share above their bound.
TAIL_MARGIN = 5e-4
# The numbers that can collapse, each with the power of it that goes as a variance.
VARIANCE_POWERS = {Role.SPREAD: 2, Role.LOG_SPREAD: 2, Role.INVERSE_SPREAD: -2, Role.VARIANCE: 1, Role.SHARPNESS: -1}
# A GARCH variance builds up from its constant over as many rows as this, so the constant may be that much smaller.
_ROWS_OF_MEMORY = 100


def units_of(model: Model, series: Series | None) -> Units:
    """Scales for "x", "y", "z" and "input": from the data where it has them, and otherwise from the model's noise."""
    units = {}
    if series is not None:
        columns = {"x": series.states, "y": series.y, "input": series.inputs}
        units = {dim: measure(values, series.length) for dim, values in columns.items() if values is not None}
    units |= {dim: _from_model(model, dim) for dim in ("x", "y", "input") if dim not in units}
    return units | {"z": Scale(*map(np.concatenate, zip(units["x"], units["y"], strict=True)))}


def _from_model(model: Model, dim: str) -> Scale:
    size = {"x": model.state_dim, "y": model.observation_dim, "input": model.input_dim}[dim]
    if dim == "input" or not size:
        return Scale(np.zeros(size), np.ones(size), np.ones(size))
    part = slice(size) if dim == "x" else slice(-size, None)
    centre, variance = np.zeros(size), np.zeros(size)
    for entry in model._declared():
        if dim == "y" and (follows := entry.spec.measure) and follows.role is Role.SPREAD and is_floored(entry.spec):
            variance += np.mean(np.square(np.asarray(entry.value, float))) * np.isin(range(size), follows.columns)
        if entry.spec.dims[-1:] not in ((dim,), ("z",)):
            continue
        value = np.asarray(entry.value.values if isinstance(entry.value, PerStep) else entry.value, float)
        if entry.spec.kind is Kind.COVARIANCE and not entry.spec.initial:
            variance += np.diagonal(value, 0, -2, -1).reshape(-1, value.shape[-1]).mean(0)[part]
        if entry.spec.kind is Kind.LEVEL and entry.spec.initial:
            centre = value.reshape(-1, value.shape[-1]).mean(0)[part]
    # A coordinate with no noise of its own, such as a lag, is taken to be as large as the others.
    noise = np.sqrt(np.where(variance > 0, variance, variance.max(initial=0) or 1))
    return Scale(centre, noise, noise)


def unit_of(entry: Declared, units: Units) -> Scale:
    """A number's usual value, range and step, on the scale where it has no constraint."""
    role, one = entry.spec.role, np.ones(())
    if entry.spec.measure is None or role is Role.ANGLE:
        return Scale(0 * one, one, one)
    if role is Role.OWN_SIZE:
        # A small number may be so by chance, so its step shrinks late and not far.
        size = np.sqrt(np.mean(np.square(np.asarray(entry.value, float)))) or 1
        return Scale(0 * one, max(size, 1) * one, (size if size > 1 else np.clip(1e3 * size, 1e-3, 1)) * one)
    if role is Role.TAIL:
        return Scale(np.log(10) * one, one / 2, one)
    column = _column(entry.spec, units)
    if role is Role.LOCATION:
        return column
    size = np.hypot(column.centre, column.spread)
    typical = {
        Role.SPREAD: column.noise,
        Role.VARIANCE: 0.1 * column.spread**2,
        Role.SIZE: size,
        Role.LOG_LOCATION: size,
        Role.RATE: 1 / size,
        Role.INVERSE_SPREAD: 1 / size,
    }
    return Scale(np.log(typical.get(role, one)), one, one)


def guarded_bounds(spec: Spec, units: Units, floor: float) -> tuple[np.ndarray, np.ndarray]:
    """The bounds of a number, drawn in where the likelihood could be infinite, or could no longer be computed."""
    lower, upper = map(np.asarray, spec.bounds)
    if spec.role is Role.TAIL:
        return lower * (1 + TAIL_MARGIN), np.minimum(upper, LARGEST_TAIL)
    if not is_floored(spec) or not floor:
        return lower, upper
    column = _column(spec, units)
    is_relative = spec.role in (Role.LOG_SPREAD, Role.SHARPNESS)
    step = column.noise / np.hypot(column.centre, column.spread) if is_relative else column.noise
    least_variance = floor_share(spec, floor) * step**2
    power = VARIANCE_POWERS[spec.role]
    return (least_variance ** (1 / power), upper) if power > 0 else (lower, least_variance ** (1 / power))


def floor_share(spec: Spec, floor: float) -> float:
    """A parameter's least variance, as a share of that of the data's usual step. For most it is `floor` itself."""
    if spec.role is Role.INVERSE_SPREAD:
        return floor**2  # Waiting times differ by orders of magnitude, and collapse only on exact zeros.
    return floor / _ROWS_OF_MEMORY if spec.role is Role.VARIANCE else floor


def is_floored(spec: Spec) -> bool:
    """With slopes, the number is only the value at inputs of zero, which may be far from any data."""
    return spec.kind is Kind.NUMBER and spec.role in VARIANCE_POWERS and not spec.slopes


def _column(spec: Spec, units: Units) -> Scale:
    assert spec.measure is not None
    return Scale(*(values[spec.measure.columns] for values in units["y"]))
