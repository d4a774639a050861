"""The data once it has been read, what a model expects of it, and the user's own sizes."""

import dataclasses
from types import ModuleType
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import NamedSharding
from jaxtyping import Array, Bool, Float, Int

from jswitch.compiling import Effort, static
from jswitch.recursions.scans import Present, RowIndex, take
from jswitch.series.arrays import Numbers, inspectable, is_traced
from jswitch.series.layout import NO_LAYOUT, Layout
from jswitch.series.names import UNNAMED, Names
from jswitch.series.spacing import Spacing

# The fields of a `Series` that have a value for each row.
BY_ROW = "y", "states", "inputs", "regimes", "auxiliary", "elapsed", "hints", "probes"


class Expected(NamedTuple):
    """What a model needs of the data. `None` accepts any size."""

    observation_dim: int | None = None
    state_dim: int | None = None
    input_dim: int | None = None
    num_regimes: int | None = None
    num_auxiliary: int | None = None
    min_steps: int = 1
    dtype: np.dtype | None = None
    names: Names = UNNAMED
    spacing: Spacing = Spacing.EVEN
    takes_text: bool = False  # whether y may have columns of categories


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Series:
    """One series, or with `batched` a stack of them. A flag is `None` when the data is traced, and so unknown."""

    y: Float[Array, "... time q"]
    states: Float[Array, "... time m"] | None = None
    inputs: Float[Array, "... time n"] | None = None
    regimes: Int[Array, "... time"] | None = None
    auxiliary: Int[Array, "... time"] | None = None
    elapsed: Float[Array, "... time"] | None = None  # since the row before, for a model that reads it
    length: Int[Array, "..."] | None = None
    hints: Int[Array, "... time"] | None = None  # for a search: regimes that are favoured, but not imposed
    # Zeros that are added to each regime's log-weight. The likelihood's derivative in one is that regime's probability.
    probes: Float[Array, "... time K"] | None = None
    # For series that lie end to end: each row's number in its own series, and the place of each row 0.
    row_numbers: Int[Array, " time"] | None = None
    firsts: Int[Array, " series"] | None = None
    patterns: Float[Array, "few n"] | None = None  # likewise, the distinct rows of the inputs, if a chain gains by them
    gaps: bool | None = static(False)
    all_labelled: bool | None = static(False)
    batched: bool = static(False)
    sharding: NamedSharding | None = static(None)
    regimes_known: bool | None = static(False)  # `all_labelled`, whatever the auxiliary states
    checked: bool = static(False)  # the model's values were checked in Python, so the program need not
    noisy: bool = static(False)  # that check found noise in every direction of the observations
    mixes: bool = static(False)  # it found every move of the chain so likely that no probability can underflow
    quick: bool = static(False)  # so little work that compiling costs more than running
    side_by_side: int = static(1)  # how many series or problems run at once, where that is known
    # For very unequal lengths: from the longest series down, how many run together, and in how many rows.
    length_groups: tuple[tuple[int, int], ...] = static(())
    on_cpu: bool = static(True)  # where the work will run
    burn_in: int = static(0)  # the first rows, which are filtered but left out of the likelihood

    @property
    def effort(self) -> Effort:
        return Effort.SOME if self.quick else Effort.MOST if self.checked and self.on_cpu else Effort.FULL

    @property
    def num_steps(self) -> int:
        return self.y.shape[-2]

    @property
    def real_length(self) -> RowIndex:
        return self.num_steps if self.length is None else self.length

    @property
    def real_rows(self) -> Bool[Array, "... time"]:
        """Which rows are data, and not padding."""
        xp, length = (
            (np, np.full(self.y.shape[:-2], self.num_steps)) if self.length is None else _with_module(self.length)
        )
        return xp.arange(self.num_steps, dtype=length.dtype)[(None,) * length.ndim] < length[..., None]

    @property
    def present(self) -> Present:
        """For the recursions: which steps of one series, from row 1 on, are data."""
        return None if self.length is None else jnp.arange(1, self.num_steps, dtype=np.int32) < self.length


def _with_module(values: Numbers) -> tuple[ModuleType, Numbers]:
    return (jnp, values) if is_traced(values) else inspectable(values)


class Extent(NamedTuple):
    """The user's own sizes, which results are cut back to, and names."""

    num_series: int | None
    num_steps: int
    names: Names = UNNAMED  # of the columns as they were read
    layout: Layout = NO_LAYOUT


def without_spares(series: Series, extent: Extent) -> Series:
    """The user's own series, without the copies that round a list of them up to one of a few sizes."""
    count = extent.num_series
    return series if count is None or count == len(series.y) else take(series, slice(count))


def bucket(size: int, copies: int = 1) -> int:
    """The next of 1, 2, 3, 4, 6, 8, 12, .... Large sizes lie closer, since padding then costs more than compiling."""
    power = 1 << max(size - 1, 0).bit_length()
    step = max(power // (4 if size * copies <= 2**13 else 32), 1)
    return -(-size // step) * step
