"""Switching, against NumPyro's contract and against a forward pass in NumPy."""

import itertools
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro.infer import MCMC, NUTS, SVI, Predictive, Trace_ELBO, log_likelihood
from numpyro.infer.autoguide import AutoNormal
from numpyro.infer.util import log_density
from scipy import special, stats

import jswitch as js
from jswitch.distributions import Switching

pytestmark = pytest.mark.long_running

MOVES = np.array([[0.8, 0.2], [0.4, 0.6]])
Y = np.array([0.1, 2.5, 3.1, -0.4, 0.3])
PANEL = np.stack([Y, Y[::-1], 1 + Y])[..., None]


def hmm(high=3.0, variance=1.0):
    mean = jnp.stack([jnp.zeros_like(high), high])[:, None]
    return js.SwitchingAutoregression(js.MarkovChain(MOVES), mean=mean, noise_cov=jnp.reshape(variance, (1, 1)))


def by_paths(y, high=3.0, regimes=None):
    terms = []
    for path in map(np.array, itertools.product((0, 1), repeat=len(y))):
        if regimes is None or ((regimes < 0) | (regimes == path)).all():
            chain = np.log([2 / 3, 1 / 3][path[0]]) + np.log(MOVES[path[:-1], path[1:]]).sum()
            terms.append(chain + np.nansum(stats.norm.logpdf(np.ravel(y), high * path)))
    return special.logsumexp(terms)


def test_gaps_labels_and_lengths_survive_jit():
    y, regimes = np.where([0, 0, 1, 0, 0], np.nan, Y), np.array([-1, 0, -1, -1, 1])
    law = Switching(hmm(), 5, regimes=regimes, lengths=[5, 4])
    assert (law.batch_shape, law.event_shape, law.has_rsample) == ((2,), (5, 1), False)
    assert law.support(y[:, None]) and not law.support(np.full((5, 1), np.inf))
    assert dist.biject_to(law.support)(Y[:, None])[1] == Y[1]
    expected = [by_paths(y, regimes=regimes), by_paths(y[:4], regimes=regimes[:4])]
    np.testing.assert_allclose(jax.jit(lambda law: law.log_prob(y))(law), expected)


def test_models_values_expand_and_mask_broadcast():
    highs = np.array([1.0, 2.0, 3.0])
    law = Switching(jax.vmap(hmm)(highs), 5)
    expected = np.array([[by_paths(y, high) for high in highs] for y in PANEL[:2]])
    np.testing.assert_allclose(law.log_prob(PANEL[:2, None]), expected)
    expanded = law.expand((4, 2, 3))
    assert isinstance(expanded, Switching) and law.batch_shape == (3,)
    np.testing.assert_allclose(expanded.log_prob(PANEL[:2, None]), np.broadcast_to(expected, (4, 2, 3)))
    mask = np.array([[True, False, True], [False, True, True]])
    np.testing.assert_allclose(law.mask(mask).log_prob(PANEL[:2, None]), expected * mask)
    with pytest.raises(ValueError, match="Cannot broadcast"):
        law.expand((2,))


@pytest.mark.slow
def test_draws_follow_each_series_own_model_labels_and_length():
    law = Switching(jax.vmap(hmm)(np.array([10.0, 20.0])), 3, regimes=[1, 0, -1], lengths=[3, 2])

    def program():
        with numpyro.plate("copy", 2, dim=-2):
            numpyro.sample("y", law)

    y = Predictive(program, num_samples=1000)(jax.random.key(0))["y"]
    assert y.shape == (1000, 2, 2, 3, 1) and (y[:, 0, 0] != y[:, 1, 0]).all()
    np.testing.assert_allclose(y.mean((0, 1))[..., 0], [[10, 0, 2], [20, 0, np.nan]], atol=0.3)


def test_a_subsampled_plate_scales_its_series():
    def program():
        with numpyro.plate("series", 3, subsample_size=2):
            high = numpyro.sample("high", dist.Normal(3, 1).mask(False))
            y = numpyro.subsample(jnp.asarray(PANEL), event_dim=2)
            numpyro.sample("y", Switching(jax.vmap(hmm)(high), 5), obs=y)

    total = log_density(program, (), {}, {"series": jnp.array([2, 0]), "high": jnp.array([1.0, 2.0])})[0]
    assert total == pytest.approx(1.5 * (by_paths(PANEL[2], 1.0) + by_paths(PANEL[0], 2.0)))


def test_a_parameter_out_of_range_is_impossible():
    law = Switching(jax.vmap(hmm)(np.array([3.0, 3.0, np.nan]), np.array([1.0, -1.0, 1.0])), 5)
    np.testing.assert_allclose(law.log_prob(Y), [by_paths(Y), -np.inf, -np.inf])

    def long_memory(variance):
        state = {"weights": [[[0.5]]], "initial_mean": [0.0], "initial_cov": [[1.0]]}
        return js.LongMemorySwitching(hmm(), noise_cov=variance.reshape(1, 1), **state)

    law = Switching(jax.vmap(long_memory)(np.array([1.0, -1.0, 2.0])), 5)
    np.testing.assert_allclose(law.log_prob(Y), [by_paths(Y), -np.inf, by_paths(Y)])


def state_space(**extra):
    one = np.eye(1)
    arguments = {"dynamics_cov": one, "emission": one, "emission_cov": one, "initial_mean": [0], "initial_cov": one}
    return js.SwitchingStateSpace(js.MarkovChain(MOVES), dynamics=[0.5 * one, 0.5 * one], **arguments, **extra)


