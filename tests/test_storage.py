"""Run this file as a script to add a file under saved/ for a new entry of `kept`. It rewrites no existing file."""

import inspect
import io
import json
import os
import pickle
import warnings
import zipfile
from pathlib import Path

import builders
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from numpyro.distributions import constraints

import jswitch as js
from jswitch.parameters.component import Component
from jswitch.releases import enable_x64

SAVED = Path(__file__).parent / "saved"
Y = np.array([1.0, 0.0, 3.0, 2.0, 5.0])


def laplace(params, step):
    return -abs(step.current[0] - params["centre"]) / params["width"] - jnp.log(2 * params["width"])


def custom(centre=(0.0, 3.0), **changes):
    params = {"centre": np.array(centre), "width": 1.5}
    return js.CustomSwitching(builders.markov(), params, **{"log_density": laplace, "order": 0} | changes)


def damp(weights, y):
    return weights / (1 + y[0] ** 2)


def mirrored(params):
    return js.SwitchingAutoregression(
        builders.markov(), mean=params["size"] * jnp.array([[-1.0], [1.0]]), noise_cov=[[1]]
    )


def settled(params, step):
    return jnp.zeros(1), jnp.eye(1)


def swinging(params, step):
    return params["reach"][step.regime] * jnp.sin(step.state), jnp.eye(1)


def events(params, step):
    return dist.Poisson(jnp.exp(step.state))


def swing(reach=(0.5, 2.0)):
    params = {"reach": np.array(reach)}
    return js.NonlinearSwitching(builders.markov(), params, initial=settled, dynamics=swinging, emission=events)


def kept():
    varying = js.PerStep(np.linspace(1, 2, 5)[:, None, None])
    return {
        "autoregression": builders.autoregression(order=2, form="mean"),
        "observed": builders.observed(),
        "pairwise": builders.pairwise(),
        "state_space": builders.state_space(m=1),
        "pairwise_chain": builders.pairwise_chain(),
        "long_memory": builders.long_memory(weights=js.FractionalWeights([[0.1], [0.4]], 3)),
        "custom": custom(),
        "regressors": js.SwitchingAutoregression(
            js.InputDrivenChain([[2, 0], [-1, 0]], [[[0.5], [0]]] * 2, regressors=[0]),
            mean=[[0], [3]],
            noise_cov=[[1]],
            input_weights=[[0.7]],
            regressors=[0],
        ),
        "continuous_time": js.SwitchingAutoregression(
            js.ContinuousTimeChain([[0, 0.5], [0, 0]], [1, 0], weights=[[[0], [0.3]], [[0], [0]]], timed=1),
            mean=[[0], [3]],
            noise_cov=[[1]],
        ),
        "shared_regressors": js.SwitchingAutoregression(
            js.InputDrivenChain([[2, 0], [-np.inf, 0]], [[[0.5], [0]], [[0], [0]]], [1, 0]),
            mean=[[0], [3]],
            noise_cov=[[1]],
            input_weights=[[[0.7]], [[0.7]]],
            shared_regressors=[0],
        ),
        "gamma_mean": js.HiddenMarkov(
            builders.markov(),
            js.distributions.ZeroInflatedGamma(0.1, np.array([1.0, 4.0]), 1.5),
            input_weights={"mean": [[0.3], [-0.2]]},
        ),
        "hidden_markov": js.HiddenMarkov(
            builders.markov(),
            {"count": dist.ZeroInflatedPoisson(0.1, np.array([1.0, 4.0]))},
            input_weights={"rate": [[0.3], [-0.2]]},
        ),
        "hidden_markov_mixture": js.HiddenMarkov(
            builders.markov(),
            dist.MixtureSameFamily(dist.Categorical(np.array([0.3, 0.7])), dist.Normal(np.array([[0.0, 1], [3, 5]]))),
        ),
        "garch": builders.garch().replace(df=6, mean=[1, 2]),
        "volatility": js.StochasticVolatility(
            builders.markov(), level=[0, 1.5], persistence=0.9, scale=0.3, leverage=-0.4, df=7, mean=1
        ),
        "nonlinear": swing(),
        "observed_lags": builders.observed().replace(lag_weights=[[[0.3], [-0.2]], [[0.1], [0.1]]]),
        "memoryless": builders.memoryless(),
        "stationary": builders.state_space(initial_mean=None, initial_cov=None),
        "state_driven": builders.state_space(builders.gated(2)),
        "negative_binomial": builders.of_family(dist.NegativeBinomial2, "softplus", q=1),
        "normal_columns": builders.of_family(dist.Normal, q=1),
        "parametric": js.Parametric(mirrored, {"size": 2.0}),
        "per_step": js.SwitchingAutoregression(builders.markov(), mean=[[0], [3]], noise_cov=varying),
    } | {f"{name}_chain": builders.autoregression(chain, order=0) for name, chain in builders.chains().items()}


