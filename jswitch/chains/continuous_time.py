from collections.abc import Iterable, Iterator
from typing import Any, ClassVar, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jswitch.chains.base import ChainSketch, reachable, stationary, stationary_rule
from jswitch.chains.with_inputs import ChainWithInputs, read_allowed
from jswitch.limits import check_count
from jswitch.parameters import Kind, PerStep, parameter
from jswitch.parameters.component import Regressors
from jswitch.parameters.declared import Parameter, Rule, array_of
from jswitch.parameters.kinds.moves import Rates
from jswitch.recursions import linalg
from jswitch.recursions.exponential import MOST_JUMPS, count_numbers, exponential, transition_over
from jswitch.recursions.linalg import aligned
from jswitch.recursions.logspace import safe_log
from jswitch.series.arrays import Numbers, Values, as_floats, inspectable, is_traced, namespace
from jswitch.series.clocks import check_unit
from jswitch.series.data import Series
from jswitch.series.timeline import Interval, Row
from jswitch.series.times import SPANS, read_spans

_UNIT_OF_RATES = "Give the rates in the unit of the times, which for dates is a day."


class ContinuousTimeChain(ChainWithInputs):
    """Regimes move at any moment, at constant rates, and the rows see them at the data's `times`.

    The transition matrix over a gap `d` is `expm(Q d)`, where Q has the rates off its diagonal and rows that sum to
    zero. With inputs, `Q[j, k] = rates[j, k] exp(weights[j, k] . inputs)`, at those of the row that begins the gap.

    Args:
        rates: `(K, K)`, indexed `[from, to]`: moves for each unit of time, which for dates is a day. The diagonal is
            ignored. A zero forbids a move, also in a fit.
        initial: `(K,)`, the law of row 0's regime. By default the stationary law, at row 0's own inputs.
        weights: `(K, K, n)`, for n inputs.
        regressors: The inputs that act on the rates, by number or by name, if not all. With names, `weights` has a
            column for each, and may be left out to start at zero.
        timed: The regimes, such as death, each entry into which has a row of its own at that very moment. Such a row
            has a density in time. Where `regimes` is given, it must have that label. Forecasts and
            simulations only say which regime holds at each of their times.
        allowed: `(K, K)` flags. The rates of the other moves are made zero.

    Example:
        >>> chain = js.ContinuousTimeChain([[0, 0.5], [0.25, 0]])
        >>> chain.mean_sojourn_times().tolist()
        [2.0, 4.0]
        >>> [round(p, 3) for p in chain.transition_over(100.0)[0].tolist()]
        [0.333, 0.667]
    """

    rates: Float[Array, "K K"] = parameter(Rates(), "regime", "regime", slopes=("weights",))
    weights: Float[Array, "K K n"] | None = parameter(Kind.SLOPE, "regime", "regime", "input")
    initial: Float[Array, " K"] | None = parameter(Kind.PROBABILITIES, "regime", initial=True)
    regressors: tuple[int, ...] | tuple[str, ...] | None = eqx.field(static=True, default=None)
    timed: tuple[int, ...] = eqx.field(static=True, default=())
    _reads_time: ClassVar[bool] = True

    def __init__(
        self,
        rates: Parameter,
        initial: Values | None = None,
        *,
        weights: Parameter | None = None,
        regressors: Regressors | None = None,
        timed: Iterable[int] | int = (),
        allowed: Values | None = None,
    ) -> None:
        values = as_floats("rates", array_of(rates))
        if values.ndim >= 2 and values.shape[-1] == values.shape[-2]:
            is_move = ~np.eye(values.shape[-1], dtype=bool) & read_allowed(allowed, values.shape[-1])
            values = namespace(values).where(np.broadcast_to(is_move, values.shape), values, 0)
        rates = PerStep(values) if isinstance(rates, PerStep) else values
        weights = self._take_regressors(regressors, weights, values)
        self.timed = tuple(sorted({check_count("timed", k, 0) for k in _listed(timed)}))
        self._store({}, rates=rates, weights=weights, initial=initial)
        if max(self.timed, default=0) >= self.num_regimes:
            raise ValueError(f"timed is {self.timed}, but there are {self.num_regimes} regimes. Count them from 0.")
        if initial is None:
            self._warn_of_unreachable_regimes(self.rates, "rates")

    def transition_over(self, elapsed: Values, inputs: Values | None = None) -> Float[Array, "... K K"]:
        """The probability of each regime, `elapsed` after being in each: for one span of time, or for an array of them.

        A timedelta counts in days. `inputs` is one row `(n,)`, or a grid `(..., n)` that broadcasts against `elapsed`.
        """
        (spans, in_days), rates = read_spans("elapsed", elapsed), self._rates_on_a_grid(inputs)
        if in_days:
            check_unit("elapsed", SPANS, self._names.times)
        if not is_traced((spans, rates)):
            _check_jumps("elapsed", np.max(spans), np.asarray(rates).sum(-1).max())
        return _on_a_grid(rates, spans.astype(rates.dtype))

    def mean_sojourn_times(self, inputs: Values | None = None) -> Float[Array, "... K"]:
        """How long a visit to each regime lasts on average, in the unit of time. One that is never left has `inf`.

        `inputs` is one row `(n,)`, or a grid `(..., n)`.
        """
        return 1 / self._rates_on_a_grid(inputs).sum(-1)

    def _rates_on_a_grid(self, inputs: Values | None) -> Float[Array, "... K K"]:
        return self._rates_at(self._grid_of(inputs)[..., None, None, :])

    def _rates_at(self, inputs: Float[Array, "... n"] | None) -> Float[Array, "... K K"]:
        rates = jnp.where(np.eye(self.num_regimes, dtype=bool), 0, self.rates)
        if self.weights is None or inputs is None:
            return rates
        weights, inputs = aligned(self.weights, inputs.astype(self.weights.dtype))
        # Inputs far from zero give huge effects on tiny rates, so the two meet as logarithms.
        return jnp.exp(linalg.add(safe_log(rates), (weights * inputs).sum(-1)))

    @property
    def _numbers_for_a_move(self) -> int:
        return count_numbers(self.num_regimes + bool(self.timed), is_shared=self.weights is None)

    @property
    def _timed_regimes(self) -> tuple[int, ...]:
        return self.timed

    @property
    def _advice_if_impossible(self) -> str:
        """A long stay in a quick regime has a probability that rounds to zero."""
        return f" {_UNIT_OF_RATES}" + " If regimes is given, label each timed entry in it." * bool(self.timed)

    def _log_moves(self, inputs: Array) -> Array:
        """Over one unit of time."""
        rates = self._rates_at(inputs)
        return safe_log(exponential(rates, jnp.ones((), rates.dtype)))

    def _log_moves_into(self, row: Row) -> Array:
        interval = _interval_into(row)
        rates = self._rates_at(interval.inputs)
        return safe_log(self._moves_over(rates[None], jnp.ones(1, rates.dtype), interval, self.weights is None))

    def _log_moves_by_pattern(self, patterns: Float[Array, "few n"], row: Row) -> Float[Array, "K K"]:
        """The same for an interval whose inputs are among a few patterns, which many intervals share."""
        interval = _interval_into(row)
        rates, choice = jax.vmap(self._rates_at)(patterns), (patterns == interval.inputs[None]).all(1)
        return safe_log(self._moves_over(rates, choice.astype(rates.dtype), interval, is_shared=True))

    def _moves_over(
        self,
        rates: Float[Array, "few K K"],
        choice: Float[Array, " few"],
        interval: Interval,
        is_shared: bool,
        leaks: Float[Array, " K"] | None = None,
    ) -> Float[Array, "K K"]:
        """The probability of each move under the chosen rates, or for an entry that is timed its density.

        `leaks` are rates out of each regime into none. At zero, the derivative in one is minus the time spent there.
        """
        elapsed, count = interval.elapsed.astype(rates.dtype), self.num_regimes
        is_timed = np.isin(np.arange(count), () if interval.is_seen is None else self.timed)[None]
        if not is_timed.any() and leaks is None:
            return transition_over(rates, choice, elapsed, is_shared)
        # No timed regime is entered between two rows, so the paths that would do that end in one more state.
        lost = jnp.where(is_timed[None], rates, 0).sum(2) + (0 if leaks is None else leaks[None])
        wider = jnp.concatenate([jnp.where(is_timed[None], 0, rates), lost[..., None]], 2)
        moves = transition_over(jnp.pad(wider, ((0, 0), (0, 1), (0, 0))), choice, elapsed, is_shared)[:count, :count]
        if interval.is_seen is None or not is_timed.any():
            return moves
        into_timed = (choice[:, None, None] * rates[..., np.array(self.timed)]).sum(0)
        entries = jnp.where(interval.is_seen, linalg.matmul(moves, into_timed), 0)
        for place, regime in enumerate(self.timed):
            is_entry = (np.arange(count) == regime)[None] & ~np.eye(count, dtype=bool)
            moves = jnp.where(is_entry, entries[:, place, None], moves)
        return moves

    def _log_initial(self, inputs: Array) -> Array:
        return safe_log(stationary(self._rates_at(inputs)) if self.initial is None else self.initial)

    @property
    def _offsets(self) -> Array:
        return safe_log(self._rates_at(None))

    def _shifted(self, change: Array) -> Self:
        return self._with({"rates": self.rates * jnp.exp(change)})

    def _rules(self) -> Iterator[Rule]:
        yield from super()._rules()
        if self.initial is None and not isinstance(self.rates, PerStep):
            yield from stationary_rule("rates")

    def _check_data(self, series: Series) -> None:
        if series.elapsed is not None and self.weights is None and not is_traced((self.rates, series.elapsed)):
            longest = float(inspectable(series.elapsed)[1][..., 1:].max())
            _check_jumps("times", longest, np.asarray(array_of(self.rates)).sum(-1).max())

    @property
    def _possible_moves(self) -> Bool[np.ndarray, "K K"]:
        return np.asarray(array_of(self.rates)).reshape(-1, self.num_regimes, self.num_regimes).max(0) > 0

    def _structural(self) -> dict[str, np.ndarray]:
        masks = super()._structural() | {"rates": np.eye(self.num_regimes, dtype=bool)}
        return masks | {"weights": ~self._possible_moves[..., None] | masks.get("weights", False)}

    def _support(self) -> tuple[Bool[np.ndarray, "K K"], Bool[np.ndarray, " K"]]:
        """Any number of moves can fall between two rows."""
        return np.asarray(reachable(np, self._possible_moves)), super()._support()[1]

    def _expected_durations(self) -> np.ndarray | None:
        with np.errstate(divide="ignore"):
            return None if self.weights is not None else 1 / np.asarray(self.rates).sum(1)

    @classmethod
    def _from_sketch(cls, sketch: ChainSketch, **options: Any) -> Self:
        """Rates that would make as many moves in the usual gap."""
        count = len(sketch.transition)
        allowed = read_allowed(options.get("allowed"), count)
        rates, initial = sketch.transition / sketch.usual_gap, sketch.initial_for(allowed)
        if initial is not None:
            initial = np.where(np.isin(np.arange(count), _listed(options.get("timed", ()))), 0, initial)
            initial = (initial / initial.sum()).astype(rates.dtype)
        weights = np.zeros((count, count, sketch.num_inputs), rates.dtype) if sketch.num_inputs else None
        return cls(**{"rates": rates, "initial": initial, "weights": weights} | options)


