"""The map between a model and a vector of unconstrained numbers."""

import math
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jswitch.inference.request import check_model
from jswitch.learning import transforms
from jswitch.learning.freedom import Hold, Selection, hides_state, holds_of, learnable_entries, ties_of
from jswitch.learning.transforms import Transform
from jswitch.learning.units import Units, units_of
from jswitch.models.base import Model
from jswitch.parameters import Declared, Kind
from jswitch.series.reading import Series, read


class _Field(NamedTuple):
    transform: Transform
    places: Int[np.ndarray, "..."]  # each raw number's place in the vector, or -1
    tied: Bool[np.ndarray, "..."] | None
    centre: Float[np.ndarray, " columns"] | None  # for a slope, the mean of what it multiplies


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
    _holds: dict[str, np.ndarray]
    _stable: bool = eqx.field(static=True)
    _hides_state: bool = eqx.field(static=True)

    def __init__(
        self,
        model: Model,
        y: Any = None,
        *,
        inputs: Any = None,
        states: Any = None,
        lengths: Any = None,
        fixed: Selection = (),
        tied: Selection = (),
        stable: bool = False,
        variance_floor: float | None = None,
    ) -> None:
        check_model(model)
        if model.batch_shape:
            raise ValueError("model is a batch, and a fit takes one start. Pass one model, and restarts= for more.")
        model._check_values()
        series = y
        if y is not None and not isinstance(y, Series):
            series = read(y, model._expected(), inputs=inputs, states=states, lengths=lengths)[0]
        dtype = model._dtype if series is None else series.y.dtype
        model = jax.tree.map(lambda a: np.asarray(a, dtype) if eqx.is_inexact_array(a) else a, model)
        floor = default_floor(dtype) if variance_floor is None else variance_floor
        if not 0 <= floor < 1:
            raise ValueError(
                f"variance_floor is {floor}. It is a share of the data's variance: pass from 0 to under 1."
            )

        units, self._holds = units_of(model, series), holds_of(model, series, fixed)
        ties, self._fields, size = ties_of(model, tied, self._holds), {}, 0
        for entry in learnable_entries(model):
            holds, tie = self._holds[entry.name], ties.get(entry.name)
            if holds.all():
                continue
            transform = _transform(entry._replace(value=_share(entry.value, tie)), holds, units, floor, stable)
            index = _number(transform.live(), tie, size)
            size = max(size, index.max(initial=-1) + 1)
            columns = units.get(entry.spec.dims[-1]) if entry.spec.kind is Kind.SLOPE else None
            self._fields[entry.name] = _Field(
                transform, index, tie, None if columns is None else columns.centre.astype(dtype)
            )
        self._model, self._stable, self._hides_state = model, bool(stable), hides_state(model, series)
        self.start = np.zeros(size, dtype)  # type: ignore[assignment]
        tied_values = {name: self._fields[name].transform.start for name in ties if name in self._fields}
        self.start = self.unconstrain(model._with(tied_values))

    @eqx.filter_jit
    def constrain(self, vector: Float[Array | np.ndarray, " size"]) -> Any:
        """The model for a vector."""
        self._check_size(vector)
        padded = jnp.append(vector, 0)
        values = {name: field.transform.forward(padded[field.places]) for name, field in self._fields.items()}
        model = self._model._with({name: value - self._shear(name, values) for name, value in values.items()})
        return model._keep_state_law(self._model) if self._hides_state else model

    @eqx.filter_jit
    def unconstrain(self, model: Model) -> Float[Array, " size"]:
        """The vector for a model. Held entries are ignored, and one beyond a constraint is moved just inside it."""
        values = {entry.name: entry.value for entry in model._declared() if entry.name in self._fields}
        if not values:
            return jnp.zeros(0, self.start.dtype)
        raws = [
            field.transform.inverse(values[n] + self._shear(n, values)).ravel() for n, field in self._fields.items()
        ]
        index = jnp.concatenate([field.places.ravel() for field in self._fields.values()])
        return jnp.zeros(len(self.start) + 1, self.start.dtype).at[index].set(jnp.concatenate(raws))[:-1]

    def _check_size(self, vector: Array | np.ndarray) -> None:
        if vector.shape != self.start.shape:
            raise ValueError(
                f"vector has shape {vector.shape}, but must be {self.start.shape}. Use jax.vmap for several."
            )

    def _entries(self) -> dict[str, Declared]:
        return {entry.name: entry for entry in self._model._declared() if entry.name in self._fields}

    def _shear(self, name: str, values: dict[str, Array]) -> Any:
        """What a change in the slopes adds at the data's mean. Taking it off the offset makes the two independent."""
        entries, total = self._entries(), jnp.zeros((), self.start.dtype)
        entry, field = entries[name], self._fields[name]
        for slope in (".".join((*entry.path[:-1], slope)) for slope in entry.spec.slopes):
            if slope not in values:
                continue
            change = ((values[slope] - entries[slope].value) * self._fields[slope].centre).sum(-1)
            change = change.sum(-2) if "lag" in entries[slope].spec.dims else change
            if change.shape != entry.value.shape[-change.ndim :]:
                change = change.mean(range(entries[slope].regime_axes))
            total += jnp.where(field.transform.free, _share(jnp.broadcast_to(change, entry.value.shape), field.tied), 0)
        return total

    def _places(self, *kinds: Kind) -> np.ndarray:
        """Where the parameters of these kinds lie in the vector."""
        entries = self._entries()
        index = [np.ravel(field.places) for name, field in self._fields.items() if entries[name].spec.kind in kinds]
        return np.setdiff1d(np.concatenate([[-1], *index]), [-1])

    def _reach(self) -> np.ndarray:
        reach = np.zeros(len(self.start) + 1)
        for field in self._fields.values():
            reach[np.asarray(field.places)] = field.transform.reach()
        return reach[:-1]

    def _floored(self, model: Model) -> dict[str, np.ndarray]:
        """For each covariance on its floor, the regimes or pairs where it is."""
        found = {}
        for entry in model._declared():
            if entry.name in self._fields and isinstance(
                t := self._fields[entry.name].transform, transforms.Covariance
            ):
                movable = np.diagonal(t.live(), 0, -2, -1)
                found[entry.name] = (movable & (transforms.pivots_of(np.asarray(entry.value)) < 2 * t.floor)).any(-1)
        return {name: where for name, where in found.items() if where.any()}

    def _radii(self, model: Model) -> dict[str, Array]:
        """The spectral radii that `stable` keeps under 1."""
        radii = {}
        for entry in model._declared():
            if self._stable and entry.spec.recurrent and entry.name in self._fields:
                lags = jax.lax.stop_gradient(jnp.where(self._holds[entry.name] == Hold.STATE, 0, entry.value))
                radii[entry.name] = transforms.spectral_radius(
                    lags if "lag" in entry.spec.dims else lags[..., None, :, :]
                )
        return radii


