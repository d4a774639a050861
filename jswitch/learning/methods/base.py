"""What every fitting method provides."""

import abc
import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np
from jax.sharding import NamedSharding
from jaxtyping import Float, PRNGKeyArray

from jswitch.learning.evaluators import by_row
from jswitch.learning.freedom.holds import Constraints
from jswitch.learning.methods.convergence import Result, Run, Status, Stopping
from jswitch.learning.methods.iteration import Stepper, iterate
from jswitch.learning.methods.progress import Progress
from jswitch.learning.objective import Objective
from jswitch.learning.soundness import assess
from jswitch.learning.surface import Surface
from jswitch.limits import check_count
from jswitch.models.base import Model
from jswitch.models.hints import Masks
from jswitch.models.origin import Recipe

# Two maxima that are closer than this in log-likelihood count as one.
SAME_MAXIMUM = 0.05
# A run that stalls is on a ridge, as when a hidden state explodes to fit the last rows. It must win by this much.
_PRICE_OF_A_STALL = 10.0

Starts = Float[np.ndarray, "starts size"]


# A rough run of EM or of an optax optimizer ends once it has less than this much log-likelihood left to gain.
ROUGHLY_LEFT = 1e-2


Runner = Callable[[Sequence[Run]], list[Result]]


class Job(NamedTuple):
    objective: Objective
    constraints: Constraints  # what the objective's `ParameterMap` was made with
    restarts: int
    search: bool  # whether to look beyond the maximum that is nearest to the start
    given_key: PRNGKeyArray | None
    progress: Progress
    is_guess: bool = False  # whether the start came from `from_data`, and so has no values of the user's own
    recipe: Recipe | None = None  # how it came from the data, where that is known
    anchors: Masks | None = None  # the entries that are fixed only to set the state's scale
    leads: tuple[Model, ...] = ()  # the best maxima of a whole search on much the same data, which need only a check
    was_searched: bool = False  # whether the start is already the best of many guesses, and no more was asked for

    def key(self) -> PRNGKeyArray:
        """Made only on demand, since that compiles."""
        return jax.random.key(0) if self.given_key is None else self.given_key

    def generator(self) -> np.random.Generator:
        return np.random.default_rng(
            [0, 0] if self.given_key is None else np.asarray(jax.random.key_data(self.given_key))
        )

    def runner(self, stepper: Stepper, stopping: Stopping, name: str) -> Runner:
        """Makes each run in turn, by a compiled step."""

        def one(run: Run) -> Result:
            objective, has_hints = run.objective, run.hints is not None or self.search or self.restarts
            hints = by_row(run.hints, objective.series) if has_hints else None
            own = stopping.of_run(run, ROUGHLY_LEFT)
            key, report = self.key() if stepper.is_random else None, functools.partial(self.progress.advance, name)
            return iterate(stepper, objective.with_series(hints=hints), run.start, own, key, report)

        return lambda runs: list(map(one, runs))


class Searched(NamedTuple):
    """The runs of one fit."""

    ends: list[Result]  # the best from the given start and any search, and then each restart
    others: list[Result]  # those that the search passed over


class Outcome(NamedTuple):
    model: Any
    log_likelihood: float
    history: np.ndarray
    status: Status
    all_starts: np.ndarray
    name: str
    notes: tuple[str, ...] = ()
    regime_model: Model | None = None
    is_maximum: bool = True  # of the likelihood
    is_likelihood: bool = True  # whether that is what the method climbed
    has_learning_rate: bool = False  # whether the method has one, which may be why it did not converge
    runs: Sequence[Result] = ()  # all that reached a maximum, or nearly


