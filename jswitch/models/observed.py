import dataclasses
import functools
from collections.abc import Iterator
from typing import Self

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jswitch.chains.base import Chain
from jswitch.limits import check_count
from jswitch.models.hints import FitHints, StateRegression
from jswitch.models.joint import JointModel, start_from_pairs
from jswitch.models.origin import start_from_data
from jswitch.models.parts import Dependence, Parts, StateLaw
from jswitch.models.projections.pairs import from_pair_moments
from jswitch.models.starts.chains import ChainChoice
from jswitch.models.starts.labellings import by_level
from jswitch.models.starts.table import tabulate
from jswitch.parameters import Kind, PerStep, parameter
from jswitch.parameters.component import Regressors
from jswitch.parameters.declared import Parameter, Rule
from jswitch.parameters.kinds.covariance import definite_rule
from jswitch.recursions import gaussian, linalg
from jswitch.recursions.gaussian import Affine, Gaussian
from jswitch.recursions.kalman import LinearStep
from jswitch.recursions.projection import joint_cov
from jswitch.series.arrays import Table, Values
from jswitch.series.keywords import Data, Dates, Groups
from jswitch.series.timeline import Row


class ObservedSwitching(JointModel):
    """A switching linear system whose filter and smoother are exact (CGOMSM).

    `z[t] = dynamics z[t-1] + offset + input_weights u[t] + N(0, noise_cov)`, with `z = (x, y)`.

    The block of `dynamics` from x to y is zero. Regimes and observations then form a Markov chain, and x is tied to y
    by the rest of `dynamics` and by their correlated noise. A parameter is shared, or has one leading axis for the
    arriving regime, or two for the pair `[from, to]`.

    Args:
        chain: How regimes move.
        dynamics: `(d, d)`, for `d = m + q`.
        noise_cov: `(d, d)`, positive definite on y.
        initial_mean: `(d,)` or `(K, d)`, the mean of `z[0]`.
        initial_cov: `(d, d)` or `(K, d, d)`.
        state_dim: m, which may be 0.
        offset: `(d,)`.
        input_weights: `(d, n)`, for n inputs.
        lag_weights: `(order - 1, d, q)`, on `y[t-2]` and the rows before it. Row 0 stands for any before the series.
        regressors: The numbers of the inputs that it reads, if not all. The other weights are zero, and stay so.

    Example:
        >>> model = js.ObservedSwitching(
        ...     js.MarkovChain([[0.9, 0.1], [0.2, 0.8]]),
        ...     dynamics=[[0.8, 0.1], [0.0, 0.5]],
        ...     noise_cov=[[[1, 0.5], [0.5, 1]], [[1, -1.0], [-1.0, 4]]],
        ...     initial_mean=[0, 0],
        ...     initial_cov=np.eye(2),
        ...     state_dim=1,
        ... )
        >>> js.filter(model, [0.3, -1.2, 2.5]).mean.shape
        (3, 1)
    """

    lag_weights: Float[Array, "... lags d q"] | None = parameter(
        Kind.SLOPE, "lag", "z", "y", regime_axes=2, first_lag=2
    )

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
        lag_weights: Parameter | None = None,
        regressors: Regressors | None = None,
    ) -> None:
        values = {"dynamics": dynamics, "offset": offset, "input_weights": input_weights, "noise_cov": noise_cov}
        values |= {"initial_mean": initial_mean, "initial_cov": initial_cov, "lag_weights": lag_weights}
        self._build_joint(chain, state_dim, regressors, **values)

    @classmethod
    def from_moments(cls, pair_probs: Values, mean: Values, cov: Values, cross_cov: Values, *, state_dim: int) -> Self:
        """The exact model with these laws for two neighbouring rows.

        It does not read `Cov(x[t-1], y[t])`, which may be NaN: exactness leaves that block only one value.

        Args:
            pair_probs: `(K, K)`, the joint law of two neighbouring regimes.
            mean: `(K, d)`, the mean of z in each regime.
            cov: `(K, d, d)`, its covariance.
            cross_cov: `(K, K, d, d)`; `cross_cov[j, k] = Cov(z[t-1], z[t])`.
            state_dim: How many of the d coordinates are the state.
        """
        chain, arguments = from_pair_moments(pair_probs, mean, cov, cross_cov, state_dim, exact=True)
        return cls(chain, **arguments)

    @classmethod
    @start_from_data
    def from_data(
        cls,
        y: Table,
        num_regimes: int = 2,
        *,
        states: Table | None = None,
        order: int = 1,
        by_pair: bool = True,
        chain: ChainChoice = None,
        inputs: Table | None = None,
        regressors: Regressors | None = None,
        regimes: Table | None = None,
        lengths: Values | None = None,
        groups: Groups | None = None,
        times: Dates | None = None,
    ) -> Self:
        """A start for `fit`, from recorded or simulated pairs. Without `states` the model has no state.

        Regimes begin as clusters of the state, or else of y, in increasing order of its first coordinate. Parameters
        belong to each pair of regimes, or without `by_pair` to the arriving one. Each row reads the last `order` rows
        of y.
        """
        data: Data = {"states": states, "inputs": inputs, "regimes": regimes, "lengths": lengths}
        data |= {"groups": groups, "times": times}
        table = tabulate(y, num_regimes, check_count("order", order), chain, regressors, **data)
        labels = by_level(table.y if states is None else table.x, table.count)
        return table.best(functools.partial(start_from_pairs, cls, table, by_pair, True), [labels])

    def _rules(self) -> Iterator[Rule]:
        yield from super()._rules()
        m = self.state_dim
        yield Rule(
            "dynamics",
            lambda xp, dynamics: dynamics[..., m:, :m] == 0,
            f"lets y depend on the previous x. Make dynamics[..., {m}:, :{m}] zero, or use PairwiseSwitching",
        )
        for name in ("noise_cov", "initial_cov"):
            yield definite_rule(name, slice(m, None), True, " on y")

    def _structural(self) -> dict[str, np.ndarray]:
        return super()._structural() | {"dynamics": self._from_x_to_y}

    @property
    def _from_x_to_y(self) -> np.ndarray:
        """The entries of the dynamics by which y would read the previous x."""
        is_state = np.arange(self._size("z")) < self.state_dim
        return ~is_state[:, None] & is_state

    @property
    def order(self) -> int:
        """How many earlier rows of y each row reads."""
        return 1 + self._size("lag")

    def dependence(self) -> Dependence:
        return Dependence(y_lags=self.order, _repeats_first_row=self.order > 1)

    def parts(self) -> Parts:
        return dataclasses.replace(super().parts(), state_law=StateLaw(self._first_state, self._state_given_y))

    def _step_of_newest(self) -> LinearStep:
        """The step to x[t] and y[t], from x[t-1] and the last `order` rows of y, oldest first."""
        m, step = self.state_dim, super()._later_step()
        dynamics = jnp.where(self._from_x_to_y, 0, step.dynamics)
        if self.order > 1:
            lags = _side_by_side(jnp.flip(self.table("lag_weights"), -3))
            dynamics = linalg.block([[dynamics[..., :m], lags, dynamics[..., m:]]])
        return step._replace(dynamics=dynamics)

    def _later_step(self) -> LinearStep:
        """With lags, z also has the earlier rows of y, which each move up one place."""
        m, q, step = self.state_dim, self.observation_dim, self._step_of_newest()
        if self.order == 1:
            return step
        moves_up = np.eye(self._structure.z_size, k=q, dtype=self._dtype)
        moves_up[:m] = 0
        step = self._with_lags(step, 0)
        return step._replace(dynamics=step.dynamics + moves_up[None, None])

    def _first_step(self) -> LinearStep:
        return super()._first_step() if self.order == 1 else self._with_lags(super()._first_step(), 1)

    def _with_lags(self, step: LinearStep, factor: int) -> LinearStep:
        """The step with rows for the lags between those of x and y, which are this multiple of y's."""
        identity, m = np.eye(self._size("z"), dtype=self._dtype), self.state_dim
        return step._through(np.vstack([identity[:m], *[factor * identity[m:]] * (self.order - 1), identity[m:]]))

    def _state_given_y(self, row: Row) -> Affine:
        m, step = self.state_dim, self._step_of_newest()
        mean = step._replace(dynamics=step.dynamics[..., m:]).mean(row.past_y[::-1].ravel(), row.inputs)
        return Affine(step.dynamics[..., :m, :m], *gaussian.condition(Gaussian(mean, step.noise_cov), row.y))

    def _first_state(self, row: Row) -> Gaussian:
        return gaussian.condition(Gaussian(self.table("initial_mean", 1), self.table("initial_cov", 1)), row.y)

    @property
    def _fit_hints(self) -> FitHints:
        return FitHints(
            unlearnable=self._entries_of_the_state,
            keeping_state_law=self._keeping_state_law,
            regressing=None if self._structure.varies_with_time else self._regressing,
        )

    def _regressing(self, regression: StateRegression) -> Self:
        """The weight on y[t] comes from the noises' correlation, which also passes on that share of y's own mean."""
        m, (gain, *on_lags) = self.state_dim, regression.on_y
        on_lags += [np.zeros_like(gain)] * (self.order - len(on_lags))

        def of_z(name: str, own: np.ndarray) -> np.ndarray:
            values = np.asarray(getattr(self, name))
            of_y = (values[..., None] if name == "offset" else values)[..., m:, :]
            return np.concatenate([own + gain @ of_y, of_y], -2).reshape(values.shape).astype(self._dtype)

        of_x = {
            "dynamics": np.c_[np.zeros((m, m)), on_lags[0]],
            "lag_weights": np.array(on_lags[1:]),
            "input_weights": regression.on_inputs,
            "offset": regression.offset[:, None],
        }
        values = {name: of_z(name, own) for name, own in of_x.items() if getattr(self, name) is not None}
        of_y = np.asarray(self.noise_cov)[..., m:, m:]
        cross = gain @ of_y
        noise_cov = np.block([[regression.noise_cov + cross @ gain.T, cross], [cross.swapaxes(-1, -2), of_y]])
        return self._with(values | {"noise_cov": noise_cov.astype(self._dtype)})

    def _entries_of_the_state(self) -> dict[str, np.ndarray]:
        is_state = np.arange(self._size("z")) < self.state_dim
        masks = dict.fromkeys(("offset", "initial_mean"), is_state)
        masks |= dict.fromkeys(("dynamics", "lag_weights", "input_weights"), is_state[:, None])
        return masks | dict.fromkeys(("noise_cov", "initial_cov"), is_state[:, None] | is_state)

    def _keeping_state_law(self, start: Self) -> Self:
        m, values = self.state_dim, {}
        for noise, means in (
            ("noise_cov", ("dynamics", "offset", "input_weights", "lag_weights")),
            ("initial_cov", ("initial_mean",)),
        ):
            if isinstance(getattr(start, noise), PerStep):
                continue
            gain, remainder = gaussian.regress(getattr(start, noise), m)
            values[noise] = joint_cov(gain, remainder, getattr(self, noise)[..., m:, m:])
            for name in means:
                new, old = getattr(self, name), getattr(start, name)
                if new is None or isinstance(new, PerStep):
                    continue
                rank = len(self._specs()[name].dims)
                # The correction would give a shared parameter regime axes: it then keeps its rows for x as they are.
                if gain.shape[:-2] in (new.shape[:-rank][i:] for i in range(new.ndim - rank + 1)):
                    change = (new - old)[..., None] if rank == 1 else new - old
                    change = linalg.matmul(gain[..., None, :, :] if rank == 3 else gain, change[..., m:, :])
                    values[name] = new.at[..., :m].add(change[..., 0]) if rank == 1 else new.at[..., :m, :].add(change)
        return self._with(values)


def _side_by_side(matrices: Float[Array, "... lags d q"]) -> Float[Array, "... d lags*q"]:
    return matrices.swapaxes(-3, -2).reshape(*matrices.shape[:-3], matrices.shape[-2], -1)
