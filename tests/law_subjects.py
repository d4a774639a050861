"""Every public model and chain, as the battery of laws takes them. It uses public names only."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist

import jswitch as js

CALM, RESTLESS = [[0.97, 0.03], [0.03, 0.97]], [[0.85, 0.15], [0.15, 0.85]]
CHAINS = {
    "markov": lambda: js.MarkovChain(CALM),
    "auxiliary": lambda: js.AuxiliaryChain([[0.95, 0.05], [0.1, 0.9]], [CALM, RESTLESS]),
    "semi_markov": lambda: js.SemiMarkovChain(RESTLESS, [[0.2, 0.3, 0.5], [0.3, 0.3, 0.4]]),
    "input_driven": lambda: js.InputDrivenChain([[3.0, 0], [-3, 0]], np.zeros((2, 2, 1))),
}


class Subject(NamedTuple):
    """One way to start a model from data, and what the laws may expect of it."""

    cls: type
    start: Callable  # (y, chain=, and any states=) -> a model
    has_states: bool = False  # whether it is fitted with recorded states
    most_columns: int = 1
    has_level: bool = True  # whether it can follow a shift of the data
    has_units: bool = True  # whether it can follow a change of scale
    has_floors: bool = True  # false for a model of the user's own numbers
    has_em: bool = True
    prepare: Callable = lambda y: y  # to the values that it can take
    refuses: tuple[str, ...] = ()  # the verbs that it has no formula for


def _long_memory(y, chain, states):
    start = js.LongMemorySwitching.from_data(y, states=states, memory=3)
    if isinstance(chain, js.MarkovChain):
        return start
    return start.replace(observation_model=start.observation_model.replace(chain=chain))


def _moments(y):
    """Of the whole data, as a user would take them for a start."""
    y = np.concatenate(y) if isinstance(y, list) else y
    return np.nanmean(y).astype(np.float32), np.nanstd(y).astype(np.float32)


def _custom_law(params, step):
    """A normal law in the data's own units, which an integer holds so that no fit moves them."""
    unit = 2.0 ** params["log_unit"]
    return dist.Normal(unit * params["loc"][:, None], unit * params["scale"][:, None])


def _custom_density(params, step):
    return _custom_law(params, step).log_prob(step.current).sum(-1)


def _custom_sampler(params, key, step):
    return _custom_law(params, step).sample(key)


def _custom_moments(params, step):
    law = _custom_law(params, step)
    return law.mean, law.variance[..., None]


def _custom_cdf(params, step):
    return _custom_law(params, step).cdf(step.current)


def _custom(y, chain):
    centre, spread = _moments(y)
    log_unit = np.int32(np.round(np.log2(spread)))
    unit = 2.0 ** float(log_unit)
    params = {"loc": jnp.full(2, centre / unit), "scale": spread / unit * jnp.array([0.5, 1.5]), "log_unit": log_unit}
    return js.CustomSwitching(
        chain,
        params,
        order=0,
        log_density=_custom_density,
        sampler=_custom_sampler,
        observation_moments=_custom_moments,
        observation_cdf=_custom_cdf,
        constraints={"scale": dist.constraints.positive},
    )


@functools.cache
def _builder(chain_class):
    def build(params):
        chain = next(chain for chain in (make() for make in CHAINS.values()) if type(chain) is chain_class)
        variances = params["scale"][:, None, None] ** 2
        return js.SwitchingAutoregression(chain, intercept=params["loc"][:, None], noise_cov=variances)

    return build


def _parametric(y, chain):
    centre, spread = _moments(y)
    params = {"loc": centre + spread * jnp.array([-0.2, 0.2]), "scale": spread * jnp.array([0.5, 1.5])}
    return js.Parametric(_builder(type(chain)), params, {"scale": dist.constraints.positive})


def _from_data(cls, options=None, **facts):
    return Subject(cls, functools.partial(cls.from_data, **options or {}), **facts)


SUBJECTS = {
    "autoregression": _from_data(js.SwitchingAutoregression, {"order": 1}, most_columns=3),
    "hamilton": _from_data(js.SwitchingAutoregression, {"order": 1, "form": "mean"}),
    "student": _from_data(js.HiddenMarkov, {"family": dist.StudentT}, most_columns=2),
    "multivariate": _from_data(js.HiddenMarkov, {"family": dist.MultivariateNormal}, most_columns=3),
    "counts": _from_data(
        js.HiddenMarkov,
        {"family": dist.Poisson},
        has_level=False,
        has_units=False,
        prepare=lambda y: np.round(np.minimum(abs(y), 1e4)),
    ),
    "garch": _from_data(js.SwitchingGARCH, {"mean": "shared"}, has_em=False),
    "pairwise_chain": _from_data(js.PairwiseChain),
    "state_space": _from_data(js.SwitchingStateSpace, {"switching": ("emission_cov",)}, most_columns=2),
    "observed": _from_data(js.ObservedSwitching, has_states=True),
    "memoryless": _from_data(js.MemorylessSwitching, has_states=True),
    "pairwise": _from_data(js.PairwiseSwitching, {"by_pair": False}, has_states=True),
    "long_memory": Subject(js.LongMemorySwitching, _long_memory, has_states=True, has_em=False),
    "custom": Subject(js.CustomSwitching, _custom, has_floors=False, has_em=False),
    "parametric": Subject(js.Parametric, _parametric, has_floors=False, has_em=False),
}


def public_classes(*members):
    """The public classes that have all these members, which is how users tell models and chains."""
    classes = [value for name in js.__all__ if isinstance(value := getattr(js, name), type)]
    return {cls for cls in classes if all(hasattr(cls, member) for member in members)}


def data_of(subject, chain, sample):
    """The observations, and the keywords that `fit` and the verbs take beside them."""
    y = jax.tree.map(subject.prepare, sample.y)
    states = {"states": sample.states} if subject.has_states else {}
    return y, states | ({"inputs": sample.inputs} if chain == "input_driven" else {})


def start_of(subject, chain, y, data):
    return subject.start(y, chain=CHAINS[chain](), **({"states": data["states"]} if subject.has_states else {}))
