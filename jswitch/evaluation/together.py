"""Separate fits that share one compiled program. But for rounding, each takes the steps that it would take alone."""

import contextlib
import functools
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import jax
import numpy as np
from jax.sharding import NamedSharding
from jaxtyping import Array

from jswitch.alerts import warn
from jswitch.compiling import broadcasting, precision
from jswitch.evaluation.stack import Picked, Stack, alike, count_lanes
from jswitch.evaluation.windows import arrays_of, remade
from jswitch.inference.verbs.request import Request
from jswitch.learning.conclusion import conclude, failure
from jswitch.learning.methods.base import FitMethod, Job, Outcome, Searched, best_of
from jswitch.learning.methods.climb import MOST_FOR_CURVATURE, Stopping, climb
from jswitch.learning.methods.gradient import LBFGS_ITERATIONS_TO_SUIT, Gradient
from jswitch.learning.methods.iteration import Result
from jswitch.learning.methods.progress import Progress
from jswitch.learning.objective import Objective
from jswitch.learning.options import FitOptions, default_fit_method
from jswitch.learning.preparation import needs_double, own_series
from jswitch.learning.reports.fit import Fit
from jswitch.learning.search import Runs, search_for
from jswitch.learning.surface import Evaluation, Point, packed_evaluation
from jswitch.limits import is_key
from jswitch.models.base import Model
from jswitch.models.memo import Recipe
from jswitch.series.padding import SHORT
from jswitch.series.reading import bucket

# Fits are made in waves of at most this many, or this many rows, which bounds the host's memory.
_MOST_FITS, _MOST_ROWS = 1024, 2**21
# Another compiled size pays once it saves this many rows of padding.
_ROWS_OF_A_COMPILATION = 10**6
# On a CPU, fewer fits are quicker in turn: a batch has its own program to compile, and its empty lanes cost as much as
# full ones.
_FEWEST_IN_A_BATCH = 8


class Case(NamedTuple):
    """One of the fits to make. Its data is read only when its wave comes."""

    start: Model
    read: Callable[[], Request]
    rows: int  # of its series, before any padding
    recipe: Recipe | None = None  # by which to make the start again from this case's own data


class _Ready(NamedTuple):
    request: Request
    job: Job


def padded_lengths(lengths: Sequence[int]) -> dict[int, int]:
    """A few sizes for series of these lengths, by length."""
    found, size = {}, 0
    for shorter, length in reversed(list(enumerate(sorted(lengths), 1))):
        own = bucket(max(length, SHORT))
        size = own if not size or (2 * own <= size and shorter * (size - own) > _ROWS_OF_A_COMPILATION) else size
        found[length] = size
    return found


