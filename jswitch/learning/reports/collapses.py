"""Warnings about regimes with too few rows and variances on their floor, each with the advice that fits its cause."""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Float

from jswitch.learning.freedom.floors import Variances, heaviest_tails, variances_of
from jswitch.learning.freedom.holds import Hold
from jswitch.learning.freedom.parameter_map import ParameterMap, values_of
from jswitch.learning.methods.convergence import Result
from jswitch.learning.objective import Objective
from jswitch.learning.soundness import EMPTY, Soundness, Usage, assess
from jswitch.models.user_params import UserParamsModel
from jswitch.series.packing import Packing
from jswitch.series.scales import measure, redundant_columns

_MOST_ROWS_NAMED = 5
# A variance has closed in on equal values if they make up this share of its rows.
_SHARE_OF_TIES = 0.5
_SHARE_OF_TIES_IN_A_MIXTURE = 0.02
# A row's log-density, in units of a usual value's size, above which its variance has all but vanished.
_DENSEST = 2.0
_REMEDY_FOR_TIES = "If those mark missing data or a halt, make them NaN. If the values are rounded, use a discrete law"


def about_thin_regimes(objective: Objective, usage: Usage, why_empty: str) -> list[str]:
    rows, cautions = usage.rows_by_regime, []
    for regime in np.flatnonzero(rows < usage.fewest_rows()).tolist() if len(rows) > 1 else ():
        if rows[regime] < EMPTY:
            remedy = (
                "Pass rows that are labelled with it."
                if objective.series.regimes_known
                else "Use fewer regimes, or restarts=."
            )
            cautions.append(f"Regime {regime} is all but empty, so its parameters mean nothing. {why_empty or remedy}")
            continue
        if objective.series.regimes_known or rows.sum() < len(rows) * usage.fewest_rows():
            remedy = "Pass more data, or use fewer regimes"
        else:
            remedy = "If those are outliers, use a law with heavier tails, or make them NaN; or use fewer regimes"
        place = _name_rows(objective, _weights(objective, usage, (regime,)))
        cautions.append(
            f"Regime {regime} has only {rows[regime]:.1f} rows{place}, too few to trust its parameters. {remedy}."
        )
    return cautions


def about_thin_pairs(objective: Objective, usage: Usage) -> list[str]:
    """Notes on the moves whose own parameters rest on few rows.

    They are no warnings, since a chain that persists makes few moves as a rule.
    """
    count, is_free = len(usage.rows_by_regime), np.zeros_like(usage.rows_by_pair, bool)
    for name, entry in objective.space._entries().items():
        if entry.owners == (count, count) and objective.space._fields[name].tied is None:
            is_free |= (objective.space._holds[name] == Hold.NONE).reshape(count, count, -1).any(-1)
    is_thin = is_free & (usage.rows_by_pair < usage.fewest_rows()) & objective.space._model.chain._support()[0]
    moves = [f"{j} to {k} ({usage.rows_by_pair[j, k]:.1f})" for j, k in np.argwhere(is_thin)]
    if count == 1 or not moves:
        return []
    return [f"These moves have parameters of their own, but too few rows to trust them: {', '.join(moves)}."]


def why_a_regime_is_empty(objective: Objective, runs: Sequence[Result], usage: Usage) -> str:
    """A regime may be left empty only because it collapses wherever it takes rows. Then that is what to mend."""
    if len(runs) < 2 or usage.rows_by_regime.min() >= EMPTY:
        return ""
    highest, space = min(runs, key=lambda run: run.loss).vector, objective.space
    soundness = assess(objective, highest)
    for own in variances_of(space, space._values(highest)):
        if own.entry.name in soundness.collapsed and soundness.usage.rows_by_regime.min() >= EMPTY:
            cause = _explain(objective, soundness, own)
            return f"At a higher maximum it has rows, but {own.entry.name} is on its floor. {cause}"
    return ""


def about_floors(objective: Objective, soundness: Soundness) -> list[str]:
    """Warnings of variances on their floors. The objective's map must be drawn about the fitted model."""
    space, cautions = objective.space, []
    for own in variances_of(space, values_of(space._model)):
        has_rows = soundness.usage.rows_of(own.values.shape[: own.entry.regime_axes]) >= EMPTY
        has_rows = has_rows.reshape(has_rows.shape + (1,) * (own.on_floor.ndim - has_rows.ndim))
        own = own._replace(on_floor=own.on_floor & (has_rows | (own.entry.name in soundness.collapsed)))
        if own.on_floor.any():
            share = own.entry.kind.floor_share(float(space._floor))
            floor = f"is on its floor, {share:g} of the variance of the data's usual step"
            cautions.append(f"{_name_entries(own)} {floor}. {_explain(objective, soundness, own)}")
    return cautions


