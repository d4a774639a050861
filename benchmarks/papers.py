"""The models of the papers' experiments."""

import numpy as np

import jswitch as js

# Table I of the Double-EM paper: b, e by arriving regime, and d by pair.
_CASES = {
    1: ([0.0, 0.2], [0.4, 0.1], [[0.30, 0.30], [0.39, 0.47]]),
    2: ([0.1, 0.3], [0.5, 0.2], [[0.35, 0.39], [0.42, 0.54]]),
    3: ([0.2, 0.4], [0.6, 0.3], [[0.39, 0.47], [0.45, 0.61]]),
    4: ([0.3, 0.5], [0.7, 0.4], [[0.42, 0.54], [0.48, 0.68]]),
    5: ([0.4, 0.6], [0.8, 0.5], [[0.45, 0.61], [0.49, 0.73]]),
}


def matrices(*entries):
    """A stack of 2 x 2 matrices from the stacks of their four entries."""
    entries = np.broadcast_arrays(*entries)
    return np.stack(entries, -1).reshape(*entries[0].shape, 2, 2)


def double_em_model(case, level=0.0, coupling=None):
    """With `coupling`, d is changed so that the block of dynamics from x to y equals it."""
    b, e, d = map(np.array, _CASES[case])
    a, c = np.array([0.1, 0.5]), np.array([0.5, 0.9])
    if coupling is not None:
        d = coupling * (1 - b[:, None] ** 2) + b[:, None] * c
    pair_probs = 0.05 + 0.4 * np.eye(2)
    means = np.outer([1, -1], [0, level])
    return js.PairwiseSwitching.from_moments(pair_probs, means, matrices(1, b, b, 1), matrices(a, d, e, c), state_dim=1)


def double_em_start(swapped=False):
    by_arrival = matrices([-0.5, 0.5], [1.0, 0.1], 0.2, 0.5)[:: -1 if swapped else 1]
    return js.PairwiseSwitching(
        js.MarkovChain(np.full((2, 2), 0.5)),
        dynamics=np.stack([by_arrival, by_arrival]),
        noise_cov=np.broadcast_to(np.eye(2) / 2, (2, 2, 2, 2)),
        initial_mean=np.zeros(2),
        initial_cov=np.eye(2),
        state_dim=1,
    )
