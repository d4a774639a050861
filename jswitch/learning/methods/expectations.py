"""The E-step: expected counts of moves, and second moments of `(z[t], z[t-1], inputs[t], 1)` on each edge."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jswitch.chains.input_driven import InputDrivenChain
from jswitch.inference.methods.base import Method
from jswitch.learning.methods.chain_step import ChainCounts
from jswitch.learning.methods.logistic import LogisticSums, logistic_sums, with_first_row
from jswitch.models.base import Model, stack_z
from jswitch.problems.kalman import KalmanProblem, at_its_quickest, on_z
from jswitch.problems.plan import Plan
from jswitch.problems.regimes import RegimeProblem
from jswitch.problems.risks import is_markov
from jswitch.recursions import linalg, passes
from jswitch.recursions.collapse import Mixture, Pair
from jswitch.recursions.gaussian import Gaussian
from jswitch.recursions.path_smoother import smooth_path
from jswitch.recursions.paths import Path
from jswitch.recursions.regimes import Backward
from jswitch.recursions.scans import RowIndex, prepend, take, zero_absent
from jswitch.recursions.squares import weighted_squares
from jswitch.recursions.trellis import Trellis
from jswitch.series.reading import Series
from jswitch.series.timeline import Row


class Expectations(NamedTuple):
    log_likelihood: Float[Array, ""]
    moves: Float[Array, "edges nodes"]
    moments: Float[Array, "#edges nodes v v"]
    first_probs: Float[Array, " nodes"]
    first_moments: Float[Array, "nodes v v"]
    logistic: LogisticSums | None  # for a chain that inputs drive


# Of the moves, of the moments, and for the chain.
_Sums = tuple[Array, Array, LogisticSums | None]


class _Smoothing(NamedTuple):
    """The hidden entries of the vector, given all the data."""

    step_log_likelihoods: Float[Array, " time"]
    first: Mixture
    probs: Float[Array, "steps edges nodes"]
    means: Float[Array, "steps #edges #nodes h"]
    cov_sums: Float[Array, "edges nodes h h"]  # over the rows that count, each weighted by its probability


class _Hidden(NamedTuple):
    """Which of the used columns the filter carries, and where they are in the law of two rows."""

    columns: Int[np.ndarray, " h"]
    sources: Int[np.ndarray, " h"]

    @classmethod
    def of(cls, columns: np.ndarray, z_size: int, carried: int) -> "_Hidden":
        places = np.concatenate([np.arange(carried), z_size + np.arange(carried)])
        return cls(*np.intersect1d(columns, places, return_indices=True)[1:])

    def law(self, pair: Pair) -> Gaussian:
        mean = linalg.join([pair.after.mean, pair.before.mean], -1, 1)
        cov = linalg.block([[pair.after.cov, pair.cross_cov.mT], [pair.cross_cov, pair.before.cov]])
        if len(self.sources) == mean.shape[-1]:
            return Gaussian(mean, cov)
        return Gaussian(mean[..., self.sources], cov[..., self.sources[:, None], self.sources])

    def moments(
        self,
        weights: Float[Array, "rows edges nodes"],
        known: Float[Array, "rows v"],
        means: Float[Array, "rows #edges #nodes h"],
        cov_sums: Float[Array, "edges nodes h h"],
    ) -> Float[Array, "edges nodes v v"]:
        """The known entries may be many, so their products are taken for all rows at once, and not in the loop."""
        size = known.shape[1]
        spread = np.eye(size, dtype=known.dtype)[self.columns]
        known, weighted = jnp.where(spread.any(0), 0, known), weights[..., None] * means
        squares = weighted_squares(weights.reshape(len(weights), -1), known).reshape(*weights.shape[1:], size, size)
        if not len(self.columns):
            return squares
        cross = linalg.matmul(spread.T, linalg.einsum("tenh,tv->enhv", weighted, known))
        own = cov_sums + linalg.einsum("tenh,teng->enhg", weighted, jnp.broadcast_to(means, weighted.shape))
        return squares + cross + cross.mT + linalg.sandwich(spread.T, own)


def used_columns(model: Model, has_states: bool) -> np.ndarray:
    """The entries of that vector that a regression may read."""
    size, m, q = model._structure.z_size, model.state_dim, model.observation_dim
    state = np.arange(m if has_states or not model._structure.markov else 0)
    earlier_y = np.arange(model._structure.state_size, size if _reads_y(model) else 0)
    rest = np.arange(2 * size, 2 * size + model.input_dim + 1)
    return np.concatenate([state, np.arange(size - q, size), size + state, size + earlier_y, rest])


def _reads_y(model: Model) -> bool:
    return model._structure.reads_observations or model._structure.moves_read_y


def _values(model: Model, row: Row) -> Float[Array, " all"]:
    """The vector, with zero for what is hidden."""
    past_x = jnp.zeros((model._structure.lags[1], model.state_dim), row.y.dtype) if row.past_x is None else row.past_x
    values = jnp.concatenate(
        [on_z(model, row.x, row.y, 0), stack_z(past_x, row.past_y), row.inputs, jnp.ones(1, row.y.dtype)]
    )
    return jnp.where(jnp.isnan(values), 0, values) if row.gaps else values


def expect(model: Model, series: Series, method: Method, centre: np.ndarray) -> Expectations:
    """Moments are taken about `centre`, so that data far from zero keeps its digits."""
    direct = is_markov(model, series) and not series.gaps
    columns = used_columns(model, series.states is not None)
    found = (_of_observed if direct else _of_hidden)(model, series, method._plan, centre, columns)
    return found._replace(
        logistic=_with_first_row(model, series, _of_inputs(model, centre), found.first_probs, found.logistic)
    )


def expect_regimes(
    model: Model, series: Series, method: Method, input_centre: np.ndarray
) -> tuple[Float[Array, ""], ChainCounts, Float[Array, "time nodes"]]:
    """The log-likelihood, the counts, and each row's probabilities: all that a model with no state needs."""
    problem = RegimeProblem.of(model, series, method._plan.max_size)

    def sums(first: RowIndex, smoothed: Backward) -> tuple[tuple[Array, LogisticSums | None], Array]:
        moves, inputs = smoothed.expected.moves, problem.rows(first).inputs
        return (moves.sum(0), _logistic(model, problem.trellis, input_centre, moves, inputs)), smoothed.smoothed

    log_likelihood, first_probs, _, (totals, probs) = passes.backward(
        problem,
        problem.log_first(),
        lambda first: (problem.weights(first), lambda _, __, back: (None, sums(first, back))),
    )
    moves, logistic = jax.tree.map(lambda blocks: blocks.sum(0), totals)
    counts = ChainCounts(moves, first_probs, _with_first_row(model, series, input_centre, first_probs, logistic))
    return log_likelihood, counts, zero_absent(prepend(first_probs, problem.blocks.flatten(probs)), series.real_rows)


