"""What every verb does around its own work: read the data, pick a method, compile, and explain a failure."""

import dataclasses
import enum
import math
from collections.abc import Callable, Hashable
from types import ModuleType
from typing import NamedTuple, TypeVar, Unpack

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray, PyTree

from jswitch.chains.markov import MarkovChain
from jswitch.compiling import Effort, Program, is_eager, precision
from jswitch.inference.batches import batch_shape, cast, map_series
from jswitch.inference.methods.base import Method, Task
from jswitch.inference.methods.defaults import default_method
from jswitch.inference.rounding import has_noisy_observations, loses_digits, warn_if_beyond_float32
from jswitch.inference.verbs.faults import faults_of_one, refuse_faults
from jswitch.limits import check_key, check_total, is_key
from jswitch.models.base import Model, check_once
from jswitch.models.linear_parts import ignores_past_state
from jswitch.models.mistakes import check_parts
from jswitch.models.parts import Density, LinearForm, StateLaw
from jswitch.problems.risks import is_markov
from jswitch.recursions.scaled import near_underflow
from jswitch.recursions.scans import zero_absent
from jswitch.series.arrays import Numbers, Table, inspectable, is_traced
from jswitch.series.data import Extent, Series, bucket, without_spares
from jswitch.series.keywords import Data
from jswitch.series.layout import NO_LAYOUT
from jswitch.series.names import UNNAMED
from jswitch.series.padding import SHORT, is_small, length_groups, pad, padded_length
from jswitch.series.reading import read
from jswitch.series.scored import check_burn_in, warn_of_lost_rows

# (model, series, method, per_series, *options) -> (result, log-likelihood), for one model and one series.
Work = Callable[..., tuple[PyTree, Array]]
Labelled = TypeVar("Labelled")

_SINGLE = {"float64": np.float32, "int64": np.int32}
# The work, in numbers, that a program with no optimisation does in less time than optimising it takes.
_CHEAP_ONCE = 2**21


