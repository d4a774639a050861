"""The sufficient statistics of linear regressions: second moments of `(z[t], z[t-1], inputs[t], 1)` on each edge."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jswitch.inference.filters.base import Filter, SmoothedSteps
from jswitch.models.base import Model
from jswitch.recursions import linalg
from jswitch.recursions.collapse import Pair
from jswitch.recursions.gaussian import Gaussian
from jswitch.recursions.scans import zero_absent
from jswitch.recursions.squares import weighted_squares
from jswitch.series.timeline import Row


class HiddenColumns(NamedTuple):
    """Which of the used columns the filter carries, and where they are in the law of two rows."""

    columns: Int[np.ndarray, " h"]
    sources: Int[np.ndarray, " h"]

    @classmethod
    def of(cls, filter: Filter) -> "HiddenColumns":
        columns, carried = used_columns(filter.model, filter.needs.states), np.arange(filter._num_carried)
        places = np.concatenate([carried, filter.model._structure.z_size + carried])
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
        spread = np.eye(known.shape[1], dtype=known.dtype)[self.columns]
        known, weighted = jnp.where(spread.any(0)[None], 0, known), weights[..., None] * means
        cross = linalg.matmul(spread.T, linalg.einsum("tenh,tv->enhv", weighted, known))
        own = cov_sums + linalg.einsum("tenh,teng->enhg", weighted, jnp.broadcast_to(means, weighted.shape))
        return _squares(weights, known) + cross + cross.mT + linalg.sandwich(spread.T, own)


def used_columns(model: Model, has_states: bool) -> np.ndarray:
    """The entries of `(z[t], z[t-1], inputs[t], 1)` that a regression may read."""
    size, m, q = model._structure.z_size, model.state_dim, model.observation_dim
    state = np.arange(m if has_states or not model._structure.markov else 0)
    earlier_y = np.arange(model._structure.state_size, size if _reads_y(model) else 0)
    rest = np.arange(2 * size, 2 * size + model.input_dim + 1)
    y = np.arange(size - q if _regresses_y(model) else size, size)
    return np.concatenate([state, y, size + state, size + earlier_y, rest])


def _regresses_y(model: Model) -> bool:
    """The columns of a family have an M-step of their own."""
    return model._structure.family is None


def _reads_y(model: Model) -> bool:
    return model._structure.reads_observations or model._structure.moves_read_y


def second_moments(filter: Filter, steps: SmoothedSteps, centre: np.ndarray) -> Float[Array, "#edges nodes v v"]:
    """The sufficient statistics of the regressions.

    They are the used columns' second moments, summed over the scored steps. They are about `centre`, so that large
    levels keep digits.
    """
    model, columns = filter.model, used_columns(filter.model, filter.needs.states)
    is_read = filter.needs.states or not model._structure.markov

    def centred(row: Row) -> Array:
        """Joined from their parts, which is far quicker than picking them from the whole vector."""
        unseen = jnp.zeros(model.state_dim if is_read else 0, row.y.dtype)
        x, past_x = (unseen, unseen) if row.x is None or row.past_x is None else (row.x, row.past_x[0])
        earlier = [row.past_y[lag] for lag in reversed(range(len(row.past_y)))] if _reads_y(model) else []
        y = row.y if _regresses_y(model) else row.y[:0]
        values = jnp.concatenate([x, y, past_x, *earlier, row.inputs, jnp.ones(1, row.y.dtype)])
        return jnp.where(row.scored, (jnp.nan_to_num(values) if row.gaps else values) - centre[columns], 0)

    known, hidden = jax.vmap(centred)(steps.rows), HiddenColumns.of(filter)
    if steps.means is None or steps.cov_sums is None or not len(hidden.columns):
        return _squares(steps.probs, known)
    means = linalg.subtract(steps.means, centre[columns[hidden.columns]])
    return hidden.moments(zero_absent(steps.probs, steps.rows.scored), known, means, steps.cov_sums)


def _squares(weights: Float[Array, "rows edges nodes"], values: Float[Array, "rows v"]) -> Array:
    squares = weighted_squares(weights.reshape(len(weights), -1), values)
    return squares.reshape(*weights.shape[1:], *squares.shape[1:])
