"""From a user's request to the objective of a fit: its own copy of the data, at the precision that it needs."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, PyTree

from jswitch.compiling import precision
from jswitch.inference.batches import cast
from jswitch.inference.verbs.request import Request
from jswitch.learning.freedom.holds import Constraints
from jswitch.learning.freedom.parameter_map import ParameterMap
from jswitch.learning.methods.base import FitMethod
from jswitch.learning.objective import Objective
from jswitch.learning.penalties import Freezer, Penalty
from jswitch.models.base import Model
from jswitch.parameters import Kind, PerStep, least_correlation_eigenvalue
from jswitch.recursions.scans import take
from jswitch.series.arrays import to_host
from jswitch.series.reading import Series
from jswitch.series.scales import RANGE_REMEDY
from jswitch.series.scored import count_scored

_DOUBLE = np.dtype(np.float64)
# A model's own check of a covariance asks for half as many.
_ROUNDINGS_OF_ROOM = 8
# XLA takes float32 numbers not far under this one for zero.
_SMALLEST = 1e-30


def needs_double(model: Model, request: Request, penalty: Penalty | None, method: FitMethod | None) -> bool:
    """On a CPU float64 costs little, and float32 cannot find a maximum, or its curvature, on trending data."""
    if request.series.y.dtype == _DOUBLE or request.series.sharding is not None or not request.series.on_cpu:
        return False
    if method is not None and not method._seeks_precision:
        return False

    def own_code(model: Model) -> tuple:
        model = model._resolved
        density = None if model._structure.linear else model._at(jnp.zeros((), int))._log_density(model._blank_row())
        return density, None if penalty is None else penalty(model)

    # The user's own functions may be written for float32 alone.
    with precision(True):
        try:
            eqx.filter_eval_shape(own_code, cast(jax.device_get(model), _DOUBLE))
        except TypeError:
            return False
    return True


def narrowed(model: Model, dtype: np.dtype) -> Model:
    """A fitted model at the data's precision, which is still valid there.

    A number that was inside its bounds is not rounded onto one, a possible move to a forbidden one, nor a definite
    covariance to a singular one.
    """
    model, kept_valid = to_host(model), {}
    for entry in model._declared():
        if isinstance(entry.value, PerStep) or entry.value.dtype == dtype:
            continue
        if entry.spec.is_bounded:
            lower, upper = (bound.astype(dtype) for bound in entry.spec.bounds)
            least, most = np.maximum(np.nextafter(lower, upper), lower + _SMALLEST), np.nextafter(upper, lower)
            is_inside = (entry.value > lower) & (entry.value < upper)
            kept_valid[entry.name] = np.where(is_inside, np.clip(entry.value, least, most), entry.value)
        elif entry.spec.kind is Kind.PROBABILITIES:
            kept_valid[entry.name] = np.where(entry.value > 0, np.maximum(entry.value, _SMALLEST), 0)
        elif entry.spec.kind is Kind.COVARIANCE and entry.value.size:
            cov = _finite_at(entry.value, dtype)
            kept_valid[entry.name] = _definite_at(cov, dtype) if cov.shape[-1] > 1 else cov
    with np.errstate(over="ignore"):
        rounded = cast(model._with(kept_valid), dtype)
    for entry in rounded._declared():
        if not isinstance(entry.value, PerStep) and not np.isfinite(entry.value).all():
            raise ValueError(f"The fitted {entry.name} is too large for {dtype}. {RANGE_REMEDY}.")
    return jax.device_put(rounded)


def _finite_at(cov: Float[np.ndarray, "... n n"], dtype: np.dtype) -> Float[np.ndarray, "... n n"]:
    """A regime or a move can give up its rows by a variance that grows without end. Any vast one does as well.

    If all are too large, it is the data's units that are, and they stay as they are.
    """
    largest, most = cov.max((-2, -1), keepdims=True), float(np.finfo(dtype).max) / _ROUNDINGS_OF_ROOM
    return cov if (largest > most).all() else cov * (most / np.maximum(largest, most))


def _definite_at(cov: Float[np.ndarray, "... n n"], dtype: np.dtype) -> Float[np.ndarray, "... n n"]:
    """Raise the variances by the least share that rounding cannot take away. A singular covariance stays as it is."""
    size = cov.shape[-1]
    least, needed = least_correlation_eigenvalue(cov), _ROUNDINGS_OF_ROOM * size * np.finfo(dtype).eps
    is_definite = least > _ROUNDINGS_OF_ROOM * size * np.finfo(cov.dtype).eps
    return cov * (1 + np.eye(size) * (is_definite * np.maximum(needed - least, 0))[..., None, None])


def own_series(request: Request) -> Series:
    """Without the copies that fill up a list of series."""
    series, count = request.series, request.extent.num_series
    return series if count is None or count == len(series.y) else take(series, slice(count))


def objective_of(
    model: Model,
    request: Request,
    constraints: Constraints,
    freeze: Freezer,
    double: bool,
    rows: int | None = None,
    like: Objective | None = None,
) -> Objective:
    """`like` is the objective of the same model and constraints on other data."""
    series = own_series(request)
    num_rows = count_scored(series, model._structure.conditioned_rows)
    if not num_rows:
        raise ValueError(_why_no_rows(model, series.gaps))
    padded = request._replace(series=series).padded(rows=rows).series
    # The fit keeps its data, so it needs a copy of whatever is still the caller's own array.
    series = padded if padded.y is not series.y else jax.tree.map(_copied, padded)
    series, inference = cast(to_host((series, request.method)), _DOUBLE) if double else (series, request.method)
    if like is not None and _is_same_kind(series, like.series):
        assert constraints.variance_floor is not None
        space = like.space._measured_on(series, constraints.variance_floor)
        rows_counted = np.asarray(num_rows, space.start.dtype)
        return Objective(space, series, inference, rows_counted, like.penalty, fingerprint=like.fingerprint)
    space = ParameterMap(model, series, **constraints.keywords)
    if not len(space.start):
        raise ValueError("fixed leaves no parameter to fit. Free one, or call log_likelihood.")
    frozen, built = freeze(space._model)
    return Objective(space, series, inference, np.asarray(num_rows, space.start.dtype), frozen, fingerprint=built)


def _copied(leaf: PyTree) -> PyTree:
    return leaf.copy() if isinstance(leaf, np.ndarray) else leaf


def _is_same_kind(series: Series, other: Series) -> bool:
    """Whether a fit holds the same entries on both."""
    kinds = [(one.y.dtype, one.y.shape[:-2], one.states is None) for one in (series, other)]
    return kinds[0] == kinds[1]


def _why_no_rows(model: Model, gaps: bool | None) -> str:
    if gaps and (order := model._structure.conditioned_rows):
        return (
            f"y has no observation that counts: the model starts after {order} complete row(s) in a row, and its gaps "
            "leave none, or nothing after them. For columns of mixed frequency, lower the order, or use a "
            "SwitchingStateSpace, which takes any gaps."
        )
    return "y has no observation that counts: all are missing, conditioned on or in the burn-in. Pass a longer series."