def test_the_density_is_joint_with_recorded_states_and_reads_inputs():
    x, inputs = Y[::-1], np.arange(5.0)
    law = Switching(state_space(emission_input_weights=[[2.0]]), 5, states=x, inputs=inputs)
    expected = stats.norm.logpdf(np.r_[x[0], x[1:] - 0.5 * x[:-1], Y - x - 2 * inputs]).sum()
    with warnings.catch_warnings(action="error"):
        assert law.log_prob(Y) == pytest.approx(expected)
    with pytest.raises(ValueError, match="states=None"):
        law.sample(jax.random.key(0))


def test_an_approximation_is_announced_unless_it_was_asked_for():
    def trace(model, y, **options):
        jax.eval_shape(lambda: Switching(model, 5, **options).log_prob(y))

    ar = js.SwitchingAutoregression(
        js.MarkovChain(MOVES), intercept=[[0], [1]], coefficients=[[[0.5]]], noise_cov=[[1]]
    )
    inner, ends = (np.where(gaps, np.nan, Y) for gaps in ([0, 0, 1, 0, 0], [1, 0, 0, 0, 1]))
    with pytest.warns(UserWarning, match="approximation.*hidden state"):
        trace(state_space(), Y)
    with pytest.warns(UserWarning, match="approximation.*missing"):
        trace(ar, inner)
    with warnings.catch_warnings(action="error"):
        trace(state_space(), Y, method=js.Collapse())
        trace(ar, ends)
    assert Switching(ar, 5).is_exact(np.stack([inner, ends])[..., None]).tolist() == [False, True]


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: Switching(hmm(), 4).log_prob(Y), r"value has shape \(5,\).*num_steps"),
        (lambda: Switching(hmm(), 5).log_prob(PANEL[..., 0]), r"value\[..., None\]"),
        (lambda: Switching(hmm(), 5, inputs=Y), "inputs was given"),
        (lambda: Switching(hmm(), 5, regimes=np.zeros((2, 5)), lengths=[5, 5, 5]), r"regimes has \(2,\)"),
        (lambda: Switching(hmm(), 5, lengths=6).log_prob(Y), "lengths must be"),
        (lambda: Switching(hmm(), 0), "num_steps is 0"),
    ],
)
def test_bad_arguments_are_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def one_unknown():
    numpyro.sample("y", Switching(hmm(numpyro.sample("high", dist.Normal(3, 1))), 5), obs=Y)


def quadrature():
    grid = np.linspace(-2, 8, 51)
    weights = special.softmax([by_paths(Y, high) + stats.norm.logpdf(high, 3) for high in grid])
    return weights @ grid, np.sqrt(weights @ (grid - weights @ grid) ** 2)


@pytest.mark.usefixtures("usual_promotion")
@pytest.mark.slow
def test_vectorised_chains_agree_with_quadrature():
    @jax.jit
    def run(key):
        sizes = {"num_warmup": 200, "num_samples": 2000, "num_chains": 2}
        mcmc = MCMC(NUTS(one_unknown), **sizes, chain_method="vectorized", progress_bar=False)
        mcmc.run(key)
        return mcmc.get_samples(), log_likelihood(one_unknown, mcmc.get_samples())["y"]

    samples, fits = run(jax.random.key(0))
    np.testing.assert_allclose([samples["high"].mean(), samples["high"].std()], quadrature(), atol=0.06)
    assert fits[7] == pytest.approx(by_paths(Y, float(samples["high"][7])))


@pytest.mark.slow
def test_an_autoguide_agrees_with_quadrature():
    svi = SVI(one_unknown, AutoNormal(one_unknown), numpyro.optim.Adam(0.01), Trace_ELBO(num_particles=16))
    fitted = svi.run(jax.random.key(0), 1500, progress_bar=False).params
    np.testing.assert_allclose([fitted["high_auto_loc"], fitted["high_auto_scale"]], quadrature(), atol=0.1)


def test_a_plate_over_time_warns_and_one_over_series_does_not():
    model = hmm()

    def program(y):
        with numpyro.plate("t", 5):
            numpyro.sample("y", Switching(model, 5), obs=y)

    def trace(y):
        jax.eval_shape(lambda: log_density(program, (y,), {}, {})[0])

    with pytest.warns(UserWarning, match="remove the plate over time"):
        trace(Y)
    with warnings.catch_warnings():
        warnings.simplefilter("error", UserWarning)
        trace(np.stack([Y] * 5)[..., None])


def test_data_in_place_of_its_length_is_explained():
    with pytest.raises(TypeError, match=r"len\(y\).*obs="):
        Switching(hmm(), Y)


def test_a_mask_of_one_flag_takes_a_series_with_no_column_axis():
    model = js.SwitchingAutoregression(js.MarkovChain(MOVES), mean=[[-0.4], [1.2]], noise_cov=[[0.6]])
    law, y, (yes, no) = Switching(model, 3), np.array([0.1, 1.2, 0.7]), jnp.array([True, False])
    assert law.mask(yes).log_prob(y) == pytest.approx(float(js.log_likelihood(model, y)))
    assert law.mask(yes).mask(no).log_prob(y) == 0
    np.testing.assert_allclose(law.mask(yes).mask(np.array([True, False])).log_prob(y), [law.log_prob(y), 0])
