"""How a switching autoregression answers a shock."""

import functools
import math
from collections.abc import Callable
from statistics import NormalDist
from typing import TYPE_CHECKING, Any, Protocol, runtime_checkable

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jswitch.compiling import Effort, Program, is_eager, on_cpu
from jswitch.inference.described import DescribedArray
from jswitch.inference.verbs.request import resolved
from jswitch.learning.reports.fit import Fit
from jswitch.limits import check_count, check_total
from jswitch.models.autoregression import SwitchingAutoregression
from jswitch.models.base import Model
from jswitch.recursions import linalg
from jswitch.recursions.scans import prepend, scan
from jswitch.recursions.trellis import build_trellis
from jswitch.series.arrays import Numbers, Values, is_traced
from jswitch.series.frames import import_pandas, known_names
from jswitch.series.matching import matched_row

if TYPE_CHECKING:
    import pandas


@runtime_checkable
class ParameterDraws(Protocol):
    """A `distributions.Draws`, which is in a later layer."""

    _shape: tuple[int, ...]  # the chains and the draws of each

    def _map_models(self, function: Callable[[Model], Array]) -> Array: ...

    @property
    def _model(self) -> Model: ...


class Responses(DescribedArray):
    """A NumPy array `(regime at the shock, horizon + 1, column that responds, column that is shocked)`.

    Attributes:
        lower: The band's lower ends, of the same shape; `None` for a plain model.
        upper: Its upper ends.
        level: Its probability.
    """

    lower: np.ndarray | None
    upper: np.ndarray | None
    level: float
    _columns: list[str]
    _regimes: tuple[str, ...] | None

    def to_frame(self) -> "pandas.DataFrame":
        """A row for each regime, shock, responding column and number of rows ahead, with any band."""
        pandas, (count, length, *_) = import_pandas(), self.shape
        levels = [self._regime_names or range(count), self._columns, self._columns, range(length)]
        index = pandas.MultiIndex.from_product(levels, names=["regime", "shock", "column", "ahead"])
        parts = {"response": self, "lower": self.lower, "upper": self.upper}
        return pandas.DataFrame(
            {name: np.asarray(part).transpose(0, 3, 2, 1).ravel() for name, part in parts.items() if part is not None},
            index,
        )

    @property
    def _regime_names(self) -> tuple[str, ...] | None:
        return self._regimes if self._regimes and len(self._regimes) == len(self) else None


def impulse_response(
    model: Model | Fit | ParameterDraws,
    horizon: int,
    *,
    switching: bool = True,
    level: float = 0.9,
    inputs: Values | None = None,
) -> Responses:
    """The expected path of a `SwitchingAutoregression` after a shock of one standard deviation, for each regime.

    Shocks are told apart by the lower Cholesky factor of the regime's `noise_cov`: in its first row, a shock moves
    its own column and those after it. It does not change the odds of any regime. Under `jit` the result is a plain
    array.

    Args:
        model: A model; or a `Fit`, for bands by the delta method; or `Draws`, for their median and quantiles.
        horizon: How many rows to follow after that of the shock.
        switching: Whether to average over the regimes that may follow. With `False`, the regime stays as it is.
        level: The probability of the band at each point.
        inputs: For a chain that reads some, one row of them, which is held throughout.

    Example:
        >>> ar = js.SwitchingAutoregression(js.MarkovChain([[1.0]]), coefficients=[[[0.5]]], noise_cov=[[4.0]])
        >>> js.impulse_response(ar, 2)[0, :, 0, 0].tolist()
        [2.0, 1.0, 0.5]
    """
    horizon = check_count("horizon", horizon, 0)
    if not 0 < level < 1:
        raise ValueError(f"level is {level}. Pass a probability such as 0.9.")
    one = resolved(
        model.model if isinstance(model, Fit) else model._model if isinstance(model, ParameterDraws) else model
    )
    row = _check_model(one, switching, inputs)
    copies = math.prod(model._shape) if isinstance(model, ParameterDraws) else 1
    size, states = one.num_regimes * one.observation_dim**2, one.chain._num_states
    check_total(f"horizon is {horizon:,}", horizon * size * copies)
    check_total(f"model has a chain of {states:,} states", size * one._structure.lags[0] * one.chain._sources().size)
    respond = functools.partial(_respond, horizon=horizon, switching=bool(switching), inputs=row)
    bands: Any = None, None
    if isinstance(model, ParameterDraws):
        values, *bands = np.quantile(model._map_models(respond), [0.5, (1 - level) / 2, (1 + level) / 2], axis=0)
    elif is_traced(values := respond(one)):
        return values  # type: ignore[return-value]
    elif isinstance(model, Fit):
        reach = NormalDist().inv_cdf((1 + level) / 2) * model.estimate(respond).standard_error
        bands = np.asarray(values) - reach, np.asarray(values) + reach
    names = known_names(one._names.y, one.observation_dim)
    return Responses._of(
        values, lower=bands[0], upper=bands[1], level=level, _columns=names, _regimes=one._names.regimes
    )


