"""From a user's request to the objective of a fit: its own copy of the data, at the precision that it needs."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from jswitch.compiling import precision
from jswitch.inference.batches import cast
from jswitch.inference.verbs.request import Request
from jswitch.learning.freedom.holds import Constraints, learnable_entries
from jswitch.learning.freedom.parameter_map import ParameterMap
from jswitch.learning.methods.base import FitMethod
from jswitch.learning.objective import Objective
from jswitch.learning.penalties import Freezer, Penalty
from jswitch.models.base import Model
from jswitch.models.parts import Density
from jswitch.series.arrays import to_host
from jswitch.series.data import Series, without_spares
from jswitch.series.scales import RANGE_REMEDY
from jswitch.series.scored import count_scored

_DOUBLE = np.dtype(np.float64)
_FEWEST_PASSES = 64  # that a fit is expected to make over its data


def needs_double(model: Model, request: Request, penalty: Penalty | None, method: FitMethod | None) -> bool:
    """Whether to fit float32 data in float64.

    On a CPU float64 costs little, and float32 cannot find a maximum, or its curvature, on trending data.
    """
    if request.series.y.dtype == _DOUBLE or request.series.sharding is not None or not request.series.on_cpu:
        return False
    if method is not None and not method._seeks_precision:
        return False

    def own_code(model: Model) -> tuple:
        model = model._resolved
        now, table = model._at(jnp.zeros((), int)), None
        if model._structure.has(Density) and not model._structure.linear:
            table = now._part(Density).log_density(now._summarized(now._blank_row(), None, first=True))
        return table, None if penalty is None else penalty(model)

    # The user's own functions may be written for float32 alone.
    with precision(True):
        try:
            eqx.filter_eval_shape(own_code, cast(jax.device_get(model), _DOUBLE))
        except TypeError:
            return False
    return True


def narrowed(model: Model, dtype: np.dtype) -> Model:
    """A fitted model at the data's precision, which is still valid there."""
    model = to_host(model)
    wider = [entry for entry in learnable_entries(model) if entry.value.dtype != dtype]
    kept_valid = {entry.name: entry.kind.safe_to_round(entry, dtype) for entry in wider}
    with np.errstate(over="ignore"):
        rounded = cast(model._with(kept_valid), dtype)
    for entry in learnable_entries(rounded):
        if not (np.isfinite(entry.value) | entry.kind.starts_on_edge(entry)).all():
            raise ValueError(f"The fitted {entry.name} is too large for {dtype}. {RANGE_REMEDY}.")
    return jax.device_put(rounded)


def own_series(request: Request) -> Series:
    return without_spares(request.series, request.extent)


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
    padded = request._replace(series=series).padded(rows=rows, passes=_FEWEST_PASSES).series
    # The fit keeps its data, so it needs a copy of whatever is still the caller's own array.
    series = padded if padded.y is not series.y else jax.tree.map(_copied, padded)
    series, inference = cast(to_host((series, request.method)), _DOUBLE) if double else (series, request.method)
    if like is not None and _is_same_kind(series, like.series):
        assert constraints.variance_floor is not None
        space = like.space._measured_on(series, constraints.variance_floor)
        rows_counted = np.asarray(num_rows, space.start.dtype)
        return Objective(space, series, inference, rows_counted, like.penalty)
    space = ParameterMap(model, series, **constraints.keywords)
    if not len(space.start):
        raise ValueError("fixed leaves no parameter to fit. Free one, or call log_likelihood.")
    return Objective(space, series, inference, np.asarray(num_rows, space.start.dtype), freeze(space._model))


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
