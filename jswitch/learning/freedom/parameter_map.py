"""The map between a model and a vector of unconstrained numbers."""

import dataclasses
import functools
from collections.abc import Iterable, Mapping
from types import ModuleType
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jswitch.compiling import Constant, Program, static
from jswitch.inference.verbs.request import check_model
from jswitch.learning.freedom.holds import Fixed, Hold, Selection, hides_state, holds_of, learnable_entries, ties_of
from jswitch.learning.freedom.units import units_of
from jswitch.models.base import Model, check_once
from jswitch.parameters import bijections
from jswitch.parameters.bijections import Bijection
from jswitch.parameters.declared import Declared, Units
from jswitch.recursions.linalg import aligned
from jswitch.series.arrays import Numbers, Table, Values, namespace
from jswitch.series.data import Series, without_spares
from jswitch.series.keywords import Data, Dates, Groups
from jswitch.series.reading import read


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class _Field:
    bijection: Bijection
    centre: Float[np.ndarray, " columns"] | None  # for a slope, the mean of what it multiplies
    _places: Constant = static()
    _tied: Constant | None = static()

    @property
    def places(self) -> Int[np.ndarray, "..."]:
        """Each raw number's place in the vector, or -1."""
        return self._places.array

    @property
    def tied(self) -> Bool[np.ndarray, "..."] | None:
        return None if self._tied is None else self._tied.array

    def raw(self, xp: ModuleType, vector: Numbers) -> Numbers:
        """A slice where that will do, since the gradient of a gather is slow to compile."""
        if xp is np:
            return np.append(vector, vector.dtype.type(0))[self.places]
        places, first = self.places, max(self.places.max(), 0) + 1 - self.places.size
        if first >= 0 and (places.ravel() == first + np.arange(places.size)).all():
            return vector[first : first + places.size].reshape(places.shape)
        live = places[..., :-1]
        first = live.max(initial=0) + 1 - live.size
        if (
            live.size
            and first >= 0
            and (places[..., -1] < 0).all()
            and (live.ravel() == first + np.arange(live.size)).all()
        ):
            return xp.pad(vector[first : first + live.size].reshape(live.shape), [(0, 0)] * (live.ndim - 1) + [(0, 1)])
        return xp.concatenate([vector, np.zeros(1, vector.dtype)])[places]