def fields(value):
    """What the constructors were given, as JSON, by a route that shares nothing with `save`."""
    if isinstance(value, Component | js.PerStep):
        names = list(inspect.signature(type(value).__init__).parameters)[1:]
        given = {name: fields(getattr(value, name)) for name in names if getattr(value, name, None) is not None}
        return {"class": type(value).__name__} | given
    if isinstance(value, dist.Distribution):
        names = [name for name in inspect.signature(type(value)).parameters if name != "validate_args"]
        return {"class": type(value).__name__} | {name: fields(getattr(value, name)) for name in names}
    if isinstance(value, dict):
        return {name: fields(entry) for name, entry in value.items()}
    if isinstance(value, tuple):
        return list(value)
    return value.tolist() if eqx.is_array(value) else value.__name__ if callable(value) else value


def likelihood(model):
    times = np.arange(5) ** 1.5 if isinstance(model.chain, js.ContinuousTimeChain) else None
    return float(js.log_likelihood(model, Y, inputs=np.cos(Y) if model.input_dim else None, times=times))


def assert_same(got, want):
    assert jax.tree.structure(got) == jax.tree.structure(want)
    for a, b in zip(jax.tree.leaves(got), jax.tree.leaves(want), strict=True):
        assert isinstance(a, jax.Array)
        np.testing.assert_array_equal(a, b, strict=True)


def stack(*models):
    return jax.tree.map(lambda *leaves: jnp.asarray(np.stack(leaves)), *models)


@pytest.fixture
def path(tmp_path):
    js.save(tmp_path / "model.npz", builders.autoregression())
    return tmp_path / "model.npz"


def round_trip(path, model, like=None):
    js.save(path, model)
    assert_same(js.load(path, like=like), model)


def rewrite(path, edit=lambda header: None, **changes):
    with np.load(path) as file:
        arrays = dict(file) | changes
    header = json.loads(arrays["__header__"].item())
    edit(header)
    arrays["__header__"] = np.array(json.dumps(header).encode())
    np.savez_compressed(path, **{name: array for name, array in arrays.items() if array is not None})


@pytest.mark.parametrize("name", sorted(file.stem for file in SAVED.glob("*.npz")))
@pytest.mark.quick_case(18)
def test_a_kept_file_still_opens(name):
    expected = json.loads((SAVED / f"{name}.json").read_text())
    templates = {
        "custom": custom((9.0, 9.0)),
        "parametric": js.Parametric(mirrored, {"size": 9.0}),
        "nonlinear": swing((9.0, 9.0)),
    }
    model = js.load(SAVED / f"{name}.npz", like=templates.get(name))
    assert fields(model) == expected["fields"]
    assert likelihood(model) == pytest.approx(expected["log_likelihood"], rel=1e-10)


