"""Any NumPyro distribution as an emission, against SciPy's densities and the sum over every path."""

import functools
import pickle

import enumeration
import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
import statsmodels.api as sm
from builders import as_dtype, chains, long_memory, markov, noise, with_gaps
from numpyro.distributions import constraints
from numpyro.distributions.conjugate import NegativeBinomial
from scipy import special, stats

import jswitch as js
from jswitch.distributions import ZeroInflatedGamma

pytestmark = pytest.mark.usefixtures("usual_promotion")
KEY, A = jax.random.key(0), np.array
STICKY = js.MarkovChain([[0.95, 0.05], [0.08, 0.92]])
SHARES = A([[0.7, 0.2, 0.1], [0.1, 0.3, 0.6]])
MIXING, CENTRES, WIDTHS = A([[0.3, 0.7], [0.5, 0.5]]), A([[-6.0, -2], [2, 7]]), A([[0.5, 1], [1, 0.7]])


def zero_inflated(gate, law):
    density = law.logpmf if hasattr(law, "logpmf") else lambda y: np.where(y > 0, law.logpdf(y + (y == 0)), -np.inf)
    return lambda y: np.log((y == 0) * gate + (1 - gate) * np.exp(density(y)))


# The emission, what from_data takes for it, and its log-density in each regime.
FAMILIES = {
    "poisson": (lambda: dist.Poisson(A([2.0, 9])), dist.Poisson, stats.poisson([2, 9]).logpmf),
    "negative_binomial": (
        lambda: dist.NegativeBinomial2(A([2.0, 20]), A([3.0, 5])),
        dist.NegativeBinomial2,
        stats.nbinom([3, 5], [3 / 5, 5 / 25]).logpmf,
    ),
    "negative_binomial_probs": (
        lambda: NegativeBinomial(A([3.0, 5]), A([0.4, 0.8])),
        NegativeBinomial,
        stats.nbinom([3, 5], [0.6, 0.2]).logpmf,
    ),
    "bernoulli": (lambda: dist.Bernoulli(A([0.1, 0.8])), dist.Bernoulli, stats.bernoulli([0.1, 0.8]).logpmf),
    "binomial": (
        lambda: dist.Binomial(12, A([0.2, 0.6])),
        functools.partial(dist.Binomial, total_count=12),
        stats.binom(12, [0.2, 0.6]).logpmf,
    ),
    "categorical": (lambda: dist.Categorical(SHARES), dist.Categorical, lambda y: np.log(SHARES[:, int(y)])),
    "normal": (lambda: dist.Normal(A([0.0, 3]), A([1, 2.0])), dist.Normal, stats.norm([0, 3], [1, 2]).logpdf),
    "student": (
        lambda: dist.StudentT(A([4.0, 6]), A([0.0, 0]), A([0.5, 3])),
        dist.StudentT,
        stats.t([4, 6], 0, [0.5, 3]).logpdf,
    ),
    "log_normal": (
        lambda: dist.LogNormal(A([5.0, 6]), A([0.2, 0.4])),
        dist.LogNormal,
        stats.lognorm([0.2, 0.4], scale=np.exp([5, 6])).logpdf,
    ),
    "exponential": (lambda: dist.Exponential(A([5.0, 0.5])), dist.Exponential, stats.expon(scale=[0.2, 2]).logpdf),
    "gamma": (lambda: dist.Gamma(A([0.8, 4]), A([3.0, 1])), dist.Gamma, stats.gamma([0.8, 4], scale=[1 / 3, 1]).logpdf),
    "weibull": (
        lambda: dist.Weibull(A([1.0, 5]), A([1.2, 3])),
        dist.Weibull,
        stats.weibull_min([1.2, 3], scale=[1, 5]).logpdf,
    ),
    "beta": (lambda: dist.Beta(A([2.0, 6]), A([7.0, 2])), dist.Beta, stats.beta([2, 6], [7, 2]).logpdf),
    "von_mises": (
        lambda: dist.VonMises(A([3.1, 0.2]), A([2.0, 5])),
        dist.VonMises,
        stats.vonmises([2, 5], [3.1, 0.2]).logpdf,
    ),
    "zero_inflated_poisson": (
        lambda: dist.ZeroInflatedPoisson(A([0.5, 0.1]), A([3.0, 10])),
        dist.ZeroInflatedPoisson,
        zero_inflated(A([0.5, 0.1]), stats.poisson([3, 10])),
    ),
    "zero_inflated_gamma": (
        lambda: ZeroInflatedGamma(A([0.4, 0.05]), A([1.0, 3]), A([2.0, 0.5])),
        ZeroInflatedGamma,
        zero_inflated(A([0.4, 0.05]), stats.gamma([1, 3], scale=[0.5, 2])),
    ),
    "mixture": (
        lambda: dist.MixtureSameFamily(dist.Categorical(MIXING), dist.Normal(CENTRES, WIDTHS)),
        dist.MixtureSameFamily,
        lambda y: special.logsumexp(stats.norm(CENTRES, WIDTHS).logpdf(y), 1, MIXING),
    ),
    "laplace": (lambda: dist.Laplace(A([0.0, 3]), 1.5), None, stats.laplace([0, 3], 1.5).logpdf),
    "zero_inflated_negative_binomial": (
        lambda: dist.ZeroInflatedNegativeBinomial2(A([2.0, 20]), 5.0, gate=A([0.5, 0.1])),
        None,
        zero_inflated(A([0.5, 0.1]), stats.nbinom(5, [5 / 7, 5 / 25])),
    ),
    "pareto": (lambda: dist.Pareto(A([1.0, 2]), A([5.0, 6])), None, stats.pareto([5, 6], scale=[1, 2]).logpdf),
    "truncated": (
        lambda: dist.TruncatedNormal(A([0.0, 3]), 1.0, low=0.0),
        None,
        stats.truncnorm([0, -3], np.inf, [0, 3]).logpdf,
    ),
}


