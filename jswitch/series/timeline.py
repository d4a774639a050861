"""A series as rows: what one step of a model may read."""

import dataclasses
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jswitch.recursions.scans import select, take
from jswitch.series.reading import Series

# Slices run faster than a gather, but each takes time to compile.
_MOST_LAGS_TO_SLICE = 8


class Row(eqx.Module):
    """One step. Past values come newest first, and are zero before the series starts. NaN only if `gaps`."""

    time: Int[Array, ""]
    y: Float[Array, " q"]
    past_y: Float[Array, "lags q"]
    x: Float[Array, " m"] | None
    past_x: Float[Array, "lags m"] | None
    inputs: Float[Array, " n"]
    regime: Int[Array, ""] | None
    auxiliary: Int[Array, ""] | None
    present: Bool[Array, ""]  # false in padding
    scored: Bool[Array, ""]  # false there, and on the rows that an autoregression conditions on
    gaps: bool = eqx.field(static=True)

    def observing(self, y: Float[Array, " q"]) -> "Row":
        return dataclasses.replace(self, y=y)


class Timeline(eqx.Module):
    """One series, padded so that any block of rows is a slice."""

    columns: dict[str, Array]
    length: Int[Array, ""] | int
    first_scored: Int[Array, ""] | int
    lags: tuple[int, int] = eqx.field(static=True)
    gaps: bool = eqx.field(static=True)

    def __init__(self, series: Series, lags: tuple[int, int], warmup: int, gaps: bool, num_rows: int = 0) -> None:
        """`lags` are those of y and of x. Rows can be read up to `num_rows`, if that is past the end."""
        self.lags, self.gaps = lags, gaps
        self.length = series.num_steps if series.length is None else series.length
        self.first_scored = _after_complete_run(series.y, warmup) if gaps and warmup else warmup
        inputs = series.y[:, :0] if series.inputs is None else series.inputs
        columns = {"y": series.y, "x": series.states, "inputs": inputs}
        columns |= {"regime": series.regimes, "auxiliary": series.auxiliary}
        spare = max(num_rows - series.num_steps, 0)
        self.columns = {}
        for name, values in columns.items():
            if values is None:
                continue
            # Padding repeats real data, and is masked later.
            filler = -1 if values.ndim == 1 else values[0]
            if series.length is not None:
                values = jnp.where(series.present.reshape(-1, *[1] * (values.ndim - 1)), values, filler)
            before = jnp.zeros(({"y": lags[0], "x": lags[1]}.get(name, 0), *values.shape[1:]), values.dtype)
            after = jnp.broadcast_to(jnp.asarray(filler, values.dtype), (spare, *values.shape[1:]))
            self.columns[name] = jnp.concatenate([before, values, after])

    def without_missing_rows(self) -> "Timeline":
        """Leave rows of NaN unscored. They take a real row's values, or their NaN would reach a gradient."""
        y = self.columns["y"][self.lags[0] :]
        missing = jnp.isnan(y).all(1)
        y = jnp.where(missing[:, None], jnp.nan_to_num(y[jnp.argmin(missing)]), y)
        columns = self.columns | {"y": jnp.pad(y, ((self.lags[0], 0), (0, 0))), "skipped": missing}
        return eqx.tree_at(lambda timeline: timeline.columns, self, columns)

    def may_pad(self, first: Any, count: int) -> bool:
        return not _is_at_most(first + count, self.length)

    def present(self, first: Any, count: int) -> Bool[Array, " count"]:
        # A mask that is known to be full is a constant, which XLA removes along with its selects.
        return first + jnp.arange(count) < self.length if self.may_pad(first, count) else jnp.ones(count, bool)

    def rows(self, first: Any, count: int) -> Row:
        def window(name: str, lags: int = 0) -> tuple[Any, Any]:
            if name not in self.columns:
                return None, None
            values = lax.dynamic_slice_in_dim(self.columns[name], first, lags + count, allow_negative_indices=False)
            if 0 < lags <= _MOST_LAGS_TO_SLICE:
                past = jnp.stack([values[lags - lag : lags - lag + count] for lag in range(1, lags + 1)], 1)
            else:
                past = values[jnp.arange(count)[:, None] + jnp.arange(lags)[::-1]] if lags else values[:, None][:, :0]
            return values[lags:], past

        time = first + jnp.arange(count)
        present = self.present(first, count)
        (y, past_y), (x, past_x) = window("y", self.lags[0]), window("x", self.lags[1])
        inputs, regime, auxiliary = (window(name)[0] for name in ("inputs", "regime", "auxiliary"))
        scored = present if _is_at_most(self.first_scored, first) else present & (time >= self.first_scored)
        if "skipped" in self.columns:
            scored &= ~window("skipped")[0]
        return Row(time, y, past_y, x, past_x, inputs, regime, auxiliary, present, scored, self.gaps)

    def rows_in_support(self, first: Any, count: int) -> Row:
        """`rows`, with all of row 1's data in padding: an invented pair of rows may have a density of NaN."""
        rows, real = self.rows(first, count), take(self.rows(1, 1), 0)
        if not self.may_pad(first, count):
            return rows

        def fill(row: Row) -> Row:
            names = "time", "y", "past_y", "x", "past_x", "inputs"
            own, other = ({name: getattr(source, name) for name in names} for source in (row, real))
            return dataclasses.replace(row, **select(row.present, own, other))

        return jax.vmap(fill)(rows)

    @property
    def first_row(self) -> Row:
        return take(self.rows(0, 1), 0)


def _is_at_most(a: Any, b: Any) -> bool:
    return isinstance(a, int) and isinstance(b, int) and a <= b


def _after_complete_run(y: Float[Array, "time q"], run: int) -> Int[Array, ""]:
    """The row after the first `run` complete rows in a row; past the end if there are none."""
    time = jnp.arange(len(y))
    last_gap = lax.cummax(jnp.where(jnp.isnan(y).any(1), time, -1))
    return jnp.where(time - last_gap >= run, time + 1, len(y) + 1).min()


def shift(past: Float[Array, "lags n"], newest: Float[Array, " n"]) -> Float[Array, "lags n"]:
    return jnp.concatenate([newest[None], past])[: len(past)]
