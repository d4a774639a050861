"""Which maximum a fit chooses, what it says of a flawed one, and what its report tells."""

import re
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from builders import markov, noise

import jswitch as js
from jswitch.laws import awkward
from jswitch.learning.methods.base import Searched, best_of
from jswitch.learning.methods.convergence import Result, Status

AR = js.SwitchingAutoregression
pytestmark = pytest.mark.usefixtures("float32", "usual_promotion")


def fitted(start, y, **options):
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always")
        return js.fit(start, y, **options), [str(warning.message) for warning in said]


def narrow_at(level):
    return AR(markov(), intercept=[[0.0], [level]], noise_cov=[[[1.0]], [[0.01]]])


def with_values(rows, values):
    y = noise(120)
    y[rows] = values
    return y


@pytest.mark.parametrize(
    ("y", "advice", "wrong"),
    [
        (with_values(slice(40, 70), 5.0), "30 rows where y is 5.*NaN", "lower variance_floor"),
        (with_values(57, 5.0), r"1.0 rows \(row 57\).*heavier tails", "halt"),
        (with_values(slice(40, 70), 5 + 1e-4 * noise(30)), "lower variance_floor", "NaN"),
    ],
    ids=["halt", "outlier", "real"],
)
def test_the_advice_on_a_collapse_fits_its_cause(y, advice, wrong):
    with pytest.warns(UserWarning, match=f"noise_cov at ..1.. is on its floor.*{advice}") as said:
        js.fit(narrow_at(5.0), y)
    assert wrong not in str(said[0].message)


def test_a_regime_of_a_handful_of_rows_is_named():
    start = AR(markov(), intercept=[[0.0], [9.0]], noise_cov=np.ones((2, 1, 1)))
    fit, said = fitted(start, with_values([30, 31, 32], [8.0, 9, 10]))
    assert len(said) == 1 and said[0].startswith("Regime 1 has only 3.0 rows (row 30, 31, 32)")
    assert "Regime 1 has only" in str(fit.summary())


@pytest.mark.parametrize("options", [{"search": True}, {"restarts": 6}], ids=["search", "restarts"])
@pytest.mark.quick_case(0)
def test_a_sound_maximum_beats_a_higher_one_that_has_collapsed(options):
    y = awkward.plain(0, rows=120).y[:, 0]
    y[5:13] = 0.25
    fit, said = fitted(narrow_at(0.25).replace(intercept=[[1.0], [0.25]], noise_cov=[[[9.0]], [[1e-3]]]), y, **options)
    assert not said and fit.model.noise_cov.min() > 0.3 and "passed over" in str(fit.summary())
    own, other, *_ = fit.maxima
    assert not own.flaw and other.flaw == "noise_cov has collapsed" and other.log_likelihood > own.log_likelihood
    assert js.log_likelihood(other.model, y) == pytest.approx(other.log_likelihood, abs=0.01)
    assert own.num_runs > 1 and (js.decode(other.model, y)[5:13] == other.rows_by_regime.argmin()).all()


@pytest.mark.slow
def test_a_small_regime_that_is_far_from_the_rest_is_no_flaw_that_counts():
    y = with_values(slice(50, 58), 30 + 0.05 * noise(8))
    assert np.bincount(js.decode(fitted(AR.from_data(y), y)[0].model, y)).tolist() == [112, 8]


@pytest.mark.slow
@pytest.mark.parametrize("law", ["normal", "student"])
def test_a_garch_variance_has_a_floor(law):
    y = awkward.SERIES["halt"](0, 1).y
    start = js.SwitchingGARCH(markov(), omega=[1e-3, 1.0], alpha=0.1, beta=0.1, df=8.0 if law == "student" else None)
    fit, said = fitted(start, y)
    assert fit.model.omega.min() > 1e-7 and "omega at [[0]] is on its floor" in said[0] and "y is 0" in said[0]
    assert js.log_likelihood(fit.model, y) == pytest.approx(fit.log_likelihood, abs=0.01)


