"""Switching systems with one hidden number, whose optimal filter a grid gives."""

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


def extra_error(mean, best_mean, best_variance):
    """The squared error beyond the optimal one, as a share of that; averaged over the state's coordinates."""
    return np.mean(np.mean((np.asarray(mean) - best_mean) ** 2, 0) / np.mean(best_variance, 0))
