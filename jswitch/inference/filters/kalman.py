"""Filters that take a Kalman step for each move between regimes, and merge the results by their moments."""

import abc
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray, PyTree

from jswitch.chains.weights import log_labels
from jswitch.compiling import Answer
from jswitch.inference.filters.base import (
    Expectations,
    Filter,
    HiddenValues,
    Marginals,
    Needs,
    Predicted,
    SmoothedSteps,
    Statistics,
    expect_by_steps_back,
    first_row_as_step,
)
from jswitch.inference.simulation import Draw, Finish, map_keys
from jswitch.models.base import Model
from jswitch.problems.kalman import (
    Filtered,
    FirstStep,
    KalmanProblem,
    at_its_quickest,
    evidence_of,
    first_step,
    later_step,
    merging_filter,
)
from jswitch.problems.plan import Plan
from jswitch.problems.regimes import RegimeProblem, gated_moves, regime_timeline
from jswitch.recursions import gaussian, linalg, passes, paths
from jswitch.recursions.collapse import Belief, KalmanStep, MergingFilter, Mixture, Pair
from jswitch.recursions.gaussian import Affine, Gaussian
from jswitch.recursions.kalman import LinearStep, observed_step
from jswitch.recursions.moments import Moments
from jswitch.recursions.path_smoother import smooth_path
from jswitch.recursions.paths import Path
from jswitch.recursions.propagation import propagate
from jswitch.recursions.regimes import Weights
from jswitch.recursions.scans import Present, take, zero_absent
from jswitch.recursions.trellis import Trellis
from jswitch.series.data import Series
from jswitch.series.timeline import Row, Timeline


class GaussianSumFilter(Filter):
    """A filter whose `update` keeps a `KalmanStep`, over which it goes back by Kim's smoother or by these sweeps."""

    def __init__(self, model: Model, needs: Needs, recursion: MergingFilter, sweeps: int = 0) -> None:
        super().__init__(model, needs)
        self._recursion, self._sweeps = recursion, sweeps if recursion.trellis.sources.size > 1 else 0

    @property
    def _trellis(self) -> Trellis:
        return self._recursion.trellis

    @property
    def _num_carried(self) -> int:
        return self._recursion.layout.carried

    def step_back(self, later: Mixture, step: PyTree, before: Belief, after: Belief) -> tuple[Mixture, Pair | None]:
        return self._recursion.retreat(later, step, before, after)

    def _smooth_run(self, beliefs: Belief, steps: PyTree, present: Present) -> Mixture:
        if not self._sweeps:
            return super()._smooth_run(beliefs, steps, present)
        return propagate(self._recursion, beliefs, steps, present, self._sweeps).mixtures


class _KalmanFilter(GaussianSumFilter):
    """The four functions of a filter, from a linear step that may depend on the belief."""

    @abc.abstractmethod
    def _first_step(self, row: Row) -> FirstStep: ...

    @abc.abstractmethod
    def _later_step(self, belief: Belief, row: Row) -> KalmanStep: ...

    def start(self, row: Row) -> tuple[Belief, Float[Array, ""]]:
        return self._recursion.start(*self._first_step(row))

    def update(self, belief: Belief, row: Row) -> tuple[Belief, Float[Array, ""], PyTree]:
        step = self._recursion.ungated(belief, self._later_step(belief, row))
        belief, (log_likelihood, _) = self._recursion.advance(belief, step)

        def on_every_edge(table: Array) -> Array:
            """A live filter's next model may switch a parameter that this one shares, and must keep the shapes."""
            return jnp.broadcast_to(table, self._trellis.sources.shape + table.shape[2:])

        return belief, log_likelihood, step._replace(linear=jax.tree.map(on_every_edge, step.linear))

    def predict(self, belief: Belief | None, row: Row) -> Predicted:
        has_y = bool(self._recursion.layout.measured)
        if belief is None:
            _, linear, evidence, _ = self._first_step(row)
            linear = take(linear.last_rows(len(row.y)), None)
            law = Gaussian(linear.mean(row.y[:0], evidence.covariates), linear.cov)
            return Predicted(self.log_initial(row)[None], law if has_y else None)
        step = self._recursion.ungated(belief, self._later_step(belief, row))
        before, log_gain = self._recursion.leaving(belief.law, step)
        log_probs = self._trellis.leaving(belief.log_probs) + step.weights.moves + log_gain
        if not has_y:
            return Predicted(log_probs, None)
        linear = step.linear.last_rows(len(row.y))
        cov = (
            Affine(linear.dynamics, linear.offset, linear.cov).move_cov(before.cov) if self._num_carried else linear.cov
        )
        law = Gaussian(linear.mean(before.mean, step.evidence.covariates), cov)
        return Predicted(log_probs + step.weights.densities, law)

    def _why_no_forecast(self) -> str | None:
        return None if self._recursion.layout.measured else f"this {self.model._structure.name} is not linear-Gaussian"


