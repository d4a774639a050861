"""The density and the sampler that follow from a linear-Gaussian form."""

import dataclasses
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from jswitch.models.parts import Density, JointSampler, LinearForm, Parts, Pick
from jswitch.models.structure import Structure
from jswitch.recursions import gaussian, linalg
from jswitch.recursions.kalman import LinearStep
from jswitch.series.timeline import Row


def with_derived_parts(parts: Parts, structure: Structure) -> Parts:
    """The parts, with a density and a sampler from any linear form, unless they have their own."""
    if (form := parts._get(LinearForm)) is None:
        return parts
    density, sampler = LinearDensity.of(form, structure), linear_sampler(form, structure)
    return dataclasses.replace(parts, density=parts.density or density, sampler=parts.sampler or sampler)


@dataclasses.dataclass(frozen=True, kw_only=True)
class LinearDensity(Density):
    """A Gaussian density, which for many rows is one matrix product."""

    form: LinearForm
    structure: Structure

    @classmethod
    def of(cls, form: LinearForm, structure: Structure) -> "LinearDensity":
        def of_row_0(row: Row) -> Array:
            return _regression(form.initial(), structure.observation_dim, 0)(row.y, [], row.inputs)

        return cls(lambda row: _of_later_rows(form, structure)(row), of_row_0, form=form, structure=structure)

    @property
    def _serves_row_0(self) -> bool:
        return self.form._serves_row_0

    def _of_many_rows(self) -> Callable[[Row], Array]:
        return _of_later_rows(self.form, self.structure)

    def _with_recorded_state(self, row: Row, first: bool) -> Array:
        assert row.x is not None and row.past_x is not None
        step, previous = (self.form.initial(), []) if first else (self.form.step(), [stack_z(row.past_x, row.past_y)])
        if (size := self.structure.z_size) > (newest := len(row.x) + len(row.y)):
            step = step._through(np.eye(size, dtype=row.y.dtype)[np.r_[: len(row.x), size - len(row.y) : size]])
        density = _regression(step, newest, sum(map(len, previous)))
        return density(jnp.concatenate([row.x, row.y]), previous, row.inputs)


def _of_later_rows(form: LinearForm, structure: Structure) -> Callable[[Row], Array]:
    """The density of y given earlier observations, for one row or a block of them."""
    step, q = form.step(), structure.observation_dim
    lags = structure.lags[0] if structure.reads_observations or structure.state_dim else 0
    density = _regression(step, q, lags * q)

    def of_rows(rows: Row) -> Array:
        table = density(rows.y, [rows.past_y[..., -lag, :] for lag in range(1, lags + 1)], rows.inputs)
        # This leaves out the past state, so it is no density at all if y reads it.
        return jnp.where(ignores_past_state(step, structure), table, jnp.nan) if structure.state_dim else table

    return of_rows


def _regression(step: LinearStep, size: int, earlier: int) -> Callable[[Array, list[Array], Array], Array]:
    """The density of the last `size` coordinates of z, given the last `earlier` of the z before, and the inputs."""
    step = step.last_rows(size)
    step = step._replace(dynamics=step.dynamics[..., step.dynamics.shape[-1] - earlier :])
    density = gaussian.regression_log_density(residual_matrix(step), step.cov)
    return lambda value, previous, inputs: density([value, *previous, inputs])


def ignores_past_state(step: LinearStep, structure: Structure) -> Bool[Array, ""]:
    """Whether y does not depend on the state of the row before."""
    return (step.dynamics[..., -structure.observation_dim :, : structure.state_size] == 0).all()


def linear_sampler(form: LinearForm, structure: Structure) -> JointSampler:
    m, q = structure.state_dim, structure.observation_dim

    def noise(key: PRNGKeyArray, dtype: np.dtype) -> Array:
        return jax.random.normal(key, (m + q,), dtype)

    def draw(noise: Array, pick: Pick, row: Row, first: bool) -> tuple[Array | None, Array]:
        assert row.past_x is not None
        step = pick(form.initial() if first else form.step())
        z = step.mean(row.y[:0] if first else stack_z(row.past_x[:, :m], row.past_y), row.inputs)
        if not (first and structure.conditioned_rows):
            z += linalg.matvec(step.loading, linalg.matvec(linalg.root(step.noise_cov), noise))
        # A state with a law of its own is drawn from that, so that it follows a y that is given.
        return None if structure.y_ignores_state else z[:m], z[-q:]

    return JointSampler(draw, noise)


def residual_matrix(step: LinearStep) -> Array:
    """The matrix that takes `(z[t], z[t-1], inputs[t], 1)` to the step's noise."""
    identity = jnp.eye(step.offset.shape[-1], dtype=step.offset.dtype)
    return linalg.block([[identity, -step.dynamics, -step.weights, -step.offset[..., None]]])


def stack_z(past_x: Float[Array, "lags m"], past_y: Float[Array, "lags q"]) -> Float[Array, " d"]:
    """z, from the latest values of x and y."""
    return jnp.concatenate([past_x.ravel(), past_y[::-1].ravel()])
