"""Looking for the best maximum. Each new start is the model that suits one guess at the regime of every row."""

import itertools
from collections.abc import Generator, Iterator
from typing import NamedTuple, TypeVar

import numpy as np
from jaxtyping import Array, Float, Int

from jswitch.compiling import Program
from jswitch.inference.batches import map_series
from jswitch.inference.methods.base import Method
from jswitch.learning.freedom.transforms import factor
from jswitch.learning.freedom.units import is_floored
from jswitch.learning.guesses import Hints, guesses, neighbours
from jswitch.learning.methods.base import Guesses, Job, Runner, Starts, count_floored
from jswitch.learning.methods.iteration import Result
from jswitch.learning.objective import Objective
from jswitch.models.base import Model
from jswitch.parameters import Kind, Role
from jswitch.series.reading import Series

# The numbers that one pass over the data may take, summed over the guesses, within these limits on their count.
_BUDGET, _FEWEST_GUESSES, _MOST_GUESSES = 2**25, 4, 18
_CHEAP = 2**16
_SHORT_SEARCH = 2  # guesses, of which only the best is run to its end
_FINALISTS = 3
_ROUNDS = 3  # of guesses near the best maximum, while they improve on it
# Two maxima that are closer than this in log-likelihood count as one.
_SAME = 1e-3


class Ask(NamedTuple):
    """Runs that a search wants next, as the arguments of a `Runner`."""

    starts: Starts
    most: int | None = None
    hints: Guesses = None
    is_heat: bool = False  # whether any method may stand in for the fit's own


Found = TypeVar("Found")
# A search yields what it asks for and is sent the results, so that many searches can share a batch.
Search = Generator[Ask, list[Result], Found]


def run_all(job: Job, run: Runner, rough_iterations: tuple[int, int], seed: Runner | None = None) -> list[Result]:
    """Carry out one fit's search. `seed` runs the heats, if `run` cannot."""
    steps = search_for(job, rough_iterations)
    ask = next(steps)
    while True:
        results = (seed if seed and ask.is_heat else run)(job.objective, ask.starts, ask.most, ask.hints)
        try:
            ask = steps.send(results)
        except StopIteration as end:
            return end.value