def _check_model(model: Model, switching: bool, inputs: Values | None) -> Numbers:
    """Returns the row of inputs that the chain reads."""
    if not isinstance(model, SwitchingAutoregression):
        raise TypeError(f"model is a {type(model).__name__}, but impulse responses need a SwitchingAutoregression.")
    if model.batch_shape or model._structure.varies_with_time:
        raise ValueError("model is a batch, or has PerStep parameters. Pass one model with constant ones.")
    count = model.chain._size("input")
    if inputs is None and not (count and switching):
        return np.zeros(count, model._dtype)
    row = (
        None
        if inputs is None
        else matched_row("inputs", inputs, model._names.inputs, model._names.factors_of("inputs")).reshape(-1)
    )
    if row is None or row.shape != (count,):
        raise ValueError(
            f"inputs must be one row of the {count} input(s) that drive the chain. Pass the values to hold, such as "
            "their means, or switching=False."
        )
    return row.astype(model._dtype)


def _respond(model: Model, horizon: int, switching: bool, inputs: Numbers) -> Float[Array, "K rows q q"]:
    effort = Effort.LEAST if is_eager(model) and on_cpu(model) else Effort.FULL
    return _responses(model._resolved, inputs, horizon, switching, effort=effort)


@Program
def _responses(model: SwitchingAutoregression, inputs: Array, horizon: int, switching: bool) -> Array:
    chain, q, order = model.chain, model.observation_dim, max(model.order, 1)
    states, count = chain._num_states, model.num_regimes

    def by_state(table: Array) -> Array:
        return jnp.tile(table, (states // len(table),) + (1,) * (table.ndim - 1))

    roots = by_state(linalg.root(model.table("noise_cov", 1)))
    lags = by_state(model.table("coefficients", 1)) if model.order else jnp.zeros((states, 1, q, q), roots.dtype)
    # A regime does not tell the auxiliary state or the time left in it, so those take their shares of its time.
    weights = np.tile(np.eye(count, dtype=roots.dtype), states // count) * chain._auxiliary_given_regime().reshape(
        1, -1
    ).astype(roots.dtype)
    trellis = build_trellis(chain._sources(), states)
    moves = jnp.exp(trellis.moves(chain._log_moves(inputs.astype(roots.dtype))))

    def moved(past: Array) -> Array:
        if trellis.dense:
            return linalg.einsum("ij...,jk->ik...", past, moves)
        return linalg.einsum("iek...,ek->ik...", past[:, trellis.sources], moves)

    def step(past: Float[Array, "K states order q q"], _: Array) -> tuple[Array, Array]:
        """One row ahead. The carry is the mean of the latest responses, jointly with the chain's state."""
        past = moved(past) if switching else past
        newest = linalg.einsum("klab,iklbs->ikas", lags, past)
        return jnp.concatenate([newest[:, :, None], past[:, :, :-1]], 2), newest.sum(1)

    impact = weights[..., None, None] * roots[None]
    past = jnp.pad(impact[:, :, None], [(0, 0), (0, 0), (0, order - 1), (0, 0), (0, 0)])
    later = scan(step, past, jnp.arange(max(horizon, 1)))[1][:horizon]
    return prepend(impact.sum(1), later).swapaxes(0, 1)