class Use(enum.Enum):
    """How often a verb is called on data of one size."""

    ONCE = enum.auto()  # such as a check of a fitted model
    USUAL = enum.auto()
    IN_LOOPS = enum.auto()  # such as a likelihood in the caller's own optimiser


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

    def padded(self, copies: int = 1, others: PyTree = None, rows: int | None = None, passes: int = 1) -> "Request":
        """For a call from Python, the request at one of a few sizes, or at `rows`.

        Its work is done `copies` times at once, and that `passes` times in turn.
        """
        model, series, _, method = self
        if not is_eager() or not all(map(_is_local, jax.tree.leaves((model, series, method, others)))):
            return self
        check_once(model)
        numbers = type(method)._numbers_per_row(method, model) * copies * math.prod(model._structure.batch_shape)
        if rows or not model._grows_with_series:
            series = pad(series, rows or padded_length(series.num_steps, math.prod(series.y.shape[:-2]), numbers))
            if series.batched and series.on_cpu:
                groups = length_groups(np.asarray(series.length), series.num_steps, passes * numbers)
                series = dataclasses.replace(series, length_groups=groups)
        quick = series.on_cpu and is_small(series.y, numbers)
        noisy = model._structure.traits.has_whitened_step and has_noisy_observations(model)
        return self._replace(series=dataclasses.replace(series, checked=True, noisy=noisy, quick=quick))

    def check_rows(self, cause: str, rows: int, numbers_per_row: int | None = None) -> None:
        """Refuse this many rows for each series, if they cannot be held. By default they are those of a draw."""
        numbers = numbers_per_row or 2 + self.model.state_dim + self.model.observation_dim
        check_total(cause, rows * numbers * math.prod(self.shape))

    def round_up(self, count: int) -> int:
        """A horizon or a number of draws, as one of a few sizes."""
        return bucket(max(count, 16)) if self.series.quick and not self.model._grows_with_series else count

    def run(
        self,
        work: Work,
        *options: Hashable,
        per_series: PyTree = None,
        sizes: tuple[int, ...] | None = None,
        may_be_impossible: bool = False,
        explain: bool = True,
        use: Use = Use.USUAL,
        in_tails: bool = False,
    ) -> PyTree:
        """Compile and run the work. Its results are cut to `sizes` after any batch axes: by default to the rows.

        `in_tails` is for small probabilities, which gain from float64.
        """
        model, series, extent, method = self
        double = self._needs_double(per_series) or (in_tails and self._may_widen(per_series))
        if series.checked and not series.quick and _mixes(model, series.y.dtype):
            series = dataclasses.replace(series, mixes=True)
        with precision(double):
            arguments = work, model, series, method, per_series, options, double
            result, log_likelihood = _compiled(*arguments, effort=self._effort(use))
        batch = (
            self.shape if model._structure.batch_shape else () if extent.num_series is None else (extent.num_series,)
        )
        sizes = (*batch, *((extent.num_steps,) if sizes is None else sizes))
        result, log_likelihood = _cut((result, log_likelihood), sizes, on_host=series.checked)
        if explain and not is_traced(log_likelihood):
            self._explain(log_likelihood, may_be_impossible)
        return self.labelled(result)

    def labelled(self, result: Labelled) -> Labelled:
        """A result with the user's names, and with the layout of their table if that can last."""
        names, layout = self.extent.names, self.extent.layout
        if not hasattr(result, "_layout") or (names is UNNAMED and layout is NO_LAYOUT):
            return result
        return dataclasses.replace(result, _names=names, _layout=NO_LAYOUT if is_traced(result) else layout)  # type: ignore[type-var]

    def _effort(self, use: Use) -> Effort:
        """The least, if optimising the program would take longer than all its calls are likely to save."""
        series = self.series
        if use is Use.IN_LOOPS or not (series.checked and series.on_cpu):
            return series.effort
        is_tiny = series.quick and series.y.size <= SHORT * series.y.shape[-1]
        return Effort.LEAST if is_tiny or (use is Use.ONCE and self._work <= _CHEAP_ONCE) else series.effort

    @property
    def _work(self) -> int:
        """About how many numbers a pass over the data takes."""
        return math.prod(self.shape) * self.series.num_steps * self.method._numbers_per_row(self.model)

    def _needs_double(self, per_series: PyTree) -> bool:
        """Float32 can lose a Kalman step or a large count, and on a CPU gains little. Draws keep their streams."""
        if self.series.y.dtype != np.float32:
            return False
        if not self.model._structure.prefers_double:
            return self._may_widen(per_series) and loses_digits(self.model, np.asarray(self.series.y))
        if not self._may_widen(per_series):
            warn_if_beyond_float32(self.model)
        return self._may_widen(per_series)

    def _may_widen(self, per_series: PyTree) -> bool:
        has_keys = any(map(is_key, jax.tree.leaves((self.method, per_series))))
        return self.series.y.dtype == np.float32 and self.series.checked and self.series.on_cpu and not has_keys

    def _explain(self, log_likelihood: Array, may_be_impossible: bool) -> None:
        xp, values = inspectable(log_likelihood)
        if xp is np and np.isfinite(values).all():
            return
        if self.model._structure.nonlinear and self.series.checked and not xp.isfinite(values).all():
            with self.extent.layout.errors_with_ids():
                refuse_faults(self.model, self.run(faults_of_one, explain=False, use=Use.ONCE))
        with jax.ensure_compile_time_eval():
            if not xp.isfinite(values).all():
                self._refuse(xp, values, may_be_impossible)

    def _refuse(self, xp: ModuleType, values: Numbers, may_be_impossible: bool) -> None:
        self.model._check_values()
        _check_state_law(self.model)
        where = f" in {self.extent.layout.title(int(xp.argmin(xp.isfinite(values))))}" if values.ndim == 1 else ""
        if (xp.isnan(values) | (values == np.inf)).any():
            _check_whole_rows(self.model, self.series)
            raise ValueError(
                f"y has no defined likelihood{where}: the model's density is NaN or infinite at some row. Check that "
                "every value is in its support, that each row is whole or all NaN, and that the state has not "
                "overflowed."
            )
        if not may_be_impossible:
            raise ValueError(
                f"y is impossible under this model{where}, so it has no posterior. Check that known regimes need no "
                "move of probability zero, that every value is in the density's support, and that noise reaches all "
                "that is seen." + self.model.chain._advice_if_impossible
            )


def _mixes(model: Model, dtype: np.dtype) -> bool:
    """Whether the chain's values spare the program its guard against underflow, and the fallback behind that."""
    if type(model.chain) is not MarkovChain or model._structure.varies_with_time:
        return False
    return bool(np.asarray(model.chain.transition).min() >= near_underflow(dtype))


def _check_whole_rows(model: Model, series: Series) -> None:
    structure = model._structure
    if structure.linear or structure.takes_gaps or not structure.has(Density) or is_traced(series):
        return
    xp, y = inspectable(series.y)
    if (xp.isnan(y).any(-1) & ~xp.isnan(y).all(-1) & series.real_rows).any():
        raise ValueError(
            f"y has a row that is partly missing, which the density of this {structure.name} cannot take. Make each "
            "row whole or all NaN; or in a class of your own, give a Density with takes_gaps=True."
        )


def _check_state_law(model: Model) -> None:
    """A linear form in which y reads the past state contradicts a `StateLaw`, and makes the density NaN."""
    structure = model._structure
    if not (structure.linear and structure.has(StateLaw)) or model.batch_shape or is_traced(model):
        return
    if not ignores_past_state(model._prepared(2)._at(jnp.zeros((), int))._part(LinearForm).step(), structure):
        raise ValueError(
            f"model lets y depend on the previous x, but {structure.name} gives a StateLaw, which is only for a model "
            "that does not. Remove that part, and Collapse() will serve it."
        )


