import contextlib
import functools
from collections.abc import Iterable
from typing import TYPE_CHECKING

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from jswitch.alerts import warn
from jswitch.chains.base import Chain, check_chain
from jswitch.compiling import is_eager
from jswitch.functions import FrozenFunction
from jswitch.limits import check_count
from jswitch.models.base import float_type
from jswitch.models.observing import NormalLaw, ObservationLaw, with_angles
from jswitch.models.parts import Dependence, Missing, MoveWeights, NonlinearForm, Observing, Parts
from jswitch.models.stand_in import HasStandIn
from jswitch.models.state_functions import Reader, Sizes, StateFunction, StateStep, find_sizes, for_function
from jswitch.models.user_params import ConstraintSet, Outline, UserParamsModel
from jswitch.parameters.component import Functions
from jswitch.recursions.circular import PI_ROUNDED_UP
from jswitch.recursions.scans import reads_argument
from jswitch.series.arrays import is_traced
from jswitch.series.data import Series
from jswitch.series.names import Names
from jswitch.series.timeline import Row

if TYPE_CHECKING:
    from numpyro.distributions.constraints import Constraint

    from jswitch.models.emissions.channel import Channel

_LARGEST_ANGLE = 2 * PI_ROUNDED_UP


def _given_function(name: str) -> PyTree:
    """A property that gives a function as the user passed it, or `None`."""
    return property(lambda model: frozen.function.function if (frozen := model._function(name)) else None)


