"""Filtering one row at a time, in constant time and memory, and smoothing with a fixed lag."""

import dataclasses
import functools
import math
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PyTree

from jswitch.compiling import Effort, Packed, Program, is_eager, on_cpu
from jswitch.functions import is_from_user
from jswitch.inference.batches import cast
from jswitch.inference.filters.base import Filter, Needs
from jswitch.inference.filters.nonlinear import Faults, NonlinearFilter
from jswitch.inference.methods.base import Method, Task, posterior_from_nodes
from jswitch.inference.predictive import Origin
from jswitch.inference.results import Posterior
from jswitch.inference.rounding import warn_if_beyond_float32
from jswitch.inference.verbs.faults import refuse_faults
from jswitch.inference.verbs.live_reading import (
    TIME_PARTS,
    Reading,
    checked_reading,
    is_too_large_for_gaps,
    plain_reading,
    takes_gaps,
    with_time,
)
from jswitch.inference.verbs.request import check_span, choose_method, if_valid, resolved
from jswitch.limits import UnsupportedError, check_count, check_total
from jswitch.models.base import Model, check_once
from jswitch.models.parts import Recurrence
from jswitch.problems.risks import MergeRisks, if_allowed, risks_at
from jswitch.recursions.collapse import Belief
from jswitch.recursions.moments import Moments
from jswitch.recursions.scans import append, cond, prepend, select, take, zero_absent
from jswitch.series.arrays import Values, is_traced
from jswitch.series.data import Series
from jswitch.series.padding import is_small_work
from jswitch.series.timeline import Interval, Row, shift
from jswitch.series.times import KINDS, Times, one_time


class _Known(NamedTuple):
    """What is known after one row."""

    row: Row
    log_likelihood: Float[Array, ""]
    belief: Belief
    step: PyTree = None  # what the filter needs to step back over this row, under the model of its own time


class _Shape(NamedTuple):
    """What decides the shapes of a filter's memory, in the words of a refusal."""

    regimes: int
    auxiliary_states: int
    labels: int
    columns: int
    states: int
    inputs: int
    lags: tuple[int, int]
    regime_lags: int
    reads_earlier_rows: bool
    is_linear: bool
    is_gaussian_given_the_state: bool
    has_moves_that_read_the_state: bool
    has_a_chain_that_reads_the_state: bool
    has_summary: bool
    reads_time: bool

    @classmethod
    def of(cls, model: Model) -> "_Shape":
        structure = model._structure
        q, m, n, count, auxiliary = map(int, structure.expected[:5])  # type: ignore[arg-type]
        sizes = count, auxiliary, structure.num_labels, q, m, n, structure.lags, structure.table_axes - 1
        moves = structure.weights_read_state, structure.has_gates
        forms = structure.linear, structure.traits.observing.is_gaussian, *moves
        return cls(
            *sizes,
            structure.linear and structure.reads_observations,
            *forms,
            structure.has(Recurrence),
            structure.reads_time,
        )


class _Memory(NamedTuple):
    num_steps: Int[Array, ""]
    log_likelihood: Float[Array, ""]
    rounding: Float[Array, ""]  # what that sum has lost so far, by Kahan's method
    recent: _Known  # the last `lag + 1` rows, oldest first
    complete_run: Int[Array, ""]
    risks: MergeRisks
    time: Float[Array, " stamp"] | None  # of the last row, for a model that reads time


class LiveFilter(eqx.Module):
    """All that a filter must remember between rows: a pytree of fixed shape, which can be the carry of a `scan`.

    Attributes:
        num_steps: How many rows it has taken.
        log_likelihood: Of those rows.
    """

    num_steps: Int[Array, ""]
    log_likelihood: Float[Array, ""]
    _rest: Packed = eqx.field(repr=False)
    _method: Method = eqx.field(static=True, repr=False)
    _shape: _Shape = eqx.field(static=True, repr=False)
    _is_small: bool = eqx.field(static=True, repr=False)  # found once, since finding it takes as long as a step


def _stored(model: Model, memory: _Memory, method: Method, is_small: bool) -> LiveFilter:
    return LiveFilter(*memory[:2], Packed.of(memory[2:]), method, _Shape.of(model), is_small)


def _check_live(model: Model, live: object) -> None:
    if not isinstance(live, LiveFilter):
        raise TypeError("live must be the LiveFilter from start_filter, or the first result of update_filter.")
    if model._structure.batch_shape:
        raise ValueError("model is a batch. Use jax.vmap over start_filter and update_filter.")
    if (shape := _Shape.of(model)) != live._shape:
        name, now, before = next(row for row in zip(shape._fields, shape, live._shape, strict=True) if row[1] != row[2])
        raise ValueError(
            f"model has another shape than the one that this filter was started with: {name.replace('_', ' ')} is "
            f"{now}, and was {before}. Only its values may change. Call start_filter with this model."
        )


