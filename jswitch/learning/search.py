"""Looking for the best maximum. Each new start is the model that suits one guess at the regime of every row.

The search goes in waves, each of which guesses afresh and also varies the best maxima so far. It ends when many runs in
a row have found nothing better, and asks for more of those the more distinct maxima it has met.
"""

import itertools
from collections.abc import Generator
from typing import NamedTuple, TypeVar

import numpy as np
from jaxtyping import Float

from jswitch.learning.freedom import transforms
from jswitch.learning.guesses import Guesser, Hints
from jswitch.learning.methods.base import SAME_MAXIMUM, Guesses, Job, Runner, Searched, Starts, merit
from jswitch.learning.methods.iteration import Result
from jswitch.learning.surface import Surface

# The numbers that all iterations together may take. No wave begins once they are spent, or after this many iterations.
_BUDGET, _MOST_ITERATIONS = 2**31, 8000
# What a run is expected to take, which sets the size of a wave for a large problem.
_USUAL_ITERATIONS = 60
_SMALLEST_WAVE, _WAVE = 4, 12
# The runs in a row that must bring nothing better, for each distinct maximum that was met. Once there are two, a few
# more are assumed, since a dozen runs miss one that draws a sixth of all starts about one time in nine.
_PATIENCE, _UNSEEN_MAXIMA = 6, 3
# The shares of a wave that vary a maximum's regimes, and its numbers. Bounded ones, such as a GARCH's persistence, make
# maxima of their own, so they are varied more often.
_SHARE_OF_NEAR, _SHARE_OF_SHAKEN, _SHARE_OF_SHAKEN_IF_BOUNDED = 1 / 3, 1 / 6, 1 / 3
# The range of the standard deviation by which a maximum's numbers are shaken, in restarts' own steps or in log-odds.
_SHAKE = 1.0, 2.5
# The chance that the best maximum is the one varied. Each next one has that share of what is left.
_CHANCE_OF_THE_BEST = 0.6
_JITTER_BESIDE_A_GUESS = 0.3  # of a restart's own steps
_ROUGH_ITERATIONS = 200
# A rough run may end this far short of its maximum, so those that close to the best are finished too.
_SHORTFALL, _MOST_FINALISTS = 0.3, 5
# A finished run replaces the best so far only if it is higher by this much.
_CLEARLY = 1e-3
# How far a guess may take a probability or a bounded number from the start, in log-odds. It could not climb back.
_FARTHEST, _FARTHEST_BEFORE_A_SHAKE = 5.0, 3.0


class Runs(NamedTuple):
    """What a search wants next, as the arguments of a `Runner`."""

    starts: Starts
    most: int | None = None
    hints: Guesses = None


Vector = Float[np.ndarray, " size"]
Found = TypeVar("Found")
# A search yields the runs that it wants and is sent their results, so that many searches can share a batch.
Search = Generator[Runs, list[Result], Found]


class _Rated(NamedTuple):
    run: Result
    merit: float


def run_all(job: Job, run: Runner, iterations_to_suit: int, suit: Runner | None = None) -> Searched:
    """Carry out one fit's search. `suit` makes the runs that follow a guess, if `run` cannot."""
    steps = search_for(job, iterations_to_suit)
    wanted = next(steps)
    while True:
        results = (suit if suit and wanted.hints else run)(job.objective, *wanted)
        try:
            wanted = steps.send(results)
        except StopIteration as end:
            return end.value


def search_for(job: Job, iterations_to_suit: int) -> Search[Searched]:
    """Climb from the job's start, look for a better maximum if it asks for that, and then run its restarts."""
    (best,) = yield Runs(np.asarray(job.objective.space.start)[None])
    explores = job.search and _has_choice(job) and np.isfinite(best.loss)
    if not (explores or job.restarts):
        return Searched([best], [])
    explorer = _Explorer(job, iterations_to_suit)
    found = (yield from explorer.explore(best)) if explores else Searched([best], [])
    restarts = (yield from explorer.restart(job.restarts)) if job.restarts else []
    return Searched(found.ends + restarts, found.others)


def _has_choice(job: Job) -> bool:
    return job.objective.space._model.num_regimes > 1 and not job.objective.series.regimes_known


