"""Plain numbers. How one follows the units of a column of y gives it its steps, its floor and its prior."""

from collections.abc import Iterator
from typing import TYPE_CHECKING, ClassVar

import numpy as np

from jswitch.compiling import Constant, default_promotion
from jswitch.parameters.bijections import Bijection, Bounded, Constrained, Linear
from jswitch.parameters.declared import UNITLESS, Declared, Range, Rule, Spec, Units
from jswitch.parameters.kinds.base import SMALLEST, AtFit, Floored, Mask, ParameterKind, like_value
from jswitch.recursions.circular import wrapped
from jswitch.series.arrays import Numbers
from jswitch.series.scales import Scale

if TYPE_CHECKING:
    from jswitch.parameters.priors import Law, PriorRequest

# With this many degrees of freedom, a law is its limit to six digits.
LARGEST_TAIL = 1e6
# Noise of unit variance collapses as its degrees of freedom fall to 2, so they stay this share above their bound.
TAIL_MARGIN = 5e-4
# Degrees of freedom whose error is this many times their size are on their way to infinity, wherever a method stopped.
_ERROR_AT_THE_LIMIT = 10
# A GARCH variance builds up from its constant over as many rows as this, so the constant may be that much smaller.
_ROWS_OF_MEMORY = 100
# A return of exactly zero lifts the likelihood without end as a log-variance's steps grow, so a fit stops them here.
_LARGEST_LOG_STEP = 3.0
# How far a restart moves a number with no constraint, as a share of its range.
_REACH = 0.5
# A number is on its bound if it is within this share of its room, divided by the number of rows.
_NEAR_A_BOUND = 1e-2


class Number(ParameterKind):
    """A number without units, within any constraint that its declaration has."""

    has_own_scale = True
    # Whether the data tells what size to expect. Otherwise only the start does, and a prior is made to cover it.
    follows_the_data: ClassVar[bool] = False

    def rules(self, name: str, spec: Spec) -> Iterator[Rule]:
        yield from super().rules(name, spec)
        if spec.constraint is not None:
            yield constraint_rule(name, spec)

    def bijection(self, entry: Declared, free: Constant, units: Units, floor: float, stable: bool) -> Bijection:
        if entry.spec.constraint is None:
            _, spread, noise = self.scale(entry, units)
            return Linear(entry.value, free, like_value(entry, noise), like_value(entry, _REACH * spread / noise))
        if entry.spec.is_bounded:
            bounds = self._bounds_in_a_fit(entry, units, floor)
            if all(np.isfinite(bound).all() or np.isinf(bound).all() for bound in bounds):
                lower, upper = (None if np.isinf(bound).all() else like_value(entry, bound) for bound in bounds)
                return Bounded(entry.value, free, lower, upper)
        from numpyro.distributions import biject_to

        return Constrained(entry.value, free, biject_to(entry.spec.constraint))

    def _bounds_in_a_fit(self, entry: Declared, units: Units, floor: float) -> tuple[Numbers, Numbers]:
        """Its bounds, drawn in where the likelihood could be infinite, or could no longer be computed."""
        return entry.spec.bounds

    def starts_on_edge(self, entry: Declared) -> Mask:
        value, (lower, upper) = np.asarray(entry.value), entry.spec.bounds
        return entry.spec.constraint is not None and (value == lower) | (value == upper)

    def safe_to_round(self, entry: Declared, dtype: np.dtype) -> np.ndarray:
        """A number that is inside its bounds is not rounded onto one."""
        if not entry.spec.is_bounded:
            return entry.value
        lower, upper = (bound.astype(dtype) for bound in entry.spec.bounds)
        least, most = np.maximum(np.nextafter(lower, upper), lower + SMALLEST), np.nextafter(upper, lower)
        return np.where((entry.value > lower) & (entry.value < upper), np.clip(entry.value, least, most), entry.value)

    def is_on_boundary(self, entry: Declared, fit: AtFit) -> Mask:
        """Far nearer to a bound than the data can tell, as a share of the interval or else of the start's distance."""
        if entry.spec.constraint is None:
            return False
        lower, upper = entry.spec.bounds if entry.spec.limits is None else entry.limits(fit.values)
        from_start = _NEAR_A_BOUND * np.minimum(fit.start - lower, upper - fit.start)
        room = np.where(np.isfinite(upper - lower), upper - lower, from_start)
        distance = np.minimum(entry.value - lower, upper - entry.value)
        is_on_floor = fit.on_floor is not None and fit.on_floor[..., 0]
        return (np.isfinite(room) & (distance < _NEAR_A_BOUND / fit.num_rows * room)) | is_on_floor

    def prior(self, request: "PriorRequest") -> "Law":
        from jswitch.parameters import priors

        spec = request.entry.spec
        if (given := priors.given_law(request)) is not None:
            return given
        is_declared = type(self) is not Number or spec.columns is not None or isinstance(spec.constraint, Range)
        if is_declared and (spec.constraint is None or spec.is_bounded):
            return priors.number(request, self.follows_the_data)
        return priors.level(request, width=None) if spec.constraint is None else priors.constrained(request)