class ParameterMap(eqx.Module):
    """A one-to-one map between a model's free parameters and a vector with no constraints, for your own optimiser.

    Every vector gives probabilities that sum to 1 and covariances above their floor. With `y`, the vector does not
    depend on the data's units, and what that data cannot teach is held. The arguments are those of `fit`.

    Attributes:
        start: The vector of the model that the map was made from.

    Example:
        >>> y = js.datasets.hamilton_gnp().values
        >>> space = js.ParameterMap(js.SwitchingAutoregression.from_data(y), y, tied="noise_cov")
        >>> loss = lambda vector: -js.log_likelihood(space.constrain(vector), y)
        >>> jax.grad(loss)(space.start).shape
        (5,)
    """

    start: Float[Array, " size"]
    _model: Model
    _fields: dict[str, _Field]
    _floor: Float[np.ndarray, ""]  # as a share of the variance of the data's usual step
    _held: tuple[tuple[str, Constant], ...] = eqx.field(static=True)
    _stable: bool = eqx.field(static=True)
    _hides_state: bool = eqx.field(static=True)

    def __init__(
        self,
        model: Model,
        y: Table | Series | None = None,
        *,
        inputs: Table | None = None,
        states: Table | None = None,
        lengths: Values | None = None,
        groups: Groups | None = None,
        times: Dates | None = None,
        fixed: Selection = (),
        tied: Selection = (),
        stable: bool = False,
        variance_floor: float | None = None,
    ) -> None:
        check_model(model)
        if model.batch_shape:
            raise ValueError("model is a batch, and a fit takes one start. Pass one model, and restarts= for more.")
        check_once(model)
        if y is None or isinstance(y, Series):
            series = y
        else:
            data: Data = {"inputs": inputs, "states": states, "lengths": lengths, "groups": groups, "times": times}
            series, extent = read(y, model._expected, **data)
            series, model = without_spares(series, extent), model._for_inputs(extent.names.inputs, may_widen=False)
        dtype = model._dtype if series is None else series.y.dtype
        model = jax.tree.map(lambda a: np.array(a, dtype) if eqx.is_inexact_array(a) else a, model)
        floor = default_floor(dtype) if variance_floor is None else variance_floor
        if not 0 <= floor < 1:
            raise ValueError(
                f"variance_floor is {floor}. It is a share of the data's variance: pass from 0 to under 1."
            )

        if stable and model._resolved is not model:
            raise ValueError(
                "stable=True cannot reach inside a Parametric. Give it constraints=, or a stationary start."
            )
        units, all_holds = units_of(model, series), holds_of(model, series, fixed)
        ties, self._fields, size = ties_of(model, tied, all_holds), {}, 0
        for entry in learnable_entries(model):
            holds, tie = all_holds[entry.name], ties.get(entry.name)
            if holds.all():
                continue
            if isinstance(fixed, Fixed) and entry.name in fixed.by_arrival:
                tie = np.ones(entry.value.shape[1:], bool)
            bijection = _bijection_of(entry._replace(value=_share(entry.value, tie)), holds, units, floor, stable)
            index = _number(bijection.live(), tie, size)
            size = max(size, index.max(initial=-1) + 1)
            self._fields[entry.name] = _Field(
                bijection,
                entry.kind.regressor_centre(entry, units),
                Constant(index),
                None if tie is None else Constant(tie),
            )
        self._floor = np.asarray(floor, dtype)
        self._held = tuple((name, Constant(holds)) for name, holds in all_holds.items())
        self._model, self._stable, self._hides_state = model, bool(stable), hides_state(model, series)
        self.start = np.zeros(size, dtype)  # type: ignore[assignment]
        start = self._vector({name: field.bijection.start for name, field in self._fields.items()})
        self.start = start if isinstance(y, Series) else jax.device_put(start)  # type: ignore[assignment]

    def constrain(self, vector: Float[Numbers, " size"]) -> Any:
        """The model for a vector."""
        self._check_size(vector)
        model = self._model_of(vector)
        return jax.device_put(model) if namespace(vector, self) is np else model

    def unconstrain(self, model: Model) -> Float[Array, " size"]:
        """The vector for a model. Held entries are ignored, and one beyond a constraint is moved just inside it."""
        vector = self._vector({entry.name: entry.value for entry in model._declared() if entry.name in self._fields})
        return jax.device_put(vector) if isinstance(vector, np.ndarray) else vector

    def _model_of(self, vector: Numbers) -> Model:
        """On the host, if the vector is concrete."""
        model = self._model._with(self._values(vector))
        if self._hides_state and self._keeps_state_law:
            return _keeping_state_law(model, self._model)
        return model

    def _measured_on(self, series: Series, floor: float) -> "ParameterMap":
        """The map for other data of the same kind. Only the units change, which is much quicker than a new map."""
        units, holds, fields = units_of(self._model, series), self._holds, {}
        for name, entry in self._entries().items():
            old = self._fields[name]
            bijection = _bijection_of(
                entry._replace(value=old.bijection.start), holds[name], units, floor, self._stable
            )
            fields[name] = _Field(bijection, entry.kind.regressor_centre(entry, units), old._places, old._tied)
        space = object.__new__(ParameterMap)
        vars(space).update(vars(self), _fields=fields)
        vars(space).update(start=space._vector({name: field.bijection.start for name, field in fields.items()}))
        return space

    @property
    def _holds(self) -> dict[str, np.ndarray]:
        return {name: holds.array for name, holds in self._held}

    @property
    def _keeps_state_law(self) -> bool:
        return self._model._fit_hints.keeping_state_law is not None and not self._model._structure.has_gates

    @property
    def _is_always_valid(self) -> bool:
        return all(field.bijection.is_always_valid for field in self._fields.values())

    def _values(self, vector: Numbers) -> dict[str, Numbers]:
        """The parameters that have a free entry, by name."""
        xp, entries = namespace(vector, self.start), self._entries()
        vector = xp.asarray(vector)
        values: dict[str, Numbers] = {}
        with np.errstate(over="ignore"):
            # Offsets come last, since they move with their slopes.
            for name in sorted(entries, key=lambda name: bool(entries[name].spec.slopes)):
                raw = self._sheared(xp, entries[name], self._fields[name].raw(xp, vector), values, -1)
                values[name] = self._bijection(entries[name], values).forward(xp, raw)
        return values

    def _vector(self, values: Mapping[str, Numbers]) -> Numbers:
        xp, entries = namespace(values, self.start), self._entries()
        values = {name: xp.asarray(value) for name, value in values.items()}
        raws = [
            self._sheared(xp, entry, self._bijection(entry, values).inverse(xp, values[name]), values, 1).ravel()
            for name, entry in entries.items()
        ]
        sources = _sources_of(*(self._fields[name]._places for name in entries))
        return xp.concatenate([raw.astype(self.start.dtype) for raw in (np.zeros(0), *raws)])[sources]

    def _bijection(self, entry: Declared, values: Mapping[str, Numbers]) -> Bijection:
        """An entry's map, given the values of the parameters that limit it."""
        field = self._fields[entry.name]
        if entry.spec.limits is None:
            return field.bijection
        assert isinstance(field.bijection, bijections.Bounded)
        known = {name: other.value for name, other in self._model._declared_by_name.items()} | dict(values)
        return field.bijection.within(*entry.limits(known, shared=field.tied is not None))

    def _check_size(self, vector: Array | np.ndarray) -> None:
        if vector.shape != self.start.shape:
            raise ValueError(
                f"vector has shape {vector.shape}, but must be {self.start.shape}. Use jax.vmap for several."
            )

    def _entries(self) -> dict[str, Declared]:
        fields = self._fields
        return {name: entry for name, entry in self._model._declared_by_name.items() if name in fields}

    def _state_is_loose(self) -> bool:
        """Whether a hidden state is fitted with nothing to pin it down, so that any linear change fits as well."""
        model = self._model
        is_pinned = any(np.isin(holds, (Hold.USER, Hold.STATE)).any() for holds in self._holds.values())
        # A model that is built from parameters of its own, or by its own functions, may well pin it down.
        is_built = model._resolved is not model or (model._structure.nonlinear and model._structure.family is None)
        return self._hides_state and not (is_pinned or model._structure.markov or is_built)

    def _sheared(
        self, xp: ModuleType, entry: Declared, raw: Numbers, values: Mapping[str, Numbers], sign: int
    ) -> Numbers:
        """Move an offset by what a change in its slopes adds at the data's mean, which makes the two independent."""
        field = self._fields[entry.name]
        for slope in sorted(self._fields.keys() & entry.slope_names):
            slopes = self._entries()[slope]
            change, centre = aligned(values[slope] - slopes.value, self._fields[slope].centre)
            change = (change * centre).sum(-1)
            change = change.sum(-2) if "lag" in slopes.spec.dims else change
            if change.ndim == entry.value.ndim and 1 in entry.value.shape:
                change = change.mean(tuple(np.flatnonzero(np.equal(entry.value.shape, 1)).tolist()), keepdims=True)
            elif change.shape != entry.value.shape[entry.value.ndim - change.ndim :] and 1 not in change.shape[:1]:
                change = change.mean(tuple(range(slopes.regime_axes)))
            change = _share(xp.broadcast_to(change, entry.value.shape), field.tied)
            raw = raw + sign * entry.spec.slope_sign * xp.where(
                field.bijection.live(), change / xp.broadcast_to(field.bijection.unit, change.shape), 0
            )
        return raw

    def _places_of(self, names: Iterable[str]) -> np.ndarray:
        return np.setdiff1d(np.concatenate([[-1], *(self._fields[name].places.ravel() for name in names)]), [-1])

    def _reach(self) -> np.ndarray:
        reach = np.zeros(len(self.start) + 1)
        for field in self._fields.values():
            reach[np.asarray(field.places)] = field.bijection.reach()
        return reach[:-1]

    def _radii(self, model: Model) -> dict[str, Numbers]:
        """The spectral radii that `stable` keeps under 1."""
        radii = {}
        for entry in model._declared():
            if self._stable and entry.spec.recurrent and entry.name in self._fields:
                lags = namespace(entry.value).where(self._holds[entry.name] == Hold.STATE, 0, entry.value)
                radii[entry.name] = bijections.spectral_radius(
                    lags if "lag" in entry.spec.dims else lags[..., None, :, :]
                )
        return radii


