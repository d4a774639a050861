"""The state's mean and covariance given each node, for models where regimes and observations form a Markov chain."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jswitch.recursions import linalg
from jswitch.recursions.gaussian import Affine, Gaussian
from jswitch.recursions.linalg import matmul, matvec, outer
from jswitch.recursions.scans import Present, history, parallel_affine, prepend
from jswitch.recursions.trellis import Trellis


class Companion(NamedTuple):
    """An affine step on the last few states, newest first, that shifts them and never forms its square matrix."""

    dynamics: Float[Array, "... m n"]
    offset: Float[Array, "... m"]
    noise_cov: Float[Array, "... m m"]

    def move_mean(self, mean: Float[Array, "... n"]) -> Float[Array, "... n"]:
        kept = mean.shape[-1] - self.offset.shape[-1]
        return linalg.join([matvec(self.dynamics, mean) + self.offset, mean[..., :kept]], -1, 1)

    def move_cov(self, cov: Float[Array, "... n n"]) -> Float[Array, "... n n"]:
        kept = cov.shape[-1] - self.offset.shape[-1]
        cross = matmul(self.dynamics, cov)
        newest = matmul(cross, self.dynamics.mT) + self.noise_cov
        return linalg.block([[newest, cross[..., :kept]], [cross[..., :kept].mT, cov[..., :kept, :kept]]])


StateStep = Affine | Companion


class Moments(NamedTuple):
    mean: Float[Array, "... nodes n"]
    cov: Float[Array, "... nodes n n"] | None

    @property
    def law(self) -> Gaussian:
        assert self.cov is not None
        return Gaussian(self.mean, self.cov)

    def head(self, size: int) -> "Moments":
        return Moments(self.mean[..., :size], None if self.cov is None else self.cov[..., :size, :size])


def _mean(trellis: Trellis, mean: Array, origin: Array, step: StateStep) -> Array:
    return (origin[..., None] * step.move_mean(trellis.leaving(mean))).sum(0)


def _cov(trellis: Trellis, cov: Array, origin: Array, step: StateStep, before: Array, after: Array) -> Array:
    # Centred on the new mean: a raw second moment would lose every digit when the state is far from zero.
    gap = step.move_mean(trellis.leaving(before)) - after[None]
    return (origin[..., None, None] * (step.move_cov(trellis.leaving(cov)) + outer(gap, gap))).sum(0)


def advance(trellis: Trellis, moments: Moments, origin: Float[Array, "edges nodes"], step: StateStep) -> Moments:
    mean = _mean(trellis, moments.mean, origin, step)
    return Moments(mean, None if moments.cov is None else _cov(trellis, moments.cov, origin, step, moments.mean, mean))


def run(
    trellis: Trellis,
    start: Moments,
    origins: Float[Array, "steps edges nodes"],
    steps: StateStep,
    present: Present,
    parallel: bool = False,
) -> tuple[Moments, Moments]:
    """The last moments in full, and those of the newest state at each step."""
    size = steps.offset.shape[-1]
    if not parallel:
        return history(
            lambda moments, inputs: (advance(trellis, moments, *inputs), None),
            start,
            (origins, steps),
            present,
            keep=lambda moments: moments.head(size),
        )[:2]

    means = parallel_affine(lambda mean, inputs: _mean(trellis, mean, *inputs), start.mean, (origins, steps), present)
    covs = None
    if start.cov is not None:
        inputs = origins, steps, prepend(start.mean, means[:-1]), means
        covs = parallel_affine(lambda cov, inputs: _cov(trellis, cov, *inputs), start.cov, inputs, present)
    return Moments(means[-1], None if covs is None else covs[-1]), Moments(means, covs).head(size)


def fixed_point(trellis: Trellis, origin: Float[Array, "edges nodes"], step: Affine) -> Gaussian:
    """The moments that a step leaves unchanged. They are a stationary law only if the step is stable."""

    def solve(function: Callable[[Array], Array], *shape: int) -> Array:
        zero = jnp.zeros((trellis.num_nodes, *shape), origin.dtype)
        matrix = jnp.eye(zero.size, dtype=zero.dtype) - jax.jacfwd(function)(zero).reshape(zero.size, zero.size)
        return jnp.linalg.solve(matrix, function(zero).ravel()).reshape(zero.shape)

    size = step.offset.shape[-1]
    mean = solve(lambda mean: _mean(trellis, mean, origin, step), size)
    return Gaussian(mean, linalg.symmetric(solve(lambda cov: _cov(trellis, cov, origin, step, mean, mean), size, size)))
