"""The answers by brute force, in NumPy: sum over every path of regimes, with one large Gaussian for each path.

Models are read only through their documented attributes and equations.
"""

import functools
from types import SimpleNamespace

import numpy as np
from scipy import special, stats

import jswitch as js


def at(value, time):
    return np.asarray(value.values)[time] if isinstance(value, js.PerStep) else np.asarray(value)


def entry(model, name, rank, time, *labels):
    """A parameter's value for the last labels of a path."""
    value = at(getattr(model, name), time)
    for label in labels[len(labels) - (value.ndim - rank) :]:
        value = value[label % len(value)]
    return value


def transition(chain, time, inputs):
    """The matrix between (auxiliary state, regime) pairs, for the move into a row."""
    if isinstance(chain, js.MarkovChain):
        return at(chain.transition, time)
    if isinstance(chain, js.InputDrivenChain):
        return special.softmax(at(chain.logits, time) + at(chain.weights, time) @ inputs[time], axis=1)
    shape, moves = (chain.num_auxiliary, chain.num_regimes), at(chain.transition, time)
    if isinstance(chain, js.JointChain):
        return moves.reshape(np.prod(shape), -1)
    matrix = np.zeros(shape * 2)
    for u, j, v, k in np.ndindex(matrix.shape):
        if isinstance(chain, js.AuxiliaryChain):
            matrix[u, j, v, k] = at(chain.auxiliary_transition, time)[u, v] * moves[v, j, k]
        elif u == 0:
            matrix[u, j, v, k] = moves[j, k] * at(chain.duration_probs, time)[k, v]
        else:
            matrix[u, j, v, k] = v == u - 1 and j == k
    return matrix.reshape(np.prod(shape), -1)


def initial(chain, inputs=None):
    if chain.initial is None:
        matrix = transition(chain, 0, inputs)
        return np.linalg.matrix_power((matrix + np.eye(len(matrix))) / 2, 4096)[0]
    if isinstance(chain, js.SemiMarkovChain):
        survival = np.asarray(chain.duration_probs)[:, ::-1].cumsum(1)[:, ::-1]
        return (survival / survival.sum(1, keepdims=True) * np.asarray(chain.initial)[:, None]).T.ravel()
    return np.asarray(chain.initial).ravel()


def paths(first, matrices):
    """Every possible path, and its probability."""
    found = [((state,), weight) for state, weight in enumerate(first) if weight > 0]
    for matrix in matrices:
        found = [((*path, k), weight * p) for path, weight in found for k, p in enumerate(matrix[path[-1]]) if p > 0]
    return np.array([path for path, _ in found]), np.array([weight for _, weight in found])


class Variables:
    """Random vectors as matrices that act on a constant 1 followed by independent standard normals."""

    def __init__(self, capacity):
        self.width, self.used = 1 + capacity, 1

    def constant(self, value):
        return np.outer(value, np.eye(self.width)[0])

    def normal(self, mean, cov):
        variances, directions = np.linalg.eigh(cov)
        result = self.constant(mean)
        result[:, self.used : self.used + len(cov)] = directions * np.sqrt(np.abs(variances))
        self.used += len(cov)
        return result


def conditioned_rows(model, y):
    """How many first rows the model takes as given."""
    if isinstance(model, js.LongMemorySwitching):
        return conditioned_rows(model.observation_model, y)
    if isinstance(model, js.PairwiseChain):
        return int(model.previous_mean is not None or model.dynamics is not None or model.offset.ndim == 3)
    order = getattr(model, "order", 0)
    return next((end for end in range(order, len(y)) if not np.isnan(y[end - order : end]).any()), len(y))


