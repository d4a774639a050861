"""Sequential Monte Carlo over the regimes, with the state summed out exactly."""

import dataclasses
import functools
import math
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray, PyTree

from jswitch.inference.filters.kalman import draw_along
from jswitch.inference.methods.base import Method, Task, posterior_from_nodes, refuse_gaps_behind_gates
from jswitch.inference.methods.gated_particles import GatedRun
from jswitch.inference.methods.state_particles import PointRun, StateRun
from jswitch.inference.results import Posterior
from jswitch.inference.simulation import Draw, Finish, Past, draw_row, map_keys, picker, redraw, row_noise
from jswitch.limits import MAX_SIZE, check_count, check_key, check_size, check_total
from jswitch.models.base import Model
from jswitch.models.parts import Sampler
from jswitch.problems.kalman import KalmanProblem
from jswitch.problems.plan import Plan
from jswitch.problems.regimes import first_moments, first_weights, state_step, step_weights
from jswitch.recursions import kalman, particles
from jswitch.recursions.collapse import KalmanStep, Mixture
from jswitch.recursions.gaussian import Gaussian
from jswitch.recursions.moments import Moments
from jswitch.recursions.particles import Cloud
from jswitch.recursions.paths import Path, pick
from jswitch.recursions.scans import map_in_turn, take
from jswitch.recursions.trellis import Trellis
from jswitch.series.data import Series
from jswitch.series.timeline import Row, Timeline, shift


class Particles(Method):
    """A particle filter and smoother. Its error vanishes as the number of particles grows.

    For a linear model, the smoother draws regime paths by backward simulation and runs a Kalman smoother along each.
    For a nonlinear one, or where the state drives the chain, particles also draw the state, and backward simulation
    draws paths of both.
    For any other, or where moves depend on the observations, particles also draw the missing rows, which must be
    missing whole. The smoother then follows their ancestry, which thins out far from the end of the series.

    Args:
        key: A JAX random key.
        num_particles: How many particles.
        num_paths: How many paths the smoother averages. By default 100, or `num_particles` if that is fewer.
        max_size: The most numbers that one particle's step may hold.
    """

    key: PRNGKeyArray
    num_particles: int = eqx.field(static=True)
    num_paths: int = eqx.field(static=True)
    max_size: int = eqx.field(static=True)

    def __init__(
        self, key: PRNGKeyArray, num_particles: int, *, num_paths: int | None = None, max_size: int = MAX_SIZE
    ) -> None:
        self.key, self.num_particles = check_key(key), check_count("num_particles", num_particles)
        self.num_paths = min(self.num_particles, 100) if num_paths is None else check_count("num_paths", num_paths)
        self.max_size = check_count("max_size", max_size)

    @property
    def _plan(self) -> Plan:
        return Plan(self.max_size)

    def _serves(self, task: Task) -> bool:
        return task in (Task.DRAW, Task.FORECAST)

    def _numbers_per_row(self, model: Model) -> int:
        return model._structure.numbers_per_row * self.num_particles

    def _forecast_keys(self) -> PRNGKeyArray:
        return jax.random.split(jax.random.fold_in(self.key, 2), self.num_particles)

    def _check(self, model: Model, series: Series) -> None:
        self._check_size(model, series, "num_particles", self.num_particles, model._structure.numbers_per_row)
        if not _is_gaussian(model) and series.states is not None:
            raise ValueError("method Particles takes recorded states only for a linear model. Use the default.")
        refuse_gaps_behind_gates(model, series)
        if model._structure.has_gates and (size := model._structure.state_size) > model.state_dim:
            cause = (
                f"Behind gates, each of {self.num_particles:,} particles takes a Kalman step on {size:,} past values"
            )
            check_size(self.num_particles * size**2, self.max_size, f"{cause}, which", "Use fewer, or less memory")
        if series.gaps:
            model._structure.require(Sampler, "y has gaps to fill")

    def _check_size(self, model: Model, series: Series, name: str, count: int, numbers: int) -> None:
        num_series = max(math.prod(series.y.shape[:-2]), series.side_by_side, math.prod(model._structure.batch_shape))
        check_total(f"{name} is {count:,}", count * numbers * num_series)

    def _check_history(self, model: Model, series: Series) -> None:
        """Going back in time needs every row's particles, which a filter lets go."""
        size = 1 + model._structure.z_size
        numbers = series.num_steps * (2 + size if model._structure.nonlinear or model._structure.has_gates else size**2)
        self._check_size(model, series, "num_particles", self.num_particles, numbers)
        self._check_size(model, series, "num_paths", self.num_paths, numbers)

    def _run(self, model: Model, series: Series, fill: bool = False) -> "_KalmanRun | _MarkovRun | PointRun":
        keys = jax.random.split(jax.random.fold_in(self.key, 0), series.num_steps)
        if model._structure.nonlinear:
            return StateRun(model, series, keys, self.num_particles, self.max_size)
        if model._structure.has_gates:
            gaps = series.gaps is not False and model._structure.linear
            problem = KalmanProblem.of(model, series, self._plan, gaps, carry_all=fill and gaps)
            return GatedRun(problem, keys, self.num_particles)
        return (_KalmanRun if _is_gaussian(model) else _MarkovRun)(self, model, series, keys, fill)

    def _posterior(self, model: Model, series: Series, smooth: bool) -> Posterior:
        if smooth:
            self._check_history(model, series)
        run = self._run(model, series)
        probs, law = (
            run.smooth(jax.random.split(jax.random.fold_in(self.key, 1), self.num_paths)) if smooth else run.summary
        )
        return posterior_from_nodes(model, run.log_likelihoods, probs, Moments(*law))

    def _draws(self, model: Model, series: Series, keys: PRNGKeyArray, finish: Finish) -> tuple[PyTree, Array]:
        self._check_history(model, series)
        run = self._run(model, series, fill=True)
        numbers = 16 * (series.num_steps + self.num_particles) * (model.state_dim + model.observation_dim) ** 2
        return map_keys(run.draw, finish, keys, numbers), run.log_likelihoods.sum()


