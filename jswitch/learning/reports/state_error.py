"""How well a fitted model recovers the recorded states from y alone, beside the best regression on lags."""

import dataclasses
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jswitch.alerts import silenced
from jswitch.inference.methods.defaults import default_method
from jswitch.inference.methods.exact import Exact
from jswitch.inference.verbs.posteriors import posterior_of_one
from jswitch.inference.verbs.request import Request
from jswitch.learning.held_out import log_error, negligible
from jswitch.learning.lagged_regression import best_regression
from jswitch.models.base import Model
from jswitch.series.data import Extent, Series

# A regression is fitted to the very errors that it is judged by, so a good filter may trail it a little.
_MARGIN = 1.05
_MOST_LISTED = 4


class StateError(NamedTuple):
    """Mean squared errors on the rows of the fit, for each coordinate."""

    own: Float[np.ndarray, " m"]
    regression: Float[np.ndarray, " m"]
    order: int  # of that regression
    verb: str
    negligible: Float[np.ndarray, " m"]

    @property
    def loses(self) -> bool:
        own, plain = (log_error((errors + self.negligible)[None]) for errors in (self.own, self.regression))
        return not own <= plain + np.log(_MARGIN)

    def __str__(self) -> str:
        plural = "s" * (self.order > 1)
        others = f"row{plural} to either side" if self.verb == "smoother" else f"lag{plural}"
        plain = f"a regression on y and {self.order} {others}" if self.order else "a regression on y"
        return f"{_listed(self.own)} for the {self.verb} and {_listed(self.regression)} for {plain}, on the rows fitted"


def _listed(errors: Float[np.ndarray, " m"]) -> str:
    """The coordinates may differ in their units, so a sum would show only the largest."""
    if len(errors) > _MOST_LISTED:
        return f"{np.exp(log_error(errors[None])):.4g} (a geometric mean)"
    listed = ", ".join(f"{error:.4g}" for error in errors)
    return listed if len(errors) == 1 else f"({listed})"


def state_error(model: Model, series: Series, smooth: bool) -> StateError | None:
    """`None` where there are no recorded states, or no default filter for this data."""
    if series.states is None or series.sharding is not None or not model.state_dim:
        return None
    if (plain := best_regression(series, two_sided=smooth)) is None:
        return None
    real, y, states = np.asarray(series.real_rows), np.asarray(series.y), np.asarray(series.states, float)
    unlabelled = dataclasses.replace(series, regimes=None, auxiliary=None, all_labelled=False, regimes_known=False)
    alone = dataclasses.replace(unlabelled, states=None, gaps=bool(np.isnan(y[real]).any()))
    is_long = model._structure.markov and (model._grows_with_series or model._structure.lags[1] > 1)
    method = Exact(covariances=False) if is_long else default_method(model, alone, smooth)
    request = Request(model, alone, Extent(len(y) if series.batched else None, series.num_steps), method)
    try:
        method._check(model, alone)
        with silenced():
            found = request.padded().run(posterior_of_one, smooth, explain=False)
    except ValueError:
        return None

    with np.errstate(all="ignore"):
        squares = (np.asarray(found.mean) - states)[plain.rows] ** 2
        own = np.nan_to_num(squares.mean(0), nan=np.inf, posinf=np.inf)
    return StateError(
        own, plain.errors, plain.order, "smoother" if smooth else "filter", negligible(states[plain.rows])
    )
