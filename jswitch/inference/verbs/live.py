"""Filtering one row at a time, in constant time and memory, and smoothing with a fixed lag."""

import dataclasses
import math
from collections.abc import Mapping
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PyTree

from jswitch.compiling import Effort, Packed, Program, is_eager, on_cpu
from jswitch.functions import is_from_user
from jswitch.inference.batches import cast
from jswitch.inference.filters.base import Filter, Needs
from jswitch.inference.filters.nonlinear import Faults, NonlinearFilter
from jswitch.inference.methods.base import Method, Task, posterior_from_nodes
from jswitch.inference.results import Posterior
from jswitch.inference.rounding import warn_if_beyond_float32
from jswitch.inference.verbs.faults import refuse_faults
from jswitch.inference.verbs.request import check_span, choose_method, if_valid, resolved
from jswitch.limits import UnsupportedError, check_count, check_total
from jswitch.models.base import Model, check_once
from jswitch.models.parts import Recurrence
from jswitch.problems.risks import MergeRisks, if_allowed, risks_at
from jswitch.recursions.collapse import Belief
from jswitch.recursions.moments import Moments
from jswitch.recursions.scans import append, cond, select, take, zero_absent
from jswitch.series.arrays import Numbers, Values, is_traced, namespace
from jswitch.series.data import Series
from jswitch.series.labels import numbered, regime_names
from jswitch.series.names import check_trusted, matched_row
from jswitch.series.padding import is_small_work
from jswitch.series.reading import read
from jswitch.series.tables import names_of
from jswitch.series.timeline import Row, shift

# A Markov model with a longer z than this steps faster by its own recursion, which takes no gaps.
_LARGEST_FOR_GAPS = 64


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
    has_summary: bool

    @classmethod
    def of(cls, model: Model) -> "_Shape":
        structure = model._structure
        q, m, n, count, auxiliary = map(int, structure.expected[:5])  # type: ignore[arg-type]
        sizes = count, auxiliary, structure.num_labels, q, m, n, structure.lags, structure.table_axes - 1
        forms = structure.linear, structure.traits.observing.is_gaussian, structure.moves_read_state
        return cls(*sizes, structure.linear and structure.reads_observations, *forms, structure.has(Recurrence))


class _Memory(NamedTuple):
    num_steps: Int[Array, ""]
    log_likelihood: Float[Array, ""]
    rounding: Float[Array, ""]  # what that sum has lost so far, by Kahan's method
    recent: _Known  # the last `lag + 1` rows, oldest first
    complete_run: Int[Array, ""]
    risks: MergeRisks


class _Reading(NamedTuple):
    """One row of data, in two arrays since each one slows a call."""

    numbers: Float[Array, " q+n"]  # y, then the inputs
    labels: Int[Array, " 2"] | None  # the regime and the auxiliary state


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
) -> tuple[LiveFilter, Posterior]:
    """Take one row. Returns the new filter, and the row that `filter` would give, with no time axis.

    `y` is a number or `(q,)`, with NaN or `None` if missing; `inputs`, `regime` and `auxiliary` are that row's too.
    The result's `log_likelihood` is that of all rows so far. The model may change, if its shapes do not.
    """
    model = resolved(model)
    _check_live(model, live)
    structure, eager = model._structure, is_eager((model, live, y, inputs, regime, auxiliary))
    reading = _plain_reading(model, live, y, inputs) if eager and regime is None and auxiliary is None else None
    if reading is None:
        reading = _checked_reading(model, live, y, inputs, regime, auxiliary)
    if structure.varies_with_time and not is_traced(live.num_steps):
        check_span(model, int(live.num_steps) + 1)
    if eager:
        check_once(model)
    quick = eager and live._is_small and on_cpu(live.num_steps)
    updated, now = _update(model, live, reading, eager, effort=Effort.SOME if quick else Effort.FULL)
    if (eager or not is_traced(now.log_likelihood)) and not math.isfinite(np.asarray(now.log_likelihood)):
        model._check_values()
        model._check_data(_as_series(model, reading), model._expected.names, int(live.num_steps))
        if structure.nonlinear and not is_from_user(type(live._method)):
            refuse_faults(model, _faults_of(model, live, reading, int(live.num_steps) == 0), int(live.num_steps))
        raise ValueError(
            "y or its regime is impossible under this model. Go on from the filter before, with NaN for y."
        )
    return updated, now


