"""The law of a row of independent columns on each edge, from integrals in one dimension."""

import dataclasses
import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jswitch.compiling import static
from jswitch.inference.through_state import ThroughState
from jswitch.models.base import Model
from jswitch.models.families import Family, Normal
from jswitch.models.observing import Cells, RowLaw
from jswitch.models.parts import Columns, ColumnTables, NonlinearForm
from jswitch.problems.columns import merged, shared_factor
from jswitch.recursions import linalg, tails
from jswitch.recursions.columns import Predictors
from jswitch.recursions.gaussian import Gaussian
from jswitch.recursions.linearizing import gauss_hermite
from jswitch.recursions.logspace import safe_sqrt
from jswitch.recursions.potentials import multiply
from jswitch.recursions.scans import take
from jswitch.recursions.tails import Tails
from jswitch.recursions.trellis import Trellis
from jswitch.series.timeline import Row

# Gauss-Hermite points for one column's mean, or for its distribution function.
_POINTS = 15
# The covariance of two columns is a power series in the correlation of their predictors, which is cut after so many.
_TERMS = 6


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, kw_only=True)
class ThroughColumns(ThroughState):
    log_probs: Float[Array, "#edges nodes"]
    shares_factor: bool = static()

    def at(self, model: Model, trellis: Trellis, row: Row) -> RowLaw:
        columns = model._part(NonlinearForm).columns
        assert columns is not None
        return _OnEdges(self, super().at(model, trellis, row), columns, trellis, row)


class _OnEdges(NamedTuple):
    """A `RowLaw`."""

    through: ThroughColumns
    by_rule: RowLaw
    columns: Columns
    trellis: Trellis
    row: Row

    def log_density(self, y: Cells) -> Float[Array, "edges nodes"]:
        if not self.through.shares_factor:
            return self.by_rule.log_density(y)
        states, row = self.through.states, self.row._observing(y)
        potential, log_constant = shared_factor(self.columns, self.trellis, row, self.through.log_probs, states)
        return multiply(states, potential)[1] + log_constant

    def moments(self) -> Gaussian:
        by_node = jax.vmap(functools.partial(moments_of, self.columns.family))
        return jax.vmap(by_node, (0, None))(self.through.states, self._tables)

    def tails(self, values: Cells) -> Tails:
        family, states = self.columns.family, self.through.states
        if self.through.shares_factor and not isinstance(family, Normal):
            # The distribution functions of many counts are dear, so the edges into a node share one.
            states = take(merged(self.through.log_probs, states, self.trellis.num_nodes), None)
        by_node = jax.vmap(functools.partial(_tails_of, family, values))
        return jax.vmap(by_node, (0, None))(states, self._tables)

    @property
    def _tables(self) -> ColumnTables:
        return jax.tree.map(self.trellis.on_nodes, self.columns.tables(self.row))


def moments_of(family: Family, law: Gaussian, own: ColumnTables) -> Gaussian:
    """The moments of a row under one law of the state. Their covariances are Mehler's series."""
    predictors, cov = Predictors.of(law, own.loadings, own.offsets), linalg.sandwich(own.loadings, law.cov)
    if isinstance(family, Normal):
        return Gaussian(predictors.mean, cov + linalg.from_diagonal(own.dispersion**2))
    places, weights = _rule(cov.dtype)
    deviation = safe_sqrt(predictors.variance)
    means, variances = jax.vmap(lambda at: family.moments(predictors.mean + at * deviation, own.dispersion))(places)
    mean = (weights[:, None] * means).sum(0)
    variance = (weights[:, None] * (variances + (means - mean[None]) ** 2)).sum(0)
    scales = jnp.where(deviation == 0, 1, deviation)
    correlations = cov / linalg.outer(scales, scales)
    coefficients = linalg.matmul(
        jnp.asarray(_hermite_polynomials(), cov.dtype), weights[:, None] * (means - mean[None])
    )
    between = sum(linalg.outer(terms, terms) * correlations ** (power + 1) for power, terms in enumerate(coefficients))
    return Gaussian(mean, jnp.where(np.eye(len(mean), dtype=bool), variance[None], between))


def _tails_of(family: Family, values: Cells, law: Gaussian, own: ColumnTables) -> Tails:
    mean, variance = Predictors.of(law, own.loadings, own.offsets)
    if isinstance(family, Normal):
        return tails.normal(values, mean, jnp.sqrt(variance + own.dispersion**2))
    places, weights = _rule(mean.dtype)
    parts = jax.vmap(lambda at: family.tails(values, mean + at * safe_sqrt(variance), own.dispersion))(places)
    return tails.mix(jnp.log(weights)[:, None], parts, 0)


def _rule(dtype: np.dtype) -> tuple[Float[Array, " points"], Float[Array, " points"]]:
    places, weights, _ = gauss_hermite(1, _POINTS).astype(dtype)
    return places[:, 0], weights


@functools.cache
def _hermite_polynomials() -> Float[np.ndarray, "terms points"]:
    """The orthonormal ones from the first degree on, at the rule's points."""
    values = np.polynomial.hermite_e.hermevander(gauss_hermite(1, _POINTS).places[:, 0], _TERMS).T[1:]
    return values / np.sqrt(np.cumprod(np.arange(1, _TERMS + 1)))[:, None]
