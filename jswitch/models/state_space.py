from typing import Any, Literal, Self

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jswitch.chains.base import Chain
from jswitch.models import nearest, starts
from jswitch.models.base import Equation
from jswitch.models.linear import LinearModel
from jswitch.models.observed import ObservedSwitching
from jswitch.parameters import Kind, parameter
from jswitch.recursions import linalg, projection
from jswitch.recursions.gaussian import Affine
from jswitch.recursions.kalman import LinearStep
from jswitch.recursions.linalg import matmul, matvec
from jswitch.series.arrays import is_traced


class SwitchingStateSpace(LinearModel):
    """The classical switching state-space model (CGLSSM, SLDS, jump Markov linear system).

    `x[t] = dynamics x[t-1] + dynamics_offset + dynamics_input_weights u[t] + N(0, dynamics_cov)`

    `y[t] = emission x[t] + emission_offset + emission_input_weights u[t] + N(0, emission_cov)`

    A parameter is shared, or has one leading axis for the arriving regime. Either noise may be singular, as long as y
    keeps some variance. Inference is exact with known regimes, with one regime or with recorded states; otherwise it
    is `Collapse()`.

    Args:
        chain: How regimes move.
        dynamics: `(m, m)`.
        dynamics_cov: `(m, m)`.
        emission: `(q, m)`.
        emission_cov: `(q, q)`.
        initial_mean: `(m,)`, the mean of `x[0]`, which `y[0]` measures with no step before it.
        initial_cov: `(m, m)`.
        dynamics_offset: `(m,)`.
        emission_offset: `(q,)`.
        dynamics_input_weights: `(m, n)`, for n inputs.
        emission_input_weights: `(q, n)`.

    Example:
        >>> level = js.SwitchingStateSpace(
        ...     js.MarkovChain([[0.99, 0.01], [0.5, 0.5]]),
        ...     dynamics=[[1.0]],
        ...     dynamics_cov=[[[0.01]], [[25.0]]],
        ...     emission=[[1.0]],
        ...     emission_cov=[[1.0]],
        ...     initial_mean=[0.0],
        ...     initial_cov=[[100.0]],
        ... )
        >>> js.decode(level, [0.1, -0.4, 0.3, 9.0, 9.4]).tolist()
        [0, 0, 0, 1, 0]
    """

    chain: Chain
    dynamics: Float[Array, "... m m"] = parameter(Kind.SLOPE, "x", "x", regime_axes=1, recurrent=True)
    dynamics_offset: Float[Array, "... m"] | None = parameter(
        Kind.LEVEL, "x", regime_axes=1, slopes=("dynamics", "dynamics_input_weights")
    )
    dynamics_input_weights: Float[Array, "... m n"] | None = parameter(Kind.SLOPE, "x", "input", regime_axes=1)
    dynamics_cov: Float[Array, "... m m"] = parameter(Kind.COVARIANCE, "x", "x", regime_axes=1)
    emission: Float[Array, "... q m"] = parameter(Kind.SLOPE, "y", "x", regime_axes=1)
    emission_offset: Float[Array, "... q"] | None = parameter(
        Kind.LEVEL, "y", regime_axes=1, slopes=("emission", "emission_input_weights")
    )
    emission_input_weights: Float[Array, "... q n"] | None = parameter(Kind.SLOPE, "y", "input", regime_axes=1)
    emission_cov: Float[Array, "... q q"] = parameter(Kind.COVARIANCE, "y", "y", regime_axes=1)
    initial_mean: Float[Array, "... m"] = parameter(Kind.LEVEL, "x", regime_axes=1, initial=True)
    initial_cov: Float[Array, "... m m"] = parameter(Kind.COVARIANCE, "x", "x", regime_axes=1, initial=True)

    def __init__(
        self,
        chain: Chain,
        *,
        dynamics: Any,
        dynamics_cov: Any,
        emission: Any,
        emission_cov: Any,
        initial_mean: Any,
        initial_cov: Any,
        dynamics_offset: Any = None,
        emission_offset: Any = None,
        dynamics_input_weights: Any = None,
        emission_input_weights: Any = None,
    ) -> None:
        self._build(
            chain,
            {},
            dynamics=dynamics,
            dynamics_offset=dynamics_offset,
            dynamics_input_weights=dynamics_input_weights,
            dynamics_cov=dynamics_cov,
            emission=emission,
            emission_offset=emission_offset,
            emission_input_weights=emission_input_weights,
            emission_cov=emission_cov,
            initial_mean=initial_mean,
            initial_cov=initial_cov,
        )

    @classmethod
    def from_data(
        cls,
        y: Any,
        num_regimes: int = 2,
        *,
        states: Any = None,
        state_dim: int | None = None,
        switching: tuple[str, ...] = ("dynamics", "dynamics_offset", "dynamics_cov"),
        chain: Chain | None = None,
        inputs: Any = None,
        regimes: Any = None,
        lengths: Any = None,
    ) -> Self:
        """A start for `fit`. `switching` names the parameters that differ between regimes; inputs drive the state.

        Without `states`, a state of size `state_dim` (1 by default) starts as the main components of y and its past.
        Regimes begin as clusters of the level or as grades of the noise, whichever fits better, in increasing order.
        """
        data = {"states": states, "inputs": inputs, "regimes": regimes, "lengths": lengths}
        table = starts.tabulate(y, num_regimes, 1, chain, state_dim=state_dim, invent_states=True, **data)
        names = [name for name in cls._specs() if not name.startswith("initial") and name != "emission_input_weights"]
        switching = starts.check_switching(switching, names)

        def build(labels: np.ndarray) -> Any:
            state = {"dynamics": table.past_x, "dynamics_input_weights": table.inputs}
            values = table.equation(labels, switching, table.x, "dynamics_offset", state, "dynamics_cov")
            values |= table.equation(
                labels, switching, table.y, "emission_offset", {"emission": table.x}, "emission_cov"
            )
            everything = np.ones((len(table.x), 1))
            values["initial_mean"] = table.x.mean(0)
            values["initial_cov"] = starts.scatter((table.x - table.x.mean(0))[None], everything, table.x)[0]
            return cls(table.chain_for(labels), **table.cast(values))

        return table.best(build, table.labellings())

    @property
    def _markov(self) -> bool:
        return False

    @property
    def _reads_observations(self) -> bool:
        return False

    def _linear_step(self) -> LinearStep:
        dynamics = linalg.block(
            [[self._table("dynamics"), jnp.zeros((self.state_dim, self.observation_dim), self._dtype)]]
        )
        return self._observe(dynamics, *map(self._table, ("dynamics_offset", "dynamics_input_weights", "dynamics_cov")))

    def _linear_start(self) -> LinearStep:
        nothing = jnp.zeros((1, self.state_dim, self.input_dim), self._dtype)
        return self._observe(nothing[..., :0], self._table("initial_mean", 1), nothing, self._table("initial_cov", 1))

    def _observe(self, dynamics: Array, offset: Array, weights: Array, noise_cov: Array) -> LinearStep:
        """Extend a step of x to (x, y)."""
        names = "emission", "emission_offset", "emission_input_weights", "emission_cov"
        emission, emission_offset, emission_weights, emission_cov = (
            self._table(name, offset.ndim - 1) for name in names
        )
        m, identity = self.state_dim, jnp.eye(self.state_dim + self.observation_dim, dtype=self._dtype)
        lift = linalg.block([[identity[:m, :m]], [emission]])
        return LinearStep(
            matmul(lift, dynamics),
            linalg.join([offset, matvec(emission, offset) + emission_offset], -1, 1),
            linalg.block([[weights], [matmul(emission, weights) + emission_weights]]),
            linalg.block([[lift, identity[:, m:]]]),
            linalg.block_diagonal(noise_cov, emission_cov),
        )

    def _equations(self, has_states: bool) -> list[Equation]:
        m, size = self.state_dim, self.state_dim + self.observation_dim
        identity = jnp.eye(2 * size + self.input_dim + 1, dtype=self._dtype)
        x, y, previous, inputs, one = (
            identity[rows]
            for rows in (slice(m), slice(m, size), slice(size, size + m), slice(2 * size, -1), slice(-1, None))
        )

        def less(prefix: str, regressor: Array) -> Array:
            mean = matmul(self._table(prefix), regressor) + matmul(self._table(f"{prefix}_input_weights"), inputs)
            return mean + self._table(f"{prefix}_offset")[..., None] * one

        return [
            Equation(x - less("dynamics", previous), "dynamics_cov"),
            Equation(y - less("emission", x), "emission_cov", rows="all"),
            Equation(x - self._table("initial_mean", 1)[..., None] * one, "initial_cov", rows="first"),
        ]

    def to_observed(self, keep: Literal["moments", "physics"] | None = None) -> ObservedSwitching:
        """An exact model that stands in for this one.

        Args:
            keep: `"moments"` matches the stationary moments of two neighbouring rows, all but `Cov(x[t-1], y[t])`.
                `"physics"` keeps `p(x[t] | x[t-1])` and `p(y[t] | x[t])`, and needs no stationary law, but does not
                always exist. By default the first where there is a stationary law, or under `jit`.
        """
        if keep not in (None, "moments", "physics"):
            raise ValueError(f"keep is {keep!r}. Pass 'moments', 'physics' or None.")
        step = nearest.constant_step(self, "to_observed")
        if keep is None:
            stable = nearest.stationary_moments(self, step)[1]
            keep = "moments" if is_traced(stable) or stable else "physics"
        return nearest.observed_by_moments(self) if keep == "moments" else self._keep_physics(step)

    def _keep_physics(self, step: Affine) -> ObservedSwitching:
        emission, offset, noise_cov = map(self._table, ("emission", "emission_offset", "emission_cov"))
        earlier = Affine(*(table.swapaxes(0, 1) for table in (emission, offset, noise_cov)))
        step, solvable, positive = projection.keep_physics(step, earlier)
        if not is_traced(solvable) and not (solvable and positive):
            cause = "its emission noise is too large" if solvable else "y depends on parts of the previous x that y hid"
            raise ValueError(
                f"to_observed: no exact model has this model's physics, as {cause}. Use method=Collapse()."
            )
        return ObservedSwitching(self.chain, **nearest.joint_arguments(self, step))
