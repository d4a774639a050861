"""Hidden Markov models of counts and categories, beside hmmlearn."""

import warnings

import jax
import numpy as np
import numpyro.distributions as dist
from hmmlearn.hmm import CategoricalHMM, PoissonHMM

import jswitch as js
from benchmarks.timing import agree, race, row


def pair(family, count, **options):
    """The same model in both libraries. hmmlearn runs in the faster of its two implementations."""
    rng, first = np.random.default_rng(count), np.full(count, 1 / count)
    moves = 0.8 * np.eye(count) + 0.2 * rng.dirichlet(np.full(count, 4.0), count)
    rates, shares = 3.0 * np.arange(1, count + 1), rng.dirichlet(np.ones(10), count)
    peer = (PoissonHMM if family == "Poisson" else CategoricalHMM)(
        count, init_params="", implementation="scaling", **options
    )
    peer.startprob_, peer.transmat_ = first, moves
    if family == "Poisson":
        peer.lambdas_, peer.n_features = rates[:, None], 1
    else:
        peer.emissionprob_, peer.n_features = shares, 10
    emission = dist.Poisson(rates) if family == "Poisson" else dist.Categorical(shares)
    return js.HiddenMarkov(js.MarkovChain(moves, first), emission), peer


def em_iteration(family, count, steps=100_000, iterations=20):
    model = pair(family, count)[0]
    y = np.asarray(js.sample(model, jax.random.key(0), steps).observations).astype(int)
    # The last of our iterations evaluates the result, so it is counted as one.
    method = js.EM(max_iterations=iterations - 1, tolerance=0)
    times, results = race(
        lambda: js.fit(model, y, method=method, progress=False).history,
        lambda: np.array(pair(family, count, n_iter=iterations, tol=-np.inf)[1].fit(y).monitor_.history),
    )
    agree(*results, 1e-5)
    return row(f"EM iteration, {family}, K = {count}", "hmmlearn", *(time / iterations for time in times))


def small_likelihood(calls=200):
    (model, peer), y = pair("Poisson", 3), js.datasets.earthquakes().values.astype(int)[:, None]
    times, results = race(
        lambda: [js.log_likelihood(model, y) for _ in range(calls)], lambda: [peer.score(y) for _ in range(calls)]
    )
    agree(*results)
    return row("Poisson `log_likelihood`, 107 rows, warm", "hmmlearn", *(time / calls for time in times))


def run():
    with warnings.catch_warnings(action="ignore"):
        return [
            *(em_iteration(f, count) for f in ("categorical", "Poisson") for count in (2, 4, 8)),
            small_likelihood(),
        ]
