"""Exact inference, for models whose regimes and observations form a Markov chain."""

import dataclasses
import functools
from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from jswitch.compiling import Answer
from jswitch.inference.methods.base import Draw, Finish, Method, Task, by_gaps, map_keys, posterior_from_nodes
from jswitch.inference.methods.collapse import Collapse
from jswitch.inference.results import Posterior
from jswitch.inference.simulation import redraw
from jswitch.limits import MAX_SIZE, TooLargeError, check_size
from jswitch.models.base import Model
from jswitch.models.structure import Part
from jswitch.problems.kalman import merging_filter
from jswitch.problems.plan import Plan
from jswitch.problems.regimes import RegimeProblem, first_moments, state_step
from jswitch.problems.risks import bridges_gaps, if_allowed, is_markov, may_be_memoryless
from jswitch.recursions import moments, passes, paths, regimes
from jswitch.recursions.logspace import normalize
from jswitch.recursions.moments import Moments
from jswitch.recursions.scans import RowIndex, over_steps, prepend
from jswitch.series.reading import Series


class Exact(Method):
    """The exact filter and smoother, in time linear in the length of the series.

    A gap that later observations depend on makes any exact method exponential. A linear model then goes through
    `Collapse()`, a GARCH model bridges the gap, and `exact` on the result says whether anything was lost.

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

    @property
    def _plan(self) -> Plan:
        return Plan(self.max_size, covariances=self.covariances, may_approximate=False)

    def _serves(self, task: Task) -> bool:
        return True

    def _check(self, model: Model, series: Series) -> None:
        structure = model._structure
        needs_more = structure.num_labels > model.num_regimes or series.regimes_known is False
        if not structure.linear and not is_markov(model, series):
            structure.require(Part.STATE_LAW, "model has a hidden state that no method can sum out")
        is_hidden = not is_markov(model, series) and structure.num_labels > 1 and series.all_labelled is False
        if is_hidden and needs_more and not may_be_memoryless(model):
            raise ValueError(
                f"method Exact does not apply to a {type(model).__name__} with unknown regimes: its observations "
                "depend on the hidden state, so the cost would double at every step. Use Collapse(), IMM(), "
                "DoubleFilter() or Particles(key, n); or give regimes= or states=; or take the nearest exact model, "
                "model.to_observed()."
            )
        if series.gaps and not self.allow_gaps:
            raise ValueError("y or states has gaps, and the method has allow_gaps=False. Leave that option out.")
        if series.gaps and not (structure.linear or structure.passes_gaps):
            structure.require(Part.SAMPLER, "y or states has gaps that the model depends on, and cannot fill")
            raise ValueError(
                "y or states has gaps that this model depends on, and they can only be summed out by simulation. "
                "Use method=Particles(key, n)."
            )

    def _is_exact(self, model: Model, series: Series) -> Array:
        return self._route(
            model, series, lambda: ~bridges_gaps(model, series), lambda other, series: other._is_exact(model, series)
        )

    def _route(
        self, model: Model, series: Series, exact: Callable[[], Answer], merged: Callable[[Collapse, Series], Answer]
    ) -> Answer:
        fallback = Collapse(max_size=self.max_size)
        if not is_markov(model, series):
            return merged(fallback, series)
        if not model._structure.linear or (series.gaps is None and not (self.allow_gaps and self._fits_gaps(model))):
            return exact()
        return by_gaps(series, exact, lambda: merged(fallback, dataclasses.replace(series, gaps=True)))

    def _fits_gaps(self, model: Model) -> bool:
        """Traced data is not refused for gaps that it may not have. If it has, its likelihood is not finite."""
        try:
            merging_filter(model, self._plan, gaps=True, has_states=False)
        except TooLargeError:
            return False
        return True

    def _problem(self, model: Model, series: Series, state_size: int = 0) -> RegimeProblem:
        trellis = model._structure.trellis(self.max_size)
        squared = state_size ** (1 + self.covariances)
        remedy = "Use Exact(covariances=False) or a shorter memory" if self.covariances else "Use a shorter memory"
        check_size(trellis.sources.size * squared, self.max_size, f"A remembered state of size {state_size}", remedy)
        side = trellis.num_nodes * max(squared, 1)
        parallel = self.parallel
        if parallel is None:
            parallel = not series.on_cpu and not series.batched and series.num_steps > 1024 and side <= 32
        if parallel:
            check_size(side**3, self.max_size, f"A parallel scan of matrices of side {side}", "Use parallel=False")
        width = side**2 // trellis.num_nodes if parallel else state_size * model.state_dim
        return RegimeProblem.of(model, series, self.max_size, parallel, width)

    def _log_likelihood(self, model: Model, series: Series) -> Array:
        return self._route(
            model,
            series,
            lambda: passes.log_likelihood(self._problem(model, series)),
            lambda fallback, series: if_allowed(model, series, self._plan, fallback._log_likelihood(model, series)),
        )

    def _posterior(self, model: Model, series: Series, smooth: bool) -> Posterior:
        def exact() -> Posterior:
            problem = self._problem(model, series, model._structure.state_size * (series.states is None))
            steps, log_filtered, *smoothed = (passes.smooth if smooth else passes.filter)(problem)
            probs = smoothed[0] if smooth else jnp.exp(log_filtered)
            # Given the regime and y at a row, the future says nothing of the state there: it stays as filtered.
            return posterior_from_nodes(model, steps, probs, self._moments(problem, series, log_filtered))

        def merged(fallback: Collapse, series: Series) -> Posterior:
            result = fallback._posterior(model, series, smooth)
            result = dataclasses.replace(
                result, log_likelihood=if_allowed(model, series, self._plan, result.log_likelihood)
            )
            return result if self.covariances else dataclasses.replace(result, cov=None, regime_cov=None)

        return self._route(model, series, exact, merged)

    def _moments(self, problem: RegimeProblem, series: Series, log_filtered: Float[Array, "time nodes"]) -> Moments:
        model, trellis, blocks = problem.model, problem.trellis, problem.blocks
        if series.states is not None or not model.state_dim:
            known = series.y[:, :0] if series.states is None else series.states
            mean = jnp.broadcast_to(known[:, None], (*log_filtered.shape, model.state_dim))
            return Moments(mean, jnp.zeros((*mean.shape, model.state_dim), mean.dtype) if self.covariances else None)

        def visit(carry: Moments, first: RowIndex, log_before: Array) -> tuple[Moments, Moments]:
            origins = regimes.origins(trellis, log_before, problem.weights(first))
            steps = over_steps(lambda row: state_step(model, trellis, row), problem.rows(first))
            return moments.run(trellis, carry, origins, steps, problem.present(first), problem.parallel)

        start = first_moments(model, trellis, problem.timeline.first_row, self.covariances)
        rest = blocks.scan(visit, start, blocks.cut(log_filtered[:-1]))[1]
        return prepend(start.head(model.state_dim), blocks.flatten(rest))

    def _decode(self, model: Model, series: Series) -> tuple[Array, Array]:
        def exact() -> tuple[Array, Array]:
            problem = RegimeProblem.in_one_block(model, series, self.max_size)
            log_first = normalize(problem.log_first())[0]
            nodes, possible = paths.best_path(problem.trellis, log_first, problem.weights(1), problem.present(1))
            return jnp.asarray(problem.trellis.chain_states)[nodes[: series.num_steps]], possible

        def merged(fallback: Collapse, series: Series) -> tuple[Array, Array]:
            path, possible = fallback._decode(model, series)
            return path, possible & ~jnp.isnan(if_allowed(model, series, self._plan, jnp.zeros(())))

        return self._route(model, series, exact, merged)

    def _draws(self, model: Model, series: Series, keys: PRNGKeyArray, finish: Finish) -> tuple[PyTree, Array]:
        if series.gaps:
            model._structure.require(Part.SAMPLER, "y has gaps to fill")

        def exact() -> tuple[PyTree, Array]:
            problem = self._problem(model, series)
            (log_likelihood, table), weights = passes.filter_for_draws(problem), problem.all_weights()

            def draw(key: PRNGKeyArray) -> Draw:
                path_key, state_key = jax.random.split(key)
                path = table.draw_path(problem.trellis, weights, series.present, path_key)
                return redraw(model, problem.trellis, path, series, state_key)

            numbers = series.num_steps * (4 + model.state_dim + model.observation_dim)
            return map_keys(draw, finish, own_keys(), numbers), log_likelihood

        # The gradient of a `cond` that reads a key fails to compile in JAX 0.7.
        own_keys = functools.partial(
            jax.random.wrap_key_data, jax.random.key_data(keys), impl=jax.random.key_impl(keys)
        )
        return self._route(model, series, exact, lambda other, series: other._draws(model, series, own_keys(), finish))


_EXACT, _COLLAPSE = Exact(), Collapse()


def default_method(model: Model, series: Series) -> Method:
    return _COLLAPSE if model._structure.linear and not is_markov(model, series) else _EXACT
