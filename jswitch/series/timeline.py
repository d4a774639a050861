"""A series as rows: what one step of a model may read."""

import dataclasses
from types import ModuleType
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PyTree

from jswitch.compiling import static
from jswitch.recursions.scans import Present, RowIndex, prepend, take
from jswitch.series.arrays import Numbers
from jswitch.series.data import Series


class Interval(NamedTuple):
    """The time from one row to the next.

    Attributes:
        elapsed: Its length.
        inputs: Those of the row that begins it.
        is_seen: Whether the row that ends it can record a timed entry: by its label if the data has labels, and
            otherwise by any value. It is `None` if that row is being predicted or simulated.
    """

    elapsed: Float[Array, ""]
    inputs: Float[Array, " n"]
    is_seen: Bool[Array, ""] | None = None


class Ahead(NamedTuple):
    """What is known of the rows after the data."""

    inputs: Float[Array, "horizon n"]
    elapsed: Float[Array, " horizon"] | None = None  # for a model that reads it

    @property
    def horizon(self) -> int:
        return len(self.inputs)

    def intervals(self, last_inputs: Float[Array, " n"]) -> Interval | None:
        """Those that end at each row, after a row with these inputs."""
        return None if self.elapsed is None else Interval(self.elapsed, prepend(last_inputs, self.inputs[:-1]))


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Row:
    """What a model's parts and a filter may read of one row.

    Attributes:
        time: The row's number.
        y: `(q,)`, its observation.
        past_y: `(lags, q)`, the observations before it, newest first. Before the series starts they are zero.
        x: `(m,)`, its recorded state, or `None`.
        past_x: `(lags, m)`, likewise.
        inputs: `(n,)`.
        regime: Its known regime, which is -1 or `None` if unknown.
        auxiliary: Its known auxiliary state, likewise.
        scored: Whether its density counts. It does not on a row that is conditioned on, or skipped.
        gaps: Whether y and x may hold NaN. It is a plain `bool`.
        summary: What the model's `Recurrence` makes of all earlier observations.
    """

    time: Int[Array, ""]
    y: Float[Array, " q"]
    past_y: Float[Array, "lags q"]
    x: Float[Array, " m"] | None
    past_x: Float[Array, "lags m"] | None
    inputs: Float[Array, " n"]
    regime: Int[Array, ""] | None
    auxiliary: Int[Array, ""] | None
    scored: Bool[Array, ""]
    gaps: bool = static()
    _hint: Int[Array, ""] | None = None
    _probes: Float[Array, " K"] | None = None
    # For a skipped row, whose y is another's: that row's time and inputs. Otherwise its own.
    _source: tuple[Int[Array, ""], Float[Array, " n"]] | None = None
    summary: PyTree = None
    _interval: Interval | None = None  # since the row before, for a model that reads time

    @property
    def elapsed(self) -> Float[Array, ""]:
        """The time since the row before, for a model whose `Dependence` says that it reads it. At row 0 it is 1."""
        if self._interval is None:
            raise ValueError("This model reads row.elapsed. Return Dependence(reads_elapsed=True) from dependence().")
        return self._interval.elapsed

    @property
    def _elapsed_or_one(self) -> Float[Array, ""]:
        """For a user's function, which is given a step's length even if it was seen not to read it."""
        return jnp.ones((), self.y.dtype) if self._interval is None else self._interval.elapsed

    @property
    def _unseen(self) -> "Row":
        """A row's own labels are not known before it is seen, nor is whether it will be."""
        interval = self._interval and self._interval._replace(is_seen=None)
        return dataclasses.replace(self, regime=None, auxiliary=None, _interval=interval)

    @property
    def _for_density(self) -> "Row":
        """A row that really occurred, as a density that is discarded must still be finite, or its gradient is NaN."""
        return self if self._source is None else dataclasses.replace(self, time=self._source[0], inputs=self._source[1])

    def _with_first_row_repeated(self) -> "Row":
        """With row 0 in `past_y` for each row before the series. It may be a stack of rows."""
        lags = jnp.arange(self.past_y.shape[-2], dtype=self.time.dtype)[(None,) * self.time.ndim]
        lags = jnp.minimum(lags, jnp.maximum(self.time[..., None] - 1, 0))
        return dataclasses.replace(self, past_y=jnp.take_along_axis(self.past_y, lags[..., None], -2, mode="clip"))

    def _observing(self, y: Float[Array, " q"]) -> "Row":
        return dataclasses.replace(self, y=y)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Timeline:
    """One series, read a block of rows at a time.

    A row past the end is a copy of the last real one. The recursions discard its step, but a gradient still passes
    through it, so it must be data that the model can take.
    """

    series: Series
    first_scored: RowIndex
    skipped: Bool[Array, " time"] | None
    lags: tuple[int, int] = static()  # of y, and of x
    gaps: bool = static()
    summaries: PyTree = None  # each row's
    repeats_first_row: bool = static(False)

    @classmethod
    def of(cls, series: Series, lags: tuple[int, int], conditioned_rows: int, gaps: bool) -> "Timeline":
        first_scored = (
            after_complete_run(jnp, series.y, conditioned_rows) if gaps and conditioned_rows else conditioned_rows
        )
        return cls(series, first_scored, None, lags, gaps)

    def without_missing_rows(self) -> "Timeline":
        """Leave rows of NaN unscored. They take a real row's values, or their NaN would reach a gradient."""
        y = self.series.y
        missing = jnp.isnan(y).all(1)
        y = jnp.where(missing[:, None], jnp.nan_to_num(y[jnp.argmin(missing)]), y)
        return dataclasses.replace(self, series=dataclasses.replace(self.series, y=y), skipped=missing)

    def is_anchored(self, num_rows: RowIndex) -> Bool[Array, ""]:
        """Whether the rows that the model conditions on are among this many first ones, so that the rest have a law."""
        return jnp.asarray(self.first_scored <= num_rows)

    def present(self, first: RowIndex, count: int) -> Present:
        length = self.series.real_length
        if isinstance(first, int) and isinstance(length, int) and first + count <= length:
            return None
        return first + jnp.arange(count, dtype=np.int32) < length

    def rows(self, first: RowIndex, count: int) -> Row:
        series, all_real = self.series, self.present(first, count) is None
        places = first + jnp.arange(count, dtype=np.int32)
        places = places if all_real else jnp.minimum(places, series.real_length - 1)

        def at(values: Array, lag: int = 0) -> Array:
            """Slices run faster than a gather, but only real rows are a slice."""
            if all_real:
                return jnp.pad(values, [(lag, 0)] + [(0, 0)] * (values.ndim - 1))[first : first + count]
            return jnp.take(values, places - lag, 0, mode="clip")

        time = places if series.row_numbers is None else jnp.maximum(at(series.row_numbers), 0)

        def past(values: Array, lags: int) -> Array:
            back = np.arange(1, lags + 1, dtype=np.int32)[None]
            is_slice = lags == 1 and all_real
            found = at(values, 1)[:, None] if is_slice else jnp.take(values, places[:, None] - back, 0, mode="clip")
            if is_slice and series.row_numbers is None:
                return found
            return jnp.where((time[:, None] < back)[..., None], 0, found)

        def intervals(elapsed: Array) -> Interval:
            is_seen = ~jnp.isnan(series.y).all(1) if self.skipped is None else ~self.skipped
            is_seen = is_seen if series.regimes is None else series.regimes >= 0
            # Row 0 ends no interval. It is given real inputs, since rates can overflow at inputs of zero.
            before = inputs if series.inputs is None else at(prepend(series.inputs[0], series.inputs[:-1]))
            return Interval(at(elapsed), before, at(is_seen))

        scored = time >= self.first_scored
        inputs, source = jnp.zeros((count, 0), series.y.dtype) if series.inputs is None else at(series.inputs), None
        if self.skipped is not None:
            real, skipped = jnp.argmin(self.skipped).astype(time.dtype), at(self.skipped)
            others = inputs if series.inputs is None else jnp.where(skipped[:, None], series.inputs[real], inputs)
            source = jnp.where(skipped, real if series.row_numbers is None else series.row_numbers[real], time), others
        rows = Row(
            time,
            at(series.y),
            past(series.y, self.lags[0]),
            None if series.states is None else at(series.states),
            None if series.states is None else past(series.states, self.lags[1]),
            inputs,
            None if series.regimes is None else at(series.regimes),
            None if series.auxiliary is None else at(series.auxiliary),
            scored if self.skipped is None else scored & ~at(self.skipped),
            self.gaps,
            None if series.hints is None else at(series.hints),
            None if series.probes is None else at(series.probes),
            source,
            jax.tree.map(at, self.summaries),
            None if series.elapsed is None else intervals(series.elapsed),
        )
        return rows._with_first_row_repeated() if self.repeats_first_row else rows

    @property
    def all_rows(self) -> Row:
        return self.rows(0, self.series.num_steps)

    @property
    def later_rows(self) -> Row:
        """All rows but row 0."""
        return self.rows(1, self.series.num_steps - 1)

    @property
    def first_row(self) -> Row:
        return take(self.rows(0, 1), 0)


def after_complete_run(xp: ModuleType, y: Float[Numbers, "... time q"], run: int) -> Int[Array, "..."]:
    """The row after the first `run` complete rows in a row; past the end if there are none."""
    time = xp.arange(y.shape[-2], dtype=np.int32)[(None,) * (y.ndim - 2)]
    gaps = xp.where(xp.isnan(y).any(-1), time, -1)
    last_gap = np.maximum.accumulate(gaps, -1) if xp is np else lax.cummax(gaps, gaps.ndim - 1)
    return xp.where(time - last_gap >= run, time + 1, y.shape[-2] + 1).min(-1)


def shift(past: Float[Array, "lags n"], newest: Float[Array, " n"]) -> Float[Array, "lags n"]:
    return jnp.concatenate([newest[None], past])[: len(past)]
