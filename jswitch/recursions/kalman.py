"""One step of the pairwise Kalman filter and smoother, for a stack of hypotheses at once."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from jswitch.recursions import lapack, linalg, tuning
from jswitch.recursions.gaussian import LOG_TWO_PI, UNITS_OF_ROUNDING, Affine, Gaussian, isolate
from jswitch.recursions.information import WhiteStep, inform
from jswitch.recursions.linalg import add, matmul, matvec, outer, sandwich, subtract
from jswitch.recursions.scans import take


class LinearStep(NamedTuple):
    """`z = dynamics previous + offset + weights covariates + loading N(0, noise_cov)`.

    Args:
        dynamics: `(d, d)`, or `(d, 0)` for row 0.
        offset: `(d,)`.
        weights: `(d, n)`, on the inputs.
        loading: `(d, r)`. It keeps a classical model's two noises apart: added up, the smaller would be rounded away.
        noise_cov: `(r, r)`.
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
            mean = add(mean, matvec(matrix, vector)) if vector.shape[-1] else mean
        return mean

    def _first_rows(self, count: int) -> Affine:
        """The step of the first coordinates, but for what the covariates add."""
        noise_cov = sandwich(self.loading[..., :count, :], self.noise_cov)
        return Affine(self.dynamics[..., :count, :], self.offset[..., :count], noise_cov)

    def last_rows(self, count: int) -> "LinearStep":
        dynamics, weights, loading = (matrix[..., -count:, :] for matrix in (self.dynamics, self.weights, self.loading))
        return LinearStep(dynamics, self.offset[..., -count:], weights, loading, self.noise_cov)

    def _through(self, matrix: Float[np.ndarray, "e d"]) -> "LinearStep":
        """The step to `matrix z`."""
        rows = jnp.asarray(matrix, self.offset.dtype)
        dynamics, weights, loading = (matmul(rows, part) for part in (self.dynamics, self.weights, self.loading))
        return LinearStep(dynamics, matvec(rows, self.offset), weights, loading, self.noise_cov)

    def carrying(self, size: int, reads_rest: bool) -> "LinearStep":
        """The step from the first `size` coordinates of z. The others, if it reads them, lead the covariates."""
        weights = linalg.block([[self.dynamics[..., size:], self.weights]]) if reads_rest else self.weights
        return self._replace(dynamics=self.dynamics[..., :size], weights=weights)


def observed_step(move: Affine, emission: Affine, weights: tuple[Array, Array] | None = None) -> LinearStep:
    """The step of (x, y) in which x moves, and y then reads the new x. `weights` are those of both on any inputs."""
    m, q = move.offset.shape[-1], emission.offset.shape[-1]
    on_x, on_y = weights or (move.offset[..., None][..., :0], emission.offset[..., None][..., :0])
    identity = jnp.eye(m + q, dtype=move.offset.dtype)
    lift = linalg.block([[identity[:m, :m]], [emission.dynamics]])
    return LinearStep(
        matmul(lift, move.dynamics),
        linalg.join([move.offset, emission.move_mean(move.offset)], -1, 1),
        linalg.block([[on_x], [matmul(emission.dynamics, on_x) + on_y]]),
        linalg.block([[lift, identity[:, m:]]]),
        linalg.block_diagonal(move.noise_cov, emission.noise_cov),
    )


class Evidence(NamedTuple):
    covariates: Float[Array, " c"]
    values: Float[Array, " d"]  # finite everywhere
    seen: Bool[Array, " d"] | None  # None: every measured coordinate


class Layout(NamedTuple):
    """The first `carried` coordinates of z go on to the next step, and the `measured` ones may be seen."""

    carried: int
    measured: tuple[int, ...]


class _Loadings(NamedTuple):
    """A Gaussian as loadings on two independent sources: the previous state and the noise."""

    mean: Array
    on_previous: Array
    on_noise: Array


