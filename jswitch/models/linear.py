"""Densities, draws and the M-step's regression for any model with a linear-Gaussian form."""

import abc
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, PRNGKeyArray

from jswitch.models.base import Model, Pick, stack_z
from jswitch.recursions import gaussian, linalg
from jswitch.recursions.kalman import LinearStep
from jswitch.series.arrays import is_traced
from jswitch.series.timeline import Row


class LinearModel(Model):
    @abc.abstractmethod
    def _linear_step(self) -> LinearStep: ...

    @abc.abstractmethod
    def _linear_start(self) -> LinearStep: ...

    def _log_density(self, row: Row) -> Array:
        return self._own_density()(row)

    def _density_of_many_rows(self) -> Callable[[Row], Array] | None:
        is_own = type(self)._log_density is LinearModel._log_density
        return self._own_density() if is_own and not self._structure.varies_with_time else None

    def _own_density(self) -> Callable[[Row], Array]:
        step, (lags, _) = self._linear_step(), self._structure.lags
        density = self._density(step, self.observation_dim, lags * self.observation_dim)

        def of_rows(rows: Row) -> Array:
            table = density(rows.y, [rows.past_y[..., -lag, :] for lag in range(1, lags + 1)], rows.inputs)
            # This leaves out the past state, so it is no density at all if y reads it.
            return jnp.where(self._ignores_past_state(step), table, jnp.nan) if self.state_dim else table

        return of_rows

    def _ignores_past_state(self, step: LinearStep) -> Bool[Array, ""]:
        return (step.dynamics[..., -self.observation_dim :, : self._structure.state_size] == 0).all()

    def _check_form(self) -> None:
        if not self.state_dim or not self._structure.markov or self.batch_shape or is_traced(self):
            return
        if not self._ignores_past_state(self._at(jnp.zeros((), int))._linear_step()):
            raise ValueError(
                f"model lets y depend on the previous x, but {type(self).__name__} gives _state_step, which is only "
                "for a model that does not. Remove that method, and Collapse() will serve it."
            )

    def _initial_log_density(self, row: Row) -> Array:
        return self._density(self._linear_start(), self.observation_dim, 0)(row.y, [], row.inputs)

    def _joint_log_density(self, row: Row, first: bool) -> Array:
        assert row.x is not None and row.past_x is not None
        step, previous = (
            (self._linear_start(), []) if first else (self._linear_step(), [stack_z(row.past_x, row.past_y)])
        )
        density = self._density(step, self.state_dim + self.observation_dim, sum(map(len, previous)))
        return density(jnp.concatenate([row.x, row.y]), previous, row.inputs)

    def _density(self, step: LinearStep, size: int, earlier: int) -> Callable[[Array, list[Array], Array], Array]:
        """Of the last `size` coordinates of z, given the last `earlier` ones of the z before, and the inputs."""
        earlier = earlier if self._structure.reads_observations or self.state_dim else 0
        step = step.last_rows(size)
        dynamics = step.dynamics[..., step.dynamics.shape[-1] - earlier :]
        density = gaussian.regression_log_density(_residual(step._replace(dynamics=dynamics)), step.cov)
        return lambda value, previous, inputs: density([value, *(previous if earlier else []), inputs])

    def _noise(self, key: PRNGKeyArray, dtype: np.dtype) -> Array:
        return jax.random.normal(key, (self.state_dim + self.observation_dim,), dtype)

    def _draw(self, noise: Array, pick: Pick, row: Row, first: bool) -> tuple[Array, Array]:
        assert row.past_x is not None
        step = pick(self._linear_start() if first else self._linear_step())
        z = step.mean(row.y[:0] if first else stack_z(row.past_x, row.past_y), row.inputs)
        if not (first and self._structure.conditioned_rows):
            z += linalg.matvec(step.loading, linalg.matvec(linalg.root(step.noise_cov), noise))
        return z[: self.state_dim], jnp.where(jnp.isnan(row.y), z[-self.observation_dim :], row.y)


def linear_step(dynamics: Array | None, offset: Array, weights: Array, noise_cov: Array) -> LinearStep:
    """A step whose noise enters as it is. With no `dynamics` it is the law of a first row."""
    lead, size = (1,) * (offset.ndim - 1), offset.shape[-1]
    dynamics = jnp.zeros((*lead, size, 0), offset.dtype) if dynamics is None else dynamics
    return LinearStep(
        dynamics, offset, weights, jnp.eye(size, dtype=offset.dtype).reshape(*lead, size, size), noise_cov
    )


def given_start(model: Model) -> LinearStep:
    """Row 0 of a model whose `initial_mean` and `initial_cov` are those of all of z."""
    weights = jnp.zeros((1, model._size("z"), model.input_dim), model._dtype)
    return linear_step(None, model._table("initial_mean", 1), weights, model._table("initial_cov", 1))


def residual(step: LinearStep, count: int | None = None) -> Array:
    """The matrix that takes `(z[t], z[t-1], inputs[t], 1)` to the noise in the last `count` coordinates."""
    size = step.offset.shape[-1]
    dynamics = step.dynamics if step.dynamics.shape[-1] else jnp.zeros((size, size), step.offset.dtype)
    return _residual(step._replace(dynamics=dynamics))[..., size - (count or size) :, :]


def _residual(step: LinearStep) -> Array:
    identity = jnp.eye(step.offset.shape[-1], dtype=step.offset.dtype)
    return linalg.block([[identity, -step.dynamics, -step.weights, -step.offset[..., None]]])
