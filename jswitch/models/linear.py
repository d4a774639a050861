"""Densities, draws and the M-step's regression for any model with a linear-Gaussian form."""

import abc
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray

from jswitch.models.base import Model, Pick
from jswitch.recursions import gaussian, linalg
from jswitch.recursions.kalman import LinearStep
from jswitch.series.timeline import Row


class LinearModel(Model):
    @property
    def _linear(self) -> bool:
        return True

    @abc.abstractmethod
    def _linear_step(self) -> LinearStep: ...

    @abc.abstractmethod
    def _linear_start(self) -> LinearStep: ...

    def _log_density(self, row: Row) -> Array:
        return self._density(self._linear_step(), row, row.y, row.past_y[::-1].ravel())

    def _initial_log_density(self, row: Row) -> Array:
        return self._density(self._linear_start(), row, row.y, row.y[:0])

    def _joint_log_density(self, row: Row) -> Array:
        assert row.x is not None and row.past_x is not None
        previous = self._stack(row.past_x, row.past_y)
        return self._density(self._linear_step(), row, jnp.concatenate([row.x, row.y]), previous)

    def _initial_joint_log_density(self, row: Row) -> Array:
        assert row.x is not None
        return self._density(self._linear_start(), row, jnp.concatenate([row.x, row.y]), row.y[:0])

    def _density(self, step: LinearStep, row: Row, value: Array, previous: Array) -> Array:
        """The density of the last coordinates of z, given the last ones of the z before."""
        previous = previous if self._reads_observations or self.state_dim else previous[:0]
        step = last_rows(step, len(value))
        dynamics = step.dynamics[..., step.dynamics.shape[-1] - len(previous) :]
        values = jnp.concatenate([value, previous, row.inputs, jnp.ones(1, value.dtype)])
        return gaussian.regression_log_density(_residual(step._replace(dynamics=dynamics)), step.cov, values)

    def _noise(self, key: PRNGKeyArray, dtype: Any) -> Array:
        return jax.random.normal(key, (self.state_dim + self.observation_dim,), dtype)

    def _draw(self, noise: Array, pick: Pick, row: Row, first: bool) -> tuple[Array, Array]:
        assert row.past_x is not None
        step = pick(self._linear_start() if first else self._linear_step())
        z = step.mean(row.y[:0] if first else self._stack(row.past_x, row.past_y), row.inputs)
        if not (first and self._warmup):
            z += linalg.matvec(step.loading, linalg.matvec(linalg.root(step.noise_cov), noise))
        return z[: self.state_dim], jnp.where(jnp.isnan(row.y), z[-self.observation_dim :], row.y)


def linear_step(dynamics: Array | None, offset: Array, weights: Array, noise_cov: Array) -> LinearStep:
    """A step whose noise enters as it is. With no `dynamics` it is the law of a first row."""
    lead, size = (1,) * (offset.ndim - 1), offset.shape[-1]
    dynamics = jnp.zeros((*lead, size, 0), offset.dtype) if dynamics is None else dynamics
    return LinearStep(
        dynamics, offset, weights, jnp.eye(size, dtype=offset.dtype).reshape(*lead, size, size), noise_cov
    )


def last_rows(step: LinearStep, count: int) -> LinearStep:
    dynamics, weights, loading = (matrix[..., -count:, :] for matrix in (step.dynamics, step.weights, step.loading))
    return LinearStep(dynamics, step.offset[..., -count:], weights, loading, step.noise_cov)


def residual(step: LinearStep, count: int | None = None) -> Array:
    """The matrix that takes `(z[t], z[t-1], inputs[t], 1)` to the noise in the last `count` coordinates."""
    size = step.offset.shape[-1]
    dynamics = step.dynamics if step.dynamics.shape[-1] else jnp.zeros((size, size), step.offset.dtype)
    return _residual(step._replace(dynamics=dynamics))[..., size - (count or size) :, :]


def _residual(step: LinearStep) -> Array:
    identity = jnp.eye(step.offset.shape[-1], dtype=step.offset.dtype)
    return linalg.block([[identity, -step.dynamics, -step.weights, -step.offset[..., None]]])
