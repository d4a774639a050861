"""Random segmentations of the data: guesses at the regime of every row, of several kinds."""

import functools
import itertools
from collections.abc import Iterator

import numpy as np
from jaxtyping import Bool, Float, Int

from jswitch.models.base import Model
from jswitch.models.starts import labellings
from jswitch.models.starts.labellings import local_mean, standardize
from jswitch.series.reading import Series

Labels = Int[np.ndarray, " rows"]
Hints = Int[np.ndarray, "... time"]


def guesses(model: Model, series: Series, generator: np.random.Generator) -> Iterator[Hints]:
    """Runs that the chain allows, and cuts of the level, the noise and the changes. Padding gets no guess."""
    moves, first = model.chain._support()
    count, real = model.num_regimes, np.asarray(series.real_rows)
    lengths = real.sum(-1).ravel()

    def runs(turn: int) -> Labels:
        # A chain that cannot come back has few visits, and otherwise their length is anything from two rows up.
        longest = max(lengths.max() / count, 2)
        typical = (
            longest
            if not (moves & ~np.eye(count, dtype=bool)).any(1).all()
            else 2 * (longest / 2) ** generator.random()
        )
        return np.concatenate([_runs(length, typical, moves, first, generator) for length in lengths])

    if series.sharding is not None:
        kinds = [runs]
    else:
        values, allowed = _values(model, series), functools.partial(_renumbered, moves=moves, first=first)

        def cut(scores: np.ndarray, turn: int) -> Labels:
            return allowed(_cut(scores, count, turn, generator))

        def by_level(turn: int) -> Labels:
            return cut(
                local_mean(values @ generator.standard_normal(values.shape[1]), generator.choice([1, 1, 7])), turn
            )

        def by_noise(turn: int) -> Labels:
            steps = abs(np.diff(values, axis=0, prepend=values[:1])) @ generator.dirichlet(np.ones(values.shape[1]))
            return cut(local_mean(steps, generator.choice([5, 13, 41])), turn)

        def by_turn(turn: int) -> Labels:
            """Rises against falls, or rows that go on against rows that turn back."""
            steps = np.diff(values @ generator.standard_normal(values.shape[1]), prepend=0)
            return cut(steps if turn % 2 else local_mean(steps * np.roll(steps, 1), 5), turn)

        def by_spread(turn: int) -> Labels:
            """Tight clusters, and one wide regime for the rows that are far from all of them."""
            labels = clusters()
            centres = np.array([np.median(values[labels == k], 0) for k in range(count - 1)])
            distances = np.linalg.norm(values - centres[labels], axis=1)
            return allowed(
                np.where(distances > np.quantile(distances, generator.uniform(0.6, 0.95)), count - 1, labels)
            )

        clusters = functools.cache(lambda: labellings.by_level(values, count - 1))
        kinds = [by_level, runs, by_noise, by_spread, runs, by_turn, by_level, runs, by_noise]
    for turn in itertools.count():
        for kind in kinds:
            yield _as_hints(kind(turn), real)


def neighbours(model: Model, series: Series, found: Hints, generator: np.random.Generator) -> Iterator[Hints]:
    """Guesses near the regimes that were found: one is merged into another, and takes a new share of the rows."""
    count, real, values = model.num_regimes, np.asarray(series.real_rows), _values(model, series)
    for turn in itertools.count():
        freed, kept = generator.choice(count, 2, replace=False)
        labels = np.where(found[real] == freed, kept, found[real])
        centres = np.array([values[labels == k].sum(0) / max((labels == k).sum(), 1) for k in range(count)])
        errors = values - centres[labels]
        spread, level = np.linalg.norm(errors, axis=1), errors @ generator.standard_normal(values.shape[1])
        nearness = -abs(np.arange(len(labels)) - generator.integers(len(labels)))
        scores = (spread, level, nearness, local_mean(level, 7), local_mean(spread, 7))[turn % 5]
        # The share is of one regime, or of all of them.
        among = (labels == generator.choice(labels)) | (generator.random() < 0.3)
        labels[among & (scores > np.quantile(scores[among], generator.uniform(0.5, 0.9)))] = freed
        yield _as_hints(_renumbered(labels, *model.chain._support()), real)


def _values(model: Model, series: Series) -> Float[np.ndarray, "rows n"]:
    y, *states = (
        np.asarray(values)[np.asarray(series.real_rows)] for values in (series.y, series.states) if values is not None
    )
    return np.nan_to_num(standardize(np.concatenate([model._features(y), *states], -1)))


def _as_hints(labels: Labels, real: Bool[np.ndarray, "... time"]) -> Hints:
    hints = np.full(real.shape, -1, np.int32)
    hints[real] = labels
    return hints


def _runs(
    length: int,
    typical: float,
    moves: Bool[np.ndarray, "K K"],
    first: Bool[np.ndarray, " K"],
    generator: np.random.Generator,
) -> Labels:
    ends = np.sort(generator.integers(1, max(length, 2), max(round(length / typical) - 1, 1)))
    others = [np.flatnonzero(row) for row in moves & ~np.eye(len(moves), dtype=bool)]
    visits = [generator.choice(np.flatnonzero(first))]
    for draw in generator.random(len(ends)):
        choices = others[visits[-1]]
        visits.append(choices[int(draw * len(choices))] if len(choices) else visits[-1])
    return np.repeat(visits, np.diff([0, *ends, length]))


def _cut(scores: Float[np.ndarray, " rows"], count: int, turn: int, generator: np.random.Generator) -> Labels:
    """Groups of random sizes by increasing score. A rare regime lies in a tail, so some groups are small."""
    shares = 0.04 / count + generator.dirichlet(np.full(count, 0.6 if turn % 2 else 2.0))
    return np.searchsorted(np.quantile(scores, np.cumsum(shares)[:-1] / shares.sum()), scores)


def _renumbered(labels: Labels, moves: Bool[np.ndarray, "K K"], first: Bool[np.ndarray, " K"]) -> Labels:
    """The numbering that suits a chain with zeros: by when the groups come, or as they are, whichever breaks fewer."""
    if moves.all() and first.all():
        return labels
    times = np.bincount(labels, np.arange(len(labels)), len(moves)) / np.maximum(
        np.bincount(labels, None, len(moves)), 1
    )
    by_time = np.argsort(np.argsort(times))[labels]
    if not np.tril(moves, -1).any():
        return by_time
    options = by_time, labels, len(moves) - 1 - by_time
    return min(options, key=lambda option: (~moves[option[:-1], option[1:]]).sum() + (not first[option[0]]))
