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
from jswitch.learning.lagged_regression import best_regression
from jswitch.models.base import Model
from jswitch.series.reading import Extent, Series

# A regression is fitted to the very errors that it is judged by, so a good filter may trail it a little.
_MARGIN = 1.05


class StateError(NamedTuple):
    """Mean squared errors on the rows of the fit, for each coordinate."""

    own: Float[np.ndarray, " m"]
    regression: Float[np.ndarray, " m"]
    order: int  # of that regression
    verb: str

    @property
    def loses(self) -> bool:
        return not self.own.sum() <= _MARGIN * self.regression.sum()

    def __str__(self) -> str:
        plural = "s" * (self.order > 1)
        others = f"row{plural} to either side" if self.verb == "smoother" else f"lag{plural}"
        plain = f"a regression on y and {self.order} {others}" if self.order else "a regression on y"
        return f"{self.own.sum():.4g} for the {self.verb}, {self.regression.sum():.4g} for {plain}"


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
    return StateError(own, plain.errors, plain.order, "smoother" if smooth else "filter")
