"""The parameters that can collapse, read as variances beside their floors."""

from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jswitch.learning.freedom.parameter_map import ParameterMap
from jswitch.models.hidden_markov import HiddenMarkov
from jswitch.parameters.declared import Declared
from jswitch.series.arrays import Numbers

# A variance within this factor of its floor counts as on it, since a fit nears the floor only in the limit.
_NEAR = 2.0


class Variances(NamedTuple):
    """One parameter's variances. A covariance has one for each coordinate given the later ones, and a number has one.

    Attributes:
        entry: The parameter, at these values.
        values: The variances, up to a factor that all regimes share.
        on_floor: Which of them were free, and have reached their floor.
        places: Where each lies in the `ParameterMap`'s vector, or -1 if it is held.
        off_floor: The number of that vector which puts each just off its floor.
        is_hidden: Which of them belong to a state that was not recorded.
    """

    entry: Declared
    values: Float[np.ndarray, "... n"]
    on_floor: Bool[np.ndarray, "... n"]
    places: Int[np.ndarray, "... n"]
    off_floor: Float[np.ndarray, "... #n"]
    is_hidden: Bool[np.ndarray, " n"]


def variances_of(space: ParameterMap, values: Mapping[str, Numbers]) -> Iterator[Variances]:
    """Each free parameter that has a floor, at these values."""
    for name, entry in space._entries().items():
        entry, field = entry._replace(value=np.asarray(values[name])), space._fields[name]
        with np.errstate(divide="ignore", over="ignore"):
            if (own := entry.kind.floored(entry, field.bijection, field.places)) is None:
                continue
        found, floor, places, off_floor = own
        is_state = entry.spec.dims[-1:] in (("x",), ("z",)) and np.arange(found.shape[-1]) < space._model.state_dim
        is_hidden = np.broadcast_to(is_state & space._hides_state, found.shape[-1])
        yield Variances(entry, found, (places >= 0) & (found < _NEAR * floor), places, off_floor, is_hidden)


def floored(space: ParameterMap, values: Mapping[str, Numbers]) -> dict[str, Bool[np.ndarray, "... n"]]:
    """By parameter, a mask of the variances that are on their floor, if any is."""
    return {own.entry.name: own.on_floor for own in variances_of(space, values) if own.on_floor.any()}


def heaviest_tails(space: ParameterMap, values: Mapping[str, Numbers]) -> dict[str, Bool[np.ndarray, "..."]]:
    """By parameter, a mask of the degrees of freedom that have fallen to where the variance is infinite, if any has."""
    masks = {
        name: (space._fields[name].places >= 0) & is_heaviest
        for name, entry in space._entries().items()
        if np.any(is_heaviest := entry.kind.has_heaviest_tail(entry._replace(value=values[name])))
    }
    return {name: np.asarray(mask) for name, mask in masks.items() if mask.any()}


def columns_with_no_floor(space: ParameterMap, values: Mapping[str, Numbers]) -> list[int]:
    """The columns of y in which a regime's law can narrow to a point without meeting a floor."""
    model = space._model
    if heaviest_tails(space, values) or model._resolved._fit_hints.has_no_floor:
        return list(range(model.observation_dim))
    if not isinstance(model, HiddenMarkov):
        return []
    columns: list[int] = []
    for channel in model._channels:
        own = [slot.spec for slot in channel.slots if slot.regime_axes and slot.name in space._fields]
        has_floor = any(slot.spec.kind.has_floor(slot.spec) for slot in channel.slots)
        if not (channel.traits.is_discrete or has_floor) and any(spec.constraint is not None for spec in own):
            columns += channel.columns
    return columns
