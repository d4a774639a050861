"""What the verbs return. A batch adds leading axes, and rows past a series' length are zero."""

import dataclasses
from collections.abc import Callable, Hashable, Iterable, Mapping
from typing import TYPE_CHECKING

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jswitch.inference.described import DescribedArray
from jswitch.limits import check_total
from jswitch.recursions.linalg import outer
from jswitch.series import frames
from jswitch.series.arrays import Numbers, Table, Values, is_traced, to_numbers
from jswitch.series.keywords import Groups
from jswitch.series.layout import NO_LAYOUT, Layout
from jswitch.series.names import UNNAMED, Names
from jswitch.series.placing import build_frame
from jswitch.series.tables import names_of

if TYPE_CHECKING:
    import pandas


@jax.tree_util.register_pytree_node_class
@dataclasses.dataclass(frozen=True)
class Origin:
    """The call that a result came from, for its plot. A result that is transformed or pickled forgets it."""

    ask: Callable | None = None
    nothing: object = None  # the one child, since orbax refuses a node with none

    def tree_flatten(self) -> tuple[tuple[object], None]:
        return (self.nothing,), None

    @classmethod
    def tree_unflatten(cls, _: None, children: Iterable[object]) -> "Origin":
        return cls(None, *children)

    def __reduce__(self) -> tuple[type, tuple]:
        return Origin, ()


class Posterior(eqx.Module):
    """The law of the regime and the state at each row.

    Attributes:
        log_likelihood: Of y, jointly with any known regimes and recorded states.
        step_log_likelihoods: `(T,)`, each row's share, given the rows before it.
        regime_probs: `(T, K)`.
        auxiliary_probs: `(T, U)`, or `None` if the chain has no auxiliary state.
        mean: `(T, m)`, of the state.
        cov: `(T, m, m)`, or `None` under `Exact(covariances=False)`.
        regime_mean: `(T, K, m)`, given each regime. It means nothing where that regime has no probability.
        regime_cov: `(T, K, m, m)`.
        exact: True only if no approximation went into this result.
    """

    log_likelihood: Float[Array, "..."]
    step_log_likelihoods: Float[Array, "... T"]
    regime_probs: Float[Array, "... T K"]
    auxiliary_probs: Float[Array, "... T U"] | None
    mean: Float[Array, "... T m"]
    cov: Float[Array, "... T m m"] | None
    regime_mean: Float[Array, "... T K m"]
    regime_cov: Float[Array, "... T K m m"] | None
    exact: Bool[Array, "..."]
    _names: Names = eqx.field(default=UNNAMED, kw_only=True, repr=False)
    _layout: Layout = eqx.field(default=NO_LAYOUT, kw_only=True, repr=False)

    @property
    def regime_second_moment(self) -> Float[Array, "... T K m m"] | None:
        """`E[x x' | regime]`."""
        return None if self.regime_cov is None else self.regime_cov + outer(self.regime_mean, self.regime_mean)

    def to_frame(self, y: Table | None = None, *, groups: Groups | None = None) -> "pandas.DataFrame":
        """Regime probabilities and the state's mean and standard deviation, on the index of `y`.

        The result of a long table comes back on that table's own rows. One that has been through a transformation,
        such as `jit` or `jax.tree.map`, has forgotten those, and must be given the `groups` again.
        """
        columns = _hidden_columns(self) | frames.numbered_columns(self.auxiliary_probs, "auxiliary")
        return build_frame(columns | {"step_log_likelihood": self.step_log_likelihoods}, y, self._layout, groups)


class Forecast(eqx.Module):
    """The law of each of the H rows after the data.

    Attributes:
        regime_probs: `(H, K)`.
        mean: `(H, m)`, of the state.
        cov: `(H, m, m)`.
        observation_mean: `(H, q)`.
        observation_cov: `(H, q, q)`.
        exact: Whether these moments are exact. The law itself is a mixture: `sample_forecast` gives its quantiles.
    """

    regime_probs: Float[Array, "... H K"]
    mean: Float[Array, "... H m"]
    cov: Float[Array, "... H m m"]
    observation_mean: Float[Array, "... H q"]
    observation_cov: Float[Array, "... H q q"]
    exact: Bool[Array, "..."]
    _names: Names = eqx.field(default=UNNAMED, kw_only=True, repr=False)
    _layout: Layout = eqx.field(default=NO_LAYOUT, kw_only=True, repr=False)
    _origin: Origin = eqx.field(default=Origin(), kw_only=True, repr=False)

    def to_frame(self, y: Table | None = None, *, groups: Groups | None = None) -> "pandas.DataFrame":
        """Means and standard deviations under the column names of `y`, on the dates that follow it."""
        return build_frame(_observation_columns(self, y) | _hidden_columns(self), y, self._layout, groups, ahead=True)


