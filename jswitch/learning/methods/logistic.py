"""EM's step for an `InputDrivenChain`: one damped Newton step of a weighted logistic regression for each regime."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jswitch.chains.input_driven import InputDrivenChain
from jswitch.learning.methods.newton import newton_move
from jswitch.recursions.linalg import einsum
from jswitch.recursions.trellis import Trellis


class LogisticSums(NamedTuple):
    """Derivatives of the expected log-probability of the moves, in `coefficients`; the second one negated."""

    slope: Float[Array, "K K f"]
    curvature: Float[Array, "K K f K f"]


def coefficients(chain: InputDrivenChain, centre: np.ndarray) -> Float[Array, "K K f"]:
    """The logits at the inputs' centre, then the weights."""
    return jnp.concatenate(
        [(chain.logits + (chain.weights * centre[None, None]).sum(-1))[..., None], chain.weights], -1
    )


def logistic_sums(
    chain: InputDrivenChain,
    trellis: Trellis,
    moves: Float[Array, "steps edges nodes"],
    inputs: Float[Array, "steps n"],
    centre: np.ndarray,
) -> LogisticSums:
    left, reached = np.eye(chain.num_regimes, dtype=moves.dtype)[trellis.labels[-2:]]
    counts = einsum("tes,esj,esk->tjk", moves, left, reached)
    probs, visits = jax.vmap(chain.transition_at)(inputs), counts.sum(-1, keepdims=True)
    features = jnp.concatenate([jnp.ones_like(inputs[:, :1]), inputs - centre[None]], 1)
    spread = (visits * probs)[..., None] * (
        np.eye(chain.num_regimes, dtype=moves.dtype)[None, None] - probs[:, :, None]
    )
    return LogisticSums(
        einsum("tjk,tf->jkf", counts - visits * probs, features),
        einsum("tjkl,tf,tg->jkflg", spread, features, features),
    )


def with_first_row(
    sums: LogisticSums,
    chain: InputDrivenChain,
    probs: Float[Array, " K"],
    inputs: Float[Array, " n"],
    centre: np.ndarray,
) -> LogisticSums:
    """Add the slope of a stationary first regime."""

    def score(logits: Array) -> Array:
        return (probs * jnp.where(probs > 0, chain._with({"logits": logits})._log_initial(inputs), 0)).sum()

    features = jnp.concatenate([jnp.ones(1, inputs.dtype), inputs - centre])
    return sums._replace(slope=sums.slope + jax.grad(score)(chain.logits)[..., None] * features[None, None])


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