def among(names, quick):
    return [pytest.param(name, marks=[pytest.mark.slow] * (name not in quick)) for name in names]


def simulated(model, rows, **data):
    return np.array(js.sample(model, KEY, rows, **data).observations)


@pytest.mark.parametrize("name", among(FAMILIES, ("student", "zero_inflated_gamma", "categorical")))
@pytest.mark.quick_case(5)
def test_each_family_is_exact_and_is_kept(name, tmp_path):
    emission, _, density = FAMILIES[name]
    model = js.HiddenMarkov(STICKY, emission())
    y = with_gaps(simulated(model, 200)[::40], 2)
    logs = [np.zeros(2) if np.isnan(value) else density(value) for value in y[:, 0]]
    log_likelihood, probs = enumeration.by_densities(STICKY, logs)
    found = js.smooth(model, y)
    assert found.exact and float(found.log_likelihood) == pytest.approx(log_likelihood, rel=1e-11)
    np.testing.assert_allclose(found.regime_probs, probs, atol=1e-11)

    js.save(tmp_path / "model.npz", model)
    for copy in js.load(tmp_path / "model.npz"), pickle.loads(pickle.dumps(model)), model.replace(chain=STICKY):
        assert jax.tree.structure(copy) == jax.tree.structure(model) and type(copy.emission) is type(emission())
        assert all(map(np.array_equal, jax.tree.leaves(copy), jax.tree.leaves(model)))


@pytest.mark.parametrize("name", among(FAMILIES, ("von_mises",)))
@pytest.mark.slow
def test_both_methods_reach_the_maximum_near_the_truth(name):
    emission, family, _ = FAMILIES[name]
    truth = js.HiddenMarkov(STICKY, emission())
    y = with_gaps(simulated(truth, 700), 0, 50, 51)
    start = truth if family is None else js.HiddenMarkov.from_data(y, 2, family=family)
    near, found = js.fit(truth, y), js.fit(start, y, method=js.EM(), search=False)
    assert found.converged and found.log_likelihood == pytest.approx(near.log_likelihood, abs=2e-3)
    assert np.diff(found.history).min() > -1e-8
    assert js.fit(start, y).log_likelihood > near.log_likelihood - 1e-4
    if name == "laplace":
        assert "kink" in str(near.summary())
        return
    for entry in truth._declared():
        estimate, error = near.estimate(lambda m, name=entry.name: {e.name: e.value for e in m._declared()}[name])
        assert (
            abs(np.sin((estimate - entry.value) / 2) * 2 if "von" in name else estimate - entry.value)
            <= 5 * error + 1e-9
        ).all()


