"""What a user should know of a fit before trusting it."""

import numpy as np

from jswitch.chains.base import reachable
from jswitch.chains.with_inputs import ChainWithInputs
from jswitch.learning.freedom.holds import Hold, hides_state, select
from jswitch.learning.freedom.parameter_map import ParameterMap
from jswitch.learning.methods.base import Job
from jswitch.learning.objective import Objective
from jswitch.learning.reports.state_error import StateError
from jswitch.learning.soundness import Soundness, Usage
from jswitch.models.autoregression import SwitchingAutoregression
from jswitch.models.base import Model
from jswitch.models.column_law import silent_columns
from jswitch.models.hidden_markov import HiddenMarkov
from jswitch.models.user_params import UserParamsModel
from jswitch.parameters.kinds.numbers import LARGEST_TAIL
from jswitch.releases import enable_x64
from jswitch.series.names import Names
from jswitch.series.scales import redundant_columns

_NOTABLE_LOSS = 0.05
_ROUNDING_OF_A_ROW = 1e-4  # of its log-density in float32, which is harmless
_FEWEST_ROWS_OF_A_COMPONENT = 5
_MOST_NAMED = 10  # columns in one warning
# A negative binomial's variance exceeds a Poisson's by its mean over its concentration. A fit feels this much.
_NOTABLE_EXCESS = 0.03


def about_the_state(job: Job) -> list[str]:
    space = job.objective.space
    if not hides_state(space._model, job.objective.series):
        return []
    if names := [name for name, holds in space._holds.items() if (holds == Hold.STATE).any()]:
        return [
            f"The likelihood of y alone does not depend on the state's parameters (in {', '.join(names)}), so x "
            "follows from y as it did in the start. To learn them, pass recorded or simulated states=."
        ]
    if not space._state_is_loose():
        return []
    return [
        "From y alone the state is known only up to a linear change, so its scale and meaning come from the start. "
        "To pin it down, pass states=, or use fixed= on the parameters that define it."
    ]


def about_emissions(job: Job) -> list[str]:
    space, cautions = job.objective.space, []
    model = job.objective.relevant(space._model)
    if not isinstance(model, HiddenMarkov):
        return []
    if any(channel.traits.has_kink for channel in model._channels):
        cautions.append(
            "A Laplace density has a kink at its location, so the likelihood's curvature is no guide to that "
            "estimate's standard error. Use sample_parameters for its uncertainty."
        )
    meant = select("fixed", job.constraints.fixed, space._model)
    if names := [name for name in space._holds if ".transforms." in name and name not in meant]:
        cautions.append(
            f"The numbers of a transform are not fitted, so {', '.join(names)} stayed as given. To fit them, use a "
            "family with its own loc and scale, or build the model in a Parametric. To keep them, name them in fixed=."
        )
    return cautions


def about_mixtures(space: ParameterMap, usage: Usage) -> list[str]:
    """Warnings of a mixture's components that have too few rows. The map must be drawn about the fitted model."""
    cautions = []
    for name, entry in space._entries().items():
        if ".mixing_distribution." not in name:
            continue
        shares = np.asarray(entry.value, float)
        shares = np.exp(shares - np.logaddexp.reduce(shares, -1, keepdims=True)) if name.endswith("logits") else shares
        rows = usage.rows_of(shares.shape[: entry.regime_axes])
        rows = np.where(rows < usage.fewest_rows(), np.inf, rows)  # such a regime has its own warning
        rows = np.where(shares > 0, shares, np.inf) * rows.reshape(rows.shape + (1,) * (shares.ndim - rows.ndim))
        if rows.min() < _FEWEST_ROWS_OF_A_COMPONENT:
            cautions.append(
                f"The component at {np.argwhere(rows == rows.min())[0].tolist()} of {name} has only {rows.min():.1f} "
                "rows, too few to trust its parameters. Use fewer components, or a law with heavier tails."
            )
    return cautions