def _as_series(model: Model, reading: _Reading) -> Series:
    y, inputs = np.split(np.asarray(reading.numbers)[None], [model.observation_dim], 1)
    return Series(y, inputs=inputs, gaps=True)  # type: ignore[arg-type]


def _plain_reading(model: Model, live: LiveFilter, y: Values | None, inputs: Values | None) -> _Reading | None:
    """The usual row, of finite floats with no label, which needs none of the checks that could name a fault."""
    expected, parts = model._structure.expected, []
    for value, size in ((y, expected.observation_dim), (inputs, expected.input_dim)):
        if value is None and not size:
            continue
        if type(value) is not np.ndarray and not isinstance(value, float | np.floating | jax.Array):
            return None
        parts.append(np.atleast_1d(np.asarray(value)))
        if parts[-1].shape != (size,) or parts[-1].dtype.kind != "f":
            return None
    numbers, dtype = np.concatenate(parts), live.log_likelihood.dtype
    needs_label = not (live._method._plan.may_approximate or model._structure.markov or model._structure.is_memoryless)
    if needs_label or not abs(numbers).max() <= np.finfo(dtype).max:
        return None
    return _Reading(numbers.astype(dtype), None)  # type: ignore[arg-type]


def _checked_reading(
    model: Model, live: LiveFilter, y: Values | None, inputs: Values | None, *labels: Values | None
) -> _Reading:
    def as_row(name: str, value: Values | None, *shape: int) -> Numbers:
        if name == "regimes":
            array = numbered(name, value, regime_names(value, model._names.regimes, model.num_regimes, False))
        else:
            check_trusted(
                name, tuple(map(str, value)) if isinstance(value, Mapping) else names_of(value), model._expected.names
            )
            array = matched_row(name, np.nan if value is None else value, getattr(model._expected.names, name, None))
        if array.shape == () and not is_traced(array) and np.isnan(array):
            array = np.full(shape, np.nan, array.dtype)
        if array.shape != shape and (array.shape, shape) != ((), (1,)) and 0 not in shape:
            remedy = "Flatten it" if array.size == math.prod(shape) else "Pass one row, or use filter for a series"
            raise ValueError(f"{name} has shape {array.shape}, but update_filter takes one row, {shape}. {remedy}.")
        return array.reshape((1, -1)[: len(shape) + 1])

    given: dict[str, tuple] = {"inputs": (inputs, model.input_dim), "regimes": labels[:1], "auxiliary": labels[1:]}
    rows = {name: as_row(name, *entry) for name, entry in given.items() if entry[0] is not None}
    series, _ = read(as_row("y", y, model.observation_dim), model._structure.expected._replace(min_steps=1), **rows)
    live._method._check(model, dataclasses.replace(series, gaps=None))  # for an unknown regime under Exact
    if series.gaps and not _takes_gaps(model):
        raise UnsupportedError(
            "y has a gap, which this model cannot sum out one row at a time. Filter the whole series, with "
            "method=Particles(key, n)."
        )
    xp = namespace(series)
    numbers = xp.concatenate([xp.asarray(part)[0] for part in (series.y, series.inputs) if part is not None])
    known = [-1 if part is None else xp.asarray(part)[0] for part in (series.regimes, series.auxiliary)]
    unlabelled = series.regimes is None and series.auxiliary is None
    return _Reading(numbers.astype(live.log_likelihood.dtype), None if unlabelled else xp.array(known, np.int32))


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


def _is_too_large_for_gaps(model: Model) -> bool:
    return model._structure.linear and model._structure.markov and model._structure.z_size > _LARGEST_FOR_GAPS


