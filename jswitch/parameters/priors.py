"""The priors that the kinds of parameter choose from: what is sampled, from which law, and how it makes the value."""

import dataclasses
from collections.abc import Callable, Mapping
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax.scipy.special import xlog1py, xlogy
from jaxtyping import Array, PRNGKeyArray
from numpyro.distributions.transforms import biject_to
from scipy.special import betaln

from jswitch.compiling import Constant
from jswitch.parameters.bijections import Bijection, Bounded, Linear
from jswitch.parameters.declared import UNITLESS, Declared, Units
from jswitch.recursions import linalg
from jswitch.series.arrays import Numbers, Values
from jswitch.series.scales import Scale

WIDTH = 2.5
RECURRENT_WIDTH = 1.0
LOG_SCALE_WIDTH = 1.5
SHARE_WIDTH = 1.75  # of log-odds, at which the share itself is nearly uniform
CORRELATION_CONCENTRATION = 2.0
STAY_CONCENTRATION = 4.0
# A fit can end on a boundary, which is infinitely far away for a sampler. This moves its start, never the prior.
_START_MARGIN = 1e-3
_ALL = Constant(np.array(True))


@dataclasses.dataclass(frozen=True)
class Site:
    """Sampled numbers. With `free` they are independent, and fill those entries of `start`; else they are all of it."""

    law: dist.Distribution
    start: np.ndarray
    free: np.ndarray | None = None
    # How well one row tells two values apart. Only for entries that share one law, and so can be put in order.
    resolution: np.ndarray | float | None = None

    @property
    def first_draw(self) -> np.ndarray:
        return self.start if self.free is None else self.start[self.free]

    @property
    def size(self) -> int:
        return self.first_draw.size

    @property
    def distribution(self) -> dist.Distribution:
        return (self.law if self.free is None else self.law.expand((self.size,))).to_event()

    def filled(self, draw: Array | None) -> Array:
        if draw is None:
            return jnp.asarray(self.start)
        if self.free is None or self.free.all():
            return draw.reshape(self.start.shape)
        return jnp.asarray(self.start, draw.dtype).at[self.free].set(draw)


class Law(NamedTuple):
    """`build(sampled, values)` makes the parameter from its sites, and from other parameters by name."""

    sites: dict[str, Site]
    build: Callable[[dict[str, Array], dict[str, Numbers]], Numbers]


class _Beta(dist.Distribution):
    """NumPyro's own compiles its checks and its log-gamma functions, which takes a tenth of a sampler's start-up."""

    support = dist.constraints.unit_interval
    pytree_data_fields = ("ones", "zeros", "log_norm")

    def __init__(self, ones: np.ndarray, zeros: np.ndarray) -> None:
        self.ones, self.zeros, self.log_norm = ones.astype(float), zeros.astype(float), betaln(ones, zeros)
        super().__init__(ones.shape)

    def sample(self, key: PRNGKeyArray | None, sample_shape: tuple[int, ...] = ()) -> Array:
        return dist.Beta(self.ones, self.zeros).sample(key, sample_shape)

    def log_prob(self, value: Values, intermediates: object = None) -> Array:
        return xlogy(self.ones - 1, value) + xlog1py(self.zeros - 1, -jnp.asarray(value)) - self.log_norm


