"""A switching VAR in each peer, with its densities as one matrix product."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from deeptime.markov.hmm._hmm_bindings import util as deeptime_loops
from dynamax.hidden_markov_model import hmm_filter, hmm_posterior_mode, hmm_posterior_sample, hmm_smoother
from hmmlearn.base import BaseHMM

# The parameters are a dict of "initial", "transition", "weights" (K, q, order * q + 1) and "cov".


def regressors(xp, p, y):
    """The lags of each row that has them, the latest first, and a one."""
    order = p["weights"].shape[-1] // y.shape[-1] if y.shape[-1] > 1 else p["weights"].shape[-1] - 1
    lags = [y[order - lag : len(y) - lag] for lag in range(1, order + 1)]
    return xp.concatenate([*lags, xp.ones((len(y) - order, 1))], 1)


def log_densities(xp, p, y):
    """Zero on the first rows, which are conditioned on."""
    (count, q, _), x = p["weights"].shape, regressors(xp, p, y)
    if q == 1:
        variances = p["cov"][:, 0, 0]
        means = p["weights"][:, 0, 0] if x.shape[1] == 1 else x @ p["weights"][:, 0].T
        logs = -((y[len(y) - len(x) :] - means) ** 2 / variances + xp.log(2 * np.pi * variances)) / 2
    else:
        whiten = xp.linalg.inv(xp.linalg.cholesky(p["cov"]))
        matrix = xp.concatenate([whiten, -whiten @ p["weights"]], 2).reshape(count * q, -1)
        white = (xp.concatenate([y[len(y) - len(x) :], x], 1) @ matrix.T).reshape(len(x), count, q)
        squares = (white**2).sum(2) if xp is jnp else np.einsum("tka,tka->tk", white, white)
        logs = xp.log(xp.diagonal(whiten, 0, 1, 2)).sum(1) - (squares + q * np.log(2 * np.pi)) / 2
    return xp.pad(logs, [(len(y) - len(x), 0), (0, 0)]) if len(x) < len(y) else logs


def moments(xp, p, y, probs):
    x = regressors(xp, p, y)
    both = xp.concatenate([y[len(y) - len(x) :], x], 1)
    weighted = (probs[len(y) - len(x) :, :, None] * both[:, None]).reshape(len(x), -1)
    return (weighted.T @ both).reshape(probs.shape[1], both.shape[1], -1)


def maximized(xp, p, moves, sums):
    q = p["cov"].shape[-1]
    weights = xp.linalg.solve(sums[:, q:, q:], sums[:, q:, :q]).mT
    cov = (sums[:, :q, :q] - weights @ sums[:, q:, :q]) / sums[:, -1:, -1:]
    return p | {"transition": moves / moves.sum(1, keepdims=True), "weights": weights, "cov": (cov + cov.mT) / 2}


def each_series(function):
    return lambda p, y: jax.vmap(function, (None, 0))(p, y) if y.ndim == 3 else function(p, y)


def arguments(p, y):
    return p["initial"], p["transition"], log_densities(jnp, p, y)


def dynamax_likelihood(p, y):
    return each_series(lambda p, y: hmm_filter(*arguments(p, y)).marginal_loglik)(p, y).sum()


def dynamax_em(p, y, iterations):
    def expect(p, y):
        found = hmm_smoother(*arguments(p, y))
        return found.marginal_loglik, found.trans_probs, moments(jnp, p, y, found.smoothed_probs)

    def step(p, _):
        sums = each_series(expect)(p, y)
        log_likelihood, *sums = (values.sum(0) for values in sums) if y.ndim == 3 else sums
        return maximized(jnp, p, *sums), log_likelihood

    return jax.lax.scan(step, p, length=iterations)[1]


def dynamax(iterations):
    """Functions of the parameters and the data, by verb."""
    key = jax.random.key(0)
    functions = {
        "likelihood": dynamax_likelihood,
        "gradient": jax.value_and_grad(dynamax_likelihood),
        "smoothing": each_series(lambda p, y: hmm_smoother(*arguments(p, y)).smoothed_probs),
        "decoding": each_series(lambda p, y: hmm_posterior_mode(*arguments(p, y))),
        "paths": lambda p, y: (
            jax.vmap(lambda key, y: hmm_posterior_sample(key, *arguments(p, y))[1])(jax.random.split(key, len(y)), y)
            if y.ndim == 3
            else hmm_posterior_sample(key, *arguments(p, y))[1]
        ),
        "EM": functools.partial(dynamax_em, iterations=iterations),
    }
    return {verb: jax.jit(function) for verb, function in functions.items()}


class Autoregressive(BaseHMM):
    """hmmlearn's recursions, with the densities and the M-step above."""

    def __init__(self, p, n_iter=1):
        super().__init__(len(p["initial"]), n_iter=n_iter, tol=-np.inf, params="t", init_params="")
        self.p, self.implementation = dict(p), "scaling"
        self.startprob_, self.transmat_ = p["initial"], p["transition"].copy()

    def _compute_log_likelihood(self, y):
        return log_densities(np, self.p, y)

    def _initialize_sufficient_statistics(self):
        return super()._initialize_sufficient_statistics() | {"sums": 0}

    def _accumulate_sufficient_statistics(self, stats, y, lattice, probs, *passes):
        super()._accumulate_sufficient_statistics(stats, y, lattice, probs, *passes)
        stats["sums"] += moments(np, self.p, y, probs)

    def _do_mstep(self, stats):
        self.p = maximized(np, self.p, stats["trans"], stats["sums"])
        self.transmat_ = self.p["transition"]

    def _get_n_fit_scalars_per_param(self):
        return {"t": 0}


