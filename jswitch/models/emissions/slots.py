"""The arguments of an emission, and their input weights, as declared parameters."""

import dataclasses
from typing import NamedTuple

import numpy as np
import numpyro.distributions as dist
from numpyro.distributions import constraints

from jswitch.models.emissions import links
from jswitch.models.emissions.reading import Demand
from jswitch.parameters import Kind
from jswitch.parameters.declared import Range, Shape, Spec
from jswitch.parameters.kinds.base import ParameterKind
from jswitch.parameters.kinds.linear import Slope
from jswitch.parameters.kinds.numbers import OwnSize

_VECTORS = type(constraints.real_vector) | type(constraints.independent(constraints.real, 1))
# The effect of an input has the units of the argument that it moves, but for these kinds.
_UNITS_OF_AN_EFFECT: dict[ParameterKind, ParameterKind] = {Kind.LEVEL: Kind.LOCATION, OwnSize(): Kind.NUMBER}


@dataclasses.dataclass(frozen=True)
class Slot:
    """One array of a `HiddenMarkov`."""

    name: str  # such as "emission.step.rate"
    shape: Shape
    spec: Spec = dataclasses.field(compare=False)
    regime_axes: int = dataclasses.field(compare=False)
    held: bool = dataclasses.field(compare=False)
    is_log_odds: bool = dataclasses.field(default=False, compare=False)
    by_mean: bool = False  # for a gamma law's rate: whether any inputs act on the mean in its place

    @property
    def argument(self) -> str:
        return self.name.partition(".")[2]

    @property
    def target(self) -> str:
        """What its weights are said to act on."""
        return self.argument.removesuffix("rate") + "mean" if self.by_mean else self.argument

    @property
    def weights(self) -> str:
        return f"input_weights.{self.target}"

    def as_target(self, by_mean: bool) -> "Slot":
        return dataclasses.replace(self, by_mean=by_mean)

    def with_weights(self) -> "Slot":
        """The same slot as the offset of an equation, if its weights add to it entry by entry."""
        if self.spec.kind.is_covariance or not (self.spec.constraint is None or self.spec.is_bounded):
            return self
        spec = dataclasses.replace(self.spec, slopes=(self.weights,), slope_sign=-1 if self.by_mean else 1)
        return dataclasses.replace(self, spec=spec)


class Frame(NamedTuple):
    """What the leading axes of a distribution's arguments stand for."""

    label_counts: tuple[int, ...]  # the sizes that the first axis may have, unless it is shared
    columns: range
    has_column_axis: bool

    def dims(self, shape: Shape) -> tuple[str, ...]:
        dims = ["shared", *(f"part_{axis}" for axis in range(len(shape) - 1))]
        if self.has_column_axis:
            dims[1] = "y" if shape[1] == len(self.columns) else "shared"
        return tuple(dims)

    def columns_of(self, dims: tuple[str, ...]) -> np.ndarray | int:
        """The column of y for each entry of an array with these dimensions, shaped to broadcast against it."""
        if "y" not in dims:
            return self.columns.start
        return np.array(self.columns).reshape(-1, *[1] * (len(dims) - 1 - dims.index("y")))


def shared_slot(name: str, shape: Shape, demand: Demand) -> Slot:
    """The slot of an argument whose axes stand for neither regimes nor columns."""
    dims = tuple(f"part_{axis}" for axis in range(len(shape)))
    return Slot(name, shape, Spec(Kind.NUMBER, dims, constraint=demand.constraint), 0, demand.held)


def argument_slot(name: str, shape: Shape, demand: Demand, family: type, frame: Frame) -> Slot:
    if demand.inner_axes is None:
        return shared_slot(name, shape, demand)
    regime_axes = int(shape[0] in frame.label_counts)
    dims, constraint, kind = frame.dims(shape)[regime_axes:], demand.constraint, demand.kind
    while isinstance(constraint, _VECTORS):
        constraint = constraint.base_constraint  # type: ignore[union-attr]
    if family is dist.MultivariateNormal:
        kind = Kind.LEVEL if len(shape) == 2 else Kind.COVARIANCE
        spec = Spec(kind, dims[: 1 - regime_axes] + ("y",) * (len(shape) - 1), 1, definite=True)
    elif constraint is constraints.simplex:
        spec = Spec(Kind.PROBABILITIES, dims, 1, columns=frame.columns.start)
    else:
        if constraint is constraints.real or (constraint is not None and constraint.is_discrete):
            constraint, kind = None, OwnSize() if kind == Kind.NUMBER else kind
        elif kind == Kind.SIZE and name.endswith(("rate", "mean")):
            constraint = Range(0.0)  # a regime may have no count but zero
        spec = Spec(kind, dims, 1, constraint=constraint, columns=frame.columns_of(dims))
    return Slot(name, shape, spec, regime_axes, demand.held, demand.is_log_odds)


def weights_slot(slot: Slot, shape: Shape, frame: Frame) -> Slot:
    """The weights may leave out, or share, any axis that their argument could have."""
    frame = frame._replace(has_column_axis=True) if slot.spec.kind == Kind.LEVEL else frame
    inner = links.effect_shape(slot.spec, slot.shape)[1 + frame.has_column_axis :]
    full = (frame.label_counts[0], *[len(frame.columns)] * frame.has_column_axis, *inner)
    left_out = len(full) + 1 - len(shape)
    lead = (1,) * left_out + shape[:-1]
    fits = shape and left_out >= 0 and lead[0] in (1, *frame.label_counts)
    if not (fits and all(size in (1, wanted) for size, wanted in zip(lead[1:], full[1:], strict=True))):
        raise ValueError(
            f"input_weights[{slot.target!r}] has shape {shape}, but must be ({', '.join(map(str, full))}, n) for n "
            "inputs. Leave out its first axis to share the weights among the regimes."
        )
    regime_axes = int(not left_out and lead[0] in frame.label_counts)
    dims = (*frame.dims(lead)[left_out + regime_axes :], "input")
    kind = Slope(acts_on=_UNITS_OF_AN_EFFECT.get(slot.spec.kind, slot.spec.kind))
    return Slot(slot.weights, shape, Spec(kind, dims, 1, columns=frame.columns_of(dims)), regime_axes, slot.held)
