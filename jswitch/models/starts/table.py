"""The data as one table of rows, which every `from_data` labels roughly and then regresses. No key is needed."""

import dataclasses
from collections.abc import Callable, Iterable, Sequence
from typing import Any, Generic, NamedTuple, TypeVar, Unpack

import jax.numpy as jnp
import numpy as np

from jswitch.alerts import warn
from jswitch.chains.base import Chain, ChainSketch
from jswitch.limits import check_count, check_total
from jswitch.models.base import Model
from jswitch.models.starts.chains import ChainChoice, ChainPlan
from jswitch.models.starts.factors import components_of, interpolated
from jswitch.models.starts.labellings import by_level, by_noise, cheapest_order
from jswitch.models.starts.regressions import log_densities, regress, scatter, soften
from jswitch.parameters.component import Regressors, inputs_named, read_regressors
from jswitch.series.arrays import Numbers, Table
from jswitch.series.data import Expected, Series, without_spares
from jswitch.series.keywords import Data
from jswitch.series.names import UNNAMED, Names
from jswitch.series.reading import read
from jswitch.series.scales import RANGE_REMEDY
from jswitch.series.scored import usual_gap
from jswitch.series.tables import Labels

AnyModel = TypeVar("AnyModel", bound=Model)
# The keywords of a constructor.
Arguments = dict[str, Any]
# The names of parameters, and the names or the numbers of inputs.
Switching = Iterable[str | int]
# From the rows of y with their gaps, flags on the first row of each series and the state's size, to a state for each.
GuessState = Callable[[np.ndarray, np.ndarray, int], np.ndarray]


class Candidate(NamedTuple, Generic[AnyModel]):
    """The start that one labelling gives."""

    model: Callable[[], AnyModel]
    log_densities: np.ndarray  # of the first rows, as `(rows, K)` or `(rows, K, K)`


