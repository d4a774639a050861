"""The parameters that the pairwise and the observed model share: one autoregression on z = (x, y)."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jswitch.chains.base import Chain
from jswitch.limits import check_count
from jswitch.models import starts
from jswitch.models.base import Equation
from jswitch.models.linear import LinearModel, linear_step, residual
from jswitch.parameters import Kind, PerStep, parameter
from jswitch.recursions.kalman import LinearStep
from jswitch.series.arrays import to_numbers


class JointModel(LinearModel):
    chain: Chain
    dynamics: Float[Array, "... d d"] = parameter(Kind.SLOPE, "z", "z", regime_axes=2, recurrent=True)
    offset: Float[Array, "... d"] | None = parameter(
        Kind.LEVEL, "z", regime_axes=2, slopes=("dynamics", "input_weights")
    )
    input_weights: Float[Array, "... d n"] | None = parameter(Kind.SLOPE, "z", "input", regime_axes=2)
    noise_cov: Float[Array, "... d d"] = parameter(Kind.COVARIANCE, "z", "z", regime_axes=2)
    initial_mean: Float[Array, "... d"] = parameter(Kind.LEVEL, "z", regime_axes=1, initial=True)
    initial_cov: Float[Array, "... d d"] = parameter(Kind.COVARIANCE, "z", "z", regime_axes=1, initial=True)

    def __init__(
        self,
        chain: Chain,
        *,
        dynamics: Any,
        noise_cov: Any,
        initial_mean: Any,
        initial_cov: Any,
        state_dim: int,
        offset: Any = None,
        input_weights: Any = None,
    ) -> None:
        m = check_count("state_dim", state_dim, 0)
        size = (to_numbers("dynamics", dynamics.values if isinstance(dynamics, PerStep) else dynamics).shape or (1,))[
            -1
        ]
        if m >= size:
            raise ValueError(
                f"state_dim is {m}, but dynamics is {size} wide. It acts on x and y together: add y to it."
            )
        self._build(
            chain,
            {"x": m, "y": size - m, "z": size},
            dynamics=dynamics,
            offset=offset,
            input_weights=input_weights,
            noise_cov=noise_cov,
            initial_mean=initial_mean,
            initial_cov=initial_cov,
        )

    def _linear_step(self) -> LinearStep:
        return linear_step(*map(self._table, ("dynamics", "offset", "input_weights", "noise_cov")))

    def _linear_start(self) -> LinearStep:
        weights = jnp.zeros((1, self._size("z"), self.input_dim), self._dtype)
        return linear_step(None, self._table("initial_mean", 1), weights, self._table("initial_cov", 1))

    def _equations(self, has_states: bool) -> list[Equation]:
        count = self.observation_dim if self._markov and not has_states else self._size("z")
        part = slice(self._size("z") - count, None)
        return [
            Equation(residual(self._linear_step(), count), "noise_cov", part),
            Equation(residual(self._linear_start(), count), "initial_cov", part, "first"),
        ]


def start_from_pairs(table: starts.Table, labels: Any, count: int, by_pair: bool, exact: bool) -> dict[str, Any]:
    """The arguments of a joint model, regressed on rows whose states and regimes are taken as known."""
    m = table.x.shape[1]
    now, before = starts.columns(table.x, table.y), starts.columns(table.past_x, table.past_y[:, 0])
    weights = starts.pair_weights(labels, count) if by_pair else starts.soften(labels, count)
    state = starts.regress(table.x, [before, table.inputs], weights)
    observed = starts.regress(table.y, [before * (not exact or np.arange(now.shape[1]) >= m), table.inputs], weights)
    margins = starts.regress(now, [], starts.soften(labels, count))
    lead = (count, count) if by_pair else (count,)

    def stacked(first: Any, second: Any) -> Any:
        both = np.concatenate([first, second], axis=1)
        return both.reshape(lead + both.shape[1:])

    noise_cov = starts.scatter(np.concatenate([state.residuals, observed.residuals], -1), weights, now)
    return {
        "dynamics": stacked(state.slopes[0], observed.slopes[0]),
        "offset": stacked(state.intercept, observed.intercept),
        "input_weights": stacked(state.slopes[1], observed.slopes[1]) if table.inputs.size else None,
        "noise_cov": noise_cov.reshape(lead + noise_cov.shape[1:]),
        "initial_mean": margins.intercept,
        "initial_cov": starts.scatter(margins.residuals, starts.soften(labels, count), now),
        "state_dim": m,
    }
