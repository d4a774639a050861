from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jswitch.chains.base import ChainSketch
from jswitch.chains.softmax import SoftmaxChain, logits_of
from jswitch.limits import UnsupportedError
from jswitch.parameters import Kind, parameter
from jswitch.parameters.declared import Parameter
from jswitch.parameters.kinds.moves import Logits
from jswitch.recursions import linalg
from jswitch.recursions.logspace import safe_log
from jswitch.series.arrays import Values, as_floats
from jswitch.series.timeline import Row


class StateDrivenChain(SoftmaxChain):
    """Where the state is decides the next regime, as in a recurrent switching linear system.

    `p(k at row t | j at row t - 1) = softmax over k of (logits[j, k] + weights[j, k] . x[t-1])`

    It goes with any model that has a state. Inference is exact with recorded states, and otherwise `Collapse()` filters
    and `ExpectationPropagation()` smooths. Only differences along `k` matter, so a fit leaves the logits and weights of
    each row's last possible destination as they are. For a start from data, give a model's `from_data` this class as
    its `chain`.

    Args:
        logits: `(K, K)`, indexed `[from, to]`. One of `-inf` forbids a move, also in a fit.
        weights: `(K, K, m)`, for a state of size m.
        initial: `(K,)`, the law of row 0's regime. By default all are equally likely.

    Example:
        >>> chain = js.StateDrivenChain([[6.0, 0], [-6, 0]], [[[-4.0], [0]], [[-4.0], [0]]])
        >>> chain.transition_at([1.5])[0].tolist()
        [0.5, 0.5]
    """

    logits: Float[Array, "K K"] = parameter(Logits(), "regime", "regime", slopes=("weights",))
    weights: Float[Array, "K K m"] = parameter(Kind.SLOPE, "regime", "regime", "x")
    initial: Float[Array, " K"] | None = parameter(Kind.PROBABILITIES, "regime", initial=True)

    def __init__(self, logits: Parameter, weights: Parameter, initial: Values | None = None) -> None:
        self._store({}, logits=logits, weights=weights, initial=initial)

    def transition_at(self, state: Values) -> Float[Array, "... K K"]:
        """The transition matrix out of one state `(m,)`, or out of each state of a grid `(..., m)`.

        With a state of size one, a number is one state, and a list of several numbers is a grid.
        """
        if self._varies_with_time:
            raise ValueError("chain has PerStep parameters, so a state alone gives no matrix. Use one row's values.")
        if self.batch_shape:
            raise ValueError("chain is a batch. Use jax.vmap, or pick one with jax.tree.map.")
        states, size = jnp.asarray(as_floats("state", state)), self._size("x")
        states = states[..., None] if size == 1 and states.shape[-1:] != (1,) else states
        if states.shape[-1:] != (size,):
            raise ValueError(f"state has shape {states.shape}, but the chain reads a state of size {size}.")
        return jnp.exp(self._log_moves_from(states[..., None, None, :]))

    @property
    def _gates(self) -> Float[Array, "K K m"] | None:
        return self.weights if self.num_regimes > 1 else None

    def _log_moves_from(self, state: Array) -> Array:
        weights, state = linalg.aligned(self.weights, state.astype(self.weights.dtype))
        return jax.nn.log_softmax(linalg.add(self.logits, (weights * state).sum(-1)), axis=-1)

    def _log_moves(self, inputs: Array) -> Array:
        if self.num_regimes > 1:
            raise UnsupportedError(
                "chain is a StateDrivenChain, whose moves depend on the state, and this needs moves that do not. "
                "chain.transition_at(state) gives the matrix at one state, which a MarkovChain can take."
            )
        return jnp.zeros_like(self.logits)

    def _log_moves_into(self, row: Row) -> Array:
        return self._log_moves(row.inputs) if row.past_x is None else self._log_moves_from(row.past_x[0])

    def _log_initial(self, inputs: Array) -> Array:
        equal = jnp.full(self.num_regimes, -np.log(self.num_regimes), self.logits.dtype)
        return equal if self.initial is None else safe_log(self.initial)

    @classmethod
    def _from_sketch(cls, sketch: ChainSketch, **options: Any) -> Self:
        """One that ignores the state."""
        moves = sketch.transition
        weights = np.zeros((*moves.shape, sketch.state_dim), moves.dtype)
        logits = logits_of(moves, np.ones(moves.shape, bool))
        arguments: dict[str, Any] = {"logits": logits, "weights": weights, "initial": sketch.initial}
        return cls(**arguments | options)
