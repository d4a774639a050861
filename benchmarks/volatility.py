"""Stochastic volatility: its own filter and learned exact ones, beside the optimal filter and a bootstrap filter."""

import functools
import warnings

import jax
import jax.numpy as jnp
import numpy as np
from scipy.signal import lfilter

import jswitch as js
from benchmarks.timing import publish, race


def simulate(seed, steps, persistence):
    """A log-variance of mean 0 and variance 1, and the returns."""
    rng = np.random.default_rng(seed)
    shocks = rng.standard_normal(steps)
    shocks[1:] *= np.sqrt(1 - persistence**2)
    x = lfilter([1], [1, -persistence], shocks)[:, None]
    return x, np.exp(x / 2) * rng.standard_normal((steps, 1))


def model_of(persistence):
    scale = np.sqrt(1 - persistence**2)
    return js.StochasticVolatility(js.MarkovChain([[1.0]]), level=0.0, persistence=persistence, scale=scale)


def optimal(y, persistence):
    """The filter on a fine grid, which is a hidden Markov model."""
    grid = np.linspace(-5, 5, 201)
    moves = jax.nn.softmax(-((grid - persistence * grid[:, None]) ** 2) / (2 - 2 * persistence**2))
    chain = js.MarkovChain(moves, jax.nn.softmax(-(grid**2) / 2))
    return (
        js.filter(js.SwitchingAutoregression(chain, noise_cov=np.exp(grid)[:, None, None]), y).regime_probs
        @ grid[:, None]
    )


@functools.partial(jax.jit, static_argnums=2)
def bootstrap(y, persistence, count):
    def step(particles, inputs):
        value, key = inputs
        move_key, grid_key = jax.random.split(key)
        particles = persistence * particles + jnp.sqrt(1 - persistence**2) * jax.random.normal(move_key, (count,))
        weights = jax.nn.softmax(-(value**2 * jnp.exp(-particles) + particles) / 2)
        survivors = jnp.searchsorted(jnp.cumsum(weights), (jnp.arange(count) + jax.random.uniform(grid_key)) / count)
        return particles[survivors], weights @ particles

    keys = jax.random.split(jax.random.key(0), len(y) + 1)
    return jax.lax.scan(step, jax.random.normal(keys[0], (count,)), (y, keys[1:]))[1][:, None]


def compare(persistence):
    (x, y), (x_new, y_new) = simulate(0, 20_000, persistence), simulate(1, 100_000, persistence)
    best = np.mean((optimal(y_new, persistence) - x_new) ** 2)

    def score(function):
        (time,), (means,) = race(function, seconds=0, least=1)
        return f"{np.mean((means - x_new) ** 2) / best:.3f}", f"{time * 1e3:,.0f} ms"

    start, model, key = js.ObservedSwitching.from_data(y, 7, states=x), model_of(persistence), jax.random.key(0)
    models = {
        "`StochasticVolatility`": model,
        "Its `to_observed(key)`, with 7 regimes": model.to_observed(key),
        "With 12 regimes": model.to_observed(key, 12),
        '7 regimes, `objective="filter"`': js.fit(start, y, states=x, objective="filter", progress=False).model,
    }
    results = {name: score(lambda model=model: js.filter(model, y_new).mean) for name, model in models.items()}
    return results | {
        f"Bootstrap, {n} particles": score(lambda n=n: bootstrap(y_new, persistence, n)) for n in (20, 100, 500)
    }


def main():
    slow, fast = compare(0.99), compare(0.9)
    rows = [[name, slow[name][0], *fast[name]] for name in slow]
    publish("reproductions.md", "volatility", ["Filter", "Persistence 0.99", "Persistence 0.9", "Time"], rows)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    main()
