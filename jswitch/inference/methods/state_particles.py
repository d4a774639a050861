"""Particles that each draw a state, with backward simulation; and for a nonlinear model, the bootstrap filter."""

import abc
import dataclasses
import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray, PyTree

from jswitch.chains.weights import log_labels, log_start
from jswitch.inference.simulation import Draw
from jswitch.models.base import Model
from jswitch.models.parts import NonlinearForm
from jswitch.problems.nonlinear import fill_gaps, log_moves_from, regimes_of
from jswitch.recursions import gaussian, linalg, particles
from jswitch.recursions.collapse import Mixture
from jswitch.recursions.gaussian import Gaussian
from jswitch.recursions.particles import Cloud
from jswitch.recursions.scans import take
from jswitch.recursions.trellis import Trellis
from jswitch.series.data import Series
from jswitch.series.timeline import Row

# What a particle remembers: its row of y, with any gaps drawn, if a later row reads that.
_Memory = Float[Array, " q"] | None


class PointRun(abc.ABC):
    """A filter's run. `start` gives a particle of row 0 at a node, and `steps` has what `_move` reads of each row."""

    def __init__(
        self,
        model: Model,
        series: Series,
        trellis: Trellis,
        steps: PyTree,
        start: Callable[[Array, PRNGKeyArray], tuple[Gaussian, PyTree, Array]],
        keys: PRNGKeyArray,
        count: int,
    ) -> None:
        self.model, self.series, self.trellis, self._steps = model, series, trellis, steps
        nodes = jnp.repeat(jnp.arange(trellis.num_nodes, dtype=np.int32), count)
        law, memory, gains = jax.vmap(start)(nodes, jax.random.split(jax.random.fold_in(keys[0], 1), len(nodes)))
        first, log_first = Cloud(nodes, nodes, nodes, law, memory), gains - np.log(count).item()
        self.log_likelihoods, self.summary, self.clouds = particles.filter(
            trellis, first, log_first, self._move, steps, series.present, keys, count, model.state_dim
        )

    def smooth(self, keys: PRNGKeyArray) -> Mixture:
        lines = jax.vmap(self._line)(keys)
        weights = jnp.full(len(keys), 1 / len(keys), self.series.y.dtype)
        summarize = functools.partial(particles.summarize, self.trellis.num_nodes)
        return jax.vmap(summarize, (1, None, 1))(lines.nodes, weights, lines.law.part(slice(self.model.state_dim)))

    @abc.abstractmethod
    def draw(self, key: PRNGKeyArray) -> Draw: ...

    @abc.abstractmethod
    def _move(
        self, law: Gaussian, memory: PyTree, edge: Array, node: Array, step: PyTree, key: PRNGKeyArray
    ) -> tuple[Gaussian, PyTree, Array]: ...

    @abc.abstractmethod
    def _log_chances(self, cloud: Cloud, step: PyTree, target: Cloud) -> Float[Array, " particles"]:
        """The log-density with which each particle of the row before would lead to one of this row."""

    def _line(self, key: PRNGKeyArray) -> Cloud:
        """One particle of each row, as a draw of the whole path."""
        places = particles.choose_back(self.clouds, self._log_chances, self._steps, self.series.present, key)
        return take(self.clouds, (jnp.arange(len(places)), places))


def as_point(state: Float[Array, " n"]) -> Gaussian:
    """One zero stands for the whole covariance, of which every row would otherwise keep one for each particle."""
    return Gaussian(state, jnp.zeros((1, 1), state.dtype))


class StateRun(PointRun):
    def __init__(self, model: Model, series: Series, keys: PRNGKeyArray, count: int, max_size: int) -> None:
        structure, gaps = model._structure, series.gaps is not False
        trellis = structure.trellis(max_size, numbers_per_edge=structure.z_size * (1 + model.state_dim))
        self._draws_gaps, self.regimes = gaps and structure.reads_observations, jnp.asarray(regimes_of(model, trellis))
        self.rows = model._timeline(series, gaps).all_rows
        super().__init__(model, series, trellis, take(self.rows, slice(1, None)), self._start, keys, count)

    def draw(self, key: PRNGKeyArray) -> Draw:
        line_key, gap_key = jax.random.split(key)
        line, y = self._line(line_key), self.series.y
        if self._draws_gaps:
            y = line.memory
        elif self.series.gaps is not False:
            y = fill_gaps(self.model, self.rows, self.regimes[line.nodes], line.law.mean, gap_key)
        return Draw(jnp.asarray(self.trellis.chain_states)[line.nodes], line.law.mean, y)

    def _form(self, row: Row) -> NonlinearForm:
        return self.model._at(row.time)._part(NonlinearForm)

    def _start(self, node: Array, key: PRNGKeyArray) -> tuple[Gaussian, _Memory, Array]:
        row = take(self.rows, 0)
        log_initial = log_start(self.model._at(row.time).chain, self.trellis, row)[node]
        return self._arrive(self._form(row).initial(row, self.regimes[node]), log_initial, node, row, key)

    def _move(
        self, law: Gaussian, memory: _Memory, edge: Array, node: Array, row: Row, key: PRNGKeyArray
    ) -> tuple[Gaussian, _Memory, Array]:
        model, row = self.model._at(row.time), _after(memory, row)
        log_move = log_moves_from(model, self.trellis, row, law.mean)[edge, node]
        log_move += log_labels(model.chain, self.trellis, row)[node]
        return self._arrive(self._form(row).dynamics(row, self.regimes[node], law.mean), log_move, node, row, key)

    def _arrive(
        self, law: Gaussian, log_move: Array, node: Array, row: Row, key: PRNGKeyArray
    ) -> tuple[Gaussian, _Memory, Array]:
        """Draw a state from the law, and weigh it by the row."""
        state = law.draw(jax.random.normal(key, law.mean.shape, law.mean.dtype))
        emission, y = self._form(row).emission(row, self.regimes[node], state), None
        if self._draws_gaps:
            y = jnp.where(jnp.isnan(row.y), emission.draw(jax.random.fold_in(key, 1), row.y), row.y)
        # A negative variance would pass for zero in the draw.
        is_valid = jnp.isfinite(state).all() & (linalg.diagonal(law.cov) >= 0).all()
        return as_point(state), y, jnp.where(is_valid, log_move + emission.log_density(row.y), jnp.nan)

    def _log_chances(self, cloud: Cloud, row: Row, target: Cloud) -> Float[Array, " particles"]:
        model, form, trellis, regime = (
            self.model._at(row.time),
            self._form(row),
            self.trellis,
            self.regimes[target.nodes],
        )

        def of_particle(node: Int[Array, ""], state: Array, memory: _Memory) -> Array:
            own = _after(memory, row)
            # For every regime, so that what does not read the target is done once for all paths.
            regimes = jnp.arange(model._structure.num_labels, dtype=np.int32)
            laws = jax.vmap(form.dynamics, (None, 0, None))(own, regimes, state)
            mean, factors = take((laws.mean, linalg.ldl(laws.cov)), regime)
            moves = jnp.where(trellis.sources == node, log_moves_from(model, trellis, own, state), -jnp.inf)
            log_chance = moves.max(0)[target.nodes] + gaussian.log_density_on_support(target.law.mean, mean, factors)
            if memory is None:
                return log_chance
            return log_chance + form.emission(own, regime, target.law.mean).log_density(target.memory)

        return jax.vmap(of_particle)(cloud.nodes, cloud.law.mean, cloud.memory)


def _after(memory: _Memory, row: Row) -> Row:
    return row if memory is None else dataclasses.replace(row, past_y=memory[None])
