"""Exact inference, for models whose regimes and observations form a Markov chain."""

import equinox as eqx
from jaxtyping import Array

from jswitch.inference.filters.base import Filter, Needs
from jswitch.inference.filters.kalman import LinearFilter
from jswitch.inference.filters.regimes import RegimeFilter
from jswitch.inference.methods.base import FilterMethod, Method, Task
from jswitch.inference.methods.collapse import Collapse
from jswitch.limits import MAX_SIZE, TooLargeError, UnsupportedError
from jswitch.models.base import Model
from jswitch.models.parts import Density, Sampler, StateLaw
from jswitch.problems.kalman import merging_filter
from jswitch.problems.plan import Plan
from jswitch.problems.risks import MergeRisks, bridges_gaps, is_markov, may_be_memoryless, risks_of
from jswitch.recursions.scans import RowIndex
from jswitch.series.data import Series


class Exact(FilterMethod):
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
        if structure.family is not None:
            raise ValueError(
                "method Exact does not apply to columns of a family. Use the default method, whose result says when it "
                "is exact: with recorded states, and for normal columns with one regime or with known regimes."
            )
        if structure.nonlinear:
            raise ValueError(
                f"method Exact does not apply to a {structure.name}, which has no exact filter. Use the default method "
                "or Particles(key, n); or learn an exact model that stands in for it, with model.to_observed(key)."
            )
        if structure.has_gates and series.states is None:
            raise ValueError(
                "method Exact does not apply where the moves depend on a hidden state. Use the default method or "
                "Particles(key, n); or give states=."
            )
        needs_more = structure.num_labels > model.num_regimes or series.regimes_known is False
        if not structure.linear and not is_markov(model, series):
            raise UnsupportedError(
                f"model has a hidden state that no method of this package can sum out: {structure.lack(StateLaw)}; or "
                "pass a method of your own."
            )
        is_hidden = not is_markov(model, series) and structure.num_labels > 1 and series.all_labelled is False
        if is_hidden and needs_more and not may_be_memoryless(model):
            raise ValueError(
                f"method Exact does not apply to a {type(model).__name__} with unknown regimes: its observations "
                "depend on the hidden state, so the cost would double at every step. Use Collapse(), IMM(), "
                "DoubleFilter() or Particles(key, n); or give regimes= or states=; or take the nearest exact model, "
                "model.to_observed()."
            )
        if not structure.linear:
            structure.require(Density, "method Exact does not apply")
        if series.gaps and not self.allow_gaps:
            raise ValueError("y or states has gaps, and the method has allow_gaps=False. Leave that option out.")
        if series.gaps and not (structure.linear or structure.passes_gaps):
            structure.require(Sampler, "y or states has gaps that the model depends on, and cannot fill")
            raise UnsupportedError(
                "y or states has gaps that this model depends on, and they can only be summed out by simulation. "
                "Use method=Particles(key, n)."
            )

    def build_filter(self, model: Model, needs: Needs) -> Filter:
        structure = model._structure
        if not (structure.markov or needs.states) or (needs.gaps and structure.linear):
            return LinearFilter(model, needs, self._plan)
        return RegimeFilter(model, needs, self._plan, self.parallel)

    def _assumed_gaps(self, model: Model, series: Series) -> bool | None:
        if not (model._structure.linear and is_markov(model, series)):
            return super()._assumed_gaps(model, series)
        try:
            merging_filter(model, self._plan, gaps=True, has_states=False)
        except TooLargeError:
            # Traced data is not refused for gaps that it may not have. If it has, its likelihood is not finite.
            return False
        return None if self.allow_gaps else False

    def _is_exact(self, model: Model, series: Series) -> Array:
        def work(filter: Filter) -> Array:
            if isinstance(filter, RegimeFilter):
                return ~bridges_gaps(model, series)
            return self._loses_nothing(model, risks_of(model, series), series.real_length)

        return self._with_filter(model, series, work)

    def _loses_nothing(self, model: Model, risks: MergeRisks, num_steps: RowIndex) -> Array:
        return risks.lose_nothing(model, self._plan, num_steps)

    def _with_depth(self, depth: int) -> Method:
        return Collapse(depth, max_size=self.max_size)
