"""How well a fitted model recovers the recorded states from y alone, beside a plain regression."""

import dataclasses
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jswitch.alerts import silenced
from jswitch.inference.methods.defaults import default_method
from jswitch.inference.methods.exact import Exact
from jswitch.inference.verbs.posteriors import posterior_of_one
from jswitch.inference.verbs.request import Request
from jswitch.models.base import Model
from jswitch.models.starts.regressions import regress
from jswitch.series.reading import Extent, Series

# A regression is fitted to the very errors that it is judged by, so a good filter may trail it a little.
_MARGIN = 1.05


class StateError(NamedTuple):
    """Mean squared errors on the rows of the fit, for each coordinate."""

    own: Float[np.ndarray, " m"]
    regression: Float[np.ndarray, " m"]
    verb: str

    @property
    def loses(self) -> bool:
        return not self.own.sum() <= _MARGIN * self.regression.sum()

    def __str__(self) -> str:
        return f"{self.own.sum():.4g} for the {self.verb}, {self.regression.sum():.4g} for a regression on y"


def state_error(model: Model, series: Series, smooth: bool) -> StateError | None:
    """`None` where there are no recorded states, or no default filter for this data."""
    if series.states is None or series.sharding is not None or not model.state_dim:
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

    rows = real & ~np.isnan(y).any(-1) & ~np.isnan(states).any(-1)
    known = [np.asarray(values, float)[rows] for values in (y, series.inputs) if values is not None]
    if rows.sum() < 5 * (1 + sum(values.shape[1] for values in known)):
        return None
    residuals = regress(states[rows], known, np.ones((rows.sum(), 1))).residuals[0]
    with np.errstate(all="ignore"):
        own = np.nan_to_num(((np.asarray(found.mean) - states)[rows] ** 2).mean(0), nan=np.inf, posinf=np.inf)
    return StateError(own, (residuals**2).mean(0), "smoother" if smooth else "filter")
