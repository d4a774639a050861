from collections.abc import Iterable
from typing import Literal, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jswitch.alerts import warn
from jswitch.chains.base import Chain
from jswitch.limits import check_count
from jswitch.models.base import Model
from jswitch.models.linear import linear_step, residual
from jswitch.models.origin import start_from_data
from jswitch.models.parts import Dependence, Equation, LinearForm, Parts, Regressions
from jswitch.models.starts.chains import ChainChoice
from jswitch.models.starts.labellings import by_level, by_noise, by_slope
from jswitch.models.starts.regressions import columns, regress
from jswitch.models.starts.table import Candidate, Switching, tabulate
from jswitch.parameters import Kind, PerStep, parameter
from jswitch.parameters.component import Regressors, read_regressors
from jswitch.parameters.declared import Parameter
from jswitch.recursions import linalg
from jswitch.recursions.kalman import LinearStep
from jswitch.recursions.linalg import matmul, matvec
from jswitch.series.arrays import Table, Values
from jswitch.series.keywords import Data, Dates, Groups


class SwitchingAutoregression(Model):
    """A Markov-switching autoregression, regression or VAR. With order 0 it is a Gaussian hidden Markov model.

    Regression form: `y[t] = intercept + input_weights u[t] + sum_i coefficients[i] y[t-1-i] + N(0, noise_cov)`.

    Hamilton's form: `e[t] = input_weights u[t] + sum_i coefficients[i] e[t-1-i] + N(0, noise_cov)`, where `e[t]` is
    `y[t]` less the `mean` of its own row's regime. A step then costs `K ** (order + 1)`.

    A parameter is shared, or has one leading axis for the arriving regime. The first `order` complete rows in a row
    are conditioned on: they add nothing to the likelihood and say nothing of the regimes.

    Args:
        chain: How regimes move.
        coefficients: `(order, q, q)`, the most recent lag first. Leave it out for order 0.
        noise_cov: `(q, q)`: variances, not standard deviations.
        mean: `(q,)`, for Hamilton's form.
        intercept: `(q,)`, for the regression form.
        input_weights: `(q, n)`, for n inputs.
        regressors: The numbers of the inputs that it reads, if not all. The other weights are zero, and stay so.
        shared_regressors: The numbers of the inputs whose weights are the same in all regimes, and stay so.

    Example:
        >>> model = js.SwitchingAutoregression(
        ...     js.MarkovChain([[0.9, 0.1], [0.1, 0.9]]), coefficients=[[[0.3]]], noise_cov=[[0.25]], mean=[[-1], [1]]
        ... )
        >>> js.decode(model, [1.1, 0.8, -1.2, -0.9]).tolist()
        [1, 1, 0, 0]
    """

    chain: Chain
    mean: Float[Array, "... q"] | None = parameter(Kind.LEVEL, "y", regime_axes=1)
    intercept: Float[Array, "... q"] | None = parameter(
        Kind.LEVEL, "y", regime_axes=1, slopes=("coefficients", "input_weights")
    )
    coefficients: Float[Array, "... order q q"] | None = parameter(
        Kind.SLOPE, "lag", "y", "y", regime_axes=1, recurrent=True
    )
    input_weights: Float[Array, "... q n"] | None = parameter(Kind.SLOPE, "y", "input", regime_axes=1)
    noise_cov: Float[Array, "... q q"] = parameter(Kind.COVARIANCE, "y", "y", regime_axes=1, definite=True)
    # At one step of a mean that varies with time, its values at the rows before, most recent first.
    _earlier_means: Float[Array, "order ... q"] | None = eqx.field(default=None, repr=False)
    regressors: tuple[int, ...] | None = eqx.field(static=True, default=None)
    shared_regressors: tuple[int, ...] | None = eqx.field(static=True, default=None)

    def __init__(
        self,
        chain: Chain,
        *,
        noise_cov: Parameter,
        coefficients: Parameter | None = None,
        mean: Parameter | None = None,
        intercept: Parameter | None = None,
        input_weights: Parameter | None = None,
        regressors: Regressors | None = None,
        shared_regressors: Iterable[int] | None = None,
    ) -> None:
        self.regressors, self.shared_regressors = read_regressors(regressors), read_regressors(shared_regressors)
        if mean is not None and intercept is not None:
            raise ValueError("mean and intercept were both given. Pass mean for Hamilton's form, or else intercept.")
        values = {"coefficients": coefficients, "mean": mean, "intercept": intercept, "input_weights": input_weights}
        self._earlier_means = None
        self._build(chain, {}, noise_cov=noise_cov, **values)

    @classmethod
    @start_from_data
    def from_data(
        cls,
        y: Table,
        num_regimes: int = 2,
        *,
        order: int = 0,
        form: Literal["mean", "intercept"] = "intercept",
        constant: bool = True,
        switching: Switching | None = None,
        chain: ChainChoice = None,
        inputs: Table | None = None,
        regressors: Regressors | None = None,
        regimes: Table | None = None,
        lengths: Values | None = None,
        groups: Groups | None = None,
        times: Dates | None = None,
    ) -> Self:
        """A start for `fit`.

        Regimes come in increasing order of what tells them apart at the start: the level of the first series, the
        size of the noise, or a slope. Known `regimes` keep their own numbers.

        Args:
            y: The data.
            num_regimes: K.
            order: The number of lags.
            form: `"mean"` for Hamilton's form, `"intercept"` for the regression form.
            constant: `False` leaves the level out, as for a design matrix that has its own column of ones.
            switching: The parameters that differ between regimes, and the names of any inputs whose weights do. By
                default `"noise_cov"` and the level, or with no constant the weights of all inputs.
            chain: A chain to use, or the class of one to start from the data, with any keywords by `functools.partial`.
                By default a `MarkovChain`, or for uneven `times` a `ContinuousTimeChain`.
            inputs: One row for each row of y, for its equation and for the chain.
            regressors: The inputs that enter the equation of y, by number or by name. By default all of them.
            regimes: Known labels, -1 where unknown.
            lengths: As in `log_likelihood`, like `groups` and `times`.
        """
        if form not in ("mean", "intercept"):
            raise ValueError(f"form is {form!r}. Pass 'mean' for Hamilton's form, or 'intercept'.")
        order = check_count("order", order, 0)
        data: Data = {"inputs": inputs, "regimes": regimes, "lengths": lengths, "groups": groups, "times": times}
        table = tabulate(y, num_regimes, order, chain, regressors, **data)
        q, lags = table.y.shape[1], table.past_y.reshape(len(table.y), -1)
        slopes_on = {"coefficients": lags, "input_weights": table.inputs}
        level = form if constant else None
        if not constant and table.names.factors_of("inputs") and not (np.ptp(table.inputs, 0) == 0).any():
            warn(
                "constant is False, so the first level of each category has no weight and no constant. To give every "
                "level its own, keep the constant, or make the dummies yourself."
            )
        if form == "mean" and not constant:
            raise ValueError("constant is False, but Hamilton's form is about a mean. Drop form=.")
        names = [*[form] * constant, "noise_cov", *(name for name, values in slopes_on.items() if values.size)]
        by_default = [name for name in (level or "input_weights", "noise_cov") if name in names]
        table, switching = table.with_switching(by_default if switching is None else switching, names)

        def build(labels: np.ndarray) -> Candidate:
            if form == "intercept":
                values, densities = table.equation(labels, switching, table.y, level, slopes_on, "noise_cov")
            else:
                values, densities = table.equation(labels, switching, table.y, form, {}, "noise_cov")
                errors = table.y - values["mean"].reshape(-1, q)[labels if "mean" in switching else 0]
                past = columns(errors[:, :0], *(np.roll(errors, lag + 1, 0) for lag in range(order)))
                rest, own = table.equation(
                    labels, switching, errors, None, slopes_on | {"coefficients": past}, "noise_cov"
                )
                values, densities = values | rest, densities if "mean" in switching else own
            if (slopes := values.get("coefficients")) is not None:
                values["coefficients"] = np.swapaxes(slopes.reshape(*slopes.shape[:-1], order, q), -2, -3)
            return Candidate(lambda: cls(table.chain_for(labels), **table.cast(values)), densities)

        errors = regress(table.y, [lags, table.inputs], np.ones((len(lags), 1))).residuals[0]
        labellings = []
        # With no constant, the weights of the inputs set the level.
        if (level or "input_weights") in switching:
            labellings.append(by_level(table.y if form == "mean" or not order else errors, table.count))
            if form == "intercept" and (order or table.inputs.size):
                labellings.append(by_level(table.y if order else errors, table.count))
        if "noise_cov" in switching:
            labellings.append(by_noise(errors, table.count))
        own = slopes_on | (
            {} if table.switching_inputs is None else {"input_weights": table.inputs[:, table.switching_inputs]}
        )
        labellings += [by_slope(errors, own[name], table.count) for name in own if name in switching]
        return table.best(build, labellings or [by_level(table.y, table.count)])

    @property
    def order(self) -> int:
        return self._size("lag")

    def parts(self) -> Parts:
        form = LinearForm(self._first_step, self._later_step, _serves_row_0=not self.order)
        return Parts(linear_form=form, regressions=Regressions(self._regressions))

    def dependence(self) -> Dependence:
        lags, mean_switches = max(self.order, 1), self.mean is not None and self._regime_axes("mean")
        return Dependence(
            y_lags=lags,
            x_lags=0,
            regime_lags=lags if mean_switches else 1,
            conditioned_rows=self.order,
            reads_observations=self.order > 0,
        )

    @property
    def _level_name(self) -> str:
        return "intercept" if self.mean is None else "mean"

    def _later_step(self) -> LinearStep:
        """The companion form, on the last `order` rows, oldest first."""
        q, coefficients = self.observation_dim, self.table("coefficients")
        offset, weights, noise_cov = map(self.table, (self._level_name, "input_weights", "noise_cov"))
        if not self.order:
            return linear_step(jnp.zeros((1, 1, q, q), self._dtype), offset, weights, noise_cov)
        lags = jnp.flip(coefficients, -3).swapaxes(-3, -2).reshape(*coefficients.shape[:-3], q, -1)
        if self.mean is not None:
            offset = offset - (coefficients * self._lagged_means()[..., None, :]).sum((-3, -1))
        size = self.order * q
        identity = jnp.eye(size, dtype=self._dtype)
        newest = identity[:, -q:].reshape((1,) * self._structure.table_axes + (size, q))
        dynamics = linalg.block([[identity[q:]], [lags]])
        return LinearStep(dynamics, matvec(newest, offset), matmul(newest, weights), newest, noise_cov)

    def _at(self, time: Array) -> Self:
        now = super()._at(time)
        if not (isinstance(self.mean, PerStep) and self.order):
            return now
        earlier = jnp.take(
            self.mean.values, jnp.maximum(time - 1 - jnp.arange(self.order, dtype=time.dtype), 0), axis=0, mode="clip"
        )
        return eqx.tree_at(lambda model: model._earlier_means, now, earlier, is_leaf=lambda leaf: leaf is None)

    def _lagged_means(self) -> Float[Array, "... lags q"]:
        """A table of the mean at each lag. One product does it, where a slice for each lag would be a kernel each."""
        means = self.mean if self._earlier_means is None else self._earlier_means
        assert means is not None
        if not self._regime_axes("mean"):
            return means.reshape(-1, self.observation_dim)
        count, shape = means.shape[-2], (self._structure.num_labels,) * self._structure.table_axes
        labels = np.moveaxis(np.indices(shape, np.int32)[-2::-1], 0, -1) % count
        return jnp.where(labels[..., None, None] == np.arange(count)[:, None], means, 0).sum(-2)

    def _first_step(self) -> LinearStep:
        level, weights, noise_cov = (self.table(name, 1) for name in (self._level_name, "input_weights", "noise_cov"))
        if not self.order:
            return linear_step(None, level, weights, noise_cov)
        # These rows are conditioned on, so this law only starts a simulation or fills a leading gap.
        q = self.observation_dim
        if self.mean is None:
            pull = jnp.eye(q, dtype=self._dtype)[None] - self.table("coefficients", 1).sum(1)
            solve = matmul(linalg.inverse(matmul(pull.mT, pull)), pull.mT)
            level, weights = matvec(solve, level), matmul(solve, weights)
        repeat = jnp.tile(jnp.eye(q, dtype=self._dtype), (1, self.order, 1))
        return LinearStep(repeat[..., :0], matvec(repeat, level), matmul(repeat, weights), repeat, noise_cov)

    def _regressions(self, has_states: bool) -> list[Equation]:
        matrix = residual(self._later_step(), self.observation_dim)
        return [Equation(matrix, "noise_cov", rows="later" if self.order else "all")]
