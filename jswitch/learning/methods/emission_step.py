"""The M-step of a `HiddenMarkov`: each argument in turn by its closed form, and then one Newton step in the rest."""

from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jswitch.compiling import default_promotion
from jswitch.inference.filters.base import Filter, SmoothedSteps
from jswitch.learning.freedom.parameter_map import ParameterMap
from jswitch.learning.methods.m_step import MStep
from jswitch.learning.methods.newton import FEWEST_ROWS, ascend, newton_move
from jswitch.learning.objective import Objective
from jswitch.models.base import Model
from jswitch.models.hidden_markov import HiddenMarkov
from jswitch.models.parts import Density
from jswitch.parameters.bijections import Bounded
from jswitch.recursions.linalg import einsum
from jswitch.recursions.scans import map_in_turn, prepend, take, zero_absent
from jswitch.series.data import Series, bucket
from jswitch.series.timeline import Row

if TYPE_CHECKING:
    from jswitch.models.emissions.channel import Channel
    from jswitch.models.emissions.slots import Slot

# The most that one Newton step moves along any direction, in `ParameterMap`'s numbers.
_LONGEST_STEP = 3.0


class _Weighted(NamedTuple):
    """The rows of all series, end to end, with their probabilities."""

    y: Float[Array, "rows q"]
    inputs: Float[Array, "rows n"]
    probs: Float[Array, "rows labels"]


def closed_forms(space: ParameterMap) -> list[str]:
    """The parameters that have one. A vector's holds only if the whole of it is free, and is its regime's own."""
    model, names = space._model, []
    assert isinstance(model, HiddenMarkov)
    for channel in model._channels:
        for slot in channel.slots:
            if (field := space._fields.get(slot.name)) is None or channel.update(slot, model._arrays) is None:
                continue
            is_own = len(slot.shape) > 2 or (slot.regime_axes and field.tied is None)
            if not channel.is_vector or (field.bijection.free.all() and is_own):
                names.append(slot.name)
    return names


def _without_closed_form(space: ParameterMap) -> list[str]:
    closed = closed_forms(space)
    return [name for name, entry in space._entries().items() if not (name in closed or entry.is_of_chain)]


def _real_rows(series: Series) -> Int[np.ndarray, " rows"] | None:
    """Some padding, whose probabilities are zero, rounds their number up to one of a few sizes."""
    if not series.batched or series.sharding is not None:
        return None
    is_real = np.ravel(series.real_rows)
    size = bucket(int(is_real.sum()))
    return np.argsort(~is_real, kind="stable")[:size].astype(np.int32) if 2 * size < len(is_real) else None


class EmissionStep(MStep):
    """The M-step of a `HiddenMarkov`'s emissions.

    Its statistics are each row's probabilities, since a family's own are not known.
    """

    closed_places: Int[np.ndarray, " c"]
    other_places: Int[np.ndarray, " o"]
    real_rows: Int[np.ndarray, " rows"] | None  # their places in the flattened batch, if most of it is padding
    closed: tuple[str, ...] = eqx.field(static=True)

    @classmethod
    def of(cls, objective: Objective) -> Self:
        space, closed = objective.space, closed_forms(objective.space)
        places = space._places_of(closed), space._places_of(_without_closed_form(space))
        return cls(*places, _real_rows(objective.series), tuple(closed))

    @staticmethod
    def obstacle(objective: Objective) -> str | None:
        sharding = objective.series.sharding
        return "a HiddenMarkov on a mesh with explicit axes" if sharding and sharding.mesh.explicit_axes else None

    @staticmethod
    def has_closed_form(space: ParameterMap) -> bool:
        return not _without_closed_form(space)

    @classmethod
    def ends_at_maximum(cls, objective: Objective, model: Model) -> bool:
        assert isinstance(model, HiddenMarkov)
        return cls.has_closed_form(objective.space) or all(channel.traits.is_smooth for channel in model._channels)

    def statistics(self, filter: Filter, steps: SmoothedSteps) -> Float[Array, "steps nodes"]:
        return steps.probs.sum(1)

    def of_series(
        self, filter: Filter, series: Series, first: SmoothedSteps, blocks: Array
    ) -> Float[Array, "time nodes"]:
        later = blocks.reshape(-1, blocks.shape[-1])[: series.num_steps - 1]
        return zero_absent(prepend(first.probs[0, 0], later), series.real_rows)

    def maximize(self, objective: Objective, vector: Array, statistics: Float[Array, "... time nodes"]) -> Array:
        space, series, model = objective.space, objective.series, objective.space.constrain(vector)
        y = series.y.reshape(-1, model.observation_dim)
        inputs = y[:, :0] if series.inputs is None else series.inputs.reshape(len(y), -1)
        rows = _Weighted(y, inputs, statistics.reshape(len(y), -1, model._structure.num_labels).sum(1))
        rows = rows if self.real_rows is None else take(rows, self.real_rows)

        values: dict[str, Array] = {}
        for channel in model._channels:
            for slot in (slot for slot in channel.slots if slot.name in self.closed):
                values[slot.name] = _solve(space, model._with(values), channel, slot, rows)
        proposal = space.unconstrain(model._with(values))
        vector = vector.at[self.closed_places].set(proposal[self.closed_places])
        return self._newton(space, vector, rows, series.gaps is not False) if len(self.other_places) else vector

    def _newton(self, space: ParameterMap, vector: Array, rows: _Weighted, gaps: bool) -> Array:
        def score(values: Array) -> Array:
            density = space.constrain(vector.at[self.other_places].set(values))._part(Density)

            def of_row(row: _Weighted) -> Array:
                seen = Row(jnp.int32(0), row.y, row.y[None], None, None, row.inputs, None, None, jnp.array(True), gaps)
                return (row.probs * jnp.where(row.probs > 0, density._of_row(seen, True), 0)).sum()

            return jax.vmap(of_row)(rows).sum()

        values = vector[self.other_places]
        slope, along = jax.linearize(jax.grad(score), values)
        move = newton_move(slope, -map_in_turn(along, jnp.eye(len(values), dtype=values.dtype)), _LONGEST_STEP)
        return vector.at[self.other_places].set(ascend(score, values, move))


