"""Fitting by expectation and maximisation."""

import functools
from typing import ClassVar, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray, PyTree

from jswitch.chains.input_driven import InputDrivenChain
from jswitch.inference.filters.base import Filter
from jswitch.inference.methods.base import Method, Task
from jswitch.learning.methods.base import SAME_MAXIMUM, FitMethod, Job, Outcome, Runner, best_of, check_stopping
from jswitch.learning.methods.chain_step import ChainStep
from jswitch.learning.methods.convergence import Status, Stopping
from jswitch.learning.methods.emission_step import EmissionStep
from jswitch.learning.methods.gradient import Gradient
from jswitch.learning.methods.iteration import Stepper, Visit
from jswitch.learning.methods.m_step import MStep
from jswitch.learning.methods.regression_step import RegressionStep
from jswitch.learning.objective import Objective
from jswitch.learning.search import run_searches
from jswitch.limits import UnsupportedError
from jswitch.models.base import Model
from jswitch.models.hidden_markov import HiddenMarkov
from jswitch.series.reading import Series

# How many iterations suit a start to a guess at the regimes.
EM_ITERATIONS_TO_SUIT = 2
# Gains that shrink more slowly than this, or not at all, are taken to shrink at this rate.
_SLOWEST_RATE = 0.999


class EM(FitMethod):
    """Maximise the likelihood by expectation and maximisation, for the linear models and `HiddenMarkov`.

    EM's fixed point is not the maximum when the E-step is approximate, when moves depend on the observations, when a
    covariance is singular or partly fixed, or when an emission may have a kink. L-BFGS then finishes the fit, and its
    report says so.

    Args:
        max_iterations: The most iterations.
        tolerance: Stop when the log-likelihood for each row has less than this left to gain, judged by how fast the
            gains shrink. With 0, never.
    """

    max_iterations: int = eqx.field(static=True, default=1000, kw_only=True)
    tolerance: float = eqx.field(static=True, default=1e-7, kw_only=True)

    def __check_init__(self) -> None:
        check_stopping(self.max_iterations, self.tolerance)

    def _fit(self, job: Job) -> Outcome:
        objective = job.objective
        if reason := obstacle(objective):
            raise UnsupportedError(f"method EM has no M-step for {reason}. Use method=Gradient().")
        (searched,) = run_searches([job], self._runner(job, "EM"), EM_ITERATIONS_TO_SUIT)
        outcome = best_of(objective, searched, "EM")
        if outcome.status is Status.FAILED or _step_for(objective).ends_at_maximum(objective, outcome.model):
            return outcome
        last = Gradient()._finish(job, np.asarray(objective.space.unconstrain(outcome.model)))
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
        stepper = _EMStepper(_step_for(job.objective).of(job.objective), ChainStep.of(job.objective))
        return job.runner(stepper, Stopping(self.max_iterations, self.tolerance), name)


def _step_for(objective: Objective) -> type[EmissionStep | RegressionStep]:
    """The M-step of all but the chain."""
    return EmissionStep if isinstance(objective.space._model, HiddenMarkov) else RegressionStep


def has_closed_form(objective: Objective) -> bool:
    """Whether EM applies, with an M-step that needs no search."""
    return obstacle(objective) is None and _step_for(objective).has_closed_form(objective.space)


def obstacle(objective: Objective) -> str | None:
    """What keeps EM from this fit, if anything does."""
    model, inference = objective.relevant(objective.space._model), objective.inference
    has_counts = isinstance(model.chain, InputDrivenChain) or all(e.kind.sums_to_one for e in model.chain._declared())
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


class _EMState(NamedTuple):
    vector: Array
    loss: Array
    gain: Array


class _EMStepper(Stepper):
    observations: MStep
    chain: ChainStep
    patience: ClassVar[int] = 2

    def start(self, vector: Array, key: PRNGKeyArray | None) -> _EMState:
        never = jnp.array(jnp.inf, vector.dtype)
        return _EMState(vector, never, never)

    def step(self, objective: Objective, state: _EMState) -> tuple[_EMState, Visit]:
        model = objective.space.constrain(state.vector)
        log_likelihoods, statistics = objective.each_series(self._expect, model)
        vector, loss = state.vector, -objective.total(log_likelihoods) / objective.num_rows
        for part, own in zip((self.observations, self.chain), statistics, strict=True):
            vector = part.maximize(objective, vector, own)
        loss = loss if objective.space._is_always_valid else jnp.where(model._is_valid(), loss, jnp.inf)
        gain = jnp.abs(state.loss - loss)
        # Gains shrink geometrically, so what is left is the sum of that series.
        rate = jnp.where(gain < _SLOWEST_RATE * state.gain, gain / state.gain, _SLOWEST_RATE)
        return _EMState(vector, loss, gain), Visit(loss, gain / (1 - rate), jnp.isfinite(vector).all(), state.vector)

    def gain(self, best: Visit, visit: Visit) -> Array | float:
        return 0.0 if visit.loss >= best.loss else visit.left

    def _expect(self, model: Model, series: Series, method: Method) -> tuple[Array, list[PyTree]]:
        """The E-step on one series: its log-likelihood, and each part's sufficient statistics."""
        parts = self.observations, self.chain

        def work(filter: Filter) -> tuple[Array, list[PyTree]]:
            log_likelihood, first, blocks = filter._expect(
                filter._timeline(series),
                lambda steps: [part.statistics(filter, steps) for part in parts],
                functools.partial(self.observations.hidden_values, filter),
            )
            return log_likelihood, [
                part.of_series(filter, series, first, own) for part, own in zip(parts, blocks, strict=True)
            ]

        return method._with_filter(model, series, work, fills_gaps=True)
