"""What `backtest` returns."""

import dataclasses
from typing import TYPE_CHECKING, Any

import numpy as np

from jswitch.evaluation.residuals import quantile_columns
from jswitch.learning.reports.summary import Line, PlainSummary, Summary
from jswitch.recursions.circular import Angles, wrapped
from jswitch.series import frames

if TYPE_CHECKING:
    import pandas


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Backtest:
    """The forecasts from each of N origins for the H rows from there on, beside what happened.

    Attributes:
        origins: `(N,)`, the number of the first row that each forecast is for.
        observations: `(N, H, q)`, the values that came.
        observation_mean: `(N, H, q)`; `None` for a custom model with no `observation_moments`.
        observation_cov: `(N, H, q, q)`; likewise.
        regime_probs: `(N, H, K)`, as forecast.
        current_regime_probs: `(N, K)`, of the last row before each origin, as it was known at the time.
        log_scores: `(N, H)`, the log-density that each forecast gave to what came; NaN for a missing row.
        levels: The probabilities of the quantiles.
        quantiles: `(levels, N, H, q)`; `None` for a custom model with no `observation_cdf`.
        models: The model of each fit, as a batch.
        converged: Whether each fit converged.
        exact: Whether nothing is approximate. Beyond one row ahead, the scores and quantiles of a model with a memory
            merge its earlier regimes, or for GARCH take the expected variance. The means lose nothing by that.
    """

    origins: np.ndarray
    observations: np.ndarray
    observation_mean: Any
    observation_cov: Any
    regime_probs: np.ndarray
    current_regime_probs: np.ndarray
    log_scores: np.ndarray
    levels: np.ndarray
    quantiles: Any
    models: Any
    converged: np.ndarray
    exact: bool
    _columns: list[str]
    _index: "pandas.Index | None"
    _angles: Angles

    @property
    def coverage(self) -> np.ndarray | None:
        """`(levels, H, q)`, the share of values at or under each quantile. It should be near the level.

        For counts it is rightly higher, since a quantile is a whole number.
        """
        if self.quantiles is None:
            return None
        is_known = ~np.isnan(self.observations + self.quantiles)
        return _mean(np.where(is_known, self.observations <= self.quantiles, np.nan), 1)

    def summary(self) -> Summary:
        """The mean log score, the errors and the coverage, for each number of rows ahead."""
        rows = {"mean log score": _mean(self.log_scores, 0)}
        for i, name in enumerate(self._columns):
            if self.observation_mean is not None:
                errors = self.observations[..., i] - self.observation_mean[..., i]
                errors = wrapped(errors) if i in self._angles else errors
                rows[f"{name}: root mean squared error"] = _mean(errors**2, 0) ** 0.5
                rows[f"{name}: mean absolute error"] = _mean(abs(errors), 0)
            if (coverage := self.coverage) is not None:
                for level, shares in zip(self.levels, coverage[..., i], strict=True):
                    rows[f"{name}: share under the {100 * level:g}% quantile"] = shares
        headers = {f"ahead_{h}": f"{h} ahead" for h in range(1, self.log_scores.shape[1] + 1)}
        facts = {
            "Origins": f"{len(self.origins):,}, from row {self.origins[0]:,}",
            "Fits": f"{len(self.converged):,}, of which {self.converged.sum():,} converged",
        }
        notes = ["A higher log score is better. Each share should be near its quantile's level."]
        if self.quantiles is not None and (self.observations == self.quantiles).any():
            notes.append(
                "A share includes values equal to the quantile, so that of a discrete column is rightly higher."
            )
        notes += [] if self.exact else ["The scores and the quantiles are approximate."]
        lines = [Line(label, label, tuple(values.tolist()), "") for label, values in rows.items()]
        return PlainSummary(f"Backtest of a {type(self.models).__name__}", facts, headers, lines, notes)

    def to_frame(self) -> "pandas.DataFrame":
        """A row for each forecast, under the date or the number of the row that it is for.

        With a horizon above 1, a second level of the index, `ahead`, counts the rows ahead from 1.
        """
        pandas, (count, horizon) = frames.import_pandas(), self.log_scores.shape
        columns: frames.Columns = {name: self.observations[..., i] for i, name in enumerate(self._columns)}
        if self.observation_mean is not None:
            columns |= frames.moment_columns(self.observation_mean, self.observation_cov, self._columns)
        if self.quantiles is not None:
            columns |= quantile_columns(self.quantiles, self.levels, self._columns)
        columns |= {"log_score": self.log_scores} | frames.numbered_columns(self.regime_probs, "regime")
        columns |= frames.numbered_columns(self.current_regime_probs[:, None].repeat(horizon, 1), "current_regime")
        rows = (self.origins[:, None] + np.arange(horizon)).ravel()
        index = pandas.Index(rows, name="row") if self._index is None else self._index[rows]
        frame = pandas.DataFrame({name: np.ravel(values) for name, values in columns.items()}, index)
        ahead = pandas.Index(np.tile(np.arange(1, horizon + 1), count), name="ahead")
        return frame if horizon == 1 else frame.set_index(ahead, append=True)

    def __repr__(self) -> str:
        return repr(self.summary())

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()


def _mean(values: np.ndarray, axis: int) -> np.ndarray:
    """Of those that are not NaN, if there are any."""
    values = np.asarray(values, float)
    with np.errstate(invalid="ignore"):
        return np.nansum(values, axis) / (~np.isnan(values)).sum(axis)
