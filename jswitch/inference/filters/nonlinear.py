"""The merging filter of a model with a nonlinear form.

On each edge it weighs the last state by the move, takes a linear step in place of the dynamics, and weighs the new
state by y. It keeps Gaussian stand-ins for all three, so that the smoothers of linear models can go back over them.

Those steps suit where the filter believed the state to be, which after a sudden turn is not where it was. So
expectation propagation smooths twice, the second time with lines about its first result (posterior linearisation).
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray, PyTree

from jswitch.chains.weights import log_labels
from jswitch.inference.filters.base import Marginals, Needs, Predicted
from jswitch.inference.filters.kalman import GaussianSumFilter
from jswitch.inference.rules import MomentRule
from jswitch.inference.simulation import Draw, Finish, map_keys
from jswitch.inference.through_state import ThroughState, moments_under
from jswitch.models.base import Model
from jswitch.models.linear import linear_step
from jswitch.models.parts import NonlinearForm, ObservationMoments
from jswitch.problems.kalman import Filtered, evidence_of
from jswitch.problems.nonlinear import fill_gaps, log_move_from, on_each_edge, regimes_of, unwound
from jswitch.problems.plan import Plan
from jswitch.problems.regimes import gated_moves
from jswitch.recursions import circular, collapse, gaussian, kalman, linalg, paths, regimes
from jswitch.recursions.anchors import Anchor, Anchors
from jswitch.recursions.collapse import Belief, KalmanStep, MergingFilter, Mixture
from jswitch.recursions.gaussian import Affine, Gaussian
from jswitch.recursions.kalman import Layout, LinearStep, observed_step
from jswitch.recursions.linearizing import Conditional, Line, is_affine
from jswitch.recursions.logspace import as_shift, normalize, once
from jswitch.recursions.moments import Moments
from jswitch.recursions.potentials import Potential, multiply, quotient
from jswitch.recursions.regimes import Weights
from jswitch.recursions.scans import history, prepend, scan, select, take
from jswitch.recursions.tilting import tilt
from jswitch.recursions.trellis import SINGLE_PATH
from jswitch.series.data import Series
from jswitch.series.timeline import Row, Timeline

# As a correlation. Rounding leaves far less, and a Cholesky factor that was passed by mistake far more.
_MOST_ASYMMETRY = 1e-3


class Faults(NamedTuple):
    """For which nodes each of the model's functions has given NaN, an infinity or a covariance that is none."""

    previous: Bool[Array, "... nodes"]  # or was to read a row that is missing
    log_transition: Bool[Array, "... nodes"]
    dynamics: Bool[Array, "... nodes"]  # at row 0, the initial law
    emission: Bool[Array, "... nodes"]


class Weighed(NamedTuple):
    """A law of the state once something has weighed it, and the logarithm of the weight that it got."""

    law: Gaussian
    log_weight: Float[Array, "..."]
    prior: Gaussian | None = None  # if it was weighed by a factor that is no part of the linear step
    log_linear: Float[Array, "..."] | None = None  # then any share of the weight that is the linear step's own
    factor: tuple[Potential, Float[Array, "..."]] | None = None  # in place of those two, if that factor was Gaussian

    def as_potential(self) -> tuple[Potential, Float[Array, "..."]] | None:
        """The potential that does as any factor did, and the logarithm of the constant that it lacks."""
        if self.prior is None:
            return self.factor
        potential = quotient(self.law, self.prior)
        log_factor = self.log_weight if self.log_linear is None else self.log_weight - as_shift(self.log_linear)
        return potential, log_factor - multiply(self.prior, potential)[1]


class _Opening(NamedTuple):
    """What row 0 has in place of a move and the dynamics."""

    applies: Bool[Array, ""]
    log_moves: Float[Array, "edges nodes"]  # each node's first edge has its initial probability
    law: Gaussian
    moving: Row  # what the move and the dynamics read: one that they can take, even where they are discarded

    @property
    def before(self) -> Belief:
        return Belief(jnp.zeros_like(self.log_moves[0]), self.law)


class _Stepped(NamedTuple):
    belief: Belief
    log_likelihood: Float[Array, "..."]
    kept: KalmanStep | None
    faults: Faults


