"""Batches, single precision, accelerators and meshes."""

import re

import enumeration
import jax
import jax.export
import jax.numpy as jnp
import numpy as np
import pytest
from builders import (
    as_dtype,
    autoregression,
    chains,
    data_for,
    joint_arguments,
    markov,
    noise,
    observed,
    pairwise,
    state_space,
    with_gaps,
    zoo,
)
from enumeration import assert_matches
from jax.sharding import AxisType, NamedSharding, PartitionSpec

import jswitch as js

KEY, CHAINS = jax.random.key(0), chains()
LENGTHS = [5, 3, 4, 5, 3]


def member(result, *index):
    return jax.tree.map(lambda leaf: np.asarray(leaf)[index], result)


def assert_same(actual, expected, tolerance=1e-10):
    for one, other in zip(jax.tree.leaves(actual), jax.tree.leaves(expected), strict=True):
        np.testing.assert_allclose(one, other, rtol=tolerance, atol=tolerance, equal_nan=False)


@pytest.mark.parametrize(
    ("model", "method"),
    [(autoregression(CHAINS["input_driven"], order=2, form="mean"), None), (pairwise(inputs=1), js.Collapse(5))],
    ids=["hamilton", "pairwise"],
)
@pytest.mark.quick_case(0)
def test_a_list_of_series(model, method):
    ys = [noise(length, 1, seed=seed) for seed, length in enumerate(LENGTHS)]
    inputs, future = [np.cos(y) for y in ys], noise(5, 1, 1)
    smoothed = js.smooth(model, ys, inputs=inputs, method=method)
    ahead = js.forecast(model, ys, 1, inputs=inputs, future_inputs=future, method=method)
    assert smoothed.regime_probs.shape == (5, 5, 2) and np.all(smoothed.exact)
    for i, length in enumerate(LENGTHS):
        assert_matches(member(smoothed, i), enumeration.smooth(model, ys[i], inputs[i]), rows=slice(length))
        assert_matches(member(ahead, i), enumeration.forecast(model, ys[i], 1, future[i], inputs=inputs[i]))
        assert not member(smoothed, i).regime_probs[length:].any()


@pytest.mark.parametrize("name", ["observed", "custom", "state_space"])
@pytest.mark.quick_case(1)
def test_padding_reaches_no_value_and_no_gradient(name):
    model, y = zoo()[name], noise(5, 5, 1)
    padding = (np.arange(5) >= np.array(LENGTHS)[:, None])[..., None]

    @jax.jit
    @jax.value_and_grad
    def total(model, y):
        method = None if name == "state_space" else js.Exact(allow_gaps=False)
        return js.log_likelihood(model, y, lengths=np.array(LENGTHS), method=method).sum()

    for filler in (np.nan, np.inf):
        assert_same(total(model, np.where(padding, filler, y)), total(model, y))


@pytest.mark.slow
def test_batches_of_models():
    offsets, y = noise(3, 2, 2), noise(3, 4, 1)

    def build(offset):
        return js.ObservedSwitching(markov(), **joint_arguments((2,)) | {"offset": offset})

    models = jax.vmap(build)(offsets)
    shared, paired = js.smooth(models, y[0]), js.filter(models, [y[0], y[1, :2], y[2]])
    crossed = jax.vmap(lambda y: js.log_likelihood(models, y, method=js.Exact(allow_gaps=False)))(y)
    assert models.batch_shape == (3,)
    for i, length in enumerate([4, 2, 4]):
        model = build(offsets[i])
        assert_matches(member(shared, i), enumeration.smooth(model, y[0]))
        assert_matches(member(paired, i), enumeration.filter(model, y[i, :length]), rows=slice(length))
        np.testing.assert_allclose(np.asarray(crossed)[:, i], [enumeration.smooth(model, v).log_likelihood for v in y])
    with pytest.raises(ValueError, match="paired"):
        js.filter(models, y[:2])


def test_a_bad_traced_parameter_gives_no_finite_likelihood():
    def likelihood(stay, variance):
        chain = js.MarkovChain(jnp.array([[stay, 0.1], [0.5, 0.5]]))
        return js.log_likelihood(js.SwitchingAutoregression(chain, noise_cov=variance * jnp.eye(1)), noise(4))

    values = jax.jit(jax.vmap(likelihood))(np.array([0.9, 0.8, 0.9]), np.array([1.0, 1, -1]))
    assert np.isfinite(values).tolist() == [True, False, False]


def test_lists_of_many_lengths_share_a_few_compilations():
    traces = []

    class Counting(js.SwitchingAutoregression):
        def parts(self):
            traces.append(None)
            return super().parts()

    model, compiled = Counting(markov(), mean=[[0.0], [1]], noise_cov=[[1.0]]), 0
    for longest in range(33, 65):
        before = len(traces)
        js.log_likelihood(model, [noise(length) for length in range(longest, longest - 7 - longest % 2, -1)])
        compiled += len(traces) > before
    assert compiled == 2


@pytest.mark.slow
def test_a_million_steps_in_single_precision():
    y = noise(1_000_000, 1).astype(np.float32)
    for model in (autoregression(), autoregression(order=2, form="mean")):
        single, double = js.log_likelihood(as_dtype(model, np.float32), y), js.log_likelihood(model, y)
        assert (single.dtype, double.dtype) == (np.float32, np.float64)
        np.testing.assert_allclose(single, double, rtol=1e-5)


def test_a_long_smoother_in_single_precision():
    model, y = observed(), noise(50_000, 1).astype(np.float32)
    single, double = js.smooth(as_dtype(model, np.float32), y), js.smooth(model, y)
    assert single.cov.dtype == np.float32
    assert_matches(single, double, 1e-4)


