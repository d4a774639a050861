"""Looking for the best maximum. Each new start is the model that suits one guess at the regime of every row.

The search goes in waves, each of which guesses afresh and also varies the best maxima so far. It ends when many runs in
a row have found nothing better, and asks for more of those the more distinct maxima it has met.
"""

import functools
import itertools
from collections.abc import Generator, Iterator, Sequence
from typing import NamedTuple, TypeVar

import numpy as np
from jaxtyping import Float, Int

from jswitch.learning.evaluators import Hints
from jswitch.learning.freedom.parameter_map import values_of
from jswitch.learning.guesses import Guesser
from jswitch.learning.methods.base import SAME_MAXIMUM, Job, Outcome, Runner, Searched, Starts, final_merit, merit
from jswitch.learning.methods.convergence import Result, Run, Status
from jswitch.learning.objective import Objective
from jswitch.learning.samples import sample_of
from jswitch.learning.surface import Surface
from jswitch.models.base import Model
from jswitch.parameters import bijections
from jswitch.problems.risks import is_markov

# The numbers that all iterations together may take. No wave begins once they are spent, or after this many times
# the method's limit for one run.
_BUDGET, _MOST_LONG_RUNS = 2**31, 12
_PRICE_OF_A_KALMAN_STEP = 16  # in time for each number, beside a step of the regimes alone
# What a run is expected to take, which sets the size of a wave for a large problem.
_USUAL_ITERATIONS = 60
_SMALLEST_WAVE, _WAVE = 4, 12
# A guess that is already the best of many gets only the small waves that fit in this many numbers, each of which takes
# about that many iterations. They add some seconds to a small fit, and nothing to a large one.
_BUDGET_AFTER_A_SEARCH, _ITERATIONS_OF_A_SMALL_WAVE = _BUDGET // 4, 120
# On few rows an iteration costs far more than its numbers, and maxima are so many that patience would not end them.
_ITERATIONS_AFTER_A_SEARCH = 600
# The runs in a row that must bring nothing better, for each distinct maximum that was met. Once there are two, a few
# more are assumed, since a dozen runs miss one that draws a sixth of all starts about one time in nine.
_PATIENCE, _UNSEEN_MAXIMA = 6, 3
# A maximum within this much log-likelihood of the best is a rival.
_RIVALRY = 10.0
_MOST_PATIENCE = 120
# Fewer will do if this many runs met the best maximum, and it leads by this much; or if this share of all runs met it.
_RUNS_TO_CONFIRM, _CLEAR_LEAD, _PATIENCE_WITH_A_LEAD = 4, 3.0, 24
_NEARLY_ALL, _PATIENCE_IF_NEARLY_ALL = 0.8, 12
# The shares of a wave that vary a maximum's regimes, and its numbers. Those in an interval, such as a GARCH's
# persistence, make maxima of their own at its ends, so they are varied more often.
_SHARES_VARIED, _SHARES_VARIED_WITH_INTERVALS = (1 / 3, 1 / 4), (1 / 6, 5 / 12)
# The standard deviations of a nudge to all of a maximum's numbers, and of a kick to a share of them. They are in
# restarts' own steps, or in log-odds.
_NUDGE, _KICK, _SHARE_KICKED = 0.5, 4.0, 0.35
# The chance that the best maximum is the one varied. Each next one has that share of what is left.
_CHANCE_OF_THE_BEST = 0.6
_JITTER_BESIDE_A_GUESS = 0.3  # of a restart's own steps
ROUGH_ITERATIONS = 200
# A rough run may end this far short of its maximum, so those that close to the best are finished too.
_SHORTFALL, _MOST_FINALISTS = 0.3, 5
SHARE_SHORT = 0.1  # of its distance from the best, by which a dropped run may be short of its own maximum
MOST_LEADS = 4  # the maxima of a sample, or of an earlier window, that are tried on the data
# Runs that are this close in log-likelihood have ended at one maximum, even where maxima are many.
_SAME_HEIGHT = SAME_MAXIMUM / 5
# A finished run replaces the best so far only if it is higher by this much.
_CLEARLY = 1e-3
# How far a guess may take a probability or a bounded number from the start, in log-odds. It could not climb back.
_FARTHEST, _FARTHEST_BEFORE_A_SHAKE = 5.0, 3.0