def test_every_public_model_and_chain_has_a_kept_file():
    public = {name for name, value in vars(js).items() if isinstance(value, type) and issubclass(value, Component)}
    text = "".join(file.with_suffix(".json").read_text() for file in SAVED.glob("*.npz"))
    assert len(public) >= 12
    assert {name for name in public if f'"class": "{name}"' not in text} == set()


@pytest.mark.parametrize("chain", builders.chains())
@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_every_model_comes_back_with_every_chain(path, chain, dtype):
    for name, model in builders.zoo(builders.chains()[chain]).items():
        round_trip(path, builders.as_dtype(model, dtype), model if name == "custom" else None)


def test_parameters_that_vary_with_time_and_fractional_weights(path):
    round_trip(path, builders.autoregression(js.MarkovChain(js.PerStep(np.full((4, 2, 2), 0.5)), [1, 0])))
    round_trip(path, builders.long_memory(weights=js.FractionalWeights([0.3])))


def test_a_batch_stays_a_batch(path):
    # A batch of two is the trap: its leading axis could pass for the two regimes.
    def build(level):
        return js.SwitchingAutoregression(builders.markov(), mean=level[None], noise_cov=js.PerStep(np.ones((3, 1, 1))))

    round_trip(path, jax.vmap(build)(jnp.arange(2.0)))
    round_trip(path, jax.vmap(jax.vmap(build))(jnp.arange(6.0).reshape(3, 2)))
    assert js.load(path).batch_shape == (3, 2)


@pytest.mark.parametrize("name", builders.zoo())
def test_a_batch_of_every_model(path, name):
    model = builders.zoo(builders.chains()["semi_markov"])[name]
    round_trip(path, stack(model, model), model if name == "custom" else None)


def test_the_file_is_plain_numpy_with_fields_by_name(path):
    model = builders.autoregression()
    with np.load(path, allow_pickle=False) as file:
        assert set(file) == {"__header__", "chain.transition", "coefficients", "intercept", "noise_cov"}
        np.testing.assert_array_equal(file["chain.transition"], model.chain.transition)
        assert json.loads(file["__header__"].item())["version"] == 2
    rewrite(path, coefficients=np.asarray(model.coefficients, ">f8"))
    assert_same(js.load(path), model)


def test_values_come_from_the_file_and_functions_from_the_template(path):
    bounded = {"constraints": {"width": constraints.interval(jnp.zeros(()), jnp.array(9.0))}}
    round_trip(path, custom(**bounded), like=custom((7.0, 8.0), **bounded))
    round_trip(path, stack(custom(), custom((1.0, 2.0))), like=stack(custom(), custom(), custom()))
    round_trip(path, builders.long_memory(reweight=damp), like=builders.long_memory(reweight=damp, seed=0))
    round_trip(path, builders.long_memory(observation_model=custom()), builders.long_memory(observation_model=custom()))


def network_density(params, step):
    return -((step.current[0] - params[0](step.previous)) ** 2) / 2 - params[1]["shift"]


def test_a_network_with_leaves_of_every_kind(path):
    def build(seed):
        extras = {"shift": seed, "counts": np.arange(3) + seed, "half": jnp.full(2, seed / 3, jnp.bfloat16)}
        params = eqx.nn.MLP(1, 2, 3, 1, key=jax.random.key(seed)), extras
        return js.CustomSwitching(builders.markov(), params, log_density=network_density)

    round_trip(path, build(1), like=build(2))


@pytest.mark.parametrize(("saved", "other"), [(np.ones(2), np.zeros(2)), ({"trials": 5}, {"trials": 6}), ({}, {})])
def test_params_need_not_be_a_dict_of_arrays(path, saved, other):
    def density(params, step):
        return -step.current[0]

    model, like = (js.CustomSwitching(builders.markov(), params, log_density=density) for params in (saved, other))
    round_trip(path, model, like)