@pytest.mark.slow
@pytest.mark.parametrize("law", [dist.Exponential(np.array([1.0, 50.0])), dist.HalfNormal(np.array([1.0, 0.02]))])
def test_a_law_that_can_close_in_on_zero_has_a_floor(law):
    fit, said = fitted(js.HiddenMarkov(markov(), law), abs(with_values(slice(40, 70), 0.0)))
    assert fit.converged and "floor" in said[0] and "30 rows where y is 0" in said[0]


@pytest.mark.slow
@pytest.mark.parametrize("seed", [0, 3, 6, 10])
def test_a_regime_that_is_empty_because_it_would_collapse_says_so(seed):
    rng = np.random.default_rng(0)
    regimes = np.cumsum(rng.random(250) > 0.95) % 2
    y = np.round(regimes + (1 + regimes / 2) * rng.normal(size=250) / 3)
    fit, said = fitted(AR.from_data(y, order=1), y, key=jax.random.key(seed))
    assert fit.maxima[0].flaw == "a regime is empty" and len(said) == 1
    assert "all but empty" in said[0] and "rows where y is 0" in said[0] and "tied='noise_cov'" in said[0]
    shared, said = fitted(AR.from_data(y, order=1), y, tied="noise_cov")
    assert not said and shared.log_likelihood > fit.log_likelihood + 10


@pytest.mark.slow
@pytest.mark.parametrize(
    "law",
    [
        dist.TransformedDistribution(dist.Normal(np.zeros(2), np.array([1.0, 0.02])), dist.transforms.ExpTransform()),
        dist.InverseGamma(np.array([1.0, 50.0]), np.array([1.0, 50.0])),
    ],
)
def test_a_law_with_no_floor_does_not_collapse_in_silence(law):
    fit, said = fitted(js.HiddenMarkov(markov(), law), np.exp(with_values(slice(40, 70), 0.0)))
    assert "Regime 1 has collapsed onto 30 rows where y is 1" in said[0] and "collapsed" in fit.maxima[0].flaw
    assert not any("Subtract the level" in text or "restarts" in text for text in said)


@pytest.mark.slow
def test_a_garch_does_not_collapse_through_its_tails():
    y = 2 * noise(400) * (np.random.default_rng(1).random(400) > 0.3)
    start = js.SwitchingGARCH(markov(), omega=[1e-2, 1e3], alpha=0.1, beta=0.1, df=2.1)
    fit, said = fitted(start, y, fixed="omega")
    assert fit.model.df < 2.01 and any("df has fallen to its bound" in text for text in said)
    assert "collapsed" in fit.maxima[0].flaw and not any("tied=" in text for text in said)


@pytest.mark.slow
def test_holidays_do_not_make_a_garch_collapse():
    rng = np.random.default_rng(0)
    y = rng.standard_t(5, 1000) * np.tile(np.repeat([1, 2.5], 100), 5) * (rng.random(1000) > 0.07)
    fit, said = fitted(js.SwitchingGARCH.from_data(y, noise="student"), y)
    assert not said and not fit.maxima[0].flaw and fit.model.df > 3
    assert any("collapsed" in other.flaw and other.log_likelihood > fit.log_likelihood for other in fit.maxima)


@pytest.mark.parametrize("kind", ["autoregression", "emission", "garch"])
@pytest.mark.quick_case(0)
def test_a_collapse_that_a_few_rows_hold_just_off_the_floor_is_one(kind):
    y = with_values(slice(40, 70), np.tile([0, 0, 0, 0.06, 0, 0], 5) * np.repeat([1, -1], 15))
    starts = {
        "autoregression": AR(markov(), intercept=np.zeros((2, 1)), noise_cov=[[[1.0]], [[6e-4]]]),
        "emission": js.HiddenMarkov(markov(), dist.Normal(np.zeros(2), np.array([1, 0.025]))),
        "garch": js.SwitchingGARCH(markov(), omega=[1, 6e-4], alpha=0, beta=0),
    }
    fit, said = fitted(starts[kind], y)
    assert len(said) == 1 and "Regime 1 has collapsed onto 25 rows where y is 0" in said[0]
    assert "collapsed" in fit.maxima[0].flaw


def test_a_variance_that_is_tied_is_not_advised_to_be():
    start = AR(markov(), intercept=[[0.1], [0.9]], noise_cov=np.full((2, 1, 1), 0.1))
    _, said = fitted(start, np.repeat([0.0, 1, 0, 1], 30), tied="noise_cov")
    assert "is on its floor" in said[0] and "tied=" not in said[0]


