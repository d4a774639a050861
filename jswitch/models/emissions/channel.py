"""The columns of y that one distribution covers: their density, moments and draws at a row."""

import dataclasses
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jaxtyping import Array, Bool, Float, PRNGKeyArray
from numpyro.distributions import constraints

from jswitch.alerts import warn
from jswitch.compiling import default_promotion
from jswitch.models.emissions import densities, links, updates
from jswitch.models.emissions.cumulative import tails_of
from jswitch.models.emissions.emission import Emission
from jswitch.models.emissions.reading import Traits, emission_of, traits_of
from jswitch.models.emissions.slots import Frame, Slot, argument_slot, shared_slot, weights_slot
from jswitch.models.emissions.truncated_normal import TruncatedNormal
from jswitch.models.emissions.zero_inflated_gamma import ZeroInflatedGamma
from jswitch.recursions import gaussian
from jswitch.recursions.gaussian import Gaussian
from jswitch.recursions.linalg import einsum
from jswitch.recursions.tails import Tails
from jswitch.series.arrays import Numbers, SomeArray, Values, as_floats, namespace

Arrays = Mapping[str, Array]
_GAMMAS = dist.Gamma, ZeroInflatedGamma


class Cells(NamedTuple):
    """One row's values, as a density may read them."""

    safe: Array  # with a harmless value in place of any that is missing or impossible
    possible: Bool[Array, "..."]
    missing: Bool[Array, "..."]