class Prediction(eqx.Module):
    """The law of each row, given the rows before it.

    Attributes:
        regime_probs: `(T, K)`.
        observation_mean: `(T, q)`; NaN on the first rows that an autoregression conditions on.
        observation_cov: `(T, q, q)`; likewise.
        standardized_residuals: `(T, q)`, the errors divided by the covariance's Cholesky factor; NaN there and where
            y is missing.
        exact: True only if no approximation went into this result.
    """

    regime_probs: Float[Array, "... T K"]
    observation_mean: Float[Array, "... T q"]
    observation_cov: Float[Array, "... T q q"]
    standardized_residuals: Float[Array, "... T q"]
    exact: Bool[Array, "..."]
    _names: Names = eqx.field(default=UNNAMED, kw_only=True, repr=False)
    _layout: Layout = eqx.field(default=NO_LAYOUT, kw_only=True, repr=False)
    _origin: Origin = eqx.field(default=Origin(), kw_only=True, repr=False)

    def to_frame(self, y: Table | None = None, *, groups: Groups | None = None) -> "pandas.DataFrame":
        """Means, standard deviations and standardised residuals, under the column names and on the index of `y`."""
        values = np.asarray(self.standardized_residuals)
        names = _column_names(self, y, values)
        residuals = {f"{names[i]}_standardized_residual": values[..., i] for i in _with_a_mean(self)}
        columns = _observation_columns(self, y) | residuals | _regime_columns(self)
        return build_frame(columns, y, self._layout, groups)


class Imputation(eqx.Module):
    """The law of each observation, given all that were seen. A value that was seen is itself, with no variance.

    Attributes:
        observation_mean: `(T, q)`.
        observation_cov: `(T, q, q)`.
        exact: True only if no approximation went into this result.
    """

    observation_mean: Float[Array, "... T q"]
    observation_cov: Float[Array, "... T q q"]
    exact: Bool[Array, "..."]
    _names: Names = eqx.field(default=UNNAMED, kw_only=True, repr=False)
    _layout: Layout = eqx.field(default=NO_LAYOUT, kw_only=True, repr=False)

    def to_frame(self, y: Table | None = None, *, groups: Groups | None = None) -> "pandas.DataFrame":
        """Means and standard deviations, under the column names and on the index of `y`."""
        if not (columns := _observation_columns(self, y)):
            raise ValueError("y is text, which has no mean. Draw its missing values with sample_posterior.")
        return build_frame(columns, y, self._layout, groups)


