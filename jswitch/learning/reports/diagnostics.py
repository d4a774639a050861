"""Tests of whether pseudo-residuals are independent and normal."""

from collections.abc import Iterator

import numpy as np
from jaxtyping import Float

from jswitch.learning.reports.summary import Line

_MOST_LAGS, _FEWEST_ROWS = 10, 8
HEADERS = {"statistic": "statistic", "p_value": "p-value"}
MEANING = (
    "The tests are on pseudo-residuals: Jarque and Bera's for normality, and Ljung and Box's for autocorrelation. A "
    "small p-value speaks against the model. They take the parameters as known, so they are lenient to a fit."
)


def autocorrelations(values: Float[np.ndarray, "... rows"], lags: np.ndarray) -> Float[np.ndarray, " lags"]:
    """Pooled over any series. A gap stays in its place, as a zero, so that a lag is still a distance in time."""
    centred = np.nan_to_num(values - np.nanmean(values))
    return np.array([(centred[..., lag:] * centred[..., :-lag]).sum() for lag in lags]) / ((centred**2).sum() or 1)


def residual_tests(residuals: Float[np.ndarray, "... rows q"], names: list[str]) -> Iterator[Line]:
    for name, values in zip(names, np.moveaxis(np.asarray(residuals, float), -1, 0), strict=True):
        seen = values[~np.isnan(values)]
        if len(seen) < _FEWEST_ROWS:
            raise ValueError(f"{name} has {len(seen)} residuals, too few to test. Use a longer series.")
        with np.errstate(invalid="ignore"):
            scores = (seen - seen.mean()) / seen.std()
        shape = (scores**3).mean() ** 2 + ((scores**4).mean() - 3) ** 2 / 4
        yield _line(f"{name}: normality", len(seen) / 6 * shape if np.isfinite(seen).all() else np.inf, 2)
        lags = np.arange(1, min(_MOST_LAGS, len(seen) // 5, values.shape[-1] - 1) + 1)
        finite = np.where(np.isinf(values), np.nan, values)
        for title, series in (("autocorrelation", finite), ("autocorrelation of squares", finite**2)):
            terms = autocorrelations(series, lags) ** 2 / (len(seen) - lags)
            yield _line(f"{name}: {title}", len(seen) * (len(seen) + 2) * terms.sum(), len(lags))


def _line(label: str, statistic: float, degrees: int) -> Line:
    from scipy.special import chdtrc  # slow to import

    return Line(label, label, (float(statistic), float(chdtrc(degrees, statistic))), "")
