"""Many fits at once: each is the fit that it would be alone."""

import pickle

import builders
import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from builders import noise, with_gaps
from jax.sharding import AxisType, NamedSharding, PartitionSpec

import jswitch as js
from jswitch.evaluation import together
from jswitch.learning import surface, widening

START = js.SwitchingAutoregression(
    js.MarkovChain([[0.9, 0.1], [0.2, 0.8]]), intercept=[[-1.0], [2.0]], noise_cov=[[[0.5]], [[2.0]]]
)


def switching(rows, seed):
    regimes = np.arange(rows) // (11 + seed) % 2
    return 3.0 * regimes - 1 + (0.5 + 0.4 * regimes) * noise(rows, seed=seed)


SERIES = [switching(80 + 20 * seed, seed) for seed in range(4)]


def heights(fits):
    return [fit.log_likelihood for fit in fits]


@pytest.fixture(scope="module", autouse=True)
def batch_however_few():
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(surface, "_fewest_in_a_batch", lambda objective: 1)
        yield


@pytest.fixture(scope="module")
def fits(batch_however_few):
    return js.fit_each(START, SERIES)


def test_each_is_a_maximum_of_its_own_likelihood(fits):
    assert all(fit.converged and fit.exact for fit in fits)
    np.testing.assert_allclose(js.log_likelihood(fits.models, SERIES), heights(fits), rtol=1e-10)
    assert len(set(heights(fits))) == 4


@pytest.mark.slow
def test_each_takes_the_steps_of_a_fit_alone(fits):
    for y, fit in zip(SERIES, pickle.loads(pickle.dumps(fits)), strict=True):
        alone = js.fit(START, y)
        np.testing.assert_allclose(fit.history[:8], alone.history[:8], rtol=1e-9)
        pd.testing.assert_frame_equal(fit.summary().to_frame(), alone.summary().to_frame(), rtol=1e-4)


def test_a_few_series_are_fitted_in_turn(monkeypatch):
    monkeypatch.setattr(surface, "_fewest_in_a_batch", lambda objective: len(SERIES) + 1)
    monkeypatch.delattr(surface, "Batch")
    # A lone fit has spare regimes, which round differently.
    monkeypatch.setattr(widening, "_SHARED_COUNTS", ())
    for y, fit in zip(SERIES, js.fit_each(START, SERIES), strict=True):
        np.testing.assert_array_equal(fit.history, js.fit(START, y).history)


def test_a_series_that_fails_harms_no_other(fits):
    bad = {"empty": np.full(50, np.nan), "infinite": np.r_[SERIES[0], np.inf], "text": np.array(["a", "b"])}
    with pytest.warns(UserWarning, match="3 of 5 fits failed.*'empty'"):
        found = js.fit_each(START, {"first": SERIES[0], **bad, "last": SERIES[3]})
    assert heights([found["first"], found[-1]]) == heights([fits[0], fits[3]])
    assert "infinite value" in found["infinite"].message and not found["infinite"].converged
    assert found.to_frame().loc["empty"].drop("converged").isna().all()
    with pytest.raises(ValueError, match="This fit failed"):
        found["text"].summary()
    with pytest.raises(ValueError, match="fixed names 'slope'"):
        js.fit_each(START, SERIES, fixed="slope")


def test_every_form_of_a_panel_gives_the_same_fits(fits, monkeypatch):
    monkeypatch.setattr(together, "_MOST_FITS", 3)
    lengths, joined = [len(y) for y in SERIES], np.concatenate(SERIES)
    padded = np.stack([np.resize(y, 140) for y in SERIES])
    long = pd.DataFrame({"unit": np.repeat(list("abcd"), lengths), "sales": joined})
    forms = [
        js.fit_each(START, padded[..., None], lengths=lengths),
        js.fit_each(START, padded, lengths=lengths),
        js.fit_each(START, joined, lengths=lengths),
        js.fit_each([START] * 4, long.groupby("unit")["sales"]),
        js.fit_each(jax.tree.map(lambda leaf: np.stack([leaf] * 4), START), SERIES),
    ]
    for found in forms:
        np.testing.assert_allclose(heights(found), heights(fits), rtol=1e-12)
    assert forms[3].names == list("abcd") and forms[3]["c"].model._names.y == ("sales",)
    wide = js.fit_each(START, pd.DataFrame({"north": SERIES[0], "south": SERIES[1][:80]}))
    assert wide.to_frame().loc["north", "log_likelihood"] == fits[0].log_likelihood
    with pytest.raises(ValueError, match="use fit"):
        js.fit_each(START, SERIES[0])
    with pytest.raises(ValueError, match="start has 2 models"):
        js.fit_each([START, START], SERIES)