def about_laws_with_no_floor(objective: Objective, soundness: Soundness) -> list[str]:
    """Warnings of regimes that have closed in on one value, where no floor could stop them."""
    space, cautions = objective.space, []
    for regime in soundness.on_a_point:
        is_own = np.asarray(soundness.usage.regime_probs)[..., regime] > 0.5
        ties = _name_ties(_packed_y(objective), is_own, _SHARE_OF_TIES)
        cautions.append(
            f"Regime {regime} has collapsed onto {ties}, so the likelihood means nothing. {_REMEDY_FOR_TIES}."
        )
    for name, mask in heaviest_tails(space, values_of(space._model)).items():
        remedy = "" if soundness.has_collapsed else " Look for outliers, or use quantiles, which stay valid."
        cautions.append(
            f"{name}{f' at {np.argwhere(mask).tolist()}' * bool(mask.ndim)} has fallen to its bound, where the "
            f"variance is infinite, so the variances that the model predicts mean nothing.{remedy}"
        )
    return cautions


def about_vanishing_variances(objective: Objective) -> list[str]:
    """A warning of equal values on which a hidden variance has fallen to next to nothing."""
    model, series = objective.space._model, objective.series
    if not model._resolved._fit_hints.has_no_floor or series.sharding is not None:
        return []
    y = _packed_y(objective)[Packing(series).is_real]
    values, counts = np.unique(y[~np.isnan(y)], return_counts=True)
    if counts.max() < 2:
        return []
    logs = objective.step_log_likelihoods()
    tied = values[counts.argmax()]
    is_tied = (np.asarray(series.y)[..., 0] == tied) & np.asarray(series.real_rows)
    if not (logs[is_tied] + np.log(np.nanmedian(abs(y[y != tied] - tied))) > _DENSEST).any():
        return []
    return [
        f"The variance falls to next to nothing on some of the {counts.max()} rows where y is {tied + 0:.6g}. No floor "
        f"stops it, so those rows decide the fit, and the likelihood means little. {_REMEDY_FOR_TIES}."
    ]


def about_own_scales(objective: Objective, usage: Usage) -> list[str]:
    """The scales in a user's functions have no floors, but their density on equal values can be set beside one's."""
    model, floor = objective.space._model, float(objective.space._floor)
    is_own = isinstance(model, UserParamsModel) and model._resolved is model
    if not is_own or not floor or objective.series.sharding is not None:
        return []
    y, by_regime = _packed_y(objective), np.moveaxis(np.asarray(usage.regime_probs) > 0.5, -1, 0)
    ties = [_name_ties(y, rows, _SHARE_OF_TIES) for rows in by_regime]
    if not any(ties):
        return []
    logs = objective.step_log_likelihoods()
    on_floor = -(np.log(2 * np.pi * floor) / 2 + np.log(measure(y).noise))
    # No probability is above one, so a discrete law never counts.
    is_dense = Packing(objective.series).pack(logs) > np.maximum((on_floor * ~np.isnan(y)).sum(-1), 0)
    return [
        f"Regime {regime} has closed in on {tied}, with less noise than the floor that a fit keeps in other models. If "
        f"that noise was fitted, the likelihood means nothing: bound it in constraints=. {_REMEDY_FOR_TIES}."
        for regime, (tied, rows) in enumerate(zip(ties, by_regime, strict=True))
        if tied and is_dense[rows].any()
    ]


def about_built_variances(objective: Objective, start: ParameterMap) -> list[str]:
    """A `Parametric` model has no floors, but the variances of the model that it builds can be set beside them."""
    model, floor = objective.space._model, float(objective.space._floor)
    if model._resolved is model:
        return []
    built = ParameterMap(start._model._resolved, objective.series, variance_floor=floor)
    before = {own.entry.name: own.on_floor for own in variances_of(built, values_of(built._model))}
    return [
        f"{_name_entries(own._replace(on_floor=fallen))} has fallen under the floor that a fit keeps in other models. "
        "If a regime has closed in on a few rows or on equal values, the likelihood means nothing: give that variance "
        "a lower bound in constraints=."
        for own in variances_of(built, values_of(model._resolved))
        if (fallen := own.on_floor & ~before[own.entry.name] & ~own.is_hidden).any()
    ]


