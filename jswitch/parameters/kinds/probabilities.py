"""Numbers that sum to one."""

from collections.abc import Iterator
from types import ModuleType
from typing import TYPE_CHECKING

import jax.numpy as jnp
import numpy as np

from jswitch.compiling import Constant
from jswitch.parameters.bijections import Simplex
from jswitch.parameters.declared import Declared, Rule, Spec, Units
from jswitch.parameters.kinds.base import SMALLEST, AtFit, Mask, ParameterKind
from jswitch.series.arrays import Numbers

if TYPE_CHECKING:
    from jswitch.parameters.priors import Law, PriorRequest

# A probability is taken for zero if it predicts fewer events than this in all the data: of a move, or of anything else.
_NEGLIGIBLE_MOVES, _NEGLIGIBLE_EVENTS = 1e-2, 1e-3
_DIMENSIONS_OF_A_CHAIN = "regime", "auxiliary", "duration"


class Probabilities(ParameterKind):
    """A probability distribution along the last `event_axes` axes."""

    min_axes = 1
    sums_to_one = True

    def rules(self, name: str, spec: Spec) -> Iterator[Rule]:
        def sums_to_one(xp: ModuleType, probs: Numbers) -> Numbers:
            tolerance = max(2e-6, 100 * float(jnp.finfo(probs.dtype).eps))
            return abs(probs.sum(spec.summed_axes) - 1) <= tolerance

        yield from super().rules(name, spec)
        yield Rule(name, lambda xp, probs: probs >= 0, "has a negative entry. Pass probabilities, not logarithms")
        where = "along its last axis" if spec.event_axes == 1 else f"over its last {spec.event_axes} axes"
        yield Rule(name, sums_to_one, f"does not sum to 1 {where}. Divide it by that sum, or transpose it")

    def bijection(self, entry: Declared, free: Constant, units: Units, floor: float, stable: bool) -> Simplex:
        return Simplex(entry.value, free, entry.spec.event_axes)

    def starts_on_edge(self, entry: Declared) -> Mask:
        return np.asarray(entry.value) == 0

    def safe_to_round(self, entry: Declared, dtype: np.dtype) -> np.ndarray:
        """A possible move is not rounded to a forbidden one."""
        return np.where(entry.value > 0, np.maximum(entry.value, SMALLEST), 0)

    def is_on_boundary(self, entry: Declared, fit: AtFit) -> Mask:
        """A probability near zero, and the one free probability that those leave."""
        spec = entry.spec
        is_of_moves = spec.dims[-1] in _DIMENSIONS_OF_A_CHAIN and not spec.initial
        least = (_NEGLIGIBLE_MOVES if is_of_moves else _NEGLIGIBLE_EVENTS) / (1 if spec.initial else fit.num_rows)
        is_zero = fit.is_free & (entry.value < least)
        return is_zero | ((fit.is_free & ~is_zero).sum(spec.summed_axes, keepdims=True) == 1)

    def interval_bounds(self, entry: Declared, index: tuple[int, ...]) -> tuple[float, float]:
        return 0.0, 1.0

    def prior(self, request: "PriorRequest") -> "Law":
        from jswitch.parameters import priors

        return priors.dirichlet(request) if request.given is None else priors.given_probabilities(request)


class ConstrainedToSimplex(Probabilities):
    """An array of the user's own, with NumPyro's simplex constraint. Its prior is that of any other constraint."""

    has_own_scale = True

    def prior(self, request: "PriorRequest") -> "Law":
        from jswitch.parameters import priors

        return priors.given_law(request) or priors.constrained(request)
