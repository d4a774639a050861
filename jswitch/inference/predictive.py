"""The law of each row given the rows before it: a mixture over the edges of the trellis."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, PyTree

from jswitch.compiling import Answer
from jswitch.inference import mixtures
from jswitch.inference.methods.collapse import with_kalman_problem
from jswitch.models.base import Model
from jswitch.models.structure import Part
from jswitch.problems.kalman import KalmanProblem
from jswitch.problems.plan import Plan
from jswitch.problems.regimes import RegimeProblem, log_moves
from jswitch.recursions import circular, gaussian, linalg, passes, tails
from jswitch.recursions.gaussian import Affine, Gaussian
from jswitch.recursions.kalman import LinearStep
from jswitch.recursions.logspace import logsumexp, safe_log
from jswitch.recursions.scans import RowIndex, map_in_turn, map_steps, prepend, take
from jswitch.recursions.tails import Tails
from jswitch.recursions.trellis import Trellis
from jswitch.series.arrays import Values
from jswitch.series.reading import Series
from jswitch.series.timeline import Row


class Span(NamedTuple):
    """Some rows after row 0."""

    first: RowIndex
    size: int


class Predictive(NamedTuple):
    model: Model
    trellis: Trellis
    rows: Row
    has_law: Bool[Array, " rows"]  # false where the model only conditions
    log_probs: Float[Array, "rows edges nodes"]
    gaussians: Gaussian | None  # of y on each edge, for a linear model
    log_before: Float[Array, " nodes"]  # filtered, at the row before a span
    log_likelihood: Float[Array, ""]  # of the whole series

    def regime_probs(self) -> Float[Array, "rows K"]:
        return jnp.exp(self.log_probs).reshape(len(self.log_probs), -1, self.model.num_regimes).sum(1)

    def moments(self) -> Gaussian:
        def at(model: Model, row: Row, log_probs: Array, law: Gaussian | None) -> Gaussian:
            law = mixtures.on_edges(model, self.trellis, model._observation_law(row)) if law is None else law
            return mixtures.mix_edges(model, jnp.exp(log_probs), law)

        return self._each_row(at)

    def log_densities(self, y: Float[Array, "rows q"]) -> Float[Array, " rows"]:
        """Of the cells that are not NaN; and NaN for a row with none."""

        def at(model: Model, row: Row, log_probs: Array, law: Gaussian | None, y: Array) -> Array:
            if law is None:
                table = model._log_density(dataclasses.replace(row, y=y, gaps=model._structure.takes_gaps))
                logs = self.trellis.on_edges(table, model._structure.table_axes)
            else:
                logs = gaussian.log_density(y - law.mean, law.cov, ~jnp.isnan(y))
            return jnp.where(jnp.isnan(y).all(), jnp.nan, logsumexp((log_probs + logs).ravel(), 0))

        return self._each_row(at, y)

    def tails(self, values: Float[Array, "rows q"]) -> Tails:
        def at(model: Model, row: Row, log_probs: Array, law: Gaussian | None, values: Array) -> Tails:
            if law is None:
                axes = model._structure.table_axes
                parts = Tails(*(self.trellis.on_edges(logs, axes) for logs in model._observation_tails(row, values)))
            else:
                parts = tails.normal(values, law.mean, jnp.sqrt(linalg.diagonal(law.cov)))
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
        """Where y has a mass of its own, the uniform number says how far through it the score is taken."""
        seen = ~jnp.isnan(y) & self.has_law[:, None] & ~circular.is_on_cut(y, self.model._structure.angles)
        y = jnp.where(seen, y, 1)
        if uniforms is None:
            found = self.tails(y)
        else:
            both = jax.vmap(self.tails)(jnp.stack([y, tails.just_below(y)]))
            found = tails.mix(safe_log(jnp.stack([uniforms, 1 - uniforms])), both, 0)
        return jnp.where(seen, tails.normal_score(found), jnp.nan)

    def _each_row(self, function: Callable[..., PyTree], *values: Array) -> PyTree:
        def at(row: Row, *rest: PyTree) -> PyTree:
            return function(self.model._at(row.time), row, *rest)

        return jax.vmap(at)(self.rows, self.log_probs, self.gaussians, *values)


def has_tails(model: Model) -> bool:
    return model._structure.linear or model._structure.has(Part.OBSERVATION_TAILS)


def with_predictive(
    model: Model, series: Series, plan: Plan, work: Callable[[Predictive], Answer], span: Span | None = None
) -> Answer:
    """Work on the law of the rows of a span, or of all rows."""
    model = model._prepared(series.num_steps)
    if model._structure.linear:
        return with_kalman_problem(model, series, plan, lambda problem: work(_of_linear(problem, span)))
    problem = RegimeProblem.of(model, series, plan.max_size)
    steps, log_filtered = passes.filter(problem)
    rows = problem.timeline.all_rows if span is None else problem.timeline.rows(*span)
    has_law = rows.time >= model._structure.history_rows
    return work(_mixture(model, problem.trellis, rows, has_law, log_filtered, None, steps.sum(), span))


def extended(series: Series, inputs: Float[Array, "horizon n"]) -> Series:
    """The series, and after it rows that are all missing."""
    horizon, length = len(inputs), series.real_length

    def extend(values: Array | None, future: Values) -> PyTree:
        if values is None:
            return None
        future = jnp.broadcast_to(jnp.asarray(future, values.dtype), (horizon, *values.shape[1:]))
        return lax.dynamic_update_slice_in_dim(jnp.concatenate([values, future]), future, length, 0)

    known: dict[str, Values] = {"y": jnp.nan, "states": jnp.nan, "inputs": inputs, "regimes": -1, "auxiliary": -1}
    longer = dataclasses.replace(series, **{name: extend(getattr(series, name), rows) for name, rows in known.items()})
    return dataclasses.replace(longer, length=jnp.asarray(length + horizon), gaps=True)


def _before(values: PyTree, span: Span | None) -> PyTree:
    """At the row before each of the span's; with no span, before each row but the first."""
    if span is None:
        return take(values, slice(-1))
    return jax.tree.map(lambda leaf: lax.dynamic_slice_in_dim(leaf, span.first - 1, span.size), values)


