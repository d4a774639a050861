"""The particles of a linear state whose moves have gates. Each is one state, drawn after its own Kalman step."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from jswitch.inference.methods.state_particles import PointRun, as_point
from jswitch.inference.simulation import Draw
from jswitch.problems.kalman import KalmanProblem
from jswitch.recursions import gaussian, kalman, linalg, particles
from jswitch.recursions.collapse import KalmanStep
from jswitch.recursions.gaussian import Gaussian
from jswitch.recursions.particles import Cloud
from jswitch.recursions.scans import take


class GatedRun(PointRun):
    def __init__(self, problem: KalmanProblem, keys: PRNGKeyArray, count: int) -> None:
        (trellis, self._layout, _), self._fills_gaps = problem.recursion, problem.timeline.gaps
        belief, log_first = problem.recursion.start(*problem.first())

        def start(node: Array, key: PRNGKeyArray) -> tuple[Gaussian, None, Array]:
            return _drawn(take(belief.law, node), key), None, belief.log_probs[node] + log_first

        super().__init__(problem.model, problem.timeline.series, trellis, problem.steps(), start, keys, count)

    def draw(self, key: PRNGKeyArray) -> Draw:
        line, y = self._line(key), self.series.y
        y = jnp.where(jnp.isnan(y), line.law.mean[:, -y.shape[1] :], y) if self._fills_gaps else y
        return Draw(jnp.asarray(self.trellis.chain_states)[line.nodes], line.law.mean[:, : self.model.state_dim], y)

    def _law_after(self, state: Array, edge: Array, node: Array, step: KalmanStep) -> tuple[Gaussian, Array]:
        assert step.gates is not None
        moves = self.trellis.normalize_leaving(step.weights.moves + (step.gates * state[None, None]).sum(-1))
        step = step._replace(weights=dataclasses.replace(step.weights, moves=moves))
        return particles.kalman_move(kalman.update, self._layout, gaussian.certain(state), edge, node, step)

    def _move(
        self, law: Gaussian, memory: None, edge: Array, node: Array, step: KalmanStep, key: PRNGKeyArray
    ) -> tuple[Gaussian, None, Array]:
        law, gain = self._law_after(law.mean, edge, node, step)
        return _drawn(law, key), None, gain

    def _log_chances(self, cloud: Cloud, step: KalmanStep, target: Cloud) -> Float[Array, " particles"]:
        def of_particle(node: Array, state: Array) -> Array:
            is_source = jnp.asarray(self.trellis.sources)[:, target.nodes] == node
            law, gain = self._law_after(state, jnp.argmax(is_source).astype(np.int32), target.nodes, step)
            gain += gaussian.log_density_on_support(target.law.mean, law.mean, linalg.ldl(law.cov))
            return jnp.where(is_source.any(), gain, -jnp.inf)

        return jax.vmap(of_particle)(cloud.nodes, cloud.law.mean)


def _drawn(law: Gaussian, key: PRNGKeyArray) -> Gaussian:
    return as_point(law.draw(jax.random.normal(key, law.mean.shape, law.mean.dtype)))
