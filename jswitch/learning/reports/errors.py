"""Standard errors, by the delta method from the information at the fit."""

import enum
from collections.abc import Callable
from typing import Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jswitch.compiling import Program, precision
from jswitch.inference.methods.base import Method
from jswitch.learning.freedom.floors import floored
from jswitch.learning.freedom.holds import Hold, learnable_entries
from jswitch.learning.freedom.parameter_map import ParameterMap, values_of
from jswitch.learning.objective import Objective
from jswitch.learning.surface import STEP, Surface
from jswitch.models.base import Model
from jswitch.parameters.bijections import STABILITY_CEILING
from jswitch.parameters.kinds.base import AtFit
from jswitch.recursions.linalg import einsum
from jswitch.recursions.scans import map_in_chunks
from jswitch.series.data import Series
from jswitch.series.scored import usual_gap

ErrorKind = Literal["observed", "sandwich"]

# Derivatives are taken this many directions at a time, which bounds their memory.
_DIRECTIONS = 16


class Mark(enum.StrEnum):
    NONE = ""
    FIXED = "fixed"
    HELD = "held"
    RARE = "rare pair"
    NOT_LEARNED = "not learned"
    BOUNDARY = "boundary"
    UNIDENTIFIED = "not identified"
    FORM = "form"


NEVER_FREE = Mark.FIXED, Mark.HELD, Mark.RARE, Mark.NOT_LEARNED

_MARKS = {
    Hold.NONE: Mark.NONE,
    Hold.FIRST_ROW: Mark.HELD,
    Hold.RARE: Mark.RARE,
    Hold.STATE: Mark.NOT_LEARNED,
    Hold.USER: Mark.FIXED,
    Hold.ZERO: Mark.FIXED,
    Hold.FORM: Mark.FORM,
}


class Errors(NamedTuple):
    """A fit's standard errors, by parameter name. An entry with a mark has NaN for its error."""

    errors: dict[str, np.ndarray]
    marks: dict[str, np.ndarray]
    # For each parameter that was fitted, `(entries, n)`. The covariance of two entries is the product of their rows.
    loadings: dict[str, np.ndarray]
    # In the same form, the directions in which the likelihood is flat.
    flats: dict[str, np.ndarray]

    @classmethod
    def unknown(cls, marks: dict[str, np.ndarray]) -> "Errors":
        return cls({name: np.full(mark.shape, np.nan) for name, mark in marks.items()}, marks, {}, {})


def marks_of(objective: Objective, model: Model) -> dict[str, np.ndarray]:
    """What can be said of each entry without derivatives: that it was held, or has reached a boundary."""
    space, values, marks = objective.space, values_of(model), {}
    on_floor, near_unit, gap = floored(space, values), _near_unit_roots(space, model), usual_gap(objective.series)
    for entry in learnable_entries(model):
        value = values[entry.name]
        holds = space._holds.get(entry.name, np.zeros(()))
        holds = holds if holds.shape == value.shape else np.zeros(value.shape, int)
        is_free, edge = holds == Hold.NONE, np.zeros(value.shape, bool)
        if entry.name in near_unit:
            edge |= near_unit[entry.name].reshape(entry.owners + (1,) * len(entry.spec.dims))
        # With slopes, it is the value at inputs of zero, which may be far from any data.
        elif values.keys().isdisjoint(entry.slope_names):
            start = space._fields[entry.name].bijection.start if entry.name in space._fields else value
            at_fit = AtFit(is_free, on_floor.get(entry.name), start, values, float(objective.num_rows), gap)
            edge |= entry.kind.is_on_boundary(entry._replace(value=value), at_fit)
        if entry.kind.sums_to_one:
            # The only free probability of a row is whatever the others leave.
            is_alone = is_free.sum(entry.spec.summed_axes, keepdims=True) == 1
            holds = np.where(is_alone, np.maximum(holds, Hold.USER), holds)
        by_hold = np.array([_MARKS[hold] for hold in Hold], object)[holds.ravel()].reshape(value.shape)
        marks[entry.name] = np.where(edge & (holds == Hold.NONE), np.array(Mark.BOUNDARY, object), by_hold)
    return marks


def _near_unit_roots(space: ParameterMap, model: Model) -> dict[str, np.ndarray]:
    return {name: np.asarray(radii) > STABILITY_CEILING - 1e-3 for name, radii in space._radii(model).items()}


