"""Refusing a value that no regime could give, with its place."""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jaxtyping import Array, Bool, Float
from numpyro.distributions import constraints

from jswitch.compiling import default_promotion
from jswitch.models.emissions.channel import Arrays, Channel, is_within
from jswitch.series.arrays import Numbers, inspectable
from jswitch.series.categories import Factor
from jswitch.series.data import Series
from jswitch.series.tables import Labels


@default_promotion()
def check_support(channel: Channel, arrays: Arrays, series: Series, labels: Labels | None, first_row: int) -> None:
    xp, y = inspectable(series.y)
    wrong = _impossible(channel, arrays, y, series.inputs)
    if not wrong.any() or not (wrong := wrong & series.real_rows[..., None]).any():
        return
    *which, row, place = map(int, np.unravel_index(int(xp.argmax(wrong)), wrong.shape))
    column, of_series = channel.columns[place], f" of series {which[0]}" if which else ""
    values = np.ravel(y[(*which, row, slice(None) if channel.is_vector else column)])
    raise ValueError(
        f"y has {', '.join(f'{value:.8g}' for value in values)} at row {first_row + row}{of_series}, column "
        f"{repr(labels[column]) if labels else column}, which is outside the support of {channel.family.__name__}. "
        f"That takes {_in_words(channel, arrays)}. Correct the value, make it NaN if it is missing, or use another "
        "family."
    )


def check_levels(channels: Sequence[Channel], factor: Factor, labels: Labels | None, is_new: bool) -> None:
    """A column of text needs a law over categories. Levels that the model has not met must be all of those."""
    column = factor.place_among(labels)
    channel = next(channel for channel in channels if column in channel.columns)
    title, size = f"Column {factor.column!r} of y" if factor.column else "y", channel.num_categories
    if not size:
        raise TypeError(
            f"{title} holds categories, such as {factor.levels[0]!r}, which {channel.family.__name__} cannot give. Use "
            "dist.Categorical for it, or convert it to numbers."
        )
    if len(factor.levels) > size or (is_new and len(factor.levels) < size):
        raise ValueError(
            f"{title} has the levels {list(factor.levels)}, but its law has {size} categories. Pass a "
            "pandas.Categorical that lists that many, in the model's order."
        )


def _support(channel: Channel, arrays: Arrays) -> constraints.Constraint:
    return channel.traits.support or channel.emission(jax.device_get(dict(arrays))).distribution().support


def _follows_inputs(channel: Channel, arrays: Arrays) -> bool:
    return channel.traits.support is None and any(slot.held and slot.weights in arrays for slot in channel.slots)


def _impossible(
    channel: Channel, arrays: Arrays, y: Float[Numbers, "... q"], inputs: Array | None
) -> Bool[Numbers, "... width"]:
    """The usual supports are tested in NumPy, which compiles nothing."""
    xp = np if isinstance(y, np.ndarray) else jnp
    missing = xp.isnan(y[..., channel.columns.start : channel.columns.stop])
    if channel.family is dist.MultivariateNormal:
        return xp.zeros_like(missing)
    if _follows_inputs(channel, arrays):
        assert inputs is not None
        by_row = jax.vmap(lambda y, inputs: channel.cells(channel.at(arrays, inputs), y).possible.any(0))
        possible = xp.asarray(by_row(*(part.reshape(-1, part.shape[-1]) for part in (y, inputs))))
    else:
        by_regime = xp.expand_dims(channel.own(y), y.ndim - 1)  # type: ignore[type-var]
        within = xp.asarray(is_within(_support(channel, arrays), by_regime))
        # Some of an older NumPyro's supports give one answer for all the rows.
        possible = within.any(y.ndim - 1) if within.ndim else xp.broadcast_to(within, y.shape[:-1])
    return ~possible.reshape(*y.shape[:-1], -1) & ~(missing.all(-1, keepdims=True) if channel.is_vector else missing)


def _in_words(channel: Channel, arrays: Arrays) -> str:
    support = _support(channel, arrays)
    if _follows_inputs(channel, arrays):
        return "values within the bounds that the row's inputs give"
    if channel.traits.is_circular:
        return "angles in radians, from -pi to pi: wrap them with (angle + pi) % (2 * pi) - pi"
    if channel.is_vector:
        return f"rows that are whole or all missing, in {support}"
    if support is constraints.boolean:
        return "0 and 1"
    if not hasattr(support, "lower_bound"):
        return f"values in {support}"
    lower = np.min(support.lower_bound)
    is_open = not np.any(support(np.asarray(lower)))
    words = f"{'whole numbers' if support.is_discrete else 'numbers'} {'above' if is_open else 'from'} {lower:g}"
    if hasattr(support, "upper_bound"):
        return f"{words} {'and under' if is_open else 'to'} {np.max(support.upper_bound):g}"
    return f"{words}, and for exact zeros there is ZeroInflatedGamma" if is_open and lower == 0 else words
