"""Categories in the inputs and in y, and inputs that are chosen by name."""

import functools

import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from formulaic import model_matrix
from scipy import stats

import jswitch as js

pytestmark = pytest.mark.filterwarnings("error::UserWarning", "error::RuntimeWarning")

AR, KEY, RNG = js.SwitchingAutoregression, jax.random.key(0), np.random.default_rng(0)
X = pd.DataFrame({"season": RNG.choice(["dry", "wet", "cold"], 150), "price": RNG.normal(size=150)})
Y = ((X.season == "wet") + np.repeat([1.0, -1, 1], 50) * X.price + 0.3 * RNG.normal(size=150)).rename("y")
DUMMIES = np.c_[X.season == "dry", X.season == "wet", X.price]
START = AR.from_data(Y, 1, inputs=X)
CHAIN = js.MarkovChain([[0.9, 0.1], [0.2, 0.8]])


def test_a_regression_on_categories_is_that_of_statsmodels():
    fit, theirs = js.fit(START, Y, inputs=X), smf.ols("y ~ season + price", X.assign(y=Y)).fit()
    assert fit.log_likelihood == pytest.approx(theirs.llf)
    table = fit.summary().to_frame().set_index("label").estimate
    assert table["input_weights[y, season[wet]]"] == pytest.approx(theirs.params["season[T.wet]"], abs=1e-4)


@pytest.mark.parametrize(
    "later",
    [
        X[["price", "season"]].assign(note="any text"),
        X.astype({"season": pd.CategoricalDtype(["wet", "unused", "dry", "cold"])}),
        X.set_axis([" Season", "PRICE"], axis=1),
        X.set_axis(["saison", "prix"], axis=1),
        pl.from_pandas(X),
        pl.from_pandas(X).cast({"season": pl.Categorical}),
        pa.Table.from_pandas(X.astype({"season": "category"})),
        X.astype({"season": "category"}).convert_dtypes(dtype_backend="pyarrow"),
    ],
)
def test_later_tables_are_coded_by_the_models_levels(later):
    expected = js.log_likelihood(START, Y.to_numpy(), inputs=DUMMIES)
    assert js.log_likelihood(START, Y.to_numpy(), inputs=later) == pytest.approx(expected)


def test_levels_last_through_a_file_and_serve_one_row(tmp_path):
    js.save(tmp_path / "model.npz", START)
    model, row = js.load(tmp_path / "model.npz").replace(noise_cov=[[2.0]]), {"price": 0.5, "season": "wet"}
    expected = js.forecast(model, Y, 1, inputs=X, future_inputs=[[0, 1, 0.5]]).observation_mean
    assert js.forecast(model, Y, 1, inputs=X, future_inputs=pd.DataFrame([row])).observation_mean == expected
    for one in (row, pd.Series(row), pl.DataFrame([row])):
        now = js.update_filter(model, js.start_filter(model), 1.0, inputs=one)[1]
        assert now.log_likelihood == pytest.approx(stats.norm.logpdf(1.0, expected[0, 0], 2**0.5))
    law = js.distributions.Switching(model, 150, inputs=X)
    assert law.log_prob(Y) == pytest.approx(js.log_likelihood(model, Y, inputs=X))


def test_levels_are_found_over_a_whole_panel_and_in_a_plain_array():
    is_wet = (X.season == "wet").to_numpy()
    pieces = [[part[rows].reset_index(drop=True) for rows in (is_wet, ~is_wet)] for part in (Y, X)]
    assert AR.from_data(pieces[0], 1, inputs=pieces[1]).input_dim == 3
    model = AR.from_data(Y, 1, inputs=X.season.to_numpy())
    assert js.log_likelihood(model, Y, inputs=list(X.season)) == js.log_likelihood(model, Y, inputs=DUMMIES[:, :2])


