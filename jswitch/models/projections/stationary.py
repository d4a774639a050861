"""The long-run moments of a linear step that switches."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jswitch.chains.base import Chain, stationary
from jswitch.recursions import linalg, moments
from jswitch.recursions.gaussian import Affine, Gaussian, merge
from jswitch.recursions.logspace import share
from jswitch.recursions.trellis import build_trellis, dense_sources


def long_run(chain: Chain | None, num_labels: int, step: Affine) -> tuple[Gaussian, Bool[Array, ""]]:
    """The mean and covariance given each label, and whether they exist. A step that all labels share needs no chain."""
    dtype = step.offset.dtype
    law, origin = (jnp.ones(1, dtype), jnp.ones((1, 1), dtype)) if chain is None else _looking_back(chain, dtype)
    trellis = build_trellis(dense_sources(len(law)), num_labels)
    step = Affine(*(trellis.on_edges(table, 2) for table in step))

    # The step is stable exactly when unit noise leaves a positive, finite variance in every direction.
    unit = Affine(step.dynamics, jnp.zeros_like(step.offset), jnp.eye(step.offset.shape[-1], dtype=dtype))
    response = moments.fixed_point(trellis, origin, unit).cov
    stable = linalg.is_semidefinite(response).all() & (jnp.abs(response).max() * jnp.finfo(dtype).eps < 1e-2)

    laws = moments.fixed_point(trellis, origin, step)
    if len(law) == num_labels:
        return laws, stable
    weights, laws = jax.tree.map(lambda values: values.reshape(-1, num_labels, *values.shape[1:]), (law, laws))
    weights = jnp.where(weights.sum(0) > 0, weights, 1)
    return merge(weights / weights.sum(0), laws), stable


def _looking_back(chain: Chain, dtype: np.dtype) -> tuple[Float[Array, " states"], Float[Array, "states states"]]:
    """The chain's long-run law, and that of the state before each one."""
    no_inputs = jnp.zeros(0, dtype)
    matrix = chain._matrix(no_inputs)
    law = stationary(matrix)
    law = jnp.where(jnp.isfinite(law).all(), law, jnp.exp(chain._log_initial(no_inputs)))
    flows = jnp.where(law > 0, law[:, None], 1) * matrix
    return law, share(flows, flows.sum(0))
