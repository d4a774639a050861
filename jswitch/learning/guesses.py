"""Random segmentations of the data: guesses at the regime of every row, afresh or near a maximum that was found."""

import functools
import itertools
from collections.abc import Iterator

import numpy as np
from jaxtyping import Float, Int, Shaped

from jswitch.learning.evaluators import Hints
from jswitch.learning.freedom.holds import Hold
from jswitch.learning.freedom.parameter_map import ParameterMap
from jswitch.learning.surface import RegimeProbs
from jswitch.models.starts.labellings import cheapest_order, local_mean, standardize
from jswitch.models.starts.regressions import regress
from jswitch.series.arrays import Numbers
from jswitch.series.data import Series
from jswitch.series.packing import Packing

Labels = Int[np.ndarray, " rows"]
Scores = Float[np.ndarray, " rows"]
Probs = Float[np.ndarray, "rows K"]
# For a chain with forbidden moves, every numbering of up to this many regimes is tried.
_MOST_TO_PERMUTE = 6
_TINY = 1e-30  # a probability whose logarithm is finite in float32
# In rows: the widths over which a level, and the size of the noise, are averaged before they are cut into groups.
_LEVEL_WIDTHS, _SIZE_WIDTHS = (1, 1, 5, 13), (1, 5, 13, 41, 121)