class LinearizingFilter(_KalmanFilter):
    """A whole `Filter` for a nonlinear model, from a linear approximation about each belief.

    It asks for one approximation for each move between regimes, takes a Kalman step on each, and merges the results by
    their moments, as `Collapse` does. Tangents make it an extended Kalman filter. Each of the three functions gets the
    model with that row's values, and one regime as an integer. A state that was recorded has a covariance of zero.

    Args:
        model: A model with a state.
        needs: What the verb needs.
    """

    def __init__(self, model: Model, needs: Needs) -> None:
        if not model.state_dim or model._structure.lags != (1, 1):
            raise ValueError(f"model has no state, or more than one lag, so a {type(self).__name__} cannot take it.")
        recursion = merging_filter(model, Plan(), gaps=False, has_states=needs.states, carry_all=needs.observations)
        super().__init__(model, needs, recursion)

    @abc.abstractmethod
    def initial_state(self, model: Model, regime: Int[Array, ""], row: Row) -> Gaussian:
        """The law of x[0], before y[0] is seen."""

    @abc.abstractmethod
    def linearize_dynamics(self, model: Model, regime: Int[Array, ""], before: Gaussian, row: Row) -> Affine:
        """The step from x[t-1] to x[t], for an x[t-1] of the law `before`."""

    @abc.abstractmethod
    def linearize_emission(self, model: Model, regime: Int[Array, ""], predicted: Gaussian, row: Row) -> Affine:
        """The step from x[t] to y[t], for an x[t] of the law `predicted`."""

    def _first_step(self, row: Row) -> FirstStep:
        model = self.model._at(row.time)

        def of_regime(regime: Array) -> LinearStep:
            law = self.initial_state(model, regime, row)
            return observed_step(Affine(law.cov[:, :0], *law), self.linearize_emission(model, regime, law, row))

        linear = jax.vmap(of_regime)(self._regimes)
        return FirstStep(self.log_initial(row), linear, evidence_of(model, row, row.y[:0]), row.scored)

    def _later_step(self, belief: Belief, row: Row) -> KalmanStep:
        model, trellis = self.model._at(row.time), self._trellis

        def of_move(regime: Array, before: Gaussian) -> LinearStep:
            move = self.linearize_dynamics(model, regime, before, row)
            emission = self.linearize_emission(model, regime, move.move(before), row)
            dynamics = jnp.pad(move.dynamics, ((0, 0), (0, self._num_carried - model.state_dim)))
            return observed_step(move._replace(dynamics=dynamics), emission)

        before = take(belief.law.part(slice(model.state_dim)), trellis.sources)
        linear = jax.vmap(jax.vmap(of_move), (None, 0))(self._regimes, before)
        moves, gates = gated_moves(model, trellis, row, self._num_carried)
        weights = Weights(moves, log_labels(model.chain, trellis, row)[None])
        return KalmanStep(weights, linear, evidence_of(model, row, row.y[:0]), row.scored, gates=gates)

    @property
    def _regimes(self) -> Int[Array, " nodes"]:
        return jnp.asarray(self._trellis.chain_states % self.model._structure.num_labels)