def _is_gaussian(model: Model) -> bool:
    """Whether a path leaves one Gaussian for all that is hidden. A move that reads a missing row does not."""
    return model._structure.linear and not model._structure.moves_read_y


class _KalmanRun:
    def __init__(self, method: Particles, model: Model, series: Series, keys: PRNGKeyArray, fill: bool) -> None:
        gaps = series.gaps is not False
        self.problem = KalmanProblem.of(model, series, method._plan, gaps, carry_all=fill and gaps)
        self.trellis, self.layout, _ = self.problem.recursion
        self.steps = self.problem.steps()
        belief, log_first = self.problem.recursion.start(*self.problem.first())
        nodes = jnp.arange(self.trellis.num_nodes, dtype=jnp.int32)

        def move(law: Gaussian, memory: None, edge: Array, node: Array, step: KalmanStep, key: PRNGKeyArray) -> tuple:
            law, gain = particles.kalman_move(kalman.update, self.layout, law, edge, node, step)
            return law, None, gain

        first, sizes = Cloud(nodes, nodes, nodes, belief.law, None), (method.num_particles, model.state_dim)
        self.log_likelihoods, self.summary, self.clouds = particles.filter(
            self.trellis, first, belief.log_probs + log_first, move, self.steps, series.present, keys, *sizes
        )

    def _path(self, key: PRNGKeyArray) -> Path:
        return particles.simulate_back(self.trellis, self.layout, self.clouds, self.steps, self.problem.present, key)

    def smooth(self, keys: PRNGKeyArray) -> Mixture:
        def along(path: Path) -> Gaussian:
            law = self.problem.filter_along(path).smooth().law
            return take(law, (slice(None), 0)).part(slice(self.problem.model.state_dim))

        drawn = jax.vmap(self._path)(keys)
        laws = map_in_turn(along, drawn)
        weights = jnp.full(len(keys), 1 / len(keys), laws.mean.dtype)
        return jax.vmap(functools.partial(particles.summarize, self.trellis.num_nodes), (1, None, 1))(
            drawn.nodes, weights, laws
        )

    def draw(self, key: PRNGKeyArray) -> Draw:
        path_key, state_key = jax.random.split(key)
        return draw_along(self.problem, self._path(path_key), state_key)


