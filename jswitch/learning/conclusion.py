"""From where a method ended to the `Fit` that the user gets."""

import math

import numpy as np

from jswitch.inference.batches import cast
from jswitch.inference.verbs.request import Request
from jswitch.learning.freedom.holds import ties_of
from jswitch.learning.freedom.parameter_map import values_of
from jswitch.learning.labels import canonical, match_regimes
from jswitch.learning.methods.base import FitMethod, Job, Outcome
from jswitch.learning.methods.convergence import Status
from jswitch.learning.methods.em import EM, has_closed_form
from jswitch.learning.methods.gradient import Gradient
from jswitch.learning.methods.progress import Progress
from jswitch.learning.objective import Objective
from jswitch.learning.preparation import narrowed, own_series
from jswitch.learning.rare_pairs import without_rare_pairs
from jswitch.learning.reports import cautions, collapses
from jswitch.learning.reports.findings import Attempts, Findings, NoFindings
from jswitch.learning.reports.fit import Account, Fit
from jswitch.learning.reports.state_error import state_error
from jswitch.learning.soundness import Soundness, assess
from jswitch.learning.surface import Surface
from jswitch.models.base import Model
from jswitch.models.origin import as_anchored
from jswitch.series.arrays import to_host

# A model is spoilt if rounding it to the data's precision costs this much log-likelihood.
_SPOILT = 1.0
# The relative errors of a value that has been through a map and back, and of one that has been rounded to float32.
_SAME, _ROUNDED = 1e-12, 1e-6


def conclude(
    job: Job, method: FitMethod, outcome: Outcome, request: Request, trained: str = "joint", like: Model | None = None
) -> tuple[Fit, list[str]]:
    """The fit, and what to warn of. Its regimes are numbered as those of `like`, or else of the start."""
    job = method._adapted(job)
    searched, runs = job._replace(progress=Progress(False)), outcome.runs
    names, dtype = request.extent.names, request.series.y.dtype
    outcome = outcome._replace(model=canonical(job.objective.space, outcome.model))
    if outcome.is_maximum:
        outcome = outcome._replace(model=match_regimes(job, outcome.model, outcome.log_likelihood, like))
        job, outcome = without_rare_pairs(job, outcome, method, like)
    objective, model = job.objective, outcome.model
    fitted = as_anchored(narrowed(model, dtype)._named(names), job.anchors or {})
    _check_that_it_builds(fitted, dtype)
    of_regimes = None if outcome.regime_model is None else narrowed(outcome.regime_model, dtype)._named(names)
    # Rounding the model to the data's precision may have cost something, and the report is of what the user gets.
    is_rounded = dtype != objective.series.y.dtype
    at_fit, exact = objective.about(model, job.constraints), objective.is_exact(model)
    log_likelihood = _score_of(at_fit, fitted) if is_rounded else outcome.log_likelihood

    soundness = assess(at_fit, at_fit.space.start)
    is_spoilt = soundness.has_collapsed and outcome.log_likelihood - log_likelihood > _SPOILT
    if is_spoilt and method == Gradient() and trained == "joint" and has_closed_form(objective):
        # L-BFGS can near a collapse along a valley of huge slopes that cancel. A regression takes the smallest ones.
        return conclude(searched, EM(), EM()._fit(searched), request, trained, like)
    why_empty = collapses.why_a_regime_is_empty(searched.objective, runs, soundness.usage)
    error = state_error(fitted._resolved, own_series(request), trained == "smoother")
    warnings = [
        *cautions.about_columns(job, names),
        *cautions.about_silent_columns(job, names),
        *cautions.about_unlinked_columns(job, names),
        *collapses.about_floors(at_fit, soundness),
        *collapses.about_laws_with_no_floor(at_fit, soundness),
        *collapses.about_vanishing_variances(at_fit),
        *collapses.about_own_scales(at_fit, soundness.usage),
        *collapses.about_built_variances(at_fit, objective.space),
        *collapses.about_thin_regimes(at_fit, soundness.usage, why_empty),
        *cautions.about_the_state(job),
        *cautions.about_emissions(job),
        *cautions.about_mixtures(at_fit.space, soundness.usage),
        *cautions.about_large_counts(at_fit),
        *cautions.about_rounding(model, fitted, outcome.log_likelihood - log_likelihood, soundness),
        *(cautions.about_float32(objective, fitted, log_likelihood) if is_rounded else ()),
        *cautions.about_the_filter(error, trained == "joint"),
    ]

    warnings = list(map(request.extent.layout.with_ids, warnings))
    message, converged = _message(job, outcome, soundness), outcome.status is Status.CONVERGED
    account = Account(
        method=outcome.name,
        notes=(*outcome.notes, *collapses.about_thin_pairs(at_fit, soundness.usage), *warnings),
        num_parameters=len(objective.space.start),
        num_observations=round(float(objective.num_rows)),
        is_maximum=outcome.is_maximum,
        is_likelihood=outcome.is_likelihood,
        state_error="" if error is None else str(error),
        penalty=None if objective.penalty is None else float(objective.penalty(at_fit.space._model)),
    )
    ties = ties_of(objective.space._model, job.constraints.tied, objective.space._holds)
    usage = soundness.usage.rows_by_regime, soundness.flaw
    attempts = Attempts(searched, runs, outcome.log_likelihood - (account.penalty or 0))
    findings = Findings(objective, job.constraints, model, converged, *usage, ties, attempts, job.restarts, job.recipe)
    facts = log_likelihood, outcome.history, converged, message, exact, outcome.all_starts
    return Fit(fitted, *facts, of_regimes, account, findings), warnings + ([] if converged else [f"The fit {message}"])


