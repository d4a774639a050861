"""Default fits of a hidden state to many columns: their starts, their scale and their everyday troubles."""

import builders
import jax
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from scipy.linalg import expm
from scipy.optimize import linear_sum_assignment

import jswitch as js
from jswitch.models.origin import anchors_of
from jswitch.models.starts.factors import factors_of
from jswitch.models.starts.segments import by_dynamics
from jswitch.models.state_scale import rescaled
from jswitch.series.data import Series

pytestmark = pytest.mark.usefixtures("float32")


def rotations(rows, seed=0):
    """A state in the plane that turns one way, turns the other way or rests; its regimes; and a generator."""
    rng = np.random.default_rng(seed)
    regimes = np.repeat(np.cumsum(rng.integers(1, 3, rows)) % 3, rng.geometric(1 / 50, rows))[:rows]
    dynamics = [0.98 * expm(turn * np.array([[0, -1], [1, 0]])) for turn in (0.25, -0.25, 0)]
    x = 0.2 * rng.normal(size=(rows, 2))
    for row in range(1, rows):
        x[row] += dynamics[regimes[row]] @ x[row - 1]
    return x, regimes, rng


def spikes(rows, q, seed=0):
    x, regimes, rng = rotations(rows, seed)
    return rng.poisson(np.exp(x @ rng.normal(0, 0.5, (2, q)) - 1)).astype(float), x, regimes


def share_right(found, regimes):
    counts = pd.crosstab(np.ravel(found), regimes).to_numpy()
    return counts[linear_sum_assignment(-counts)].sum() / len(regimes)


def share_explained(found, x):
    design = np.c_[np.reshape(found, (len(x), -1)), np.ones(len(x))]
    return 1 - np.linalg.lstsq(design, x)[1].sum() / (len(x) * x.var(0).sum())


def test_smoothed_factors_beat_each_rows_own_through_noise_gaps_and_short_trials():
    x, _, rng = rotations(3000)
    y = x @ rng.normal(size=(2, 30)) + rng.normal(size=(3000, 30)) * rng.uniform(2, 6, 30)
    components = np.linalg.svd((y - y.mean(0)) / y.std(0), full_matrices=False)[0][:, :2]
    y[rng.random(y.shape) < 0.1], y[:2000, :5], y[:, 7] = np.nan, np.nan, 0
    assert share_explained(factors_of(y, np.arange(3000) % 25 == 0, 2), x) > share_explained(components, x) + 0.15


def test_regimes_are_told_by_their_dynamics_and_numbered_by_their_noise():
    x, regimes, rng = rotations(1500)
    assert share_right(by_dynamics(x[1:], x[:-1], 3), regimes[1:]) > 0.9
    is_calm = np.arange(900) // 100 % 2 == 1
    walk = np.cumsum(rng.normal(size=(900, 2)) * np.where(is_calm, 0.1, 1)[:, None], 0)
    assert np.mean(by_dynamics(walk[1:], walk[:-1], 2) == ~is_calm[1:]) > 0.98


def test_the_columns_that_set_the_scale_have_few_gaps():
    x, _, rng = rotations(400)
    y = x @ rng.normal(size=(2, 8)) + rng.normal(size=(400, 8)) * np.r_[0.05, 0.05, np.ones(6)]

    def anchors(y):
        start = js.SwitchingStateSpace.from_data(y, 1, state_dim=2)
        return set(np.flatnonzero(anchors_of(start, Series(y, gaps=bool(np.isnan(y).any())))["emission_offset"]))

    assert anchors(y) == {0, 1}
    y[:250, :2] = np.nan
    assert anchors(y).isdisjoint({0, 1})


def test_a_lone_column_of_counts_sets_the_scale_unless_it_is_silent():
    def anchors(y):
        return anchors_of(js.SwitchingStateSpace.from_data(y, 1, family=dist.Poisson), Series(y, gaps=False))

    assert anchors(spikes(200, 1)[0])["emission"].all()
    assert not anchors(np.zeros((200, 1)))


@pytest.mark.slow
def test_a_change_of_the_states_scale_keeps_the_law():
    model = builders.of_family(dist.Normal, chain=builders.gated(2, 3), inputs=1)
    like, is_anchor = builders.of_family(dist.Normal, seed=4), np.arange(5) % 3 == 0
    changed, (y, data) = rescaled(model, like, is_anchor), builders.data_for(model)
    np.testing.assert_allclose(changed.emission[is_anchor], like.emission[is_anchor], atol=1e-4)
    np.testing.assert_array_equal(changed.chain.weights[:, -1], model.chain.weights[:, -1])
    before, after = (js.filter(one, y, **data) for one in (model, jax.device_put(changed)))
    np.testing.assert_allclose(after.step_log_likelihoods, before.step_log_likelihoods, atol=1e-2)


