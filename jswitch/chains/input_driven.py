import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jswitch.chains.base import Chain, log_stationary
from jswitch.parameters import Kind, parameter
from jswitch.parameters.component import Regressors, read_regressors
from jswitch.parameters.declared import Parameter
from jswitch.recursions import linalg
from jswitch.recursions.linalg import aligned
from jswitch.recursions.logspace import safe_log
from jswitch.series.arrays import Values, to_numbers


class InputDrivenChain(Chain):
    """Transition probabilities are a logistic function of the inputs.

    `p(k at row t | j at row t - 1) = softmax over k of (logits[j, k] + weights[j, k] . inputs[t])`

    Row `t` of the inputs drives the move *into* row `t`. To drive it by the value of the row before, shift that
    column down by one. The chain and the model share one table of inputs, and `regressors` gives each its own columns.
    Only differences along `k` matter, so a fit leaves the last destination's logits and weights as they are.

    Args:
        logits: `(K, K)`, indexed `[from, to]`.
        weights: `(K, K, n)`, for n inputs.
        initial: `(K,)`, the law of row 0's regime. By default the stationary law of row 0's own matrix.
        regressors: The numbers of the inputs that drive the moves, if not all. The other weights are zero, and stay so.

    Example:
        >>> chain = js.InputDrivenChain([[2.0, 0], [-2, 0]], [[[1.0], [0]], [[0.5], [0]]])
        >>> chain.transition_at([-2.0])[0].tolist()
        [0.5, 0.5]
    """

    logits: Float[Array, "K K"] = parameter(Kind.NUMBER, "regime", "regime", slopes=("weights",))
    weights: Float[Array, "K K n"] = parameter(Kind.SLOPE, "regime", "regime", "input")
    initial: Float[Array, " K"] | None = parameter(Kind.PROBABILITIES, "regime", initial=True)
    regressors: tuple[int, ...] | None = eqx.field(static=True, default=None)

    def __init__(
        self,
        logits: Parameter,
        weights: Parameter,
        initial: Values | None = None,
        *,
        regressors: Regressors | None = None,
    ) -> None:
        self.regressors = read_regressors(regressors)
        self._store({}, logits=logits, weights=weights, initial=initial)

    def transition_at(self, inputs: Values) -> Float[Array, "... K K"]:
        """The transition matrix for one row of inputs `(n,)`, or one for each row of a grid `(..., n)`.

        With a single input, a number is one row, and a list of several numbers is a grid.
        """
        if self._varies_with_time:
            raise ValueError("chain has PerStep parameters, so inputs alone give no matrix. Use one row's values.")
        rows, count = jnp.asarray(to_numbers("inputs", inputs)), self._size("input")
        rows = rows[..., None] if count == 1 and rows.shape[-1:] != (1,) else rows
        if rows.shape[-1:] != (count,):
            raise ValueError(f"inputs has shape {rows.shape}, but each row must have the chain's {count} inputs.")
        return jnp.exp(self._log_moves(rows[..., None, None, :]))

    def _log_moves(self, inputs: Array) -> Array:
        weights, inputs = aligned(self.weights, inputs.astype(self.weights.dtype))
        return jax.nn.log_softmax(linalg.add(self.logits, (weights * inputs).sum(-1)), axis=-1)

    def _log_initial(self, inputs: Array) -> Array:
        return log_stationary(self._log_moves(inputs)) if self.initial is None else safe_log(self.initial)

    def _structural(self) -> dict[str, np.ndarray]:
        last = np.arange(self.num_regimes) == self.num_regimes - 1
        return {"logits": last, "weights": last[:, None] | self._unread_inputs().get("weights", False)}