def _solve(space: ParameterMap, model: HiddenMarkov, channel: "Channel", slot: "Slot", rows: _Weighted) -> Array:
    update, field, old = channel.update(slot, model._arrays), space._fields[slot.name], model._arrays[slot.name]
    assert update is not None

    @default_promotion()
    def terms(y: Array, inputs: Array) -> tuple[list[Array], Callable, Array | None]:
        emission = channel.at(model._arrays, inputs)
        safe, _, missing = channel.cells(emission, y)
        top, bottom, finish, category = update(emission, safe)
        counted = ~missing.reshape(missing.shape + (1,) * (old.ndim - 1 - missing.ndim))
        parts = (jnp.where(counted, part, 0).astype(y.dtype) for part in (top, bottom, 1.0))
        return [part.reshape((1,) * (old.ndim - part.ndim) + part.shape) for part in parts], finish, category

    def total(parts: Float[Array, "rows #labels ..."], category: Array | None = None) -> Array:
        """A weighted sum over the rows, and over whatever shares an entry."""
        probs = rows.probs.reshape(len(parts), -1, max(parts.shape[1], len(old))).sum(1)
        if category is not None:
            sums = _by_category(probs, parts.reshape(len(parts), -1), category.reshape(len(parts), -1), old.shape[-1])
            sums = sums if channel.has_column_axis else sums[:, 0]
        elif parts.shape[1] == 1:
            sums = einsum("tk,t...->k...", probs, parts[:, 0])
        else:
            sums = einsum("tk,tk...->k...", probs, parts)
        sums = jnp.broadcast_to(sums, jnp.broadcast_shapes(sums.shape, shape))
        sums = sums.sum(tuple(axis for axis, size in enumerate(old.shape) if size == 1), keepdims=True)
        return sums if field.tied is None else jnp.where(field.tied, sums.sum(0, keepdims=True), sums)

    (top, *others), finish, category = eqx.filter_vmap(terms)(rows.y, rows.inputs)
    shape = jnp.broadcast_shapes(old.shape[1:], *(part.shape[2:] for part in (top, *others)))
    bottom, count = map(total, others)
    new = finish(total(top, category), bottom)
    new = field.bijection.just_inside(new) if isinstance(field.bijection, Bounded) else new
    # Log-odds have no maximum in a regime that sees only one outcome, and then grow a step at a time.
    new = jnp.where(jnp.isinf(new), old + jnp.sign(new), new)
    return jnp.where((count > FEWEST_ROWS) & ~jnp.isnan(new) & field.bijection.free, new, old)


def _by_category(
    probs: Float[Array, "rows labels"], counted: Float[Array, "rows q"], category: Int[Array, "rows q"], size: int
) -> Float[Array, "labels q size"]:
    def of_column(counted: Array, category: Array) -> Array:
        return jax.ops.segment_sum(probs * counted[:, None], category, size).T

    return jax.vmap(of_column, 1, 1)(counted, category)
