"""One iteration of EM as a compiled program: the E-step, and then each part's M-step."""

import dataclasses
import functools

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PyTree

from jswitch.compiling import Program
from jswitch.inference.filters.base import Filter, SmoothedSteps
from jswitch.inference.methods.base import Method
from jswitch.learning.evaluators import Hints, on_device
from jswitch.learning.freedom.holds import Hold
from jswitch.learning.freedom.parameter_map import ParameterMap, values_of
from jswitch.learning.methods.acceleration import Step
from jswitch.learning.methods.chain_step import ChainStep
from jswitch.learning.methods.column_step import ColumnStep
from jswitch.learning.methods.emission_step import EmissionStep
from jswitch.learning.methods.gate_step import GateStep
from jswitch.learning.methods.m_step import MStep
from jswitch.learning.methods.regression_step import RegressionStep
from jswitch.learning.objective import Objective
from jswitch.models.base import Model
from jswitch.models.hidden_markov import HiddenMarkov
from jswitch.series.arrays import Numbers
from jswitch.series.data import Series
from jswitch.series.packing import Packing


def step_for(objective: Objective) -> type[EmissionStep | RegressionStep]:
    """The M-step of all but the chain and the columns of a family."""
    return EmissionStep if isinstance(objective.space._model, HiddenMarkov) else RegressionStep


def _parts_of(objective: Objective) -> tuple[MStep, ...]:
    structure = objective.relevant(objective.space._model)._structure
    kinds: list[type[MStep]] = [step_for(objective), ChainStep]
    if structure.family is not None:
        kinds.append(ColumnStep)
    if structure.has_gates:
        kinds.append(GateStep)
    return tuple(kind.of(objective) for kind in kinds)


class Steps:
    """An objective's compiled step. Its E-step also serves the search and the report, which thus need no gradient."""

    def __init__(self, objective: Objective) -> None:
        parts, series = _parts_of(objective), objective.series
        self._program = _step.bind(parts, objective.for_a_program(), effort=series.effort)
        self._nothing, self._num_rows = on_device(None, series), float(objective.num_rows)
        self._series = series

    def favouring(self, hints: Hints | None) -> Step:
        own = self._nothing if hints is None else on_device(hints, self._series)

        def step(vector: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            packed = np.asarray(self._program(vector, own)[0])
            return packed[0], packed[1:]

        return step

    def smooth(self, vector: Float[np.ndarray, " size"]) -> tuple[float, Float[Numbers, "... packed K"]]:
        packed, probs = self._program(vector, self._nothing)
        return -self._num_rows * float(np.asarray(packed)[0]), Packing(self._series).pack(probs, 0)


class RescalingSteps(Steps):
    """Steps in which the anchors are free too, after each of which the state is put back on their scale.

    A few held columns among hundreds pull the state to their scale only slowly. This is the parameter expansion of Liu,
    Rubin and Wu. It does not feel a held law for row 0, which moves the maximum too little to matter in a large fit.
    """

    def __init__(self, objective: Objective) -> None:
        self._anchored = space = objective.space
        self._free = ParameterMap(space._model, objective.series, variance_floor=float(space._floor))
        super().__init__(dataclasses.replace(objective, space=self._free))

    def favouring(self, hints: Hints | None) -> Step:
        free_step, space = super().favouring(hints), self._anchored
        rescaled, is_anchor = space._model._fit_hints.rescaled, space._holds["emission_offset"] == Hold.USER
        assert rescaled is not None

        def step(vector: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            loss, following = free_step(self._freed(vector))
            if not np.isfinite(following).all():
                return loss, np.full_like(vector, np.nan)
            model = rescaled(self._free._model_of(following), space._model, is_anchor)
            return loss, np.asarray(space._vector(values_of(model)))

        return step

    def smooth(self, vector: Float[np.ndarray, " size"]) -> tuple[float, Float[Numbers, "... packed K"]]:
        return super().smooth(self._freed(vector))

    def _freed(self, vector: np.ndarray) -> np.ndarray:
        return np.asarray(self._free._vector(values_of(self._anchored._model_of(vector))))


@Program
def _step(
    parts: tuple[MStep, ...], objective: Objective, vector: Float[Array, " size"], hints: Int[Array, "..."] | None
) -> tuple[Float[Array, " 1+size"], Float[Array, "... time K"]]:
    """The loss and the next vector as one array, since each result costs a transfer; and the smoothed probabilities."""
    objective, model = objective.with_series(hints=hints), objective.space.constrain(vector)
    log_likelihoods, statistics, probs = objective.each_series(functools.partial(_expect, parts), model)
    loss = -objective.total(log_likelihoods) / objective.num_rows
    for part, own in zip(parts, statistics, strict=True):
        vector = part.maximize(objective, vector, own)
    loss = loss if objective.space._is_always_valid else jnp.where(model._is_valid(), loss, jnp.inf)
    return jnp.append(loss.astype(vector.dtype), vector), probs


def _expect(
    parts: tuple[MStep, ...], model: Model, series: Series, method: Method
) -> tuple[Array, list[PyTree], Float[Array, "time K"]]:
    """The E-step on one series: its log-likelihood, each part's sufficient statistics, and the regimes' chances."""

    def by_regime(steps: SmoothedSteps) -> Float[Array, "steps K"]:
        return steps.probs.reshape(len(steps.probs), -1, model.num_regimes).sum(1)

    def work(filter: Filter) -> tuple[Array, list[PyTree], Array]:
        log_likelihood, first, (blocks, probs) = filter._expect(
            filter._timeline(series),
            lambda steps: ([part.statistics(filter, steps) for part in parts], by_regime(steps)),
            functools.partial(parts[0].hidden_values, filter),
        )
        statistics = [part.of_series(filter, series, first, own) for part, own in zip(parts, blocks, strict=True)]
        probs = jnp.concatenate([by_regime(first), probs.reshape(-1, model.num_regimes)])
        return log_likelihood, statistics, probs[: series.num_steps]

    return method._with_filter(model, series, work, fills_gaps=True)
