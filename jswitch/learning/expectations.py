"""The E-step: expected counts of moves, and second moments of `(z[t], z[t-1], inputs[t], 1)` on each edge."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jswitch.inference.exact import is_markov
from jswitch.inference.method import Method
from jswitch.models.base import Model
from jswitch.models.kernel import Kernel
from jswitch.models.linearized import Linearized, on_z, z_size
from jswitch.recursions import linalg, passes
from jswitch.recursions.collapse import Pair, Smoothed
from jswitch.recursions.path_smoother import smooth_path
from jswitch.recursions.paths import Path
from jswitch.recursions.regimes import Backward
from jswitch.recursions.scans import take
from jswitch.series.reading import Series
from jswitch.series.timeline import Row


class Expectations(NamedTuple):
    log_likelihood: Float[Array, ""]
    moves: Float[Array, "edges nodes"]
    moments: Float[Array, "#edges nodes v v"]
    first_probs: Float[Array, " nodes"]
    first_moments: Float[Array, "nodes v v"]


def used_columns(model: Model, has_states: bool) -> np.ndarray:
    """The entries of that vector that a regression may read."""
    size, m, q = z_size(model), model.state_dim, model.observation_dim
    state = np.arange(m if has_states or not model._markov else 0)
    reads_y = model._reads_observations or model._tilted
    earlier_y = np.arange(model._lags[1] * m, size if reads_y else 0)
    rest = np.arange(2 * size, 2 * size + model.input_dim + 1)
    return np.concatenate([state, np.arange(size - q, size), size + state, size + earlier_y, rest])


def _values(model: Model, row: Row) -> Float[Array, " all"]:
    """The vector, with zero for what is hidden."""
    past_x = jnp.zeros((model._lags[1], model.state_dim), row.y.dtype) if row.past_x is None else row.past_x
    values = jnp.concatenate(
        [on_z(model, row.x, row.y, 0), model._stack(past_x, row.past_y), row.inputs, jnp.ones(1, row.y.dtype)]
    )
    return jnp.where(jnp.isnan(values), 0, values) if row.gaps else values


def expect(model: Model, series: Series, method: Method, centre: Any) -> Expectations:
    """Moments are taken about `centre`, so that data far from zero keeps its digits."""
    direct = is_markov(model, series) and not series.gaps
    columns = used_columns(model, series.states is not None)
    return (_of_observed if direct else _of_hidden)(model, series, method._linear_options(), centre, columns)


def _of_observed(
    model: Model, series: Series, options: dict[str, Any], centre: Array, columns: np.ndarray
) -> Expectations:
    width = -(-(len(columns) ** 2) // model._trellis(options["max_size"]).sources.size)
    kernel = Kernel(model, series, options["max_size"], width=width)

    def square(row: Row) -> Array:
        values = (_values(model, row) - centre)[columns]
        return jnp.where(row.scored, linalg.outer(values, values), 0)

    def sums(first: Any, smoothed: Backward) -> tuple[Array, Array]:
        moves, densities = smoothed.expected
        weights = moves if len(moves) > 1 or model._tilted else densities
        return moves.sum(0), linalg.einsum("tes,tab->esab", weights, jax.vmap(square)(kernel.rows(first)))

    log_likelihood, first_probs, _, totals = passes.backward(
        kernel, lambda _, first, __, back: (None, sums(first, back)), None
    )
    first = kernel.timeline.first_row
    first_probs = jnp.where(first.present, first_probs, 0)
    moves, moments = (blocks.sum(0) for blocks in totals)
    return Expectations(log_likelihood, moves, moments, first_probs, first_probs[:, None, None] * square(first))


def _of_hidden(
    model: Model, series: Series, options: dict[str, Any], centre: Array, columns: np.ndarray
) -> Expectations:
    gaps = bool(series.gaps)
    problem = Linearized(model, series, gaps, carry_all=gaps, max_size=options["max_size"])
    rows = problem.timeline.rows(0, series.num_steps)
    values = jax.vmap(lambda row: _values(model, row))(rows)
    square = functools.partial(_expected_square, z_size(model), centre, columns)

    smoother = _along_labels if series.all_labelled and problem.recursion.trellis.dense else _over_edges
    log_likelihoods, totals, first = smoother(problem, rows, values, square)
    nothing, first_probs = jax.tree.map(jnp.zeros_like, first.law), first.probs * rows.present[0]
    first_square = square(values[0], Pair(first_probs, nothing, first.law, nothing.cov))
    first_moments = (first_probs * rows.scored[0])[:, None, None] * first_square
    return Expectations(log_likelihoods.sum(), totals[0], totals[1], first_probs, first_moments)


def _expected_square(size: int, centre: Array, columns: np.ndarray, known: Array, pair: Pair) -> Array:
    """The vector's second moment, with its hidden entries from the law of two rows."""
    mean, carried = (known - centre)[columns], np.arange(pair.after.mean.shape[-1])
    if not len(carried):
        return linalg.outer(mean, mean)
    places = np.concatenate([carried, size + carried])
    is_hidden, source = np.isin(columns, places), np.searchsorted(places, columns).clip(0, len(places) - 1)
    hidden_mean = linalg.join([pair.after.mean, pair.before.mean], -1, 1)
    cov = linalg.block([[pair.after.cov, pair.cross_cov.mT], [pair.cross_cov, pair.before.cov]])
    mean = jnp.where(is_hidden, hidden_mean[..., source] - centre[columns], mean)
    return linalg.outer(mean, mean) + jnp.where(is_hidden[:, None] & is_hidden, cov[..., source[:, None], source], 0)


def _along_labels(problem: Linearized, rows: Row, values: Array, square: Callable) -> tuple[Array, Any, Smoothed]:
    """With every regime known, one Kalman smoother does the work of all the edges'."""
    assert rows.regime is not None
    nodes = jnp.maximum(rows.regime + (0 if rows.auxiliary is None else rows.auxiliary * problem.model.num_regimes), 0)
    single, filtered = problem.filter_along(Path(nodes, nodes[:-1]))
    law, pairs = smooth_path(single.layout, filtered.beliefs, filtered.steps)
    visits = jax.nn.one_hot(nodes, problem.recursion.trellis.num_nodes, dtype=values.dtype) * rows.present[:, None]
    edges = linalg.outer(visits[:-1], visits[1:])
    moments = linalg.einsum("tes,tab->esab", edges * rows.scored[1:, None, None], jax.vmap(square)(values[1:], pairs))
    return filtered.step_log_likelihoods, (edges.sum(0), moments), Smoothed(visits[0], take(law, 0))


def _over_edges(problem: Linearized, rows: Row, values: Array, square: Callable) -> tuple[Array, Any, Smoothed]:
    def add(totals: tuple[Array, Array], pair: Pair, row: tuple[Array, Array, Array]) -> tuple[Array, Array]:
        known, present, scored = row
        moments = (pair.probs * scored)[..., None, None] * square(known, pair)
        return totals[0] + pair.probs * present, totals[1] + moments

    size = len(used_columns(problem.model, rows.x is not None))
    filtered, zeros = problem.filter(), jnp.zeros((*problem.recursion.trellis.sources.shape, size, size), values.dtype)
    extras = values[1:], rows.present[1:], rows.scored[1:]
    smoothed, totals = problem.recursion.smooth(
        filtered.beliefs, filtered.steps, add, (zeros[..., 0, 0], zeros), extras
    )
    return filtered.step_log_likelihoods, totals, take(smoothed, 0)
