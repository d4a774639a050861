"""How a model would have forecast, refitted as the data came in."""

import contextlib
import functools
from collections.abc import Iterator
from typing import Unpack

import numpy as np
from jaxtyping import PRNGKeyArray

from jswitch.alerts import warn
from jswitch.evaluation.backtest_report import Backtest
from jswitch.evaluation.each import stacked
from jswitch.evaluation.origins import Forecaster
from jswitch.evaluation.together import Case, Fitter
from jswitch.evaluation.windows import Arrays, arrays_of, cut, remade
from jswitch.inference.methods.base import Method, Task
from jswitch.inference.verbs.quantiles import read_levels
from jswitch.inference.verbs.request import Request, prepare
from jswitch.learning.freedom.holds import Constraints, Selection
from jswitch.learning.methods.base import FitMethod
from jswitch.learning.methods.progress import Progress
from jswitch.learning.options import FitOptions
from jswitch.learning.penalties import Penalty
from jswitch.limits import check_count, check_total
from jswitch.models.base import Model
from jswitch.models.origin import recipe_of
from jswitch.series.arrays import Table, Values, is_traced
from jswitch.series.frames import known_names
from jswitch.series.keywords import Data, as_keywords, takes_data
from jswitch.series.tables import index_of

_NEW_SHARE_TO_SEARCH = 1 / 3