def unroll(model, path, y, inputs, source):
    """x and y at every row, given a path."""
    xs, ys, m, given = [], [], model.state_dim, conditioned_rows(model, y)
    if isinstance(model, js.LongMemorySwitching):
        ys = unroll(model.observation_model, path, y, inputs, source)[1]
    for t in range(len(path)):

        def get(name, rank, t=t):
            return entry(model, name, rank, t, *path[max(t - 1, 0) : t + 1])

        def noisy(cov, offset, weights=None, t=t):
            mean = np.zeros(len(get(cov, 2))) if getattr(model, offset) is None else get(offset, 1)
            if weights and getattr(model, weights) is not None:
                mean = mean + get(weights, 2) @ inputs[t]
            return source.normal(mean, get(cov, 2))

        if isinstance(model, js.ObservedSwitching | js.PairwiseSwitching):
            if t == 0:
                z = noisy("initial_cov", "initial_mean")
            else:
                z = get("dynamics", 2) @ np.vstack([xs[-1], ys[-1]]) + noisy("noise_cov", "offset", "input_weights")
            xs.append(z[:m])
            ys.append(z[m:])
        elif isinstance(model, js.LongMemorySwitching) and t == 0:
            xs.append(noisy("initial_cov", "initial_mean"))
        elif isinstance(model, js.LongMemorySwitching):
            x = noisy("noise_cov", "offset") + get("observation_weights", 2) @ ys[t]
            xs.append(x + sum(w @ past for w, past in zip(lag_weights(model, path[t], t, y), xs[::-1], strict=False)))
        elif isinstance(model, js.SwitchingStateSpace):
            if t == 0:
                xs.append(noisy("initial_cov", "initial_mean"))
            else:
                pushed = noisy("dynamics_cov", "dynamics_offset", "dynamics_input_weights")
                xs.append(get("dynamics", 2) @ xs[-1] + pushed)
            ys.append(get("emission", 2) @ xs[-1] + noisy("emission_cov", "emission_offset", "emission_input_weights"))
        elif t < given:
            ys.append(source.constant(np.nan_to_num(y[t])))
        elif isinstance(model, js.PairwiseChain):
            ys.append(noisy("noise_cov", "offset") + (0 if model.dynamics is None else get("dynamics", 2) @ ys[-1]))
        else:
            new = noisy("noise_cov", "intercept" if model.mean is None else "mean", "input_weights")
            for lag in range(1, model.order + 1):
                level = 0 if model.mean is None else source.constant(entry(model, "mean", 1, t - lag, path[t - lag]))
                new = new + get("coefficients", 3)[lag - 1] @ (ys[t - lag] - level)
            ys.append(new)
    return np.array(xs).reshape(len(path), m, source.width), np.array(ys)


def lag_weights(model, label, time, y):
    if isinstance(model.weights, js.FractionalWeights):
        lags = np.arange(1, (model.weights.memory or time) + 1)[:, None]
        weights = -special.binom(entry(model.weights, "d", 1, time, label), lags) * (-1.0) ** lags
        return weights[..., None] * np.eye(model.state_dim)
    if model.reweight is not None:
        return np.asarray(model.reweight(np.asarray(model.weights), y[time]))[label]
    return entry(model, "weights", 3, time, label)


def given_path(model, path, y, inputs=None, states=None, build=unroll):
    """The log-density of what was seen, and the mean and covariance of each row's (x, y) given it."""
    length, m, d = len(y), model.state_dim, model.state_dim + model.observation_dim
    z = np.concatenate(build(model, path, y, inputs, Variables(length * d)), axis=1)
    values = np.hstack([np.full((length, m), np.nan) if states is None else states, y])
    seen = ~np.isnan(values) & z[..., 1:].any(-1)
    loading, error = z[seen][:, 1:], values[seen] - z[seen][:, 0]
    cov = loading @ loading.T
    back = np.linalg.solve(cov, loading).T
    log_density = -(error @ np.linalg.solve(cov, error) + np.linalg.slogdet(2 * np.pi * cov)[1]) / 2
    left = z[..., 1:] - z[..., 1:] @ back @ loading
    return log_density, z[..., 0] + z[..., 1:] @ (back @ error), left @ left.swapaxes(1, 2)


def moves_of(model, y, inputs):
    """The weights of row 0's states, and the matrix of each move, with whatever they take from y."""
    first, matrices = initial(model.chain, inputs), [transition(model.chain, t, inputs) for t in range(1, len(y))]
    model = getattr(model, "observation_model", model)
    if getattr(model, "previous_mean", None) is None:
        return first, matrices

    def weighted(matrix, value):
        def density(j, k):
            law = entry(model, "previous_mean", 1, 0, j, k), entry(model, "previous_cov", 2, 0, j, k)
            return stats.multivariate_normal.pdf(value, *law)

        return matrix * np.fromfunction(np.vectorize(density), matrix.shape, dtype=int)

    tilted = [weighted(matrix, value) for matrix, value in zip(matrices, y, strict=False)]
    first = first * weighted(transition(model.chain, 0, inputs), y[0]).sum(1)
    return first, [matrix / matrix.sum(1, keepdims=True) for matrix in tilted]


def _mix(weights, means, covs):
    """Over the first axis, for each row."""
    total = weights.sum(0)
    weights = weights / np.where(total > 0, total, 1)
    mean = np.einsum("pt,pti->ti", weights, means)
    gaps = means - mean
    return mean, np.einsum("pt,ptij->tij", weights, covs + gaps[..., :, None] * gaps[..., None, :])


