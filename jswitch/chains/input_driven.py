from collections.abc import Iterator
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jswitch.chains.base import ChainSketch, log_stationary, stationary_rule
from jswitch.chains.softmax import SoftmaxChain, logits_of
from jswitch.chains.with_inputs import ChainWithInputs, read_allowed
from jswitch.parameters import Kind, PerStep, parameter
from jswitch.parameters.component import Regressors
from jswitch.parameters.declared import Parameter, Rule, array_of
from jswitch.parameters.kinds.moves import Logits
from jswitch.recursions import linalg
from jswitch.recursions.linalg import aligned
from jswitch.recursions.logspace import safe_log
from jswitch.series.arrays import Values, as_floats, namespace


class InputDrivenChain(SoftmaxChain, ChainWithInputs):
    """Transition probabilities are a logistic function of the inputs.

    `p(k at row t | j at row t - 1) = softmax over k of (logits[j, k] + weights[j, k] . inputs[t])`

    Row `t` of the inputs drives the move *into* row `t`. To drive it by the value of the row before, shift that
    column down by one. The chain and the model share one table of inputs, and `regressors` gives each its own columns.
    Only differences along `k` matter, so a fit leaves the logits and weights of each row's last possible
    destination as they are. For a start from data, give a model's `from_data` this class as its `chain`.

    Args:
        logits: `(K, K)`, indexed `[from, to]`. One of `-inf` forbids a move, also in a fit.
        weights: `(K, K, n)`, for n inputs.
        initial: `(K,)`, the law of row 0's regime. By default the stationary law of row 0's own matrix.
        regressors: The inputs that drive the moves, by number or by name, if not all. The other weights are zero, and
            stay so. With names, `weights` needs only a column for each, and may be left out to start at zero.
        allowed: `(K, K)` flags. The logits of the other moves are made `-inf`.

    Example:
        >>> chain = js.InputDrivenChain([[2.0, 0], [-2, 0]], [[[1.0], [0]], [[0.5], [0]]])
        >>> chain.transition_at([-2.0])[0].tolist()
        [0.5, 0.5]
    """

    logits: Float[Array, "K K"] = parameter(Logits(), "regime", "regime", slopes=("weights",))
    weights: Float[Array, "K K n"] = parameter(Kind.SLOPE, "regime", "regime", "input")
    initial: Float[Array, " K"] | None = parameter(Kind.PROBABILITIES, "regime", initial=True)
    regressors: tuple[int, ...] | tuple[str, ...] | None = eqx.field(static=True, default=None)

    def __init__(
        self,
        logits: Parameter,
        weights: Parameter | None = None,
        initial: Values | None = None,
        *,
        regressors: Regressors | None = None,
        allowed: Values | None = None,
    ) -> None:
        values = as_floats("logits", array_of(logits))
        if allowed is not None and values.ndim >= 2:
            flags = np.broadcast_to(read_allowed(allowed, values.shape[-1]), values.shape)
            values = namespace(values).where(flags, values, -np.inf)
        if (weights := self._take_regressors(regressors, weights, values)) is None:
            raise TypeError("weights is missing. Pass (K, K, n) of them, or the names of the inputs as regressors=.")
        logits = PerStep(values) if isinstance(logits, PerStep) else values
        self._store({}, logits=logits, weights=weights, initial=initial)
        if initial is None and not isinstance(logits, PerStep):
            self._warn_of_unreachable_regimes(values > -np.inf, "logits")

    def transition_at(self, inputs: Values) -> Float[Array, "... K K"]:
        """The transition matrix for one row of inputs `(n,)`, or one for each row of a grid `(..., n)`.

        With a single input, a number is one row, and a list of several numbers is a grid.
        """
        return jnp.exp(self._log_moves(self._grid_of(inputs)[..., None, None, :]))

    def _log_moves(self, inputs: Array) -> Array:
        weights, inputs = aligned(self.weights, inputs.astype(self.weights.dtype))
        return jax.nn.log_softmax(linalg.add(self.logits, (weights * inputs).sum(-1)), axis=-1)

    def _log_initial(self, inputs: Array) -> Array:
        return log_stationary(self._log_moves(inputs)) if self.initial is None else safe_log(self.initial)

    def _rules(self) -> Iterator[Rule]:
        yield from super()._rules()
        if self.initial is None and not isinstance(self.logits, PerStep):
            (rule,) = stationary_rule("logits")
            yield rule._replace(holds=lambda xp, logits: rule.holds(xp, logits > -np.inf))

    @classmethod
    def _from_sketch(cls, sketch: ChainSketch, **options: Any) -> Self:
        """One that ignores its inputs."""
        moves = sketch.transition
        allowed = read_allowed(options.get("allowed"), len(moves))
        weights, logits = np.zeros((*moves.shape, sketch.num_inputs), moves.dtype), logits_of(moves, allowed)
        arguments: dict[str, Any] = {"logits": logits, "weights": weights, "initial": sketch.initial_for(allowed)}
        return cls(**arguments | options)
