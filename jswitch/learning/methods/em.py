"""Fitting by expectation and maximisation."""

import dataclasses
import functools

import equinox as eqx
import numpy as np

from jswitch.chains.softmax import SoftmaxChain
from jswitch.chains.with_inputs import ChainWithInputs
from jswitch.inference.methods.base import Task
from jswitch.learning.methods.acceleration import climb_by_em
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
from jswitch.learning.methods.convergence import Result, Run, Status, Stopping
from jswitch.learning.methods.em_steps import RescalingSteps, Steps, step_for
from jswitch.learning.methods.gradient import Gradient
from jswitch.learning.objective import Objective
from jswitch.learning.search import Pace, run_searches
from jswitch.limits import UnsupportedError

# How many iterations suit a start to a guess at the regimes.
EM_ITERATIONS_TO_SUIT = 2
# The numbers that measuring the curvature may take, for L-BFGS to be worth running after an approximate E-step.
_MOST_WORK_TO_FINISH = 2**23
_SHORT_OF_THE_MAXIMUM = (
    "The E-step is approximate, so EM ends a little short of the likelihood's maximum. To close the gap, which takes "
    "longer, fit the result with method=Gradient()."
)


class EM(FitMethod):
    """Maximise the likelihood by expectation and maximisation, for `HiddenMarkov` and the models of a linear state.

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
        return job._replace(objective=dataclasses.replace(job.objective, smoother=_steps_for(job)))

    def _fit(self, job: Job) -> Outcome:
        if reason := obstacle(job.objective):
            raise UnsupportedError(f"method EM has no M-step for {reason}. Use method=Gradient().")
        objective = (job := self._adapted(job)).objective
        pace = Pace(EM_ITERATIONS_TO_SUIT, self.max_iterations)
        (searched,) = run_searches([job], self._runner(job, "EM"), pace)
        outcome = best_of(objective, searched, "EM")
        if outcome.status is Status.FAILED or (left := self.max_iterations + 1 - len(outcome.history)) < 1:
            return outcome
        if step_for(objective).ends_at_maximum(objective, outcome.model):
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
        steps, stopping = functools.cache(_steps_for(job)), Stopping(self.max_iterations, self.tolerance)

        def one(run: Run) -> Result:
            def report(loss: float) -> None:
                job.progress.advance(name, 1, loss, float(run.objective.num_rows))

            step = steps(run.objective).favouring(run.hints)
            return climb_by_em(step, run.start, stopping.of_run(run, ROUGHLY_LEFT), report)

        return lambda runs: list(map(one, runs))


def is_dear_to_finish(objective: Objective) -> bool:
    return objective.work * len(objective.space.start) > _MOST_WORK_TO_FINISH


def has_closed_form(objective: Objective) -> bool:
    """Whether EM applies, with an M-step that needs no search."""
    return obstacle(objective) is None and step_for(objective).has_closed_form(objective.space)


def obstacle(objective: Objective) -> str | None:
    """What keeps EM from this fit, if anything does."""
    model, inference = objective.relevant(objective.space._model), objective.inference
    has_own_step = isinstance(model.chain, ChainWithInputs | SoftmaxChain)
    has_counts = has_own_step or all(entry.kind.sums_to_one for entry in model.chain._declared())
    obstacles = {
        "a Parametric model": objective.space._model._resolved is not objective.space._model,
        "burn_in": objective.series.burn_in > 0,
        "a penalty": objective.penalty is not None,
        "stable=True": objective.space._stable,
        f"this inference method, {inference._name}": not inference._serves(Task.EM),
        "PerStep parameters": model._varies_with_time,
        f"this {type(model.chain).__name__}": not has_counts,
    }
    return next((reason for reason in obstacles if obstacles[reason]), None) or step_for(objective).obstacle(objective)


def _steps_for(job: Job) -> type[Steps]:
    can_rescale = job.anchors and not job.constraints.tied and job.objective.space._model._fit_hints.rescaled
    return RescalingSteps if can_rescale and is_dear_to_finish(job.objective) else Steps