@pytest.mark.parametrize(
    ("call", "error", "cause"),
    [
        (lambda: js.filter(START, Y, inputs=X.replace("dry", "hot")), ValueError, "'season' of inputs.*level 'hot'"),
        (lambda: js.filter(START, Y, inputs=X.replace("dry", None)), ValueError, "a missing value"),
        (lambda: AR.from_data(Y, inputs=X.price.astype(str).mask(X.price > 2, "n/a")), TypeError, "'n/a'"),
        (
            lambda: AR.from_data(Y, inputs=X.price.round(1).astype(str).str.replace(".", ",")),
            TypeError,
            "mostly numbers",
        ),
        (lambda: AR.from_data(Y, inputs=[f"row {i}" for i in range(150)]), TypeError, "150 distinct values"),
        (lambda: AR.from_data(Y, inputs=X.assign(season="dry")), ValueError, "only the levels"),
        (lambda: AR.from_data(Y, inputs=X, switching=("cost",)), ValueError, "switching names.*'price'"),
        (lambda: AR.from_data(Y, inputs=X, switching="price", regressors="season"), ValueError, "leaves out"),
        (
            lambda: js.HiddenMarkov.from_data(Y, family=dist.Normal, inputs=X, regressors="price"),
            ValueError,
            "regress=",
        ),
        (lambda: AR.from_data(Y, chain=js.InputDrivenChain), ValueError, "inputs is missing"),
        (lambda: AR.from_data(Y, chain=js.SemiMarkovChain), TypeError, "one of the classes"),
        (
            lambda: js.HiddenMarkov.from_data(X, family={"season": dist.Normal, "price": dist.Categorical}),
            TypeError,
            "holds categories",
        ),
        (lambda: jax.jit(lambda model: js.log_likelihood(model, Y, inputs=X))(START), ValueError, "compiled function"),
        (lambda: START.with_names(regimes=["a", "b"]), ValueError, "1 distinct name"),
    ],
)
def test_a_mistake_is_named(call, error, cause):
    with pytest.raises(error, match=cause):
        call()


def test_text_in_y_is_numbered_and_drawn_as_text():
    family, codes = {"season": dist.Categorical, "price": dist.Normal}, np.unique(X.season, return_inverse=True)[1]
    model, by_number = (js.HiddenMarkov.from_data(y, family=family) for y in (X, X.assign(season=codes)))
    wet = X[X.season == "wet"].reset_index(drop=True)
    assert js.log_likelihood(model, wet) == js.log_likelihood(by_number, wet.assign(season=2))
    assert js.update_filter(model, js.start_filter(model), wet.iloc[0])[1].log_likelihood == js.log_likelihood(
        model, wet[:1]
    )
    assert set(js.sample(model, KEY, 100).to_frame(X[:100]).season) == {"cold", "dry", "wet"}
    with pytest.raises(ValueError, match="level 'hot'"):
        js.filter(model, X.replace("dry", "hot"))


def test_the_number_of_categories_can_be_given():
    for y, options in (
        (np.arange(30) % 3, {"num_categories": 5}),
        (pd.Series(pd.Categorical(X.season, ["dry", "wet", "cold", "hot", "mild"])), {}),
    ):
        assert js.HiddenMarkov.from_data(y, family=dist.Categorical, **options).emission.probs.shape == (2, 5)


def test_a_model_that_was_built_by_hand_needs_the_order_of_the_levels():
    model = js.HiddenMarkov(CHAIN, dist.Categorical(np.array([[0.7, 0.2, 0.1], [0.1, 0.3, 0.6]])))
    ordered = pd.Series(pd.Categorical(["wet", "dry"], ["wet", "cold", "dry"]))
    assert js.log_likelihood(model, ordered) == js.log_likelihood(model, [0, 2])
    with pytest.raises(ValueError, match="its law has 3 categories"), pytest.warns(UserWarning, match="in the order"):
        js.log_likelihood(model, ["wet", "dry"])


@pytest.mark.parametrize("method", [None, js.EM(tolerance=1e-10)])
@pytest.mark.quick_case(0)
def test_one_input_switches_as_in_statsmodels(method):
    start = AR.from_data(Y, inputs=X, switching=("price",))
    fit = js.fit(start, Y, inputs=X, method=method, search=False)
    theirs = sm.tsa.MarkovRegression(Y, 2, exog=DUMMIES, switching_trend=False, switching_exog=[False, False, True])
    moves, weights = np.asarray(fit.model.chain.transition), np.asarray(fit.model.input_weights)[:, 0]
    params = np.r_[moves[:, 0], fit.model.intercept, weights[0, :2], weights[:, 2], fit.model.noise_cov[0]]
    assert fit.num_parameters == len(params) and fit.log_likelihood == pytest.approx(theirs.loglike(params))
    assert theirs.fit(params).llf == pytest.approx(fit.log_likelihood, abs=1e-4)
    np.testing.assert_allclose(sorted(weights[:, 2]), [-1, 1], atol=0.15)


def test_shared_inputs_stay_shared_in_a_prior_and_a_file(tmp_path):
    js.save(tmp_path / "model.npz", AR.from_data(Y, inputs=X, switching=("intercept", "season")))
    model = js.load(tmp_path / "model.npz")
    with numpyro.handlers.seed(rng_seed=0):
        weights = js.distributions.Prior(model, Y, inputs=X).sample().input_weights
    assert (weights[0, 0] == weights[1, 0]).tolist() == [False, False, True]
    with pytest.raises(ValueError, match="differs between regimes"):
        model.replace(input_weights=np.arange(6.0).reshape(2, 1, 3))


