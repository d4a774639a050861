"""NUTS on a two-regime AR(1), with the regimes summed out by jswitch, by dynamax's filter and by NumPyro's enumeration.

The priors, the start, the key and the sampler are the same. Enumeration needs the package funsor.
"""

import importlib
import time
import warnings
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from dynamax.hidden_markov_model import hmm_filter
from numpyro.contrib.control_flow import scan
from numpyro.diagnostics import effective_sample_size
from numpyro.infer import NUTS, init_to_value
from numpyro.infer.util import initialize_model

import jswitch as js
from benchmarks.timing import race, row

TRUTH = {"stay": [0.95, 0.9], "intercept": [-1.0, 1.0], "slope": [0.5, 0.2], "scale": [0.5, 1.0]}
ENUMERATION, DYNAMAX = "NumPyro's `scan` with enumeration", "dynamax's filter in a factor"


def parameters() -> tuple[jax.Array, ...]:
    return (
        numpyro.sample("stay", dist.Beta(4.0, 1.0).expand([2]).to_event(1)),
        numpyro.sample("intercept", dist.Normal(jnp.array([-1.0, 1.0]), 1.0).to_event(1)),
        numpyro.sample("slope", dist.Normal(0.0, 0.5).expand([2]).to_event(1)),
        numpyro.sample("scale", dist.LogNormal(0.0, 1.0).expand([2]).to_event(1)),
    )


def transition(stay: jax.Array) -> jax.Array:
    return jnp.where(jnp.eye(2, dtype=bool), stay[:, None], 1 - stay[:, None])


def stationary(stay: jax.Array) -> jax.Array:
    return (1 - stay[::-1]) / (2 - stay.sum())


def build(stay: jax.Array, intercept: jax.Array, slope: jax.Array, scale: jax.Array) -> js.SwitchingAutoregression:
    return js.SwitchingAutoregression(
        js.MarkovChain(transition(stay)),
        intercept=intercept[:, None],
        coefficients=slope[:, None, None, None],
        noise_cov=scale[:, None, None] ** 2,
    )


def with_jswitch(y: np.ndarray) -> None:
    numpyro.sample("y", js.distributions.Switching(build(*parameters()), len(y)), obs=y)


def with_dynamax(y: np.ndarray) -> None:
    stay, intercept, slope, scale = parameters()
    densities = dist.Normal(intercept + slope * y[:-1, None], scale).log_prob(y[1:, None])
    numpyro.factor("y", hmm_filter(stationary(stay), transition(stay), densities).marginal_loglik)


def with_enumeration(y: np.ndarray) -> None:
    stay, intercept, slope, scale = parameters()
    # A third row, for the first step, holds the stationary law.
    moves = jnp.vstack([transition(stay), stationary(stay)])

    def step(before: jax.Array, rows: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, None]:
        regime = numpyro.sample("regime", dist.Categorical(moves[before]), infer={"enumerate": "parallel"})
        numpyro.sample("y", dist.Normal(intercept[regime] + slope[regime] * rows[0], scale[regime]), obs=rows[1])
        return regime, None

    scan(step, 2, (jnp.asarray(y[:-1]), jnp.asarray(y[1:])))


def check_densities(programs: dict[str, Callable], y: np.ndarray) -> None:
    point = {name: jnp.array([0.3, -0.2]) * (1 + i / 4) for i, name in enumerate(TRUTH)}
    energies = {name: float(jax.jit(potential_of(program, y))(point)) for name, program in programs.items()}
    if not np.allclose(list(energies.values()), energies["jswitch"], rtol=1e-9, atol=0):
        raise RuntimeError(f"The programs have different densities: {energies}")


def potential_of(program: Callable, y: np.ndarray) -> Callable:
    options = {"model_args": (y,), "init_strategy": start(), "validate_grad": False}
    return initialize_model(jax.random.key(0), program, **options).potential_fn


def start() -> Callable:
    return init_to_value(values={name: jnp.array(values) for name, values in TRUTH.items()})


def measure(program: Callable, y: np.ndarray, num_warmup: int, num_samples: int) -> tuple[float, float]:
    """Seconds to the first sample from cold caches, and after warm-up for an effective sample of the worst entry."""
    jax.clear_caches()
    began = time.perf_counter()
    kernel = NUTS(program, init_strategy=start())
    state = kernel.init(jax.random.key(1), num_warmup, model_args=(y,))
    # Without weak types the first state is like the later ones, so the step compiles once.
    state = jax.tree.map(lambda leaf: jnp.asarray(leaf, leaf.dtype) if getattr(leaf, "weak_type", 0) else leaf, state)

    @jax.jit
    def advance(state, count):
        """One compiled loop, as in `MCMC(progress_bar=False)`."""

        def step(index, carry):
            state = kernel.sample(carry[0], (y,), {})
            return state, carry[1].at[index].set(jnp.concatenate([state.z[name] for name in TRUTH]))

        return jax.lax.fori_loop(0, count, step, (state, jnp.zeros((num_samples, 2 * len(TRUTH)))))

    state, _ = jax.block_until_ready(advance(state, 1))
    first = time.perf_counter() - began
    state, _ = advance(state, num_warmup - 1)
    (seconds,), ((_, draws),) = race(lambda: advance(state, num_samples), seconds=0, least=2)
    return first, seconds / float(effective_sample_size(np.asarray(draws)[None]).min())


def run(num_steps: int = 1000, num_warmup: int = 300, num_samples: int = 1000) -> list[dict]:
    programs = {"jswitch": with_jswitch, DYNAMAX: with_dynamax, ENUMERATION: with_enumeration}
    importlib.import_module("jswitch.distributions")
    if jax.config.jax_compilation_cache_dir:
        warnings.warn("A compilation cache is set, so the times to the first sample are not cold.", stacklevel=2)
    model = build(*map(jnp.array, TRUTH.values()))
    y = np.asarray(js.sample(model, jax.random.key(0), num_steps).observations[:, 0])
    check_densities(programs, y)
    times = {name: measure(program, y, num_warmup, num_samples) for name, program in programs.items()}
    works = ["NUTS, time to the first sample", "NUTS, time for an effective sample"]
    comparisons = [(1, ENUMERATION), (1, DYNAMAX), (0, ENUMERATION), (0, DYNAMAX)]
    return [row(works[i], peer, times["jswitch"][i], times[peer][i]) for i, peer in comparisons]