@pytest.mark.slow
def test_covariances_stay_positive_on_a_badly_conditioned_tracker():
    """A vague start, a precise sensor and a nearly constant velocity: variances that span twelve orders."""
    model = js.SwitchingStateSpace(
        js.MarkovChain([[0.98, 0.02], [0.1, 0.9]]),
        dynamics=[[1.0, 1], [0, 1]],
        dynamics_cov=np.multiply.outer([1e-6, 1e-2], [[1 / 3, 1 / 2], [1 / 2, 1]]),
        emission=[[1.0, 0]],
        emission_cov=[[1e-4]],
        initial_mean=[0.0, 0],
        initial_cov=1e6 * np.eye(2),
    )
    y = (np.cumsum(np.cumsum(noise(300) * 1e-3)) + noise(300, seed=1) * 1e-2).astype(np.float32)
    for verb in (js.filter, js.smooth):
        single, double = jax.device_get((verb(as_dtype(model, np.float32), y), verb(model, y)))
        for cov in (single.cov, single.regime_cov):
            scale = np.sqrt(np.diagonal(cov, axis1=-2, axis2=-1).astype(float))
            assert np.linalg.eigvalsh(cov / scale[..., None] / scale[..., None, :]).min() > 0
        variances = np.diagonal(double.cov, axis1=1, axis2=2)
        np.testing.assert_allclose(np.diagonal(single.cov, axis1=1, axis2=2), variances, rtol=0.05)
        assert (abs(single.mean - double.mean) < 0.05 * np.sqrt(variances)).all()


def gradient_of(verb, **options):
    return jax.grad(lambda model, y: jax.tree.leaves(verb(model, y, **options))[0].sum())


def live_step(model, y):
    return js.smooth_recent(model, js.update_filter(model, js.start_filter(model, lag=1), y[0])[0])


EXPORTED = {
    "gradient": (lambda: autoregression(markov(9)), gradient_of(js.log_likelihood)),
    "wide gradient": (lambda: state_space(markov(3), m=9, q=9), gradient_of(js.log_likelihood)),
    "filter": (observed, lambda model, y: js.filter(model, y, method=js.Exact(parallel=True))),
    "smooth": (lambda: state_space(m=9, q=9), js.smooth),
    "double filter": (pairwise, lambda model, y: js.smooth(model, y, method=js.DoubleFilter())),
    "particles": (state_space, lambda model, y: js.smooth(model, y, method=js.Particles(KEY, 10))),
    "decode": (lambda: autoregression(CHAINS["semi_markov"]), js.decode),
    "forecast": (observed, lambda model, y: js.forecast(model, y, 2)),
    "predict": (state_space, js.predict),
    "impute": (autoregression, js.impute),
    "sample": (lambda: zoo()["long_memory"], lambda model, y: js.sample(model, KEY, 5)),
    "sample_posterior": (lambda: zoo()["custom"], lambda model, y: js.sample_posterior(model, KEY, y, 2)),
    "sample_forecast": (autoregression, lambda model, y: js.sample_forecast(model, KEY, y, 2, 2)),
    "live": (state_space, live_step),
}


@pytest.mark.parametrize("name", EXPORTED)
@pytest.mark.quick_case(0)
def test_lowers_for_accelerators(name):
    build, verb = EXPORTED[name]
    model = as_dtype(build(), np.float32)
    y = jax.ShapeDtypeStruct((600, model.observation_dim), np.float32)
    leaves, structure = jax.tree.flatten(model)
    flat = jax.jit(lambda leaves, y: jax.tree.leaves(verb(structure.unflatten(leaves), y)))
    exported = jax.export.export(flat, platforms=["cuda", "tpu"])(leaves, y)
    text = exported.mlir_module()
    assert not re.search(r"custom_call @\w*callback|stablehlo\.(send|outfeed)", text)
    products = [line for line in text.splitlines() if "stablehlo.dot_general" in line]
    assert all("HIGHEST, HIGHEST" in line for line in products)
    assert products or "gradient" not in name
    assert not any(result.dtype == np.float64 for result in exported.out_avals)


@pytest.mark.parametrize("axis_type", [AxisType.Auto, AxisType.Explicit], ids=["auto", "explicit"])
@pytest.mark.slow
def test_a_batch_spread_over_devices(axis_type):
    model, y = autoregression(order=0, inputs=1), with_gaps(noise(8, 6, 1), (2, 3))
    data = data_for(model, 6)[1] | {"lengths": np.array([6, 5, 6, 3, 4, 6, 2, 6])}
    mesh = jax.make_mesh((4,), ("series",), axis_types=(axis_type,))
    spread = jax.device_put(y, NamedSharding(mesh, PartitionSpec("series")))

    smoothed = js.smooth(model, spread, **data)
    assert smoothed.regime_probs.sharding.shard_shape((8, 6, 2)) == (2, 6, 2)
    assert_same(smoothed, js.smooth(model, y, **data))

    total = jax.jit(jax.value_and_grad(lambda model, y: js.log_likelihood(model, y, **data).sum()))
    compiled = total.lower(model, spread).compile()
    assert_same(compiled(model, spread), PLAIN_TOTAL(model, y, data))
    assert not re.search("all-gather|all-to-all", compiled.as_text())

    with jax.set_mesh(mesh):
        drawn = js.sample_forecast(model, KEY, spread, 2, 3, future_inputs=np.ones(2), **data)
    assert_same(drawn, js.sample_forecast(model, KEY, y, 2, 3, future_inputs=np.ones(2), **data))


PLAIN_TOTAL = jax.jit(jax.value_and_grad(lambda model, y, data: js.log_likelihood(model, y, **data).sum()))
