"""The M-step of the chain, which every model shares."""

from typing import NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PyTree

from jswitch.chains.base import Chain
from jswitch.chains.continuous_time import ContinuousTimeChain
from jswitch.chains.input_driven import InputDrivenChain
from jswitch.chains.softmax import SoftmaxChain
from jswitch.chains.with_inputs import ChainWithInputs
from jswitch.inference.filters.base import Filter, SmoothedSteps
from jswitch.learning.freedom.parameter_map import ParameterMap
from jswitch.learning.methods import logistic
from jswitch.learning.methods.intensities import jump_sums
from jswitch.learning.methods.m_step import MStep
from jswitch.learning.methods.newton import FEWEST_ROWS, ascend
from jswitch.learning.objective import Objective
from jswitch.models.base import Model
from jswitch.recursions.linalg import einsum
from jswitch.recursions.logspace import share
from jswitch.recursions.trellis import Trellis
from jswitch.series.arrays import inspectable
from jswitch.series.data import Series
from jswitch.series.packing import Packing
from jswitch.series.scales import measure


class ChainCounts(NamedTuple):
    """What the E-step tells of the chain."""

    moves: Float[Array, "edges nodes"]
    first_probs: Float[Array, " nodes"]
    logistic: logistic.LogisticSums | None  # for a chain that has logits or rates


class ChainStep(MStep):
    places: Int[np.ndarray, " p"]  # of its probabilities
    logit_places: Int[np.ndarray, " l"]  # of any logits or rates, and their weights
    input_centre: Float[np.ndarray, " n"]
    input_extent: Float[np.ndarray, " n"]  # the farthest that each lies from its centre
    trellis: Trellis = eqx.field(static=True)
    prefix: str = eqx.field(static=True)  # of the chain's parameters in the whole model

    @classmethod
    def of(cls, objective: Objective) -> Self:
        space, series = objective.space, objective.series
        extent = input_centre = np.zeros(0)
        own = {name: entry for name, entry in space._entries().items() if entry.is_of_chain}
        probabilities = {name for name, entry in own.items() if entry.kind.sums_to_one}
        if objective.relevant(space._model).chain._size("input") and series.inputs is not None:
            packing = Packing(series)
            xp, inputs = inspectable(packing.pack(series.inputs))
            input_centre = measure(inputs).centre
            distances = xp.where(packing.is_real[..., None], abs(inputs - input_centre), 0)
            extent = np.asarray(distances.max(tuple(range(inputs.ndim - 1))))
        return cls(
            space._places_of(probabilities),
            space._places_of(own.keys() - probabilities),
            input_centre.astype(space.start.dtype),
            extent.astype(space.start.dtype),
            objective.relevant(space._model)._structure.trellis(objective.inference._plan.max_size),
            next((name.removesuffix(entry.path[-1]) for name, entry in own.items()), "chain."),
        )

    def statistics(self, filter: Filter, steps: SmoothedSteps) -> tuple[Array, logistic.LogisticSums | None]:
        chain, moves = filter.model.chain, steps.moves
        if not isinstance(chain, ChainWithInputs):
            return moves.sum(0), None
        left, reached = np.eye(chain.num_regimes, dtype=moves.dtype)[self.trellis.labels[-2:]]
        counts, rows = einsum("tes,esj,esk->tjk", moves, left, reached), steps.rows
        if isinstance(chain, InputDrivenChain):
            return moves.sum(0), logistic.logistic_sums(chain, counts, rows.inputs, self.input_centre)
        assert isinstance(chain, ContinuousTimeChain) and rows._interval is not None
        return moves.sum(0), jump_sums(chain, counts, rows._interval, self.input_centre)

    def of_series(self, filter: Filter, series: Series, first: SmoothedSteps, blocks: PyTree) -> ChainCounts:
        (moves, sums), chain = jax.tree.map(lambda values: values.sum(0), blocks), filter.model.chain
        if isinstance(chain, ChainWithInputs):
            probs = first.probs.reshape(-1, chain.num_regimes).sum(0)
            sums = logistic.with_first_row(sums, chain, probs, first.rows.inputs[0], self.input_centre)
        return ChainCounts(moves, first.probs[0, 0], sums)

    def _proposals(self, model: Model, space: ParameterMap, counts: ChainCounts) -> dict[str, Array]:
        """A natural gradient step. It gives the normalised counts, corrected for a stationary first row."""
        fields = {entry.name: space._fields.get(self.prefix + entry.name) for entry in model.chain._declared()}
        entries = [e for e in model.chain._declared() if e.kind.sums_to_one and fields[e.name]]
        slopes = jax.grad(lambda values: self._score(model.chain._with(values), counts))(
            {entry.name: entry.value for entry in entries}
        )
        values = {}
        for entry in entries:
            free, axes = space._fields[self.prefix + entry.name].bijection.free, entry.spec.summed_axes
            probs = jnp.where(free, entry.value, 0)
            uses, shares = probs * slopes[entry.name], share(probs, probs.sum(axes, keepdims=True))
            total, size = uses.sum(axes, keepdims=True), jnp.abs(uses).sum(axes, keepdims=True)
            new = shares + jnp.where(size > FEWEST_ROWS, share(uses - shares * total, size), 0)
            values[self.prefix + entry.name] = jnp.where(new > 0, new, shares / 10)
        return values

    def maximize(self, objective: Objective, vector: Array, statistics: ChainCounts) -> Array:
        """Go toward the proposed probabilities, and then take a Newton step in any logits."""
        space, model_of, counts = objective.space, objective.space.constrain, objective.total(statistics)
        proposal = space.unconstrain((model := model_of(vector))._with(self._proposals(model, space, counts)))
        move = jnp.zeros_like(vector).at[self.places].set((proposal - vector)[self.places])
        vector = ascend(lambda vector: self._score(model_of(vector).chain, counts), vector, move)
        if counts.logistic is None or not len(self.logit_places):
            return vector

        def coefficients(values: Array) -> Array:
            chain = model_of(vector.at[self.logit_places].set(values)).chain
            assert isinstance(chain, ChainWithInputs)
            return logistic.coefficients(chain, self.input_centre)

        jacobian = jax.jacfwd(coefficients)(vector[self.logit_places])
        extent = jnp.pad(self.input_extent, (1, 0), constant_values=1)
        return vector.at[self.logit_places].add(logistic.sure_move(counts.logistic, jacobian, extent))

    def _score(self, chain: Chain, counts: ChainCounts) -> Array:
        """The expected log-probability of the path, as far as it depends on the chain's probabilities."""
        inputs = jnp.zeros(len(self.input_centre), counts.moves.dtype)
        logs, uses = self.trellis.start(chain._log_initial(inputs))[None], counts.first_probs[None]
        if not isinstance(chain, ChainWithInputs | SoftmaxChain):
            logs = jnp.vstack([self.trellis.moves(chain._log_moves(inputs)), logs])
            uses = jnp.vstack([counts.moves, uses])
        return (uses * jnp.where(uses > 0, logs, 0)).sum()