def _interval_into(row: Row) -> Interval:
    """The move into a row 0 is discarded. It takes no time, since one unit can hold any number of jumps."""
    assert row._interval is not None
    return row._interval._replace(elapsed=jnp.where(row.time > 0, row._interval.elapsed, 0))


def _listed(timed: Iterable[int] | int) -> list[int]:
    return list(timed) if isinstance(timed, Iterable) and not isinstance(timed, str) else [timed]


def _check_jumps(name: str, longest: Numbers | float, quickest: Numbers | float) -> None:
    if (jumps := float(longest) * float(quickest)) > MOST_JUMPS:
        raise ValueError(
            f"{name} has a gap of {longest:.3g}, in which the chain would move {jumps:.1e} times. {_UNIT_OF_RATES}"
        )


@jax.jit
def _on_a_grid(rates: Float[Array, "... K K"], spans: Float[Array, "..."]) -> Float[Array, "... K K"]:
    shape = jnp.broadcast_shapes(rates.shape[:-2], spans.shape)
    rates, spans = jnp.broadcast_to(rates, shape + rates.shape[-2:]), jnp.broadcast_to(spans, shape)
    return jax.vmap(exponential)(rates.reshape(-1, *rates.shape[-2:]), spans.ravel()).reshape(rates.shape)