Vector = Float[np.ndarray, " size"]
Found = TypeVar("Found")
# A search yields the runs that it wants and is sent their results, so that many searches can share a batch.
Search = Generator[list[Run], list[Result], Found]


class Pace(NamedTuple):
    """What a search needs to know of its method."""

    iterations_to_suit: int  # a start to a guess at the regimes
    max_iterations: int  # of one run


class _Rated(NamedTuple):
    run: Result
    merit: float


def run_searches(jobs: Sequence[Job], run: Runner, pace: Pace) -> list[Searched]:
    """Carry out each job's search. The runs that they ask for are made together, round after round."""
    searches = [search_for(job, pace) for job in jobs]
    wanted, found = dict(enumerate(map(next, searches))), {}
    while wanted:
        results = iter(run([one for runs in wanted.values() for one in runs]))
        for number, runs in list(wanted.items()):
            try:
                wanted[number] = searches[number].send([next(results) for _ in runs])
            except StopIteration as end:
                found[number] = end.value
                del wanted[number]
    return [found[number] for number in range(len(jobs))]


def search_for(job: Job, pace: Pace) -> Search[Searched]:
    """Climb from the job's start, look for a better maximum if it asks for that, and then run its restarts."""
    (best,) = yield [Run(job.objective, np.asarray(job.objective.space.start))]
    explores = job.search and _has_choice(job) and np.isfinite(best.loss) and _most_iterations(job) > 0
    if not (explores or job.restarts):
        return Searched([best], [])
    explorer = _Explorer(job, pace)
    found = (yield from explorer.search(best)) if explores else Searched([best], [])
    restarts = (yield from explorer.restart(job.restarts)) if job.restarts else []
    return Searched(found.ends + restarts, found.others)


def _has_choice(job: Job) -> bool:
    """Whether there are regimes to guess, and rows enough to share among them."""
    objective = job.objective
    return 1 < objective.space._model.num_regimes < float(objective.num_rows) and not objective.series.regimes_known


def _most_iterations(job: Job) -> float:
    """After which no wave begins, however few runs agree."""
    if job.was_searched:
        affordable = _BUDGET_AFTER_A_SEARCH / job.objective.work - _ITERATIONS_OF_A_SMALL_WAVE
        return min(affordable, _ITERATIONS_AFTER_A_SEARCH)
    return _BUDGET / job.objective.work


