"""Methods that keep one Gaussian for each recent history of regimes."""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array

from jswitch.inference.filters.base import Filter, Needs
from jswitch.inference.filters.columns import ColumnFilter
from jswitch.inference.filters.kalman import LinearFilter
from jswitch.inference.filters.nonlinear import NonlinearFilter
from jswitch.inference.methods.base import FilterMethod, Task, refuse_gaps_behind_gates, require_linear
from jswitch.inference.rules import MomentRule, check_rule, default_rule
from jswitch.limits import MAX_SIZE, check_count, check_size
from jswitch.models.base import Model
from jswitch.problems.kalman import Filtered, KalmanProblem, has_steps_of_state_alone, run_filter
from jswitch.problems.plan import Plan
from jswitch.problems.regimes import first_weights, regime_timeline, step_weights
from jswitch.problems.risks import MergeRisks, risks_of
from jswitch.recursions.scans import RowIndex, over_steps
from jswitch.series.data import Series
from jswitch.series.timeline import Timeline

# With fewer counts than this in a row, each edge can afford to integrate their density by itself.
_FEWEST_COLUMNS_TO_SHARE = 4


class _Merging(FilterMethod):
    moments: eqx.AbstractVar[MomentRule | None]

    def build_filter(self, model: Model, needs: Needs) -> Filter:
        if model._structure.family is not None:
            return ColumnFilter(model, needs, self._plan, self._rule(model), self._shares_factor(model))
        if model._structure.nonlinear:
            return NonlinearFilter(model, needs, self._plan, self._rule(model))
        return LinearFilter(model, needs, self._plan)

    def _rule(self, model: Model) -> MomentRule:
        return self.moments or default_rule(model.state_dim, model._structure.traits.observing.is_gaussian)

    def _shares_factor(self, model: Model) -> bool:
        """Whether the edges share one Gaussian factor for a row's columns. For normal ones that loses nothing."""
        structure = model._structure
        is_wide = self.moments is None and model.observation_dim >= _FEWEST_COLUMNS_TO_SHARE
        return structure.family is not None and (is_wide or structure.is_gaussian_given_regimes)

    def _check(self, model: Model, series: Series) -> None:
        if model._structure.has_gates and has_steps_of_state_alone(model) and series.states is None:
            refuse_gaps_behind_gates(model, series)
        elif not model._structure.nonlinear:
            require_linear(self, model)
        elif self.moments is not None:
            m, count = model.state_dim, self.moments._num_points(model.state_dim)
            # Only concrete data is known to have gaps or none, and only that is filtered in float64.
            self.moments._check(m, in_float32=series.gaps is None and model._dtype == jnp.float32)
            cause = f"moments has {count:,} points for a state of size {m}, which"
            check_size(count * model._structure.z_size, self._plan.max_size, cause, "Use Unscented()")

    def _numbers_per_row(self, model: Model) -> int:
        has_points = model._structure.nonlinear and not self._shares_factor(model)
        points = self._rule(model)._num_points(model.state_dim) if has_points else 0
        return super()._numbers_per_row(model) + points * model._structure.sources.size * model._structure.z_size

    def _is_exact(self, model: Model, series: Series) -> Array:
        return self._loses_nothing(model, risks_of(model, series), series.real_length)

    def _loses_nothing(self, model: Model, risks: MergeRisks, num_steps: RowIndex) -> Array:
        return risks.lose_nothing(model, self._plan, num_steps)


class _GuidedFilter(LinearFilter):
    """Kalman steps that are weighed by the densities of another model, and not by their own."""

    def __init__(self, model: Model, needs: Needs, plan: Plan, guide: Model) -> None:
        super().__init__(model, needs, plan)
        self._guide = guide

    def _filter(self, problem: KalmanProblem) -> Filtered:
        guide, series, trellis, unscored = self._guide, problem.timeline.series, self._trellis, jnp.zeros(1, bool)
        timeline = regime_timeline(guide, series, series.gaps is not False)
        weights = over_steps(lambda row: step_weights(guide, trellis, row), timeline.later_rows)
        first = problem.first()._replace(
            log_initial=first_weights(guide, trellis, timeline.first_row), scored=unscored[0]
        )
        steps = problem.steps()._replace(weights=weights, scored=unscored)
        return run_filter(problem.recursion, first, steps, series.present)

    def _log_likelihood(self, timeline: Timeline) -> Array:
        return self._beliefs(timeline)[0].sum()


