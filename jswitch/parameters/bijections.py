"""Maps from unconstrained numbers to each kind of parameter, with any entries held.

Each takes an array of raw numbers that are about as sensitive as each other, whatever the data's units. They run in
NumPy on concrete values, which compiles nothing.
"""

import abc
import dataclasses
from collections.abc import Callable
from types import ModuleType
from typing import TYPE_CHECKING, TypeVar, dataclass_transform

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float

from jswitch.compiling import Constant, default_promotion, static
from jswitch.recursions import linalg
from jswitch.recursions.linalg import aligned
from jswitch.recursions.scans import scan
from jswitch.series.arrays import Numbers, namespace

if TYPE_CHECKING:
    from numpyro.distributions.transforms import Transform

Class = TypeVar("Class")

# The largest log-odds that a start is given. Beyond it, a probability is zero to double precision.
_MOST_LOG_ODDS = 40.0
# A spectral radius under the knee is left alone, and one above it is bent toward the ceiling.
_KNEE, STABILITY_CEILING = 0.9, 0.9999


@dataclass_transform(frozen_default=True, field_specifiers=(static,))
def _pytree(cls: type[Class]) -> type[Class]:
    return jax.tree_util.register_dataclass(dataclasses.dataclass(frozen=True)(cls))


@_pytree
class Bijection(abc.ABC):
    start: np.ndarray
    _free: Constant = static()

    @property
    def free(self) -> Bool[np.ndarray, "..."]:
        return self._free.array

    @abc.abstractmethod
    def live(self) -> np.ndarray:
        """Which raw numbers have any effect."""

    @abc.abstractmethod
    def forward(self, xp: ModuleType, raw: Numbers) -> Numbers: ...

    @abc.abstractmethod
    def inverse(self, xp: ModuleType, value: Numbers) -> Numbers: ...

    def reach(self) -> np.ndarray | float:
        """How far a restart moves each raw number."""
        return 1.0

    @property
    def is_always_valid(self) -> bool:
        return True

    @property
    def unit(self) -> np.ndarray | float:
        """The change, on the scale where an offset and its slopes add up, that a raw number of 1 makes."""
        return 1.0

    def _or_start(self, xp: ModuleType, value: Numbers) -> Numbers:
        return value if self.free.all() else xp.where(self.free, value, self.start)


@_pytree
class Linear(Bijection):
    scale: np.ndarray
    restart_scale: np.ndarray

    def live(self) -> np.ndarray:
        return self.free

    def forward(self, xp: ModuleType, raw: Numbers) -> Numbers:
        return self.start + aligned(self.scale, raw)[0] * raw

    def inverse(self, xp: ModuleType, value: Numbers) -> Numbers:
        return (value - self.start) / aligned(self.scale, value)[0]

    @property
    def unit(self) -> np.ndarray:
        return self.scale

    def reach(self) -> np.ndarray:
        return np.asarray(self.restart_scale)


@_pytree
class PartlyInfinite(Linear):
    """Its held entries may be infinite, so they are not subtracted."""

    def inverse(self, xp: ModuleType, value: Numbers) -> Numbers:
        return (xp.where(self.free, value, 0) - xp.where(self.free, self.start, 0)) / aligned(self.scale, value)[0]


@_pytree
class Stable(Linear):
    """Dynamics, or a stack of lags, shrunk to a spectral radius under 1. Held entries must not add to the radius."""

    has_lags: bool = static()

    def forward(self, xp: ModuleType, raw: Numbers) -> Numbers:
        room = STABILITY_CEILING - _KNEE
        return self._rescale(xp, super().forward(xp, raw), lambda excess: room * xp.tanh(excess / room))

    def inverse(self, xp: ModuleType, value: Numbers) -> Numbers:
        room = STABILITY_CEILING - _KNEE
        unbent = self._rescale(xp, value, lambda excess: room * xp.arctanh(xp.minimum(excess / room, 0.99)))
        return super().inverse(xp, unbent)

    def _rescale(self, xp: ModuleType, value: Numbers, bend: Callable[[Numbers], Numbers]) -> Numbers:
        """`bend` maps the radius's excess over the knee."""
        lags = xp.where(self.free, value, 0)
        lags = lags if self.has_lags else lags[..., None, :, :]
        large = spectral_radius(lags) > _KNEE
        # Small matrices are often defective, and an eigenvalue then has no derivative.
        distinct = np.diag(np.linspace(1, 2, lags.shape[-1], dtype=lags.dtype))
        radius = spectral_radius(xp.where(large[..., None, None, None], lags, distinct), differentiable=True)
        factor = xp.where(large, (_KNEE + bend(radius - _KNEE)) / radius, 1)
        factor, powers = aligned(factor[..., None], np.arange(1, lags.shape[-3] + 1, dtype=lags.dtype))
        lags *= (factor**powers)[..., None, None]
        return self._or_start(xp, lags.reshape(value.shape))


