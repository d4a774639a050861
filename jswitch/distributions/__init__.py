"""Bayesian inference with NumPyro."""

from jswitch.distributions.draws import Draws
from jswitch.distributions.nuts import sample_parameters
from jswitch.distributions.prior import Prior
from jswitch.distributions.switching import Switching
from jswitch.models.emissions.zero_inflated_gamma import ZeroInflatedGamma

__all__ = ["Draws", "Prior", "Switching", "ZeroInflatedGamma", "sample_parameters"]
