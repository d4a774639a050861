"""Reading the functions of a `NonlinearSwitching`: what they get, what they return, and the sizes that follow."""

import collections
import contextlib
import dataclasses
import functools
from collections.abc import Callable, Iterator, Mapping
from typing import TYPE_CHECKING, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PyTree

from jswitch.alerts import silenced
from jswitch.compiling import default_promotion
from jswitch.limits import is_key
from jswitch.recursions.gaussian import Gaussian
from jswitch.series.arrays import is_traced

if TYPE_CHECKING:
    from jswitch.models.emissions.channel import Channel

# Sizes that are not given are tried until their sum reaches this.
_MOST_TRIED = 24
_NEEDS_A_VALUE = jax.errors.JAXTypeError, jax.errors.JAXIndexError


class StateStep(NamedTuple):
    """What a function may read. `NonlinearSwitching` describes it."""

    regime: Int[Array, ""] | None
    state: Float[Array, " m"] | None
    inputs: Float[Array, " n"]
    time: Int[Array, ""]
    previous: Float[Array, " q"]
    elapsed: Float[Array, ""]


StateFunction = Callable[[PyTree, StateStep], object]


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Emitted:
    """The distributions that a function returned, with the keys of a dict, whose order a pytree would lose."""

    emissions: tuple
    keys: tuple[str, ...] | None = dataclasses.field(metadata={"static": True})


@dataclasses.dataclass(frozen=True)
class Reader:
    """A user's function, with its result as a pytree of floats, for a regime that is traced."""

    name: str
    function: StateFunction
    num_regimes: int

    def __call__(self, params: PyTree, step: StateStep) -> PyTree:
        try:
            return self.in_regime(None, params, step)
        except _NEEDS_A_VALUE:
            if step.regime is None:
                raise
        # The function branches on the regime in Python, or indexes a list or a NumPy array by it.
        branches = [functools.partial(self.in_regime, regime, params) for regime in range(self.num_regimes)]
        return jax.lax.switch(step.regime, branches, step)

    def in_regime(self, regime: int | None, params: PyTree, step: StateStep) -> PyTree:
        found = self.function(params, step if regime is None else step._replace(regime=regime))  # type: ignore[arg-type]
        return jax.tree.map(lambda values: jnp.asarray(values, step.elapsed.dtype), self._read(found))

    def _read(self, found: object) -> PyTree:
        if self.name == "log_transition":
            return jnp.asarray(found)
        if isinstance(found, tuple | list) and len(found) == 2 and not any(hasattr(one, "log_prob") for one in found):
            return Gaussian(*map(jnp.asarray, found))
        if self.name != "emission" or not (isinstance(found, Mapping) or hasattr(found, "log_prob")):
            others = ", a NumPyro distribution, or a dict of those" if self.name == "emission" else ""
            raise TypeError(f"{self.name} returns a {type(found).__name__}. Return a mean and a covariance{others}.")
        from jswitch.models.emissions.of_state import emissions_of

        return Emitted(emissions_of(found), tuple(map(str, found)) if isinstance(found, Mapping) else None)

    def __repr__(self) -> str:
        return repr(self.function)


class Sizes(NamedTuple):
    state_dim: int
    observation_dim: int
    input_dim: int
    channels: tuple["Channel", ...] = ()  # none if the emission is a mean and a covariance
    keys: tuple[str, ...] | None = None

    def step(self, name: str, dtype: np.dtype) -> StateStep:
        """One of the shapes that this function gets."""
        state, inputs, previous = (np.ones(size, dtype) for size in (self.state_dim, self.input_dim, self[1]))
        zero: PyTree = np.zeros((), np.int32)
        step = StateStep(zero, state, inputs, zero, previous, np.ones((), dtype))  # type: ignore[arg-type]
        return for_function(name, step)


def for_function(name: str, step: StateStep) -> StateStep:
    """There is no state before the first, and the moves are for all regimes at once."""
    return step._replace(state=None) if name == "initial" else step._replace(regime=None) if "log" in name else step


def find_sizes(
    readers: Mapping[str, Reader], params: PyTree, dtype: np.dtype, observation_dim: int | None, input_dim: int | None
) -> Sizes:
    """The sizes, with the fewest columns and inputs that the functions can take where those are not given."""
    errors: list[Exception] = []
    for q, n in _candidates(observation_dim, input_dim):
        try:
            sizes = _sizes_with(readers, params, dtype, q, n)
            if sizes.observation_dim != q and observation_dim is None:
                sizes = _sizes_with(readers, params, dtype, q := sizes.observation_dim, n)
            if sizes.observation_dim != q:
                raise ValueError(f"emission is for {sizes.observation_dim} column(s), but observation_dim is {q}.")
            return sizes
        except (IndexError, TypeError, ValueError) as error:
            errors.append(error)
    # An error that most sizes share is not about them.
    counts = collections.Counter(map(str, errors))
    raise max(errors, key=lambda error: counts[str(error)])


