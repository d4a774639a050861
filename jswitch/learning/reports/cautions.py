"""What a user should know of a fit before trusting it."""

import numpy as np

from jswitch.learning.freedom.holds import Hold, hides_state
from jswitch.learning.freedom.parameter_map import values_of
from jswitch.learning.methods.base import Job
from jswitch.learning.reports.state_error import StateError
from jswitch.models.base import Model
from jswitch.models.hidden_markov import HiddenMarkov
from jswitch.parameters import PerStep, Role
from jswitch.series.names import Names
from jswitch.series.scales import redundant_columns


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


def about_floors(job: Job, model: Model) -> list[str]:
    floored = {name: where.any(-1) for name, where in job.objective.space._floored(values_of(model)).items()}
    entries, floor = job.objective.space._entries(), job.constraints.variance_floor
    return [
        f"{name}{f' at {np.argwhere(where).tolist()}' if where.ndim else ''} "
        f"{'is so large that its variance ' * (entries[name].spec.role is Role.SHARPNESS)}is on its floor, "
        f"{floor:g} of the variance of the data's usual step, and the likelihood depends on that floor. Look for "
        "repeated values; use fewer regimes, tied= or a penalty; or lower variance_floor if the variance is real."
        for name, where in floored.items()
    ]


def about_kinks(job: Job) -> list[str]:
    model = job.objective.relevant(job.objective.space._model)
    if not isinstance(model, HiddenMarkov) or not any(channel.traits.has_kink for channel in model._channels):
        return []
    return [
        "A Laplace density has a kink at its location, so the likelihood's curvature is no guide to that estimate's "
        "standard error. Use sample_parameters for its uncertainty."
    ]


def about_rounding(fitted: Model, returned: Model) -> list[str]:
    """A rate or a probability is kept at inputs of zero, where it may be too near a bound to keep its digits."""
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
    return cautions


def about_columns(job: Job, names: Names) -> list[str]:
    """Name each column that adds nothing to the others."""
    series, space, cautions = job.objective.series, job.objective.space, []
    if series.sharding is not None or not space._model._structure.linear:
        return []
    # A constant input stands in for an intercept, unless the model has one already.
    has_intercept = any(entry.spec.slopes for entry in space._entries().values())
    for name, centre in (("y", True), ("states", True), ("inputs", has_intercept)):
        values = getattr(series, name)
        if values is None or (name != "inputs" and values.shape[-1] == 1):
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
