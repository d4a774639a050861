"""The law and the data of one draw: by running a NumPyro program again, or from numbers that were kept."""

import contextlib
import copy
import threading
from collections.abc import Callable, Container, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, PyTree
from numpyro import handlers
from numpyro.distributions import Delta, ExpandedDistribution, Independent, MaskedDistribution

from jswitch.compiling import default_promotion
from jswitch.distributions.switching import ARRAYS, Switching, layers_of
from jswitch.recursions.scans import split_over_steps
from jswitch.series.arrays import Numbers

# A NumPyro model function with its arguments bound; NumPyro's record of one site, or of all by name; and one draw.
BoundProgram = Callable[[], object]
Record = dict[str, Any]
Sites = dict[str, Any]

# NumPyro keeps its handlers on one stack for all threads.
_HANDLERS = threading.RLock()


class Observed(NamedTuple):
    law: Switching
    y: Numbers
    counted: Numbers | bool  # which of its series no mask leaves out

    def apply(self, verb: Callable[..., PyTree]) -> PyTree:
        return self.law._apply(verb, self.y)

    def arrays(self) -> dict[str, Numbers]:
        """All that a draw could change, by name."""
        parameters = {f"model.{entry.name}": entry.array for entry in self.law.model._declared()}
        return parameters | self.law._given(*ARRAYS) | {"y": self.y, "counted": jnp.asarray(self.counted)}


class ProgramReplay(NamedTuple):
    program: BoundProgram
    site: str
    first: Observed
    flat: dict[str, np.ndarray]  # the draws that the program reads, with one leading axis

    def at(self, draw: Sites) -> Observed:
        return observed_at(trace_at(self.program, draw)[self.site])

    def kept(self) -> "KeptReplay":
        """A replay that needs no program. Only what differs between the draws is held for each."""
        varying = jax.jit(lambda flat: split_over_steps(lambda draw: self.at(draw).arrays(), flat)[0])(self.flat)
        flat = {name: np.asarray(values) for name, values in varying.items() if values is not None}
        return KeptReplay(self.site, self.first, flat)


class KeptReplay(NamedTuple):
    site: str
    first: Observed
    flat: dict[str, np.ndarray]  # under the names of `Observed.arrays`

    def at(self, draw: Sites) -> Observed:
        law, changes = copy.copy(self.first.law), {}
        for entry in law.model._declared():
            if (value := draw.get(f"model.{entry.name}")) is not None:
                changes[entry.name] = entry.holding(value)
        law.model = law.model._with(changes)
        for name in draw.keys() & ARRAYS:
            setattr(law, name, draw[name])
        return Observed(law, draw.get("y", self.first.y), draw.get("counted", self.first.counted))

    def kept(self) -> "KeptReplay":
        return self


Replay = ProgramReplay | KeptReplay


@contextlib.contextmanager
def _alone() -> Iterator[None]:
    """Hidden from the caller's own handlers, and from our other threads."""
    with _HANDLERS, handlers.block(), default_promotion():
        yield


def trace_at(program: BoundProgram, draw: Sites) -> Record:
    def value_of(site: Record) -> Array | None:
        value = None if site["type"] == "deterministic" or site.get("is_observed") else draw.get(site["name"])
        if value is not None and site["type"] == "sample":
            shape = site["fn"].shape(site["kwargs"].get("sample_shape", ()))
            if value.ndim and value.shape[1:] == shape:
                raise ValueError(
                    f"samples has two leading axes at the site {site['name']!r}, but a dict of draws must have one. "
                    "Pass the MCMC itself, or get_samples() without group_by_chain."
                )
        return value

    # The seed lets a program with a missing site run far enough for `find_site` to name that site.
    with _alone():
        return handlers.trace(handlers.substitute(handlers.seed(program, 0), substitute_fn=value_of)).get_trace()


@default_promotion()
def _mask_of(masked: MaskedDistribution) -> Bool[Array, "..."]:
    """NumPyro does not tell a mask, so it is put on a law whose log-density is 1, to see what is left."""
    probe, point = copy.copy(masked), jnp.zeros(masked.batch_shape + (1,) * masked.event_dim)
    probe.base_dist = Delta(point, log_density=1.0, event_dim=masked.event_dim)
    return MaskedDistribution.log_prob(probe, point) != 0


def observed_at(site: Record) -> Observed:
    """The `Switching` inside `mask`, `to_event` and `expand`."""
    *wrappers, law = layers_of(site["fn"])
    assert isinstance(law, Switching)
    counted: Numbers | bool = True
    for wrapper in wrappers:
        if not isinstance(wrapper, MaskedDistribution | Independent | ExpandedDistribution):
            raise ValueError(
                f"program observes a {type(wrapper).__name__} of a Switching at {site['name']!r}, whose values are not "
                "the model's own. Undo the transform on the data, and observe the Switching itself."
            )
        if isinstance(wrapper, MaskedDistribution):
            mask = _mask_of(wrapper)
            counted = counted & mask.reshape(mask.shape + (1,) * (wrapper.event_dim - law.event_dim))
    y = law._read_value(site["value"])
    if np.size(site["scale"]) > np.prod(np.broadcast_shapes(law.batch_shape, y.shape[:-2])):
        raise ValueError(
            f"program scales the site {site['name']!r} by an array of shape {np.shape(site['scale'])}, which counts "
            "each whole series many times. Give one scale for each series; to leave out rows, set them to NaN."
        )
    return Observed(law, y, counted)


def find_site(trace: Record, names: Container[str], wanted: str | None) -> str:
    """The observed `Switching` site, after checking that draws with these names determine the whole program."""
    for name, site in trace.items():
        if site["type"] == "plate" and site["args"][1] not in (None, site["args"][0]):
            raise ValueError(f"program subsamples the plate {name!r}. Pass it arguments that use every series.")
        if site["type"] == "sample" and not site["is_observed"] and name not in names:
            raise ValueError(f"samples has no draws of the site {name!r}. Pass those of this program, with its data.")
        if site["type"] == "param" and name not in names:
            raise ValueError(f"samples has no value of the parameter {name!r}. Repeat its fitted value for each draw.")
    sites = {name: site for name, site in trace.items() if site["type"] == "sample" and site["is_observed"]}
    found = [name for name, site in sites.items() if isinstance(layers_of(site["fn"])[-1], Switching)]
    if not found:
        raise ValueError("program observes no Switching distribution. Pass it its data, so that obs= is not None.")
    if wanted not in found and (wanted is not None or len(found) > 1):
        raise ValueError(f"site is {wanted!r}, and the observed Switching sites are {found}. Name one of them.")
    return wanted or found[0]


def unread_entries(program: BoundProgram, draw: Sites, names: list[str]) -> dict[str, np.ndarray]:
    """Masks of the entries of these latent sites on which no other site's density depends."""

    def densities(values: Sites, observed: bool) -> Sites:
        sites = (site for site in trace_at(program, draw | values).values() if site["type"] == "sample")
        return {s["name"]: jnp.sum(s["fn"].log_prob(s["value"])) for s in sites if s["is_observed"] == observed}

    @jax.jit
    @default_promotion()
    def unread(values: Sites) -> Sites:
        of_data = jax.grad(lambda values: sum(densities(values, True).values()))(values)
        of_priors = jax.jacrev(densities)(values, False)
        others = {name: [of_priors[site][name] for site in of_priors if site != name] for name in names}
        return {name: (jnp.stack([of_data[name], *others[name]]) == 0).all(0) for name in names}

    masks = unread({name: draw[name] for name in names}) if names else {}
    return {name: np.asarray(mask) for name, mask in masks.items() if mask.any()}
