"""An objective as a function on the host. Its one compiled program serves a search, its restarts and its report."""

import itertools
import weakref
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple, TypeAlias

import numpy as np
from jax.sharding import NamedSharding
from jaxtyping import Array, Float, Int

from jswitch.learning.evaluators import Evaluator, Hints, Rows, by_row, can_join, evaluator_for, packed_evaluation
from jswitch.learning.objective import Objective, Smoother
from jswitch.learning.stack import Picked, Stack, alike, count_lanes
from jswitch.series.arrays import Numbers, inspectable
from jswitch.series.scored import scored_when_packed

RegimeProbs: TypeAlias = Float[Numbers, "... packed K"]
Metric: TypeAlias = Float[np.ndarray, "size size"]
# The step of a central difference. In `ParameterMap`'s numbers it balances rounding against truncation.
STEP, _STEP_IN_FLOAT32 = 1e-5, 5e-3
# The curvature takes two gradients for each parameter. With more than this, L-BFGS's own estimate has to do.
MOST_FOR_CURVATURE = 200
# The regime passes are so quick alone that a batch saves only the cost of calls, which matters for short series.
_FEWEST_IN_A_BATCH, _FEWEST_IN_A_BATCH_OF_SHORT_CHAINS = 8, 24
_EVALUATORS: weakref.WeakKeyDictionary[Objective, Evaluator] = weakref.WeakKeyDictionary()
_SMOOTHERS: weakref.WeakKeyDictionary[Objective, Smoother] = weakref.WeakKeyDictionary()


class Point(NamedTuple):
    """The loss and its gradient at one vector, or with a leading axis at several."""

    vector: Float[np.ndarray, "... size"]
    loss: Float[np.ndarray, "..."]
    gradient: Float[np.ndarray, "... size"]


# The point of each of some runs, by their numbers, at its own vector. A run may be listed more than once.
Evaluate = Callable[[Int[np.ndarray, " n"], Float[np.ndarray, "n size"]], Point]


class Evaluation(NamedTuple):
    """All that the compiled objective gives at one vector, or with a leading axis at several."""

    point: Point
    score: Float[np.ndarray, "..."]  # with no penalty
    details: Float[np.ndarray, "... details"]

    @classmethod
    def unpack(cls, vector: np.ndarray, found: np.ndarray) -> "Evaluation":
        """An evaluation, from the first result of `packed_evaluation`."""
        end = 2 + vector.shape[-1]
        return cls(Point(vector, found[..., 0], found[..., 2:end]), found[..., 1], found[..., end:])


class Surface:
    def __init__(self, objective: Objective) -> None:
        self.objective, self.num_rows, self._dtype = objective, float(objective.num_rows), objective.space.start.dtype

    @property
    def _evaluator(self) -> Evaluator:
        if self.objective not in _EVALUATORS:
            _EVALUATORS[self.objective] = evaluator_for(self.objective)
        return _EVALUATORS[self.objective]

    @property
    def _smoother(self) -> Smoother:
        if self.objective.smoother is None:
            return self._evaluator
        if self.objective not in _SMOOTHERS:
            _SMOOTHERS[self.objective] = self.objective.smoother(self.objective)
        return _SMOOTHERS[self.objective]

    def score(self, vector: Float[Numbers, " size"]) -> float:
        """With no penalty."""
        return self._smoother.smooth(np.asarray(vector, self._dtype))[0]

    def evaluate(self, vectors: Float[Numbers, "... size"]) -> Evaluation:
        vectors = np.asarray(vectors, self._dtype)
        stack = vectors.reshape(-1, vectors.shape[-1])
        found = self._evaluator.evaluate(stack, [self._evaluator.favouring(None)] * len(stack))
        return Evaluation.unpack(vectors, found.reshape(*vectors.shape[:-1], -1))

    def __call__(self, vectors: Float[Numbers, "... size"]) -> Point:
        return self.evaluate(vectors).point

    def regime_probs(self, vector: Float[Numbers, " size"]) -> RegimeProbs:
        """The smoothed probabilities at the packed rows that are scored, and zeros at the others."""
        xp, weights = inspectable(self._smoother.smooth(np.asarray(vector, self._dtype))[1])
        totals, objective = weights.sum(-1, keepdims=True), self.objective
        is_scored = scored_when_packed(objective.series, objective.space._model._structure.conditioned_rows)[..., None]
        return xp.where(is_scored, weights / xp.where(totals > 0, totals, 1), 0)

    def log_likelihoods(self, vector: Float[Numbers, " size"], on_path: Rows) -> Float[np.ndarray, "... time"] | None:
        """Each row's, jointly with the best path's regimes at the rows `on_path`. `None` if that needs a verb."""
        return self._evaluator.log_likelihoods(np.asarray(vector, self._dtype), on_path)

    def curvature(
        self, vector: Float[Numbers, " size"], basis: Float[np.ndarray, "size n"]
    ) -> Float[np.ndarray, "n n"]:
        """The loss's Hessian along some directions, by differences of its gradient."""
        up, down = self(np.asarray(vector) + STEP * np.stack([basis.T, -basis.T])).gradient
        rows = (up - down) @ basis / (2 * STEP)
        return (rows + rows.T) / 2

    def metric(self, vector: Float[np.ndarray, " size"]) -> Metric:
        """The inverse of the information if the likeliest regimes were known: the scale on which EM steps.

        Unlike the loss's own curvature, that changes little between one guess at the regimes and another.
        """
        hints, step, size = None, difference_step(self._dtype), len(vector)
        if self.objective.series.sharding is None and not self.objective.series.regimes_known:
            probs = np.asarray(self.regime_probs(vector))
            hints = np.where(probs.any(-1), probs.argmax(-1), -1).astype(np.int32)
        around = vector + step * np.eye(size + 1, size, -1)
        gradients = in_turn([self.objective], [hints])(np.zeros(size + 1, int), around).gradient.astype(float)
        with np.errstate(invalid="ignore", over="ignore"):
            rows = (gradients[1:] - gradients[0]) / step
        # A step may leave the models that are allowed.
        rows = np.where(np.isfinite(rows), rows, np.eye(size))
        sizes, axes = np.linalg.eigh((rows + rows.T) / 2)
        # No direction is taken to be flatter than one row would make it.
        return (axes / (abs(sizes) + 1 / self.num_rows) @ axes.T).astype(self._dtype)


