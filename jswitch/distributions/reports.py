"""Draws as a table, and as ArviZ's data with named dimensions."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from numpyro import diagnostics
from scipy import stats

from jswitch.models.base import Model
from jswitch.parameters import Declared

_DIMS = {"x": "state", "y": "observation", "z": "state_and_observation"}
_STATISTICS = {"num_steps": "n_steps", "accept_prob": "acceptance_rate"}


class Line(NamedTuple):
    name: str
    mean: float
    sd: float
    low: float
    high: float
    ess: float
    r_hat: float
    learned: bool


def lines(parameters: dict[str, np.ndarray], unlearned: dict[str, np.ndarray]) -> Iterator[Line]:
    """One for each entry that varies. Split R-hat needs four draws a chain."""
    for name, values in parameters.items():
        blind = np.broadcast_to(unlearned.get(name, False), values.shape[2:])
        for index in np.ndindex(values.shape[2:]):
            draws = values[(..., *index)].astype(float)
            if (draws == draws[0, 0]).all():
                continue
            ess = r_hat = np.nan
            if draws.shape[1] >= 4:
                bulk, tails = _normal_scores(draws), _normal_scores(abs(draws - np.median(draws)))
                ess = float(diagnostics.effective_sample_size(bulk))
                r_hat = float(np.fmax(*map(diagnostics.split_gelman_rubin, (bulk, tails))))
            label, (low, high) = f"{name}{list(index) or ''}", np.quantile(draws, [0.05, 0.95])
            yield Line(label, draws.mean(), draws.std(), low, high, ess, r_hat, not blind[index])


def _normal_scores(draws: np.ndarray) -> np.ndarray:
    """A rarely used regime has parameters with long tails, whose plain variances are too noisy to compare."""
    return stats.norm.ppf((stats.rankdata(draws).reshape(draws.shape) - 3 / 8) / (draws.size + 1 / 4))


def table(rows: list[Line]) -> list[str]:
    width = max((len(row.name) for row in rows), default=0)
    text = [" " * width + "".join(f"{title:>11}" for title in ("mean", "sd", "5%", "95%")) + f"{'ess':>8}{'r_hat':>8}"]
    for row in rows:
        numbers = "".join(f"{value:>11.4g}" for value in (row.mean, row.sd, row.low, row.high))
        note = "" if row.learned else "  not learned"
        text.append(f"{row.name:<{width}}{numbers}{row.ess:>8.0f}{row.r_hat:>8.3f}{note}")
    return text


def batch_dims(site: dict[str, Any], count: int) -> list[str]:
    """Names for a site's first `count` axes, from the plates around it."""
    plates = {frame.dim: frame.name for frame in site["cond_indep_stack"]}
    return [plates.get(axis, f"{site['name']}_batch_{axis + count}") for axis in range(-count, 0)]


def site_dims(trace: dict[str, Any], model: Model) -> dict[str, list[str]]:
    """Plates name a site's batch axes. A site with the name and shape of a model's parameter has its axes too."""
    declared, dims = {entry.name: entry for entry in model._declared()}, {}
    for name, site in trace.items():
        if site["type"] not in ("sample", "deterministic") or site.get("is_observed"):
            continue
        shape = np.shape(site["value"])
        count = len(site["fn"].batch_shape) if site["type"] == "sample" else len(shape)
        if site["type"] == "deterministic":
            frames = site["cond_indep_stack"]
            count = max((-frame.dim for frame in frames), default=0)
            count *= count <= len(shape) and all(shape[count + frame.dim] == frame.size for frame in frames)
        own = [f"{name}_dim_{axis}" for axis in range(len(shape) - count)]
        if name in declared and hasattr(value := declared[name].value, "shape"):
            core = value.shape[len(model.batch_shape) :]
            if shape[max(len(shape) - len(core), 0) :] == core:
                own, count = _parameter_dims(declared[name], core, model.num_regimes), len(shape) - len(core)
        dims[name] = batch_dims(site, count) + own
    return dims


def _parameter_dims(entry: Declared, shape: tuple[int, ...], num_regimes: int) -> list[str]:
    labels = ["regime" if size == num_regimes else "auxiliary_and_regime" for size in shape[: entry.regime_axes]]
    dims = labels + [_DIMS.get(dim, dim) for dim in entry.spec.dims]
    # The axes of one array need different names.
    for first, dim in enumerate(dims):
        if dim in dims[first + 1 :]:
            if dim.startswith(("regime", "auxiliary")):
                dims[first] = f"from_{dim}"
            else:
                dims[dims.index(dim, first + 1)] = f"{dim}_column"
    return dims


def to_arviz(groups: dict[str, Any], dims: dict[str, Any], coords: dict[str, Any], attrs: dict) -> Any:
    try:
        import arviz
    except ImportError as error:
        raise ImportError("to_arviz needs ArviZ. Install it with `pip install arviz`.") from error
    groups["sample_stats"] = {_STATISTICS.get(name, name): value for name, value in groups["sample_stats"].items()}
    if "potential_energy" in groups["sample_stats"]:
        groups["sample_stats"]["lp"] = -groups["sample_stats"].pop("potential_energy")
    groups = {group: values for group, values in groups.items() if values}
    if arviz.__version__.startswith("0."):
        data = arviz.from_dict(**groups, dims=dims, coords=coords)
    else:
        data = arviz.from_dict(groups, dims=dims, coords=coords, sample_dims=["chain", "draw"])
    data["posterior"].attrs.update(attrs)
    return data
