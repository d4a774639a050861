"""The law of a row on each edge, where a nonlinear model gives it only for a known state."""

import dataclasses
import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from jswitch.compiling import static
from jswitch.inference.rules import MomentRule
from jswitch.models.base import Model
from jswitch.models.observing import Cells, ObservationLaw, RowLaw
from jswitch.models.parts import NonlinearForm
from jswitch.problems.nonlinear import on_each_edge, regimes_of, unwound
from jswitch.recursions import tails
from jswitch.recursions.circular import Angles
from jswitch.recursions.gaussian import Gaussian
from jswitch.recursions.linearizing import Conditional
from jswitch.recursions.tails import Tails
from jswitch.recursions.tilting import tilt
from jswitch.recursions.trellis import Trellis
from jswitch.series.timeline import Row

# A distribution function is a mixture over this many states. A filter's few points would make a staircase of it
# wherever y has little noise beside the state's own spread.
NUM_STATES = 128


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class ThroughState:
    states: Gaussian  # on each edge, before the row is seen
    rule: MomentRule = static()

    def at(self, model: Model, trellis: Trellis, row: Row) -> RowLaw:
        return _OnEdges(self, model._part(NonlinearForm), regimes_of(model, trellis), row)


class _OnEdges(NamedTuple):
    """A `RowLaw`."""

    through: ThroughState
    form: NonlinearForm
    regimes: np.ndarray
    row: Row

    def log_density(self, y: Cells) -> Float[Array, "edges nodes"]:
        def of_edge(emission: Callable[[Array], ObservationLaw], law: Gaussian) -> Array:
            integrate = self.through.rule._integrator(len(law.mean))
            return tilt(law, lambda state: emission(state).log_density(y), integrate, self.form.observing.is_smooth)[1]

        return self._each(of_edge)

    def moments(self) -> Gaussian:
        rule, angles = self.through.rule, self.form.observing.angles
        return self._each(lambda emission, law: moments_under(law, lambda x: emission(x).moments(), rule, angles))

    def tails(self, values: Cells) -> Tails:
        def of_edge(emission: Callable[[Array], ObservationLaw], law: Gaussian) -> Tails:
            noises, log_weights = (jnp.asarray(part, values.dtype) for part in _spread_evenly(len(law.mean)))
            parts = jax.vmap(lambda noise: emission(law.draw(noise)).tails(values))(noises)
            return tails.mix(log_weights[:, None], parts, 0)

        return self._each(of_edge)

    def _each(self, work: Callable[[Callable[[Array], ObservationLaw], Gaussian], PyTree]) -> PyTree:
        def of_edge(regime: Array, law: Gaussian) -> PyTree:
            return work(functools.partial(self.form.emission, self.row, regime), law)

        return on_each_edge(of_edge, self.regimes, self.through.states)


def moments_under(law: Gaussian, function: Conditional, rule: MomentRule, angles: Angles) -> Gaussian:
    """The moments of y, from those that a function gives for each state, and a law for the state."""
    return rule._linearize(unwound(function, law.mean, angles), law).step.move(law)


@functools.cache
def _spread_evenly(size: int) -> tuple[Float[np.ndarray, "points n"], Float[np.ndarray, " points"]]:
    """Points and log-weights for a standard normal law: Sobol's, over twice its volume so as to reach the tails."""
    from scipy import special, stats

    cells = stats.qmc.Sobol(size, scramble=False).random(NUM_STATES) + 0.5 / NUM_STATES
    even = special.ndtri(cells)
    places = 2 ** (1 / size) * even
    log_weights = special.log_softmax((even**2 - places**2).sum(1) / 2)
    # So few points miss the law's own mean and covariance in many dimensions, unless they are moved to match.
    places -= np.exp(log_weights) @ places
    sizes, axes = np.linalg.eigh(places.T * np.exp(log_weights) @ places)
    return places @ (axes * np.maximum(sizes, 1 / NUM_STATES) ** -0.5 @ axes.T), log_weights
