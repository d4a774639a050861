"""The scale of each dimension that a parameter can have."""

import numpy as np

from jswitch.models.base import Model
from jswitch.parameters import Kind, PerStep
from jswitch.series.reading import Series
from jswitch.series.scales import Scale, measure

Units = dict[str, Scale]


def units_of(model: Model, series: Series | None) -> Units:
    """Scales for "x", "y", "z" and "input": from the data where it has them, and otherwise from the model's noise."""
    units = {"x": _from_model(model, "x"), "y": _from_model(model, "y")}
    units["input"] = Scale(np.zeros(model.input_dim), np.ones(model.input_dim), np.ones(model.input_dim))
    if series is not None:
        columns = {"x": series.states, "y": series.y, "input": series.inputs}
        units |= {dim: measure(values, series.length) for dim, values in columns.items() if values is not None}
    return units | {"z": Scale(*map(np.concatenate, zip(units["x"], units["y"], strict=True)))}


def _from_model(model: Model, dim: str) -> Scale:
    size = model.state_dim if dim == "x" else model.observation_dim
    part = slice(size) if dim == "x" else slice(-size, None)
    centre, variance = np.zeros(size), np.zeros(size)
    for entry in model._declared():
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
