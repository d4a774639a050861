import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jswitch.chains.base import Chain, recurrent_states, stationary
from jswitch.parameters import Kind, parameter
from jswitch.parameters.declared import Parameter
from jswitch.recursions import linalg
from jswitch.recursions.logspace import safe_log
from jswitch.recursions.scans import scan
from jswitch.series.arrays import SomeArray, Values, is_traced

# A run of two to this power rows is long enough to forget its start.
_DOUBLINGS = 50


class AuxiliaryChain(Chain):
    """A second hidden chain, of U states, selects the regimes' transition matrix.

    `p(v, k | u, j) = auxiliary_transition[u, v] transition[v, j, k]`

    A model's parameters may have regime axes of size K, or of size `U * K` to belong to each pair, numbered
    `auxiliary * K + regime`. The verbs take known auxiliary states as `auxiliary=`, and report `auxiliary_probs`.

    Args:
        auxiliary_transition: `(U, U)`, indexed `[from, to]`.
        transition: `(U, K, K)`, the regimes' matrix under the arriving auxiliary state.
        initial: `(U, K)`, the joint law of row 0. By default the stationary law.

    Example:
        >>> calm, restless = [[0.99, 0.01], [0.01, 0.99]], [[0.6, 0.4], [0.4, 0.6]]
        >>> js.AuxiliaryChain([[0.95, 0.05], [0.1, 0.9]], [calm, restless]).num_auxiliary
        2
    """

    auxiliary_transition: Float[Array, "U U"] = parameter(Kind.PROBABILITIES, "auxiliary", "auxiliary")
    transition: Float[Array, "U K K"] = parameter(Kind.PROBABILITIES, "auxiliary", "regime", "regime")
    initial: Float[Array, "U K"] | None = parameter(
        Kind.PROBABILITIES, "auxiliary", "regime", initial=True, event_axes=2
    )

    def __init__(self, auxiliary_transition: Parameter, transition: Parameter, initial: Values | None = None) -> None:
        self._store({}, auxiliary_transition=auxiliary_transition, transition=transition, initial=initial)
        matrices = self.auxiliary_transition, self.transition
        constant = not (is_traced(matrices) or self._varies_with_time)
        if initial is None and constant and not recurrent_states(np, _joint(*map(np.asarray, matrices))).any():
            raise ValueError("auxiliary_transition and transition have no single stationary law. Pass initial=.")
        if initial is None and constant:
            self._warn_of_unreachable_regimes(_joint(*map(np.asarray, matrices)))

    @property
    def num_auxiliary(self) -> int:
        return self._size("auxiliary")

    def _log_moves(self, inputs: Array) -> Array:
        return safe_log(_joint(self.auxiliary_transition, self.transition))

    def _log_initial(self, inputs: Array) -> Array:
        return safe_log(stationary(self._matrix(inputs)) if self.initial is None else self.initial.ravel())

    def _auxiliary_given_regime(self) -> Array:
        time = self._time_in_each_state().reshape(self.num_auxiliary, self.num_regimes)
        time = jnp.where(time.sum(0) > 0, time, 1)  # a regime that never occurs has no shares of its own
        return time / time.sum(0, keepdims=True)

    def _expected_durations(self) -> np.ndarray:
        joint = np.asarray(_joint(self.auxiliary_transition, self.transition), float)
        shares, count = np.asarray(self._auxiliary_given_regime(), float), self.num_regimes
        leaves = (joint * np.tile(1 - np.eye(count), (self.num_auxiliary,) * 2)).sum(1)
        with np.errstate(divide="ignore"):
            return 1 / (shares * leaves.reshape(-1, count)).sum(0)

    def _time_in_each_state(self) -> Float[Array, " states"]:
        """The expected rows in each state of a very long run. Unlike the stationary law, it counts passing states."""

        def double(carry: tuple[Array, Array], _: Array) -> tuple[tuple[Array, Array], None]:
            time, moves = carry
            twice = linalg.matmul(moves, moves)
            return (time + linalg.matvec(moves.T, time), twice / twice.sum(1, keepdims=True)), None

        joint = _joint(self.auxiliary_transition, self.transition)
        first = jnp.exp(self._log_initial(joint[0, :0]))
        return scan(double, (first.astype(joint.dtype), joint), jnp.arange(_DOUBLINGS))[0][0]


def _joint(auxiliary: SomeArray, regimes: SomeArray) -> SomeArray:
    size = regimes.shape[0] * regimes.shape[1]
    return (auxiliary[:, None, :, None] * regimes.swapaxes(0, 1)[None]).reshape(size, size)
