"""Switching systems with one hidden number, whose optimal filter a grid gives."""

import dataclasses
import runpy
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from scipy import special, stats

import jswitch as js

# By its path, since some peers install a package named `tests`, which would hide ours.
System = runpy.run_path(str(Path(__file__).parents[1] / "tests" / "on_a_grid.py"))["System"]

_STICKY, _LOADINGS, _BASES = [[0.97, 0.03], [0.05, 0.95]], np.array([1, -0.7, 0.5]), np.array([0, 0.5, -1])
_RAMPS = [0.98, 0.98], [0.15, -0.15], [0.08, 0.08], lambda x: stats.norm(x, 0.6)

LINEAR = {
    "Jumps": System([[0.97, 0.03], [0.9, 0.1]], [0.97, 0.97], [0, 0], [0.06, 3], stats.norm, reach=14),
    "Drift": System([[0.95, 0.05], [0.05, 0.95]], *_RAMPS, reach=9),
}
# Each with its emission as a function of the state.
NONLINEAR = {
    "Volatility": (
        System(_STICKY, [0.9, 0.9], [-0.1, 0.15], [0.2, 0.4], lambda x: stats.norm(0, np.exp(x / 2))),
        lambda x: dist.Normal(0, jnp.exp(x / 2)),
    ),
    "Three counts": (
        System(_STICKY, [0.9, 0.7], [-0.1, 0.3], [0.15, 0.4], lambda x: stats.poisson(np.exp(_BASES + _LOADINGS * x))),
        lambda x: dist.Poisson(jnp.exp(_BASES + _LOADINGS * x)),
    ),
    "Thermostat": (
        System(special.softmax([[6, 0], [-6, 0]], 1), *_RAMPS, push=((-4, 0), (-4, 0))),
        lambda x: (x, 0.36 * jnp.eye(1)),
    ),
    "Outliers": (
        System(_STICKY, [0.95, 0.8], [0, 0], [0.1, 0.6], lambda x: stats.t(3, x, 0.4)),
        lambda x: dist.StudentT(3, x, 0.4),
    ),
}


def nonlinear_model(system, emission):
    def dynamics(params, step):
        slope, offset, scale = params[:, step.regime]
        return offset + slope * step.state, scale**2 * jnp.eye(1)

    return js.NonlinearSwitching(
        system.chain,
        jnp.array([system.slope, system.offset, system.scale]),
        initial=lambda params, step: (jnp.zeros(1), jnp.eye(1)),
        dynamics=dynamics,
        emission=lambda params, step: emission(step.state),
        log_transition=(lambda _, step: np.array(system.push) * step.state[0]) if np.any(system.push) else None,
    )


def counts_and_gates():
    """Systems that a `SwitchingStateSpace` takes with no functions, each with its model."""
    rng, thermostat = np.random.default_rng(26), NONLINEAR["Thermostat"][0]
    loadings, bases = rng.normal(0, 0.6, 50), rng.normal(-2, 0.5, 50)

    def counted(system, family, law, **more):
        model = dataclasses.replace(system, observation=stats.norm).linear_model()
        arguments = {"emission": loadings[:, None], "emission_offset": bases, "emission_cov": None, "family": family}
        system = dataclasses.replace(system, observation=lambda x: law(np.exp(bases + loadings * x)))
        return system, model.replace(**arguments, **more)

    def gated(steepness):
        logits, push = steepness * np.log(thermostat.transition), steepness * np.array(thermostat.push)
        system = dataclasses.replace(thermostat, transition=special.softmax(logits, 1), push=push)
        chain = js.StateDrivenChain(logits, push[..., None], [0.5, 0.5])
        return system, system.linear_model().replace(chain=chain)

    smooth, dispersed = NONLINEAR["Three counts"][0], {"emission_concentration": np.ones(50)}
    leaps = dataclasses.replace(LINEAR["Jumps"], scale=[0.06, 1.5], reach=9)
    return {
        "Fifty sparse Poisson columns": counted(smooth, dist.Poisson, stats.poisson),
        "The same as Bernoulli": counted(smooth, dist.Bernoulli, lambda odds: stats.bernoulli(odds / (1 + odds))),
        "As negative binomial": counted(
            smooth, dist.NegativeBinomial2, lambda mean: stats.nbinom(1, 1 / (1 + mean)), **dispersed
        ),
        "As Poisson, of a state with rare leaps": counted(leaps, dist.Poisson, stats.poisson),
        "The thermostat": gated(1),
        "The same, a hundred times as steep": gated(100),
    }


def extra_error(mean, best_mean, best_variance):
    """The squared error beyond the optimal one, as a share of that; averaged over the state's coordinates."""
    return np.mean(np.mean((np.asarray(mean) - best_mean) ** 2, 0) / np.mean(best_variance, 0))
