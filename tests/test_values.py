"""Equal values give equal results: nothing outside a model's pytree changes an answer."""

import copy
import gc
import pickle

import jax
import jax.extend
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from builders import markov, noise

import jswitch as js

GNP = js.datasets.hamilton_gnp().values


def through_a_file(model, folder):
    js.save(folder / "start.npz", model)
    return js.load(folder / "start.npz")


COPIES = {
    "device_put": lambda model, _: jax.device_put(model),
    "NumPy": lambda model, _: jax.device_get(model),
    "jit": lambda model, _: jax.jit(lambda same: same)(model),
    "pickle": lambda model, _: pickle.loads(pickle.dumps(model)),
    "deepcopy": lambda model, _: copy.deepcopy(model),
    "replace": lambda model, _: model.replace(noise_cov=model.noise_cov),
    "file": through_a_file,
}


@pytest.fixture(scope="module")
def searched():
    start = js.SwitchingAutoregression.from_data(GNP, 2, order=1)
    return start, js.fit(start, GNP)


@pytest.mark.parametrize("way", COPIES)
def test_a_copy_of_a_start_gets_the_same_search(searched, way, tmp_path):
    start, fit = searched
    again = js.fit(COPIES[way](start, tmp_path), GNP)
    assert len(fit.maxima) > 1
    assert [one.log_likelihood for one in again.maxima] == [one.log_likelihood for one in fit.maxima]


def test_a_start_with_other_values_is_the_users_own(searched):
    changed = searched[0].replace(noise_cov=2 * searched[0].noise_cov)
    assert len(js.fit(changed, GNP).maxima) == 1


@pytest.mark.slow
@pytest.mark.filterwarnings("error")
def test_a_copy_of_a_fitted_factor_model_keeps_its_scale(tmp_path):
    y = noise(200, 1).cumsum(0) % 3 * np.array([1.0, 2, -1]) + 0.5 * noise(200, 3, seed=1)
    fit = js.fit(js.SwitchingStateSpace.from_data(y, 1, state_dim=1), y)
    for way in ("device_put", "pickle", "file"):
        again = js.fit(COPIES[way](fit.model, tmp_path), y[:150])
        assert again.num_parameters == fit.num_parameters and len(again.maxima) == 1
        assert (np.asarray(again.model.emission) == np.asarray(fit.model.emission)).sum() == 1


FRAME = pd.DataFrame({"a": noise(40), "b": 50 + 5 * noise(40, seed=1)})


def test_names_give_no_wrong_column_under_jit():
    models = [js.SwitchingAutoregression.from_data(FRAME[columns], 2) for columns in (["a", "b"], ["b", "a"])]
    for model in models:
        closed_over = jax.jit(lambda model=model: js.log_likelihood(model, FRAME))()
        assert closed_over == pytest.approx(float(js.log_likelihood(model, FRAME)), rel=1e-10)
        with pytest.raises(ValueError, match="column"):
            jax.jit(lambda model: js.log_likelihood(model, FRAME))(model)


def test_models_with_different_names_stack():
    models = [js.SwitchingAutoregression.from_data(FRAME[[column]], 2) for column in "ab"]
    stack, y = jax.tree.map(lambda *leaves: jnp.stack(leaves), *models), FRAME.to_numpy().T[..., None]
    expected = [js.log_likelihood(model, rows) for model, rows in zip(models, y, strict=True)]
    np.testing.assert_allclose(js.log_likelihood(stack, y), expected)


def test_a_function_is_read_when_the_model_is_made():
    scale, y = np.ones(()), noise(9)

    def density(mean, step):
        return jax.scipy.stats.norm.logpdf(step.current[0], mean, scale)

    models = []
    for value in (1.0, 3.0):
        scale[()] = value
        models.append(js.CustomSwitching(markov(), np.array([0.0, 2.0]), log_density=density, order=0))
    for model, variance in zip(models, (1.0, 9.0), strict=True):
        same = js.SwitchingAutoregression(markov(), mean=[[0.0], [2.0]], noise_cov=[[variance]])
        assert js.log_likelihood(model, y) == pytest.approx(float(js.log_likelihood(same, y)), rel=1e-10)


@pytest.mark.parametrize("transform", [lambda score: jax.jit(jax.grad(score)), jax.grad], ids=["jit", "eager"])
@pytest.mark.quick_case(0)
def test_the_gradient_reaches_a_value_that_a_function_closes_over(transform):
    def score(scale):
        def density(mean, step):
            return jax.scipy.stats.norm.logpdf(step.current[0], mean, scale)

        return js.log_likelihood(js.CustomSwitching(markov(), np.array([0.0, 2.0]), log_density=density), noise(9))

    assert transform(score)(1.5) == pytest.approx(float(score(1.5 + 1e-5) - score(1.5 - 1e-5)) / 2e-5, rel=1e-6)


SCALE = np.ones(())


def scaled_density(mean, step):
    return jax.scipy.stats.norm.logpdf(step.current[0], mean, SCALE)


@pytest.mark.filterwarnings("error")
def test_a_copy_keeps_a_function_as_it_was_or_says_so(monkeypatch):
    model, y = js.CustomSwitching(markov(), np.array([0.0, 2.0]), log_density=scaled_density, order=0), noise(9)
    expected, pickled = js.log_likelihood(model, y), pickle.dumps(model)
    assert js.log_likelihood(pickle.loads(pickled), y) == expected
    monkeypatch.setitem(globals(), "SCALE", np.full((), 3.0))
    assert js.log_likelihood(copy.deepcopy(model), y) == expected
    with pytest.warns(UserWarning, match="scaled_density has changed"):
        pickle.loads(pickled)


@pytest.mark.usefixtures("float32")
@pytest.mark.slow
def test_a_build_may_close_over_an_array_of_float64():
    gaps = np.random.default_rng(0).choice([1.0, 4.0], 300)

    def build(params):
        variances = js.PerStep((jnp.exp(params["log_rate"]) * gaps)[:, None, None])
        return js.SwitchingAutoregression(js.MarkovChain([[1.0]]), mean=[0.0], noise_cov=variances)

    y = noise(300) * gaps**0.5
    fit = js.fit(js.Parametric(build, {"log_rate": 1.0}), y)
    assert np.exp(fit.model.params["log_rate"]) == pytest.approx(np.mean(y**2 / gaps), rel=1e-3)
    assert js.smooth(fit.model, y).log_likelihood == pytest.approx(float(fit.log_likelihood), rel=1e-5)


@pytest.mark.slow
def test_a_sweep_over_closures_keeps_a_bounded_number_of_programs():
    model, alive = js.SwitchingAutoregression(js.MarkovChain([[1.0]]), mean=[1.0], noise_cov=[[1.0]]), []
    for strength in range(1, 18):
        js.fit(model, noise(30), penalty=lambda model, strength=strength: strength * (model.mean**2).sum())
        gc.collect()
        alive.append(len(jax.extend.backend.get_backend().live_executables()))
    assert alive[-1] == alive[-3]