class PriorRequest(NamedTuple):
    """The parameter that needs a prior, and all that one may depend on."""

    entry: Declared
    free: np.ndarray  # which entries are sampled
    units: Units
    declared: dict[str, Declared]  # all of the model's parameters
    given: dist.Distribution | None  # the user's own prior

    @property
    def start(self) -> np.ndarray:
        return np.asarray(self.entry.value, float)

    @property
    def scale(self) -> Scale:
        return self.entry.kind.scale(self.entry, self.units)

    def origin(self, values: Mapping[str, Numbers]) -> Numbers:
        """The value that puts its equation at the data's centre, where its regressors are at theirs."""
        shape, total = self.start.shape, np.broadcast_to(self.scale.centre, self.start.shape)
        for slope in (self.declared[name] for name in self.entry.slope_names if name in self.declared):
            value = values[slope.name]
            effect = (value * np.broadcast_to(self.units.get(slope.spec.dims[-1], UNITLESS).centre, value.shape)).sum(
                -1
            )
            effect = effect.sum(tuple(slope.regime_axes + i for i, dim in enumerate(slope.spec.dims) if dim == "lag"))
            effect = self.entry.spec.slope_sign * effect
            if self.entry.spec.columns is None:
                total = total - _on_labels(effect, slope.regime_axes, shape, self.entry.regime_axes)
            else:
                effect = effect.reshape((1,) * (len(shape) - effect.ndim) + effect.shape)
                total = total - effect.mean(tuple(i for i, size in enumerate(shape) if size == 1), keepdims=True)
        return total

    @property
    def values(self) -> dict[str, np.ndarray]:
        return {name: np.asarray(entry.value) for name, entry in self.declared.items()}


def slope(request: PriorRequest, columns: Scale) -> Law:
    """Normal, for regressors and responses that are standardised."""
    rows, start = request.scale, request.start
    unit = np.broadcast_to(rows.spread / columns.spread, start.shape)
    law = dist.Normal(0.0, RECURRENT_WIDTH if request.entry.spec.recurrent else WIDTH)
    site = Site(law, start / unit, request.free, rows.spread / rows.noise)
    return Law({"": site}, lambda sampled, _: sampled[""] * unit)


def level(request: PriorRequest, width: float | None) -> Law:
    """Normal on the equation's value at the centre of its regressors. With no `width`, it covers the start."""
    rows = request.scale
    spread = np.broadcast_to(rows.spread, request.start.shape)
    raw = (request.start - request.origin(request.values)) / spread
    site = Site(
        dist.Normal(0.0, width or _number_width(raw[request.free])), raw, request.free, rows.spread / rows.noise
    )
    return Law({"": site}, lambda sampled, values: request.origin(values) + spread * sampled[""])


def angle(request: PriorRequest) -> Law:
    """Uniform on the turn whose middle is the start."""
    site = Site(dist.Uniform(-np.pi, np.pi), np.zeros(request.start.shape), request.free)
    first = request.origin(request.values) - request.start
    return Law({"": site}, lambda sampled, values: sampled[""] + request.origin(values) - first)


def number(request: PriorRequest, follows_the_data: bool) -> Law:
    """Normal on the scale where the number has no bounds, and at the centre of any inputs that act on it."""
    entry, start, free, origin = request.entry, request.start, request.free, request.origin
    _, spread, noise = request.scale

    def link(values: Mapping[str, Numbers]) -> Bijection:
        if entry.spec.constraint is None:
            return Linear(np.zeros(()), _ALL, np.ones(()), np.ones(()))
        if entry.spec.limits is not None:
            return Bounded(start, _ALL, *entry.limits(values))  # type: ignore[arg-type]
        return Bounded(start, _ALL, *(None if np.isinf(b).all() else np.asarray(b) for b in entry.spec.bounds))

    raw = np.asarray(link(request.values).inverse(np, start) - origin(request.values)) / spread
    if np.isfinite(entry.spec.bounds[1] - entry.spec.bounds[0]).all():
        width, raw = SHARE_WIDTH, np.clip(raw, np.log(_START_MARGIN), -np.log(_START_MARGIN))
    elif follows_the_data:
        width, raw = WIDTH, raw if entry.spec.constraint is None else np.clip(raw, -3 * WIDTH, 2 * WIDTH)
    else:
        width = _number_width(raw[free] / WIDTH)
    site = Site(dist.Normal(0.0, width), raw, free, spread / noise)
    return Law({"": site}, lambda sampled, values: link(values).forward(jnp, origin(values) + spread * sampled[""]))


