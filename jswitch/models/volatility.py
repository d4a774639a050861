from collections.abc import Iterator
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from jswitch.chains.base import Chain
from jswitch.models.hints import FitHints
from jswitch.models.nonlinear_parts import of_regime
from jswitch.models.origin import start_from_data
from jswitch.models.parts import Dependence, NonlinearForm, Observing, Parts
from jswitch.models.stand_in import HasStandIn
from jswitch.models.starts.chains import ChainChoice
from jswitch.models.starts.labellings import by_noise
from jswitch.models.starts.regressions import soften
from jswitch.models.starts.returns import Mean, Noise, squared_returns
from jswitch.models.starts.table import Candidate, check_switching, tabulate
from jswitch.parameters import Kind, parameter
from jswitch.parameters.declared import Parameter, Range, Rule
from jswitch.parameters.kinds.numbers import LogVariance, LogVarianceStep
from jswitch.recursions import tails
from jswitch.recursions.gaussian import LOG_TWO_PI, Gaussian
from jswitch.recursions.logspace import safe_log
from jswitch.recursions.special import log_rising
from jswitch.recursions.tails import Tails
from jswitch.series.arrays import Table, Values
from jswitch.series.keywords import Data, Dates, Groups
from jswitch.series.timeline import Row

# Where a fit starts: values that are usual for daily returns.
_PERSISTENCE, _SCALE, _DF = 0.9, 0.25, 10.0
# The logarithm of a squared score beyond which the density is nothing in any precision. There it goes on as a straight
# line, since a long run of zeros can leave a variance by which the next return would overflow.
_STEEPEST = 30.0


class _Return(NamedTuple):
    """The `ObservationLaw` of one return, given its log-variance."""

    centre: Float[Array, " 1"]
    log_variance: Float[Array, " 1"]
    df: Float[Array, ""] | None

    def log_density(self, y: Float[Array, " 1"]) -> Float[Array, ""]:
        log_square = self._log_square(y)
        if self.df is None:
            fall = jnp.exp(jnp.minimum(log_square, _STEEPEST)) * (1 + jax.nn.relu(log_square - _STEEPEST))
        else:
            log_height = log_rising(self.df / 2, 0.5) - jnp.log1p(-2 / self.df) / 2
            fall = (self.df + 1) * jax.nn.softplus(log_square - jnp.log(self.df - 2)) - 2 * log_height
        return jnp.where(jnp.isnan(y), 0, -(LOG_TWO_PI + self.log_variance + fall) / 2)[0]

    def moments(self) -> Gaussian:
        return Gaussian(self.centre, jnp.exp(self.log_variance)[None])

    def tails(self, values: Float[Array, " 1"]) -> Tails:
        scores = (values - self.centre) * jnp.exp(-self.log_variance / 2)
        return tails.normal(scores, 0, 1) if self.df is None else tails.student(scores / self._unit, self.df)

    def given_seen(self, y: Float[Array, " 1"]) -> Gaussian:
        return self.moments()

    def draw(self, key: PRNGKeyArray, y: Float[Array, " 1"]) -> Float[Array, " 1"]:
        if self.df is None:
            noise = jax.random.normal(key, (), y.dtype)
        else:
            noise = self._unit * jax.random.t(key, self.df, (), y.dtype)
        return self.centre + jnp.exp(self.log_variance / 2) * noise

    def normal_part(self, y: Float[Array, " 1"]) -> tuple[Float[Array, " 1"], Float[Array, " 1"]]:
        """The mean and variance, given y, of the standard normal in its noise. Student's has a random factor too."""
        is_missing = jnp.isnan(y)
        score = jnp.where(y < self.centre, -1, 1) * jnp.exp(jnp.minimum(self._log_square(y), _STEEPEST) / 2)
        mean, variance = score, jnp.zeros_like(score)
        if self.df is not None:
            root_mean_square = score * jnp.sqrt((self.df + 1) / (self.df - 2 + score**2))
            mean = root_mean_square * jnp.exp(log_rising((self.df + 1) / 2, 0.5))
            variance = root_mean_square**2 - mean**2
        return jnp.where(is_missing, 0, mean), jnp.where(is_missing, 1, variance)

    def _log_square(self, y: Float[Array, " 1"]) -> Float[Array, " 1"]:
        """The logarithm of the return's square over its variance."""
        return 2 * safe_log(abs(jnp.where(jnp.isnan(y), 0, y) - self.centre)) - self.log_variance

    @property
    def _unit(self) -> Array:
        """The scale that gives Student's law a variance of one."""
        assert self.df is not None
        return jnp.sqrt(1 - 2 / self.df)


