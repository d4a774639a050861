"""What a user should know of a fit before trusting it."""

import numpy as np

from jswitch.learning.freedom.holds import Hold, hides_state, select
from jswitch.learning.freedom.parameter_map import ParameterMap
from jswitch.learning.freedom.units import VARIANCE_POWERS
from jswitch.learning.methods.base import Job
from jswitch.learning.reports.state_error import StateError
from jswitch.models.base import Model
from jswitch.models.hidden_markov import HiddenMarkov
from jswitch.models.user_params import UserParamsModel
from jswitch.parameters import Kind, PerStep
from jswitch.series.names import Names
from jswitch.series.scales import redundant_columns

_NOTABLE_LOSS = 0.05


def about_the_state(job: Job) -> list[str]:
    space = job.objective.space
    if not hides_state(space._model, job.objective.series):
        return []
    if names := [name for name, holds in space._holds.items() if (holds == Hold.STATE).any()]:
        return [
            f"The likelihood of y alone does not depend on the state's parameters (in {', '.join(names)}), so x "
            "follows from y as it did in the start. To learn them, pass recorded or simulated states=."
        ]
    is_structured = space._model._resolved is not space._model
    is_pinned = any((holds == Hold.USER).any() for holds in space._holds.values())
    if space._model._structure.markov or is_structured or is_pinned:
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


def has_unguarded_numbers(space: ParameterMap) -> bool:
    """Whether a free number could be a scale with no floor: one of the user's own, or one that inputs move."""
    specs = [entry.spec for entry in space._entries().values() if entry.path[-2:-1] != ("chain",)]
    is_own = isinstance(space._model, UserParamsModel)
    return is_own or any(spec.slopes and spec.role in VARIANCE_POWERS for spec in specs)


def about_rounding(fitted: Model, returned: Model, loss: float) -> list[str]:
    """What it cost to round the fitted model to the data's precision. `loss` is in log-likelihood.

    A rate or a probability is kept at inputs of zero, where it may be too near a bound to keep its digits.
    """
    cautions = []
    for entry, rounded in zip(fitted._declared(), returned._declared(), strict=True):
        if not entry.spec.slopes or not entry.spec.is_bounded or isinstance(entry.value, PerStep):
            continue
        value, (lower, upper) = np.asarray(entry.value), entry.spec.bounds
        error = np.maximum(abs(np.asarray(rounded.value) - value), np.finfo(value.dtype).eps * value)
        if (error > 1e-3 * np.minimum(value - lower, upper - value)).any():
            cautions.append(
                f"{entry.name} is the value at inputs of zero, where it is so near its bound that rounding spoils the "
                "model. Subtract each input's mean, or for a probability regress on 'logits'."
            )
    if not cautions and not abs(loss) < _NOTABLE_LOSS:
        cautions.append(
            f"Rounding the model to float32 moved its log-likelihood by {-loss:.3g}, and the report is of the rounded "
            "model. Its noise is tiny beside the data's level, or in some direction. Subtract the level and drop any "
            "column that repeats others, or call jax.config.update('jax_enable_x64', True) first."
        )
    return cautions


def about_columns(job: Job, names: Names) -> list[str]:
    """Name each column that adds nothing to the others."""
    series, space, cautions = job.objective.series, job.objective.space, []
    if series.sharding is not None:
        return []
    # A constant input stands in for an intercept, unless the model has one already.
    has_intercept = any(entry.spec.slopes for entry in space._entries().values())
    has_covariance = space._model._structure.linear or len(space._places(Kind.COVARIANCE))
    for name, centre in (("y", True), ("states", True), ("inputs", has_intercept)):
        values = getattr(series, name)
        if values is None or (name != "inputs" and (values.shape[-1] == 1 or not has_covariance)):
            continue
        for column, is_constant in redundant_columns(np.asarray(values)[np.asarray(series.real_rows)], centre).items():
            label = repr(labels[column]) if (labels := getattr(names, name)) else column
            cause = "is constant" if is_constant else "is a linear combination of the columns before it"
            effect = "its weights cannot be told apart" if name == "inputs" else "the likelihood and AIC mean little"
            cautions.append(f"Column {label} of {name} {cause}, so {effect}. Drop it.")
    return cautions


def about_the_filter(error: StateError | None, is_joint: bool) -> list[str]:
    if error is None or not error.loses:
        return []
    remedy = (
        "The joint likelihood scores each state given the true one before it, which a filter never has. To train the "
        "filter itself, pass objective='filter'."
        if is_joint
        else "Try other numbers of regimes, or free more parameters."
    )
    return [f"This model is poor at recovering the states from y: its mean squared error is {error}. {remedy}"]
