"""What a model or an inference method of your own is made of. docs/extending.md shows one of each."""

from jswitch.inference.filters.base import Filter, Needs, Predicted
from jswitch.inference.filters.kalman import LinearizingFilter
from jswitch.inference.methods.base import FilterMethod
from jswitch.laws.battery import check_laws
from jswitch.models.base import Model
from jswitch.models.origin import start_from_data
from jswitch.models.parts import (
    Density,
    Dependence,
    DistributionFunction,
    Equation,
    LinearForm,
    Missing,
    MoveWeights,
    ObservationMoments,
    Parts,
    Recurrence,
    Regressions,
    Sampler,
    StateLaw,
)
from jswitch.parameters import Kind, parameter
from jswitch.recursions.collapse import Belief, Mixture, Pair
from jswitch.recursions.gaussian import Affine, Gaussian
from jswitch.recursions.kalman import LinearStep
from jswitch.recursions.tails import Tails
from jswitch.series.timeline import Row

__all__ = [  # noqa: RUF022 (the order of the API reference)
    # A model
    "Model",
    "parameter",
    "Kind",
    "start_from_data",
    "Dependence",
    "Row",
    "check_laws",
    # Its parts
    "Parts",
    "Density",
    "Sampler",
    "ObservationMoments",
    "DistributionFunction",
    "StateLaw",
    "LinearForm",
    "Recurrence",
    "MoveWeights",
    "Regressions",
    "Missing",
    # A method
    "FilterMethod",
    "Filter",
    "LinearizingFilter",
    "Needs",
    "Belief",
    "Predicted",
    "Mixture",
    "Pair",
    # What their functions return
    "Gaussian",
    "Affine",
    "LinearStep",
    "Tails",
    "Equation",
]
