"""The nonlinear form that follows from independent columns, and the sampler that follows from any."""

import dataclasses
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int, PRNGKeyArray, PyTree

from jswitch.models.column_law import ColumnLaw
from jswitch.models.parts import Columns, JointSampler, NonlinearForm, Observing, Parts, Pick
from jswitch.models.structure import Structure
from jswitch.recursions.gaussian import Gaussian
from jswitch.recursions.scans import take
from jswitch.series.timeline import Row


def of_regime(tables: PyTree, regime: Int[Array, ""]) -> PyTree:
    """The entries of tables with one axis for the regimes, which has size one where they share a value."""
    return jax.tree.map(lambda table: table[regime if len(table) > 1 else 0], tables)


def form_of(columns: Columns, first_state: Callable[[Row], Gaussian], num_columns: int) -> NonlinearForm:
    def dynamics(row: Row, regime: Array, state: Array) -> Gaussian:
        step = of_regime(take(columns.step(row), 0), regime)
        return Gaussian(step.move_mean(state), step.noise_cov)

    def emission(row: Row, regime: Array, state: Array) -> ColumnLaw:
        loadings, offsets, dispersion = of_regime(columns.tables(row), regime)
        return ColumnLaw(columns.family, offsets + (loadings * state[None]).sum(1), dispersion)

    observing = Observing(discrete_columns=tuple(range(num_columns)) if columns.family.support else ())
    return NonlinearForm(
        lambda row, regime: of_regime(first_state(row), regime), dynamics, emission, observing, columns
    )


def with_nonlinear_sampler(parts: Parts, structure: Structure) -> Parts:
    """The parts, with a sampler from any nonlinear form, unless they say why there is none."""
    if (form := parts._get(NonlinearForm)) is None or parts.sampler is not None:
        return parts

    def noise(key: PRNGKeyArray, dtype: np.dtype) -> tuple[Array, PRNGKeyArray]:
        state_key, key = jax.random.split(key)
        return jax.random.normal(state_key, (structure.state_dim,), dtype), key

    def draw(noise: tuple[Array, PRNGKeyArray], pick: Pick, row: Row, first: bool) -> tuple[Array, Array]:
        assert row.past_x is not None
        regimes = jnp.arange(structure.num_labels, dtype=np.int32)
        regime = pick(regimes if first else regimes[None])
        state = (form.initial(row, regime) if first else form.dynamics(row, regime, row.past_x[0])).draw(noise[0])
        return state, form.emission(row, regime, state).draw(noise[1], row.y)

    return dataclasses.replace(parts, sampler=JointSampler(draw, noise))