class Narrow(dist.Distribution):
    """A normal law whose square is multiplied out, so that it cancels far from zero, and that ends at a `loc` of 5."""

    arg_constraints = {"loc": dist.constraints.real, "scale": dist.constraints.positive}  # noqa: RUF012
    support = dist.constraints.real

    def __init__(self, loc, scale):
        self.loc, self.scale = loc, scale
        super().__init__(jnp.shape(loc))

    def log_prob(self, value):
        square = (value**2 - 2 * value * self.loc + self.loc**2) / self.scale**2
        return -square / 2 - jnp.log(self.scale) + 0 * jnp.sqrt(5 - self.loc)


@pytest.mark.parametrize(("level", "is_lost"), [(-1e4, True), (0, False)])
@pytest.mark.quick_case(0)
def test_a_fit_says_if_float32_loses_its_density(level, is_lost):
    start = js.HiddenMarkov(js.MarkovChain([[1.0]]), Narrow(np.array([level + 0.5]), np.ones(1)))
    _, said = fitted(start, level + noise(100))
    assert any("density of Narrow loses its digits" in text for text in said) == is_lost


@pytest.mark.slow
def test_a_fit_at_the_edge_of_what_its_density_computes_has_a_summary():
    start = js.HiddenMarkov(js.MarkovChain([[1.0]]), Narrow(np.array([4.0]), np.ones(1)))
    table = fitted(start, 6 + noise(100))[0].summary().to_frame()
    assert table.loc["emission.loc[0]", "estimate"] == pytest.approx(5)
    assert table.loc["emission.loc[0]", "mark"] == "boundary" and table.loc["emission.scale[0]", "mark"] != "boundary"


@pytest.mark.slow
def test_a_summary_names_the_moves_that_have_too_few_rows():
    y = noise(240) + np.repeat([0, 8, 0, 8], 60)
    start = js.PairwiseChain.from_data(y)
    text = " ".join(str(fitted(start, y, fixed="noise_cov", search=False)[0].summary()).split())
    assert re.search(r"too few rows to trust them: 0 to 1 \(2\.\d\), 1 to 0 \(1\.\d\)\.", text)


def test_a_mixtures_component_on_a_handful_of_rows_is_named():
    parts = dist.Normal(np.array([0.0, 9.0]), np.ones(2))
    start = js.HiddenMarkov(js.MarkovChain([[1.0]]), dist.MixtureSameFamily(dist.Categorical(np.full(2, 0.5)), parts))
    _, said = fitted(start, with_values([30, 60, 90], [8.0, 9, 10]))
    assert len(said) == 1 and "1] of emission.mixing_distribution.probs has only 3.0 rows" in said[0]


@pytest.mark.slow
def test_counts_too_large_for_a_negative_binomial_to_reach_a_poisson_are_pointed_out():
    start = js.HiddenMarkov(js.MarkovChain([[1.0]]), dist.NegativeBinomial2(1e6, 1e3))
    _, said = fitted(start, np.random.default_rng(0).poisson(1e6, 100))
    assert len(said) == 1 and "concentration has reached its limit" in said[0]


def from_log_variances(params):
    return AR(markov(), intercept=np.zeros(1, np.float32), noise_cov=jnp.exp(params["logs"])[:, None, None])


@pytest.mark.slow
def test_a_parametric_model_does_not_collapse_in_silence():
    start, y = js.Parametric(from_log_variances, {"logs": np.array([0.0, -5.0])}), with_values(slice(40, 70), 0.0)
    with pytest.raises(ValueError, match=r"ran off .* noise_cov .* a bound in constraints="):
        js.fit(start, y)
    _, said = fitted(start, with_values(slice(40, 70), 1e-5 * noise(30)))
    assert any("noise_cov at [[1]] has fallen under the floor" in text for text in said)
    bounded = js.Parametric(from_log_variances, start.params, {"logs": dist.constraints.greater_than(-6)})
    assert fitted(bounded, y)[0].model.params["logs"][1] == pytest.approx(-6, abs=0.01)


