import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jswitch.chains.base import Chain, recurrent_states, stationary
from jswitch.parameters import Kind, Parameter, PerStep, parameter
from jswitch.recursions.logspace import safe_log
from jswitch.series.arrays import SomeArray, Values, is_traced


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
        constant = not (is_traced(matrices) or any(isinstance(matrix, PerStep) for matrix in matrices))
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

    def _expected_durations(self) -> np.ndarray:
        joint = _joint(self.auxiliary_transition, self.transition)
        flows = (stationary(joint)[:, None] * joint).reshape((self.num_auxiliary, self.num_regimes) * 2).sum((0, 2))
        return np.asarray(flows.sum(1) / (flows.sum(1) - jnp.diagonal(flows)))


def _joint(auxiliary: SomeArray, regimes: SomeArray) -> SomeArray:
    size = regimes.shape[0] * regimes.shape[1]
    return (auxiliary[:, None, :, None] * regimes.swapaxes(0, 1)[None]).reshape(size, size)