def _on_labels(table: Numbers, axes: int, shape: tuple[int, ...], wanted_axes: int) -> Numbers:
    """Give a table the regime axes of `shape`, averaging over those that it should not have."""
    table = table.mean(tuple(range(max(axes - wanted_axes, 0))))
    table = table[(None,) * max(wanted_axes - axes, 0)]
    for axis, size in enumerate(shape[:wanted_axes]):
        if table.shape[axis] > size:
            table = table.reshape(*shape[:axis], -1, size, *table.shape[axis + 1 :]).mean(axis)
        table = table.take(np.arange(size) % table.shape[axis], axis)
    return table


def _number_width(start: np.ndarray) -> float:
    """Nothing tells the units of a plain number, except the size of its start."""
    return WIDTH * max(1.0, float(np.sqrt(np.mean(start**2))))


def constrained(request: PriorRequest) -> Law:
    """Normal on the scale where NumPyro's constraint has no bounds."""
    entry, free = request.entry, request.free
    assert entry.spec.constraint is not None
    transform, elementwise = biject_to(entry.spec.constraint), not entry.spec.constraint.event_dim
    raw = np.asarray(transform.inv(jnp.asarray(entry.value)), float)
    if not (elementwise or free.all()):
        raise ValueError(f"fixed holds a part of {entry.name}, whose entries are constrained together. Hold all of it.")
    free = free if elementwise else np.ones(raw.shape, bool)
    if not np.isfinite(raw[free]).all():
        raise ValueError(f"{entry.name} starts on the edge of its constraint. Move it inside, or name it in fixed=.")
    site = Site(dist.Normal(0.0, _number_width(raw[free])), np.where(free, raw, 0), free, 1.0 if elementwise else None)
    return Law({"": site}, lambda sampled, _: transform(sampled[""]))


def given_law(request: PriorRequest, columns: Scale = UNITLESS) -> Law | None:
    """The user's prior, if there is one: for the whole array, or for each entry. `columns` scales a slope's inputs."""
    if request.given is None:
        return None
    if request.given.shape():
        return given_array(request, request.start)
    _check_start(request.entry, request.given, request.start[request.free])
    site = Site(request.given, request.start, request.free, columns.spread / request.scale.noise)
    return Law({"": site}, lambda sampled, _: sampled[""])


def scales_and_correlations(request: PriorRequest) -> Law:
    """For a covariance: log-normal standard deviations, or the user's prior on each variance, and an LKJ law."""
    (entry, free, units, _, given), start = request, request.start
    size, variances = start.shape[-1], np.diagonal(start, 0, -2, -1)
    scale, noisy, identity = units.get(entry.spec.dims[-1], UNITLESS), variances > 0, np.eye(size, dtype=bool)
    unit = np.broadcast_to(scale.spread if entry.spec.initial else scale.noise, variances.shape)
    deviations, own = np.sqrt(np.where(noisy, variances, 1)), np.diagonal(free, 0, -2, -1)
    if given is None:
        sites = {"": Site(dist.Normal(0.0, LOG_SCALE_WIDTH), np.log(deviations / unit), own, 2**0.5)}
    else:
        _check_start(entry, given, variances[own])
        sites = {"": Site(given, deviations**2, own, 0.5**0.5 / np.mean(deviations**2))}

    pairs = (free & ~identity).reshape(-1, size, size).any(0)
    linked = np.flatnonzero(pairs.any(0))
    block = (..., linked[:, None], linked)
    if not (free | identity | ~(noisy[..., None] & noisy[..., None, :]))[block].all():
        raise ValueError(f"fixed holds only some correlations of {entry.name}. Hold all of a coordinate's, or none.")
    if len(linked):
        correlation = np.where(identity, 1, start / deviations[..., None] / deviations[..., None, :])[block]
        inside = (1 - _START_MARGIN) * correlation + _START_MARGIN * np.eye(len(linked))
        law = dist.LKJCholesky(len(linked), CORRELATION_CONCENTRATION).expand(start.shape[:-2])
        sites[".correlation"] = Site(law, np.linalg.cholesky(inside))

    def build(sampled: dict[str, Array], _: object) -> Array:
        deviations = unit * jnp.exp(sampled[""]) if given is None else jnp.sqrt(sampled[""])
        correlation = jnp.broadcast_to(jnp.eye(size), start.shape)
        if len(linked):
            root = sampled[".correlation"]
            correlation = correlation.at[block].set(linalg.matmul(root, root.mT))
        return linalg.outer(deviations, deviations) * correlation

    return Law(sites, build)


