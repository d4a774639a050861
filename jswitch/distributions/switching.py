"""A model as a distribution over whole series."""

import copy
import math
import warnings
from collections.abc import Callable, Sequence
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PRNGKeyArray, PyTree
from numpyro.distributions import Distribution, constraints

from jswitch.distributions.supports import RealOrMissing
from jswitch.inference import draws, verbs
from jswitch.inference.exact import Exact, is_markov
from jswitch.inference.method import Method
from jswitch.inference.request import Request, check_model, check_span, prepare
from jswitch.inference.results import Posterior
from jswitch.limits import check_count
from jswitch.models.base import Model
from jswitch.series.arrays import Numbers, is_traced, to_numbers

# How many last axes of each argument belong to one series.
_RANKS = {"y": 2, "inputs": 2, "states": 2, "history": 2, "regimes": 1, "auxiliary": 1, "lengths": 0}
_DATA = ("inputs", "regimes", "auxiliary", "states", "lengths")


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
        history: The first rows of a draw, as in `js.sample`. `log_prob` takes them from its own argument.
        method: The inference method, as in `js.log_likelihood`.

    Example:
        >>> hmm = js.SwitchingAutoregression(js.MarkovChain(np.full((2, 2), 0.5)), mean=[[0], [4]], noise_cov=[[1]])
        >>> law = js.distributions.Switching(hmm, 3)
        >>> law.event_shape, round(float(law.log_prob(np.array([0.0, np.nan, 4.0]))), 3)
        ((3, 1), -3.224)
    """

    support = constraints.independent(RealOrMissing(), 2)
    pytree_data_fields = ("model", *_DATA, "history", "method")

    def __init__(
        self,
        model: Model,
        num_steps: int,
        *,
        inputs: Any = None,
        regimes: Any = None,
        auxiliary: Any = None,
        states: Any = None,
        lengths: Any = None,
        history: Any = None,
        method: Method | None = None,
    ) -> None:
        check_model(model)
        if isinstance(num_steps, list | tuple) or getattr(num_steps, "ndim", 0) > 0:
            raise TypeError("num_steps is an array, not a number of rows. Pass len(y), and the data in sample's obs=.")
        num_steps = check_count("num_steps", num_steps)
        check_span(model, num_steps)
        self.model, self.method = model, method
        self.inputs = _read("inputs", inputs, num_steps, model.input_dim)
        self.regimes = _read("regimes", regimes, num_steps)
        self.auxiliary = _read("auxiliary", auxiliary, num_steps)
        self.states = _read("states", states, num_steps, model.state_dim)
        self.lengths = _read("lengths", lengths)
        self.history = _read("history", history, model._history_rows, model.observation_dim)
        shapes = {"model": model.batch_shape} | _leads(self._given(*_DATA, "history"))
        super().__init__(_broadcast(shapes), (num_steps, model.observation_dim))

    @property
    def has_rsample(self) -> bool:
        return False

    def expand(self, batch_shape: Sequence[int]) -> Self:
        """The same law with more batch axes. Unlike NumPyro's own wrapper, it keeps this class's methods."""
        expanded = copy.copy(self)
        expanded._batch_shape = super().expand(batch_shape).batch_shape
        return expanded

    def log_prob(self, value: Any, intermediates: Any = None) -> Float[Array, "..."]:
        """The log-density of each series in `value`, which is `(..., T, q)`, or `(T,)` for one scalar series."""
        self._warn_if_repeated(value)
        return self._apply(_log_prob, value)

    def is_exact(self, value: Any) -> Bool[Array, "..."]:
        """Whether `log_prob(value)` involves no approximation, for each series. It depends on where the gaps are."""
        return self._apply(filter_of_y, value).exact

    def sample(self, key: PRNGKeyArray | None, sample_shape: tuple[int, ...] = ()) -> Float[Array, "... T q"]:
        """Draws of y, of shape `sample_shape + batch_shape + (T, q)`."""
        if self.states is not None:
            raise ValueError("states was given, and y cannot be drawn given them. To simulate, pass states=None.")
        if key is None:
            raise ValueError("key is missing. Pass one, or run the program under numpyro.handlers.seed.")
        shape, num_steps = (*sample_shape, *self.batch_shape), self.event_shape[0]
        given = self._given("inputs", "regimes", "auxiliary", "history")
        own = {name: _flatten(given[name], lead, shape) for name, lead in _leads(given).items() if lead}
        method = self.method if isinstance(self.method, Exact) else None

        def one(key: PRNGKeyArray, model: Model, own: dict[str, Any]) -> Array:
            return draws.sample(model, key, num_steps, **(given | own), method=method).observations

        keys, axis = jax.random.split(key, math.prod(shape)), 0 if self.model.batch_shape else None
        y = jax.vmap(one, (0, axis, 0))(keys, self._models(shape), own).reshape(shape + self.event_shape)
        if self.lengths is None:
            return y
        lengths = jnp.broadcast_to(self.lengths, shape)[..., None, None]
        return jnp.where(jnp.broadcast_to(jnp.arange(num_steps)[:, None], y.shape) < lengths, y, jnp.nan)

    def _warn_if_repeated(self, value: Any) -> None:
        """A plate over time expands the batch, and NumPyro then adds up a copy of the whole density for each row."""
        num_steps = self.event_shape[0]
        if num_steps == 1 or num_steps not in self.batch_shape or self.model.batch_shape:
            return
        if not any(_leads({"y": _read("value", value, *self.event_shape)} | self._given(*_DATA)).values()):
            warnings.warn(
                f"value is one series, but this Switching has a batch axis of its length, {num_steps}, so its "
                f"likelihood counts {num_steps} times. Switching covers the whole series: remove the plate over time.",
                stacklevel=3,
            )

    def _given(self, *names: str) -> dict[str, Any]:
        return {name: getattr(self, name) for name in names if getattr(self, name) is not None}

    def _models(self, shape: tuple[int, ...]) -> Model:
        lead = self.model.batch_shape
        return jax.tree.map(lambda leaf: _flatten(leaf, lead, shape), self.model) if lead else self.model

    def _apply(self, verb: Callable[..., PyTree], value: Any) -> PyTree:
        """`verb(model, y, **data)`, which takes one batch axis, over any number of them."""
        data = {"y": _read("value", value, *self.event_shape)} | self._given(*_DATA)
        leads = _leads(data)
        shape = _broadcast({"the distribution": self.batch_shape, "model": self.model.batch_shape} | leads)
        # Axes that only `expand` has added would repeat the same work.
        needed = _broadcast({"model": self.model.batch_shape} | leads)
        if any(leads.values()):
            data = {name: _flatten(data[name], lead, needed) for name, lead in leads.items()}
        result = verb(self._models(needed), data.pop("y"), **data, method=self.method)

        def restore(leaf: Array) -> Array:
            core = leaf.shape[bool(needed) :]
            return jnp.broadcast_to(leaf.reshape(needed + core), shape + core)

        return jax.tree.map(restore, result)


def filter_of_y(model: Model, y: Any, **data: Any) -> Posterior:
    """The filter behind the likelihood, which may leave out a state that was not recorded."""
    return verbs.filter(model._observed_part if data.get("states") is None else model, y, **data)


def _read(name: str, value: Any, *core: int) -> Any:
    if value is None:
        return None
    array = to_numbers(name, value)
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


def _leads(data: dict[str, Any]) -> dict[str, tuple[int, ...]]:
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


def _log_prob(model: Model, y: Any, *, method: Method | None, **data: Any) -> Array:
    request = prepare(model, y, method, of_y_alone=True, **data)
    if (method is None or isinstance(method, Exact)) and (cause := _why_approximate(request)):
        warnings.warn(
            f"The density of this Switching is Collapse()'s approximation, because {cause}. A posterior built on it "
            "is approximate too. Pass method=js.Collapse() to accept that.",
            stacklevel=4,
        )
    return _guarded(request, None if request.model is model else model)


def _why_approximate(request: Request) -> str | None:
    """What can be told before any parameter has a value."""
    model, series = request.model, request.series
    if model._num_labels == 1 or series.all_labelled is not False:
        return None
    if not is_markov(model, series):
        return f"the observations of a {type(model).__name__} depend on its hidden state"
    if not (series.gaps and model._linear) or is_traced((series.y, series.states, series.length)):
        return None
    rows = np.arange(series.num_steps)
    present = rows < (series.num_steps if series.length is None else np.asarray(series.length)[..., None])
    read: list[Any] = [series.y] * model._reads_observations + [series.states] * (not model._markov)
    missing = np.any([np.isnan(values).any(-1) for values in read], 0) & present
    seen = ~np.isnan(series.y).all(-1) & present
    if model._warmup:
        missing &= np.logical_or.accumulate(~missing, -1)
    if (np.logical_or.accumulate(missing, -1)[..., :-1] & seen[..., 1:]).any():
        return "later rows depend on values that are missing"
    return None


@eqx.filter_jit
def _guarded(request: Request, whole: Model | None) -> Array:
    """Traced, a verb refuses no parameter. `whole` is the model, if the request has only a part of it."""
    value = request.run(verbs.likelihood_of_one, may_be_impossible=True)
    valid = jnp.isfinite(value)
    if whole is not None:
        valid &= jax.vmap(lambda model: model._is_valid())(whole) if whole.batch_shape else whole._is_valid()
    return jnp.where(valid, value, -jnp.inf)