class NonlinearSwitching(UserParamsModel, HasStandIn):
    """A switching system made of your own functions: any dynamics, any law for y, and moves that read the state.

    Each function takes `(params, step)`, and is written for one regime and one state. A step has these fields:

    - `regime`, an integer, and `state`, of shape `(m,)`;
    - `inputs`, `(n,)`, and `time`, the row's number;
    - `previous`, `(q,)`, the observation a row earlier. It is zero at row 0. If it is read, gaps and forecasts need
      `Particles`;
    - `elapsed`, the time since that row, from the data's `times`. At row 0 it is 1.

    Whatever `fit` should learn must be in `params`, not closed over. Inference is approximate: `Collapse()` filters and
    `ExpectationPropagation()` smooths, with a rule for the `moments` that suits the state's size.

    Args:
        chain: How regimes move.
        params: Any pytree, such as a dict of arrays or an Equinox network.
        initial: The mean and covariance of `x[0]`, which `y[0]` measures with no step before it.
        dynamics: Those of `x[t]`, where `step.state` is `x[t-1]`. The covariance may be singular.
        emission: Those of `y[t]`, where `step.state` is `x[t]`. Or any NumPyro distribution, or a dict of them by
            column.
        log_transition: `(K, K)` log-weights that multiply the chain's probabilities, which are then renormalised.
            Here `step.state` is `x[t-1]`, and `step.regime` is `None`.
        angles: The columns of y that are in radians, such as a bearing.
        constraints: NumPyro constraints that a fit keeps, by the dotted name of an entry of `params`.
        observation_dim: q. By default that of the emission.
        input_dim: n. By default the fewest inputs that the functions can take.

    Example:
        >>> model = js.NonlinearSwitching(
        ...     js.MarkovChain([[0.95, 0.05], [0.05, 0.95]]),
        ...     {"growth": jnp.array([0.3, -0.3])},
        ...     initial=lambda params, step: (jnp.ones(1), jnp.eye(1)),
        ...     dynamics=lambda params, step: (step.state + params["growth"][step.regime], 0.01 * jnp.eye(1)),
        ...     emission=lambda params, step: (jnp.exp(step.state), jnp.eye(1)),
        ... )
        >>> js.decode(model, [5.0, 7.0, 9.0, 12.0, 9.0, 7.0]).tolist()
        [0, 0, 0, 0, 1, 1]
    """

    chain: Chain
    _arrays: dict[str, Array]
    _skeleton: Outline = eqx.field(static=True)
    _constraints: ConstraintSet = eqx.field(static=True)
    _functions: Functions = eqx.field(static=True)
    angles: tuple[int, ...] = eqx.field(static=True)
    _channels: tuple["Channel", ...] = eqx.field(static=True)
    _keys: tuple[str, ...] | None = eqx.field(static=True)
    _has_gaussian_noise: bool = eqx.field(static=True)
    _reads_previous: bool = eqx.field(static=True)
    _reads_elapsed: bool = eqx.field(static=True)

    initial = _given_function("initial")
    dynamics = _given_function("dynamics")
    emission = _given_function("emission")
    log_transition = _given_function("log_transition")

    def __init__(
        self,
        chain: Chain,
        params: PyTree,
        *,
        initial: StateFunction,
        dynamics: StateFunction,
        emission: StateFunction,
        log_transition: StateFunction | None = None,
        angles: Iterable[int | str] | int | str = (),
        constraints: dict[str, "Constraint"] | None = None,
        observation_dim: int | None = None,
        input_dim: int | None = None,
    ) -> None:
        given = {"initial": initial, "dynamics": dynamics, "emission": emission}
        given |= {} if log_transition is None else {"log_transition": log_transition}
        readers = {name: _reader(name, given[name], check_chain(chain).num_regimes) for name in given}
        self._store_params(params, constraints)
        dtype = float_type((chain, self._arrays))
        params = jax.tree.map(lambda leaf: leaf.astype(dtype) if eqx.is_inexact_array(leaf) else leaf, self.params)
        q = None if observation_dim is None else check_count("observation_dim", observation_dim)
        n = chain._size("input") or None if input_dim is None else check_count("input_dim", input_dim, 0)
        sizes = find_sizes(readers, params, dtype, q, n)

        def freeze(name: str) -> FrozenFunction:
            is_kept = getattr(given[name], "function", None) is readers[name]
            return FrozenFunction.of(given[name] if is_kept else readers[name], (params, sizes.step(name, dtype)))

        self._functions = tuple((name, freeze(name)) for name in given)
        self._channels, self._keys, self.angles = sizes.channels, sizes.keys, _read_angles(angles, sizes)

        def reads(name: str, field: str, leaf: slice = slice(None)) -> bool:
            function, step = dict(self._functions)[name], sizes.step(name, dtype)

            def results(value: Array) -> list[Array]:
                return jax.tree.leaves(function(params, step._replace(**{field: value})))[leaf]

            return reads_argument(results, getattr(step, field))

        self._has_gaussian_noise = not (sizes.channels or reads("emission", "state", slice(1, None)))
        self._reads_previous = any(reads(name, "previous") for name in given)
        self._reads_elapsed = any(reads(name, "elapsed") for name in given)
        dims = {"x": sizes.state_dim, "y": sizes.observation_dim}
        self._build(chain, dims | ({"input": sizes.input_dim} if sizes.input_dim else {}))
        self._names = Names(y=self._keys) if self._keys else self._names
        self._check_values()

    def dependence(self) -> Dependence:
        return Dependence(
            num_labels=self.num_regimes, reads_observations=self._reads_previous, reads_elapsed=self._reads_elapsed
        )

    def parts(self) -> Parts:
        def columns(trait: str) -> tuple[int, ...]:
            return tuple(i for channel in self._channels if getattr(channel.traits, trait) for i in channel.columns)

        def emission(row: Row, regime: Array, state: Array) -> ObservationLaw:
            found = self._call("emission", row, regime, state)
            if not self._channels:
                return with_angles(NormalLaw(*found), self.angles)
            from jswitch.models.emissions.of_state import Distributions

            wound = tuple(column for column in self.angles if column not in columns("is_circular"))
            return with_angles(Distributions(self._channels, found.emissions), wound)

        def move_weights(row: Row) -> Array:
            assert row.past_x is not None
            return jnp.atleast_2d(self._call("log_transition", row, None, row.past_x[0]))

        observing = Observing(
            self._has_gaussian_noise,
            all(channel.traits.is_smooth for channel in self._channels),
            all(channel.traits.has_moments for channel in self._channels),
            self._reads_previous,
            tuple(sorted({*self.angles, *columns("is_circular")})),
            columns("is_discrete"),
        )
        initial, dynamics = (functools.partial(self._call, name) for name in ("initial", "dynamics"))
        no_sample = [channel.family.__name__ for channel in self._channels if not channel.can_sample]
        return Parts(
            sampler=Missing(f"Give {no_sample[0]} a sample method") if no_sample else None,
            observation_moments=None if observing.has_moments else Missing("They are not known for its emission"),
            move_weights=None if self.log_transition is None else MoveWeights(move_weights),
            _nonlinear_form=NonlinearForm(initial, dynamics, emission, observing),
        )

    def _call(self, name: str, row: Row, regime: Array | None, state: Array | None = None) -> PyTree:
        function = self._function(name)
        assert function is not None
        step = StateStep(regime, state, row.inputs, row.time, row.past_y[0], row._elapsed_or_one)
        return function(self.params, for_function(name, step))

    def _check_data(self, series: Series, names: Names, first_row: int = 0) -> None:
        if is_traced((series.y, series.length)):
            return
        if self.angles and (abs(np.asarray(series.y)[..., list(self.angles)]) > _LARGEST_ANGLE).any():
            warn("y has angles of over a whole turn. They are read as radians: convert any degrees with np.radians.")
        for channel in self._channels:
            if channel.traits.support is not None and set(channel.columns).isdisjoint(self.angles):
                from jswitch.models.emissions.support import check_support

                with contextlib.nullcontext() if is_eager() else jax.ensure_compile_time_eval():
                    check_support(channel, {}, series, names.y, first_row)

    @property
    def _column_keys(self) -> tuple[str, ...] | None:
        return self._keys


def _reader(name: str, function: StateFunction | FrozenFunction, num_regimes: int) -> Reader:
    """A copy of a model is given its functions as they were frozen."""
    if isinstance(function, FrozenFunction) and isinstance(reader := function.function, Reader):
        return reader if reader.num_regimes == num_regimes else Reader(name, reader.function, num_regimes)
    if not callable(function):
        raise TypeError(f"{name} must be a function of (params, step), not {type(function).__name__}.")
    return Reader(name, function, num_regimes)


def _read_angles(angles: Iterable[int | str] | int | str, sizes: Sizes) -> tuple[int, ...]:
    """Column numbers. The keys of a dict of distributions may stand for them."""
    keys, q = list(sizes.keys or ()), sizes.observation_dim
    wanted = [angles] if isinstance(angles, str | int | np.integer) else list(angles)
    columns = [keys.index(one) if one in keys else one for one in wanted]
    if any(isinstance(column, str | bool) or column not in range(q) for column in columns):
        raise ValueError(f"angles is {angles!r}, but must list columns of y. Choose from {keys or list(range(q))}.")
    return tuple(sorted(set(map(int, columns))))
