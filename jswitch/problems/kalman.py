"""A linear model and a series, translated into the steps of the Kalman recursions."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jswitch.chains.weights import log_labels, log_start
from jswitch.compiling import Answer, anywhere
from jswitch.models.base import Model
from jswitch.models.linear import linear_step
from jswitch.models.parts import Density, LinearForm, StateLaw
from jswitch.problems.plan import Plan
from jswitch.problems.regimes import first_moments, first_weights, gated_moves, log_density, state_step
from jswitch.recursions import collapse, gaussian, paths, settled, tuning
from jswitch.recursions.collapse import Belief, KalmanStep, MergingFilter
from jswitch.recursions.gaussian import Affine, Gaussian
from jswitch.recursions.information import WhiteStep
from jswitch.recursions.kalman import Evidence, Layout, LinearStep
from jswitch.recursions.kernels import Workload
from jswitch.recursions.linalg import matmul, matvec
from jswitch.recursions.paths import Path
from jswitch.recursions.propagation import propagate
from jswitch.recursions.regimes import Weights
from jswitch.recursions.scans import Blocks, History, Present, RowIndex, cond, history, over_steps, prepend, take
from jswitch.recursions.trellis import SINGLE_PATH
from jswitch.series.data import Series
from jswitch.series.timeline import Row, Timeline


def merging_filter(model: Model, plan: Plan, *, gaps: bool, has_states: bool, carry_all: bool = False) -> MergingFilter:
    """Observations are carried along with the state only where they may be missing and matter later."""
    structure, size = model._structure, model._structure.z_size
    if has_steps_of_state_alone(model):
        trellis = structure.trellis(plan.max_size, plan.depth, structure.state_size**2)
        return MergingFilter(trellis, Layout(structure.state_size, ()), plan.mix_first)
    carried = size if carry_all or (gaps and structure.reads_observations) else structure.state_size
    measured = (*range(model.state_dim * has_states), *range(size - model.observation_dim, size))
    return MergingFilter(
        structure.trellis(plan.max_size, plan.depth, size**2), Layout(carried, measured), plan.mix_first
    )


def has_steps_of_state_alone(model: Model) -> bool:
    """Whether they come from a `StateLaw`, and are weighed by a `Density`. Only gates make such steps necessary."""
    return not model._structure.linear and model._structure.has(StateLaw)


def on_z(model: Model, x: Array | None, y: Array, fill: float) -> Float[Array, " d"]:
    """x and y in their places in z."""
    head = y[:0] if x is None else x
    return jnp.concatenate([head, jnp.full(model._structure.z_size - len(head) - len(y), fill, y.dtype), y])


def evidence_of(model: Model, row: Row, covariates: Array) -> Evidence:
    values = on_z(model, row.x, row.y, jnp.nan if row.gaps else 0)
    if not row.gaps:
        return Evidence(covariates, values, None)
    return Evidence(covariates, jnp.where(jnp.isnan(values), 0, values), ~jnp.isnan(values))


class FirstStep(NamedTuple):
    """The arguments of `MergingFilter.start`."""

    log_initial: Float[Array, " nodes"]
    linear: LinearStep
    evidence: Evidence
    scored: Bool[Array, ""]


def first_step(model: Model, recursion: MergingFilter, row: Row) -> FirstStep:
    model, trellis = model._at(row.time), recursion.trellis
    if has_steps_of_state_alone(model):
        mean, cov = first_moments(model, trellis, row, True).law
        start = linear_step(None, mean, cov[..., :0], cov)
        return FirstStep(first_weights(model, trellis, row), start, evidence_of(model, row, row.y[:0]), row.scored)
    start, log_initial = model._part(LinearForm).initial(), log_start(model.chain, trellis, row)
    if model._structure.moves_read_y:
        # Such a model's first row is a mixture, which its linear form only matches in moments.
        observed, seen = start.last_rows(len(row.y)), ~jnp.isnan(row.y)
        matched = gaussian.log_density(row.y, Gaussian(observed.mean(row.y[:0], row.inputs), observed.cov), seen)
        log_initial += trellis.on_nodes(model._part(Density)._of_row(row, True) - matched)
    return FirstStep(
        log_initial, jax.tree.map(trellis.on_nodes, start), evidence_of(model, row, row.inputs), row.scored
    )


def later_step(model: Model, recursion: MergingFilter, row: Row, white: bool = False) -> KalmanStep:
    model, structure, (trellis, layout, _) = model._at(row.time), model._structure, recursion
    moves, gates = gated_moves(model, trellis, row, layout.carried)
    labels = log_labels(model.chain, trellis, row)[None]
    if has_steps_of_state_alone(model):
        weights = Weights(moves, labels + trellis.on_edges(log_density(model, row, False), structure.table_axes))
        of_state = _of_all_lags(Affine(*state_step(model, trellis, row)))
        return KalmanStep(weights, of_state, evidence_of(model, row, row.y[:0]), row.scored, gates=gates)
    reads_rest = structure.reads_observations and layout.carried < structure.z_size
    form = model._part(LinearForm)
    linear = form._whitened(row) if white and form._whitened else form.step().carrying(layout.carried, reads_rest)
    covariates = jnp.concatenate([row.past_y[::-1].ravel(), row.inputs]) if reads_rest else row.inputs
    return KalmanStep(
        Weights(moves, labels),
        jax.tree.map(lambda table: trellis.on_edges(table, structure.table_axes), linear),
        evidence_of(model, row, covariates),
        row.scored,
        gates=gates,
    )


def _of_all_lags(step: Affine) -> LinearStep:
    """From the step to the newest state, that to all which are remembered. The others move down one place."""
    size, dtype = step.dynamics.shape[-1], step.offset.dtype
    newest = jnp.eye(size, step.offset.shape[-1], dtype=dtype)[None, None]
    dynamics = matmul(newest, step.dynamics) + jnp.eye(size, k=-step.offset.shape[-1], dtype=dtype)[None, None]
    return LinearStep(dynamics, matvec(newest, step.offset), newest[..., :0], newest, step.noise_cov)


class Filtered(NamedTuple):
    """A filter's run over a series, with all that the passes after it need."""

    recursion: MergingFilter
    steps: KalmanStep
    present: Present
    step_log_likelihoods: Float[Array, " time"]
    beliefs: Belief
    log_densities: Float[Array, "time-1 #edges nodes"]

    @property
    def weights(self) -> Weights:
        return dataclasses.replace(self.steps.weights, densities=self.steps.weights.densities + self.log_densities)

    def smooth(self, sweeps: int = 0) -> collapse.Mixture:
        if sweeps:
            return propagate(self.recursion, self.beliefs, self.steps, self.present, sweeps).mixtures
        if _may_settle(self.recursion, self.steps):
            return settled.smooth(self.recursion, self.beliefs, self.steps, self.present)
        return self.recursion.smooth(self.beliefs, self.steps, self.present)

    def law_of_paths(self, sweeps: int) -> tuple[Float[Array, "time nodes"], Weights]:
        """The nodes given all the data, as a Markov chain: the log-weights of its steps, and its filter on them."""
        if not sweeps:
            return self.beliefs.log_probs, self.weights
        beliefs, log_moves, _ = propagate(self.recursion, self.beliefs, self.steps, self.present, sweeps)
        return beliefs.log_probs, Weights(log_moves, jnp.zeros_like(log_moves[:, :1]))

    def best_path(self, sweeps: int) -> tuple[Int[Array, " time"], Bool[Array, ""]]:
        """Its nodes, and whether any path is possible."""
        log_probs, weights = self.law_of_paths(sweeps)
        workload = Workload(len(log_probs) - 1)
        return paths.best_path(self.recursion.trellis, log_probs[0], weights, self.present, workload)


