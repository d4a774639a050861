"""The Kalman filter and smoother of one regime whose matrices never change.

The covariances then do not depend on the data, and often reach a fixed point. Once they are there to rounding, the
rest of the series needs only its means.
"""

import functools

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PyTree

from jswitch.compiling import anywhere
from jswitch.recursions import kalman, linalg
from jswitch.recursions.collapse import Belief, KalmanStep, MergingFilter, Mixture
from jswitch.recursions.gaussian import Gaussian
from jswitch.recursions.path_smoother import smooth_path
from jswitch.recursions.scans import History, Present, cond, count_steps, history, map_steps, prepend, take, zero_absent

# How many steps are always taken in full.
_DOUBLINGS = 7
_HEAD = 2**_DOUBLINGS


def applies(recursion: MergingFilter, steps: KalmanStep) -> bool:
    return recursion.trellis.sources.size == 1 and not recursion.mix_first and count_steps(steps) >= 4 * _HEAD


def _split(steps: PyTree) -> tuple[PyTree, PyTree]:
    def part(rows: slice) -> PyTree:
        return jax.tree.map(lambda leaf: leaf if len(leaf) == 1 else leaf[rows], steps)

    return part(slice(_HEAD)), part(slice(_HEAD, None))


def _join(head: PyTree, tail: PyTree) -> PyTree:
    return jax.tree.map(lambda *parts: jnp.concatenate(parts), head, tail)


def _update(
    recursion: MergingFilter, cov: Array, mean: Array, step: KalmanStep
) -> tuple[Float[Array, " m"], Float[Array, ""]]:
    law, log_density = kalman.update(Gaussian(mean, cov), take(step.linear, (0, 0)), step.evidence, recursion.layout)
    return law.mean, jnp.where(step.scored, log_density, 0)


def _state_of(
    recursion: MergingFilter, law: Gaussian, steps: KalmanStep
) -> tuple[Float[Array, "m m"], Bool[Array, ""]]:
    """What moves the filter's mean after the last of these laws, and whether their covariance is still changing.

    The filter must also have forgotten its start, or a derivative would not have settled with the value.
    """
    dynamics = jax.jacfwd(lambda mean: _update(recursion, law.cov[-1, 0], mean, take(steps, 0))[0])(law.mean[-1, 0])
    (before, cov), power = jax.lax.stop_gradient((law.cov[-2:, 0], dynamics))
    sizes, eps = jnp.sqrt(linalg.diagonal(cov)), jnp.finfo(cov.dtype).eps
    for _ in range(_DOUBLINGS):
        power = linalg.matmul(power, power)
    is_still = abs(cov - before) <= 100 * eps * linalg.outer(sizes, sizes)
    return dynamics, anywhere(~(is_still & (abs(power) * sizes[None] <= eps**0.5 * sizes[:, None])))


def filter(recursion: MergingFilter, belief: Belief, steps: KalmanStep, present: Present) -> History[Belief]:
    first, (steps, present) = _split((steps, present))
    head = recursion.filter(belief, *first)
    log_probs, (mean, cov) = head.last

    update, (dynamics, is_moving) = (
        functools.partial(_update, recursion, cov[0]),
        _state_of(recursion, head.carries.law, steps),
    )

    def by_means() -> History[Belief]:
        offsets = map_steps(lambda step: update(jnp.zeros_like(mean[0]), step)[0], steps)
        last, means, _ = history(
            lambda now, offset: (linalg.matvec(dynamics, now) + offset, None), mean[0], offsets, present
        )
        densities = map_steps(lambda inputs: update(*inputs)[1], (prepend(mean[0], means[:-1]), steps))
        results = zero_absent((steps.weights.total[:, 0, 0] + densities, densities[:, None, None]), present)
        constant = [jnp.broadcast_to(values, (len(means), *values.shape)) for values in (log_probs, cov)]
        beliefs = Belief(constant[0], Gaussian(means[:, None], constant[1]))
        return History(Belief(log_probs, Gaussian(last[None], cov)), beliefs, results)

    tail = cond(is_moving, jax.checkpoint(lambda: recursion.filter(head.last, steps, present)), by_means)
    return History(tail.last, *_join(head[1:], tail[1:]))


def smooth(recursion: MergingFilter, beliefs: Belief, steps: KalmanStep, present: Present) -> Mixture:
    first, (steps, present) = _split((steps, present))
    early, late = take(beliefs, slice(_HEAD + 1)), take(beliefs, slice(_HEAD, None))

    def by_one_gain() -> Mixture:
        law = smooth_path(
            recursion.layout, late._replace(law=Gaussian(late.law.mean, late.law.cov[:1])), steps, present
        )[0]
        return Mixture(jnp.exp(late.log_probs), take(law, (slice(None), None)))

    is_moving = _state_of(recursion, early.law, steps)[1]
    tail = cond(is_moving, lambda: recursion.smooth(late, steps, present), by_one_gain)
    head = recursion.smooth(early, first[0], first[1], last=take(tail, 0))
    return _join(take(head, slice(-1)), tail)
