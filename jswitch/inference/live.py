"""Filtering one row at a time, in constant time and memory, and smoothing with a fixed lag."""

import dataclasses
import math
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jswitch.inference.batches import cast
from jswitch.inference.exact import Exact
from jswitch.inference.method import Method, summarize
from jswitch.inference.request import check_model, check_span, choose_method, if_valid
from jswitch.inference.results import Posterior
from jswitch.limits import check_count
from jswitch.models import kernel, linearized
from jswitch.models.base import Model
from jswitch.models.linearized import Doubts
from jswitch.recursions import collapse, moments, regimes
from jswitch.recursions.logspace import normalize
from jswitch.recursions.moments import Moments
from jswitch.recursions.scans import append, over_steps, scan, take
from jswitch.series.arrays import is_traced, to_numbers
from jswitch.series.reading import Series, read
from jswitch.series.timeline import Row, shift

# A Markov model with a longer z than this steps faster by its own recursion, which takes no gaps.
_LARGEST_FOR_GAPS = 64


class _Entry(NamedTuple):
    """What is known after one row."""

    row: Row
    log_likelihood: Float[Array, ""]
    log_probs: Float[Array, " nodes"]
    moments: Moments


class LiveFilter(eqx.Module):
    """All that a filter must remember between rows: a pytree of fixed shape, which can be the carry of a `scan`.

    Attributes:
        num_steps: How many rows it has taken.
        log_likelihood: Of those rows.
    """

    num_steps: Int[Array, ""]
    log_likelihood: Float[Array, ""]
    _recent: _Entry = eqx.field(repr=False)  # the last `lag + 1` rows, oldest first
    _complete_run: Int[Array, ""] = eqx.field(repr=False)
    _doubts: Doubts = eqx.field(repr=False)
    _method: Method = eqx.field(static=True, repr=False)


def start_filter(model: Model, *, lag: int = 0, method: Method | None = None) -> LiveFilter:
    """A filter that has seen nothing yet, for `update_filter`.

    Args:
        model: The model.
        lag: How many earlier rows to keep for `smooth_recent`.
        method: `Exact`, `Collapse` or `IMM`.

    Example:
        >>> hmm = js.SwitchingAutoregression(js.MarkovChain(np.full((2, 2), 0.5)), mean=[[0], [4]], noise_cov=[[1]])
        >>> live = js.start_filter(hmm)
        >>> live, now = js.update_filter(hmm, live, 2.0)
        >>> now.regime_probs.round(2).tolist()
        [0.5, 0.5]
    """
    check_model(model)
    if model.batch_shape:
        raise ValueError("model is a batch. Use jax.vmap over start_filter and update_filter.")
    nothing = Series(jnp.zeros((1, model.observation_dim)), all_labelled=None)
    method = choose_method(method, model, nothing)
    method._linear_options()  # refuses the methods that need the whole series
    method._check(model, nothing)
    return _start(model._prepared(None), check_count("lag", lag, 0), method)


