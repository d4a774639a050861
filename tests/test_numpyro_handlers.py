"""The handlers and wrappers that a user may put around a Switching, a Prior and their draws."""

from concurrent.futures import ThreadPoolExecutor

import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from builders import autoregression, markov, noise, with_gaps
from numpyro import handlers
from numpyro.infer import Predictive
from numpyro.infer.util import log_density

import jswitch as js
from jswitch.distributions import Draws, Prior, Switching

pytestmark = pytest.mark.usefixtures("usual_promotion")

KEY, Y = jax.random.key(0), noise(12, 1)
MODEL = js.SwitchingAutoregression(markov(), mean=[[-0.4], [1.2]], noise_cov=[[0.6]])
PRIOR = Prior(MODEL, Y, fixed="chain")
NAMED = {"mean": np.array([[[100.0], [101.0]], [[102.0], [103.0]]]), "noise_cov": np.ones((2, 1, 1))}


def program(y=None, wrap=lambda law: law):
    numpyro.sample("y", wrap(Switching(PRIOR.sample(), 12)), obs=y)


def test_a_mask_over_rows_names_the_remedy():
    rows = np.arange(12) > 2
    with pytest.warns(UserWarning, match="set them to NaN"), handlers.mask(mask=rows):
        numpyro.sample("y", Switching(MODEL, 12), obs=Y)
    with pytest.warns(UserWarning, match="set them to NaN"), handlers.seed(rng_seed=0):
        numpyro.sample("y", Switching(MODEL, 12), obs=Y, obs_mask=rows)


@pytest.mark.filterwarnings("error")
def test_a_mask_and_a_scale_act_on_series():
    def panel():
        with numpyro.plate("series", 2), handlers.mask(mask=np.array([False, True])), handlers.scale(scale=3.0):
            numpyro.sample("y", Switching(MODEL, 12), obs=np.stack([-Y, Y]))

    assert log_density(panel, (), {}, {})[0] == pytest.approx(3 * js.log_likelihood(MODEL, Y))


@pytest.mark.parametrize("options", [{}, {"exclude_deterministic": False}])
def test_predictive_uses_the_named_draws(options):
    assert Predictive(program, NAMED, **options)(KEY)["y"].min() > 90


def test_draws_by_name_or_under_a_scope():
    expected = [js.log_likelihood(MODEL.replace(mean=mean, noise_cov=[[1.0]]), Y) for mean in NAMED["mean"]]
    scoped = Draws(handlers.scope(program, "a"), {f"a/{name}": values for name, values in NAMED.items()}, Y)
    for draws in (Draws(program, NAMED, Y), scoped):
        np.testing.assert_allclose(draws.step_log_likelihoods()[0].sum(-1), expected)


def test_a_scope_keeps_the_start_and_hides_the_priors_own_sites():
    scoped = handlers.scope(program, "a")
    trace = handlers.trace(handlers.substitute(handlers.seed(scoped, 0), substitute_fn=PRIOR.init_strategy)).get_trace(
        Y
    )
    np.testing.assert_allclose(trace["a/mean"]["value"], MODEL.mean)
    samples = {name: site["value"][None] for name, site in trace.items() if name != "a/y"}
    assert Draws(scoped, samples, Y).parameters.keys() == {"a/mean", "a/noise_cov"}


def test_draws_refuse_a_transform_and_a_scale_over_rows():
    with pytest.raises(ValueError, match=r"TransformedDistribution.*Undo the transform"):
        Draws(program, NAMED, np.exp(Y), lambda law: dist.TransformedDistribution(law, dist.transforms.ExpTransform()))
    with pytest.raises(ValueError, match="scales the site 'y'"):
        Draws(handlers.scale(program, np.ones(12)), NAMED, Y)


def test_draws_from_threads_and_inside_other_handlers():
    def run(shift):
        return Draws(program, NAMED, Y + shift).step_log_likelihoods()

    with ThreadPoolExecutor(2) as pool:
        found = list(pool.map(run, range(2)))
    with handlers.condition(data={"mean": np.zeros((2, 1))}), handlers.trace() as outer:
        np.testing.assert_array_equal(found, [run(0), run(1)])
    assert not outer


@pytest.mark.filterwarnings("ignore")
def test_a_conditioned_row_does_not_spoil_loo():
    import arviz

    def with_a_lag():
        slope = numpyro.sample("slope", dist.Normal())
        numpyro.sample("y", Switching(MODEL.replace(coefficients=slope.reshape(1, 1, 1)), 12), obs=Y)

    data = Draws(with_a_lag, {"slope": 0.02 * noise(400)}).to_arviz()
    assert data["log_likelihood"]["time"].values.tolist() == list(range(1, 12))
    assert (np.asarray(arviz.loo(data, pointwise=True).pareto_k) < 0.7).all()


def test_rows_that_add_nothing_add_exactly_zero():
    steps = js.filter(autoregression(order=2), with_gaps(Y, 1, 8)).step_log_likelihoods
    np.testing.assert_array_equal(np.flatnonzero(steps == 0), [0, 1, 2, 3, 8])
