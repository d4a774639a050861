"""Stacks of small Gaussians, and the affine maps between them."""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from jswitch.recursions import folds, linalg
from jswitch.recursions.linalg import add, matmul, matvec, outer, subtract

LOG_TWO_PI = math.log(2 * math.pi)
# In the last place, that the sums of one step may be off by.
UNITS_OF_ROUNDING = 10


class Gaussian(NamedTuple):
    """A normal law, or with leading axes a table of them.

    Args:
        mean: `(n,)`.
        cov: `(n, n)`.
    """

    mean: Float[Array, "... n"]
    cov: Float[Array, "... n n"]

    def part(self, index: slice) -> "Gaussian":
        return Gaussian(self.mean[..., index], self.cov[..., index, index])

    def _beyond(self, rounding: Float[Array, "... n"]) -> "Gaussian":
        """The law with no variance in each coordinate whose standard deviation is within its rounding error."""
        is_kept = subtract(linalg.diagonal(self.cov), rounding**2) > 0
        return self._replace(cov=jnp.where(is_kept[..., :, None] & is_kept[..., None, :], self.cov, 0))

    def draw(self, noise: Float[Array, " n"]) -> Float[Array, "... n"]:
        return add(self.mean, matvec(linalg.root(self.cov), noise))


class Affine(NamedTuple):
    """The step `new = dynamics old + offset + N(0, noise_cov)`, or with leading axes a table of them.

    Args:
        dynamics: `(m, n)`.
        offset: `(m,)`.
        noise_cov: `(m, m)`.
    """

    dynamics: Float[Array, "... m n"]
    offset: Float[Array, "... m"]
    noise_cov: Float[Array, "... m m"]

    def move_mean(self, mean: Float[Array, "... n"]) -> Float[Array, "... m"]:
        return add(matvec(self.dynamics, mean), self.offset)

    def move_cov(self, cov: Float[Array, "... n n"]) -> Float[Array, "... m m"]:
        return add(linalg.sandwich(self.dynamics, cov), self.noise_cov)

    def move(self, law: Gaussian) -> Gaussian:
        return Gaussian(self.move_mean(law.mean), self.move_cov(law.cov))


def certain(value: Float[Array, "... n"]) -> Gaussian:
    return Gaussian(value, jnp.zeros(value.shape + value.shape[-1:], value.dtype))


def where(flags: Bool[Array, "..."], chosen: Gaussian, otherwise: Gaussian) -> Gaussian:
    """For each law of a stack, the one or the other."""
    return Gaussian(
        jnp.where(flags[..., None], chosen.mean, otherwise.mean),
        jnp.where(flags[..., None, None], chosen.cov, otherwise.cov),
    )


def isolate(cov: Float[Array, "... n n"], seen: Bool[Array, "... n"]) -> Float[Array, "... n n"]:
    """Turn the unseen coordinates into independent standard normals, which condition nothing."""
    return jnp.where(seen[..., :, None] & seen[..., None, :], cov, jnp.eye(cov.shape[-1], dtype=cov.dtype))


def whitener(cov: Float[Array, "... n n"]) -> tuple[Float[Array, "... n n"], Float[Array, "... n"]]:
    """The matrix that makes `N(0, cov)` standard, and each coordinate's log-density at zero: `-inf` if singular."""
    factors = linalg.ldl(cov)
    singular = factors.pivots == 0
    pivots = jnp.where(singular, 1, factors.pivots)
    return factors.inverse * lax.rsqrt(pivots)[..., None], jnp.where(
        singular, -jnp.inf, -(jnp.log(pivots) + LOG_TWO_PI) / 2
    )


def log_density(
    value: Float[Array, "... n"], law: Gaussian, seen: Bool[Array, " n"] | None = None
) -> Float[Array, "..."]:
    """The log-density of the seen coordinates of a value. The others may be NaN."""
    residual, cov = subtract(value if seen is None else jnp.where(seen, value, 0), law.mean), law.cov
    if seen is not None:
        residual, cov = jnp.where(seen, residual, 0), isolate(cov, seen)
    whiten, peaks = whitener(cov)
    peak = (peaks if seen is None else jnp.where(seen, peaks, 0)).sum(-1)
    return subtract(peak, (matvec(whiten, residual) ** 2).sum(-1) / 2)


