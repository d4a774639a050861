"""The pieces of every `from_data`: a rough labelling of the rows, then weighted regressions. No key is needed."""

import dataclasses
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple, TypeVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np

from jswitch.chains.base import Chain
from jswitch.chains.markov import MarkovChain
from jswitch.limits import check_count
from jswitch.models.base import Model
from jswitch.models.kernel import Kernel
from jswitch.recursions import passes
from jswitch.series.reading import Expected, Series, read
from jswitch.series.scales import measure

AnyModel = TypeVar("AnyModel", bound=Model)

# The share of each row that goes to all regimes alike, so that none starts empty or too sure of itself.
_DOUBT = 0.05
_MOST_ROWS = 5000


@dataclasses.dataclass(frozen=True)
class Table:
    """The usable rows of all series, end to end."""

    y: np.ndarray
    past_y: np.ndarray
    x: np.ndarray
    past_x: np.ndarray
    inputs: np.ndarray
    regimes: np.ndarray
    count: int
    chain: Chain | None
    dtype: Any

    def label(self, labels: np.ndarray) -> np.ndarray:
        """Renumber a labelling to agree with the known regimes, and put those in."""
        from scipy.optimize import linear_sum_assignment

        known = self.regimes >= 0
        if not known.any():
            return labels
        overlap = np.zeros((self.count, self.count))
        np.add.at(overlap, (labels[known], self.regimes[known]), 1)
        return np.where(known, self.regimes, linear_sum_assignment(overlap, maximize=True)[1][labels])

    def labellings(self) -> list[np.ndarray]:
        return [by_level(self.y, self.count), by_noise(self.y - self.past_y[:, 0], self.count)]

    def chain_for(self, labels: np.ndarray) -> Chain:
        if self.chain is not None:
            return self.chain
        moves = pair_weights(labels, self.count).sum(0).reshape(self.count, self.count)
        # Labels made row by row flicker more than regimes do.
        transition = (moves / moves.sum(1, keepdims=True) + np.eye(self.count)) / 2
        return MarkovChain(transition.astype(self.dtype))

    def cast(self, values: dict[str, Any]) -> dict[str, Any]:
        return {name: a.astype(self.dtype) if isinstance(a, np.ndarray) else a for name, a in values.items()}

    def equation(
        self,
        labels: np.ndarray,
        switching: Sequence[str],
        target: np.ndarray,
        intercept: str | None,
        regressors: dict[str, np.ndarray],
        noise: str,
    ) -> dict[str, np.ndarray]:
        """One regression's parameters by name: the shared ones from all rows, then the others from each regime's."""
        regressors = {name: values for name, values in regressors.items() if values.size}
        weights, everything = soften(labels, self.count), np.ones((len(target), 1))
        pooled = regress(target, list(regressors.values()), everything, intercept is not None)
        found = {name: slopes[0] for name, slopes in zip(regressors, pooled.slopes, strict=True)}
        rest = target - sum(values @ found[name].T for name, values in regressors.items() if name not in switching)
        own = [name for name in regressors if name in switching]
        rest = rest if intercept in switching else rest - pooled.intercept
        apart = regress(rest, [regressors[name] for name in own], weights, intercept in switching)
        found |= dict(zip(own, apart.slopes, strict=True))
        if intercept is not None:
            found[intercept] = apart.intercept if intercept in switching else pooled.intercept[0]
        covs = scatter(apart.residuals, weights, target)
        return found | {noise: covs if noise in switching else np.tensordot(weights.mean(0), covs, 1)}

    def best(self, build: Callable[[np.ndarray], AnyModel], labellings: list[np.ndarray]) -> AnyModel:
        """The model, among those of the labellings, that gives the first rows the highest likelihood."""
        models = [build(self.label(labels)) for labels in labellings]
        if len(models) == 1:
            return models[0]
        known = {"y": self.y, "states": self.x, "inputs": self.inputs}
        rows: dict[str, Any] = {name: a[:_MOST_ROWS].astype(self.dtype) for name, a in known.items() if a.size}
        series = Series(**rows)
        return max(models, key=lambda model: np.nan_to_num(_log_likelihood(model, series), nan=-np.inf))


@eqx.filter_jit
def _log_likelihood(model: Model, series: Series) -> Any:
    return passes.log_likelihood(Kernel(model, series))


def tabulate(
    y: Any,
    num_regimes: int,
    lags: int,
    chain: Chain | None,
    *,
    state_dim: int | None = None,
    invent_states: bool = False,
    **data: Any,
) -> Table:
    count = check_count("num_regimes", num_regimes) if chain is None else chain.num_regimes
    series, _ = read(y, Expected(state_dim=state_dim, num_regimes=count, min_steps=lags + 1), **data)
    return table_of(series, count, lags, chain, check_count("state_dim", state_dim or 1) * invent_states)


def table_of(series: Series, count: int, lags: int, chain: Chain | None = None, invented: int = 0) -> Table:
    present = np.asarray(series.present) & np.ones(series.y.shape[:-1], bool)
    usable = (present & (np.arange(series.num_steps) >= lags))[present]

    def rows(values: Any) -> np.ndarray:
        return np.zeros((len(usable), 0)) if values is None else np.asarray(values, float)[present]

    y, x = rows(series.y), rows(series.states)
    usable &= ~np.isnan(y).all(1)
    if usable.sum() < max(2 * count, 3):
        raise ValueError(
            f"y is too short: {usable.sum()} usable rows cannot start {count} regimes. Pass more, or ask for fewer."
        )
    y, x = _interpolate("y", y), _interpolate("states", x)
    x = _components(y, invented) if invented and not x.size else x
    past_y = np.stack([np.roll(y, lag, 0) for lag in range(lags + 1)], 1)[:, 1:]
    regimes = np.full(len(y), -1) if series.regimes is None else rows(series.regimes).astype(int)
    parts = y, past_y, x, np.roll(x, 1, 0), rows(series.inputs), regimes
    return Table(*(part[usable] for part in parts), count, chain, jnp.result_type(series.y))  # type: ignore[call-arg]


