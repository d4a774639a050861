"""The M-step of a linear model, for any sharing, tying or fixing: its regressions, and then their covariances."""

from collections.abc import Callable
from typing import NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jswitch.inference.filters.base import Filter, SmoothedSteps
from jswitch.learning.freedom.holds import Hold
from jswitch.learning.freedom.parameter_map import ParameterMap
from jswitch.learning.freedom.units import units_of
from jswitch.learning.methods.column_step import is_of_columns
from jswitch.learning.methods.least_squares import Weighting, best_move, score, suits_dense
from jswitch.learning.methods.m_step import MStep
from jswitch.learning.methods.newton import FEWEST_ROWS, ascend
from jswitch.learning.methods.regression_statistics import HiddenColumns, second_moments, used_columns
from jswitch.learning.objective import Objective
from jswitch.models.base import Model
from jswitch.models.parts import Equation, Regressions
from jswitch.parameters.bijections import Factored, factor
from jswitch.recursions import linalg
from jswitch.recursions.collapse import Pair
from jswitch.recursions.gaussian import Gaussian, whitener
from jswitch.recursions.trellis import Trellis
from jswitch.series.data import Series


class _EquationSums(NamedTuple):
    """An equation on each edge that it tells apart."""

    residual: Float[Array, "cells r v"]
    moments: Float[Array, "cells v v"]
    owners: Int[Array, " cells"]  # which matrix of the noise's parameter applies

    @property
    def scatter(self) -> Float[Array, "cells r r"]:
        return linalg.symmetric(linalg.sandwich(self.residual, self.moments))


class _Moments(NamedTuple):
    first: Float[Array, "nodes v v"]  # of row 0
    later: Float[Array, "#edges nodes v v"]