def log_density_on_support(value: Float[Array, " n"], mean: Float[Array, " n"], factors: linalg.Factors) -> Array:
    """The log-density of a law that may be singular, up to a constant; and `-inf` where it cannot reach."""
    errors, is_null = matvec(factors.inverse, value - mean), factors.pivots == 0
    rounding = UNITS_OF_ROUNDING * jnp.finfo(value.dtype).eps * matvec(abs(factors.inverse), abs(value) + abs(mean))
    terms = -(errors**2 * factors.precisions + jnp.log(jnp.where(is_null, 1, factors.pivots))) / 2
    return jnp.where(is_null & (abs(errors) > rounding), -jnp.inf, terms).sum()


def regression_log_density(
    residual: Float[Array, "... n v"], cov: Float[Array, "... n n"]
) -> Callable[[list[Float[Array, "*rows _"]]], Float[Array, "..."]]:
    """From `parts` to the log-density of `residual @ (parts, 1)`. Over many rows, that is one matrix product."""
    whiten, peaks = whitener(cov)
    whitened, peak = matmul(whiten, residual), peaks.sum(-1)
    *lead, size, width = whitened.shape
    matrix = whitened.reshape(-1, size, width).T.reshape(width, -1)

    def log_density(parts: list[Array]) -> Array:
        rows, values = parts[0].shape[:-1], jnp.concatenate([*parts, jnp.ones_like(parts[0][..., :1])], -1)
        squares = folds.sum_of_squares(matmul(values.reshape(-1, width), matrix).reshape(*rows, size, -1))
        return lax.broadcast(peak, rows) - squares.reshape(*rows, *lead) / 2

    return log_density


def regress(cov: Float[Array, "... d d"], size: int) -> tuple[Array, Array]:
    """The gain and the residual covariance of the first `size` coordinates, given the others."""
    gain = matmul(cov[..., :size, size:], linalg.inverse(cov[..., size:, size:]))
    # Unlike `cov - gain cov'`, this form cannot lose its sign to cancellation.
    remainder = linalg.block([[jnp.eye(size, dtype=cov.dtype), -gain]])
    return gain, linalg.symmetric(linalg.sandwich(remainder, cov))


def condition(law: Gaussian, value: Float[Array, "... q"]) -> Gaussian:
    """The law of the leading coordinates, given that the last ones equal `value`."""
    size = law.mean.shape[-1] - value.shape[-1]
    gain, cov = regress(law.cov, size)
    return Gaussian(law.mean[..., :size] + matvec(gain, subtract(value, law.mean[..., size:])), cov)


def given_seen(law: Gaussian, value: Float[Array, " n"]) -> Gaussian:
    """The law of a vector, given its cells that are not NaN."""
    seen = ~jnp.isnan(value)
    gain = matmul(jnp.where(seen, law.cov, 0), linalg.inverse(isolate(law.cov, seen)))
    cov = law.cov - matmul(gain, law.cov)
    mean = law.mean + matvec(gain, jnp.where(seen, value, law.mean) - law.mean)
    return Gaussian(jnp.where(seen, value, mean), jnp.where(seen[:, None] | seen[None], 0, linalg.symmetric(cov)))


def merge(
    weights: Float[Array, "parts ..."],
    parts: Gaussian,
    total: Callable[[Array], Array] = lambda values: values.sum(0),
    spread: Callable[[Array], Array] = lambda values: values,
) -> Gaussian:
    """The mean and covariance of a mixture.

    By default the parts lie along the first axis. Otherwise `total` sums each mixture's parts, and `spread` hands a
    mixture's value back to each of them.
    """
    mean = total(weights[..., None] * parts.mean)
    # The second pass returns a value that all parts share to the last bit, so that its variance is exactly zero.
    mean += total(weights[..., None] * subtract(parts.mean, spread(mean)))
    gap = subtract(parts.mean, spread(mean))
    return Gaussian(mean, total(weights[..., None, None] * add(parts.cov, outer(gap, gap))))
