"""What every inference method provides, and what they share."""

import abc
import dataclasses
import enum
from collections.abc import Callable
from typing import NoReturn

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray, PyTree

from jswitch.compiling import Answer, anywhere
from jswitch.functions import is_from_user
from jswitch.inference.filters.base import Filter, Needs
from jswitch.inference.filters.kalman import LinearFilter
from jswitch.inference.filters.regimes import RegimeFilter
from jswitch.inference.results import Posterior
from jswitch.inference.simulation import Finish
from jswitch.limits import UnsupportedError
from jswitch.models.base import Model
from jswitch.models.parts import Sampler
from jswitch.problems.kalman import has_steps_of_state_alone
from jswitch.problems.plan import Plan
from jswitch.problems.risks import MergeRisks, if_allowed
from jswitch.recursions.gaussian import merge
from jswitch.recursions.logspace import share
from jswitch.recursions.moments import Moments
from jswitch.recursions.scans import RowIndex, cond
from jswitch.series.data import Series


class Task(enum.Enum):
    """What a method may serve beside `log_likelihood`, `filter` and `smooth`, in the words of its refusal."""

    DECODE = "rank whole paths"
    DRAW = "draw paths"
    FORECAST = "forecast"
    PREDICT = "predict or impute rows"
    LIVE = "serve live data"
    EM = "give the E-step of EM"


class Method(eqx.Module):
    """A way to infer the regimes and the state of one series. Most build a filter, and are a `FilterMethod`."""

    @abc.abstractmethod
    def _posterior(self, model: Model, series: Series, smooth: bool) -> Posterior:
        """Rows past the series' length may hold anything but a log-likelihood. The verb fills in `exact`."""

    def _check(self, model: Model, series: Series) -> None:
        """Refuse a model or data that this method cannot take."""

    def _is_exact(self, model: Model, series: Series) -> Bool[Array, ""]:
        """Whether no approximation goes into the results for this model and this series."""
        return jnp.array(False)

    def _serves(self, task: Task) -> bool:
        """`DECODE` and `DRAW` call the methods below. The other tasks run on a filter, from `_with_filter`."""
        return False

    @property
    def _plan(self) -> Plan:
        return Plan()

    def _log_likelihood(self, model: Model, series: Series) -> Float[Array, ""]:
        return self._posterior(model, series, False).log_likelihood

    def _decode(self, model: Model, series: Series) -> tuple[Int[Array, " time"], Bool[Array, ""]]:
        """The best path's chain states, and whether any path is possible."""
        self._refuse(Task.DECODE)

    def _draws(self, model: Model, series: Series, keys: PRNGKeyArray, finish: Finish) -> tuple[PyTree, Array]:
        """A result for each key, and the log-likelihood."""
        self._refuse(Task.DRAW)

    def _numbers_per_row(self, model: Model) -> int:
        """A rough measure of the work of one step, which decides how freely a series is padded."""
        structure = model._structure
        return structure.numbers_per_row * structure.num_labels ** (min(self._plan.depth, 32) - 1)

    def _forecast_keys(self) -> PRNGKeyArray | None:
        """A key for each path, for a method that simulates its forecasts."""
        return None

    def _score(self, model: Model, series: Series) -> Float[Array, ""]:
        """The log-likelihood of the rows after any burn-in, given those in it."""
        if not series.burn_in:
            return self._log_likelihood(model, series)
        found = self._posterior(model, series, False)
        later = jnp.where(series.real_rows, found.step_log_likelihoods, 0)[series.burn_in :].sum()
        return jnp.where(jnp.isfinite(found.log_likelihood), later, found.log_likelihood)

    def _filter_for(self, model: Model, needs: Needs) -> Filter:
        """The filter that the plan describes."""
        return (
            LinearFilter(model, needs, self._plan)
            if model._structure.linear
            else RegimeFilter(model, needs, self._plan)
        )

    def _assumed_gaps(self, model: Model, series: Series) -> bool | None:
        """Whether to take traced data as having gaps. With `None`, both filters are compiled, and the data chooses."""
        return None if model._structure.linear and model._structure.reads_observations else True

    def _with_filter(
        self,
        model: Model,
        series: Series,
        work: Callable[[Filter], Answer],
        gaps: bool | None = None,
        fills_gaps: bool = False,
    ) -> Answer:
        """Do some work with the filter that suits a series, or that takes `gaps` whatever the series has."""

        def run(gaps: bool) -> Answer:
            return work(self._filter_for(model, Needs(gaps, series.states is not None, gaps and fills_gaps)))

        if gaps is None:
            gaps = self._assumed_gaps(model, series) if series.gaps is None else series.gaps
        return by_gaps(series, lambda: run(False), lambda: run(True)) if gaps is None else run(gaps)

    def _loses_nothing(self, model: Model, risks: MergeRisks, num_steps: RowIndex) -> Bool[Array, ""]:
        """Whether the filter is exact, on rows with these risks."""
        return jnp.array(False)

    def _with_depth(self, depth: int) -> "Method":
        """The method that keeps this many of the latest regimes apart, if there is one like this."""
        return self

    def _require(self, task: Task) -> None:
        if not self._serves(task):
            self._refuse(task)

    def _refuse(self, task: Task) -> NoReturn:
        remedy = "Use the default method, or Collapse()"
        if is_from_user(type(self)):
            remedy = "Use the default method if the model has one; otherwise smooth and forecast give each row's law"
        raise UnsupportedError(f"method {self._name} does not {task.value}. {remedy}.")

    @property
    def _name(self) -> str:
        return type(self).__name__


