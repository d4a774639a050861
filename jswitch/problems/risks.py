"""Whether merging Gaussians loses anything, for one model and one series."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jswitch.compiling import Program
from jswitch.models.base import Model
from jswitch.models.linear_parts import stack_z
from jswitch.models.parts import LinearForm
from jswitch.problems.kalman import on_z
from jswitch.problems.plan import Plan
from jswitch.recursions.scans import RowIndex
from jswitch.series.arrays import is_traced
from jswitch.series.data import Series
from jswitch.series.timeline import Row, Timeline


class MergeRisks(NamedTuple):
    """Why merging may lose something at a row."""

    reads_hidden: Bool[Array, "..."]  # what was seen depends on what was not, a row earlier
    unlabelled: Bool[Array, "..."]
    blind_move: Bool[Array, "..."]  # the move depends on a state or an observation that is not known
    blind_past: Bool[Array, "..."]  # something reads a hidden value whose law is not carried, or is not Gaussian
    remembers: Bool[Array, "..."]  # what is hidden may depend on earlier regimes

    @classmethod
    def none(cls) -> "MergeRisks":
        return cls(*[jnp.zeros((), bool)] * len(cls._fields))

    def lose_nothing(self, model: Model, plan: Plan, num_steps: RowIndex) -> Bool[Array, ""]:
        if model._structure.nonlinear and model._structure.family is None:
            return jnp.array(False)
        regimes_known = ~self.unlabelled.any()
        is_exact_family = ~self.reads_hidden.any() | ~self.remembers.any()
        merging_is_free = (is_exact_family | (num_steps <= plan.depth)) & (not plan.mix_first)
        regimes_are_exact = (regimes_known | merging_is_free) & ~self.blind_move.any()
        return (regimes_are_exact | (model._structure.num_labels == 1)) & ~self.blind_past.any()


def is_unlabelled(
    model: Model, regimes: Int[Array, "..."] | None, auxiliary: Int[Array, "..."] | None
) -> Bool[Array, "..."]:
    """Where the labels that are given leave open which parameters apply."""
    unknown = [jnp.array(True) if labels is None else labels < 0 for labels in (regimes, auxiliary)]
    return unknown[0] | unknown[1] if model._structure.num_labels > model.num_regimes else unknown[0]


def _forgets_state(model: Model) -> Bool[Array, ""]:
    """Whether x[t] follows from its own regime and the observations alone."""
    forgets = model._part(LinearForm)._forgets_state
    return jnp.asarray(forgets() if callable(forgets) else forgets)


def risks_at(model: Model, row: Row) -> MergeRisks:
    structure, later = model._structure, row.time > 0
    past_x = jnp.full((structure.lags[1], model.state_dim), jnp.nan) if row.past_x is None else row.past_x
    blind_gate = structure.has_gates & jnp.isnan(past_x[:1]).any() & later
    if structure.family is not None:
        is_hidden = jnp.array(True) if row.x is None else jnp.isnan(row.x).any()
        return MergeRisks(
            reads_hidden=jnp.isnan(past_x).any() & later,
            unlabelled=is_unlabelled(model, row.regime, row.auxiliary),
            blind_move=blind_gate,
            blind_past=is_hidden & (not structure.is_gaussian_given_regimes),
            remembers=jnp.array(True),
        )
    if not structure.linear:
        is_bridged = structure.takes_gaps and structure.reads_observations
        blind_past = is_bridged & jnp.isnan(row.y).any() & row.scored
        return MergeRisks.none()._replace(blind_move=blind_gate, blind_past=blind_past)
    reads = (model._at(row.time)._part(LinearForm).step().dynamics != 0).any(tuple(range(structure.table_axes)))
    seen, hidden = ~jnp.isnan(on_z(model, row.x, row.y, jnp.nan)), jnp.isnan(stack_z(past_x, row.past_y))
    return MergeRisks(
        (seen[:, None] & reads & hidden[None]).any() & later & row.scored,
        is_unlabelled(model, row.regime, row.auxiliary),
        (structure.moves_read_y & jnp.isnan(row.past_y[0]).any() & later) | blind_gate,
        (model.state_dim > 0) & jnp.isnan(row.y).any() & ~row.scored,
        jnp.isnan(row.y).any() | (row.x is not None) | ~_forgets_state(model._at(row.time)),
    )


def risks_of(model: Model, series: Series) -> MergeRisks:
    return jax.vmap(lambda row: risks_at(model, row))(_timeline(model, series).all_rows)


def bridges_gaps(model: Model, series: Series) -> Bool[Array, ""]:
    """Whether a model that takes gaps itself has to put something in their place."""
    if series.gaps is False or not model._structure.takes_gaps:
        return jnp.array(False)
    return risks_of(model, series).blind_past.any()


@Program
def _always_forgets(model: Model) -> Bool[Array, ""]:
    if model.batch_shape:
        return jax.vmap(_always_forgets)(model).all()
    rows = min((len(entry.value.values) for entry in model._declared() if entry.varies), default=2)
    return jnp.all(jax.vmap(lambda time: _forgets_state(model._at(time)))(jnp.arange(1, rows)))


def may_be_memoryless(model: Model) -> bool:
    """Whether a model is of the second exact family. If it is traced, whether its shapes allow that."""
    if model._structure.traits.forgets_state is False or model._structure.has_gates:
        return False
    if model._structure.is_memoryless or is_traced(model):
        return not model._structure.reads_past_labels
    with jax.ensure_compile_time_eval():
        return bool(_always_forgets(model))


def if_allowed(model: Model, series: Series, plan: Plan, log_likelihood: Float[Array, ""]) -> Float[Array, ""]:
    """What is traced cannot be refused, so whatever would force a forbidden approximation gives NaN."""
    if plan.may_approximate or is_markov(model, series) or model._structure.num_labels == 1 or series.all_labelled:
        return log_likelihood
    unknown = is_unlabelled(model, series.regimes, series.auxiliary) & series.real_rows
    return jnp.where(unknown.any() & ~_always_forgets(model), jnp.nan, log_likelihood)


def is_markov(model: Model, series: Series) -> bool:
    """Whether the regimes and all that is recorded form a Markov chain."""
    return model._structure.markov or series.states is not None


def lacks_start(model: Model, series: Series) -> Bool[Array, ""]:
    """Whether a gap falls in the rows that the model conditions on, for which it has no law."""
    return jnp.isnan(series.y[: model._structure.conditioned_rows]).any()


def is_anchored(model: Model, series: Series) -> Bool[Array, ""]:
    """Whether the rows after the data have a law."""
    return _timeline(model, series).is_anchored(series.real_length)


def _timeline(model: Model, series: Series) -> Timeline:
    return Timeline.of(series, model._structure.lags, model._structure.conditioned_rows, series.gaps is not False)
