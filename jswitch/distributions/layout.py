"""How a set of draws lies in its program: which sites it reads, their axes, and what the data left unlearned."""

import re
from typing import TYPE_CHECKING, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jswitch.alerts import warn
from jswitch.distributions.replay import (
    BoundProgram,
    ProgramReplay,
    Record,
    Replay,
    find_site,
    observed_at,
    trace_at,
    unread_entries,
)
from jswitch.models.base import Model
from jswitch.parameters.declared import Declared
from jswitch.series.layout import NO_LAYOUT, Layout
from jswitch.series.matching import names_in
from jswitch.series.names import Names
from jswitch.series.tables import is_pandas

if TYPE_CHECKING:
    import pandas

_DIMS = {"x": "state", "y": "observation", "z": "state_and_observation"}


class SiteFacts(NamedTuple):
    dims: dict[str, list[str]]  # the names of each site's axes
    unlearned: dict[str, np.ndarray]  # masks of the entries that no data has informed
    names: Names
    times: "pandas.Index | None"
    layout: Layout = NO_LAYOUT  # of a long table, which a file does not keep


def is_private(name: str) -> bool:
    """A `Prior`'s own sites start with an underscore, after the prefix of any scope."""
    return re.search(r"(^|\W)_", name) is not None


def declared_as(name: str, model: Model) -> Declared | None:
    """The parameter that a site is named after, whatever its scope."""
    matches = [entry for entry in model._declared() if re.search(rf"(^|\W){re.escape(entry.name)}$", name)]
    return max(matches, key=lambda entry: len(entry.name), default=None)


def lay_out(program: BoundProgram, samples: dict[str, np.ndarray], site: str | None) -> tuple[Replay, SiteFacts]:
    first = {name: jnp.asarray(values[0, 0]) for name, values in samples.items()}
    trace = trace_at(program, first)
    of_prior = {name: record["infer"] for name, record in trace.items() if "parameter" in record.get("infer", ())}
    # Without its own sites, a Prior takes its parameters by name.
    sources = {name: name.removesuffix(infer["site"]) + infer["parameter"] for name, infer in of_prior.items()}
    replaced = {name for name, source in sources.items() if name not in first and source in first}
    site, by_name = find_site(trace, first.keys() | replaced, site), {sources[name] for name in replaced}
    observed = observed_at(trace[site])
    used = [name for name in samples if name in by_name or (name in trace and trace[name]["type"] != "deterministic")]
    if not used:
        raise ValueError("program has no latent site, so there is nothing to average over. Use the plain verbs.")
    flat = {name: samples[name].reshape(-1, *samples[name].shape[2:]) for name in used}

    model, value = observed.law.model, trace[site]["value"]
    one = jax.tree.map(lambda leaf: leaf[(0,) * len(model.batch_shape)], model)
    unlearnable = {
        name: mask
        for name, mask in one._fit_hints.unlearnable().items()
        if np.any(mask) and observed.law.states is None
    }
    recorded = {name: declared_as(name, model) for name in samples if name in sources.values()}
    unlearned = {
        name: unlearnable[entry.name] for name, entry in recorded.items() if entry and entry.name in unlearnable
    }
    own = [name for name in used if not is_private(name) and name not in by_name and samples[name].dtype.kind == "f"]
    if unlearnable and (unread := unread_entries(program, first, own)):
        unlearned |= unread
        warn(
            f"The posterior of some or all entries of {', '.join(unread)} is only their prior: the likelihood of y "
            "alone does not depend on this model's state. Give Switching states=, or make them constants."
        )
    batch_axes = len(np.broadcast_shapes(observed.y.shape, observed.law.shape())) - 2
    dims = _site_dims(trace, model) | {site: [*_batch_dims(trace[site], batch_axes), "time", "observation"]}
    names = names_in({"y": value}, model._names, None, False, model._takes_text)
    return ProgramReplay(program, site, observed, flat), SiteFacts(
        dims, unlearned, names, value.index if is_pandas(value) else None
    )


def _batch_dims(site: Record, count: int) -> list[str]:
    """Names for a site's first `count` axes, from the plates around it."""
    plates = {frame.dim: frame.name for frame in site["cond_indep_stack"]}
    return [plates.get(axis, f"{site['name']}_batch_{axis + count}") for axis in range(-count, 0)]


def _site_dims(trace: Record, model: Model) -> dict[str, list[str]]:
    """Plates name a site's batch axes. A site with the name and shape of a model's parameter has its axes too."""
    dims = {}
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
        if (entry := declared_as(name, model)) and hasattr(value := entry.value, "shape"):
            core = value.shape[len(model.batch_shape) :]
            if shape[max(len(shape) - len(core), 0) :] == core:
                own, count = parameter_dims(entry, core, model.num_regimes), len(shape) - len(core)
        dims[name] = _batch_dims(site, count) + own
    return dims


def parameter_dims(entry: Declared, shape: tuple[int, ...], num_regimes: int) -> list[str]:
    labels = ["regime" if size == num_regimes else "auxiliary_and_regime" for size in shape[: entry.regime_axes]]
    # The sizes of these differ from one parameter to the next.
    own = {dim: f"{entry.name}_{dim}" for dim in entry.spec.dims if dim.startswith("part_")}
    dims = labels + [(_DIMS | own).get(dim, dim) for dim in entry.spec.dims]
    # The axes of one array need different names.
    for first, dim in enumerate(dims):
        if dim in dims[first + 1 :]:
            if dim.startswith(("regime", "auxiliary")):
                dims[first] = f"from_{dim}"
            else:
                dims[dims.index(dim, first + 1)] = f"{dim}_column"
    return dims