class Joint(NamedTuple):
    """The carried coordinates and, after them, the previous state, given the evidence."""

    law: _Loadings
    prior_cov: Array
    noise_cov: Array
    rounding: Array | None = None  # of the carried coordinates, if the previous state is kept

    def cov(self, left: _Loadings, right: _Loadings) -> Array:
        cov = matmul(matmul(left.on_noise, self.noise_cov), right.on_noise.mT)
        if self.prior_cov.shape[-1]:
            cov = cov + matmul(matmul(left.on_previous, self.prior_cov), right.on_previous.mT)
        return cov

    def gaussian(self, law: _Loadings) -> Gaussian:
        """A sum of two squares (Joseph's form), which stays positive in single precision."""
        return Gaussian(law.mean, linalg.symmetric(self.cov(law, law)))

    def halves(self) -> tuple[_Loadings, _Loadings]:
        size = self.prior_cov.shape[-1]
        return _rows(self.law, [slice(size)]), _rows(self.law, [slice(size, None)])

    @property
    def current(self) -> Gaussian:
        """The law of the carried coordinates. One that varies only by rounding must not pass for evidence."""
        assert self.rounding is not None
        return self.gaussian(self.halves()[0])._beyond(self.rounding)


def update(prior: Gaussian, step: LinearStep | WhiteStep, evidence: Evidence, layout: Layout) -> tuple[Gaussian, Array]:
    """The carried coordinates given the evidence, and its log-density. A `WhiteStep` holds its own evidence."""
    if isinstance(step, WhiteStep):
        return inform(prior, step)[:2]
    law = _Loadings(step.mean(prior.mean, evidence.covariates), step.dynamics, step.loading)
    joint, log_density = _condition(Joint(law, prior.cov, step.noise_cov), evidence, layout, [slice(layout.carried)])
    return joint.gaussian(joint.law), log_density


def look_back(prior: Gaussian, step: LinearStep | WhiteStep, evidence: Evidence, layout: Layout) -> tuple[Joint, Array]:
    """`update`, keeping the previous state too."""
    if isinstance(step, WhiteStep):
        return _look_back_informed(prior, step)
    size, dtype = layout.carried, prior.mean.dtype
    law = _Loadings(
        linalg.join([step.mean(prior.mean, evidence.covariates), prior.mean], -1, 1),
        linalg.block([[step.dynamics], [jnp.eye(size, dtype=dtype)]]),
        linalg.block([[step.loading], [jnp.zeros((size, step.loading.shape[-1]), dtype)]]),
    )
    kept = [slice(size), slice(step.offset.shape[-1], None)]
    return _condition(Joint(law, prior.cov, step.noise_cov, rounding_of(prior, step, size)), evidence, layout, kept)


def _look_back_informed(prior: Gaussian, step: WhiteStep) -> tuple[Joint, Array]:
    """The observations' noise enters through their score, whose covariance given the state is the information."""
    (law, log_density, score), (dynamics, _, noise_cov) = inform(prior, step), step.move
    identity = linalg.identity_like(law.cov)
    kept = identity - matmul(law.cov, step.information)
    on_previous = matmul(kept, dynamics)
    gain = matmul(prior.cov, on_previous.mT)
    taken = matmul(gain, step.information)
    both = _Loadings(
        linalg.join([law.mean, prior.mean + matvec(gain, score)], -1, 1),
        linalg.block([[on_previous], [identity - matmul(taken, dynamics)]]),
        linalg.block([[kept, -law.cov], [-taken, -gain]]),
    )
    noises = linalg.block_diagonal(noise_cov, step.information)
    return Joint(both, prior.cov, noises, rounding_of(prior, step, law.mean.shape[-1])), log_density


def _condition(joint: Joint, evidence: Evidence, layout: Layout, kept: list[slice]) -> tuple[Joint, Array]:
    law, sources = joint.law, (joint.prior_cov, joint.noise_cov)
    if not layout.measured:
        return joint._replace(law=_rows(law, kept)), jnp.zeros_like(law.mean[..., 0])

    # Factored whole, the predicted covariance loses a small noise to rounding: in float32, and beside a vague prior.
    if len(layout.measured) > tuning.SMALL_MATRIX and joint.prior_cov.shape[-1] and law.mean.dtype == np.float64:
        law, log_density = _condition_together(law, *sources, evidence, layout, kept)
        return joint._replace(law=law), log_density

    def condition_on(index: int | Array, carry: tuple[_Loadings, Array | int]) -> tuple[_Loadings, Array | int]:
        # The barrier stops XLA from redoing this update inside each product that reads it.
        law, term = lax.optimization_barrier(_condition_on(carry[0], *sources, evidence, index))
        return law, carry[1] + term

    start: tuple[_Loadings, Array | int] = law, 0
    law, total = linalg.over_coordinates(condition_on, start, layout.measured)
    return joint._replace(law=_rows(law, kept)), jnp.asarray(total)