def _may_settle(recursion: MergingFilter, steps: KalmanStep) -> bool:
    """With small matrices, a whole step costs little more than its mean."""
    is_large = isinstance(steps.linear, WhiteStep) and recursion.layout.carried >= tuning.SETTLED_MIN_STATE
    return is_large and len(steps.linear.information) == 1 and settled.applies(recursion, steps)


def _filter(
    recursion: MergingFilter, belief: Belief, steps: KalmanStep, present: Present
) -> tuple[History[Belief], KalmanStep]:
    """The run, and the steps with the stand-ins that it found for any gates."""
    if steps.gates is None:
        run = settled.filter if _may_settle(recursion, steps) else MergingFilter.filter
        return run(recursion, belief, steps, present), steps

    def advance(belief: Belief, step: KalmanStep) -> tuple[Belief, tuple]:
        step = recursion.ungated(belief, step)
        belief, results = recursion.advance(belief, step)
        return belief, (results, (step.weights.moves, step.on_previous))

    last, beliefs, (results, stand_ins) = history(advance, belief, steps, present)
    return History(last, beliefs, results), steps.past_gates(*stand_ins)


def run_filter(recursion: MergingFilter, first: FirstStep, steps: KalmanStep, present: Present) -> Filtered:
    belief, log_first = recursion.start(*first)
    (_, beliefs, (log_likelihoods, log_densities)), steps = _filter(recursion, belief, steps, present)
    log_likelihoods, beliefs = prepend((log_first, belief), (log_likelihoods, beliefs))
    return Filtered(recursion, steps, present, log_likelihoods, beliefs, log_densities)


