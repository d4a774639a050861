"""The compiled program of a fit. One pass each way gives the loss, its gradient and the regimes' probabilities."""

import abc
import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PyTree

from jswitch.compiling import Program
from jswitch.inference.filters.base import Needs
from jswitch.inference.filters.regimes import RegimeFilter
from jswitch.inference.methods.exact import Exact
from jswitch.learning.objective import Objective
from jswitch.learning.widening import Widening
from jswitch.problems.joined import joined_weights, with_patterns
from jswitch.recursions import passes, paths, regimes, tuning
from jswitch.recursions.kernels import Workload
from jswitch.recursions.regimes import Weights
from jswitch.recursions.trellis import Trellis
from jswitch.series.arrays import Numbers, inspectable
from jswitch.series.data import Series
from jswitch.series.joining import Joining
from jswitch.series.packing import Packing

Hints = Int[np.ndarray, "... packed"]  # a regime for each packed row, or -1
Rows = Bool[np.ndarray, "... time"]


class _OfPart(NamedTuple):
    packed: Float[Array, " 3+size"]  # any risk of underflow, and its terms of the summed loss, score and gradient
    smoothed: Float[Array, "time nodes"]
    weights: Weights


class Evaluator(abc.ABC):
    """An objective with its data on the device. It must not keep the objective itself alive."""

    @abc.abstractmethod
    def favouring(self, hints: Hints | None) -> PyTree:
        """The regimes that a run favours, in the form that the other methods take."""

    @abc.abstractmethod
    def evaluate(self, vectors: Float[np.ndarray, "n size"], hints: Sequence[PyTree]) -> Float[np.ndarray, "n all"]:
        """At each vector: the loss, the score, the gradient and any details of the score."""

    @abc.abstractmethod
    def smooth(self, vector: Float[np.ndarray, " size"]) -> tuple[float, Float[Numbers, "... packed K"]]:
        """The score, and at each packed row numbers in proportion to the smoothed probabilities."""

    def log_likelihoods(self, vector: Float[np.ndarray, " size"], on_path: Rows) -> Float[np.ndarray, "..."] | None:
        """Each row's, jointly with the best path's regimes at the rows `on_path`. `None` if they are not at hand."""
        return None


def evaluator_for(objective: Objective) -> Evaluator:
    objective = objective.for_a_program()
    return _EndToEnd(objective) if can_join(objective) else _SideBySide(objective)


def can_join(objective: Objective) -> bool:
    """Whether the likelihood is that of the regime passes, in a form that lets its series lie end to end."""
    series, method, model = objective.series, objective.inference, objective.relevant(objective.space._model)
    if type(objective) is not Objective or type(method) is not Exact or method.parallel:
        return False
    if not (series.checked and series.on_cpu) or series.burn_in or model._grows_with_series:
        return False
    # A gap can delay the first scored row, which would then differ between the series.
    if series.gaps and model._structure.conditioned_rows:
        return False
    filter = method.build_filter(model, Needs(bool(series.gaps), series.states is not None))
    states = model.chain._num_states
    numbers = series.num_steps * (states * max(states, model._structure.z_size) + model.chain._numbers_for_a_move)
    return isinstance(filter, RegimeFilter) and filter._trellis.dense and numbers <= tuning.JOINED_BUDGET


def by_row(hints: Hints | None, series: Series) -> Int[np.ndarray, "... time"]:
    """In the shape of the series. Hints of nothing give a plain fit the program of a search."""
    return np.full(series.y.shape[:-1], -1, np.int32) if hints is None else Packing(series).unpack(hints, -1)


def on_device(hints: Hints | None, series: Series) -> PyTree:
    """A program places the hints of a sharded batch itself."""
    return hints if series.sharding else jax.device_put(by_row(hints, series))


