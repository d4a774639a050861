"""From a user's NumPyro distribution to an `Emission`, and to what its arguments and its values must be."""

import dataclasses
import inspect
from collections.abc import Iterator
from typing import NamedTuple

import jax
import numpy as np
import numpyro.distributions as dist
from numpyro.distributions import constraints
from numpyro.distributions.conjugate import NegativeBinomialLogits, NegativeBinomialProbs
from numpyro.distributions.constraints import Constraint

from jswitch.compiling import default_promotion
from jswitch.models.emissions import densities
from jswitch.models.emissions.emission import Emission
from jswitch.models.emissions.links import BY_LOGITS
from jswitch.models.emissions.zero_inflated_gamma import ZeroInflatedGamma
from jswitch.parameters import Kind
from jswitch.parameters.declared import Shape
from jswitch.parameters.kinds.base import ParameterKind
from jswitch.parameters.kinds.numbers import InverseStandardDeviation, LogLocation, LogStandardDeviation
from jswitch.recursions.circular import PI_ROUNDED_UP
from jswitch.series.arrays import Numbers, as_floats, is_traced, namespace

_KINDS: dict[type, dict[str, ParameterKind]] = {
    dist.Poisson: {"rate": Kind.SIZE},
    dist.ZeroInflatedPoisson: {"rate": Kind.SIZE},
    dist.NegativeBinomial2: {"mean": Kind.SIZE, "concentration": Kind.DEGREES_OF_FREEDOM},
    dist.GammaPoisson: {"concentration": Kind.DEGREES_OF_FREEDOM},
    NegativeBinomialProbs: {"total_count": Kind.DEGREES_OF_FREEDOM},
    NegativeBinomialLogits: {"total_count": Kind.DEGREES_OF_FREEDOM},
    dist.LogNormal: {"loc": LogLocation(), "scale": LogStandardDeviation()},
    dist.Exponential: {"rate": InverseStandardDeviation()},
    dist.HalfNormal: {"scale": Kind.SCALE},
    dist.HalfCauchy: {"scale": Kind.SCALE},
    dist.Gamma: {"concentration": Kind.CONCENTRATION, "rate": Kind.RATE},
    ZeroInflatedGamma: {"concentration": Kind.CONCENTRATION, "rate": Kind.RATE},
    dist.Weibull: {"scale": Kind.SIZE, "concentration": Kind.CONCENTRATION},
    dist.Beta: {"concentration1": Kind.CONCENTRATION, "concentration0": Kind.CONCENTRATION},
    dist.VonMises: {"loc": Kind.ANGLE, "concentration": Kind.CONCENTRATION},
}
_SMOOTH = {
    *_KINDS,
    *BY_LOGITS,
    *BY_LOGITS.values(),
    dist.Normal,
    dist.StudentT,
    dist.MultivariateNormal,
    dist.MixtureSameFamily,
}
_KINKED = {dist.Laplace, dist.AsymmetricLaplace, dist.AsymmetricLaplaceQuantile}
_LOCATION_AND_SCALE = {"loc": Kind.LOCATION, "scale": Kind.SCALE, "df": Kind.DEGREES_OF_FREEDOM}
ANGLES = constraints.interval(-PI_ROUNDED_UP, PI_ROUNDED_UP)
_ATTRIBUTES = {"base_distribution": "base_dist", "support": "_support"}


def emission_of(name: str, law: object) -> Emission:
    if isinstance(law, Emission):
        return law
    if not isinstance(law, dist.Distribution):
        remedy = "Give it its arguments, or use from_data" if callable(law) else "Pass one, such as dist.Poisson(rates)"
        raise TypeError(
            f"{name} must be a NumPyro distribution, not {getattr(law, '__name__', type(law).__name__)}. {remedy}."
        )
    if isinstance(law, dist.MaskedDistribution):
        raise TypeError(f"{name} is masked, so it is no law for y. Pass it unmasked, and make those cells of y NaN.")
    if isinstance(law, dist.ExpandedDistribution):
        inner, rank = emission_of(name, law.base_dist), len(law.base_dist.batch_shape)
        events = {
            key: _event_axes(law.base_dist, key) for key in inner.arguments.keys() & law.base_dist.arg_constraints
        }
        wider = {key: _widened(inner.arguments[key], law.batch_shape, axes) for key, axes in events.items()}
        return dataclasses.replace(inner, arguments=inner.arguments | wider) if rank or wider else inner
    arguments, settings = {}, []
    for key, value in _constructor_arguments(name, law):
        # A zero-inflated law expands its base to its own shape, which is not a wish for more parameters.
        value = value.base_dist if key == "base_dist" and isinstance(value, dist.ExpandedDistribution) else value
        is_number = isinstance(value, float | np.ndarray | np.generic | jax.Array) or key in law.arg_constraints
        is_shape = isinstance(value, tuple) and all(isinstance(size, int) for size in value)
        is_plain = value is None or (jax.tree.leaves(value, _is_law) == [value] and not _is_law(value))
        if not is_number and (is_plain or is_shape or isinstance(value, Constraint)):
            settings.append((key, value))
        elif is_number:
            arguments[key] = _as_floats(f"{name}.{key}", value)
        else:
            arguments[key] = jax.tree.map(
                lambda leaf, key=key: (emission_of if _is_law(leaf) else _as_floats)(f"{name}.{key}", leaf),
                value,
                is_leaf=_is_law,
            )
    if dict(settings).get("total_count_max", 0) is None and not is_traced(arguments["total_count"]):
        settings = list((dict(settings) | {"total_count_max": int(np.max(arguments["total_count"]))}).items())
    return Emission(type(law), arguments, tuple(settings))