@pytest.mark.slow
@pytest.mark.long_running
def test_short_trials_of_spikes_with_gaps_and_a_silent_column(tmp_path):
    y, x, regimes = spikes(4000, 60)
    y[np.random.default_rng(1).random(y.shape) < 0.05], y[:, 3] = np.nan, 0
    trials = np.split(y, np.cumsum(np.resize([20, 60], 99)))
    start = js.SwitchingStateSpace.from_data(trials, 3, state_dim=2, family=dist.Poisson)
    with pytest.warns(UserWarning, match="Column 3 of y is always 0") as said:
        fit = js.fit(start, trials, search=False)
    found = js.smooth(fit.model, trials)
    is_real = np.arange(60) < np.array(list(map(len, trials)))[:, None]
    assert fit.converged and len(said) == 1 and len(fit.history) < 60
    assert fit.log_likelihood == pytest.approx(float(found.log_likelihood.sum()), abs=0.5)
    assert share_right(np.argmax(found.regime_probs, -1)[is_real], regimes) > 0.85
    assert share_explained(found.mean[is_real], x) > 0.95
    assert np.exp(fit.model.emission_offset[3]) < 1e-4 and (fit.model.initial_cov != start.initial_cov).all()
    assert (np.asarray(fit.model.emission) == start.emission).all(1).sum() == 3 and not fit.model.emission[3].any()
    assert "they take long" in str(fit.summary())
    js.save(tmp_path / "start.npz", start)
    assert js.load(tmp_path / "start.npz")._origin.recipe.options["family"] == "Poisson"


@pytest.mark.slow
@pytest.mark.long_running
def test_a_track_whose_place_decides_its_regime():
    rng, x, regimes = np.random.default_rng(0), np.zeros((2000, 2)), np.zeros(2000, int)
    for row in range(1, 2000):
        # It drifts right along the bottom, and returns along the top.
        east, last = x[row - 1, 0], regimes[row - 1]
        regimes[row] = k = 1 if east > 1 else 0 if east < -1 else last
        x[row] = rng.normal([east + (0.06, -0.09)[k], 0.8 * x[row - 1, 1] + (-0.2, 0.2)[k]], 0.01)
    y = x @ rng.normal(size=(2, 8)) + rng.normal(0, 0.2, (2000, 8))
    options = {"state_dim": 2, "family": dist.Normal}
    starts = {"gated": {"chain": js.StateDrivenChain}, "plain": {}}
    fits = {
        name: js.fit(js.SwitchingStateSpace.from_data(y[:1500], 2, **options, **own), y[:1500], search=False)
        for name, own in starts.items()
    }
    assert fits["gated"].converged and share_right(js.decode(fits["gated"].model, y), regimes) > 0.98
    np.testing.assert_allclose(fits["gated"].model.emission_scale, 0.2, rtol=0.1)
    table = js.compare(fits, held_out=y[1500:]).to_frame()
    assert table.loc["gated", "held_out"] > table.loc["plain", "held_out"] + 20
    assert table.loc["gated", "icl"] < table.loc["plain", "icl"]


@pytest.mark.slow
@pytest.mark.long_running
def test_a_factor_model_is_one_line_and_has_statsmodels_likelihood():
    from statsmodels.tsa.api import DynamicFactor

    rng = np.random.default_rng(3)
    x = np.zeros(500)
    for row in range(1, 500):
        x[row] = 0.8 * x[row - 1] + rng.normal()
    y = x[:, None] * rng.normal(size=6) + rng.normal(size=(500, 6)) * rng.uniform(0.5, 2, 6)
    y[rng.random(y.shape) < 0.1] = np.nan
    fit = js.fit(js.SwitchingStateSpace.from_data(y, 1, family=dist.Normal), y)
    peer = DynamicFactor(y - np.nanmean(y, 0), k_factors=1, factor_order=1).fit(disp=0, maxiter=500)
    assert fit.converged and fit.exact and fit.log_likelihood == pytest.approx(peer.llf, abs=1.5)
    np.testing.assert_allclose(np.square(fit.model.emission_scale), peer.params[6:12], rtol=0.02)
    assert np.isfinite(fit.standard_errors()["emission_scale"]).all()


@pytest.mark.slow
def test_sessions_with_no_column_in_common_get_a_warning():
    x, _, rng = rotations(200)
    y = (x @ rng.normal(size=(2, 8)) + rng.normal(size=(200, 8))).reshape(4, 50, 8)
    y[:3, :, 5:], y[3:, :, :5] = np.nan, np.nan
    start = js.SwitchingStateSpace.from_data(y, 1, family=dist.Normal)
    with pytest.warns(UserWarning) as said:
        js.fit(start, y, method=js.EM(max_iterations=1))
    assert any("Columns 5, 6, 7 of y share no series" in str(warning.message) for warning in said)


def test_a_full_covariance_of_many_columns_gets_a_warning():
    with pytest.warns(UserWarning, match="5,050 numbers.*family=dist.Normal"):
        js.SwitchingStateSpace.from_data(builders.noise(300, 100), 1)