@Program
def _keeping_state_law(model: Model, start: Model) -> Model:
    keep = model._fit_hints.keeping_state_law
    return model if keep is None else keep(start)


@functools.lru_cache(64)
def _sources_of(*places: Constant) -> Int[np.ndarray, " size"]:
    """For each number of the vector, the first raw number that takes it, among all fields' end to end."""
    found, first = np.unique(np.concatenate([np.zeros(0, int), *(p.array.ravel() for p in places)]), return_index=True)
    # JAX remembers an array's type from its first trace, which may have been in the other precision.
    return first[found >= 0].astype(np.int32)


def values_of(model: Model) -> dict[str, np.ndarray]:
    return {entry.name: np.asarray(entry.value) for entry in learnable_entries(model)}


def default_floor(dtype: np.dtype) -> float:
    return 1e-6 if dtype == np.float64 else 1e-4


def _share(value: Numbers, tied: np.ndarray | None) -> Numbers:
    """Give the tied entries their mean over the regimes."""
    if tied is None:
        return value
    return namespace(value).where(tied, value.mean(tuple(range(value.ndim - tied.ndim))), value)


def _number(live: np.ndarray, tied: np.ndarray | None, first: int) -> np.ndarray:
    owners = np.arange(live.size).reshape(live.shape)
    owners = owners if tied is None else np.where(tied, owners % tied.size, owners)
    index = np.full(live.shape, -1, np.int32)
    index[live] = first + np.unique(owners[live], return_inverse=True)[1]
    return index


def _bijection_of(entry: Declared, holds: np.ndarray, units: Units, floor: float, stable: bool) -> Bijection:
    # Shrinking would move an entry that the user holds, so there the fit only refuses unstable steps.
    stable = stable and not entry.value[holds == Hold.USER].any()
    return entry.kind.bijection(entry, Constant(holds == Hold.NONE), units, floor, stable)
