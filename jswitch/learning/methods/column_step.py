"""The M-step of columns of a family: a generalised linear model for each, on a state that is known only by its law."""

import functools
from typing import NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jswitch.inference.filters.base import Filter, SmoothedSteps
from jswitch.learning.methods.separable import Coefficients, SeparableStep, places_by_block
from jswitch.learning.objective import Objective
from jswitch.models.base import Model
from jswitch.models.column_law import SeenCells
from jswitch.models.families import Family
from jswitch.parameters.declared import Declared
from jswitch.recursions import linalg
from jswitch.recursions.collapse import Mixture
from jswitch.recursions.columns import Predictors
from jswitch.recursions.gaussian import Gaussian, merge
from jswitch.recursions.logspace import share
from jswitch.recursions.scans import take
from jswitch.series.data import Series

# The numbers that the work on one cell holds at a time.
_NUMBERS_OF_A_CELL = 16


class _Rows(NamedTuple):
    states: Mixture  # for each group of regimes that have the same parameters
    y: Float[Array, "rows q"]
    inputs: Float[Array, "rows n"]


def is_of_columns(entry: Declared) -> bool:
    return entry.spec.dims[:1] == ("y",)


class ColumnStep(SeparableStep):
    """A column's coefficients in each group are its loadings, any on inputs, its offset and any log-dispersion."""

    family: Family = eqx.field(static=True)
    num_groups: int = eqx.field(static=True)
    # A concentration that leapt to its bound could not come back.
    longest = 5.0

    @classmethod
    def of(cls, objective: Objective) -> Self:
        space, model = objective.space, objective.space._model
        family, entries = model._structure.family, list(filter(is_of_columns, space._entries().values()))
        assert family is not None
        tables = (np.moveaxis(space._fields[entry.name].places, entry.regime_axes, 0) for entry in entries)
        num_groups = max(max(entry.owners, default=1) for entry in filter(is_of_columns, model._declared()))
        return cls(places_by_block(tables, model.observation_dim), family, num_groups)

    def statistics(self, filter: Filter, steps: SmoothedSteps) -> Mixture:
        assert steps.after is not None
        probs, law = jax.tree.map(
            lambda values: values.reshape(len(values), -1, self.num_groups, *values.shape[2:]),
            (steps.probs.sum(1), steps.after),
        )
        return Mixture(probs.sum(1), jax.vmap(merge)(share(probs, probs.sum(1, keepdims=True)), law))

    def of_series(self, filter: Filter, series: Series, first: SmoothedSteps, blocks: Mixture) -> Mixture:
        return jax.tree.map(lambda *parts: jnp.concatenate(parts), self.statistics(filter, first), take(blocks, 0))

    def rows(self, objective: Objective, statistics: Mixture) -> tuple[_Rows, int]:
        series, model = objective.series, objective.space._model
        inputs = series.inputs if "emission_input_weights" in model._declared_by_name else None
        rows = _Rows(statistics, series.y, series.y[..., :0] if inputs is None else inputs)
        return rows, _NUMBERS_OF_A_CELL * self.num_groups * model.observation_dim

    def coefficients(self, model: Model) -> Coefficients:
        parts = [model.table("emission", 1)]
        if "emission_input_weights" in model._declared_by_name:
            parts.append(model.table("emission_input_weights", 1))
        parts.append(model.table("emission_offset", 1)[..., None])
        if self.family.dispersion is not None:
            parts.append(jnp.log(model.table(self.family.dispersion, 1))[..., None])
        return linalg.join(parts, -1, 1)[: self.num_groups].swapaxes(0, 1).reshape(model.observation_dim, -1)

    def score(self, coefficients: Coefficients, rows: _Rows) -> Array:
        def of_group(own: Float[Array, "q f"], probs: Float[Array, " rows"], law: Gaussian) -> Array:
            cells, predictors = self._cells(own, probs, law, rows)
            logs = predictors.average(cells.kernel)
            return (probs[:, None] * (logs if self.family.dispersion is None else logs + cells.constant())).sum(0)

        return jax.vmap(of_group, 1)(self._by_group(coefficients), *rows.states).sum(0)

    def information(self, coefficients: Coefficients, rows: _Rows) -> Array:
        def of_group(own: Float[Array, "q f"], probs: Float[Array, " rows"], law: Gaussian) -> Array:
            cells, predictors = self._cells(own, probs, law, rows)
            features = jnp.concatenate([law.mean, rows.inputs, jnp.ones_like(probs)[:, None]], 1)
            rest = (0, features.shape[1] - law.mean.shape[1])
            squares = linalg.outer(features, features) + jnp.pad(law.cov, ((0, 0), rest, rest))
            found = linalg.einsum("tq,tfg->qfg", probs[:, None] * predictors.expansion(cells.kernel)[2], squares)
            if self.family.dispersion is None:
                return found
            # That of a normal law with the same variance, whose logarithm changes so much with the dispersion's.
            variances = functools.partial(self.family.moments, predictors.mean)
            (_, variance), (_, change) = jax.jvp(variances, (cells.dispersion,), (cells.dispersion,))
            changes = jnp.where(cells.is_seen, share(change, variance), 0)
            return linalg.block_diagonal(found, (probs[:, None] * changes**2 / 2).sum(0)[:, None, None])

        by_group = jax.vmap(of_group, 1)(self._by_group(coefficients), *rows.states)
        blocks = linalg.einsum("gqab,gh->qgahb", by_group, jnp.eye(self.num_groups, dtype=by_group.dtype))
        return blocks.reshape(*coefficients.shape, -1)

    def _by_group(self, coefficients: Coefficients) -> Float[Array, "q groups f"]:
        return coefficients.reshape(len(coefficients), self.num_groups, -1)

    def _cells(
        self, own: Float[Array, "q f"], probs: Array, law: Gaussian, rows: _Rows
    ) -> tuple[SeenCells, Predictors]:
        m, n = law.mean.shape[1], rows.inputs.shape[1]
        loadings, on_inputs, offset, log_dispersion = jnp.split(own, [m, m + n, m + n + 1], 1)
        offsets = offset.T + linalg.matmul(rows.inputs, on_inputs.T)
        # A row that this group cannot have given may have no finite density.
        y = jnp.where(probs[:, None] > 0, rows.y, jnp.nan)
        cells = SeenCells.of(self.family, y, jnp.exp(log_dispersion.sum(1))[None])
        return cells, jax.vmap(Predictors.of, (0, None, 0))(law, loadings, offsets)