class OwnSize(Number):
    """A number in units that only its own value shows."""

    def scale(self, entry: Declared, units: Units) -> Scale:
        size = np.sqrt(np.mean(np.square(np.asarray(entry.value, float)))) or 1
        # A small number may be so by chance, so its step shrinks late and not far.
        step = size if size > 1 else np.clip(1e3 * size, 1e-3, 1)
        return Scale(np.zeros(()), np.asarray(max(size, 1.0)), np.asarray(step))


class Location(Number):
    """A number in the units of its column."""

    follows_the_data = True

    def scale(self, entry: Declared, units: Units) -> Scale:
        return _column(entry, units)


class Angle(Number):
    """A number in radians."""

    def canonical(self, value: np.ndarray) -> np.ndarray:
        return wrapped(value)

    def prior(self, request: "PriorRequest") -> "Law":
        from jswitch.parameters import priors

        return priors.given_law(request) or priors.angle(request)


class _Logarithmic(Number):
    """A number that is measured by its logarithm."""

    constraint: ClassVar[Range | None] = Range(0.0)
    follows_the_data = True

    def scale(self, entry: Declared, units: Units) -> Scale:
        return UNITLESS._replace(centre=np.log(self._typical(_column(entry, units))))

    def _typical(self, column: Scale) -> np.ndarray:
        """Its usual value for this column."""
        return np.ones(())


class Size(_Logarithmic):
    """A number that grows with the values of its column."""

    def _typical(self, column: Scale) -> np.ndarray:
        return _magnitude(column)


class LogLocation(Size):
    """A number in the units of its column's logarithm."""

    constraint = None


class LogVariance(Number):
    """The logarithm of its column's variance."""

    follows_the_data = True

    def scale(self, entry: Declared, units: Units) -> Scale:
        return UNITLESS._replace(centre=2 * np.log(_column(entry, units).spread), spread=np.asarray(2.0))

    def bijection(self, entry: Declared, free: Constant, units: Units, floor: float, stable: bool) -> Bijection:
        if not floor:
            return super().bijection(entry, free, units, floor, stable)
        least = np.minimum(np.log(floor * _column(entry, units).noise ** 2), np.asarray(entry.value) - 1)
        return Bounded(entry.value, free, like_value(entry, least), None)


class LogVarianceStep(Number):
    """The standard deviation of a log-variance's steps."""

    constraint = Range(0.0)

    def _bounds_in_a_fit(self, entry: Declared, units: Units, floor: float) -> tuple[Numbers, Numbers]:
        return np.zeros(()), np.maximum(_LARGEST_LOG_STEP, np.asarray(entry.value) * (1 + _NEAR_A_BOUND))


class Rate(_Logarithmic):
    """A number that falls with the values of its column."""

    follows_the_data = False

    def _typical(self, column: Scale) -> np.ndarray:
        return 1 / _magnitude(column)


class _Collapsing(_Logarithmic):
    """A number by which a law can narrow to a point. Its `variance_power` says how."""

    # Whether it sets the law's width as a share of its level.
    is_relative: ClassVar[bool] = False

    def rules(self, name: str, spec: Spec) -> Iterator[Rule]:
        yield from super().rules(name, spec)
        yield Rule(name, lambda xp, value: value > 0, "is not positive. Make it so")

    def has_floor(self, spec: Spec) -> bool:
        """Whether a fit keeps this number from collapsing.

        It does not if it has slopes, for then it is only the value at inputs of zero, which may be far from any data.
        """
        return not spec.slopes

    def _bounds_in_a_fit(self, entry: Declared, units: Units, floor: float) -> tuple[Numbers, Numbers]:
        lower, upper = entry.spec.bounds
        if not (floor and self.has_floor(entry.spec)):
            return lower, upper
        column = _column(entry, units)
        step = column.noise / _magnitude(column) if self.is_relative else column.noise
        bound = (self.floor_share(floor) * step**2) ** (1 / self.variance_power)
        return (bound, upper) if self.variance_power > 0 else (lower, bound)

    def floored(self, entry: Declared, bijection: Bijection, places: np.ndarray) -> Floored | None:
        if not (isinstance(bijection, Bounded) and self.has_floor(entry.spec)):
            return None
        power = self.variance_power
        bound = bijection.lower if power > 0 else bijection.upper
        bound = np.asarray(np.inf if bound is None else bound, float)[..., None]
        # A lower bound has an exponential beside it, and an upper one is the top of a logistic function.
        off_floor = np.log(bound) if power > 0 else np.zeros_like(bound)
        return Floored(entry.value.astype(float)[..., None] ** power, bound**power, places[..., None], off_floor)

    def relative_variances(self, entry: Declared, is_seen: np.ndarray, reference: tuple) -> np.ndarray:
        variances = entry.value.astype(float) ** self.variance_power
        return (variances / variances[reference]).reshape(*entry.owners, -1)

    def noise_variances(self, entry: Declared, dim: str, size: int) -> np.ndarray | None:
        if dim != "y" or self.variance_power < 0 or not self.has_floor(entry.spec):
            return None
        columns, value = np.ravel(_columns(entry, size)), np.asarray(entry.array, float) ** self.variance_power
        owners = len(value) if entry.regime_axes else 1
        # Of a mixture's components, the widest.
        by_column = value.reshape(owners, len(columns) if value.size % (owners * len(columns)) == 0 else 1, -1).max(-1)
        variances = np.zeros((owners, size))
        variances[:, columns] = by_column
        return variances


