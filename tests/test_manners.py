"""Good manners toward JAX, and limits on size. All tests run under strict promotion, which conftest.py sets."""

import jax
import numpy as np
import optax
import pytest
from builders import autoregression, markov, noise, state_space, zoo

import jswitch as js
from jswitch.compiling import on_cpu

KEY, Y = jax.random.key(0), noise(4, 9, 1)
HMM = js.SwitchingAutoregression(markov(), mean=[[-0.4], [1.2]], noise_cov=[[0.6]])


@pytest.mark.parametrize("name", ["autoregression", "custom", "long_memory", "state_space", "hidden_markov", "garch"])
@pytest.mark.slow
def test_verbs_and_gradients_inside_shard_map(name):
    model, mesh = zoo()[name], jax.make_mesh((2,), ("s",), axis_types=(jax.sharding.AxisType.Auto,))

    def verbs(model, y):
        path = js.sample_posterior(model, KEY, y[0], 1).regimes
        return js.log_likelihood(model, y), js.smooth(model, y).regime_probs, js.decode(model, y), path

    each = jax.shard_map(verbs, mesh=mesh, in_specs=(jax.P(), jax.P("s")), out_specs=jax.P("s"))
    found = jax.jit(jax.grad(lambda model: ((results := each(model, Y))[0].sum(), results[1:3]), has_aux=True))(model)
    expected = jax.grad(lambda model: js.log_likelihood(model, Y).sum())(model), verbs(model, Y)[1:3]
    for a, b in zip(jax.tree.leaves(found), jax.tree.leaves(expected), strict=True):
        np.testing.assert_allclose(a, b, atol=1e-9)


@pytest.mark.parametrize("kind", [jax.sharding.AxisType.Auto, jax.sharding.AxisType.Explicit], ids=str)
@pytest.mark.parametrize("sharded", ["series", "models", "both"])
@pytest.mark.quick_case(3)
def test_sharded_batches_of_models(kind, sharded):
    models = jax.vmap(lambda cov: HMM.replace(noise_cov=cov))(np.arange(1.0, 5).reshape(4, 1, 1))
    sharding = jax.NamedSharding(jax.make_mesh((2,), ("s",), axis_types=(kind,)), jax.P("s"))
    y = Y if sharded == "models" else jax.device_put(Y, sharding)
    spread = models if sharded == "series" else jax.device_put(models, sharding)
    np.testing.assert_allclose(js.smooth(spread, y).regime_probs, js.smooth(models, Y).regime_probs)
    np.testing.assert_allclose(js.log_likelihood(spread, Y[0]), js.log_likelihood(models, Y[0]))


@pytest.mark.parametrize("key", [jax.random.key(0, impl="rbg"), np.asarray(jax.random.PRNGKey(0))], ids=["rbg", "raw"])
@pytest.mark.slow
def test_any_kind_of_key(key):
    assert js.sample_forecast(HMM, key, Y, 2, 3).observations.std() > 0.5
    assert js.log_likelihood(HMM, Y[0], method=js.Particles(key, 20)) == pytest.approx(
        js.log_likelihood(HMM, Y[0]), abs=2
    )
    with pytest.warns(UserWarning, match="reached its limit"):
        fit = js.fit(HMM, Y, method=js.Gradient(batch_size=2, max_iterations=3), restarts=1, key=key)
    assert fit.log_likelihood > js.log_likelihood(HMM, Y).sum() + 1


def test_no_start_has_an_empty_array_which_checkpoints_refuse():
    y, x = noise(2, 50)
    starts = [kind.from_data(y) for kind in (js.SwitchingAutoregression, js.ObservedSwitching, js.PairwiseChain)]
    starts += [js.SwitchingStateSpace.from_data(y), js.LongMemorySwitching.from_data(y, states=x)]
    assert all(leaf.size for leaf in jax.tree.leaves(starts))


def test_traced_labels_that_would_force_an_approximation_give_no_path():
    decode = jax.jit(lambda labels: js.decode(state_space(m=1), Y[0, :3], regimes=labels, method=js.Exact()))
    assert decode(np.array([0, -1, 0])).tolist() == [-1] * 3 and decode(np.array([0, 1, 0])).tolist() == [0, 1, 0]


def test_the_backend_is_that_of_the_data(monkeypatch):
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    assert not on_cpu(Y) and on_cpu(jax.device_put(Y, jax.devices("cpu")[0]))
    with jax.default_device(jax.devices("cpu")[0]):
        assert on_cpu(Y)


@pytest.mark.filterwarnings("ignore:The fit")
@pytest.mark.parametrize(
    "optimizer",
    [optax.MultiSteps(optax.adam(0.05), 2), pytest.param(optax.lbfgs(), marks=pytest.mark.slow)],
    ids=["MultiSteps", "lbfgs"],
)
def test_unusual_optimizers_climb(optimizer):
    y = js.datasets.hamilton_gnp().values
    assert js.fit(HMM, y, method=js.Gradient(optimizer)).log_likelihood == pytest.approx(
        js.fit(HMM, y).log_likelihood, abs=0.01
    )


def test_an_optimizer_with_its_own_kind_of_parameters_is_refused():
    with pytest.raises(ValueError, match=r"^optimizer cannot step.*lookahead"):
        js.fit(HMM, Y, method=js.Gradient(optax.lookahead(optax.adam(0.05), 5, 0.5)))


@pytest.mark.parametrize(
    ("name", "call"),
    [
        ("horizon", lambda: js.forecast(HMM, Y, 10**10)),
        ("horizon", lambda: js.sample_forecast(HMM, KEY, Y, 10**5, 10**5)),
        ("num_samples", lambda: js.sample_posterior(HMM, KEY, Y, 10**10)),
        ("num_samples", lambda: js.distributions.sample_parameters(HMM, KEY, Y, 10**10)),
        ("num_steps", lambda: js.sample(HMM, KEY, 10**11)),
        ("restarts", lambda: js.fit(HMM, Y, restarts=10**9)),
        ("lag", lambda: js.start_filter(autoregression(), lag=10**10)),
        ("order", lambda: js.SwitchingAutoregression.from_data(noise(10**5), order=50_000)),
    ],
)
def test_sizes_that_cannot_run_are_refused_at_once(name, call):
    with pytest.raises(ValueError, match=f"{name} .*over the limit of 1,073,741,824.*set_size_limit"):
        call()


def test_the_limit_can_be_changed():
    old = js.set_size_limit(10)
    try:
        with pytest.raises(ValueError, match="over the limit of 10"):
            js.sample(HMM, KEY, 9)
    finally:
        js.set_size_limit(old)
    assert js.sample(HMM, KEY, 9).regimes.shape == (9,)
