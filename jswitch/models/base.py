"""What every model provides. docs/architecture.md shows how to add one."""

import abc
import copy
import dataclasses
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, Literal, NamedTuple, NoReturn, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PRNGKeyArray, PyTree

from jswitch.chains.base import Chain, check_chain
from jswitch.compiling import by_shapes
from jswitch.habits import OF_A_MODEL, missing_attribute
from jswitch.models.memo import Remembering
from jswitch.models.structure import Description, Part, Structure
from jswitch.parameters.component import Component
from jswitch.parameters.declared import Parameter
from jswitch.recursions import gaussian
from jswitch.recursions.gaussian import Affine, Gaussian
from jswitch.recursions.information import WhiteStep
from jswitch.recursions.kalman import LinearStep
from jswitch.recursions.moments import StateStep
from jswitch.recursions.scans import prepend, scan
from jswitch.recursions.tails import Tails
from jswitch.series.names import UNNAMED, Names
from jswitch.series.reading import Expected, Series
from jswitch.series.timeline import Row, Timeline

# A class that still sets one of these would silently get another likelihood.
_REPLACED = {
    "_lags": "y_lags and x_lags from _describe",
    "_axes": "label_lags from _describe",
    "_warmup": "conditioned_rows from _describe",
    "_log_tilt": "_log_move_weights",
}

# Takes a tree of tables to their entries on one edge.
Pick = Callable[[PyTree], PyTree]


class Equation(NamedTuple):
    """A regression that EM can solve: `residual (z[t], z[t-1], inputs[t], 1)` is centred Gaussian noise."""

    residual: Float[Array, "... r v"]  # a table
    noise: str  # the parameter that holds its covariance
    part: slice = slice(None)  # the block of that parameter
    rows: Literal["first", "later", "all"] = "later"


