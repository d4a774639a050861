"""The verbs that read the hidden regimes and state from data."""

import dataclasses
from typing import Unpack

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jswitch.inference.methods.base import Method, Task
from jswitch.inference.results import Path, Posterior
from jswitch.inference.verbs.request import Use, blank_padding, if_valid, prepare
from jswitch.models.base import Model
from jswitch.series.arrays import Table, is_traced
from jswitch.series.data import Series
from jswitch.series.keywords import Data, takes_data
from jswitch.series.timeline import Timeline


@takes_data
def log_likelihood(
    model: Model,
    y: Table,
    *,
    method: Method | None = None,
    burn_in: int = 0,
    **data: Unpack[Data],
) -> Float[Array, "..."]:
    """`log p(y)`, jointly with whatever else is given; one value for each series of a batch.

    The other verbs take the same data arguments.

    Args:
        model: A model, or a batch of them from `jax.vmap`, which is paired with a batch of series.
        y: `(T,)`, `(T, q)`, a batch `(B, T, q)`, or a table. NaN is missing. Several series of any lengths are
            a list or a dict of those, a `groupby`, or one long table with `groups` or an index that has a level of ids.
        inputs: `(T,)` or `(T, n)`, for a model or a chain that takes them.
        regimes: `(T,)` known labels, with -1 where unknown.
        auxiliary: `(T,)` known auxiliary states, likewise.
        states: `(T,)` or `(T, m)` recorded states, with NaN where missing.
        lengths: `(B,)`, the number of real rows in each series of a padded batch.
        groups: `(T,)`, the id of each row's series, or the name of the column of y that has them. The rows of different
            series may take turns. The result is a batch, in the order of the ids.
        times: `(T,)` dates, which count in days, or numbers; or the name of that column. A model that does not read the
            time between rows only has their order and spacing checked. By default any dates in the index of y.
        method: By default `Exact()` where the model allows it, and otherwise `Collapse()`.
        burn_in: How many first rows of each series are filtered but not scored. `filter` and the like do not take it.

    Example:
        >>> hmm = js.SwitchingAutoregression(js.MarkovChain(np.full((2, 2), 0.5)), mean=[[0], [4]], noise_cov=[[1]])
        >>> round(float(js.log_likelihood(hmm, [0.0, np.nan, 4.0])), 3)
        -3.224
    """
    request = prepare(model, y, method, of_y_alone=True, burn_in=burn_in, **data)
    return request.padded().run(likelihood_of_one, may_be_impossible=True, use=Use.IN_LOOPS)


@takes_data
def filter(
    model: Model,
    y: Table,
    *,
    method: Method | None = None,
    **data: Unpack[Data],
) -> Posterior:
    """The law of the regime and the state at each row t, given `y[: t + 1]`. Arguments are as in `log_likelihood`."""
    return prepare(model, y, method, **data).padded().run(posterior_of_one, False)


@takes_data
def smooth(
    model: Model,
    y: Table,
    *,
    method: Method | None = None,
    **data: Unpack[Data],
) -> Posterior:
    """The law of the regime and the state at each row, given all of y. Arguments are as in `log_likelihood`.

    Where no exact method applies, the default is `ExpectationPropagation()`.
    """
    return prepare(model, y, method, looks_back=True, **data).padded().run(posterior_of_one, True)


@takes_data
def decode(
    model: Model,
    y: Table,
    *,
    method: Method | None = None,
    **data: Unpack[Data],
) -> Int[Array, "... T"] | Path:
    """The most probable path of regimes, jointly with any auxiliary chain. Arguments are as in `log_likelihood`.

    It is exact when `filter` is. Otherwise it is the best path under the smoother's probabilities for each pair of
    neighbouring regimes. In a batch, rows past a series' length are -1. A long table, a `groupby` or a dict gets a
    `Path`, with one regime for each of its own rows.
    """
    request = prepare(model, y, method, Task.DECODE, of_y_alone=True, looks_back=True, **data).padded()
    path, layout = request.run(path_of_one), request.extent.layout
    if layout.grouping is None or not layout.ids:
        return path
    rows = ..., layout.grouping.owners, layout.grouping.places
    if is_traced(path):
        return path[rows]
    return Path._of(np.asarray(path)[rows], _names=request.extent.names, _layout=layout)


def likelihood_of_one(model: Model, series: Series, method: Method, _: None) -> tuple[Array, Array]:
    value = if_valid(model, series, method._score(model._prepared(series.num_steps), series))
    return value, value


def posterior_of_one(model: Model, series: Series, method: Method, _: None, smooth: bool) -> tuple[Posterior, Array]:
    model = model._prepared(series.num_steps)
    result = blank_padding(method._posterior(model, series, smooth), series)
    value = if_valid(model, series, result.log_likelihood)
    steps = jnp.where(_is_evidence(model, series), result.step_log_likelihoods, 0)
    exact = method._is_exact(model, series)
    return dataclasses.replace(result, log_likelihood=value, step_log_likelihoods=steps, exact=exact), value


def _is_evidence(model: Model, series: Series) -> Bool[Array, " time"]:
    """The other rows, which are conditioned on or missing, would have rounding noise for their log-likelihood."""
    structure, gaps = model._structure, series.gaps is not False
    counts = (
        jnp.arange(series.num_steps, dtype=np.int32)
        >= Timeline.of(series, structure.lags, structure.conditioned_rows, gaps).first_scored
    )
    if gaps:
        counts &= ~jnp.isnan(series.y).all(1)
    for values in (series.regimes, series.auxiliary):
        counts |= False if values is None else values >= 0
    return counts if series.states is None else counts | ~jnp.isnan(series.states).all(1)


def path_of_one(model: Model, series: Series, method: Method, _: None) -> tuple[Array, Array]:
    chain_states, possible = method._decode(model._prepared(series.num_steps), series)
    path = jnp.where(series.real_rows & possible, chain_states % model.num_regimes, -1)
    return path, jnp.where(possible, 0, -jnp.inf)
