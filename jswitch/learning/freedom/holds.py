"""Which entries of a model a fit may change, and why the others are held."""

import dataclasses
import enum
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np

from jswitch.models.base import Model
from jswitch.models.column_law import silent_columns
from jswitch.parameters.declared import Declared
from jswitch.series.arrays import Values
from jswitch.series.data import Series

# Parameter names, or a mapping from names to boolean masks of their entries.
Selection = str | Iterable[str] | Mapping[str, Values]


class Hold(enum.IntEnum):
    NONE = 0
    FIRST_ROW = 1  # too few series to estimate the law of row 0
    RARE = 2  # too few rows to estimate a pair of regimes
    STATE = 3  # y alone says nothing about it
    USER = 4
    ZERO = 5  # a probability or a variance that starts at zero, or a number on the edge of its constraint
    FORM = 6  # part of the model's definition


@dataclasses.dataclass(frozen=True)
class Fixed:
    """What the user fixes, and beside it masks of what a fit holds for reasons of its own."""

    by_user: Selection
    by_fit: Mapping[Hold, Mapping[str, np.ndarray]]
    by_arrival: tuple[str, ...] = ()  # parameters of pairs, which all the moves into a regime share


class Constraints(NamedTuple):
    """What is asked of a fit's parameters: by the user, and in `held` and `by_arrival` by the fit itself."""

    fixed: Selection = ()
    tied: Selection = ()
    stable: bool = False
    variance_floor: float | None = None
    held: Mapping[Hold, Mapping[str, np.ndarray]] = {}
    by_arrival: tuple[str, ...] = ()

    @property
    def keywords(self) -> dict[str, Any]:
        """These constraints as the keyword arguments of `ParameterMap`."""
        fixed = Fixed(self.fixed, self.held, self.by_arrival)
        return {"fixed": fixed, "tied": self.tied, "stable": self.stable, "variance_floor": self.variance_floor}


def learnable_entries(model: Model) -> list[Declared]:
    return [entry for entry in model._declared() if not entry.varies and entry.value.size]


def select(argument: str, selection: Selection, model: Model) -> dict[str, np.ndarray]:
    """Masks by full name. A name may be full ("chain.transition"), its end ("transition") or a prefix ("chain")."""
    names = [selection] if isinstance(selection, str) else selection
    wanted = names if isinstance(names, Mapping) else dict.fromkeys(names, True)
    everything = list(model._declared())
    masks: dict[str, np.ndarray] = {}
    for name, mask in wanted.items():
        matches = [entry for entry in everything if f"{entry.name}.".startswith(f"{name}.")]
        matches = matches or [entry for entry in everything if f".{name}." in f".{entry.name}."]
        if not matches:
            known = [entry.name for entry in everything]
            raise ValueError(f"{argument} names {name!r}, which this model does not have. Choose from {known}.")
        for entry in matches:
            if not entry.varies:
                masks[entry.name] = masks.get(entry.name, False) | _as_mask(argument, entry, np.asarray(mask))
    return masks


def _as_mask(argument: str, entry: Declared, mask: np.ndarray) -> np.ndarray:
    shape = entry.value.shape
    if mask.dtype != bool or not _broadcasts(mask.shape, shape):
        raise ValueError(
            f"{argument}[{entry.name!r}] is {mask.dtype} of shape {mask.shape}, but must be True or a boolean mask "
            f"that broadcasts to the shape {shape}. The values themselves come from the starting model."
        )
    return entry.kind.with_mirrored_entries(np.broadcast_to(mask, shape))


def _broadcasts(shape: tuple[int, ...], wanted: tuple[int, ...]) -> bool:
    return len(shape) <= len(wanted) and all(
        size in (1, own) for size, own in zip(shape[::-1], wanted[::-1], strict=False)
    )


def hides_state(model: Model, series: Series | None) -> bool:
    return series is not None and series.states is None and model.state_dim > 0


