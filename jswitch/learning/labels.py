"""Renumbering a model's regimes, so that a fit keeps the order of its start."""

import equinox as eqx
import numpy as np

from jswitch.learning import transforms
from jswitch.learning.freedom import Hold
from jswitch.learning.objective import Objective
from jswitch.learning.parameter_map import ParameterMap
from jswitch.models.base import Model
from jswitch.parameters import PerStep


def renumber(model: Model, order: np.ndarray) -> Model:
    """The same model, with old regime `order[k]` called k."""
    values = {}
    for entry in model._declared():
        varies = isinstance(entry.value, PerStep)
        value = entry.value.values if varies else entry.value
        for axis, dim in enumerate(("regime",) * entry.regime_axes + entry.spec.dims, varies):
            if dim == "regime":
                value = value.take(np.arange(value.shape[axis]).reshape(-1, len(order))[:, order].ravel(), axis)
        values[entry.name] = PerStep(value) if varies else value
    return model._with(values)


def _portraits(space: ParameterMap, model: Model) -> np.ndarray:
    """A row of numbers for each regime, in comparable units."""
    count, parts = model.num_regimes, [np.zeros((model.num_regimes, 0))]
    for entry in model._declared():
        if entry.name not in space._fields or not entry.regime_axes:
            continue
        transform, value = space._fields[entry.name].transform, np.asarray(entry.value, float)
        if isinstance(transform, transforms.Linear):
            value = value / np.asarray(transform.scale * transform.restart_scale)
        else:
            value = np.log(np.maximum(np.diagonal(value, 0, -2, -1), np.finfo(float).tiny))
        value = np.einsum("kk...->k...", value) if entry.regime_axes == 2 and len(set(value.shape[:2])) == 1 else value
        parts.append(value.reshape(-1, count, value[0].size).mean(0))
    return np.concatenate(parts, axis=1)


def match_start(objective: Objective, model: Model, log_likelihood: float) -> Model:
    """Number the regimes like the nearest ones of the start, where that changes neither the fit nor what was held."""
    space = objective.space
    distances = ((_portraits(space, space._model)[:, None] - _portraits(space, model)) ** 2).sum(-1)
    if (np.diagonal(distances) <= distances.min(1)).all():
        return model
    from scipy.optimize import linear_sum_assignment

    order = linear_sum_assignment(distances)[1]
    if (order == np.arange(len(order))).all():
        return model
    renumbered = renumber(model, order)
    for old, new in zip(model._declared(), renumbered._declared(), strict=True):
        held = np.asarray(space._holds.get(old.name, Hold.NONE)) > Hold.FIRST_ROW
        if held.any() and (np.asarray(old.value) != np.asarray(new.value))[held].any():
            return model
    # Known labels, or regimes inside a custom model's functions, are not renumbered along with the rest.
    same = np.isclose(eqx.filter_jit(Objective.log_likelihood)(objective, renumbered), log_likelihood, rtol=1e-5)
    return renumbered if same else model