@dataclasses.dataclass(frozen=True)
class StartTable:
    """The usable rows of all series, end to end."""

    y: np.ndarray
    past_y: np.ndarray
    x: np.ndarray
    past_x: np.ndarray
    inputs: np.ndarray
    regimes: np.ndarray
    seen: np.ndarray  # which cells of y are data. The others have been interpolated.
    count: int
    chain: ChainPlan
    dtype: np.dtype
    num_series: int
    regressors: np.ndarray | None = None  # which of the user's inputs are in `inputs`, if not all
    names: Names = UNNAMED
    usual_gap: float | None = None  # the time between rows, if the chain is to read it
    switching_inputs: np.ndarray | None = None  # which of `inputs` have weights that switch, if only some do
    marks_entries: bool = False  # whether the data tells which rows enter a timed regime

    @property
    def num_inputs(self) -> int:
        """All that the user gave."""
        return self.inputs.shape[1] if self.regressors is None else len(self.regressors)

    def with_switching(self, switching: Switching, names: list[str]) -> tuple["StartTable", tuple[str, ...]]:
        """Read what switches: any of the parameters with these names, and any inputs, by name or by number."""
        weights = [name for name in names if name.endswith("input_weights")]
        inputs = self.names.inputs if weights else None
        wanted = check_switching(switching, names, inputs, self.num_inputs if weights else 0)
        own = tuple(name for name in wanted if name in names)
        if len(own) == len(wanted) or set(weights) <= set(own):
            return self, own  # type: ignore[return-value]
        chosen = np.isin(np.arange(self.num_inputs), read_regressors(set(wanted) - set(own), inputs))  # type: ignore[arg-type]
        if self.regressors is not None and (chosen & ~self.regressors).any():
            raise ValueError("switching names an input that regressors leaves out. Add it there, or drop it here.")
        chosen = chosen if self.regressors is None else chosen[self.regressors]
        return self if chosen.all() else dataclasses.replace(self, switching_inputs=chosen), (*own, *weights)  # type: ignore[return-value]

    def label(self, labels: np.ndarray) -> np.ndarray:
        """Renumber a labelling to agree with the known regimes, and put those in."""
        known = self.regimes >= 0
        if not known.any():
            return labels
        overlap = np.zeros((self.count, self.count))
        np.add.at(overlap, (labels[known], self.regimes[known]), 1)
        return np.where(known, self.regimes, cheapest_order(-overlap)[labels])

    def labellings(self) -> list[np.ndarray]:
        return [by_level(self.y, self.count), by_noise(self.y - self.past_y[:, 0], self.count)]

    def chain_for(self, labels: np.ndarray, state_dim: int | None = None) -> Chain:
        """`state_dim` is for a model whose state is not in the table."""
        # One series says almost nothing of its first regime, but many do, and they need not start from the long run.
        initial = np.full(self.count, 1 / self.count, self.dtype) if self.num_series >= 5 * self.count > 5 else None
        sizes = self.num_inputs, state_dim or self.x.shape[1]
        sketch = ChainSketch(self._transition(labels).astype(self.dtype), initial, self.usual_gap or 1, *sizes)
        return self.chain.chain(sketch, self.names.inputs, is_uneven=self.usual_gap is not None)

    def _transition(self, labels: np.ndarray) -> np.ndarray:
        weights = soften(labels, self.count)
        moves = np.roll(weights, 1, 0).T @ weights
        # Labels made row by row flicker more than regimes do.
        return (moves / moves.sum(1, keepdims=True) + np.eye(self.count)) / 2

    def cast(self, values: Arguments) -> Arguments:
        """A constructor's arguments in the data's precision, with a weight for each of the user's inputs."""
        if self.regressors is not None and self.regressors.any():
            spread = np.eye(len(self.regressors))[self.regressors]
            weights = {n: a @ spread for n, a in values.items() if n.endswith("input_weights") and a is not None}
            values = values | weights | {"regressors": np.flatnonzero(self.regressors).tolist()}
        if self.switching_inputs is not None:
            read = np.arange(self.num_inputs) if self.regressors is None else np.flatnonzero(self.regressors)
            values = values | {"shared_regressors": read[~self.switching_inputs].tolist()}
        for name in (name for name in values if name.endswith(("cov", "omega"))):
            _check_range(
                name, np.diagonal(values[name], 0, -2, -1) if name.endswith("cov") else values[name], self.dtype
            )
        return {name: a.astype(self.dtype) if isinstance(a, np.ndarray) else a for name, a in values.items()}

    def equation(
        self,
        labels: np.ndarray,
        switching: Sequence[str],
        target: np.ndarray,
        intercept: str | None,
        regressors: dict[str, np.ndarray],
        noise: str,
    ) -> tuple[Arguments, np.ndarray]:
        """One regression's parameters by name, and its log-densities. The shared ones are taken from all rows."""
        regressors = {name: values for name, values in regressors.items() if values.size}
        own_inputs = np.ones(self.inputs.shape[1], bool) if self.switching_inputs is None else self.switching_inputs
        split = [name for name in regressors if name.endswith("input_weights") and not own_inputs.all()]
        for name in split:
            regressors |= {name: self.inputs[:, own_inputs], f"shared {name}": self.inputs[:, ~own_inputs]}
        weights, everything = soften(labels, self.count), np.ones((len(target), 1))
        pooled = regress(target, list(regressors.values()), everything, intercept is not None)
        found = {name: slopes[0] for name, slopes in zip(regressors, pooled.slopes, strict=True)}
        rest = target - sum(values @ found[name].T for name, values in regressors.items() if name not in switching)
        own = [name for name in regressors if name in switching]
        rest = rest if intercept in switching else rest - pooled.intercept
        apart = regress(rest, [regressors[name] for name in own], weights, intercept in switching)
        found |= dict(zip(own, apart.slopes, strict=True))
        for name in split:
            whole = np.empty((*found[name].shape[:-1], len(own_inputs)))
            whole[..., own_inputs], whole[..., ~own_inputs] = found[name], found.pop(f"shared {name}")
            found[name] = whole
        if intercept is not None:
            found[intercept] = apart.intercept if intercept in switching else pooled.intercept[0]
        covs = scatter(apart.residuals, weights, target)
        covs = covs if noise in switching else np.tensordot(weights.mean(0), covs, 1)
        return found | {noise: covs}, log_densities(apart.residuals, covs)

    def best(self, build: Callable[[np.ndarray], Candidate[AnyModel]], labellings: list[np.ndarray]) -> AnyModel:
        """The start, among those of the labellings, that gives the first rows the highest likelihood."""
        found = [(labels, build(labels)) for labels in map(self.label, labellings)]
        heights = [self._log_likelihood(labels, one.log_densities) for labels, one in found] if found[1:] else [0]
        return self.finished(found[np.argmax(heights)][1].model())

    def finished(self, model: AnyModel) -> AnyModel:
        """A start, with the data's names."""
        if self.chain.is_open and self.usual_gap and (model.state_dim or model._structure.reads_observations):
            warn(
                f"times is uneven, so the chain is a ContinuousTimeChain, but the rest of a {type(model).__name__} "
                "takes one step for each row, however long. To accept that, pass chain=ContinuousTimeChain. Otherwise "
                "put the rows on a regular grid, or write a NonlinearSwitching that reads step.elapsed."
            )
        if (timed := model.chain._timed_regimes) and not self.marks_entries:
            warn(
                f"chain times the entries into regime {timed[0]}, but nothing says which rows those are, so a fit "
                "would take any. Mark them in regimes=, with -1 for the other rows, both here and in fit."
            )
        return model._named(self.names)

    def _log_likelihood(self, labels: np.ndarray, log_densities: np.ndarray) -> float:
        """Only to rank the labellings, in NumPy: a model's own would have to be compiled."""
        logs, moves = log_densities.reshape(len(log_densities), -1, self.count), self._transition(labels)
        tops = logs.max((1, 2), keepdims=True)
        probs, totals = np.full(self.count, 1 / self.count), np.empty(len(logs))
        for t, densities in enumerate(np.exp(np.maximum(logs - tops, -500))):
            probs = probs @ (moves * densities)
            totals[t] = probs.sum()
            probs /= totals[t]
        return float(np.nan_to_num(tops.sum() + np.log(totals).sum(), nan=-np.inf))


