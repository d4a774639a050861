"""The law of each row given the rows before it: a mixture over the moves into that row."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PyTree

from jswitch.inference.filters.base import Filter, Predicted
from jswitch.inference.through_state import NUM_STATES, ThroughState
from jswitch.models.base import Model
from jswitch.models.observing import Cells, NormalLaw, RowLaw, with_angles
from jswitch.models.parts import Density, DistributionFunction, ObservationMoments, Part
from jswitch.recursions import circular, tails
from jswitch.recursions.collapse import Belief
from jswitch.recursions.gaussian import Gaussian
from jswitch.recursions.logspace import logsumexp, safe_log
from jswitch.recursions.scans import RowIndex, history, map_in_chunks, map_in_turn, prepend, take
from jswitch.recursions.tails import Tails
from jswitch.recursions.trellis import Trellis
from jswitch.recursions.tuning import BLOCK_BUDGET
from jswitch.series.arrays import Values
from jswitch.series.data import Series
from jswitch.series.timeline import Ahead, Row, Timeline

_UNKNOWN_AHEAD: dict[str, Values] = {
    "y": np.nan,
    "states": np.nan,
    "inputs": np.nan,
    "elapsed": np.nan,
    "regimes": -1,
    "auxiliary": -1,
}


class _OfParts(NamedTuple):
    """The `RowLaw` on each edge that a model's own parts give."""

    model: Model
    trellis: Trellis
    row: Row

    def log_density(self, y: Cells) -> Array:
        seen = dataclasses.replace(self.row, y=y, gaps=self.model._structure.takes_gaps)
        return self._on_edges(self.model._part(Density).log_density(seen))

    def moments(self) -> Gaussian:
        return self._on_edges(self.model._part(ObservationMoments).law(self.row))

    def tails(self, values: Cells) -> Tails:
        return self._on_edges(self.model._part(DistributionFunction).tails(self.row, values))

    def _on_edges(self, tables: PyTree) -> PyTree:
        return jax.tree.map(lambda table: self.trellis.on_edges(table, self.model._structure.table_axes), tables)


