import dataclasses
import functools
from typing import TYPE_CHECKING, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from jswitch.chains.base import Chain
from jswitch.models.joint import JointModel, start_from_pairs
from jswitch.models.observed import ObservedSwitching
from jswitch.models.origin import start_from_data
from jswitch.models.parts import LinearForm, Parts
from jswitch.models.projections import nearest
from jswitch.models.projections.pairs import from_pair_moments
from jswitch.models.starts.chains import ChainChoice
from jswitch.models.starts.factors import components_of
from jswitch.models.starts.table import tabulate
from jswitch.parameters.component import Regressors
from jswitch.parameters.declared import Parameter
from jswitch.recursions import linalg, projection
from jswitch.recursions.linalg import matmul
from jswitch.series.arrays import Table, Values
from jswitch.series.keywords import Data, Dates, Groups


class PairwiseSwitching(JointModel):
    """A switching linear system in which the state and the observation drive each other (CGPMSM).

    `z[t] = dynamics z[t-1] + offset + input_weights u[t] + N(0, noise_cov)`, with `z = (x, y)`.

    The arguments are those of `ObservedSwitching`, with any `dynamics` and with covariances that may be singular.
    Inference is exact with known regimes, with one regime, with recorded states, and for the values that
    `MemorylessSwitching` describes. Otherwise `Collapse()` filters and `ExpectationPropagation()` smooths.

    Example:
        >>> model = js.PairwiseSwitching(
        ...     js.MarkovChain([[0.9, 0.1], [0.2, 0.8]]),
        ...     dynamics=[[[0.8, 0.1], [0.3, 0.5]], [[0.2, 0.1], [-0.3, 0.5]]],
        ...     noise_cov=np.eye(2),
        ...     initial_mean=[0, 0],
        ...     initial_cov=np.eye(2),
        ...     state_dim=1,
        ... )
        >>> y = [0.3, -1.2, 2.5]
        >>> bool(js.smooth(model, y).exact), bool(js.smooth(model.to_observed(), y).exact)
        (False, True)
    """

    if TYPE_CHECKING:
        # Type checkers would otherwise make a constructor from the fields, in place of the inherited one.
        def __init__(self, chain: Chain, **parameters: Parameter | Regressors | None) -> None: ...

    @classmethod
    def from_moments(cls, pair_probs: Values, mean: Values, cov: Values, cross_cov: Values, *, state_dim: int) -> Self:
        """The model with these laws for two neighbouring rows.

        Args:
            pair_probs: `(K, K)`, the joint law of two neighbouring regimes.
            mean: `(K, d)`, the mean of z in each regime.
            cov: `(K, d, d)`, its covariance.
            cross_cov: `(K, K, d, d)`; `cross_cov[j, k] = Cov(z[t-1], z[t])`.
            state_dim: How many of the d coordinates are the state.
        """
        chain, arguments = from_pair_moments(pair_probs, mean, cov, cross_cov, state_dim, exact=False)
        return cls(chain, **arguments)

    @classmethod
    @start_from_data
    def from_data(
        cls,
        y: Table,
        num_regimes: int = 2,
        *,
        states: Table | None = None,
        state_dim: int | None = None,
        by_pair: bool = True,
        chain: ChainChoice = None,
        inputs: Table | None = None,
        regressors: Regressors | None = None,
        regimes: Table | None = None,
        lengths: Values | None = None,
        groups: Groups | None = None,
        times: Dates | None = None,
    ) -> Self:
        """A start for `fit`, as for `ObservedSwitching`.

        Without `states`, a state of size `state_dim` (1 by default) starts as the main components of y and its past.
        """
        data: Data = {"states": states, "inputs": inputs, "regimes": regimes, "lengths": lengths}
        data |= {"groups": groups, "times": times}
        table = tabulate(y, num_regimes, 1, chain, regressors, state_dim=state_dim, guess_state=components_of, **data)
        return table.best(functools.partial(start_from_pairs, cls, table, by_pair, False), table.labellings())

    def to_observed(self) -> ObservedSwitching:
        """The nearest exact model: it keeps all stationary moments of neighbouring rows but `Cov(x[t-1], y[t])`."""
        return nearest.observed_by_moments(self)._named(self._names)

    def to_classical(self) -> Self:
        """The nearest model in which x is a Markov chain and y depends on the current x alone (CGLSSM)."""
        m = self.state_dim
        arguments = nearest.project(self, "to_classical", lambda law, step: projection.nearest_classical(law, step, m))
        return type(self)(self.chain, **arguments)._named(self._names)

    def parts(self) -> Parts:
        form = LinearForm(self._first_step, self._later_step, _forgets_state=self._is_memoryless)
        return dataclasses.replace(super().parts(), linear_form=form)

    def _is_memoryless(self) -> Bool[Array, ""]:
        """Whether `Fxx = Qxy inv(Qyy) Fyx` in every regime, to the rounding of those matrices."""
        m, step = self.state_dim, jax.lax.stop_gradient(self._later_step())
        (own, read), cov = jnp.split(step.dynamics[..., :m], [m], -2), step.noise_cov
        cross, observed = cov[..., :m, m:], cov[..., m:, m:]
        precision = linalg.inverse(observed)
        gain, solved = matmul(cross, precision), matmul(precision, read)
        size = abs(own) + matmul(abs(cross) + matmul(abs(gain), abs(observed)), abs(solved))
        # A verb may have widened float32 parameters, whose rounding is then still that of float32.
        is_single = jnp.stack([(jax.lax.reduce_precision(a, 8, 23) == a).all() for a in (step.dynamics, cov)]).all()
        single, own_eps = (float(jnp.finfo(dtype).eps) for dtype in (np.float32, cov.dtype))
        rounding = 4 * cov.shape[-1] * jnp.where(is_single, single, own_eps)
        conditions = [abs(own - matmul(cross, solved)) <= rounding * size, linalg.is_definite(observed)]
        conditions += [table == table[:1] for table in step]
        return jnp.stack([condition.all() for condition in conditions]).all()
