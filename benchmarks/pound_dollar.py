"""The posterior of stochastic volatility on the pound-dollar returns of 1981 to 1985, with a grid as the regimes.

    y[t] = exp(h[t] / 2) N(0, 1),   h[t] = level + persistence (h[t-1] - level) + scale N(0, 1)

The priors are those of Kim, Shephard and Chib (1998), with a wide Gaussian for their flat one on the level. The grid
makes the likelihood a quadrature of this model's. The data is not shipped:

    python benchmarks/pound_dollar.py returns.csv
"""

import argparse

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from numpyro.infer import MCMC, NUTS, init_to_value

import jswitch as js

PUBLISHED = {"persistence": 0.978, "scale": 0.159}


def volatility(y: np.ndarray, grid: np.ndarray) -> None:
    persistence = numpyro.deterministic("persistence", 2 * numpyro.sample("_share", dist.Beta(20, 1.5)) - 1)
    scale = numpyro.deterministic("scale", jnp.sqrt(numpyro.sample("_variance", dist.InverseGamma(2.5, 0.025))))
    level = numpyro.sample("level", dist.Normal(0, 10))
    moves = dist.Normal(level + persistence * (grid[:, None] - level), scale).log_prob(grid)
    first = dist.Normal(level, scale / jnp.sqrt(1 - persistence**2)).log_prob(grid)
    # Near a unit root the stationary law is wider than the grid, and normalising it would inflate the likelihood.
    numpyro.factor("on_grid", jax.nn.logsumexp(first) + np.log(grid[1] - grid[0]))
    chain = js.MarkovChain(jax.nn.softmax(moves), jax.nn.softmax(first))
    model = js.SwitchingAutoregression(chain, noise_cov=np.exp(grid)[:, None, None])
    numpyro.sample("y", js.distributions.Switching(model, len(y)), obs=y)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("path", help="a CSV file with a header")
    parser.add_argument("--column", default="gbp_return_pct", help="the daily returns, in percent")
    parser.add_argument("--regimes", type=int, default=32)
    parser.add_argument("--samples", type=int, default=500)
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)

    y = np.genfromtxt(options.path, delimiter=",", names=True)[options.column]
    y = y[~np.isnan(y)] - np.nanmean(y)
    grid = np.log(y.var()) + np.linspace(-2.8, 2.8, options.regimes)
    start = init_to_value(values={"_share": 0.95, "_variance": 0.09, "level": np.log(y.var())})
    mcmc = MCMC(NUTS(volatility, init_strategy=start), num_warmup=150, num_samples=options.samples)
    mcmc.run(jax.random.key(0), y, grid)
    draws = js.distributions.Draws(volatility, mcmc, y, grid)
    print(draws.summary())
    for name, published in PUBLISHED.items():
        print(f"{name}: posterior mean {draws.parameters[name].mean():.4f}, published {published}")
