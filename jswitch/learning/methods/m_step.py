"""What each part of a model gives EM: its sufficient statistics, and the step that maximises on them."""

import abc
from typing import Self

import equinox as eqx
from jaxtyping import Array, Float, PyTree

from jswitch.inference.filters.base import Filter, SmoothedSteps
from jswitch.learning.objective import Objective
from jswitch.recursions.collapse import Pair
from jswitch.recursions.gaussian import Gaussian
from jswitch.series.data import Series


class MStep(eqx.Module):
    """The M-step of one part of a model.

    It raises the expected log-likelihood in its own parameters, given the others, which keeps EM monotone.
    """

    @classmethod
    @abc.abstractmethod
    def of(cls, objective: Objective) -> Self: ...

    def hidden_values(self, filter: Filter, pair: Pair) -> Gaussian:
        """The law of whatever its statistics need of the hidden state."""
        return pair.after.part(slice(0))

    @abc.abstractmethod
    def statistics(self, filter: Filter, steps: SmoothedSteps) -> PyTree:
        """The sufficient statistics of a block of steps."""

    @abc.abstractmethod
    def of_series(self, filter: Filter, series: Series, first: SmoothedSteps, blocks: PyTree) -> PyTree:
        """The statistics of a whole series, from those of row 0 and the stacked ones of its blocks."""

    @abc.abstractmethod
    def maximize(
        self, objective: Objective, vector: Float[Array, " size"], statistics: PyTree
    ) -> Float[Array, " size"]:
        """The next vector. For a batch, the statistics have a leading axis of series."""
