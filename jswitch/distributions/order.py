"""Relabelling the regimes leaves a likelihood as it is. Keeping one parameter in order picks one of those K! modes."""

from collections.abc import Iterator
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int
from numpyro.distributions import Distribution

from jswitch.parameters.declared import Declared
from jswitch.parameters.priors import Law, Site


class Order(NamedTuple):
    name: str
    positions: Int[np.ndarray, " K"]  # in the flattened site, by increasing start
    separation: float

    def impose(self, values: Array) -> Array:
        """Independent draws, sorted, follow the prior restricted to this order.

        Sampling a first value and log-gaps would too, but bends the posterior, and NUTS then takes far more steps.
        """
        flat = values.ravel()
        return flat.at[self.positions].set(jnp.sort(flat[self.positions])).reshape(values.shape)


def best_order(entries: list[Declared], laws: dict[str, Law], count: int) -> Order | None:
    """The entry that best tells the regimes apart at the start, so that the order cuts off the least."""
    orders = [order for entry in entries for order in _orders(entry, laws[entry.name].sites[""], count)]
    return max(orders, key=lambda order: order.separation, default=None)


def _orders(entry: Declared, site: Site, count: int) -> Iterator[Order]:
    # A parameter that declares no regime axis is here only if the user has named it.
    axes = entry.regime_axes or 1
    if site.free is None or site.resolution is None or not site.start.shape or site.start.shape[0] % count:
        return
    positions = np.arange(site.start.size).reshape(site.start.shape)[(np.arange(count),) * axes]
    resolution = np.broadcast_to(site.resolution, site.start.shape).ravel()
    for column in positions.reshape(count, -1).T:
        values = site.start.ravel()[column]
        gap = np.diff(np.sort(values)).min()
        if gap > 0 and site.free.ravel()[column].all():
            yield Order(entry.name, column[np.argsort(values)], gap * resolution[column[0]])


def is_symmetric(entry: Declared, held: np.ndarray, given: Distribution | None, count: int) -> bool:
    """Whether what is held of a parameter, and the user's prior for it, treat all regimes alike."""
    value = np.asarray(entry.value)
    known = np.where(held, value, np.nan)
    # A swap and a rotation generate every relabelling.
    for labels in (np.r_[1, 0, 2:count], np.roll(np.arange(count), 1)):
        if not np.array_equal(known, entry.renumbered(known, labels), equal_nan=True):
            return False
        if given is not None and given.batch_shape + given.event_shape:
            before, after = (_density(given, values) for values in (value, entry.renumbered(value, labels)))
            if not np.isclose(before, after):
                return False
    return True


def _density(given: Distribution, value: np.ndarray) -> float:
    return float(np.sum(given.log_prob(jnp.asarray(value))))