@pytest.mark.parametrize("chain", among(chains(), ("input_driven",)))
@pytest.mark.slow
def test_columns_by_name_with_single_cells_missing(chain):
    chain, weights = chains()[chain], A([[0.5], [-0.3]])
    emission = {"size": dist.Gamma(2.0, A([1.0, 3])), "count": dist.Poisson(A([1.0, 4]))}
    model, u = js.HiddenMarkov(chain, emission, input_weights={"count": {"rate": weights}}), noise(4, 1)
    frame = pd.DataFrame({"count": [0, np.nan, 5, 2], "other": 7.5, "size": [np.nan, 0.4, 1.1, 3.0]})
    sizes = stats.gamma(2, scale=[1, 1 / 3]).logpdf(frame[["size"]])
    counts = stats.poisson([1, 4] * np.exp(u @ weights.T)).logpmf(frame[["count"]])
    log_likelihood, probs = enumeration.by_densities(chain, np.nan_to_num(sizes) + np.nan_to_num(counts), u)
    through_jit = jax.jit(lambda model: model)(model)
    for found in js.smooth(through_jit, frame, inputs=u), js.smooth(model, frame[["size", "count"]].values, inputs=u):
        assert float(found.log_likelihood) == pytest.approx(log_likelihood, rel=1e-12)
        np.testing.assert_allclose(found.regime_probs, probs, atol=1e-12)

    filled = js.impute(model, frame, inputs=u)
    rates = [1, 4] * np.exp(u[1] * weights[:, 0])
    np.testing.assert_allclose(filled.observation_mean[1], [0.4, probs[1] @ rates])
    np.testing.assert_allclose(
        filled.observation_cov[1], np.diag([0, probs[1] @ (rates + rates**2) - (probs[1] @ rates) ** 2])
    )
    live = js.start_filter(model)
    for (_, row), inputs in zip(frame.iterrows(), u, strict=True):
        live, now = js.update_filter(model, live, row, inputs=inputs)
    assert now.exact and float(live.log_likelihood) == pytest.approx(log_likelihood, rel=1e-12)


@pytest.mark.slow
def test_a_normal_vector_is_the_linear_model():
    mean, cov = A([[0.0, 1], [2, -1]]), A([[[1, 0.6], [0.6, 2]], [[0.5, -0.2], [-0.2, 1]]])
    model = js.HiddenMarkov(STICKY, dist.MultivariateNormal(mean, scale_tril=np.linalg.cholesky(cov)))
    linear, y = js.SwitchingAutoregression(STICKY, mean=mean, noise_cov=cov), with_gaps(noise(6, 2), (1, 0), 3)
    for verb in js.impute, js.predict, functools.partial(js.forecast, horizon=3):
        for ours, theirs in zip(*(jax.tree.leaves(verb(one, y)) for one in (model, linear)), strict=True):
            np.testing.assert_allclose(ours, theirs, atol=1e-10)


@pytest.mark.slow
def test_em_for_a_normal_vector_with_missing_cells():
    truth = js.HiddenMarkov(STICKY, dist.MultivariateNormal(A([[0.0, 1], [3, -1]]), A([[1, 0.6], [0.6, 2]])))
    y = np.where(noise(400, 2) > 2, np.nan, simulated(truth, 400))
    for start, tied in ((js.HiddenMarkov.from_data(y, family=dist.MultivariateNormal), ()), (truth, "loc")):
        by_em, by_gradient = (js.fit(start, y, method=m, tied=tied, search=False) for m in (js.EM(), js.Gradient()))
        assert by_em.log_likelihood == pytest.approx(by_gradient.log_likelihood, abs=2e-3)


