"""Choosing among fits that are the same law: regimes keep the order of the start, and angles lie within one turn."""

import jax
import numpy as np
from jaxtyping import Float, Int

from jswitch.chains.softmax import SoftmaxChain
from jswitch.learning.freedom.holds import Hold
from jswitch.learning.freedom.parameter_map import ParameterMap
from jswitch.learning.methods.base import Job
from jswitch.learning.surface import RegimeProbs, Surface
from jswitch.models.base import Model
from jswitch.models.starts.labellings import cheapest_order
from jswitch.series.arrays import to_host

# Another model can number the regimes if its log-likelihood for each row is no more than this under the start's.
_COMPARABLE = 0.25


def renumber(model: Model, order: Int[np.ndarray, " K"]) -> Model:
    """The same model, with old regime `order[k]` called k."""
    values = {}
    for entry in model._declared():
        old, varies = np.asarray(entry.array), entry.varies
        value = entry.renumbered(old, order)
        if isinstance(model.chain, SoftmaxChain) and entry.path[-2:] in (("chain", "logits"), ("chain", "weights")):
            # Only differences between destinations matter, and the last possible one stays their reference.
            is_reference = model.chain._references.reshape(order.shape * 2 + (1,) * (old.ndim - 2 - varies))
            ours, theirs = (np.where(is_reference, own, 0).sum(1 + varies, keepdims=True) for own in (old, value))
            value = value - np.where(np.isfinite(theirs), theirs, 0) + ours
        values[entry.name] = entry.holding(value)
    return jax.device_put(model._with(values))


def canonical(space: ParameterMap, model: Model) -> Model:
    """The same law with each free entry at its usual value, such as an angle within one turn."""
    values = {
        entry.name: np.where(space._fields[entry.name].bijection.free, entry.kind.canonical(entry.value), entry.value)
        for entry in to_host(model)._declared()
        if entry.name in space._fields
    }
    return model._with(values)


def match_regimes(job: Job, model: Model, log_likelihood: float, like: Model | None = None) -> Model:
    """Number the regimes as those that take the same rows, where that changes neither the fit nor what was held.

    They are those of `like` if it describes this data about as well as the start does, and otherwise the start's.
    """
    if model.num_regimes == 1:
        return model
    space, surface = job.objective.space, Surface(job.objective)
    known = np.asarray(space.start)
    if like is not None:
        other = _vector_of(space, like)
        known = other if surface.score(other) >= surface.score(known) - _COMPARABLE * surface.num_rows else known
    likeness = _correlations(surface.regime_probs(known), surface.regime_probs(_vector_of(space, model)))
    order = cheapest_order(-likeness)
    if likeness[np.arange(len(order)), order].sum() <= np.trace(likeness):
        return model
    renumbered = renumber(model, order)
    for old, new in zip(model._declared(), renumbered._declared(), strict=True):
        held = np.asarray(space._holds.get(old.name, Hold.NONE)) > Hold.RARE
        if held.any() and (np.asarray(old.value) != np.asarray(new.value))[held].any():
            return model
    # Known labels, or regimes inside a custom model's functions, are not renumbered along with the rest.
    objective = job.objective.about(renumbered, job.constraints)
    score = Surface(objective).score(objective.space.start)
    return renumbered if np.isclose(score, log_likelihood, rtol=1e-5, atol=1e-3) else model


def _vector_of(space: ParameterMap, model: Model) -> Float[np.ndarray, " size"]:
    return np.asarray(space._vector({entry.name: entry.value for entry in to_host(model)._declared()}))


def _correlations(first: RegimeProbs, second: RegimeProbs) -> Float[np.ndarray, "K K"]:
    """Over the scored rows. Unlike overlaps, they still tell something where a poor start all but ignores a regime."""

    def products(left: RegimeProbs, right: RegimeProbs) -> np.ndarray:
        return np.asarray((left.mT @ right).sum(tuple(range(left.ndim - 2))), float)

    axes, is_scored = tuple(range(first.ndim - 1)), first.sum(-1, keepdims=True) > 0
    weights, count = is_scored.astype(first.dtype), max(int(is_scored.sum()), 1)
    first, second = (weights * (probs - probs.sum(axes, keepdims=True) / count) for probs in (first, second))
    sizes = np.outer(*(np.sqrt(np.diagonal(products(probs, probs))) for probs in (first, second)))
    return np.nan_to_num(products(first, second) / np.where(sizes > 0, sizes, np.inf))