class Model(Component, Remembering):
    """A law for regimes, a hidden state x and an observation y. Methods return tables (see `trellis`)."""

    chain: eqx.AbstractVar[Chain]
    _names: Names = eqx.field(default=UNNAMED, kw_only=True, repr=False)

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

    # What every model gives.

    @abc.abstractmethod
    def _log_density(self, row: Row) -> Array:
        """`log p(y[t] | labels, past observations)`."""

    @abc.abstractmethod
    def _initial_log_density(self, row: Row) -> Float[Array, " #labels"]: ...

    def _density_of_many_rows(self) -> Callable[[Row], Array] | None:
        """`_log_density` for a block of rows, if the model has a quicker way than one at a time."""
        return None

    def _describe(self) -> Description:
        return Description()

    def _check_data(self, series: Series, names: Names, first_row: int = 0) -> None:
        """Refuse concrete data for which the model has no density. The other arguments are for the message."""

    def _features(self, y: Float[np.ndarray, "rows q"]) -> Float[np.ndarray, "rows features"]:
        """The observations on a scale where regimes are clusters, for a search's guesses."""
        return y

    @property
    def _discrete_columns(self) -> tuple[int, ...]:
        """The columns of y that are known to have probabilities, and not densities."""
        return ()

    # The optional parts, which `Part` lists.

    def _noise(self, key: PRNGKeyArray, dtype: np.dtype) -> PyTree:
        """One step's randomness, which is drawn for all steps before the loop."""
        self._refuse(Part.SAMPLER)

    def _draw(self, noise: PyTree, pick: Pick, row: Row, first: bool) -> tuple[Array, Array]:
        """x[t], and y[t] unless `row.y` holds it. At row 0, `pick` takes tables of one axis."""
        self._refuse(Part.SAMPLER)

    def _initial_state(self, row: Row) -> Gaussian:
        """The law of x[0] given y[0]."""
        if self.state_dim:
            self._refuse(Part.STATE_LAW)
        return Gaussian(jnp.zeros((1, 0), row.y.dtype), jnp.zeros((1, 0, 0), row.y.dtype))

    def _state_step(self, row: Row) -> StateStep:
        """The law of x[t] given the past and y[t]. Only a model whose y ignores the past state has one."""
        if self.state_dim:
            self._refuse(Part.STATE_LAW)
        empty = jnp.zeros((1,) * self._structure.table_axes + (0, 0), row.y.dtype)
        return Affine(empty, empty.sum(-1), empty)

    def _linear_start(self) -> LinearStep:
        """The law of z[0], as a table of one axis with no previous state. z starts with x[t] and ends with y[t]."""
        self._refuse(Part.LINEAR_FORM)

    def _linear_step(self) -> LinearStep:
        self._refuse(Part.LINEAR_FORM)

    def _white_step(self, row: Row) -> WhiteStep:
        """The same step, where y has a noise of its own given x[t]. Its `log_peak` is `-inf` if that is singular."""
        self._refuse(Part.WHITE_FORM)

    def _observation_law(self, row: Row) -> Gaussian:
        """The mean and covariance of y[t] given the labels and the past, for a model that is not linear."""
        self._refuse(Part.OBSERVATION_MOMENTS)

    def _observation_tails(self, row: Row, values: Float[Array, " q"]) -> Tails:
        """Likewise, the distribution function of each column at its value, which may be any number."""
        self._refuse(Part.OBSERVATION_TAILS)

    def _missing_law(self, row: Row) -> Gaussian:
        """`_observation_law` for the missing cells of a row, given the others. By default they are independent."""
        return self._observation_law(row)

    def _first_summary(self, row: Row) -> PyTree:
        """Row 0's `summary`: whatever a density needs of all earlier observations."""
        return None

    def _next_summary(self, row: Row) -> PyTree:
        """A later row's, from `row.past_y` and from `row.summary`, which is still that of the row before."""
        return None

    def _mean_next_summary(self, row: Row) -> PyTree:
        """For forecasts: the mean of the next row's summary given each label of this one, as tables of one axis.

        It and the covariance of y must be affine in `row.summary`, and the mean of y must ignore the past.
        """
        self._refuse(Part.MEAN_SUMMARY)

    def _log_move_weights(self, row: Row) -> Array | None:
        """Log-weights from the past, which multiply the chain's probabilities before those are renormalised."""
        return None

    def _equations(self, has_states: bool) -> list[Equation]:
        """The regressions of the M-step."""
        self._refuse(Part.EQUATIONS)

    def _forgets_state(self) -> Bool[Array, ""] | bool:
        """Whether x[t] follows from its own regime and the observations alone, so that merging loses nothing."""
        return False

    # For a model that holds another, or whose state y says nothing of.

    @property
    def _resolved(self) -> "Model":
        """The model whose hooks the verbs call."""
        return self

    def _prepared(self, num_steps: int | None) -> "Model":
        """The model for a series of this length, or for live data."""
        return self

    @property
    def _grows_with_series(self) -> bool:
        """Whether `_prepared` depends on the length, so that padding would make each step costlier."""
        return False

    @property
    def _observed_part(self) -> "Model":
        """The simplest model with the same law for regimes and observations."""
        return self

    def _anchors(self) -> dict[str, np.ndarray]:
        """Masks of entries that, if held, set the origin and the scale of a state that is never recorded."""
        return {}

    def _has_noisy_observations(self) -> bool:
        """Whether these concrete values are sure to suit `_white_step`, which spares compiling its fallback."""
        return False

    def _unlearnable(self) -> dict[str, np.ndarray]:
        """Masks of the entries that the likelihood of y alone does not depend on."""
        return {}

    def _keep_state_law(self, start: Self) -> Self:
        """Set those entries so that x follows from y as it did in `start`."""
        return self

    # What follows from the above.

    def __init_subclass__(cls, **options: object) -> None:
        super().__init_subclass__(**options)
        for name in _REPLACED.keys() & vars(cls).keys():
            raise TypeError(f"{cls.__name__} defines {name}, which nothing reads. Give {_REPLACED[name]} instead.")

    @property
    def _structure(self) -> Structure:
        memo = self._memo
        memo.structure = memo.structure or _structure_of(self)
        return memo.structure

    if not TYPE_CHECKING:  # a type checker would take any attribute

        def __getattr__(self, name: str) -> object:
            return missing_attribute(self, name, OF_A_MODEL)

    def _check_once(self) -> None:
        """A model that came from `jax.tree.map` or an optimiser has met no constructor."""
        if not self._memo.is_checked:
            self._check_values()
            self._memo.is_checked = True

    def replace(self, **changes: Any) -> Self:
        """A copy with these constructor arguments changed, which the constructor checks as usual."""
        changed = super().replace(**changes)
        return changed._named(self._names) if self._names is not UNNAMED else changed

    def _named(self, names: Names) -> Self:
        """A copy that remembers these names, as far as they fit its sizes."""
        sizes = {"y": self.observation_dim, "states": self.state_dim, "inputs": self.input_dim}
        kept = {
            part: labels for part, size in sizes.items() if (labels := getattr(names, part)) and len(labels) == size
        }
        kept |= {"regimes": names.regimes} if names.regimes and len(names.regimes) <= self.num_regimes else {}
        named = copy.copy(self)
        object.__setattr__(named, "_names", Names(**kept) if kept else UNNAMED)
        return named

    @property
    def _expected(self) -> Expected:
        expected = self._structure.expected
        return expected if self._names is UNNAMED else expected._replace(names=self._names)

    def _as_guess(self) -> Self:
        """Mark a start that `fit` may replace. A changed copy has no mark, and so is the user's own."""
        self._memo.is_guess = True
        return self

    def _check_form(self) -> None:
        """Name what makes the likelihood NaN, if it is the way in which the model's class is written."""

    @property
    def _dtype(self) -> np.dtype:
        return jax.dtypes.canonicalize_dtype(self._structure.dtype)

    def _refuse(self, part: Part) -> NoReturn:
        raise ValueError(f"model cannot serve this call: {self._structure.lack(part)}.")

    def _store(
        self, sizes: dict[str, int], label_counts: tuple[int, ...] | None = None, **values: Parameter | None
    ) -> None:
        self._names = UNNAMED
        super()._store(sizes, label_counts, **values)

    def _build(self, chain: Chain, sizes: dict[str, int], **values: Parameter | None) -> None:
        self.chain = check_chain(chain)
        sizes = sizes | ({"input": chain._size("input")} if chain._size("input") else {})
        self._store(sizes, (chain.num_regimes, chain._num_states), **values)

    def _table(self, name: str, axes: int | None = None) -> Array:
        """A parameter with `axes` label axes. One that was left out is zero."""
        axes, value = self._structure.table_axes if axes is None else axes, getattr(self, name)
        if value is None:
            shape = [self.input_dim if dim == "input" else self._size(dim) for dim in self._specs()[name].dims]
            return jnp.zeros([1] * axes + shape, self._dtype)
        lead = value.shape[: self._regime_axes(name)]
        repeats = [self._structure.num_labels // size for size in lead]
        value = jnp.tile(value, repeats + [1] * (value.ndim - len(lead))) if max(repeats, default=1) > 1 else value
        return jax.lax.expand_dims(value, range(axes - len(lead)))

    def _blank_row(self) -> Row:
        """A row of the right shapes, for asking what a step reads and returns."""
        q, lags = self.observation_dim, self._structure.lags[0]
        y, past_y, inputs = (jnp.ones(shape, self._dtype) for shape in (q, (lags, q), self.input_dim))
        row = Row(jnp.zeros((), jnp.int32), y, past_y, None, None, inputs, None, None, jnp.array(True), False)
        return self._summarized(row, None, first=True)

    def _summarized(self, row: Row, before: PyTree, first: bool = False) -> Row:
        """The row with its summary, from that of the row before."""
        if not self._structure.has(Part.SUMMARY):
            return row
        row = dataclasses.replace(row, summary=before)
        return dataclasses.replace(row, summary=self._first_summary(row) if first else self._next_summary(row))

    def _timeline(self, series: Series, gaps: bool) -> Timeline:
        """A series as the rows that this model reads."""
        structure = self._structure
        timeline = Timeline.of(series, structure.lags, structure.conditioned_rows, gaps)
        if not structure.has(Part.SUMMARY):
            return timeline

        def step(before: PyTree, row: Row) -> tuple[PyTree, PyTree]:
            return (summary := self._at(row.time)._summarized(row, before).summary), summary

        row = timeline.first_row
        first = self._at(row.time)._summarized(row, None, first=True).summary
        later = scan(step, first, timeline.rows(1, series.num_steps - 1), series.present)[1]
        return dataclasses.replace(timeline, summaries=prepend(first, later))

    def _joint_log_density(self, row: Row, first: bool) -> Array:
        """The density of a recorded x[t] and y[t] together."""
        assert row.x is not None and row.past_x is not None
        law = self._state_law(lambda tables: tables, row, first)
        density = self._initial_log_density(row) if first else self._log_density(row)
        return density + gaussian.log_density(row.x - law.mean, law.cov)

    def _draw_state(self, noise: Float[Array, " m"], pick: Pick, row: Row, first: bool) -> Array:
        """x[t] given y[t], for `_draw`."""
        return self._state_law(pick, row, first).draw(noise)

    def _state_law(self, pick: Pick, row: Row, first: bool) -> Gaussian:
        assert row.past_x is not None
        if first:
            return pick(self._initial_state(row)).part(slice(self.state_dim))
        step = Affine(*pick(self._state_step(row)))
        return Gaussian(step.move_mean(row.past_x.ravel()), step.noise_cov)


@by_shapes
def _structure_of(model: Model) -> Structure:
    def gives(hook: str) -> bool:
        return getattr(type(model), hook) is not getattr(Model, hook)

    return Structure(model, frozenset(part for part in Part if all(map(gives, part.hooks))))


def stack_z(past_x: Float[Array, "lags m"], past_y: Float[Array, "lags q"]) -> Float[Array, " d"]:
    """z, from the latest values of x and y."""
    return jnp.concatenate([past_x.ravel(), past_y[::-1].ravel()])
