"""The regimes of a state that is roughly known: the best of many autoregressive hidden Markov models.

They are fitted side by side in NumPy, on short pieces of the rows. That compiles nothing, and all of them together
cost about as much as a few iterations on a hidden state.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jswitch.models.starts.labellings import by_noise, standardize

_ROWS_OF_A_PIECE, _MOST_ROWS = 50, 20_000
# Each round takes so many iterations. The best runs go on, and variations of them replace the others.
_RUNS, _KEPT, _ROUNDS, _ITERATIONS = 16, 4, 4, 10
# Every regime also has this many rows' worth of all the data, so that none can collapse.
_PRIOR_ROWS = 1.0
_STAY = 0.95


class _Runs(NamedTuple):
    """A quadratic form in `(x[t], x[t-1], 1)` for each regime's log-density, and the chain's moves."""

    forms: Float[np.ndarray, "runs K v*v"]
    transition: Float[np.ndarray, "runs K K"]


def by_dynamics(
    x: Float[np.ndarray, "rows m"], past_x: Float[np.ndarray, "rows m"], count: int
) -> Int[np.ndarray, " rows"]:
    """A regime for each row, in increasing order of their noise."""
    size, generator = x.shape[1], np.random.default_rng(0)
    values = np.concatenate([standardize(x - past_x), standardize(past_x), np.ones((len(x), 1))], 1)
    pieces = _pieces(values)
    sample = pieces[:: pieces[..., 0].size // _MOST_ROWS + 1]
    rows = sample.reshape(-1, values.shape[1])
    squares = _squares(sample)
    labels = np.stack([_guess(rows, size, count, number, generator) for number in range(_RUNS)])
    for _ in range(_ROUNDS):
        probs = np.eye(count)[labels].reshape(_RUNS, *sample.shape[:2], count)
        transition = np.broadcast_to(_STAY * np.eye(count) + (1 - _STAY) / count, (_RUNS, count, count))
        for _ in range(_ITERATIONS):
            runs = _Runs(_forms(probs, squares, size), transition)
            heights, probs, transition = _expect(runs, squares)
        order = np.argsort(-heights)
        kept = probs[order[:_KEPT]].reshape(_KEPT, -1, count)
        varied = [_varied(kept[number % _KEPT], rows, size, generator) for number in range(_RUNS - _KEPT)]
        labels = np.concatenate([kept.argmax(-1), varied])
    best = _Runs(*(part[order[:1]] for part in runs))
    chunks = np.array_split(pieces, -(-len(pieces) // len(sample)))
    labels = np.concatenate([_expect(best, _squares(chunk))[1].argmax(-1).ravel() for chunk in chunks])[: len(x)]
    side = values.shape[1]
    noises = -np.linalg.slogdet(best.forms[0].reshape(count, side, side)[:, :size, :size])[1]
    return np.argsort(np.argsort(noises))[labels]


def _pieces(values: np.ndarray) -> Float[np.ndarray, "pieces steps v"]:
    """The last is filled up with rows of zeros, which weigh nothing."""
    steps = min(_ROWS_OF_A_PIECE, len(values))
    return np.pad(values, ((0, -len(values) % steps), (0, 0))).reshape(-1, steps, values.shape[1])


def _squares(values: np.ndarray) -> np.ndarray:
    return (values[..., :, None] * values[..., None, :]).reshape(*values.shape[:-1], -1)


def _forms(probs: Float[np.ndarray, "runs pieces steps K"], squares: np.ndarray, size: int) -> np.ndarray:
    """The M-step: a regression for each regime."""
    side, flat = 2 * size + 1, squares.reshape(-1, squares.shape[-1])
    sums = probs.reshape(len(probs), len(flat), -1).mT @ flat + _PRIOR_ROWS * flat.mean(0)
    sums = sums.reshape(*sums.shape[:2], side, side)
    # The precision of the first coordinates given the others, by the inverse of all the second moments.
    inverse = np.linalg.inv(sums / sums[..., -1:, -1:] + 1e-9 * np.eye(side))[..., :size, :]
    forms = -inverse.mT @ np.linalg.solve(inverse[..., :size], inverse) / 2
    forms[..., -1, -1] += np.linalg.slogdet(inverse[..., :size])[1] / 2
    return forms.reshape(*forms.shape[:2], -1)


def _expect(runs: _Runs, squares: Float[np.ndarray, "pieces steps v*v"]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each run's log-likelihood, its smoothed probabilities, and its next transition matrix."""
    logs = squares.swapaxes(0, 1)[:, None] @ runs.forms.mT
    tops = logs.max(-1, keepdims=True)
    densities, count = np.exp(logs - tops), logs.shape[-1]
    filtered, totals, probs = np.empty_like(densities), np.empty_like(tops), 1 / count
    for step, own in enumerate(densities):
        totals[step] = (probs := probs * own).sum(-1, keepdims=True)
        filtered[step] = probs / totals[step]
        probs = filtered[step] @ runs.transition
    later, moves = np.ones_like(densities), np.zeros_like(runs.transition)
    for step in range(len(densities) - 1, 0, -1):
        gains = later[step] * densities[step] / totals[step]
        later[step - 1] = gains @ runs.transition.mT
        moves += filtered[step - 1].mT @ gains
    moves = moves * runs.transition + _PRIOR_ROWS / count
    heights = (tops + np.log(totals)).sum((0, 2, 3))
    return heights, np.moveaxis(filtered * later, 0, 2), moves / moves.sum(-1, keepdims=True)


def _guess(rows: np.ndarray, size: int, count: int, number: int, generator: np.random.Generator) -> np.ndarray:
    """By the size of the steps; in runs at random; or by nearness to a few rows, in place, in velocity or in both."""
    if not number:
        return by_noise(rows[:, :size], count)
    if number % 2:
        return generator.integers(count, size=len(rows))[np.cumsum(generator.random(len(rows)) > _STAY) % len(rows)]
    points = rows[:, [slice(size), slice(size, -1), slice(-1)][number % 3]]
    return ((points[:, None] - generator.choice(points, count)) ** 2).sum(-1).argmin(1)


def _varied(
    probs: Float[np.ndarray, "rows K"], rows: np.ndarray, size: int, generator: np.random.Generator
) -> np.ndarray:
    """One regime is merged into the others, and takes half of another's rows."""
    freed, split = generator.choice(probs.shape[1], 2, replace=False)
    labels = np.where(np.arange(probs.shape[1]) == freed, -1, probs).argmax(1)
    if generator.random() < 0.5:
        scores = rows @ generator.standard_normal(rows.shape[1])
    else:
        scores = generator.random(len(rows))[np.cumsum(np.diff(labels, prepend=labels[0]) != 0)]
    among = labels == split
    return np.where(among & (scores > np.median(scores[among] if among.any() else 0)), freed, labels)