@pytest.mark.slow
@pytest.mark.parametrize("chain", chains())
def test_em_keeps_what_is_shared_tied_and_fixed_in_a_batch(chain):
    chain = chains()[chain]
    truth = js.HiddenMarkov(chain, dist.Normal(A([[0.0, 1, 5], [3, -1, 5]]), A([[1.0], [2.0]])))
    u = noise(300, 1) if truth.input_dim else None
    y = np.where(noise(300, 3) > 2.5, np.nan, simulated(truth, 300, inputs=u))
    options = {"tied": {"loc": A([False, False, True])}, "fixed": {"loc": A([[True, False, False], [False] * 3])}}
    options |= {"inputs": u, "lengths": [120, 100, 80]}
    by_em, by_gradient = (js.fit(truth, y, method=method, **options) for method in (js.EM(), js.Gradient()))
    assert by_em.log_likelihood == pytest.approx(by_gradient.log_likelihood, abs=0.1)
    assert np.diff(by_em.history).min() > -1e-8 and by_em.model.emission.scale.shape == (2, 1)
    loc = by_em.model.emission.loc
    assert loc[0, 0] == 0 and loc[0, 2] == loc[1, 2]
    np.testing.assert_allclose(loc, by_gradient.model.emission.loc, atol=0.02)


REGRESSIONS = {
    "poisson": (dist.Poisson, "rate", sm.Poisson, lambda rng, eta: rng.poisson(np.exp(eta))),
    "logistic": (dist.Bernoulli, "probs", sm.Logit, lambda rng, eta: rng.binomial(1, special.expit(eta))),
    "negative_binomial": (
        dist.NegativeBinomial2,
        "mean",
        sm.NegativeBinomial,
        lambda rng, eta: rng.negative_binomial(3, 3 / (3 + np.exp(eta))),
    ),
    "multinomial": (dist.Categorical, "probs", sm.MNLogit, lambda rng, eta: rng.binomial(2, special.expit(eta - 1))),
}


@pytest.mark.parametrize("name", among(REGRESSIONS, ("logistic",)))
def test_one_regime_is_the_usual_regression(name):
    family, argument, peer, draw = REGRESSIONS[name]
    u = noise(300, 2) / [2, 0.01] + [3, 0]
    y = draw(np.random.default_rng(0), u @ [0.6, -0.003] - 1)
    start, theirs = (
        js.HiddenMarkov.from_data(y, 1, family=family, regress=argument, inputs=u),
        peer(y, sm.add_constant(u)).fit(disp=0, method="newton"),
    )
    ours = js.fit(start, y, inputs=u)
    assert ours.log_likelihood == pytest.approx(theirs.llf, abs=1e-6) and ours.num_parameters == theirs.params.size
    assert js.fit(start, y, inputs=u, method=js.EM()).log_likelihood == pytest.approx(theirs.llf, abs=1e-4)
    if name != "multinomial":
        np.testing.assert_allclose(ours.model.input_weights[argument][0], theirs.params[1:3], rtol=1e-4)
        np.testing.assert_allclose(ours.standard_errors()[f"input_weights.{argument}"][0], theirs.bse[1:3], rtol=1e-3)


@pytest.mark.slow
def test_regimes_that_differ_only_in_their_slopes_are_found():
    truth = js.HiddenMarkov(STICKY, dist.Bernoulli(A([0.5, 0.5])), input_weights={"probs": [[3.0, 0], [0, -2]]})
    u = noise(1500, 2)
    y = simulated(truth, 1500, inputs=u)
    found = js.fit(js.HiddenMarkov.from_data(y, family=dist.Bernoulli, regress="probs", inputs=u), y, inputs=u)
    assert found.log_likelihood == pytest.approx(js.fit(truth, y, inputs=u).log_likelihood, abs=1e-3)


def test_a_probability_with_inputs_far_from_zero():
    year = np.arange(1900.0, 2100)
    y = (np.random.default_rng(0).random(200) < special.expit((2000 - year) / 20)).astype(np.float32)

    def fit(argument):
        u = year.astype(np.float32)
        return js.fit(js.HiddenMarkov.from_data(y, 1, family=dist.Bernoulli, regress=argument, inputs=u), y, inputs=u)

    assert fit("logits").log_likelihood == pytest.approx(sm.Logit(y, sm.add_constant(year)).fit(disp=0).llf, abs=1e-5)
    with pytest.warns(UserWarning) as warnings:
        fit("probs")
    assert any("regress on 'logits'" in str(warning.message) for warning in warnings)


def test_an_estimate_is_not_rounded_onto_its_bound():
    y = np.ones(30, np.float32)
    model = js.fit(js.HiddenMarkov.from_data(y, 1, family=dist.Bernoulli), y).model
    assert model.emission.probs.dtype == np.float32 and np.isfinite(js.log_likelihood(model, 1 - y))


