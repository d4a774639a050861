"""Sequential Monte Carlo over the regimes, with the state summed out exactly."""

import dataclasses
import functools
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, PRNGKeyArray, PyTree

from jswitch.inference.collapse import draw_along
from jswitch.inference.method import Draw, Finish, Method, map_keys, summarize
from jswitch.inference.results import Posterior
from jswitch.inference.simulation import Past, picker, redraw
from jswitch.limits import MAX_SIZE, check_count, check_key
from jswitch.models.base import Model
from jswitch.models.kernel import first_weights, step_weights
from jswitch.models.linearized import Linearized
from jswitch.recursions import kalman, particles
from jswitch.recursions.gaussian import Gaussian
from jswitch.recursions.moments import Moments
from jswitch.recursions.particles import Cloud, Summary
from jswitch.recursions.paths import Path, pick
from jswitch.recursions.scans import scan, take
from jswitch.recursions.trellis import Trellis
from jswitch.series.reading import Series
from jswitch.series.timeline import Row, Timeline, shift


class Particles(Method):
    """A Rao-Blackwellised particle filter and smoother. Its error vanishes as the number of particles grows.

    For a linear model, the smoother draws regime paths by backward simulation and runs a Kalman smoother along each.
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

    def _check(self, model: Model, series: Series) -> None:
        if not _is_gaussian(model) and series.states is not None:
            raise ValueError("method Particles takes recorded states only for a linear model. Use Exact().")
        if series.gaps and model._cannot_draw:
            raise ValueError(f"y has gaps, and {model._cannot_draw}.")

    def _run(self, model: Model, series: Series, fill: bool = False) -> "_Linear | _General":
        keys = jax.random.split(jax.random.fold_in(self.key, 0), series.num_steps)
        return (_Linear if _is_gaussian(model) else _General)(self, model, series, keys, fill)

    def _posterior(self, model: Model, series: Series, smooth: bool) -> Posterior:
        run = self._run(model, series)
        probs, law = (
            run.smooth(jax.random.split(jax.random.fold_in(self.key, 1), self.num_paths)) if smooth else run.summary
        )
        return summarize(model, jnp.where(series.present, run.log_likelihoods, 0), probs, Moments(*law), False)

    def _draws(self, model: Model, series: Series, keys: PRNGKeyArray, finish: Finish) -> tuple[PyTree, Array]:
        run = self._run(model, series, fill=True)
        numbers = 16 * (series.num_steps + self.num_particles) * (model.state_dim + model.observation_dim) ** 2
        return map_keys(run.draw, finish, keys, numbers), jnp.where(series.present, run.log_likelihoods, 0).sum()


def _is_gaussian(model: Model) -> bool:
    """Whether a path leaves one Gaussian for all that is hidden. A move that reads a missing row does not."""
    return model._linear and not model._tilted


class _Linear:
    def __init__(self, method: Particles, model: Model, series: Series, keys: PRNGKeyArray, fill: bool) -> None:
        gaps = series.gaps is not False
        self.problem = Linearized(model, series, gaps, carry_all=fill and gaps, max_size=method.max_size)
        self.trellis, self.layout, _ = self.problem.recursion
        self.steps = self.problem.steps()
        belief, log_first = self.problem.recursion.start(*self.problem.first())
        nodes = jnp.arange(self.trellis.num_nodes, dtype=jnp.int32)

        def move(law: Gaussian, memory: None, edge: Array, node: Array, step: Any, key: PRNGKeyArray) -> tuple:
            law, gain = particles.kalman_move(kalman.update, self.layout, law, edge, node, step)
            return law, None, gain

        first, sizes = Cloud(nodes, nodes, nodes, belief.law, None), (method.num_particles, model.state_dim)
        self.log_likelihoods, self.summary, self.clouds = particles.filter(
            self.trellis, first, belief.log_probs + log_first, move, self.steps, keys, *sizes
        )

    def _path(self, key: PRNGKeyArray) -> Path:
        return particles.simulate_back(self.trellis, self.layout, self.clouds, self.steps, key)

    def smooth(self, keys: PRNGKeyArray) -> Summary:
        def along(path: Path) -> Gaussian:
            single, filtered = self.problem.filter_along(path)
            law = single.smooth(filtered.beliefs, filtered.steps)[0].law
            return take(law, (slice(None), 0)).part(slice(self.problem.model.state_dim))

        drawn = jax.vmap(self._path)(keys)
        laws = lax.map(along, drawn)
        weights = jnp.full(len(keys), 1 / len(keys), laws.mean.dtype)
        return jax.vmap(functools.partial(particles.summarize, self.trellis.num_nodes), (1, None, 1))(
            drawn.nodes, weights, laws
        )

    def draw(self, key: PRNGKeyArray) -> Draw:
        path_key, state_key = jax.random.split(key)
        return draw_along(self.problem, self._path(path_key), state_key, jnp.array(False))


class _General:
    """A Markov model of any density. Each particle remembers its own last observations, seen or drawn."""

    def __init__(self, method: Particles, model: Model, series: Series, keys: PRNGKeyArray, fill: bool) -> None:
        self.model, self.series, count = model, series, method.num_particles
        self.trellis = model._trellis(method.max_size, numbers_per_edge=max(model._lags[1] * model.state_dim, 1) ** 2)
        rows = Timeline(series, (model._lags[0], 0), model._warmup, True).rows(0, series.num_steps)
        nodes = jnp.repeat(jnp.arange(self.trellis.num_nodes, dtype=jnp.int32), count)
        start = jax.vmap(functools.partial(_move, model, self.trellis, None, rows.past_y[0], None), (0, None, 0))
        law, memory, gains = start(nodes, take(rows, 0), jax.random.split(jax.random.fold_in(keys[0], 1), len(nodes)))
        self.log_likelihoods, self.summary, self.clouds = particles.filter(
            self.trellis,
            Cloud(nodes, nodes, nodes, law, memory),
            gains - jnp.log(count),
            functools.partial(_move, model, self.trellis),
            take(rows, slice(1, None)),
            keys,
            count,
            model.state_dim,
        )
        # Ancestry starts at the last real row, or resampling in padding would thin it out.
        parents = jnp.where(rows.present[:, None], self.clouds.parents, jnp.arange(count, dtype=jnp.int32))
        self.clouds = self.clouds._replace(parents=parents)

    def smooth(self, keys: PRNGKeyArray) -> Summary:
        count = self.clouds.nodes.shape[1]
        last = jnp.full(count, 1 / count, self.log_likelihoods.dtype)

        def to_parents(weights: Array, parents: Array) -> tuple[Array, Array]:
            return jax.ops.segment_sum(weights, parents, count), weights

        weights = scan(to_parents, last, self.clouds.parents, reverse=True)[1]
        summarize_row = functools.partial(particles.summarize, self.trellis.num_nodes)
        return jax.vmap(summarize_row)(self.clouds.nodes, weights, self.clouds.law.part(slice(self.model.state_dim)))

    def draw(self, key: PRNGKeyArray) -> Draw:
        last_key, state_key = jax.random.split(key)
        length, count = self.clouds.nodes.shape
        ancestors = particles.trace_back(self.clouds, jax.random.randint(last_key, (), 0, count, jnp.int32))
        line = take(self.clouds, (jnp.arange(length), ancestors))
        filled = dataclasses.replace(self.series, y=line.memory[:, 0])
        return redraw(self.model, self.trellis, Path(line.nodes, line.edges[1:]), filled, state_key, False)


def _move(
    model: Model,
    trellis: Trellis,
    law: Gaussian | None,
    past_y: Array,
    edge: Array | None,
    node: Array,
    row: Row,
    key: PRNGKeyArray,
) -> tuple[Gaussian, Array, Array]:
    """One particle along one edge; with no edge, into row 0."""
    now, choose = model._at(row.time), picker(model, trellis, edge, node)
    row = dataclasses.replace(row, past_y=past_y, past_x=Past.empty(model, node, past_y.dtype).x, gaps=False)
    y = now._draw(now._noise(key, past_y.dtype), choose, row, edge is None)[1]
    # Half a row would need the law of one half given the other. It stays NaN, and so is refused.
    y = jnp.where(jnp.isnan(row.y).all(), y, row.y)
    row = dataclasses.replace(row, y=y, scored=row.scored & ~jnp.isnan(row.y).all())
    if law is None or edge is None:
        return choose(now._initial_state(row)), shift(past_y, y), first_weights(model, trellis, row)[node]
    step = choose(now._state_step(row))
    gain = pick(step_weights(model, trellis, row).total, edge, node)
    return Gaussian(step.move_mean(law.mean), step.move_cov(law.cov)), shift(past_y, y), gain