def default_floor(dtype: Any) -> float:
    return 1e-6 if dtype == np.float64 else 1e-4


def _share(value: Any, tied: Any) -> Any:
    """Give the tied entries their mean over the regimes."""
    if tied is None:
        return value
    xp = np if isinstance(value, np.ndarray) else jnp
    return xp.where(tied, value.mean(tuple(range(value.ndim - tied.ndim))), value)


def _number(live: np.ndarray, tied: np.ndarray | None, first: int) -> np.ndarray:
    owners = np.arange(live.size).reshape(live.shape)
    owners = owners if tied is None else np.where(tied, owners % tied.size, owners)
    index = np.full(live.shape, -1, np.int32)
    index[live] = first + np.unique(owners[live], return_inverse=True)[1]
    return index


def _transform(entry: Declared, holds: np.ndarray, units: Units, floor: float, stable: bool) -> Transform:
    spec, start, free = entry.spec, entry.value, holds == Hold.NONE

    def cast(values: Any) -> Any:
        return np.asarray(values, start.dtype)

    match spec.kind:
        case Kind.PROBABILITIES:
            return transforms.Simplex(start, free, spec.event_axes)
        case Kind.COVARIANCE:
            noise, null = units[spec.dims[-1]].noise, transforms.pivots_of(start) == 0
            return transforms.Covariance(start, free, cast(noise), cast(floor * noise**2), null, bool(free.all()))
        case Kind.LEVEL:
            _, spread, noise = units[spec.dims[-1]]
            return transforms.Linear(start, free, cast(noise), cast(0.7 * spread / noise))
        case Kind.SLOPE:
            rows = units[spec.dims[-2]].noise[:, None] if spec.dims[-2] in units else 1
            reach = 0.5 / math.sqrt(math.prod(start.shape[entry.regime_axes :]))
            arguments = start, free, cast(rows / units[spec.dims[-1]].spread), cast(reach)
            # Shrinking would move an entry that the user holds, so there the fit only refuses unstable steps.
            if stable and spec.recurrent and not start[holds == Hold.USER].any():
                return transforms.Stable(*arguments, "lag" in spec.dims)
            return transforms.Linear(*arguments)
    if spec.constraint is None:
        return transforms.Linear(start, free, cast(1), cast(0.5))
    from numpyro.distributions import biject_to

    return transforms.Constrained(start, free, biject_to(spec.constraint))
