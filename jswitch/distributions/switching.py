"""A model as a distribution over whole series."""

import copy
import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, Self, Unpack

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PRNGKeyArray, PyTree
from numpyro.distributions import Distribution, MaskedDistribution, constraints

from jswitch.alerts import warn
from jswitch.compiling import Program
from jswitch.distributions.supports import RealOrMissing
from jswitch.inference.methods.base import Method
from jswitch.inference.methods.exact import Exact
from jswitch.inference.results import Posterior
from jswitch.inference.verbs import draws, posteriors
from jswitch.inference.verbs.request import Request, check_model, check_span, prepare
from jswitch.limits import check_count, check_total
from jswitch.models.base import Model
from jswitch.problems.risks import is_markov, may_be_memoryless
from jswitch.series.arrays import Numbers, Values, is_traced
from jswitch.series.categories import Factor
from jswitch.series.clocks import check_order, clock_of_times
from jswitch.series.groups import Grouping
from jswitch.series.keywords import Data, Dates, as_keywords
from jswitch.series.labels import numbered
from jswitch.series.matching import matched, names_in
from jswitch.series.scored import check_burn_in
from jswitch.series.spacing import Spacing
from jswitch.series.tables import Labels
from jswitch.series.times import Elapsed

# How many last axes of each argument belong to one series.
_RANKS = {"y": 2, "inputs": 2, "states": 2, "history": 2, "regimes": 1, "auxiliary": 1, "lengths": 0}
_RANKS |= {"elapsed": 1, "last_time": 0}
_DATA = ("inputs", "regimes", "auxiliary", "states", "lengths", "elapsed")
ARRAYS = (*_DATA, "history", "last_time")


