"""Exact inference and learning for time series that switch between regimes."""

import importlib
from types import ModuleType
from typing import TYPE_CHECKING

from jswitch.chains.auxiliary import AuxiliaryChain
from jswitch.chains.input_driven import InputDrivenChain
from jswitch.chains.markov import MarkovChain
from jswitch.chains.semi_markov import SemiMarkovChain
from jswitch.inference.collapse import IMM, Collapse
from jswitch.inference.double_filter import DoubleFilter
from jswitch.inference.draws import sample, sample_forecast, sample_posterior
from jswitch.inference.exact import Exact
from jswitch.inference.live import LiveFilter, smooth_recent, start_filter, update_filter
from jswitch.inference.particles import Particles
from jswitch.inference.predictions import forecast, impute, predict
from jswitch.inference.results import Forecast, Imputation, Posterior, Prediction, Trajectory
from jswitch.inference.verbs import decode, filter, log_likelihood, smooth
from jswitch.learning.double_em import DoubleEM
from jswitch.learning.em import EM
from jswitch.learning.fitting import fit
from jswitch.learning.gradient import Gradient
from jswitch.learning.parameter_map import ParameterMap
from jswitch.learning.report import Fit
from jswitch.learning.summary import Summary
from jswitch.models.autoregression import SwitchingAutoregression
from jswitch.models.custom import CustomSwitching, Step
from jswitch.models.long_memory import FractionalWeights, LongMemorySwitching
from jswitch.models.observed import ObservedSwitching
from jswitch.models.pairwise import PairwiseSwitching
from jswitch.models.pairwise_chain import PairwiseChain
from jswitch.models.state_space import SwitchingStateSpace
from jswitch.parameters import PerStep
from jswitch.storage.files import load, save

if TYPE_CHECKING:
    from jswitch import datasets as datasets
    from jswitch import distributions as distributions
    from jswitch import plot as plot

__version__ = "0.1.0"

__all__ = [  # noqa: RUF022 (the order of the API reference)
    # Chains
    "MarkovChain",
    "AuxiliaryChain",
    "SemiMarkovChain",
    "InputDrivenChain",
    # Models
    "SwitchingAutoregression",
    "ObservedSwitching",
    "PairwiseSwitching",
    "SwitchingStateSpace",
    "PairwiseChain",
    "LongMemorySwitching",
    "FractionalWeights",
    "CustomSwitching",
    "Step",
    "PerStep",
    # Verbs
    "log_likelihood",
    "filter",
    "smooth",
    "decode",
    "forecast",
    "predict",
    "impute",
    "sample",
    "sample_posterior",
    "sample_forecast",
    "start_filter",
    "update_filter",
    "smooth_recent",
    "fit",
    "save",
    "load",
    # Methods
    "Exact",
    "Collapse",
    "IMM",
    "DoubleFilter",
    "Particles",
    "Gradient",
    "EM",
    "DoubleEM",
    "ParameterMap",
    # Results
    "Posterior",
    "Forecast",
    "Prediction",
    "Imputation",
    "Trajectory",
    "LiveFilter",
    "Fit",
    "Summary",
]


def __getattr__(name: str) -> ModuleType:
    # These load on first use, since NumPyro is slow to import and matplotlib is optional.
    if name in ("datasets", "distributions", "plot"):
        return importlib.import_module(f"{__name__}.{name}")
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