class LinearFilter(_KalmanFilter):
    """The Kalman filter of a model with a linear form. No step reads the belief, so all are made before the loop."""

    def __init__(self, model: Model, needs: Needs, plan: Plan) -> None:
        recursion = merging_filter(model, plan, gaps=needs.gaps, has_states=needs.states, carry_all=needs.observations)
        super().__init__(model, needs, recursion, plan.sweeps)

    def _first_step(self, row: Row) -> FirstStep:
        return first_step(self.model, self._recursion, row)

    def _later_step(self, belief: Belief, row: Row) -> KalmanStep:
        return later_step(self.model, self._recursion, row)

    def _filter(self, problem: KalmanProblem) -> Filtered:
        return problem.filter()

    def _solve(self, timeline: Timeline, work: Callable[[KalmanProblem], Answer]) -> Answer:
        problem = KalmanProblem(self.model, timeline, self._recursion)
        is_of_state_alone = self._num_carried == self.model._structure.state_size
        return at_its_quickest(problem, work) if is_of_state_alone else work(problem)

    def _log_likelihood(self, timeline: Timeline) -> Array:
        return self._solve(timeline, KalmanProblem.log_likelihood)

    def _beliefs(self, timeline: Timeline) -> tuple[Array, Belief]:
        def work(problem: KalmanProblem) -> tuple[Array, Belief]:
            filtered = self._filter(problem)
            return filtered.step_log_likelihoods, filtered.beliefs

        return self._solve(timeline, work)

    def _last_belief(self, timeline: Timeline) -> tuple[Array, Belief]:
        """With complete data and no state, only the regime is unknown at the last row, and no Kalman step is needed."""
        model, series, (trellis, layout, mix_first) = self.model, timeline.series, self._recursion
        if series.gaps is not False or model.state_dim or mix_first:
            return super()._last_belief(timeline)
        log_last, log_likelihood = passes.ends(RegimeProblem.of(model, regime_timeline(model, series, False), trellis))
        last_rows = jnp.take(
            series.y, series.real_length - jnp.arange(timeline.lags[0], 0, -1, dtype=np.int32), 0, mode="clip"
        )
        known = jnp.broadcast_to(last_rows.ravel()[: layout.carried], (len(log_last), layout.carried))
        return log_likelihood, Belief(log_last, gaussian.certain(known))

    def _smooth(self, timeline: Timeline) -> Marginals:
        def work(problem: KalmanProblem) -> Marginals:
            filtered = self._filter(problem)
            probs, law = filtered.smooth(self._sweeps)
            return Marginals(filtered.step_log_likelihoods, probs, Moments(*law))

        return self._solve(timeline, work)

    def _expect(self, timeline: Timeline, statistics: Statistics, hidden: HiddenValues) -> Expectations:
        def over_edges(problem: KalmanProblem) -> Expectations:
            filtered = self._filter(problem)
            run = filtered.step_log_likelihoods, filtered.beliefs, filtered.steps
            return expect_by_steps_back(self.step_back, *run, timeline, statistics, hidden)

        if timeline.series.all_labelled and self._trellis.dense and not self.model._structure.has_gates:
            return self._solve(timeline, lambda problem: _expect_along_labels(problem, statistics, hidden))
        return self._solve(timeline, over_edges)

    def _best_path(self, timeline: Timeline) -> tuple[Int[Array, " time"], Bool[Array, ""]]:
        def work(problem: KalmanProblem) -> tuple[Array, Array]:
            return self._filter(problem).best_path(self._sweeps)

        return self._solve(timeline, work)

    def _draws(self, series: Series, keys: PRNGKeyArray, finish: Finish) -> tuple[PyTree, Array]:
        problem = KalmanProblem(self.model, self._timeline(series), self._recursion)
        filtered = self._filter(problem)
        log_probs, weights = filtered.law_of_paths(self._sweeps)

        def draw(key: PRNGKeyArray) -> Draw:
            path_key, state_key = jax.random.split(key)
            path = paths.draw_path(self._trellis, log_probs, weights, series.present, path_key)
            return draw_along(problem, path, state_key)

        numbers = series.num_steps * 4 * self.model._structure.z_size**2
        return map_keys(draw, finish, keys, numbers), filtered.step_log_likelihoods.sum()


def draw_along(problem: KalmanProblem, path: Path, key: PRNGKeyArray) -> Draw:
    """Draw the states and the missing observations, which given a path are Gaussian."""
    model, filtered, y = problem.model, problem.filter_along(path), problem.timeline.series.y
    # Drawn for all of z, so that the states do not depend on whether y is carried in case of gaps.
    noises = jax.random.normal(key, (len(y), model._structure.z_size), y.dtype)[:, : problem.recursion.layout.carried]
    z = filtered.recursion.draw(filtered.beliefs, filtered.steps, filtered.present, noises)
    if problem.timeline.gaps and problem.recursion.layout.measured:
        y = jnp.where(jnp.isnan(y), z[:, -model.observation_dim :], y)
    return Draw(jnp.asarray(problem.recursion.trellis.chain_states)[path.nodes], z[:, : model.state_dim], y)


def _expect_along_labels(problem: KalmanProblem, statistics: Statistics, hidden: HiddenValues) -> Expectations:
    """With every regime known, one Kalman smoother does the work of all the edges'."""
    rows = problem.timeline.all_rows
    assert rows.regime is not None
    nodes = jnp.maximum(rows.regime + (0 if rows.auxiliary is None else rows.auxiliary * problem.model.num_regimes), 0)
    filtered = problem.filter_along(Path(nodes, nodes[:-1]))
    law, pairs = smooth_path(problem.recursion.layout, filtered.beliefs, filtered.steps, filtered.present)
    visits = jax.nn.one_hot(nodes, problem.recursion.trellis.num_nodes, dtype=rows.y.dtype)
    edges, (means, covs) = zero_absent(linalg.outer(visits[:-1], visits[1:]), filtered.present), hidden(pairs)
    cov_sums = linalg.einsum("ten,tab->enab", zero_absent(edges, rows.scored[1:]), covs)
    later = statistics(SmoothedSteps(problem.timeline.later_rows, edges, edges, means[:, None, None], cov_sums))
    first = first_row_as_step(problem.timeline, Mixture(visits[0], take(law, (0, None))), hidden)
    return Expectations(filtered.step_log_likelihoods.sum(), first, take(later, None))
