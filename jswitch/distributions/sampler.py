"""NumPyro's NUTS, on one flat vector, compiled once for all chains."""

import os
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

import jax
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, PRNGKeyArray, PyTree, UInt32
from numpyro.infer import NUTS
from numpyro.infer.hmc import HMCState

from jswitch.compiling import Effort, default_promotion
from jswitch.recursions.scans import take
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

    @default_promotion()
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
    kernel = NUTS(
        potential_fn=lambda vector: -target.log_density(by_site(vector)), target_accept_prob=settings.target_accept_prob
    )

    def step(state: HMCState, _: None) -> tuple[HMCState, tuple[Array, dict[str, Array]]]:
        state = kernel.sample(state, (), {})
        return state, (state.z, {name: getattr(state, name) for name in RECORDS})

    first = kernel.init(key, settings.num_warmup, start)
    _, steps = jax.lax.scan(step, first, length=settings.num_warmup + settings.num_samples)
    vectors, statistics = take(steps, slice(-settings.num_samples, None))
    return SampledChain(jax.vmap(lambda vector: target.record(by_site(vector)))(vectors), statistics)
