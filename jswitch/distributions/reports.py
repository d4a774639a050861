"""Draws as a table, and as ArviZ's data."""

from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

import numpy as np
from numpyro import diagnostics
from scipy import stats

from jswitch.distributions.layout import SiteFacts, declared_as
from jswitch.learning.reports.entries import labelled, numbered
from jswitch.learning.reports.summary import Line
from jswitch.models.base import Model

if TYPE_CHECKING:
    import pandas

HEADERS = {"mean": "mean", "sd": "sd", "lower": "5%", "upper": "95%", "ess": "ess", "r_hat": "r_hat"}
_STATISTICS = {"num_steps": "n_steps", "accept_prob": "acceptance_rate"}


def lines(parameters: dict[str, np.ndarray], unlearned: dict[str, np.ndarray], model: Model) -> Iterator[Line]:
    """One for each entry that varies. Split R-hat needs four draws a chain."""
    for name, values in parameters.items():
        blind, entry = np.broadcast_to(unlearned.get(name, False), values.shape[2:]), declared_as(name, model)
        entry = entry if entry and not model.batch_shape and np.shape(entry.value) == blind.shape else None
        for index in np.ndindex(blind.shape):
            draws = values[(..., *index)].astype(float)
            if (draws == draws[0, 0]).all():
                continue
            ess = r_hat = np.nan
            if draws.shape[1] >= 4:
                bulk, tails = _normal_scores(draws), _normal_scores(abs(draws - np.median(draws)))
                ess = float(diagnostics.effective_sample_size(bulk))
                r_hat = float(np.fmax(*map(diagnostics.split_gelman_rubin, (bulk, tails))))
            label = name.removesuffix(entry.name) + labelled(model, entry, index) if entry else numbered(name, index)
            numbers = draws.mean(), draws.std(), *np.quantile(draws, [0.05, 0.95]), ess, r_hat
            yield Line(numbered(name, index), label, numbers, "not learned" if blind[index] else "")


def _normal_scores(draws: np.ndarray) -> np.ndarray:
    """A rarely used regime has parameters with long tails, whose plain variances are too noisy to compare."""
    return stats.norm.ppf((stats.rankdata(draws).reshape(draws.shape) - 3 / 8) / (draws.size + 1 / 4))


def plain_times(index: "pandas.Index") -> np.ndarray:
    """Labels that netCDF can hold: periods become their first instants, and zoned times are in UTC."""
    import pandas as pd

    from jswitch.series.indexes import time_index

    if pd.api.types.is_string_dtype(index) or isinstance(index, pd.CategoricalIndex):
        return np.array(list(index), str)
    times = None if index.dtype.kind in "iuf" else time_index(index).times
    times = times.to_timestamp() if isinstance(times, pd.PeriodIndex) else times
    times = times.tz_convert(None) if getattr(times, "tz", None) else times  # type: ignore[union-attr]
    labels = np.array(index.tolist()) if times is None else np.asarray(times)
    return labels.astype(str) if labels.dtype == object else labels


def coordinates(facts: SiteFacts) -> dict[str, object]:
    names = facts.names
    found: dict[str, object] = {}
    for dim, labels in (("observation", names.y), ("state", names.states), ("input", names.inputs)):
        found |= {dim: list(labels), f"{dim}_column": list(labels)} if labels else {}
    return found | ({} if facts.times is None else {"time": plain_times(facts.times)})


def to_arviz(groups: dict[str, Any], dims: dict[str, list[str]], coords: dict[str, object], attrs: dict) -> Any:
    try:
        import arviz
    except ImportError as error:
        raise ImportError("to_arviz needs ArviZ. Install it with `pip install arviz`.") from error
    groups["sample_stats"] = {_STATISTICS.get(name, name): value for name, value in groups["sample_stats"].items()}
    if "potential_energy" in groups["sample_stats"]:
        groups["sample_stats"]["lp"] = -groups["sample_stats"].pop("potential_energy")
    # A scope puts a slash in a name, which in a tree or a netCDF file would be a path.
    groups = {group: {n.replace("/", "."): v for n, v in values.items()} for group, values in groups.items() if values}
    dims = {name.replace("/", "."): [dim.replace("/", ".") for dim in axes] for name, axes in dims.items()}
    if is_older := arviz.__version__.startswith("0."):
        data = arviz.from_dict(**groups, dims=dims, coords=coords)
    else:
        data = arviz.from_dict(groups, dims=dims, coords=coords, sample_dims=["chain", "draw"])
    for name, values in groups.get("log_likelihood", {}).items():
        # A row that is conditioned on, or missing, is no observation, and its ties would break `loo`.
        counts = values.any(tuple(range(values.ndim - 1)))
        counts = counts if values.ndim == 3 else np.logical_or.accumulate(counts)
        if counts.any():
            kept = data["log_likelihood"].isel({data["log_likelihood"][name].dims[-1]: counts})
            if is_older:
                data.log_likelihood = kept
            else:
                data["log_likelihood"] = kept
    data["posterior"].attrs.update(attrs)
    return data
