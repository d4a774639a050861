"""The verbs that read the hidden regimes and state from data."""

import dataclasses
from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jswitch.inference.method import Method
from jswitch.inference.request import blank_padding, if_valid, prepare
from jswitch.inference.results import Posterior
from jswitch.models.base import Model
from jswitch.series.reading import Series


def log_likelihood(
    model: Model,
    y: Any,
    *,
    inputs: Any = None,
    regimes: Any = None,
    auxiliary: Any = None,
    states: Any = None,
    lengths: Any = None,
    method: Method | None = None,
) -> Float[Array, "..."]:
    """`log p(y)`, jointly with whatever else is given; one value for each series of a batch.

    The other verbs take the same data arguments.

    Args:
        model: A model, or a batch of them from `jax.vmap`, which is paired with a batch of series.
        y: `(T,)`, `(T, q)`, a batch `(B, T, q)`, a pandas object, or a list of arrays of any lengths. NaN is missing.
        inputs: `(T,)` or `(T, n)`, for a model or a chain that takes them.
        regimes: `(T,)` known labels, with -1 where unknown.
        auxiliary: `(T,)` known auxiliary states, likewise.
        states: `(T,)` or `(T, m)` recorded states, with NaN where missing.
        lengths: `(B,)`, the number of real rows in each series of a padded batch.
        method: By default `Exact()` where the model allows it, and otherwise `Collapse()`.

    Example:
        >>> hmm = js.SwitchingAutoregression(js.MarkovChain(np.full((2, 2), 0.5)), mean=[[0], [4]], noise_cov=[[1]])
        >>> round(float(js.log_likelihood(hmm, [0.0, np.nan, 4.0])), 3)
        -3.224
    """
    data = {"inputs": inputs, "regimes": regimes, "auxiliary": auxiliary, "states": states, "lengths": lengths}
    return prepare(model, y, method, of_y_alone=True, **data).run(likelihood_of_one, may_be_impossible=True)


def filter(
    model: Model,
    y: Any,
    *,
    inputs: Any = None,
    regimes: Any = None,
    auxiliary: Any = None,
    states: Any = None,
    lengths: Any = None,
    method: Method | None = None,
) -> Posterior:
    """The law of the regime and the state at each row t, given `y[: t + 1]`. Arguments are as in `log_likelihood`."""
    data = {"inputs": inputs, "regimes": regimes, "auxiliary": auxiliary, "states": states, "lengths": lengths}
    request = prepare(model, y, method, **data)
    return request.rows(request.run(posterior_of_one, False))


def smooth(
    model: Model,
    y: Any,
    *,
    inputs: Any = None,
    regimes: Any = None,
    auxiliary: Any = None,
    states: Any = None,
    lengths: Any = None,
    method: Method | None = None,
) -> Posterior:
    """The law of the regime and the state at each row, given all of y. Arguments are as in `log_likelihood`."""
    data = {"inputs": inputs, "regimes": regimes, "auxiliary": auxiliary, "states": states, "lengths": lengths}
    request = prepare(model, y, method, **data)
    return request.rows(request.run(posterior_of_one, True))


def decode(
    model: Model,
    y: Any,
    *,
    inputs: Any = None,
    regimes: Any = None,
    auxiliary: Any = None,
    states: Any = None,
    lengths: Any = None,
    method: Method | None = None,
) -> Int[Array, "... T"]:
    """The most probable path of regimes, jointly with any auxiliary chain. Arguments are as in `log_likelihood`.

    It is exact when `filter` is. Otherwise it is the best path under that filter's one-step densities. Rows past a
    series' length are -1.
    """
    data = {"inputs": inputs, "regimes": regimes, "auxiliary": auxiliary, "states": states, "lengths": lengths}
    request = prepare(model, y, method, of_y_alone=True, **data)
    return request.rows(request.run(_path_of_one))


def likelihood_of_one(model: Model, series: Series, method: Method, own: None) -> tuple[Array, Array]:
    value = if_valid(model, method._log_likelihood(model._prepared(series.num_steps), series))
    return value, value


def posterior_of_one(model: Model, series: Series, method: Method, own: None, smooth: bool) -> tuple[Posterior, Array]:
    result = blank_padding(method._posterior(model._prepared(series.num_steps), series, smooth), series)
    value = if_valid(model, result.log_likelihood)
    return dataclasses.replace(result, log_likelihood=value), value


def _path_of_one(model: Model, series: Series, method: Method, own: None) -> tuple[Array, Array]:
    chain_states, possible = method._decode(model._prepared(series.num_steps), series)
    return jnp.where(series.present & possible, chain_states % model.num_regimes, -1), jnp.where(possible, 0, -jnp.inf)