def _rows(law: _Loadings, slices: list[slice]) -> _Loadings:
    return _Loadings(
        jnp.concatenate([law.mean[..., rows] for rows in slices], -1),
        *(jnp.concatenate([loading[..., rows, :] for rows in slices], -2) for loading in law[1:]),
    )


def _condition_on(
    law: _Loadings, prior_cov: Array, noise_cov: Array, evidence: Evidence, index: int | Array
) -> tuple[_Loadings, Array]:
    previous, noise = law.on_previous[..., index, :], law.on_noise[..., index, :]
    column = matvec(law.on_noise, matvec(noise_cov, noise))
    if previous.shape[-1]:
        column = column + matvec(law.on_previous, matvec(prior_cov, previous))
    seen = True if evidence.seen is None else evidence.seen[index]
    certain = column[..., index] <= 0
    variance = jnp.where(certain, 1, column[..., index])
    residual = evidence.values[index] - law.mean[..., index]
    # A seen coordinate is set outright, so that it is left with no variance at all.
    itself = seen & (jnp.arange(column.shape[-1], dtype=np.int32) == index)
    gain = jnp.where(itself, 1, jnp.where(seen, column / variance[..., None], 0))
    law = _Loadings(
        jnp.where(itself, evidence.values[index], law.mean + gain * residual[..., None]),
        law.on_previous - outer(gain, previous),
        law.on_noise - outer(gain, noise),
    )
    log_density = jnp.where(certain, -jnp.inf, -0.5 * (residual**2 / variance + jnp.log(variance) + LOG_TWO_PI))
    return law, jnp.where(seen, log_density, 0)


def _condition_together(
    law: _Loadings, prior_cov: Array, noise_cov: Array, evidence: Evidence, layout: Layout, kept: list[slice]
) -> tuple[_Loadings, Array]:
    """All measured coordinates at once, through LAPACK."""
    index, positions = np.array(layout.measured), np.concatenate([np.arange(law.mean.shape[-1])[rows] for rows in kept])
    runs = np.split(index, np.flatnonzero(np.diff(index) > 1) + 1)
    (predicted, previous, noise), law = _rows(law, [slice(run[0], run[-1] + 1) for run in runs]), _rows(law, kept)
    values, seen = evidence.values[index], np.ones(len(index), bool) if evidence.seen is None else evidence.seen[index]
    residual = jnp.where(seen, subtract(values, predicted), 0)

    # The noise's share does not depend on the prior, so XLA lifts it out of the loop.
    on_previous, on_noise = (linalg.block([[a], [b]]) for a, b in ((previous, law.on_previous), (noise, law.on_noise)))
    both = matmul(on_previous, matmul(prior_cov, previous.mT)) + matmul(on_noise, matmul(noise_cov, noise.mT))
    cov, cross = both[..., : len(index), :], jnp.where(seen, both[..., len(index) :, :], 0)
    cov = cov if evidence.seen is None else isolate(cov, evidence.seen[index])
    certain = (linalg.diagonal(cov) <= 0).any(-1)
    cov = jnp.where(certain[..., None, None], jnp.eye(len(index), dtype=cov.dtype), cov)
    lower = lapack.cholesky(cov)
    white = lapack.solve_lower(lower, linalg.block([[residual[..., None], cross.mT]]))
    gain = lapack.solve_lower(lower, white[..., 1:], transpose=True).mT

    mean = law.mean + matvec(gain, residual)
    if (itself := positions[:, None] == index).any():
        known = (itself & seen[None]).any(1)
        gain, mean = (
            jnp.where(known[:, None], itself.astype(gain.dtype), gain),
            jnp.where(known, jnp.where(itself, values, 0).sum(1), mean),
        )
    log_scales = jnp.where(seen, jnp.log(linalg.diagonal(lower)) + LOG_TWO_PI / 2, 0)
    log_density = jnp.where(certain, -jnp.inf, -(0.5 * white[..., 0] ** 2 + log_scales).sum(-1))
    return _Loadings(mean, law.on_previous - matmul(gain, previous), law.on_noise - matmul(gain, noise)), log_density