class FitMethod(eqx.Module):
    @abc.abstractmethod
    def _fit(self, job: Job) -> Outcome: ...

    def _adapted(self, job: Job) -> Job:
        """The job as this method runs it, so that the report compiles no program of its own."""
        return job

    def _fit_each(self, jobs: Sequence[Job], sharding: NamedSharding | None) -> list[Callable[[], Outcome]]:
        """For each job, what gives its outcome, or raises its own error. `sharding` spreads a batch over devices."""
        return [functools.partial(self._fit, job) for job in jobs]

    def _runner_for_any_objective(self, job: Job) -> tuple[Runner, str]:
        """How to climb something other than the likelihood, and the method's name."""
        raise ValueError(f"method {type(self).__name__} climbs only the joint likelihood. Use method=Gradient().")

    @property
    def _seeks_precision(self) -> bool:
        """Whether the method can find a maximum to more digits than float32 has."""
        return True


def check_stopping(max_iterations: int | None, tolerance: float | None) -> None:
    if max_iterations is not None:
        check_count("max_iterations", max_iterations)
    if tolerance is not None and not tolerance >= 0:
        raise ValueError(
            f"tolerance is {tolerance}. Pass a gain in log-likelihood for each row, or 0 never to stop early."
        )


def merit(objective: Objective, run: Result) -> float:
    """What maxima are ranked by: the log-likelihood, less any penalty and whatever it owes to unsound variances."""
    return -float(objective.num_rows) * run.loss - assess(objective, run.vector).unearned


def final_merit(objective: Objective, run: Result) -> float:
    """The merit of a run that was taken to its end, and so should be at a maximum."""
    return merit(objective, run) - _PRICE_OF_A_STALL * (run.status is Status.STALLED)


def best_of(objective: Objective, searched: Searched, name: str) -> Outcome:
    """The run of the highest merit, among those that were taken to their ends."""
    rows, (results, others) = float(objective.num_rows), searched
    if not (ranked := sorted((result for result in results if np.isfinite(result.loss)), key=lambda run: run.loss)):
        refuse_start(objective)
    chosen = max(ranked, key=lambda run: final_merit(objective, run)) if len(ranked) > 1 else ranked[0]
    runs, notes = [run._replace(metric=None) for run in (*ranked, *others)], []
    if (gain := rows * (chosen.loss - min(run.loss for run in runs))) > SAME_MAXIMUM:
        notes.append(f"A maximum that is higher by {gain:.2f} was passed over as unsound. It is in the fit's maxima.")
    score = -rows * chosen.loss if objective.penalty is None else Surface(objective).score(chosen.vector)
    heights, history = np.array([-rows * result.loss for result in results]), -rows * chosen.losses.astype(float)
    model = objective.space._model_of(chosen.vector)
    return Outcome(model, float(score), history, chosen.status, heights, name, tuple(notes), runs=runs)


def refuse_start(objective: Objective) -> None:
    space, found = objective.space, Surface(objective).evaluate(objective.space.start)
    if np.isfinite(found.point.loss):
        bad = np.flatnonzero(~np.isfinite(found.point.gradient))
        names = [name for name, field in space._fields.items() if np.isin(field.places, bad).any()]
        raise ValueError(
            f"model has a finite likelihood, but its gradient in {', '.join(names)} is not finite. In a density of "
            "your own, the usual cause is a jnp.where whose other branch is NaN or infinite at some row, such as the "
            "log of zero. Give that branch a harmless argument first, as in jnp.where(y == 0, 1, y)."
        )
    if not np.isfinite(found.score):
        raise ValueError(
            f"model gives the data no finite likelihood{_first_place(objective)}, so there is nowhere to start. Check "
            "that the data needs no move that the chain forbids, and no value that the model cannot give. Calling "
            "filter on it may name the cause." + space._model.chain._advice_if_impossible
        )
    cause = "penalty is not finite" if objective.penalty is not None else "fixed holds dynamics that are not stable"
    raise ValueError(f"{cause} at the start, so there is nowhere to go. Start from a model that it allows.")


def _first_place(objective: Objective) -> str:
    """Of a row with no finite likelihood, if the rows are all at hand."""
    if objective.series.sharding is not None:
        return ""
    for *series, row in np.argwhere(~np.isfinite(objective.step_log_likelihoods()))[:1]:
        return f" at row {row}" + "".join(f" of series {one}" for one in series)
    return ""
