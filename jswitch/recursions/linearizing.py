"""The affine step that stands in for a nonlinear one, under a Gaussian law for its argument."""

import functools
import itertools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jswitch.recursions import linalg
from jswitch.recursions.degrees import Degree, degrees_of
from jswitch.recursions.gaussian import Affine, Gaussian
from jswitch.recursions.linalg import matmul, matvec, sum_of_outers
from jswitch.recursions.scans import over_steps

# From a state to the mean and covariance of what follows it.
Conditional = Callable[[Float[Array, " n"]], Gaussian]
# A half-normal law is taken as this many points, up to so many standard deviations.
_FINE_POINTS, _FINE_REACH = 200, 16
_MOST_IN_A_HALF = 30


class Points(NamedTuple):
    """A rule for sums that stand in for integrals over a standard normal law."""

    places: Float[np.ndarray, "points n"]
    weights: Float[np.ndarray, " points"]
    cov_weights: Float[np.ndarray, " points"]  # which only an unscented rule has apart

    def astype(self, dtype: np.dtype) -> list[Array]:
        return [jnp.asarray(values, dtype) for values in self]


@functools.cache
def gauss_hermite(size: int, count: int, split: bool = False) -> Points:
    """A grid of `count` points along each axis. With `split` each half has its own, so a kink between does no harm."""
    in_a_half = min(count, _MOST_IN_A_HALF) if size <= 2 else (count + 1) // 2
    places, weights = _for_each_half(in_a_half) if split else np.polynomial.hermite_e.hermegauss(count)
    index = np.array(list(itertools.product(range(len(places)), repeat=size)))
    weights = (weights / weights.sum())[index].prod(1)
    return Points(places[index], weights, weights)


def _for_each_half(count: int) -> tuple[np.ndarray, np.ndarray]:
    """Gauss's rule for the half-normal law, and its mirror image, by the method of Golub and Welsch."""
    from scipy.linalg import hessenberg

    fine, widths = np.polynomial.legendre.leggauss(_FINE_POINTS)
    fine = (fine + 1) * _FINE_REACH / 2
    # Reduced to three diagonals, this matrix has the recurrence of the law's orthogonal polynomials.
    bordered = np.diag(np.r_[0, fine])
    bordered[0, 1:] = bordered[1:, 0] = np.sqrt(widths * np.exp(-(fine**2) / 2))
    places, vectors = np.linalg.eigh(hessenberg(bordered)[1 : count + 1, 1 : count + 1])
    return np.r_[-places[::-1], places], np.r_[vectors[0, ::-1], vectors[0]] ** 2


@functools.cache
def sigma_points(size: int, alpha: float, beta: float, kappa: float) -> Points:
    """Van der Merwe's scaled points: the centre if it has any weight, and two on each axis."""
    squared_radius = alpha**2 * (size + kappa)
    places = squared_radius**0.5 * np.concatenate([np.zeros((1, size)), np.eye(size), -np.eye(size)])
    weights = np.r_[1 - size / squared_radius, np.full(2 * size, 0.5 / squared_radius)]
    cov_weights = np.r_[weights[0] + 1 - alpha**2 + beta, weights[1:]]
    is_used = (weights != 0) | (cov_weights != 0)
    return Points(places[is_used], weights[is_used], cov_weights[is_used])


class Line(NamedTuple):
    """The step that stands in for a function, and the share of its noise that is the function's own covariance."""

    step: Affine
    own_cov: Float[Array, "k k"]


def is_affine(function: Conditional, state: Float[Array, " n"]) -> bool:
    """Whether the function is its own line, under any law. Only the state's shape is read."""
    mean, cov = degrees_of(function, state)
    return mean <= Degree.AFFINE and cov == Degree.CONSTANT


def by_tangent(function: Conditional, law: Gaussian) -> Line:
    def mean_and_all(state: Array) -> tuple[Array, Gaussian]:
        found = function(state)
        return found.mean, found

    slope, (mean, cov) = jax.jacfwd(mean_and_all, has_aux=True)(law.mean)
    return Line(Affine(slope, mean - matvec(slope, law.mean), cov), cov)


def by_regression(function: Conditional, law: Gaussian, points: Points) -> Line:
    """The least-squares line through the function's values at the points. What it misses adds to the noise.

    It has no slope along a direction in which the law has no variance.
    """
    if is_affine(function, law.mean):
        # Most models are linear in one of their two halves, where the points would only find the tangent again.
        return by_tangent(function, law)
    places, weights, cov_weights = points.astype(law.mean.dtype)
    factors = linalg.ldl(law.cov)
    states = law.mean[None] + matvec(factors.root, places)
    means, covs = over_steps(function, states)
    means = jnp.broadcast_to(means, (len(states), means.shape[-1]))
    # From the first value, so that large weights of both signs cancel nothing large.
    mean = means[0] + (weights[:, None] * (means - means[:1])).sum(0)
    # Only the centre can have a negative weight, with which an average of covariances need not be one.
    own_cov = covs[0] if len(covs) == 1 or points.weights[0] < 0 else (weights[:, None, None] * covs).sum(0)
    on_places = sum_of_outers(means - mean[None], weights[:, None] * places)
    missed = means - mean[None] - matvec(on_places, places)
    if points.cov_weights[0] < 0:
        # The same sum about the centre's own miss, which with the usual beta has no negative term left.
        missed = (missed - missed[:1]).at[0].set(missed[0])
        cov_weights = cov_weights.at[0].set(float(points.cov_weights[0] - points.weights[0] - 1))
    slope = matmul(on_places, factors.inverse_root)
    noise_cov = own_cov + sum_of_outers(missed, cov_weights[:, None] * missed)
    return Line(Affine(slope, mean - matvec(slope, law.mean), noise_cov), own_cov)
