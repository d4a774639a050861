"""Methods that keep one Gaussian for each recent history of regimes."""

from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray, PyTree

from jswitch.compiling import Answer
from jswitch.inference.methods.base import (
    Draw,
    Finish,
    Method,
    Task,
    by_gaps,
    map_keys,
    posterior_from_nodes,
    require_linear,
)
from jswitch.inference.results import Posterior
from jswitch.limits import MAX_SIZE, check_count
from jswitch.models.base import Model
from jswitch.problems.kalman import Filtered, KalmanProblem, at_its_quickest, run_filter
from jswitch.problems.plan import Plan
from jswitch.problems.regimes import RegimeProblem, first_weights, step_weights
from jswitch.problems.risks import risks_of
from jswitch.recursions import paths
from jswitch.recursions.moments import Moments
from jswitch.recursions.paths import Path
from jswitch.recursions.scans import over_steps
from jswitch.series.reading import Series


def with_kalman_problem(model: Model, series: Series, plan: Plan, work: Callable[[KalmanProblem], Answer]) -> Answer:
    def run(gaps: bool) -> Answer:
        return work(KalmanProblem.of(model, series, plan, gaps))

    if series.gaps is None and not model._structure.reads_observations:
        return run(True)
    return by_gaps(series, lambda: run(False), lambda: run(True))


def draw_along(problem: KalmanProblem, path: Path, key: PRNGKeyArray) -> Draw:
    """Given a path, the states and the missing observations are Gaussian."""
    model, filtered, y = problem.model, problem.filter_along(path), problem.timeline.series.y
    # Drawn for all of z, so that the states do not depend on whether y is carried in case of gaps.
    noises = jax.random.normal(key, (len(y), model._structure.z_size), y.dtype)[:, : problem.recursion.layout.carried]
    z = filtered.recursion.draw(filtered.beliefs, filtered.steps, filtered.present, noises)
    y = jnp.where(jnp.isnan(y), z[:, -model.observation_dim :], y) if problem.timeline.gaps else y
    return Draw(jnp.asarray(problem.recursion.trellis.chain_states)[path.nodes], z[:, : model.state_dim], y)


class _Merging(Method):
    def _check(self, model: Model, series: Series) -> None:
        require_linear(self, model)

    def _is_exact(self, model: Model, series: Series) -> Array:
        return risks_of(model, series).lose_nothing(model, self._plan, series.real_length)

    def _filter(self, problem: KalmanProblem) -> Filtered:
        return problem.filter()

    def _run(self, model: Model, series: Series, work: Callable[[KalmanProblem], Answer]) -> Answer:
        return with_kalman_problem(model, series, self._plan, lambda problem: at_its_quickest(problem, work))

    def _log_likelihood(self, model: Model, series: Series) -> Array:
        return self._run(model, series, KalmanProblem.log_likelihood)

    def _posterior(self, model: Model, series: Series, smooth: bool) -> Posterior:
        def work(problem: KalmanProblem) -> Posterior:
            filtered = self._filter(problem)
            probs, law = filtered.smooth() if smooth else (jnp.exp(filtered.beliefs.log_probs), filtered.beliefs.law)
            return posterior_from_nodes(model, filtered.step_log_likelihoods, probs, Moments(*law))

        return self._run(model, series, work)

    def _decode(self, model: Model, series: Series) -> tuple[Array, Array]:
        def work(problem: KalmanProblem) -> tuple[Array, Array]:
            filtered, trellis = self._filter(problem), problem.recursion.trellis
            nodes, possible = paths.best_path(trellis, filtered.beliefs.log_probs[0], filtered.weights, series.present)
            return jnp.asarray(trellis.chain_states)[nodes], possible

        return self._run(model, series, work)

    def _draws(self, model: Model, series: Series, keys: PRNGKeyArray, finish: Finish) -> tuple[PyTree, Array]:
        def work(gaps: bool) -> tuple[PyTree, Array]:
            problem = KalmanProblem.of(model, series, self._plan, gaps, carry_all=gaps)
            filtered = self._filter(problem)

            def draw(key: PRNGKeyArray) -> Draw:
                path_key, state_key = jax.random.split(key)
                trellis, log_filtered = problem.recursion.trellis, filtered.beliefs.log_probs
                path = paths.draw_path(trellis, log_filtered, filtered.weights, series.present, path_key)
                return draw_along(problem, path, state_key)

            numbers = series.num_steps * 4 * model._structure.z_size**2
            return map_keys(draw, finish, keys, numbers), filtered.step_log_likelihoods.sum()

        return by_gaps(series, lambda: work(False), lambda: work(True))


