"""Public-domain series that ship with the package."""

import csv
import dataclasses
from importlib import resources
from typing import TYPE_CHECKING

import numpy as np

from jswitch.series.placing import build_frame

if TYPE_CHECKING:
    import pandas

__all__ = ["Dataset", "earthquakes", "fed_funds", "filardo", "hamilton_gnp", "nile", "us_gdp"]


@dataclasses.dataclass(frozen=True, eq=False)
class Dataset:
    """A series with its dates.

    Attributes:
        name: What the main series is called in `to_frame`.
        values: `(T,)`, the main series.
        dates: `(T,)`, the first day of each period.
        columns: The other series, each `(T,)`, by name.
        source: Whom to credit.
    """

    name: str
    values: np.ndarray = dataclasses.field(repr=False)
    dates: np.ndarray = dataclasses.field(repr=False)
    columns: dict[str, np.ndarray] = dataclasses.field(repr=False)
    source: str

    def to_frame(self) -> "pandas.DataFrame":
        """The main series and then the other columns, on their dates."""
        frame = build_frame({self.name: self.values, **self.columns}, None)
        return frame.set_index(self.dates).rename_axis("date")


def hamilton_gnp() -> Dataset:
    """Growth of US real GNP, in percent a quarter, 1951Q2 to 1984Q4. The column `nber` is 1 in a recession.

    Example:
        >>> gnp = js.datasets.hamilton_gnp()
        >>> gnp.values.shape, str(gnp.dates[0]), list(gnp.columns)
        ((135,), '1951-04-01', ['nber'])
    """
    source = "Hamilton (1989), Econometrica 57, by way of statsmodels; recession dates from the NBER"
    return _read("hamilton_gnp", source)


def us_gdp() -> Dataset:
    """Growth of US real GDP, in percent a quarter, 1959Q2 to 2009Q3: 100 times the change in its logarithm.

    The column `real_gdp` is the level, in billions of chained 2005 dollars a year.
    """
    levels = _read("us_gdp", "US Bureau of Economic Analysis, by way of FRED and statsmodels' macrodata")
    growth = 100 * np.diff(np.log(levels.values))
    return Dataset("growth", growth, levels.dates[1:], {levels.name: levels.values[1:]}, levels.source)


def fed_funds() -> Dataset:
    """The US federal funds rate, in percent, 1954Q3 to 2010Q4.

    The columns are `output_gap` and `inflation`, in percent. Inflation is NaN in the first four quarters.
    """
    return _read("fed_funds", "US Federal Reserve data, by way of Stata's mswitch examples and statsmodels")


def filardo() -> Dataset:
    """Growth of US industrial production, in percent a month, February 1948 to April 1991.

    The column `leading` is the growth of the index of leading indicators, less its mean; `nber` is 1 in a recession.
    Filardo's model leaves out the first row, and drives each month's move by the month before: its data is
    `values[1:]`, and its inputs are `columns["leading"][:-1]`.
    """
    source = (
        "Filardo (1994), Journal of Business and Economic Statistics 12, by way of statsmodels; "
        "recession dates from the NBER"
    )
    return _read("filardo", source)


def nile() -> Dataset:
    """The yearly flow of the Nile at Aswan, in 10^8 cubic metres, 1871 to 1970."""
    return _read("nile", "Cobb (1978), Biometrika 65, by way of statsmodels")


def earthquakes() -> Dataset:
    """The number of earthquakes of magnitude 7 or more in the world each year, 1900 to 2006."""
    return _read("earthquakes", "US Geological Survey, as tabulated by Zucchini, MacDonald and Langrock")


def _read(stem: str, source: str) -> Dataset:
    header, *rows = csv.reader(resources.files(__name__).joinpath(f"{stem}.csv").read_text("utf-8").splitlines())
    periods, *cells = zip(*rows, strict=True)
    columns = {
        name: np.array([float(cell or "nan") for cell in column])
        for name, column in zip(header[1:], cells, strict=True)
    }
    dates = np.array([_first_month(period) for period in periods], "datetime64[D]")
    return Dataset(header[1], columns.pop(header[1]), dates, columns, source)


def _first_month(period: str) -> str:
    year, _, quarter = period.partition("Q")
    return f"{year}-{3 * int(quarter) - 2:02d}" if quarter else period