def ignores_state(model: Model, series: Series | None) -> bool:
    """Whether the state is hidden, and no move tells of it."""
    return hides_state(model, series) and not model._structure.has_gates


def has_few_series(model: Model, series: Series | None) -> bool:
    """Whether there are too few series to learn the law of row 0.

    From few series, the law of row 0 would shrink onto those rows, and the likelihood would have no maximum.
    """
    num_series = len(series.y) if series is not None and series.batched else 1
    dims = {entry.spec.dims[-1:] for entry in model._declared() if entry.spec.initial and not entry.is_of_chain}
    size = model.state_dim + (0 if dims == {("x",)} else model.observation_dim)
    return num_series < 5 * model._structure.num_labels * (size + 1)


def first_row_references(model: Model, series: Series) -> dict[str, np.ndarray]:
    """Masks of the laws that weigh staying in a regime. Only their ratios to the other moves' count after row 0."""
    masks = {}
    for entry in learnable_entries(model) if has_few_series(model, series) else ():
        if entry.spec.weighs_moves:
            owners = entry.owners
            stays = np.equal(*np.indices(owners)) if len(owners) == 2 else np.indices(owners).sum(0) == 0
            masks[entry.name] = np.reshape(stays, owners + (1,) * len(entry.spec.dims))
    return masks


def silent_loadings(model: Model, series: Series) -> dict[str, np.ndarray]:
    """Masks of the zero loadings of silent columns. Left free they run off, and one count would move the state."""
    family = model._structure.family
    if family is None or series.sharding is not None or "emission" not in model._declared_by_name:
        return {}
    is_silent = silent_columns(family, np.asarray(series.y)[np.asarray(series.real_rows)])
    return {"emission": is_silent[:, None] & (np.asarray(model._declared_by_name["emission"].array) == 0)}


def holds_of(model: Model, series: Series | None, fixed: Selection | Fixed) -> dict[str, np.ndarray]:
    """A `Hold` for every entry of every parameter."""
    fixed, few_series = fixed if isinstance(fixed, Fixed) else Fixed(fixed, {}), has_few_series(model, series)
    masks = {
        **fixed.by_fit,
        Hold.STATE: model._fit_hints.unlearnable() if ignores_state(model, series) else {},
        Hold.USER: select("fixed", fixed.by_user, model),
        Hold.FORM: model._structural(),
    }
    holds = {}
    for entry in learnable_entries(model):
        own = {hold: masks[hold].get(entry.name, False) for hold in masks}
        own[Hold.ZERO] = own.get(Hold.ZERO, False) | entry.kind.starts_on_edge(entry)
        if entry.spec.initial and few_series and not entry.kind.sums_to_one:
            own[Hold.FIRST_ROW] = True
        holds[entry.name] = np.max(
            [hold * np.broadcast_to(mask, entry.value.shape) for hold, mask in own.items()], axis=0
        )
    return holds


def ties_of(model: Model, tied: Selection, holds: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    """Masks, without regime axes, of the entries that all regimes share."""
    masks = select("tied", tied, model)
    for name, mask in select("tied", model._tied(), model).items():
        masks[name] = masks.get(name, False) | mask
    ties: dict[str, np.ndarray] = {}
    for entry in learnable_entries(model):
        if entry.name not in masks:
            continue
        if not entry.spec.regime_axes:
            raise ValueError(f"tied names {entry.name!r}, which has no regime axis to share along. Leave it out.")
        axes = tuple(range(entry.regime_axes))
        ties[entry.name], free = np.asarray(masks[entry.name].any(axes)), holds[entry.name] == Hold.NONE
        if (masks[entry.name] != ties[entry.name]).any() or (
            ties[entry.name] & (free.any(axes) != free.all(axes))
        ).any():
            raise ValueError(
                f"tied shares an entry of {entry.name!r} among all regimes, so tie and fix it in all or none."
            )
        if entry.kind.is_covariance and not ties[entry.name].all():
            raise ValueError(f"tied takes a covariance whole. Pass {entry.name!r} with no mask.")
    return ties
