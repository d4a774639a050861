"""The verb that learns."""

import contextlib
import dataclasses
from typing import Literal, Unpack

from jaxtyping import PRNGKeyArray

from jswitch.alerts import silenced, warn
from jswitch.compiling import precision
from jswitch.inference.methods.base import Method
from jswitch.inference.verbs.request import prepare
from jswitch.learning.conclusion import conclude
from jswitch.learning.freedom.holds import Constraints, Selection
from jswitch.learning.methods.base import FitMethod
from jswitch.learning.methods.gradient import Gradient
from jswitch.learning.methods.progress import Progress
from jswitch.learning.options import FitOptions, default_fit_method
from jswitch.learning.penalties import Penalty
from jswitch.learning.preparation import needs_double
from jswitch.learning.reports.findings import Findings
from jswitch.learning.reports.fit import Fit
from jswitch.learning.state_objective import StateObjective, by_arriving_regime, fit_states
from jswitch.models.base import Model
from jswitch.series.arrays import Table, is_traced
from jswitch.series.keywords import Data, takes_data
from jswitch.series.matching import names_of_columns
from jswitch.series.tables import is_pandas


@takes_data
def fit(
    model: Model,
    y: Table,
    *,
    method: FitMethod | None = None,
    inference: Method | None = None,
    objective: Literal["joint", "filter", "smoother"] = "joint",
    burn_in: int = 0,
    fixed: Selection = (),
    tied: Selection = (),
    stable: bool = False,
    penalty: Penalty | None = None,
    variance_floor: float | None = None,
    restarts: int = 0,
    search: bool | None = None,
    key: PRNGKeyArray | None = None,
    progress: bool = True,
    **data: Unpack[Data],
) -> Fit:
    """Maximise the likelihood, starting from `model`. The data arguments are as in `log_likelihood`.

    The result has the start's structure: what was shared stays shared, zero probabilities and variances stay zero,
    and regimes keep their order. It warns if it did not converge, if a variance is on its floor, if a regime has only a
    handful of rows, and if the data cannot teach the state's parameters.

    Args:
        model: The start, such as one from `from_data`.
        method: `Gradient()`, `EM()` or `DoubleEM()`. By default L-BFGS; or EM, where it applies, for more than 200 free
            parameters, or for a large fit with a hidden state.
        inference: The inference method that gives the likelihood.
        objective: `"joint"` is the likelihood of all the data. With recorded `states`, `"filter"` and `"smoother"`
            train that verb to recover them from y alone. Use one of them if that is what the model is for.
        burn_in: How many first rows of each series are filtered but not scored.
        fixed: Parameters to leave as they are: names, or a dict from names to boolean masks of entries.
        tied: Parameters, or entries, that all regimes share; given likewise.
        stable: Keep the spectral radius of each regime's dynamics under 1.
        penalty: A function of the model that is subtracted from the log-likelihood, such as a negative log-prior.
        variance_floor: The least variance of any coordinate given the later ones, as a share of the variance of its
            usual step in the data. By default 1e-6, or 1e-4 in float32.
        restarts: How many more starts to run to the end, each from a random guess at the regimes.
        search: Whether to look for a higher maximum than the one nearest the start. By default only for a start from
            `from_data`: one that you built, changed or fitted is refined. For a hidden state behind many columns, the
            default is a short search, and `True` a whole one.
        key: A JAX random key, for the search, restarts and minibatches. There is a fixed default.
        progress: Whether to show a bar once the fit has run for two seconds.

    Example:
        >>> y = js.datasets.hamilton_gnp().values
        >>> start = js.SwitchingAutoregression.from_data(y, order=4, form="mean", switching=("mean",))
        >>> round(js.fit(start, y).log_likelihood, 2)
        -181.26
    """
    if is_traced((model, y, data)):
        raise TypeError("fit cannot run under jit, vmap or grad. Write that loop with ParameterMap and optax.")
    constraints = Constraints(fixed, tied, stable, variance_floor)
    options = FitOptions.checked(method, constraints, penalty, restarts, search, key)
    _check_objective(objective, burn_in, data)
    if objective != "joint" and isinstance(model, Model) and model._is_guess:
        model = by_arriving_regime(model)
    model = _with_dummies(model, data.get("inputs"))
    request = prepare(model, y, inference if objective == "joint" else None, of_y_alone=True, burn_in=burn_in, **data)
    double = needs_double(model, request, penalty, method)
    with precision(double), contextlib.closing(Progress(progress)) as bar, request.extent.layout.errors_with_ids():
        job = options.job(model, request, double, bar)
        if objective == "joint":
            method = method or default_fit_method(job.objective)
            outcome = method._fit(job)
        else:
            smooths, hidden = objective == "smoother", Data(states=None, regimes=None, auxiliary=None)
            with silenced():  # about the same data
                alone = prepare(model, y, inference, looks_back=smooths, **(data | hidden))
            of_states = StateObjective.of(job.objective, alone.series, alone.method, smooths)
            method = method or Gradient()
            outcome = fit_states(job, of_states, *method._runner_for_any_objective(job))
        found, cautions = conclude(job, method, outcome, request, objective)
    if isinstance(found._findings, Findings):
        found._findings.index = y.index if is_pandas(y) else None
        found._findings.clock = request.extent.layout.clock
    for caution in cautions:
        warn(caution)
    return found


def _check_objective(objective: str, burn_in: int, data: Data) -> None:
    if objective not in ("joint", "filter", "smoother"):
        raise ValueError(f"objective is {objective!r}. Pass 'joint', 'filter' or 'smoother'.")
    if objective != "joint" and data.get("states") is None:
        raise ValueError(f"objective={objective!r} scores recorded states, and there are none. Pass states=.")
    if objective != "joint" and burn_in:
        raise ValueError(f"burn_in is for the likelihood. With objective={objective!r}, make those rows' states NaN.")


def _with_dummies(model: Model, inputs: Table | None) -> Model:
    """A start whose chain names a column of categories gets a weight for each dummy, and remembers the levels."""
    if not isinstance(model, Model) or not (wanted := model.chain._named_regressors) or inputs is None:
        return model
    names = names_of_columns(inputs, wanted)
    if not names.factors:
        return model
    return model.replace(chain=model.chain._for_inputs(names.inputs, True))._named(
        dataclasses.replace(model._names, inputs=names.inputs, factors=model._names.factors_of("y") + names.factors)
    )