@pytest.mark.slow
def test_a_start_that_names_inputs_is_made_again_for_each_window():
    chain = functools.partial(js.InputDrivenChain, regressors="season")
    start = AR.from_data(Y, inputs=X, switching=("price",), chain=chain)
    found = js.backtest(start, Y, 140, refit_every=10, inputs=X, search=False)
    assert found.models.shared_regressors == found.models.chain.regressors == (0, 1)


def test_masks_broadcast():
    start = AR.from_data(Y, inputs=X, switching=("input_weights",))
    by_regime = np.array([True, False])[:, None, None]
    sizes = [
        len(js.ParameterMap(start, fixed={"input_weights": mask}).start)
        for mask in (False, [True, False, False], by_regime)
    ]
    assert np.subtract(sizes[0], sizes[1:]).tolist() == [2, 3]


def test_a_design_matrix_brings_its_own_constant():
    table = X.assign(hour=np.arange(150) % 24)
    design = model_matrix("season + bs(price, df=4) + np.sin(2 * np.pi * hour / 24)", table, context={"np": np})
    fit = js.fit(AR.from_data(Y, 1, inputs=design, constant=False), Y, inputs=design)
    assert fit.model.intercept is None and fit.log_likelihood == pytest.approx(sm.OLS(Y, np.asarray(design)).fit().llf)
    start = AR.from_data(Y, inputs=design, constant=False, switching=("Intercept", "bs(price, df=4)"))
    assert [design.columns[i] for i in start.shared_regressors] == [
        name for name in design if name.startswith(("season", "np"))
    ]


def test_a_chain_reads_the_inputs_that_it_names():
    logits, weights = [[2.0, 0], [-1, 0]], np.array([[[0.7], [0]], [[-0.4], [0]]])
    named = js.InputDrivenChain(logits, weights, regressors="price")
    model = AR(named, mean=[[0], [1]], noise_cov=[[1.0]])
    expected = js.log_likelihood(model.replace(chain=js.InputDrivenChain(logits, weights)), Y, inputs=X.price)
    assert js.log_likelihood(model, Y, inputs=X) == expected
    chain = AR.from_data(Y, inputs=X, chain=named, regressors="season").chain
    assert chain.regressors == (2,) and np.array_equal(chain.weights, np.pad(weights, [(0, 0), (0, 0), (2, 0)]))
    np.testing.assert_allclose(chain.transition_at(X.price), named.transition_at(X.price))
    np.testing.assert_allclose(chain.transition_at({"price": 0.3}), named.transition_at(0.3))
    assert js.SwitchingGARCH.from_data(Y, inputs=X).chain.weights.shape == (2, 2, 3)


@pytest.mark.parametrize("method", [None, js.EM(tolerance=1e-10)])
@pytest.mark.quick_case(0)
def test_an_input_driven_chain_keeps_forbidden_moves(method):
    """Each regime stays or moves on round a circle, so with known regimes the chain is three logistic regressions."""
    allowed, regimes, price = np.eye(3) + np.roll(np.eye(3), 1, 1), [0], X.price.to_numpy()
    for value in price[1:]:
        regimes.append((regimes[-1] + (RNG.logistic() < value - 0.5)) % 3)
    regimes, data = np.array(regimes), {"inputs": X[["price"]], "regimes": np.array(regimes)}
    chain = functools.partial(js.InputDrivenChain, allowed=allowed, initial=[1, 0, 0])
    fit = js.fit(AR.from_data(Y, 3, chain=chain, regressors=(), **data), Y, **data, method=method)
    assert (
        fit.num_parameters == 12
        and (np.asarray(fit.model.chain.transition_at(0.3)) > 0).tolist() == (allowed > 0).tolist()
    )
    for left in range(3):
        rows = np.flatnonzero(regimes[:-1] == left) + 1
        theirs = sm.Logit(regimes[rows] != left, sm.add_constant(price[rows])).fit(disp=0)
        assert fit.model.chain.transition_at(1.0)[left, (left + 1) % 3] == pytest.approx(
            theirs.predict([1, 1])[0], abs=1e-3
        )
        assert np.nanmax(fit.standard_errors()["weights"][left]) == pytest.approx(theirs.bse[1], rel=0.01)


