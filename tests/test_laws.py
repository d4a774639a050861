"""The battery of laws, for every public model with every chain, in float32 and with the defaults.

The whole product of models, chains and awkward series takes hours. So `make test` runs a few cases, and `make test-all`
a sample with every model, chain and kind of series. `make laws` runs them all, and LAWS_SEED draws other series.
"""

import itertools
import os

import jax
import numpy as np
import numpyro.distributions as dist
import pytest
from law_subjects import SUBJECTS, WITH_A_STATE, public_classes

import jswitch as js
from jswitch.laws import awkward
from jswitch.laws.battery import LAWS
from jswitch.laws.trials import CHAINS

SEED, EVERYTHING = int(os.environ.get("LAWS_SEED", 0)), bool(os.environ.get("LAWS_ALL"))
KEY = jax.random.key(SEED)
pytestmark = pytest.mark.usefixtures("float32")


@pytest.fixture(autouse=True)
def release_programs(request, last=[None]):  # noqa: B006
    """A process can hold only so many compiled programs, and a model's are of no use to the next."""
    if (name := getattr(request.node, "callspec", None) and request.node.callspec.params.get("name")) != last[0]:
        jax.clear_caches()
    last[0] = name


FOR_ALL = [chain for chain in CHAINS if chain != "state_driven"]


def chains_of(name):
    return CHAINS if name in WITH_A_STATE else FOR_ALL


def cases(law, *quick, every=1, offset=0, names=tuple(SUBJECTS)):
    """The whole product; or else one in `every` of the models, with the chains and kinds of series taken in turn."""
    chosen = [case for case in itertools.product(names, CHAINS, LAWS[law].series) if case[1] in chains_of(case[0])]
    if not EVERYTHING:
        turns = (itertools.islice(itertools.cycle(values), offset, None) for values in (FOR_ALL, LAWS[law].series))
        gated = [(name, "state_driven", LAWS[law].series[-1]) for name in names if name in WITH_A_STATE]
        chosen = sorted({*zip(names[offset % every :: every], *turns, strict=False), *gated[offset::4], *quick})
    return [pytest.param(law, *case, marks=() if case in quick else pytest.mark.slow) for case in chosen]


WITH_UNITS = [name for name, subject in SUBJECTS.items() if subject.facts.get("has_units", True)]
WITH_COLUMNS = [name for name, subject in SUBJECTS.items() if "max_columns" in subject.facts]
CASES = [
    *cases(
        "soundness",
        *(("autoregression", "markov", kind) for kind in ("halt", "huge")),
        ("garch", "markov", "zeros"),
        ("multivariate", "continuous_time", "redundant"),
        offset=1,
    ),
    *cases("verbs", every=2),
    *cases("units", ("autoregression", "markov", "plain"), every=2, offset=1, names=WITH_UNITS),
    *cases("columns", every=2, names=WITH_COLUMNS),
    *cases("fit_each", ("autoregression", "markov", "plain"), every=3),
    *cases("backtest", every=3, offset=1),
    *cases("density", every=3, offset=1),
    *cases("predictions", ("garch", "markov", "plain"), every=2, offset=2),
    *cases("live", ("state_space", "markov", "gaps"), every=2, offset=3),
    *cases("errors", every=3, offset=2),
    *cases("memory", every=3),
]


def test_every_public_model_chain_and_law_is_in_the_battery():
    assert public_classes("observation_dim", "replace") == {subject.cls for subject in SUBJECTS.values()}
    assert public_classes("num_auxiliary", "replace") == {type(make()) for make in CHAINS.values()}
    assert {case.values[0] for case in CASES} == set(LAWS)


@pytest.mark.parametrize(("law", "name", "chain", "series"), sorted(CASES, key=lambda case: case.values[1]))
def test_a_model_keeps_a_law(law, name, chain, series):
    _, start, facts = SUBJECTS[name]
    report = js.extend.check_laws(start, laws=law, chains=chain, series=series, seed=SEED, **facts)
    assert list(report.values()) == ["passed"]


HUGE = 10**12
HMM = {"intercept": [[0.0], [2.0]], "noise_cov": [[1.0]]}
OVERSIZED = {
    "num_steps": lambda model, y: js.sample(model, KEY, HUGE),
    "num_samples": lambda model, y: js.sample_posterior(model, KEY, y, HUGE),
    "horizon": lambda model, y: js.forecast(model, y, HUGE),
    "horizon of a response": lambda model, y: js.impulse_response(model, HUGE),
    "horizon of a backtest": lambda model, y: js.backtest(model, np.resize(y, 10**5), first=10, horizon=50_000),
    "levels": lambda model, y: js.predictive_quantiles(model, np.resize(y, 10**5), np.full(10**5, 0.5)),
    "levels of a backtest": lambda model, y: js.backtest(model, np.resize(y, 10**5), levels=np.full(10**5, 0.5)),
    "lag": lambda model, y: js.start_filter(model, lag=HUGE),
    "restarts": lambda model, y: js.fit(model, y, restarts=HUGE),
    "num_particles": lambda model, y: js.forecast(model, y, 2, method=js.Particles(KEY, HUGE)),
    "num_particles to smooth": lambda model, y: js.smooth(model, y, method=js.Particles(KEY, 10**7)),
    "num_paths": lambda model, y: js.smooth(model, y, method=js.Particles(KEY, 10, num_paths=HUGE)),
    "num_regimes": lambda model, y: js.SwitchingAutoregression.from_data(np.resize(y, 10**5), 40_000),
    "order": lambda model, y: js.SwitchingAutoregression.from_data(np.resize(y, 10**5), order=50_000),
    "state_dim": lambda model, y: js.SwitchingStateSpace.from_data(y, state_dim=10**7),
    "num_components": lambda model, y: js.HiddenMarkov.from_data(y, family=dist.MixtureSameFamily, num_components=HUGE),
}


@pytest.mark.parametrize("size", OVERSIZED)
def test_a_size_is_checked_before_it_is_allocated(size):
    with pytest.raises(ValueError, match=rf"{size.split()[0]} .*over the limit"):
        OVERSIZED[size](js.SwitchingAutoregression(CHAINS["markov"](), **HMM), awkward.plain(SEED).y[:, 0])


@pytest.mark.slow
def test_sizes_that_need_no_memory_are_taken():
    model, y = js.SwitchingAutoregression(CHAINS["markov"](), **HMM), awkward.plain(SEED).y
    assert js.fit(model, y, method=js.EM(max_iterations=HUGE)).converged
    chain = js.SemiMarkovChain([[0, 1.0], [1, 0]], np.full((2, 2**16), 2.0**-16))
    responses = js.impulse_response(model.replace(chain=chain, coefficients=[[[0.5]]]), 2)
    np.testing.assert_allclose(responses[..., 0, 0], [[1, 0.5, 0.25]] * 2, rtol=1e-3)
