"""Maps from unconstrained numbers to each kind of parameter, with any entries held.

Each takes an array of raw numbers that are about as sensitive as each other, whatever the data's units.
"""

import abc
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jswitch.recursions import linalg

# The largest log-odds that a start is given. Beyond it, a probability is zero to double precision.
_MOST_LOG_ODDS = 40.0
# A spectral radius under the knee is left alone, and one above it is bent toward the ceiling.
_KNEE, STABILITY_CEILING = 0.9, 0.9999


class Transform(eqx.Module):
    start: Any
    free: Bool[Array, "..."]

    @abc.abstractmethod
    def live(self) -> np.ndarray:
        """Which raw numbers have any effect."""

    @abc.abstractmethod
    def forward(self, raw: Array) -> Array: ...

    @abc.abstractmethod
    def inverse(self, value: Array) -> Array: ...

    def reach(self) -> np.ndarray | float:
        """How far a restart moves each raw number."""
        return 1.0


class Linear(Transform):
    scale: Any
    restart_scale: Any

    def live(self) -> np.ndarray:
        return np.asarray(self.free)

    def forward(self, raw: Array) -> Array:
        return self.start + self.scale * raw

    def inverse(self, value: Array) -> Array:
        return (value - self.start) / self.scale

    def reach(self) -> np.ndarray:
        return np.asarray(self.restart_scale)


class Stable(Linear):
    """Dynamics, or a stack of lags, shrunk to a spectral radius under 1. Held entries must not add to the radius."""

    has_lags: bool = eqx.field(static=True)

    def forward(self, raw: Array) -> Array:
        def bend(radius: Array) -> Array:
            room = STABILITY_CEILING - _KNEE
            return _KNEE + room * jnp.tanh((radius - _KNEE) / room)

        return self._rescale(super().forward(raw), bend)

    def inverse(self, value: Array) -> Array:
        def unbend(radius: Array) -> Array:
            room = STABILITY_CEILING - _KNEE
            return _KNEE + room * jnp.arctanh(jnp.minimum((radius - _KNEE) / room, 0.99))

        return super().inverse(self._rescale(value, unbend))

    def _rescale(self, value: Array, new_radius: Any) -> Array:
        lags = jnp.where(self.free, value, 0)
        lags = lags if self.has_lags else lags[..., None, :, :]
        large = spectral_radius(jax.lax.stop_gradient(lags)) > _KNEE
        # Small matrices are often defective, and an eigenvalue then has no derivative.
        distinct = jnp.diag(jnp.linspace(1, 2, lags.shape[-1], dtype=lags.dtype))
        radius = spectral_radius(jnp.where(large[..., None, None, None], lags, distinct))
        factor = jnp.where(large, new_radius(radius) / radius, 1)
        lags *= factor[..., None, None, None] ** jnp.arange(1, lags.shape[-3] + 1, dtype=lags.dtype)[:, None, None]
        return jnp.where(self.free, lags.reshape(value.shape), self.start)


def spectral_radius(lags: Float[Array, "... lags n n"]) -> Float[Array, "..."]:
    count, size = lags.shape[-3:-1]
    top = lags.swapaxes(-3, -2).reshape(*lags.shape[:-3], size, count * size)
    companion = linalg.block([[top], [jnp.eye((count - 1) * size, count * size, dtype=lags.dtype)]])
    return jnp.abs(jnp.linalg.eigvals(companion)).max(-1)


class Simplex(Transform):
    """The free entries of a distribution share what the held ones leave. The last is the others' reference."""

    event_axes: int = eqx.field(static=True)

    def _rows(self, values: Any) -> Any:
        return values.reshape(*values.shape[: -self.event_axes], -1)

    def _reference(self, xp: Any) -> Any:
        free = self._rows(self.free)
        return free & (xp.cumsum(free, -1) == free.sum(-1, keepdims=True))

    def live(self) -> np.ndarray:
        return np.asarray(self.free) & ~self._reference(np).reshape(self.free.shape)

    def forward(self, raw: Array) -> Array:
        free, start = self._rows(self.free), self._rows(self.start)
        shares = jax.nn.softmax(jnp.where(free, self._rows(raw), jnp.finfo(raw.dtype).min))
        return jnp.where(free, shares * (1 - jnp.where(free, 0, start).sum(-1, keepdims=True)), start).reshape(
            raw.shape
        )

    def inverse(self, value: Array) -> Array:
        logs = jnp.maximum(jnp.log(self._rows(value)), -_MOST_LOG_ODDS)
        return (logs - jnp.where(self._reference(jnp), logs, 0).sum(-1, keepdims=True)).reshape(value.shape)


