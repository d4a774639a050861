"""How chains and models declare their parameters.

One declaration gives a parameter its shape checks, its value checks, its bijection, floor and units in a fit, its
prior, its rows in a summary and its place in a saved file.
"""

from jswitch.parameters.component import parameter
from jswitch.parameters.declared import PerStep
from jswitch.parameters.kinds import Kind

__all__ = ["Kind", "PerStep", "parameter"]