@pytest.mark.slow
def test_a_rare_pair_takes_the_values_of_the_commonest_move_into_its_regime():
    y = np.repeat([0.0, 8, 0], 40) + noise(120)
    start = js.PairwiseChain(markov(), offset=[[[0.0], [8]]] * 2, noise_cov=np.ones((2, 2, 1, 1)))
    fit, said = fitted(start, y)
    table = fit.summary().to_frame()
    assert not said and fit.num_parameters == 6 and table.loc["noise_cov[0, 1, 0, 0]", "mark"] == "rare pair"
    np.testing.assert_allclose(fit.model.noise_cov[0], fit.model.noise_cov[1], rtol=0.1)


@pytest.mark.slow
def test_a_search_does_not_fit_the_few_rows_of_a_rare_move():
    y = noise(240) + np.repeat([0, 8, 0, 8], 60)
    fit, said = fitted(js.PairwiseChain.from_data(y), y)
    assert not said and fit.summary().to_frame().loc["offset[0, 1, 0]", "mark"] == "rare pair"
    assert all(one.flaw for one in fit.maxima if one.log_likelihood > fit.log_likelihood)
    np.testing.assert_array_equal(js.decode(fit.model, y), np.repeat([0, 1, 0, 1], 60))


@pytest.mark.slow
def test_a_search_finds_the_values_of_moves_that_are_common():
    mean = np.array([[[0.0, 0], [1, 8]], [[3, -5], [3, 3]]])
    truth = js.PairwiseChain.from_moments([[0.45, 0.05], [0.05, 0.45]], mean, np.tile(np.eye(2), (2, 2, 1, 1)))
    y = js.sample(truth, jax.random.key(0), 600).observations
    fit, _ = fitted(js.PairwiseChain.from_data(y), y)
    assert fit.log_likelihood > js.log_likelihood(truth, y) and "rare pair" not in str(fit.summary())


@pytest.mark.slow
@pytest.mark.parametrize("model", [js.ObservedSwitching, js.PairwiseChain])
def test_holding_rare_pairs_does_not_leave_a_spike_unexplained(model):
    x = np.convolve(noise(150) + np.repeat([0, 2, 0], 50), 0.7 ** np.arange(30))[:150]
    y = np.where(np.arange(150) == 60, 1000, x + 0.7 * noise(150, seed=1))
    data = {"states": x} if model is js.ObservedSwitching else {}
    start = model.from_data(y, **data)
    fit, said = fitted(start, y, search=False, **data)
    assert fit.log_likelihood > js.log_likelihood(start, y, **data) and "60" in " ".join(said)
    assert (fit.model.chain.transition > 0).all()


@pytest.mark.slow
def test_a_variance_that_runs_off_to_infinity_comes_back_finite():
    y = noise(120)
    start = AR(markov(), intercept=np.zeros((2, 1)), noise_cov=[[[1.0]], [[2.0]]])
    fit, _ = fitted(start, y, penalty=lambda model: (jnp.log(model.noise_cov[1, 0, 0]) - 100) ** 2)
    assert fit.summary().to_frame().loc["noise_cov[1, 0, 0]", "mark"] == "boundary"
    assert 1e37 < fit.model.noise_cov[1, 0, 0] < np.inf
    assert js.log_likelihood(fit.model, y) == pytest.approx(fit.log_likelihood, abs=0.01)


@pytest.mark.slow
def test_a_penalised_maximum_is_listed_once():
    def penalty(model):
        return (model.intercept**2).sum()

    y = np.repeat([5.0, 9, 5, 12], 30) + noise(120)
    fit, _ = fitted(AR.from_data(y), y, penalty=penalty)
    heights = [one.log_likelihood - penalty(one.model) for one in fit.maxima]
    assert (
        len(heights) > 1 and (np.diff(heights[1:]) < 0).all() and abs(np.subtract(heights[1:], heights[0])).min() > 0.04
    )


@pytest.mark.slow
def test_a_loose_state_does_not_fit_a_few_rows_by_the_luck_of_the_units():
    y = np.random.default_rng(0).normal(size=240) * np.tile(np.repeat([1, 4], 40), 3)
    a, b = (fitted(js.SwitchingStateSpace.from_data(z, switching=("emission_cov",)), z)[0] for z in (y, 0.3 + y / 500))
    assert b.converged and abs(b.model.dynamics).max() < 1
    assert b.log_likelihood - 240 * np.log(500) == pytest.approx(a.log_likelihood, abs=0.1)