class _SideBySide(Evaluator):
    """For any objective. The series of a batch are padded to one length."""

    def __init__(self, objective: Objective) -> None:
        self._program = _evaluate.bind(objective, effort=objective.series.effort)
        self._series, self._nothing = objective.series, on_device(None, objective.series)

    def favouring(self, hints: Hints | None) -> PyTree:
        return self._nothing if hints is None else on_device(hints, self._series)

    def evaluate(self, vectors: np.ndarray, hints: Sequence[PyTree]) -> np.ndarray:
        return np.array([np.asarray(self._program(*pair)[0]) for pair in zip(vectors, hints, strict=True)])

    def smooth(self, vector: np.ndarray) -> tuple[float, Numbers]:
        packed, found = self._program(vector, self._nothing)
        xp, slopes = inspectable(Packing(self._series).pack(found, 0))
        # The slopes of an approximate likelihood add up to one like probabilities, but may be a little negative.
        return float(np.asarray(packed)[1]), xp.where(slopes < 0, -slopes, 0)


def packed_evaluation(
    objective: Objective, vector: Float[Array, " size"], hints: Int[Array, "... time"] | None
) -> tuple[Float[Array, " all"], Float[Array, "... time K"]]:
    """An evaluation as one array, since each result costs a transfer; and the loss's slopes in each regime's weight.

    By Fisher's identity, those slopes are proportional to the smoothed probabilities, which thus need no program.
    """

    def loss(vector: Array, probes: Array) -> tuple[Array, tuple]:
        return objective.with_series(probes=probes, hints=hints).loss_and_score(vector)

    nothing = jnp.zeros_like(objective.series.y[..., :1]).repeat(objective.space._model.num_regimes, -1)
    (value, (total, details)), (gradient, slopes) = jax.value_and_grad(loss, (0, 1), has_aux=True)(vector, nothing)
    return jnp.concatenate([value[None], total[None], gradient, details]), slopes


_evaluate = Program(packed_evaluation)


class _EndToEnd(Evaluator):
    """For the regime passes. The series lie end to end in parts of one size, and a small fit has spare regimes.

    The program has no guard against underflow. It says when there is a risk of that, and only then is one compiled.
    """

    def __init__(self, objective: Objective) -> None:
        self._series, self._num_rows = objective.series, float(objective.num_rows)
        self._widening = Widening.of(objective)
        self._spare = 0 if self._widening is None else self._widening.spare
        objective = objective if self._widening is None else self._widening.objective
        model = objective.relevant(objective.space._model)
        self._joining = Joining.of(self._series, objective.inference._numbers_per_row(model))
        parts = self._joining.parts(dataclasses.replace(self._series, hints=None))
        self._parts = [dataclasses.replace(objective, series=with_patterns(model, part)) for part in parts]
        self._nothing = [jax.device_put(by_row(None, parts[0]))] * len(parts)
        # Where a move is forbidden, the risk is the rule.
        self._programs = self._bound(guarded=not model.chain._support()[0].all())

    def _bound(self, guarded: bool) -> list[Callable[..., _OfPart]]:
        share = np.asarray(1 / len(self._parts), self._series.y.dtype)
        return [_evaluate_part.bind(part, share, guarded, effort=part.series.effort) for part in self._parts]

    @functools.cached_property
    def _guarded(self) -> list[Callable[..., _OfPart]]:
        return self._bound(guarded=True)

    def favouring(self, hints: Hints | None) -> list[Array]:
        if hints is None:
            return self._nothing
        own = self._joining.gather(hints)
        return jax.device_put(list(np.where(own < 0, own, own + np.int32(self._spare))))

    def _run(self, vectors: np.ndarray, hints: Sequence[list[Array]]) -> tuple[np.ndarray, list[list[_OfPart]]]:
        """The results for each vector and part. All calls begin before any is waited for."""
        vectors = vectors if self._widening is None else self._widening.widen(vectors)
        calls = [
            [program(vector, part) for program, part in zip(self._programs, own, strict=True)]
            for vector, own in zip(vectors, hints, strict=True)
        ]
        found = np.array([[np.asarray(part.packed) for part in parts] for parts in calls])
        for run, part in np.argwhere(found[..., 0] > 0):
            calls[run][part] = self._guarded[part](vectors[run], hints[run][part])
            found[run, part] = calls[run][part].packed
        return found[..., 1:], calls

    def evaluate(self, vectors: np.ndarray, hints: Sequence[list[Array]]) -> np.ndarray:
        with np.errstate(invalid="ignore", over="ignore"):
            found = self._run(vectors, hints)[0].sum(1)
            losses, gradients = found[:, :1] / self._num_rows, found[:, 2:] / self._num_rows
        gradients = gradients if self._widening is None else self._widening.pull_back(gradients)
        return np.concatenate([np.where(np.isfinite(losses), losses, np.inf), found[:, 1:2], gradients], 1)

    def smooth(self, vector: np.ndarray) -> tuple[float, np.ndarray]:
        (found,), (parts,) = self._run(vector[None], [self._nothing])
        probs, count = [part.smoothed for part in parts], self._parts[0].space._model.num_regimes
        by_regime = np.array(probs).reshape(*self._joining.times.shape, -1, count).sum(2)[..., self._spare :]
        return float(found[:, 1].sum()), self._joining.scatter(np.nan_to_num(by_regime))

    def log_likelihoods(self, vector: np.ndarray, on_path: Rows) -> np.ndarray:
        parts, first = self._run(vector[None], [self._nothing])[1][0], self._parts[0]
        sizes, effort = (_trellis_of(first), first.space._model.num_regimes), first.series.effort
        joining, packing = self._joining, self._joining.packing
        found = [
            _along_best_path(*sizes, part.weights, rows, effort=effort)
            for part, rows in zip(parts, joining.gather(packing.pack(on_path, False)), strict=True)
        ]
        return packing.unpack(joining.scatter(np.array(found)), 0)


