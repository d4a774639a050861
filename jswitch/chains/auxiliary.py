import abc
from types import ModuleType

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jswitch.chains.base import Chain, recurrent_states, stationary
from jswitch.parameters import Kind, parameter
from jswitch.parameters.declared import Parameter, array_of
from jswitch.recursions import linalg
from jswitch.recursions.logspace import safe_log
from jswitch.recursions.scans import scan
from jswitch.series.arrays import Values, is_traced

# A run of two to this power rows is long enough to forget its start.
_DOUBLINGS = 50


class _WithAuxiliary(Chain):
    """A chain in which any pair of an auxiliary state and a regime may follow any other."""

    initial: eqx.AbstractVar[Float[Array, "U K"] | None]

    @abc.abstractmethod
    def _joint(self, xp: ModuleType = jnp) -> Float[Array, "states states"]:
        """The transition matrix between those pairs."""

    def _check_start(self, culprit: str) -> None:
        if self.initial is not None or is_traced([entry.value for entry in self._declared()]) or self._varies_with_time:
            return
        if not recurrent_states(np, self._joint(np)).any():
            raise ValueError(f"{culprit} no single stationary law. Pass initial=.")
        self._warn_of_unreachable_regimes(self._joint(np))

    @property
    def num_auxiliary(self) -> int:
        return self._size("auxiliary")

    def _log_moves(self, inputs: Array) -> Array:
        return safe_log(self._joint())

    def _log_initial(self, inputs: Array) -> Array:
        return safe_log(stationary(self._matrix(inputs)) if self.initial is None else self.initial.ravel())

    def _auxiliary_given_regime(self) -> Array:
        time = self._time_in_each_state().reshape(self.num_auxiliary, self.num_regimes)
        time = jnp.where(time.sum(0) > 0, time, 1)  # a regime that never occurs has no shares of its own
        return time / time.sum(0, keepdims=True)

    def _expected_durations(self) -> np.ndarray:
        joint = np.asarray(self._joint(), float)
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

        joint = self._joint()
        first = jnp.exp(self._log_initial(joint[0, :0]))
        return scan(double, (first.astype(joint.dtype), joint), jnp.arange(_DOUBLINGS))[0][0]


class AuxiliaryChain(_WithAuxiliary):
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
        self._check_start("auxiliary_transition and transition have")

    def _joint(self, xp: ModuleType = jnp) -> Float[Array, "states states"]:
        auxiliary, regimes = xp.asarray(self.auxiliary_transition), xp.asarray(self.transition)
        return (auxiliary[:, None, :, None] * regimes.swapaxes(0, 1)[None]).reshape(self._num_states, -1)


class JointChain(_WithAuxiliary):
    """The regime and an auxiliary state move together, by any joint law.

    `p(v, k | u, j) = transition[u, j, v, k]`

    So, unlike in an `AuxiliaryChain`, the regime can act on the auxiliary state. A model's parameters and the verbs
    take auxiliary states as they do there.

    Args:
        transition: `(U, K, U, K)`, which sums to 1 over its last two axes. A zero forbids a move, also in a fit.
        initial: `(U, K)`, the joint law of row 0. By default the stationary law.

    Example:
        >>> moves = [[0.8, 0.1, 0, 0.1], [0.5, 0.5, 0, 0], [0.1, 0, 0.6, 0.3], [0, 0, 0.2, 0.8]]
        >>> js.JointChain(np.reshape(moves, (2, 2, 2, 2))).num_regimes
        2
    """

    transition: Float[Array, "U K U K"] = parameter(
        Kind.PROBABILITIES, "auxiliary", "regime", "auxiliary", "regime", event_axes=2
    )
    initial: Float[Array, "U K"] | None = parameter(
        Kind.PROBABILITIES, "auxiliary", "regime", initial=True, event_axes=2
    )

    def __init__(self, transition: Parameter, initial: Values | None = None) -> None:
        self._store({}, transition=transition, initial=initial)
        self._check_start("transition has")

    def _joint(self, xp: ModuleType = jnp) -> Float[Array, "states states"]:
        return xp.asarray(self.transition).reshape(self._num_states, -1)

    def _support(self) -> tuple[Bool[np.ndarray, "K K"], Bool[np.ndarray, " K"]]:
        moves = np.asarray(array_of(self.transition)).max((-4, -2)).reshape(-1, self.num_regimes, self.num_regimes)
        return moves.max(0) > 0, super()._support()[1]