class _Explorer:
    def __init__(self, job: Job, iterations_to_suit: int) -> None:
        self.job, self.space, self.iterations_to_suit = job, job.objective.space, iterations_to_suit
        self.start, self.generator = np.asarray(self.space.start), job.generator()
        self.surface = Surface(job.objective)
        self.guesser = Guesser(self.space, job.objective.series, self.surface.regime_probs(self.start), self.generator)
        self.fresh = self.guesser.afresh()
        self.bounded, self.saturating = (
            self.space._places_of(
                name for name, field in self.space._fields.items() if isinstance(field.transform, kind)
            )
            for kind in (transforms.Bounded, transforms.Bounded | transforms.Simplex)
        )

    def explore(self, first: Result) -> Search[Searched]:
        found, idle, iterations_left = [self._judged(first)], 0, self._affordable_iterations()
        count = int(np.clip(iterations_left // _USUAL_ITERATIONS, _SMALLEST_WAVE, _WAVE))
        while iterations_left > 0 and idle < _patience(maxima := _distinct(found)):
            wave = yield from self._wave(maxima, count)
            idle = 0 if any(new.merit > maxima[0].merit + SAME_MAXIMUM for new in wave) else idle + count
            iterations_left -= count * self.iterations_to_suit + sum(len(new.run.losses) for new in wave)
            found += wave
        return (yield from self._finish(found))

    def restart(self, count: int) -> Search[list[Result]]:
        has_choice = _has_choice(self.job)
        steps = self.space._reach() * self.generator.standard_normal((count, len(self.start)))
        starts = (self.start + (_JITTER_BESIDE_A_GUESS if has_choice else 1) * steps).astype(self.start.dtype)
        if has_choice:
            starts = yield from self._suited(starts, list(itertools.islice(self.fresh, count)))
        return (yield Runs(starts))

    def _affordable_iterations(self) -> int:
        objective = self.job.objective
        work = float(objective.num_rows) * objective.inference._numbers_per_row(objective.relevant(self.space._model))
        return int(np.clip(_BUDGET / work, 1, _MOST_ITERATIONS))

    def _wave(self, maxima: list[_Rated], count: int) -> Search[list[_Rated]]:
        can_read = self.job.objective.series.sharding is None
        num_near = can_read * round(_SHARE_OF_NEAR * count)
        num_shaken = int((_SHARE_OF_SHAKEN_IF_BOUNDED if len(self.bounded) else _SHARE_OF_SHAKEN) * count)
        hints = [self.guesser.near(self.surface.regime_probs(self._parent(maxima))) for _ in range(num_near)]
        hints += itertools.islice(self.fresh, count - num_near - num_shaken)
        suited = yield from self._suited(np.tile(self.start, (len(hints), 1)), hints)
        starts = np.stack([*suited, *(self._shaken(self._parent(maxima)) for _ in range(num_shaken))])
        return [self._judged(run) for run in (yield Runs(starts, _ROUGH_ITERATIONS)) if np.isfinite(run.loss)]

    def _parent(self, maxima: list[_Rated]) -> Vector:
        return maxima[min(self.generator.geometric(_CHANCE_OF_THE_BEST), len(maxima)) - 1].run.vector

    def _shaken(self, vector: Vector) -> Vector:
        reach = self.space._reach()
        reach[self.saturating] = 1
        steps = self.generator.uniform(*_SHAKE) * reach * self.generator.standard_normal(len(vector))
        return (self._loosened(vector, _FARTHEST_BEFORE_A_SHAKE) + steps).astype(vector.dtype)

    def _suited(self, starts: Starts, hints: list[Hints]) -> Search[Starts]:
        runs = yield Runs(starts, self.iterations_to_suit, hints)
        return np.stack([self._loosened(run.vector, _FARTHEST) for run in runs])

    def _loosened(self, vector: Vector, farthest: float) -> Vector:
        loose, centre = np.array(vector), self.start[self.saturating]
        loose[self.saturating] = loose[self.saturating].clip(centre - farthest, centre + farthest)
        return loose

    def _judged(self, run: Result) -> _Rated:
        return _Rated(run, merit(self.job.objective, run))

    def _finish(self, found: list[_Rated]) -> Search[Searched]:
        """Take the best rough runs to their ends, where one may yet turn out to collapse."""
        finished, rough = found[:1], sorted(found[1:], key=lambda candidate: -candidate.merit)
        best, tried = found[0], [found[0].merit]
        for place, candidate in enumerate(rough):
            if candidate.merit < best.merit - _SHORTFALL or len(finished) > _MOST_FINALISTS:
                break
            if min(abs(candidate.merit - other) for other in tried) < SAME_MAXIMUM / 5:
                continue
            (run,) = yield Runs(candidate.run.vector[None])
            rough[place] = self._judged(run._replace(losses=np.concatenate([candidate.run.losses, run.losses[1:]])))
            finished.append(rough[place])
            tried += [candidate.merit, rough[place].merit]
            best = rough[place] if rough[place].merit > best.merit + _CLEARLY else best
        return Searched([best.run], [candidate.run for candidate in (found[0], *rough) if candidate is not best])


def _patience(maxima: list[_Rated]) -> int:
    return _PATIENCE * (len(maxima) + (_UNSEEN_MAXIMA if len(maxima) > 1 else 0))


def _distinct(found: list[_Rated]) -> list[_Rated]:
    """One run for each maximum, from the best down."""
    maxima: list[_Rated] = []
    for candidate in sorted(found, key=lambda candidate: -candidate.merit):
        if not maxima or candidate.merit < maxima[-1].merit - _SHORTFALL:
            maxima.append(candidate)
    return maxima
