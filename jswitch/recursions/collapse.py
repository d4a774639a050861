"""A Kalman step on every edge of a trellis, merged into one Gaussian a node.

On a trellis of one node this is the exact Kalman filter and smoother.
"""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PyTree

from jswitch.recursions import gates, kalman, regimes
from jswitch.recursions.gaussian import Gaussian, merge
from jswitch.recursions.kalman import Evidence, Layout, LinearStep, Neighbours
from jswitch.recursions.logspace import normalize, share
from jswitch.recursions.paths import Path, pick
from jswitch.recursions.potentials import Potential, multiply
from jswitch.recursions.regimes import Weights
from jswitch.recursions.scans import History, Present, append, history, last_row, map_steps, take
from jswitch.recursions.trellis import Trellis

Updated = TypeVar("Updated", Gaussian, kalman.Joint)


class KalmanStep(NamedTuple):
    weights: Weights  # all but the density of the evidence
    linear: PyTree  # a `LinearStep`, or a `WhiteStep`
    evidence: Evidence
    scored: Bool[Array, ""]  # whether that density counts
    # What stands in for the factors that are not Gaussian: one of the state before the step, and one of that after it.
    on_previous: Potential | None = None
    on_current: Potential | None = None
    # The last state's weights on the log-odds of the moves, which are then those at a state of zero.
    gates: Float[Array, "edges nodes n"] | None = None

    def past_gates(self, log_moves: Array, potential: Potential) -> "KalmanStep":
        """The step with the result of `through_gates` in place of its gates."""
        return self._replace(
            weights=dataclasses.replace(self.weights, moves=log_moves), on_previous=potential, gates=None
        )


class Belief(NamedTuple):
    """What a filter knows once a row is seen.

    Args:
        log_probs: `(K,)`, of each regime.
        law: The `Gaussian` of the state given each regime. With no state, its mean is `(K, 0)`.
    """

    log_probs: Float[Array, "... nodes"]
    law: Gaussian


class Mixture(NamedTuple):
    """The law of a row given all the data.

    Args:
        probs: `(K,)`, of each regime.
        law: The `Gaussian` of the state given each regime.
    """

    probs: Float[Array, "... nodes"]
    law: Gaussian


class Pair(NamedTuple):
    """The law of two neighbouring rows given all the data, for each move `[from, to]` between them.

    Args:
        probs: `(K, K)`.
        before: The `Gaussian` of the earlier state.
        after: That of the later state.
        cross_cov: The covariance of the earlier state with the later one.
    """

    probs: Float[Array, "edges nodes"]
    before: Gaussian
    after: Gaussian
    cross_cov: Float[Array, "edges nodes n n"]


class MergingFilter(NamedTuple):
    trellis: Trellis
    layout: Layout
    mix_first: bool = False  # the interacting multiple model filter: merge, then take one Kalman step a node

    def start(self, log_initial: Array, linear: LinearStep, evidence: Evidence, scored: Array) -> tuple[Belief, Array]:
        nothing = Gaussian(jnp.zeros(0, log_initial.dtype), jnp.zeros((0, 0), log_initial.dtype))
        law, log_density = kalman.update(nothing, linear, evidence, self.layout)
        log_probs, log_likelihood = normalize(log_initial + jnp.where(scored, log_density, 0))
        return Belief(log_probs, law), log_likelihood

    def ungated(self, belief: Belief, step: KalmanStep) -> KalmanStep:
        """The step with stand-ins for any gates, which suit this belief. The other methods take only such steps."""
        if step.gates is None:
            return step
        return step.past_gates(*through_gates(self.trellis, belief.law, step.weights.moves, step.gates))

    def leaving(self, law: Gaussian, step: KalmanStep) -> tuple[Gaussian, Array | int]:
        """From a law at each node, that given each move out of it, and the log-weight which that has gained."""
        return _times(jax.tree.map(self.trellis.leaving, law), step.on_previous)

    def _branch(
        self, update: Callable[..., tuple[Updated, Array]], law: Gaussian, step: KalmanStep
    ) -> tuple[Updated, Array]:
        before, log_gain = self.leaving(law, step)
        result, log_density = update(before, step.linear, step.evidence, self.layout)
        return result, jnp.where(step.scored, log_density, 0) + log_gain

    def branch(self, law: Gaussian, step: KalmanStep) -> tuple[Gaussian, Float[Array, "#edges nodes"]]:
        """From a law at each node, the law after the step on every edge, and that step's log-density."""
        laws, log_density = self._branch(kalman.update, law, step)
        laws, log_gain = _times(laws, step.on_current)
        return laws, log_density + log_gain

    def rounding(self, law: Gaussian, step: KalmanStep) -> Float[Array, "nodes n"]:
        """How far rounding can move each coordinate at each node, in the step from a law at each node."""
        return kalman.rounding_of(jax.tree.map(self.trellis.leaving, law), step.linear, self.layout.carried).max(0)

    def look_back(self, law: Gaussian, step: KalmanStep) -> tuple[Neighbours, Float[Array, "#edges nodes"]]:
        """`branch`, keeping the previous state too."""
        joint, log_density = self._branch(kalman.look_back, law, step)
        both = Neighbours.of(joint)
        if step.on_current is None:
            return both, log_density
        laws, log_gain = multiply(both.law, step.on_current)
        return both.given(laws), log_density + log_gain

    def advance(self, belief: Belief, step: KalmanStep) -> tuple[Belief, tuple[Array, Array]]:
        """The next belief, the step's log-likelihood, and the log-density on each edge."""
        if self.mix_first:
            before, log_gain = self.leaving(belief.law, step)
            origin, arriving = regimes.arrive(self.trellis, belief.log_probs, step.weights.total + log_gain)
            prior = merge(origin, before)
            law, log_density = kalman.update(prior, take(step.linear, 0), step.evidence, self.layout)
            log_density = jnp.where(step.scored, log_density, 0)[None]
            arriving, log_density = arriving + log_density[0], log_density + log_gain
        else:
            laws, log_density = self.branch(belief.law, step)
            if self.trellis.sources.size == 1:
                return Belief(belief.log_probs, take(laws, 0)), ((step.weights.total + log_density)[0, 0], log_density)
            origin, arriving = regimes.arrive(self.trellis, belief.log_probs, step.weights.total + log_density)
            law = merge(origin, laws)
        log_probs, log_likelihood = normalize(arriving)
        return Belief(log_probs, law), (log_likelihood, log_density)

    def retreat(self, later: Mixture, step: KalmanStep, before: Belief, after: Belief) -> tuple[Mixture, Pair]:
        """One step back. The edges' Kalman steps are done again, which is cheaper than storing them."""
        both, log_density = self.look_back(before.law, step)
        if self.trellis.sources.size == 1:
            both = both.given(later.law)
            earlier = both.previous
            return Mixture(later.probs, take(earlier, 0)), Pair(later.probs[None], earlier, later.law, both.cross_cov)
        rounding = self.rounding(before.law, step)
        earlier, now, cross_cov = kalman.smooth_merged(both, after.law._beyond(rounding), later.law._beyond(rounding))
        edges = regimes.arrive(self.trellis, before.log_probs, step.weights.total + log_density)[0] * later.probs[None]
        edges = share(edges, edges.sum())
        probs = self.trellis.sum_leaving(edges)
        law = merge(share(edges, self.trellis.leaving(probs)), earlier, self.trellis.sum_leaving, self.trellis.leaving)
        return Mixture(probs, law), Pair(edges, earlier, now, cross_cov)

    def filter(self, belief: Belief, steps: KalmanStep, present: Present) -> History[Belief]:
        return history(self.advance, belief, steps, present)

    def smooth(self, beliefs: Belief, steps: KalmanStep, present: Present, last: Mixture | None = None) -> Mixture:
        return smooth(self.retreat, beliefs, steps, present, last=last)[0]

    def draw(
        self, beliefs: Belief, steps: KalmanStep, present: Present, noises: Float[Array, "time n"]
    ) -> Float[Array, "time n"]:
        """On a single path, draw the last state, then each earlier one given the next."""

        def step(state: Array, inputs: tuple[KalmanStep, Gaussian, Array]) -> tuple[Array, None]:
            step, before, noise = inputs
            return self.look_back(before, step)[0].reversal.draw(state, noise)[0, 0], None

        last = take(beliefs.law, (-1, 0)).draw(noises[last_row(present)])
        inputs = steps, take(beliefs.law, slice(-1)), noises[:-1]
        return append(history(step, last, inputs, present, reverse=True).carries, last)


