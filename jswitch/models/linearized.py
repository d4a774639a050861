"""A linear model and a series, translated into the steps of the Kalman recursions."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jswitch.limits import MAX_SIZE
from jswitch.models.base import Model
from jswitch.models.kernel import log_labels, log_moves, log_start
from jswitch.models.linear import last_rows
from jswitch.recursions import collapse, gaussian
from jswitch.recursions.collapse import Belief, Collapse, Step
from jswitch.recursions.kalman import Evidence, Layout, LinearStep
from jswitch.recursions.paths import Path
from jswitch.recursions.regimes import Weights
from jswitch.recursions.scans import Blocks, over_steps, prepend, take
from jswitch.recursions.trellis import SINGLE_PATH
from jswitch.series.reading import Series
from jswitch.series.timeline import Row, Timeline


def z_size(model: Model) -> int:
    return model._lags[0] * model.observation_dim + model._lags[1] * model.state_dim


def plan(
    model: Model,
    *,
    gaps: bool,
    has_states: bool,
    carry_all: bool = False,
    depth: int = 1,
    mix_first: bool = False,
    max_size: int = MAX_SIZE,
) -> Collapse:
    """Observations are carried along with the state only where they may be missing and matter later."""
    size = z_size(model)
    carried = size if carry_all or (gaps and model._reads_observations) else model._lags[1] * model.state_dim
    measured = (*range(model.state_dim * has_states), *range(size - model.observation_dim, size))
    return Collapse(model._trellis(max_size, depth, size**2), Layout(carried, measured), mix_first)


def on_z(model: Model, x: Array | None, y: Array, fill: Any) -> Array:
    """x and y in their places in z."""
    head = y[:0] if x is None else x
    return jnp.concatenate([head, jnp.full(z_size(model) - len(head) - len(y), fill, y.dtype), y])


def evidence_of(model: Model, row: Row, covariates: Array, masked: bool) -> Evidence:
    values = on_z(model, row.x, row.y, jnp.nan if masked else 0)
    if not masked:
        return Evidence(covariates, values, None)
    return Evidence(covariates, jnp.where(jnp.isnan(values), 0, values), ~jnp.isnan(values) & row.present)


def first_step(model: Model, recursion: Collapse, row: Row, masked: bool) -> tuple[Array, LinearStep, Evidence, Array]:
    """The arguments of `Collapse.start`."""
    model, trellis = model._at(row.time), recursion.trellis
    start, log_initial = model._linear_start(), log_start(model, trellis, row)
    if model._tilted:
        # Such a model's first row is a mixture, which its linear form only matches in moments.
        observed, seen = last_rows(start, len(row.y)), ~jnp.isnan(row.y)
        matched = gaussian.log_density(jnp.nan_to_num(row.y) - observed.mean(row.y[:0], row.inputs), observed.cov, seen)
        log_initial += trellis.on_nodes(model._initial_log_density(row) - matched)
    return log_initial, jax.tree.map(trellis.on_nodes, start), evidence_of(model, row, row.inputs, masked), row.scored


def later_step(model: Model, recursion: Collapse, row: Row, masked: bool) -> Step:
    model, (trellis, layout, _) = model._at(row.time), recursion
    reads_rest = model._reads_observations and layout.carried < z_size(model)
    linear = model._linear_step().carrying(layout.carried, reads_rest)
    covariates = jnp.concatenate([row.past_y[::-1].ravel(), row.inputs]) if reads_rest else row.inputs
    return Step(
        Weights(log_moves(model, trellis, row), log_labels(model, trellis, row)[None]),
        jax.tree.map(lambda table: trellis.on_edges(table, model._axes), linear),
        evidence_of(model, row, covariates, masked),
        row.scored,
    )


class Doubts(NamedTuple):
    """Why merging Gaussians may lose something at a row."""

    reads_hidden: Bool[Array, "..."]  # what was seen depends on what was not, a row earlier
    unlabelled: Bool[Array, "..."]
    blind_move: Bool[Array, "..."]  # the move depends on an observation that is missing
    blind_state: Bool[Array, "..."]  # the state reads a missing observation for which the model has no law

    def is_exact(self, model: Model, whole_paths: Any, mix_first: bool) -> Bool[Array, ""]:
        separate = ~self.unlabelled.any() | (not mix_first) & (~self.reads_hidden.any() | whole_paths)
        return ((model._num_labels == 1) | separate & ~self.blind_move.any()) & ~self.blind_state.any()


def is_unlabelled(model: Model, regimes: Array | None, auxiliary: Array | None) -> Bool[Array, "..."]:
    """Where the labels that are given leave open which parameters apply."""
    unknown = [jnp.array(True) if labels is None else labels < 0 for labels in (regimes, auxiliary)]
    return unknown[0] | unknown[1] if model._num_labels > model.num_regimes else unknown[0]


def doubts_at(model: Model, row: Row) -> Doubts:
    model, later = model._at(row.time), row.present & (row.time > 0)
    past_x = jnp.full((model._lags[1], model.state_dim), jnp.nan) if row.past_x is None else row.past_x
    reads = (model._linear_step().dynamics != 0).any(tuple(range(model._axes)))
    seen, hidden = ~jnp.isnan(on_z(model, row.x, row.y, jnp.nan)), jnp.isnan(model._stack(past_x, row.past_y))
    return Doubts(
        (seen[:, None] & reads & hidden).any() & later & row.scored,
        row.present & is_unlabelled(model, row.regime, row.auxiliary),
        model._tilted & jnp.isnan(row.past_y[0]).any() & later,
        (model.state_dim > 0) & jnp.isnan(row.y).any() & row.present & ~row.scored,
    )


def lacks_start(model: Model, series: Series) -> Bool[Array, ""]:
    """Whether a gap falls in the rows that the model conditions on, for which it has no law."""
    return (jnp.isnan(series.y).any(1) & series.present)[: model._warmup].any()


def is_anchored(model: Model, series: Series) -> Bool[Array, ""]:
    """Whether the rows that the model conditions on are somewhere in the data, so that later ones have a law."""
    timeline = Timeline(series, model._lags, model._warmup, True)
    return jnp.asarray(timeline.first_scored <= timeline.length)


class Filtered(NamedTuple):
    step_log_likelihoods: Float[Array, " time"]
    beliefs: Belief
    steps: Step
    log_densities: Float[Array, "time-1 #edges nodes"]

    @property
    def weights(self) -> Weights:
        return self.steps.weights._replace(densities=self.steps.weights.densities + self.log_densities)


def run_filter(recursion: Collapse, first: tuple, steps: Step, present: Bool[Array, " time"]) -> Filtered:
    belief, log_first = recursion.start(*first)
    beliefs, log_likelihoods, log_densities = recursion.filter(belief, steps)[1]
    log_likelihoods = jnp.where(present, prepend(log_first, log_likelihoods), 0)
    return Filtered(log_likelihoods, prepend(belief, beliefs), steps, log_densities)


class Linearized(eqx.Module):
    model: Model
    timeline: Timeline
    present: Bool[Array, " time"]
    recursion: Collapse = eqx.field(static=True)
    blocks: Blocks = eqx.field(static=True)
    masked: bool = eqx.field(static=True)

    def __init__(self, model: Model, series: Series, gaps: bool, **options: Any) -> None:
        self.model, self.present = model, series.present
        self.recursion = plan(model, gaps=gaps, has_states=series.states is not None, **options)
        self.masked = gaps or series.length is not None
        numbers = self.recursion.trellis.num_nodes * (1 + self.recursion.layout.carried) ** 2 + z_size(model)
        self.blocks = Blocks.plan(series.num_steps - 1, numbers)
        self.timeline = Timeline(series, model._lags, model._warmup, gaps, 1 + self.blocks.count * self.blocks.size)

    def first(self) -> tuple[Array, LinearStep, Evidence, Array]:
        return first_step(self.model, self.recursion, self.timeline.first_row, self.masked)

    def steps(self, first: Any = 1, count: int | None = None) -> Step:
        rows = self.timeline.rows(first, count or self.blocks.num_steps)
        steps = over_steps(lambda row: later_step(self.model, self.recursion, row, self.masked), rows)
        return steps._replace(present=rows.present) if self.timeline.may_pad(first, len(rows.time)) else steps

    def doubts(self) -> Doubts:
        return jax.vmap(lambda row: doubts_at(self.model, row))(self.timeline.rows(0, len(self.present)))

    def log_likelihood(self) -> Float[Array, ""]:
        def visit(belief: Belief, first: Any, _: None) -> tuple[Belief, Array]:
            belief, results = self.recursion.filter(belief, self.steps(first, self.blocks.size))
            return belief, jnp.where(self.timeline.present(first, self.blocks.size), results[1], 0).sum()

        belief, log_first = self.recursion.start(*self.first())
        return log_first + self.blocks.scan(visit, belief)[1].sum()

    def filter(self) -> Filtered:
        return run_filter(self.recursion, self.first(), self.steps(), self.present)

    def filter_along(self, path: Path) -> tuple[Collapse, Filtered]:
        """The exact Kalman filter, given a path."""
        single = Collapse(SINGLE_PATH, self.recursion.layout)
        log_initial, start, *rest = self.first()
        first = (*take((log_initial, start), path.nodes[:1]), *rest)
        return single, run_filter(single, first, collapse.along(self.steps(), path), self.present)
