import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from statsmodels.tsa.regime_switching.tests import test_markov_autoregression, test_markov_regression

import jswitch as js

SPANS = {
    "hamilton_gnp": ("1951-04-01", "1984-10-01", "QS", ["growth", "nber"]),
    "us_gdp": ("1959-04-01", "2009-07-01", "QS", ["growth", "real_gdp"]),
    "fed_funds": ("1954-07-01", "2010-10-01", "QS", ["fed_funds", "output_gap", "inflation"]),
    "filardo": ("1948-02-01", "1991-04-01", "MS", ["growth", "leading", "nber"]),
    "nile": ("1871-01-01", "1970-01-01", "YS", ["volume"]),
    "earthquakes": ("1900-01-01", "2006-01-01", "YS", ["count"]),
}


@pytest.mark.parametrize("name", SPANS)
def test_every_period_has_a_value(name):
    first, last, frequency, columns = SPANS[name]
    data = getattr(js.datasets, name)()
    frame = data.to_frame()
    assert list(frame.index) == list(pd.date_range(first, last, freq=frequency))
    assert list(frame.columns) == columns == [data.name, *data.columns]
    assert np.isfinite(data.values).all()
    np.testing.assert_array_equal(frame[data.name], data.values)
    assert ("Geological Survey" if name == "earthquakes" else "statsmodels") in data.source


def test_values_are_those_that_statsmodels_carries():
    gdp, rates = sm.datasets.macrodata.load_pandas().data.realgdp, js.datasets.fed_funds()
    np.testing.assert_allclose(js.datasets.us_gdp().values, 100 * np.log(gdp).diff()[1:])
    np.testing.assert_array_equal(js.datasets.nile().values, sm.datasets.nile.load_pandas().data.volume)
    np.testing.assert_allclose(js.datasets.hamilton_gnp().values, test_markov_autoregression.rgnp)
    np.testing.assert_allclose(rates.values, test_markov_regression.fedfunds)
    np.testing.assert_allclose(rates.columns["output_gap"], test_markov_regression.ogap)
    np.testing.assert_allclose(rates.columns["inflation"], test_markov_regression.inf)


def test_changing_a_dataset_leaves_the_next_one_whole():
    js.datasets.nile().values[:] = 0
    assert js.datasets.nile().values[0] == 1120