def about_large_counts(objective: Objective) -> list[str]:
    """Warnings of counts so large that a bound on a parameter matters. The map must be drawn about the fitted model."""
    model = objective.space._model
    if not isinstance(model, HiddenMarkov) or objective.series.sharding is not None:
        return []
    entries, y = objective.space._entries(), np.asarray(objective.series.y)[np.asarray(objective.series.real_rows)]
    return [
        f"{slot.name} has reached its limit of {LARGEST_TAIL:g}, at which counts this large still vary more than a "
        "Poisson's. They may vary less than that: compare a fit of dist.Poisson."
        for channel in model._channels
        for slot in channel.slots
        if channel.traits.is_discrete and slot.name in entries
        if np.any(slot.spec.kind.is_at_limit(entries[slot.name]))
        and np.nan_to_num(channel.own(y)).mean() > _NOTABLE_EXCESS * LARGEST_TAIL
    ]


def has_unguarded_numbers(space: ParameterMap) -> bool:
    """Whether a free number could be a scale with no floor: one of the user's own, or one that inputs move."""
    specs = [entry.spec for entry in space._entries().values() if not entry.is_of_chain]
    is_own = isinstance(space._model, UserParamsModel)
    return is_own or any(spec.slopes and spec.kind.variance_power for spec in specs)


def about_rounding(fitted: Model, returned: Model, loss: float, soundness: Soundness) -> list[str]:
    """What it cost to round the fitted model to the data's precision. `loss` is in log-likelihood.

    A rate or a probability is kept at inputs of zero, where it may be too near a bound to keep its digits.
    """
    cautions, has = [], {entry.name for entry in fitted._declared()}
    for entry, rounded in zip(fitted._declared(), returned._declared(), strict=True):
        if has.isdisjoint(entry.slope_names) or not entry.spec.is_bounded or entry.varies:
            continue
        value, (lower, upper) = np.asarray(entry.value), entry.spec.bounds
        error = np.maximum(abs(np.asarray(rounded.value) - value), np.finfo(value.dtype).eps * value)
        if (error > 1e-3 * np.minimum(value - lower, upper - value)).any():
            cautions.append(
                f"{entry.name} is the value at inputs of zero, where it is so extreme that rounding spoils the model. "
                "Subtract each input's mean, and fit again."
                + " Or regress on 'logits'."
                * bool(np.isfinite(upper).all())
            )
    if not cautions and not abs(loss) < _NOTABLE_LOSS:
        cause = "That comes of the collapse." if soundness.has_collapsed else _cause_of_rounding(fitted, returned)
        cautions.append(
            f"Rounding the model to float32 moved its log-likelihood by {-loss:.3g}, and the report is of the rounded "
            f"model. {cause}"
        )
    return cautions


def about_float32(objective: Objective, returned: Model, log_likelihood: float) -> list[str]:
    """Whether a density that is not ours still gives this log-likelihood in float32, as draws and live data need."""
    model = objective.relevant(returned)
    if not isinstance(model, HiddenMarkov):
        return []
    families = {channel.family.__name__ for channel in model._channels if not channel.traits.keeps_digits}
    if not families:
        return []
    with enable_x64(False):
        single = objective.with_series(quick=True).score_of(returned)
    if abs(single - log_likelihood) < _NOTABLE_LOSS + _ROUNDING_OF_A_ROW * objective.num_rows:
        return []
    return [
        f"At these estimates the density of {' or '.join(sorted(families))} loses its digits in float32, where the "
        f"log-likelihood is {single:.2f} and not {log_likelihood:.2f}. So draws, live data and your own jit will be "
        "wrong. A parameter has probably run toward the limit of that family: fit the limiting family, or call "
        "jax.config.update('jax_enable_x64', True) first."
    ]


def _cause_of_rounding(fitted: Model, returned: Model) -> str:
    double = "or call jax.config.update('jax_enable_x64', True) first."
    for entry, rounded in zip(fitted._declared(), returned._declared(), strict=True):
        if entry.kind.is_covariance and not entry.varies:
            before, after = (np.asarray(one.value).max(initial=0) for one in (entry, rounded))
            if after < before / 2:
                return f"{entry.name} left its range, as it can at an outlier. Make any such row NaN, {double}"
    return (
        "Its noise is tiny beside the data's level, or in some direction. Subtract the level and drop any column that "
        f"repeats others, {double}"
    )