class Switching(Distribution):
    """The law of a whole series under a model, with regimes and state summed out. Its event shape is `(T, q)`.

    `log_prob` is `js.log_likelihood`: NaN is a missing value, and the density is joint with any known regimes and
    recorded states. A parameter out of range gives `-inf`. If the density is an approximation that `method` did not
    ask for, it warns. Leading axes of the model, from `jax.vmap` over its constructor, and of any argument are batch
    axes, which broadcast. Its `support` is every `(T, q)` array of real numbers and NaN.

    Args:
        model: A model, or a batch of them.
        num_steps: T.
        inputs: `(..., T, n)`.
        regimes: `(..., T)` known labels, with -1 where unknown. `sample` draws y given them.
        auxiliary: `(..., T)` known auxiliary states, likewise.
        states: `(..., T, m)` recorded states. `sample` cannot condition on them.
        lengths: The number of real rows of each series. `log_prob` ignores the others, and `sample` makes them NaN.
        times: `(..., T)` dates or numbers, for a model that reads the time between rows.
        history: The first rows of a draw, as in `js.sample`. `log_prob` takes them from its own argument.
        method: The inference method, as in `js.log_likelihood`.
        burn_in: How many first rows `log_prob` conditions on, and leaves out. `sample` draws them too.

    Example:
        >>> hmm = js.SwitchingAutoregression(js.MarkovChain(np.full((2, 2), 0.5)), mean=[[0], [4]], noise_cov=[[1]])
        >>> law = js.distributions.Switching(hmm, 3)
        >>> law.event_shape, round(float(law.log_prob(np.array([0.0, np.nan, 4.0]))), 3)
        ((3, 1), -3.224)
    """

    support = constraints.independent(RealOrMissing(), 2)
    pytree_data_fields = ("model", *ARRAYS, "method")
    pytree_aux_fields = ("burn_in",)

    def __init__(
        self,
        model: Model,
        num_steps: int,
        *,
        inputs: Values | None = None,
        regimes: Values | None = None,
        auxiliary: Values | None = None,
        states: Values | None = None,
        lengths: Values | None = None,
        times: Dates | None = None,
        history: Values | None = None,
        method: Method | None = None,
        burn_in: int = 0,
    ) -> None:
        check_model(model)
        if isinstance(num_steps, list | tuple) or getattr(num_steps, "ndim", 0) > 0:
            raise TypeError("num_steps is an array, not a number of rows. Pass len(y), and the data in sample's obs=.")
        num_steps = check_count("num_steps", num_steps)
        check_span(model, num_steps)
        self.burn_in = check_burn_in(burn_in, num_steps)
        given = {"inputs": inputs, "states": states} | ({} if regimes is None else {"regimes": regimes})
        names = names_in(given, model._names, model.num_regimes, is_start=False)
        self.model, self.method = model if names is model._names else model._named(names), method
        self.inputs = _read(
            "inputs", inputs, num_steps, model.input_dim, names=names.inputs, factors=names.factors_of("inputs")
        )
        self.regimes = _read("regimes", regimes, num_steps, names=names.regimes)
        self.auxiliary = _read("auxiliary", auxiliary, num_steps)
        self.states = _read("states", states, num_steps, model.state_dim, names=names.states)
        self.lengths = _read("lengths", lengths)
        self.elapsed, self.last_time = _read_times(times, self.lengths, num_steps, model._expected.spacing)
        self.history = _read("history", history, model._structure.history_rows, model.observation_dim, names=names.y)
        shapes = {"model": model.batch_shape} | _leads(self._given(*ARRAYS))
        super().__init__(_broadcast(shapes), (num_steps, model.observation_dim))

    @property
    def has_rsample(self) -> bool:
        return False

    def expand(self, batch_shape: Sequence[int]) -> Self:
        """The same law with more batch axes. Unlike NumPyro's own wrapper, it keeps this class's methods."""
        expanded = copy.copy(self)
        Distribution.__init__(expanded, super().expand(batch_shape).batch_shape, self.event_shape)
        return expanded

    def mask(self, mask: Values) -> Distribution:
        """Leave out whole series. To leave out rows, set them to NaN."""
        shape, (num_steps, size) = np.shape(mask), self.event_shape
        over_rows = shape[-1:] == (num_steps,) or shape[-2:] == (num_steps, size)
        if over_rows and num_steps > 1 and shape != self.batch_shape[-len(shape) :]:
            warn(
                f"A mask of shape {shape} is being put on a Switching of {num_steps} rows. A mask leaves out whole "
                "series, so one over rows would count the series once for each. To leave out rows, set them to NaN."
            )
        return self if mask is True else _MaskedSwitching(self, mask)  # type: ignore[arg-type]

    def log_prob(self, value: Values, intermediates: object = None) -> Float[Array, "..."]:
        """The log-density of each series in `value`, which is `(..., T, q)`, or `(T,)` for one scalar series."""
        self._warn_if_repeated(value)
        return self._apply(functools.partial(_log_prob, burn_in=self.burn_in), value)

    def is_exact(self, value: Values) -> Bool[Array, "..."]:
        """Whether `log_prob(value)` involves no approximation, for each series. It depends on where the gaps are."""
        return self._apply(filter_of_y, value).exact

    def sample(self, key: PRNGKeyArray | None, sample_shape: tuple[int, ...] = ()) -> Float[Array, "... T q"]:
        """Draws of y, of shape `sample_shape + batch_shape + (T, q)`."""
        if self.states is not None:
            raise ValueError("states was given, and y cannot be drawn given them. To simulate, pass states=None.")
        if key is None:
            raise ValueError("key is missing. Pass one, or run the program under numpyro.handlers.seed.")
        shape, num_steps = (*sample_shape, *self.batch_shape), self.event_shape[0]
        check_total(f"sample_shape is {sample_shape}", math.prod(shape + self.event_shape))
        given = self._given("inputs", "regimes", "auxiliary", "history", "elapsed")
        per_series = {name: _flatten(given[name], lead, shape) for name, lead in _leads(given).items() if lead}
        method = None if self.method is None else Exact(max_size=self.method._plan.max_size)

        def one(key: PRNGKeyArray, model: Model, per_series: dict[str, Numbers]) -> Array:
            return draws.sample(model, key, num_steps, **as_keywords(given | per_series), method=method).observations

        keys, axis = jax.random.split(key, math.prod(shape)), 0 if self.model.batch_shape else None
        y = jax.vmap(one, (0, axis, 0))(keys, self._models(shape), per_series).reshape(shape + self.event_shape)
        if self.lengths is None:
            return y
        lengths = jnp.broadcast_to(self.lengths, shape)[..., None, None]
        return jnp.where(jnp.broadcast_to(jnp.arange(num_steps)[:, None], y.shape) < lengths, y, jnp.nan)

    def _warn_if_repeated(self, value: Values) -> None:
        """A plate over time expands the batch, and NumPyro then adds up a copy of the whole density for each row."""
        num_steps = self.event_shape[0]
        if num_steps == 1 or num_steps not in self.batch_shape or self.model.batch_shape:
            return
        if not any(_leads({"y": self._read_value(value)} | self._given(*_DATA)).values()):
            warn(
                f"value is one series, but this Switching has a batch axis of its length, {num_steps}, so its "
                f"likelihood counts {num_steps} times. Switching covers the whole series: remove the plate over time."
            )

    def _read_value(self, value: Values) -> Numbers:
        expected = self.model._expected
        names = names_in({"y": value}, expected.names, None, False, expected.takes_text)
        return _read("value", value, *self.event_shape, names=names.y, factors=names.factors_of("y"))

    def _given(self, *names: str) -> dict[str, Numbers]:
        return {name: getattr(self, name) for name in names if getattr(self, name) is not None}

    def _models(self, shape: tuple[int, ...]) -> Model:
        lead = self.model.batch_shape
        return jax.tree.map(lambda leaf: _flatten(leaf, lead, shape), self.model) if lead else self.model

    def _apply(self, verb: Callable[..., PyTree], value: Values) -> PyTree:
        """`verb(model, y, **data)`, which takes one batch axis, over any number of them."""
        data = {"y": self._read_value(value)} | self._given(*_DATA)
        leads = _leads(data)
        shape = _broadcast({"the distribution": self.batch_shape, "model": self.model.batch_shape} | leads)
        # Axes that only `expand` has added would repeat the same work.
        needed = _broadcast({"model": self.model.batch_shape} | leads)
        if any(leads.values()):
            data = {name: _flatten(data[name], lead, needed) for name, lead in leads.items()}
        result = verb(self._models(needed), data.pop("y"), **as_keywords(data), method=self.method)

        def restore(leaf: Array) -> Array:
            core = leaf.shape[bool(needed) :]
            return jnp.broadcast_to(leaf.reshape(needed + core), shape + core)

        return jax.tree.map(restore, result)


