"""The Kalman smoother along one known path, with the covariances between neighbouring rows that EM needs.

The gains depend only on the filter, so they are computed for all steps at once, and the loop is a bare affine step.
"""

import jax.numpy as jnp

from jswitch.recursions import kalman, linalg
from jswitch.recursions.collapse import Belief, KalmanStep, Pair
from jswitch.recursions.gaussian import Affine, Gaussian
from jswitch.recursions.kalman import Layout
from jswitch.recursions.scans import Present, append, history, map_steps, take


def smooth_path(layout: Layout, beliefs: Belief, steps: KalmanStep, present: Present) -> tuple[Gaussian, Pair]:
    """The law of every row, and of every pair of rows, with no axes for edges or nodes.

    The beliefs may have a single covariance for all rows.
    """
    filtered = take(beliefs.law, (slice(None), 0))

    def backward_step(inputs: tuple[Gaussian, KalmanStep]) -> Affine:
        """The previous state given the current one, both measured from their filtered means."""
        before, step = inputs
        joint, _ = kalman.look_back(before, take(step.linear, (0, 0)), step.evidence, layout)
        reversal = kalman.reverse(joint)
        return Affine(reversal.gain, reversal.before - before.mean, reversal.noise_cov)

    earlier = Gaussian(filtered.mean[:-1], filtered.cov[: max(len(filtered.cov) - 1, 1)])
    backward = map_steps(backward_step, (earlier, steps))
    last = Gaussian(jnp.zeros_like(filtered.mean[-1]), filtered.cov[-1])
    changes = history(lambda later, step: (step.move(later), None), last, backward, present, reverse=True).carries
    change = append(changes, last)
    law = Gaussian(filtered.mean + change.mean, linalg.symmetric(change.cov))
    before, after = take(law, slice(-1)), take(law, slice(1, None))
    return law, Pair(
        jnp.ones(len(before.mean), law.mean.dtype), before, after, linalg.matmul(backward.dynamics, after.cov)
    )