def _takes_gaps(model: Model) -> bool:
    structure = model._structure
    return not _is_too_large_for_gaps(model) and (structure.linear or structure.passes_gaps or not structure.markov)


def _filter_of(model: Model, method: Method) -> Filter:
    return method._filter_for(model, Needs(gaps=not _is_too_large_for_gaps(model)))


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
    memory = _Memory(zero, nothing, nothing, recent, zero, MergeRisks.none())
    return _stored(model, memory, method, is_small_work(method._numbers_per_row(model)))


def _next_row(model: Model, memory: _Memory, reading: _Reading) -> tuple[Row, Int[Array, ""]]:
    """The row as the model reads it, and how many complete ones there have then been."""
    structure, last, is_first = model._structure, take(memory.recent, -1), memory.num_steps == 0
    y, inputs = jnp.split(reading.numbers, [model.observation_dim])
    regime, auxiliary = jnp.full(2, -1, jnp.int32) if reading.labels is None else reading.labels
    scored = memory.complete_run >= structure.conditioned_rows
    run = jnp.where(scored, memory.complete_run, jnp.where(jnp.isnan(y).any(), 0, memory.complete_run + 1))
    if structure.skips_gaps and not structure.takes_gaps:
        scored, y = scored & ~jnp.isnan(y).all(), jnp.where(jnp.isnan(y).all(), last.row.y, y)
    past_y = jnp.where(is_first, 0, shift(last.row.past_y, last.row.y))
    row = Row(memory.num_steps, y, past_y, None, None, inputs, regime, auxiliary, scored, gaps=True)
    current = model._at(row.time)
    row = select(is_first, current._summarized(row, None, first=True), current._summarized(row, last.row.summary))
    return row, run


@Program
def _faults_of(model: Model, live: LiveFilter, reading: _Reading, is_first: bool) -> Faults:
    memory, model = _recalled(live), cast(model, live.log_likelihood.dtype)
    filter, row = _filter_of(model, live._method), _next_row(model, memory, reading)[0]
    assert isinstance(filter, NonlinearFilter)
    return take(filter.faults(None if is_first else take(memory.recent.belief, -1), row), None)


@Program
def _update(model: Model, live: LiveFilter, reading: _Reading, checked: bool) -> tuple[LiveFilter, Posterior]:
    memory, method = _recalled(live), live._method
    model, last, is_first = cast(model, memory.log_likelihood.dtype), take(memory.recent, -1), memory.num_steps == 0
    row, run = _next_row(model, memory, reading)
    filter = _filter_of(model, method)

    def later() -> _Known:
        entry = _next(filter, last, row)
        return entry._replace(step=None) if last.step is None else entry

    entry = cond(is_first, lambda: _first(filter, row)._replace(step=last.step), later)
    risks = jax.tree.map(jnp.logical_or, memory.risks, risks_at(model, row)) if _takes_gaps(model) else memory.risks
    y, regimes, auxiliary = take((row.y, row.regime, row.auxiliary), None)
    series = Series(y, regimes=regimes, auxiliary=auxiliary, all_labelled=None, checked=checked)
    total, rounding = _add(memory.log_likelihood, memory.rounding, entry.log_likelihood)
    total = if_allowed(model, series, method._plan, if_valid(model, series, total))
    recent = append(take(memory.recent, slice(1, None)), entry)
    memory = _Memory(memory.num_steps + 1, total, rounding, recent, run, risks)
    steps, (log_probs, law) = take((entry.log_likelihood, entry.belief), None)
    now = _posterior(model, method, memory, steps, jnp.exp(log_probs), Moments(*law))
    now = jax.tree.map(lambda leaf: leaf[0] if leaf.ndim else leaf, now)
    return _stored(model, memory, method, live._is_small), now


def _add(total: Float[Array, ""], rounding: Float[Array, ""], term: Float[Array, ""]) -> tuple[Array, Array]:
    """One step of Kahan's sum. A plain one drifts once the total dwarfs a row's share, as in float32 it soon does."""
    term += rounding
    new = total + term
    return new, jnp.where(jnp.isfinite(new), term - (new - total), 0)