def _is_law(value: object) -> bool:
    return isinstance(value, dist.Distribution)


def _as_floats(name: str, value: object) -> Numbers:
    """In NumPy if it can be, where reshaping it compiles nothing."""
    return as_floats(name, value if is_traced(value) else np.asarray(value))


def _widened(value: Numbers, batch_shape: Shape, event_axes: int) -> Numbers:
    return namespace(value).broadcast_to(value, batch_shape + value.shape[value.ndim - event_axes :])


def _event_axes(law: dist.Distribution, argument: str) -> int:
    constraint = law.arg_constraints[argument]
    return 0 if constraints.is_dependent(constraint) else constraint.event_dim


def _constructor_arguments(name: str, law: dist.Distribution) -> Iterator[tuple[str, object]]:
    if type(law) is dist.MultivariateNormal:
        yield from (("loc", law.loc), ("covariance_matrix", law.covariance_matrix))
        return
    for key, parameter in inspect.signature(type(law)).parameters.items():
        attribute = key if hasattr(law, key) and key != "support" else _ATTRIBUTES.get(key, key)
        if key == "validate_args" or parameter.kind in (parameter.VAR_KEYWORD, parameter.VAR_POSITIONAL):
            continue
        # Of several ways to give one argument, the others are derived on demand.
        if parameter.default is None and attribute not in vars(law):
            continue
        if not hasattr(law, attribute):
            raise TypeError(
                f"{name} is a {type(law).__name__}, whose argument {key!r} cannot be read back. Keep it as self.{key}."
            )
        yield key, getattr(law, attribute)


class Demand(NamedTuple):
    """What a distribution asks of one argument."""

    constraint: Constraint | None
    inner_axes: int | None  # after the regime and the column; `None` if its shape follows no rule
    kind: ParameterKind
    held: bool  # it defines the support or the form, so that no fit may move it
    is_log_odds: bool = False  # of categories, along its last axis, where only differences matter


class Traits(NamedTuple):
    batch_shape: Shape
    event_shape: Shape
    support: Constraint | None  # `None` if it depends on the arguments
    is_circular: bool
    is_discrete: bool
    has_moments: bool
    is_smooth: bool  # whether its density is known to have no kink, at which Newton's method would stall
    has_kink: bool  # whether it is known to have one
    keeps_digits: bool  # whether its density is known to be right in float32
    demands: dict[str, Demand]


@default_promotion()
def traits_of(emission: Emission) -> Traits:
    """All that needs no values. Nothing is computed, so nothing compiles."""
    found = []

    def look(emission: Emission) -> None:
        law = emission.distribution()
        is_circular = densities.is_circular(law.support)
        support = ANGLES if is_circular else densities.support_of(emission, law)
        try:
            has_moments = bool(densities.moments(emission))
        except NotImplementedError:
            has_moments = False
        demands = dict(_demands(emission, "", 0, sees_y=True))
        families = set(_families(emission))
        found.append(
            Traits(
                law.batch_shape,
                law.event_shape,
                None if is_traced(support) else support,
                is_circular,
                law.is_discrete,
                has_moments,
                families <= _SMOOTH,
                bool(families & _KINKED),
                families <= densities.KEEP_DIGITS,
                demands,
            )
        )

    jax.eval_shape(look, emission)
    return found[0]


def _families(emission: Emission) -> Iterator[type]:
    yield emission.family
    for part in jax.tree.leaves(emission.arguments, lambda leaf: isinstance(leaf, Emission)):
        yield from _families(part) if isinstance(part, Emission) else ()


def _demands(emission: Emission, prefix: str, axes: int, sees_y: bool) -> Iterator[tuple[str, Demand]]:
    law = emission.distribution()
    in_support = set(map(id, jax.tree.leaves(law.support)))
    is_real = sees_y and law.support is constraints.real and "loc" in emission.arguments
    kinds = _KINDS.get(emission.family, _LOCATION_AND_SCALE if is_real else {}) if sees_y else {}
    for key, value in emission.arguments.items():
        if isinstance(value, jax.Array) and key in law.arg_constraints:
            constraint = law.arg_constraints[key]
            is_unknown = constraints.is_dependent(constraint) or is_traced(constraint)
            held = is_unknown or constraint.is_discrete or id(getattr(law, key)) in in_support
            inner_axes = axes + (0 if is_unknown else constraint.event_dim)
            kind, is_log_odds = kinds.get(key, Kind.NUMBER), key == "logits" and inner_axes > axes
            yield prefix + key, Demand(None if is_unknown else constraint, inner_axes, kind, held, is_log_odds)
            continue
        for path, part in jax.tree.leaves_with_path(value, lambda leaf: isinstance(leaf, Emission)):
            name = ".".join(filter(None, [prefix + key, jax.tree_util.keystr(path, simple=True, separator=".")]))
            if isinstance(part, Emission):
                is_direct = sees_y and not isinstance(law, dist.TransformedDistribution)
                yield from _demands(part, f"{name}.", axes + (key == "component_distribution"), is_direct)
            else:
                yield name, Demand(None, None, Kind.NUMBER, True)