def smooth(model, y, inputs=None, regimes=None, auxiliary=None, states=None, *, moves=moves_of, given=given_path):
    count, m = model.num_regimes, model.state_dim
    found, weights = paths(*moves(model, y, inputs))
    keep = np.ones(len(found), bool)
    for known, values in ((regimes, found % count), (auxiliary, found // count)):
        if known is not None:
            keep &= ((values == known) | (np.asarray(known) == -1)).all(1)
    found, weights = found[keep], weights[keep]
    cached = functools.cache(lambda path: given(model, path, y, inputs, states))
    results = [cached(tuple(path)) for path in found % model._structure.num_labels]
    log_densities, means, covs = map(np.array, zip(*results, strict=True))
    logs = np.log(weights) + log_densities
    probs = special.softmax(logs)
    in_regime = probs[:, None, None] * np.eye(count)[found % count]
    mean, cov = _mix(in_regime.sum(2), means, covs)
    by_regime = [_mix(in_regime[..., k], means[..., :m], covs[..., :m, :m]) for k in range(count)]
    return SimpleNamespace(
        log_likelihood=special.logsumexp(logs),
        regime_probs=in_regime.sum(0),
        auxiliary_probs=np.einsum("p,ptu->tu", probs, np.eye(model.chain.num_auxiliary)[found // count]),
        mean=mean[:, :m],
        cov=cov[:, :m, :m],
        regime_mean=np.stack([law[0] for law in by_regime], 1),
        regime_cov=np.stack([law[1] for law in by_regime], 1),
        observation_mean=mean[:, m:],
        observation_cov=cov[:, m:, m:],
        best_path=found[logs.argmax()] % count,
    )


ROWS = "regime_probs auxiliary_probs mean cov regime_mean regime_cov observation_mean observation_cov".split()  # noqa: SIM905


def _last_rows(results):
    return SimpleNamespace(**{name: np.array([getattr(result, name)[-1] for result in results]) for name in ROWS})


def _prefix(data, end):
    return {name: value if callable(value) else np.array(value[:end]) for name, value in data.items()}


def filter(model, y, **data):
    prefixes = [smooth(model, y[:end], **_prefix(data, end)) for end in range(1, len(y) + 1)]
    result = _last_rows(prefixes)
    result.log_likelihood = prefixes[-1].log_likelihood
    result.step_log_likelihoods = np.diff([prefix.log_likelihood for prefix in prefixes], prepend=0)
    return result


def forecast(model, y, horizon, future_inputs=None, **data):
    ahead = {
        "inputs": future_inputs,
        "regimes": np.full(horizon, -1),
        "auxiliary": np.full(horizon, -1),
        "states": np.full((horizon, model.state_dim), np.nan),
    }
    longer = {name: np.concatenate([value, ahead[name]]) for name, value in data.items()}
    result = smooth(model, np.vstack([y, np.full((horizon, y.shape[1]), np.nan)]), **longer)
    return SimpleNamespace(**{name: getattr(result, name)[len(y) :] for name in ROWS})


def predict(model, y, first=0, **data):
    """The predictions of the rows from `first` on."""
    blank = np.full((1, y.shape[1]), np.nan)
    return _last_rows([smooth(model, np.vstack([y[:t], blank]), **_prefix(data, t + 1)) for t in range(first, len(y))])


def forward_backward(log_first, log_weights):
    """The textbook passes, for series too long to enumerate: step log-likelihoods, filtered and smoothed rows."""
    forward, backward, add = [log_first], [np.zeros_like(log_first)], np.logaddexp.reduce
    steps = [add(log_first)]
    for weights in log_weights:
        forward.append(add((forward[-1] - steps[-1])[:, None] + weights, axis=0))
        steps.append(add(forward[-1]))
    for weights, step in zip(log_weights[::-1], steps[:0:-1], strict=True):
        backward.append(add(weights - step + backward[-1], axis=1))
    return np.array(steps), special.softmax(forward, 1), special.softmax(np.add(forward, backward[::-1]), 1)


def assert_matches(result, expected, tolerance=1e-9, rows=slice(None)):
    """Compare every field that the two share, except a regime's moments where it has no probability."""
    names = [name for name in ("log_likelihood", "step_log_likelihoods", *ROWS) if hasattr(expected, name)]
    names = [name for name in names if getattr(result, name, None) is not None]
    assert names
    for name in names:
        actual, wanted = np.asarray(getattr(result, name)), np.asarray(getattr(expected, name))
        actual = actual[rows] if actual.ndim else actual
        assert actual.shape == wanted.shape, name
        if name in ("regime_mean", "regime_cov"):
            possible = np.asarray(expected.regime_probs) > 1e-30
            actual, wanted = actual[possible], wanted[possible]
        np.testing.assert_allclose(actual, wanted, rtol=tolerance, atol=tolerance, equal_nan=False, err_msg=name)


def by_densities(chain, logs, inputs=None):
    """The log-likelihood and the smoothed regimes, from each row's log-density in each regime."""
    found, weights = paths(initial(chain, inputs), [transition(chain, t, inputs) for t in range(1, len(logs))])
    regimes = found % chain.num_regimes
    weights = weights * np.exp(np.asarray(logs)[np.arange(len(logs)), regimes].sum(1))
    return np.log(weights.sum()), np.tensordot(weights / weights.sum(), np.eye(chain.num_regimes)[regimes], 1)