class StandardDeviation(_Collapsing):
    """The standard deviation of its column, or a scale that is in proportion to it."""

    variance_power = 2

    def _typical(self, column: Scale) -> np.ndarray:
        return column.noise


class LogStandardDeviation(_Collapsing):
    """The standard deviation of its column's logarithm."""

    variance_power = 2
    is_relative = True


class InverseStandardDeviation(_Collapsing, Rate):
    """The rate of a waiting time, which is one over its standard deviation."""

    variance_power = -2

    def floor_share(self, floor: float) -> float:
        return floor**2  # Waiting times differ by orders of magnitude, and collapse only on exact zeros.


class VarianceIncrement(_Collapsing):
    """What adds up to its column's variance over many rows, as a GARCH's constant does."""

    variance_power = 1
    can_be_shared = False  # It is only a part of the variance, so sharing it leaves other ways to collapse.

    def _typical(self, column: Scale) -> np.ndarray:
        return 0.1 * column.spread**2

    def floor_share(self, floor: float) -> float:
        return floor / _ROWS_OF_MEMORY


class Concentration(_Collapsing):
    """A number that grows without bound as the law narrows."""

    variance_power = -1
    is_relative = True
    follows_the_data = False


class DegreesOfFreedom(_Logarithmic):
    """A number that grows without bound as the law nears a simpler one."""

    def scale(self, entry: Declared, units: Units) -> Scale:
        return Scale(np.asarray(np.log(10)), np.asarray(0.5), np.ones(()))

    def _bounds_in_a_fit(self, entry: Declared, units: Units, floor: float) -> tuple[Numbers, Numbers]:
        lower, upper = entry.spec.bounds
        return lower * (1 + TAIL_MARGIN), np.minimum(upper, LARGEST_TAIL)

    def has_heaviest_tail(self, entry: Declared) -> Mask:
        return entry.value < (1 + 2 * TAIL_MARGIN) * entry.spec.bounds[0]

    def is_on_boundary(self, entry: Declared, fit: AtFit) -> Mask:
        return super().is_on_boundary(entry, fit) | self.has_heaviest_tail(entry) | (entry.value > LARGEST_TAIL / 10)

    def is_at_limit(self, entry: Declared, errors: np.ndarray | float = 0.0) -> Mask:
        return (entry.value > LARGEST_TAIL / 2) | (errors > _ERROR_AT_THE_LIMIT * entry.value)


def constraint_rule(name: str, spec: Spec) -> Rule:
    """The rule that a parameter keeps its constraint."""
    if callable(constraint := spec.constraint):
        return Rule(
            name, default_promotion()(lambda _, value: constraint(value)), f"is out of range. Make it {constraint}"
        )
    lower, upper = map(float, spec.bounds)
    wanted = f"from {lower:g} to {upper:g}" if upper < np.inf else f"at least {f'{lower:g}' if lower else 'zero'}"
    return Rule(name, lambda _, value: (value >= lower) & (value <= upper), f"is out of range. Make it {wanted}")


def _columns(entry: Declared, num_columns: int) -> np.ndarray | int:
    if entry.spec.columns is not None:
        return entry.spec.columns
    return np.arange(num_columns) if entry.spec.dims[-1:] == ("y",) else 0


def _column(entry: Declared, units: Units) -> Scale:
    """The scale of the column that each entry follows."""
    return Scale(*(values[_columns(entry, len(values))] for values in units["y"]))


def _magnitude(column: Scale) -> np.ndarray:
    """The root mean square of its values."""
    return np.hypot(column.centre, column.spread)