def dirichlet(request: PriorRequest) -> Law:
    """A Dirichlet law on the free entries of each row, as independent shares of what is left: any zeros fit that."""
    entry, start, free = request.entry, request.start, request.free
    shape, dims = start.shape, entry.spec.dims
    stays = len(dims) > 1 and dims[-1] == dims[-2] and entry.spec.event_axes == 1
    counts = np.where(np.eye(shape[-1], dtype=bool) & stays, STAY_CONCENTRATION, 1) if stays else 1
    rows = (-1, int(np.prod(shape[-entry.spec.event_axes :])))
    counts, probs, free = (np.where(free, values, 0).reshape(rows) for values in (counts, start, True))
    later_counts, left = (np.cumsum(values[:, ::-1], 1)[:, ::-1] for values in (counts, probs))
    later_counts = later_counts - counts
    last = (free > 0) & (later_counts == 0)
    drawn = (free > 0) & ~last
    shares = np.clip(probs / np.where(drawn, left, 1), _START_MARGIN, 1 - _START_MARGIN)
    law = _Beta(counts[drawn], later_counts[drawn])

    def build(sampled: dict[str, Array], _: object) -> Array:
        taken = sampled[""].reshape(rows)
        kept = jnp.cumprod(jnp.pad(1 - taken[:, :-1], ((0, 0), (1, 0)), constant_values=1), 1)
        return (left[:, :1] * kept * taken).reshape(shape)

    resolution = 2.0 if entry.regime_axes else None
    return Law({"": Site(law, np.where(drawn, shares, last).reshape(shape), drawn.reshape(shape), resolution)}, build)


def given_array(
    request: PriorRequest, start: np.ndarray, least_rank: int = 0, title: str = "", example: str = ""
) -> Law:
    """The user's prior for the whole array, whose events must have `least_rank` axes to be what `title` says."""
    name, given = request.entry.name, request.given
    assert given is not None
    lead = start.shape[: max(start.ndim - given.event_dim, 0)]
    sizes = zip(given.batch_shape[::-1], lead[::-1], strict=False)
    fits = lead + given.event_shape == start.shape and len(given.batch_shape) <= len(lead)
    if not fits or any(size not in (1, wanted) for size, wanted in sizes):
        raise ValueError(
            f"priors[{name!r}] draws shape {given.shape()}, which does not broadcast to the parameter's "
            f"{start.shape}. Give it those last axes."
        )
    if given.event_dim < least_rank:
        raise ValueError(f"priors[{name!r}] does not draw {title}. Use one that does, like {example}.")
    _check_start(request.entry, given, start)
    return Law({"": Site(given.expand(lead), start)}, lambda sampled, _: sampled[""])


def given_probabilities(request: PriorRequest) -> Law:
    """The user's prior for each distribution. The free entries share what the held ones leave."""
    start, free, axes = request.start, request.free, request.entry.spec.summed_axes
    inside = (1 - _START_MARGIN) * start + _START_MARGIN / start.shape[-1]
    law = given_array(request, inside / inside.sum(-1, keepdims=True), 1, "a probability distribution", "a Dirichlet")

    def build(sampled: dict[str, Array], _: object) -> Array:
        shares = jnp.where(free, sampled[""], 0)
        total = jnp.where(free.any(axes, keepdims=True), shares.sum(axes, keepdims=True), 1)
        return shares / total * np.where(free, start, 0).sum(axes, keepdims=True)

    return law._replace(build=build)


def _check_start(entry: Declared, given: dist.Distribution, start: np.ndarray) -> None:
    assert given.support is not None
    if not np.all(given.support(jnp.asarray(start))):
        raise ValueError(
            f"priors[{entry.name!r}] has support {given.support}, and the model's value is outside it. Sampling starts "
            "from that value: move it inside, or widen the prior."
        )
