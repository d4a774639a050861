"""Mixtures of a verb's results over many draws, in the memory of one."""

import dataclasses
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from jswitch.inference.results import Forecast, Posterior
from jswitch.recursions import circular
from jswitch.recursions.circular import Angles
from jswitch.recursions.gaussian import Gaussian
from jswitch.recursions.linalg import outer
from jswitch.recursions.logspace import share

Result = TypeVar("Result", Posterior, Forecast)
_OBSERVED = "observation_mean", "observation_cov"


def average(result_at: Callable[[PyTree], Result], draws: PyTree, angles: Angles = ()) -> Result:
    def visit(mixed: Result, inputs: tuple[PyTree, Array]) -> tuple[Result, None]:
        draw, count = inputs
        result = result_at(draw)
        return _mix(mixed, result, 1 / count.astype(result.regime_probs.dtype), angles), None

    shapes = jax.eval_shape(result_at, jax.tree.map(lambda leaf: leaf[0], draws))
    empty = jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), shapes)
    return jax.lax.scan(visit, empty, (draws, 1 + jnp.arange(len(jax.tree.leaves(draws)[0]))))[0]


def _mix(old: Result, new: Result, weight: Array, angles: Angles) -> Result:
    """`exact` keeps its first value, false: an average over draws has Monte Carlo error."""
    mixed = jax.tree.map(lambda a, b: a if a.dtype == bool else a + weight * (b - a), old, new)
    weights = {"": weight, "observation_": weight}
    weights["regime_"] = share(weight * new.regime_probs, mixed.regime_probs)
    moments: dict[str, Any] = {}
    for prefix, part in weights.items():
        mean, cov = f"{prefix}mean", f"{prefix}cov"
        if not hasattr(old, mean):
            continue
        part = jnp.broadcast_to(part, getattr(old, mean).shape[:-1])[..., None]
        # Centred, since a difference of second moments has no digits left when the mean is large.
        step = jnp.where(part > 0, getattr(new, mean) - getattr(old, mean), 0)
        moments[mean] = getattr(old, mean) + part * step
        if getattr(old, cov) is not None:
            part = part[..., None]
            added = jnp.where(part > 0, part * getattr(new, cov), 0)
            moments[cov] = (1 - part) * (getattr(old, cov) + part * outer(step, step)) + added
    if angles and isinstance(old, Forecast):
        parts = Gaussian(*(jnp.stack([getattr(one, name) for one in (old, new)]) for name in _OBSERVED))
        shares = jnp.expand_dims(jnp.stack([1 - weight, weight]), range(1, parts.mean.ndim - 1))
        moments |= dict(zip(_OBSERVED, circular.merge(shares, parts, angles), strict=True))
    return dataclasses.replace(mixed, **moments)