def _of_inputs(model: Model, centre: np.ndarray) -> np.ndarray:
    return centre[-1 - model.input_dim : -1]


def _with_first_row(
    model: Model, series: Series, centre: np.ndarray, first_probs: Array, sums: LogisticSums | None
) -> LogisticSums | None:
    if sums is None or not isinstance(model.chain, InputDrivenChain) or series.inputs is None:
        return sums
    first_probs = first_probs.reshape(-1, model.num_regimes).sum(0)
    return with_first_row(sums, model.chain, first_probs, series.inputs[0], centre)


def _logistic(model: Model, trellis: Trellis, centre: np.ndarray, moves: Array, inputs: Array) -> LogisticSums | None:
    if not isinstance(model.chain, InputDrivenChain):
        return None
    return logistic_sums(model.chain, trellis, moves, inputs, centre)


def _of_observed(model: Model, series: Series, plan: Plan, centre: np.ndarray, columns: np.ndarray) -> Expectations:
    problem = RegimeProblem.of(model, series, plan.max_size)

    def centred(row: Row) -> Array:
        """The vector's used columns, joined from their parts, which is far quicker than picking them from it."""
        x, past_x = (row.y[:0],) * 2 if row.x is None or row.past_x is None else (row.x, row.past_x[0])
        earlier = [row.past_y[lag] for lag in reversed(range(len(row.past_y)))] if _reads_y(model) else []
        values = jnp.concatenate([x, row.y, past_x, *earlier, row.inputs, jnp.ones(1, row.y.dtype)])
        return jnp.where(row.scored, (jnp.nan_to_num(values) if row.gaps else values) - centre[columns], 0)

    def sums(first: RowIndex, smoothed: Backward) -> _Sums:
        expected = smoothed.expected
        weights = expected.moves if expected.moves_vary else expected.densities
        rows = problem.rows(first)
        moments = weighted_squares(weights.reshape(len(weights), -1), jax.vmap(centred)(rows))
        moments = moments.reshape(*weights.shape[1:], *moments.shape[1:])
        return (
            expected.moves.sum(0),
            moments,
            _logistic(model, problem.trellis, _of_inputs(model, centre), expected.moves, rows.inputs),
        )

    log_likelihood, first_probs, _, totals = passes.backward(
        problem,
        problem.log_first(),
        lambda first: (problem.weights(first), lambda _, __, back: (None, sums(first, back))),
    )
    first = centred(problem.timeline.first_row)
    moves, moments, logistic = jax.tree.map(lambda blocks: blocks.sum(0), totals)
    return Expectations(
        log_likelihood, moves, moments, first_probs, first_probs[:, None, None] * linalg.outer(first, first), logistic
    )


