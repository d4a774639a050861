"""The sampler that follows from a nonlinear form."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from jswitch.models.parts import JointSampler, NonlinearForm, Parts, Pick
from jswitch.models.structure import Structure
from jswitch.series.timeline import Row


def with_nonlinear_sampler(parts: Parts, structure: Structure) -> Parts:
    """The parts, with a sampler from any nonlinear form, unless they say why there is none."""
    if (form := parts._get(NonlinearForm)) is None or parts.sampler is not None:
        return parts

    def noise(key: PRNGKeyArray, dtype: np.dtype) -> tuple[Array, PRNGKeyArray]:
        state_key, key = jax.random.split(key)
        return jax.random.normal(state_key, (structure.state_dim,), dtype), key

    def draw(noise: tuple[Array, PRNGKeyArray], pick: Pick, row: Row, first: bool) -> tuple[Array, Array]:
        assert row.past_x is not None
        regimes = jnp.arange(structure.num_regimes, dtype=np.int32)
        regime = pick(regimes if first else regimes[None])
        state = (form.initial(row, regime) if first else form.dynamics(row, regime, row.past_x[0])).draw(noise[0])
        return state, form.emission(row, regime, state).draw(noise[1], row.y)

    return dataclasses.replace(parts, sampler=JointSampler(draw, noise))
