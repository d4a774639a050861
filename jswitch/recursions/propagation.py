"""Expectation propagation over the Kalman steps on a trellis.

Each row and node has a forward law and a backward potential, whose product is its belief given all the data. A sweep
holds one of them and renews the other, so that the product has the moments of the mixture over that node's edges.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jswitch.recursions import regimes
from jswitch.recursions.collapse import Belief, KalmanStep, MergingFilter, Mixture
from jswitch.recursions.gaussian import Gaussian, merge, where
from jswitch.recursions.logspace import normalize, once
from jswitch.recursions.potentials import Potential, multiply, quotient
from jswitch.recursions.scans import Present, append, cond, history, prepend, scan, take

# The share of its correction that a forward law takes. At 1, the sweeps can oscillate.
_DAMPING = 0.85


class Propagated(NamedTuple):
    beliefs: Belief  # at each row, given all the data
    log_moves: Float[Array, "time-1 edges nodes"]  # of each edge given the node that it leaves, likewise
    potentials: Potential  # of all rows but the first

    @property
    def mixtures(self) -> Mixture:
        return Mixture(jnp.exp(self.beliefs.log_probs), self.beliefs.law)


def propagate(
    recursion: MergingFilter, filtered: Belief, steps: KalmanStep, present: Present, sweeps: int
) -> Propagated:
    """Smooth a filter's beliefs by this many backward sweeps, with a forward one between each two."""
    # In the window of a live filter, absent rows come first.
    first = take(filtered, 0 if present is None else (jnp.cumsum(present) == 0).sum())

    def backward(forward: Belief) -> Propagated:
        return _sweep_back(recursion, forward, steps, present)

    def sweep(last: Propagated, is_first: Array) -> tuple[Propagated, None]:
        forward = functools.partial(_sweep_forward, recursion, first, last.potentials, steps, present)
        return backward(cond(is_first, lambda: filtered, forward)), None

    if sweeps == 1:
        return backward(filtered)
    # One loop, so that each sweep is compiled once.
    nothing = jax.tree.map(jnp.zeros_like, jax.eval_shape(backward, filtered))
    return scan(sweep, nothing, jnp.arange(sweeps) == 0)[0]


def _sweep_back(recursion: MergingFilter, forward: Belief, steps: KalmanStep, present: Present) -> Propagated:
    trellis = recursion.trellis

    def retreat(later: Belief, inputs: tuple[KalmanStep, Belief, Gaussian]) -> tuple[Belief, tuple[Array, Potential]]:
        step, before, after = inputs
        rounding = recursion.rounding(before.law, step)
        potential = quotient(where(later.log_probs > -jnp.inf, later.law, after), after._beyond(rounding))
        both, log_density = recursion.look_back(before.law, step)
        laws, log_gains = multiply(both.law, potential)
        logs = trellis.leaving(before.log_probs) + step.weights.total + log_density + log_gains
        log_origins = normalize(once(logs), 0)[0]
        # In logarithms, since the next forward sweep needs a potential even for a node that is all but impossible.
        log_moves, log_probs = trellis.split_leaving(log_origins + later.log_probs[None])
        law = merge(jnp.exp(log_moves), both.given(laws).previous, trellis.sum_leaving, trellis.leaving)
        return Belief(normalize(log_probs)[0], law), (log_moves, potential)

    last, inputs = take(forward, -1), (steps, take(forward, slice(-1)), take(forward.law, slice(1, None)))
    _, earlier, results = history(retreat, last, inputs, present, reverse=True)
    return Propagated(append(earlier, last), *results)


def _sweep_forward(
    recursion: MergingFilter, first: Belief, potentials: Potential, steps: KalmanStep, present: Present
) -> Belief:
    """The forward laws.

    A belief over its backward potential need not be a law, and a very wide one makes the sweeps diverge. So the edges'
    own laws are merged, by their weights given all the data. The result may then move and narrow, but not widen.
    """

    def advance(before: Belief, inputs: tuple[KalmanStep, Potential]) -> tuple[Belief, None]:
        step, potential = inputs
        laws, log_density = recursion.branch(before.law, step)
        products, log_gains = multiply(laws, potential)
        logs = step.weights.total + log_density + log_gains
        origin, log_masses = regimes.arrive(recursion.trellis, before.log_probs, once(logs))
        merged = merge(origin, laws)
        uncorrected = multiply(merged, potential)[0]._beyond(recursion.rounding(before.law, step))
        correction = quotient(merge(origin, products), uncorrected)
        law = multiply(merged, correction.to_power(_DAMPING))[0]
        return Belief(normalize(once(log_masses - multiply(law, potential)[1]))[0], law), None

    return prepend(first, history(advance, first, (steps, potentials), present).carries)
