"""What every model provides. docs/architecture.md shows how to add one."""

import abc
from collections.abc import Callable
from typing import Any, Literal, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from jswitch.chains.base import Chain
from jswitch.limits import check_size
from jswitch.parameters import Component
from jswitch.recursions import gaussian
from jswitch.recursions.gaussian import Affine, Gaussian
from jswitch.recursions.kalman import LinearStep
from jswitch.recursions.moments import StateStep
from jswitch.recursions.trellis import Trellis, build_trellis
from jswitch.series.reading import Expected
from jswitch.series.timeline import Row

# Takes a tree of tables to their entries on one edge.
Pick = Callable[[PyTree], PyTree]


class Equation(NamedTuple):
    """A regression that EM can solve: `residual (z[t], z[t-1], inputs[t], 1)` is centred Gaussian noise."""

    residual: Float[Array, "... r v"]  # a table
    noise: str  # the parameter that holds its covariance
    part: slice = slice(None)  # the block of that parameter
    rows: Literal["first", "later", "all"] = "later"


class Model(Component):
    """A law for regimes, a hidden state x and an observation y. Methods return tables (see `trellis`)."""

    chain: eqx.AbstractVar[Chain]

    @property
    def num_regimes(self) -> int:
        return self.chain.num_regimes

    @property
    def state_dim(self) -> int:
        return self._size("x")

    @property
    def observation_dim(self) -> int:
        return self._size("y")

    @property
    def input_dim(self) -> int:
        return self._size("input") or self.chain._size("input")

    # Structure.

    @property
    def _lags(self) -> tuple[int, int]:
        """How many past values of y, and of x, a step reads."""
        return 1, 1

    @property
    def _axes(self) -> int:
        """How many labels a step depends on: the number of leading axes of its tables."""
        return 2

    @property
    def _reads_past_labels(self) -> bool:
        """Whether a step depends on any label but the arriving one."""
        return self._axes > 2 or any(entry.regime_axes == 2 for entry in self._declared())

    @property
    def _warmup(self) -> int:
        """How many first rows are conditioned on."""
        return 0

    @property
    def _history_rows(self) -> int:
        """How many first rows a simulation takes from its caller."""
        return self._warmup

    @property
    def _markov(self) -> bool:
        """Whether regimes and observations form a Markov chain, which is what makes inference exact."""
        return True

    @property
    def _linear(self) -> bool:
        """Whether the model has the linear-Gaussian form below."""
        return False

    @property
    def _tilted(self) -> bool:
        """Whether `_log_tilt` gives weights."""
        return False

    @property
    def _skips_gaps(self) -> bool:
        """Whether a missing row can just be left out, because nothing else depends on it."""
        return False

    @property
    def _cannot_draw(self) -> str | None:
        return None

    def _prepared(self, num_steps: int | None) -> Self:
        """The model for a series of this length, or for live data."""
        return self

    @property
    def _observed_part(self) -> "Model":
        """The simplest model with the same law for regimes and observations."""
        return self

    # Densities, for a Markov model or with recorded states.

    @abc.abstractmethod
    def _log_density(self, row: Row) -> Array:
        """`log p(y[t] | labels, past)`."""

    @abc.abstractmethod
    def _initial_log_density(self, row: Row) -> Float[Array, " #labels"]: ...

    def _log_tilt(self, row: Row) -> Array | None:
        """Log-weights from the past, which multiply the chain's probabilities before those are renormalised."""
        return None

    def _state_step(self, row: Row) -> StateStep:
        """The law of x[t] given the past and y[t]."""
        empty = jnp.zeros((1,) * self._axes + (0, 0), row.y.dtype)
        return Affine(empty, empty.sum(-1), empty)

    def _initial_state(self, row: Row) -> Gaussian:
        return Gaussian(jnp.zeros((1, 0), row.y.dtype), jnp.zeros((1, 0, 0), row.y.dtype))

    def _joint_log_density(self, row: Row) -> Array:
        assert row.x is not None and row.past_x is not None
        step = self._state_step(row)
        residual = row.x - Affine(*step).move_mean(row.past_x.ravel())
        return self._log_density(row) + gaussian.log_density(residual, step.noise_cov)

    def _initial_joint_log_density(self, row: Row) -> Array:
        assert row.x is not None
        law = self._initial_state(row).part(slice(self.state_dim))
        return self._initial_log_density(row) + gaussian.log_density(row.x - law.mean, law.cov)

    def _observation_law(self, row: Row) -> Gaussian:
        """The mean and covariance of y[t] given the labels and the past, for a model that is not linear."""
        raise NotImplementedError

    # Simulation.

    @abc.abstractmethod
    def _noise(self, key: PRNGKeyArray, dtype: Any) -> PyTree:
        """One step's randomness, which is drawn for all steps before the loop."""

    @abc.abstractmethod
    def _draw(self, noise: PyTree, pick: Pick, row: Row, first: bool) -> tuple[Array, Array]:
        """x[t], and y[t] unless `row.y` holds it. At row 0, `pick` takes tables of one axis."""

    def _draw_state(self, noise: Float[Array, " m"], pick: Pick, row: Row, first: bool) -> Array:
        """x[t] given y[t], for a Markov model."""
        assert row.past_x is not None
        if first:
            return pick(self._initial_state(row)).part(slice(self.state_dim)).draw(noise)
        step = Affine(*pick(self._state_step(row)))
        return Gaussian(step.move_mean(row.past_x.ravel()), step.noise_cov).draw(noise)

    # The linear-Gaussian form, on a vector z that starts with x[t] and ends with y[t].

    def _linear_step(self) -> LinearStep:
        raise NotImplementedError

    def _linear_start(self) -> LinearStep:
        """The law of z[0], as a table of one axis with no previous state."""
        raise NotImplementedError

    def _stack(self, past_x: Float[Array, "lags m"], past_y: Float[Array, "lags q"]) -> Float[Array, " d"]:
        """z, from the latest values of x and y."""
        return jnp.concatenate([past_x.ravel(), past_y[::-1].ravel()])

    @property
    def _reads_observations(self) -> bool:
        """Whether a step depends on earlier observations."""
        return True

    # Learning.

    def _equations(self, has_states: bool) -> list[Equation] | None:
        """The regressions of the M-step, if it is known."""
        return None

    def _unlearnable(self) -> dict[str, np.ndarray]:
        """Masks of the entries that the likelihood of y alone does not depend on."""
        return {}

    def _keep_state_law(self, start: Self) -> Self:
        """Set those entries so that x follows from y as it did in `start`."""
        return self

    # Helpers for subclasses.

    def _build(self, chain: Chain, sizes: dict[str, int], **values: Any) -> None:
        if not isinstance(chain, Chain):
            raise TypeError(f"chain must be a chain, not {type(chain).__name__}. Wrap a matrix in MarkovChain(...).")
        self.chain = chain
        sizes = sizes | ({"input": chain._size("input")} if chain._size("input") else {})
        self._store(sizes, (chain.num_regimes, chain._num_states), **values)

    @property
    def _num_labels(self) -> int:
        return max(
            [self.num_regimes] + [shape[i] for name, shape in self._shapes for i in range(self._regime_axes(name))]
        )

    @property
    def _dtype(self) -> Any:
        return jnp.result_type(*(leaf for leaf in jax.tree.leaves(self) if eqx.is_inexact_array(leaf)))

    def _table(self, name: str, axes: int | None = None) -> Array:
        """A parameter with `axes` label axes. One that was left out is zero."""
        axes, value = self._axes if axes is None else axes, getattr(self, name)
        if value is None:
            shape = [self.input_dim if dim == "input" else self._size(dim) for dim in self._specs()[name].dims]
            return jnp.zeros([1] * axes + shape, self._dtype)
        own = self._regime_axes(name)
        value = jnp.tile(value, [self._num_labels // n for n in value.shape[:own]] + [1] * (value.ndim - own))
        return value[(None,) * (axes - own)]

    def _trellis(self, max_size: int, depth: int = 1, numbers_per_edge: int = 1) -> Trellis:
        depth = max(depth, self._axes - 1)
        sources = self.chain._sources()
        cause = f"Telling apart the last {depth} of {self._num_labels} regimes" if depth > 1 else "This model"
        remedy = "Lower the order or the depth" if depth > 1 else "Use fewer regimes, a smaller state or less memory"
        check_size(self._num_labels ** (depth - 1) * sources.size * numbers_per_edge, max_size, cause, remedy)
        return build_trellis(sources, self._num_labels, depth)

    def _blank_row(self) -> Row:
        """A row of the right shapes, for asking what a step reads and returns."""
        q, dtype, true = self.observation_dim, self._dtype, jnp.array(True)
        y, past_y, inputs = (jnp.ones(shape, dtype) for shape in (q, (self._lags[0], q), self.input_dim))
        return Row(jnp.zeros((), jnp.int32), y, past_y, None, None, inputs, None, None, true, true, False)

    def _expected(self) -> Expected:
        sizes = self.observation_dim, self.state_dim, self.input_dim, self.num_regimes, self.chain.num_auxiliary
        return Expected(*sizes, min_steps=self._warmup + 1, dtype=self._dtype)
