"""Standard errors, by the delta method from the information at the fit."""

import enum
from typing import Any, Literal, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jswitch.learning.freedom import Hold, learnable_entries
from jswitch.learning.objective import Objective
from jswitch.learning.parameter_map import ParameterMap
from jswitch.learning.transforms import STABILITY_CEILING
from jswitch.models.base import Model
from jswitch.parameters import Kind
from jswitch.recursions.linalg import einsum

ErrorKind = Literal["observed", "sandwich"]

# Derivatives are taken this many directions at a time, which bounds their memory.
_DIRECTIONS = 16


class Mark(enum.StrEnum):
    NONE = ""
    FIXED = "fixed"
    HELD = "held"
    NOT_LEARNED = "not learned"
    BOUNDARY = "boundary"
    UNIDENTIFIED = "not identified"
    FORM = "form"


_MARKS = {
    Hold.NONE: Mark.NONE,
    Hold.FIRST_ROW: Mark.HELD,
    Hold.STATE: Mark.NOT_LEARNED,
    Hold.USER: Mark.FIXED,
    Hold.ZERO: Mark.FIXED,
    Hold.FORM: Mark.FORM,
}


class Errors(NamedTuple):
    """By parameter name. An entry with a mark has NaN for its error."""

    errors: dict[str, np.ndarray]
    marks: dict[str, np.ndarray]
    num_unidentified: int = 0


def marks_of(objective: Objective, model: Model) -> dict[str, np.ndarray]:
    """What can be said of each entry without derivatives: that it was held, or has reached a boundary."""
    space, marks = objective.space, {}
    near_unit = {name: np.asarray(radii) > STABILITY_CEILING - 1e-3 for name, radii in space._radii(model).items()}
    whole_matrices = space._floored(model) | near_unit
    for entry in learnable_entries(model):
        value = np.asarray(entry.value)
        holds = np.asarray(space._holds.get(entry.name, Hold.NONE))
        holds = holds if holds.shape == value.shape else np.zeros(value.shape, int)
        edge = np.zeros(value.shape, bool)
        if entry.spec.kind is Kind.PROBABILITIES:
            edge = (holds == Hold.NONE) & (value < (1e-3 if entry.spec.initial else 1e-2 / float(objective.num_rows)))
            axes = tuple(range(-entry.spec.event_axes, 0))
            alone = ((holds == Hold.NONE) & ~edge).sum(axes, keepdims=True) == 1
            holds = np.where(alone & ~edge.any(axes, keepdims=True), np.maximum(holds, Hold.USER), holds)
            edge |= alone
        elif entry.name in whole_matrices:
            edge |= whole_matrices[entry.name].reshape(value.shape[: entry.regime_axes] + (1,) * len(entry.spec.dims))
        by_hold = np.array([_MARKS[hold] for hold in Hold], object)[holds.ravel()].reshape(value.shape)
        marks[entry.name] = np.where(edge & (holds == Hold.NONE), np.array(Mark.BOUNDARY, object), by_hold)
    return marks


def standard_errors(objective: Objective, constraints: dict[str, Any], model: Model, kind: ErrorKind) -> Errors:
    if kind not in ("observed", "sandwich"):
        raise ValueError(f"kind is {kind!r}. Pass 'observed' or 'sandwich'.")
    marks = marks_of(objective, model)
    # Errors are taken with the boundary entries held, as the usual theory says nothing of those.
    fixed = {name: (mark == Mark.FIXED) | (mark == Mark.BOUNDARY) for name, mark in marks.items()}
    space = ParameterMap(model, objective.series, fixed=fixed, tied=constraints["tied"], variance_floor=0)
    if not len(space.start):
        return Errors({name: np.full(mark.shape, np.nan) for name, mark in marks.items()}, marks)
    objective = eqx.tree_at(lambda objective: objective.space, objective, space)
    gradient, information, jacobians = jax.tree.map(lambda a: np.asarray(a, float), _derivatives(objective))

    eps, curvatures = np.finfo(space.start.dtype).eps, np.abs(np.diagonal(information))
    informed = curvatures > max(1e-6, eps * curvatures.max())
    scale = np.where(informed, curvatures, 1) ** -0.5
    values, vectors = np.linalg.eigh((information + information.T) / 2 * np.outer(scale * informed, scale * informed))
    # Short of the exact maximum, a flat direction shows a curvature about as large as the step that is left.
    flat = values < np.clip(20 * np.abs(gradient * scale**2)[informed].max(initial=0), 10 * eps**0.5, 1e-2)
    cov = (vectors[:, ~flat] / values[~flat]) @ vectors[:, ~flat].T * np.outer(scale, scale)
    if kind == "sandwich":
        cov = cov @ np.asarray(_score_products(objective), float) @ cov

    errors = {}
    for name, mark in marks.items():
        rows = jacobians[name].reshape(mark.size, -1)
        leaks = np.linalg.norm(rows * scale @ vectors[:, flat], axis=1) > 0.02 * np.linalg.norm(rows * scale, axis=1)
        marks[name] = np.where(
            leaks.reshape(mark.shape) & (mark == Mark.NONE), np.array(Mark.UNIDENTIFIED, object), mark
        )
        variances = np.einsum("ia,ab,ib->i", rows, cov, rows).reshape(mark.shape)
        errors[name] = np.where(marks[name] == Mark.NONE, np.sqrt(np.abs(variances)), np.nan)
    return Errors(errors, marks, int(flat.sum()))


def _in_each_direction(function: Any, vector: Array) -> Any:
    directions = jnp.eye(len(vector), dtype=vector.dtype)
    # Whole chunks only, since a remainder would be compiled a second time.
    size = -(-len(vector) // -(-len(vector) // _DIRECTIONS))
    padded = jnp.pad(directions, ((0, -len(vector) % size), (0, 0)))
    results = jax.lax.map(lambda direction: jax.jvp(function, (vector,), (direction,)), padded, batch_size=size)
    return jax.tree.map(lambda values: values[: len(vector)], results)


@eqx.filter_jit
def _derivatives(objective: Objective) -> tuple[Array, Array, dict[str, Array]]:
    def values(vector: Array) -> dict[str, Array]:
        return {entry.name: entry.value for entry in learnable_entries(objective.space.constrain(vector))}

    gradients, hessian = _in_each_direction(jax.grad(objective.loss), objective.space.start)
    return gradients[0] * objective.num_rows, hessian * objective.num_rows, jax.jacfwd(values)(objective.space.start)


@eqx.filter_jit
def _score_products(objective: Objective) -> Float[Array, "size size"]:
    """The sum, over all rows, of the square of each row's score."""

    def of_one(_: Model, series: Any, method: Any) -> Array:
        def steps(vector: Array) -> Array:
            model = objective.relevant(objective.space.constrain(vector))._prepared(series.num_steps)
            return method._posterior(model, series, False).step_log_likelihoods

        scores = _in_each_direction(steps, objective.space.start)[1]
        return einsum("at,bt->ab", scores, scores)

    return objective.over_series(of_one, objective.space._model)