def _of_hidden(model: Model, series: Series, plan: Plan, centre: np.ndarray, columns: np.ndarray) -> Expectations:
    gaps = bool(series.gaps)
    problem = KalmanProblem.of(model, series, plan, gaps, carry_all=gaps)
    rows = problem.timeline.all_rows
    known = (jax.vmap(lambda row: _values(model, row))(rows) - centre)[:, columns]
    hidden = _Hidden.of(columns, model._structure.z_size, problem.recursion.layout.carried)
    smoother = _along_labels if series.all_labelled and problem.recursion.trellis.dense else _over_edges
    found = at_its_quickest(problem, lambda own: smoother(own, rows, hidden))

    hidden_centre, weights = centre[columns[hidden.columns]], found.probs * rows.scored[1:, None, None]
    moments = hidden.moments(weights, known[1:], found.means - hidden_centre, found.cov_sums)
    first, nothing = found.first, jax.tree.map(jnp.zeros_like, found.first.law)
    law, weights = hidden.law(Pair(first.probs, nothing, first.law, nothing.cov)), first.probs * rows.scored[0]
    first_moments = hidden.moments(
        weights[None, None], known[:1], (law.mean - hidden_centre)[None, None], weights[:, None, None] * law.cov
    )
    logistic = _logistic(model, problem.recursion.trellis, _of_inputs(model, centre), found.probs, rows.inputs[1:])
    log_likelihood = found.step_log_likelihoods.sum()
    return Expectations(log_likelihood, found.probs.sum(0), moments, first.probs, first_moments[0], logistic)


def _along_labels(problem: KalmanProblem, rows: Row, hidden: _Hidden) -> _Smoothing:
    """With every regime known, one Kalman smoother does the work of all the edges'."""
    assert rows.regime is not None
    nodes = jnp.maximum(rows.regime + (0 if rows.auxiliary is None else rows.auxiliary * problem.model.num_regimes), 0)
    filtered = problem.filter_along(Path(nodes, nodes[:-1]))
    law, pairs = smooth_path(problem.recursion.layout, filtered.beliefs, filtered.steps, filtered.present)
    visits = jax.nn.one_hot(nodes, problem.recursion.trellis.num_nodes, dtype=rows.y.dtype)
    edges, (means, covs) = zero_absent(linalg.outer(visits[:-1], visits[1:]), filtered.present), hidden.law(pairs)
    cov_sums = linalg.einsum("ten,tab->enab", edges * rows.scored[1:, None, None], covs)
    first = Mixture(visits[0], take(law, 0))
    return _Smoothing(filtered.step_log_likelihoods, first, edges, means[:, None, None], cov_sums)


def _over_edges(problem: KalmanProblem, rows: Row, hidden: _Hidden) -> _Smoothing:
    def add(cov_sums: Array, pair: Pair, scored: Array) -> tuple[Array, tuple[Array, Array]]:
        mean, cov = hidden.law(pair)
        return cov_sums + (pair.probs * scored)[..., None, None] * cov, (pair.probs, mean)

    filtered, size = problem.filter(), len(hidden.columns)
    nothing = jnp.zeros((*problem.recursion.trellis.sources.shape, size, size), rows.y.dtype)
    smoothed, cov_sums, (probs, means) = problem.recursion.smooth(
        filtered.beliefs, filtered.steps, filtered.present, add, nothing, rows.scored[1:]
    )
    return _Smoothing(filtered.step_log_likelihoods, take(smoothed, 0), probs, means, cov_sums)
