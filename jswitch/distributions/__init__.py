"""Bayesian inference with NumPyro."""

from jswitch.distributions.draws import Draws
from jswitch.distributions.nuts import sample_parameters
from jswitch.distributions.prior import Prior
from jswitch.distributions.switching import Switching

__all__ = ["Draws", "Prior", "Switching", "sample_parameters"]
