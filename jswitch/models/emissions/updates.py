"""EM's closed forms. Each argument's new value comes from two weighted sums over the rows, given the others."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpyro.distributions as dist
from jaxtyping import Array

from jswitch.models.emissions import densities
from jswitch.models.emissions.emission import Emission
from jswitch.models.emissions.zero_inflated_gamma import ZeroInflatedGamma
from jswitch.recursions import gaussian, linalg, special
from jswitch.recursions.gaussian import Gaussian
from jswitch.recursions.logspace import softmax


class Ratio(NamedTuple):
    """One row's terms, which broadcast against the argument."""

    top: Array
    bottom: Array | float = 1.0
    finish: Callable[[Array, Array], Array] = jnp.divide
    category: Array | None = None  # the one entry along the last axis that `top` goes to, if not all


Update = Callable[[Emission, Array], Ratio]


def _root(top: Array, bottom: Array) -> Array:
    return jnp.sqrt(top / bottom)


def _log_odds(top: Array, bottom: Array) -> Array:
    return jnp.log(top) - jnp.log(bottom - top)


def _normal(of: Callable[[Array], Array]) -> dict[str, Callable[..., Ratio]]:
    return {
        "loc": lambda y, loc, scale: Ratio(of(y) / scale**2, 1 / scale**2),
        "scale": lambda y, loc, scale: Ratio((of(y) - loc) ** 2, finish=_root),
    }


def _precision(y: Array, df: Array, loc: Array, scale: Array) -> Array:
    """A Student law is a normal one of random precision. This is that precision's mean, given y."""
    return (df + 1) / (df * scale**2 + (y - loc) ** 2)


def _is_counted(y: Array, gate: Array, rate: Array) -> Array:
    return softmax(densities.zero_or_count(y, gate, special.poisson_log_density(y, rate)), -1)[0][..., 1]


def _filled(y: Array, loc: Array, covariance_matrix: Array) -> Ratio:
    return Ratio(gaussian.given_seen(Gaussian(loc, covariance_matrix), y).mean)


def _scatter(y: Array, loc: Array, covariance_matrix: Array) -> Ratio:
    mean, cov = gaussian.given_seen(Gaussian(loc, covariance_matrix), y)
    return Ratio(cov + linalg.outer(mean - loc, mean - loc))


_UPDATES: dict[type, dict[str, Callable[..., Ratio]]] = {
    dist.Poisson: {"rate": lambda y, rate: Ratio(y)},
    dist.BernoulliProbs: {"probs": lambda y, probs: Ratio(y)},
    dist.BernoulliLogits: {"logits": lambda y, logits: Ratio(y, finish=_log_odds)},
    dist.BinomialProbs: {"probs": lambda y, probs, total_count: Ratio(y, total_count)},
    dist.BinomialLogits: {"logits": lambda y, logits, total_count: Ratio(y, total_count, _log_odds)},
    dist.CategoricalProbs: {"probs": lambda y, probs: Ratio(jnp.ones_like(y)[..., None], category=y.astype(jnp.int32))},
    dist.GeometricProbs: {"probs": lambda y, probs: Ratio(jnp.ones_like(y), 1 + y)},
    dist.Exponential: {"rate": lambda y, rate: Ratio(jnp.ones_like(y), y)},
    dist.Normal: _normal(lambda y: y),
    dist.LogNormal: _normal(jnp.log),
    dist.StudentT: {
        "loc": lambda y, **law: Ratio(y * _precision(y, **law), _precision(y, **law)),
        "scale": lambda y, **law: Ratio(((y - law["loc"]) * law["scale"]) ** 2 * _precision(y, **law), finish=_root),
    },
    dist.VonMises: {
        "loc": lambda y, loc, concentration: Ratio(concentration * jnp.sin(y), concentration * jnp.cos(y), jnp.arctan2)
    },
    dist.ZeroInflatedPoisson: {
        "gate": lambda y, **law: Ratio(1 - _is_counted(y, **law)),
        "rate": lambda y, **law: Ratio(y, _is_counted(y, **law)),
    },
    ZeroInflatedGamma: {"gate": lambda y, **law: Ratio((y == 0).astype(y.dtype))},
    dist.MultivariateNormal: {"loc": _filled, "covariance_matrix": _scatter},
}


def update_for(emission: Emission, path: Sequence[str]) -> Update | None:
    """The closed form of one argument, if it has one."""
    if not densities.is_scalar_mixture(emission):
        rule = _UPDATES.get(emission.family, {}).get(path[0]) if len(path) == 1 else None
        return None if rule is None else lambda emission, y: rule(y, **emission.arguments)

    def shares(emission: Emission, y: Array) -> Array:
        return softmax(densities.by_component(y, **emission.arguments), -1)[0]

    if path[0] == "mixing_distribution":
        return (lambda emission, y: Ratio(shares(emission, y))) if path[-1] == "probs" else None
    if path[-1] == "probs" or (inner := update_for(emission.arguments[path[0]], path[1:])) is None:
        return None

    def of_component(emission: Emission, y: Array) -> Ratio:
        (top, bottom, finish, _), weights = inner(emission.arguments[path[0]], y[..., None]), shares(emission, y)
        return Ratio(weights * top, weights * bottom, finish)

    return of_component
