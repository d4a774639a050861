"""The M-step, for any sharing, tying or fixing: regressions, then covariances, then the chain.

Each part raises the expected log-likelihood given the others, which keeps EM monotone.
"""

from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jswitch.learning.expectations import Expectations, used_columns
from jswitch.learning.parameter_map import ParameterMap
from jswitch.learning.transforms import Covariance
from jswitch.models.base import Equation, Model
from jswitch.parameters import Kind
from jswitch.recursions import linalg
from jswitch.recursions.gaussian import whitener
from jswitch.recursions.linalg import einsum, matmul
from jswitch.recursions.logspace import share
from jswitch.recursions.trellis import Trellis

# A regime or a pair that is expected for less than this many rows keeps its parameters.
_FEWEST_ROWS = 1e-3


class _Cells(NamedTuple):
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
    chain_places: Int[np.ndarray, " p"]
    trellis: Trellis = eqx.field(static=True)
    has_states: bool = eqx.field(static=True)

    def __call__(self, space: ParameterMap, vector: Array, expected: Expectations) -> Array:
        def model_of(vector: Array) -> Model:
            model = space.constrain(vector)
            return model if self.has_states else model._observed_part

        prefix = (
            "" if self.has_states or space._model._observed_part is space._model else _path_to_observed(space._model)
        )
        if len(self.linear_places):
            vector = self._regress(model_of, vector, expected)
        model = model_of(vector)
        values = self._covariances(model, space, prefix, expected) | self._probabilities(model, space, prefix, expected)
        proposal = space.unconstrain(space.constrain(vector)._with(values))
        vector = vector.at[self.covariance_places].set(proposal[self.covariance_places])
        move = jnp.zeros_like(vector).at[self.chain_places].set((proposal - vector)[self.chain_places])
        return _ascend(lambda vector: self._chain_score(model_of(vector), expected), vector, move)

    def _cells(self, model: Model, expected: Expectations) -> list[tuple[Equation, _Cells]]:
        columns, found = used_columns(model, self.has_states), []
        for equation in model._equations(self.has_states) or []:
            axes, shape = equation.residual.ndim - 2, getattr(model, equation.noise).shape[:-2]
            owners = jnp.arange(np.prod(shape, dtype=int)).reshape((1,) * (axes - len(shape)) + shape)
            constant = linalg.matvec(equation.residual, jnp.asarray(self.centre).at[-1].set(1))
            residual = equation.residual[..., columns].at[..., -1].set(constant)
            residual, owners = self.trellis.on_edges(residual, axes), self.trellis.on_edges(owners, axes)
            moments = expected.first_moments[None] if equation.rows == "first" else expected.moments
            moments = moments.sum(0, keepdims=True) if len(residual) == len(owners) == 1 else moments
            moments = moments.at[0].add(expected.first_moments) if equation.rows == "all" else moments

            def flat(values: Array, lead: tuple[int, ...] = moments.shape[:2]) -> Array:
                return jnp.broadcast_to(values, lead + values.shape[2:]).reshape(-1, *values.shape[2:])

            found.append((equation, _Cells(flat(residual), flat(moments), flat(owners))))
        return found

    def _regress(self, model_of: Callable[[Array], Model], vector: Array, expected: Expectations) -> Array:
        """A Gauss-Newton step: the generalised least squares solution, unless the equation is bilinear."""
        model = model_of(vector)
        found = self._cells(model, expected)
        precisions = [linalg.inverse(_noise(model, equation))[cells.owners] for equation, cells in found]

        def residuals(values: Array) -> list[Array]:
            return [
                cells.residual
                for _, cells in self._cells(model_of(vector.at[self.linear_places].set(values)), expected)
            ]

        def score(values: Array) -> Array:
            parts = zip(residuals(values), precisions, found, strict=True)
            return -jnp.array([(matmul(p, matmul(r, cells.moments)) * r).sum() for r, p, (_, cells) in parts]).sum()

        values = vector[self.linear_places]
        curvature, slope = jnp.zeros(values.shape * 2, values.dtype), jnp.zeros_like(values)
        for jacobian, precision, (_, cells) in zip(jax.jacfwd(residuals)(values), precisions, found, strict=True):
            weighted = einsum("crs,csvn,cvw->crwn", precision, jacobian, cells.moments)
            curvature += einsum("crwn,crwk->nk", weighted, jacobian)
            slope -= einsum("crwn,crw->n", weighted, cells.residual)
        # Damping shortens steps where there is no information. It moves no fixed point.
        damping = _FEWEST_ROWS + 100 * jnp.finfo(values.dtype).eps * jnp.diag(curvature)
        move = jax.scipy.linalg.solve(curvature + jnp.diag(damping), slope, assume_a="pos")
        return vector.at[self.linear_places].set(_ascend(score, values, move))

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
                scatter, counts = scatter.sum(0), counts.sum(0)
            new = jnp.where(counts > _FEWEST_ROWS, scatter / jnp.maximum(counts, _FEWEST_ROWS), old)
            assert isinstance(field.transform, Covariance)
            floors = jnp.where(field.transform.null, 0, field.transform.floor)[..., equation.part]
            new = _above_floors(new, old, floors.reshape(-1, old.shape[-1])) if old.shape[-1] > 1 else new
            new = whole.at[..., equation.part, equation.part].set(new.reshape(whole.shape[:-2] + new.shape[1:]))
            values[prefix + equation.noise] = jnp.where(field.transform.free, new, whole)
        return values

    def _chain_score(self, model: Model, expected: Expectations) -> Array:
        inputs = jnp.zeros(model.input_dim, expected.moves.dtype)
        moves, start = (
            self.trellis.moves(model.chain._log_moves(inputs)),
            self.trellis.start(model.chain._log_initial(inputs)),
        )
        logs, counts = jnp.vstack([moves, start]), jnp.vstack([expected.moves, expected.first_probs])
        return (counts * jnp.where(counts > 0, logs, 0)).sum()

    def _probabilities(
        self, model: Model, space: ParameterMap, prefix: str, expected: Expectations
    ) -> dict[str, Array]:
        """A natural gradient step. It gives the normalised counts, corrected for a stationary first row."""
        entries = [
            e for e in model._declared() if e.spec.kind is Kind.PROBABILITIES and prefix + e.name in space._fields
        ]
        slopes = jax.grad(lambda values: self._chain_score(model._with(values), expected))(
            {e.name: e.value for e in entries}
        )
        values = {}
        for entry in entries:
            free, axes = space._fields[prefix + entry.name].transform.free, tuple(range(-entry.spec.event_axes, 0))
            probs = jnp.where(free, entry.value, 0)
            counts, shares = probs * slopes[entry.name], share(probs, probs.sum(axes, keepdims=True))
            total, size = counts.sum(axes, keepdims=True), jnp.abs(counts).sum(axes, keepdims=True)
            new = shares + jnp.where(size > _FEWEST_ROWS, share(counts - shares * total, size), 0)
            values[prefix + entry.name] = jnp.where(new > 0, new, shares / 10)
        return values


def _path_to_observed(model: Model) -> str:
    return next(f"{name}." for name, part in model._parts().items() if part is model._observed_part)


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


def _ascend(score: Callable[[Array], Array], start: Array, move: Array) -> Array:
    """The longest of a few steps that does not lower the score."""
    candidates = start + jnp.array([1, 0.5, 0.1, 0.01, 0], start.dtype)[:, None] * move
    scores = jax.vmap(score)(candidates.at[-1].set(start))
    accepted = scores >= scores[-1] - 100 * jnp.finfo(start.dtype).eps * jnp.abs(scores[-1])
    return jnp.where(accepted[:-1].any(), candidates[jnp.argmax(accepted)], start)
