"""Every public model and chain, as the battery of laws takes them."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist

import jswitch as js
from jswitch.laws.trials import CHAINS


class Subject(NamedTuple):
    """One way to start a model from data."""

    cls: type
    start: Callable  # (y, chain=, and any states=) -> a model
    facts: dict  # what `check_laws` is told of it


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


def _in_units(params):
    unit = 2.0 ** params["log_unit"]
    return unit * params["level"], unit * params["scale"]


def _first_level(params, step):
    level, scales = _in_units(params)
    return level[None], scales[0] ** 2 * jnp.eye(1)


def _next_level(params, step):
    level, (scale, _) = _in_units(params)
    return level + 0.5 * scale * jnp.tanh((step.state - level) / scale), 0.1 * scale**2 * jnp.eye(1)


def _noisy_level(params, step):
    return dist.Normal(step.state, _in_units(params)[1][step.regime])


def _nonlinear(y, chain):
    params = _custom(y, chain).params
    params = {"level": params["loc"][0], "scale": params["scale"], "log_unit": params["log_unit"]}
    functions = {"initial": _first_level, "dynamics": _next_level, "emission": _noisy_level}
    return js.NonlinearSwitching(chain, params, **functions, constraints={"scale": dist.constraints.positive})


def _from_data(cls, options=None, **facts):
    return Subject(cls, functools.partial(cls.from_data, **options or {}), facts)


_OF_COUNTS = {"has_level": False, "has_units": False, "prepare": lambda y: np.round(np.minimum(abs(y), 1e4))}
SUBJECTS = {
    "autoregression": _from_data(js.SwitchingAutoregression, {"order": 1}, max_columns=3),
    "hamilton": _from_data(js.SwitchingAutoregression, {"order": 1, "form": "mean"}),
    "student": _from_data(js.HiddenMarkov, {"family": dist.StudentT}, max_columns=2),
    "multivariate": _from_data(js.HiddenMarkov, {"family": dist.MultivariateNormal}, max_columns=3),
    "counts": _from_data(js.HiddenMarkov, {"family": dist.Poisson}, **_OF_COUNTS),
    "garch": _from_data(js.SwitchingGARCH, {"mean": "shared"}),
    "volatility": _from_data(js.StochasticVolatility, {"mean": "shared"}),
    "pairwise_chain": _from_data(js.PairwiseChain),
    "state_space": _from_data(js.SwitchingStateSpace, {"switching": ("emission_cov",)}, max_columns=2),
    "observed": _from_data(js.ObservedSwitching, has_states=True),
    "memoryless": _from_data(js.MemorylessSwitching, has_states=True),
    "pairwise": _from_data(js.PairwiseSwitching, {"by_pair": False}, has_states=True),
    "long_memory": Subject(js.LongMemorySwitching, _long_memory, {"has_states": True}),
    "custom": Subject(js.CustomSwitching, _custom, {}),
    "nonlinear": Subject(js.NonlinearSwitching, _nonlinear, {}),
    "parametric": Subject(js.Parametric, _parametric, {}),
    "spikes": _from_data(js.SwitchingStateSpace, {"family": dist.Poisson}, max_columns=2, **_OF_COUNTS),
    "factors": _from_data(
        js.SwitchingStateSpace, {"family": dist.Normal, "switching": "emission_scale"}, max_columns=2
    ),
}
WITH_A_STATE = [
    "state_space",
    "observed",
    "memoryless",
    "pairwise",
    "long_memory",
    "volatility",
    "nonlinear",
    "spikes",
    "factors",
]


def public_classes(*members):
    """The public classes that have all these members, which is how users tell models and chains."""
    classes = [value for name in js.__all__ if isinstance(value := getattr(js, name), type)]
    return {cls for cls in classes if all(hasattr(cls, member) for member in members)}