class Fitter:
    """Each fit's regimes are numbered as those of its case's start, or with `in_sequence` of the fit before."""

    def __init__(
        self,
        options: FitOptions,
        progress: Progress,
        sharding: NamedSharding | None = None,
        in_sequence: bool = False,
    ) -> None:
        self.options, self.progress = options, progress
        self.sharding, self.in_sequence = sharding, in_sequence
        self.failures: dict[int, str] = {}
        self.cautions: dict[int, str] = {}
        self.latest: Model | None = None
        self._remade: Model | None = None
        self._first_error: Exception | None = None
        self._double: bool | None = None
        self._before: tuple[Model, Objective] | None = None

    def fit(self, cases: Sequence[Case], num_series: int = 1) -> Iterator[Fit]:
        """`num_series` is how many each case has."""
        sizes = padded_lengths([case.rows for case in cases])
        count = int(np.clip(_MOST_ROWS // (num_series * max(sizes.values())), 1, _MOST_FITS))
        for first in range(0, len(cases), count):
            yield from self._wave(dict(enumerate(cases[first : first + count], first)), sizes)

    def warn(self, names: Sequence[str]) -> None:
        """Once for the fits that failed, and once for those with a caution. If all failed, that is an error."""
        if self._first_error is not None and len(self.failures) == len(names):
            raise self._first_error
        for texts, words in ((self.failures, "failed, and their results are NaN"), (self.cautions, "have a warning")):
            for number in sorted(texts)[:1]:
                warn(
                    f"{len(texts):,} of {len(names):,} fits {words}. The first is for {names[number]}: {texts[number]}"
                )

    @broadcasting()
    def _wave(self, cases: dict[int, Case], sizes: dict[int, int]) -> list[Fit]:
        @contextlib.contextmanager
        def apart(number: int) -> Iterator[None]:
            """What is wrong with one series ends only its own fit."""
            try:
                yield
            except (TypeError, ValueError) as error:
                self.failures[number], self._first_error = str(error), self._first_error or error
                self.progress.finish_fit()

        ready: dict[int, _Ready] = {}
        for number, case in cases.items():
            with apart(number):
                ready[number] = self._prepare(case, sizes[case.rows])
        done: dict[int, Fit] = {}
        with precision(bool(self._double)):
            endings = self._endings({number: job for number, (_, job) in ready.items()})
            for number, (request, job) in ready.items():
                with apart(number):
                    like = self.latest or (cases[number].start if cases[number].recipe else None)
                    done[number], cautions = conclude(job, *endings[number](), request, like=like)
                    self.cautions |= {number: cautions[0]} if cautions else {}
                    self.latest = done[number].model if self.in_sequence else None
        # A start that was made again has the shapes of the other results.
        return [done.get(n) or failure(self._remade or case.start, self.failures[n]) for n, case in cases.items()]

    def _prepare(self, case: Case, rows: int) -> _Ready:
        request, options = case.read(), self.options
        start = (
            remade(case.recipe, case.start, arrays_of(own_series(request)), options.constraints.fixed)
            if case.recipe
            else None
        )
        self._remade, start = start or self._remade, start or case.start
        if self._double is None:
            self._double = needs_double(start, request, options.penalty, options.method)
        with precision(self._double):
            like = self._before[1] if self._before and self._before[0] is start else None
            job = options.job(start, request, self._double, self.progress, rows, like)
        self._before = start, job.objective
        return _Ready(request, job)

    def _endings(self, jobs: dict[int, Job]) -> dict[int, Callable[[], tuple[FitMethod, Outcome]]]:
        """For each job, what gives its method and outcome, or raises its error."""
        endings = {number: functools.partial(self._alone, job) for number, job in jobs.items()}
        batched = [number for number, job in jobs.items() if self._suits_a_batch(job.objective)]
        for group in alike(jobs[number].objective for number in batched):
            numbers = [batched[member] for member in group]
            if len(numbers) < _FEWEST_IN_A_BATCH and jobs[numbers[0]].objective.series.on_cpu and self.sharding is None:
                continue
            found = _Batch([jobs[number] for number in numbers], self.sharding).search()
            for number, searched in zip(numbers, found, strict=True):
                endings[number] = functools.partial(_best, jobs[number], searched)
        return dict(endings)

    def _suits_a_batch(self, objective: Objective) -> bool:
        is_default = self.options.method is None and isinstance(default_fit_method(objective), Gradient)
        is_small = len(objective.space.start) <= MOST_FOR_CURVATURE
        return is_default and is_small and not any(map(is_key, jax.tree.leaves(objective.inference)))

    def _alone(self, job: Job) -> tuple[FitMethod, Outcome]:
        method = self.options.method or default_fit_method(job.objective)
        outcome = method._fit(job)
        self.progress.finish_fit()
        return method, outcome


def _best(job: Job, searched: Searched) -> tuple[FitMethod, Outcome]:
    return Gradient(), best_of(job.objective, searched, "L-BFGS")


def _packed(objective: Objective, vector: Array, hints: Array) -> Array:
    return packed_evaluation(objective, vector, hints)[0]


class _Batch:
    """Jobs whose objectives have one shape."""

    def __init__(self, jobs: list[Job], sharding: NamedSharding | None) -> None:
        self.jobs, first = jobs, jobs[0].objective
        numbers = first.inference._numbers_per_row(first.relevant(first.space._model))
        lanes = count_lanes(first.series, numbers, sharding)
        self.stack = Stack(
            [job.objective.with_series(quick=False, side_by_side=lanes) for job in jobs], lanes, sharding
        )
        self.num_rows = np.array([job.objective.num_rows for job in jobs], float)
        self.no_hints = np.full(first.series.y.shape[:-1], -1, np.int32)

    def search(self) -> list[Searched]:
        """Each job's results. The runs that the searches ask for are made together, round after round."""
        searches = [search_for(job, LBFGS_ITERATIONS_TO_SUIT) for job in self.jobs]
        asks, found = dict(enumerate(map(next, searches))), {}
        while asks:
            results = iter(self._climb(asks))
            for member, ask in list(asks.items()):
                try:
                    asks[member] = searches[member].send([next(results) for _ in ask.starts])
                except StopIteration as end:
                    found[member] = end.value
                    del asks[member]
                    self.jobs[member].progress.finish_fit()
        return [found[member] for member in range(len(self.jobs))]

    def _climb(self, asks: dict[int, Runs]) -> list[Result]:
        members = np.array([member for member, ask in asks.items() for _ in ask.starts])
        hints = np.array([hint for ask in asks.values() for hint in ask.hints or [self.no_hints] * len(ask.starts)])
        whole = Stopping(verify=self.jobs[0].objective.has_differences)

        def evaluate(runs: np.ndarray, vectors: np.ndarray) -> Point[np.ndarray]:
            vectors = np.asarray(vectors, self.jobs[0].objective.space.start.dtype)
            found = self.stack.map(_packed, members[runs], Picked(vectors, np.arange(len(runs))), Picked(hints, runs))
            return Evaluation.unpack(vectors, found).point

        return climb(
            evaluate,
            np.concatenate([ask.starts for ask in asks.values()]),
            [whole.within(ask.most, self.num_rows[member]) for member, ask in asks.items() for _ in ask.starts],
            self.num_rows[members],
            functools.partial(self.jobs[0].progress.advance, "L-BFGS"),
        )