def update_filter(
    model: Model, live: LiveFilter, y: Any, *, inputs: Any = None, regime: Any = None, auxiliary: Any = None
) -> tuple[LiveFilter, Posterior]:
    """Take one row. Returns the new filter, and the row that `filter` would give, with no time axis.

    `y` is a number or `(q,)`, with NaN or `None` if missing; `inputs`, `regime` and `auxiliary` are that row's too.
    The result's `log_likelihood` is that of all rows so far. The model may change, if its shapes do not.
    """
    check_model(model)
    if not isinstance(live, LiveFilter):
        raise TypeError("live must be the LiveFilter from start_filter, or the first result of update_filter.")

    def as_row(name: str, value: Any, *shape: int) -> Any:
        array = to_numbers(name, np.nan if value is None else value.to_numpy() if hasattr(value, "iloc") else value)
        if array.shape == () and not is_traced(array) and np.isnan(array):
            array = np.full(shape, np.nan, array.dtype)
        if array.shape != shape and (array.shape, shape) != ((), (1,)) and 0 not in shape:
            remedy = "Flatten it" if array.size == math.prod(shape) else "Pass one row, or use filter for a series"
            raise ValueError(f"{name} has shape {array.shape}, but update_filter takes one row, {shape}. {remedy}.")
        return array.reshape((1, -1)[: len(shape) + 1])

    given = {"inputs": (inputs, model.input_dim), "regimes": (regime,), "auxiliary": (auxiliary,)}
    rows = {name: as_row(name, *entry) for name, entry in given.items() if entry[0] is not None}
    series, _ = read(as_row("y", y, model.observation_dim), model._expected()._replace(min_steps=1), **rows)
    live._method._check(model, dataclasses.replace(series, gaps=None))  # for an unknown regime under Exact
    if series.gaps and not (_carries_gaps(model) or model._skips_gaps):
        raise ValueError("y has a gap, which this model cannot sum out one row at a time. Use filter on the series.")
    if not is_traced(live.num_steps):
        check_span(model, int(live.num_steps) + 1)
    live, now = _update(model, live, dataclasses.replace(series, gaps=None, all_labelled=None, regimes_known=None))
    if not is_traced(now.log_likelihood) and not np.isfinite(now.log_likelihood):
        model._check_values()
        raise ValueError(
            "y or its regime is impossible under this model. Go on from the filter before, with NaN for y."
        )
    return live, now


@eqx.filter_jit
def smooth_recent(model: Model, live: LiveFilter) -> Posterior:
    """The last `lag + 1` rows, oldest first, given all rows so far. Row 0 is the fixed-lag smoother's estimate.

    Rows from before the first update are zero.
    """
    recent = live._recent
    model, last = cast(model, live.log_likelihood.dtype), jnp.exp(recent.log_probs[-1])
    rows, laws = take(recent.row, slice(1, None)), recent.moments
    if len(rows.time) == 0:
        probs = last[None]
    elif _carries_gaps(model):
        recursion = _recursion(model, live._method)
        steps = over_steps(lambda row: linearized.later_step(model, recursion, row, True), rows)
        probs, law = recursion.smooth(collapse.Belief(recent.log_probs, laws.law), steps)[0]
        laws = Moments(*law)
    else:
        trellis = model._trellis(live._method._linear_options()["max_size"])
        weights = over_steps(lambda row: kernel.step_weights(model, trellis, row), rows)
        origins = regimes.origins(trellis, recent.log_probs[:-1], weights)
        earlier = scan(
            lambda later, origin: (regimes.retreat(trellis, later, origin),) * 2, last, origins, reverse=True
        )
        probs = append(earlier[1], last)
    result = _posterior(model, live, recent.log_likelihood, probs, laws)
    present = recent.row.present
    return jax.tree.map(lambda a: jnp.where(present.reshape(-1, *[1] * (a.ndim - 1)), a, 0) if a.ndim else a, result)


def _carries_gaps(model: Model) -> bool:
    return model._linear and (not model._markov or linearized.z_size(model) <= _LARGEST_FOR_GAPS)


def _recursion(model: Model, method: Method) -> collapse.Collapse:
    return linearized.plan(model, gaps=True, has_states=False, **method._linear_options())


def _posterior(model: Model, live: LiveFilter, steps: Array, probs: Array, laws: Moments) -> Posterior:
    options = live._method._linear_options()
    whole_paths = live.num_steps <= options.get("depth", 1)
    exact = live._doubts.is_exact(model, whole_paths, options.get("mix_first", False))
    laws = laws if getattr(live._method, "covariances", True) else laws._replace(cov=None)
    return dataclasses.replace(summarize(model, steps, probs, laws, exact), log_likelihood=live.log_likelihood)


