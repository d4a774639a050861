"""NumPyro's NUTS, arranged so that it compiles soon: on one flat vector, with one copy of the gradient."""

import os
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, PRNGKeyArray, PyTree, UInt32
from numpyro.infer.hmc import HMCState, hmc
from numpyro.infer.util import ParamInfo

from jswitch.compiling import Effort, broadcasting
from jswitch.recursions.scans import select, take
from jswitch.releases import LOOPLESS_GENERATOR

RECORDS = ("diverging", "energy", "potential_energy", "num_steps", "accept_prob")


class Settings(NamedTuple):
    num_chains: int
    num_warmup: int
    num_samples: int
    target_accept_prob: float


class Target(NamedTuple):
    """A posterior, as functions of a pytree with no constraints."""

    start: Callable[[], PyTree]
    log_density: Callable[[PyTree], Array]
    record: Callable[[PyTree], dict[str, Array]]


class SampledChain(NamedTuple):
    samples: dict[str, Array]
    statistics: dict[str, Array]  # the sampler's own records


def run_chains(target: Target, key: PRNGKeyArray, settings: Settings, effort: Effort) -> Iterator[SampledChain]:
    """The chains share one compilation, and run side by side on the machine's cores."""

    @broadcasting()
    def chain(seed: UInt32[Array, " 2"]) -> SampledChain:
        return _run(target, jax.random.wrap_key_data(seed, impl=LOOPLESS_GENERATOR), settings)

    # Splitting the key would compile a program of its own.
    generator = np.random.default_rng(np.asarray(jax.random.key_data(key)))
    seeds = generator.integers(2**32, size=(settings.num_chains, 2), dtype=np.uint32)
    compiled = jax.jit(chain).lower(seeds[0]).compile(effort.options)
    with ThreadPoolExecutor(min(len(seeds), os.cpu_count() or 1)) as pool:
        yield from pool.map(lambda seed: jax.device_get(compiled(seed)), seeds)


def _run(target: Target, key: PRNGKeyArray, settings: Settings) -> SampledChain:
    start, by_site = ravel_pytree(target.start())
    begin, transition = hmc(lambda vector: -target.log_density(by_site(vector)))
    # The start's own gradient would be compiled apart. So it counts as infinitely bad, and the first transition, which
    # has no momentum and no step, evaluates the same point and accepts it.
    unknown = ParamInfo(start, jnp.array(jnp.inf, start.dtype), jnp.zeros_like(start))
    state = begin(
        unknown,
        settings.num_warmup,
        target_accept_prob=settings.target_accept_prob,
        trajectory_length=None,
        rng_key=key,
    )
    tuning = state.adapt_state._replace(rng_key=key)
    still = tuning._replace(step_size=0 * tuning.step_size, mass_matrix_sqrt=0 * tuning.mass_matrix_sqrt)
    state = state._replace(i=state.i - 1, energy=unknown.potential_energy, adapt_state=still, rng_key=key)

    def step(state: HMCState, _: None) -> tuple[HMCState, tuple[Array, dict[str, Array]]]:
        state = transition(state)
        state = state._replace(adapt_state=select(state.i == 0, tuning, state.adapt_state))
        return state, (state.z, {name: getattr(state, name) for name in RECORDS})

    _, steps = jax.lax.scan(step, state, length=1 + settings.num_warmup + settings.num_samples)
    vectors, statistics = take(steps, slice(-settings.num_samples, None))
    return SampledChain(jax.vmap(lambda vector: target.record(by_site(vector)))(vectors), statistics)
