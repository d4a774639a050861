"""The textbook formulas, written plainly, as yardsticks."""

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import logsumexp
from jax.scipy.stats import multivariate_normal


def over_pairs(function):
    """Map over the regime that is left (first argument) and the one that is entered (second)."""
    return jax.vmap(jax.vmap(function, (None, 0)), (0, None))


def switching_scan(log_transition, first, pair_step, rows):
    """A filter that takes a step for each pair of regimes and merges by moments. Returns the state's means."""

    def step(carry, row):
        log_probs, means, covs = carry
        log_density, means, covs = over_pairs(lambda law, k: pair_step(*law, k, row))(
            (means, covs), jnp.arange(len(means))
        )
        joint = log_probs[:, None] + log_transition + log_density
        arriving = logsumexp(joint, 0)
        weights = jnp.exp(joint - arriving)
        mean = jnp.einsum("jk,jka->ka", weights, means)
        gaps = means - mean
        cov = jnp.einsum("jk,jkab->kab", weights, covs + gaps[..., None] * gaps[..., None, :])
        log_probs = arriving - logsumexp(arriving)
        return (log_probs, mean, cov), jnp.exp(log_probs) @ mean

    return jax.lax.scan(step, first, rows)[1]


def condition(mean, cov, y):
    m = len(mean) - len(y)
    gain = jnp.linalg.solve(cov[m:, m:], cov[m:, :m]).T
    density = multivariate_normal.logpdf(y, mean[m:], cov[m:, m:])
    return density, mean[:m] + gain @ (y - mean[m:]), cov[:m, :m] - gain @ cov[m:, :m]


def observed_filter(model, y):
    m = model.state_dim

    def pair_step(mean, cov, k, rows):
        dynamics = model.dynamics[k]
        predicted = dynamics @ jnp.concatenate([mean, rows[0]]) + model.offset[k]
        density, mean, noise_cov = condition(predicted, model.noise_cov[k], rows[1])
        return density, mean, dynamics[:m, :m] @ cov @ dynamics[:m, :m].T + noise_cov

    density, *law = jax.vmap(condition, (0, 0, None))(model.initial_mean, model.initial_cov, y[0])
    first = jax.nn.log_softmax(jnp.log(model.chain.initial) + density), *law
    return switching_scan(jnp.log(model.chain.transition), first, pair_step, (y[:-1], y[1:]))


def kim_filter(model, y):
    def observe(mean, cov, k, y):
        emission = model.emission[k]
        innovation_cov = emission @ cov @ emission.T + model.emission_cov
        gain = jnp.linalg.solve(innovation_cov, emission @ cov).T
        density = multivariate_normal.logpdf(y, emission @ mean, innovation_cov)
        return density, mean + gain @ (y - emission @ mean), cov - gain @ emission @ cov

    def pair_step(mean, cov, k, y):
        dynamics = model.dynamics[k]
        return observe(dynamics @ mean, dynamics @ cov @ dynamics.T + model.dynamics_cov[k], k, y)

    density, *law = jax.vmap(lambda k: observe(model.initial_mean, model.initial_cov, k, y[0]))(
        jnp.arange(model.num_regimes)
    )
    first = jax.nn.log_softmax(jnp.log(model.chain.initial) + density), *law
    return switching_scan(jnp.log(model.chain.transition), first, pair_step, y[1:])


def pairwise_chain_iteration(y, pair_probs, means, covs):
    """One iteration of Double-EM's first stage, in NumPy, for scalar y."""
    from scipy.stats import multivariate_normal, norm

    pairs, count = np.stack([y[:-1], y[1:]], 1), len(pair_probs)
    joint = np.array(
        [[multivariate_normal(means[j, k], covs[j, k]).pdf(pairs) for k in range(count)] for j in range(count)]
    )
    margins = (pair_probs * norm.pdf(y[:-1, None, None], means[..., 0], np.sqrt(covs[..., 0, 0]))).sum(2)
    kernels = pair_probs * joint.transpose(2, 0, 1) / margins[..., None]
    forward, backward = [margins[0] / margins[0].sum()], [np.ones(count)]
    for kernel, reverse in zip(kernels, kernels[::-1], strict=True):
        forward.append((ahead := forward[-1] @ kernel) / ahead.sum())
        backward.append((behind := reverse @ backward[-1]) / behind.sum())
    weights = np.array(forward)[:-1, :, None] * kernels * np.array(backward)[-2::-1, None]
    weights /= weights.sum((1, 2), keepdims=True)
    means = np.einsum("tjk,ta->jka", weights, pairs) / weights.sum(0)[..., None]
    gaps = pairs[:, None, None] - means
    return (
        weights.mean(0),
        means,
        np.einsum("tjk,tjka,tjkb->jkab", weights, gaps, gaps) / weights.sum(0)[..., None, None],
    )


def switching_em_iteration(y, regimes, dynamics, noise_cov, initial_cov, m):
    """One iteration of Double-EM's second stage, in NumPy, on centred data."""
    gain = initial_cov[:m, m:] @ np.linalg.inv(initial_cov[m:, m:])
    mean, cov, records = gain @ y[0], initial_cov[:m, :m] - gain @ initial_cov[m:, :m], []
    for t in range(1, len(y)):
        f, q = dynamics[regimes[t - 1], regimes[t]], noise_cov[regimes[t - 1], regimes[t]]
        innovation_cov = q[m:, m:] + f[m:, :m] @ cov @ f[m:, :m].T
        gain = cov @ f[m:, :m].T @ np.linalg.inv(innovation_cov)
        before = mean + gain @ (y[t] - f[m:, :m] @ mean - f[m:, m:] @ y[t - 1])
        before_cov = cov - gain @ innovation_cov @ gain.T
        slope = q[:m, m:] @ np.linalg.inv(q[m:, m:])
        moved = f[:m] - slope @ f[m:]
        mean = moved @ np.concatenate([before, y[t - 1]]) + slope @ y[t]
        cov = q[:m, :m] - slope @ q[m:, :m] + moved[:, :m] @ before_cov @ moved[:, :m].T
        records.append((before, before_cov, before_cov @ moved[:, :m].T @ np.linalg.inv(cov), mean, cov))
    d = dynamics.shape[-1]
    sums, counts = np.zeros((*dynamics.shape[:2], 2 * d, 2 * d)), np.zeros(dynamics.shape[:2])
    for t in range(len(y) - 1, 0, -1):
        before, before_cov, gain, filtered, filtered_cov = records[t - 1]
        before, before_cov = before + gain @ (mean - filtered), before_cov + gain @ (cov - filtered_cov) @ gain.T
        both = np.concatenate([mean, y[t], before, y[t - 1]])
        square = np.outer(both, both)
        square[:m, :m] += cov
        square[d : d + m, d : d + m] += before_cov
        square[d : d + m, :m] += gain @ cov
        square[:m, d : d + m] += cov @ gain.T
        sums[regimes[t - 1], regimes[t]] += square
        counts[regimes[t - 1], regimes[t]] += 1
        mean, cov = before, before_cov
    dynamics = sums[..., :d, d:] @ np.linalg.inv(sums[..., d:, d:])
    return dynamics, (sums[..., :d, :d] - dynamics @ sums[..., d:, :d]) / counts[..., None, None]
