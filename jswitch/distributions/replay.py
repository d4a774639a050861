"""Running a NumPyro program again at one draw, to get back the model and the data that it used."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree
from numpyro import handlers

from jswitch.distributions.switching import Switching


class Replay(NamedTuple):
    program: Callable[[], Any]
    site: str

    def trace(self, draw: dict[str, Array]) -> dict[str, Any]:
        return trace_at(self.program, draw)

    def apply(self, verb: Callable[..., PyTree], draw: dict[str, Array]) -> PyTree:
        site = self.trace(draw)[self.site]
        return unwrap(site["fn"])[0]._apply(verb, site["value"])


def trace_at(program: Callable[[], Any], draw: dict[str, Array]) -> dict[str, Any]:
    def value_of(site: dict[str, Any]) -> Any:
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
    return handlers.trace(handlers.substitute(handlers.seed(program, 0), substitute_fn=value_of)).get_trace()


def unwrap(law: Any) -> tuple[Any, Any]:
    """The distribution inside `mask`, `to_event` and `expand`, and which of its series count."""
    counted: Any = True
    while not isinstance(law, Switching) and hasattr(law, "base_dist"):
        mask = getattr(law, "_mask", True)
        law = law.base_dist
        inner = unwrap(law)[0]
        if isinstance(inner, Switching):
            counted = counted & jnp.reshape(mask, jnp.shape(mask) + (1,) * (law.event_dim - inner.event_dim))
    return law, counted


def find_site(trace: dict[str, Any], names: Any, wanted: str | None) -> str:
    """The observed `Switching` site, after checking that draws with these names determine the whole program."""
    for name, site in trace.items():
        if site["type"] == "plate" and site["args"][1] not in (None, site["args"][0]):
            raise ValueError(f"program subsamples the plate {name!r}. Pass it arguments that use every series.")
        if site["type"] == "sample" and not site["is_observed"] and name not in names:
            raise ValueError(f"samples has no draws of the site {name!r}. Pass those of this program, with its data.")
        if site["type"] == "param" and name not in names:
            raise ValueError(f"samples has no value of the parameter {name!r}. Repeat its fitted value for each draw.")
    sites = {name: site for name, site in trace.items() if site["type"] == "sample" and site["is_observed"]}
    found = [name for name, site in sites.items() if isinstance(unwrap(site["fn"])[0], Switching)]
    if not found:
        raise ValueError("program observes no Switching distribution. Pass it its data, so that obs= is not None.")
    if wanted not in found and (wanted is not None or len(found) > 1):
        raise ValueError(f"site is {wanted!r}, and the observed Switching sites are {found}. Name one of them.")
    return wanted or found[0]


def unread_entries(replay: Replay, draw: dict[str, Array], names: list[str]) -> dict[str, np.ndarray]:
    """Masks of the entries of these latent sites on which no other site's density depends."""

    def densities(values: dict[str, Array], observed: bool) -> dict[str, Array]:
        sites = (site for site in replay.trace(draw | values).values() if site["type"] == "sample")
        return {s["name"]: jnp.sum(s["fn"].log_prob(s["value"])) for s in sites if s["is_observed"] == observed}

    @jax.jit
    def unread(values: dict[str, Array]) -> dict[str, Array]:
        of_data = jax.grad(lambda values: sum(densities(values, True).values()))(values)
        of_priors = jax.jacrev(densities)(values, False)
        others = {name: [of_priors[site][name] for site in of_priors if site != name] for name in names}
        return {name: (jnp.stack([of_data[name], *others[name]]) == 0).all(0) for name in names}

    masks = unread({name: draw[name] for name in names}) if names else {}
    return {name: np.asarray(mask) for name, mask in masks.items() if mask.any()}
