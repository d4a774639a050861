"""Fitting by expectation and maximisation."""

import dataclasses
import functools

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PyTree

from jswitch.chains.softmax import SoftmaxChain
from jswitch.chains.with_inputs import ChainWithInputs
from jswitch.compiling import Program
from jswitch.inference.filters.base import Filter, SmoothedSteps
from jswitch.inference.methods.base import Method, Task
from jswitch.learning.evaluators import Hints, on_device
from jswitch.learning.methods.acceleration import Step, climb_by_em
from jswitch.learning.methods.base import (
    ROUGHLY_LEFT,
    SAME_MAXIMUM,
    FitMethod,
    Job,
    Outcome,
    Runner,
    best_of,
    check_stopping,
)
from jswitch.learning.methods.chain_step import ChainStep
from jswitch.learning.methods.column_step import ColumnStep
from jswitch.learning.methods.convergence import Result, Run, Status, Stopping
from jswitch.learning.methods.emission_step import EmissionStep
from jswitch.learning.methods.gate_step import GateStep
from jswitch.learning.methods.gradient import Gradient
from jswitch.learning.methods.m_step import MStep
from jswitch.learning.methods.regression_step import RegressionStep
from jswitch.learning.objective import Objective
from jswitch.learning.search import Pace, run_searches
from jswitch.limits import UnsupportedError
from jswitch.models.base import Model
from jswitch.models.hidden_markov import HiddenMarkov
from jswitch.series.arrays import Numbers
from jswitch.series.data import Series
from jswitch.series.packing import Packing

# How many iterations suit a start to a guess at the regimes.
EM_ITERATIONS_TO_SUIT = 2
# The numbers that measuring the curvature may take, for L-BFGS to be worth running after an approximate E-step.
_MOST_WORK_TO_FINISH = 2**23
_SHORT_OF_THE_MAXIMUM = (
    "The E-step is approximate, so EM ends a little short of the likelihood's maximum. To close the gap, which takes "
    "longer, fit the result with method=Gradient()."
)


class EM(FitMethod):
    """Maximise the likelihood by expectation and maximisation, for the linear models and `HiddenMarkov`.

    Where its steps shrink slowly, it extrapolates them. Its fixed point is not the maximum when moves depend on the
    observations, when a covariance is singular or partly fixed, or when an emission may have a kink. L-BFGS then
    finishes the fit, and its report says so. It does the same after an approximate E-step, unless the fit is large.

    Args:
        max_iterations: The most iterations from the start to the result, with those of L-BFGS.
        tolerance: Stop when the log-likelihood for each row has less than this left to gain, judged by how fast the
            gains shrink. With 0, it takes plain steps up to the limit.
    """

    max_iterations: int = eqx.field(static=True, default=1000, kw_only=True)
    tolerance: float = eqx.field(static=True, default=1e-7, kw_only=True)

    def __check_init__(self) -> None:
        check_stopping(self.max_iterations, self.tolerance)

    def _adapted(self, job: Job) -> Job:
        return job._replace(objective=dataclasses.replace(job.objective, smoother=_Steps))

    def _fit(self, job: Job) -> Outcome:
        if reason := obstacle(job.objective):
            raise UnsupportedError(f"method EM has no M-step for {reason}. Use method=Gradient().")
        objective = (job := self._adapted(job)).objective
        pace = Pace(EM_ITERATIONS_TO_SUIT, self.max_iterations)
        (searched,) = run_searches([job], self._runner(job, "EM"), pace)
        outcome = best_of(objective, searched, "EM")
        if outcome.status is Status.FAILED or (left := self.max_iterations + 1 - len(outcome.history)) < 1:
            return outcome
        if _step_for(objective).ends_at_maximum(objective, outcome.model):
            if objective.is_exact(outcome.model):
                return outcome
            if is_dear_to_finish(objective):
                # Steps that no longer raise an approximate likelihood have done all that they can.
                return outcome._replace(status=Status.CONVERGED, notes=(*outcome.notes, _SHORT_OF_THE_MAXIMUM))
        last = Gradient(max_iterations=left)._finish(job, np.asarray(objective.space.unconstrain(outcome.model)))
        history = np.concatenate([outcome.history, last.history[1:]])
        height = outcome.log_likelihood / float(objective.num_rows)
        others = [run for run in outcome.runs if abs(run.loss + height) * objective.num_rows > SAME_MAXIMUM]
        return last._replace(
            history=history,
            all_starts=outcome.all_starts,
            name="EM, then L-BFGS",
            notes=outcome.notes,
            runs=[*last.runs, *others],
        )

    def _runner(self, job: Job, name: str) -> Runner:
        steps, stopping = functools.cache(_Steps), Stopping(self.max_iterations, self.tolerance)

        def one(run: Run) -> Result:
            def report(loss: float) -> None:
                job.progress.advance(name, 1, loss, float(run.objective.num_rows))

            step = steps(run.objective).favouring(run.hints)
            return climb_by_em(step, run.start, stopping.of_run(run, ROUGHLY_LEFT), report)

        return lambda runs: list(map(one, runs))


def is_dear_to_finish(objective: Objective) -> bool:
    return objective.work * len(objective.space.start) > _MOST_WORK_TO_FINISH


def _step_for(objective: Objective) -> type[EmissionStep | RegressionStep]:
    """The M-step of all but the chain."""
    return EmissionStep if isinstance(objective.space._model, HiddenMarkov) else RegressionStep


def _parts_of(objective: Objective) -> tuple[MStep, ...]:
    structure = objective.relevant(objective.space._model)._structure
    kinds = [_step_for(objective), ChainStep, *[ColumnStep] * bool(structure.family), *[GateStep] * structure.has_gates]
    return tuple(kind.of(objective) for kind in kinds)


def has_closed_form(objective: Objective) -> bool:
    """Whether EM applies, with an M-step that needs no search."""
    return obstacle(objective) is None and _step_for(objective).has_closed_form(objective.space)


def obstacle(objective: Objective) -> str | None:
    """What keeps EM from this fit, if anything does."""
    model, inference = objective.relevant(objective.space._model), objective.inference
    has_counts = isinstance(model.chain, ChainWithInputs | SoftmaxChain) or all(
        e.kind.sums_to_one for e in model.chain._declared()
    )
    obstacles = {
        "a Parametric model": objective.space._model._resolved is not objective.space._model,
        "burn_in": objective.series.burn_in > 0,
        "a penalty": objective.penalty is not None,
        "stable=True": objective.space._stable,
        f"this inference method, {inference._name}": not inference._serves(Task.EM),
        "PerStep parameters": model._varies_with_time,
        f"this {type(model.chain).__name__}": not has_counts,
    }
    return next((reason for reason in obstacles if obstacles[reason]), None) or _step_for(objective).obstacle(objective)


class _Steps:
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
