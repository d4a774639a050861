"""Keeps working the subclasses that releases 0.1.0 and 0.2.0 documented, which gave a model's law by private hooks.

Nothing in the package defines these hooks. They are turned into the parts of `jswitch.extend`.
"""

import dataclasses
from typing import Any

from jswitch.compiling import default_promotion
from jswitch.functions import is_from_user
from jswitch.models import parts as new

# A class that still sets one of these would silently get another likelihood.
_REPLACED = {
    "_lags": "y_lags and x_lags from dependence()",
    "_axes": "regime_lags from dependence()",
    "_warmup": "conditioned_rows from dependence()",
    "_log_tilt": "a MoveWeights part",
}


@dataclasses.dataclass(frozen=True)
class Description:
    """What the hook `_describe` returns: a `Dependence`, and some facts that now belong to the parts."""

    y_lags: int = 1
    x_lags: int = 1
    label_lags: int = 1
    conditioned_rows: int = 0
    history_rows: int = 0
    num_labels: int | None = None
    reads_observations: bool | None = None
    takes_gaps: bool = False
    angles: tuple[int, ...] = ()
    cancels: bool = False
    is_memoryless: bool = False


def released_dependence(model: Any) -> new.Dependence | None:
    """What a model's `_describe` says, if it has that hook."""
    for name in filter(lambda name: hasattr(type(model), name), _REPLACED):
        raise TypeError(f"{type(model).__name__} defines {name}, which nothing reads. Give {_REPLACED[name]} instead.")
    if not hasattr(type(model), "_describe"):
        return None
    num_shared = sum(not field.kw_only for field in dataclasses.fields(new.Dependence))
    return new.Dependence(*dataclasses.astuple(model._describe())[:num_shared])


def has_released_law(model: Any) -> bool:
    """Whether a class gives its density or its draws by a hook."""
    return hasattr(type(model), "_log_density") or hasattr(type(model), "_draw")


def with_released_hooks(model: Any, parts: new.Parts) -> new.Parts:
    """A model's parts, with one in place for each hook that its class defines."""
    if not is_from_user(type(model)):
        return parts
    if not isinstance(parts, new.Parts):
        raise TypeError(
            f"{type(model).__name__}.parts returns a {type(parts).__name__}. Return jswitch.extend.Parts(density=...)."
        )

    def hook(name: str) -> Any:
        return default_promotion()(getattr(model, name)) if hasattr(type(model), name) else None

    said = hook("_describe")() if hook("_describe") else Description()
    hooked: dict[str, Any] = {}
    if density := hook("_log_density"):
        options: dict[str, Any] = {"takes_gaps": said.takes_gaps, "needs_float64": said.cancels}
        hooked["density"] = new.Density(density, hook("_initial_log_density"), **options)
    if draw := hook("_draw"):
        hooked["sampler"] = new.JointSampler(draw, hook("_noise"))
    if law := hook("_observation_law"):
        hooked["observation_moments"] = new.ObservationMoments(law, given_seen=hook("_missing_law"), angles=said.angles)
    if tails := hook("_observation_tails"):
        hooked["distribution_function"] = new.DistributionFunction(tails)
    if (step := hook("_state_step")) and getattr(model, "_markov", True):
        hooked["state_law"] = new.StateLaw(hook("_initial_state"), step)
    if step := hook("_linear_step"):
        forgets = said.is_memoryless or hook("_forgets_state") or False
        hooked["linear_form"] = new.LinearForm(hook("_linear_start"), step, _forgets_state=forgets)
    if update := hook("_next_summary"):
        hooked["recurrence"] = new.Recurrence(hook("_first_summary"), update, _next_mean=hook("_mean_next_summary"))
    if weights := hook("_log_move_weights"):
        hooked["move_weights"] = new.MoveWeights(weights)
    if equations := hook("_equations"):
        hooked["regressions"] = new.Regressions(equations)
    return dataclasses.replace(parts, **hooked)
