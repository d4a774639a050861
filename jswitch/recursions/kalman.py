"""One step of the pairwise Kalman filter and smoother, for a stack of hypotheses at once."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from jswitch.recursions import linalg
from jswitch.recursions.gaussian import LOG_TWO_PI, Gaussian, isolate
from jswitch.recursions.linalg import matmul, matvec, outer, sandwich


class LinearStep(NamedTuple):
    """`z = dynamics previous + offset + weights covariates + loading N(0, noise_cov)`.

    The loading keeps a classical model's two noises apart: added up, the smaller one would be lost to rounding.
    """

    dynamics: Float[Array, "... d n"]
    offset: Float[Array, "... d"]
    weights: Float[Array, "... d c"]
    loading: Float[Array, "... d r"]
    noise_cov: Float[Array, "... r r"]

    @property
    def cov(self) -> Float[Array, "... d d"]:
        return sandwich(self.loading, self.noise_cov)

    def mean(self, previous: Float[Array, "... n"], covariates: Float[Array, " c"]) -> Float[Array, "... d"]:
        mean = self.offset
        for matrix, vector in ((self.weights, covariates), (self.dynamics, previous)):
            mean = mean + matvec(matrix, vector) if vector.shape[-1] else mean
        return mean

    def carrying(self, size: int, reads_rest: bool) -> "LinearStep":
        """The step from the first `size` coordinates of z. The others, if it reads them, lead the covariates."""
        weights = linalg.block([[self.dynamics[..., size:], self.weights]]) if reads_rest else self.weights
        return self._replace(dynamics=self.dynamics[..., :size], weights=weights)


class Evidence(NamedTuple):
    covariates: Float[Array, " c"]
    values: Float[Array, " d"]  # finite everywhere
    seen: Bool[Array, " d"] | None  # None: every measured coordinate


class Layout(NamedTuple):
    """The first `carried` coordinates of z go on to the next step, and the `measured` ones may be seen."""

    carried: int
    measured: tuple[int, ...]


class _Law(NamedTuple):
    """A Gaussian as loadings on two independent sources: the previous state and the noise."""

    mean: Array
    on_previous: Array
    on_noise: Array


class Joint(NamedTuple):
    """The carried coordinates and, after them, the previous state, given the evidence."""

    law: _Law
    prior_cov: Array
    noise_cov: Array

    def cov(self, left: _Law, right: _Law) -> Array:
        cov = matmul(matmul(left.on_noise, self.noise_cov), right.on_noise.mT)
        if self.prior_cov.shape[-1]:
            cov = cov + matmul(matmul(left.on_previous, self.prior_cov), right.on_previous.mT)
        return cov

    def gaussian(self, law: _Law) -> Gaussian:
        """A sum of two squares (Joseph's form), which stays positive in single precision."""
        return Gaussian(law.mean, linalg.symmetric(self.cov(law, law)))

    def halves(self) -> tuple[_Law, _Law]:
        size = self.prior_cov.shape[-1]
        return _rows(self.law, [slice(size)]), _rows(self.law, [slice(size, None)])


def update(prior: Gaussian, step: LinearStep, evidence: Evidence, layout: Layout) -> tuple[Gaussian, Array]:
    """The carried coordinates given the evidence, and its log-density."""
    law = _Law(step.mean(prior.mean, evidence.covariates), step.dynamics, step.loading)
    joint, log_density = _condition(Joint(law, prior.cov, step.noise_cov), evidence, layout, [slice(layout.carried)])
    return joint.gaussian(joint.law), log_density


def look_back(prior: Gaussian, step: LinearStep, evidence: Evidence, layout: Layout) -> tuple[Joint, Array]:
    """`update`, keeping the previous state too."""
    size, dtype = layout.carried, prior.mean.dtype
    law = _Law(
        linalg.join([step.mean(prior.mean, evidence.covariates), prior.mean], -1, 1),
        linalg.block([[step.dynamics], [jnp.eye(size, dtype=dtype)]]),
        linalg.block([[step.loading], [jnp.zeros((size, step.loading.shape[-1]), dtype)]]),
    )
    kept = [slice(size), slice(step.offset.shape[-1], None)]
    return _condition(Joint(law, prior.cov, step.noise_cov), evidence, layout, kept)


def _condition(joint: Joint, evidence: Evidence, layout: Layout, kept: list[slice]) -> tuple[Joint, Array]:
    law, sources = joint.law, (joint.prior_cov, joint.noise_cov)

    def condition_on(law: _Law, index: int | Array) -> tuple[_Law, Array]:
        # The barrier stops XLA from redoing this update inside each product that reads it.
        return lax.optimization_barrier(_condition_on(law, *sources, evidence, index))

    many = len(layout.measured) > linalg.SMALL
    # A first row goes one coordinate at a time however many there are, since its vague prior would swamp the noise.
    if many and joint.prior_cov.shape[-1]:
        law, log_density = _condition_together(law, *sources, evidence, layout, kept)
        return joint._replace(law=law), log_density
    law, log_density = condition_on(law, layout.measured[0])
    if many:
        law, terms = lax.scan(condition_on, law, jnp.array(layout.measured[1:]))
        log_density += terms.sum(0)
    else:
        for index in layout.measured[1:]:
            law, term = condition_on(law, index)
            log_density += term
    return joint._replace(law=_rows(law, kept)), log_density


def _rows(law: _Law, slices: list[slice]) -> _Law:
    return _Law(
        jnp.concatenate([law.mean[..., rows] for rows in slices], -1),
        *(jnp.concatenate([loading[..., rows, :] for rows in slices], -2) for loading in law[1:]),
    )


def _condition_on(
    law: _Law, prior_cov: Array, noise_cov: Array, evidence: Evidence, index: int | Array
) -> tuple[_Law, Array]:
    previous, noise = law.on_previous[..., index, :], law.on_noise[..., index, :]
    column = matvec(law.on_noise, matvec(noise_cov, noise))
    if previous.shape[-1]:
        column = column + matvec(law.on_previous, matvec(prior_cov, previous))
    seen = True if evidence.seen is None else evidence.seen[index]
    certain = column[..., index] <= 0
    variance = jnp.where(certain, 1, column[..., index])
    residual = evidence.values[index] - law.mean[..., index]
    # A seen coordinate is set outright, so that it is left with no variance at all.
    itself = seen & (jnp.arange(column.shape[-1]) == index)
    gain = jnp.where(itself, 1, jnp.where(seen, column / variance[..., None], 0))
    law = _Law(
        jnp.where(itself, evidence.values[index], law.mean + gain * residual[..., None]),
        law.on_previous - outer(gain, previous),
        law.on_noise - outer(gain, noise),
    )
    log_density = jnp.where(certain, -jnp.inf, -0.5 * (residual**2 / variance + jnp.log(variance) + LOG_TWO_PI))
    return law, jnp.where(seen, log_density, 0)


def _condition_together(
    law: _Law, prior_cov: Array, noise_cov: Array, evidence: Evidence, layout: Layout, kept: list[slice]
) -> tuple[_Law, Array]:
    """All measured coordinates at once, through LAPACK."""
    index, positions = np.array(layout.measured), np.concatenate([np.arange(law.mean.shape[-1])[rows] for rows in kept])
    runs = np.split(index, np.flatnonzero(np.diff(index) > 1) + 1)
    (predicted, previous, noise), law = _rows(law, [slice(run[0], run[-1] + 1) for run in runs]), _rows(law, kept)
    values, seen = evidence.values[index], True if evidence.seen is None else evidence.seen[index]
    residual = jnp.where(seen, values - predicted, 0)

    # The noise's share does not depend on the prior, so XLA lifts it out of the loop.
    on_previous, on_noise = (linalg.block([[a], [b]]) for a, b in ((previous, law.on_previous), (noise, law.on_noise)))
    both = matmul(on_previous, matmul(prior_cov, previous.mT)) + matmul(on_noise, matmul(noise_cov, noise.mT))
    cov, cross = both[..., : len(index), :], jnp.where(seen, both[..., len(index) :, :], 0)
    cov = cov if evidence.seen is None else isolate(cov, evidence.seen[index])
    certain = (jnp.diagonal(cov, 0, -2, -1) <= 0).any(-1)
    cov = jnp.where(certain[..., None, None], jnp.eye(len(index), dtype=cov.dtype), cov)
    lower = jnp.linalg.cholesky(cov, symmetrize_input=False)
    white = linalg.solve_lower(lower, linalg.block([[residual[..., None], cross.mT]]))
    gain = linalg.solve_lower(lower, white[..., 1:], transpose=True).mT

    mean = law.mean + matvec(gain, residual)
    if (itself := positions[:, None] == index).any():
        known = (itself & seen).any(1)
        gain, mean = jnp.where(known[:, None], itself, gain), jnp.where(known, (itself * values).sum(1), mean)
    log_scales = jnp.where(seen, jnp.log(jnp.diagonal(lower, 0, -2, -1)) + LOG_TWO_PI / 2, 0)
    log_density = jnp.where(certain, -jnp.inf, -(0.5 * white[..., 0] ** 2 + log_scales).sum(-1))
    return _Law(mean, law.on_previous - matmul(gain, previous), law.on_noise - matmul(gain, noise)), log_density


def smooth_back(joint: Joint, smoothed: Gaussian) -> tuple[Gaussian, Array]:
    """The previous state given all the data, and its covariance with the current one, whose law is `smoothed`."""
    after, before = joint.halves()
    gain = matmul(joint.cov(before, after), linalg.inverse(joint.gaussian(after).cov))
    unexplained = _Law(
        before.mean + matvec(gain, smoothed.mean - after.mean),
        before.on_previous - matmul(gain, after.on_previous),
        before.on_noise - matmul(gain, after.on_noise),
    )
    cov = joint.cov(unexplained, unexplained) + sandwich(gain, smoothed.cov)
    return Gaussian(unexplained.mean, linalg.symmetric(cov)), matmul(gain, smoothed.cov)


def smooth_merged(joint: Joint, merged: Gaussian, smoothed: Gaussian) -> tuple[Gaussian, Gaussian, Array]:
    """`smooth_back` for a hypothesis that the filter mixed into `merged`: both states' laws, and their covariance.

    The hypothesis keeps as much of its own law as the future leaves open: all of it where `smoothed` is `merged`.
    """
    after, before = joint.halves()
    precisions = linalg.inverse(jnp.stack([merged.cov, merged.cov + smoothed.cov]))
    kept = 2 * matmul(smoothed.cov, precisions[1])
    rest = jnp.eye(kept.shape[-1], dtype=kept.dtype) - kept
    cov = linalg.symmetric(sandwich(kept, joint.gaussian(after).cov) + sandwich(rest, smoothed.cov))
    now = Gaussian(smoothed.mean + matvec(kept, after.mean - merged.mean), cov)
    earlier, cross_cov = smooth_back(joint, now)
    # The hypothesis's own gain would magnify its distance from the others wherever it has little noise.
    shift = matvec(joint.cov(before, after), matvec(precisions[0], smoothed.mean - merged.mean))
    return Gaussian(before.mean + shift, earlier.cov), now, cross_cov
