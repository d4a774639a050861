"""The merging filter of a model with a nonlinear form.

On each edge it weighs the last state by the move, takes a linear step in place of the dynamics, and weighs the new
state by y. It keeps Gaussian stand-ins for all three, so that the smoothers of linear models can go back over them.
"""

import functools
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
from jswitch.problems.nonlinear import fill_gaps, log_move_from, log_moves_from, on_each_edge, regimes_of, unwound
from jswitch.problems.plan import Plan
from jswitch.recursions import circular, collapse, gaussian, kalman, linalg, paths, regimes
from jswitch.recursions.collapse import Belief, KalmanStep, MergingFilter
from jswitch.recursions.gaussian import Affine, Gaussian
from jswitch.recursions.kalman import Layout, LinearStep, observed_step
from jswitch.recursions.linearizing import Conditional
from jswitch.recursions.logspace import as_shift, normalize
from jswitch.recursions.moments import Moments
from jswitch.recursions.potentials import Potential, multiply, quotient
from jswitch.recursions.regimes import Weights
from jswitch.recursions.scans import history, prepend, take
from jswitch.recursions.tilting import LogFunction, tilt
from jswitch.recursions.trellis import SINGLE_PATH
from jswitch.series.reading import Series
from jswitch.series.timeline import Row, Timeline


class Faults(NamedTuple):
    """For which nodes each of the model's functions has given NaN, an infinity or a covariance that is none."""

    log_transition: Bool[Array, "... nodes"]
    dynamics: Bool[Array, "... nodes"]  # at row 0, the initial law
    emission: Bool[Array, "... nodes"]


class _Weighed(NamedTuple):
    """A law of the state once a factor has weighed it, and the potential that does the same."""

    law: Gaussian
    log_weight: Float[Array, "..."]
    potential: Potential | None = None
    log_rest: Float[Array, "..."] | int = 0  # what the potential lacks of that weight


class _Observed(NamedTuple):
    """The step on one edge."""

    weighed: _Weighed
    linear: LinearStep
    is_wrong_move: Bool[Array, "..."]
    is_wrong_emission: Bool[Array, "..."]