def _candidates(observation_dim: int | None, input_dim: int | None) -> Iterator[tuple[int, int]]:
    columns = range(1, _MOST_TRIED + 1) if observation_dim is None else [observation_dim]
    inputs = range(_MOST_TRIED) if input_dim is None else [input_dim]
    pairs = [(q, n) for q in columns for n in inputs if q - columns[0] + n - inputs[0] < _MOST_TRIED]
    yield from sorted(pairs, key=sum)


def _sizes_with(readers: Mapping[str, Reader], params: PyTree, dtype: np.dtype, q: int, n: int) -> Sizes:
    def results(name: str, sizes: Sizes) -> Iterator[tuple[int, PyTree]]:
        reader, step = readers[name], sizes.step(name, dtype)
        for regime in [None] if step.regime is None else range(reader.num_regimes):
            yield regime or 0, _shapes_from(reader, regime, params, step)

    initial = list(results("initial", Sizes(0, q, n)))
    sizes = Sizes(m := _size_of(initial[0][1]), q, n)
    for name, found in (("initial", initial), ("dynamics", results("dynamics", sizes))):
        for regime, law in found:
            _check_moments(name, regime, law, m, "the state")
    count = readers["initial"].num_regimes
    for _, logs in results("log_transition", sizes) if "log_transition" in readers else ():
        if logs.shape not in ((count, count), (count,)):
            raise ValueError(
                f"log_transition returns the shape {logs.shape}, but must return {(count, count)}: a log-weight for "
                "each move [from, to] between regimes."
            )
    return _with_emission(sizes, list(results("emission", sizes)))


def _with_emission(sizes: Sizes, laws: list[tuple[int, PyTree]]) -> Sizes:
    first = laws[0][1]
    for regime, law in laws:
        if isinstance(first, Gaussian) and isinstance(law, Gaussian):
            _check_moments("emission", regime, law, _size_of(first), "y")
        elif jax.tree.flatten(law) != jax.tree.flatten(first):
            raise ValueError(
                f"emission returns a law of another family or shape in regime {regime} than in regime 0. Let only its "
                "arguments' values differ."
            )
    if isinstance(first, Gaussian):
        return sizes._replace(observation_dim=_size_of(first))
    from jswitch.models.emissions.of_state import channels_of

    channels = channels_of(first.emissions, first.keys)
    return sizes._replace(observation_dim=channels[-1].columns.stop, channels=channels, keys=first.keys)


def _shapes_from(reader: Reader, regime: int | None, params: PyTree, step: StateStep) -> PyTree:
    """JAX takes the nearest entry for an index that is out of range, and NumPy objects. So NumPy's arrays go first."""

    def on_host(leaf: PyTree) -> PyTree:
        if not eqx.is_array(leaf) or is_key(leaf):
            return leaf
        return np.ones(leaf.shape, leaf.dtype) if is_traced(leaf) else np.array(leaf)

    def run(traced_params: PyTree, traced: StateStep, hosted: tuple[str, ...]) -> PyTree:
        given = traced._replace(**{name: on_host(getattr(step, name)) for name in hosted if name != "params"})
        return reader.in_regime(regime, jax.tree.map(on_host, params) if "params" in hosted else traced_params, given)

    with silenced(), default_promotion(), np.errstate(all="ignore"):
        for hosted in (("params", "state", "inputs", "previous"), ("inputs", "previous")):
            try:
                # These complaints are about NumPy's arrays, which a function need not take.
                with contextlib.suppress(AttributeError, *_NEEDS_A_VALUE):
                    return eqx.filter_eval_shape(run, params, step, hosted)
            except IndexError as error:
                where = "" if regime is None else f" in regime {regime}"
                raise IndexError(
                    f"{reader.name} reads past the end of an array{where}: {error}. Give each parameter that switches "
                    f"an entry for all {reader.num_regimes} regimes, and check the sizes of the state and the inputs."
                ) from error
        return eqx.filter_eval_shape(run, params, step, ())


def _size_of(law: Gaussian) -> int:
    return max((1, *law.mean.shape)[-1], 1)


def _check_moments(name: str, regime: int, law: Gaussian, size: int, whose: str) -> None:
    if (shapes := (law.mean.shape, law.cov.shape)) != ((size,), (size, size)):
        raise ValueError(
            f"{name} returns a mean of shape {shapes[0]} and a covariance of shape {shapes[1]} in regime {regime}, but "
            f"{whose} has size {size}, so they must be {(size,)} and {(size, size)}. Keep every axis, and index any "
            "parameter that switches with step.regime."
        )
