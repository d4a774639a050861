import dataclasses
from collections.abc import Callable
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jswitch.alerts import silenced
from jswitch.chains.base import Chain
from jswitch.functions import FrozenFunction
from jswitch.limits import check_count
from jswitch.models.autoregression import SwitchingAutoregression
from jswitch.models.base import Model, float_type
from jswitch.models.hints import FitHints
from jswitch.models.origin import start_from_data
from jswitch.models.parts import Density, Dependence, LinearForm, Missing, Parts, StateLaw
from jswitch.models.starts.regressions import regress, scatter
from jswitch.models.starts.table import tabulate
from jswitch.parameters import Kind, parameter
from jswitch.parameters.component import Component, Functions, given_function
from jswitch.parameters.declared import Parameter
from jswitch.recursions import linalg
from jswitch.recursions.gaussian import Gaussian
from jswitch.recursions.kalman import LinearStep
from jswitch.recursions.linalg import aligned, matmul, matvec
from jswitch.recursions.moments import Companion
from jswitch.series.arrays import Table, Values
from jswitch.series.data import Expected, Series
from jswitch.series.keywords import Data, Dates, Groups
from jswitch.series.names import Names
from jswitch.series.timeline import Row

# (weights, y[t]) -> the weights of that step.
Reweight = Callable[[Array, Array], Array]


class FractionalWeights(Component):
    """The weights of fractional integration, `(1 - lag) ** d x = noise`, for each coordinate of the state.

    They are `w[1] = d` and `w[i] = w[i-1] (i - 1 - d) / i`. The state is stationary for d between -1/2 and 1/2.

    Args:
        d: `(m,)`, or `(K, m)` with one for each regime.
        memory: The number of lags to keep. By default all of them, at a cost quadratic in the series' length.
    """

    d: Float[Array, "... m"] = parameter(Kind.NUMBER, "x", regime_axes=1)
    memory: int | None = eqx.field(static=True, default=None)

    def __init__(self, d: Parameter, memory: int | None = None) -> None:
        self.memory = None if memory is None else check_count("memory", memory)
        self._store({}, d=d)

    def _matrices(self) -> Float[Array, "... memory m m"]:
        lag, d = aligned(jnp.arange(1, (self.memory or 0) + 1, dtype=self.d.dtype)[:, None], self.d[..., None, :])
        return linalg.from_diagonal(-jnp.cumprod((lag - 1 - d) / lag, axis=-2))