def through_gates(
    trellis: Trellis, law: Gaussian, log_moves: Float[Array, "edges nodes"], weights: Float[Array, "edges nodes n"]
) -> tuple[Float[Array, "edges nodes"], Potential]:
    """From a law at each node, each move as a Gaussian factor of the last state: its constant, and its potential."""
    log_moves, potential = gates.weigh(trellis.by_source(log_moves), trellis.by_source(weights), law)

    def on_edges(values: Array) -> Array:
        return values if len(values) == 1 else values.reshape(trellis.sources.shape + values.shape[2:])

    potential = jax.tree.map(on_edges, potential)
    return on_edges(log_moves) - multiply(jax.tree.map(trellis.leaving, law), potential)[1], potential


def _times(law: Gaussian, potential: Potential | None) -> tuple[Gaussian, Array | int]:
    return (law, 0) if potential is None else multiply(law, potential)


# (the later row, smoothed; the step; the beliefs before and after it) -> the earlier row, smoothed, and both together.
StepBack = Callable[[Mixture, PyTree, Belief, Belief], tuple[Mixture, Pair | None]]


def smooth(
    step_back: StepBack,
    beliefs: Belief,
    steps: PyTree,
    present: Present,
    add: Callable[[PyTree, Pair | None, PyTree], tuple[PyTree, PyTree]] = lambda total, pair, extra: (total, None),
    total: PyTree = None,
    extras: PyTree = None,
    last: Mixture | None = None,
) -> tuple[Mixture, PyTree, PyTree]:
    """Smooth the beliefs of all rows, and scan `add` over the pairs of rows. `last` is the last row, smoothed."""

    def step(carry: tuple[Mixture, PyTree], inputs: tuple) -> tuple[tuple[Mixture, PyTree], PyTree]:
        (later, total), (*arguments, extra) = carry, inputs
        earlier, pair = step_back(later, *arguments)
        total, kept = add(total, pair, extra)
        return (earlier, total), kept

    last = last or Mixture(jnp.exp(beliefs.log_probs[-1]), take(beliefs.law, -1))
    inputs = steps, take(beliefs, slice(-1)), take(beliefs, slice(1, None)), extras
    (_, total), earlier, kept = history(step, (last, total), inputs, present, reverse=True, keep=lambda both: both[0])
    return append(earlier, last), total, kept


def along(steps: KalmanStep, path: Path) -> KalmanStep:
    """The steps of one path, for the trellis of one node."""

    def on_path(inputs: tuple[KalmanStep, Array, Array]) -> PyTree:
        step, edge, node = inputs
        tables = step.weights, step.linear, step.on_previous, step.on_current
        return jax.tree.map(lambda values: pick(values, edge, node)[None, None], tables)

    weights, linear, *potentials = map_steps(on_path, (steps, path.edges, path.nodes[1:]))
    return KalmanStep(weights, linear, steps.evidence, steps.scored, *potentials)