class Guesser:
    """Makes guesses for one fit. They depend on neither the units of the data nor the order of its columns."""

    def __init__(self, space: ParameterMap, series: Series, start: RegimeProbs, generator: np.random.Generator) -> None:
        """`start` has the regimes' probabilities under the start, whose numbering the guesses follow."""
        self._model, self._series, self._start, self._generator = space._model, series, start, generator
        self._count, self._packing = self._model.num_regimes, Packing(series)
        self._real, (_, self._times) = np.asarray(self._packing.is_real), self._packing.sources
        self._moves, self._first = self._model.chain._support()
        self._is_symmetric = _is_symmetric(space)
        self._is_one_way = self._count > 1 and not np.tril(self._moves, -1).any()
        changes = [self._merge_and_split, self._reassign, self._repaint]
        changes += [self._merge_and_split, self._resize, self._blur]
        if self._is_one_way:
            changes = [self._move_a_break, self._merge_and_split, self._move_a_break, self._resize]
        self._changes = itertools.cycle(changes)

    def afresh(self) -> Iterator[Hints]:
        """Guesses of each kind in turn, without end. Data that is spread over devices is not read."""
        kinds = [self._runs]
        if self._series.sharding is None:
            kinds = [self._runs, self._by_clusters, self._by_size, self._by_level, self._by_clusters, self._by_size]
            kinds += [self._runs, self._by_window, self._by_surprise, self._by_clusters, self._by_size, self._at_random]
        return (self._as_hints(kind()) for kind in itertools.cycle(kinds))

    def near(self, probs: RegimeProbs) -> Hints:
        """A change to the regimes of a maximum, of another kind at each call."""
        return self._as_hints(next(self._changes)(np.asarray(probs)[self._real]))

    def between(self, probs: RegimeProbs, other: RegimeProbs) -> Hints:
        """Each stretch of rows on which two maxima disagree follows one of them."""
        count, (first, second) = self._count, (np.asarray(own)[self._real].argmax(1) for own in (probs, other))
        overlaps = np.bincount(second * count + first, None, count**2).reshape(count, count)
        second = cheapest_order(-overlaps)[second]
        stretches = np.cumsum(np.diff(first * count + second, prepend=-1) != 0)
        return self._as_hints(np.where(self._generator.random(stretches[-1] + 1)[stretches] < 0.5, first, second))

    def as_labelled(self, probs: RegimeProbs) -> Hints | None:
        """Regimes that were found without the known labels, renumbered to suit those; `None` if they suit already."""
        assert self._series.regimes is not None
        probs, known = np.asarray(probs)[self._real], self._rows(self._series.regimes)
        surprises = -np.log(probs[known >= 0] + _TINY)
        costs = surprises.T @ np.eye(self._count)[known[known >= 0]]
        numbers = cheapest_order(costs)
        if costs[np.arange(self._count), numbers].sum() >= np.trace(costs):
            return None
        return self._as_hints(probs.argmax(1), numbers)

    # The data, as the guesses read it.

    def _rows(self, values: Numbers) -> Shaped[np.ndarray, "rows ..."]:
        return np.asarray(self._packing.pack(values, 0))[self._real]

    @functools.cached_property
    def _levels(self) -> Float[np.ndarray, "rows n"]:
        y, *states = (self._rows(a) for a in (self._series.y, self._series.states) if a is not None)
        values = np.nan_to_num(standardize(np.concatenate([self._model._fit_hints.features(y), *states], -1)))
        return values[:, np.argsort(abs(np.diff(values, axis=0)).sum(0))]

    @functools.cached_property
    def _surprises(self) -> Float[np.ndarray, "rows n"]:
        """What a regression on the model's own lags and inputs leaves, whitened."""
        order = self._model._structure.conditioned_rows or int(self._model.state_dim > 0)
        known = [np.roll(self._levels, lag, 0) for lag in range(1, order + 1)]
        known += [] if self._series.inputs is None else [self._rows(self._series.inputs).astype(float)]
        counts = (self._times >= order)[:, None]
        return _whitened(counts * regress(self._levels, known, 1.0 * counts).residuals[0])

    def _along_a_direction(self, values: Float[np.ndarray, "rows n"]) -> Scores:
        return values @ self._generator.standard_normal(values.shape[1])

    def _averaged(self, scores: Scores, widths: tuple[int, ...]) -> Scores:
        return local_mean(scores, self._generator.choice(widths))

    def _cut(self, scores: Scores) -> Labels:
        """Groups of random sizes by increasing score. A rare regime lies in a tail, so some groups are small."""
        evenness = self._generator.choice([0.6, 2.0])
        shares = 0.04 / self._count + self._generator.dirichlet(np.full(self._count, evenness))
        return np.searchsorted(np.quantile(scores, np.cumsum(shares)[:-1] / shares.sum()), scores)

    def _window(self, shortest: float, longest: float) -> slice:
        """A stretch of rows, whose share of them all lies between these two."""
        rows = len(self._times)
        half = max(round(rows * shortest * (longest / shortest) ** self._generator.random() / 2), 1)
        middle = self._generator.integers(rows)
        return slice(max(middle - half, 0), middle + half)

    # Fresh guesses.

    def _by_level(self) -> Labels:
        return self._cut(self._averaged(self._along_a_direction(self._levels), _LEVEL_WIDTHS))

    def _by_surprise(self) -> Labels:
        return self._cut(self._averaged(self._along_a_direction(self._surprises), _LEVEL_WIDTHS))

    def _by_size(self) -> Labels:
        """By the size of the noise: in all directions, or in one."""
        is_whole = self._generator.random() < 1 / 3
        sizes = np.linalg.norm(self._surprises, axis=1) if is_whole else abs(self._along_a_direction(self._surprises))
        return self._cut(self._averaged(sizes, _SIZE_WIDTHS))

    def _by_clusters(self) -> Labels:
        """Each row joins the nearest of a few rows that are drawn far apart, as k-means++ starts."""
        points = self._levels if self._generator.random() < 0.5 else _whitened(self._levels)
        width = self._generator.choice(_LEVEL_WIDTHS)
        points = np.stack([local_mean(column, width) for column in points.T], 1)
        labels, nearest = np.zeros(len(points), int), np.full(len(points), np.inf)
        for regime in range(self._count):
            odds = np.minimum(nearest, np.quantile(nearest, 0.9)) + 1e-12 if regime else np.ones(len(points))
            distances = ((points - points[self._generator.choice(len(points), p=odds / odds.sum())]) ** 2).sum(1)
            labels[distances < nearest], nearest = regime, np.minimum(nearest, distances)
        return labels

    def _by_window(self) -> Labels:
        """One episode has a regime to itself."""
        labels = self._by_size() % (self._count - 1)
        labels[self._window(0.06, 0.4)] = self._count - 1
        return labels

    def _at_random(self) -> Labels:
        """Regimes that are nearly alike, which then part in whatever way the data pulls hardest."""
        return self._generator.integers(self._count, size=len(self._times))

    def _runs(self) -> Labels:
        """Visits that the chain allows, of a typical length from two rows up; or few, if it cannot come back."""
        lengths = self._packing.lengths
        longest = max(lengths.max() / self._count, 2)
        typical = longest if self._is_one_way else 2 * (longest / 2) ** self._generator.random()
        others = [np.flatnonzero(row) for row in self._moves & ~np.eye(self._count, dtype=bool)]
        labels = []
        for length in lengths:
            ends = np.sort(self._generator.integers(1, max(length, 2), max(round(length / typical) - 1, 1)))
            visits = [self._generator.choice(np.flatnonzero(self._first))]
            for draw in self._generator.random(len(ends)):
                choices = others[visits[-1]]
                visits.append(choices[int(draw * len(choices))] if len(choices) else visits[-1])
            labels.append(np.repeat(visits, np.diff([0, *np.minimum(ends, length), length])))
        return np.concatenate(labels)

    # Guesses near a maximum.

    def _merge_and_split(self, probs: Probs) -> Labels:
        """One regime is merged into another, and takes a new share of the rows."""
        labels = probs.argmax(1)
        freed = self._generator.integers(self._count)
        others = np.where(np.arange(self._count) == freed, -1, probs + 1e-30 * self._generator.random(self._count))
        labels = np.where(labels == freed, others.argmax(1), labels)
        distance = -abs(np.arange(len(labels)) - self._generator.integers(len(labels)))
        level = self._averaged(self._along_a_direction(self._levels), _LEVEL_WIDTHS)
        surprise = self._along_a_direction(self._surprises)
        options = distance, level, surprise, self._averaged(abs(surprise), _SIZE_WIDTHS)
        scores = options[self._generator.integers(len(options))]
        among = labels == self._generator.choice(labels)
        labels[among & (scores > np.quantile(scores[among], self._generator.uniform(0.4, 0.9)))] = freed
        return labels

    def _resize(self, probs: Probs) -> Labels:
        """One regime takes the rows where it came second, or gives up those where it barely won."""
        regime, labels = self._generator.integers(self._count), probs.argmax(1)
        odds = np.log(probs + 1e-300)
        lead = self._averaged(odds[:, regime] - np.delete(odds, regime, 1).max(1), _LEVEL_WIDTHS)
        share = np.mean(labels == regime) * self._generator.choice([0.4, 0.7, 1.4, 2.0])
        odds[:, regime] = np.where(lead > np.quantile(lead, 1 - np.clip(share, 0.02, 0.9)), np.inf, -np.inf)
        return odds.argmax(1)

    def _repaint(self, probs: Probs) -> Labels:
        """A few stretches of rows each go to one regime."""
        labels = probs.argmax(1)
        for _ in range(self._generator.integers(1, 4)):
            labels[self._window(0.03, 0.3)] = self._generator.integers(self._count)
        return labels

    def _reassign(self, probs: Probs) -> Labels:
        """One whole visit goes to another regime, and half the time so do a fifth of the others."""
        labels = probs.argmax(1)
        visits = np.cumsum(np.diff(labels, prepend=labels[0]) != 0)
        is_moved = self._generator.random(visits[-1] + 1) < self._generator.choice([0, 0.2])
        is_moved[self._generator.integers(len(is_moved))] = True
        return (labels + (is_moved * self._generator.integers(1, self._count, len(is_moved)))[visits]) % self._count

    def _blur(self, probs: Probs) -> Labels:
        """Each row is drawn by itself from flattened probabilities, so that regimes persist less."""
        logs = self._generator.uniform(0.2, 1) * np.log(probs + 1e-3)
        return (logs + self._generator.gumbel(size=probs.shape)).argmax(1)

    def _move_a_break(self, probs: Probs) -> Labels:
        """For a chain that cannot come back: two neighbouring regimes become one, and then one is cut in two.

        Half the time that is the same one, which only shifts the break.
        """
        labels, merged = probs.argmax(1), self._generator.integers(self._count - 1)
        labels -= labels > merged
        is_shift = self._generator.random() < 0.5 and (labels == merged).any()
        row = self._generator.choice(np.flatnonzero((labels == merged) | (not is_shift)))
        return labels + ((labels > labels[row]) | ((labels == labels[row]) & (self._times >= self._times[row])))

    # Numbering.

    def _as_hints(self, labels: Labels, numbers: Int[np.ndarray, " K"] | None = None) -> Hints:
        """With the regime that each group of the guess should be, if that is settled. A blank row gets no guess."""
        numbers = self._numbers(labels) if numbers is None else numbers
        hints = np.full(self._real.shape, -1, np.int32)
        hints[self._real] = numbers[labels]
        return hints

    def _numbers(self, labels: Labels) -> Int[np.ndarray, " K"]:
        """The regime that each group of a guess should be."""
        count = self._count
        if self._series.sharding is not None:
            return np.arange(count)
        if not (self._moves.all() and self._first.all()):
            return self._numbers_for_the_chain(labels)
        if not self._is_symmetric:
            return self._generator.permutation(count)
        start = np.asarray(self._start)[self._real]
        return cheapest_order(-np.stack([np.bincount(labels, probs, count) for probs in start.T], 1))

    def _numbers_for_the_chain(self, labels: Labels) -> Int[np.ndarray, " K"]:
        """Of the numberings with the fewest forbidden moves, the nearest to the order of the groups in time."""
        count, is_later = self._count, self._times[1:] > 0
        times = np.bincount(labels, self._times, count) / np.maximum(np.bincount(labels, None, count), 1)
        by_time = np.argsort(np.argsort(times))
        if count > _MOST_TO_PERMUTE:
            options = np.stack([by_time, count - 1 - by_time, np.arange(count)])
        else:
            options = np.array(list(itertools.permutations(range(count))))
        pairs = np.bincount((labels[:-1] * count + labels[1:])[is_later], None, count**2).reshape(count, count)
        faults = (pairs * ~self._moves[options[:, :, None], options[:, None]]).sum((1, 2))
        faults += ~self._first[options] @ np.bincount(labels[self._times == 0], None, count)
        return options[np.lexsort((abs(options - by_time).sum(1), faults))[0]]


def _is_symmetric(space: ParameterMap) -> bool:
    """Whether any numbering of the regimes is as good as another, as far as their declared parameters show."""
    own = [entry for entry in space._model._declared() if entry.regime_axes or "regime" in entry.spec.dims]
    is_held = (np.isin(space._holds.get(entry.name, Hold.USER), (Hold.USER, Hold.ZERO)).any() for entry in own)
    return any(entry.regime_axes for entry in own) and not any(is_held)


def _whitened(values: Float[np.ndarray, "rows n"]) -> Float[np.ndarray, "rows n"]:
    """By the symmetric root of the covariance, which does not depend on the signs that eigenvectors happen to get."""
    sizes, axes = np.linalg.eigh(values.T @ values / len(values))
    return values @ (axes / np.sqrt(sizes.clip(0) + 1e-6 * sizes[-1] + np.finfo(float).tiny)) @ axes.T