def standard_errors(objective: Objective, marks: dict[str, np.ndarray], kind: ErrorKind) -> Errors:
    """The standard errors of the model about which the objective's map is drawn."""
    if kind not in ("observed", "sandwich"):
        raise ValueError(f"kind is {kind!r}. Pass 'observed' or 'sandwich'.")
    space, given, marks, rows = objective.space, marks, dict(marks), float(objective.num_rows)
    start, jacobians = np.asarray(space.start), _jacobians(space)
    # Errors are taken with the boundary entries held, as the usual theory says nothing of those.
    basis = _interior(space, marks, jacobians)
    if not basis.size:
        return Errors.unknown(marks)
    if objective.has_differences:
        surface = Surface(objective)
        gradient, hessian = surface(start).gradient, surface.curvature(start, basis)
    else:
        gradient, hessian = (np.asarray(values, float) for values in _derivatives(objective))
        hessian = basis.T @ hessian @ basis
    # Beside the edge of what a density can compute there is no curvature, so those entries are held too.
    is_known = np.isfinite(np.diagonal(hessian))
    for name, slopes in jacobians.items():
        is_at_edge = (slopes @ basis[:, ~is_known]).any(1).reshape(marks[name].shape) & (marks[name] == Mark.NONE)
        marks[name] = np.where(is_at_edge, np.array(Mark.BOUNDARY, object), marks[name])
    basis, hessian = basis[:, is_known], hessian[np.ix_(is_known, is_known)]
    if not (basis.size and np.isfinite(hessian).all()):
        return Errors.unknown(marks)
    gradient, information = rows * gradient @ basis, rows * hessian

    eps, curvatures = np.finfo(start.dtype).eps, np.abs(np.diagonal(information))
    informed = curvatures > max(1e-6, eps * curvatures.max())
    scale = np.where(informed, curvatures, 1) ** -0.5
    values, vectors = np.linalg.eigh((information + information.T) / 2 * np.outer(scale * informed, scale * informed))
    # Short of the exact maximum, a flat direction shows a curvature about as large as the step that is left.
    flat = values < np.clip(20 * np.abs(gradient * scale**2)[informed].max(initial=0), 10 * eps**0.5, 1e-2)
    cov = (vectors[:, ~flat] / values[~flat]) @ vectors[:, ~flat].T * np.outer(scale, scale)
    if kind == "sandwich":
        cov = cov @ basis.T @ np.asarray(_score_products(objective), float) @ basis @ cov

    sizes = np.sqrt(np.where(np.diagonal(cov) > 0, np.diagonal(cov), 1))
    variances, directions = np.linalg.eigh(cov / np.outer(sizes, sizes))
    root, errors, loadings, flats = sizes[:, None] * directions * np.sqrt(abs(variances)), {}, {}, {}
    for name, mark in marks.items():
        slopes = jacobians[name] @ basis if name in jacobians else np.zeros((mark.size, len(cov)))
        leaks = np.linalg.norm(slopes * scale @ vectors[:, flat], axis=1) > 0.02 * np.linalg.norm(
            slopes * scale, axis=1
        )
        marks[name] = np.where(
            leaks.reshape(mark.shape) & (mark == Mark.NONE), np.array(Mark.UNIDENTIFIED, object), mark
        )
        errors[name] = np.where(
            marks[name] == Mark.NONE, np.linalg.norm(slopes @ root, axis=1).reshape(mark.shape), np.nan
        )
        if name in jacobians:
            loadings[name], flats[name] = slopes @ root, slopes * scale @ vectors[:, flat]
    at_limit = {
        name: np.where(is_far, np.array(Mark.BOUNDARY, object), given[name])
        for name, entry in space._entries().items()
        if np.any(is_far := entry.kind.is_at_limit(entry, errors[name]) & np.isfinite(errors[name]))
    }
    return standard_errors(objective, given | at_limit, kind) if at_limit else Errors(errors, marks, loadings, flats)


def _jacobians(space: ParameterMap) -> dict[str, Float[np.ndarray, "entries size"]]:
    """Of each parameter in the vector, by differences. These run in NumPy, whose float64 needs no setting."""
    start = np.asarray(space.start, float)
    with precision(True), np.errstate(over="ignore", invalid="ignore"):
        pairs = [(space._values(start + step), space._values(start - step)) for step in STEP * np.eye(len(start))]
        changes = {name: np.stack([np.ravel(up[name] - down[name]) for up, down in pairs], 1) for name in space._fields}
    # Only a variance that has run off to infinity overflows, and that one is held as a boundary.
    return {name: np.where(np.isfinite(change), change, 0) / (2 * STEP) for name, change in changes.items()}


def _interior(space: ParameterMap, marks: dict[str, np.ndarray], jacobians: dict[str, np.ndarray]) -> np.ndarray:
    """Orthonormal columns that span the moves of the vector which leave every boundary entry where it is."""
    identity, blocks = np.eye(len(space.start)), []
    for name, entry in space._entries().items():
        places, edge = space._fields[name].places, marks[name] == Mark.BOUNDARY
        own = np.unique(places[places >= 0])
        if not entry.kind.sums_to_one or not edge.any():
            held = places[edge] if places.shape == edge.shape else []
            blocks.append(identity[:, np.setdiff1d(own, held)])
            continue
        # A probability at zero is held through its logarithm, which the row's other entries all move.
        values = np.ravel(entry.value)
        small = edge.ravel() & (values < 0.5)
        _, sizes, directions = np.linalg.svd(jacobians[name][small][:, own] / np.maximum(values[small, None], 1e-17))
        blocks.append(identity[:, own] @ directions[(sizes > 1e-3).sum() :].T)
    return np.concatenate(blocks, 1)


def _in_each_direction(function: Callable[[Array], Array], vector: Array) -> tuple[Array, Array]:
    directions = jnp.eye(len(vector), dtype=vector.dtype)
    return map_in_chunks(lambda direction: jax.jvp(function, (vector,), (direction,)), directions, _DIRECTIONS)


@Program
def _derivatives(objective: Objective) -> tuple[Array, Array]:
    gradients, hessian = _in_each_direction(jax.grad(objective.loss), objective.space.start)
    return gradients[0], hessian


@Program
def _score_products(objective: Objective) -> Float[Array, "size size"]:
    """The sum, over all rows, of the square of each row's score."""

    def of_one(_: Model, series: Series, method: Method) -> Array:
        def steps(vector: Array) -> Array:
            model = objective.relevant(objective.space.constrain(vector))._prepared(series.num_steps)
            return method._posterior(model, series, False).step_log_likelihoods[series.burn_in :]

        scores = _in_each_direction(steps, objective.space.start)[1]
        return einsum("at,bt->ab", scores, scores)

    return objective.over_series(of_one, objective.space._model)
