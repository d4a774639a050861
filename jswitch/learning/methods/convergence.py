"""When a run stops, and what "converged" means: for every method, and on every device.

A run has converged if its gains have stayed under the tolerance for a few steps, and its own estimate of what is left
to gain is as small. If that estimate is not small, it has stalled.
"""

import enum
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

# A rough run stops once it gains less than this for each row.
_ROUGH_TOLERANCE = 1e-6
# What is left to gain may be this share of the root of the least gain. That of a slow run is much more than one step's.
_SHARE_LEFT = 0.1


class Status(enum.IntEnum):
    RUNNING = 0
    CONVERGED = 1
    STALLED = 2
    FAILED = 3


class Result(NamedTuple):
    """The end of one run. A loss is the negative log-likelihood for each row, with any penalty."""

    vector: Float[np.ndarray, " size"]
    loss: float
    losses: Float[np.ndarray, " iterations"]
    status: Status


class Stopping(NamedTuple):
    max_iterations: int = 1000
    tolerance: float = 1e-10  # the least gain for each row; with 0, a run never stops early
    verify: bool = True  # whether L-BFGS takes what is left to gain from the real curvature

    def rough(self, most: int | None, num_rows: float, least_gain: float) -> "Stopping":
        """The rule for a rough run of at most `most` iterations, which may leave `least_gain` in all."""
        tolerance = max(self.tolerance, _ROUGH_TOLERANCE, least_gain / num_rows)
        return self if most is None else Stopping(min(most, self.max_iterations), tolerance, False)


def rounding_of(loss: Float[np.ndarray, "..."]) -> Float[np.ndarray, "..."]:
    """The least change in a loss that its precision can show."""
    return 2 * np.finfo(loss.dtype).eps * (1 + abs(loss))


def status_at_rest(left: Float[np.ndarray, "..."], least_gain: Float[np.ndarray, "..."]) -> np.ndarray:
    """How a run ends whose gains have fallen under `least_gain`, and which estimates that this much is left."""
    return np.where(left <= _SHARE_LEFT * np.sqrt(least_gain), Status.CONVERGED, Status.STALLED)
