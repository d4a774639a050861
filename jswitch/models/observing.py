"""The law of one row of y given the state, in a model that is not linear."""

from typing import NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from jswitch.recursions import circular, gaussian, linalg, tails
from jswitch.recursions.circular import Angles
from jswitch.recursions.gaussian import Gaussian
from jswitch.recursions.logspace import logsumexp
from jswitch.recursions.tails import Tails

Cells = Float[Array, " q"]


class RowLaw(Protocol):
    """What a prediction asks of a law for y."""

    def log_density(self, y: Cells) -> Array:
        """Of the cells that are not NaN."""

    def moments(self) -> Gaussian: ...

    def tails(self, values: Cells) -> Tails:
        """Of each column by itself."""


class ObservationLaw(RowLaw, Protocol):
    @property
    def centre(self) -> Cells:
        """Where each column peaks, or about there."""

    def given_seen(self, y: Cells) -> Gaussian:
        """The moments of the cells of y that are NaN, given the others, for which it may give anything."""

    def draw(self, key: PRNGKeyArray, y: Cells) -> Cells:
        """A draw of the cells of y that are NaN, likewise."""


class NormalLaw(NamedTuple):
    mean: Float[Array, "... q"]
    cov: Float[Array, "... q q"]

    @property
    def centre(self) -> Array:
        return self.mean

    def log_density(self, y: Cells) -> Array:
        return gaussian.log_density(y, self.moments(), ~jnp.isnan(y))

    def moments(self) -> Gaussian:
        return Gaussian(self.mean, self.cov)

    def tails(self, values: Cells) -> Tails:
        return tails.normal(values, self.mean, jnp.sqrt(linalg.diagonal(self.cov)))

    def given_seen(self, y: Cells) -> Gaussian:
        return gaussian.given_seen(self.moments(), y)

    def draw(self, key: PRNGKeyArray, y: Cells) -> Cells:
        return self.given_seen(y).draw(jax.random.normal(key, y.shape, y.dtype))


class Wrapped(NamedTuple):
    """A law on the line, with some columns wound onto the circle. An angle counts at its turn nearest the centre."""

    law: ObservationLaw
    angles: Angles

    @property
    def centre(self) -> Array:
        return self.law.centre

    def log_density(self, y: Cells) -> Array:
        return self.law.log_density(self._unwound(y))

    def moments(self) -> Gaussian:
        return self.law.moments()

    def tails(self, values: Cells) -> Tails:
        """An angle's are from minus pi, and so have the mass that lies a turn to either side."""
        is_angle, dtype = circular.marks(values, self.angles), values.dtype
        ends = jnp.stack(jnp.broadcast_arrays(-np.pi, jnp.clip(values, -np.pi, np.pi), np.pi)).astype(dtype)
        own_turn = self.centre - circular.wrapped(self.centre)
        turns = jnp.stack([own_turn - 2 * np.pi, own_turn, own_turn + 2 * np.pi])
        places = jnp.where(is_angle, linalg.add(ends.reshape(3, *[1] * own_turn.ndim, -1), turns), values)
        found = jax.vmap(jax.vmap(self.law.tails))(places)
        low, here, high = (Tails(*(logs[end] for logs in found)) for end in range(3))
        masses = logsumexp(jnp.stack([tails.between(low, here), tails.between(here, high)]), 1)
        masses -= logsumexp(masses, 0)[None]
        return Tails(*(jnp.where(is_angle, mass, logs[0]) for mass, logs in zip(masses, here, strict=True)))

    def given_seen(self, y: Cells) -> Gaussian:
        return self.law.given_seen(self._unwound(y))

    def draw(self, key: PRNGKeyArray, y: Cells) -> Cells:
        return circular.wrap_angles(self.law.draw(key, self._unwound(y)), self.angles)

    def _unwound(self, y: Cells) -> Array:
        return circular.nearest(y, self.centre, self.angles)


def with_angles(law: ObservationLaw, angles: Angles) -> ObservationLaw:
    return Wrapped(law, angles) if angles else law
