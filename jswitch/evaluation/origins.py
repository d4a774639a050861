"""The forecasts of a backtest, and their scores: one small problem for each origin."""

import dataclasses
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PyTree

from jswitch.compiling import Effort, precision
from jswitch.evaluation.together import padded_lengths
from jswitch.evaluation.windows import Arrays, cut
from jswitch.inference.batches import cast
from jswitch.inference.filters.base import Filter
from jswitch.inference.methods.base import Method
from jswitch.inference.predictive import predict_ahead
from jswitch.inference.verbs.request import Request
from jswitch.learning.methods.progress import Progress
from jswitch.learning.preparation import needs_double
from jswitch.learning.stack import Stack, count_lanes
from jswitch.models.base import Model
from jswitch.models.parts import DistributionFunction, ObservationMoments
from jswitch.problems.risks import is_anchored
from jswitch.series.arrays import to_host
from jswitch.series.padding import pad
from jswitch.series.reading import Series

# Each origin has a copy of its past, so this many of them, or of their rows, are on the host at a time.
_ORIGINS_AT_ONCE, _ROWS_AT_ONCE = 256, 2**22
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


class _AtOrigin(NamedTuple):
    model: Model
    past: Series
    method: Method
    ahead: Arrays  # the data of the rows to forecast
    levels: PyTree


class Forecaster(NamedTuple):
    whole: Request
    arrays: Arrays
    horizon: int
    levels: np.ndarray
    progress: Progress

    def at(self, models: Sequence[Model | None], rows: list[list[int]]) -> Any:
        """A `ScoredForecasts` of NumPy arrays, for each model and the rows that it has seen. No model gives NaN."""
        dtype, sizes = self.whole.series.y.dtype, padded_lengths([end - first for first, end in rows])
        double = needs_double(self.whole.model, self.whole, None, None)
        groups: dict[int, list[int]] = {}
        for number, (first, end) in enumerate(rows):
            if models[number] is not None:
                groups.setdefault(sizes[end - first], []).append(number)
        numbers, parts = [], []
        per_row = self.whole.method._numbers_per_row(self.whole.model)
        for size, group in groups.items():
            quick = self.whole.series.on_cpu and len(group) * size * per_row <= _QUICK_WORK
            at_once = int(np.clip(_ROWS_AT_ONCE // size, 1, _ORIGINS_AT_ONCE))
            for done in range(0, len(group), at_once):
                chosen = group[done : done + at_once]
                with precision(double):
                    problems = [self._problem(models[number], rows[number], size, quick) for number in chosen]
                    problems = cast(problems, np.dtype(np.float64) if double else dtype)
                    stack = Stack(problems, count_lanes(problems[0].past, per_row, None))
                    parts.append(
                        stack.map(_score_origin, np.arange(len(chosen)), effort=Effort.LEAST if quick else Effort.FULL)
                    )
                numbers += chosen
                self.progress.advance("forecasts", len(chosen), np.inf, 1)

        def in_order(*values: np.ndarray) -> np.ndarray:
            is_flag = values[0].dtype == bool
            whole = np.full((len(rows), *values[0].shape[1:]), is_flag or np.nan, bool if is_flag else dtype)
            whole[numbers] = np.concatenate(values)
            return whole

        return jax.tree.map(in_order, *parts)

    def _problem(self, model: Model | None, rows: list[int], size: int, quick: bool) -> _AtOrigin:
        assert model is not None
        first, end = rows
        whole, model = self.whole, to_host(model)._resolved
        past = dataclasses.replace(whole.series, length=None, checked=True, quick=quick, **cut(self.arrays, first, end))
        model = to_host(model._observed_part if past.states is None else model)
        ahead, levels = cut(self.arrays, end, end + self.horizon), self.levels.astype(past.y.dtype)
        return _AtOrigin(model, pad(past, size), whole.method, ahead, levels)


def _score_origin(problem: _AtOrigin) -> ScoredForecasts:
    model, past, method, ahead, levels = problem
    structure, outcomes = model._structure, ahead["y"]
    horizon, inputs = len(outcomes), ahead.get("inputs", outcomes[:, :0])
    merges = (structure.reads_observations or structure.state_size) and (
        structure.num_labels > 1 or not structure.linear
    )
    exact = method._is_exact(model._prepared(past.num_steps), past) & is_anchored(model, past)

    def work(filter: Filter) -> ScoredForecasts:
        laws, beliefs = predict_ahead(filter, past, inputs)
        mean, cov = laws.moments() if laws.can_give(ObservationMoments) else (None, None)
        current = jnp.exp(beliefs.log_probs[0]).reshape(-1, model.num_regimes).sum(0)
        quantiles = laws.quantiles(levels) if laws.can_give(DistributionFunction) else None
        is_exact = exact & (horizon == 1 or not merges)
        return ScoredForecasts(
            mean, cov, laws.regime_probs(), current, laws.log_densities(outcomes), quantiles, is_exact
        )

    # One row ahead needs no step through a missing row, and the filter for complete data is far quicker.
    return method._with_filter(
        model._prepared(past.num_steps + horizon), past, work, gaps=True if horizon > 1 else None
    )
