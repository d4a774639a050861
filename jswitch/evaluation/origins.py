"""The forecasts of a backtest, and their scores: one pass of the filter serves all the origins of a fit."""

import collections
import dataclasses
import itertools
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PyTree

from jswitch.compiling import Effort, precision
from jswitch.evaluation.together import padded_lengths
from jswitch.evaluation.windows import Arrays, cut
from jswitch.inference.batches import cast
from jswitch.inference.filters.base import Filter
from jswitch.inference.methods.base import Method
from jswitch.inference.predictive import Origin, predict_from
from jswitch.inference.verbs.request import Request
from jswitch.learning.methods.progress import Progress
from jswitch.learning.preparation import needs_double
from jswitch.learning.stack import Stack, count_lanes
from jswitch.models.base import Model
from jswitch.models.parts import DistributionFunction, ObservationMoments
from jswitch.recursions.collapse import Belief
from jswitch.recursions.scans import map_in_chunks, take
from jswitch.series.arrays import to_host
from jswitch.series.data import Series
from jswitch.series.padding import pad
from jswitch.series.timeline import Ahead

# Each pass has a copy of its rows, so this many passes, or this many rows, are on the host at a time.
_PASSES_AT_ONCE, _ROWS_AT_ONCE = 256, 2**22
_ORIGINS_AT_ONCE = 256
# The work, in numbers, under which optimising the program takes longer than it saves.
_QUICK_WORK = 2**23


class ScoredForecasts(NamedTuple):
    mean: Float[Array, "... horizon q"] | None
    cov: Float[Array, "... horizon q q"] | None
    regime_probs: Float[Array, "... horizon K"]
    current_regime_probs: Float[Array, "... K"]
    log_scores: Float[Array, "... horizon"]
    quantiles: Float[Array, "... levels horizon q"] | None
    exact: Bool[Array, "..."]


class _Pass(NamedTuple):
    """The origins whose filters have one model and begin at one row."""

    model: Model
    past: Series  # up to the last of them
    method: Method
    num_rows: Int[Array, " origins"]  # before each
    ahead: Arrays  # for each, the data of the rows to forecast
    levels: PyTree


class Forecaster(NamedTuple):
    whole: Request
    arrays: Arrays
    horizon: int
    levels: np.ndarray
    progress: Progress

    def at(self, models: Sequence[Model | None], rows: list[list[int]]) -> Any:
        """A `ScoredForecasts` of NumPy arrays, for each model and the rows that it has seen. No model gives NaN."""
        dtype, double = self.whole.series.y.dtype, needs_double(self.whole.model, self.whole, None, None)
        served = (number for number, model in enumerate(models) if model is not None)
        # The filter of a moving window begins at another row for each origin.
        moves = rows[-1][0] > 0
        passes = [list(own) for _, own in itertools.groupby(served, lambda n: n if moves else id(models[n]))]
        lengths = [rows[own[-1]][1] - rows[own[-1]][0] for own in passes]
        sizes, groups = padded_lengths(lengths), collections.defaultdict(list)
        for own, length in zip(passes, lengths, strict=True):
            groups[sizes[length]].append(own)
        numbers: list[int] = []
        parts: list[ScoredForecasts] = []
        for size, group in groups.items():
            with precision(double):
                parts += self._run(models, rows, group, size, np.dtype(np.float64) if double else dtype)
            numbers += [number for own in group for number in own]

        def in_order(*values: np.ndarray) -> np.ndarray:
            is_flag = values[0].dtype == bool
            whole = np.full((len(rows), *values[0].shape[1:]), is_flag or np.nan, bool if is_flag else dtype)
            whole[numbers] = np.concatenate(values)
            return whole

        return jax.tree.map(in_order, *parts)

    def _run(
        self, models: Sequence[Model | None], rows: list[list[int]], passes: list[list[int]], size: int, dtype: np.dtype
    ) -> Iterator[ScoredForecasts]:
        """The forecasts of passes that are padded to one size, some at a time."""
        per_row, width = self.whole.method._numbers_per_row(self.whole.model), max(map(len, passes))
        quick = self.whole.series.on_cpu and len(passes) * (size + width * self.horizon) * per_row <= _QUICK_WORK
        at_once = int(np.clip(_ROWS_AT_ONCE // (size + width * self.horizon), 1, _PASSES_AT_ONCE))
        for done in range(0, len(passes), at_once):
            chosen = passes[done : done + at_once]
            # A pass with fewer origins repeats its last.
            filled = [own + own[-1:] * (width - len(own)) for own in chosen]
            problems = cast([self._pass(models[own[0]], [rows[n] for n in own], size, quick) for own in filled], dtype)
            stack = Stack(problems, max(count_lanes(problems[0].past, per_row, None) // width, 1))
            found = stack.map(_score_pass, np.arange(len(chosen)), effort=Effort.SOME if quick else Effort.FULL)
            yield take(found, np.arange(width) < np.array([len(own) for own in chosen])[:, None])
            self.progress.advance("forecasts", sum(map(len, chosen)), np.inf, 1)

    def _pass(self, model: Model | None, spans: list[list[int]], size: int, quick: bool) -> _Pass:
        """`spans` has the first row of each origin's filter, and the first that it forecasts."""
        assert model is not None
        (first, end), ends = spans[-1], np.array(spans)[:, 1]
        whole, model = self.whole, to_host(model)._resolved
        past = dataclasses.replace(whole.series, length=None, checked=True, quick=quick, **cut(self.arrays, first, end))
        model = to_host(model._observed_part if past.states is None else model)
        ahead = take(self.arrays, ends[:, None] + np.arange(self.horizon))
        num_rows, levels = (ends - first).astype(np.int32), self.levels.astype(past.y.dtype)
        return _Pass(model, pad(past, size), whole.method, num_rows, ahead, levels)


def _score_pass(problem: _Pass) -> ScoredForecasts:
    model, past, method, num_rows, ahead, levels = problem
    structure, horizon = model._structure, ahead["y"].shape[1]
    merges = (structure.reads_observations or structure.state_size) and (
        structure.num_labels > 1 or not structure.linear
    )
    exact = method._is_exact(model._prepared(past.num_steps), past) & (horizon == 1 or not merges)

    def work(filter: Filter) -> ScoredForecasts:
        timeline = filter._timeline(past)
        if len(num_rows) == 1:
            beliefs = take(filter._last_belief(timeline)[1], None)
        else:
            beliefs = take(filter._beliefs(timeline)[1], num_rows - 1)

        def score(at_origin: tuple[Belief, Array, Arrays]) -> ScoredForecasts:
            belief, count, data = at_origin
            origin, outcomes = Origin.of(timeline, past, belief, count), data["y"]
            laws = predict_from(filter, origin, Ahead(data.get("inputs", outcomes[:, :0]), data.get("elapsed")))[0]
            mean, cov = laws.moments() if laws.can_give(ObservationMoments) else (None, None)
            current = jnp.exp(belief.log_probs).reshape(-1, model.num_regimes).sum(0)
            quantiles = laws.quantiles(levels) if laws.can_give(DistributionFunction) else None
            scores, is_exact = laws.log_densities(outcomes), exact & timeline.is_anchored(count)
            return ScoredForecasts(mean, cov, laws.regime_probs(), current, scores, quantiles, is_exact)

        return map_in_chunks(score, (beliefs, num_rows, ahead), _ORIGINS_AT_ONCE)

    # One row ahead needs no step through a missing row, and the filter for complete data is far quicker.
    return method._with_filter(
        model._prepared(past.num_steps + horizon), past, work, gaps=True if horizon > 1 else None
    )