class KalmanProblem(NamedTuple):
    model: Model
    timeline: Timeline
    recursion: MergingFilter
    white: bool = False  # whether its steps are `WhiteStep`s

    @classmethod
    def of(cls, model: Model, series: Series, plan: Plan, gaps: bool, carry_all: bool = False) -> Self:
        """The problem of filtering one series.

        With `carry_all`, the beliefs are about all of z, and so give the law of the missing observations.
        """
        recursion = merging_filter(model, plan, gaps=gaps, has_states=series.states is not None, carry_all=carry_all)
        return cls(model, model._timeline(series, gaps), recursion)

    @property
    def present(self) -> Present:
        return self.timeline.series.present

    def first(self) -> FirstStep:
        return first_step(self.model, self.recursion, self.timeline.first_row)

    def steps(self, first: RowIndex = 1, count: int | None = None) -> KalmanStep:
        rows = self.timeline.rows(first, count or self.timeline.series.num_steps - 1)
        return over_steps(lambda row: later_step(self.model, self.recursion, row, self.white), rows)

    def log_likelihood(self) -> Float[Array, ""]:
        numbers = self.recursion.trellis.num_nodes * (1 + self.recursion.layout.carried) ** 2
        blocks = Blocks.plan(self.timeline.series.num_steps - 1, numbers + self.model._structure.z_size)

        def visit(belief: Belief, first: RowIndex, _: None) -> tuple[Belief, Array]:
            run, _steps = _filter(
                self.recursion, belief, self.steps(first, blocks.size), self.timeline.present(first, blocks.size)
            )
            return run.last, run.results[0].sum()

        belief, log_first = self.recursion.start(*self.first())
        return log_first + blocks.scan(visit, belief)[1].sum()

    def filter(self) -> Filtered:
        return run_filter(self.recursion, self.first(), self.steps(), self.present)

    def filter_along(self, path: Path) -> Filtered:
        """The Kalman filter given a path, which is exact unless the moves have gates."""
        log_initial, start, *rest = self.first()
        first = FirstStep(*take((log_initial, start), path.nodes[:1]), *rest)
        single = MergingFilter(SINGLE_PATH, self.recursion.layout)
        steps = self.filter().steps if self.model._structure.has_gates else self.steps()
        return run_filter(single, first, collapse.along(steps, path), self.present)


def at_its_quickest(problem: KalmanProblem, work: Callable[[KalmanProblem], Answer]) -> Answer:
    """Do the work with many observations reduced to the state's size, where they are complete and have noise."""
    model, series = problem.model, problem.timeline.series
    is_wide = model.observation_dim >= max(tuning.WHITENED_MIN_COLUMNS, model.state_dim / 2)
    is_plain = series.states is None and not (series.gaps or model._structure.varies_with_time)
    # Float32 would lose a vague prior beside precise sensors.
    if not (is_wide and is_plain and model._structure.traits.has_whitened_step and series.y.dtype == np.float64):
        return work(problem)
    if series.noisy and series.gaps is False:
        return work(problem._replace(white=True))
    first = later_step(lax.stop_gradient(model), problem.recursion, problem.timeline.first_row, white=True)
    unfit = jnp.isinf(first.linear.log_peak).any()
    unfit |= (jnp.isnan(series.y) & series.real_rows[:, None]).any() if series.gaps is None else False
    # Without the checkpoint, a gradient would fill the idle branch's residuals with zeros.
    return cond(anywhere(unfit), jax.checkpoint(lambda: work(problem)), lambda: work(problem._replace(white=True)))