def test_a_run_that_stalls_must_win_by_a_margin():
    findings = fitted(narrow_at(1.0).replace(noise_cov=np.ones((2, 1, 1))), noise(120))[0]._findings
    vector = np.asarray(findings.objective.space.start)

    def winner(lead):
        ends = (2.0, Status.CONVERGED), (2 - lead / 120, Status.STALLED)
        runs = [Result(vector, loss, np.array([loss]), status) for loss, status in ends]
        with findings.in_precision():
            return best_of(findings.objective, Searched(runs, []), "").status

    assert (winner(4), winner(40)) == (Status.CONVERGED, Status.STALLED)


@pytest.mark.slow
def test_a_pairwise_chain_does_not_close_in_on_row_0():
    y = noise(200) * np.tile(np.repeat([1, 3], 25), 4)
    fit, _ = fitted(js.PairwiseChain.from_data(y), y)
    assert fit.model.previous_cov.min() > 0.01 and fit.model.previous_cov.max() < 1e30
    assert fit.expected_durations is None


@pytest.mark.slow
def test_a_covariance_too_near_singular_for_float32_is_still_taken():
    y = np.cumsum(noise(240, 4) * np.repeat([1, 30, 1, 30], 60)[:, None], axis=0)
    y -= y.mean(axis=1, keepdims=True)
    fit, said = fitted(AR.from_data(y, order=1), y, search=False)
    assert js.smooth(fit.model, y).log_likelihood == pytest.approx(fit.log_likelihood, abs=0.01)
    assert "Drop that column" in " ".join(said)


def test_units_beyond_float32_are_refused_with_the_remedy():
    for scale in (1e-20, 1e20):
        with pytest.raises(ValueError, match=r"beyond the range of float32.*units nearer to 1"):
            AR.from_data(scale * noise(50))


@pytest.mark.slow
def test_errors_after_em_are_those_of_the_maximum():
    y = np.cumsum(0.008 + 0.01 * noise(250, 1, seed=1) + 0.01 * noise(250, 2), 0)
    start = AR(js.MarkovChain([[1.0]]), intercept=[0.0, 0], coefficients=np.zeros((2, 2, 2)), noise_cov=np.eye(2))
    fit = js.fit(start, y, method=js.EM())
    design = np.c_[np.ones(248), y[1:-1], y[:-2]]
    squares = np.linalg.lstsq(design, y[2:])[1]
    expected = np.sqrt(np.outer(squares / 248, np.diag(np.linalg.inv(design.T @ design))[1:]))
    np.testing.assert_allclose(np.hstack(fit.standard_errors()["coefficients"]), expected, rtol=0.01)


@pytest.mark.slow
def test_the_search_numbers_the_regimes_as_a_few_labels_do():
    truth = AR(js.MarkovChain(0.97 * np.eye(3) + 0.01), intercept=[[4.0], [0], [2]], noise_cov=np.ones((3, 1, 1)))
    for seed in range(10):
        generator, labels = np.random.default_rng(seed), np.full(2000, -1)
        path = np.cumsum((generator.random(2000) < 0.02) * generator.integers(1, 3, 2000)) % 3
        y, known = np.array([4, 0, 2])[path] + generator.normal(size=2000), generator.choice(2000, 3)
        labels[known] = path[known]
        found, best = (js.fit(start, y, regimes=labels) for start in (AR.from_data(y, 3, regimes=labels), truth))
        assert found.log_likelihood > best.log_likelihood - 0.1


