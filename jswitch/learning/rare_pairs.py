"""Parameters that belong to a pair of regimes, where that move is too rare in the data to estimate them."""

import numpy as np
from jaxtyping import Bool

from jswitch.learning.freedom.holds import Hold, select
from jswitch.learning.methods.base import FitMethod, Job, Outcome
from jswitch.learning.soundness import PRICE_OF_A_COLLAPSE, Soundness, assess

# A pair needs this many rows for each parameter of its own, and a few more.
_ROWS_FOR_A_PARAMETER = 2


def without_rare_pairs(job: Job, outcome: Outcome, method: FitMethod) -> tuple[Job, Outcome]:
    """If a pair's variance has closed in on its few rows, hold all rare pairs and fit the rest again.

    A rare pair gets the parameters of the commonest move into the same regime, which is usually staying in it. That is
    given up where those suit its rows far worse than any sound parameters would, as for a spike.
    """
    count, tied = outcome.model.num_regimes, select("tied", job.constraints.tied, outcome.model)
    entries = job.objective.space._entries()
    names = [name for name, e in entries.items() if e.value.shape[: e.regime_axes] == (count,) * 2 and name not in tied]
    held, takes_spurious = np.zeros((count, count), bool), job.search
    while names:
        objective = job.objective.about(outcome.model, job.constraints)
        soundness = assess(objective, objective.space.start)
        rows, flawed = soundness.usage.rows_by_pair, _flawed(soundness, names, takes_spurious)
        donors = rows.argmax(0), np.arange(count)
        may_be_held = ~held & ~np.eye(count, dtype=bool) & (np.arange(count)[:, None] != donors[0])
        if not (flawed & may_be_held).any():
            break
        rare = may_be_held & (flawed | (rows < soundness.usage.fewest_rows(_ROWS_FOR_A_PARAMETER)))
        held, values, masks = held | rare, {}, {}
        for name, entry in objective.space._entries().items():
            if name in names:
                lead = (count, count) + (1,) * len(entry.spec.dims)
                values[name] = np.where(rare.reshape(lead), entry.value[donors], entry.value)
                masks[name] = held.reshape(lead)
        # Through the map, so that what was already held stays as it is.
        start = objective.space._model_of(objective.space.unconstrain(objective.space._model._with(values)))
        constraints = job.constraints._replace(held={**job.constraints.held, Hold.RARE: masks})
        holding = job._replace(objective=objective.about(start, constraints), constraints=constraints)
        again = method._fit(holding._replace(search=False, restarts=0))
        earned = outcome.log_likelihood - max(soundness.unearned, PRICE_OF_A_COLLAPSE)
        freedom_lost = len(job.objective.space.start) - len(holding.objective.space.start)
        if again.log_likelihood < earned - freedom_lost:
            break
        job, outcome = holding, again._replace(all_starts=outcome.all_starts)
    return job, outcome


def _flawed(soundness: Soundness, names: list[str], takes_spurious: bool) -> Bool[np.ndarray, "K K"]:
    masks = [mask.any(-1) for name, mask in soundness.collapsed.items() if name in names]
    masks += [mask for name, mask in soundness.spurious.items() if name in names and takes_spurious]
    return np.any([np.zeros(soundness.usage.rows_by_pair.shape, bool), *masks], 0)
