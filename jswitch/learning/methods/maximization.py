"""The M-step, for any sharing, tying or fixing: regressions, then covariances, then the chain.

Each part raises the expected log-likelihood given the others, which keeps EM monotone.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jswitch.learning.freedom.parameter_map import ParameterMap
from jswitch.learning.freedom.units import units_of
from jswitch.learning.methods.chain_step import FEWEST_ROWS, ChainCounts, ChainStep, ascend
from jswitch.learning.methods.expectations import Expectations, expect, used_columns
from jswitch.learning.methods.least_squares import Weighting, best_move, score
from jswitch.learning.objective import Objective
from jswitch.models.base import Equation, Model
from jswitch.parameters.bijections import Factored
from jswitch.recursions import linalg
from jswitch.recursions.gaussian import whitener


class _EquationSums(NamedTuple):
    """An equation on each edge that it tells apart."""

    residual: Float[Array, "cells r v"]
    moments: Float[Array, "cells v v"]
    owners: Int[Array, " cells"]  # which matrix of the noise's parameter applies

    @property
    def scatter(self) -> Float[Array, "cells r r"]:
        return linalg.symmetric(linalg.sandwich(self.residual, self.moments))


class Maximizer(eqx.Module):
    centre: Float[np.ndarray, " all"]
    linear_places: Int[np.ndarray, " n"]
    covariance_places: Int[np.ndarray, " c"]
    chain: ChainStep
    has_states: bool = eqx.field(static=True)

    @classmethod
    def of(cls, objective: Objective) -> Self:
        space, model = objective.space, objective.relevant(objective.space._model)
        units, (y_lags, x_lags) = units_of(model, objective.series), model._structure.lags
        z = np.concatenate([np.tile(units["x"].centre, x_lags), np.tile(units["y"].centre, y_lags)])
        chain = ChainStep.of(objective, units["input"].centre)
        of_noises = space._places_of(name for name, entry in space._entries().items() if entry.kind.is_covariance)
        return cls(
            np.concatenate([z, z, units["input"].centre, [0]]).astype(space.start.dtype),
            np.setdiff1d(np.arange(len(space.start)), np.concatenate([of_noises, chain.places, chain.logit_places])),
            of_noises,
            chain,
            objective.series.states is not None,
        )

    def iterate(self, objective: Objective, model: Model, vector: Array) -> tuple[Array, Array]:
        """The log-likelihood of the model, which is that of `vector`, and the next vector."""
        expected = objective.over_series(functools.partial(expect, centre=self.centre), model)
        return expected.log_likelihood, self._maximize(objective.space, vector, expected)

    def _maximize(self, space: ParameterMap, vector: Array, expected: Expectations) -> Array:
        def model_of(vector: Array) -> Model:
            model = space.constrain(vector)
            return model if self.has_states else model._observed_part

        is_whole = self.has_states or space._model._observed_part is space._model
        if len(self.linear_places):
            vector = self._regress(model_of, vector, expected)
        model, counts = model_of(vector), ChainCounts(expected.moves, expected.first_probs, expected.logistic)
        values = self._covariances(model, space, "" if is_whole else _path_to_observed(space._model), expected)
        proposal = space.unconstrain(space.constrain(vector)._with(values | self.chain.proposals(model, space, counts)))
        vector = vector.at[self.covariance_places].set(proposal[self.covariance_places])
        return self.chain.climb(model_of, vector, proposal, counts)

    def _cells(self, model: Model, expected: Expectations) -> list[tuple[Equation, _EquationSums]]:
        columns, found = used_columns(model, self.has_states), []
        for equation in model._equations(self.has_states) or []:
            axes, shape = equation.residual.ndim - 2, getattr(model, equation.noise).shape[:-2]
            owners = jnp.arange(np.prod(shape, dtype=int)).reshape((1,) * (axes - len(shape)) + shape)
            constant = linalg.matvec(equation.residual, jnp.asarray(self.centre).at[-1].set(1))
            residual = equation.residual[..., columns].at[..., -1].set(constant)
            residual, owners = self.chain.trellis.on_edges(residual, axes), self.chain.trellis.on_edges(owners, axes)
            moments = expected.first_moments[None] if equation.rows == "first" else expected.moments
            moments = moments.sum(0, keepdims=True) if len(residual) == len(owners) == 1 else moments
            moments = moments.at[0].add(expected.first_moments) if equation.rows == "all" else moments

            def flat(values: Array, lead: tuple[int, ...] = moments.shape[:2]) -> Array:
                return jnp.broadcast_to(values, lead + values.shape[2:]).reshape(-1, *values.shape[2:])

            found.append((equation, _EquationSums(flat(residual), flat(moments), flat(owners))))
        return found

    def _regress(self, model_of: Callable[[Array], Model], vector: Array, expected: Expectations) -> Array:
        model, weightings = model_of(vector), []
        for equation, cells in self._cells(model, expected):
            cov = _noise(model, equation)
            weightings.append(Weighting(cov[cells.owners], linalg.inverse(cov)[cells.owners], cells.moments))

        def residuals(values: Array) -> list[Array]:
            moved = model_of(vector.at[self.linear_places].set(values))
            return [cells.residual for _, cells in self._cells(moved, expected)]

        values = vector[self.linear_places]
        move = best_move(residuals, values, weightings)
        best = ascend(lambda values: score(residuals(values), weightings), values, move)
        return vector.at[self.linear_places].set(best)

    def _covariances(self, model: Model, space: ParameterMap, prefix: str, expected: Expectations) -> dict[str, Array]:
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
    raised = scatter + lack[..., None] * jnp.eye(lack.shape[-1], dtype=lack.dtype)
    whiten, peaks = whitener(jnp.stack([raised, old]))
    scores = (peaks - linalg.diagonal(linalg.sandwich(whiten, scatter)) / 2).sum(-1)
    return jnp.where(((lack[:, 1:] > 0).any(1) & (scores[0] < scores[1]))[:, None, None], old, raised)