def _of_linear(problem: KalmanProblem, span: Span | None) -> Predictive:
    model, filtered, trellis = problem.model, problem.filter(), problem.recursion.trellis
    q, steps = model.observation_dim, filtered.steps if span is None else problem.steps(*span)

    def law_at(inputs: tuple[Gaussian, LinearStep, Array]) -> Gaussian:
        before, step, covariates = jax.tree.map(trellis.leaving, inputs[0]), inputs[1].last_rows(q), inputs[2]
        mean = step.mean(before.mean, covariates)
        if not before.mean.shape[-1]:
            return Gaussian(mean, jnp.broadcast_to(step.cov, (*mean.shape, q)))
        return Gaussian(mean, Affine(step.dynamics, step.offset, step.cov).move_cov(before.cov))

    laws = map_steps(law_at, (_before(filtered.beliefs.law, span), steps.linear, steps.evidence.covariates))
    if span is None:
        _, start, evidence, _ = problem.first()
        start = start.last_rows(q)
        first = Gaussian(start.mean(evidence.values[:0], evidence.covariates), start.cov)
        laws = prepend(jax.tree.map(lambda head, tail: jnp.broadcast_to(head, tail.shape[1:]), first, laws), laws)
    rows = problem.timeline.all_rows if span is None else problem.timeline.rows(*span)
    total = filtered.step_log_likelihoods.sum()
    return _mixture(model, trellis, rows, rows.scored, filtered.beliefs.log_probs, laws, total, span)


def _mixture(
    model: Model,
    trellis: Trellis,
    rows: Row,
    has_law: Array,
    log_filtered: Float[Array, "time nodes"],
    gaussians: Gaussian | None,
    log_likelihood: Array,
    span: Span | None,
) -> Predictive:
    def on_edges(log_before: Array, row: Row) -> Array:
        return trellis.leaving(log_before) + log_moves(model._at(row.time), trellis, row)

    log_before = _before(log_filtered, span)
    log_probs = jax.vmap(on_edges)(log_before, take(rows, slice(int(span is None), None)))
    if span is None:
        # Row 0 has no edges, so each node's first one stands for it.
        head = take(rows, 0)
        initial = trellis.start(model._at(head.time).chain._log_initial(head.inputs))
        log_probs = prepend(jnp.where(jnp.arange(trellis.num_edges)[:, None] == 0, initial, -jnp.inf), log_probs)
    return Predictive(model, trellis, rows, has_law, log_probs, gaussians, log_before[0], log_likelihood)