def _trellis_of(objective: Objective) -> Trellis:
    return objective.relevant(objective.space._model)._structure.trellis(objective.inference._plan.max_size)


@Program
def _along_best_path(
    trellis: Trellis, num_regimes: int, weights: Weights, on_path: Bool[Array, " time"]
) -> Float[Array, " time"]:
    """It knows nothing of the model, so one program serves all fits of one size."""
    start, regime_of = trellis.at_first_node(weights.densities.dtype), np.arange(trellis.num_nodes) % num_regimes
    nodes = paths.best_path(trellis, start, weights, None, Workload(len(on_path), quick=True))[0][1:]
    is_barred = on_path[:, None] & (regime_of[None] != jnp.asarray(regime_of)[nodes, None])
    given = dataclasses.replace(weights, densities=jnp.where(is_barred[:, None], -jnp.inf, weights.densities))
    return regimes.forward(trellis, start, given, None).step_log_likelihoods


@Program
def _evaluate_part(
    objective: Objective, share: Float[Array, ""], guarded: bool, vector: Float[Array, " size"], hints: Array
) -> _OfPart:
    """The part bears this `share` of any penalty."""
    series = dataclasses.replace(objective.series, hints=hints)
    trellis = _trellis_of(objective)
    assert series.row_numbers is not None

    def weigh(vector: Array) -> tuple[tuple[Weights, Array], Array]:
        model = objective.space.constrain(vector)
        weights = joined_weights(objective.relevant(model)._prepared(series.num_steps), series, trellis)
        return (weights, share * jnp.asarray(objective.cost(vector, model), vector.dtype)), objective.allows(model)

    linearized: PyTree = jax.vjp(weigh, vector, has_aux=True)  # type: ignore[call-overload]
    (weights, cost), pull_back, allowed = linearized
    weights = dataclasses.replace(weights, restarts=series.row_numbers <= 0)
    workload = Workload(series.num_steps, quick=series.quick)
    score, smoothed, is_at_risk = passes.smooth_joined(trellis, weights, workload, guarded)
    # Fisher's identity: the derivative in a log-weight is the smoothed probability that it was used.
    (slopes,) = pull_back((smoothed.expected, -jnp.ones_like(cost)))
    head = jnp.stack([is_at_risk.astype(vector.dtype), jnp.where(allowed, cost - score, jnp.inf), score])
    return _OfPart(jnp.concatenate([head, -slopes]), smoothed.smoothed, weights)