class Trajectory(eqx.Module):
    """A simulated series, or with a leading axis several.

    Attributes:
        regimes: `(T,)`.
        auxiliary: `(T,)`, or `None` if the chain has no auxiliary state.
        states: `(T, m)`.
        observations: `(T, q)`.
        exact: True only if it was drawn from the exact law.
    """

    regimes: Int[Array, "... T"]
    auxiliary: Int[Array, "... T"] | None
    states: Float[Array, "... T m"]
    observations: Float[Array, "... T q"]
    exact: Bool[Array, "..."]
    _ahead: bool = eqx.field(static=True, default=False, repr=False)
    # Shapes alone cannot tell draws for one series from one simulation of each series in a batch.
    _has_draws: bool = eqx.field(static=True, default=False, repr=False)
    _names: Names = eqx.field(default=UNNAMED, kw_only=True, repr=False)
    _layout: Layout = eqx.field(default=NO_LAYOUT, kw_only=True, repr=False)

    def quantiles(self, levels: Values) -> Float[Array, "levels ... T q"]:
        """Quantiles of the observations, over the sample axis, at `levels` from 0 to 1."""
        if self.observations.ndim < 3:
            raise ValueError("quantiles needs several draws. Use sample_forecast or sample_posterior.")
        levels = to_numbers("levels", levels)
        if not is_traced(levels) and not (((values := np.asarray(levels)) >= 0) & (values <= 1)).all():
            raise ValueError(f"levels is {values.tolist()}, but each must be from 0 to 1. Divide percentages by 100.")
        check_total(
            f"levels has {levels.size:,} entries", levels.size * self.observations.size // self.observations.shape[-3]
        )
        return jnp.quantile(self.observations, jnp.asarray(levels, self.observations.dtype), axis=-3)

    def to_frame(self, y: Table | None = None, *, groups: Groups | None = None) -> "pandas.DataFrame":
        """The draws under the column names of `y`: on its index, or for a forecast on the dates that follow it.

        The index level `draw` numbers the draws, and `series` the series of a batch.
        """
        columns = frames.named_columns(self.observations, _column_names(self, y, self.observations))
        columns |= frames.named_columns(self.states, _state_names(self, self.states)) | {"regime": self.regimes}
        columns |= {} if self.auxiliary is None else {"auxiliary": self.auxiliary}
        frame = build_frame(columns, y, self._layout, groups, ahead=self._ahead, draws=self._ahead or self._has_draws)
        levels = {factor.column or "y": factor.levels for factor in self._names.factors_of("y")}
        return frames.with_levels(frame, levels | {"regime": self._names.if_chosen("regimes")})


class Path(DescribedArray):
    """What `decode` gives for a long table: a NumPy array with the regime of each of its rows, in their order.

    Attributes:
        ids: The ids of the table's series, in the order in which the other verbs give them as a batch.
    """

    _names: Names
    _layout: Layout

    @property
    def ids(self) -> list[Hashable]:
        return list(self._layout.ids or ())

    def to_frame(self, y: Table | None = None, *, groups: Groups | None = None) -> "pandas.DataFrame":
        """The column `regime` on the index of the table, or of `y` if it is given; by name, if the regimes have any."""
        regimes, rows = np.asarray(self), self._layout.grouping
        batch = regimes if rows is None else rows.stacked(regimes, len(rows.lengths), rows.lengths.max())
        frame = build_frame({"regime": batch}, y, self._layout, groups)
        return frames.with_levels(frame, {"regime": self._names.regimes})


def _column_names(
    result: Forecast | Prediction | Imputation | Trajectory, y: Table | None, observations: Numbers
) -> list[str]:
    first = next(iter(y.values())) if isinstance(y, Mapping) else y[0] if isinstance(y, list | tuple) else y
    if result._names.y and not names_of(first) and (result._layout.ids or result._names.if_chosen("y")):
        return list(result._names.y)
    return frames.column_names(first, observations.shape[-1], "y", result._names.y)


def _observation_columns(result: Forecast | Prediction | Imputation, y: Table | None) -> frames.Columns:
    names, kept = _column_names(result, y, result.observation_mean), _with_a_mean(result)
    mean, cov = np.asarray(result.observation_mean), np.asarray(result.observation_cov)
    return frames.moment_columns(mean[..., kept], cov[..., kept, :][..., kept], [names[i] for i in kept])


def _with_a_mean(result: Forecast | Prediction | Imputation) -> list[int]:
    """The columns of y but for text of three levels or more, whose mean would be that of the levels' numbers."""
    texts, count = result._names.unordered_columns, result.observation_mean.shape[-1]
    return [i for i in range(count) if (result._names.y[i] if result._names.y else "") not in texts]


def _state_names(result: Posterior | Forecast | Trajectory, states: Array) -> list[str]:
    """In a frame that also has y, a coordinate that is named as one of its columns is told apart."""
    names = result._names.if_chosen("states") or frames.column_names(None, states.shape[-1], "state")
    taken = () if isinstance(result, Posterior) or not result._names.if_chosen("states") else result._names.y or ()
    return [f"state_{name}" if name in taken else name for name in names]


def _regime_columns(result: Posterior | Forecast | Prediction) -> frames.Columns:
    return frames.numbered_columns(result.regime_probs, "regime", result._names.if_chosen("regimes"))


def _hidden_columns(result: Posterior | Forecast) -> frames.Columns:
    return _regime_columns(result) | frames.moment_columns(result.mean, result.cov, _state_names(result, result.mean))
