"""The parameters that the pairwise and the observed model share: one autoregression on z = (x, y)."""

import equinox as eqx
import numpy as np
from jaxtyping import Array, Float

from jswitch.chains.base import Chain
from jswitch.limits import check_count
from jswitch.models.base import Model
from jswitch.models.linear import given_start, linear_step, residual
from jswitch.models.parts import Equation, LinearForm, Parts, Regressions
from jswitch.models.starts.regressions import columns, joined, log_densities, pair_weights, regress, scatter, soften
from jswitch.models.starts.table import Candidate, StartTable
from jswitch.parameters import Kind, parameter
from jswitch.parameters.component import Regressors, read_regressors
from jswitch.parameters.declared import Parameter, array_of
from jswitch.recursions.kalman import LinearStep
from jswitch.series.arrays import Values, to_numbers


class JointModel(Model):
    chain: Chain
    dynamics: Float[Array, "... d d"] = parameter(Kind.SLOPE, "z", "z", regime_axes=2, recurrent=True)
    offset: Float[Array, "... d"] | None = parameter(
        Kind.LEVEL, "z", regime_axes=2, slopes=("dynamics", "lag_weights", "input_weights")
    )
    input_weights: Float[Array, "... d n"] | None = parameter(Kind.SLOPE, "z", "input", regime_axes=2)
    noise_cov: Float[Array, "... d d"] = parameter(Kind.COVARIANCE, "z", "z", regime_axes=2)
    initial_mean: Float[Array, "... d"] = parameter(Kind.LEVEL, "z", regime_axes=1, initial=True)
    initial_cov: Float[Array, "... d d"] = parameter(Kind.COVARIANCE, "z", "z", regime_axes=1, initial=True)
    regressors: tuple[int, ...] | None = eqx.field(static=True, default=None)

    def __init__(
        self,
        chain: Chain,
        *,
        dynamics: Parameter,
        noise_cov: Parameter,
        initial_mean: Values,
        initial_cov: Values,
        state_dim: int,
        offset: Parameter | None = None,
        input_weights: Parameter | None = None,
        regressors: Regressors | None = None,
    ) -> None:
        values = {"dynamics": dynamics, "offset": offset, "input_weights": input_weights, "noise_cov": noise_cov}
        self._build_joint(chain, state_dim, regressors, **values, initial_mean=initial_mean, initial_cov=initial_cov)

    def _build_joint(
        self, chain: Chain, state_dim: int, regressors: Regressors | None, **values: Parameter | None
    ) -> None:
        self.regressors = read_regressors(regressors)
        m = check_count("state_dim", state_dim, 0)
        size = (to_numbers("dynamics", array_of(values["dynamics"])).shape or (1,))[-1]
        if m >= size:
            raise ValueError(
                f"state_dim is {m}, but dynamics is {size} wide. It acts on x and y together: add y to it."
            )
        self._build(chain, {"x": m, "y": size - m, "z": size}, **values)

    def parts(self) -> Parts:
        return Parts(
            linear_form=LinearForm(self._first_step, self._later_step), regressions=Regressions(self._regressions)
        )

    def _later_step(self) -> LinearStep:
        return linear_step(*map(self.table, ("dynamics", "offset", "input_weights", "noise_cov")))

    def _first_step(self) -> LinearStep:
        return given_start(self)

    def _regressions(self, has_states: bool) -> list[Equation]:
        m, size = 0 if self._structure.markov and not has_states else self.state_dim, self._structure.z_size
        rows, part = np.r_[:m, size - self.observation_dim : size], slice(self.state_dim - m, None)
        return [
            Equation(residual(self._later_step())[..., rows, :], "noise_cov", part),
            Equation(residual(self._first_step())[..., rows, :], "initial_cov", part, "first"),
        ]


def start_from_pairs(
    cls: type[JointModel], table: StartTable, by_pair: bool, exact: bool, labels: np.ndarray
) -> Candidate:
    """A joint model, regressed on rows whose states and regimes are taken as known."""
    m, count = table.x.shape[1], table.count
    now, before = columns(table.x, table.y), columns(table.past_x, table.past_y[:, 0])
    weights, lags = soften(labels, count), table.past_y[:, 1:].reshape(len(now), -1)

    def regressions(weights: np.ndarray) -> dict[str, np.ndarray]:
        state = regress(table.x, [before, table.inputs, lags], weights)
        observed = regress(table.y, [before * (not exact or np.arange(now.shape[1]) >= m), table.inputs, lags], weights)
        residuals = np.concatenate([state.residuals, observed.residuals], -1)
        noise_cov = scatter(residuals, weights, now)
        return {
            "dynamics": columns(state.slopes[0], observed.slopes[0]),
            "offset": columns(state.intercept, observed.intercept),
            "input_weights": columns(state.slopes[1], observed.slopes[1]),
            "lag_weights": columns(state.slopes[2], observed.slopes[2]),
            "noise_cov": noise_cov,
            "densities": log_densities(residuals, noise_cov).T,
        }

    found = joined(map(regressions, pair_weights(labels, count))) if by_pair else regressions(weights)
    densities, margins = np.moveaxis(found.pop("densities"), -1, 0), regress(now, [], weights)
    if (on_lags := found.pop("lag_weights")).size:
        found["lag_weights"] = on_lags.reshape(*on_lags.shape[:-1], -1, table.y.shape[1]).swapaxes(-2, -3)
    values = found | {
        "input_weights": found["input_weights"] if table.inputs.size else None,
        "initial_mean": margins.intercept,
        "initial_cov": scatter(margins.residuals, weights, now),
        "state_dim": m,
    }
    return Candidate(lambda: cls(table.chain_for(labels), **table.cast(values)), densities)
