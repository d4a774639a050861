"""Exact inference, for models whose regimes and observations form a Markov chain."""

import dataclasses
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from jswitch.inference.collapse import Collapse
from jswitch.inference.method import Draw, Finish, Method, by_gaps, map_keys, summarize
from jswitch.inference.results import Posterior
from jswitch.inference.simulation import redraw
from jswitch.limits import MAX_SIZE, TooLargeError, check_size
from jswitch.models.base import Model
from jswitch.models.kernel import Kernel, first_moments, state_step
from jswitch.models.linearized import is_unlabelled, plan
from jswitch.recursions import moments, passes, paths, regimes
from jswitch.recursions.logspace import normalize
from jswitch.recursions.moments import Moments
from jswitch.recursions.scans import over_steps, prepend
from jswitch.series.reading import Series


class Exact(Method):
    """The exact filter and smoother, in time linear in the length of the series.

    A gap that later observations depend on makes any exact method exponential. A linear model then goes through
    `Collapse()`, and `exact` on the result says whether anything was lost.

    Args:
        parallel: Run associative scans, of logarithmic depth, in place of loops over time. They do `K` times the work
            or more, so they pay only on an accelerator with a long series. By default that is where they are used.
        covariances: Whether to compute the state's covariances. Without them a long memory costs linear time.
        allow_gaps: Under `jit`, traced data compiles a second path in case it has gaps. `False` spares that time, and
            a gap then gives a likelihood that is not finite.
        max_size: The most numbers that one step may hold.
    """

    parallel: bool | None = eqx.field(static=True, default=None, kw_only=True)
    covariances: bool = eqx.field(static=True, default=True, kw_only=True)
    allow_gaps: bool = eqx.field(static=True, default=True, kw_only=True)
    max_size: int = eqx.field(static=True, default=MAX_SIZE, kw_only=True)

    def _linear_options(self) -> dict[str, Any]:
        return {"max_size": self.max_size}

    def _check(self, model: Model, series: Series) -> None:
        needs_more = model._num_labels > model.num_regimes or series.regimes_known is False
        if not is_markov(model, series) and model._num_labels > 1 and series.all_labelled is False and needs_more:
            raise ValueError(
                f"method Exact does not apply to a {type(model).__name__} with unknown regimes: its observations "
                "depend on the hidden state, so the cost would double at every step. Use Collapse(), IMM(), "
                "DoubleFilter() or Particles(key, n); or give regimes= or states=; or take the nearest exact model, "
                "model.to_observed()."
            )
        if series.gaps and not self.allow_gaps:
            raise ValueError("y or states has gaps, and the method has allow_gaps=False. Leave that option out.")
        if series.gaps and not (model._linear or model._skips_gaps):
            reason = model._cannot_draw or "they can only be summed out by simulation. Use method=Particles(key, n)"
            raise ValueError(f"y or states has gaps that this model depends on, and {reason}.")

    def _if_allowed(self, model: Model, series: Series, log_likelihood: Array) -> Array:
        """Traced labels cannot be refused, so an unknown one that would force an approximation gives NaN."""
        if is_markov(model, series) or model._num_labels == 1 or series.all_labelled:
            return log_likelihood
        unknown = is_unlabelled(model, series.regimes, series.auxiliary) & series.present
        return jnp.where(unknown.any(), jnp.nan, log_likelihood)

    def _route(
        self, model: Model, series: Series, exact: Callable[[], Any], merged: Callable[[Collapse, Series], Any]
    ) -> Any:
        fallback = Collapse(max_size=self.max_size)
        if not is_markov(model, series):
            return merged(fallback, series)
        if not model._linear or (series.gaps is None and not (self.allow_gaps and self._fits_gaps(model))):
            return exact()
        return by_gaps(series, exact, lambda: merged(fallback, dataclasses.replace(series, gaps=True)))

    def _fits_gaps(self, model: Model) -> bool:
        """Traced data is not refused for gaps that it may not have. If it has, its likelihood is not finite."""
        try:
            plan(model, gaps=True, has_states=False, max_size=self.max_size)
        except TooLargeError:
            return False
        return True

    def _kernel(self, model: Model, series: Series, state_size: int = 0) -> Kernel:
        trellis = model._trellis(self.max_size)
        squared = state_size ** (1 + self.covariances)
        remedy = "Use Exact(covariances=False) or a shorter memory" if self.covariances else "Use a shorter memory"
        check_size(trellis.sources.size * squared, self.max_size, f"A remembered state of size {state_size}", remedy)
        side = trellis.num_nodes * max(squared, 1)
        parallel = self.parallel
        if parallel is None:
            parallel = jax.default_backend() != "cpu" and not series.batched and series.num_steps > 1024 and side <= 32
        if parallel:
            check_size(side**3, self.max_size, f"A parallel scan of matrices of side {side}", "Use parallel=False")
        width = side**2 // trellis.num_nodes if parallel else state_size * model.state_dim
        return Kernel(model, series, self.max_size, parallel, width)

    def _log_likelihood(self, model: Model, series: Series) -> Array:
        return self._route(
            model,
            series,
            lambda: passes.log_likelihood(self._kernel(model, series)),
            lambda fallback, series: self._if_allowed(model, series, fallback._log_likelihood(model, series)),
        )

    def _posterior(self, model: Model, series: Series, smooth: bool) -> Posterior:
        def exact() -> Posterior:
            kernel = self._kernel(model, series, model._lags[1] * model.state_dim * (series.states is None))
            steps, log_filtered, *smoothed = (passes.smooth if smooth else passes.filter)(kernel)
            probs = smoothed[0] if smooth else jnp.exp(log_filtered)
            # Given the regime and y at a row, the future says nothing of the state there: it stays as filtered.
            return summarize(model, steps, probs, self._moments(kernel, series, log_filtered), True)

        def merged(fallback: Collapse, series: Series) -> Posterior:
            result = fallback._posterior(model, series, smooth)
            result = dataclasses.replace(result, log_likelihood=self._if_allowed(model, series, result.log_likelihood))
            return result if self.covariances else dataclasses.replace(result, cov=None, regime_cov=None)

        return self._route(model, series, exact, merged)

    def _moments(self, kernel: Kernel, series: Series, log_filtered: Float[Array, "time nodes"]) -> Moments:
        model, trellis, blocks = kernel.model, kernel.trellis, kernel.blocks
        if series.states is not None or not model.state_dim:
            known = series.y[:, :0] if series.states is None else series.states
            mean = jnp.broadcast_to(known[:, None], (*log_filtered.shape, model.state_dim))
            return Moments(mean, jnp.zeros((*mean.shape, model.state_dim), mean.dtype) if self.covariances else None)

        def visit(carry: Moments, first: Any, log_before: Array) -> tuple[Moments, Moments]:
            origins = regimes.origins(trellis, log_before, kernel.weights(first))
            steps = over_steps(lambda row: state_step(model, trellis, row), kernel.rows(first))
            return moments.run(trellis, carry, origins, steps, kernel.parallel)

        start = first_moments(model, trellis, kernel.timeline.first_row, self.covariances)
        rest = blocks.scan(visit, start, blocks.cut(log_filtered[:-1]))[1]
        return prepend(start.head(model.state_dim), blocks.flatten(rest))

    def _decode(self, model: Model, series: Series) -> tuple[Array, Array]:
        def exact() -> tuple[Array, Array]:
            kernel = Kernel(model, series, self.max_size)
            log_first = normalize(kernel.log_first())[0]
            nodes, possible = paths.best_path(kernel.trellis, log_first, kernel.all_weights(), series.present[1:])
            return jnp.asarray(kernel.trellis.chain_states)[nodes], possible

        return self._route(model, series, exact, lambda fallback, series: fallback._decode(model, series))

    def _draws(self, model: Model, series: Series, keys: PRNGKeyArray, finish: Finish) -> tuple[PyTree, Array]:
        if series.gaps and model._cannot_draw:
            raise ValueError(f"y has gaps to fill, and {model._cannot_draw}.")

        def exact() -> tuple[PyTree, Array]:
            kernel = self._kernel(model, series)
            (steps, log_filtered), weights = passes.filter(kernel), kernel.all_weights()

            def draw(key: PRNGKeyArray) -> Draw:
                path_key, state_key = jax.random.split(key)
                path = paths.draw_path(kernel.trellis, log_filtered, weights, series.present[1:], path_key)
                return redraw(model, kernel.trellis, path, series, state_key, True)

            numbers = series.num_steps * (4 + model.state_dim + model.observation_dim)
            return map_keys(draw, finish, keys, numbers), steps.sum()

        return self._route(model, series, exact, lambda fallback, series: fallback._draws(model, series, keys, finish))


def is_markov(model: Model, series: Series) -> bool:
    return model._markov or series.states is not None


def default_method(model: Model, series: Series) -> Method:
    return Exact() if is_markov(model, series) else Collapse()
