"""The likelihood, its gradient and the smoothed regimes, beside dynamax, hmmlearn and statsmodels."""

import jax
import jax.numpy as jnp
import numpy as np
from dynamax.hidden_markov_model import hmm_filter, hmm_smoother
from hmmlearn.hmm import GaussianHMM
from statsmodels.tsa.regime_switching.markov_regression import MarkovRegression

import jswitch as js
from benchmarks.timing import agree, once, race, row

STEPS = 100_000


def parameters(count):
    rng = np.random.default_rng(count)
    return {
        "transition": jnp.array(0.8 * np.eye(count) + 0.2 * rng.dirichlet(np.full(count, 5), count)),
        "intercept": jnp.linspace(-1, 1, count),
        "slope": jnp.linspace(0.2, 0.7, count),
        "variance": jnp.linspace(0.5, 1.5, count),
    }


def model_of(p, order=1, stationary=False):
    count = len(p["transition"])
    return js.SwitchingAutoregression(
        js.MarkovChain(p["transition"], None if stationary else jnp.full(count, 1 / count)),
        coefficients=p["slope"][:, None, None, None] if order else None,
        intercept=p["intercept"][:, None],
        noise_cov=p["variance"][:, None, None],
    )


def ours(p, y):
    return js.log_likelihood(model_of(p), y).sum()


def dynamax(p, y):
    mean = p["intercept"] + p["slope"] * y[:-1]
    densities = jax.scipy.stats.norm.logpdf(y[1:], mean, jnp.sqrt(p["variance"]))
    return hmm_filter(p["transition"].mean(0), p["transition"], densities).marginal_loglik


def versus(work, peer, mine, theirs, p, y, target):
    mine, theirs = jax.jit(mine), jax.jit(theirs)
    times, results = race(lambda: mine(p, y), lambda: theirs(p, y))
    jax.tree.map(lambda a, b: agree(a, b, 1e-6), *results)
    return row(work, peer, *times, target)


def likelihoods(count):
    p = parameters(count)
    y = js.sample(model_of(p), jax.random.key(0), STEPS).observations
    yield versus(f"Log-likelihood, K = {count}", "dynamax", ours, dynamax, p, y, 1.2)
    target = 2 if jax.__version_info__ >= (0, 12) else 15
    work = f"Log-likelihood and gradient, K = {count}"
    yield versus(work, "dynamax", jax.value_and_grad(ours), jax.value_and_grad(dynamax), p, y, target)

    series = np.asarray(y[:, 0])
    peer = MarkovRegression(series[1:], count, exog=series[:-1], switching_variance=True)
    vector = np.concatenate([p["transition"].T[:-1].ravel(), p["intercept"], p["slope"], p["variance"]])
    gradient = jax.jit(jax.value_and_grad(lambda p: js.log_likelihood(model_of(p, stationary=True), y)))
    (time,), ((value, slopes),) = race(lambda: gradient(p), seconds=0.5)
    agree(value, peer.loglike(vector))
    their_time, score = once(lambda: peer.score(vector))
    agree(slopes["variance"], score[-count:], 1e-5)
    yield row(work, "statsmodels `score`", time, their_time, 50)


def smoothers(count):
    p = parameters(count)
    model = model_of(p, order=0)
    y = np.asarray(js.sample(model, jax.random.key(1), STEPS).observations)
    peer = GaussianHMM(count, implementation="scaling")
    peer.startprob_, peer.transmat_ = np.full(count, 1 / count), np.asarray(p["transition"])
    peer.means_, peer.covars_ = np.asarray(p["intercept"])[:, None], np.asarray(p["variance"])[:, None]

    @jax.jit
    def with_dynamax(p, y):
        densities = jax.scipy.stats.norm.logpdf(y, p["intercept"], jnp.sqrt(p["variance"]))
        return hmm_smoother(jnp.full(count, 1 / count), p["transition"], densities).smoothed_probs

    mine, on_device = jax.jit(lambda model, y: js.smooth(model, y).regime_probs), jnp.asarray(y)
    times, results = race(
        lambda: mine(model, on_device), lambda: peer.predict_proba(y), lambda: with_dynamax(p, on_device)
    )
    for name, time, result in zip(("hmmlearn", "dynamax"), times[1:], results[1:], strict=True):
        agree(results[0], result)
        yield row(f"Smoothed regimes, order 0, K = {count}", name, times[0], time, 1)


def batches():
    p = parameters(4)
    y = jax.vmap(lambda key: js.sample(model_of(p), key, 500).observations)(jax.random.split(jax.random.key(2), 1000))

    def mapped(p, y):
        return jax.vmap(dynamax, (None, 0))(p, y).sum()

    work, gradient = "Likelihood and gradient of 1,000 series of 500, K = 4", jax.value_and_grad(ours)
    yield versus(work, "dynamax under `vmap`", gradient, jax.value_and_grad(mapped), p, y, 2)
    gradient, joined = jax.jit(gradient), y.reshape(-1, 1)
    yield row(work, "jswitch, one series of 500,000", *race(lambda: gradient(p, y), lambda: gradient(p, joined))[0], 1)


def run():
    return [*likelihoods(2), *likelihoods(4), *smoothers(2), *smoothers(4), *batches()]
