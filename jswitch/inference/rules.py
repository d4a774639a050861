"""The rules by which a filter takes the moments of a nonlinear function, or of a density that is not Gaussian."""

import abc
import functools
import math

import equinox as eqx

from jswitch.alerts import warn
from jswitch.limits import check_count
from jswitch.recursions import linearizing, tilting
from jswitch.recursions.gaussian import Gaussian
from jswitch.recursions.linearizing import Conditional, Line
from jswitch.recursions.tilting import Integrator

# Gauss-Hermite points along one axis; and along each axis of a grid, by the size of the state.
_ALONG_AN_AXIS, _ON_A_GRID, _ON_A_LARGE_GRID = 9, {1: 9, 2: 7, 3: 5}, 3
# NumPy's weights underflow not far beyond this.
_MOST_POINTS = 200
# The weights grow as one over the square of alpha, and the rounding of the points with them.
_LEAST_ALPHA_IN_FLOAT32 = 0.1
# The largest state that gets a grid by default: for a mean and covariance, and for another density.
_LARGEST_FOR_A_GRID, _LARGEST_FOR_A_GRID_OF_DENSITIES = 2, 3


class MomentRule(eqx.Module):
    @abc.abstractmethod
    def _linearize(self, function: Conditional, law: Gaussian) -> Line: ...

    @abc.abstractmethod
    def _integrator(self, state_dim: int) -> Integrator: ...

    @abc.abstractmethod
    def _num_points(self, state_dim: int) -> int:
        """At how many states it evaluates a function."""

    def _check(self, state_dim: int, in_float32: bool) -> None:
        """Refuse a state that this rule cannot take."""


class Extended(MomentRule):
    """The rule of the extended Kalman filter: each function is replaced by its tangent at the state's mean.

    A density that is not Gaussian gets Laplace's approximation. Pass the rule to a method as `moments=`.
    """

    def _linearize(self, function: Conditional, law: Gaussian) -> Line:
        return linearizing.by_tangent(function, law)

    def _integrator(self, state_dim: int) -> Integrator:
        return tilting.at_the_mode

    def _num_points(self, state_dim: int) -> int:
        return 1 + state_dim


class Unscented(MomentRule):
    """The rule of the unscented Kalman filter: two sigma points along each column of the state's Cholesky factor.

    The arguments are those of filterpy's `MerweScaledSigmaPoints`, and their defaults give the cubature filter. A
    density that is not Gaussian is integrated about its mode, along each axis by itself. Pass the rule to a method as
    `moments=`.

    Args:
        alpha: For a state of size m, the points lie `alpha sqrt(m + kappa)` standard deviations from the mean.
        beta: Adds to the weight of the mean itself in covariances.
        kappa: See `alpha`.
    """

    alpha: float = eqx.field(static=True)
    beta: float = eqx.field(static=True)
    kappa: float = eqx.field(static=True)

    def __init__(self, alpha: float = 1.0, beta: float = 0.0, kappa: float = 0.0) -> None:
        self.alpha, self.beta, self.kappa = float(alpha), float(beta), float(kappa)
        if not (self.alpha > 0 and math.isfinite(self.alpha + self.beta + self.kappa)):
            raise ValueError(f"alpha, beta and kappa are {alpha, beta, kappa}. Make all finite, and alpha over 0.")

    def _check(self, state_dim: int, in_float32: bool) -> None:
        if in_float32 and self.alpha < _LEAST_ALPHA_IN_FLOAT32:
            warn(
                f"alpha is {self.alpha:g}, so the sigma points lie too close for float32, in which live and traced "
                "filters run. Raise it, or call jax.config.update('jax_enable_x64', True) first."
            )
        if state_dim + self.kappa <= 0:
            raise ValueError(f"kappa is {self.kappa:g}, so the points have no spread. Make it over {-state_dim}.")
        if (least := -(self.alpha**2) * self.kappa / state_dim) > self.beta:
            raise ValueError(
                f"beta is {self.beta:g} and kappa is {self.kappa:g}, so a covariance could turn negative. For a state "
                f"of size {state_dim}, make beta at least {least:.3g}, or both of them zero."
            )

    def _linearize(self, function: Conditional, law: Gaussian) -> Line:
        points = linearizing.sigma_points(len(law.mean), self.alpha, self.beta, self.kappa)
        return linearizing.by_regression(function, law, points)

    def _integrator(self, state_dim: int) -> Integrator:
        return functools.partial(tilting.along_each_axis, _ALONG_AN_AXIS)

    def _num_points(self, state_dim: int) -> int:
        return 1 + 2 * state_dim


class Quadrature(MomentRule):
    """Gauss-Hermite quadrature, on a grid of `points ** m` states. It is the most accurate rule for a small state.

    For a density that is not Gaussian, the grid lies about the mode. Pass the rule to a method as `moments=`.

    Args:
        points: How many lie along each axis. By default 9, 7 and 5 for states of size 1, 2 and 3, and otherwise 3.
    """

    points: int | None = eqx.field(static=True)

    def __init__(self, points: int | None = None) -> None:
        self.points = None if points is None else check_count("points", points, _ON_A_LARGE_GRID)
        if (self.points or 0) > _MOST_POINTS:
            raise ValueError(f"points is {points}, but counts those along one axis. Pass at most {_MOST_POINTS}.")

    def _along_an_axis(self, state_dim: int) -> int:
        return self.points or _ON_A_GRID.get(state_dim, _ON_A_LARGE_GRID)

    def _linearize(self, function: Conditional, law: Gaussian) -> Line:
        size = len(law.mean)
        return linearizing.by_regression(function, law, linearizing.gauss_hermite(size, self._along_an_axis(size)))

    def _integrator(self, state_dim: int) -> Integrator:
        return functools.partial(tilting.on_a_grid, self._along_an_axis(state_dim))

    def _num_points(self, state_dim: int) -> int:
        return self._along_an_axis(state_dim) ** state_dim


def default_rule(state_dim: int, is_gaussian: bool) -> MomentRule:
    largest = _LARGEST_FOR_A_GRID if is_gaussian else _LARGEST_FOR_A_GRID_OF_DENSITIES
    return Quadrature() if state_dim <= largest else Unscented()


def check_rule(moments: object) -> MomentRule | None:
    if isinstance(moments, type) and issubclass(moments, MomentRule):
        raise TypeError(f"moments is the class {moments.__name__}. Add the parentheses: {moments.__name__}().")
    if moments is not None and not isinstance(moments, MomentRule):
        raise TypeError(f"moments is {moments!r}. Pass Extended(), Unscented() or Quadrature().")
    return moments