@pytest.mark.parametrize(
    ("like", "cause"),
    [
        (lambda: None, "params needs code.*like="),
        (builders.observed, "like is a ObservedSwitching.*CustomSwitching"),
        (lambda: builders.counts(sampler=None), "only one has.*log_rate"),
        (lambda: custom((1.0,)), r"params.centre of shape \(1,\)"),
        (lambda: custom(order=1), "another order"),
        (lambda: custom(log_transition=lambda params, step: jnp.zeros((2, 2))), "another log_transition"),
    ],
)
def test_a_template_that_does_not_fit_is_refused(path, like, cause):
    js.save(path, custom())
    with pytest.raises(ValueError, match=cause):
        js.load(path, like=like())


def test_a_function_is_never_dropped(path):
    js.save(path, builders.long_memory(reweight=damp))
    for like in (None, builders.long_memory()):
        with pytest.raises(ValueError, match="reweight needs code"):
            js.load(path, like=like)


class Level(js.SwitchingAutoregression):
    def __init__(self, chain, *, mean):
        super().__init__(chain, mean=mean, noise_cov=[[1.0]])


def test_a_new_class_needs_only_a_template(path):
    round_trip(path, Level(builders.markov(), mean=[1.0]), like=Level(builders.markov(3), mean=[0.0]))
    with pytest.raises(ValueError, match=r"Level, which is not part of jswitch.*like="):
        js.load(path)


def test_rounding_to_float32_is_announced(path):
    with enable_x64(False), pytest.warns(UserWarning, match="rounds chain.transition.*jax_enable_x64") as caught:
        assert js.load(path).noise_cov.dtype == np.float32
    assert [warning.filename for warning in caught] == [__file__]
    js.save(path, builders.as_dtype(builders.autoregression(), np.float32))
    with enable_x64(False), warnings.catch_warnings(action="error"):
        assert js.load(path).noise_cov.dtype == np.float32


def test_a_value_too_large_for_float32_is_refused(path):
    rewrite(path, intercept=np.full((2, 1), 1e300))
    with enable_x64(False), pytest.warns(UserWarning), pytest.raises(ValueError, match=r"intercept.*infinite"):
        js.load(path)


@pytest.mark.parametrize("step", ["numpy.lib.format.write_array", "os.fsync", "os.replace"])
def test_a_failed_save_leaves_the_old_file_whole(path, monkeypatch, step):
    def fail(*args, **kwargs):
        raise OSError("No space left on device")

    before = path.read_bytes()
    monkeypatch.setattr(step, fail)
    with pytest.raises(OSError, match="No space"):
        js.save(path, builders.observed())
    assert path.read_bytes() == before
    assert os.listdir(path.parent) == [path.name]


def test_a_model_that_could_not_be_loaded_is_not_saved(path):
    model, before = builders.autoregression(), path.read_bytes()
    bad = eqx.tree_at(lambda model: model.noise_cov, model, -np.asarray(model.noise_cov))
    for unfit in (bad, stack(model, bad)):
        with pytest.raises(ValueError, match="nothing was written: noise_cov"):
            js.save(path, unfit)
    assert path.read_bytes() == before


def test_save_keeps_the_name_the_permissions_and_a_link(path):
    link = path.with_name("latest")
    link.symlink_to(path)
    path.chmod(0o600)
    round_trip(str(link), builders.observed())
    assert link.is_symlink()
    assert path.stat().st_mode & 0o777 == 0o600
    assert sorted(os.listdir(path.parent)) == ["latest", "model.npz"]


def test_bad_arguments(path):
    model = builders.autoregression()
    with pytest.raises(TypeError, match="path comes first"):
        js.save(model, path)
    with pytest.raises(TypeError, match="model must be a jswitch model"):
        js.save(path, model.chain)
    with pytest.raises(TypeError, match="outside jit"):
        jax.eval_shape(lambda model: js.save(path, model), model)
    with pytest.raises(FileNotFoundError, match="folder that does not exist"):
        js.save(path.parent / "absent" / "model.npz", model)
    with pytest.raises(TypeError, match="like must be a jswitch model"):
        js.load(path, like=js.SwitchingAutoregression)
    with pytest.raises(FileNotFoundError):
        js.load(path.with_name("absent.npz"))


