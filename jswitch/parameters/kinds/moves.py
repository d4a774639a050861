"""The numbers by which a chain moves, where those are no probabilities. Each has a value that forbids a move."""

from collections.abc import Iterator
from typing import TYPE_CHECKING

import numpy as np

from jswitch.compiling import Constant
from jswitch.parameters.bijections import Bijection, PartlyInfinite
from jswitch.parameters.declared import UNITLESS, Declared, Range, Rule, Spec, Units
from jswitch.parameters.kinds.base import AtFit, Mask
from jswitch.parameters.kinds.numbers import Number
from jswitch.series.scales import Scale

if TYPE_CHECKING:
    from jswitch.parameters.priors import Law, PriorRequest

# A regime is expected to last about this many of the data's usual gaps, before the data is seen.
_GAPS_IN_A_VISIT = 10
# A rate is taken for zero if it predicts fewer moves than this in all the data.
_NEGLIGIBLE_MOVES = 1e-2


class Logits(Number):
    """The log-odds of each move, with `-inf` for one that cannot happen."""

    def rules(self, name: str, spec: Spec) -> Iterator[Rule]:
        complaint = "has a NaN or an infinite entry. Make every one finite, or -inf for a move that cannot happen"
        yield Rule(name, lambda xp, logits: logits < np.inf, complaint)
        yield Rule(name, lambda xp, logits: (logits > -np.inf).any(-1), "forbids every move out of a regime. Allow one")

    def bijection(self, entry: Declared, free: Constant, units: Units, floor: float, stable: bool) -> Bijection:
        plain = super().bijection(entry, free, units, floor, stable)
        return PartlyInfinite(**vars(plain)) if np.isneginf(entry.value).any() else plain

    def starts_on_edge(self, entry: Declared) -> Mask:
        return np.isneginf(entry.value)

    def prior(self, request: "PriorRequest") -> "Law":
        from jswitch.parameters import priors

        return priors.given_law(request) or priors.level(request, width=None)


class Rates(Number):
    """Moves for each unit of time, with zero for one that cannot happen."""

    constraint = Range(0.0)
    follows_the_data = True

    def scale(self, entry: Declared, units: Units) -> Scale:
        return UNITLESS._replace(centre=-np.log(_GAPS_IN_A_VISIT * units.get("elapsed", UNITLESS).spread))

    def is_on_boundary(self, entry: Declared, fit: AtFit) -> Mask:
        return entry.value * fit.usual_gap * fit.num_rows < _NEGLIGIBLE_MOVES
