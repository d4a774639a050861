from collections.abc import Iterator

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jswitch.chains.base import Chain, stationary, stationary_rule
from jswitch.parameters import Kind, PerStep, parameter
from jswitch.parameters.declared import Parameter, Rule
from jswitch.recursions.logspace import safe_log
from jswitch.series.arrays import Values


class SemiMarkovChain(Chain):
    """A visit to a regime lasts a time drawn from any distribution, up to D steps.

    The auxiliary state is the number of steps left after this one. It counts down, and at zero a new regime and
    duration are drawn, so a step costs time linear in D. Row 0 falls at a random moment of a visit.

    Args:
        transition: `(K, K)`, where a visit leads when it ends. A diagonal entry starts a new visit to the same regime.
        duration_probs: `(K, D)`; column `d` is the probability that a visit lasts `d + 1` steps.
        initial: `(K,)`, the law of row 0's regime. By default the stationary law.

    Example:
        >>> js.SemiMarkovChain([[0, 1], [1, 0]], [[0, 0.2, 0.8], [0.5, 0.5, 0]]).num_auxiliary
        3
    """

    transition: Float[Array, "K K"] = parameter(Kind.PROBABILITIES, "regime", "regime")
    duration_probs: Float[Array, "K D"] = parameter(Kind.PROBABILITIES, "regime", "duration")
    initial: Float[Array, " K"] | None = parameter(Kind.PROBABILITIES, "regime", initial=True)

    def __init__(self, transition: Parameter, duration_probs: Parameter, initial: Values | None = None) -> None:
        self._store({}, transition=transition, duration_probs=duration_probs, initial=initial)
        if initial is None:
            self._warn_of_unreachable_regimes(self.transition)

    @property
    def num_auxiliary(self) -> int:
        return self._size("duration")

    def _rules(self) -> Iterator[Rule]:
        yield from super()._rules()
        if self.initial is None and not isinstance(self.transition, PerStep):
            yield from stationary_rule("transition")

    def _sources(self) -> np.ndarray:
        """First the ends of a visit to each regime, then the countdown."""
        count, later = self.num_regimes, np.arange(self._num_states) + self.num_regimes
        ends = np.repeat(np.arange(count)[:, None], self._num_states, axis=1)
        return np.vstack([ends, np.where(later < self._num_states, later, -1)])

    def _log_moves(self, inputs: Array) -> Array:
        renewals = safe_log(self.transition)[:, None] + safe_log(self.duration_probs).T[None]
        return jnp.pad(renewals.reshape(self.num_regimes, -1), ((0, 1), (0, 0)))

    def _log_initial(self, inputs: Array) -> Array:
        survival = self._survival()
        law = survival * (stationary(self.transition) if self.initial is None else self.initial / survival.sum(0))[None]
        return safe_log((law / law.sum()).ravel())

    def _auxiliary_given_regime(self) -> Array:
        return self._survival() / self._survival().sum(0, keepdims=True)

    def _survival(self) -> Float[Array, "D K"]:
        """The probability that a visit lasts more than each number of steps, from zero."""
        return lax.cumsum(self.duration_probs.T, reverse=True)

    def _expected_durations(self) -> np.ndarray:
        visit = np.asarray(self.duration_probs) @ np.arange(1, self.num_auxiliary + 1)
        with np.errstate(divide="ignore"):
            return visit / (1 - np.diagonal(self.transition))
