"""Names from other libraries are answered with ours."""

import numpy as np
import pandas as pd
import pytest

import jswitch as js
from jswitch.learning.conclusion import failure

Y = np.random.default_rng(0).normal(size=30)
MODEL = js.SwitchingAutoregression(js.MarkovChain([[1.0]]), noise_cov=[[1.0]])


@pytest.mark.parametrize(
    ("call", "error", "remedy"),
    [
        (lambda: js.SwitchingAutoregression.from_data(Y, k_regimes=2), TypeError, "called num_regimes"),
        (lambda: js.fit(MODEL, Y, exog=Y), TypeError, "called inputs"),
        (lambda: MODEL.fit(Y), AttributeError, r"jswitch\.fit\(model, y\)"),
        (lambda: failure(MODEL, "").llf, AttributeError, r"fit\.log_likelihood"),
        (lambda: MODEL.nothing, AttributeError, "has no attribute 'nothing'$"),
        (lambda: js.smooth(MODEL, pd.DataFrame({"y": Y, "shop": "north"})), TypeError, "groups="),
    ],
)
def test_the_error_names_the_remedy(call, error, remedy):
    with pytest.raises(error, match=remedy):
        call()
