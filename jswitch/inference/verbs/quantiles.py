"""What the predictive mixture gives beyond its moments: pseudo-residuals and quantiles."""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from jswitch.alerts import warn
from jswitch.compiling import Program
from jswitch.inference.filters.base import Filter
from jswitch.inference.methods.base import Method
from jswitch.inference.predictive import Predictive, predict_ahead, predict_rows
from jswitch.inference.verbs.draws import draw_futures
from jswitch.inference.verbs.request import Request, Use
from jswitch.limits import check_key
from jswitch.models.base import Model
from jswitch.models.parts import DistributionFunction
from jswitch.series.arrays import Numbers, Values, is_traced, namespace, to_numbers
from jswitch.series.data import Series
from jswitch.series.timeline import Ahead

# A fan keeps apart as many recent histories of regimes as these limits allow: on their number, and on all the work.
_MOST_HISTORIES, _MOST_WORK = 32, 2**26
# Mixed into the default key, so that it differs from one that the data was simulated with.
_STREAM = 0x7E51D


def read_levels(levels: Values) -> Float[Numbers, " levels"]:
    values = to_numbers("levels", levels)
    if values.ndim > 1 or not values.size:
        raise ValueError(f"levels has shape {values.shape}. Pass a list of probabilities, such as [0.05, 0.95].")
    if not is_traced(values) and not ((np.asarray(values) > 0) & (np.asarray(values) < 1)).all():
        raise ValueError(f"levels is {values.tolist()}, but each must be between 0 and 1. Divide percentages by 100.")
    return namespace(values).reshape(values, -1)


def residuals_of(request: Request, key: PRNGKeyArray | None) -> tuple[Float[Array, "... T q"], Bool[Array, "..."]]:
    """The pseudo-residuals, and whether they are exact."""
    model, series, shape = request.model, request.series, (*request.shape, *request.series.y.shape[-2:])
    key = None if key is None else check_key(key)
    uniforms = None
    if model._structure.has(DistributionFunction) or model._structure.traits.discrete_columns:
        # The same numbers with more axes would take XLA seconds to compile.
        drawn = _uniforms(key, math.prod(shape), series.y.dtype, effort=series.effort)
        uniforms = (np.asarray(drawn) if series.checked else drawn).reshape(shape)
    if request.model.chain._timed_regimes:
        warn(
            "model has timed entries, whose rows occur because of what they show. A residual takes each row's time as "
            "set beforehand, so these are not normal even under the true model. Compare its forecasts with the data."
        )
    return request.run(_residuals_of_one, per_series=uniforms, use=Use.ONCE, in_tails=True)


def quantiles_of(request: Request, levels: Numbers) -> tuple[Float[Array, "... levels T q"], Bool[Array, "..."]]:
    sizes = len(levels), request.extent.num_steps
    request.check_rows(f"levels has {len(levels):,} entries", math.prod(sizes))
    if not is_traced(levels) and (np.asarray(levels, request.series.y.dtype) == 1).any():
        raise ValueError(
            f"levels has {np.max(levels)}, which is 1 in {request.series.y.dtype}. Ask for a level nearer the middle, "
            "or call jax.config.update('jax_enable_x64', True) first."
        )
    levels = namespace(levels).broadcast_to(levels.astype(request.series.y.dtype), (*request.shape, len(levels)))
    return request.run(_quantiles_of_one, per_series=levels, sizes=sizes, in_tails=True)


def quantiles_ahead(request: Request, future: Ahead, horizon: int, levels: Values) -> Float[Array, "levels H q"]:
    """The quantiles of a forecast's fan. Regimes further back than it keeps apart are merged into one Gaussian."""
    structure, plan = request.model._structure, request.method._plan
    depth, work = plan.depth, request.series.num_steps * structure.numbers_per_row
    if structure.linear and (structure.reads_observations or structure.state_size) and not plan.mix_first:
        while depth < horizon - 1 and 1 < structure.num_labels ** (depth + 1) <= min(
            _MOST_HISTORIES, _MOST_WORK / work
        ):
            depth += 1
    levels = np.asarray(levels, request.series.y.dtype)
    options = {"per_series": (future, levels), "sizes": (len(levels), horizon), "explain": False, "in_tails": True}
    method = request.method._with_depth(depth) if depth > plan.depth else request.method
    return request._replace(method=method).run(_quantiles_ahead_of_one, **options)  # type: ignore[arg-type]


@Program
def _uniforms(key: PRNGKeyArray | None, count: int, dtype: np.dtype) -> Array:
    key = jax.random.fold_in(jax.random.key(0), _STREAM) if key is None else key
    return jax.random.uniform(key, (count,), dtype, minval=jnp.finfo(dtype).eps)


def _on_real_rows(
    find: Callable[[Predictive], Array], title: str, model: Model, series: Series, method: Method
) -> tuple[tuple[Array, Array], Array]:
    model = model._prepared(series.num_steps)

    def work(filter: Filter) -> tuple[Array, Array]:
        laws = predict_rows(filter, series)
        laws.require(DistributionFunction, f"model has no {title}")
        return jnp.where(series.real_rows[:, None], find(laws), jnp.nan), laws.log_likelihood

    values, log_likelihood = method._with_filter(model, series, work)
    return (values, method._is_exact(model, series)), log_likelihood


def _residuals_of_one(model: Model, series: Series, method: Method, uniforms: Array | None) -> tuple[tuple, Array]:
    return _on_real_rows(lambda laws: laws.normal_scores(series.y, uniforms), "pseudo-residuals", model, series, method)


def _quantiles_of_one(model: Model, series: Series, method: Method, levels: Array) -> tuple[tuple, Array]:
    return _on_real_rows(lambda laws: laws.quantiles(levels), "quantiles", model, series, method)


def _quantiles_ahead_of_one(
    model: Model, series: Series, method: Method, ahead_and_levels: tuple[Ahead, Array]
) -> tuple[Array, Array]:
    ahead, levels = ahead_and_levels
    if (keys := method._forecast_keys()) is not None:
        draws, log_likelihood = draw_futures(model, series, method, keys, ahead)
        return jnp.quantile(draws.observations, levels, axis=0), log_likelihood

    def work(filter: Filter) -> tuple[Array, Array]:
        laws = predict_ahead(filter, series, ahead)[0]
        return laws.quantiles(levels), laws.log_likelihood

    return method._with_filter(model._prepared(series.num_steps + ahead.horizon), series, work, gaps=True)