def failure(start: Model, cause: str) -> Fit:
    """What stands in a batch for a fit that could not be made."""
    account, nothing = Account("none", (), 0, 0, True, True, ""), np.zeros(0)
    return Fit(start, math.nan, nothing, False, f"failed: {cause}", False, nothing, None, account, NoFindings(cause))


def _score_of(objective: Objective, model: Model) -> float:
    """A model's log-likelihood: by the fit's own program if a vector gives that model, as one nearly always does."""
    space, given = objective.space, cast(to_host(model), objective.series.y.dtype)
    vector = space._vector(values_of(given))
    for found, wanted in zip(to_host(space._model_of(vector))._declared(), given._declared(), strict=True):
        # Rounded probabilities no longer sum to one, which the map mends.
        tolerance = _ROUNDED if found.kind.sums_to_one else _SAME
        size = np.abs(wanted.array).max(initial=0, where=np.isfinite(wanted.array))
        if not np.allclose(found.array, wanted.array, rtol=tolerance, atol=_SAME * size):
            return objective.score_of(model)
    return Surface(objective).score(vector)


def _check_that_it_builds(fitted: Model, dtype: np.dtype) -> None:
    """The numbers of a `Parametric` model have no floors, and a variance that is built from them can reach zero."""
    try:
        _ = fitted._resolved
    except ValueError as error:
        raise ValueError(
            f"The fit ran off to params for which build gives no valid model in {dtype}: {error} A variance does that "
            "when a regime closes in on a few rows or on equal values. Give its parameter a bound in constraints=."
        ) from error


def _message(job: Job, outcome: Outcome, soundness: Soundness) -> str:
    after = f"after {max(len(outcome.history) - 1, 0)} iterations"
    if soundness.on_a_point:
        remedy = "A regime has collapsed, so there is none to reach."
    elif outcome.has_learning_rate:
        remedy = "Try a smaller learning rate, or the default method."
    elif cautions.has_unguarded_numbers(job.objective.space):
        remedy = (
            "A scale that has no floor here may have collapsed onto a few rows or equal values: look at the estimates, "
            "and bound it. Otherwise try restarts=."
        )
    else:
        remedy = "Try restarts=, or fewer parameters" + ("." if job.objective.has_differences else ", or float64.")
    return {
        Status.CONVERGED: f"converged {after}.",
        Status.RUNNING: (
            f"reached its limit {after}, still improving. Raise that limit, which is an argument of the method, or "
            "fit the result again."
        ),
        Status.STALLED: f"stalled {after}, short of a maximum. {remedy}",
        Status.FAILED: (
            f"failed {after}: a step gave a likelihood or a gradient that is not finite. The model is the last good "
            f"one. {remedy}"
        ),
    }[outcome.status]
