"""What follows from a fit's errors: the covariance of its entries, and the errors of functions of them."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float, PyTree

from jswitch.compiling import precision
from jswitch.inference.batches import cast
from jswitch.learning.freedom.parameter_map import values_of
from jswitch.learning.reports.entries import entries_of, numbered
from jswitch.learning.reports.errors import NEVER_FREE, Errors, Mark
from jswitch.models.base import Model
from jswitch.series.placing import build_frame

if TYPE_CHECKING:
    import pandas

# The step of a central difference, in standard errors.
_STEP = 1e-3


class Estimate(NamedTuple):
    """A function of a fitted model. Both parts have the shapes of what the function returns.

    Attributes:
        estimate: Its value at the fit.
        standard_error: By the delta method; NaN where the data does not identify the value.
    """

    estimate: Any
    standard_error: Any


def covariance(model: Model, errors: Errors) -> "pandas.DataFrame":
    names, rows = [], []
    width = max((loadings.shape[1] for loadings in errors.loadings.values()), default=1)
    for entry, index in entries_of(model, errors):
        if (mark := errors.marks[entry.name][index]) in NEVER_FREE:
            continue
        names.append(numbered(entry.name, index))
        rows.append(errors.loadings[entry.name].reshape(*entry.value.shape, -1)[index] if mark == Mark.NONE else np.nan)
    loadings = np.array([np.broadcast_to(row, width) for row in rows]).reshape(len(rows), width)
    return build_frame(dict(zip(names, loadings @ loadings.T, strict=True)), None).set_axis(names)


def estimate(function: Callable[[Any], PyTree], model: Model, errors: Errors) -> Estimate:
    """A function of the fitted model, with its error by the delta method.

    It takes differences in float64, so that the function may be written in NumPy, or call any verb.
    """
    if not callable(function):
        raise TypeError(f"function must take a model, as in lambda model: model.chain.transition, not {function!r}.")
    with precision(True):
        model = cast(jax.device_get(model), np.dtype(np.float64))
        values = values_of(model)

        def at(moves: dict[str, np.ndarray]) -> PyTree:
            moved = {name: values[name] + move.reshape(values[name].shape) for name, move in moves.items()}
            return jax.tree.map(_as_numbers, function(jax.device_put(model._with(moved))))

        def spread(directions: dict[str, Float[np.ndarray, "entries n"]]) -> PyTree:
            squares = jax.tree.map(np.zeros_like, centre)
            for column in range(max((rows.shape[1] for rows in directions.values()), default=0)):
                step = _step(values, directions, column)
                up, down = (at({name: s * rows[:, column] for name, rows in directions.items()}) for s in (step, -step))
                squares = jax.tree.map(lambda t, a, b, step=step: t + ((a - b) / (2 * step)) ** 2, squares, up, down)
            return jax.tree.map(np.sqrt, squares)

        centre = at({})
        found, leaks = spread(errors.loadings), spread(errors.flats)
    found = jax.tree.map(lambda error, leak: np.where(leak > 0.02 * error, np.nan, error), found, leaks)
    return Estimate(*jax.tree.map(lambda numbers: numbers[()], (centre, found)))


def _step(values: dict[str, np.ndarray], directions: dict[str, np.ndarray], column: int) -> float:
    """Short enough for a poorly known probability or variance to keep its sign."""
    sizes = np.concatenate([abs(values[name]).ravel() for name in directions])
    moves = np.concatenate([abs(rows[:, column]) for rows in directions.values()])
    return float(np.clip(0.1 * np.min(sizes[moves > 0] / moves[moves > 0], initial=1), 1e-4 * _STEP, _STEP))


def _as_numbers(value: object) -> np.ndarray:
    try:
        return np.asarray(value, float)
    except (TypeError, ValueError) as error:
        raise TypeError(f"function returned a {type(value).__name__}. Return numbers or arrays.") from error
