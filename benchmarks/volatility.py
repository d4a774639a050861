"""Stochastic volatility: a learned exact filter, beside the optimal filter and a bootstrap particle filter."""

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

    def learn(count):
        start = js.ObservedSwitching.from_data(y, count, states=x)
        return js.fit(start, y, states=x, method=js.EM(max_iterations=100), progress=False).model

    seven = learn(7)
    models = {
        "7 regimes, EM": seven,
        "7 regimes, then gradients on the error": refine(seven, persistence),
        "12 regimes, EM": learn(12),
    }
    results = {name: score(lambda model=model: js.filter(model, y_new).mean) for name, model in models.items()}
    return results | {
        f"Bootstrap, {n} particles": score(lambda n=n: bootstrap(y_new, persistence, n)) for n in (20, 100, 500)
    }


def refine(model, persistence, steps=150):
    """Lower the filter's own squared error on fresh simulations, which EM does not aim at."""
    import optax

    x, y = simulate(2, 20_000, persistence)
    space, optimizer = js.ParameterMap(model, y, states=x), optax.adam(optax.cosine_decay_schedule(0.02, steps))

    @jax.jit
    def step(vector, state, x, y):
        def loss(vector):
            means = js.filter(space.constrain(vector), y, method=js.Exact(covariances=False, allow_gaps=False)).mean
            return jnp.mean((means - x) ** 2)

        move, state = optimizer.update(jax.grad(loss)(vector), state)
        return vector + move, state

    vector, state = space.start, optimizer.init(space.start)
    for seed in range(steps):
        vector, state = step(vector, state, *simulate(3 + seed, 5000, persistence))
    return space.constrain(vector)


def main():
    slow, fast = compare(0.99), compare(0.9)
    rows = [[name, slow[name][0], *fast[name]] for name in slow]
    publish("reproductions.md", "volatility", ["Filter", "Persistence 0.99", "Persistence 0.9", "Time"], rows)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    main()
