"""Simulation-based calibration of the ready priors, the simulator and the density, together.

Draw parameters from the prior and a series from them, then run NUTS. If every part is right, the rank of the true value
among the posterior draws is uniform.

    python benchmarks/calibration.py [replications]
"""

import sys

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
from numpyro.infer import MCMC, NUTS, Predictive, log_likelihood
from scipy import stats
from tqdm import tqdm

import jswitch as js

NUM_STEPS, NUM_DRAWS, THINNING, NUM_BINS = 30, 39, 6, 10
NAMES = ("mean[0]", "mean[1]", "noise_cov", "transition[0, 0]", "transition[1, 1]", "log-likelihood")


def ranks(replications: int) -> np.ndarray:
    start = js.SwitchingAutoregression(js.MarkovChain([[0.8, 0.2], [0.2, 0.8]]), mean=[[-1], [1]], noise_cov=[[1]])
    # The prior may not depend on the series that it is tested with, so another one sets its scales.
    reference = js.sample(start, jax.random.key(0), 200).observations
    prior = js.distributions.Prior(start, reference, priors={"noise_cov": numpyro.distributions.LogNormal(0.0, 0.5)})

    def program(y: jax.Array | None = None) -> None:
        law = js.distributions.Switching(prior.sample(), NUM_STEPS, method=js.Exact(allow_gaps=False))
        numpyro.sample("y", law, obs=y)

    def quantities(draws: dict, y: jax.Array) -> jax.Array:
        stays = jnp.diagonal(draws["chain.transition"], axis1=1, axis2=2)
        # A quantity that depends on the data exposes a sampler that ignores it.
        fit = log_likelihood(program, {name: draws[name] for name in draws if name.startswith("_")}, y)["y"]
        return jnp.column_stack([draws["mean"][..., 0], draws["noise_cov"][:, 0], stays, fit])

    @jax.jit
    def replicate(key: jax.Array) -> jax.Array:
        truth_key, chain_key = jax.random.split(key)
        truth = Predictive(program, num_samples=1)(truth_key)
        y = truth.pop("y")[0]
        kernel = NUTS(program, init_strategy=prior.init_strategy)
        mcmc = MCMC(kernel, num_warmup=150, num_samples=NUM_DRAWS * THINNING, thinning=THINNING, progress_bar=False)
        mcmc.run(chain_key, y)
        values = quantities({name: jnp.concatenate([truth[name], v]) for name, v in mcmc.get_samples().items()}, y)
        return (values[1:] < values[0]).sum(0)

    keys = jax.random.split(jax.random.key(1), replications)
    return np.array([np.asarray(replicate(key)) for key in tqdm(keys, disable=None)])


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    for name, column in zip(NAMES, ranks(int(sys.argv[1]) if len(sys.argv) > 1 else 200).T, strict=True):
        counts = np.bincount(column * NUM_BINS // (NUM_DRAWS + 1), minlength=NUM_BINS)
        print(f"{name:<18} ranks by tenth {counts}   chi-square p = {stats.chisquare(counts).pvalue:.2f}")
