"""The scale of each dimension that a parameter can have."""

import numpy as np

from jswitch.models.base import Model
from jswitch.parameters.declared import Units
from jswitch.series.data import Series
from jswitch.series.packing import Packing
from jswitch.series.scales import Scale, measure
from jswitch.series.scored import count_scored, usual_gap


def units_of(model: Model, series: Series | None) -> Units:
    """Scales for "x", "y", "z" and "input": from the data where it has them, and otherwise from the model's noise."""
    units = {}
    if series is not None:
        columns, packing = {"x": series.states, "y": series.y, "input": series.inputs}, Packing(series)
        units = {dim: measure(packing.pack(values)) for dim, values in columns.items() if values is not None}
        if series.elapsed is not None:
            units["elapsed"] = Scale(np.zeros(()), gap := np.asarray(usual_gap(series)), gap)
    units |= {dim: _from_model(model, dim) for dim in ("x", "y", "input") if dim not in units}
    if (family := model._resolved._structure.family) is not None and series is not None:
        units["y"] = family.predictor_scale(units["y"], count_scored(series, 0))
    return units | {"z": Scale(*map(np.concatenate, zip(units["x"], units["y"], strict=True)))}


def _from_model(model: Model, dim: str) -> Scale:
    size = {"x": model.state_dim, "y": model.observation_dim, "input": model.input_dim}[dim]
    if dim == "input" or not size:
        return Scale(np.zeros(size), np.ones(size), np.ones(size))
    centre, variance = np.zeros(size), np.zeros(size)
    for entry in model._declared():
        if not entry.spec.initial and (variances := entry.kind.noise_variances(entry, dim, size)) is not None:
            variance += variances.mean(0)
        if (mean := entry.kind.first_mean(entry, dim, size)) is not None:
            centre = mean
    # A coordinate with no noise of its own, such as a lag, is taken to be as large as the others.
    noise = np.sqrt(np.where(variance > 0, variance, variance.max(initial=0) or 1))
    return Scale(centre, noise, noise)