def hmmlearn(iterations):
    def joined(y):
        return y.reshape(-1, y.shape[-1]), [y.shape[1]] * len(y) if y.ndim == 3 else None

    return {
        "likelihood": lambda p, y: Autoregressive(p).score(*joined(y)),
        "smoothing": lambda p, y: Autoregressive(p).predict_proba(*joined(y)).reshape(*y.shape[:-1], -1),
        "decoding": lambda p, y: Autoregressive(p).predict(*joined(y)).reshape(y.shape[:-1]),
        "EM": lambda p, y: np.array(Autoregressive(p, iterations).fit(*joined(y)).monitor_.history),
    }


def scaled_densities(p, y):
    """Each row's, over the largest of them; and the sum of the logarithms that this takes out."""
    logs = log_densities(np, p, y)
    # NumPy is slow along a short last axis.
    largest = functools.reduce(np.maximum, logs.T) if logs.shape[1] <= 16 else logs.max(1)
    return np.exp(logs - largest[:, None]), largest.sum()


def deeptime(iterations):
    """Its C++ loops, called as its own classes call them. Those classes have no autoregression."""

    def each(function):
        return lambda p, y: np.array([function(p, one) for one in y]) if y.ndim == 3 else function(p, y)

    def forward(p, y):
        densities, scale = scaled_densities(p, y)
        filtered = np.empty_like(densities)
        return deeptime_loops.forward(p["transition"], densities, p["initial"], filtered) + scale, filtered

    def expect(p, y):
        (densities, scale), moves = scaled_densities(p, y), np.zeros_like(p["transition"])
        filtered, later, probs = np.empty((3, *densities.shape))
        arguments = p["transition"], densities, p["initial"], filtered, later, probs, moves, len(y)
        return deeptime_loops.forward_backward(*arguments) + scale, moves, probs

    def em(p, y):
        history = []
        for _ in range(iterations):
            found = [(*expect(p, one), one) for one in y.reshape(-1, *y.shape[-2:])]
            history.append(sum(log_likelihood for log_likelihood, *_ in found))
            sums = sum(moments(np, p, one, probs) for *_, probs, one in found)
            p = maximized(np, p, sum(moves for _, moves, *_ in found), sums)
        return np.array(history)

    return {
        "likelihood": lambda p, y: np.sum(each(lambda p, y: forward(p, y)[0])(p, y)),
        "smoothing": each(lambda p, y: expect(p, y)[2]),
        "decoding": each(lambda p, y: deeptime_loops.viterbi(p["transition"], scaled_densities(p, y)[0], p["initial"])),
        "paths": each(lambda p, y: deeptime_loops.sample_path(forward(p, y)[1], p["transition"], len(y))),
        "EM": em,
    }


def statsmodels(p, y):
    """For one column and one series. It starts from the stationary law unless it is told another."""
    from statsmodels.tsa.regime_switching.markov_regression import MarkovRegression

    x = regressors(np, p, y)
    model = MarkovRegression(y[len(y) - len(x) :, 0], len(p["initial"]), "n", x, switching_variance=True)
    vector = np.concatenate([p["transition"].T[:-1].ravel(), p["weights"][:, 0].T.ravel(), p["cov"].ravel()])
    return {
        "likelihood": lambda p, y: model.loglike(vector),
        "smoothing": lambda p, y: model.smooth(vector, return_raw=True).smoothed_marginal_probabilities.T,
    }