def _recalled(live: LiveFilter) -> _Memory:
    return _Memory(live.num_steps, live.log_likelihood, *live._rest.unpack())


def start_filter(model: Model, *, lag: int = 0, method: Method | None = None) -> LiveFilter:
    """A filter that has seen nothing yet, for `update_filter`.

    Args:
        model: The model.
        lag: How many earlier rows to keep for `smooth_recent`.
        method: Any that builds a filter. By default that of `filter`, or with a `lag` that of `smooth`.

    Example:
        >>> hmm = js.SwitchingAutoregression(js.MarkovChain(np.full((2, 2), 0.5)), mean=[[0], [4]], noise_cov=[[1]])
        >>> live = js.start_filter(hmm)
        >>> live, now = js.update_filter(hmm, live, 2.0)
        >>> now.regime_probs.round(2).tolist()
        [0.5, 0.5]
    """
    model = resolved(model)
    if model.batch_shape:
        raise ValueError("model is a batch. Use jax.vmap over start_filter and update_filter.")
    nothing = Series(jnp.zeros((1, model.observation_dim)), all_labelled=None)
    lag = check_count("lag", lag, 0)
    method = choose_method(method, model, nothing, looks_back=lag > 0)
    method._require(Task.LIVE)
    method._check(model, dataclasses.replace(nothing, gaps=None))
    if model._dtype == np.float32 and model.state_dim:
        warn_if_beyond_float32(model)
    check_total(f"lag is {lag:,}", lag * method._numbers_per_row(model))
    return _start(model._prepared(None), lag, method)


def update_filter(
    model: Model,
    live: LiveFilter,
    y: Values | None,
    *,
    inputs: Values | None = None,
    regime: Values | None = None,
    auxiliary: Values | None = None,
    time: object = None,
) -> tuple[LiveFilter, Posterior]:
    """Take one row. Returns the new filter, and the row that `filter` would give, with no time axis.

    `y` is a number or `(q,)`, with NaN or `None` if missing; `inputs`, `regime` and `auxiliary` are that row's too,
    and so is `time`, a date or a number, for a model that reads the time between rows. The result's `log_likelihood`
    is that of all rows so far. The model may change, if its shapes do not.
    """
    model = resolved(model)
    _check_live(model, live)
    structure, eager = model._structure, is_eager((model, live, y, inputs, regime, auxiliary, time))
    form, is_plain = (model, live._method, live.log_likelihood.dtype), eager and regime is None and auxiliary is None
    reading = plain_reading(*form, y, inputs) if is_plain else None
    reading = with_time(reading or checked_reading(*form, y, inputs, regime, auxiliary), model, time)
    if structure.varies_with_time and not is_traced(live.num_steps):
        check_span(model, int(live.num_steps) + 1)
    if eager:
        check_once(model)
    quick = eager and live._is_small and on_cpu(live.num_steps)
    updated, now = _update(model, live, reading, eager, effort=Effort.SOME if quick else Effort.FULL)
    if (eager or not is_traced(now.log_likelihood)) and not math.isfinite(np.asarray(now.log_likelihood)):
        model._check_values()
        if time is not None and (last := last_time(live)) is not None:
            now_number, kind = one_time("time", time)
            check_kind_of_time("time", kind, live)
            if now_number < last.values[0] and int(live.num_steps):
                raise ValueError(
                    f"time is {time}, which is before that of the last row. Pass the rows in the order of time."
                )
        model._check_data(reading.as_series(model), model._expected.names, int(live.num_steps))
        if structure.nonlinear and not is_from_user(type(live._method)):
            refuse_faults(model, _faults_of(model, live, reading, int(live.num_steps) == 0), int(live.num_steps))
        raise ValueError(
            "y or its regime is impossible under this model. Go on from the filter before, with NaN for y."
        )
    return updated, now


def smooth_recent(model: Model, live: LiveFilter) -> Posterior:
    """The last `lag + 1` rows, oldest first, given all rows so far. Row 0 is the fixed-lag smoother's estimate.

    Each row keeps the model that it was filtered with. Rows from before the first update are zero.
    """
    model = resolved(model)
    _check_live(model, live)
    return _smooth_recent(model, live)