def _check_range(name: str, variances: np.ndarray, dtype: np.dtype) -> None:
    limits = np.finfo(dtype)
    if variances.size and not limits.tiny / limits.eps < variances.min() <= variances.max() < limits.max:
        worst = variances.max() if variances.max() >= limits.max else variances.min()
        raise ValueError(f"y gives {name} a variance of {worst:.1e}, beyond the range of {dtype}. {RANGE_REMEDY}.")


def tabulate(
    y: Table,
    num_regimes: int,
    lags: int,
    chain: ChainChoice,
    regressors: Regressors | None = None,
    *,
    has_equation: bool = True,
    state_dim: int | None = None,
    guess_state: GuessState | None = None,
    check: Callable[[Series, Names], None] | None = None,
    **data: Unpack[Data],
) -> StartTable:
    """Without `has_equation`, the model has none that reads inputs, so any are for its chain.

    `guess_state` stands in for states that are not given, and `check` may refuse the data once it is read.
    """
    plan = ChainPlan.of(chain, takes_inputs=not has_equation)
    count = plan.num_regimes(num_regimes)
    expected = Expected(state_dim=state_dim, num_regimes=count, min_steps=lags + 1, spacing=plan.spacing)
    series, extent = read(y, expected, **data)
    if check is not None:
        with extent.layout.errors_with_ids():
            check(series, extent.names)
    invented = (
        check_count("state_dim", 1 if state_dim is None else state_dim) if guess_state and series.states is None else 0
    )
    series = without_spares(series, extent)
    return tabulate_series(series, extent.names, count, lags, plan, regressors, invented, guess_state or components_of)