def _name_entries(own: Variances) -> str:
    where, is_inverse = own.on_floor.any(-1), own.entry.kind.variance_power < 0
    places = f" at {np.argwhere(where).tolist()}" if where.ndim else ""
    return f"{own.entry.name}{places}{' is so large that its variance' * is_inverse}"


def _explain(objective: Objective, soundness: Soundness, own: Variances) -> str:
    """The cause, from the rows of the first regime that has collapsed, and what to do about it."""
    name, count = own.entry.name, len(soundness.usage.rows_by_regime)
    if name not in soundness.collapsed:
        remedy = own.entry.kind.way_under_floor
        return f"The data asks for no noise there, and the likelihood does not owe its height to that. {remedy}."
    owner = tuple(np.argwhere(soundness.collapsed[name])[0][: own.entry.regime_axes] % count)
    weights, usage = _weights(objective, soundness.usage, owner), soundness.usage
    is_shared = not owner or count == 1 or objective.space._fields[name].tied is not None
    can_share = not is_shared and own.entry.kind.can_be_shared
    share = f"; or give the regimes one variance, with tied={name!r}" if can_share else ""
    consequence = "so the likelihood depends on the floor"
    if weights is not None:
        y = _packed_y(objective)
        if y.shape[-1] > 1 and redundant_columns(y[Packing(objective.series).is_real], centre=True):
            return f"A column of y adds nothing to the others, {consequence}. Drop that column."
        is_mixture = "component_distribution" in name
        if ties := _name_ties(y, weights > 0.5, _SHARE_OF_TIES_IN_A_MIXTURE if is_mixture else _SHARE_OF_TIES):
            return f"It has closed in on {ties}, {consequence}. {_REMEDY_FOR_TIES}{share}."
    rows = float(usage.rows_of((count,) * len(owner))[owner])
    if rows < usage.fewest_rows(2):
        remedy = "If those are outliers, use a law with heavier tails, or make them NaN. Otherwise use fewer regimes"
        remedy = f"{remedy}{share}" if count > 1 else "Pass more rows, or fit fewer parameters"
        return f"It has closed in on {rows:.1f} rows{_name_rows(objective, weights)}, {consequence}. {remedy}."
    return (
        f"The model fits its {rows:.0f} rows almost exactly, {consequence}. If so little noise is real, lower "
        "variance_floor. Otherwise look for values that were interpolated, or that follow from the inputs."
    )


def _packed_y(objective: Objective) -> Float[np.ndarray, "packed q"]:
    return np.asarray(Packing(objective.series).pack(objective.series.y))


def _weights(objective: Objective, usage: Usage, owner: tuple[int, ...]) -> Float[np.ndarray, " packed"] | None:
    """Each row's probability of belonging to all regimes, one, or a pair; `None` if the rows are not all at hand."""
    if objective.series.sharding is not None:
        return None
    probs = np.asarray(usage.regime_probs)
    weights = probs[..., owner[-1]] if owner else probs.sum(-1)
    return weights * np.roll(probs[..., owner[0]], 1, -1) if len(owner) == 2 else weights


def _name_rows(objective: Objective, weights: Float[np.ndarray, " packed"] | None) -> str:
    places = (
        np.zeros((0, 1), int)
        if weights is None
        else np.argwhere(Packing(objective.series).unpack(weights > 0.5, False))
    )
    names = [
        f"{place[-1]}" + f" of series {place[0]}" * objective.series.batched for place in places[:_MOST_ROWS_NAMED]
    ]
    return f" (row {', '.join(names)}{', ...' * (len(places) > len(names))})" if names else ""


def _name_ties(y: Float[np.ndarray, "packed q"], is_own: np.ndarray, share: float) -> str:
    """The commonest value in a column of these rows, or their standing still, if either is common enough."""
    enough = max(share * is_own.sum(), 2)
    for column in np.moveaxis(y, -1, 0):
        values, counts = np.unique(column[is_own & ~np.isnan(column)], return_counts=True)
        if counts.max(initial=0) >= enough:
            return f"{counts.max()} rows where y is {values[counts.argmax()] + 0:.6g}"
        if (still := (is_own[..., 1:] & (np.diff(column) == 0)).sum()) >= enough:
            return f"{still} rows where y does not change"
    return ""
