"""A Kalman step on every edge of a trellis, merged into one Gaussian a node.

On a trellis of one node this is the exact Kalman filter and smoother.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PyTree

from jswitch.recursions import kalman, regimes
from jswitch.recursions.gaussian import Gaussian, certain, merge
from jswitch.recursions.kalman import Evidence, Layout, LinearStep
from jswitch.recursions.logspace import normalize, share
from jswitch.recursions.paths import Path, pick
from jswitch.recursions.regimes import Weights
from jswitch.recursions.scans import append, map_steps, scan, take
from jswitch.recursions.trellis import Trellis


class Step(NamedTuple):
    weights: Weights  # all but the density of the evidence
    linear: LinearStep
    evidence: Evidence
    scored: Bool[Array, ""]  # whether that density counts
    present: Bool[Array, ""] | None = None  # None where there is no padding

    @property
    def applied(self) -> LinearStep:
        """Padding forgets the state, which would otherwise overflow there under explosive dynamics."""
        if self.present is None:
            return self.linear
        return self.linear._replace(dynamics=jnp.where(self.present, self.linear.dynamics, 0))


class Belief(NamedTuple):
    log_probs: Float[Array, "... nodes"]
    law: Gaussian


class Smoothed(NamedTuple):
    probs: Float[Array, "... nodes"]
    law: Gaussian


class Pair(NamedTuple):
    """Two neighbouring rows on each edge, given all the data."""

    probs: Float[Array, "edges nodes"]
    before: Gaussian
    after: Gaussian
    cross_cov: Float[Array, "edges nodes n n"]


class Collapse(NamedTuple):
    trellis: Trellis
    layout: Layout
    mix_first: bool = False  # the interacting multiple model filter: merge, then take one Kalman step a node

    def start(self, log_initial: Array, linear: LinearStep, evidence: Evidence, scored: Array) -> tuple[Belief, Array]:
        nothing = Gaussian(jnp.zeros(0, log_initial.dtype), jnp.zeros((0, 0), log_initial.dtype))
        law, log_density = kalman.update(nothing, linear, evidence, self.layout)
        log_probs, log_likelihood = normalize(log_initial + jnp.where(scored, log_density, 0))
        return Belief(log_probs, law), log_likelihood

    def _branch(self, update: Callable, law: Gaussian, step: Step) -> tuple[Any, Array]:
        """The Kalman step of every edge, and its log-density."""
        result, log_density = update(jax.tree.map(self.trellis.leaving, law), step.applied, step.evidence, self.layout)
        return result, jnp.where(step.scored, log_density, 0)

    def advance(self, belief: Belief, step: Step) -> tuple[Belief, Array, Array]:
        """The next belief, the step's log-likelihood, and the log-density on each edge."""
        if self.mix_first:
            origin, arriving = regimes.arrive(self.trellis, belief.log_probs, step.weights.total)
            prior = merge(origin, jax.tree.map(self.trellis.leaving, belief.law))
            law, log_density = kalman.update(prior, take(step.applied, 0), step.evidence, self.layout)
            log_density = jnp.where(step.scored, log_density, 0)[None]
            arriving += log_density[0]
        else:
            laws, log_density = self._branch(kalman.update, belief.law, step)
            if self.trellis.sources.size == 1:
                return Belief(belief.log_probs, take(laws, 0)), (step.weights.total + log_density)[0, 0], log_density
            origin, arriving = regimes.arrive(self.trellis, belief.log_probs, step.weights.total + log_density)
            law = merge(origin, laws)
        log_probs, log_likelihood = normalize(arriving)
        return Belief(log_probs, law), log_likelihood, log_density

    def retreat(self, later: Smoothed, step: Step, before: Belief, after: Gaussian) -> tuple[Smoothed, Pair]:
        """One step back. The edges' Kalman steps are done again, which is cheaper than storing them."""
        joint, log_density = self._branch(kalman.look_back, before.law, step)
        if self.trellis.sources.size == 1:
            earlier, cross_cov = kalman.smooth_back(joint, later.law)
            return Smoothed(later.probs, take(earlier, 0)), Pair(later.probs[None], earlier, later.law, cross_cov)
        earlier, now, cross_cov = kalman.smooth_merged(joint, after, later.law)
        edges = regimes.arrive(self.trellis, before.log_probs, step.weights.total + log_density)[0] * later.probs
        edges = share(edges, edges.sum())
        probs = self.trellis.sum_leaving(edges)
        law = merge(share(edges, self.trellis.leaving(probs)), earlier, self.trellis.sum_leaving, self.trellis.leaving)
        return Smoothed(probs, law), Pair(edges, earlier, now, cross_cov)

    def filter(self, belief: Belief, steps: Step) -> tuple[Belief, tuple[Belief, Array, Array]]:
        """The last belief, and what `advance` gives at each step."""

        def step(belief: Belief, inputs: Step) -> tuple[Belief, tuple[Belief, Array, Array]]:
            result = self.advance(belief, inputs)
            return result[0], result

        return scan(step, belief, steps)

    def smooth(
        self,
        beliefs: Belief,
        steps: Step,
        add: Callable[[PyTree, Pair, PyTree], PyTree] = lambda total, pair, extra: total,
        total: PyTree = None,
        extras: PyTree = None,
    ) -> tuple[Smoothed, PyTree]:
        """Smooth the beliefs of all rows, and fold `add` over the pairs of rows."""

        def step(carry: tuple[Smoothed, PyTree], inputs: tuple) -> tuple[tuple[Smoothed, PyTree], Smoothed]:
            (later, total), (*arguments, extra) = carry, inputs
            earlier, pair = self.retreat(later, *arguments)
            return (earlier, add(total, pair, extra)), earlier

        last = Smoothed(jnp.exp(beliefs.log_probs[-1]), take(beliefs.law, -1))
        inputs = steps, take(beliefs, slice(-1)), take(beliefs.law, slice(1, None)), extras
        (_, total), earlier = scan(step, (last, total), inputs, reverse=True)
        return append(earlier, last), total

    def draw(self, beliefs: Belief, steps: Step, noises: Float[Array, "time n"]) -> Float[Array, "time n"]:
        """On a single path, draw the last state, then each earlier one given the next."""

        def step(state: Array, inputs: tuple[Step, Gaussian, Array]) -> tuple[Array, Array]:
            step, before, noise = inputs
            joint, _ = self._branch(kalman.look_back, before, step)
            earlier = kalman.smooth_back(joint, certain(state))[0].draw(noise)[0, 0]
            return earlier, earlier

        last = take(beliefs.law, (-1, 0)).draw(noises[-1])
        inputs = steps, take(beliefs.law, slice(-1)), noises[:-1]
        return append(scan(step, last, inputs, reverse=True)[1], last)


def along(steps: Step, path: Path) -> Step:
    """The steps of one path, for the trellis of one node."""

    def on_path(inputs: tuple[Step, Array, Array]) -> tuple[Weights, LinearStep]:
        step, edge, node = inputs
        return jax.tree.map(lambda values: pick(values, edge, node)[None, None], (step.weights, step.linear))

    weights, linear = map_steps(on_path, (steps, path.edges, path.nodes[1:]))
    return steps._replace(weights=weights, linear=linear)
