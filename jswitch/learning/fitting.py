"""The verb that learns."""

import warnings
from typing import Any

import jax
import numpy as np
from jaxtyping import PRNGKeyArray

from jswitch.inference.method import Method
from jswitch.inference.request import prepare
from jswitch.learning import em
from jswitch.learning.freedom import Hold, Selection, hides_state
from jswitch.learning.gradient import Gradient
from jswitch.learning.iteration import Status
from jswitch.learning.labels import match_start
from jswitch.learning.method import FitMethod, Job, Outcome
from jswitch.learning.objective import Objective, Penalty, count_rows
from jswitch.learning.parameter_map import ParameterMap, default_floor
from jswitch.learning.report import Fit
from jswitch.limits import check_count, check_key
from jswitch.models.base import Model
from jswitch.recursions.scans import take
from jswitch.series.arrays import is_traced

# With more free parameters than this, EM's closed forms beat L-BFGS's slowly learned curvature.
_MOST_FOR_LBFGS = 40


def fit(
    model: Model,
    y: Any,
    *,
    inputs: Any = None,
    regimes: Any = None,
    auxiliary: Any = None,
    states: Any = None,
    lengths: Any = None,
    method: FitMethod | None = None,
    inference: Method | None = None,
    fixed: Selection = (),
    tied: Selection = (),
    stable: bool = False,
    penalty: Penalty | None = None,
    variance_floor: float | None = None,
    restarts: int = 0,
    key: PRNGKeyArray | None = None,
    progress: bool = True,
) -> Fit:
    """Maximise the likelihood, starting from `model`. The data arguments are as in `log_likelihood`.

    The result has the start's structure: what was shared stays shared, zero probabilities and variances stay zero,
    and regimes keep their order. It warns if it did not converge, if a covariance is on its floor, and if the data
    cannot teach the state's parameters.

    Args:
        model: The start, such as one from `from_data`.
        method: `Gradient()`, `EM()` or `DoubleEM()`. By default L-BFGS; or EM, where it applies, for more than 40 free
            parameters.
        inference: The inference method that gives the likelihood.
        fixed: Parameters to leave as they are: names, or a dict from names to boolean masks of entries.
        tied: Parameters, or entries, that all regimes share; given likewise.
        stable: Keep the spectral radius of each regime's dynamics under 1.
        penalty: A function of the model that is subtracted from the log-likelihood, such as a negative log-prior.
        variance_floor: The least variance of any coordinate given the others, as a share of the variance of its usual
            step in the data. By default 1e-6, or 1e-4 in float32.
        restarts: How many random starts to run beside the given one, as one batch.
        key: A JAX random key, for restarts and minibatches. There is a fixed default.
        progress: Whether to show a bar once the fit has run for two seconds.

    Example:
        >>> y = js.datasets.hamilton_gnp().values
        >>> start = js.SwitchingAutoregression.from_data(y, order=4, form="mean", switching=("mean",))
        >>> round(js.fit(start, y).log_likelihood, 2)
        -181.26
    """
    if is_traced((model, y, inputs, regimes, states)):
        raise TypeError("fit cannot run under jit, vmap or grad. Write that loop with ParameterMap and optax.")
    if method is not None and not isinstance(method, FitMethod):
        hint = " An inference method goes in inference=." if isinstance(method, Method) else ""
        if isinstance(method, type):
            hint = " Add the parentheses" + (", and pass it as inference=." if issubclass(method, Method) else ".")
        raise TypeError(f"method must be Gradient(), EM() or DoubleEM(), not {method!r}.{hint}")
    data = {"inputs": inputs, "regimes": regimes, "auxiliary": auxiliary, "states": states, "lengths": lengths}
    _, series, extent, inference = prepare(model, y, inference, of_y_alone=True, **data)
    if extent.num_series is not None and extent.num_series != len(series.y):
        series = take(series, slice(extent.num_series))
    if not (num_rows := count_rows(model, series)):
        raise ValueError("y has no observation that counts: all are missing or conditioned on. Pass a longer series.")

    constraints: dict[str, Any] = {"fixed": fixed, "tied": tied, "stable": stable, "variance_floor": variance_floor}
    space = ParameterMap(model, series, **constraints)
    if not len(space.start):
        raise ValueError("fixed leaves no parameter to fit. Free one, or call log_likelihood.")
    objective = Objective(space, series, inference, penalty, np.asarray(num_rows, space.start.dtype))
    key = jax.random.key(0) if key is None else check_key(key)
    job = Job(objective, constraints, check_count("restarts", restarts, 0), key, progress)
    if method is None:
        method = em.EM() if len(space.start) > _MOST_FOR_LBFGS and em.obstacle(objective) is None else Gradient()

    outcome = method._fit(job)
    fitted = match_start(objective, outcome.model, outcome.log_likelihood) if outcome.is_maximum else outcome.model
    message, converged = _message(outcome), outcome.status is Status.CONVERGED
    cautions = [*_about_the_state(job), *_about_floors(job, fitted)]
    for caution in cautions + ([] if converged else [f"The fit {message}"]):
        warnings.warn(caution, stacklevel=2)
    outcome = outcome._replace(notes=(*outcome.notes, *cautions))
    exact = objective.is_exact(fitted)
    return Fit(
        fitted,
        outcome.log_likelihood,
        outcome.history,
        converged,
        message,
        exact,
        outcome.all_starts,
        outcome.regime_model,
        job,
        outcome,
    )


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


def _about_the_state(job: Job) -> list[str]:
    space = job.objective.space
    if not hides_state(space._model, job.objective.series):
        return []
    if names := [name for name, holds in space._holds.items() if (holds == Hold.STATE).any()]:
        return [
            f"The likelihood of y alone does not depend on the state's parameters (in {', '.join(names)}), so x "
            "follows from y as it did in the start. To learn them, pass recorded or simulated states=."
        ]
    if space._model._markov or any((holds == Hold.USER).any() for holds in space._holds.values()):
        return []
    return [
        "From y alone the state is known only up to a linear change, so its scale and meaning come from the start. "
        "To pin it down, pass states=, or use fixed= on the parameters that define it."
    ]


def _about_floors(job: Job, model: Model) -> list[str]:
    floor = job.constraints["variance_floor"]
    floor = default_floor(job.objective.space.start.dtype) if floor is None else floor
    return [
        f"{name}{f' at {np.argwhere(where).tolist()}' if where.ndim else ''} is on its floor, {floor:g} of the "
        "variance of the data's usual step, and the likelihood depends on that floor. Look for repeated values; use "
        "fewer regimes, tied= or a penalty; or lower variance_floor if the variance is real."
        for name, where in job.objective.space._floored(model).items()
    ]
