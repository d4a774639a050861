import dataclasses
from collections.abc import Iterator, Mapping
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from jswitch.alerts import warn
from jswitch.chains.base import Chain
from jswitch.chains.weights import log_labels, log_start
from jswitch.compiling import Program, is_eager
from jswitch.limits import MAX_SIZE
from jswitch.models.base import Model
from jswitch.models.origin import start_from_data
from jswitch.models.parts import (
    Density,
    Dependence,
    DistributionFunction,
    Missing,
    ObservationMoments,
    Parts,
    Recurrence,
    Sampler,
)
from jswitch.models.starts.chains import ChainChoice
from jswitch.models.starts.labellings import by_noise
from jswitch.models.starts.regressions import soften
from jswitch.models.starts.returns import Mean, Noise, squared_returns
from jswitch.models.starts.table import Candidate, tabulate
from jswitch.parameters import Kind, PerStep, parameter
from jswitch.parameters.declared import Range, Rule
from jswitch.parameters.kinds.base import finite_rule
from jswitch.parameters.kinds.numbers import VarianceIncrement
from jswitch.recursions import regimes, tails
from jswitch.recursions.gaussian import LOG_TWO_PI, Gaussian
from jswitch.recursions.logspace import normalize, softmax
from jswitch.recursions.special import student_log_density
from jswitch.recursions.tails import Tails
from jswitch.series.arrays import Numbers, Table, Values, is_traced
from jswitch.series.data import Series
from jswitch.series.keywords import Data, Dates, Groups
from jswitch.series.padding import pad, padded_length
from jswitch.series.reading import read
from jswitch.series.timeline import Row

# The most persistence that a fit reaches. Nearer to 1, float32 could not hold the variance that row 0 starts from.
_MOST_PERSISTENT = 1 - 1e-5


def _gamma_limits(values: Mapping[str, Numbers]) -> tuple[Numbers, Numbers]:
    return -values["alpha"], 2 * (_MOST_PERSISTENT - values["alpha"])


def _beta_limits(values: Mapping[str, Numbers]) -> tuple[float, Numbers]:
    return 0.0, _MOST_PERSISTENT - values["alpha"] - values.get("gamma", 0) / 2


def _number(lower: float, upper: float = np.inf, **options: object) -> Array:
    return parameter(Kind.NUMBER, regime_axes=1, constraint=Range(lower, upper), **options)


class _Bridge(NamedTuple):
    """What carries the variances across a missing return, after which they depend on the regimes that passed."""

    log_probs: Float[Array, " states"]  # of the chain's states, before this row's return is seen
    by_state: Float[Array, "states labels"]  # the mean of every regime's variance, given each of those states
    is_scored: Bool[Array, ""]  # whether this row's return will tell of its regime


class _Volatility(NamedTuple):
    """A row's summary of the past."""

    by_label: Float[Array, " labels"]  # each regime's variance; after a gap, its mean given that regime
    bridge: _Bridge | None  # only for data that may have gaps


