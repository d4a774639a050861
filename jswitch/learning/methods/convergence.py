"""When a run stops, and what "converged" means: for every method, and on every device.

A run has converged if its gains have stayed under the tolerance for a few steps, and its own estimate of what is left
to gain is as small. If that estimate is not small, it has stalled.
"""

import enum
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jswitch.learning.objective import Objective

Losses = Float[np.ndarray, "..."]

# A rough run stops once it gains less than this for each row.
_ROUGH_TOLERANCE = 1e-6
# What is left to gain may be this share of the root of the least gain. That of a slow run is much more than one step's.
_SHARE_LEFT = 0.1
# A rough run is dropped if, at the pace of its last few steps, it would need this many more to catch up with the best.
STEPS_TO_JUDGE, _MOST_STEPS_BEHIND = 3, 50


class Status(enum.IntEnum):
    RUNNING = 0
    CONVERGED = 1
    STALLED = 2
    FAILED = 3
    DROPPED = 4  # by a search, as a loser


class Run(NamedTuple):
    """One climb that a fit asks for."""

    objective: Objective
    start: Float[np.ndarray, " size"]
    most: int | None = None  # for a rough run, its most iterations
    hints: Int[np.ndarray, "... packed"] | None = None  # the regimes that it favours
    metric: Float[np.ndarray, "size size"] | None = None  # an earlier run's estimate of the inverse Hessian
    to_beat: float = np.inf  # for a rough run, the loss of the best maximum so far
    iterations_before: int = 0  # of the runs that it goes on from, which count toward the limit


class Result(NamedTuple):
    """The end of one run. A loss is the negative log-likelihood for each row, with any penalty."""

    vector: Float[np.ndarray, " size"]
    loss: float
    losses: Float[np.ndarray, " iterations"]
    status: Status
    metric: Float[np.ndarray, "size size"] | None = None  # its last estimate of the inverse Hessian

    def continued(self, objective: Objective) -> Run:
        """The run that takes this one to its end."""
        return Run(objective, self.vector, metric=self.metric, iterations_before=max(len(self.losses) - 1, 0))


class Stopping(NamedTuple):
    max_iterations: int = 1000
    tolerance: float = 1e-10  # the least gain for each row; with 0, a run never stops early
    verify: bool = True  # whether L-BFGS takes what is left to gain from the real curvature
    to_beat: float = np.inf  # a loss, with no hope of which a run is dropped

    def of_run(self, run: Run, least_gain: float) -> "Stopping":
        """The rule for one run. A rough one may leave `least_gain` in log-likelihood."""
        left = max(self.max_iterations - run.iterations_before, 0)
        if run.most is None:
            return self._replace(max_iterations=left)
        tolerance = max(self.tolerance, _ROUGH_TOLERANCE, least_gain / float(run.objective.num_rows))
        return Stopping(min(run.most, left), tolerance, False, run.to_beat)


def is_losing(earlier: Losses, loss: Losses, to_beat: Losses | float) -> Bool[np.ndarray, "..."]:
    """Whether a run should be dropped, given its loss now and `STEPS_TO_JUDGE` steps earlier."""
    return (earlier - loss) * (_MOST_STEPS_BEHIND / STEPS_TO_JUDGE) < loss - to_beat


def rounding_of(loss: Float[np.ndarray, "..."]) -> Float[np.ndarray, "..."]:
    """The least change in a loss that its precision can show."""
    return 2 * np.finfo(loss.dtype).eps * (1 + abs(loss))


def status_at_rest(left: Float[np.ndarray, "..."], least_gain: Float[np.ndarray, "..."]) -> np.ndarray:
    """How a run ends whose gains have fallen under `least_gain`, and which estimates that this much is left."""
    return np.where(left <= _SHARE_LEFT * np.sqrt(least_gain), Status.CONVERGED, Status.STALLED)
