"""What every kind of parameter can be asked. The defaults suit a real number with no bounds and no floor."""

import abc
import dataclasses
from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING, ClassVar, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jswitch.compiling import Constant
from jswitch.parameters.bijections import Bijection
from jswitch.parameters.declared import UNITLESS, Declared, Range, Rule, Spec, Units
from jswitch.series.arrays import Numbers
from jswitch.series.scales import Scale

if TYPE_CHECKING:
    from jswitch.parameters.priors import Law, PriorRequest

Mask = Bool[np.ndarray, "..."] | bool
# XLA takes float32 numbers not far under this one for zero.
SMALLEST = 1e-30


class Floored(NamedTuple):
    """A parameter that can collapse, read as variances.

    Attributes:
        variances: Up to a factor that all regimes share. A covariance has one for each coordinate, and a number one.
        floor: The least that a fit allows of each.
        places: Where each lies in the fit's vector, or -1 if it is held.
        off_floor: The number of that vector which puts each just off its floor.
    """

    variances: Float[np.ndarray, "... n"]
    floor: Float[np.ndarray, "... #n"]
    places: Int[np.ndarray, "... n"]
    off_floor: Float[np.ndarray, "... #n"]


class AtFit(NamedTuple):
    """What tells whether a parameter's estimate is on a boundary."""

    is_free: Bool[np.ndarray, "..."]
    on_floor: Bool[np.ndarray, "... n"] | None  # of its variances, if any is
    start: np.ndarray  # where the fit began
    values: Mapping[str, np.ndarray]  # of all the parameters
    num_rows: float
    usual_gap: float = 1.0  # between two rows, for a model that reads it


@dataclasses.dataclass(frozen=True)
class ParameterKind(abc.ABC):
    constraint: ClassVar[Range | None] = None  # unless the declaration has its own
    min_axes: ClassVar[int] = 0  # after those of the regimes
    sums_to_one: ClassVar[bool] = False
    is_covariance: ClassVar[bool] = False  # of a noise, with correlations between its coordinates
    has_own_scale: ClassVar[bool] = False  # whether it is a plain number, whose first axis a user may call the regime
    # For a number that can collapse, the power of it that goes as a variance.
    variance_power: ClassVar[int] = 0
    can_be_shared: ClassVar[bool] = True  # whether tying it across the regimes prevents a collapse
    way_under_floor: ClassVar[str] = "Lower variance_floor to go nearer"

    # Its check.

    def rules(self, name: str, spec: Spec) -> Iterator[Rule]:
        """What every value must satisfy."""
        yield finite_rule(name)

    # Its units.

    def scale(self, entry: Declared, units: Units) -> Scale:
        """The usual value, range and step of what the parameter gives, shaped to broadcast against it."""
        return UNITLESS

    def regressor_centre(self, entry: Declared, units: Units) -> np.ndarray | None:
        """The mean of the values that the parameter multiplies, if it is a slope."""
        return None

    def noise_variances(self, entry: Declared, dim: str, size: int) -> Float[np.ndarray, "owners size"] | None:
        """The variance that the parameter gives to each of the `size` coordinates of "x" or "y", if it is a noise."""
        return None

    def first_mean(self, entry: Declared, dim: str, size: int) -> Float[np.ndarray, " size"] | None:
        """The mean of "x" or "y" at row 0, if the parameter is that."""
        return None

    # How a fit moves it.

    @abc.abstractmethod
    def bijection(self, entry: Declared, free: Constant, units: Units, floor: float, stable: bool) -> Bijection:
        """The map from unconstrained numbers to the entries that are free.

        `floor` is the least variance, as a share of that of the data's usual step. With `stable`, dynamics keep a
        spectral radius under 1.
        """

    def starts_on_edge(self, entry: Declared) -> Mask:
        """The entries that no unconstrained number reaches, such as a probability of zero. A fit holds them."""
        return False

    def with_mirrored_entries(self, mask: Bool[np.ndarray, "..."]) -> Bool[np.ndarray, "..."]:
        """A mask of entries, with those that always equal them."""
        return mask

    def canonical(self, value: np.ndarray) -> np.ndarray:
        """The usual one among the values that give the same law."""
        return value

    def safe_to_round(self, entry: Declared, dtype: np.dtype) -> np.ndarray:
        """The value, moved by as little as keeps it valid once it is rounded to a narrower type."""
        return entry.value

    # Its floor.

    def has_floor(self, spec: Spec) -> bool:
        return False

    def floor_share(self, floor: float) -> float:
        """Its least variance, as a share of that of the data's usual step, given a fit's `variance_floor`."""
        return floor

    def floored(self, entry: Declared, bijection: Bijection, places: Int[np.ndarray, "..."]) -> Floored | None:
        """The value as variances beside their floor, if it has one."""
        return None

    def relative_variances(self, entry: Declared, is_seen: Bool[np.ndarray, " n"], reference: tuple) -> np.ndarray:
        """The distance between regimes: each one's variances as shares of those of the regime at `reference`."""
        raise NotImplementedError(f"{type(self).__name__} has no floor.")

    def has_heaviest_tail(self, entry: Declared) -> Mask:
        """The entries that have fallen to where the law has no variance."""
        return False

    # Its report.

    def is_on_boundary(self, entry: Declared, fit: AtFit) -> Mask:
        """The estimates that are at the edge of what is allowed, where they have no standard error."""
        return False

    def is_at_limit(self, entry: Declared, errors: np.ndarray | float = 0.0) -> Mask:
        """The estimates that are on their way to infinity, where the law becomes a simpler one."""
        return False

    def is_mirrored(self, index: tuple[int, ...]) -> bool:
        """Whether an entry repeats another, so that a table leaves it out."""
        return False

    def interval_bounds(self, entry: Declared, index: tuple[int, ...]) -> tuple[float, float]:
        """What an entry's confidence interval must stay inside."""
        lower, upper = (float(np.broadcast_to(bound, entry.value.shape)[index]) for bound in entry.spec.bounds)
        return lower, upper

    # Its prior.

    @abc.abstractmethod
    def prior(self, request: "PriorRequest") -> "Law":
        """The user's prior, or else a weak one that is scaled to the data. This imports NumPyro, which is slow."""


def finite_rule(name: str) -> Rule:
    return Rule(name, lambda xp, a: xp.isfinite(a), "has a NaN or an infinite entry. Make every one finite")


def coordinates(entry: Declared, dim: str, size: int) -> slice | None:
    """Where the coordinates of "x" or "y" lie along a parameter's last axis, if it has them."""
    if entry.spec.dims[-1:] not in ((dim,), ("z",)):
        return None
    return slice(size) if dim == "x" else slice(-size, None)


def like_value(entry: Declared, values: Numbers | float) -> np.ndarray:
    return np.asarray(values, entry.value.dtype)
