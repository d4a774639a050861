from typing import TYPE_CHECKING, Any, Self

from jswitch.chains.base import Chain
from jswitch.models import nearest, starts
from jswitch.models.joint import JointModel, start_from_pairs
from jswitch.models.observed import ObservedSwitching
from jswitch.models.pairs import chain_of_pairs, checked_shape
from jswitch.recursions import linalg, projection
from jswitch.recursions.gaussian import Gaussian
from jswitch.series.arrays import is_traced


class PairwiseSwitching(JointModel):
    """A switching linear system in which the state and the observation drive each other (CGPMSM).

    `z[t] = dynamics z[t-1] + offset + input_weights u[t] + N(0, noise_cov)`, with `z = (x, y)`.

    The arguments are those of `ObservedSwitching`, with any `dynamics` and with covariances that may be singular.
    Inference is exact with known regimes, with one regime or with recorded states; otherwise it is `Collapse()`.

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
        def __init__(self, chain: Chain, **parameters: Any) -> None: ...

    @classmethod
    def from_moments(cls, pair_probs: Any, mean: Any, cov: Any, cross_cov: Any, *, state_dim: int) -> Self:
        """The model with these laws for two neighbouring rows.

        Args:
            pair_probs: `(K, K)`, the joint law of two neighbouring regimes.
            mean: `(K, d)`, the mean of z in each regime.
            cov: `(K, d, d)`, its covariance.
            cross_cov: `(K, K, d, d)`; `cross_cov[j, k] = Cov(z[t-1], z[t])`.
            state_dim: How many of the d coordinates are the state.
        """
        chain = chain_of_pairs(pair_probs)
        mean = checked_shape("mean", mean, chain.num_regimes, None)
        count, size = mean.shape
        cov, cross_cov = (
            checked_shape("cov", cov, count, size, size),
            checked_shape("cross_cov", cross_cov, count, count, size, size),
        )
        step = projection.from_moments(
            Gaussian(mean[:, None], cov[:, None]), Gaussian(mean[None], cov[None]), cross_cov
        )
        if not is_traced(step) and not (
            linalg.is_semidefinite(cov).all() and linalg.is_semidefinite(step.noise_cov).all()
        ):
            raise ValueError("cov and cross_cov are the moments of no Gaussian. Check cov, or make cross_cov smaller.")
        return cls(chain, **step._asdict(), initial_mean=mean, initial_cov=cov, state_dim=state_dim)

    @classmethod
    def from_data(
        cls,
        y: Any,
        num_regimes: int = 2,
        *,
        states: Any = None,
        state_dim: int | None = None,
        by_pair: bool = True,
        chain: Chain | None = None,
        inputs: Any = None,
        regimes: Any = None,
        lengths: Any = None,
    ) -> Self:
        """A start for `fit`, as for `ObservedSwitching`.

        Without `states`, a state of size `state_dim` (1 by default) starts as the main components of y and its past.
        """
        data = {"states": states, "inputs": inputs, "regimes": regimes, "lengths": lengths}
        table = starts.tabulate(y, num_regimes, 1, chain, state_dim=state_dim, invent_states=True, **data)

        def build(labels: Any) -> Any:
            return cls(
                table.chain_for(labels), **table.cast(start_from_pairs(table, labels, table.count, by_pair, False))
            )

        return table.best(build, table.labellings())

    @property
    def _markov(self) -> bool:
        return self.state_dim == 0

    def to_observed(self) -> ObservedSwitching:
        """The nearest exact model: it keeps all stationary moments of neighbouring rows but `Cov(x[t-1], y[t])`."""
        return nearest.observed_by_moments(self)

    def to_classical(self) -> Self:
        """The nearest model in which x is a Markov chain and y depends on the current x alone (CGLSSM)."""
        m = self.state_dim
        arguments = nearest.project(self, "to_classical", lambda law, step: projection.nearest_classical(law, step, m))
        return type(self)(self.chain, **arguments)
