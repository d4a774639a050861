"""From where a method ended to the `Fit` that the user gets."""

import math

import numpy as np

from jswitch.inference.verbs.request import Request
from jswitch.learning.labels import match_regimes, wrap_angles
from jswitch.learning.methods.base import Job, Outcome
from jswitch.learning.methods.iteration import Status
from jswitch.learning.preparation import narrowed, own_series
from jswitch.learning.reports.cautions import (
    about_columns,
    about_floors,
    about_kinks,
    about_rounding,
    about_the_filter,
    about_the_state,
)
from jswitch.learning.reports.findings import Findings, NoFindings
from jswitch.learning.reports.fit import Account, Fit
from jswitch.learning.reports.state_error import state_error
from jswitch.models.base import Model


def conclude(
    job: Job, outcome: Outcome, request: Request, trained: str = "joint", like: Model | None = None
) -> tuple[Fit, list[str]]:
    """The fit, and what to warn of. Its regimes are numbered as those of `like`, or else of the start."""
    objective, names, dtype = job.objective, request.extent.names, request.series.y.dtype
    model = wrap_angles(objective.space, outcome.model)
    if outcome.is_maximum:
        model = match_regimes(job, model, outcome.log_likelihood, like or objective.space._model)
    fitted = narrowed(model, dtype)._named(names)
    fitted._memo.anchors = job.anchors
    of_regimes = None if outcome.regime_model is None else narrowed(outcome.regime_model, dtype)._named(names)
    message, converged = _message(outcome), outcome.status is Status.CONVERGED
    error = state_error(fitted._resolved, own_series(request), trained == "smoother")
    cautions = [*about_the_state(job), *about_columns(job, names), *about_floors(job, model), *about_kinks(job)]
    cautions += about_rounding(model, fitted) + about_the_filter(error, trained == "joint")

    exact = objective.is_exact(model) if outcome.exact is None else outcome.exact
    sizes = len(objective.space.start), round(float(objective.num_rows))
    kind = outcome.is_maximum, outcome.is_likelihood
    account = Account(outcome.name, (*outcome.notes, *cautions), *sizes, *kind, "" if error is None else str(error))
    facts = outcome.log_likelihood, outcome.history, converged, message, exact, outcome.all_starts
    findings = Findings(objective, job.constraints, model, restarts=job.restarts, recipe=job.recipe)
    return Fit(fitted, *facts, of_regimes, account, findings), cautions + ([] if converged else [f"The fit {message}"])


def failure(start: Model, cause: str) -> Fit:
    """What stands in a batch for a fit that could not be made."""
    account, nothing = Account("none", (), 0, 0, True, True, ""), np.zeros(0)
    return Fit(start, math.nan, nothing, False, f"failed: {cause}", False, nothing, None, account, NoFindings(cause))


def _message(outcome: Outcome) -> str:
    after = f"after {max(len(outcome.history) - 1, 0)} iterations"
    return {
        Status.CONVERGED: f"converged {after}.",
        Status.RUNNING: f"reached its limit {after}, still improving. Raise that limit, or fit the result again.",
        Status.STALLED: f"stalled {after}, short of a maximum. Try a smaller learning rate, float64 or restarts=.",
        Status.FAILED: (
            f"failed {after}: a step gave a likelihood or a gradient that is not finite. The model is the last good "
            "one. Try a smaller learning rate, or constraints that keep the parameters in range."
        ),
    }[outcome.status]
