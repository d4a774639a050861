"""Columns of one family as one array, so that a program holds each family's formulas once."""

import dataclasses
from collections.abc import Callable, Hashable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PyTree

from jswitch.models.emissions.channel import Arrays, Channel
from jswitch.models.emissions.emission import Emission
from jswitch.recursions.tails import Tails
from jswitch.series.timeline import Row


class Group(NamedTuple):
    """Channels that differ only in their column and their arguments' values."""

    channels: list[Channel]

    @property
    def columns(self) -> Int[np.ndarray, " width"]:
        return np.concatenate([channel.columns for channel in self.channels])

    def log_density(self, arrays: Arrays, row: Row) -> Float[Array, " #labels"]:
        return self._map(lambda channel, law, y: channel.log_density(law, y, row.gaps), arrays, row, row.y).sum(0)

    def tails(self, arrays: Arrays, row: Row, values: Float[Array, " q"]) -> Tails:
        """As `(labels, width)`."""
        found = self._map(Channel.tails, arrays, row, values)
        return Tails(*(jnp.moveaxis(logs, 0, 1).reshape(logs.shape[1], -1) for logs in found))

    def _map(self, work: Callable[[Channel, Emission, Array], PyTree], arrays: Arrays, row: Row, y: Array) -> PyTree:
        """The work on each channel, stacked."""
        first = self.channels[0]
        if len(self.channels) == 1:
            return jax.tree.map(lambda leaf: leaf[None], work(first, first.at(arrays, row.inputs), y))
        names = [_array_names(channel, arrays) for channel in self.channels]
        stacked = {same[0]: jnp.stack([arrays[name] for name in same]) for same in zip(*names, strict=True)}
        alone = dataclasses.replace(first, columns=range(1))
        cells = jnp.stack([y[channel.columns.start] for channel in self.channels])[:, None]
        return jax.vmap(lambda own, cell: work(alone, alone.at(own, row.inputs), cell))(stacked, cells)


def groups_of(channels: Sequence[Channel], arrays: Arrays) -> list[Group]:
    groups: dict[Hashable, list[Channel]] = {}
    for channel in channels:
        shapes = tuple((arrays[name].shape, arrays[name].dtype) for name in _array_names(channel, arrays))
        sloped = tuple((slot.weights in arrays, slot.by_mean) for slot in channel.slots)
        groups.setdefault((channel.outline, channel.has_column_axis, shapes, sloped), []).append(channel)
    return [Group(group) for group in groups.values()]


def _array_names(channel: Channel, arrays: Arrays) -> list[str]:
    return [name for slot in channel.slots for name in (slot.name, slot.weights) if name in arrays]
