"""What every inference method provides, and what they share."""

import abc
import enum
from collections.abc import Callable
from typing import NamedTuple, NoReturn

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray, PyTree

from jswitch.compiling import Answer, anywhere
from jswitch.inference.results import Posterior
from jswitch.models.base import Model
from jswitch.problems.plan import Plan
from jswitch.recursions.gaussian import merge
from jswitch.recursions.logspace import share
from jswitch.recursions.moments import Moments
from jswitch.recursions.scans import BLOCK_BUDGET, cond, map_in_turn
from jswitch.series.reading import Series


class Draw(NamedTuple):
    """One series from the posterior, with its gaps filled."""

    chain_states: Int[Array, " time"]
    x: Float[Array, "time m"]
    y: Float[Array, "time q"]


# Makes a result from a draw and a fresh key.
Finish = Callable[[Draw, PRNGKeyArray], PyTree]


class Task(enum.Enum):
    """What a method may serve beside `log_likelihood`, `filter` and `smooth`, in the words of its refusal."""

    DECODE = "rank whole paths"
    DRAW = "draw paths"
    FORECAST = "forecast"
    PREDICT = "predict or impute rows"
    LIVE = "serve live data"
    EM = "give the E-step of EM"


class Method(eqx.Module):
    """A way to infer the regimes and the state of one series. docs/architecture.md shows how to add one."""

    @abc.abstractmethod
    def _posterior(self, model: Model, series: Series, smooth: bool) -> Posterior:
        """Rows past the series' length may hold anything but a log-likelihood. The verb fills in `exact`."""

    def _check(self, model: Model, series: Series) -> None:
        """Refuse a model or data that this method cannot take."""

    def _is_exact(self, model: Model, series: Series) -> Bool[Array, ""]:
        """Whether no approximation goes into the results for this model and this series."""
        return jnp.array(False)

    def _serves(self, task: Task) -> bool:
        """`DECODE` and `DRAW` call the hooks below. The other tasks run the shared recursions, as `_plan` says."""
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

    def _require(self, task: Task) -> None:
        if not self._serves(task):
            self._refuse(task)

    def _refuse(self, task: Task) -> NoReturn:
        raise ValueError(f"method {self._name} does not {task.value}. Use the default method, or Collapse().")

    @property
    def _name(self) -> str:
        return type(self).__name__


def require_linear(method: Method, model: Model) -> None:
    if not model._structure.linear:
        raise ValueError(
            f"method {method._name} needs a linear-Gaussian model, which this {type(model).__name__} is not. "
            "Use Exact(), or Particles."
        )


def by_gaps(series: Series, complete: Callable[[], Answer], gappy: Callable[[], Answer]) -> Answer:
    """Run the branch that suits the data. Traced data compiles both, and complete data still runs at full speed."""
    if series.gaps is not None:
        return gappy() if series.gaps else complete()
    recorded = [values for values in (series.y, series.states) if values is not None]
    missing = jnp.stack([(jnp.isnan(values) & series.real_rows[:, None]).any() for values in recorded])
    # Without the checkpoint, a gradient would fill the idle branch's residuals with zeros.
    return cond(anywhere(missing), jax.checkpoint(gappy), complete)


def map_keys(draw: Callable[[PRNGKeyArray], Draw], finish: Finish, keys: PRNGKeyArray, numbers_per_draw: int) -> PyTree:
    """As many draws at a time as fit in a block."""

    def one(key: PRNGKeyArray) -> PyTree:
        draw_key, finish_key = jax.random.split(key)
        return finish(draw(draw_key), finish_key)

    at_once = max(8 * BLOCK_BUDGET // numbers_per_draw, 1)
    if len(keys) <= at_once:
        return jax.vmap(one)(keys)
    # `lax.map` cannot batch by itself a result with an empty axis, such as the states of a model that has none.
    rounds = -(-len(keys) // at_once)
    size = -(-len(keys) // rounds)
    results = map_in_turn(jax.vmap(one), keys[jnp.arange(rounds * size).reshape(rounds, size) % len(keys)])
    return jax.tree.map(lambda leaf: leaf.reshape(rounds * size, *leaf.shape[2:])[: len(keys)], results)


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