def prepare(
    model: Model,
    y: Table,
    method: Method | None,
    task: Task | None = None,
    *,
    of_y_alone: bool = False,
    looks_back: bool = False,
    burn_in: int = 0,
    **data: Unpack[Data],
) -> Request:
    """Read and check a verb's arguments, and choose its method.

    With `of_y_alone`, the verb says nothing of the state, so that the model may leave it out. With `looks_back`,
    it asks about earlier rows given later ones.
    """
    model = resolved(model)
    if hasattr(y, "num_steps") and hasattr(y, "log_likelihood"):
        raise TypeError("y is a LiveFilter, which only forecast and smooth_recent take. Pass the series itself.")
    series, extent = read(y, model._expected, **data)
    if burn_in := check_burn_in(burn_in, extent.num_steps):
        series = dataclasses.replace(series, burn_in=burn_in)
    with extent.layout.errors_with_ids():
        type(model)._check_data(model, series, extent.names)  # through the class, as `Component` explains
    if series.elapsed is not None:
        model.chain._check_data(series)
    if model._structure.batch_shape:
        series = without_spares(series, extent)
    if of_y_alone and series.states is None:
        model = model._observed_part
    check_span(model, extent.num_steps)
    method = choose_method(method, model, series, looks_back)
    type(method)._check(method, model, series)
    if task is not None:
        method._require(task)
    warn_of_lost_rows(series, model._structure.conditioned_rows)
    return Request(model, series, extent, method)


def choose_method(method: Method | None, model: Model, series: Series, looks_back: bool = False) -> Method:
    if isinstance(method, type) and issubclass(method, Method):
        raise TypeError(f"method is the class {method.__name__}. Add the parentheses: {method.__name__}().")
    if method is not None and not isinstance(method, Method):
        raise TypeError(f"method must be an inference method such as Exact() or Collapse(), not {method!r}.")
    return default_method(model, series, looks_back) if method is None else method


def check_free_to_move(argument: str, method: Method | None, model: Model, series: Series) -> None:
    """A model that is exact only for its present values would not stay so in a fit, or under a sampler."""
    structure = model._structure
    if method is None or method._plan.may_approximate or model._resolved is not model or structure.is_memoryless:
        return
    if not is_markov(model, series) and structure.num_labels > 1 and not series.all_labelled:
        raise ValueError(
            f"{argument} is {method._name}, but with unknown regimes a {structure.name} is exact only for special "
            "values, which any step would leave. Use MemorylessSwitching, which keeps them, or Collapse()."
        )


def check_model(model: object) -> None:
    if isinstance(model, type):
        raise TypeError(f"model is the class {model.__name__}. Build one, with its constructor or its from_data.")
    if not isinstance(model, Model):
        hint = "Pass fit.model" if hasattr(model, "converged") else "The model comes first, then the data"
        raise TypeError(f"model must be a jswitch model, not {type(model).__name__}. {hint}.")


def resolved(model: Model) -> Model:
    """The model that a verb runs."""
    check_model(model)
    model = model._resolved
    check_parts(model)
    return model


def check_span(model: Model, num_steps: int) -> None:
    for entry in model._resolved._declared() if model._structure.varies_with_time else ():
        if entry.varies and (rows := entry.value.values.shape[len(model.batch_shape)]) < num_steps:
            raise ValueError(
                f"{entry.name} is a PerStep of {rows} rows, but {num_steps} are needed. Give it one for each."
            )


def _is_local(leaf: object) -> bool:
    """Whether a leaf can go through the host and back with no change of place."""
    if not isinstance(leaf, jax.Array):
        return True
    return not isinstance(leaf, jax.core.Tracer) and (not leaf.committed or leaf.devices() == {jax.local_devices()[0]})


def _cut(results: PyTree, sizes: tuple[int, ...], on_host: bool) -> PyTree:
    """Cut the leading axes of each array. On the device, each new size would compile a slice."""
    leaves, structure = jax.tree.flatten(results)
    places = [i for i, leaf in enumerate(leaves) if any(map(int.__lt__, sizes, leaf.shape))]
    if not places:
        return results
    parts = [
        (np.asarray(leaves[i]) if on_host else leaves[i])[tuple(map(slice, sizes[: leaves[i].ndim]))] for i in places
    ]
    for place, part in zip(places, jax.device_put(parts) if on_host else parts, strict=True):
        leaves[place] = part
    return jax.tree.unflatten(structure, leaves)


@Program
def _compiled(
    work: Work, model: Model, series: Series, method: Method, per_series: PyTree, options: tuple, double: bool
) -> PyTree:
    def one(model: Model, series: Series, per_series: PyTree, method: Method) -> PyTree:
        return work(model, series, method, per_series, *options)

    if not double:
        return map_series(one, model, series, per_series, method)
    series, per_series, method = cast((series, per_series, method), np.dtype(np.float64))
    results = map_series(one, model, series, per_series, method)
    return jax.tree.map(lambda leaf: leaf.astype(_SINGLE.get(leaf.dtype.name, leaf.dtype)), results)


def if_valid(model: Model, series: Series, log_likelihood: Array) -> Array:
    """Traced parameters cannot be refused, so one that is out of range makes the data impossible."""
    return log_likelihood if series.checked else jnp.where(model._is_valid(), log_likelihood, -jnp.inf)


def blank_padding(result: PyTree, series: Series) -> PyTree:
    return zero_absent(result, None if series.length is None else series.real_rows)