class _MaskedSwitching(MaskedDistribution):
    """NumPyro's mask picks among values of the event's own shape, so a `(T,)` value or a frame is read first."""

    def log_prob(self, value: Values, intermediates: object = None) -> Float[Array, "..."]:
        law = layers_of(self)[-1]
        assert isinstance(law, Switching)
        return super().log_prob(law._read_value(value))

    def mask(self, mask: Values) -> Distribution:
        return self if mask is True else _MaskedSwitching(self, mask)  # type: ignore[arg-type]


def layers_of(law: Distribution) -> list[Distribution]:
    """A distribution and all that it wraps, from the outside in."""
    return [law, *(layers_of(law.base_dist) if hasattr(law, "base_dist") else ())]


def filter_of_y(model: Model, y: Numbers, method: Method | None, **data: Unpack[Data]) -> Posterior:
    """The filter behind the likelihood, which may leave out a state that was not recorded."""
    model = model._resolved
    return posteriors.filter(model._observed_part if data.get("states") is None else model, y, method=method, **data)


def _read(
    name: str, value: Values | None, *core: int, names: Labels | None = None, factors: Sequence[Factor] = ()
) -> Any:
    if value is None:
        return None
    check_order(name, value if core else None, is_even=False)
    array = numbered(name, value, names) if name == "regimes" else matched(name, value, names, factors)
    if 0 in core:
        raise ValueError(f"{name} was given, but this model takes none. Drop {name}=.")
    with jax.ensure_compile_time_eval():
        array = array[:, None] if array.ndim == 1 and core[1:] == (1,) else array
    if core and array.shape[-len(core) :] != core:
        wanted = ", ".join(map(str, core))
        hint = f" For a batch of scalar series, pass {name}[..., None]." if (*array.shape[-1:], 1) == core else ""
        raise ValueError(
            f"{name} has shape {np.shape(value)}, but must be (..., {wanted}). Put any batch axes first, and check "
            f"num_steps.{hint}"
        )
    return array


