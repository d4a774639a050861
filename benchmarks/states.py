"""Filters that carry a state, beside filterpy and beside plain scans of the same formulas."""

import jax
import numpy as np
from filterpy.kalman import IMMEstimator, KalmanFilter

import jswitch as js
from benchmarks import plain
from benchmarks.timing import agree, once, race, row


def chain(count):
    return js.MarkovChain(0.8 * np.eye(count) + 0.2 / count, np.full(count, 1 / count))


def stable(rng, count, size):
    return 0.9 * np.linalg.qr(rng.standard_normal((count, size, size)))[0]


def classical(count, m, q):
    rng = np.random.default_rng(0)
    return js.SwitchingStateSpace(
        chain(count),
        dynamics=stable(rng, count, m),
        dynamics_cov=np.arange(1, count + 1)[:, None, None] * np.eye(m),
        emission=rng.standard_normal((count, q, m)),
        emission_cov=np.eye(q),
        initial_mean=np.zeros(m),
        initial_cov=np.eye(m),
    )


def observed(count, m, q):
    rng, d = np.random.default_rng(0), m + q
    dynamics, roots = stable(rng, count, d), rng.standard_normal((count, d, 2 * d))
    dynamics[:, m:, :m] = 0
    covs, offsets = roots @ roots.mT / d, rng.standard_normal((count, d))
    laws = {"offset": offsets, "noise_cov": covs, "initial_mean": offsets, "initial_cov": covs}
    return js.ObservedSwitching(chain(count), dynamics=dynamics, **laws, state_dim=m)


@jax.jit
def means(model, y):
    return js.filter(model, y).mean


def beside_plain_scan(work, model, y, reference, least=3):
    reference = jax.jit(reference)
    times, (ours, theirs) = race(lambda: means(model, y), lambda: reference(model, y), least=least)
    agree(ours[1:], theirs, 1e-6)
    return row(work, "a plain `jnp.linalg` scan", *times)


def filterpy_means(model, y):
    filters = [KalmanFilter(model.state_dim, model.observation_dim) for _ in range(model.num_regimes)]
    for k, one in enumerate(filters):
        one.F, one.Q, one.H = (np.asarray(a[k]) for a in (model.dynamics, model.dynamics_cov, model.emission))
    estimator = IMMEstimator(filters, np.array(model.chain.initial), np.array(model.chain.transition))
    found = []
    for t, measurement in enumerate(y):
        if t:
            estimator.predict()
        estimator.update(measurement)
        found.append(estimator.x[:, 0].copy())
    return np.array(found)


def collapse(count, m, q):
    model, work = classical(count, m, q), f"`Collapse` filter, K = {count}, m = {m}, q = {q}"
    y = js.sample(model, jax.random.key(0), 20_000).observations
    result = beside_plain_scan(work, model, y, plain.kim_filter)
    yield result
    time, theirs = once(lambda: filterpy_means(model, np.asarray(y)))
    agree(js.filter(model, y, method=js.IMM()).mean, theirs, 1e-6)
    yield row(work, "filterpy's IMM", result["ours"], time)


def run():
    rows = []
    for m, q in ((1, 1), (4, 2)):
        model = observed(2, m, q)
        y = js.sample(model, jax.random.key(0), 100_000).observations
        rows.append(beside_plain_scan(f"Exact filter, K = 2, m = {m}, q = {q}", model, y, plain.observed_filter))
    rows += [*collapse(2, 1, 1), *collapse(3, 4, 2)]
    model = classical(2, 20, 50)
    y = js.sample(model, jax.random.key(0), 2000).observations
    work = "`Collapse` filter, K = 2, m = 20, q = 50, 2,000 steps"
    return [*rows, beside_plain_scan(work, model, y, plain.kim_filter, least=6)]
