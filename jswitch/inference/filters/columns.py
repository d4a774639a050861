"""The merging filter of a linear state whose columns are independent given it, such as the counts of many neurons.

A row of many columns says much the same of the state on all the edges into a node. So those share one Gaussian factor
for it, which takes a few evaluations of each column, where a rule of quadrature would take dozens on every edge.
"""

import jax.numpy as jnp
from jaxtyping import Array, Float

from jswitch.inference.filters.base import Needs
from jswitch.inference.filters.nonlinear import NonlinearFilter, Weighed
from jswitch.inference.rules import MomentRule
from jswitch.inference.through_columns import ThroughColumns, moments_of
from jswitch.models.base import Model
from jswitch.models.nonlinear_parts import of_regime
from jswitch.models.parts import Columns
from jswitch.problems.columns import weigh_by_row
from jswitch.problems.plan import Plan
from jswitch.recursions.anchors import Anchor
from jswitch.recursions.gaussian import Affine, Gaussian
from jswitch.recursions.kalman import LinearStep
from jswitch.recursions.linearizing import Line
from jswitch.series.timeline import Row


class ColumnFilter(NonlinearFilter):
    def __init__(self, model: Model, needs: Needs, plan: Plan, rule: MomentRule, shares_factor: bool) -> None:
        self._shares_factor = shares_factor
        super().__init__(model, needs, plan, rule)

    def _numbers_per_edge(self, model: Model) -> int:
        m, points = model.state_dim, 0 if self._shares_factor else self._rule._num_points(model.state_dim)
        return m**2 + model._structure.z_size * (1 + points)

    def _columns(self, row: Row) -> Columns:
        columns = self._form(row).columns
        assert columns is not None
        return columns

    def _has_exact_lines(self, row: Row) -> bool:
        return True

    def _lines(self, row: Row, before: Gaussian, anchors: Anchor | None = None) -> Line:
        step = Affine(*(self._trellis.on_edges(table, 2) for table in self._columns(row).step(row)))
        return Line(step, step.noise_cov)

    def _observe_on_edges(
        self, row: Row, log_edges: Float[Array, "edges nodes"], before: Gaussian, move: Affine, anchors: Anchor | None
    ) -> tuple[Weighed, LinearStep, Array]:
        if not self._shares_factor:
            return super()._observe_on_edges(row, log_edges, before, move, anchors)
        predicted, log_recorded, linear = self._moved(row, before, move)
        part, log_edges = self._columns(row), log_edges + log_recorded
        law, log_density, factor = weigh_by_row(part, self._trellis, row, log_edges, predicted)
        return Weighed(law, log_density + log_recorded, factor=factor), linear, ~(log_density < jnp.inf)

    def _through(self, states: Gaussian, log_probs: Float[Array, "#edges nodes"]) -> ThroughColumns:
        return ThroughColumns(states, self._rule, log_probs=log_probs, shares_factor=self._shares_factor)

    def _missing_values(self, row: Row, regime: Array, law: Gaussian) -> Gaussian:
        columns = self._columns(row)
        return moments_of(columns.family, law, of_regime(columns.tables(row), regime))
