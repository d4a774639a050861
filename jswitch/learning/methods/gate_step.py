"""The M-step of a `StateDrivenChain`: for each regime, a logistic regression of the moves out of it on the state."""

from typing import NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jswitch.chains.state_driven import StateDrivenChain
from jswitch.inference.filters.base import Filter, SmoothedSteps
from jswitch.learning.methods.separable import Coefficients, SeparableStep, on_one_axis, places_by_block
from jswitch.learning.objective import Objective
from jswitch.models.base import Model
from jswitch.recursions import linalg
from jswitch.recursions.gaussian import Gaussian, certain
from jswitch.recursions.linearizing import sigma_points
from jswitch.recursions.logspace import normalize, share
from jswitch.series.data import Series


class _Moves(NamedTuple):
    """Each move `[from, to]` into some rows, given all the data."""

    probs: Float[Array, "rows K K"]
    before: Gaussian  # the last state's law


class GateStep(SeparableStep):
    @classmethod
    def of(cls, objective: Objective) -> Self:
        space = objective.space
        own = [name for name, entry in space._entries().items() if entry.is_of_chain and not entry.kind.sums_to_one]
        return cls(places_by_block((space._fields[name].places for name in own), space._model.num_regimes))

    def statistics(self, filter: Filter, steps: SmoothedSteps) -> _Moves:
        if steps.before is not None:
            return _Moves(steps.moves, steps.before.part(slice(filter.model.state_dim)))
        assert steps.rows.past_x is not None
        return _Moves(steps.moves, certain(steps.rows.past_x[:, :1, None]))

    def of_series(self, filter: Filter, series: Series, first: SmoothedSteps, blocks: _Moves) -> _Moves:
        return on_one_axis(blocks)

    def rows(self, objective: Objective, statistics: _Moves) -> tuple[_Moves, int]:
        count, size = statistics.probs.shape[-1], statistics.before.mean.shape[-1]
        return statistics, 2 * size * count**2 * (count + size)

    def coefficients(self, model: Model) -> Coefficients:
        chain = model.chain
        assert isinstance(chain, StateDrivenChain)
        return jnp.concatenate([chain.logits[..., None], chain.weights], -1).reshape(chain.num_regimes, -1)

    def score(self, coefficients: Coefficients, rows: _Moves) -> Array:
        is_own = np.eye(len(coefficients), dtype=bool)[None, None, None] & (rows.probs > 0)[None, ..., None]
        logs = jnp.where(is_own, _log_moves(coefficients, rows.before), 0).sum(-1).mean(0)
        return (rows.probs * logs).sum((0, 2))

    def information(self, coefficients: Coefficients, rows: _Moves) -> Array:
        probs, (mean, cov) = jnp.exp(_log_moves(coefficients, rows.before)), rows.before
        spreads = (linalg.from_diagonal(probs) - linalg.outer(probs, probs)).mean(0)
        features = linalg.join([jnp.ones(1, mean.dtype), mean], -1, 1)
        squares = linalg.outer(features, features) + jnp.pad(cov, [(0, 0)] * 3 + [(1, 0)] * 2)
        shares = share(rows.probs, rows.probs.sum(2, keepdims=True))
        spreads, squares = ((w[..., None, None] * a).sum(2) for w, a in ((rows.probs, spreads), (shares, squares)))
        return linalg.einsum("tjkl,tjfg->jkflg", spreads, squares).reshape(*coefficients.shape, -1)


def _log_moves(coefficients: Coefficients, before: Gaussian) -> Float[Array, "points rows K #K K"]:
    """Of all the moves out of a regime, at the sigma points of each one's own law."""
    count, size = len(coefficients), before.mean.shape[-1]
    table = coefficients.reshape(1, 1, count, 1, count, 1 + size)
    places = sigma_points(size, 1.0, 0.0, 0.0).astype(table.dtype)[0]
    states = before.mean[None] + linalg.matvec(linalg.root(before.cov)[None], places[:, None, None, None])
    return normalize(table[..., 0] + (table[..., 1:] * states[..., None, :]).sum(-1))[0]