class NonlinearFilter(GaussianSumFilter):
    def __init__(self, model: Model, needs: Needs, plan: Plan, rule: MomentRule) -> None:
        structure, m = model._structure, model.state_dim
        self._rule, self._observing, self._mixes_first = rule, structure.traits.observing, plan.mix_first
        columns = range(m, structure.z_size) if self._observing.is_gaussian else ()
        trellis = structure.trellis(plan.max_size, plan.depth, self._numbers_per_edge(model))
        layout = Layout(m, (*range(m * needs.states), *columns))
        super().__init__(model, needs, MergingFilter(trellis, layout), plan.sweeps)
        self._regimes, self._integrator = jnp.asarray(regimes_of(model, trellis)), rule._integrator(m)
        self._may_smooth_twice = plan.sweeps > 0

    def start(self, row: Row) -> tuple[Belief, Float[Array, ""]]:
        return self._first_step(row)[:2]

    def update(self, belief: Belief, row: Row) -> tuple[Belief, Float[Array, ""], PyTree]:
        return self._step(belief, row)[:3]

    def predict(self, belief: Belief | None, row: Row) -> Predicted:
        if belief is None:
            log_probs, states = self.log_initial(row)[None], take(self._opening(row).law, None)
        else:
            moved = self._moves(belief, row)
            log_probs = self._trellis.leaving(belief.log_probs) + moved.log_weight
            states = self._lines(row, moved.law).step.move(moved.law)
        laws = self._through(states, log_probs)
        if not self._observing.is_gaussian:
            return Predicted(log_probs, laws)  # type: ignore[arg-type]
        return Predicted(log_probs, laws.at(self.model._at(row.time), self._trellis, row).moments())

    def _through(self, states: Gaussian, log_probs: Float[Array, "#edges nodes"]) -> ThroughState:
        return ThroughState(states, self._rule)

    def faults(self, belief: Belief | None, row: Row) -> Faults:
        """Of one row, from the belief before it."""
        return (self._first_step(row) if belief is None else self._step(belief, row)).faults

    def _numbers_per_edge(self, model: Model) -> int:
        return model._structure.z_size * (model._structure.z_size + self._rule._num_points(model.state_dim))

    def _form(self, row: Row) -> NonlinearForm:
        return self.model._at(row.time)._part(NonlinearForm)

    def _opening(self, row: Row) -> _Opening:
        log_initial = self._trellis.start(self.model._at(row.time).chain._log_initial(row.inputs))
        law = jax.vmap(functools.partial(self._form(row).initial, row))(self._regimes)
        log_moves = jnp.where(np.arange(self._trellis.num_edges)[:, None] == 0, log_initial, -jnp.inf)
        return _Opening(jnp.array(True), log_moves, law, row)

    def _first_step(self, row: Row) -> _Stepped:
        opening = self._opening(row)
        return self._step(opening.before, row, opening)

    def _steps(self, timeline: Timeline, keeps: bool, anchor: Anchor | None = None) -> _Stepped:
        """Those into all rows. Row 0 is in the loop too, since a step is much to compile."""
        rows, series = timeline.all_rows, timeline.series
        opening, numbers = self._opening(take(rows, 0)), np.arange(series.num_steps)

        def advance(belief: Belief, inputs: tuple[Row, Row, Array, Anchors | None]) -> tuple[Belief, tuple]:
            row, moving, is_first, anchors = inputs
            own_opening = opening._replace(applies=is_first, moving=moving)
            belief, *results = self._step(belief, row, own_opening, keeps, anchors)
            return belief, tuple(results)

        anchors = None if anchor is None else Anchors(take(anchor, np.maximum(numbers - 1, 0)), anchor)
        inputs = rows, take(rows, np.minimum(np.maximum(numbers, 1), numbers[-1])), jnp.asarray(numbers == 0), anchors
        present = None if series.present is None else series.real_rows
        _, beliefs, results = history(advance, opening.before, inputs, present)
        return _Stepped(beliefs, *results)

    def _run(self, timeline: Timeline) -> tuple[Array, Belief, PyTree]:
        return self._run_and_smooth(timeline)[0]

    def _run_and_smooth(self, timeline: Timeline) -> tuple[tuple[Array, Belief, KalmanStep], Mixture]:
        """The filter's log-likelihoods; the beliefs and steps over which the smoother goes back; and its result."""

        def once_over(anchor: Anchor | None) -> tuple[Anchor, tuple]:
            beliefs, log_likelihoods, kept, _ = self._steps(timeline, True, anchor)
            steps = take(kept, slice(1, None))
            smoothed = self._smooth_run(beliefs, steps, timeline.series.present)
            return Anchor.at(smoothed, beliefs.law), ((log_likelihoods, beliefs, steps), smoothed)

        if not self._may_smooth_twice or self._has_exact_lines(timeline.first_row):
            return once_over(None)[1]
        # One loop, so that it is compiled once. The first time, the anchor has no pull.
        shape, m = (timeline.series.num_steps, len(self._regimes)), self.model.state_dim
        zeros = functools.partial(jnp.zeros, dtype=timeline.series.y.dtype)
        loose = Anchor(Gaussian(zeros((*shape, m)), zeros((*shape, m, m))), zeros(shape))
        both = scan(lambda anchor, _: once_over(anchor), loose, jnp.arange(2))[1]
        first, second = take(both, 0), take(both, 1)
        # The functions need only be defined where the filter goes.
        (_, beliefs, steps), smoothed = select(jnp.isfinite(second[0][0].sum()), second, first)
        return (first[0][0], beliefs, steps), smoothed

    def _has_exact_lines(self, row: Row) -> bool:
        form, state = self._form(row), jnp.zeros(self.model.state_dim, row.y.dtype)

        def in_all_regimes(function: Callable[[Array, Array], Gaussian]) -> bool:
            return is_affine(lambda state: jax.vmap(function, (0, None))(self._regimes, state), state)

        return in_all_regimes(functools.partial(form.dynamics, row)) and (
            not self._observing.is_gaussian or in_all_regimes(lambda k, state: form.emission(row, k, state).moments())
        )

    def _beliefs(self, timeline: Timeline) -> tuple[Array, Belief]:
        found = self._steps(timeline, keeps=False)
        return found.log_likelihood, found.belief

    def _log_likelihood(self, timeline: Timeline) -> Array:
        return self._beliefs(timeline)[0].sum()

    def _step(
        self,
        belief: Belief,
        row: Row,
        opening: _Opening | None = None,
        keeps: bool = True,
        anchors: Anchors | None = None,
    ) -> _Stepped:
        """Without `keeps`, it does not trace what only a smoother needs."""
        trellis, moving = self._trellis, row if opening is None else opening.moving
        moved, labels = self._moves(belief, moving), log_labels(self.model.chain, trellis, row)[None]
        if opening is not None:
            moved = moved._replace(log_weight=jnp.where(opening.applies, opening.log_moves, moved.log_weight))
        before = self._mix(belief, moved.log_weight, moved.law)[0] if self._mixes_first else moved.law
        leaving, arrived = (
            (None, None)
            if anchors is None
            else (jax.tree.map(trellis.leaving, anchors.before), take(anchors.after, None))
        )
        line = self._lines(moving, before, leaving)
        move, is_wrong_move = line.step, _is_wrong(line)
        if opening is not None:
            first = take(Line(Affine(jnp.zeros_like(opening.law.cov), *opening.law), opening.law.cov), None)
            move, is_wrong_move = select(opening.applies, (first.step, _is_wrong(first)), (move, is_wrong_move))
        log_edges = trellis.leaving(belief.log_probs) + moved.log_weight + labels
        seen, linear, is_wrong = self._observe_on_edges(row, log_edges, before, move, arrived)
        law, arriving = self._mix(belief, moved.log_weight + labels + seen.log_weight, seen.law)
        log_probs, log_likelihood = normalize(arriving)

        is_wrong_weight = trellis.sum_leaving(jnp.isnan(moved.log_weight).astype(np.int32)) > 0
        lacks_previous = jnp.full_like(is_wrong_weight, self._observing.needs_previous & jnp.isnan(row.past_y).any())
        faults = Faults(lacks_previous, is_wrong_weight, is_wrong_move.any(0), is_wrong.any(0))
        # A row that is missing would not show a fault by itself.
        log_likelihood = jnp.where(jnp.stack(faults).any(), jnp.nan, log_likelihood)
        kept = self._kept(row, moved, seen, linear, labels) if keeps else None
        return _Stepped(Belief(log_probs, take(law, 0)), log_likelihood, kept, faults)

    def _kept(self, row: Row, moved: Weighed, seen: Weighed, linear: LinearStep, labels: Array) -> KalmanStep:
        on_previous, moves = moved.as_potential() or (None, moved.log_weight)
        on_current, densities = seen.as_potential() or (None, 0)
        evidence = evidence_of(self.model, row, row.y[:0])
        return KalmanStep(Weights(moves, labels + densities), linear, evidence, row.scored, on_previous, on_current)

    def _mix(self, belief: Belief, log_weights: Array, laws: Gaussian) -> tuple[Gaussian, Float[Array, " nodes"]]:
        """The law at each node, with an axis of one edge; and each node's log-weight."""
        origin, arriving = regimes.arrive(self._trellis, belief.log_probs, once(log_weights))
        if len(laws.mean) == 1:
            return laws, arriving
        # The functions still run at a node that cannot occur, so it needs a state that they can take.
        origin = jnp.where(arriving[None] == -jnp.inf, 1 / len(origin), origin)
        return take(gaussian.merge(origin, laws), None), arriving

    def _moves(self, belief: Belief, row: Row) -> Weighed:
        """The law of the last state given each move, and that move's log-probability."""
        model, trellis = self.model._at(row.time), self._trellis
        before = jax.tree.map(trellis.leaving, belief.law)
        if not model._structure.weights_read_state:
            row = dataclasses.replace(row, past_x=belief.law.mean[:1])
            log_moves, gates = gated_moves(model, trellis, row, model.state_dim)
            if gates is None:
                return Weighed(before, log_moves)
            log_constants, potential = collapse.through_gates(trellis, belief.law, log_moves, gates)
            laws, log_gains = multiply(before, potential)
            return Weighed(laws, log_constants + log_gains, factor=(potential, log_constants))

        def of_edge(edge: Array, law: Gaussian) -> tuple[Gaussian, Array]:
            return tilt(law, functools.partial(log_move_from, model, trellis, row, edge), self._integrator)

        edges = jnp.arange(trellis.sources.size, dtype=np.int32).reshape(trellis.sources.shape)
        laws, log_moves = jax.vmap(jax.vmap(of_edge))(edges, take(belief.law, trellis.sources))
        # Each move has its own error of quadrature, so they do not quite add up to one.
        return Weighed(laws, trellis.normalize_leaving(once(log_moves)), before)

    def _lines(self, row: Row, before: Gaussian, anchors: Anchor | None = None) -> Line:
        """What stands in for the dynamics on each edge."""

        def of_edge(regime: Array, before: Gaussian, anchor: Anchor | None) -> Line:
            about = before if anchor is None else anchor.pull_on(before)
            return self._rule._linearize(functools.partial(self._form(row).dynamics, row, regime), about)

        return on_each_edge(of_edge, self._regimes, before, anchors)

    def _moved(self, row: Row, before: Gaussian, move: Affine) -> tuple[Gaussian, Array, LinearStep]:
        """The state's law given any part of it that is recorded, the log-density of that part, and the linear step."""
        linear = linear_step(move.dynamics, move.offset, move.dynamics[..., :0], move.noise_cov)
        if not self.needs.states:
            return move.move(before), jnp.zeros((), row.y.dtype), linear
        evidence, m = evidence_of(self.model, row, row.y[:0]), self.model.state_dim
        return *kalman.update(before, linear, evidence, Layout(m, tuple(range(m)))), linear

    def _observe_on_edges(
        self, row: Row, log_edges: Float[Array, "edges nodes"], before: Gaussian, move: Affine, anchors: Anchor | None
    ) -> tuple[Weighed, LinearStep, Array]:
        """`log_edges` has their log-probabilities before the row is seen."""
        return on_each_edge(functools.partial(self._observe, row), self._regimes, before, move, anchors)

    def _observe(
        self, row: Row, regime: Array, before: Gaussian, move: Affine, anchor: Anchor | None
    ) -> tuple[Weighed, LinearStep, Array]:
        """Take the move, and weigh the new state by whatever the row has. Also whether the emission has a fault."""
        emission = functools.partial(self._form(row).emission, row, regime)
        predicted, log_recorded, linear = self._moved(row, before, move)
        if self._observing.is_gaussian:
            line_about = functools.partial(self._emission_as_line, lambda state: emission(state).moments(), row.y)
            line = line_about(predicted) if anchor is None else anchor.sensor_line(line_about, predicted)
            linear, evidence = observed_step(move, line.step), evidence_of(self.model, row, row.y[:0])
            return Weighed(*kalman.update(before, linear, evidence, self._recursion.layout)), linear, _is_wrong(line)
        is_smooth = self._observing.is_smooth
        law, log_density = tilt(predicted, lambda x: emission(x).log_density(row.y), self._integrator, is_smooth)
        return Weighed(law, log_density + log_recorded, predicted, log_recorded), linear, ~(log_density < jnp.inf)

    def _emission_as_line(self, moments: Conditional, y: Float[Array, " q"], about: Gaussian) -> Line:
        """Each angle is predicted at the turn nearest to its value in y."""
        angles = self._observing.angles
        line = self._rule._linearize(unwound(moments, about.mean, angles), about)
        if not angles:
            return line
        expected = line.step.move_mean(about.mean)
        turned = circular.nearest(expected, jnp.where(jnp.isnan(y), expected, y), angles)
        return line._replace(step=line.step._replace(offset=line.step.offset + (turned - expected)))

    def _why_no_forecast(self) -> str | None:
        return "its functions read step.previous" if self._observing.needs_previous else self._why_no_imputation()

    def _why_no_imputation(self) -> str | None:
        return None if self._observing.has_moments else self.model._structure.lack(ObservationMoments)

    def _smooth(self, timeline: Timeline) -> Marginals:
        (log_likelihoods, _, _), (probs, law) = self._run_and_smooth(timeline)
        found = Marginals(log_likelihoods, probs, Moments(*law))
        if not self.needs.observations:
            return found

        def with_y(row: Row, regime: Array, law: Gaussian) -> Gaussian:
            of_y = self._missing_values(row, regime, law)
            # Only the margin of y is read from these.
            return Gaussian(jnp.concatenate([law.mean, of_y.mean]), linalg.block_diagonal(law.cov, of_y.cov))

        by_node = jax.vmap(with_y, (None, 0, 0))
        laws = jax.vmap(by_node, (0, None, 0))(timeline.all_rows, self._regimes, found.moments.law)
        return found._replace(moments=Moments(*laws))

    def _missing_values(self, row: Row, regime: Array, law: Gaussian) -> Gaussian:
        def given_seen(state: Array) -> Gaussian:
            return self._form(row).emission(row, regime, state).given_seen(row.y)

        return circular.wind(moments_under(law, given_seen, self._rule, self._observing.angles), self._observing.angles)

    def _filtered(self, timeline: Timeline) -> Filtered:
        log_likelihoods, beliefs, steps = self._run(timeline)
        log_densities = jax.vmap(self._recursion.branch)(take(beliefs.law, slice(-1)), steps)[1]
        return Filtered(self._recursion, steps, timeline.series.present, log_likelihoods, beliefs, log_densities)

    def _best_path(self, timeline: Timeline) -> tuple[Int[Array, " time"], Bool[Array, ""]]:
        filtered = self._filtered(timeline)
        nodes, possible = filtered.best_path(self._sweeps)
        return nodes, possible & jnp.isfinite(filtered.step_log_likelihoods.sum())

    def _draws(self, series: Series, keys: PRNGKeyArray, finish: Finish) -> tuple[PyTree, Array]:
        filtered = self._filtered(timeline := self._timeline(series))
        log_probs, weights = filtered.law_of_paths(self._sweeps)
        single, present = MergingFilter(SINGLE_PATH, self._recursion.layout), series.present

        def draw(key: PRNGKeyArray) -> Draw:
            path_key, state_key, gap_key = jax.random.split(key, 3)
            path = paths.draw_path(self._trellis, log_probs, weights, present, path_key)
            first, steps = take(filtered.beliefs, (0, path.nodes[:1])), collapse.along(filtered.steps, path)
            beliefs = prepend(first, history(single.advance, first, steps, present).carries)
            noises = jax.random.normal(state_key, (series.num_steps, self.model.state_dim), series.y.dtype)
            states, y = single.draw(beliefs, steps, present, noises), series.y
            if series.gaps is not False:
                y = fill_gaps(self.model, timeline.all_rows, self._regimes[path.nodes], states, gap_key)
            return Draw(jnp.asarray(self._trellis.chain_states)[path.nodes], states, y)

        numbers = series.num_steps * 4 * self.model._structure.z_size**2
        return map_keys(draw, finish, keys, numbers), filtered.step_log_likelihoods.sum()


def _is_wrong(line: Line) -> Bool[Array, "..."]:
    """A slope that is not finite leaves the offset so too. A covariance that is none would be misread in silence.

    The function's own covariance seldom varies, so XLA can lift its test out of the loop.
    """
    cov = jax.lax.stop_gradient(line.own_cov)
    sizes = linalg.diagonal(cov)
    is_symmetric = ((cov - cov.mT) ** 2 <= _MOST_ASYMMETRY**2 * linalg.outer(sizes, sizes)).all((-2, -1))
    return ~(jnp.isfinite(line.step.offset).all(-1) & is_symmetric & linalg.is_semidefinite(cov))
