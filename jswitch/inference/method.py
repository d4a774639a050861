"""What every inference method provides, and what they share."""

import abc
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray, PyTree

from jswitch.inference.results import Posterior
from jswitch.models.base import Model
from jswitch.recursions.gaussian import merge
from jswitch.recursions.logspace import share
from jswitch.recursions.moments import Moments
from jswitch.recursions.scans import BLOCK_BUDGET, anywhere
from jswitch.series.reading import Series


class Draw(NamedTuple):
    """One series from the posterior, with its gaps filled."""

    chain_states: Int[Array, " time"]
    x: Float[Array, "time m"]
    y: Float[Array, "time q"]
    exact: Bool[Array, ""]


# Makes a result from a draw and a fresh key.
Finish = Callable[[Draw, PRNGKeyArray], PyTree]


class Method(eqx.Module):
    """Each function takes one model and one series."""

    @abc.abstractmethod
    def _check(self, model: Model, series: Series) -> None:
        """Refuse what this method cannot do."""

    @abc.abstractmethod
    def _posterior(self, model: Model, series: Series, smooth: bool) -> Posterior: ...

    def _log_likelihood(self, model: Model, series: Series) -> Float[Array, ""]:
        return self._posterior(model, series, False).log_likelihood

    def _decode(self, model: Model, series: Series) -> tuple[Int[Array, " time"], Bool[Array, ""]]:
        """The best path's chain states, and whether any path is possible."""
        raise ValueError(f"method {type(self).__name__} does not rank whole paths. Use the default method.")

    def _draws(self, model: Model, series: Series, keys: PRNGKeyArray, finish: Finish) -> tuple[PyTree, Array]:
        """A result for each key, and the log-likelihood."""
        raise ValueError(f"method {type(self).__name__} does not draw paths. Use the default method, or Particles.")

    def _linear_options(self) -> dict[str, Any]:
        """How to plan the Kalman recursions, for the verbs that run them without this method's help."""
        raise ValueError(f"method {type(self).__name__} does not serve this verb. Use the default method, or Collapse.")


def require_linear(method: Method, model: Model) -> None:
    if not model._linear:
        raise ValueError(
            f"method {type(method).__name__} needs a linear-Gaussian model, which this {type(model).__name__} is not. "
            "Use Exact(), or Particles."
        )


def by_gaps(series: Series, complete: Callable[[], Any], gappy: Callable[[], Any]) -> Any:
    """Run the branch that suits the data. Traced data compiles both, and complete data still runs at full speed."""
    if series.gaps is not None:
        return gappy() if series.gaps else complete()
    recorded = [values for values in (series.y, series.states) if values is not None]
    missing = jnp.stack([(jnp.isnan(values) & series.present[:, None]).any() for values in recorded])
    # Without the checkpoint, a gradient would fill the idle branch's residuals with zeros.
    return lax.cond(anywhere(missing), jax.checkpoint(gappy), complete)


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
    results = lax.map(jax.vmap(one), keys[jnp.arange(rounds * size).reshape(rounds, size) % len(keys)])
    return jax.tree.map(lambda leaf: leaf.reshape(rounds * size, *leaf.shape[2:])[: len(keys)], results)


def mixture(weights: Float[Array, "time parts ..."], moments: Moments) -> Moments:
    """Merge along the axis after time."""
    if weights.shape[1] == 1 or moments.mean.size == 0:
        return jax.tree.map(lambda values: values[:, 0], moments)
    weights = share(weights, weights.sum(1, keepdims=True))
    if moments.cov is None:
        return Moments((weights[..., None] * moments.mean).sum(1), None)
    return Moments(*merge(weights, moments.law, lambda values: values.sum(1), lambda values: values[:, None]))


def summarize(
    model: Model,
    step_log_likelihoods: Float[Array, " time"],
    probs: Float[Array, "time nodes"],
    moments: Moments,
    exact: Any,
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
        jnp.asarray(exact),
    )