class NonlinearFilter(GaussianSumFilter):
    def __init__(self, model: Model, needs: Needs, plan: Plan, rule: MomentRule) -> None:
        structure, m = model._structure, model.state_dim
        self._rule, self._observing, self._mixes_first = rule, structure.traits.observing, plan.mix_first
        columns = range(m, structure.z_size) if self._observing.is_gaussian else ()
        numbers = structure.z_size * (structure.z_size + rule._num_points(m))
        trellis = structure.trellis(plan.max_size, plan.depth, numbers)
        layout = Layout(m, (*range(m * needs.states), *columns))
        super().__init__(model, needs, MergingFilter(trellis, layout), plan.sweeps)
        self._regimes = jnp.asarray(regimes_of(model, trellis))

    def start(self, row: Row) -> tuple[Belief, Float[Array, ""]]:
        return self._start(row)[:2]

    def update(self, belief: Belief, row: Row) -> tuple[Belief, Float[Array, ""], KalmanStep]:
        return self._update(belief, row)[:3]

    def predict(self, belief: Belief | None, row: Row) -> Predicted:
        if belief is None:
            log_probs = self.log_initial(row)[None]
            states = take(jax.vmap(functools.partial(self._form(row).initial, row))(self._regimes), None)
        else:
            moved = self._moves(belief, row)
            log_probs = self._trellis.leaving(belief.log_probs) + moved.log_weight
            states = on_each_edge(lambda k, law: self._dynamics(row, k, law).move(law), self._regimes, moved.law)
        laws = ThroughState(states, self._rule)
        if not self._observing.is_gaussian:
            return Predicted(log_probs, laws)  # type: ignore[arg-type]
        return Predicted(log_probs, laws.at(self.model._at(row.time), self._trellis, row).moments())

    def faults(self, belief: Belief | None, row: Row) -> Faults:
        """Of one row, from the belief before it."""
        return self._start(row)[2] if belief is None else self._update(belief, row)[3]

    def _form(self, row: Row) -> NonlinearForm:
        return self.model._at(row.time)._part(NonlinearForm)

    def _start(self, row: Row) -> tuple[Belief, Array, Faults]:
        def of_regime(regime: Array) -> _Observed:
            law = self._form(row).initial(row, regime)
            return self._observe(row, regime, gaussian.certain(law.mean[:0]), Affine(law.cov[:, :0], *law))

        found = jax.vmap(of_regime)(self._regimes)
        log_probs, log_likelihood = normalize(self.log_initial(row) + found.weighed.log_weight)
        faults = Faults(jnp.zeros_like(found.is_wrong_move), found.is_wrong_move, found.is_wrong_emission)
        return Belief(log_probs, found.weighed.law), _unless(faults, log_likelihood), faults

    def _update(self, belief: Belief, row: Row) -> tuple[Belief, Array, KalmanStep, Faults]:
        trellis, moved = self._trellis, self._moves(belief, row)
        labels = log_labels(self.model.chain, trellis, row)[None]
        before = self._mix(belief, moved.log_weight, moved.law)[0] if self._mixes_first else moved.law

        def of_edge(regime: Array, law: Gaussian) -> _Observed:
            return self._observe(row, regime, law, self._dynamics(row, regime, law))

        seen, linear, *wrong = on_each_edge(of_edge, self._regimes, before)
        law, arriving = self._mix(belief, moved.log_weight + labels + seen.log_weight, seen.law)
        log_probs, log_likelihood = normalize(arriving)
        moves = moved.log_weight if moved.potential is None else moved.log_rest
        step = KalmanStep(
            Weights(moves, labels + seen.log_rest),
            linear,
            evidence_of(self.model, row, row.y[:0]),
            row.scored,
            moved.potential,
            seen.potential,
        )
        is_wrong_weight = trellis.sum_leaving(jnp.isnan(moved.log_weight).astype(np.int32)) > 0
        faults = Faults(is_wrong_weight, *(flags.any(0) for flags in wrong))
        return Belief(log_probs, take(law, 0)), _unless(faults, log_likelihood), step, faults

    def _mix(self, belief: Belief, log_weights: Array, laws: Gaussian) -> tuple[Gaussian, Float[Array, " nodes"]]:
        """The law at each node, with an axis of one edge; and each node's log-weight."""
        origin, arriving = regimes.arrive(self._trellis, belief.log_probs, log_weights)
        if len(laws.mean) == 1:
            return laws, arriving
        # The functions still run at a node that cannot occur, so it needs a state that they can take.
        origin = jnp.where(arriving[None] == -jnp.inf, 1 / len(origin), origin)
        return take(gaussian.merge(origin, laws), None), arriving

    def _moves(self, belief: Belief, row: Row) -> _Weighed:
        """The law of the last state given each move, and that move's log-probability."""
        model, trellis = self.model._at(row.time), self._trellis
        before = jax.tree.map(trellis.leaving, belief.law)
        if not model._structure.moves_read_state:
            return _Weighed(before, log_moves_from(model, trellis, row, belief.law.mean[0]))

        def of_edge(edge: Array, law: Gaussian) -> _Weighed:
            return self._weigh(law, functools.partial(log_move_from, model, trellis, row, edge))

        edges = jnp.arange(trellis.sources.size, dtype=np.int32).reshape(trellis.sources.shape)
        found = jax.vmap(jax.vmap(of_edge))(edges, take(belief.law, trellis.sources))
        # Each move has its own error of quadrature, so they do not quite add up to one.
        log_moves, log_totals = trellis.split_leaving(found.log_weight)
        return found._replace(log_weight=log_moves, log_rest=found.log_rest - trellis.leaving(as_shift(log_totals)))

    def _dynamics(self, row: Row, regime: Array, before: Gaussian) -> Affine:
        return self._rule._linearize(functools.partial(self._form(row).dynamics, row, regime), before)

    def _observe(self, row: Row, regime: Array, before: Gaussian, move: Affine) -> _Observed:
        """Take the move, and weigh the new state by whatever the row has."""
        emission, m = functools.partial(self._form(row).emission, row, regime), self.model.state_dim
        evidence = evidence_of(self.model, row, row.y[:0])
        linear = linear_step(move.dynamics, move.offset, move.dynamics[:, :0], move.noise_cov)
        predicted, log_recorded = move.move(before), 0
        if self.needs.states:
            predicted, log_recorded = kalman.update(before, linear, evidence, Layout(m, tuple(range(m))))
        if self._observing.is_gaussian:
            line = self._emission_as_line(lambda state: emission(state).moments(), predicted, row.y)
            linear = observed_step(move, line)
            found = _Weighed(*kalman.update(before, linear, evidence, self._recursion.layout))
            return _Observed(found, linear, _is_wrong(move), _is_wrong(line))
        found = self._weigh(predicted, lambda state: emission(state).log_density(row.y), self._observing.is_smooth)
        is_wrong = ~(found.log_weight < jnp.inf)
        return _Observed(found._replace(log_weight=found.log_weight + log_recorded), linear, _is_wrong(move), is_wrong)

    def _emission_as_line(self, moments: Conditional, predicted: Gaussian, y: Float[Array, " q"]) -> Affine:
        """Each angle is predicted at the turn nearest to its value in y."""
        angles = self._observing.angles
        line = self._rule._linearize(unwound(moments, predicted.mean, angles), predicted)
        if not angles:
            return line
        expected = line.move_mean(predicted.mean)
        turned = circular.nearest(expected, jnp.where(jnp.isnan(y), expected, y), angles)
        return line._replace(offset=line.offset + (turned - expected))

    def _weigh(self, law: Gaussian, log_factor: LogFunction, is_smooth: bool = True) -> _Weighed:
        weighed, log_weight = tilt(law, log_factor, self._rule._integrator(len(law.mean)), is_smooth)
        potential = quotient(weighed, law)
        return _Weighed(weighed, log_weight, potential, log_weight - multiply(law, potential)[1])

    def _why_no_forecast(self) -> str | None:
        return None if self._observing.has_moments else self.model._structure.lack(ObservationMoments)

    _why_no_imputation = _why_no_forecast

    def _smooth(self, timeline: Timeline) -> Marginals:
        found = super()._smooth(timeline)
        if not self.needs.observations:
            return found

        def with_y(row: Row, regime: Array, law: Gaussian) -> Gaussian:
            def given_seen(state: Array) -> Gaussian:
                return self._form(row).emission(row, regime, state).given_seen(row.y)

            of_y = circular.wind(moments_under(law, given_seen, self._rule, angles), angles)
            # Only the margin of y is read from these.
            return Gaussian(jnp.concatenate([law.mean, of_y.mean]), linalg.block_diagonal(law.cov, of_y.cov))

        angles, by_node = self._observing.angles, jax.vmap(with_y, (None, 0, 0))
        laws = jax.vmap(by_node, (0, None, 0))(timeline.all_rows, self._regimes, found.moments.law)
        return found._replace(moments=Moments(*laws))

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


def _is_wrong(step: Affine) -> Bool[Array, ""]:
    """A slope that is not finite leaves the offset so too. A negative variance would pass for zero in the factors."""
    return ~(jnp.isfinite(step.offset).all() & linalg.is_semidefinite(jax.lax.stop_gradient(step.noise_cov)))


def _unless(faults: Faults, log_likelihood: Array) -> Array:
    """A row that is missing would not show a fault by itself."""
    return jnp.where(jnp.stack(faults).any(), jnp.nan, log_likelihood)
