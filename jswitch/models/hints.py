"""What a model can tell a fit about itself. None of it changes the model's law."""

import dataclasses
from collections.abc import Callable

import numpy as np
from jaxtyping import Float, PyTree

# Masks of entries, by the name of their parameter.
Masks = dict[str, np.ndarray]


@dataclasses.dataclass(frozen=True, kw_only=True)
class FitHints:
    # The observations on a scale where regimes are clusters, for a search's guesses.
    features: Callable[[Float[np.ndarray, "rows q"]], Float[np.ndarray, "rows features"]] = np.asarray
    # The entries that, if held, set the origin and the scale of a state that is never recorded.
    anchors: Callable[[], Masks] = dict
    # The entries that the likelihood of y alone does not depend on.
    unlearnable: Callable[[], Masks] = dict
    # From a start, the model with those entries set so that x follows from y as it did in that start.
    keeping_state_law: Callable[[PyTree], PyTree] | None = None
    # Whether the state can narrow the law of y to a point, however the parameters are bounded.
    has_no_floor: bool = False
