from collections.abc import Iterator
from typing import Any, Self

import numpy as np
from jaxtyping import Array, Float

from jswitch.chains.base import Chain, ChainSketch, log_stationary, stationary_rule
from jswitch.parameters import Kind, PerStep, parameter
from jswitch.parameters.declared import Parameter, Rule
from jswitch.recursions.logspace import safe_log
from jswitch.series.arrays import Values


class MarkovChain(Chain):
    """The next regime depends on the current one alone.

    Args:
        transition: `(K, K)`, indexed `[from, to]`, with rows that sum to 1. A zero is a move that cannot happen:
            the derivative there is zero, and a fit keeps it.
        initial: `(K,)`, the law of row 0's regime. By default the stationary law, also while fitting.

    Example:
        >>> js.MarkovChain([[0.9, 0.1], [0.3, 0.7]]).num_regimes
        2
    """

    transition: Float[Array, "K K"] = parameter(Kind.PROBABILITIES, "regime", "regime")
    initial: Float[Array, " K"] | None = parameter(Kind.PROBABILITIES, "regime", initial=True)

    def __init__(self, transition: Parameter, initial: Values | None = None) -> None:
        self._store({}, transition=transition, initial=initial)
        if initial is None:
            self._warn_of_unreachable_regimes(self.transition)

    def _rules(self) -> Iterator[Rule]:
        yield from super()._rules()
        if self.initial is None and not isinstance(self.transition, PerStep):
            yield from stationary_rule("transition")

    def _log_moves(self, inputs: Array) -> Array:
        return safe_log(self.transition)

    def _log_initial(self, inputs: Array) -> Array:
        return log_stationary(self._log_moves(inputs)) if self.initial is None else safe_log(self.initial)

    @classmethod
    def _from_sketch(cls, sketch: ChainSketch, **options: Any) -> Self:
        return cls(**{"transition": sketch.transition, "initial": sketch.initial} | options)  # type: ignore[arg-type]

    def _expected_durations(self) -> np.ndarray:
        with np.errstate(divide="ignore"):
            return 1 / (1 - np.diagonal(self.transition))