@dataclasses.dataclass(frozen=True)
class Channel:
    prefix: str  # of its slots' names
    columns: range
    has_column_axis: bool  # whether the batch is `(regimes, columns)`
    is_wrapped: bool  # in `to_event(1)`, as the user gave it
    outline: jax.tree_util.PyTreeDef
    slots: tuple[Slot, ...]
    traits: Traits = dataclasses.field(compare=False)

    @property
    def family(self) -> type:
        return self.outline.node_data()[1][0]  # type: ignore[index]

    @property
    def is_vector(self) -> bool:
        return bool(self.traits.event_shape)

    @property
    def can_sample(self) -> bool:
        return self.family.sample is not dist.Distribution.sample  # type: ignore[attr-defined]

    @property
    def num_categories(self) -> int:
        """Zero unless its values are the numbers of categories."""
        if self.family in (dist.BernoulliProbs, dist.BernoulliLogits):
            return 2
        return self.slots[0].shape[-1] if self.family in (dist.CategoricalProbs, dist.CategoricalLogits) else 0

    @property
    def targets(self) -> list[Slot]:
        """What inputs can act on: each argument, and through its rate the mean of a gamma law."""
        rates = [slot for slot in self.slots if self.family in _GAMMAS and slot.name == f"{self.prefix}rate"]
        return [slot.as_target(by_mean=False) for slot in self.slots] + [slot.as_target(by_mean=True) for slot in rates]

    def emission(self, arrays: Arrays) -> Emission:
        return self.outline.unflatten([arrays[slot.name] for slot in self.slots])

    def as_given(self, arrays: Arrays) -> Emission:
        emission = self.emission(arrays)
        wrapper = Emission(dist.Independent, {"base_dist": emission}, (("reinterpreted_batch_ndims", 1),))
        return wrapper if self.is_wrapped else emission

    @default_promotion()
    def at(self, arrays: Arrays, inputs: Float[Array, " n"]) -> Emission:
        """The emission of one row."""
        sloped = [slot for slot in self.slots if slot.weights in arrays]
        effects = {slot: einsum("...n,n->...", arrays[slot.weights], inputs) for slot in sloped}
        for rate in (slot for slot in sloped if slot.by_mean):
            # The mean is the concentration over the rate.
            of_concentration = sum(effects[slot] for slot in sloped if slot.name == f"{self.prefix}concentration")
            effects[rate] = of_concentration - effects[rate]
        probs = next((slot for slot in effects if slot.name == f"{self.prefix}probs"), None)
        probs = probs if self.family in links.BY_LOGITS else None
        moved = {
            slot.name: (links.logits if slot is probs else links.moved)(slot.spec, arrays[slot.name], effect)
            for slot, effect in effects.items()
        }
        emission = self.emission({**arrays, **moved})
        if probs is None:
            return emission
        arguments = {"logits" if name == "probs" else name: value for name, value in emission.arguments.items()}
        return Emission(links.BY_LOGITS[self.family], arguments, emission.settings)

    def own(self, y: Float[SomeArray, "... q"]) -> SomeArray:
        values = y[..., self.columns.start : self.columns.stop]
        return values if self.has_column_axis or self.is_vector else values[..., 0]

    @default_promotion()
    def cells(self, emission: Emission, y: Float[Array, " q"]) -> Cells:
        value, support = self.own(y), self.traits.support
        missing = jnp.isnan(value).all() if self.is_vector else jnp.isnan(value)
        if self.family is dist.MultivariateNormal:
            return Cells(value, jnp.array(True), missing)
        if support is None:
            law = emission.distribution()
            support = densities.support_of(emission, law)
            value = jnp.broadcast_to(value, jnp.broadcast_shapes(value.shape, law.shape()))
        possible = is_within(support, value)
        harmless = jnp.asarray(support.feasible_like(value), value.dtype)
        return Cells(jnp.where(possible[..., None] if self.is_vector else possible, value, harmless), possible, missing)

    @default_promotion()
    def log_density(self, emission: Emission, y: Float[Array, " q"], gaps: bool) -> Float[Array, " #labels"]:
        safe, possible, missing = self.cells(emission, y)
        if gaps and self.family is dist.MultivariateNormal:
            return gaussian.log_density(safe, Gaussian(*emission.arguments.values()), ~jnp.isnan(safe))
        logs = jnp.where(possible, densities.log_density(emission, safe), -jnp.inf)
        logs = jnp.where(missing, 0, logs) if gaps else logs
        return logs.sum(-1) if self.has_column_axis else jnp.atleast_1d(logs)

    @default_promotion()
    def moments(self, emission: Emission) -> tuple[Float[Array, "#labels width"], Array]:
        """The mean, and the variances or for a vector the covariance."""
        mean, spread = densities.moments(emission)
        if self.is_vector:
            return mean, spread
        return tuple(self._by_column(values) for values in (mean, spread))  # type: ignore[return-value]

    @default_promotion()
    def tails(self, emission: Emission, values: Float[Array, " q"]) -> Tails:
        """The tails of each column by itself, as `(labels, width)`."""
        try:
            return Tails(*map(self._by_column, jnp.broadcast_arrays(*tails_of(emission, self.own(values)))))
        except NotImplementedError as error:
            raise ValueError(
                f"model has no distribution function for y, since {self.family.__name__} has no cdf. Give its class "
                "one, or use the quantiles of sample_forecast."
            ) from error

    @default_promotion()
    def given_seen(self, emission: Emission, y: Float[Array, " q"]) -> Gaussian | None:
        """The law of y given its seen cells, for a multivariate normal. In other families the cells are independent."""
        is_normal = self.family is dist.MultivariateNormal
        return gaussian.given_seen(Gaussian(*emission.arguments.values()), y) if is_normal else None

    @default_promotion()
    def draw(self, emission: Emission, key: PRNGKeyArray, y: Float[Array, " q"]) -> Float[Array, "#labels width"]:
        if (law := self.given_seen(emission, y)) is not None:
            return law.draw(jax.random.normal(key, y.shape, y.dtype))
        drawn = emission.distribution().sample(key).astype(y.dtype)
        if (truncated := TruncatedNormal.of(emission)) is not None:
            drawn = truncated.mend_far_draws(key, drawn)
        return jnp.atleast_2d(drawn) if self.is_vector else self._by_column(drawn)

    def _by_column(self, values: Array) -> Float[Array, "#labels width"]:
        values = values.reshape(len(values), -1)
        return jnp.broadcast_to(values, (len(values), len(self.columns)))

    def update(self, slot: Slot, arrays: Arrays) -> updates.Update | None:
        """EM's closed form for a slot, if it has one."""
        path = slot.name.removeprefix(self.prefix).split(".")
        return None if slot.weights in arrays else updates.update_for(self.emission(arrays), path)


def is_within(support: constraints.Constraint, value: SomeArray) -> Bool[SomeArray, "..."]:
    """NumPyro finds whole numbers by a remainder, which costs more than most densities do."""
    if not (support.is_discrete and hasattr(support, "lower_bound")):
        return support(value)
    xp, largest = np if isinstance(value, np.ndarray) else jnp, np.finfo(value.dtype).max
    return (
        (xp.floor(value) == value)
        & (value >= support.lower_bound)
        & (value <= getattr(support, "upper_bound", largest))
    )


