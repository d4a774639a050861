"""An objective as a function on the host. Its one compiled program serves a search, its restarts and its report."""

import weakref
from collections.abc import Callable
from typing import Generic, NamedTuple, TypeAlias, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jswitch.compiling import Program
from jswitch.learning.objective import Objective
from jswitch.series.arrays import Numbers, inspectable
from jswitch.series.scored import scored_rows

Where = TypeVar("Where", np.ndarray, Array)  # on the host, or in a compiled loop
RegimeProbs: TypeAlias = Float[Numbers, "... time K"]
# The step of a central difference. In `ParameterMap`'s numbers it balances rounding against truncation.
STEP = 1e-5
# The program of each objective, with its arrays on the device.
_BOUND: weakref.WeakKeyDictionary[Objective, tuple[Callable[..., tuple], Array | None]] = weakref.WeakKeyDictionary()


class Point(NamedTuple, Generic[Where]):
    vector: Float[Where, " size"]
    loss: Float[Where, ""]
    gradient: Float[Where, " size"]


class Evaluation(NamedTuple):
    """At one vector, or with a leading axis at several."""

    point: Point[np.ndarray]
    score: Float[np.ndarray, "..."]  # with no penalty
    details: Float[np.ndarray, "... details"]

    @classmethod
    def unpack(cls, vector: np.ndarray, found: np.ndarray) -> "Evaluation":
        """From the first result of `packed_evaluation`."""
        end = 2 + vector.shape[-1]
        return cls(Point(vector, found[..., 0], found[..., 2:end]), found[..., 1], found[..., end:])


class Surface:
    def __init__(self, objective: Objective, hints: Int[np.ndarray, "... time"] | None = None) -> None:
        if objective not in _BOUND:
            series = objective.series
            # Hints of nothing give a plain fit the program of a search.
            nothing = None if series.sharding else jax.device_put(np.full(series.y.shape[:-1], -1, np.int32))
            _BOUND[objective] = _evaluate.bind(objective.with_series(hints=None), effort=series.effort), nothing
        self._program, self._hints = _BOUND[objective]
        self._hints = self._hints if hints is None else jax.device_put(hints)
        self.objective, self.num_rows = objective, float(objective.num_rows)
        self._dtype = objective.space.start.dtype

    def evaluate(self, vector: Float[Numbers, " size"]) -> Evaluation:
        vector = np.asarray(vector, self._dtype)
        return Evaluation.unpack(vector, np.asarray(self._program(vector, self._hints)[0]))

    def __call__(self, vector: Float[Numbers, " size"]) -> Point[np.ndarray]:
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


def evaluate_in_turn(surfaces: list[Surface], vectors: Float[np.ndarray, "n size"]) -> Evaluation:
    """Each surface at its own vector."""
    vectors = np.asarray(vectors, surfaces[0]._dtype)
    found = [np.asarray(one._program(vector, one._hints)[0]) for one, vector in zip(surfaces, vectors, strict=True)]
    return Evaluation.unpack(vectors, np.array(found))


def packed_evaluation(
    objective: Objective, vector: Float[Array, " size"], hints: Int[Array, "... time"] | None
) -> tuple[Float[Array, " all"], Float[Array, "... time K"]]:
    """An `Evaluation` as one array, since each result costs a transfer; and the loss's slopes in each regime's weight.

    By Fisher's identity, those slopes are proportional to the smoothed probabilities, which thus need no program.
    """

    def loss(vector: Array, tally: Array) -> tuple[Array, tuple]:
        return objective.with_series(tally=tally, hints=hints).loss_and_score(vector)

    nothing = jnp.zeros_like(objective.series.y[..., :1]).repeat(objective.space._model.num_regimes, -1)
    (value, (total, details)), (gradient, slopes) = jax.value_and_grad(loss, (0, 1), has_aux=True)(vector, nothing)
    return jnp.concatenate([value[None], total[None], gradient, details]), slopes


_evaluate = Program(packed_evaluation)