class SwitchingGARCH(Model):
    """Returns whose variance follows a GARCH(1, 1) of its own in each regime (Haas, Mittnik and Paolella).

    `y[t] = mean + sqrt(h[t]) noise`, with `h[t] = omega + (alpha + gamma (e < 0)) e**2 + beta h[t-1]`

    Here `e = y[t-1] - mean`. Every regime updates its h at every row, so inference is exact. Row 0 is conditioned on,
    and h starts from its long-run value. After a missing row, h is replaced by its mean given the regime, and results
    are not `exact`. Each parameter is a number, or `(K,)` with one for each regime.

    Args:
        chain: How regimes move.
        omega: Positive.
        alpha: The weight of the last squared error.
        beta: The weight of the last variance. `alpha + gamma / 2 + beta` must be under 1.
        gamma: The extra weight after a fall, as in the GJR model.
        df: The degrees of freedom, over 2, of Student noise with unit variance. By default the noise is normal.
        mean: By default zero.

    Example:
        >>> chain = js.MarkovChain([[0.99, 0.01], [0.02, 0.98]])
        >>> model = js.SwitchingGARCH(chain, omega=[0.1, 0.9], alpha=0.1, beta=0.8)
        >>> [round(float(value), 2) for value in model.regime_volatility([1.0, -4.0, 0.5])[-1]]
        [1.58, 3.01]
    """

    chain: Chain
    omega: Float[Array, "..."] = parameter(VarianceIncrement(), regime_axes=1)
    alpha: Float[Array, "..."] = _number(0, _MOST_PERSISTENT)
    gamma: Float[Array, "..."] | None = _number(-1, 2, limits=_gamma_limits)
    beta: Float[Array, "..."] = _number(0, 1, limits=_beta_limits)
    df: Float[Array, "..."] | None = parameter(Kind.DEGREES_OF_FREEDOM, regime_axes=1, constraint=Range(2))
    mean: Float[Array, "..."] | None = parameter(Kind.LOCATION, regime_axes=1)

    def __init__(
        self,
        chain: Chain,
        *,
        omega: Values,
        alpha: Values,
        beta: Values,
        gamma: Values | None = None,
        df: Values | None = None,
        mean: Values | None = None,
    ) -> None:
        values = {"omega": omega, "alpha": alpha, "gamma": gamma, "beta": beta, "df": df, "mean": mean}
        if varying := [name for name, value in values.items() if isinstance(value, PerStep)]:
            raise TypeError(f"{varying[0]} is a PerStep, so the variance has no long-run value. Use CustomSwitching.")
        self._build(chain, {"y": 1}, **values)

    @classmethod
    @start_from_data
    def from_data(
        cls,
        y: Table,
        num_regimes: int = 2,
        *,
        asymmetric: bool = False,
        noise: Noise = "normal",
        mean: Mean = "zero",
        chain: ChainChoice = None,
        inputs: Table | None = None,
        regimes: Table | None = None,
        lengths: Values | None = None,
        groups: Groups | None = None,
        times: Dates | None = None,
    ) -> Self:
        """A start for `fit`, with regimes by increasing long-run variance. They share any degrees of freedom."""
        data: Data = {"inputs": inputs, "regimes": regimes, "lengths": lengths, "groups": groups, "times": times}
        table = tabulate(y, num_regimes, 1, chain, has_equation=False, **data)
        (squares, means), ones = squared_returns(table, noise, mean, "a GARCH model"), np.ones(table.count)

        def build(labels: np.ndarray) -> Candidate[Self]:
            weights = soften(labels, table.count)
            values = {
                "omega": 0.1 * squares @ weights / weights.sum(0),
                "alpha": (0.04 if asymmetric else 0.08) * ones,
                "gamma": 0.08 * ones if asymmetric else None,
                "beta": 0.82 * ones,
                "df": np.array(8.0) if noise == "student" else None,
                "mean": means,
            }
            return Candidate(lambda: cls(table.chain_for(labels), **table.cast(values)), weights)

        return table.best(build, [by_noise(table.y, table.count)])

    def regime_volatility(
        self, y: Table, *, inputs: Table | None = None, groups: Groups | None = None, times: Dates | None = None
    ) -> Float[Array, "... T K"]:
        """Each regime's `sqrt(h[t])`. `predict` mixes their squares, by the probabilities before each row is seen.

        After a missing row, h is its mean given that regime. It then depends on the chain, and on any `inputs` and
        `times` that it reads.
        """
        if self.batch_shape or self._structure.num_labels > self.num_regimes:
            raise ValueError("model has more than one variance for each regime. For a batch, use jax.vmap.")
        expected = self._expected._replace(input_dim=0 if inputs is None else self.input_dim)
        series, extent = read(y, expected, inputs=inputs, groups=groups, times=times)
        if inputs is None and self.input_dim:
            if series.gaps:
                warn(
                    "y has gaps, across which the variances depend on the chain's inputs, taken as zero. Pass inputs=."
                )
            zeros = np.zeros((*series.y.shape[:-1], self.input_dim), self._dtype)
            series = dataclasses.replace(series, inputs=zeros)  # type: ignore[arg-type]
        if is_concrete := is_eager((self, series)):
            series = pad(series, padded_length(series.num_steps, 1, self.num_regimes))
        found = _volatilities(self, series)
        rows = (*([] if extent.num_series is None else [slice(extent.num_series)]), slice(extent.num_steps))
        return jax.device_put(np.asarray(found)[rows]) if is_concrete else found[rows]

    def dependence(self) -> Dependence:
        return Dependence(conditioned_rows=1)

    def parts(self) -> Parts:
        # Whether a missing return was a fall, as another regime sees it, has no closed form.
        is_exact = self.gamma is None or self.mean is None or not self._regime_axes("mean")
        across_gaps = is_exact or Missing("it has both gamma and a mean that switches")
        return Parts(
            density=Density(self._density, takes_gaps=True),
            sampler=Sampler(self._draw_returns, noise=self._unit_noise),
            observation_moments=ObservationMoments(self._moments, exact_across_gaps=across_gaps),
            distribution_function=DistributionFunction(self._tails),
            recurrence=Recurrence(self._first_variances, self._next_variances),
        )

    def _bounds(self) -> dict[str, Array]:
        """What must hold, by the complaint if it does not."""
        gamma = 0 if self.gamma is None else self.gamma
        return {
            "omega is not positive. Make it so": self.omega > 0,
            "alpha is negative. Make it at least zero": self.alpha >= 0,
            "beta is negative. Make it at least zero": self.beta >= 0,
            "gamma is under -alpha, so a fall could make the variance negative. Raise it": self.alpha + gamma >= 0,
            "alpha + gamma / 2 + beta is 1 or more, so the variance has no long-run value. Lower beta": (
                self.alpha + gamma / 2 + self.beta < 1
            ),
        } | ({} if self.df is None else {"df is 2 or less, so the noise has no variance. Raise it": self.df > 2})

    def _rules(self) -> Iterator[Rule]:
        """The declared ranges are those of a fit. `_bounds` has those of a valid model, which are wider."""
        return (finite_rule(name) for name, _ in self._shapes)

    def _check_own_values(self) -> None:
        super()._check_own_values()
        values = {name: getattr(self, name) for name, _ in self._shapes}
        if len({shape for _, shape in self._shapes} - {()}) > 1:
            raise ValueError(f"The parameters have the shapes {dict(self._shapes)}. Give all that switch one size.")
        if not is_traced(values):
            # With an axis for the regimes, a shared number of a batch lines up with the others.
            aligned = {name: np.reshape(np.asarray(value), (*self.batch_shape, -1)) for name, value in values.items()}
            for complaint, holds in self._with(aligned)._bounds().items():
                if not holds.all():
                    raise ValueError(f"{complaint}.")

    def _is_valid(self) -> Bool[Array, ""]:
        return super()._is_valid() & jnp.stack([holds.all() for holds in self._bounds().values()]).all()

    def _by_label(self, *names: str) -> list[Array]:
        return [self.table(name, 1) for name in names]

    def _first_variances(self, row: Row) -> _Volatility:
        omega, alpha, gamma, beta = self._by_label("omega", "alpha", "gamma", "beta")
        long_run = jnp.broadcast_to(omega / (1 - alpha - gamma / 2 - beta), (self._structure.num_labels,))
        if not row.gaps:
            return _Volatility(long_run, None)
        trellis = self._structure.trellis(MAX_SIZE)
        by_state = jnp.broadcast_to(long_run, (trellis.num_nodes, len(long_run)))
        return _Volatility(long_run, _Bridge(log_start(self.chain, trellis, _as_given(row)), by_state, row.scored))

    def _next_variances(self, row: Row) -> _Volatility:
        omega, alpha, gamma, beta, mean = self._by_label("omega", "alpha", "gamma", "beta", "mean")
        (variances, bridge), last = row.summary, row.past_y[0, 0]
        error = jnp.where(jnp.isnan(last), 0, last) - mean
        shock = (alpha + jnp.where(error < 0, gamma, 0)) * error**2
        if bridge is None:
            return _Volatility(omega + shock + beta * variances, None)
        trellis, count = self._structure.trellis(MAX_SIZE), len(variances)
        # The missing return was drawn by the regime of its row, and every regime's variance reads that same return.
        own = jnp.take_along_axis(bridge.by_state, trellis.chain_states[:, None] % count, 1)
        squares = own + (trellis.on_nodes(mean)[:, None] - mean[None]) ** 2
        # A row that is conditioned on has no law. Without it, each variance stays at its long-run value.
        expected = (alpha + gamma / 2)[None] * jnp.where(bridge.is_scored, squares, bridge.by_state)
        by_state = omega[None] + jnp.where(jnp.isnan(last), expected, shock) + beta[None] * bridge.by_state
        densities = jnp.where(bridge.is_scored, self._log_density_of(last, variances), 0)
        log_filtered = normalize(bridge.log_probs + trellis.on_nodes(densities))[0]
        origin, log_probs = regimes.arrive(trellis, log_filtered, trellis.moves(self.chain._log_moves_into(row)))
        by_state = _average(origin, trellis.leaving(by_state), by_state.mean(0))
        on_labels = jnp.diagonal(by_state.reshape(-1, count, count), 0, 1, 2)
        shares = softmax(log_probs.reshape(-1, count), 0)[0]
        variances = _average(shares, on_labels[..., None], on_labels.mean(0)[:, None])[:, 0]
        log_probs += log_labels(self.chain, trellis, _as_given(row))
        return _Volatility(variances, _Bridge(log_probs, by_state, row.scored))

    def _log_density_of(self, value: Float[Array, ""], variances: Float[Array, " labels"]) -> Float[Array, " labels"]:
        """Zero for a value that is missing."""
        (mean, df), missing = self._by_label("mean", "df"), jnp.isnan(value)
        squares = (jnp.where(missing, 0, value) - mean) ** 2
        if self.df is None:
            density = -(LOG_TWO_PI + jnp.log(variances) + squares / variances) / 2
        else:
            density = student_log_density(squares, variances * (1 - 2 / df), df)
        return jnp.where(missing, 0, density)

    def _density(self, row: Row) -> Array:
        return self._log_density_of(row.y[0], row.summary.by_label)[None]

    def _moments(self, row: Row) -> Gaussian:
        return Gaussian(self.table("mean")[..., None], row.summary.by_label[None, :, None, None])

    def _tails(self, row: Row, values: Array) -> Tails:
        mean, df = self.table("mean")[..., None], self.table("df")[..., None]
        variance = row.summary.by_label[None, :, None]
        if self.df is None:
            return tails.normal(values, mean, jnp.sqrt(variance))
        return tails.student((values[None, None] - mean) / jnp.sqrt(variance * (1 - 2 / df)), df)

    def _unit_noise(self, key: PRNGKeyArray, dtype: np.dtype) -> Float[Array, " #labels"]:
        if self.df is None:
            return jax.random.normal(key, (1,), dtype)
        df = self.table("df", 1)
        return jax.random.t(key, df, df.shape, dtype) * jnp.sqrt(1 - 2 / df)

    def _draw_returns(self, noise: Float[Array, " #labels"], row: Row) -> Float[Array, "1 labels 1"]:
        return (self.table("mean", 1) + jnp.sqrt(row.summary.by_label) * noise)[None, :, None]


def _as_given(row: Row) -> Row:
    """Without what a fit adds to steer or to read the regimes, which is no part of the model."""
    return dataclasses.replace(row, _hint=None, _probes=None)


def _average(
    weights: Float[Array, "parts owners"], values: Float[Array, "parts #owners n"], otherwise: Float[Array, "... n"]
) -> Float[Array, "owners n"]:
    """An owner that cannot occur has no weights, but its variance must still be positive."""
    return jnp.where(weights.sum(0)[:, None] > 0, (weights[..., None] * values).sum(0), otherwise)


@Program
def _volatilities(model: SwitchingGARCH, series: Series) -> Float[Array, "... T K"]:
    def of_one(series: Series) -> Array:
        floats = {name: getattr(series, name) for name in ("y", "inputs", "elapsed")}
        series = dataclasses.replace(series, **jax.tree.map(lambda values: values.astype(model._dtype), floats))
        timeline = model._timeline(series, gaps=series.gaps is not False)
        return jnp.sqrt(timeline.summaries.by_label)

    return jax.vmap(of_one)(series) if series.batched else of_one(series)