def search_for(job: Job, rough_iterations: tuple[int, int], is_short: bool = False) -> Search[list[Result]]:
    """Where the given start ends, and then each restart.

    `rough_iterations` are those that suit a start to its guess, and those after which the starts are compared.
    """
    objective, (to_suit, to_compare) = job.objective, rough_iterations
    model, series, start = objective.space._model, objective.series, np.asarray(objective.space.start)
    to_suit *= min(model.num_regimes - 1, 2)
    has_choice = model.num_regimes > 1 and not series.regimes_known

    def suited(starts: Starts, hints: Iterator[Hints]) -> Search[Starts]:
        return _vectors((yield Ask(starts, to_suit, list(itertools.islice(hints, len(starts))), is_heat=True)))

    def challenged(best: Result, count: int, hints: Iterator[Hints]) -> Search[Result]:
        heats = yield Ask((yield from suited(np.tile(start, (count, 1)), hints)), to_compare, is_heat=True)
        if model.num_regimes > 2:
            # With more parameters, a few steps say little of where a run will end. The better half goes on.
            better = sorted(heats, key=lambda heat: heat.loss)[: max(count // 2, 2)]
            heats = yield Ask(_vectors(better), 4 * to_compare, is_heat=True)
        return (yield from _challenge(job, best, heats, 1 / 3 if is_short else _FINALISTS))

    (best,) = yield Ask(start[None])
    if not (job.search or job.restarts):
        return [best]
    generator = job.generator()
    if job.search and has_choice and np.isfinite(best.loss):
        count = _SHORT_SEARCH if is_short else _count_guesses(objective)
        best = yield from challenged(best, count, guesses(model, series, generator))
        for _ in range(_ROUNDS if model.num_regimes > 2 and count > _FEWEST_GUESSES and not series.sharding else 0):
            found = np.asarray(_likeliest_regimes(objective.with_series(hints=None), best.vector, effort=series.effort))
            before, best = best, (yield from challenged(best, count, neighbours(model, series, found, generator)))
            if best is before:
                break
    if not job.restarts:
        return [best]
    reach = (0.3 if has_choice else 1) * objective.space._reach()
    starts = (start + reach * generator.standard_normal((job.restarts, len(start)))).astype(start.dtype)
    if has_choice:
        starts = yield from suited(starts, guesses(model, series, generator))
    return [best, *(yield Ask(starts))]


def _vectors(results: list[Result]) -> Starts:
    return np.stack([result.vector for result in results])


@Program
def _likeliest_regimes(objective: Objective, vector: Float[Array, " size"]) -> Int[Array, "... time"]:
    def one(model: Model, series: Series, _: None, method: Method) -> Array:
        return method._posterior(model._prepared(series.num_steps), series, False).regime_probs.argmax(-1)

    return map_series(
        one, objective.relevant(objective.space.constrain(vector)), objective.series, None, objective.inference
    )


def _count_guesses(objective: Objective) -> int:
    model = objective.relevant(objective.space._model)
    work = float(objective.num_rows) * objective.inference._numbers_per_row(model)
    # Two regimes have few maxima, so they get all the guesses only where each costs next to nothing.
    most = _MOST_GUESSES if model.num_regimes > 2 or work < _CHEAP else 2 * _MOST_GUESSES // 3
    return int(np.clip(_BUDGET / work, _FEWEST_GUESSES, most))


def _challenge(job: Job, best: Result, heats: list[Result], finalists: float) -> Search[Result]:
    """Finish the most promising runs. One replaces the best so far only if it is sound, and clearly better."""
    objective = job.objective
    margin, finished = _SAME / float(objective.num_rows), 0.0
    for heat in sorted((heat for heat in heats if np.isfinite(heat.loss)), key=lambda heat: heat.loss):
        if finished >= finalists:
            break
        if count_floored(objective, heat) > count_floored(objective, best):
            continue
        (result,) = yield Ask(heat.vector[None], 200)
        excess = count_floored(objective, result) - count_floored(objective, best)
        is_same = abs(result.loss - best.loss) <= margin
        if excess > 0 or (not is_same and _is_spurious(job, result)):
            finished += 1 / 4
            continue
        # More regimes have more maxima, so meeting the same one again does not end the search.
        finished += 1 / 3 if is_same and objective.space._model.num_regimes > 2 else 1
        if excess < 0 or result.loss < best.loss - margin:
            (last,) = yield Ask(result.vector[None])
            history = np.concatenate([heat.losses, result.losses[1:], last.losses[1:]])
            best = (
                last._replace(losses=history)
                if count_floored(objective, last) <= count_floored(objective, result)
                else best
            )
    return best


def _is_spurious(job: Job, result: Result) -> bool:
    """Whether a regime has a far smaller variance than the others because it has hardly more rows than parameters."""
    space, count = job.objective.space, job.objective.space._model.num_regimes
    values, entries = space._values(result.vector), space._entries().values()
    own = [entry for entry in entries if entry.regime_axes and not entry.spec.initial]
    narrow = np.zeros(count, bool)
    for entry in (entry for entry in own if entry.spec.kind is Kind.COVARIANCE or is_floored(entry.spec)):
        if entry.spec.kind is Kind.COVARIANCE:
            pivots = factor(values[entry.name])[1]
        else:
            pivots = values[entry.name].reshape(len(entry.value), -1) ** (
                -1 if entry.spec.role is Role.SHARPNESS else 2
            )
        pivots = pivots.reshape(-1, count, pivots.shape[-1])
        narrow |= (pivots < 1e-2 * pivots.max((0, 1))).any((0, 2))
    if not narrow.any():
        return False
    size = sum(int((space._fields[entry.name].places >= 0).sum()) for entry in own) / count
    rows = job.evaluate(job.objective, result.vector).rows_by_regime
    return bool((narrow & (rows < 5 + 5 * size / space._model.observation_dim)).any())