def spectral_radius(lags: Float[Numbers, "... lags n n"], differentiable: bool = False) -> Float[Numbers, "..."]:
    xp, (count, size) = namespace(lags), lags.shape[-3:-1]
    lags = lags if differentiable or xp is np else jax.lax.stop_gradient(lags)
    top = lags.swapaxes(-3, -2).reshape(*lags.shape[:-3], size, count * size)
    shift = np.eye((count - 1) * size, count * size, dtype=lags.dtype)
    companion = xp.concatenate([top, xp.broadcast_to(shift, top.shape[:-2] + shift.shape)], -2)
    return xp.abs(xp.linalg.eigvals(companion)).max(-1)


@_pytree
class Simplex(Bijection):
    """The free entries of a distribution share what the held ones leave. The last is the others' reference."""

    event_axes: int = static()

    def _rows(self, values: Numbers) -> Numbers:
        return values.reshape(*values.shape[: -self.event_axes], -1)

    @property
    def _reference(self) -> np.ndarray:
        free = np.asarray(self._rows(self.free))
        return free & (np.cumsum(free, -1) == free.sum(-1, keepdims=True))

    def live(self) -> np.ndarray:
        return self.free & ~self._reference.reshape(self.free.shape)

    def forward(self, xp: ModuleType, raw: Numbers) -> Numbers:
        free, logs, left = self._rows(self.free), self._rows(raw), 1
        if not free.all():
            logs = xp.where(free, logs, np.finfo(raw.dtype).min / 2)
            left = 1 - xp.where(free, 0, self._rows(self.start)).sum(-1, keepdims=True)
        top = logs.max(-1, keepdims=True)
        weights = xp.exp(logs - (top if xp is np else jax.lax.stop_gradient(top)))
        return self._or_start(xp, (weights * (left / weights.sum(-1, keepdims=True))).reshape(raw.shape))

    def inverse(self, xp: ModuleType, value: Numbers) -> Numbers:
        logs = xp.log(xp.maximum(self._rows(value), float(np.exp(-_MOST_LOG_ODDS))))
        return (logs - xp.where(self._reference, logs, 0).sum(-1, keepdims=True)).reshape(value.shape)


@_pytree
class Factored(Bijection):
    """A covariance as `U diag(pivots) U'`, with U unit upper triangular and each pivot above its floor.

    A pivot is a coordinate's variance given the *later* ones, so that y's own covariance never depends on x's.
    """

    scale: Float[np.ndarray, " n"]
    floor: Float[np.ndarray, " n"]
    _null: Constant = static()

    @property
    def null(self) -> Bool[np.ndarray, "... n"]:
        """The pivots of a singular start, which stay zero."""
        return self._null.array

    @property
    def is_always_valid(self) -> bool:
        return bool(np.diagonal(self.free, 0, -2, -1).all())

    def live(self) -> np.ndarray:
        index = np.arange(len(self.scale))
        return self.free & ~self.null[..., None, :] & (index[:, None] <= index)

    def reach(self) -> np.ndarray:
        return np.where(np.eye(len(self.scale)), 1.0, 0.1)

    def forward(self, xp: ModuleType, raw: Numbers) -> Numbers:
        size, index = len(self.scale), np.arange(len(self.scale), dtype=np.int32)
        logs = raw[..., 0] if size == 1 else xp.where(index[:, None] == index, raw, 0).sum(-1)
        floor, scale, logs = aligned(self.floor, self.scale, logs)
        pivots = floor + scale**2 * xp.exp(logs)
        pivots = xp.where(self.null, 0, pivots) if self.null.any() else pivots
        if size == 1:
            return self._or_start(xp, pivots[..., None])
        upper = xp.where(index[:, None] == index, 1, xp.triu(raw, 1) * scale[..., None] / scale[..., None, :])
        if self.free.all():
            cov = (np.matmul if xp is np else linalg.matmul)(upper * pivots[..., None, :], upper.mT)
            return (cov + cov.mT) / 2

        def add_column(j: int | jax.Array, cov: Numbers) -> Numbers:
            """A held entry decides its factor: whatever makes up what the later columns have left."""
            left, free = (self.start - cov)[..., j], xp.asarray(self.free)
            pivot = xp.where(free[..., j, j], pivots[..., j], left[..., j])[..., None]
            column = xp.where(
                free[..., j] | xp.broadcast_to(index >= j, left.shape),
                upper[..., j],
                left / xp.where(pivot == 0, 1, pivot),
            )
            return cov + pivot[..., None] * column[..., :, None] * column[..., None, :]

        cov = xp.zeros_like(raw)
        if xp is np:
            for j in reversed(range(size)):
                cov = add_column(j, cov)
        else:
            cov = scan(lambda cov, j: (add_column(j, cov), None), cov, jnp.asarray(index), reverse=True)[0]
        return self._or_start(xp, (cov + cov.mT) / 2)

    def inverse(self, xp: ModuleType, value: Numbers) -> Numbers:
        upper, pivots = factor(value)
        floor, scale, pivots = aligned(self.floor, self.scale, pivots)
        excess = xp.maximum(pivots - floor, 1e-4 * floor + np.finfo(value.dtype).tiny)
        raw = upper * scale[..., None, :] / scale[..., None]
        return xp.where(np.eye(len(self.scale), dtype=bool), xp.log(excess / scale**2)[..., None], raw)


