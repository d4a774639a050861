"""The maxima that a fit met on its way."""

import contextlib
import dataclasses
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from jswitch.learning.labels import canonical, match_regimes
from jswitch.learning.methods.base import SAME_MAXIMUM, Job
from jswitch.learning.methods.convergence import Result, Run, Status, Stopping
from jswitch.learning.methods.em import EM
from jswitch.learning.methods.gradient import lbfgs_runner
from jswitch.learning.preparation import narrowed
from jswitch.learning.rare_pairs import has_rare_pairs
from jswitch.learning.search import ROUGH_ITERATIONS, SHARE_SHORT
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


class _Group(NamedTuple):
    run: Result  # the highest of those that ended at one maximum
    num_runs: int


def list_maxima(job: Job, runs: Sequence[Result], height: float, fitted: Maximum) -> tuple[Maximum, ...]:
    """The fit's own maximum, and then the highest of the others, numbered like it. `height` is as in `Attempts`."""
    num_rows = float(job.objective.num_rows)
    # With a penalty, the maxima are those of the penalised likelihood, along which the plain one need not be level.
    groups = _grouped([_Group(run, 1) for run in runs], height, num_rows)[:_MOST_LISTED]
    if dropped := [group for group in groups if group.run.status is Status.DROPPED]:
        run = lbfgs_runner(Stopping(), job.progress) if job.objective.smoother is None else EM()._runner(job, "EM")
        ends = run([Run(job.objective, group.run.vector, ROUGH_ITERATIONS) for group in dropped])
        groups = [group for group in groups if group.run.status is not Status.DROPPED]
        groups += [group._replace(run=end) for group, end in zip(dropped, ends, strict=True)]
        groups = _grouped(groups, height, num_rows)
    own = [group for group in groups if abs(-num_rows * group.run.loss - height) <= SAME_MAXIMUM]
    others = [group for group in groups if abs(-num_rows * group.run.loss - height) > SAME_MAXIMUM]
    fitted = dataclasses.replace(fitted, num_runs=max(sum(group.num_runs for group in own), 1))
    listed = [fitted]
    for group in others[: _MOST_LISTED - 1]:
        # A run can end so far out that rounding leaves no valid model, as with a covariance that has become singular.
        with contextlib.suppress(ValueError):
            listed.append(_maximum(job, *group, fitted.model))
    return tuple(listed)


def _grouped(groups: list[_Group], height: float, num_rows: float) -> list[_Group]:
    """From the highest down. A run that the search dropped is short of its maximum by a share of its deficit."""
    found: list[_Group] = []
    for group in sorted(groups, key=lambda group: group.run.loss):
        deficit = height + num_rows * group.run.loss
        slack = max(SAME_MAXIMUM, SHARE_SHORT * deficit * (group.run.status is Status.DROPPED))
        if found and num_rows * (group.run.loss - found[-1].run.loss) <= slack:
            found[-1] = found[-1]._replace(num_runs=found[-1].num_runs + group.num_runs)
        else:
            found.append(group)
    return found


def _maximum(job: Job, run: Result, num_runs: int, like: Model) -> Maximum:
    space, log_likelihood = job.objective.space, Surface(job.objective).score(run.vector)
    model = match_regimes(job, canonical(space, space._model_of(run.vector)), log_likelihood, like)
    objective = job.objective.about(model, job.constraints)
    soundness = assess(objective, objective.space.start)
    model = as_anchored(narrowed(model, like._dtype)._named(like._names), like._origin.anchors or {})
    rare = "a rare move has values of its own" if has_rare_pairs(space, soundness.usage) else ""
    stalled = "it stalled short of a maximum" if run.status is Status.STALLED else ""
    return Maximum(model, log_likelihood, soundness.usage.rows_by_regime, num_runs, soundness.flaw or rare or stalled)
