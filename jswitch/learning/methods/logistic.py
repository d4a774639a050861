"""EM's step for an `InputDrivenChain`: one damped Newton step of a weighted logistic regression for each regime."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jswitch.chains.input_driven import InputDrivenChain
from jswitch.chains.with_inputs import ChainWithInputs
from jswitch.learning.methods.newton import newton_move
from jswitch.recursions.linalg import einsum


class LogisticSums(NamedTuple):
    """Derivatives of the expected log-probability of the moves, in `coefficients`; the second one negated."""

    slope: Float[Array, "K K f"]
    curvature: Float[Array, "K K f K f"]


def coefficients(chain: ChainWithInputs, centre: np.ndarray) -> Float[Array, "K K f"]:
    """The logits or log-rates at the inputs' centre, then the weights."""
    offsets = chain._offsets[..., None]
    weights = offsets[..., :0] if chain.weights is None else chain.weights
    return jnp.concatenate([offsets + (weights * centre[None, None]).sum(-1, keepdims=True), weights], -1)


def features_of(inputs: Float[Array, "steps n"], centre: np.ndarray) -> Float[Array, "steps f"]:
    """What the `coefficients` multiply. A chain with no weights has an empty centre."""
    return jnp.pad(inputs[:, : len(centre)] - centre[None], ((0, 0), (1, 0)), constant_values=1)


def logistic_sums(
    chain: InputDrivenChain,
    counts: Float[Array, "steps K K"],
    inputs: Float[Array, "steps n"],
    centre: np.ndarray,
) -> LogisticSums:
    probs, visits = jax.vmap(chain.transition_at)(inputs), counts.sum(-1, keepdims=True)
    features = features_of(inputs, centre)
    spread = (visits * probs)[..., None] * (
        np.eye(chain.num_regimes, dtype=counts.dtype)[None, None] - probs[:, :, None]
    )
    return LogisticSums(
        einsum("tjk,tf->jkf", counts - visits * probs, features),
        einsum("tjkl,tf,tg->jkflg", spread, features, features),
    )


def with_first_row(
    sums: LogisticSums,
    chain: ChainWithInputs,
    probs: Float[Array, " K"],
    inputs: Float[Array, " n"],
    centre: np.ndarray,
) -> LogisticSums:
    """Add the slope of a stationary first regime."""

    def score(change: Array) -> Array:
        return (probs * jnp.where(probs > 0, chain._shifted(change)._log_initial(inputs), 0)).sum()

    slope = jax.grad(score)(jnp.zeros(sums.slope.shape[:2], sums.slope.dtype))
    return sums._replace(slope=sums.slope + slope[..., None] * features_of(inputs[None], centre)[None])


def sure_move(
    sums: LogisticSums, jacobian: Float[Array, "K K f size"], extent: Float[Array, " f"]
) -> Float[Array, " size"]:
    """A Newton step in the free numbers that is sure to climb. `extent` bounds the size of each feature in the data."""
    curvature = einsum("jkfa,jkflg,jlgb->ab", jacobian, sums.curvature, jacobian)
    step = newton_move(einsum("jkfa,jkf->a", jacobian, sums.slope), curvature)
    # Shortened like this, a step that moves no log-odds by more than `change` is sure to climb (Bach, 2010).
    moved = einsum("jkfa,a->jkf", jacobian, step)
    change = (abs(moved[:, :, None] - moved[:, None]) * extent[None, None, None]).sum(-1).max()
    return step * jnp.where(change > 1e-6, jnp.log1p(change) / change, 1)