class Covariance(Transform):
    """`U diag(pivots) U'`, with U unit upper triangular and each pivot above its floor.

    A pivot is a coordinate's variance given the *later* ones, so that y's own covariance never depends on x's.
    """

    scale: Float[Array, " n"]
    floor: Float[Array, " n"]
    null: Bool[Array, "... n"]  # the pivots of a singular start, which stay zero
    all_free: bool = eqx.field(static=True)

    def live(self) -> np.ndarray:
        return np.triu(np.asarray(self.free) & ~np.asarray(self.null)[..., None, :])

    def reach(self) -> np.ndarray:
        return np.where(np.eye(len(self.scale)), 1.0, 0.1)

    def forward(self, raw: Array) -> Array:
        pivots = jnp.where(self.null, 0, self.floor + self.scale**2 * jnp.exp(linalg.diagonal(raw)))
        upper = jnp.triu(raw, 1) * self.scale[:, None] / self.scale + jnp.eye(len(self.scale), dtype=raw.dtype)
        if self.all_free:
            return linalg.symmetric(linalg.matmul(upper * pivots[..., None, :], upper.mT))

        def add_column(cov: Array, j: Array) -> tuple[Array, None]:
            """A held entry decides its factor: whatever makes up what the later columns have left."""
            left = (self.start - cov)[..., j]
            pivot = jnp.where(self.free[..., j, j], pivots[..., j], left[..., j])[..., None]
            safe = jnp.where(pivot == 0, 1, pivot)
            index = jnp.arange(len(self.scale))
            column = jnp.where(self.free[..., j] | (index >= j), upper[..., j], left / safe)
            return cov + pivot[..., None] * linalg.outer(column, column), None

        cov = jax.lax.scan(add_column, jnp.zeros_like(raw), jnp.arange(len(self.scale)), reverse=True)[0]
        return jnp.where(self.free, linalg.symmetric(cov), self.start)

    def inverse(self, value: Array) -> Array:
        lower, _, pivots = linalg.ldl(value[..., ::-1, ::-1])
        excess = jnp.maximum(pivots[..., ::-1] - self.floor, 1e-4 * self.floor + jnp.finfo(value.dtype).tiny)
        upper = lower[..., ::-1, ::-1] * self.scale / self.scale[:, None]
        return jnp.where(jnp.eye(len(self.scale), dtype=bool), jnp.log(excess / self.scale**2)[..., None], upper)


def pivots_of(cov: np.ndarray) -> np.ndarray:
    """`Covariance`'s pivots, for concrete values, with no compilation."""
    rest, pivots = np.array(cov, float), np.zeros(cov.shape[:-1])
    for j in reversed(range(cov.shape[-1])):
        lost = rest[..., j, j] <= 4 * cov.shape[-1] * np.finfo(cov.dtype).eps * cov[..., j, j]
        pivots[..., j] = np.where(lost, 0, rest[..., j, j])
        rest = (
            rest - rest[..., j, None] * rest[..., None, j, :] / np.where(lost, np.inf, pivots[..., j])[..., None, None]
        )
    return pivots


class Constrained(Transform):
    """Any NumPyro constraint."""

    bijection: Any

    def live(self) -> np.ndarray:
        shape = self.bijection.inverse_shape(self.start.shape)
        if self.bijection.codomain.event_dim == 0:
            return np.asarray(self.free)
        if not np.all(self.free):
            raise ValueError("fixed holds some entries of a parameter whose constraint ties them. Fix all or none.")
        return np.ones(shape, bool)

    def forward(self, raw: Array) -> Array:
        return jnp.where(self.free, self.bijection(raw), self.start)

    def inverse(self, value: Array) -> Array:
        return self.bijection.inv(value)

    def reach(self) -> float:
        return 0.5
