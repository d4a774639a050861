"""Pseudo-residuals and quantiles, for the user's own data."""

from typing import TYPE_CHECKING, Any, Unpack

import jax.numpy as jnp
import numpy as np
from jaxtyping import PRNGKeyArray

from jswitch.alerts import warn
from jswitch.inference.described import DescribedArray
from jswitch.inference.methods.base import Method, Task
from jswitch.inference.verbs.quantiles import quantiles_of, read_levels, residuals_of
from jswitch.inference.verbs.request import Request, prepare
from jswitch.learning.reports import diagnostics
from jswitch.learning.reports.summary import PlainSummary, Summary
from jswitch.models.base import Model
from jswitch.recursions.circular import is_on_cut
from jswitch.series import frames
from jswitch.series.arrays import Table, Values, is_list_of_series, is_traced
from jswitch.series.keywords import Data, takes_data
from jswitch.series.layout import NO_LAYOUT, Layout
from jswitch.series.placing import build_frame
from jswitch.series.tables import is_pandas

if TYPE_CHECKING:
    import pandas


class Residuals(DescribedArray):
    """A NumPy array `(T, q)` of pseudo-residuals, or `(B, T, q)` for a batch.

    Attributes:
        exact: True only if no approximation went into them.
    """

    exact: bool
    _columns: list[str]
    _rows: Any
    _layout: Layout = NO_LAYOUT

    def to_frame(self, y: Table | None = None) -> "pandas.DataFrame":
        """Under the names and on the index of the data, or of `y` if it is given."""
        columns = {name: self[..., i] for i, name in enumerate(self._columns)}
        return build_frame(columns, self._rows if y is None else y, self._layout)

    def summary(self) -> Summary:
        """Tests of each column's normality, and of its own and its squares' autocorrelation at up to 10 lags."""
        lines = list(diagnostics.residual_tests(self, self._columns))
        notes = [diagnostics.MEANING] + ([] if self.exact else ["The filter is approximate, and so are the residuals."])
        return PlainSummary("Pseudo-residuals", {}, diagnostics.HEADERS, lines, notes)


class Quantiles(DescribedArray):
    """A NumPy array `(levels, T, q)` of predictive quantiles, or `(levels, B, T, q)` for a batch.

    Attributes:
        levels: The probabilities.
        exact: True only if no approximation went into them.
    """

    levels: np.ndarray
    exact: bool
    _columns: list[str]
    _rows: Any
    _layout: Layout = NO_LAYOUT

    def to_frame(self, y: Table | None = None) -> "pandas.DataFrame":
        """A frame with columns such as `"growth_5%"`, on the index of the data, or of `y` if it is given."""
        return build_frame(
            quantile_columns(self, self.levels, self._columns), self._rows if y is None else y, self._layout
        )


@takes_data
def pseudo_residuals(
    model: Model, y: Table, key: PRNGKeyArray | None = None, *, method: Method | None = None, **data: Unpack[Data]
) -> Residuals:
    """How surprising each value is given the rows before it, as a standard normal score.

    Under the true model they are standard normal and independent from row to row, whatever the noise. Each column is
    scored by itself, so those of one row may be correlated. They are NaN where y is missing, on the rows that the
    model conditions on, and at an angle of exactly pi. Under `jit` the result is a plain array. The other arguments are
    as in `log_likelihood`.

    Args:
        key: A JAX random key, since a count gets a random score within its own probability. There is a fixed default.

    Example:
        >>> ar = js.SwitchingAutoregression(js.MarkovChain([[1.0]]), coefficients=[[[0.5]]], noise_cov=[[4.0]])
        >>> js.pseudo_residuals(ar, [2.0, 5.0, 1.5])[:, 0].round(3).tolist()
        [nan, 2.0, -0.5]
    """
    request = prepare(model, y, method, Task.PREDICT, of_y_alone=True, **data).padded(others=key)
    values, exact = residuals_of(request, key)
    if is_traced(values):
        return values  # type: ignore[return-value]
    residuals = Residuals._of(values, **_facts(request, y, exact))
    angles = request.model._structure.traits.angles
    if count := angles and is_on_cut(np.asarray(request.series.y)[: request.extent.num_series], angles).sum():
        warn(
            f"y has {count} angle(s) of exactly pi, where the circle is cut, so they lie in neither tail. Their "
            "residuals are NaN, and the tests leave them out."
        )
    if count := np.isinf(residuals).sum():
        warn(
            f"y has {count} value(s) on the edge of the model's support, or too far in a tail to compute, so their "
            "residuals are infinite. Check those rows, or use a law with heavier tails."
        )
    return residuals


@takes_data
def predictive_quantiles(
    model: Model, y: Table, levels: Values, *, method: Method | None = None, **data: Unpack[Data]
) -> Quantiles:
    """The quantiles of each row given the rows before it, from the mixture over regimes and with no simulation.

    For returns, the one at 0.01 is minus the value at risk at 99%. For the row after the data, add a row of NaN to y.
    A count's quantile is the least count whose probability reaches the level. The rows that the model conditions on
    have NaN. Under `jit` the result is a plain array. The other arguments are as in `log_likelihood`.

    Example:
        >>> ar = js.SwitchingAutoregression(js.MarkovChain([[1.0]]), coefficients=[[[0.5]]], noise_cov=[[4.0]])
        >>> [round(float(value), 2) for value in js.predictive_quantiles(ar, [2.0, np.nan], [0.5, 0.975])[:, -1, 0]]
        [1.0, 4.92]
    """
    levels = read_levels(levels)
    request = prepare(model, y, method, Task.PREDICT, of_y_alone=True, **data).padded(len(levels), levels)
    values, exact = quantiles_of(request, levels)
    if is_traced(values):
        return jnp.moveaxis(values, -3, 0)  # type: ignore[return-value]
    if np.isnan(np.asarray(values)[..., request.model._structure.history_rows :, :]).all((-2, -1)).any():
        warn(
            "levels has a quantile that cannot be computed, so it is NaN. A count with no formula for its tails is "
            "summed only up to a million. Ask for a level nearer the middle, or use the quantiles of sample_forecast."
        )
    return Quantiles._of(np.moveaxis(np.asarray(values), -3, 0), levels=np.array(levels), **_facts(request, y, exact))


def quantile_columns(quantiles: np.ndarray, levels: np.ndarray, names: list[str]) -> frames.Columns:
    return {
        f"{name}_{100 * level:g}%": quantiles[j, ..., i]
        for i, name in enumerate(names)
        for j, level in enumerate(levels)
    }


def _facts(request: Request, y: Table, exact: Values) -> dict[str, object]:
    rows: Any = None
    if is_list_of_series(y) or not request.series.batched:
        each = list(y) if is_list_of_series(y) else [y]
        rows = [one.index.to_frame().iloc[:, :0] if is_pandas(one) else np.empty((len(one), 0)) for one in each]  # type: ignore[arg-type]
        rows = rows if is_list_of_series(y) else rows[0]
    return {
        "exact": bool(np.all(exact)),
        "_columns": frames.known_names(request.extent.names.y, request.model.observation_dim),
        "_rows": rows,
        "_layout": request.extent.layout,
    }