def _interpolate(name: str, values: np.ndarray) -> np.ndarray:
    for i, column in enumerate(values.T):
        seen = ~np.isnan(column)
        if not seen.any():
            raise ValueError(f"{name} has no value at all in column {i}. Drop that column.")
        column[~seen] = np.interp(np.flatnonzero(~seen), np.flatnonzero(seen), column[seen])
    return values


def _components(y: np.ndarray, size: int) -> np.ndarray:
    """A stand-in for a hidden state: the main components of a window of rows, each of unit variance."""
    padded = np.pad(_standardize(y), ((size + 1, 0), (0, 0)), mode="edge")
    window = columns(*(padded[lag : lag + len(y)] for lag in range(size + 2)))
    directions = np.linalg.svd(window, full_matrices=False)[2][:size]
    return _standardize(window @ (directions.T * np.where(directions[:, -y.shape[1]] < 0, -1, 1)))


def check_switching(switching: Any, names: list[str]) -> tuple[str, ...]:
    if not isinstance(switching, Iterable):
        raise TypeError(f"switching is {switching!r}, but must name the parameters that switch. Choose from {names}.")
    switching = (switching,) if isinstance(switching, str) else tuple(switching)
    if unknown := sorted(set(switching) - set(names)):
        hint = (
            " Hamilton's form has a mean, and needs form='mean'." if "mean" in unknown and "intercept" in names else ""
        )
        if "coefficients" in unknown and "noise_cov" in names:
            hint += " There are coefficients only with lags: pass order=."
        raise ValueError(f"switching names {unknown}, which this model does not have. Choose from {names}.{hint}")
    return switching


def columns(*parts: np.ndarray) -> np.ndarray:
    return np.concatenate(parts, axis=1)


def _standardize(values: np.ndarray) -> np.ndarray:
    scale = measure(values)
    return (values - scale.centre) / scale.spread


def _grades(scores: np.ndarray, count: int) -> np.ndarray:
    """Groups of equal size, by increasing score."""
    return np.argsort(np.argsort(scores, kind="stable")) * count // len(scores)


def _local_mean(values: np.ndarray) -> np.ndarray:
    window = np.hanning(min(13, len(values)))
    return np.convolve(values, window, "same") / np.convolve(np.ones(len(values)), window, "same")


def by_level(values: np.ndarray, count: int) -> np.ndarray:
    """K-means clusters, by increasing first coordinate. The extremes are pulled in, or an outlier would get one."""
    from scipy.cluster.vq import kmeans, vq

    points = _standardize(np.clip(values, *np.quantile(values, [0.01, 0.99], axis=0, method="nearest")))
    centres = kmeans(points[:: len(points) // _MOST_ROWS + 1], count, iter=8, rng=0)[0]
    if len(centres) < count:
        return _grades(points[:, 0], count)
    return vq(points, centres[np.argsort(centres[:, 0])])[0]


def by_noise(errors: np.ndarray, count: int) -> np.ndarray:
    return _grades(_local_mean(abs(_standardize(errors)).sum(1)), count)


def by_slope(errors: np.ndarray, regressors: np.ndarray, count: int) -> np.ndarray:
    return _grades(_local_mean(errors[:, 0] * _standardize(regressors)[:, 0]), count)


def soften(labels: np.ndarray, count: int) -> np.ndarray:
    return (1 - _DOUBT) * np.eye(count)[labels] + _DOUBT / count


def pair_weights(labels: np.ndarray, count: int) -> np.ndarray:
    weights = soften(labels, count)
    return (np.roll(weights, 1, 0)[:, :, None] * weights[:, None]).reshape(len(labels), -1)


class Regression(NamedTuple):
    """One for each column of the weights, on the first axis."""

    intercept: np.ndarray
    slopes: list[np.ndarray]
    residuals: np.ndarray


def regress(target: np.ndarray, regressors: list[np.ndarray], weights: np.ndarray, centre: bool = True) -> Regression:
    design = columns(target[:, :0], *regressors)
    intercepts, slopes = [], []
    for weight in (weights / weights.sum(0)).T:
        target_mean, design_mean = centre * weight @ target, centre * weight @ design
        centred = design - design_mean
        scale = np.sqrt(weight @ centred**2)
        scale = np.where(scale > 1e-12 * abs(design_mean), scale, np.inf)
        weighted = (centred / scale).T * weight
        slope = (
            np.linalg.lstsq(weighted @ (centred / scale), weighted @ (target - target_mean), rcond=1e-10)[0].T / scale
        )
        slopes.append(slope)
        intercepts.append(target_mean - slope @ design_mean)
    intercept, slope = np.array(intercepts), np.array(slopes)
    ends = np.cumsum([values.shape[1] for values in regressors], dtype=int)
    return Regression(intercept, np.split(slope, ends, -1)[:-1], target - intercept[:, None] - design @ slope.mT)


def scatter(residuals: np.ndarray, weights: np.ndarray, data: np.ndarray) -> np.ndarray:
    """Weighted covariances, widened a little in the data's units so that a start is never singular."""
    covs = (residuals.mT * (weights / weights.sum(0)).T[:, None]) @ residuals
    covs = (covs + covs.mT) / 2
    return covs + np.eye(data.shape[1]) * 1e-3 * (measure(data).noise ** 2 + np.diagonal(covs, 0, 1, 2)[:, None])
