"""The moments of a Gaussian law times a factor that is not Gaussian, such as the density of a count.

Newton's method finds the product's mode, and its curvature there gives Laplace's approximation. A rule of quadrature
about that Gaussian then corrects it.
"""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jswitch.recursions import linalg
from jswitch.recursions.gaussian import Affine, Gaussian
from jswitch.recursions.linalg import matmul, matvec
from jswitch.recursions.linearizing import gauss_hermite
from jswitch.recursions.logspace import as_shift, softmax
from jswitch.recursions.modes import find_mode, traced_once
from jswitch.recursions.scans import select
from jswitch.recursions.spectral import clip_eigenvalues

LogFunction = Callable[[Float[Array, " n"]], Float[Array, ""]]
# From a log-factor that is small, the origin at which it is zero, and whether it may have a kink there: the moments of
# a standard normal law times that factor, and the logarithm of their integral.
Integrator = Callable[[LogFunction, Float[Array, " n"], bool], tuple[Gaussian, Float[Array, ""]]]

# Where the factor is not log-concave, the points keep at least this share of the law's own precision.
_LEAST_PRECISION = 0.5
# Quadrature corrects Laplace's approximation only while rounding moves a log-density by less than this.
_MOST_ROUNDING = 0.01
# At a kink, the width is read from the fall this many widths away, and that so many times.
_WIDTHS_AWAY, _WIDTH_ROUNDS = 2.0, 4


def tilt(
    law: Gaussian, log_factor: LogFunction, integrate: Integrator, is_smooth: bool = True
) -> tuple[Gaussian, Float[Array, ""]]:
    """The moments of the law times the factor, and the logarithm of their integral."""
    root, origin = linalg.root(law.cov), jnp.zeros_like(law.mean)

    def of_white(white: Array) -> Array:
        return log_factor(law.mean + matvec(root, white)) - (white**2).sum() / 2

    log_product = traced_once(of_white, origin)
    mode, (top, _, precision) = find_mode(functools.partial(_survey, log_product), origin)
    spread = _spread(precision) if is_smooth else _by_falls(log_product, mode, _spread(precision))
    # Past a hard threshold the factor is zero, with no slope to climb. The law's own points may still reach over it.
    top = jnp.where(top == -jnp.inf, 0, top)
    # Beside the huge logarithm of a wild row, the differences between points would be nothing but rounding.
    has_digits = abs(top) * jnp.finfo(top.dtype).eps < _MOST_ROUNDING

    def log_rest(place: Array) -> Array:
        return jnp.where(has_digits, log_product(mode + matvec(spread, place)) - top + (place**2).sum() / 2, 0)

    found, log_total = integrate(log_rest, origin, not is_smooth)
    found = select(log_total == -jnp.inf, _standard(origin), found)
    to_state = Affine(matmul(root, spread), law.mean + matvec(root, mode), jnp.zeros_like(root))
    mean, cov = to_state.move(found)
    return Gaussian(mean, linalg.symmetric(cov)), top + log_total + jnp.log(linalg.diagonal(spread)).sum()


def at_the_mode(log_factor: LogFunction, origin: Float[Array, " n"], split: bool) -> tuple[Gaussian, Array]:
    """The `Integrator` that leaves Laplace's approximation as it is."""
    return _standard(origin), log_factor(origin)


def on_a_grid(count: int, log_factor: LogFunction, origin: Float[Array, " n"], split: bool) -> tuple[Gaussian, Array]:
    """The `Integrator` with `count ** n` points."""
    places, weights, _ = gauss_hermite(len(origin), count, split).astype(origin.dtype)
    shares, log_total = softmax(jnp.log(weights) + jax.vmap(log_factor)(places), 0)
    mean = (shares[:, None] * places).sum(0)
    gaps = places - mean[None]
    return Gaussian(mean, linalg.sum_of_outers(gaps, shares[:, None] * gaps)), log_total


def along_each_axis(count: int, log_factor: LogFunction, origin: Array, split: bool) -> tuple[Gaussian, Array]:
    """The `Integrator` with `count * n` points, which takes the factor as a product of one for each axis."""
    size, (places, weights, _) = len(origin), gauss_hermite(1, count, split).astype(origin.dtype)
    logs = jax.vmap(jax.vmap(log_factor))(jnp.eye(size, dtype=origin.dtype)[:, None] * places[None])
    # If the factor is zero at the origin, it stays so along each axis that it does not read.
    is_zero = (logs == -jnp.inf).all(1, keepdims=True)
    shares, log_totals = softmax(jnp.log(weights)[None] + jnp.where(is_zero & ~is_zero.all(), 0, logs), 1)
    mean = (shares * places.T).sum(1)
    variances = (shares * (places.T - mean[:, None]) ** 2).sum(1)
    return Gaussian(mean, linalg.from_diagonal(variances)), log_totals.sum()


def _standard(origin: Float[Array, " n"]) -> Gaussian:
    return Gaussian(origin, jnp.eye(len(origin), dtype=origin.dtype))


def _survey(height: LogFunction, place: Array) -> tuple[Array, Array, Array]:
    def slope(place: Array) -> tuple[Array, tuple[Array, Array]]:
        value, gradient = jax.value_and_grad(height)(place)
        return gradient, (value, gradient)

    hessian, (value, gradient) = jax.jacfwd(slope, has_aux=True)(place)
    return value, gradient, -hessian


def _spread(precision: Float[Array, "n n"]) -> Float[Array, "n n"]:
    """The lower root of the inverse. A factor that reads only the first coordinates then varies along as few axes."""
    _, inverse, pivots = linalg.ldl(clip_eigenvalues(precision, _LEAST_PRECISION, np.inf)[::-1, ::-1])
    # No pivot is under the least eigenvalue, but for rounding.
    return (inverse * lax.rsqrt(jnp.where(pivots == 0, 1, pivots))[:, None]).mT[::-1, ::-1]


def _by_falls(height: LogFunction, mode: Float[Array, " n"], spread: Float[Array, "n n"]) -> Float[Array, "n n"]:
    """At a kink the curvature says nothing of the width, so each axis is scaled until the fall along it is normal."""
    top, normal_fall = as_shift(height(mode)), _WIDTHS_AWAY**2 / 2

    def rescale(spread: Array, _: None) -> tuple[Array, None]:
        places = mode[None, None] + _WIDTHS_AWAY * jnp.stack([spread.mT, -spread.mT])
        falls = (top - jax.vmap(jax.vmap(height))(places)).mean(0) / normal_fall
        # Past the edge of a support the fall is infinite, and a second mode can make it negative.
        return spread * lax.rsqrt(jnp.clip(falls, 1 / 4, 100))[None], None

    return lax.scan(rescale, spread, length=_WIDTH_ROUNDS)[0]