class LongMemorySwitching(Model):
    """A hidden state that depends on many of its past values, with exact inference (HCMSC).

    `x[t] = sum_i weights[i] x[t-1-i] + offset + observation_weights y[t] + N(0, noise_cov)`

    Regimes and observations follow `observation_model`, and states before row 0 are zero. A parameter is shared, or
    has one leading axis for the arriving regime. A step costs time linear in the memory for the means, and quadratic
    for the covariances, which `Exact(covariances=False)` leaves out.

    Args:
        observation_model: Any model with no state.
        weights: `(memory, m, m)`, the most recent lag first, or `FractionalWeights`.
        noise_cov: `(m, m)`.
        initial_mean: `(m,)`, the mean of `x[0]`.
        initial_cov: `(m, m)`.
        offset: `(m,)`.
        observation_weights: `(m, q)`.
        reweight: For weights that depend on the observation: `reweight(weights, y[t])` returns the `(K, memory, m, m)`
            weights of that step.

    Example:
        >>> chain = js.MarkovChain([[0.9, 0.1], [0.1, 0.9]])
        >>> model = js.LongMemorySwitching(
        ...     js.SwitchingAutoregression(chain, intercept=[[-1], [1]], noise_cov=[[1.0]]),
        ...     weights=js.FractionalWeights([[0.1], [0.4]]),
        ...     observation_weights=[[0.5]],
        ...     noise_cov=[[0.1]],
        ...     initial_mean=[0.0],
        ...     initial_cov=[[1.0]],
        ... )
        >>> js.smooth(model, np.sin(np.arange(50))).cov.shape
        (50, 1, 1)
    """

    observation_model: Model
    weights: Any = parameter(Kind.SLOPE, "lag", "x", "x", regime_axes=1, recurrent=True)
    offset: Float[Array, "... m"] | None = parameter(
        Kind.LEVEL, "x", regime_axes=1, slopes=("weights", "observation_weights")
    )
    observation_weights: Float[Array, "... m q"] | None = parameter(Kind.SLOPE, "x", "y", regime_axes=1)
    noise_cov: Float[Array, "... m m"] = parameter(Kind.COVARIANCE, "x", "x", regime_axes=1)
    initial_mean: Float[Array, "... m"] = parameter(Kind.LEVEL, "x", regime_axes=1, initial=True)
    initial_cov: Float[Array, "... m m"] = parameter(Kind.COVARIANCE, "x", "x", regime_axes=1, initial=True)
    _functions: Functions = eqx.field(static=True, default=())

    reweight = given_function("reweight")

    def __init__(
        self,
        observation_model: Model,
        *,
        weights: Parameter | FractionalWeights,
        noise_cov: Parameter,
        initial_mean: Values,
        initial_cov: Values,
        offset: Parameter | None = None,
        observation_weights: Parameter | None = None,
        reweight: Reweight | None = None,
    ) -> None:
        if not isinstance(observation_model, Model) or observation_model.state_dim:
            raise TypeError("observation_model must be a model with no state, such as a SwitchingAutoregression.")
        if observation_model._resolved is not observation_model:
            raise TypeError("observation_model is a Parametric. Build the whole LongMemorySwitching in its function.")
        self.observation_model, self._functions = observation_model, ()
        counts = self.num_regimes, observation_model._structure.num_labels
        sizes = {"y": observation_model.observation_dim, "input": observation_model.input_dim}
        values = {"noise_cov": noise_cov, "offset": offset, "observation_weights": observation_weights}
        if isinstance(weights, FractionalWeights):
            if weights._regime_axes("d") and len(weights.d) not in counts:
                raise ValueError(f"weights has {len(weights.d)} values of d. Give one for each of {counts[0]} regimes.")
            self.weights, sizes["x"] = weights, weights._size("x")
        else:
            values["weights"] = weights
        self._store(sizes, counts, **values, initial_mean=initial_mean, initial_cov=initial_cov)
        self._names = observation_model._names
        if self._memory == 0:
            raise ValueError("weights has no lags. Give it at least one.")
        if reweight is not None:
            dtype, m = float_type(self), self.state_dim
            shapes = (counts[1], self._memory or 1, m, m), (self.observation_dim,)
            arguments = tuple(jax.ShapeDtypeStruct(shape, dtype) for shape in shapes)
            self._functions = (("reweight", FrozenFunction.of(reweight, arguments)),)

    @classmethod
    @start_from_data
    def from_data(
        cls,
        y: Table,
        num_regimes: int = 2,
        *,
        states: Table,
        memory: int | None = None,
        lengths: Values | None = None,
        groups: Groups | None = None,
        times: Dates | None = None,
    ) -> Self:
        """A start for `fit`, from recorded states: fractional weights beside a Gaussian hidden Markov model for y."""
        data: Data = {"lengths": lengths, "groups": groups, "times": times}
        table = tabulate(y, num_regimes, 1, None, **(data | {"states": states}))
        with silenced():  # about the same data
            observation_model = SwitchingAutoregression.from_data(y, num_regimes, **data)  # type: ignore[misc]
        count, d = table.count, 0.25
        everything = np.ones((len(table.x), 1))
        step = regress(table.x - d * table.past_x, [table.y], everything)
        values = {
            "offset": step.intercept.repeat(count, 0),
            "observation_weights": step.slopes[0].repeat(count, 0),
            "noise_cov": scatter(step.residuals, everything, table.x).repeat(count, 0),
            "initial_mean": table.x.mean(0),
            "initial_cov": scatter((table.x - table.x.mean(0))[None], everything, table.x)[0],
        }
        weights = FractionalWeights(**table.cast({"d": np.full((count, table.x.shape[1]), d)}), memory=memory)
        return table.finished(cls(observation_model, weights=weights, **table.cast(values)))

    @property  # type: ignore[misc]
    def chain(self) -> Chain:  # type: ignore[override]
        return self.observation_model.chain

    @property
    def _memory(self) -> int | None:
        return self.weights.memory if isinstance(self.weights, FractionalWeights) else self._size("lag")

    @property
    def _grows_with_series(self) -> bool:
        return self._memory is None

    def _prepared(self, num_steps: int | None) -> Self:
        if self._memory is not None:
            return self
        if num_steps is None:
            raise ValueError("Live data needs constant memory. Give FractionalWeights a finite memory=.")
        return eqx.tree_at(lambda model: model.weights, self, FractionalWeights(self.weights.d, max(num_steps - 1, 1)))

    def dependence(self) -> Dependence:
        inner = self.observation_model._structure
        return dataclasses.replace(inner.dependence, x_lags=self._memory or 1, num_labels=inner.num_labels)

    def parts(self) -> Parts:
        inner = self.observation_model._parts
        density, form = inner._get(Density), inner._get(LinearForm)
        stacked: LinearForm | Missing | None = form and LinearForm(
            lambda: self._first_step(form.initial()), lambda: self._later_step(form.step())
        )
        return dataclasses.replace(
            inner,
            # The state reads y, so a gap cannot be left to the observation model.
            density=density
            and Density(density.log_density, density.initial_log_density, needs_float64=density.needs_float64),
            state_law=StateLaw(self._first_state, self._state_given_y),
            linear_form=stacked if self.reweight is None else Missing("Its weights depend on y through reweight="),
            regressions=None,
        )

    @property
    def _fit_hints(self) -> FitHints:
        own = {entry.name: np.array(True) for entry in self._declared() if entry.path[0] != "observation_model"}
        return FitHints(features=self.observation_model._fit_hints.features, unlearnable=lambda: own)

    @property
    def _expected(self) -> Expected:
        expected, inner = super()._expected, self.observation_model._expected.names
        if not inner.y or (expected.names.y and not inner.certain):
            return expected
        return expected._replace(names=dataclasses.replace(expected.names, y=inner.y, certain=inner.certain))

    @property
    def _observed_part(self) -> Model:
        return self if self._structure.has_gates else self.observation_model

    def _check_data(self, series: Series, names: Names, first_row: int = 0) -> None:
        self.observation_model._check_data(series, names, first_row)

    def _lag_weights(self, y: Array | None) -> Float[Array, "... m memory*m"]:
        """A table of the weights, side by side."""
        if isinstance(self.weights, FractionalWeights):
            weights = self.weights._matrices()
            weights = (
                weights[None]
                if weights.ndim == 3
                else jnp.tile(weights, (self._structure.num_labels // len(weights), 1, 1, 1))
            )
        else:
            weights = self.table("weights", 1)
        if (reweight := self._function("reweight")) is not None and y is not None:
            weights = reweight(jnp.broadcast_to(weights, (self._structure.num_labels, *weights.shape[1:])), y)
        return weights.swapaxes(1, 2).reshape(*[1] * (self._structure.table_axes - 1), len(weights), self.state_dim, -1)

    def _state_given_y(self, row: Row) -> Companion:
        offset = self.table("offset") + matvec(self.table("observation_weights"), row.y)
        return Companion(self._lag_weights(row.y), offset, self.table("noise_cov"))

    def _first_state(self, row: Row) -> Gaussian:
        older = (0, self._structure.state_size - self.state_dim)
        mean, cov = self.table("initial_mean", 1), self.table("initial_cov", 1)
        return Gaussian(jnp.pad(mean, ((0, 0), older)), jnp.pad(cov, ((0, 0), older, older)))

    def _later_step(self, inner: LinearStep) -> LinearStep:
        """The remembered states stacked above the observation model's own z."""
        weights = self._lag_weights(None)
        size = weights.shape[-1]
        dynamics = linalg.block([[weights], [jnp.eye(size - self.state_dim, size, dtype=self._dtype)]])
        return self._stack_on(inner, dynamics, *map(self.table, ("offset", "observation_weights", "noise_cov")))

    def _first_step(self, inner: LinearStep) -> LinearStep:
        nothing = jnp.zeros((1, self._structure.state_size, 0), self._dtype)
        unrelated = jnp.zeros((1, self.state_dim, self.observation_dim), self._dtype)
        mean, cov = self.table("initial_mean", 1), self.table("initial_cov", 1)
        return self._stack_on(inner, nothing, mean, unrelated, cov)

    def _stack_on(self, inner: LinearStep, dynamics: Array, offset: Array, on_y: Array, noise_cov: Array) -> LinearStep:
        size, inner_size = dynamics.shape[-2], inner.offset.shape[-1]
        newest = jnp.eye(size + inner_size, self.state_dim, dtype=self._dtype)
        identity = jnp.eye(inner_size, dtype=self._dtype)
        lift = linalg.add(
            matmul(newest, matmul(on_y, identity[-self.observation_dim :])), jnp.pad(identity, ((size, 0), (0, 0)))
        )
        own = linalg.block([[dynamics], [jnp.zeros((inner_size, dynamics.shape[-1]), self._dtype)]])
        return LinearStep(
            linalg.block([[own, matmul(lift, inner.dynamics)]]),
            matvec(newest, offset) + matvec(lift, inner.offset),
            matmul(lift, inner.weights),
            linalg.block([[newest, matmul(lift, inner.loading)]]),
            linalg.block_diagonal(noise_cov, inner.noise_cov),
        )
