"""The coefficients of a linear equation: its level and its slopes."""

import dataclasses
import math
from typing import TYPE_CHECKING

import numpy as np

from jswitch.compiling import Constant
from jswitch.parameters import bijections
from jswitch.parameters.declared import UNITLESS, Declared, Units
from jswitch.parameters.kinds.base import ParameterKind, coordinates, like_value
from jswitch.series.scales import Scale

if TYPE_CHECKING:
    from jswitch.parameters.priors import Law, PriorRequest

# How far a restart moves a level, in standard deviations of the data; and all of a matrix's slopes together.
_LEVEL_REACH, _SLOPE_REACH = 0.7, 0.5


class Level(ParameterKind):
    """A vector in the units of its dimension."""

    min_axes = 1

    def scale(self, entry: Declared, units: Units) -> Scale:
        return units.get(entry.spec.dims[-1], UNITLESS)

    def first_mean(self, entry: Declared, dim: str, size: int) -> np.ndarray | None:
        if not entry.spec.initial or (part := coordinates(entry, dim, size)) is None:
            return None
        return np.asarray(entry.value, float).reshape(-1, entry.value.shape[-1]).mean(0)[part]

    def bijection(self, entry: Declared, free: Constant, units: Units, floor: float, stable: bool) -> bijections.Linear:
        _, spread, noise = self.scale(entry, units)
        reach = like_value(entry, _LEVEL_REACH * spread / noise)
        return bijections.Linear(entry.value, free, like_value(entry, noise), reach)

    def prior(self, request: "PriorRequest") -> "Law":
        from jswitch.parameters import priors

        return priors.given_law(request) or priors.level(request, priors.WIDTH)


@dataclasses.dataclass(frozen=True)
class Slope(ParameterKind):
    """A matrix from the units of its columns to those of its rows, or to those of a number that it acts on."""

    min_axes = 2
    acts_on: ParameterKind | None = None

    def scale(self, entry: Declared, units: Units) -> Scale:
        if self.acts_on is not None:
            return self.acts_on.scale(entry, units)
        return Scale(*(values[..., None] for values in units.get(entry.spec.dims[-2], UNITLESS)))

    def regressor_centre(self, entry: Declared, units: Units) -> np.ndarray | None:
        columns = units.get(entry.spec.dims[-1])
        return None if columns is None else like_value(entry, columns.centre)

    def bijection(self, entry: Declared, free: Constant, units: Units, floor: float, stable: bool) -> bijections.Linear:
        unit = like_value(entry, self.scale(entry, units).noise / units.get(entry.spec.dims[-1], UNITLESS).spread)
        reach = like_value(entry, _SLOPE_REACH / math.sqrt(math.prod(entry.value.shape[entry.regime_axes :])))
        if stable and entry.spec.recurrent:
            return bijections.Stable(entry.value, free, unit, reach, "lag" in entry.spec.dims)
        return bijections.Linear(entry.value, free, unit, reach)

    def prior(self, request: "PriorRequest") -> "Law":
        from jswitch.parameters import priors

        columns = request.units.get(request.entry.spec.dims[-1], UNITLESS)
        return priors.given_law(request, columns) or priors.slope(request, columns)