def test_a_gammas_mean_is_regressed_as_in_a_glm():
    y = pd.DataFrame({"step": RNG.gamma(3, np.exp(0.6 * X.price + 4))})
    inputs = X[["price"]] + 10
    fit = js.fit(
        js.HiddenMarkov.from_data(y, 1, family={"step": dist.Gamma}, regress="mean", inputs=inputs), y, inputs=inputs
    )
    theirs = sm.GLM(y, sm.add_constant(inputs), sm.families.Gamma(sm.families.links.Log())).fit()
    assert fit.model.input_weights["step.mean"].item() == pytest.approx(theirs.params["price"], abs=1e-4)
    np.testing.assert_allclose(js.predict(fit.model, y, inputs=inputs).observation_mean[:, 0], theirs.mu, rtol=1e-3)


def test_a_gammas_shape_can_move_while_its_mean_follows_its_own_weights():
    weights = {"mean": [[0.5], [0.1]], "concentration": [[-1.0], [2.0]]}
    model = js.HiddenMarkov(CHAIN, dist.Gamma(np.array([2.0, 3]), np.array([1.0, 4])), input_weights=weights)
    shape, mean = 3 * np.exp(2 * 0.7), 0.75 * np.exp(0.1 * 0.7)
    expected = np.log(1 / 3) + stats.gamma.logpdf(1.2, shape, scale=mean / shape)
    assert js.log_likelihood(model.replace(), [1.2], inputs=[0.7], regimes=[1]) == pytest.approx(expected)


def test_states_and_regimes_can_be_named(tmp_path):
    identity = np.eye(2)
    plain = js.SwitchingStateSpace(
        CHAIN, dynamics=identity / 2, dynamics_cov=identity, emission=[[1.0, 0]], emission_cov=[[1.0]]
    )
    js.save(tmp_path / "model.npz", plain.with_names(states=["y", "slope"], regimes=["calm", "wild"]))
    model, y = js.load(tmp_path / "model.npz"), Y[:5]
    frame, expected = (js.filter(one, y).to_frame(y) for one in (model, plain))
    assert list(frame)[:5] == ["regime_calm", "regime_wild", "y_mean", "y_sd", "slope_mean"]
    np.testing.assert_array_equal(frame, expected)
    drawn = js.sample(model.with_names(y="y"), KEY, 5).to_frame()
    assert list(drawn) == ["y", "state_y", "slope", "regime"] and set(drawn.regime) <= {"calm", "wild"}


def test_a_constant_input_is_flagged_only_where_what_reads_it_has_one():
    inputs, chain = X[["price"]].assign(one=1.0), functools.partial(js.InputDrivenChain, regressors="price")
    js.fit(AR.from_data(Y, inputs=inputs, constant=False, chain=chain), Y, inputs=inputs, search=False)
    for options, remedy in (
        ({}, "or pass from_data constant=False"),
        ({"constant": False, "chain": js.InputDrivenChain}, "Drop it.$"),
    ):
        with pytest.warns(UserWarning, match=f"'one' of inputs is constant.*{remedy}"):
            js.fit(AR.from_data(Y, inputs=inputs, **options), Y, inputs=inputs, search=False)


def test_a_summary_names_the_levels_of_y():
    fit = js.fit(js.HiddenMarkov.from_data(X.season, 1, family=dist.Categorical), X.season)
    table = fit.summary().to_frame().set_index("label").estimate
    assert table["emission.probs[regime 0, wet]"] == pytest.approx((X.season == "wet").mean(), abs=1e-4)


def test_a_first_level_that_has_no_constant_gets_a_warning():
    with pytest.warns(UserWarning, match="first level"):
        AR.from_data(Y, inputs=X, constant=False)
    AR.from_data(Y, inputs=X.assign(one=1.0), constant=False)


def test_the_term_of_an_interaction_stands_for_all_its_columns():
    design = model_matrix("season * price", X)
    start = AR.from_data(Y, 2, inputs=design, constant=False, switching=("season:price",))
    own = [name for i, name in enumerate(design) if i not in start.shared_regressors]
    assert own == ["season[T.dry]:price", "season[T.wet]:price"]


def test_a_frame_has_no_mean_of_text_unless_that_is_a_probability():
    y = X.assign(dear=np.where(X.price > 0, "yes", "no"))
    families = {"season": dist.Categorical, "price": dist.Normal, "dear": dist.Bernoulli}
    model = js.HiddenMarkov.from_data(y, 2, family=families)
    with pytest.warns(UserWarning, match="season is text"):
        results = js.forecast(model, y, 2), js.predict(model, y), js.impute(model, y)
    for result in results:
        frame = result.to_frame(y)
        assert not any(name.startswith("season") for name in frame)
        np.testing.assert_allclose(frame[["price_mean", "dear_mean"]], result.observation_mean[:, 1:])
    alone = js.HiddenMarkov.from_data(X.season.to_numpy(), 2, family=dist.Categorical)
    assert list(js.forecast(alone, X.season.to_numpy(), 2).to_frame()) == ["regime_0", "regime_1"]