def tabulate_series(
    series: Series,
    names: Names,
    count: int,
    lags: int,
    chain: ChainPlan,
    regressors: Regressors | None,
    invented: int = 0,
    guess_state: GuessState = components_of,
) -> StartTable:
    width = (lags + 1) * series.y.shape[-1]
    rows = series.y.size // series.y.shape[-1]
    cause = f"num_regimes is {count:,}" + (f" and order is {lags:,}" if lags > 1 else "")
    check_total(cause, count * (width * (rows + width) + count))
    check_total(f"state_dim is {invented:,}", invented * (count + series.y.shape[-1]) * (rows + invented))
    table = table_of(series, count, lags, chain, invented, guess_state)
    table, chosen = dataclasses.replace(table, names=names), read_regressors(regressors, names.inputs)
    if chosen is None:
        return table
    if max(chosen, default=-1) >= table.inputs.shape[1]:
        raise ValueError(
            f"regressors is {chosen}, but inputs has {table.inputs.shape[1]} column(s). Count them from 0."
        )
    read_by_y = np.isin(np.arange(table.inputs.shape[1]), chosen)
    return dataclasses.replace(table, inputs=table.inputs[:, read_by_y], regressors=read_by_y)


def table_of(
    series: Series,
    count: int,
    lags: int,
    chain: ChainPlan | None = None,
    invented: int = 0,
    guess_state: GuessState = components_of,
) -> StartTable:
    present = np.asarray(series.real_rows)
    usable = (present & (np.arange(series.num_steps) >= lags))[present]

    def rows(values: Numbers | None) -> np.ndarray:
        return np.zeros((len(usable), 0)) if values is None else np.asarray(values)[present].astype(float)

    y, x = rows(series.y), rows(series.states)
    seen = ~np.isnan(y)
    usable &= seen.any(1)
    if usable.sum() < max(2 * count, 3):
        raise ValueError(
            f"y is too short: {usable.sum()} usable rows cannot start {count} regimes. Pass more, or ask for fewer."
        )
    if invented >= len(y):
        raise ValueError(f"state_dim is {invented}, but {len(y)} rows cannot start so large a state. Lower it.")
    for name, values in (("y", y), ("states", x)):
        for column in np.flatnonzero(np.isnan(values).all(0))[:1]:
            raise ValueError(f"{name} has no value at all in column {column}. Drop that column.")
    is_first = np.broadcast_to(np.arange(series.num_steps) == 0, present.shape)[present]
    x = guess_state(y, is_first, invented) if invented and not x.size else interpolated(x)
    y = interpolated(y)
    past_y = np.stack([np.roll(y, lag, 0) for lag in range(lags + 1)], 1)[:, 1:]
    regimes = np.full(len(y), -1) if series.regimes is None else rows(series.regimes).astype(int)
    parts = y, past_y, x, np.roll(x, 1, 0), rows(series.inputs), regimes, seen
    facts = count, chain or ChainPlan(), jnp.result_type(series.y), present.size // series.num_steps
    gap = None if series.elapsed is None else usual_gap(series)
    return StartTable(
        *(part[usable] for part in parts), *facts, usual_gap=gap, marks_entries=series.regimes is not None
    )  # type: ignore[call-arg,misc,arg-type]


def check_switching(
    switching: Switching, names: list[str], inputs: Labels | None = None, num_inputs: int = 0
) -> tuple[str | int, ...]:
    """It may name these parameters, and any of the inputs."""
    if not isinstance(switching, Iterable):
        raise TypeError(f"switching is {switching!r}, but must name the parameters that switch. Choose from {names}.")
    switching = (switching,) if isinstance(switching, str) else tuple(switching)
    others = [one for one in switching if one not in names and one not in range(num_inputs)]
    if unknown := sorted((one for one in others if not inputs_named(str(one), inputs)), key=str):
        hint = (
            " Hamilton's form has a mean, and needs form='mean'." if "mean" in unknown and "intercept" in names else ""
        )
        if "coefficients" in unknown and "noise_cov" in names:
            hint += " There are coefficients only with lags: pass order=."
        choices = [*names, *(inputs or range(num_inputs))]
        raise ValueError(f"switching names {unknown}, which this model does not have. Choose from {choices}.{hint}")
    return switching
