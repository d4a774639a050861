"""Parameters that belong to a pair of regimes, where that move is too rare in the data to estimate them."""

import numpy as np
from jaxtyping import Bool, Float

from jswitch.learning.freedom.holds import Hold, hides_state, select
from jswitch.learning.freedom.parameter_map import ParameterMap
from jswitch.learning.labels import match_regimes
from jswitch.learning.methods.base import SAME_MAXIMUM, FitMethod, Job, Outcome
from jswitch.learning.soundness import PRICE_OF_A_COLLAPSE, Soundness, Usage, assess
from jswitch.learning.state_objective import by_arriving_regime
from jswitch.models.base import Model
from jswitch.parameters.declared import Declared

# A pair needs this many rows for each parameter of its own, and a few more.
_ROWS_FOR_A_PARAMETER = 2

PairMask = Bool[np.ndarray, "K K"]


def without_rare_pairs(job: Job, outcome: Outcome, method: FitMethod, like: Model | None) -> tuple[Job, Outcome]:
    """The outcome, or else one in which rare pairs are held, with the job that holds them.

    A rare move can fit its few rows in countless ways, each a maximum, so luck decides which of them a search meets.
    Such a maximum must therefore beat by a wide margin the best one at which rare moves have nothing of their own.
    """
    repaired, found = _without_collapsed_pairs(job, outcome, method)
    if not _may_share(job):
        return repaired, found
    holding, cautious = _searched_by_arrival(job, method, like)
    own, other = _judged(repaired, found), _judged(holding, cautious)
    # BIC's price for a parameter. AIC's is too low, since the best of many maxima earns that much by chance.
    price = np.log(float(job.objective.num_rows)) / 2
    margin = price * max(_freedom(repaired) - _freedom(holding), 0) - SAME_MAXIMUM  # a draw changes nothing
    if has_rare_pairs(job.objective.space, own.usage):
        margin = max(margin, PRICE_OF_A_COLLAPSE)
    if _height(repaired, found) - own.unearned > _height(holding, cautious) - other.unearned + margin:
        return repaired, found
    notes = outcome.notes
    if (gain := _height(job, outcome) - _height(holding, cautious)) > SAME_MAXIMUM:
        notes = (f"A maximum that is higher by {gain:.2f} was passed over: it gives rare moves values of their own.",)
    return holding, cautious._replace(all_starts=outcome.all_starts, notes=notes)


def has_rare_pairs(space: ParameterMap, usage: Usage) -> bool:
    """Whether parameters are fitted by pair, and a possible move has too few rows for them."""
    return bool(_by_pair(space) and (_rare(usage) & space._model.chain._support()[0]).any())


def _may_share(job: Job) -> bool:
    """Only a start from `from_data` has no values of the user's own that sharing would change."""
    model, series = job.objective.space._model, job.objective.series
    if not (job.search and job.is_guess) or model.num_regimes == 1 or series.regimes_known:
        return False
    chosen = select("fixed", job.constraints.fixed, model) | select("tied", job.constraints.tied, model)
    names = _by_pair(job.objective.space).keys()
    return (
        bool(names) and names.isdisjoint(chosen) and not (hides_state(model, series) and model._fit_hints.unlearnable())
    )


def _searched_by_arrival(job: Job, method: FitMethod, like: Model | None) -> tuple[Job, Outcome]:
    """Search with one set of parameters for all the moves into a regime, and then free the moves that are common."""
    entries = _by_pair(job.objective.space)
    # Laws that weigh the moves do nothing while they are all alike, so they are held at their mean.
    weighing = {
        name: np.broadcast_to(np.einsum("kk...->k...", entry.value).mean(0), entry.value.shape).copy()
        for name, entry in entries.items()
        if entry.spec.weighs_moves
    }
    start = by_arriving_regime(job.objective.space._model)._with(weighing)
    shared = tuple(name for name in entries if name not in weighing)
    sharing = _holding(job, start, dict.fromkeys(weighing, np.array(True)), shared)
    outcome = method._fit(sharing._replace(restarts=0))
    model = match_regimes(sharing, outcome.model, outcome.log_likelihood, like)
    probs = _judged(sharing, outcome._replace(model=model)).usage.regime_probs
    rare = _rare(Usage.of(job.objective.space, probs))  # rare for the parameters that a freed pair would have
    holding = _holding(job, model, _masks(entries, rare))
    freed = _refined(holding, method)
    return holding, freed._replace(history=np.concatenate([outcome.history[:-1], freed.history]))


