"""What every fitting method provides."""

import abc
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np
from jaxtyping import PRNGKeyArray

from jswitch.learning.iteration import Result, Status
from jswitch.learning.objective import Objective
from jswitch.limits import check_count
from jswitch.models.base import Model


class Job(NamedTuple):
    objective: Objective
    constraints: dict[str, Any]  # the keywords that the objective's `ParameterMap` was made with
    restarts: int
    key: PRNGKeyArray
    progress: bool

    def starts(self) -> np.ndarray:
        """The user's start, then the restarts scattered about it."""
        space = self.objective.space
        start = np.asarray(space.start)
        if not self.restarts:
            return start[None]
        noise = np.asarray(jax.random.normal(self.key, (self.restarts, len(start)), start.dtype))
        return np.vstack([start, start + (noise * space._reach()).astype(start.dtype)])


class Outcome(NamedTuple):
    model: Any
    log_likelihood: float
    history: np.ndarray
    status: Status
    all_starts: np.ndarray
    name: str
    notes: tuple[str, ...] = ()
    regime_model: Model | None = None
    is_maximum: bool = True


class FitMethod(eqx.Module):
    @abc.abstractmethod
    def _fit(self, job: Job) -> Outcome: ...


def check_stopping(max_iterations: Any, tolerance: float | None) -> None:
    if max_iterations is not None:
        check_count("max_iterations", max_iterations)
    if tolerance is not None and not tolerance >= 0:
        raise ValueError(
            f"tolerance is {tolerance}. Pass a gain in log-likelihood for each row, or 0 never to stop early."
        )


def best_of(objective: Objective, results: list[Result], name: str) -> Outcome:
    """The highest run. One with a covariance on its floor owes its height to that floor, so it comes last."""
    space, rows = objective.space, float(objective.num_rows)
    if not any(np.isfinite(result.loss) for result in results):
        raise ValueError(
            "model gives the data no finite likelihood, gradient or penalty, so there is nowhere to start. Call "
            "filter on the same data for the cause. With stable=True, the fixed dynamics must be stable."
        )
    ranked = sorted((result for result in results if np.isfinite(result.loss)), key=lambda result: result.loss)
    sound = (result for result in ranked if not space._floored(space.constrain(result.vector)))
    chosen = next(sound, ranked[0]) if len(ranked) > 1 else ranked[0]
    notes = (
        () if chosen is ranked[0] else ("A higher restart was passed over, as a covariance of it was on its floor.",)
    )
    model = space.constrain(chosen.vector)
    log_likelihood = float(objective.penalty_of(model)) - rows * chosen.loss
    heights = np.array([-rows * result.loss for result in results])
    return Outcome(model, log_likelihood, -rows * chosen.losses.astype(float), chosen.status, heights, name, notes)
