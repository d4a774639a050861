"""Helpers for writing a model's linear-Gaussian form, and the regressions of its M-step."""

import jax.numpy as jnp
from jaxtyping import Array

from jswitch.models.base import Model
from jswitch.models.linear_parts import residual_matrix
from jswitch.recursions.kalman import LinearStep

LinearModel = Model  # as the released guides call a model with a linear form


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
    return linear_step(None, model.table("initial_mean", 1), weights, model.table("initial_cov", 1))


def residual(step: LinearStep, count: int | None = None) -> Array:
    """The matrix that takes `(z[t], z[t-1], inputs[t], 1)` to the noise in the last `count` coordinates."""
    size = step.offset.shape[-1]
    dynamics = step.dynamics if step.dynamics.shape[-1] else jnp.zeros((size, size), step.offset.dtype)
    return residual_matrix(step._replace(dynamics=dynamics))[..., size - (count or size) :, :]