def _first(model: Model, method: Method, row: Row) -> _Entry:
    if _carries_gaps(model):
        recursion = _recursion(model, method)
        belief, log_likelihood = recursion.start(*linearized.first_step(model, recursion, row, True))
        return _Entry(row, log_likelihood, belief.log_probs, Moments(*belief.law))
    covariances, size = getattr(method, "covariances", True), max(model._lags[1] * model.state_dim, 1)
    trellis = model._trellis(method._linear_options()["max_size"], numbers_per_edge=size ** (1 + covariances))
    log_probs, log_likelihood = normalize(kernel.first_weights(model, trellis, row))
    return _Entry(row, log_likelihood, log_probs, kernel.first_moments(model, trellis, row, covariances))


def _next(model: Model, method: Method, last: _Entry, row: Row) -> _Entry:
    if _carries_gaps(model):
        recursion = _recursion(model, method)
        step = linearized.later_step(model, recursion, row, True)
        belief, log_likelihood, _ = recursion.advance(collapse.Belief(last.log_probs, last.moments.law), step)
        return _Entry(row, log_likelihood, belief.log_probs, Moments(*belief.law))
    trellis = model._trellis(method._linear_options()["max_size"])
    origin, arriving = regimes.arrive(trellis, last.log_probs, kernel.step_weights(model, trellis, row).total)
    log_probs, log_likelihood = normalize(arriving)
    advanced = moments.advance(trellis, last.moments, origin, kernel.state_step(model, trellis, row))
    return _Entry(row, log_likelihood, log_probs, advanced)


@eqx.filter_jit
def _start(model: Model, lag: int, method: Method) -> LiveFilter:
    dtype, zero, false = model._dtype, jnp.zeros((), jnp.int32), jnp.zeros((), bool)
    unknown = zero - 1
    row = dataclasses.replace(
        model._blank_row(), regime=unknown, auxiliary=unknown, present=false, scored=false, gaps=True
    )
    entry = _first(cast(model, dtype), method, row)
    recent = jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, (lag + 1, *leaf.shape)), entry)
    return LiveFilter(zero, jnp.zeros((), dtype), recent, zero, Doubts(false, false, false, false), method)


@eqx.filter_jit
def _update(model: Model, live: LiveFilter, series: Series) -> tuple[LiveFilter, Posterior]:
    (model, series), last = cast((model, series), live.log_likelihood.dtype), take(live._recent, -1)
    y, is_first = series.y[0], live.num_steps == 0
    scored: Bool[Array, ""] = live._complete_run >= model._warmup
    run = jnp.where(scored, live._complete_run, jnp.where(jnp.isnan(y).any(), 0, live._complete_run + 1))
    if model._skips_gaps:
        scored, y = scored & ~jnp.isnan(y).all(), jnp.where(jnp.isnan(y).all(), last.row.y, y)
    row = dataclasses.replace(
        last.row,
        time=live.num_steps,
        y=y,
        past_y=jnp.where(is_first, 0, shift(last.row.past_y, last.row.y)),
        inputs=last.row.inputs if series.inputs is None else series.inputs[0],
        regime=jnp.int32(-1) if series.regimes is None else series.regimes[0],
        auxiliary=jnp.int32(-1) if series.auxiliary is None else series.auxiliary[0],
        present=jnp.array(True),
        scored=scored,
    )
    entry = lax.cond(is_first, lambda: _first(model, live._method, row), lambda: _next(model, live._method, last, row))
    doubts = live._doubts
    if _carries_gaps(model):
        doubts = jax.tree.map(jnp.logical_or, doubts, linearized.doubts_at(model, row))
    recent = append(take(live._recent, slice(1, None)), entry)
    total = if_valid(model, live.log_likelihood + entry.log_likelihood)
    total = live._method._if_allowed(model, series, total) if isinstance(live._method, Exact) else total
    live = LiveFilter(live.num_steps + 1, total, recent, run, doubts, live._method)
    newest = take(recent, slice(-1, None))
    now = _posterior(model, live, newest.log_likelihood, jnp.exp(newest.log_probs), newest.moments)
    return live, jax.tree.map(lambda leaf: leaf[0] if leaf.ndim else leaf, now)