class Collapse(_Merging):
    """Kim's filter (GPB2) and a matching smoother: a Kalman step for each pair of regimes, merged by moments.

    It is exact with one regime, with known regimes, where y does not depend on the hidden past, and once `depth`
    reaches the length of the series. Its likelihood can be differentiated.

    Args:
        depth: How many of the latest regimes are kept apart. A step costs `K ** (depth + 1)` Kalman steps.
        regime_model: An exact model of the same regimes and observations, such as `fit.regime_model` from `DoubleEM`.
            Its probabilities then weigh the Kalman steps, and the likelihood is its own.
        moments: For a nonlinear model, `Extended()`, `Unscented()` or `Quadrature()`. By default the last for a small
            state, and otherwise `Unscented()`.
        max_size: The most numbers that one step may hold.
    """

    depth: int = eqx.field(static=True)
    regime_model: Model | None
    moments: MomentRule | None
    max_size: int = eqx.field(static=True)

    def __init__(
        self,
        depth: int = 1,
        *,
        regime_model: Model | None = None,
        moments: MomentRule | None = None,
        max_size: int = MAX_SIZE,
    ) -> None:
        self.depth, self.max_size = check_count("depth", depth), check_count("max_size", max_size)
        self.regime_model, self.moments = regime_model, check_rule(moments)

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
        require_linear(self, model)
        if model._structure.has_gates:
            raise ValueError("regime_model would stand in for moves that depend on the state. Leave it out.")
        if not other._structure.markov or other._structure.table_axes > 2 or other._structure.lags[0] > 1:
            raise ValueError("regime_model must be an exact model of order at most 1, such as a PairwiseChain.")
        if (other.chain._sources().shape, other.observation_dim) != (
            model.chain._sources().shape,
            model.observation_dim,
        ):
            raise ValueError("regime_model has other regimes or observations than the model. Fit both to the same y.")
        if series.gaps or series.states is not None:
            raise ValueError("regime_model weighs complete observations alone. With gaps or states, leave it out.")

    def build_filter(self, model: Model, needs: Needs) -> Filter:
        if self.regime_model is None:
            return super().build_filter(model, needs)
        return _GuidedFilter(model, needs, self._plan, self.regime_model)

    def _with_depth(self, depth: int) -> "Collapse":
        return Collapse(depth, regime_model=self.regime_model, moments=self.moments, max_size=self.max_size)


class IMM(_Merging):
    """The interacting multiple model filter: mix the last Gaussians, then take one Kalman step for each regime.

    It is cheaper than `Collapse` for many regimes, and less accurate. Its smoother is that of `Collapse`, run on this
    filter's output. No step may depend on the regime that it leaves, as Hamilton's form and parameters by pair do.

    Args:
        moments: For a nonlinear model, as in `Collapse`.
        max_size: The most numbers that one step may hold.
    """

    moments: MomentRule | None
    max_size: int = eqx.field(static=True)

    def __init__(self, *, moments: MomentRule | None = None, max_size: int = MAX_SIZE) -> None:
        self.moments, self.max_size = check_rule(moments), max_size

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


class ExpectationPropagation(_Merging):
    """The filter of `Collapse()`, with a smoother that is near the optimal one.

    Kim's smoother misses what later rows say of a regime through the state. This one sweeps back and forth, and each
    time merges with the rest of the data in view. It is exact wherever `Collapse()` is, and has the same likelihood.
    `smooth`, `decode`, `impute` and `sample_posterior` use it by default wherever merging loses something.
    If a model's functions are nonlinear, it then linearises them again about its own result, and smooths once more.

    Args:
        sweeps: How many times it goes back. More than three gain little.
        moments: For a nonlinear model, as in `Collapse`.
        max_size: The most numbers that one step may hold.
    """

    sweeps: int = eqx.field(static=True)
    moments: MomentRule | None
    max_size: int = eqx.field(static=True)

    def __init__(self, sweeps: int = 3, *, moments: MomentRule | None = None, max_size: int = MAX_SIZE) -> None:
        self.moments = check_rule(moments)
        self.sweeps, self.max_size = check_count("sweeps", sweeps), check_count("max_size", max_size)

    @property
    def _plan(self) -> Plan:
        return Plan(self.max_size, sweeps=self.sweeps)

    def _serves(self, task: Task) -> bool:
        return task is not Task.EM

    def _with_depth(self, depth: int) -> Collapse:
        return Collapse(depth, moments=self.moments, max_size=self.max_size)