@Program
def _smooth_recent(model: Model, live: LiveFilter) -> Posterior:
    memory, method = _recalled(live), live._method
    recent, model = memory.recent, cast(model, live.log_likelihood.dtype)
    probs, law = jnp.exp(recent.belief.log_probs), recent.belief.law
    if len(probs) > 1:
        present, steps = take((recent.row.time > 0, recent.step), slice(1, None))
        probs, law = _filter_of(model, method)._smooth_run(recent.belief, steps, present)
    found = _posterior(model, method, memory, recent.log_likelihood, probs, Moments(*law))
    return zero_absent(found, recent.row.time >= 0)


def last_time(live: LiveFilter) -> Times | None:
    """That of the last row, as a number, if the model reads time."""
    if not live._shape.reads_time:
        return None
    # The time is the last of the memory's floats.
    parts = live._rest.floats if is_traced(live) else np.asarray(live._rest.floats, float)
    return Times(parts[-TIME_PARTS:].sum(keepdims=True))


def check_kind_of_time(name: str, kind: str | None, live: LiveFilter) -> None:
    if kind is None or not live._shape.reads_time or is_traced(live):
        return
    number = int(np.asarray(live._rest.floats)[-TIME_PARTS - 1])
    if number and (before := KINDS[number - 1]) != kind:
        raise TypeError(f"{name} holds {kind}, but this filter's rows came with {before}. Pass the same kind.")


def check_forecast(model: Model, live: LiveFilter, horizon: int) -> None:
    _check_live(model, live)
    if is_too_large_for_gaps(model) or model._structure.traits.has_next_mean:
        raise UnsupportedError(
            "y is a LiveFilter, which cannot step this model over rows ahead. Pass the series itself."
        )
    if not is_traced(live.num_steps):
        check_span(model, int(live.num_steps) + horizon)
        if int(live.num_steps) <= max(model._structure.conditioned_rows - 1, 0):
            raise ValueError(
                f"y is a LiveFilter that has taken {live.num_steps} row(s), which are too few. Update it first."
            )


def origin_of(model: Model, live: LiveFilter) -> tuple[Filter, Origin, Bool[Array, ""]]:
    """The filter, what it needs to go on from the last row, and whether it has been exact so far."""
    memory, model = _recalled(live), cast(model, live.log_likelihood.dtype)
    row, _, belief, _ = take(memory.recent, -1)
    count = max(len(row.past_y), 1)
    recent = Series(
        prepend(row.y, row.past_y)[:count][::-1],
        inputs=jnp.tile(row.inputs, (count, 1)) if model.input_dim else None,
        elapsed=None if memory.time is None else jnp.ones(count, row.y.dtype),
        row_numbers=memory.num_steps + jnp.arange(-count, 0, dtype=np.int32),
    )
    is_anchored = memory.complete_run >= model._structure.conditioned_rows
    origin = Origin(belief, recent, row.summary, jnp.where(is_anchored, 0, np.iinfo(np.int32).max).astype(np.int32))
    exact = live._method._loses_nothing(model, memory.risks, memory.num_steps) & is_anchored
    return _filter_of(model, live._method), origin, exact


def _filter_of(model: Model, method: Method) -> Filter:
    return method._filter_for(model, Needs(gaps=not is_too_large_for_gaps(model)))


def _posterior(model: Model, method: Method, memory: _Memory, steps: Array, probs: Array, laws: Moments) -> Posterior:
    result = posterior_from_nodes(model, steps, probs, laws if method._plan.covariances else laws._replace(cov=None))
    exact = method._loses_nothing(model, memory.risks, memory.num_steps)
    return dataclasses.replace(result, log_likelihood=memory.log_likelihood, exact=exact)


def _first(filter: Filter, row: Row) -> _Known:
    belief, log_likelihood = filter.start(row)
    return _Known(row, log_likelihood, belief)


def _next(filter: Filter, last: _Known, row: Row) -> _Known:
    belief, log_likelihood, step = filter.update(last.belief, row)
    return _Known(row, log_likelihood, belief, step)


@Program
def _start(model: Model, lag: int, method: Method) -> LiveFilter:
    dtype, zero, false = model._dtype, jnp.zeros((), jnp.int32), jnp.zeros((), bool)
    unknown = zero - 1
    model = cast(model, dtype)
    row = dataclasses.replace(
        model._blank_row(), time=unknown, regime=unknown, auxiliary=unknown, scored=false, gaps=True
    )
    row = model._at(zero)._summarized(row, None, first=True)
    filter = _filter_of(model, method)
    shapes = jax.eval_shape(lambda: _next(filter, _first(filter, row), row))
    shapes = shapes if lag else shapes._replace(step=None)
    # The rows before the first are absent, so that any finite numbers will do.
    entry = jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), shapes)._replace(row=row)
    recent = jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, (lag + 1, *leaf.shape)), entry)
    nothing = jnp.zeros((), dtype)
    # Rows that come with no time count from 0.
    time = jnp.zeros(1 + TIME_PARTS, dtype).at[-1].set(-1) if model._structure.reads_time else None
    memory = _Memory(zero, nothing, nothing, recent, zero, MergeRisks.none(), time)
    return _stored(model, memory, method, is_small_work(method._numbers_per_row(model)))