def test_trials_may_come_from_the_inputs():
    model = js.HiddenMarkov(STICKY, dist.Binomial(0, A([0.2, 0.7])), input_weights={"total_count": [1.0]})
    trials, y = A([3, 10, 5, 0]), A([1, 8, 5, 0])
    expected = enumeration.by_densities(STICKY, stats.binom(trials[:, None], [0.2, 0.7]).logpmf(y[:, None]))[0]
    assert float(js.log_likelihood(model, y, inputs=trials)) == pytest.approx(expected)
    assert len(js.ParameterMap(model).start) == 4
    with pytest.raises(ValueError, match="6 at row 2"):
        js.log_likelihood(model, [1, 8, 6, 0], inputs=trials)


def test_nothing_is_clamped():
    certain = js.HiddenMarkov(js.MarkovChain([[1.0]]), dist.Bernoulli(A([1.0])), input_weights={"probs": [0.0]})
    assert js.log_likelihood(certain, [1, 0], inputs=[0, 0]) == -np.inf
    steep = certain.replace(emission=dist.Bernoulli(A([0.5])), input_weights={"probs": [100.0]})
    assert float(js.log_likelihood(steep, [1, 0], inputs=[1, 1])) == pytest.approx(-100)
    counts = js.HiddenMarkov(STICKY, dist.Poisson(A([1.0, 2])))
    assert jax.jit(js.log_likelihood)(counts, A([1.0, 2.5])) == -np.inf


@pytest.mark.parametrize(
    ("name", "value", "words"),
    [
        ("poisson", 2.5, "whole numbers from 0"),
        ("poisson", -1, "whole numbers from 0"),
        ("bernoulli", 2, "0 and 1"),
        ("binomial", 13, "from 0 to 12"),
        ("categorical", -1, "from 0 to 2"),
        ("gamma", 0, "ZeroInflatedGamma"),
        ("log_normal", -3, "above 0"),
        ("beta", 1, "above 0 and under 1"),
        ("von_mises", 90, "radians"),
        ("pareto", 0.5, "above 1"),
    ],
)
def test_a_value_outside_the_support_is_refused_by_place(name, value, words):
    emission, family, _ = FAMILIES[name]
    model = js.HiddenMarkov(STICKY, {"fine": dist.Normal(), "odd": emission()})
    good = {"beta": 0.5, "pareto": 3, "categorical": 2}.get(name, 1)
    frame = pd.DataFrame({"odd": [good, good, np.nan, value, good], "fine": noise(5)})
    calls = [functools.partial(verb, model) for verb in (js.log_likelihood, js.fit, js.distributions.Prior)]
    if family is not None:
        calls.append(functools.partial(js.HiddenMarkov.from_data, family={"fine": dist.Normal, "odd": family}))
    for call in calls:
        with pytest.raises(ValueError, match=rf"at row 3, column 'odd'.*{words}"):
            call(frame)
    with pytest.raises(ValueError, match="at row 3 of series 1"):
        js.filter(model, [frame[:2], frame])


def test_a_live_value_outside_the_support_is_refused():
    model = js.HiddenMarkov(STICKY, dist.Poisson(A([1.0, 2])))
    live, _ = js.update_filter(model, js.start_filter(model), 3.0)
    with pytest.raises(ValueError, match=r"0\.5 at row 1, column 0"):
        js.update_filter(model, live, 0.5)


@pytest.mark.slow
def test_angles_have_circular_means():
    model = js.HiddenMarkov(js.MarkovChain(np.full((2, 2), 0.5)), dist.VonMises(A([3.0, -2.9]), A([4.0, 9])))
    resultant = (special.i1([4, 9]) / special.i0([4, 9]) * np.exp(1j * A([3, -2.9]))).mean()
    y = A([3.1, np.nan, -3.1])
    simulating = js.forecast(model, y, 1, method=js.Particles(KEY, 4000))
    for found, row, slack in ((js.forecast(model, y, 1), 0, 0), (js.impute(model, y), 1, 0), (simulating, 0, 0.03)):
        assert float(found.observation_mean[row, 0]) == pytest.approx(np.angle(resultant), abs=slack + 1e-9)
        assert float(found.observation_cov[row, 0, 0]) == pytest.approx(2 - 2 * abs(resultant), abs=slack + 1e-9)
    assert abs(js.predict(model, y).standardized_residuals[::2]).max() < 0.5


