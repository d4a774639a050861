"""L-BFGS, which stops only where the real gradient and curvature say that nothing is left to gain.

With few enough numbers it forgets nothing, and so is BFGS. It runs on the host, and asks the data's device for each
gradient. Many runs advance side by side, so that they share Python's overhead. None depends on another.
"""

import copy
import functools
from collections.abc import Callable

import numpy as np
from jaxtyping import Bool, Float

from jswitch.learning.methods.convergence import (
    STEPS_TO_JUDGE,
    Result,
    Status,
    Stopping,
    is_losing,
    rounding_of,
    status_at_rest,
)
from jswitch.learning.methods.line_search import search
from jswitch.learning.methods.secants import AllSecants, LatestSecants, Matrices, Runs, Vectors, times
from jswitch.learning.surface import Evaluate, Point, difference_step

# In log-likelihood: what may be left at a maximum, and what may be left where rounding allows no further step.
_NEGLIGIBLE, _HARMLESS = 1e-6, 1e-2
# The quiet steps after which a run stops; one fewer if the curvature is then checked.
_PATIENCE = 3
# A run that goes on is checked after this many steps, and this many more for each of its numbers.
_FIRST_CHECK, _STEPS_FOR_A_NUMBER = 50, 4
# A gain is real if it is this many times the tolerance, or the loss's rounding.
_CLEARLY = 10
# Beside a diagonal of ones: the least curvature that is divided by, and one that is negative beyond rounding.
_FLAT, _NEGATIVE = 1e-8, -1e-3
_PROBES = np.array([0.1, -0.1, 1, -1, 4, -4, 16, -16])


def climb(
    evaluate: Evaluate,
    starts: Vectors,
    stopping: list[Stopping],
    num_rows: Float[np.ndarray, " n"],
    metrics: Matrices | None,
    report: Callable[[int, float, float], None],
) -> list[Result]:
    """`metrics` are first estimates of the inverse Hessians. With none, memory is limited and curvature unchecked."""
    with np.errstate(all="ignore"):
        runs = _Climbs(evaluate, starts, stopping, num_rows, metrics)
        while len(live := runs.live()):
            runs.advance(live)
            report(len(live), float(runs.point.loss[live].min()), float(num_rows[live[0]]))
    return runs.results()


