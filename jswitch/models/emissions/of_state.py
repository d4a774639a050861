"""NumPyro distributions that a user's function makes from one state, as the law of one row."""

from collections.abc import Mapping
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpyro.distributions as dist
from jaxtyping import Array, Float, PRNGKeyArray

from jswitch.models.emissions.channel import Channel
from jswitch.models.emissions.emission import Emission
from jswitch.models.emissions.reading import emission_of, traits_of
from jswitch.recursions import linalg
from jswitch.recursions.circular import wrapped
from jswitch.recursions.gaussian import Gaussian
from jswitch.recursions.tails import Tails


def emissions_of(laws: object) -> tuple[Emission, ...]:
    """One distribution, or a dict of them, each with the leading axis of one regime that a `Channel` expects."""

    def read(name: str, law: object) -> Emission:
        emission = emission_of(name, law)
        while emission.family is dist.Independent:
            emission = emission.arguments["base_dist"]
        return jax.tree.map(lambda values: jnp.asarray(values)[None], emission)

    if not isinstance(laws, Mapping):
        return (read("emission", laws),)
    if not laws:
        raise ValueError("emission returns an empty dict. Give it a distribution for each column of y.")
    return tuple(read(f"emission[{key!r}]", law) for key, law in laws.items())


def channels_of(emissions: tuple[Emission, ...], keys: tuple[str, ...] | None) -> tuple[Channel, ...]:
    """The emissions may hold shapes in place of arrays."""
    channels = []
    for column, emission in enumerate(emissions):
        traits, name = traits_of(emission), f"emission[{keys[column]!r}]" if keys else "emission"
        shape = traits.batch_shape[1:] + traits.event_shape
        if len(shape) > 1 or (keys and shape not in ((), (1,))):
            wanted = "one column" if keys else "one row of y, with the shape () or (q,)"
            raise ValueError(
                f"{name} returns a {emission.family.__name__} of shape {shape} in each regime. Make it the law of "
                f"{wanted}: index any parameter that switches with step.regime."
            )
        columns, outline = range(column, column + (*shape, 1)[0]), jax.tree.structure(emission)
        channels.append(Channel("emission.", columns, len(traits.batch_shape) > 1, False, outline, (), traits))
    return tuple(channels)


class Distributions(NamedTuple):
    """An `ObservationLaw`. The columns of different channels are independent."""

    channels: tuple[Channel, ...]
    emissions: tuple[Emission, ...]

    @property
    def centre(self) -> Float[Array, " q"]:
        dtype = jax.tree.leaves(self.emissions)[0].dtype

        def of(channel: Channel, emission: Emission) -> Array:
            found = emission.arguments.get("loc")  # a law with heavy tails may have no mean
            if found is None and channel.traits.has_moments:
                found = channel.moments(emission)[0]
            return jnp.zeros(len(channel.columns), dtype) + (0 if found is None else found.ravel())

        return jnp.concatenate(list(map(of, *self)))

    def log_density(self, y: Float[Array, " q"]) -> Float[Array, ""]:
        def of(channel: Channel, emission: Emission) -> Array:
            return channel.log_density(emission, wrapped(y) if channel.traits.is_circular else y, gaps=True).sum()

        return jnp.stack(list(map(of, *self))).sum()

    def moments(self) -> Gaussian:
        def of(channel: Channel, emission: Emission) -> tuple[Array, Array]:
            mean, spread = (values[0] for values in channel.moments(emission))
            # An angle's is that of the normal law which winds to the same spread.
            return mean, -2 * jnp.log1p(-spread / 2) if channel.traits.is_circular else spread

        mean, spread = map(jnp.concatenate, zip(*map(of, *self), strict=True))
        return Gaussian(mean, spread if spread.ndim > 1 else linalg.from_diagonal(spread))

    def tails(self, values: Float[Array, " q"]) -> Tails:
        parts = [channel.tails(emission, values) for channel, emission in zip(*self, strict=True)]
        return Tails(*(jnp.concatenate(logs, 1)[0].astype(values.dtype) for logs in zip(*parts, strict=True)))

    def given_seen(self, y: Float[Array, " q"]) -> Gaussian:
        law = self.channels[0].given_seen(self.emissions[0], y) if len(self.channels) == 1 else None
        return self.moments() if law is None else Gaussian(law.mean[0], law.cov[0])

    def draw(self, key: PRNGKeyArray, y: Float[Array, " q"]) -> Float[Array, " q"]:
        keys = jax.random.split(key, len(self.channels))
        return jnp.concatenate([own.draw(law, key, y)[0] for own, law, key in zip(*self, keys, strict=True)])