def test_a_file_cut_anywhere_is_refused(path):
    whole = path.read_bytes()
    for size in [*range(0, len(whole), 13), len(whole) - 1]:
        path.write_bytes(whole[:size])
        with pytest.raises(ValueError, match="truncated or damaged"):
            js.load(path)


def test_a_changed_byte_is_refused_or_harmless(path):
    whole, model, refused = path.read_bytes(), builders.autoregression(), 0
    for place in range(0, len(whole), 5):
        path.write_bytes(whole[:place] + bytes([whole[place] ^ 0x55]) + whole[place + 1 :])
        try:
            assert_same(js.load(path), model)
        except ValueError as error:
            assert path.name in str(error)
            refused += 1
    assert refused > len(whole) / 10


@pytest.mark.parametrize(
    "write",
    [
        lambda path: path.write_text("date,value\n"),
        lambda path: path.write_bytes(pickle.dumps({"mean": 1})),
        lambda path: np.savez(path, mean=np.ones(3)),
        lambda path: rewrite(path, lambda header: header.update(format="other")),
    ],
)
def test_a_foreign_file_is_refused(path, write):
    write(path)
    with pytest.raises(ValueError, match="not a jswitch model"):
        js.load(path)


@pytest.mark.parametrize(
    ("edit", "arrays", "cause"),
    [
        (lambda header: header.update(version=3), {}, "newer format 3.*Upgrade"),
        (lambda header: header.update(version="1"), {}, "version is '1'"),
        (lambda header: header.update(batch_shape=[5]), {}, "batch's shape"),
        (lambda header: header.update(model=[]), {}, "valid model"),
        (lambda header: header["model"].update({"class": "pathlib.Path"}), {}, "has no pathlib.Path.*Upgrade"),
        (lambda header: header["model"]["arguments"].update(trend={}), {}, "takes no trend.*Upgrade"),
        (lambda header: header.update(model={"kind": "value", "value": 1}), {}, "must be a jswitch model"),
        (len, {"noise_cov": None}, "'noise_cov' is missing"),
        (len, {"noise_cov": -np.ones((2, 1, 1))}, "noise_cov is not positive"),
        (len, {"noise_cov": np.ones((3, 1, 1))}, "noise_cov has shape"),
        (len, {"noise_cov": np.array([{}], object)}, "holds object values"),
    ],
)
def test_a_file_with_other_content_is_refused(path, edit, arrays, cause):
    rewrite(path, edit, **arrays)
    with pytest.raises(ValueError, match=cause):
        js.load(path)


def test_an_oversized_file_is_refused_before_it_is_unpacked(path):
    with pytest.raises(ValueError, match=r"too large.*max_bytes"):
        js.load(path, max_bytes=100)
    rewrite(path, padding=np.zeros(10**6))
    assert path.stat().st_size < 10**5
    with pytest.raises(ValueError, match=r"too large: it holds 8,00.*limit of 100,000"):
        js.load(path, max_bytes=10**5)


def test_a_claimed_shape_is_not_allocated(path):
    claim = io.BytesIO()
    np.lib.format.write_array_header_1_0(claim, {"descr": "<f8", "fortran_order": False, "shape": (10**15,)})
    with zipfile.ZipFile(path, "a") as archive:
        archive.writestr("mean.npy", claim.getvalue())
    with pytest.raises(ValueError, match="size that it claims"):
        js.load(path)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    for name, model in kept().items():
        if not (SAVED / f"{name}.npz").exists():
            js.save(SAVED / f"{name}.npz", model)
            record = {"log_likelihood": likelihood(model), "fields": fields(model)}
            (SAVED / f"{name}.json").write_text(json.dumps(record) + "\n")
