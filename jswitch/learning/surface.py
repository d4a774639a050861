"""An objective as a function on the host. Its one compiled program serves a search, its restarts and its report."""

import weakref
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import NamedSharding
from jaxtyping import Array, Float, Int

from jswitch.compiling import Program
from jswitch.learning.objective import Objective
from jswitch.learning.stack import Picked, Stack, alike, count_lanes
from jswitch.series.arrays import Numbers, inspectable
from jswitch.series.reading import Series
from jswitch.series.scored import scored_rows

RegimeProbs: TypeAlias = Float[Numbers, "... time K"]
# The step of a central difference. In `ParameterMap`'s numbers it balances rounding against truncation.
STEP, _STEP_IN_FLOAT32 = 1e-5, 5e-3
# The curvature takes two gradients for each parameter. With more than this, L-BFGS's own estimate has to do.
MOST_FOR_CURVATURE = 200
# On a CPU, fewer fits are quicker in turn: a batch has its own program to compile, and its empty lanes cost as much as
# full ones.
_FEWEST_IN_A_BATCH = 8
# The program of each objective, with its arrays on the device.
_BOUND: weakref.WeakKeyDictionary[Objective, tuple[Callable[..., tuple], Numbers | None]] = weakref.WeakKeyDictionary()


class Point(NamedTuple):
    """The loss and its gradient at one vector, or with a leading axis at several."""

    vector: Float[np.ndarray, "... size"]
    loss: Float[np.ndarray, "..."]
    gradient: Float[np.ndarray, "... size"]


Hints = Int[np.ndarray, "... time"]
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
    def __init__(self, objective: Objective, hints: Int[np.ndarray, "... time"] | None = None) -> None:
        if objective not in _BOUND:
            series = objective.series
            # Hints of nothing give a plain fit the program of a search.
            nothing = None if series.sharding else jax.device_put(no_hints(series))
            _BOUND[objective] = _evaluate.bind(objective.with_series(hints=None), effort=series.effort), nothing
        self._program, self._hints = _BOUND[objective]
        if hints is not None:
            self._hints = hints if objective.series.sharding else jax.device_put(hints)
        self.objective, self.num_rows = objective, float(objective.num_rows)
        self._dtype = objective.space.start.dtype

    def evaluate(self, vector: Float[Numbers, " size"]) -> Evaluation:
        vector = np.asarray(vector, self._dtype)
        return Evaluation.unpack(vector, np.asarray(self._program(vector, self._hints)[0]))

    def __call__(self, vector: Float[Numbers, " size"]) -> Point:
        return self.evaluate(vector).point

    def regime_probs(self, vector: Float[Numbers, " size"]) -> RegimeProbs:
        """The smoothed probabilities at the rows that are scored, and zeros at the others."""
        xp, slopes = inspectable(self._program(np.asarray(vector, self._dtype), self._hints)[1])
        # The slopes of an approximate likelihood add up to one like probabilities, but may be a little negative.
        weights = xp.where(slopes < 0, -slopes, 0)
        totals, objective = weights.sum(-1, keepdims=True), self.objective
        is_scored = scored_rows(objective.series, objective.space._model._structure.conditioned_rows)[..., None]
        return xp.where(is_scored, weights / xp.where(totals > 0, totals, 1), 0)

    def curvature(
        self, vector: Float[Numbers, " size"], basis: Float[np.ndarray, "size n"]
    ) -> Float[np.ndarray, "n n"]:
        """The loss's Hessian along some directions, by differences of its gradient."""
        changes = [self(vector + step).gradient - self(vector - step).gradient for step in STEP * basis.T]
        rows = np.array(changes) @ basis / (2 * STEP)
        return (rows + rows.T) / 2


def difference_step(dtype: np.dtype) -> float:
    return STEP if dtype == np.float64 else _STEP_IN_FLOAT32


def no_hints(series: Series) -> Hints:
    return np.full(series.y.shape[:-1], -1, np.int32)


def in_turn(objectives: Sequence[Objective], hints: Sequence[Hints | None]) -> Evaluate:
    """Evaluates some runs one at a time. Each has an objective, and may have regimes that it favours."""
    surfaces = list(map(Surface, objectives, hints))

    def evaluate(runs: np.ndarray, vectors: np.ndarray) -> Point:
        vectors = np.asarray(vectors, surfaces[0]._dtype)
        pairs = zip((surfaces[run] for run in runs), vectors, strict=True)
        return Evaluation.unpack(
            vectors, np.array([np.asarray(one._program(at, one._hints)[0]) for one, at in pairs])
        ).point

    return evaluate


class Batch:
    """Objectives of one shape, which share one compiled program. But for rounding, each gives what it would alone."""

    def __init__(self, objectives: Sequence[Objective], sharding: NamedSharding | None) -> None:
        self._first, self._numbers = objectives[0], {objective: n for n, objective in enumerate(objectives)}
        numbers = self._first.inference._numbers_per_row(self._first.relevant(self._first.space._model))
        lanes = count_lanes(self._first.series, numbers, sharding)
        self._stack = Stack([one.with_series(quick=False, side_by_side=lanes) for one in objectives], lanes, sharding)

    def together(self, objectives: Sequence[Objective], hints: Sequence[Hints | None]) -> Evaluate:
        """Evaluates some runs side by side. Each has one of this batch's objectives, and may favour some regimes."""
        members, nothing = np.array([self._numbers[one] for one in objectives]), no_hints(self._first.series)
        favoured = np.array([nothing if own is None else own for own in hints])

        def evaluate(runs: np.ndarray, vectors: np.ndarray) -> Point:
            vectors = np.asarray(vectors, self._first.space.start.dtype)
            arguments = Picked(vectors, np.arange(len(runs))), Picked(favoured, runs)
            return Evaluation.unpack(vectors, self._stack.map(_without_slopes, members[runs], *arguments)).point

        return evaluate


def batches(
    objectives: Sequence[Objective], sharding: NamedSharding | None
) -> Iterator[tuple[list[int], Batch | None]]:
    """The numbers of the objectives, in groups that are worth a batch; and one at a time for the others."""
    for group in alike(objectives):
        first = objectives[group[0]]
        is_many = sharding is not None or len(group) >= (_FEWEST_IN_A_BATCH if first.series.on_cpu else 2)
        if is_many and len(first.space.start) <= MOST_FOR_CURVATURE and not first.is_random:
            yield group, Batch([objectives[number] for number in group], sharding)
        else:
            yield from (([number], None) for number in group)


def _without_slopes(objective: Objective, vector: Array, hints: Array) -> Array:
    return packed_evaluation(objective, vector, hints)[0]


def packed_evaluation(
    objective: Objective, vector: Float[Array, " size"], hints: Int[Array, "... time"] | None
) -> tuple[Float[Array, " all"], Float[Array, "... time K"]]:
    """An `Evaluation` as one array, since each result costs a transfer; and the loss's slopes in each regime's weight.

    By Fisher's identity, those slopes are proportional to the smoothed probabilities, which thus need no program.
    """

    def loss(vector: Array, probes: Array) -> tuple[Array, tuple]:
        return objective.with_series(probes=probes, hints=hints).loss_and_score(vector)

    nothing = jnp.zeros_like(objective.series.y[..., :1]).repeat(objective.space._model.num_regimes, -1)
    (value, (total, details)), (gradient, slopes) = jax.value_and_grad(loss, (0, 1), has_aux=True)(vector, nothing)
    return jnp.concatenate([value[None], total[None], gradient, details]), slopes


_evaluate = Program(packed_evaluation)