class StochasticVolatility(HasStandIn):
    """Returns whose log-variance is a hidden autoregression.

    `y[t] = mean + exp(x[t] / 2) noise[t]`, with `x[t] = level + persistence (x[t-1] - level) + scale e[t]`

    Each parameter is a number, or `(K,)` with one for each regime. `x[0]` has the stationary law of its own regime.
    Inference is approximate, but very near the optimum: `Collapse()` filters and `ExpectationPropagation()` smooths.

    Args:
        chain: How regimes move.
        level: The mean of the log-variance.
        persistence: Between -1 and 1.
        scale: The standard deviation of its steps.
        leverage: The correlation of `e[t]` with the noise of the row before. It is negative if falls raise volatility.
            Student's noise is a normal one times a random factor, and this is the correlation with that normal.
        df: The degrees of freedom, over 2, of Student noise with unit variance. By default the noise is normal.
        mean: By default zero. With `leverage`, all regimes share it and `df`.

    Example:
        >>> model = js.StochasticVolatility(js.MarkovChain([[1.0]]), level=0.0, persistence=0.95, scale=0.3)
        >>> [round(float(value), 1) for value in np.exp(js.filter(model, [0.2, -0.1, 3.0]).mean[:, 0] / 2)]
        [0.8, 0.7, 1.5]
    """

    chain: Chain
    level: Float[Array, "..."] = parameter(LogVariance(), regime_axes=1)
    persistence: Float[Array, "..."] = parameter(Kind.NUMBER, regime_axes=1, constraint=Range(-1, 1))
    scale: Float[Array, "..."] = parameter(LogVarianceStep(), regime_axes=1)
    leverage: Float[Array, "..."] | None = parameter(Kind.NUMBER, regime_axes=1, constraint=Range(-1, 1))
    df: Float[Array, "..."] | None = parameter(Kind.DEGREES_OF_FREEDOM, regime_axes=1, constraint=Range(2))
    mean: Float[Array, "..."] | None = parameter(Kind.LOCATION, regime_axes=1)

    def __init__(
        self,
        chain: Chain,
        *,
        level: Parameter,
        persistence: Parameter,
        scale: Parameter,
        leverage: Parameter | None = None,
        df: Values | None = None,
        mean: Values | None = None,
    ) -> None:
        sizes = {"x": 1, "y": 1}
        self._build(
            chain, sizes, level=level, persistence=persistence, scale=scale, leverage=leverage, df=df, mean=mean
        )
        if own := [name for name, shape in self._shapes if shape not in ((), (chain.num_regimes,))]:
            raise ValueError(f"{own[0]} must be a number, or have one for each of the {chain.num_regimes} regimes.")
        if leverage is not None and (own := [name for name, shape in self._shapes if shape and name in ("df", "mean")]):
            raise ValueError(
                f"{own[0]} switches, so leverage would need the regime of the row before. Give {own[0]} one value, or "
                "leave out leverage."
            )

    @classmethod
    @start_from_data
    def from_data(
        cls,
        y: Table,
        num_regimes: int = 2,
        *,
        switching: tuple[str, ...] = ("level",),
        leverage: bool = False,
        noise: Noise = "normal",
        mean: Mean = "zero",
        chain: ChainChoice = None,
        inputs: Table | None = None,
        regimes: Table | None = None,
        lengths: Values | None = None,
        groups: Groups | None = None,
        times: Dates | None = None,
    ) -> Self:
        """A start for `fit`, with regimes by increasing volatility.

        `switching` names any of `"level"`, `"persistence"`, `"scale"` and `"leverage"`.
        """
        switching = tuple(map(str, check_switching(switching, ["level", "persistence", "scale", "leverage"])))
        data: Data = {"inputs": inputs, "regimes": regimes, "lengths": lengths, "groups": groups, "times": times}
        table = tabulate(y, num_regimes, 0, chain, has_equation=False, **data)
        squares, means = squared_returns(table, noise, mean, "a volatility model")

        def build(labels: np.ndarray) -> Candidate[Self]:
            weights = soften(labels, table.count)
            variances = squares @ weights / weights.sum(0)
            values = {
                "level": np.log(variances) - _SCALE**2 / (1 - _PERSISTENCE**2) / 2,
                "persistence": np.full(table.count, _PERSISTENCE),
                "scale": _SCALE * (1 if "level" in switching else (variances / variances.mean()) ** 0.25),
                "leverage": np.zeros(table.count) if leverage or "leverage" in switching else None,
            }
            values = {
                name: value if value is None else _spread(value, table.count if name in switching else 1)
                for name, value in values.items()
            }
            values |= {"df": np.array(_DF) if noise == "student" else None, "mean": means}
            return Candidate(lambda: cls(table.chain_for(labels, state_dim=1), **table.cast(values)), weights)

        return table.best(build, [by_noise(table.y, table.count)])

    def dependence(self) -> Dependence:
        return Dependence(num_labels=self.num_regimes, reads_observations=self.leverage is not None)

    def parts(self) -> Parts:
        return Parts(_nonlinear_form=NonlinearForm(self._initial, self._dynamics, self._emission, Observing()))

    @property
    def _fit_hints(self) -> FitHints:
        return FitHints(has_no_floor=True)

    def _rules(self) -> Iterator[Rule]:
        yield from super()._rules()
        complaint = "is 1 or -1, so the log-variance has no stationary law. Make it a little smaller"
        yield Rule("persistence", lambda xp, value: xp.abs(value) < 1, complaint)
        if self.df is not None:
            yield Rule("df", lambda _, value: value > 2, "is 2, so the noise has no variance. Raise it")

    def _of(self, regime: Array, *names: str) -> list[Array]:
        return of_regime([self.table(name, 1) for name in names], regime)

    def _initial(self, row: Row, regime: Array) -> Gaussian:
        level, persistence, scale = self._of(regime, "level", "persistence", "scale")
        return Gaussian(level[None], (scale**2 / (1 - persistence**2))[None, None])

    def _dynamics(self, row: Row, regime: Array, state: Array) -> Gaussian:
        level, persistence, scale, leverage = self._of(regime, "level", "persistence", "scale", "leverage")
        mean = level + persistence * (state - level)
        if self.leverage is None:
            return Gaussian(mean, scale[None, None] ** 2)
        shock, unknown = self._emission(row, regime, state).normal_part(row.past_y[0])
        return Gaussian(mean + scale * leverage * shock, scale**2 * (1 - leverage**2 * (1 - unknown))[None])

    def _emission(self, row: Row, regime: Array, state: Array) -> _Return:
        mean, df = self._of(regime, "mean", "df")
        return _Return(mean[None], state, None if self.df is None else df)


def _spread(values: np.ndarray | float, count: int) -> np.ndarray:
    """One for each of these regimes; or for a single one, their mean as a number."""
    return np.broadcast_to(values, count) if count > 1 else np.asarray(np.mean(values))
