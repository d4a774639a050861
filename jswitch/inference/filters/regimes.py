"""The exact filter of a model whose regimes and observations form a Markov chain."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray, PyTree

from jswitch.inference.filters.base import (
    Expectations,
    Filter,
    HiddenValues,
    Marginals,
    Needs,
    Predicted,
    SmoothedSteps,
    Statistics,
)
from jswitch.inference.simulation import Draw, Finish, map_keys, redraw
from jswitch.limits import check_size
from jswitch.models.base import Model
from jswitch.models.linear_parts import stack_z
from jswitch.models.parts import LinearForm, Missing, ObservationMoments
from jswitch.problems.plan import Plan
from jswitch.problems.regimes import (
    RegimeProblem,
    first_moments,
    first_weights,
    regime_timeline,
    state_step,
    step_weights,
)
from jswitch.recursions import circular, moments, passes, paths, regimes, tuning
from jswitch.recursions.collapse import Belief, Mixture
from jswitch.recursions.gaussian import Gaussian
from jswitch.recursions.logspace import normalize
from jswitch.recursions.moments import Moments
from jswitch.recursions.regimes import Backward, Forward
from jswitch.recursions.scans import RowIndex, over_steps, prepend, take
from jswitch.recursions.trellis import Trellis
from jswitch.series.data import Series
from jswitch.series.timeline import Row, Timeline


class RegimeFilter(Filter):
    """The forward and backward passes over the regimes. The state's moments ride along, and weigh nothing."""

    def __init__(self, model: Model, needs: Needs, plan: Plan, parallel: bool | None = False) -> None:
        super().__init__(model, needs)
        self._plan, self._parallel = plan, parallel

    @property
    def _trellis(self) -> Trellis:
        return self.model._structure.trellis(self._plan.max_size)

    @property
    def _num_carried(self) -> int:
        return 0

    def start(self, row: Row) -> tuple[Belief, Array]:
        self._check_size(self.model._structure.state_size)
        log_probs, log_likelihood = normalize(first_weights(self.model, self._trellis, row))
        return _belief(log_probs, first_moments(self.model, self._trellis, row, self._plan.covariances)), log_likelihood

    def update(self, belief: Belief, row: Row) -> tuple[Belief, Array, Float[Array, "edges nodes"]]:
        model, trellis = self.model, self._trellis
        origin, arriving = regimes.arrive(trellis, belief.log_probs, step_weights(model, trellis, row).total)
        log_probs, log_likelihood = normalize(arriving)
        advanced = moments.advance(trellis, Moments(*belief.law), origin, state_step(model, trellis, row))
        return _belief(log_probs, advanced), log_likelihood, origin

    def predict(self, belief: Belief | None, row: Row) -> Predicted:
        model, trellis = self.model._at(row.time), self._trellis
        log_probs = (
            self.log_initial(row)[None] if belief is None else trellis.leaving(belief.log_probs) + self.log_moves(row)
        )
        if (form := model._parts._get(LinearForm)) is None:
            return Predicted(log_probs, None)
        # A state that is not recorded has no weight in y.
        past_x = jnp.zeros(model._structure.state_size, row.y.dtype) if row.past_x is None else row.past_x
        step, before = (form.initial(), row.y[:0]) if belief is None else (form.step(), stack_z(past_x, row.past_y))
        step, axes = step.last_rows(len(row.y)), 1 if belief is None else model._structure.table_axes
        return Predicted(
            log_probs, Gaussian(*(trellis.on_edges(t, axes) for t in (step.mean(before, row.inputs), step.cov)))
        )

    def step_back(self, later: Mixture, step: Array, before: Belief, after: Belief) -> tuple[Mixture, None]:
        # Given the regime and y at a row, the future says nothing of the state there: it stays as filtered.
        return Mixture(regimes.retreat(self._trellis, later.probs, step), before.law), None

    def _why_no_forecast(self) -> str | None:
        structure = self.model._structure
        if isinstance(structure.traits.exact_across_gaps, Missing):
            return structure.traits.exact_across_gaps.remedy
        is_exact = structure.traits.has_next_mean or (structure.takes_gaps and structure.traits.exact_across_gaps)
        if structure.state_size or structure.moves_read_y or (structure.reads_observations and not is_exact):
            return f"the moments of this {structure.name} depend on the whole law of the rows between"
        return None if structure.has(ObservationMoments) else structure.lack(ObservationMoments)

    def _why_no_imputation(self) -> str | None:
        structure = self.model._structure
        if not structure.passes_gaps:
            return f"this {structure.name} is not linear-Gaussian"
        return None if structure.has(ObservationMoments) else structure.lack(ObservationMoments)

    # Whole series, a block of rows at a time and by the quickest kernel.

    def _timeline(self, series: Series) -> Timeline:
        return regime_timeline(self.model, series, self.needs.gaps)

    def _log_likelihood(self, timeline: Timeline) -> Array:
        # The rule for the gradient sees only the model's arrays, and would miss a traced value in a closure.
        if any(function.is_live for function in self.model._user_functions):
            return self._beliefs(timeline)[0].sum()
        return passes.log_likelihood(self._problem(timeline))

    def _beliefs(self, timeline: Timeline) -> tuple[Array, Belief]:
        problem = self._problem(timeline, with_state=True)
        log_likelihoods, log_filtered = passes.filter(problem)
        return log_likelihoods, _belief(log_filtered, self._moments(problem, log_filtered))

    def _last_belief(self, timeline: Timeline) -> tuple[Array, Belief]:
        if self.model.state_dim and not self.needs.states:
            log_likelihoods, beliefs, _ = self._run(timeline)
            return log_likelihoods.sum(), take(beliefs, -1)
        log_last, log_likelihood = passes.ends(self._problem(timeline))
        row = take(timeline.rows(jnp.asarray(timeline.series.real_length - 1), 1), 0)
        return log_likelihood, _belief(log_last, take(self._recorded(take(row.x, None), log_last[None]), 0))

    def _smooth(self, timeline: Timeline) -> Marginals:
        problem = self._problem(timeline, with_state=True)
        log_likelihoods, log_filtered, smoothed = passes.smooth(problem)
        laws = self._missing_values if self.needs.observations else self._moments
        return Marginals(log_likelihoods, smoothed, laws(problem, log_filtered))

    def _expect(self, timeline: Timeline, statistics: Statistics, hidden: HiddenValues) -> Expectations:
        problem = self._problem(timeline)

        def visitor(first: RowIndex) -> tuple[regimes.Weights, passes.Visit]:
            def visit(carry: None, filtered: Forward, smoothed: Backward) -> tuple[None, PyTree]:
                uses = smoothed.expected
                probs = uses.moves if uses.moves_vary else uses.densities
                return None, statistics(SmoothedSteps(problem.rows(first), uses.moves, probs))

            return problem.weights(first), visit

        log_likelihood, first_probs, _, later = passes.backward(problem, problem.log_first(), visitor)
        first = SmoothedSteps(timeline.rows(0, 1), first_probs[None, None], first_probs[None, None])
        return Expectations(log_likelihood, first, later)

    def _best_path(self, timeline: Timeline) -> tuple[Int[Array, " time"], Bool[Array, ""]]:
        problem = RegimeProblem.in_one_block(self.model, timeline, self._trellis)
        log_first = normalize(problem.log_first())[0]
        nodes, possible = paths.best_path(
            problem.trellis, log_first, problem.weights(1), problem.present(1), problem.workload
        )
        return nodes[: timeline.series.num_steps], possible

    def _draws(self, series: Series, keys: PRNGKeyArray, finish: Finish) -> tuple[PyTree, Array]:
        model, problem = self.model, self._problem(self._timeline(series))
        (log_likelihood, table), weights = passes.filter_for_draws(problem), problem.all_weights()

        def draw(key: PRNGKeyArray) -> Draw:
            path_key, state_key = jax.random.split(key)
            path = table.draw_path(problem.trellis, weights, series.present, path_key)
            return redraw(model, problem.trellis, path, series, state_key)

        numbers = series.num_steps * (4 + model.state_dim + model.observation_dim)
        return map_keys(draw, finish, keys, numbers), log_likelihood

    def _check_size(self, state_size: int) -> None:
        plan = self._plan
        remedy = "Use Exact(covariances=False) or a shorter memory" if plan.covariances else "Use a shorter memory"
        numbers = self._trellis.sources.size * state_size ** (1 + plan.covariances)
        check_size(numbers, plan.max_size, f"A remembered state of size {state_size}", remedy)

    def _problem(self, timeline: Timeline, with_state: bool = False) -> RegimeProblem:
        series, trellis, parallel = timeline.series, self._trellis, self._parallel
        state_size = self.model._structure.state_size if with_state and not self.needs.states else 0
        self._check_size(state_size)
        side = trellis.num_nodes * max(state_size ** (1 + self._plan.covariances), 1)
        if parallel is None:
            is_long = not series.batched and series.num_steps > tuning.PARALLEL_MIN_ROWS
            parallel = is_long and not series.on_cpu and side <= tuning.PARALLEL_MAX_SIDE
        if parallel:
            check_size(
                side**3, self._plan.max_size, f"A parallel scan of matrices of side {side}", "Use parallel=False"
            )
        width = side**2 // trellis.num_nodes if parallel else state_size * self.model.state_dim
        return RegimeProblem.of(self.model, timeline, trellis, parallel, width)

    def _recorded(self, states: Float[Array, "time m"] | None, log_probs: Float[Array, "time nodes"]) -> Moments:
        """The moments of a state that is recorded, or that the model does not have."""
        known = log_probs[:, :0] if states is None else states
        mean = jnp.broadcast_to(known[:, None], (*log_probs.shape, known.shape[1]))
        return Moments(mean, jnp.zeros((*mean.shape, known.shape[1]), mean.dtype) if self._plan.covariances else None)

    def _moments(self, problem: RegimeProblem, log_filtered: Float[Array, "time nodes"]) -> Moments:
        """Of the newest state at each row and node."""
        model, trellis, blocks = problem.model, problem.trellis, problem.blocks
        if self.needs.states or not model.state_dim:
            return self._recorded(problem.timeline.series.states, log_filtered)

        def visit(carry: Moments, first: RowIndex, log_before: Array) -> tuple[Moments, Moments]:
            origins = regimes.origins(trellis, log_before, problem.weights(first))
            steps = over_steps(lambda row: state_step(model, trellis, row), problem.rows(first))
            return moments.run(trellis, carry, origins, steps, problem.present(first), problem.parallel)

        start = first_moments(model, trellis, problem.timeline.first_row, self._plan.covariances)
        rest = blocks.scan(visit, start, blocks.cut(log_filtered[:-1]))[1]
        return prepend(start.head(model.state_dim), blocks.flatten(rest))

    def _missing_values(self, problem: RegimeProblem, log_filtered: Float[Array, "time nodes"]) -> Moments:
        """The moments of each row's missing cells at each node, which like the state's stay as filtered."""
        trellis, structure = problem.trellis, self.model._structure

        def on_edges(row: Row) -> Gaussian:
            part = self.model._at(row.time)._part(ObservationMoments)
            return Gaussian(
                *(trellis.on_edges(table, structure.table_axes) for table in (part.given_seen or part.law)(row))
            )

        laws = jax.vmap(on_edges)(problem.timeline.all_rows)
        if laws.mean.shape[1] == laws.cov.shape[1] == 1:
            return Moments(*take(laws, (slice(None), 0)))
        origins = regimes.origins(trellis, log_filtered[:-1], problem.all_weights())
        origins = prepend(jnp.full_like(origins[0], 1 / trellis.num_edges), origins)
        return Moments(*jax.vmap(lambda probs, law: circular.merge(probs, law, structure.traits.angles))(origins, laws))


def _belief(log_probs: Array, state: Moments) -> Belief:
    """Its law has no covariance if the plan leaves that out."""
    return Belief(log_probs, Gaussian(*state))  # type: ignore[arg-type]