class _Climbs:
    def __init__(
        self,
        evaluate: Evaluate,
        starts: Vectors,
        stopping: list[Stopping],
        num_rows: Float[np.ndarray, " n"],
        metrics: Matrices | None,
    ) -> None:
        (count, size), self.evaluate, self.num_rows = starts.shape, evaluate, num_rows
        self.max_iterations, self.tolerance, self.verify, self.to_beat = map(np.array, zip(*stopping, strict=True))
        self.verify &= metrics is not None
        self.point = Point(*map(np.array, evaluate(np.arange(count), starts)))
        usable = np.isfinite(self.point.loss + self.point.gradient.sum(1))
        self.point.loss[~usable] = np.inf
        self.status = np.where(usable, Status.RUNNING, Status.FAILED)
        self.iteration, self.quiet, self.last_checked = 0, np.zeros(count, int), np.full(count, np.inf)
        self.visits = [(np.flatnonzero(usable), self.point.loss[usable])]
        self.recent = np.full((STEPS_TO_JUDGE, count), np.inf)  # the losses of the latest steps
        self.memory = LatestSecants(count, size, self.point.vector.dtype) if metrics is None else AllSecants(metrics)

    def live(self) -> Runs:
        return np.flatnonzero((self.status == Status.RUNNING) & (self.iteration < self.max_iterations))

    def advance(self, runs: Runs) -> None:
        old = self._at(runs)
        direction = self.memory.direction(runs, old.gradient)
        new = self._move(runs, -direction)
        self.memory.add(runs, new.vector - old.vector, new.gradient - old.gradient)
        self.iteration += 1

        tolerance, verify = self.tolerance[runs], self.verify[runs]
        least_gain = np.maximum(tolerance, rounding_of(new.loss))
        quiet = np.where((tolerance > 0) & (old.loss - new.loss <= least_gain), self.quiet[runs] + 1, 0)
        self.quiet[runs] = quiet
        # A long run is an ill-conditioned one, which the curvature also mends.
        crawling = (
            verify
            & (tolerance > 0)
            & ((self.iteration + 1) % (_FIRST_CHECK + _STEPS_FOR_A_NUMBER * direction.shape[1]) == 0)
        )
        if (due := (quiet >= _PATIENCE - verify) | crawling).any():
            if (checked := due & verify).any():
                checked[checked] = self._check(runs[checked], least_gain[checked])
            ended = due & ~checked & (quiet > 0)
            self.status[runs[ended]] = status_at_rest(abs(np.vecdot(old.gradient, direction)), least_gain)[ended]
        slot = self.iteration % STEPS_TO_JUDGE
        is_lost = is_losing(self.recent[slot, runs], new.loss, self.to_beat[runs])
        self.status[runs[is_lost & (self.status[runs] == Status.RUNNING)]] = Status.DROPPED
        self.recent[slot, runs] = new.loss
        self.visits.append((runs, self.point.loss[runs]))

    def results(self) -> list[Result]:
        runs, losses = map(np.concatenate, zip(*self.visits, strict=True))
        ends = np.cumsum(np.bincount(runs, minlength=len(self.status)))
        histories = np.split(losses[np.argsort(runs, kind="stable")], ends[:-1])
        metrics = self.memory.metrics if isinstance(self.memory, AllSecants) else [None] * len(histories)
        each = zip(*self.point[:2], histories, self.status, metrics, strict=True)
        return [
            Result(vector.copy(), float(loss), history, Status(status), copy.copy(metric))
            for vector, loss, history, status, metric in each
        ]

    def _at(self, runs: Runs) -> Point:
        return Point(*(values[runs] for values in self.point))

    def _place(self, runs: Runs, point: Point) -> None:
        for values, new in zip(self.point, point, strict=True):
            values[runs] = new

    def _move(self, runs: Runs, direction: Vectors) -> Point:
        found = search(functools.partial(self._where_wanted, runs), self._at(runs), direction)
        self._place(runs, found)
        return found

    def _where_wanted(self, runs: Runs, vectors: Vectors, wanted: Bool[np.ndarray, " n"]) -> Point:
        if wanted.all():
            return self.evaluate(runs, vectors)
        loss, gradient = np.full(len(runs), np.nan, self.point.loss.dtype), np.zeros_like(vectors)
        _, loss[wanted], gradient[wanted] = self.evaluate(runs[wanted], vectors[wanted])
        return Point(vectors, loss, gradient)

    def _around(self, runs: Runs, steps: Float[np.ndarray, "#n trials size"]) -> Point:
        vectors = self.point.vector[runs, None] + steps
        found = self.evaluate(runs.repeat(vectors.shape[1]), vectors.reshape(-1, vectors.shape[2]))
        return Point(*(values.reshape(*vectors.shape[:2], *values.shape[1:]) for values in found))

    def _check(self, runs: Runs, least_gain: Float[np.ndarray, " n"]) -> Bool[np.ndarray, " n"]:
        """End each run, or send it on, by the real curvature. Returns which runs have one."""
        step = difference_step(self.point.vector.dtype)
        steps = step * np.eye(self.point.vector.shape[1])
        up, down = np.split(self._around(runs, np.concatenate([steps, -steps])).gradient, 2, axis=1)
        hessians = ((up - down) + (up - down).mT) / (4 * step)
        if not (known := np.isfinite(hessians).all((1, 2))).any():
            return known
        runs, least_gain, num_rows = runs[known], least_gain[known], self.num_rows[runs[known]]
        metric, downhill = _shape(hessians[known], num_rows)
        _, loss, gradient = self._at(runs)
        newton = times(metric, gradient)
        left, stays = np.vecdot(gradient, newton) / 2, ~self._leave_saddles(runs, downhill)
        at_top = stays & (left <= np.maximum(_CLEARLY * self.tolerance[runs], _NEGLIGIBLE / num_rows))
        if at_top.any():
            self._move(runs[at_top], -newton[at_top])
        is_stuck = stays & (self.last_checked[runs] - loss <= _CLEARLY * least_gain)
        is_harmless = left <= np.maximum(_HARMLESS / num_rows, _CLEARLY * rounding_of(loss))
        self.status[runs[is_stuck]] = np.where(is_harmless, Status.CONVERGED, Status.STALLED)[is_stuck]
        self.status[runs[at_top]] = Status.CONVERGED
        assert isinstance(self.memory, AllSecants)
        self.memory.restart(runs, metric)
        self.last_checked[runs], self.quiet[runs] = self.point.loss[runs], 0
        return known

    def _leave_saddles(self, runs: Runs, downhill: Vectors) -> Bool[np.ndarray, " n"]:
        """Step off a saddle, such as two regimes that are alike, where there is a way. Returns which runs did."""
        if not (leaves := np.array(downhill.any(1))).any():
            return leaves
        runs, trials = runs[leaves], self._around(runs[leaves], _PROBES[:, None] * downhill[leaves, None])
        losses = np.where(np.isfinite(trials.loss + trials.gradient.sum(2)), trials.loss, np.inf)
        least_gain = np.maximum(_CLEARLY**2 * _NEGLIGIBLE / self.num_rows[runs], rounding_of(self.point.loss[runs]))
        gains = self.point.loss[runs] - losses.min(1) > least_gain
        self._place(runs[gains], Point(*(values[gains, losses.argmin(1)[gains]] for values in trials)))
        leaves[leaves] = gains
        return leaves


def _shape(hessians: Matrices, num_rows: Float[np.ndarray, " n"]) -> tuple[Matrices, Vectors]:
    """The inverses, with every curvature made positive; and a direction of negative curvature, or else zeros."""
    scale = np.maximum(abs(np.diagonal(hessians, 0, 1, 2)), 1e-9 / num_rows[:, None]) ** -0.5
    values, vectors = np.linalg.eigh(hessians * scale[:, None] * scale[..., None])
    vectors *= scale[..., None]
    lowest = vectors[..., 0] / np.linalg.norm(vectors[..., 0], axis=1, keepdims=True)
    return vectors / np.maximum(abs(values), _FLAT)[:, None] @ vectors.mT, np.where(
        values[:, :1] < _NEGATIVE, lowest, 0
    )
