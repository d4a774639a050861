"""What every verb does around its own work: read the data, pick a method, compile, and explain a failure."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray, PyTree

from jswitch.inference.batches import batch_shape, map_series
from jswitch.inference.exact import default_method
from jswitch.inference.method import Method
from jswitch.limits import check_key
from jswitch.models.base import Model
from jswitch.parameters import PerStep
from jswitch.recursions.scans import take
from jswitch.series.arrays import inspectable, is_traced
from jswitch.series.reading import Extent, Series, read

# (model, series, method, own, *options) -> (result, log-likelihood), for one model and one series.
Work = Callable[..., tuple[PyTree, Array]]


class Request(NamedTuple):
    model: Model
    series: Series
    extent: Extent
    method: Method

    @property
    def shape(self) -> tuple[int, ...]:
        return batch_shape(self.model, self.series)

    def keys(self, key: PRNGKeyArray) -> PRNGKeyArray:
        """One key for each series."""
        key, shape = check_key(key), self.shape
        return jax.random.split(key, math.prod(shape)).reshape(shape) if shape else key

    def run(self, work: Work, *options: Any, own: PyTree = None, may_be_impossible: bool = False) -> PyTree:
        result, log_likelihood = _compiled(work, self.model, self.series, self.method, own, options)
        if self.extent.num_series is not None and self.extent.num_series != len(self.series.y):
            result, log_likelihood = take((result, log_likelihood), slice(self.extent.num_series))
        if not is_traced(log_likelihood):
            with jax.ensure_compile_time_eval():
                self._explain(log_likelihood, may_be_impossible)
        return result

    def rows(self, result: PyTree, sample_axes: int = 0) -> PyTree:
        """Cut a result back to the rows that the user gave."""
        if self.extent.num_steps == self.series.num_steps:
            return result
        axis = len(self.shape) + sample_axes
        index = (slice(None),) * axis + (slice(self.extent.num_steps),)
        return jax.tree.map(lambda leaf: leaf[index] if leaf.ndim > axis else leaf, result)

    def _explain(self, log_likelihood: Array, may_be_impossible: bool) -> None:
        xp, values = inspectable(log_likelihood)
        if xp.isfinite(values).all():
            return
        self.model._check_values()
        where = f" in series {int(xp.argmin(xp.isfinite(values)))}" if values.ndim == 1 else ""
        if (xp.isnan(values) | (values == np.inf)).any():
            raise ValueError(
                f"y has no defined likelihood{where}: the model's density is NaN or infinite at some row. Check that "
                "every value is in its support, that each row is whole or all NaN, and that the state has not "
                "overflowed."
            )
        if not may_be_impossible:
            raise ValueError(
                f"y is impossible under this model{where}, so it has no posterior. Check that known regimes need no "
                "move of probability zero, that every value is in the density's support, and that noise reaches all "
                "that is seen."
            )


def prepare(model: Model, y: Any, method: Method | None, *, of_y_alone: bool = False, **data: Any) -> Request:
    """With `of_y_alone`, the verb says nothing of the state, so that the model may leave it out."""
    check_model(model)
    series, extent = read(y, model._expected(), **data)
    if model.batch_shape and extent.num_series is not None:
        series = take(series, slice(extent.num_series))
    if of_y_alone and series.states is None:
        model = model._observed_part
    check_span(model, extent.num_steps)
    method = choose_method(method, model, series)
    method._check(model, series)
    return Request(model, series, extent, method)


def choose_method(method: Any, model: Model, series: Series) -> Method:
    if isinstance(method, type) and issubclass(method, Method):
        raise TypeError(f"method is the class {method.__name__}. Add the parentheses: {method.__name__}().")
    if method is not None and not isinstance(method, Method):
        raise TypeError(f"method must be an inference method such as Exact() or Collapse(), not {method!r}.")
    return default_method(model, series) if method is None else method


def check_model(model: Any) -> None:
    if isinstance(model, type):
        raise TypeError(f"model is the class {model.__name__}. Build one, with its constructor or its from_data.")
    if not isinstance(model, Model):
        hint = "Pass fit.model" if hasattr(model, "converged") else "The model comes first, then the data"
        raise TypeError(f"model must be a jswitch model, not {type(model).__name__}. {hint}.")


def check_span(model: Model, num_steps: int) -> None:
    for entry in model._declared():
        if isinstance(entry.value, PerStep) and (rows := entry.value.values.shape[len(model.batch_shape)]) < num_steps:
            raise ValueError(
                f"{entry.name} is a PerStep of {rows} rows, but {num_steps} are needed. Give it one for each."
            )


@eqx.filter_jit
def _compiled(work: Work, model: Model, series: Series, method: Method, own: PyTree, options: tuple) -> PyTree:
    def one(model: Model, series: Series, own: PyTree, method: Method) -> PyTree:
        return work(model, series, method, own, *options)

    return map_series(one, model, series, own, method)


def if_valid(model: Model, log_likelihood: Array) -> Array:
    """Traced parameters cannot be refused, so one that is out of range makes the data impossible."""
    return jnp.where(model._is_valid(), log_likelihood, -jnp.inf)


def blank_padding(result: PyTree, series: Series) -> PyTree:
    if series.length is None:
        return result

    def blank(leaf: Array) -> Array:
        return jnp.where(series.present.reshape(-1, *[1] * (leaf.ndim - 1)), leaf, 0) if leaf.ndim else leaf

    return jax.tree.map(blank, result)