def about_columns(job: Job, names: Names) -> list[str]:
    """Name each column that adds nothing to the others."""
    series, space, cautions = job.objective.series, job.objective.space, []
    if series.sharding is not None:
        return []
    entries = space._entries()
    # A constant input stands in for an intercept, unless what reads it has one already. A chain always has.
    has_intercept = any(entry.spec.slopes for entry in entries.values() if entry.path[0] != "chain")
    can_lose_it = has_intercept and isinstance(space._model, SwitchingAutoregression)
    structure = space._model._structure
    has_covariance = structure.linear or any(entry.kind.is_covariance for entry in entries.values())
    has_covariance = has_covariance and (structure.family is None or structure.is_gaussian_given_regimes)
    for name, centre in (("y", True), ("states", True), ("inputs", has_intercept)):
        values = getattr(series, name)
        if values is None or (name != "inputs" and (values.shape[-1] == 1 or not has_covariance)):
            continue
        rows = np.asarray(values)[np.asarray(series.real_rows)]
        found = redundant_columns(rows, centre)
        if name == "inputs" and not centre and isinstance(chain := space._model.chain, ChainWithInputs):
            width = 0 if chain.weights is None else rows.shape[1]
            read = list(range(width) if chain.regressors is None else map(int, chain.regressors))
            found |= {read[place]: flag for place, flag in redundant_columns(rows[:, read], True).items()}
        for column, is_constant in found.items():
            label = repr(labels[column]) if (labels := getattr(names, name)) else column
            cause = "is constant" if is_constant else "is a linear combination of the columns before it"
            effect = "its weights cannot be told apart" if name == "inputs" else "the likelihood and AIC mean little"
            instead = ", or pass from_data constant=False" if name == "inputs" and is_constant and can_lose_it else ""
            cautions.append(f"Column {label} of {name} {cause}, so {effect}. Drop it{instead}.")
    return cautions


def about_silent_columns(job: Job, names: Names) -> list[str]:
    """Name the columns of a family that have one value throughout, for which no finite predictor is the best."""
    series, family = job.objective.series, job.objective.space._model._resolved._structure.family
    if family is None or series.sharding is not None:
        return []
    rows = np.asarray(series.y)[np.asarray(series.real_rows)]
    columns = np.flatnonzero(silent_columns(family, rows) & ~np.isnan(rows).all(0))
    if not len(columns):
        return []
    values = " or always ".join(f"{value:g}" for value in np.unique(np.nanmax(rows[:, columns], 0)))
    return [
        f"{_listed(columns, names)} of y {'are' if len(columns) > 1 else 'is'} always {values}. That does the other "
        "estimates no harm, but makes any other value there all but impossible."
    ]


def about_unlinked_columns(job: Job, names: Names) -> list[str]:
    """A hidden state has no one meaning for groups of columns that no series has together."""
    series, model = job.objective.series, job.objective.space._model
    if not (series.batched and series.gaps and job.anchors) or series.sharding is not None:
        return []
    has = (~np.isnan(series.y) & np.asarray(series.real_rows)[..., None]).any(1).astype(np.float32)
    is_linked = reachable(np, has.T @ has)[has.sum(0).argmax()]
    if not len(columns := np.flatnonzero(~is_linked & has.any(0))):
        return []
    return [
        f"{_listed(columns, names)} of y share no series with the others, so nothing but the dynamics says that the "
        f"state of this {type(model).__name__} means the same for both groups. It may be mirrored or turned in one, "
        "with its regimes swapped. Fit the groups apart, or include some columns that both have."
    ]


def _listed(columns: np.ndarray, names: Names) -> str:
    labels = ", ".join(repr(names.y[column] if names.y else column) for column in columns[:_MOST_NAMED].tolist())
    rest = f" and {len(columns) - _MOST_NAMED} more" if len(columns) > _MOST_NAMED else ""
    return f"Column{'s' * (len(columns) > 1)} {labels}{rest}"


def about_the_filter(error: StateError | None, is_joint: bool) -> list[str]:
    if error is None or not error.loses:
        return []
    remedy = (
        "The joint likelihood scores each state given the true one before it, which a filter never has. To train the "
        "filter itself, pass objective='filter'."
        if is_joint
        else "Try other numbers of regimes, or free more parameters."
    )
    remedy += " To choose the lags and the regimes on held-out rows, use learn_filter." * (error.order > 1)
    return [f"This model is poor at recovering the states from y: its mean squared error is {error}. {remedy}"]
