"""Methods that keep one Gaussian for each recent history of regimes."""

import abc
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray, PyTree

from jswitch.inference.method import Draw, Finish, Method, by_gaps, map_keys, require_linear, summarize
from jswitch.inference.results import Posterior
from jswitch.limits import MAX_SIZE, check_count
from jswitch.models.base import Model
from jswitch.models.kernel import Kernel, first_weights, step_weights
from jswitch.models.linearized import Filtered, Linearized, run_filter, z_size
from jswitch.recursions import paths
from jswitch.recursions.moments import Moments
from jswitch.recursions.paths import Path
from jswitch.recursions.scans import over_steps
from jswitch.series.reading import Series


def with_linearized(model: Model, series: Series, work: Callable[[Linearized], Any], **options: Any) -> Any:
    if series.gaps is None and not model._reads_observations:
        return work(Linearized(model, series, True, **options))
    return by_gaps(
        series,
        lambda: work(Linearized(model, series, False, **options)),
        lambda: work(Linearized(model, series, True, **options)),
    )


def is_exact(problem: Linearized, depth: int = 1) -> Array:
    return problem.doubts().is_exact(problem.model, problem.timeline.length <= depth, problem.recursion.mix_first)


def draw_along(problem: Linearized, path: Path, key: PRNGKeyArray, exact: Any) -> Draw:
    """Given a path, the states and the missing observations are Gaussian."""
    model, (single, filtered) = problem.model, problem.filter_along(path)
    means = filtered.beliefs.law.mean[:, 0]
    # Drawn for all of z, so that the states do not depend on whether y is carried in case of gaps.
    noises = jax.random.normal(key, (len(means), z_size(model)), means.dtype)[:, : means.shape[1]]
    z = single.draw(filtered.beliefs, filtered.steps, noises)
    y = problem.timeline.rows(0, len(z)).y
    y = jnp.where(jnp.isnan(y), z[:, -model.observation_dim :], y) if problem.timeline.gaps else y
    return Draw(jnp.asarray(problem.recursion.trellis.chain_states)[path.nodes], z[:, : model.state_dim], y, exact)


class _Merging(Method):
    max_size: eqx.AbstractVar[int]

    @abc.abstractmethod
    def _plan(self) -> dict[str, Any]: ...

    def _linear_options(self) -> dict[str, Any]:
        return self._plan()

    def _check(self, model: Model, series: Series) -> None:
        require_linear(self, model)

    def _filter(self, problem: Linearized, series: Series) -> tuple[Filtered, Array]:
        return problem.filter(), is_exact(problem, self._plan().get("depth", 1))

    def _log_likelihood(self, model: Model, series: Series) -> Array:
        return with_linearized(model, series, Linearized.log_likelihood, **self._plan())

    def _posterior(self, model: Model, series: Series, smooth: bool) -> Posterior:
        def work(problem: Linearized) -> Posterior:
            filtered, exact = self._filter(problem, series)
            probs, law = jnp.exp(filtered.beliefs.log_probs), filtered.beliefs.law
            if smooth:
                probs, law = problem.recursion.smooth(filtered.beliefs, filtered.steps)[0]
            return summarize(model, filtered.step_log_likelihoods, probs, Moments(*law), exact)

        return with_linearized(model, series, work, **self._plan())

    def _decode(self, model: Model, series: Series) -> tuple[Array, Array]:
        def work(problem: Linearized) -> tuple[Array, Array]:
            filtered, trellis = self._filter(problem, series)[0], problem.recursion.trellis
            nodes, possible = paths.best_path(
                trellis, filtered.beliefs.log_probs[0], filtered.weights, series.present[1:]
            )
            return jnp.asarray(trellis.chain_states)[nodes], possible

        return with_linearized(model, series, work, **self._plan())

    def _draws(self, model: Model, series: Series, keys: PRNGKeyArray, finish: Finish) -> tuple[PyTree, Array]:
        def work(gaps: bool) -> tuple[PyTree, Array]:
            problem = Linearized(model, series, gaps, carry_all=gaps, **self._plan())
            filtered, exact = self._filter(problem, series)

            def draw(key: PRNGKeyArray) -> Draw:
                path_key, state_key = jax.random.split(key)
                trellis, log_filtered = problem.recursion.trellis, filtered.beliefs.log_probs
                path = paths.draw_path(trellis, log_filtered, filtered.weights, series.present[1:], path_key)
                return draw_along(problem, path, state_key, exact)

            numbers = series.num_steps * 4 * filtered.steps.linear.offset.shape[-1] ** 2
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

    def _plan(self) -> dict[str, Any]:
        return {"depth": self.depth, "max_size": self.max_size}

    def _linear_options(self) -> dict[str, Any]:
        if self.regime_model is not None:
            raise ValueError("regime_model serves filter, smooth, decode and draws alone. Use Collapse() without it.")
        return self._plan()

    def _check(self, model: Model, series: Series) -> None:
        super()._check(model, series)
        if (other := self.regime_model) is None:
            return
        if not other._markov or other._axes > 2 or other._lags[0] > 1:
            raise ValueError("regime_model must be an exact model of order at most 1, such as a PairwiseChain.")
        if (other.chain._sources().shape, other.observation_dim) != (
            model.chain._sources().shape,
            model.observation_dim,
        ):
            raise ValueError("regime_model has other regimes or observations than the model. Fit both to the same y.")
        if series.gaps or series.states is not None:
            raise ValueError("regime_model weighs complete observations alone. With gaps or states, leave it out.")

    def _filter(self, problem: Linearized, series: Series) -> tuple[Filtered, Array]:
        if (other := self.regime_model) is None:
            return super()._filter(problem, series)
        kernel, trellis = Kernel(other, series), problem.recursion.trellis
        rows, unscored = kernel.timeline.rows(1, series.num_steps - 1), jnp.zeros(1, bool)
        steps = problem.steps()._replace(
            weights=over_steps(lambda row: step_weights(other, trellis, row), rows), scored=unscored
        )
        _, start, evidence, _ = problem.first()
        first = first_weights(other, trellis, kernel.timeline.first_row), start, evidence, unscored[0]
        return run_filter(problem.recursion, first, steps, problem.present), jnp.array(False)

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

    def _plan(self) -> dict[str, Any]:
        return {"mix_first": True, "max_size": self.max_size}

    def _check(self, model: Model, series: Series) -> None:
        super()._check(model, series)
        if model._reads_past_labels:
            raise ValueError(
                "method IMM mixes before it steps, so no step may depend on the regime that it leaves. Use Collapse()."
            )
