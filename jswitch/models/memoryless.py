from typing import Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jswitch.chains.base import Chain
from jswitch.models.base import Model
from jswitch.models.linear import given_start, linear_step, residual
from jswitch.models.origin import start_from_data
from jswitch.models.pairwise import PairwiseSwitching
from jswitch.models.parts import Equation, LinearForm, Parts, Regressions
from jswitch.models.starts.chains import ChainChoice
from jswitch.models.starts.factors import components_of
from jswitch.models.starts.regressions import columns, regress, scatter, soften
from jswitch.models.starts.table import Candidate, tabulate
from jswitch.parameters import Kind, parameter
from jswitch.parameters.component import Regressors, read_regressors
from jswitch.parameters.declared import Parameter, array_of
from jswitch.recursions import linalg
from jswitch.recursions.kalman import LinearStep
from jswitch.series.arrays import Table, Values, to_numbers
from jswitch.series.keywords import Data, Dates, Groups

_OBSERVED = "observation_dynamics", "observation_offset", "observation_input_weights", "observation_cov"
_HIDDEN = "previous_gain", "state_offset", "state_input_weights", "state_cov"


class MemorylessSwitching(Model):
    """The second exact family (CGOMSM2): y may depend on the last state, and the state only on the observations.

    `y[t] = observation_dynamics z[t-1] + observation_offset + observation_input_weights u[t] + N(0, observation_cov)`

    `x[t] = gain y[t] + previous_gain y[t-1] + state_offset + state_input_weights u[t] + N(0, state_cov)`

    Here `z = (x, y)`. Whatever these values are, the filter and the smoother are exact on data with no gaps, so a fit
    stays in the family. A parameter is shared, or has one leading axis for the arriving regime.

    Args:
        chain: How regimes move.
        observation_dynamics: `(q, m + q)`.
        observation_cov: `(q, q)`, positive definite.
        gain: `(m, q)`.
        state_cov: `(m, m)`.
        initial_mean: `(m + q,)`, the mean of `z[0]`.
        initial_cov: `(m + q, m + q)`.
        previous_gain: `(m, q)`.
        observation_offset: `(q,)`.
        state_offset: `(m,)`.
        observation_input_weights: `(q, n)`, for n inputs.
        state_input_weights: `(m, n)`.
        regressors: The numbers of the inputs that it reads, if not all. The other weights are zero, and stay so.

    Example:
        >>> model = js.MemorylessSwitching(
        ...     js.MarkovChain([[0.9, 0.1], [0.2, 0.8]]),
        ...     observation_dynamics=[[0.6, 0.2]],
        ...     observation_cov=[[[1.0]], [[4.0]]],
        ...     gain=[[[0.5]], [[-0.5]]],
        ...     state_cov=[[0.3]],
        ...     initial_mean=[0, 0],
        ...     initial_cov=np.eye(2),
        ... )
        >>> bool(js.smooth(model, [0.3, -1.2, 2.5]).exact), bool(js.smooth(model.to_pairwise(), [0.3, -1.2, 2.5]).exact)
        (True, True)
    """

    chain: Chain
    observation_dynamics: Float[Array, "... q d"] = parameter(Kind.SLOPE, "y", "z", regime_axes=1)
    observation_offset: Float[Array, "... q"] | None = parameter(
        Kind.LEVEL, "y", regime_axes=1, slopes=("observation_dynamics", "observation_input_weights")
    )
    observation_input_weights: Float[Array, "... q n"] | None = parameter(Kind.SLOPE, "y", "input", regime_axes=1)
    observation_cov: Float[Array, "... q q"] = parameter(Kind.COVARIANCE, "y", "y", regime_axes=1, definite=True)
    gain: Float[Array, "... m q"] = parameter(Kind.SLOPE, "x", "y", regime_axes=1)
    previous_gain: Float[Array, "... m q"] | None = parameter(Kind.SLOPE, "x", "y", regime_axes=1)
    state_offset: Float[Array, "... m"] | None = parameter(
        Kind.LEVEL, "x", regime_axes=1, slopes=("gain", "previous_gain", "state_input_weights")
    )
    state_input_weights: Float[Array, "... m n"] | None = parameter(Kind.SLOPE, "x", "input", regime_axes=1)
    state_cov: Float[Array, "... m m"] = parameter(Kind.COVARIANCE, "x", "x", regime_axes=1)
    initial_mean: Float[Array, "... d"] = parameter(Kind.LEVEL, "z", regime_axes=1, initial=True)
    initial_cov: Float[Array, "... d d"] = parameter(Kind.COVARIANCE, "z", "z", regime_axes=1, initial=True)
    regressors: tuple[int, ...] | None = eqx.field(static=True, default=None)

    def __init__(
        self,
        chain: Chain,
        *,
        observation_dynamics: Parameter,
        observation_cov: Parameter,
        gain: Parameter,
        state_cov: Parameter,
        initial_mean: Values,
        initial_cov: Values,
        previous_gain: Parameter | None = None,
        observation_offset: Parameter | None = None,
        state_offset: Parameter | None = None,
        observation_input_weights: Parameter | None = None,
        state_input_weights: Parameter | None = None,
        regressors: Regressors | None = None,
    ) -> None:
        self.regressors = read_regressors(regressors)
        m, q = (1, 1, *to_numbers("gain", array_of(gain)).shape)[-2:]
        self._build(
            chain,
            {"x": m, "y": q, "z": m + q},
            gain=gain,
            previous_gain=previous_gain,
            state_offset=state_offset,
            state_input_weights=state_input_weights,
            state_cov=state_cov,
            observation_dynamics=observation_dynamics,
            observation_offset=observation_offset,
            observation_input_weights=observation_input_weights,
            observation_cov=observation_cov,
            initial_mean=initial_mean,
            initial_cov=initial_cov,
        )

    @classmethod
    @start_from_data
    def from_data(
        cls,
        y: Table,
        num_regimes: int = 2,
        *,
        states: Table | None = None,
        state_dim: int | None = None,
        chain: ChainChoice = None,
        inputs: Table | None = None,
        regressors: Regressors | None = None,
        regimes: Table | None = None,
        lengths: Values | None = None,
        groups: Groups | None = None,
        times: Dates | None = None,
    ) -> Self:
        """A start for `fit`, as for `PairwiseSwitching`, in which every parameter switches."""
        data: Data = {"states": states, "inputs": inputs, "regimes": regimes, "lengths": lengths}
        data |= {"groups": groups, "times": times}
        table = tabulate(y, num_regimes, 1, chain, regressors, state_dim=state_dim, guess_state=components_of, **data)
        now, past_y, names = columns(table.x, table.y), table.past_y[:, 0], list(cls._specs())
        of_y = {"observation_dynamics": columns(table.past_x, past_y), "observation_input_weights": table.inputs}
        of_x = {"gain": table.y, "previous_gain": past_y, "state_input_weights": table.inputs}

        def build(labels: np.ndarray) -> Candidate[Self]:
            observed, logs = table.equation(labels, names, table.y, "observation_offset", of_y, "observation_cov")
            hidden, more = table.equation(labels, names, table.x, "state_offset", of_x, "state_cov")
            margins = regress(now, [], weights := soften(labels, table.count))
            first = {"initial_mean": margins.intercept, "initial_cov": scatter(margins.residuals, weights, now)}
            return Candidate(lambda: cls(table.chain_for(labels), **table.cast(observed | hidden | first)), logs + more)

        return table.best(build, table.labellings())

    def to_pairwise(self) -> PairwiseSwitching:
        """The same model as one autoregression on z."""
        if self.batch_shape or any(entry.varies for entry in self._declared() if entry.path[0] != "chain"):
            raise ValueError("to_pairwise takes one model with constant parameters. For a batch, use jax.vmap.")
        step = self._later_step()
        has_weights = self.observation_input_weights is not None or self.state_input_weights is not None
        tables = {"dynamics": step.dynamics, "offset": step.offset, "noise_cov": linalg.symmetric(step.cov)}
        tables |= {"input_weights": step.weights} if has_weights else {}
        return PairwiseSwitching(
            self.chain,
            **{name: table[0, 0] if table.shape[1] == 1 else table[0] for name, table in tables.items()},
            initial_mean=self.initial_mean,
            initial_cov=self.initial_cov,
            state_dim=self.state_dim,
            regressors=self.regressors,
        )._named(self._names)

    def parts(self) -> Parts:
        return Parts(
            linear_form=LinearForm(self._first_step, self._later_step, _forgets_state=True),
            regressions=Regressions(self._regressions),
        )

    def _independent_step(self) -> LinearStep:
        """The step of `(x - gain y, y)`, whose two noises are independent."""
        (dynamics, offset, weights, cov), (past_y, own_offset, own_weights, own_cov) = (
            map(self.table, names) for names in (_OBSERVED, _HIDDEN)
        )
        own_dynamics = jnp.pad(past_y, [(0, 0)] * 3 + [(self.state_dim, 0)])
        return linear_step(
            linalg.block([[own_dynamics], [dynamics]]),
            linalg.join([own_offset, offset], -1, 1),
            linalg.block([[own_weights], [weights]]),
            linalg.block_diagonal(own_cov, cov),
        )

    def _gain_on_z(self) -> Float[Array, "1 #labels d d"]:
        return jnp.pad(self.table("gain"), [(0, 0), (0, 0), (0, self.observation_dim), (self.state_dim, 0)])

    def _later_step(self) -> LinearStep:
        step = self._independent_step()
        lift = step.loading + self._gain_on_z()
        dynamics, weights = (linalg.matmul(lift, matrix) for matrix in (step.dynamics, step.weights))
        return LinearStep(dynamics, linalg.matvec(lift, step.offset), weights, lift, step.noise_cov)

    def _first_step(self) -> LinearStep:
        return given_start(self)

    def _regressions(self, has_states: bool) -> list[Equation]:
        both = residual(self._independent_step())
        both -= jnp.pad(self._gain_on_z(), [(0, 0)] * 3 + [(0, both.shape[-1] - self._size("z"))])
        return [
            Equation(both[..., : self.state_dim, :], "state_cov"),
            Equation(both[..., self.state_dim :, :], "observation_cov"),
            Equation(residual(self._first_step()), "initial_cov", rows="first"),
        ]
