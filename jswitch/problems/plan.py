"""How a method wants the recursions to run."""

from typing import NamedTuple

from jswitch.limits import MAX_SIZE


class Plan(NamedTuple):
    """The options of the recursions that the verbs and EM run on a method's behalf."""

    max_size: int = MAX_SIZE  # the most numbers that one step may hold
    depth: int = 1  # how many of the latest regimes are kept apart
    mix_first: bool = False  # merge before each Kalman step, and not after it
    sweeps: int = 0  # of expectation propagation; with none, the smoother is Kim's
    covariances: bool = True  # whether results have the state's covariances
    may_approximate: bool = True  # whether Gaussians may be merged over unknown regimes