@pytest.mark.parametrize("kind", [AxisType.Auto, AxisType.Explicit])
@pytest.mark.slow
def test_a_sharded_panel_is_fitted_on_its_devices(kind, monkeypatch):
    panel, used = np.stack([y[:80, None] for y in SERIES]), set()
    wait = jax.block_until_ready
    monkeypatch.setattr(
        jax, "block_until_ready", lambda results: used.update(len(r.devices()) for r in results) or wait(results)
    )
    spread = NamedSharding(jax.make_mesh((4,), ("series",), (kind,)), PartitionSpec("series"))
    monkeypatch.setattr("jswitch.learning.stack._MOST_LANES", 4)
    found = js.fit_each(START, jax.device_put(panel, spread), restarts=5)  # more runs than one call takes
    assert used == {4}
    np.testing.assert_allclose(heights(found), heights(js.fit_each(START, panel, restarts=5)), rtol=1e-10)


def level_model(params):
    return START.replace(intercept=params["size"] * jnp.array([[-1.0], [2.0]]))


CASES = {
    "search": lambda: ([js.SwitchingAutoregression.from_data(y, 3) for y in SERIES[:2]], SERIES[:2], {}),
    "inputs_and_gaps": lambda: (
        builders.autoregression(inputs=1),
        [with_gaps(SERIES[0], 7), SERIES[1]],
        {"inputs": [noise(80, 1), noise(100, 1)], "tied": "noise_cov", "burn_in": 3},
    ),
    "counts": lambda: (
        js.HiddenMarkov(START.chain, dist.Poisson(np.array([1.0, 4.0]))),
        [np.round(abs(y + 1) * 2) for y in SERIES[:2]],
        {"restarts": 2},
    ),
    "parametric": lambda: (
        js.Parametric(level_model, {"size": 0.7}),
        SERIES[:2],
        {"penalty": lambda model: model.params["size"] ** 2},
    ),
    "garch": lambda: (builders.garch(), [y - 0.5 for y in SERIES[2:]], {"fixed": ("gamma", "beta")}),
    "em": lambda: (START, SERIES[:2], {"method": js.EM()}),
}


@pytest.mark.parametrize("name", CASES)
@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.usefixtures("usual_promotion")
@pytest.mark.slow
def test_options_and_models_match_a_loop(name):
    start, series, options = CASES[name]()
    for i, fit in enumerate(js.fit_each(start, series, **options)):
        own = options | ({"inputs": options["inputs"][i]} if "inputs" in options else {})
        alone = js.fit(start[i] if isinstance(start, list) else start, series[i], **own)
        assert fit.log_likelihood == pytest.approx(alone.log_likelihood, abs=1e-4)
        assert (fit.exact, fit.num_parameters) == (alone.exact, alone.num_parameters)


def test_a_whole_number_is_a_position_and_by_name_takes_an_id(fits):
    named = js.Fits(fits, [1, 2, 3, 4])
    assert named.by_name[1] is fits[0] and list(named) == list(fits) and fits[1:][1] is fits[2]
    with pytest.warns(UserWarning, match=r"by_name\[1\]"):
        assert named[1] is fits[1]
    with pytest.raises(IndexError, match=r"by_name\[4\]"):
        named[4]


def test_a_batch_of_models_does_not_all_read_one_column():
    frame = pd.DataFrame({"north": SERIES[0], "south": SERIES[1][:80]})
    found = js.fit_each(START, frame)
    with pytest.raises(ValueError, match="y has"):
        js.log_likelihood(found.models, frame)
    np.testing.assert_allclose(js.log_likelihood(found.models, [frame.north, frame.south]), heights(found))


@pytest.mark.slow
def test_a_start_is_made_again_for_each_series_but_for_what_is_fixed():
    start = js.SwitchingAutoregression.from_data(SERIES[0])
    first, shifted = js.fit_each(start, [SERIES[0], SERIES[0] + 300], fixed="transition", search=False)
    assert shifted.log_likelihood == pytest.approx(first.log_likelihood, abs=1e-4)
    np.testing.assert_array_equal(shifted.model.chain.transition, start.chain.transition)