class FilterMethod(Method):
    """An inference method that builds a `Filter`. Pass it to a verb as `method=`, and to `fit` as `inference=`.

    It is an Equinox module, so its options are fields. Its results never claim to be `exact`.
    """

    @abc.abstractmethod
    def build_filter(self, model: Model, needs: Needs) -> Filter:
        """The filter for one model. Raise a `ValueError` for a model that the method cannot take."""

    def _filter_for(self, model: Model, needs: Needs) -> Filter:
        filter = self.build_filter(model, needs)
        if model._structure.conditioned_rows and is_from_user(type(filter)):
            filter._check_reads_scored()
        return filter

    def _serves(self, task: Task) -> bool:
        return task not in (Task.DECODE, Task.DRAW)

    def _log_likelihood(self, model: Model, series: Series) -> Array:
        found = self._with_filter(model, series, lambda filter: filter._log_likelihood(filter._timeline(series)))
        return if_allowed(model, series, self._plan, found)

    def _posterior(self, model: Model, series: Series, smooth: bool) -> Posterior:
        def work(filter: Filter) -> Posterior:
            if smooth:
                log_likelihoods, probs, moments = filter._smooth(filter._timeline(series))
            else:
                log_likelihoods, (log_probs, law) = filter._beliefs(filter._timeline(series))
                probs, moments = jnp.exp(log_probs), Moments(*law)
            moments = moments if self._plan.covariances else moments._replace(cov=None)
            return posterior_from_nodes(model, log_likelihoods, probs, moments)

        found = self._with_filter(model, series, work)
        return dataclasses.replace(found, log_likelihood=if_allowed(model, series, self._plan, found.log_likelihood))

    def _decode(self, model: Model, series: Series) -> tuple[Array, Array]:
        def work(filter: Filter) -> tuple[Array, Array]:
            nodes, possible = filter._best_path(filter._timeline(series))
            return jnp.asarray(filter._trellis.chain_states)[nodes], possible

        path, possible = self._with_filter(model, series, work)
        return path, possible & ~jnp.isnan(if_allowed(model, series, self._plan, jnp.zeros(())))

    def _draws(self, model: Model, series: Series, keys: PRNGKeyArray, finish: Finish) -> tuple[PyTree, Array]:
        if series.gaps:
            model._structure.require(Sampler, "y has gaps to fill")
        # The gradient of a `cond` that reads a key fails to compile in JAX 0.7, so the keys go in as numbers.
        numbers, generator = jax.random.key_data(keys), jax.random.key_impl(keys)

        def work(filter: Filter) -> tuple[PyTree, Array]:
            return filter._draws(series, jax.random.wrap_key_data(numbers, impl=generator), finish)

        return self._with_filter(model, series, work, fills_gaps=True)


def require_linear(method: Method, model: Model) -> None:
    if not model._structure.linear:
        raise ValueError(
            f"method {method._name} needs a linear-Gaussian model, which this {type(model).__name__} is not. "
            f"Use {'Collapse()' if model._structure.nonlinear else 'Exact()'}, or Particles."
        )


def refuse_gaps_behind_gates(model: Model, series: Series) -> None:
    if series.gaps and model._structure.has_gates and has_steps_of_state_alone(model):
        raise UnsupportedError(
            f"y has gaps, but the state of this {model._structure.name} follows from y, and drives its moves. No "
            "method sums out both. Cut the series at its gaps, and pass the pieces as a list."
        )


def by_gaps(series: Series, complete: Callable[[], Answer], gappy: Callable[[], Answer]) -> Answer:
    """Run the branch that suits the data. Traced data compiles both, and complete data still runs at full speed."""
    if series.gaps is not None:
        return gappy() if series.gaps else complete()
    recorded = [values for values in (series.y, series.states) if values is not None]
    missing = jnp.stack([(jnp.isnan(values) & series.real_rows[:, None]).any() for values in recorded])
    # Without the checkpoint, a gradient would fill the idle branch's residuals with zeros.
    return cond(anywhere(missing), jax.checkpoint(gappy), complete)


def mixture(weights: Float[Array, "time parts ..."], moments: Moments) -> Moments:
    """Merge along the axis after time."""
    if weights.shape[1] == 1 or moments.mean.size == 0:
        return jax.tree.map(lambda values: values[:, 0], moments)
    weights = share(weights, weights.sum(1, keepdims=True))
    if moments.cov is None:
        return Moments((weights[..., None] * moments.mean).sum(1), None)
    return Moments(*merge(weights, moments.law, lambda values: values.sum(1), lambda values: values[:, None]))


def posterior_from_nodes(
    model: Model,
    step_log_likelihoods: Float[Array, " time"],
    probs: Float[Array, "time nodes"],
    moments: Moments,
) -> Posterior:
    """From the nodes of a trellis to the user's own regimes."""
    length, count, num_auxiliary = len(probs), model.num_regimes, model.chain.num_auxiliary

    def by_regime(values: Array) -> Array:
        return values.reshape(length, values.shape[1] // count, count, *values.shape[2:])

    regime_probs = by_regime(probs).sum(1)
    regime_moments = mixture(by_regime(probs), jax.tree.map(by_regime, moments.head(model.state_dim)))
    return Posterior(
        step_log_likelihoods.sum(),
        step_log_likelihoods,
        regime_probs,
        probs.reshape(length, -1, num_auxiliary, count).sum((1, 3)) if num_auxiliary > 1 else None,
        *mixture(regime_probs, regime_moments),
        *regime_moments,
        jnp.array(False),
    )