def has_curvature(objective: Objective) -> bool:
    """Whether a fit measures its curvature, by differences of the gradient."""
    return len(objective.space.start) <= MOST_FOR_CURVATURE and not objective.is_random


def difference_step(dtype: np.dtype) -> float:
    return STEP if dtype == np.float64 else _STEP_IN_FLOAT32


def in_turn(objectives: Sequence[Objective], hints: Sequence[Hints | None]) -> Evaluate:
    """Evaluates some runs one at a time. Each has an objective, and may have regimes that it favours."""
    evaluators = [Surface(objective)._evaluator for objective in objectives]
    favoured = [evaluator.favouring(own) for evaluator, own in zip(evaluators, hints, strict=True)]

    def evaluate(runs: np.ndarray, vectors: np.ndarray) -> Point:
        vectors, found = np.asarray(vectors, objectives[0].space.start.dtype), []
        for evaluator, group in itertools.groupby(range(len(runs)), lambda place: evaluators[runs[place]]):
            places = list(group)
            found.append(evaluator.evaluate(vectors[places], [favoured[run] for run in runs[places]]))
        return Evaluation.unpack(vectors, np.concatenate(found)).point

    return evaluate


class Batch:
    """Objectives of one shape, which share one compiled program. But for rounding, each gives what it would alone."""

    def __init__(self, objectives: Sequence[Objective], sharding: NamedSharding | None) -> None:
        self._first, self._numbers = objectives[0], {objective: n for n, objective in enumerate(objectives)}
        model = self._first.relevant(self._first.space._model)
        numbers = self._first.inference._numbers_per_row(model) + model.chain._numbers_for_a_move
        lanes = count_lanes(self._first.series, numbers, sharding)
        self._stack = Stack([one.with_series(quick=False, side_by_side=lanes) for one in objectives], lanes, sharding)

    def __contains__(self, objective: Objective) -> bool:
        return objective in self._numbers

    def together(self, objectives: Sequence[Objective], hints: Sequence[Hints | None]) -> Evaluate:
        """Evaluates some runs side by side. Each has one of this batch's objectives, and may favour some regimes."""
        members = np.array([self._numbers[one] for one in objectives])
        favoured = np.array([by_row(own, one.series) for own, one in zip(hints, objectives, strict=True)])

        def evaluate(runs: np.ndarray, vectors: np.ndarray) -> Point:
            vectors = np.asarray(vectors, self._first.space.start.dtype)
            arguments = Picked(vectors, np.arange(len(runs))), Picked(favoured, runs)
            return Evaluation.unpack(vectors, self._stack.map(_without_slopes, members[runs], *arguments)).point

        return evaluate


def batches(
    objectives: Sequence[Objective], sharding: NamedSharding | None
) -> Iterator[tuple[list[int], Batch | None]]:
    """The numbers of the objectives in groups that can be climbed together, each with a batch if it is worth one."""
    for group in alike(objectives):
        first = objectives[group[0]]
        if not has_curvature(first):
            yield from (([number], None) for number in group)
        elif sharding is not None or len(group) >= _fewest_in_a_batch(first):
            yield group, Batch([objectives[number] for number in group], sharding)
        else:
            yield group, None


def _fewest_in_a_batch(objective: Objective) -> float:
    """On a CPU, a batch has its own program to compile, and its empty lanes cost as much as full ones."""
    if not objective.series.on_cpu:
        return 2
    if not can_join(objective):
        return _FEWEST_IN_A_BATCH
    return _FEWEST_IN_A_BATCH_OF_SHORT_CHAINS if objective.series.quick else np.inf


def _without_slopes(objective: Objective, vector: Array, hints: Array) -> Array:
    return packed_evaluation(objective, vector, hints)[0]