class Predictive(NamedTuple):
    """The predictions of some rows."""

    model: Model
    trellis: Trellis
    rows: Row
    log_probs: Float[Array, "rows edges nodes"]
    laws: Gaussian | ThroughState | None  # of y on each edge; or else the model's own parts give that law
    log_likelihood: Float[Array, ""]  # of the data

    @property
    def has_law(self) -> Bool[Array, " rows"]:
        """False at the rows that the model only conditions on."""
        return self.rows.time >= self.model._structure.history_rows if self.laws is None else self.rows.scored

    def can_give(self, part: type[Part]) -> bool:
        """Whether what this part of a model gives is known."""
        structure = self.model._structure
        if self.laws is None:
            return structure.has(part)
        return part is not ObservationMoments or structure.traits.observing.has_moments

    def require(self, part: type[Part], refusal: str) -> None:
        if not self.can_give(part):
            self.model._structure.require(part, refusal)

    def regime_probs(self) -> Float[Array, "rows K"]:
        return jnp.exp(self.log_probs).reshape(len(self.log_probs), -1, self.model.num_regimes).sum(1)

    def moments(self) -> Gaussian:
        # A filter's own laws are on the line, and those of a model's parts already on the circle.
        unwound = () if self.laws is None else self.model._structure.traits.angles

        def at(log_probs: Array, law: RowLaw) -> Gaussian:
            return mix_observations(self.model, jnp.exp(log_probs), circular.wind(law.moments(), unwound))

        return self._each_row(at)

    def log_densities(self, y: Float[Array, "rows q"]) -> Float[Array, " rows"]:
        """The log-density of each row's cells that are not NaN; and NaN for a row with none."""

        def at(log_probs: Array, law: RowLaw, y: Array) -> Array:
            return jnp.where(jnp.isnan(y).all(), jnp.nan, logsumexp((log_probs + law.log_density(y)).ravel(), 0))

        return self._each_row(at, y)

    def tails(self, values: Float[Array, "rows q"]) -> Tails:
        def at(log_probs: Array, law: RowLaw, values: Array) -> Tails:
            parts = law.tails(values)
            # Edges that share their law, as most models' do, are summed first.
            log_probs = logsumexp(log_probs, 0) if len(parts.lower) == 1 else log_probs.ravel()
            return tails.mix(log_probs[:, None], Tails(*(logs.reshape(-1, len(values)) for logs in parts)), 0)

        return self._each_row(at, values)

    def quantiles(self, levels: Float[Array, " levels"]) -> Float[Array, "levels rows q"]:
        def at(level: Array) -> Array:
            return tails.quantile(self.tails, jnp.full(self.rows.y.shape, level))

        return jnp.where(self.has_law[:, None], map_in_turn(at, levels), jnp.nan)

    def normal_scores(
        self, y: Float[Array, "rows q"], uniforms: Float[Array, "rows q"] | None
    ) -> Float[Array, "rows q"]:
        """Each value as a standard normal one. Where y has a mass of its own, `uniforms` says how far through it."""
        angles = self.model._structure.traits.angles
        seen = ~jnp.isnan(y) & self.has_law[:, None] & ~circular.is_on_cut(y, angles)
        y = circular.wrap_angles(jnp.where(seen, y, 1), angles)
        if uniforms is None or isinstance(self.laws, Gaussian):
            found = self.tails(y)
        else:
            both = jax.vmap(self.tails)(jnp.stack([y, tails.just_below(y)]))
            found = tails.mix(safe_log(jnp.stack([uniforms, 1 - uniforms])), both, 0)
        return jnp.where(seen, tails.normal_score(found), jnp.nan)

    def _each_row(self, function: Callable[..., PyTree], *values: Array) -> PyTree:
        def at(arguments: tuple) -> PyTree:
            row, log_probs, laws, *rest = arguments
            return function(log_probs, self._law_of(row, laws), *rest)

        arguments = self.rows, self.log_probs, self.laws, *values
        if not isinstance(self.laws, ThroughState):
            return jax.vmap(at)(arguments)
        numbers = NUM_STATES * self.trellis.sources.size * self.model._structure.z_size
        return map_in_chunks(at, arguments, max(BLOCK_BUDGET // numbers, 1))

    def _law_of(self, row: Row, laws: Gaussian | ThroughState | None) -> RowLaw:
        model = self.model._at(row.time)
        if isinstance(laws, Gaussian):
            return with_angles(NormalLaw(*laws), model._structure.traits.angles)
        return _OfParts(model, self.trellis, row) if laws is None else laws.at(model, self.trellis, row)


def mix_observations(model: Model, probs: Float[Array, "edges nodes"], law: Gaussian) -> Gaussian:
    """The mean and covariance of y, from those on each edge."""
    # Heavy tails can make a variance infinite, which counts for nothing in a regime that cannot occur.
    law = law._replace(cov=jnp.where((probs == 0)[..., None, None] & jnp.isinf(law.cov), 0, law.cov))
    return circular.merge(probs, law, model._structure.traits.angles, lambda values: values.sum((0, 1)))


def predict_rows(filter: Filter, series: Series) -> Predictive:
    """The prediction of each row of a series."""
    timeline = filter._timeline(series)
    log_likelihoods, beliefs = filter._beliefs(timeline)
    rows = timeline.all_rows
    later = _predict(filter, take(beliefs, slice(-1)), take(rows, slice(1, None)))
    log_initial, law = filter.predict(None, take(rows, 0)._unseen)
    # Row 0 has no edges, so each node's first one stands for it.
    log_first = jnp.where(jnp.arange(later.log_probs.shape[1])[:, None] == 0, log_initial, -jnp.inf)
    first = Predicted(
        log_first, jax.tree.map(lambda head, tail: jnp.broadcast_to(head, tail.shape[1:]), law, later.law)
    )
    log_probs, laws = prepend(first, later)
    return Predictive(filter.model, filter._trellis, rows, log_probs, laws, log_likelihoods.sum())


class Origin(NamedTuple):
    """All that a forecast needs of the rows before it."""

    belief: Belief  # at the last of them
    recent: Series  # as many of them as a later row reads, with their `row_numbers`
    summary: PyTree  # of the last
    first_scored: Int[Array, ""]

    @classmethod
    def of(cls, timeline: Timeline, series: Series, belief: Belief, num_rows: RowIndex) -> "Origin":
        """After the first `num_rows` rows of a series."""
        count = max(*timeline.lags, 1)
        times = jnp.asarray(num_rows, np.int32) + jnp.arange(-count, 0, dtype=np.int32)
        rows = {name: values for name in _UNKNOWN_AHEAD if (values := getattr(series, name)) is not None}
        recent = jax.tree.map(lambda values: jnp.take(values, times, 0, mode="clip"), rows)
        # With no complete rows to condition on so far, no row ahead has any either.
        first_scored = jnp.where(timeline.is_anchored(num_rows), timeline.first_scored, np.iinfo(np.int32).max)
        return cls(belief, Series(**recent, row_numbers=times), take(timeline.summaries, times[-1]), first_scored)

    def rows_ahead(self, filter: Filter, ahead: Ahead) -> Row:
        """They are all missing."""
        recent, horizon, model = self.recent, ahead.horizon, filter.model
        assert recent.row_numbers is not None
        numbers = recent.row_numbers[-1] + 1 + np.arange(horizon, dtype=np.int32)
        future = _UNKNOWN_AHEAD | ahead._asdict() | {"row_numbers": numbers}
        longer: PyTree = {
            name: jnp.concatenate([past, jnp.broadcast_to(jnp.asarray(rows, past.dtype), (horizon, *past.shape[1:]))])
            for name, rows in future.items()
            if (past := getattr(recent, name)) is not None
        }
        timeline = filter._timeline(Series(**longer, gaps=True))
        timeline = dataclasses.replace(timeline, first_scored=self.first_scored, summaries=None)
        rows = timeline.rows(recent.num_steps, horizon)._unseen
        if self.summary is None:
            return rows

        def step(before: PyTree, row: Row) -> tuple[PyTree, None]:
            return model._at(row.time)._summarized(row, before).summary, None

        return dataclasses.replace(rows, summary=history(step, self.summary, rows).carries)


def predict_ahead(
    filter: Filter, series: Series, ahead: Ahead, num_updates: int | None = None
) -> tuple[Predictive, Belief]:
    """The prediction of each row after a series, which is the filter on rows that are all missing.

    Also the beliefs: at the last row of the data, and after each row ahead but the last, or after `num_updates` rows.
    """
    timeline = filter._timeline(series)
    log_likelihood, last = filter._last_belief(timeline)
    laws, beliefs = predict_from(filter, Origin.of(timeline, series, last, series.real_length), ahead, num_updates)
    return laws._replace(log_likelihood=log_likelihood), beliefs


def predict_from(
    filter: Filter, origin: Origin, ahead: Ahead, num_updates: int | None = None
) -> tuple[Predictive, Belief]:
    """As `predict_ahead`, with a log-likelihood of zero."""
    horizon, rows, beliefs = ahead.horizon, origin.rows_ahead(filter, ahead), take(origin.belief, None)
    if count := horizon - 1 if num_updates is None else num_updates:
        first = origin.belief
        later = history(lambda belief, row: (filter.update(belief, row)[0], None), first, take(rows, slice(count)))
        beliefs = prepend(first, later.carries)
    predicted = _predict(filter, take(beliefs, slice(horizon)), rows)
    return Predictive(filter.model, filter._trellis, rows, *predicted, jnp.zeros((), rows.y.dtype)), beliefs


def _predict(filter: Filter, before: Belief, rows: Row) -> Predicted:
    return jax.vmap(filter.predict)(before, rows._unseen)