def factor(cov: Float[Numbers, "... n n"]) -> tuple[Float[Numbers, "... n n"], Float[Numbers, "... n"]]:
    """The U and the pivots of `cov = U diag(pivots) U'`, with U unit upper triangular."""
    if namespace(cov) is jnp:
        lower, _, found = linalg.ldl(cov[..., ::-1, ::-1])
        return lower[..., ::-1, ::-1], found[..., ::-1]
    if cov.shape[-1] == 1:
        return np.zeros_like(cov), np.maximum(cov[..., 0], 0)
    rest, upper, pivots = np.array(cov, float), np.zeros(cov.shape), np.zeros(cov.shape[:-1])
    rounding = 4 * cov.shape[-1] * np.finfo(cov.dtype).eps * np.diagonal(rest, 0, -2, -1)
    for j in reversed(range(cov.shape[-1])):
        lost = rest[..., j, j] <= rounding[..., j]
        pivots[..., j] = np.where(lost, 0, rest[..., j, j])
        upper[..., j] = rest[..., j] / np.where(lost, np.inf, pivots[..., j])[..., None]
        rest = rest - upper[..., j, None] * rest[..., None, j, :]
    return np.triu(upper, 1).astype(cov.dtype), pivots.astype(cov.dtype)


@_pytree
class Bounded(Bijection):
    """An exponential beside one bound, and a logistic function between two."""

    lower: np.ndarray | None
    upper: np.ndarray | None

    @property
    def is_always_valid(self) -> bool:
        """Rounding can land on the edge of an open set."""
        return False

    def live(self) -> np.ndarray:
        return self.free

    def just_inside(self, value: jax.Array) -> jax.Array:
        """The nearest value that a raw number gives, which is a few roundings short of a bound."""
        rounding = 8 * float(jnp.finfo(value.dtype).eps)

        def inside(bound: np.ndarray | None, sign: int) -> jax.Array | None:
            return None if bound is None else bound + sign * (rounding * jnp.abs(bound) + 1e-30)

        return jnp.clip(*aligned(value, inside(self.lower, 1), inside(self.upper, -1)))

    def within(self, lower: Numbers, upper: Numbers) -> "Bounded":
        return dataclasses.replace(self, lower=lower, upper=upper)  # type: ignore[arg-type]

    def forward(self, xp: ModuleType, raw: Numbers) -> Numbers:
        lower, upper, raw = aligned(self.lower, self.upper, raw)
        if lower is None or upper is None:
            return self._or_start(xp, upper - xp.exp(raw) if lower is None else lower + xp.exp(raw))
        share = 1 / (1 + np.exp(-raw)) if xp is np else jax.lax.logistic(raw)
        return self._or_start(xp, lower + (upper - lower) * share)

    def inverse(self, xp: ModuleType, value: Numbers) -> Numbers:
        """A value on an edge, or beyond it, is taken to lie just inside."""

        def log_distance(distance: Numbers, bound: Numbers) -> Numbers:
            least = xp.where(bound == 0, float(np.exp(-_MOST_LOG_ODDS / 2)), 1e-6 * xp.abs(bound))
            return xp.log(xp.where(distance > 0, distance, least))

        lower, upper, value = aligned(self.lower, self.upper, value)
        if lower is None:
            return log_distance(upper - value, upper)
        raw = log_distance(value - lower, lower)
        return raw if upper is None else raw - log_distance(upper - value, upper)

    def reach(self) -> float:
        return 0.5


@_pytree
class Constrained(Bijection):
    """Any other NumPyro constraint."""

    bijection: "Transform"

    @property
    def is_always_valid(self) -> bool:
        """Rounding can land on the edge of an open set."""
        return False

    def live(self) -> np.ndarray:
        if self.bijection.codomain.event_dim == 0:
            return self.free
        if not self.free.all():
            raise ValueError("fixed holds some entries of a parameter whose constraint ties them. Fix all or none.")
        return np.ones(self.bijection.inverse_shape(self.start.shape), bool)

    @default_promotion()
    def forward(self, xp: ModuleType, raw: Numbers) -> Numbers:
        return self._or_start(xp, xp.asarray(self.bijection(jnp.asarray(raw))))

    @default_promotion()
    def inverse(self, xp: ModuleType, value: Numbers) -> Numbers:
        # An estimate that has been rounded onto the edge is taken to lie just inside it.
        raw = xp.asarray(self.bijection.inv(jnp.asarray(value)))
        return xp.where(xp.isinf(raw), xp.sign(raw) * _MOST_LOG_ODDS / 2, raw)

    def reach(self) -> float:
        return 0.5
