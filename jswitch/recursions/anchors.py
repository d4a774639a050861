"""Posterior linearisation: taking a function's line about where a smoother found the state."""

from collections.abc import Callable
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from jswitch.recursions import gaussian, linalg
from jswitch.recursions.collapse import Mixture
from jswitch.recursions.gaussian import Gaussian
from jswitch.recursions.linearizing import Line
from jswitch.recursions.scans import take

# How far a line's law moves from the filter's own to the smoothed one. What is left keeps a spread, and so a slope, in
# any direction that later rows pin down. A whole move is also too sure of itself where the first pass went astray.
_PULL = 0.9
# A sensor's new line is given up once it explains this much less of y than the filter's own. It goes by degrees, so
# that results stay continuous in the parameters.
_MOST_LOSS = 0.25


class Anchor(NamedTuple):
    """At each node, a smoothed law of the state about which to take a line, and how far to move towards it."""

    law: Gaussian
    pull: Float[Array, "..."]

    @classmethod
    def at(cls, smoothed: Mixture, filtered: Gaussian) -> Self:
        """A node that cannot occur has no smoothed law, and so no pull."""
        probs, law = smoothed
        return cls(gaussian.where(probs > 0, law, filtered), jnp.where(probs > 0, _PULL, 0 * probs))

    def pull_on(self, own: Gaussian) -> Gaussian:
        return _between(own, self.law, self.pull)

    def sensor_line(self, line_about: Callable[[Gaussian], Line], predicted: Gaussian) -> Line:
        """The line about the anchor, unless it tells less of the state than the one about the prediction.

        A reading at a sensor's limit pushes the state into the flat part. A line taken there has no slope, and would
        let the state drift back.
        """
        laws = jax.tree.map(lambda *both: jnp.stack(both), predicted, self.pull_on(predicted))
        lines = jax.vmap(line_about)(laws)
        own, anchored = jax.vmap(_explained, (0, None))(lines, predicted)
        loss = (own - anchored) / jnp.where(own > 0, own, 1)
        return _between(take(lines, 1), take(lines, 0), jnp.clip(loss / _MOST_LOSS, 0, 1))


class Anchors(NamedTuple):
    before: Anchor  # for the dynamics
    after: Anchor  # for the emission


def _explained(line: Line, law: Gaussian) -> Float[Array, ""]:
    """The share of each column's variance that the line puts down to the state, summed over the columns."""
    total = linalg.diagonal(line.step.move(law).cov)
    return ((total - linalg.diagonal(line.step.noise_cov)) / jnp.where(total > 0, total, 1)).sum()


def _between(start: PyTree, end: PyTree, share: Float[Array, "..."]) -> PyTree:
    return jax.tree.map(lambda start, end: (1 - share) * start + share * end, start, end)