def test_large_counts_keep_their_digits_in_float32():
    rates, y = A([1e6, 1.002e6]), A([1_000_500, 1_001_900, 999_000], np.float32)
    model = as_dtype(js.HiddenMarkov(STICKY, dist.Poisson(rates)), np.float32)
    expected = enumeration.by_densities(STICKY, stats.poisson(rates).logpmf(y[:, None].astype(int)))[0]
    for verb in js.log_likelihood, jax.jit(js.log_likelihood):
        assert (found := verb(model, y)).dtype == np.float32 and float(found) == pytest.approx(expected, abs=1e-4)


def test_moments_that_do_not_exist_are_not_silent():
    with pytest.warns(UserWarning, match="no finite variance"):
        js.forecast(js.HiddenMarkov(STICKY, dist.StudentT(A([1.5, 5]))), noise(4), 2)


class Rayleigh(dist.Distribution):
    arg_constraints = {"scale": constraints.positive}  # noqa: RUF012
    support = constraints.positive

    def __init__(self, scale, *, validate_args=None):
        self.scale = scale
        super().__init__(jnp.shape(scale), validate_args=validate_args)

    def log_prob(self, value):
        return jnp.log(value / self.scale**2) - (value / self.scale) ** 2 / 2


def test_a_users_own_family(tmp_path):
    y = stats.rayleigh(scale=2).rvs(50, random_state=0)
    start = js.HiddenMarkov(js.MarkovChain([[1.0]]), Rayleigh(A([1.0])))
    model = js.fit(start, y).model
    np.testing.assert_allclose(model.emission.scale, np.sqrt(np.mean(y**2) / 2), rtol=1e-6)
    with pytest.raises(ValueError, match="Give Rayleigh a sample method"):
        js.sample(model, KEY, 3)
    with pytest.raises(ValueError, match="not known for Rayleigh"):
        js.forecast(model, y, 3)
    js.save(tmp_path / "model.npz", model)
    with pytest.raises(ValueError, match="Pass like="):
        js.load(tmp_path / "model.npz")
    assert js.load(tmp_path / "model.npz", like=start).emission.scale == model.emission.scale


@pytest.mark.slow
@pytest.mark.parametrize(
    "emission",
    [
        lambda: dist.Dirichlet(A([[5.0, 1, 2], [1, 3, 6]])),
        lambda: dist.Multinomial(7, SHARES),
        lambda: dist.Poisson(A([[1.0, 5], [6, 2]])).to_event(1),
        lambda: dist.Normal(0.0, 1.0).expand([2, 2]),
        lambda: dist.OrderedLogistic(A([-1.0, 2]), A([0.0, 1])),
        lambda: dist.TransformedDistribution(dist.Normal(A([0.0, 2]), 1.0), dist.transforms.ExpTransform()),
        lambda: dist.MixtureGeneral(
            dist.Categorical(MIXING), [dist.Normal(A([0.0, 4]), 1.0), dist.Laplace(0.0, A([3.0, 2]))]
        ),
        lambda: dist.MultivariateStudentT(5.0, A([[0.0, 0], [3, 1]]), np.eye(2)),
    ],
)
def test_other_forms_agree_with_numpyro(emission, tmp_path):
    law = emission()
    model = js.HiddenMarkov(STICKY, law)
    y = simulated(model, 200)
    rows = y[:4].astype(int) if law.support.is_discrete else y[:4]
    logs = [np.reshape(law.log_prob(row if model.observation_dim > 1 else row[0]), (2, -1)).sum(1) for row in rows]
    assert float(js.log_likelihood(model, y[:4])) == pytest.approx(enumeration.by_densities(STICKY, logs)[0])
    assert js.fit(model, y).log_likelihood > js.log_likelihood(model, y)
    js.save(tmp_path / "model.npz", model)
    assert js.log_likelihood(js.load(tmp_path / "model.npz", like=model), y) == js.log_likelihood(model, y)


