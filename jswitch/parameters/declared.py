"""The declaration of one parameter, and that declaration with a value."""

import dataclasses
from collections.abc import Callable, Mapping
from types import ModuleType
from typing import TYPE_CHECKING, Any, NamedTuple, TypeAlias

import equinox as eqx
import numpy as np
from jaxtyping import Array, Float

from jswitch.series.arrays import Numbers, Values, namespace
from jswitch.series.scales import Scale

if TYPE_CHECKING:
    from numpyro.distributions.constraints import Constraint

    from jswitch.parameters.kinds.base import ParameterKind


class PerStep(eqx.Module):
    """A parameter that varies with time: `values[t]` applies to the step into row `t`.

    It needs a row for every row of the data, and of any forecast. A fit leaves it as it is.
    """

    values: Float[Array, "time ..."]

    def __init__(self, values: Values) -> None:
        self.values = values  # type: ignore[assignment]


# What a constructor takes for a parameter.
Parameter: TypeAlias = Values | PerStep
Shape = tuple[int, ...]
# The scale of each dimension that has units: "x", "y", "z" and "input".
Units = dict[str, Scale]
UNITLESS = Scale(np.zeros(()), np.ones(()), np.ones(()))


def array_of(value: Any) -> Any:
    """A parameter's array, which for a `PerStep` has a leading axis of time."""
    return value.values if isinstance(value, PerStep) else value


class Range(NamedTuple):
    """Bounds on each entry. A NumPyro constraint serves too, but is slow to import."""

    lower_bound: float
    upper_bound: float = np.inf
    event_dim: int = 0


# The other parameters of a component, by name -> the lower and upper bounds that they leave to this one.
Limits = Callable[[Mapping[str, Numbers]], tuple[Numbers | float, Numbers | float]]


@dataclasses.dataclass(frozen=True)
class Spec:
    """What a class declares about one of its parameters."""

    kind: "ParameterKind"
    dims: tuple[str, ...]  # "x", "y", "z" (both), "input", "lag", "regime", "auxiliary", "duration"
    regime_axes: int = 0  # the most that may lead: one for the arriving regime, two for the pair
    slopes: tuple[str, ...] = ()  # for an offset, the slopes in the same equation
    slope_sign: int = 1  # with -1, what those slopes give is taken off it
    initial: bool = False  # belongs to row 0 alone
    weighs_moves: bool = False  # part of a law for the last observation, by which the chain's moves are weighed
    recurrent: bool = False  # feeds its own output back, so that it can be unstable
    definite: bool = False  # a covariance that may not be singular
    first_lag: int = 1  # how far back the first entry along an axis "lag" reads
    event_axes: int = 1  # how many last axes of a distribution sum to one
    constraint: "Constraint | Range | None" = None  # for a number
    limits: Limits | None = None  # tighter bounds, which a fit and a prior keep, from the parameters before it
    columns: np.ndarray | int | None = None  # of y, whose units a number follows; shaped to broadcast against it

    @property
    def is_bounded(self) -> bool:
        """Whether its constraint is nothing but bounds on each entry."""
        has_bound = hasattr(self.constraint, "lower_bound") or hasattr(self.constraint, "upper_bound")
        return has_bound and not getattr(self.constraint, "is_discrete", False)

    @property
    def bounds(self) -> tuple[Numbers, Numbers]:
        """The lower and upper bounds of a constraint on each entry, or else infinities."""
        lower, upper = getattr(self.constraint, "lower_bound", -np.inf), getattr(self.constraint, "upper_bound", np.inf)
        return np.asarray(lower), np.asarray(upper)

    @property
    def summed_axes(self) -> tuple[int, ...]:
        """The axes over which a distribution sums to one."""
        return tuple(range(-self.event_axes, 0))


class Rule(NamedTuple):
    """A check of one parameter. `holds(xp, value)` gives flags that must all be true, in NumPy or `jax.numpy`."""

    name: str
    holds: Callable[[ModuleType, Numbers], Numbers | np.bool_]
    complaint: str


class Declared(NamedTuple):
    """One parameter of a model, or of a component inside it, with its value."""

    path: tuple[str, ...]
    spec: Spec
    value: Any
    regime_axes: int

    @property
    def name(self) -> str:
        return ".".join(self.path)

    @property
    def kind(self) -> "ParameterKind":
        return self.spec.kind

    @property
    def is_of_chain(self) -> bool:
        return self.path[-2:-1] == ("chain",)

    @property
    def varies(self) -> bool:
        """Whether it has a value for each step."""
        return isinstance(self.value, PerStep)

    @property
    def array(self) -> Numbers:
        """Its value, with a leading axis of time if it varies."""
        return array_of(self.value)

    def holding(self, array: Numbers) -> Numbers | PerStep:
        """The value that has this in place of its `array`."""
        return PerStep(array) if self.varies else array

    @property
    def owners(self) -> Shape:
        """The shape of its regime axes."""
        return self.value.shape[: self.regime_axes]

    @property
    def slope_names(self) -> list[str]:
        return [".".join((*self.path[:-1], slope)) for slope in self.spec.slopes]

    def limits(self, values: Mapping[str, Numbers], shared: bool = False) -> tuple[Numbers, Numbers]:
        """Its bounds, given the model's parameters by full name. A number that regimes share must suit them all."""
        assert self.spec.limits is not None
        prefix, xp = self.name.removesuffix(self.path[-1]), namespace(values)
        found = self.spec.limits({name.removeprefix(prefix): value for name, value in values.items()})
        lower, upper = (xp.asarray(bound, self.value.dtype) for bound in found)
        return (lower.max(), upper.min()) if shared or not self.regime_axes else (lower, upper)

    def renumbered(self, array: np.ndarray, order: np.ndarray) -> np.ndarray:
        """An array like its own, with old regime `order[k]` called k along each axis of regimes."""
        for axis, dim in enumerate(("regime",) * self.regime_axes + self.spec.dims, self.varies):
            if dim == "regime":
                array = array.take(np.arange(array.shape[axis]).reshape(-1, len(order))[:, order].ravel(), axis)
        return array
