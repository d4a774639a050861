"""The ways to run a pass over the regimes, and the choice among them. All give the same numbers, but for rounding."""

import enum
from typing import NamedTuple

from jswitch.recursions import tuning
from jswitch.recursions.regimes import Weights
from jswitch.recursions.trellis import Trellis


class Kernel(enum.Enum):
    # The reference, in `regimes.py`: a loop in logarithms, which takes any weights.
    LOG_SPACE = enum.auto()
    # The reference's steps, combined by an associative scan of logarithmic depth.
    PARALLEL = enum.auto()
    # In `scaled.py`: a loop in rescaled probabilities, where a step is one product with the transition matrix.
    SCALED = enum.auto()
    # `SCALED`, which reads only a few diagonals of that matrix if its values allow.
    BANDED = enum.auto()

    @property
    def is_scaled(self) -> bool:
        return self in (Kernel.SCALED, Kernel.BANDED)


class Workload(NamedTuple):
    """What the choice of a kernel needs to know of a call.

    Attributes:
        block_size: How many steps a pass takes at a time.
        batched: Whether many series run side by side.
        quick: Whether there is so little work that compiling takes longer than running.
        parallel: Whether a parallel scan is wanted.
        mixes: Whether every move is known to be likely enough that rescaled probabilities need no guard.
    """

    block_size: int
    batched: bool = False
    quick: bool = False
    parallel: bool = False
    mixes: bool = False


def choose_kernel(trellis: Trellis, weights: Weights, workload: Workload) -> Kernel:
    """The quickest kernel that takes these weights, with the time to compile it counted."""
    if workload.parallel:
        return Kernel.PARALLEL
    num_regimes = trellis.num_nodes
    repays_compiling = not workload.quick and (
        workload.batched or workload.block_size >= tuning.SCALED_MIN_STEPS or num_regimes >= tuning.SCALED_MIN_REGIMES
    )
    if not (repays_compiling and trellis.dense and weights.are_by_node):
        return Kernel.LOG_SPACE
    return Kernel.BANDED if num_regimes >= tuning.BANDED_MIN_REGIMES and not workload.mixes else Kernel.SCALED