class Collapse(_Merging):
    """Kim's filter (GPB2) and a matching smoother: a Kalman step for each pair of regimes, merged by moments.

    It is exact with one regime, with known regimes, where y does not depend on the hidden past, and once `depth`
    reaches the length of the series. Its likelihood can be differentiated.

    Args:
        depth: How many of the latest regimes are kept apart. A step costs `K ** (depth + 1)` Kalman steps.
        regime_model: An exact model of the same regimes and observations, such as `fit.regime_model` from `DoubleEM`.
            Its probabilities then weigh the Kalman steps, and the likelihood is its own.
        max_size: The most numbers that one step may hold.
    """

    depth: int = eqx.field(static=True)
    regime_model: Model | None
    max_size: int = eqx.field(static=True)

    def __init__(self, depth: int = 1, *, regime_model: Model | None = None, max_size: int = MAX_SIZE) -> None:
        self.depth, self.max_size = check_count("depth", depth), check_count("max_size", max_size)
        self.regime_model = regime_model

    @property
    def _plan(self) -> Plan:
        return Plan(self.max_size, self.depth)

    @property
    def _name(self) -> str:
        return "Collapse" if self.regime_model is None else "Collapse with a regime_model"

    def _serves(self, task: Task) -> bool:
        if self.regime_model is not None:
            return task in (Task.DECODE, Task.DRAW)
        return task is not Task.EM or self.depth == 1

    def _is_exact(self, model: Model, series: Series) -> Array:
        return super()._is_exact(model, series) if self.regime_model is None else jnp.array(False)

    def _check(self, model: Model, series: Series) -> None:
        super()._check(model, series)
        if (other := self.regime_model) is None:
            return
        if not other._structure.markov or other._structure.table_axes > 2 or other._structure.lags[0] > 1:
            raise ValueError("regime_model must be an exact model of order at most 1, such as a PairwiseChain.")
        if (other.chain._sources().shape, other.observation_dim) != (
            model.chain._sources().shape,
            model.observation_dim,
        ):
            raise ValueError("regime_model has other regimes or observations than the model. Fit both to the same y.")
        if series.gaps or series.states is not None:
            raise ValueError("regime_model weighs complete observations alone. With gaps or states, leave it out.")

    def _filter(self, problem: KalmanProblem) -> Filtered:
        if (other := self.regime_model) is None:
            return problem.filter()
        series, trellis = problem.timeline.series, problem.recursion.trellis
        timeline, unscored = RegimeProblem.of(other, series).timeline, jnp.zeros(1, bool)
        weights = over_steps(lambda row: step_weights(other, trellis, row), timeline.rows(1, series.num_steps - 1))
        first = problem.first()._replace(
            log_initial=first_weights(other, trellis, timeline.first_row), scored=unscored[0]
        )
        return run_filter(
            problem.recursion, first, problem.steps()._replace(weights=weights, scored=unscored), series.present
        )

    def _log_likelihood(self, model: Model, series: Series) -> Array:
        whole = Method._log_likelihood if self.regime_model is not None else _Merging._log_likelihood
        return whole(self, model, series)


class IMM(_Merging):
    """The interacting multiple model filter: mix the last Gaussians, then take one Kalman step for each regime.

    It is cheaper than `Collapse` for many regimes, and less accurate. Its smoother is that of `Collapse`, run on this
    filter's output. No step may depend on the regime that it leaves, as Hamilton's form and parameters by pair do.

    Args:
        max_size: The most numbers that one step may hold.
    """

    max_size: int = eqx.field(static=True, default=MAX_SIZE, kw_only=True)

    @property
    def _plan(self) -> Plan:
        return Plan(self.max_size, mix_first=True)

    def _serves(self, task: Task) -> bool:
        return task is not Task.EM

    def _check(self, model: Model, series: Series) -> None:
        super()._check(model, series)
        if model._structure.reads_past_labels:
            raise ValueError(
                "method IMM mixes before it steps, so no step may depend on the regime that it leaves. Use Collapse()."
            )
