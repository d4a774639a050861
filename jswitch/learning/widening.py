"""A small fit as one of more regimes, so that fits of nearby numbers of regimes share a compiled program.

The spare regimes come first. Each is a copy of regime 0, and takes a vanishing share of the moves into it. That changes
neither the likelihood nor the best path, but for rounding.
"""

import dataclasses
from typing import NamedTuple, Self

import numpy as np
from jaxtyping import Float, Int

from jswitch.chains.markov import MarkovChain
from jswitch.functions import is_from_user
from jswitch.learning.freedom.holds import Fixed, Hold
from jswitch.learning.freedom.parameter_map import ParameterMap
from jswitch.learning.objective import Objective
from jswitch.models.base import Model
from jswitch.models.hidden_markov import HiddenMarkov
from jswitch.parameters.declared import Declared
from jswitch.series.data import Series

# The numbers of regimes for which a program is compiled.
_SHARED_COUNTS = 4, 6, 8
# With more values of y than this, the spare regimes can cost more than a program of the fit's own.
_MOST_VALUES = 2**14
# A spare regime's share of the moves into regime 0, as a logarithm. It is under the rounding of float64.
_LOG_SHARE = -40.0


def count_spare_regimes(model: Model, series: Series) -> int:
    """How many regimes to add. A user's code may tell regimes by their numbers, and so may known labels."""
    is_plain = type(model.chain) is MarkovChain and not (is_from_user(type(model)) or model._user_functions)
    is_plain = is_plain and model._resolved is model and not (model._structure.has_pairs or model._varies_with_time)
    is_small = series.y.size <= _MOST_VALUES and series.y.dtype == np.float64
    if not (is_plain and is_small and model._structure.markov and model._structure.table_axes == 2):
        return 0
    # An array that no regime owns, such as a transform's, may still have an axis for them.
    is_unclear = any(not entry.regime_axes and entry.spec.dims[:1] == ("part_0",) for entry in model._declared())
    if isinstance(model, HiddenMarkov):
        # A density that is not ours may hold their number in some other way.
        is_unclear = is_unclear or not all(channel.traits.keeps_digits for channel in model._channels)
    if series.regimes is not None or series.gaps or is_unclear:
        return 0
    return next((count - model.num_regimes for count in _SHARED_COUNTS if count >= model.num_regimes), 0)


def with_spare_regimes(model: Model, spare: int) -> Model:
    """The same law with this many more regimes, on the host."""
    values = {
        entry.name: _copied(entry, np.asarray(entry.value), spare) * np.exp(_log_shares(entry, spare))
        for entry in model._declared()
    }
    return model._resized(values, model.num_regimes + spare)


class Widening(NamedTuple):
    """An objective with spare regimes, whose vector follows from the fit's own.

    Attributes:
        objective: The wider objective.
        spare: How many regimes it adds.
        sources: For each of its numbers, the place of the one that it copies, or -1 for zero.
        offsets: What is added to each copy.
    """

    objective: Objective
    spare: int
    sources: Int[np.ndarray, " wide"]
    offsets: Float[np.ndarray, " wide"]

    @classmethod
    def of(cls, objective: Objective) -> Self | None:
        """`None` if the fit needs a program of its own."""
        space, series = objective.space, objective.series
        if objective.penalty or objective.is_one_of_many or not (spare := count_spare_regimes(space._model, series)):
            return None
        wide = _wider_map(space, series, spare)
        if wide._fields.keys() != space._fields.keys():
            return None
        # The last place takes what belongs to entries that are held.
        sources, offsets = np.full(len(wide.start) + 1, -1), np.zeros(len(wide.start) + 1)
        for name, entry in space._entries().items():
            own, theirs = space._fields[name].places, wide._fields[name].places
            if own.shape != entry.value.shape:
                return None
            sources[theirs], offsets[theirs] = _copied(entry, own, spare), _log_shares(entry, spare)
        found = cls(dataclasses.replace(objective, space=wide), spare, sources[:-1], offsets[:-1])
        return found if found._agrees_with(space) else None

    def widen(self, vectors: Float[np.ndarray, "... size"]) -> Float[np.ndarray, "... wide"]:
        return np.where(self.sources < 0, 0, vectors[..., self.sources]) + self.offsets

    def pull_back(self, gradients: Float[np.ndarray, "n wide"]) -> Float[np.ndarray, "n size"]:
        """A copy counts too: a bound that the regimes share, as a GARCH has, divides its slope among equal values."""
        return np.array([np.bincount(self.sources + 1, gradient)[1:] for gradient in gradients])

    def _agrees_with(self, space: ParameterMap) -> bool:
        """A map that averages over the regimes, as that of a shared level beside their own slopes does, would not."""
        vector = np.asarray(space.start) + np.sin(np.arange(1, len(space.start) + 1))
        expected = with_spare_regimes(space._model._with(space._values(vector)), self.spare)._declared_by_name
        found = self.objective.space._values(self.widen(vector))
        return all(np.allclose(values, expected[name].value, rtol=1e-12, atol=0) for name, values in found.items())


def _wider_map(space: ParameterMap, series: Series, spare: int) -> ParameterMap:
    entries = space._model._declared_by_name
    holds = {name: _copied(entries[name], own, spare) for name, own in space._holds.items()}
    masks = {hold: {name: own == hold for name, own in holds.items()} for hold in (Hold.USER, Hold.FIRST_ROW)}
    return ParameterMap(
        with_spare_regimes(space._model, spare),
        series,
        fixed=Fixed(masks.pop(Hold.USER), masks),  # type: ignore[arg-type]
        tied={name: field.tied for name, field in space._fields.items() if field.tied is not None},
        stable=space._stable,
        variance_floor=float(space._floor),
    )


def _copied(entry: Declared, array: np.ndarray, spare: int) -> np.ndarray:
    """An array like the parameter's, with copies of regime 0 in front along each axis of regimes."""
    for axis, dim in enumerate(("regime",) * entry.regime_axes + entry.spec.dims):
        if dim == "regime":
            array = array.take(np.r_[np.zeros(spare, int), np.arange(array.shape[axis])], axis)
    return array


def _log_shares(entry: Declared, spare: int) -> Float[np.ndarray, "..."]:
    """For the chain's probabilities, what each destination gets of its original's."""
    return np.r_[np.full(spare, _LOG_SHARE), np.zeros(entry.value.shape[-1])] if entry.is_of_chain else np.zeros(())