class _Recall(NamedTuple):
    past_y: Array
    summary: PyTree


class _MarkovRun:
    """A Markov model of any density. Each particle remembers its own last observations, seen or drawn."""

    def __init__(self, method: Particles, model: Model, series: Series, keys: PRNGKeyArray, fill: bool) -> None:
        self.model, self.series, count = model, series, method.num_particles
        structure = model._structure
        self.trellis = structure.trellis(method.max_size, numbers_per_edge=max(structure.state_size, 1) ** 2)
        rows = Timeline.of(series, (structure.lags[0], 0), structure.conditioned_rows, True).all_rows
        nodes = jnp.repeat(jnp.arange(self.trellis.num_nodes, dtype=jnp.int32), count)
        start = jax.vmap(
            functools.partial(_move, model, self.trellis, None, _Recall(rows.past_y[0], None), None), (0, None, 0)
        )
        law, memory, gains = start(nodes, take(rows, 0), jax.random.split(jax.random.fold_in(keys[0], 1), len(nodes)))
        self.log_likelihoods, self.summary, self.clouds = particles.filter(
            self.trellis,
            Cloud(nodes, nodes, nodes, law, memory),
            gains - jnp.log(count),
            functools.partial(_move, model, self.trellis),
            take(rows, slice(1, None)),
            series.present,
            keys,
            count,
            model.state_dim,
        )

    def smooth(self, keys: PRNGKeyArray) -> Mixture:
        weights = particles.weigh_ancestors(self.clouds, self.series.present)
        summarize_row = functools.partial(particles.summarize, self.trellis.num_nodes)
        return jax.vmap(summarize_row)(self.clouds.nodes, weights, self.clouds.law.part(slice(self.model.state_dim)))

    def draw(self, key: PRNGKeyArray) -> Draw:
        last_key, state_key = jax.random.split(key)
        length, count = self.clouds.nodes.shape
        ancestors = particles.trace_back(
            self.clouds, self.series.present, jax.random.randint(last_key, (), 0, count, jnp.int32)
        )
        line = take(self.clouds, (jnp.arange(length), ancestors))
        filled = dataclasses.replace(self.series, y=line.memory.past_y[:, 0])
        return redraw(self.model, self.trellis, Path(line.nodes, line.edges[1:]), filled, state_key)


def _move(
    model: Model,
    trellis: Trellis,
    law: Gaussian | None,
    recall: _Recall,
    edge: Array | None,
    node: Array,
    row: Row,
    key: PRNGKeyArray,
) -> tuple[Gaussian, _Recall, Array]:
    """One particle along one edge; with no edge, into row 0."""
    now, choose = model._at(row.time), picker(model, trellis, edge, node)
    past_y, takes_gaps = recall.past_y, model._structure.takes_gaps
    row = dataclasses.replace(row, past_y=past_y, past_x=Past.empty(model, node, past_y.dtype).x, gaps=takes_gaps)
    row = now._summarized(row, recall.summary, first=edge is None)
    y = draw_row(now, row_noise(now, key, past_y.dtype), choose, row, edge is None)[1]
    if takes_gaps:
        y = jnp.where(row.scored, y, row.y)
    else:
        # Half a row would need the law of one half given the other. It stays NaN, and so is refused.
        y = jnp.where(jnp.isnan(row.y).all(), y, row.y)
        row = dataclasses.replace(row, y=y, scored=row.scored & ~jnp.isnan(row.y).all())
    recall = _Recall(shift(past_y, y), row.summary)
    if law is None or edge is None:
        return (
            take(first_moments(model, trellis, row, True).law, node),
            recall,
            first_weights(model, trellis, row)[node],
        )
    step = jax.tree.map(lambda table: pick(table, edge, node), state_step(model, trellis, row))
    gain = pick(step_weights(model, trellis, row).total, edge, node)
    return Gaussian(step.move_mean(law.mean), step.move_cov(law.cov)), recall, gain
