"""The maxima that a fit met on its way."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import numpy as np

from jswitch.learning.labels import canonical, match_regimes
from jswitch.learning.methods.base import SAME_MAXIMUM, Job
from jswitch.learning.methods.convergence import Result, Status
from jswitch.learning.preparation import narrowed
from jswitch.learning.rare_pairs import has_rare_pairs
from jswitch.learning.soundness import assess
from jswitch.learning.surface import Surface
from jswitch.models.base import Model
from jswitch.models.origin import as_anchored

_MOST_LISTED = 20


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Maximum:
    """One of the maxima that a fit found. `fit(maximum.model, y)` refines it, and gives it a report.

    Attributes:
        model: The model there.
        log_likelihood: Its log-likelihood. One that the search passed over was climbed only roughly.
        rows_by_regime: `(K,)`, the expected number of rows in each regime.
        num_runs: How many runs ended there.
        flaw: Why it is unsound, such as a variance that has collapsed; or an empty string.
    """

    model: Any
    log_likelihood: float
    rows_by_regime: np.ndarray
    num_runs: int
    flaw: str

    def __repr__(self) -> str:
        rows = ", ".join(f"{count:.1f}" for count in self.rows_by_regime)
        facts = f"log_likelihood={self.log_likelihood:.2f}, rows_by_regime=[{rows}], num_runs={self.num_runs}"
        return f"Maximum({facts}" + (f", flaw={self.flaw!r})" if self.flaw else ")")


def list_maxima(job: Job, runs: Sequence[Result], height: float, fitted: Maximum) -> tuple[Maximum, ...]:
    """The fit's own maximum, and then the highest of the others, numbered like it. `height` is as in `Attempts`."""
    objective, like = job.objective, fitted.model
    # With a penalty, the maxima are those of the penalised likelihood, along which the plain one need not be level.
    heights = -float(objective.num_rows) * np.array([run.loss for run in runs], float)
    is_listed = abs(heights - height) <= SAME_MAXIMUM
    found = [dataclasses.replace(fitted, num_runs=max(int(is_listed.sum()), 1))]
    while not is_listed.all() and len(found) < _MOST_LISTED:
        highest = int(np.where(is_listed, -np.inf, heights).argmax())
        is_same = ~is_listed & (heights >= heights[highest] - SAME_MAXIMUM)
        found.append(_maximum(job, runs[highest], int(is_same.sum()), like))
        is_listed |= is_same
    return tuple(found)


def _maximum(job: Job, run: Result, num_runs: int, like: Model) -> Maximum:
    space, log_likelihood = job.objective.space, Surface(job.objective).score(run.vector)
    model = match_regimes(job, canonical(space, space._model_of(run.vector)), log_likelihood, like)
    objective = job.objective.about(model, job.constraints)
    soundness = assess(objective, objective.space.start)
    model = as_anchored(narrowed(model, like._dtype)._named(like._names), like._origin.anchors or {})
    rare = "a rare move has values of its own" if has_rare_pairs(space, soundness.usage) else ""
    stalled = "it stalled short of a maximum" if run.status is Status.STALLED else ""
    return Maximum(model, log_likelihood, soundness.usage.rows_by_regime, num_runs, soundness.flaw or rare or stalled)
