"""The law of a row of independent columns on each edge, from integrals in one dimension."""

import dataclasses
import functools
import math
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
from jswitch.problems.columns import merged, weigh_by_row
from jswitch.recursions import linalg, tails
from jswitch.recursions.columns import Predictors
from jswitch.recursions.gaussian import Gaussian
from jswitch.recursions.linearizing import gauss_hermite
from jswitch.recursions.logspace import normalize, safe_sqrt
from jswitch.recursions.scans import select, take
from jswitch.recursions.tails import Tails
from jswitch.recursions.trellis import Trellis
from jswitch.series.timeline import Row

# Gauss-Hermite points for one column's mean, or for its distribution function.
_POINTS = 15
# The covariance of two columns is a power series in the correlation of their predictors, which is cut after so many.
_TERMS = 6
# Points for a threshold, which a hyperbolic sine spreads from close at its centre to dozens of widths away.
_THRESHOLDS = np.linspace(-5, 5, 41)
# At which float32 still has a rate.
_LARGEST_PREDICTOR = {"log": 80.0, "softplus": math.inf}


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
        return weigh_by_row(self.columns, self.trellis, row, self.through.log_probs, states).log_density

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
    polynomials = jnp.asarray(_hermite_polynomials(), cov.dtype)
    coefficients = linalg.matmul(polynomials, weights[:, None] * (means - mean[None]))
    between = sum(linalg.outer(terms, terms) * correlations ** (power + 1) for power, terms in enumerate(coefficients))
    return Gaussian(mean, jnp.where(np.eye(len(mean), dtype=bool), variance[None], between))


def _tails_of(family: Family, values: Cells, law: Gaussian, own: ColumnTables) -> Tails:
    mean, variance = Predictors.of(law, own.loadings, own.offsets)
    if isinstance(family, Normal):
        return tails.normal(values, mean, jnp.sqrt(variance + own.dispersion**2))
    places, weights = _rule(mean.dtype)
    parts = jax.vmap(lambda at: family.tails(values, mean + at * safe_sqrt(variance), own.dispersion))(places)
    by_points = tails.mix(jnp.log(weights)[:, None], parts, 0)
    return _where_sharp(family, values, Predictors(mean, variance), own.dispersion, by_points)


def _where_sharp(family: Family, values: Cells, predictors: Predictors, dispersion: Cells, otherwise: Tails) -> Tails:
    """The tails of counts that have little noise beside their predictor's spread, where points make a staircase.

    A count is at most a value if its predictor is under a random threshold, whose density is the slope of its
    distribution function. So the sum is over that threshold, and the predictor's own law is in closed form.
    """
    counts, deviation = jnp.minimum(tails.whole(values), family.largest - 1), safe_sqrt(predictors.variance)
    centre = family.predictor_for(counts + 0.5, 0)
    width = jnp.sqrt(family.moments(centre, dispersion)[1]) / family.slope(centre)

    def at(place: Array) -> tuple[Array, Tails]:
        threshold = centre + width * jnp.sinh(place) / 2
        mean, variance = family.moments(threshold, dispersion)
        rest = jnp.log(family.slope(threshold) * (mean / variance) * jnp.cosh(place))
        log_weight = family.kernel(counts, threshold, dispersion) + rest
        log_weight = jnp.where(jnp.isfinite(log_weight), log_weight, -jnp.inf)
        return log_weight, tails.normal(threshold, predictors.mean, deviation)

    log_weights, parts = jax.vmap(at)(jnp.asarray(_THRESHOLDS, values.dtype))
    # Under a softplus the threshold has a heavy tail, which the last point stands for.
    farthest = centre + width * math.sinh(_THRESHOLDS[-1]) / 2
    beyond, within = family.tails(counts, jnp.minimum(farthest, _LARGEST_PREDICTOR[family.link]), dispersion)
    log_weights = normalize(log_weights, 0)[0] + within[None]
    log_weights = log_weights.at[-1].set(jnp.logaddexp(log_weights[-1], beyond))
    sharp = tails.mix(log_weights, parts, 0).within(values < 0, values >= family.largest)
    return select(deviation > width / 2, sharp, otherwise)


def _rule(dtype: np.dtype) -> tuple[Float[Array, " points"], Float[Array, " points"]]:
    places, weights, _ = gauss_hermite(1, _POINTS).astype(dtype)
    return places[:, 0], weights


@functools.cache
def _hermite_polynomials() -> Float[np.ndarray, "terms points"]:
    """The orthonormal ones from the first degree on, at the rule's points."""
    values = np.polynomial.hermite_e.hermevander(gauss_hermite(1, _POINTS).places[:, 0], _TERMS).T[1:]
    return values / np.sqrt(np.cumprod(np.arange(1, _TERMS + 1)))[:, None]