def _next_row(model: Model, memory: _Memory, reading: Reading) -> tuple[Row, Int[Array, ""], Array | None]:
    """The row as the model reads it, how many complete ones there have then been, and its time."""
    structure, last, is_first = model._structure, take(memory.recent, -1), memory.num_steps == 0
    (y, inputs, time), interval = reading.split(model), None
    regime, auxiliary = jnp.full(2, -1, jnp.int32) if reading.labels is None else reading.labels
    if memory.time is not None:
        time = jnp.where(jnp.isnan(time), memory.time.at[-1].add(1), time)
        # A time of another kind is refused as one that runs backwards is.
        is_other_kind = (memory.time[0] > 0) & (time[0] != memory.time[0])
        elapsed = jnp.where(is_other_kind, -1, functools.reduce(jnp.add, (time - memory.time)[1:]))
        elapsed = jnp.where(is_first, 1, elapsed)
        interval = Interval(elapsed, last.row.inputs, ~jnp.isnan(y).all() if reading.labels is None else regime >= 0)
    scored = memory.complete_run >= structure.conditioned_rows
    run = jnp.where(scored, memory.complete_run, jnp.where(jnp.isnan(y).any(), 0, memory.complete_run + 1))
    if structure.skips_gaps and not structure.takes_gaps:
        scored, y = scored & ~jnp.isnan(y).all(), jnp.where(jnp.isnan(y).all(), last.row.y, y)
    past_y = jnp.where(is_first, 0, shift(last.row.past_y, last.row.y))
    row = Row(memory.num_steps, y, past_y, None, None, inputs, regime, auxiliary, scored, gaps=True, _interval=interval)
    current = model._at(row.time)
    row = select(is_first, current._summarized(row, None, first=True), current._summarized(row, last.row.summary))
    return row, run, None if memory.time is None else time


@Program
def _faults_of(model: Model, live: LiveFilter, reading: Reading, is_first: bool) -> Faults:
    memory, model = _recalled(live), cast(model, live.log_likelihood.dtype)
    filter, row = _filter_of(model, live._method), _next_row(model, memory, reading)[0]
    assert isinstance(filter, NonlinearFilter)
    return take(filter.faults(None if is_first else take(memory.recent.belief, -1), row), None)


@Program
def _update(model: Model, live: LiveFilter, reading: Reading, checked: bool) -> tuple[LiveFilter, Posterior]:
    memory, method = _recalled(live), live._method
    model, last, is_first = cast(model, memory.log_likelihood.dtype), take(memory.recent, -1), memory.num_steps == 0
    row, run, time = _next_row(model, memory, reading)
    filter = _filter_of(model, method)

    def later() -> _Known:
        entry = _next(filter, last, row)
        return entry._replace(step=None) if last.step is None else entry

    entry = cond(is_first, lambda: _first(filter, row)._replace(step=last.step), later)
    risks = jax.tree.map(jnp.logical_or, memory.risks, risks_at(model, row)) if takes_gaps(model) else memory.risks
    y, regimes, auxiliary = take((row.y, row.regime, row.auxiliary), None)
    series = Series(y, regimes=regimes, auxiliary=auxiliary, all_labelled=None, checked=checked)
    total, rounding = _add(memory.log_likelihood, memory.rounding, entry.log_likelihood)
    total = if_allowed(model, series, method._plan, if_valid(model, series, total))
    total = total if time is None else jnp.where(row.elapsed < 0, jnp.nan, total)
    recent = append(take(memory.recent, slice(1, None)), entry)
    memory = _Memory(memory.num_steps + 1, total, rounding, recent, run, risks, time)
    steps, (log_probs, law) = take((entry.log_likelihood, entry.belief), None)
    now = _posterior(model, method, memory, steps, jnp.exp(log_probs), Moments(*law))
    now = jax.tree.map(lambda leaf: leaf[0] if leaf.ndim else leaf, now)
    return _stored(model, memory, method, live._is_small), now


def _add(total: Float[Array, ""], rounding: Float[Array, ""], term: Float[Array, ""]) -> tuple[Array, Array]:
    """One step of Kahan's sum. A plain one drifts once the total dwarfs a row's share, as in float32 it soon does."""
    term += rounding
    new = total + term
    return new, jnp.where(jnp.isfinite(new), term - (new - total), 0)
