"""Separate fits that share one compiled program. But for rounding, each takes the steps that it would take alone."""

import contextlib
import dataclasses
import functools
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
from jax.sharding import NamedSharding

from jswitch.alerts import silenced, warn
from jswitch.compiling import precision
from jswitch.evaluation.windows import arrays_of, remade
from jswitch.inference.verbs.request import Request
from jswitch.learning.conclusion import conclude, failure
from jswitch.learning.freedom.parameter_map import values_of
from jswitch.learning.methods.base import FitMethod, Job, Outcome
from jswitch.learning.methods.progress import Progress
from jswitch.learning.objective import Objective
from jswitch.learning.options import FitOptions, default_fit_method
from jswitch.learning.preparation import needs_double, own_series
from jswitch.learning.reports.fit import Fit
from jswitch.learning.search import leads_of
from jswitch.models.base import Model
from jswitch.models.origin import Recipe
from jswitch.series.data import bucket
from jswitch.series.padding import SHORT

# Fits are made in waves of at most this many, or this many rows, which bounds the host's memory.
_MOST_FITS, _MOST_ROWS = 1024, 2**21
# Another compiled size pays once it saves this many rows of padding.
_ROWS_OF_A_COMPILATION = 10**6


class Case(NamedTuple):
    """One of the fits to make. Its data is read only when its wave comes."""

    start: Model
    read: Callable[[], Request]
    rows: int  # of its series, before any padding
    recipe: Recipe | None = None  # by which to make the start again from this case's own data
    follows: int | None = None  # an earlier case of much the same data, whose search spares this one most of its own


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
        self.doubts: dict[int, str] = {}  # about a case's data
        self.latest: Model | None = None
        self._leaders: set[int] = set()
        self._leads: dict[int, tuple[Model, ...]] = {}
        self._remade: Model | None = None
        self._first_error: Exception | None = None
        self._double: bool | None = None
        self._before: tuple[Model, Objective] | None = None

    def fit(self, cases: Sequence[Case], num_series: int = 1) -> Iterator[Fit]:
        """`num_series` is how many each case has."""
        sizes = padded_lengths([case.rows for case in cases])
        self._leaders = {case.follows for case in cases if case.follows is not None}
        count = int(np.clip(_MOST_ROWS // (num_series * max(sizes.values())), 1, _MOST_FITS))
        for first in range(0, len(cases), count):
            yield from self._wave(dict(enumerate(cases[first : first + count], first)), sizes)

    def warn(self, names: Sequence[str]) -> None:
        """Once for each kind of trouble, however many fits have it. If all failed, that is an error."""
        if self._first_error is not None and len(self.failures) == len(names):
            raise self._first_error
        for texts, words in (
            (self.doubts, "have a warning about their data"),
            (self.failures, "failed, and their results are NaN"),
            (self.cautions, "have a warning"),
        ):
            for number in sorted(texts)[:1]:
                warn(
                    f"{len(texts):,} of {len(names):,} fits {words}. The first is for {names[number]}: {texts[number]}"
                )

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
            with apart(number), silenced() as doubts:
                ready[number] = self._prepare(case, sizes[case.rows])
            self.doubts |= {number: " ".join(dict.fromkeys(doubts))} if doubts else {}
        done: dict[int, Fit] = {}
        with precision(bool(self._double)):
            endings = self._endings({n: job for n, (_, job) in ready.items() if cases[n].follows is None})
            followers = {n: own.job for n, own in ready.items() if n not in endings}
            for number in self._leaders & endings.keys():
                with contextlib.suppress(TypeError, ValueError):  # it is reported below
                    self._leads[number] = leads_of(ready[number].job.objective, endings[number][1]())
            endings |= self._endings({n: self._led(job, cases[n].follows) for n, job in followers.items()})
            for number, (request, job) in ready.items():
                with apart(number):
                    like = self.latest or (cases[number].start if cases[number].recipe else None)
                    method, outcome = endings[number]
                    done[number], cautions = conclude(job, method, outcome(), request, like=like)
                    self.progress.finish_fit()
                    self.cautions |= {number: cautions[0]} if cautions else {}
                    self.latest = done[number].model if self.in_sequence else None
        # A start that was made again has the shapes of the other results.
        return [done.get(n) or failure(self._remade or case.start, self.failures[n]) for n, case in cases.items()]

    def _led(self, job: Job, leader: int | None) -> Job:
        """A start that was made again may have other shapes than the leader's."""

        def shapes(model: Model) -> dict[str, tuple[int, ...]]:
            return {name: values.shape for name, values in values_of(model).items()}

        leads = () if leader is None else self._leads.get(leader, ())
        return job._replace(leads=leads) if leads and shapes(leads[0]) == shapes(job.objective.space._model) else job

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
        job = job._replace(objective=dataclasses.replace(job.objective, is_one_of_many=True))
        self._before = start, job.objective
        return _Ready(request, job)

    def _endings(self, jobs: dict[int, Job]) -> dict[int, tuple[FitMethod, Callable[[], Outcome]]]:
        """For each job, its method, and what gives its outcome or raises its error."""
        by_method: dict[FitMethod, list[int]] = {}
        for number, job in jobs.items():
            by_method.setdefault(self.options.method or default_fit_method(job.objective), []).append(number)
        return {
            number: (method, functools.cache(outcome))
            for method, numbers in by_method.items()
            for number, outcome in zip(
                numbers, method._fit_each([jobs[n] for n in numbers], self.sharding), strict=True
            )
        }