class RegressionStep(MStep):
    centre: Float[np.ndarray, " all"]
    linear_places: Int[np.ndarray, " n"]
    covariance_places: Int[np.ndarray, " c"]
    trellis: Trellis = eqx.field(static=True)
    has_states: bool = eqx.field(static=True)
    is_dense: bool = eqx.field(static=True)

    @classmethod
    def of(cls, objective: Objective) -> Self:
        space, model = objective.space, objective.relevant(objective.space._model)
        units, (y_lags, x_lags) = units_of(model, objective.series), model._structure.lags
        z = np.concatenate([np.tile(units["x"].centre, x_lags), np.tile(units["y"].centre, y_lags)])
        own = {name: entry for name, entry in space._entries().items() if not entry.is_of_chain}
        centre = np.concatenate([z, z, units["input"].centre, [0]]).astype(space.start.dtype)
        entries = model._structure.num_labels * (model.state_dim + model.observation_dim) * len(centre)
        if model._structure.family is not None:  # whose columns have a step of their own
            own = {name: entry for name, entry in own.items() if not is_of_columns(entry)}
            entries = model._structure.num_labels * model.state_dim * len(used_columns(model, False))
        linear_places = space._places_of(name for name in own if not own[name].kind.is_covariance)
        return cls(
            centre,
            linear_places,
            space._places_of(name for name in own if own[name].kind.is_covariance),
            model._structure.trellis(objective.inference._plan.max_size),
            objective.series.states is not None,
            suits_dense(len(linear_places), entries, objective.work),
        )

    @staticmethod
    def obstacle(objective: Objective) -> str | None:
        structure = objective.relevant(objective.space._model)._structure
        if structure.has(Regressions):
            return None
        cause = structure.traits.remedies[Regressions]
        return f"this {structure.name}" + (f". {cause}" if cause else "")

    @staticmethod
    def has_closed_form(space: ParameterMap) -> bool:
        return True

    @staticmethod
    def ends_at_maximum(objective: Objective, model: Model) -> bool:
        space = objective.space
        for entry in space._model._declared():
            if not entry.kind.is_covariance or entry.name not in space._holds:
                continue
            holds = np.asarray(space._holds[entry.name])
            if entry.spec.initial and holds.all():
                continue
            # Weighted scatter is the maximum for a block-diagonal pattern, and for no other.
            free, ignored = holds == Hold.NONE, holds == Hold.STATE
            crossing = ~free & ~ignored & (free.any(-1)[..., None] | free.any(-1)[..., None, :])
            in_blocks = ((free @ free) == free).all() and not entry.value[crossing].any()
            singular = (factor(entry.value)[1] == 0) & ~np.diagonal(ignored, 0, -2, -1)
            if not in_blocks or singular.any():
                return False
        return not objective.relevant(model)._structure.moves_read_y

    def hidden_values(self, filter: Filter, pair: Pair) -> Gaussian:
        return HiddenColumns.of(filter).law(pair)

    def statistics(self, filter: Filter, steps: SmoothedSteps) -> Array:
        return second_moments(filter, steps, self.centre)

    def of_series(self, filter: Filter, series: Series, first: SmoothedSteps, blocks: Array) -> _Moments:
        return _Moments(self.statistics(filter, first)[0], blocks.sum(0))

    def maximize(self, objective: Objective, vector: Array, statistics: _Moments) -> Array:
        space, moments = objective.space, objective.total(statistics)

        def model_of(vector: Array) -> Model:
            return objective.relevant(space.constrain(vector))

        if len(self.linear_places):
            vector = self._regress(model_of, vector, moments)
        prefix = "" if objective.relevant(space._model) is space._model else _path_to_observed(space._model)
        proposal = space.unconstrain(
            space.constrain(vector)._with(self._covariances(model_of(vector), space, prefix, moments))
        )
        return vector.at[self.covariance_places].set(proposal[self.covariance_places])

    def _cells(self, model: Model, expected: _Moments) -> list[tuple[Equation, _EquationSums]]:
        columns, found = used_columns(model, self.has_states), []
        for equation in model._part(Regressions).equations(self.has_states):
            axes, shape = equation.residual.ndim - 2, getattr(model, equation.noise).shape[:-2]
            owners = jnp.arange(np.prod(shape, dtype=int)).reshape((1,) * (axes - len(shape)) + shape)
            constant = linalg.matvec(equation.residual, jnp.asarray(self.centre).at[-1].set(1))
            residual = equation.residual[..., columns].at[..., -1].set(constant)
            residual, owners = self.trellis.on_edges(residual, axes), self.trellis.on_edges(owners, axes)
            moments = expected.first[None] if equation.rows == "first" else expected.later
            moments = moments.sum(0, keepdims=True) if len(residual) == len(owners) == 1 else moments
            moments = moments.at[0].add(expected.first) if equation.rows == "all" else moments

            def flat(values: Array, lead: tuple[int, ...] = moments.shape[:2]) -> Array:
                return jnp.broadcast_to(values, lead + values.shape[2:]).reshape(-1, *values.shape[2:])

            found.append((equation, _EquationSums(flat(residual), flat(moments), flat(owners))))
        return found

    def _regress(self, model_of: Callable[[Array], Model], vector: Array, expected: _Moments) -> Array:
        model, weightings = model_of(vector), []
        for equation, cells in self._cells(model, expected):
            cov = _noise(model, equation)
            weightings.append(Weighting(cov[cells.owners], linalg.inverse(cov)[cells.owners], cells.moments))

        def residuals(values: Array) -> list[Array]:
            moved = model_of(vector.at[self.linear_places].set(values))
            return [cells.residual for _, cells in self._cells(moved, expected)]

        values = vector[self.linear_places]
        move = best_move(residuals, values, weightings, self.is_dense)
        best = ascend(lambda values: score(residuals(values), weightings), values, move)
        return vector.at[self.linear_places].set(best)

    def _covariances(self, model: Model, space: ParameterMap, prefix: str, expected: _Moments) -> dict[str, Array]:
        values = {}
        for equation, cells in self._cells(model, expected):
            if (field := space._fields.get(prefix + equation.noise)) is None:
                continue
            old, whole = _noise(model, equation), getattr(model, equation.noise)
            scatter, counts = (
                jax.ops.segment_sum(v, cells.owners, len(old)) for v in (cells.scatter, cells.moments[:, -1:, -1:])
            )
            if field.tied is not None:
                sharing = whole.size // field.tied.size  # all the owners, or those that arrive in one regime
                scatter, counts = (
                    jnp.tile(sums.reshape(sharing, -1, *sums.shape[1:]).sum(0), (sharing, 1, 1))
                    for sums in (scatter, counts)
                )
            new = jnp.where(counts > FEWEST_ROWS, scatter / jnp.maximum(counts, FEWEST_ROWS), old)
            assert isinstance(field.bijection, Factored)
            floors = jnp.where(field.bijection.null, 0, field.bijection.floor)[..., equation.part]
            new = _above_floors(new, old, floors.reshape(-1, old.shape[-1])) if old.shape[-1] > 1 else new
            new = whole.at[..., equation.part, equation.part].set(new.reshape(whole.shape[:-2] + new.shape[1:]))
            values[prefix + equation.noise] = jnp.where(field.bijection.free, new, whole)
        return values


def _path_to_observed(model: Model) -> str:
    return next(f"{name}." for name, part in model._components().items() if part is model._observed_part)


def _noise(model: Model, equation: Equation) -> Float[Array, "owners r r"]:
    cov = getattr(model, equation.noise)[..., equation.part, equation.part]
    return cov.reshape(-1, *cov.shape[-2:])


def _above_floors(scatter: Float[Array, "n r r"], old: Float[Array, "n r r"], floors: Float[Array, "n r"]) -> Array:
    """Raise a collapsed coordinate before others are regressed on it, or their slopes would be rounding noise.

    That is not quite the maximum, so the old covariance stays if it fits better.
    """
    lack = jnp.maximum(floors - linalg.ldl(scatter[:, ::-1, ::-1]).pivots[:, ::-1], 0)
    raised = scatter + linalg.from_diagonal(lack)
    whiten, peaks = whitener(jnp.stack([raised, old]))
    scores = (peaks - linalg.diagonal(linalg.sandwich(whiten, scatter)) / 2).sum(-1)
    return jnp.where(((lack[:, 1:] > 0).any(1) & (scores[0] < scores[1]))[:, None, None], old, raised)
