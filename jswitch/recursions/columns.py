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
from jswitch.recursions.linalg import matvec, vector_product
from jswitch.recursions.linearizing import gauss_hermite
from jswitch.recursions.logspace import safe_sqrt
from jswitch.recursions.modes import Surveyed, find_mode
from jswitch.recursions.potentials import Potential

# From each column's linear predictor to a number for that column, along the last axis.
ByColumn = Callable[[Float[Array, "... q"]], Float[Array, "... q"]]
# Gauss-Hermite points for the mean of a log-density. Three are right to its fifth derivative.
_POINTS = 3
# In standard deviations. A last step of Newton's that is this short leaves its square, which hardly moves the factor.
_NEAR_ENOUGH = 1e-3


class Predictors(NamedTuple):
    """The normal law of each column's linear predictor."""

    mean: Float[Array, "... q"]
    variance: Float[Array, "... q"]

    @classmethod
    def of(cls, law: Gaussian, loadings: Float[Array, "q m"], offsets: Float[Array, "... q"]) -> "Predictors":
        variance = vector_product(law.cov.ravel(), _squares(loadings).T)
        return cls(offsets + vector_product(law.mean, loadings.T), variance)

    def average(self, function: Callable[[Array], PyTree]) -> PyTree:
        """The mean of what a function gives for each column."""
        places, weights, _ = gauss_hermite(1, _POINTS)
        deviation = safe_sqrt(self.variance)
        found = [function(self.mean + float(place) * deviation) for place in places[:, 0]]
        return jax.tree.map(lambda *values: sum(map(jnp.multiply, weights.tolist(), values)), *found)

    def expansion(self, function: ByColumn) -> tuple[Array, Array, Array]:
        """The means of `with_derivatives`. A column that is not concave on average is given no curvature."""
        values, slopes, curvatures = self.average(lambda at: with_derivatives(function, at))
        return values, slopes, jnp.maximum(curvatures, 0)


def with_derivatives(function: ByColumn, at: Float[Array, "... q"]) -> tuple[Array, Array, Array]:
    """Each column's value, its slope, and its curvature negated."""

    def with_slope(at: Array) -> tuple[Array, Array]:
        return jax.jvp(function, (at,), (jnp.ones_like(at),))

    (value, slope), (_, bend) = jax.jvp(with_slope, (at,), (jnp.ones_like(at),))
    return value, slope, -bend


def stand_in(
    law: Gaussian,
    loadings: Float[Array, "q m"],
    offsets: Float[Array, " q"],
    log_densities: ByColumn,
    is_quadratic: bool,
) -> tuple[Potential, Float[Array, ""]]:
    """The Gaussian factor that stands in for the columns' density, and about that density's logarithm at its centre.

    Its logarithm has the same slope and curvature as theirs, on average over Laplace's approximation to the law
    times that density. A log-density that `is_quadratic` is its own stand-in, and its mode is one step away.
    """
    root, origin, squares = linalg.root(law.cov), jnp.zeros_like(law.mean), _squares(loadings)

    def of_state(values: Array, slopes: Array, curvatures: Array) -> tuple[Array, Array, Array]:
        return values.sum(), vector_product(slopes, loadings), vector_product(curvatures, squares).reshape(root.shape)

    def at(white: Array) -> tuple[Array, Array, Array]:
        predictors = offsets + vector_product(law.mean + matvec(root, white), loadings.T)
        return of_state(*with_derivatives(log_densities, predictors))

    def survey(white: Array) -> Surveyed:
        value, slope, information = at(white)
        precision = linalg.identity_like(root) + linalg.sandwich(root.T, information)
        return value - (white**2).sum() / 2, matvec(root.T, slope) - white, precision

    if is_quadratic:
        # Any centre would do but for rounding, and so it needs no derivative.
        _, gradient, precision = jax.lax.stop_gradient(survey(origin))
        value, slope, information = at(mode := matvec(linalg.inverse(precision), gradient))
    else:
        mode, (_, _, precision) = find_mode(survey, origin, _NEAR_ENOUGH)
        about = Gaussian(law.mean + matvec(root, mode), linalg.sandwich(root, linalg.inverse(precision)))
        value, slope, information = of_state(*Predictors.of(about, loadings, offsets).expansion(log_densities))
    centre, no_limit = law.mean + matvec(root, mode), jnp.full((), jnp.inf, root.dtype)
    return Potential(centre, slope, linalg.root(information).T, linalg.identity_like(root), no_limit), value


def divergence(product: Gaussian, potential: Potential, log_gain: Float[Array, "..."]) -> Float[Array, "..."]:
    """Kullback and Leibler's, of a law times a `stand_in` from that law. `multiply` gave the product and the gain."""
    gap = linalg.subtract(product.mean, potential.centre)
    variances = linalg.diagonal(linalg.sandwich(potential.loading, product.cov))
    squares = (matvec(potential.loading, gap) ** 2 + variances).sum(-1)
    return jnp.maximum((potential.slope * gap).sum(-1) - squares / 2 - log_gain, 0)


def _squares(loadings: Float[Array, "q m"]) -> Float[Array, "q m*m"]:
    return linalg.outer(loadings, loadings).reshape(len(loadings), -1)
