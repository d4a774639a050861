"""Many columns that each read one linear function of the state, as in a generalised linear model.

Under a Gaussian state each of those functions is one normal number. So every mean is an integral in one dimension,
whatever the state's size, and the work is linear in the number of columns.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from jswitch.recursions import linalg
from jswitch.recursions.gaussian import Gaussian
from jswitch.recursions.linalg import matmul
from jswitch.recursions.linearizing import gauss_hermite
from jswitch.recursions.logspace import safe_sqrt
from jswitch.recursions.potentials import Potential
from jswitch.recursions.tilting import at_the_mode, tilt

# From each column's linear predictor to a number for that column, along the last axis.
ByColumn = Callable[[Float[Array, "... q"]], Float[Array, "... q"]]
# Gauss-Hermite points for the mean of a log-density. Three are right to its fifth derivative.
POINTS_FOR_A_DENSITY = 3


class Predictors(NamedTuple):
    """The normal law of each column's linear predictor."""

    mean: Float[Array, "... q"]
    variance: Float[Array, "... q"]

    @classmethod
    def of(cls, law: Gaussian, loadings: Float[Array, "q m"], offsets: Float[Array, "... q"]) -> "Predictors":
        """For a law, or for a stack of them."""
        squares = linalg.outer(loadings, loadings).reshape(len(loadings), -1)
        covs = law.cov.reshape(*law.cov.shape[:-2], -1)
        return cls(linalg.add(offsets, _on_columns(loadings, law.mean)), _on_columns(squares, covs))

    def average(self, function: Callable[[Array], PyTree], count: int = POINTS_FOR_A_DENSITY) -> PyTree:
        """The mean of what a function gives for each column."""
        places, weights, _ = gauss_hermite(1, count)
        deviation = safe_sqrt(self.variance)
        found = [function(self.mean + float(place) * deviation) for place in places[:, 0]]
        return jax.tree.map(lambda *values: sum(map(jnp.multiply, weights.tolist(), values)), *found)


def with_derivatives(function: ByColumn, at: Float[Array, "... q"]) -> tuple[Array, Array, Array]:
    """Each column's value, its slope, and its curvature negated."""

    def with_slope(at: Array) -> tuple[Array, Array]:
        return jax.jvp(function, (at,), (jnp.ones_like(at),))

    (value, slope), (_, bend) = jax.jvp(with_slope, (at,), (jnp.ones_like(at),))
    return value, slope, -bend


def stand_in(
    law: Gaussian, loadings: Float[Array, "q m"], offsets: Float[Array, " q"], log_densities: ByColumn
) -> tuple[Potential, Float[Array, ""]]:
    """The Gaussian factor that stands in for the columns' density, and the logarithm of its constant.

    Its logarithm has the same mean, slope and curvature as theirs, on average over Laplace's approximation to the law
    times that density. For normal columns it is their density itself.
    """
    about = tilt(law, lambda state: log_densities(offsets + _on_columns(loadings, state)).sum(), at_the_mode)[0]
    predictors = Predictors.of(about, loadings, offsets)
    values, slopes, curvatures = predictors.average(lambda at: with_derivatives(log_densities, at))
    # A column whose density is not log-concave there moves the state, and leaves its variance.
    curvatures = jnp.maximum(curvatures, 0)
    information = linalg.sum_of_outers(loadings, curvatures[:, None] * loadings)
    slope, root = (slopes[:, None] * loadings).sum(0), linalg.root(information)
    potential = Potential(about.mean, slope, root.mT, linalg.identity_like(root), jnp.full((), jnp.inf, root.dtype))
    return potential, (values + curvatures * predictors.variance / 2).sum()


def _on_columns(matrix: Float[Array, "q n"], values: Float[Array, "... n"]) -> Float[Array, "... q"]:
    return (matrix * values[None]).sum(1) if values.ndim == 1 else matmul(values, matrix.T)