def test_a_batch_of_models(tmp_path):
    def build(rates):
        return js.HiddenMarkov(STICKY, {"b": dist.Poisson(rates), "a": dist.Binomial(4, 0.3)})

    rates, y = A([[1.0, 3], [2, 5], [4, 1]]), A([[1.0, 2], [4, 0], [0, 4]])
    js.save(tmp_path / "model.npz", jax.vmap(build)(rates))
    batch = js.load(tmp_path / "model.npz")
    np.testing.assert_array_equal(batch.emission["b"].rate, rates)
    np.testing.assert_allclose(js.log_likelihood(batch, y), [js.log_likelihood(build(one), y) for one in rates])


def test_it_can_drive_a_long_memory_state():
    counts, y = js.HiddenMarkov(markov(), dist.Poisson(A([1.0, 4]))), A([0.0, 3, 5, 1])
    model = long_memory(observation_model=counts)
    np.testing.assert_allclose(js.smooth(model, y).regime_probs, js.smooth(counts, y).regime_probs)
    with pytest.raises(ValueError, match="Particles"):
        js.smooth(model, with_gaps(y, 1))


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: js.HiddenMarkov(STICKY, dist.Poisson), "use from_data"),
        (lambda: js.HiddenMarkov(STICKY, dist.Poisson(np.ones(3))), "chain has 2 regimes"),
        (lambda: js.HiddenMarkov(STICKY, {}), "emission is empty"),
        (lambda: js.HiddenMarkov(STICKY, {"a": dist.Poisson(np.ones((2, 3)))}), "covers 3 columns"),
        (lambda: js.HiddenMarkov(STICKY, dist.Normal(0, -1.0, validate_args=False)), "emission.scale is out of range"),
        (lambda: js.HiddenMarkov(STICKY, dist.Normal(), input_weights={"mean": [1]}), "Choose from"),
        (lambda: js.HiddenMarkov(STICKY, dist.Normal(), input_weights={"loc": np.ones((3, 1))}), "must be"),
        (lambda: js.HiddenMarkov(STICKY, dist.Normal(), input_weights=[1.0]), "must be a dict"),
        (lambda: js.HiddenMarkov.from_data(noise(20), family=dist.Laplace), "has no start"),
        (lambda: js.HiddenMarkov.from_data(noise(20), family=dist.Normal, regress="loc"), "Pass inputs="),
        (lambda: js.HiddenMarkov.from_data(noise(20, 2), family={"a": dist.Normal}), "Give each column one"),
    ],
)
def test_refusals(call, words):
    with pytest.raises((ValueError, TypeError), match=words):
        call()


@pytest.mark.slow
@pytest.mark.long_running
def test_the_posterior_is_near_the_fit():
    emission = {
        "count": dist.Poisson(A([2.0, 9])),
        "turn": dist.VonMises(A([3.1, 0.2]), 3.0),
        "kind": dist.Categorical(SHARES),
    }
    truth, u = js.HiddenMarkov(STICKY, emission, input_weights={"rate": [[0.3], [-0.2]]}), noise(300, 1) + 2
    y = simulated(truth, 300, inputs=u)
    fit = js.fit(truth, y, inputs=u)
    draws = js.distributions.sample_parameters(fit.model, KEY, y, 200, inputs=u, num_warmup=200, num_chains=2)
    errors = fit.standard_errors()
    for entry in fit.model._declared():
        values = draws.parameters[entry.name]
        assert (abs(values.mean((0, 1)) - entry.value) < errors[entry.name]).all()
        np.testing.assert_allclose(values.std((0, 1)), errors[entry.name], rtol=0.35)
    ahead = draws.forecast(2, future_inputs=u[:2]).observation_mean
    gap = ahead - js.forecast(fit.model, y, 2, inputs=u, future_inputs=u[:2]).observation_mean
    assert abs(np.sin(gap / 2)).max() < 0.1 and "emission.turn.loc" in draws.summary() and draws.to_arviz() is not None


def test_a_model_prints_its_emission():
    model = js.HiddenMarkov(js.MarkovChain([[0.9, 0.1], [0.1, 0.9]]), {"n": dist.Poisson(np.array([1.0, 9.0]))})
    assert "'n': Poisson(rate=[1., 9.]" in repr(model)
