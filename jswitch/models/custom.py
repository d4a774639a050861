import dataclasses
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray, PyTree

from jswitch.chains.base import Chain
from jswitch.limits import check_count
from jswitch.models.base import Model, Pick
from jswitch.parameters import Declared, Kind, Spec
from jswitch.recursions.gaussian import Affine, Gaussian
from jswitch.recursions.scans import reads_argument
from jswitch.series.arrays import is_traced
from jswitch.series.timeline import Row


class Step(NamedTuple):
    """What the functions of a `CustomSwitching` may read.

    Args:
        previous: `(q,)`, the observation a row earlier; `None` at row 0, and in a model of order 0.
        current: `(q,)`, this row's observation; `None` for the functions that come before it is seen.
        inputs: `(n,)`, this row's inputs.
        time: The row's number.
    """

    previous: Float[Array, " q"] | None
    current: Float[Array, " q"] | None
    inputs: Float[Array, " n"]
    time: Int[Array, ""]


@dataclasses.dataclass(frozen=True)
class _Constraints:
    """NumPyro's constraints cannot be hashed, so `jit` compares their descriptions."""

    by_name: dict[str, Any] = dataclasses.field(compare=False)
    description: str


class CustomSwitching(Model):
    """An exact model made of your own functions (CMSHLM): any density, and a state that is linear in itself.

    Each function takes `(params, step)`, where `step` is a `Step`. It returns arrays with no regime axis if shared,
    one for the arriving regime, or two for the pair `[from, to]`. Whatever should be learned, differentiated or
    sampled must be in `params`, not closed over. Define the functions once: a new function compiles anew.

    Args:
        chain: How regimes move.
        params: Any pytree, such as a dict of arrays or an Equinox network.
        log_density: `log p(y[t] | regimes, y[t-1])`.
        observation_dim: q.
        input_dim: The number of inputs.
        order: 1 if the functions read `step.previous`, and row 0 is then conditioned on. With 0, a model that has no
            state skips missing rows exactly.
        log_transition: `(K, K)` log-weights that multiply the chain's probabilities, which are then renormalised.
            With a uniform chain they are the transition probabilities. `step.current` is `None`.
        initial_log_density: For order 1, the density of row 0, in place of conditioning on it.
        state_step: `(dynamics, offset, noise_cov)` of `x[t] = dynamics x[t-1] + offset + noise`.
        initial_state: `(mean, cov)` of `x[0]` given `y[0]`.
        sampler: `sampler(params, key, step)` draws `y[t]`, with a last axis of size q, for each regime or pair.
            Simulation, forecasts and other gaps need it.
        observation_moments: `(mean, cov)` of `y[t]`, for `predict`.
        constraints: NumPyro constraints that a fit keeps, by the dotted name of an entry of `params`.

    Example:
        >>> def poisson(params, step):
        ...     return jax.scipy.stats.poisson.logpmf(step.current[0], jnp.exp(params["log_rate"]))
        >>> chain = js.MarkovChain([[0.9, 0.1], [0.1, 0.9]])
        >>> params = {"log_rate": jnp.log(jnp.array([1.0, 9.0]))}
        >>> model = js.CustomSwitching(chain, params, log_density=poisson, order=0)
        >>> js.decode(model, [0, 2, 11, 8, 1]).tolist()
        [0, 0, 1, 1, 0]
    """

    chain: Chain
    _arrays: dict[str, Array]
    _skeleton: tuple[Any, tuple[str, ...], tuple[Any, ...]] = eqx.field(static=True)
    _constraints: _Constraints = eqx.field(static=True)
    _labels: int = eqx.field(static=True)
    order: int = eqx.field(static=True)
    log_density: Callable = eqx.field(static=True)
    log_transition: Callable | None = eqx.field(static=True)
    initial_log_density: Callable | None = eqx.field(static=True)
    state_step: Callable | None = eqx.field(static=True)
    initial_state: Callable | None = eqx.field(static=True)
    sampler: Callable | None = eqx.field(static=True)
    observation_moments: Callable | None = eqx.field(static=True)

    def __init__(
        self,
        chain: Chain,
        params: PyTree,
        *,
        log_density: Callable,
        observation_dim: int = 1,
        input_dim: int = 0,
        order: int = 1,
        log_transition: Callable | None = None,
        initial_log_density: Callable | None = None,
        state_step: Callable | None = None,
        initial_state: Callable | None = None,
        sampler: Callable | None = None,
        observation_moments: Callable | None = None,
        constraints: dict[str, Any] | None = None,
    ) -> None:
        if order not in (0, 1):
            raise ValueError(f"order is {order!r}, but must be 0 or 1. For more lags, pass them as inputs.")
        if (state_step is None) != (initial_state is None):
            raise ValueError("state_step and initial_state describe one state. Pass both, or neither.")
        self.order, self.log_density, self.log_transition = order, log_density, log_transition
        self.initial_log_density, self.state_step, self.initial_state = initial_log_density, state_step, initial_state
        self.sampler, self.observation_moments = sampler, observation_moments

        leaves, structure = jax.tree.flatten_with_path(params)
        named = {jax.tree_util.keystr(path, simple=True, separator="."): leaf for path, leaf in leaves}
        self._arrays = {n: jnp.asarray(v) for n, v in named.items() if eqx.is_array(v) or isinstance(v, float)}
        self._arrays = {name: array.astype(array.dtype) for name, array in self._arrays.items()}  # no weak types
        self._skeleton = structure, tuple(named), tuple(None if n in self._arrays else v for n, v in named.items())
        self._constraints = _Constraints(dict(constraints or {}), repr(dict(constraints or {})))
        if unknown := sorted(self._constraints.by_name.keys() - self._arrays.keys()):
            raise ValueError(f"constraints names {unknown}, which params lacks. Use names from {sorted(self._arrays)}.")

        sizes = {"y": check_count("observation_dim", observation_dim)}
        self._build(chain, sizes | ({"input": input_dim} if check_count("input_dim", input_dim, 0) else {}))
        self._check_functions()
        self._check_values()

    @property
    def params(self) -> PyTree:
        structure, names, others = self._skeleton
        return structure.unflatten([self._arrays.get(name, other) for name, other in zip(names, others, strict=True)])

    @property
    def constraints(self) -> dict[str, Any]:
        return dict(self._constraints.by_name)

    def _check_functions(self) -> None:
        """Trace each function once, to check its shapes and to learn the state's size and the number of labels."""
        q, dtype = self.observation_dim, self._dtype
        y, inputs = jnp.zeros(q, dtype), jnp.zeros(self.input_dim, dtype)
        step = Step(y if self.order else None, y, inputs, jnp.zeros((), int))
        first, ahead, m = step._replace(previous=None), step._replace(current=None), 0
        if self.initial_state is not None:
            m = (eqx.filter_eval_shape(self.initial_state, self.params, first)[0].shape or (1,))[-1]
            self._sizes = tuple(sorted((dict(self._sizes) | {"x": m}).items()))
        axes = 2 if self.order or self.initial_log_density else 1
        expected: dict[str, tuple[tuple, int, list[tuple[int, ...]]]] = {
            "log_density": ((step,), axes, [()]),
            "log_transition": ((ahead,), 2, [()]),
            "initial_log_density": ((first,), 1, [()]),
            "state_step": ((step,), 2, [(m, m), (m,), (m, m)]),
            "initial_state": ((first,), 1, [(m,), (m, m)]),
            "sampler": ((jax.random.key(0), ahead), axes, [(q,)]),
            "observation_moments": ((ahead,), axes, [(q,), (q, q)]),
        }
        counts, self._labels = (1, self.num_regimes, self.chain._num_states), self.num_regimes
        for name, (arguments, most, cores) in expected.items():
            if getattr(self, name) is None:
                continue
            shapes = [
                a.shape for a in jax.tree.leaves(eqx.filter_eval_shape(getattr(self, name), self.params, *arguments))
            ]
            leads = [shape[: len(shape) - len(core)] for shape, core in zip(shapes, cores, strict=False)]
            whole = len(shapes) == len(cores) and all(a + b == c for a, b, c in zip(leads, cores, shapes, strict=True))
            if not whole or any(len(lead) > most or set(lead) - set(counts) for lead in leads):
                raise ValueError(
                    f"{name} returns shapes {shapes}, but must return {cores}, each after at most {most} regime axes "
                    f"of size {self.num_regimes}. step.current has shape ({q},): sum a density over it."
                )
            self._labels = max([self._labels, *(size for lead in leads for size in lead)])

    def _declared(self) -> Iterator[Declared]:
        yield from super()._declared()
        for name, array in self._arrays.items():
            if eqx.is_inexact_array(array):
                dims = tuple(f"{name}_{axis}" for axis in range(array.ndim - len(self.batch_shape)))
                spec = Spec(Kind.NUMBER, dims, constraint=self._constraints.by_name.get(name))
                yield Declared(("params", name) if name else ("params",), spec, array, 0)

    def _with(self, values: dict[str, Any]) -> Self:
        own = {name[len("params.") :]: value for name, value in values.items() if name.startswith("params")}
        model = super()._with({name: value for name, value in values.items() if not name.startswith("params")})
        return (
            eqx.tree_at(lambda model: [model._arrays[name] for name in own], model, list(own.values()))
            if own
            else model
        )

    def _check_values(self) -> None:
        super()._check_values()
        for name, array in self._arrays.items():
            if not is_traced(array) and not is_traced(valid := self._holds(name)) and not valid:
                wanted = self._constraints.by_name.get(name, "free of NaN")
                raise ValueError(f"params has a bad entry in {name!r}. Make it {wanted}.")

    def _is_valid(self) -> Bool[Array, ""]:
        return jnp.stack([self.chain._is_valid(), *map(self._holds, self._arrays)]).all()

    def _holds(self, name: str) -> Array:
        constraint, array = self._constraints.by_name.get(name), self._arrays[name]
        return jnp.all(~jnp.isnan(array) if constraint is None else constraint.check(array))

    @property
    def _num_labels(self) -> int:
        return self._labels

    @property
    def _warmup(self) -> int:
        return int(self.order and self.initial_log_density is None)

    @property
    def _history_rows(self) -> int:
        return self.order

    @property
    def _tilted(self) -> bool:
        return self.log_transition is not None

    @property
    def _skips_gaps(self) -> bool:
        return not self.order and not self.state_dim

    @property
    def _cannot_draw(self) -> str | None:
        return None if self.sampler else "this CustomSwitching has no sampler. Build it with sampler="

    def _call(
        self, function: Any, row: Row, cores: list[int], *key: Any, first: bool = False, ahead: bool = False
    ) -> list:
        """A function's results as tables. `cores` is the rank of each without its regime axes."""
        step = Step(row.past_y[0] if self.order and not first else None, None if ahead else row.y, row.inputs, row.time)
        tables = []
        for value, core in zip(jax.tree.leaves(function(self.params, *key, step)), cores, strict=True):
            value = jnp.asarray(value, row.y.dtype)
            lead = value.shape[: value.ndim - core]
            value = jnp.tile(value, [1 if size == 1 else self._labels // size for size in lead] + [1] * core)
            tables.append(value[(None,) * (2 - first - len(lead))])
        return tables

    def _log_density(self, row: Row) -> Array:
        return self._call(self.log_density, row, [0])[0]

    def _initial_log_density(self, row: Row) -> Array:
        if self._warmup:
            return jnp.zeros(1, row.y.dtype)
        return self._call(self.initial_log_density or self.log_density, row, [0], first=True)[0]

    def _log_tilt(self, row: Row) -> Array | None:
        return None if self.log_transition is None else self._call(self.log_transition, row, [0], ahead=True)[0]

    def _state_step(self, row: Row) -> Any:
        return Affine(*self._call(self.state_step, row, [2, 1, 2])) if self.state_step else super()._state_step(row)

    def _initial_state(self, row: Row) -> Gaussian:
        if self.initial_state is None:
            return super()._initial_state(row)
        return Gaussian(*self._call(self.initial_state, row, [1, 2], first=True))

    def _observation_law(self, row: Row) -> Gaussian:
        if self.observation_moments is None:
            raise ValueError("predict needs the mean and covariance of y. Build the model with observation_moments=.")
        return Gaussian(*self._call(self.observation_moments, row, [1, 2], ahead=True))

    def _noise(self, key: PRNGKeyArray, dtype: Any) -> tuple[PRNGKeyArray, Array]:
        key, state_key = jax.random.split(key)
        return key, jax.random.normal(state_key, (self.state_dim,), dtype)

    def _draw(self, noise: tuple[PRNGKeyArray, Array], pick: Pick, row: Row, first: bool) -> tuple[Array, Array]:
        y = row.y
        if first and self.order:
            y = jnp.nan_to_num(y) if self._warmup else y
        elif self.sampler is not None:
            drawn = pick(self._call(self.sampler, row, [1], noise[0], first=first, ahead=True)[0])
            y = jnp.where(jnp.isnan(y).all(), drawn, y)
        return self._draw_state(noise[1], pick, row.observing(y), first), y

    def _unlearnable(self) -> dict[str, np.ndarray]:
        """The entries of `params` that only the state's functions read."""
        row = self._blank_row()

        def is_read(entry: Declared) -> bool:
            def densities(value: Array) -> PyTree:
                model = self._with({entry.name: value})
                return model._log_density(row), model._initial_log_density(row), model._log_tilt(row)

            return reads_argument(densities, entry.value)

        own = [entry for entry in self._declared() if entry.path[0] == "params" and self.state_dim]
        return {entry.name: np.array(True) for entry in own if not is_read(entry)}
