"""Exact inference and learning for time series that switch between regimes."""

import importlib
from types import ModuleType
from typing import TYPE_CHECKING

from jswitch.chains.auxiliary import AuxiliaryChain, JointChain
from jswitch.chains.continuous_time import ContinuousTimeChain
from jswitch.chains.input_driven import InputDrivenChain
from jswitch.chains.markov import MarkovChain
from jswitch.chains.semi_markov import SemiMarkovChain
from jswitch.chains.state_driven import StateDrivenChain
from jswitch.evaluation.backtest_report import Backtest
from jswitch.evaluation.backtests import backtest
from jswitch.evaluation.bootstrap import LikelihoodRatioTest, likelihood_ratio_test
from jswitch.evaluation.comparison import Comparison, compare
from jswitch.evaluation.each import Fits, fit_each
from jswitch.evaluation.learned import learn_filter
from jswitch.evaluation.residuals import Quantiles, Residuals, predictive_quantiles, pseudo_residuals
from jswitch.evaluation.responses import Responses, impulse_response
from jswitch.inference.methods.collapse import IMM, Collapse, ExpectationPropagation
from jswitch.inference.methods.double_filter import DoubleFilter
from jswitch.inference.methods.exact import Exact
from jswitch.inference.methods.particles import Particles
from jswitch.inference.results import Forecast, Imputation, Path, Posterior, Prediction, Trajectory
from jswitch.inference.rules import Extended, Quadrature, Unscented
from jswitch.inference.verbs.draws import sample, sample_forecast, sample_posterior
from jswitch.inference.verbs.live import LiveFilter, smooth_recent, start_filter, update_filter
from jswitch.inference.verbs.posteriors import decode, filter, log_likelihood, smooth
from jswitch.inference.verbs.predictions import forecast, impute, predict
from jswitch.learning.fitting import fit
from jswitch.learning.freedom.parameter_map import ParameterMap
from jswitch.learning.methods.double_em import DoubleEM
from jswitch.learning.methods.em import EM
from jswitch.learning.methods.gradient import Gradient
from jswitch.learning.reports.estimates import Estimate
from jswitch.learning.reports.fit import Fit
from jswitch.learning.reports.maxima import Maximum
from jswitch.learning.reports.summary import Summary
from jswitch.limits import set_size_limit
from jswitch.models.autoregression import SwitchingAutoregression
from jswitch.models.custom import CustomSwitching
from jswitch.models.garch import SwitchingGARCH
from jswitch.models.hidden_markov import HiddenMarkov
from jswitch.models.long_memory import FractionalWeights, LongMemorySwitching
from jswitch.models.memoryless import MemorylessSwitching
from jswitch.models.nonlinear import NonlinearSwitching
from jswitch.models.observed import ObservedSwitching
from jswitch.models.pairwise import PairwiseSwitching
from jswitch.models.pairwise_chain import PairwiseChain
from jswitch.models.parametric import Parametric
from jswitch.models.state_space import SwitchingStateSpace
from jswitch.models.steps import Step
from jswitch.models.volatility import StochasticVolatility
from jswitch.parameters import PerStep
from jswitch.storage.files import load, save

if TYPE_CHECKING:
    from jswitch import datasets as datasets
    from jswitch import distributions as distributions
    from jswitch import extend as extend
    from jswitch import plot as plot

__version__ = "0.2.0"

__all__ = [  # noqa: RUF022 (the order of the API reference)
    # Chains
    "MarkovChain",
    "AuxiliaryChain",
    "JointChain",
    "SemiMarkovChain",
    "StateDrivenChain",
    "InputDrivenChain",
    "ContinuousTimeChain",
    # Models
    "SwitchingAutoregression",
    "HiddenMarkov",
    "SwitchingGARCH",
    "StochasticVolatility",
    "ObservedSwitching",
    "MemorylessSwitching",
    "PairwiseSwitching",
    "SwitchingStateSpace",
    "PairwiseChain",
    "LongMemorySwitching",
    "FractionalWeights",
    "CustomSwitching",
    "Step",
    "NonlinearSwitching",
    "Parametric",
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
    "fit_each",
    "learn_filter",
    "save",
    "load",
    "set_size_limit",
    # Judging a model
    "compare",
    "likelihood_ratio_test",
    "backtest",
    "pseudo_residuals",
    "predictive_quantiles",
    "impulse_response",
    # Methods
    "Exact",
    "Collapse",
    "ExpectationPropagation",
    "IMM",
    "DoubleFilter",
    "Particles",
    "Extended",
    "Unscented",
    "Quadrature",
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
    "Path",
    "LiveFilter",
    "Fit",
    "Fits",
    "Maximum",
    "Summary",
    "Estimate",
    "Comparison",
    "LikelihoodRatioTest",
    "Backtest",
    "Residuals",
    "Quantiles",
    "Responses",
]


def __getattr__(name: str) -> ModuleType:
    # These load on first use, since NumPyro is slow to import and matplotlib is optional.
    if name in ("datasets", "distributions", "extend", "plot"):
        return importlib.import_module(f"{__name__}.{name}")
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