@pytest.mark.slow
def test_the_search_finds_the_branches_of_a_left_to_right_panel():
    rng, regimes = np.random.default_rng(0), np.zeros((60, 10), int)
    moves = np.array([[0.8, 0.1, 0.1, 0], [0, 0.85, 0, 0.15], [0, 0, 0.9, 0.1], [0, 0, 0, 1]])
    for t in range(1, 10):
        regimes[:, t] = (rng.random((60, 1)) > moves[regimes[:, t - 1]].cumsum(1)).sum(1)
    means, onward = np.array([[0.0], [6], [-3], [3]]), np.triu(np.full((4, 4), 0.05), 1)
    y = means[regimes] + rng.normal(size=(60, 10, 1))
    chain = js.MarkovChain(onward + np.diag(1 - onward.sum(1)), [0.85, 0.05, 0.05, 0.05])
    from_the_truth = js.fit(AR(chain, intercept=means, noise_cov=[[1.0]]), y)
    fit = js.fit(AR.from_data(y, chain=chain, switching="intercept"), y)
    assert fit.log_likelihood > from_the_truth.log_likelihood - 0.01


@pytest.mark.slow
def test_regimes_keep_their_numbers_where_an_angle_wraps():
    rng, regimes = np.random.default_rng(0), np.arange(120) // 20 % 2
    tracks = [
        pd.DataFrame({"step": rng.gamma(2, 20 + 80 * regimes), "angle": rng.vonmises(np.pi * (1 - regimes), 2)})
        for _ in range(4)
    ]
    start = js.HiddenMarkov.from_data(tracks[0], family={"step": dist.Gamma, "angle": dist.VonMises})
    assert all(np.diff(fit.model.emission["step"].mean) > 0 for fit in js.fit_each(start, tracks))


def test_a_summary_tells_of_a_penalty_and_prints_a_tied_entry_once(tmp_path):
    y = np.repeat([0.0, 4, 0, 4], 30) + noise(120)
    start = AR(markov(), intercept=[[0.0], [4]], noise_cov=np.ones((2, 1, 1)))
    js.save(tmp_path / "fit", js.fit(start, y, tied="noise_cov", penalty=lambda model: (model.intercept**2).sum()))
    fit = js.load(tmp_path / "fit")
    text, table = str(fit.summary()), fit.summary().to_frame()
    assert "penalised likelihood" in text and f"{(fit.model.intercept**2).sum():.2f}"[:-1] in text
    assert [line.split()[-1] for line in text.splitlines() if line.startswith("noise_cov")] == ["tied"]
    assert table.filter(like="noise_cov", axis=0)["mark"].tolist() == ["tied", "tied"]


@pytest.mark.slow
def test_moves_that_the_chain_does_not_show_have_no_expected_duration():
    model = js.CustomSwitching(
        js.MarkovChain(np.full((2, 2), 0.5)),
        {"mean": jnp.array([0.0, 6.0]), "stay": 3.0},
        log_density=lambda p, step: jax.scipy.stats.norm.logpdf(step.current[0], p["mean"]),
        log_transition=lambda p, step: p["stay"] * jnp.eye(2),
    )
    fit = js.fit(model, np.repeat([0.0, 6, 0, 6], 30) + noise(120), fixed="transition")
    assert fit.expected_durations is None and "durations" not in str(fit.summary())


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: js.HiddenMarkov(markov(), dist.Normal(np.zeros(2)).mask(False)), "masked.*NaN"),
        (lambda: js.filter(narrow_at(1.0), noise(5), method=js.Collapse(10**5)), "about 1e30103 numbers"),
        (lambda: js.predictive_quantiles(narrow_at(1.0), noise(5), [1 - 1e-9]), "is 1 in float32"),
        (lambda: js.fit(narrow_at(1.0), noise(5), maxiter=3), r"method=Gradient\(max_iterations="),
        (lambda: js.SwitchingGARCH.from_data(noise(50), 10**6), "num_regimes is 1,000,000, which"),
    ],
)
def test_refusals(call, words):
    with pytest.raises((ValueError, TypeError), match=words):
        call()


def test_components_that_a_family_does_not_have_are_pointed_out():
    with pytest.warns(UserWarning, match="num_components is 3"):
        js.HiddenMarkov.from_data(noise(50), family=dist.Normal, num_components=3)


@pytest.mark.slow
def test_the_names_of_series_may_be_of_several_types():
    fits = js.fit_each(AR.from_data(noise(40), 1), {17: noise(40), "a": 3 + noise(40)})
    assert fits.by_name["a"].model.intercept - fits.by_name[17].model.intercept == pytest.approx(3, abs=1e-3)
