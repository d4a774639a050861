"""What a model can tell a fit about itself. None of it changes the model's law."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, PyTree

# Masks of entries, by the name of their parameter.
Masks = dict[str, np.ndarray]


class StateRegression(NamedTuple):
    """The state as a linear function of the inputs and of some rows of y, plus noise."""

    offset: Float[np.ndarray, " m"]
    on_inputs: Float[np.ndarray, "m n"]
    on_y: Float[np.ndarray, "rows m q"]  # from the state's own row outward
    noise_cov: Float[np.ndarray, "m m"]


@dataclasses.dataclass(frozen=True, kw_only=True)
class FitHints:
    # The observations on a scale where regimes are clusters, for a search's guesses.
    features: Callable[[Float[np.ndarray, "rows q"]], Float[np.ndarray, "rows features"]] = np.asarray
    # The entries that, if held, set the origin and the scale of a state that is never recorded. It is told which share
    # of each column's cells are seen.
    anchors: Callable[[Float[np.ndarray, " q"]], Masks] = lambda shares_seen: {}
    # From a model, another, and flags on the columns that are anchors: the first with its state on the other's scale.
    rescaled: Callable[[PyTree, PyTree, Bool[np.ndarray, " q"]], PyTree] | None = None
    # Whether a start from `from_data` is already the best of many guesses at the regimes, if the state is hidden.
    guess_is_searched: bool = False
    # The entries that the likelihood of y alone does not depend on.
    unlearnable: Callable[[], Masks] = dict
    # From a start, the model with those entries set so that x follows from y as it did in that start.
    keeping_state_law: Callable[[PyTree], PyTree] | None = None
    # The model with the same law for y whose filter is a regression, on no more lags than it reads.
    regressing: Callable[[StateRegression], PyTree] | None = None
    # Whether the state can narrow the law of y to a point, however the parameters are bounded.
    has_no_floor: bool = False
