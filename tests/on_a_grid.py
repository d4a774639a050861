"""Switching systems with one hidden number, and their optimal filter and smoother by sums over a fine grid."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import special, stats

import jswitch as js


class Estimates(NamedTuple):
    mean: np.ndarray
    variance: np.ndarray
    regime_probs: np.ndarray


class Optimum(NamedTuple):
    log_likelihood: float
    filtered: Estimates
    smoothed: Estimates


@dataclasses.dataclass(frozen=True)
class System:
    """`x[t] = offset + slope x[t-1] + scale e`, from a standard normal. `push * x[t-1]` adds to the moves' logits."""

    transition: list
    slope: list
    offset: list
    scale: list
    observation: Callable  # from a column of states to a frozen SciPy law, whose columns are independent
    push: tuple = ((0, 0), (0, 0))
    reach: float = 8.0

    def moves(self, x):
        return special.softmax(np.log(self.transition) + np.multiply.outer(x, self.push), -1)

    def simulate(self, seed, length):
        """The regimes, the states and the observations."""
        rng = np.random.default_rng(seed)
        regimes, states = np.full(length, rng.integers(2)), rng.normal(size=length)
        for t in range(1, length):
            k = regimes[t] = rng.choice(2, p=self.moves(states[t - 1])[regimes[t - 1]])
            states[t] = self.offset[k] + self.slope[k] * states[t - 1] + self.scale[k] * states[t]
        return regimes, states, self.observation(states[:, None]).rvs(random_state=rng).squeeze().astype(float)

    def optimum(self, y, size=400):
        points = np.linspace(-self.reach, self.reach, size)
        law, moves = self.observation(points[:, None]), self.moves(points)
        density = law.pmf if hasattr(law.dist, "pmf") else law.pdf
        densities = np.nan_to_num(density(y.reshape(len(y), 1, -1)), nan=1).prod(-1)
        steps = [
            stats.norm(offset + slope * points[:, None], scale).pdf(points) * (points[1] - points[0])
            for slope, offset, scale in zip(self.slope, self.offset, self.scale, strict=True)
        ]
        kernel = np.block([[moves[:, j, k, None] * steps[k] for k in range(2)] for j in range(2)])
        densities, prior = np.tile(densities, 2), np.tile(stats.norm.pdf(points), 2)
        forward, backward, totals = np.empty_like(densities), np.ones_like(densities), np.empty(len(y))
        for t, density in enumerate(densities):
            joint = density * (forward[t - 1] @ kernel if t else prior / prior.sum())
            totals[t], forward[t] = joint.sum(), joint / joint.sum()
        for t in reversed(range(1, len(y))):
            backward[t - 1] = kernel @ (densities[t] * backward[t]) / totals[t]

        def estimates(weights):
            weights = weights.reshape(len(y), 2, size)
            mean = weights.sum(1) @ points
            return Estimates(mean, weights.sum(1) @ points**2 - mean**2, weights.sum(2))

        return Optimum(np.log(totals).sum(), estimates(forward), estimates(forward * backward))

    @property
    def chain(self):
        return js.MarkovChain(self.transition, [0.5, 0.5])

    def linear_model(self):
        return js.SwitchingStateSpace(
            self.chain,
            dynamics=np.reshape(self.slope, (2, 1, 1)),
            dynamics_offset=np.reshape(self.offset, (2, 1)),
            dynamics_cov=np.reshape(self.scale, (2, 1, 1)) ** 2,
            emission=[[1.0]],
            emission_cov=[[self.observation(0).var()]],
            initial_mean=[0.0],
            initial_cov=[[1.0]],
        )


def distances(found, best):
    """The state's extra squared error as a share of the least, and the mean error of the regimes' probabilities."""
    extra = np.mean((np.asarray(found.mean)[:, 0] - best.mean) ** 2) / np.mean(best.variance)
    return np.array([extra, abs(np.asarray(found.regime_probs) - best.regime_probs).mean()])


def _blurred(noise):
    return lambda x: stats.norm(x, noise)


_STICKY = [[0.96, 0.04], [0.06, 0.94]]
SYSTEMS = {
    "leaps": System([[0.96, 0.04], [0.85, 0.15]], [0.95, 0.95], [0, 0], [0.08, 2.5], _blurred(0.9), reach=12),
    "ramps": System(_STICKY, [0.97, 0.97], [0.12, -0.15], [0.07, 0.07], _blurred(0.5)),
    "relay": System(
        [[0.998, 0.002], [0.002, 0.998]], [0.97, 0.97], [0.2, -0.2], [0.1, 0.1], _blurred(0.5), ((0, 5), (0, 5))
    ),
    "returns": System(_STICKY, [0.92, 0.85], [-0.08, 0.2], [0.15, 0.45], lambda x: stats.norm(0, np.exp(x / 2))),
    "counts": System(_STICKY, [0.85, 0.75], [0, 0.4], [0.2, 0.35], lambda x: stats.poisson(np.exp(x))),
    "outliers": System(_STICKY, [0.95, 0.7], [0, 0], [0.12, 0.7], lambda x: stats.t(4, x, 0.3)),
    "kink": System(_STICKY, [0.95, 0.7], [0, 0], [0.3, 0.9], lambda x: stats.laplace(x, 0.15)),
}