class Reversal(NamedTuple):
    """The previous state given the current one: `before + gain (current - after) + N(0, noise_cov)`."""

    before: Float[Array, "... n"]
    after: Float[Array, "... n"]
    gain: Float[Array, "... n n"]
    noise_cov: Float[Array, "... n n"]

    def mean(self, current: Float[Array, "... n"]) -> Float[Array, "... n"]:
        return add(self.before, matvec(self.gain, subtract(current, self.after)))

    def covs(self, current: Float[Array, "... n n"]) -> tuple[Array, Array]:
        """From the current state's covariance: that of the previous state, and that between the two."""
        cross_cov = matmul(self.gain, current)
        return linalg.symmetric(self.noise_cov + matmul(cross_cov, self.gain.mT)), cross_cov

    def draw(self, current: Float[Array, " n"], noise: Float[Array, " n"]) -> Float[Array, "... n"]:
        return Gaussian(self.mean(current), linalg.symmetric(self.noise_cov)).draw(noise)


def rounding_of(prior: Gaussian, step: LinearStep | WhiteStep, size: int) -> Float[Array, "... n"]:
    """How far rounding can move each of the `size` coordinates that a step carries.

    A coordinate that is measured without noise is left with a variance of that order, and not of zero.
    """
    dynamics, offset, noise_cov = step.move if isinstance(step, WhiteStep) else step._first_rows(size)
    before = abs(prior.mean) + jnp.sqrt(abs(linalg.diagonal(prior.cov)))
    reach = add(matvec(abs(dynamics), before), abs(offset) + jnp.sqrt(abs(linalg.diagonal(noise_cov))))
    return lax.stop_gradient(UNITS_OF_ROUNDING * float(jnp.finfo(reach.dtype).eps) * reach)


def reverse(joint: Joint) -> Reversal:
    after, before = joint.halves()
    gain = matmul(joint.cov(before, after), linalg.inverse(joint.current.cov))
    unexplained = before._replace(
        on_previous=before.on_previous - matmul(gain, after.on_previous),
        on_noise=before.on_noise - matmul(gain, after.on_noise),
    )
    return Reversal(before.mean, after.mean, gain, joint.cov(unexplained, unexplained))


class Neighbours(NamedTuple):
    """The current state and the previous one, given the evidence so far."""

    law: Gaussian  # of the current state
    reversal: Reversal
    cross_cov: Float[Array, "... n n"]  # of the previous state with the current one

    @classmethod
    def of(cls, joint: Joint) -> "Neighbours":
        after, before = joint.halves()
        return cls(joint.current, reverse(joint), joint.cov(before, after))

    def given(self, law: Gaussian) -> "Neighbours":
        """With more evidence, which is of the current state alone and gives it this law."""
        reversal = self.reversal._replace(before=self.reversal.mean(law.mean), after=law.mean)
        return Neighbours(law, reversal, matmul(reversal.gain, law.cov))

    @property
    def previous(self) -> Gaussian:
        return Gaussian(self.reversal.before, self.reversal.covs(self.law.cov)[0])


def smooth_merged(both: Neighbours, merged: Gaussian, smoothed: Gaussian) -> tuple[Gaussian, Gaussian, Array]:
    """Kim's step back, for a hypothesis that the filter mixed into `merged`: both states' laws, and their covariance.

    The hypothesis keeps as much of its own law as the future leaves open: all of it where `smoothed` is `merged`.
    """
    merged, smoothed = take(merged, None), take(smoothed, None)
    precisions = linalg.inverse(jnp.stack([merged.cov, merged.cov + smoothed.cov]))
    kept = 2 * matmul(smoothed.cov, precisions[1])
    rest = linalg.identity_like(kept) - kept
    cov = linalg.symmetric(sandwich(kept, both.law.cov) + sandwich(rest, smoothed.cov))
    now = Gaussian(smoothed.mean + matvec(kept, both.law.mean - merged.mean), cov)
    earlier_cov, cross_cov = both.reversal.covs(cov)
    # The hypothesis's own gain would magnify its distance from the others wherever it has little noise.
    shift = matvec(both.cross_cov, matvec(precisions[0], smoothed.mean - merged.mean))
    return Gaussian(both.reversal.before + shift, earlier_cov), now, cross_cov
