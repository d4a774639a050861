"""The Kalman smoother along one known path, with the covariances between neighbouring rows that EM needs.

The gains depend only on the filter, so they are computed for all steps at once, and the loop is a bare affine step.
"""

import jax.numpy as jnp

from jswitch.recursions import kalman, linalg
from jswitch.recursions.collapse import Belief, Pair, Step
from jswitch.recursions.gaussian import Affine, Gaussian, certain
from jswitch.recursions.kalman import Layout
from jswitch.recursions.scans import append, map_steps, scan, take


def smooth_path(layout: Layout, beliefs: Belief, steps: Step) -> tuple[Gaussian, Pair]:
    """The law of every row, and of every pair of rows, with no axes for edges or nodes."""
    filtered = take(beliefs.law, (slice(None), 0))

    def backward_step(inputs: tuple[Gaussian, Step]) -> Affine:
        """The previous state given the current one, both measured from their filtered means."""
        before, step = inputs
        joint, _ = kalman.look_back(before, take(step.applied, (0, 0)), step.evidence, layout)
        after = joint.gaussian(joint.halves()[0])
        given_mean, _ = kalman.smooth_back(joint, certain(after.mean))
        gain = kalman.smooth_back(joint, Gaussian(after.mean, jnp.eye(layout.carried, dtype=after.cov.dtype)))[1]
        return Affine(gain, given_mean.mean - before.mean, given_mean.cov)

    def retreat(later: Gaussian, step: Affine) -> tuple[Gaussian, Gaussian]:
        earlier = step.move(later)
        return earlier, earlier

    backward = map_steps(backward_step, (take(filtered, slice(-1)), steps))
    last = Gaussian(jnp.zeros_like(filtered.mean[-1]), filtered.cov[-1])
    change = append(scan(retreat, last, backward, reverse=True)[1], last)
    law = Gaussian(filtered.mean + change.mean, linalg.symmetric(change.cov))
    before, after = take(law, slice(-1)), take(law, slice(1, None))
    return law, Pair(
        jnp.ones(len(before.mean), law.mean.dtype), before, after, linalg.matmul(backward.dynamics, after.cov)
    )