def _without_collapsed_pairs(job: Job, outcome: Outcome, method: FitMethod) -> tuple[Job, Outcome]:
    """If a pair's variance has closed in on its few rows, hold all rare pairs and fit the rest again.

    A rare pair gets the parameters of the commonest move into the same regime, which is usually staying in it. That is
    given up where those suit its rows far worse than any sound parameters would, as for a spike.
    """
    count, tied = outcome.model.num_regimes, select("tied", job.constraints.tied, outcome.model)
    names = [name for name in _by_pair(job.objective.space) if name not in tied]
    held, takes_spurious = np.zeros((count, count), bool), job.search
    while names:
        space = job.objective.about(outcome.model, job.constraints).space
        soundness = _judged(job, outcome)
        rows, flawed = soundness.usage.rows_by_pair, _flawed(soundness, names, takes_spurious)
        flawed &= ~held & _may_be_held(rows)
        if not flawed.any():
            break
        rare = flawed | (~held & _rare(soundness.usage))
        entries, donors = {name: space._entries()[name] for name in names}, (rows.argmax(0), np.arange(count))
        values = {
            name: np.where(mask, entries[name].value[donors], entries[name].value)
            for name, mask in _masks(entries, rare).items()
        }
        held = held | rare
        # Through the map, so that what was already held stays as it is.
        holding = _holding(job, space._model_of(space.unconstrain(space._model._with(values))), _masks(entries, held))
        again = _refined(holding, method)
        earned = outcome.log_likelihood - max(soundness.unearned, PRICE_OF_A_COLLAPSE)
        if again.log_likelihood < earned - (_freedom(job) - _freedom(holding)):
            break
        job, outcome = holding, again._replace(all_starts=outcome.all_starts)
    return job, outcome


def _by_pair(space: ParameterMap) -> dict[str, Declared]:
    owners = (space._model.num_regimes,) * 2
    return {name: entry for name, entry in space._entries().items() if entry.owners == owners}


def _masks(entries: dict[str, Declared], pairs: PairMask) -> dict[str, np.ndarray]:
    return {name: pairs.reshape(pairs.shape + (1,) * len(entry.spec.dims)) for name, entry in entries.items()}


def _holding(job: Job, start: Model, masks: dict[str, np.ndarray], by_arrival: tuple[str, ...] = ()) -> Job:
    constraints = job.constraints._replace(held={**job.constraints.held, Hold.RARE: masks}, by_arrival=by_arrival)
    return job._replace(objective=job.objective.about(start, constraints), constraints=constraints)


def _refined(job: Job, method: FitMethod) -> Outcome:
    return method._fit(job._replace(search=False, restarts=0))


def _judged(job: Job, outcome: Outcome) -> Soundness:
    objective = job.objective.about(outcome.model, job.constraints)
    return assess(objective, objective.space.start)


def _height(job: Job, outcome: Outcome) -> float:
    penalty = job.objective.penalty
    return outcome.log_likelihood - (0 if penalty is None else float(penalty(outcome.model)))


def _freedom(job: Job) -> int:
    return len(job.objective.space.start)


def _rare(usage: Usage) -> PairMask:
    return _may_be_held(usage.rows_by_pair) & (usage.rows_by_pair < usage.fewest_rows(_ROWS_FOR_A_PARAMETER))


def _may_be_held(rows_by_pair: Float[np.ndarray, "K K"]) -> PairMask:
    """Neither staying in a regime, nor the commonest move into it."""
    count = len(rows_by_pair)
    return ~np.eye(count, dtype=bool) & (np.arange(count)[:, None] != rows_by_pair.argmax(0))


def _flawed(soundness: Soundness, names: list[str], takes_spurious: bool) -> PairMask:
    masks = [mask.any(-1) for name, mask in soundness.collapsed.items() if name in names]
    masks += [mask for name, mask in soundness.spurious.items() if name in names and takes_spurious]
    return np.any([np.zeros(soundness.usage.rows_by_pair.shape, bool), *masks], 0)