@takes_data
def backtest(
    start: Model,
    y: Table,
    first: int = 200,
    horizon: int = 1,
    refit_every: int = 1,
    window: int | None = None,
    *,
    levels: Values = (0.05, 0.25, 0.5, 0.75, 0.95),
    method: FitMethod | None = None,
    inference: Method | None = None,
    burn_in: int = 0,
    fixed: Selection = (),
    tied: Selection = (),
    stable: bool = False,
    penalty: Penalty | None = None,
    variance_floor: float | None = None,
    restarts: int = 0,
    search: bool | None = None,
    key: PRNGKeyArray | None = None,
    progress: bool = True,
    **data: Unpack[Data],
) -> Backtest:
    """Forecast from each row in turn, with a model that is fitted only to the rows before it.

    The origins run from `first` to the last row whose whole horizon is in y. Each fit's regimes are numbered like
    those of the fit before. The inputs of the rows ahead count as known, so lag any that would not be. The other
    arguments are as in `fit`.

    Args:
        start: Where each fit starts. One from `from_data` is made again from each window alone, and what is `fixed`
            from the first. Any other is used as it is, so one that was fitted to later rows could pass on something
            of them.
        y: One series.
        first: The first row to forecast, which is the number of rows before it.
        horizon: How many rows to forecast from each origin.
        refit_every: How many origins each fit serves. The filter takes in every row in any case.
        window: How many of the latest rows a fit and its filter see. By default all.
        levels: The probabilities of the quantiles.
        search: As in `fit`. A whole search is made again once a third of a window's rows are new. Until then, a refit
            tries the best maxima of the last one and a few fresh guesses, and searches on only if such a guess wins.

    Example:
        >>> y = js.datasets.hamilton_gnp().values
        >>> js.backtest(js.SwitchingAutoregression.from_data(y, 1), y, first=125).observation_mean.shape
        (10, 1, 1)
    """
    if is_traced((start, y, data)):
        raise TypeError("backtest cannot run under jit, vmap or grad. It makes its own batch.")
    options = FitOptions.checked(
        method, Constraints(fixed, tied, stable, variance_floor), penalty, restarts, search, key
    )
    levels = np.array(read_levels(levels), float)
    whole = prepare(start, y, inference, Task.PREDICT, of_y_alone=True, **data)
    origins, arrays = _origins(whole, first, horizon, window), arrays_of(whole.series)
    _check_size(whole.model, len(origins), horizon, len(levels))
    rows = np.stack([np.maximum(origins - (window or origins[-1]), 0), origins], 1).tolist()
    fitted_rows = rows[:: check_count("refit_every", refit_every)]
    start = _without_hindsight(start, cut(arrays, *rows[0]))

    def read(first: int, end: int) -> Request:
        own = as_keywords(cut(arrays, first, end))
        request = prepare(start, own.pop("y"), inference, of_y_alone=True, burn_in=burn_in, **own)
        return request._replace(extent=request.extent._replace(names=whole.extent.names))

    with contextlib.closing(Progress(progress, len(fitted_rows))) as bar:
        fitter = Fitter(options, bar, in_sequence=True)
        cases = [
            Case(start, functools.partial(read, *own), own[1] - own[0], recipe_of(start), leader)
            for own, leader in zip(fitted_rows, _leaders(fitted_rows), strict=True)
        ]
        models, converged = zip(*((fit.model, fit.converged) for fit in fitter.fit(cases)), strict=True)
        fitter.warn([f"rows {first} to {end - 1}" for first, end in fitted_rows])
        serving = [None if n // refit_every in fitter.failures else models[n // refit_every] for n in range(len(rows))]
        scored = Forecaster(whole, arrays, horizon, levels, bar).at(serving, rows)
    outcomes = arrays["y"][origins[:, None] + np.arange(horizon)]
    return Backtest(
        origins,
        outcomes,
        scored.mean,
        scored.cov,
        scored.regime_probs,
        scored.current_regime_probs,
        scored.log_scores,
        levels,
        None if scored.quantiles is None else np.moveaxis(scored.quantiles, 1, 0),
        stacked(models)._named(whole.extent.names),
        np.array(converged),
        bool(np.all(scored.exact)),
        known_names(whole.extent.names.y, outcomes.shape[-1]),
        index_of(y),
        whole.model._structure.traits.angles,
    )


def _leaders(windows: list[list[int]]) -> Iterator[int | None]:
    """For each window, the last one that was searched in full; or `None` if too many rows have come since."""
    leader = 0
    for number, (first, end) in enumerate(windows):
        leader = number if end - windows[leader][1] > _NEW_SHARE_TO_SEARCH * (end - first) else leader
        yield None if leader == number else leader


def _origins(whole: Request, first: int, horizon: int, window: int | None) -> np.ndarray:
    structure, num_steps = whole.model._structure, whole.extent.num_steps
    first, horizon = check_count("first", first, structure.conditioned_rows + 2), check_count("horizon", horizon)
    if whole.shape:
        raise ValueError(
            "y or start is a batch, and a backtest takes one of each. Run one for each series, or "
            "hold some series out in compare."
        )
    if first + horizon > num_steps:
        raise ValueError(
            f"first is {first} and horizon is {horizon}, but y has {num_steps} rows, so nothing is left to forecast. "
            "Lower first, which is the number of rows in the first fit."
        )
    if (
        window is not None
        and check_count("window", window, structure.conditioned_rows + 2)
        and structure.varies_with_time
    ):
        raise ValueError("window would shift the rows of the model's PerStep parameters. Leave it out, or use inputs.")
    stops_at_gaps = structure.y_ignores_state and not (structure.linear or structure.passes_gaps)
    if horizon > 1 and (stops_at_gaps or structure.traits.observing.needs_previous):
        raise ValueError(
            f"horizon is {horizon}, but this {structure.name} has a law in closed form only one row ahead. Pass "
            "horizon=1."
        )
    return np.arange(first, num_steps - horizon + 1)


def _check_size(model: Model, num_origins: int, horizon: int, num_levels: int) -> None:
    q = model.observation_dim
    numbers = num_origins * horizon * (q * (2 + q + num_levels) + model.num_regimes + 1)
    check_total(f"horizon is {horizon:,} and levels has {num_levels:,} entries, at {num_origins:,} origins", numbers)


def _without_hindsight(start: Model, first_window: Arrays) -> Model:
    """A start from `from_data` has usually seen all the rows."""
    made = remade(recipe_of(start), start, first_window)
    if made is None and start._is_guess:
        warn(
            "start came from from_data, but cannot be made again from the first window, so it is used as it is. If it "
            "has seen later rows, make it from the first ones, or raise first."
        )
    return made or start
