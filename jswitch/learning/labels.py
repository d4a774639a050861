"""Choosing among fits that are the same law: regimes keep the order of the start, and angles lie within one turn."""

import jax
import numpy as np

from jswitch.learning.freedom import transforms
from jswitch.learning.freedom.holds import Hold
from jswitch.learning.freedom.parameter_map import ParameterMap
from jswitch.learning.methods.base import Job
from jswitch.models.base import Model
from jswitch.models.starts.labellings import cheapest_order
from jswitch.parameters import Kind, PerStep, Role
from jswitch.recursions import circular


def renumber(model: Model, order: np.ndarray) -> Model:
    """The same model, with old regime `order[k]` called k."""
    values = {}
    for entry in model._declared():
        varies = isinstance(entry.value, PerStep)
        value = np.asarray(entry.value.values if varies else entry.value)
        for axis, dim in enumerate(("regime",) * entry.regime_axes + entry.spec.dims, varies):
            if dim == "regime":
                value = value.take(np.arange(value.shape[axis]).reshape(-1, len(order))[:, order].ravel(), axis)
        values[entry.name] = PerStep(value) if varies else value
    return jax.device_put(model._with(values))


def wrap_angles(space: ParameterMap, model: Model) -> Model:
    wrapped = {}
    for entry in model._declared():
        if entry.name in space._fields and entry.spec.kind is Kind.NUMBER and entry.spec.role is Role.ANGLE:
            value = np.asarray(entry.value)
            wrapped[entry.name] = np.where(space._fields[entry.name].transform.free, circular.wrapped(value), value)
    return jax.device_put(model._with(wrapped)) if wrapped else model


def _portraits(space: ParameterMap, model: Model) -> np.ndarray:
    """A row of numbers for each regime, in comparable units."""
    if (landmarks := model._landmarks()) is not None:
        return landmarks
    count, parts = model.num_regimes, [np.zeros((model.num_regimes, 0))]
    for entry in model._declared():
        if entry.name not in space._fields or not entry.regime_axes:
            continue
        transform, value = space._fields[entry.name].transform, np.asarray(entry.value, float)
        if isinstance(transform, transforms.Linear):
            value = value / np.asarray(transform.scale * transform.restart_scale)
        elif isinstance(transform, transforms.Bounded):
            value = 2 * np.log(np.maximum(abs(value), 1e-3 * abs(value).max() + np.finfo(float).tiny))
        elif isinstance(transform, transforms.Covariance):
            value = np.log(np.maximum(np.diagonal(value, 0, -2, -1), np.finfo(float).tiny))
        else:
            value = 4 * value
        value = np.einsum("kk...->k...", value) if entry.regime_axes == 2 and len(set(value.shape[:2])) == 1 else value
        parts.append(value.reshape(-1, count, value[0].size).mean(0))
    return np.concatenate(parts, axis=1)


def match_regimes(job: Job, model: Model, log_likelihood: float, like: Model) -> Model:
    """Number the regimes as the nearest ones of `like`, where that changes neither the fit nor what was held."""
    space = job.objective.space
    found = _portraits(space, model)
    distances = np.array([((portrait - found) ** 2).sum(-1) for portrait in _portraits(space, like)])
    if (np.diagonal(distances) <= distances.min(1)).all():
        return model
    order = cheapest_order(distances)
    if (order == np.arange(len(order))).all():
        return model
    renumbered = renumber(model, order)
    for old, new in zip(model._declared(), renumbered._declared(), strict=True):
        held = np.asarray(space._holds.get(old.name, Hold.NONE)) > Hold.FIRST_ROW
        if held.any() and (np.asarray(old.value) != np.asarray(new.value))[held].any():
            return model
    # Known labels, or regimes inside a custom model's functions, are not renumbered along with the rest.
    objective = job.objective.about(renumbered, job.constraints)
    score = job.evaluate(objective, objective.space.start).score
    return renumbered if np.isclose(score, log_likelihood, rtol=1e-5) else model