def read_channel(
    name: str, law: object, first_column: int, label_counts: tuple[int, ...]
) -> tuple[Channel, dict[str, Array]]:
    """`name` is "emission", or "emission.column". Arrays get every axis, of size one where they are shared."""
    emission = emission_of(name, law)
    if is_wrapped := emission.family is dist.Independent and dict(emission.settings)["reinterpreted_batch_ndims"] == 1:
        emission = emission.arguments["base_dist"]
    traits = traits_of(emission)
    batch = (1,) * (1 + is_wrapped - len(traits.batch_shape)) + traits.batch_shape
    if isinstance(law, dist.Distribution) and law.shape()[-1:] not in ((), (batch + traits.event_shape)[-1:]):
        raise ValueError(f"{name} has shape {law.shape()}, which its arguments do not show. Broadcast them, not it.")
    if len(batch) + len(traits.event_shape) > 2 or batch[0] not in (1, *label_counts):
        raise ValueError(
            f"{name} has the batch shape {traits.batch_shape} and the event shape {traits.event_shape}, but the chain "
            f"has {label_counts[0]} regimes. Give its arguments the shape (K,) for one column of y, or (K, columns), "
            "with 1 for K if the regimes share them."
        )
    columns = range(first_column, first_column + (1, *batch[1:], *traits.event_shape)[-1])
    leaves, outline = jax.tree.flatten_with_path(emission)
    frame, slots, arrays = Frame(label_counts, columns, len(batch) == 2), [], {}
    for path, value in leaves:
        argument = jax.tree_util.keystr(path, simple=True, separator=".")
        demand = traits.demands[argument]
        if demand.inner_axes is not None and value.ndim - demand.inner_axes > len(traits.batch_shape):
            # The law has spread this argument over its event, so the regimes share it whatever its shape.
            slots.append(shared_slot(f"{name}.{argument}", value.shape, demand))
            arrays[slots[-1].name] = value
            continue
        if demand.inner_axes is not None and (lacking := len(batch) + demand.inner_axes - value.ndim) > 0:
            value = namespace(value).reshape(value, (1,) * lacking + value.shape)
        if demand.inner_axes is None and argument in emission.arguments and "numpyro" not in emission.family.__module__:
            warn(f"{emission.family.__name__} has no entry for {argument!r} in arg_constraints, so a fit holds it.")
        slot = argument_slot(f"{name}.{argument}", value.shape, demand, emission.family, frame)
        slots.append(slot)
        arrays[slot.name] = value
    return Channel(f"{name}.", columns, frame.has_column_axis, is_wrapped, outline, tuple(slots), traits), arrays


def with_input_weights(
    channels: Sequence[Channel], given: Mapping[str, Values], label_counts: tuple[int, ...]
) -> tuple[tuple[Channel, ...], tuple[Slot, ...], dict[str, Numbers]]:
    """The channels with their slopes declared, the slots of those slopes, and their values."""
    if not isinstance(given, Mapping):
        raise TypeError("input_weights must be a dict from the names of arguments to weights, such as {'rate': w}.")
    arrays, targets = {}, dict[str, Slot]()
    for name, weights in _by_dotted_name(given):
        slot, *others = slots_named("input_weights", name, channels)
        if others:
            raise ValueError(f"input_weights names {name!r}, which several columns have. Name one, as {slot.target!r}.")
        if targets.setdefault(slot.name, slot) != slot:
            raise ValueError("input_weights names both the rate and the mean of a gamma law. Keep one of them.")
        arrays[slot.weights] = as_floats(f"input_weights[{name!r}]", weights)
    sloped, slopes = [], []
    for plain in channels:
        channel = dataclasses.replace(plain, slots=tuple(targets.get(slot.name, slot) for slot in plain.slots))
        counts = tuple({slot.shape[0] for slot in channel.slots if slot.regime_axes}) or label_counts
        frame = Frame(counts, channel.columns, channel.has_column_axis)
        slopes += [
            weights_slot(slot, arrays[slot.weights].shape, frame) for slot in channel.slots if slot.weights in arrays
        ]
        slots = tuple(slot.with_weights() if slot.weights in arrays else slot for slot in channel.slots)
        sloped.append(dataclasses.replace(channel, slots=slots))
    return tuple(sloped), tuple(slopes), arrays


def _by_dotted_name(weights: Mapping[str, Values], prefix: str = "") -> Iterator[tuple[str, Values]]:
    for key, value in weights.items():
        yield from (
            _by_dotted_name(value, f"{prefix}{key}.") if isinstance(value, Mapping) else [(f"{prefix}{key}", value)]
        )


def slots_named(argument: str, name: str, channels: Sequence[Channel]) -> list[Slot]:
    """A name may be whole, as "step.rate", or an end, as "rate", or both ends."""
    slots, (head, _, tail) = [slot for channel in channels for slot in channel.targets], str(name).rpartition(".")
    found = [slot for slot in slots if slot.target == name] or [
        slot
        for slot in slots
        if f".{slot.target}".endswith(f".{tail}") and slot.target.startswith(f"{head}." if head else "")
    ]
    if not found:
        raise ValueError(f"{argument} names {name!r}, which is no argument. Choose from {[s.target for s in slots]}.")
    # A law that has an argument of this name keeps it to itself.
    return [slot for slot in found if not slot.by_mean] or found