class _Explorer:
    def __init__(self, job: Job, pace: Pace) -> None:
        self.job, self.space, self.pace = job, job.objective.space, pace
        self.start, self.generator = np.asarray(self.space.start), job.generator()
        self.surface = Surface(job.objective)
        self.shakes = itertools.cycle([self._nudged, self._kicked, self._cornered])
        fields, entries = self.space._fields, self.space._entries()
        probabilities = [name for name in fields if isinstance(fields[name].bijection, bijections.Simplex)]
        bounded = [name for name in fields if isinstance(fields[name].bijection, bijections.Bounded)]
        in_intervals = [name for name in bounded if np.isfinite(entries[name].spec.bounds).all()]
        # Places in the vector: of the numbers between two bounds, of all log-odds, and of all that can near a bound.
        self.in_intervals = self.space._places_of(in_intervals)
        self.log_odds = self.space._places_of(probabilities + in_intervals)
        self.saturating = self.space._places_of(probabilities + bounded)

    @functools.cached_property
    def guesser(self) -> Guesser:
        return Guesser(self.space, self.job.objective.series, self.surface.regime_probs(self.start), self.generator)

    @functools.cached_property
    def fresh(self) -> Iterator[Hints]:
        return self.guesser.afresh()

    def search(self, first: Result) -> Search[Searched]:
        found = [self._judged(first)]
        if self.job.leads:
            found = yield from self._follow_leads(found)
        elif (sample := sample_of(self.job.objective)) is not None:
            found = yield from self._explore_on(sample, found)
        else:
            found = yield from self._explore(found)
        return (yield from self._finish(found + (yield from self._number_by_labels(_distinct(found)))))

    def _number_by_labels(self, maxima: list[_Rated]) -> Search[list[_Rated]]:
        """A few labels cannot pull a run from one numbering of its regimes to another, so theirs is tried too."""
        objective = self.job.objective
        if objective.series.regimes is None or objective.series.sharding is not None:
            return []
        unlabelled = objective.with_series(regimes=np.full_like(objective.series.regimes, -1))
        hints = self.guesser.as_labelled(Surface(unlabelled).regime_probs(maxima[0].run.vector))
        if hints is None:
            return []
        return (yield from self._race((yield from self._suited(self.start[None], [hints])), maxima))

    def _follow_leads(self, found: list[_Rated]) -> Search[list[_Rated]]:
        """Explore only if a small wave beats them all, which shows that the new rows have changed the picture."""
        starts = [self.space._vector(values_of(lead)) for lead in self.job.leads]
        found = found + (yield from self._race([Run(self.job.objective, np.asarray(one)) for one in starts], found))
        wave = yield from self._wave(maxima := _distinct(found), _SMALLEST_WAVE)
        return (yield from self._explore(found + wave)) if _improves(wave, maxima) else found + wave

    def _explore_on(self, sample: Objective, found: list[_Rated]) -> Search[list[_Rated]]:
        """Explore on a sample, and race the best of its other maxima on all the data."""
        explorer, first = _Explorer(self.job._replace(objective=sample), self.pace), found[0].run
        (own,) = yield [Run(sample, first.vector, ROUGH_ITERATIONS, metric=first.metric)]
        if not np.isfinite(own.loss):
            return (yield from self._explore(found))
        on_sample = yield from explorer._explore([explorer._judged(own)])
        others = [other for other in _distinct(on_sample) if abs(other.merit - on_sample[0].merit) > _SHORTFALL]
        runs = [Run(self.job.objective, other.run.vector, metric=other.run.metric) for other in others]
        return found + ((yield from self._race(runs[:MOST_LEADS], found)) if runs else [])

    def _explore(self, found: list[_Rated]) -> Search[list[_Rated]]:
        found, idle, spent = list(found), 0, 0
        usual, most = self._affordable_iterations()
        count = int(np.clip(usual // _USUAL_ITERATIONS, _SMALLEST_WAVE, _WAVE))
        while idle < _patience(maxima := _distinct(found), found):
            if spent >= (usual if _count_at_the_best(found) > 1 else most):
                break
            wave = yield from self._wave(maxima, count)
            idle = 0 if _improves(wave, maxima) else idle + count
            spent += count * self.pace.iterations_to_suit + sum(len(new.run.losses) for new in wave)
            found += wave
        return found

    def restart(self, count: int) -> Search[list[Result]]:
        has_choice = _has_choice(self.job)
        steps = self.space._reach() * self.generator.standard_normal((count, len(self.start)))
        starts = (self.start + (_JITTER_BESIDE_A_GUESS if has_choice else 1) * steps).astype(self.start.dtype)
        if has_choice:
            return (yield (yield from self._suited(starts, list(itertools.islice(self.fresh, count)))))
        return (yield [Run(self.job.objective, start) for start in starts])

    def _affordable_iterations(self) -> tuple[int, int]:
        """How many a search may take once two runs have met its best maximum, and how many until then."""
        objective, limit = self.job.objective, _MOST_LONG_RUNS * self.pace.max_iterations
        price = 1 if is_markov(objective.relevant(self.space._model), objective.series) else _PRICE_OF_A_KALMAN_STEP
        usual, most = np.clip([_BUDGET / objective.work / price, _most_iterations(self.job)], 1, limit)
        return int(min(usual, most)), int(most)

    def _wave(self, maxima: list[_Rated], count: int) -> Search[list[_Rated]]:
        shares = _SHARES_VARIED_WITH_INTERVALS if len(self.in_intervals) else _SHARES_VARIED
        num_near, num_shaken = (round(share * count) for share in shares)
        # A loose state can mimic any trend or transient. Those are narrow maxima that a shake meets by luck, and so by
        # the data's units. They are worth that only as a way out of an unsound maximum.
        if self.space._state_is_loose() and self._is_sound(maxima[0]):
            num_shaken = 0
        can_read = self.job.objective.series.sharding is None
        hints = [self._near(maxima, may_cross=place == 0) for place in range(can_read * num_near)]
        hints += itertools.islice(self.fresh, count - len(hints) - num_shaken)
        bases = np.tile(self.start, (len(hints), 1))
        for base in bases[1::2]:
            base[:] = self._redrawn(base, self.in_intervals)
        suited = yield from self._suited(bases, hints)
        shaken = [Run(self.job.objective, self._shaken(self._parent(maxima))) for _ in range(num_shaken)]
        return (yield from self._race(suited + shaken, maxima))

    def _race(self, wanted: list[Run], maxima: list[_Rated]) -> Search[list[_Rated]]:
        """Rough runs, each of which is dropped once it has no hope of the best maximum."""
        to_beat = -maxima[0].merit / float(self.job.objective.num_rows)
        runs = yield [run._replace(most=ROUGH_ITERATIONS, to_beat=to_beat) for run in wanted]
        # Only a run that may be finished needs its metric, and a batch of searches holds all their runs at once.
        runs = [run if run.loss < to_beat else run._replace(metric=None) for run in runs]
        return [self._repeated(run, maxima) or self._judged(run) for run in runs if np.isfinite(run.loss)]

    def _parent(self, maxima: list[_Rated]) -> Vector:
        return maxima[min(self.generator.geometric(_CHANCE_OF_THE_BEST), len(maxima)) - 1].run.vector

    def _near(self, maxima: list[_Rated], may_cross: bool) -> Hints:
        probs = self.surface.regime_probs(parent := self._parent(maxima))
        others = [other.run.vector for other in maxima if other.run.vector is not parent]
        if may_cross and others:
            return self.guesser.between(probs, self.surface.regime_probs(self.generator.choice(others)))
        return self.guesser.near(probs)

    def _shaken(self, vector: Vector) -> Vector:
        return next(self.shakes)(self._loosened(vector, _FARTHEST_BEFORE_A_SHAKE)).astype(vector.dtype)

    def _random_steps(self) -> Vector:
        reach = self.space._reach()
        reach[self.saturating] = 1
        return reach * self.generator.standard_normal(len(reach))

    def _nudged(self, vector: Vector) -> Vector:
        return vector + _NUDGE * self._random_steps()

    def _kicked(self, vector: Vector) -> Vector:
        return vector + _KICK * self._random_steps() * (self.generator.random(len(vector)) < _SHARE_KICKED)

    def _cornered(self, vector: Vector) -> Vector:
        """Many maxima lie where a probability or a bounded number is at one of its ends."""
        return self._redrawn(vector, self.log_odds) if len(self.log_odds) else self._kicked(vector)

    def _redrawn(self, vector: Vector, places: Int[np.ndarray, " n"]) -> Vector:
        """With new log-odds at about half of these places."""
        new, places = np.array(vector), places[self.generator.random(len(places)) < 0.5]
        new[places] = self.generator.uniform(-_FARTHEST, _FARTHEST, len(places))
        return new

    def _suited(self, starts: Starts, hints: list[Hints]) -> Search[list[Run]]:
        """For each guess, a run from the model that suits it."""
        runs = yield [
            Run(self.job.objective, start, self.pace.iterations_to_suit, own)
            for start, own in zip(starts, hints, strict=True)
        ]
        return [Run(self.job.objective, self._loosened(run.vector, _FARTHEST), metric=run.metric) for run in runs]

    def _loosened(self, vector: Vector, farthest: float) -> Vector:
        loose, centre = np.array(vector), self.start[self.saturating]
        loose[self.saturating] = loose[self.saturating].clip(centre - farthest, centre + farthest)
        return loose

    def _judged(self, run: Result) -> _Rated:
        return _Rated(run, merit(self.job.objective, run))

    def _is_sound(self, rated: _Rated) -> bool:
        return rated.merit > -float(self.job.objective.num_rows) * rated.run.loss - SAME_MAXIMUM

    def _finished(self, run: Result) -> _Rated:
        return _Rated(run, final_merit(self.job.objective, run))

    def _repeated(self, run: Result, maxima: list[_Rated]) -> _Rated | None:
        """Most runs are dropped, or end at a maximum that is known, and need no pass over the data to be judged."""
        if run.status is Status.DROPPED:
            return _Rated(run, -float(self.job.objective.num_rows) * run.loss)
        for known in maxima:
            if abs(gain := float(self.job.objective.num_rows) * (known.run.loss - run.loss)) < _SAME_HEIGHT:
                return _Rated(run, known.merit + gain)
        return None

    def _finish(self, found: list[_Rated]) -> Search[Searched]:
        """Take the best rough runs to their ends, where one may yet turn out to collapse or to stall."""
        num_finalists, rough = 0, sorted(found[1:], key=lambda candidate: -candidate.merit)
        first = self._finished(found[0].run)
        best, tried = first, [first.merit]
        for place, candidate in enumerate(rough):
            if candidate.merit < best.merit - _SHORTFALL or num_finalists == _MOST_FINALISTS:
                break
            if min(abs(candidate.merit - other) for other in tried) < _SAME_HEIGHT:
                continue
            (run,) = yield [candidate.run.continued(self.job.objective)]
            rough[place] = self._finished(run._replace(losses=np.r_[candidate.run.losses, run.losses[1:]]))
            best = rough[place] if rough[place].merit > best.merit + _CLEARLY else best
            # One whose merit has fallen does not count, since another of the same height may end better.
            if rough[place].merit > candidate.merit - _SHORTFALL:
                num_finalists += 1
                tried += [candidate.merit, rough[place].merit]
        return Searched([best.run], [candidate.run for candidate in (first, *rough) if candidate is not best])


def _patience(maxima: list[_Rated], found: list[_Rated]) -> int:
    """How many runs in a row must bring nothing better. Many rivals of the best suggest that more are unseen."""
    best, most = maxima[0].merit, _MOST_PATIENCE
    at_the_best = _count_at_the_best(found)
    if at_the_best >= _NEARLY_ALL * len(found):
        most = _PATIENCE_IF_NEARLY_ALL
    elif at_the_best >= _RUNS_TO_CONFIRM and maxima[1].merit < best - _CLEAR_LEAD:
        most = _PATIENCE_WITH_A_LEAD
    for_all = _PATIENCE * (len(maxima) + (_UNSEEN_MAXIMA if len(maxima) > 1 else 0))
    rivals = sum(other.merit > best - _RIVALRY for other in maxima)
    # By Boender and Rinnooy Kan's estimate, under half a maximum is then left to find.
    for_rivals = 2 * rivals * (rivals + 1) + rivals + 2
    return min(max(for_all, for_rivals), most)


def _improves(wave: list[_Rated], maxima: list[_Rated]) -> bool:
    return any(new.merit > maxima[0].merit + SAME_MAXIMUM for new in wave)


def leads_of(objective: Objective, outcome: Outcome) -> tuple[Model, ...]:
    """The model that a search chose, and those at its next best maxima."""
    maxima = _distinct([_Rated(run, -float(objective.num_rows) * run.loss) for run in outcome.runs])
    others = [one for one in maxima if abs(one.merit - outcome.log_likelihood) > _SHORTFALL]
    return outcome.model, *(objective.space._model_of(other.run.vector) for other in others[: MOST_LEADS - 1])


def _count_at_the_best(found: list[_Rated]) -> int:
    best = max(run.merit for run in found)
    return sum(run.merit >= best - _SHORTFALL for run in found)


def _distinct(found: list[_Rated]) -> list[_Rated]:
    """One run for each maximum, from the best down."""
    maxima: list[_Rated] = []
    for candidate in sorted(found, key=lambda candidate: -candidate.merit):
        behind = maxima[0].merit - candidate.merit if maxima else 0
        if not maxima or candidate.merit < maxima[-1].merit - max(_SHORTFALL, SHARE_SHORT * behind):
            maxima.append(candidate)
    return maxima