def _read_times(times: Dates | None, lengths: Numbers | None, num_steps: int, spacing: Spacing) -> tuple[Any, Any]:
    """The time since the row before, which unlike a date keeps its digits in float32; and that of the last row."""
    if times is None:
        return None, None
    if isinstance(times, Elapsed):
        return (_read("times", times.gaps, num_steps), times.last) if spacing is Spacing.READ else (None, None)
    shape = np.shape(times) or (len(times),)  # type: ignore[arg-type]
    if shape[-1:] != (num_steps,):
        raise ValueError(f"times has shape {shape}, but must be (..., {num_steps}). Give each row its time.")
    is_padded = lengths is not None and not is_traced(lengths) and len(shape) > 1
    own = np.broadcast_to(lengths if is_padded else num_steps, shape[:-1])  # type: ignore[arg-type]
    rows, flat = Grouping.end_to_end(own), times if len(shape) <= 2 else times.reshape(-1, num_steps)  # type: ignore[union-attr]
    clock, is_read = clock_of_times(flat, rows, (own.size, num_steps), spacing, lengths is None or is_padded)
    if not is_read:
        return None, None
    last = clock.last.as_numbers().reshape(shape[:-1])
    return rows.stacked(clock.elapsed, own.size, num_steps).reshape(shape), last


def _leads(data: dict[str, Numbers]) -> dict[str, tuple[int, ...]]:
    return {name: array.shape[: array.ndim - _RANKS[name]] for name, array in data.items()}


def _broadcast(shapes: dict[str, tuple[int, ...]]) -> tuple[int, ...]:
    try:
        return np.broadcast_shapes(*shapes.values())
    except ValueError as error:
        listed = ", ".join(f"{name} has {shape}" for name, shape in shapes.items() if shape)
        raise ValueError(
            f"The batch shapes do not broadcast: {listed}. Give each one entry a series; in a plate that subsamples, "
            "index each with the plate's indices."
        ) from error


def _flatten(array: Numbers, lead: tuple[int, ...], shape: tuple[int, ...]) -> Numbers:
    """Broadcast the leading axes to `shape`, and merge them. Concrete data stays so, and compiles one branch."""
    if len(shape) == 1 and lead == shape:
        return array
    core, xp = array.shape[len(lead) :], jnp if is_traced(array) else np
    return xp.broadcast_to(array, shape + core).reshape(math.prod(shape), *core)


def _log_prob(model: Model, y: Numbers, method: Method | None, burn_in: int, **data: Unpack[Data]) -> Array:
    request = prepare(model, y, method, of_y_alone=True, burn_in=burn_in, **data)
    if (method is None or not method._plan.may_approximate) and (cause := _why_approximate(request)):
        whose, remedy = ("Collapse()'s", "Pass method=js.Collapse() to accept that")
        if request.model._structure.markov and not request.model._structure.linear:
            whose, remedy = "an", "Drop those rows if they are days with no trading"
        warn(
            f"The density of this Switching is {whose} approximation, because {cause}. A posterior built on it is "
            f"approximate too. {remedy}."
        )
    return _guarded(request, None if request.model is model else model)


def _why_approximate(request: Request) -> str | None:
    """What can be told before any parameter has a value."""
    model, series, structure = request.model, request.series, request.model._structure
    if structure.has_gates and series.states is None:
        return "its moves depend on its hidden state"
    if structure.is_gaussian_given_regimes and (structure.num_labels == 1 or series.all_labelled is not False):
        return None
    if not is_markov(model, series) and not _is_memoryless(request):
        return f"the observations of a {type(model).__name__} depend on its hidden state"
    if not (series.gaps and (structure.linear or structure.takes_gaps)) or is_traced(
        (series.y, series.states, series.length)
    ):
        return None
    present = series.real_rows
    read = [series.y] * structure.reads_observations + [series.states] * (not structure.markov)
    missing = np.any([np.isnan(values).any(-1) for values in read if values is not None], 0) & present
    seen = ~np.isnan(series.y).all(-1) & present
    if structure.conditioned_rows:
        missing &= np.logical_or.accumulate(~missing, -1)
    if (np.logical_or.accumulate(missing, -1)[..., :-1] & seen[..., 1:]).any():
        return "later rows depend on values that are missing"
    return None


def _is_memoryless(request: Request) -> bool:
    """Traced values are taken on trust only where the method refuses to approximate."""
    is_known = request.model._structure.is_memoryless or not is_traced(request.model)
    return (is_known or not request.method._plan.may_approximate) and may_be_memoryless(request.model)


@Program
def _guarded(request: Request, whole: Model | None) -> Array:
    """Traced, a verb refuses no parameter. `whole` is the model, if the request has only a part of it."""
    value = request.run(posteriors.likelihood_of_one, may_be_impossible=True)
    valid = jnp.isfinite(value)
    if whole is not None:
        valid &= jax.vmap(lambda model: model._is_valid())(whole) if whole.batch_shape else whole._is_valid()
    return jnp.where(valid, value, -jnp.inf)
