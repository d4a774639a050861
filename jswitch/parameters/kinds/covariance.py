"""Covariance matrices."""

from collections.abc import Iterator
from types import ModuleType
from typing import TYPE_CHECKING

import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float

from jswitch.compiling import Constant
from jswitch.parameters.bijections import Bijection, Factored, factor
from jswitch.parameters.declared import UNITLESS, Declared, Rule, Spec, Units
from jswitch.parameters.kinds.base import AtFit, Floored, Mask, ParameterKind, coordinates, like_value
from jswitch.recursions import linalg
from jswitch.series.arrays import Numbers

if TYPE_CHECKING:
    from jswitch.parameters.priors import Law, PriorRequest

# How many roundings a fitted covariance stays from singular, and from overflow. Its check asks for half as many.
_ROUNDINGS_OF_ROOM = 8
# A variance this many times that of another regime has run off to infinity.
_ENDLESS = 1e30


class Covariance(ParameterKind):
    """A symmetric matrix with no negative variance in any direction."""

    min_axes = 2
    is_covariance = True
    way_under_floor = "To make it zero, start it there"

    def rules(self, name: str, spec: Spec) -> Iterator[Rule]:
        yield from super().rules(name, spec)
        yield Rule(name, _is_symmetric, "is not symmetric. Pass a covariance, not its square root")
        yield definite_rule(name, slice(None), spec.definite)

    def noise_variances(self, entry: Declared, dim: str, size: int) -> np.ndarray | None:
        if (part := coordinates(entry, dim, size)) is None:
            return None
        return np.diagonal(np.asarray(entry.array, float), 0, -2, -1)[..., part].reshape(-1, size)

    def bijection(self, entry: Declared, free: Constant, units: Units, floor: float, stable: bool) -> Factored:
        noise = np.broadcast_to(units.get(entry.spec.dims[-1], UNITLESS).noise, entry.value.shape[-1])
        null = Constant(np.asarray(factor(entry.value)[1]) == 0)
        return Factored(entry.value, free, like_value(entry, noise), like_value(entry, floor * noise**2), null)

    def starts_on_edge(self, entry: Declared) -> Mask:
        return _rows_and_columns(np.diagonal(np.asarray(entry.value), 0, -2, -1) == 0)

    def with_mirrored_entries(self, mask: np.ndarray) -> np.ndarray:
        return mask | mask.swapaxes(-1, -2)

    def safe_to_round(self, entry: Declared, dtype: np.dtype) -> np.ndarray:
        cov = _finite_at(entry.value, dtype)
        return _definite_at(cov, dtype) if cov.shape[-1] > 1 else cov

    def has_floor(self, spec: Spec) -> bool:
        return True

    def floored(self, entry: Declared, bijection: Bijection, places: np.ndarray) -> Floored:
        assert isinstance(bijection, Factored)
        off_floor = np.log(bijection.floor / bijection.scale**2)
        return Floored(np.asarray(factor(entry.value)[1]), bijection.floor, places.diagonal(0, -2, -1), off_floor)

    def relative_variances(self, entry: Declared, is_seen: np.ndarray, reference: tuple) -> np.ndarray:
        """Along the axes that whiten the reference, so that the order of the columns plays no part."""
        covs = entry.value[..., is_seen, :][..., is_seen]
        deviations = np.sqrt(np.diagonal(covs[reference]))
        covs = np.nan_to_num(covs / np.outer(deviations, deviations), nan=0, posinf=0, neginf=0).astype(float)
        sizes, axes = np.linalg.eigh(covs[reference])
        has_variance = sizes > np.finfo(np.float32).eps
        whiten = axes[:, has_variance] / np.sqrt(sizes[has_variance])
        return np.linalg.eigvalsh(whiten.T @ covs @ whiten)

    def is_on_boundary(self, entry: Declared, fit: AtFit) -> Mask:
        variances = np.diagonal(entry.value, 0, -2, -1)
        least = np.where(variances > 0, variances, np.inf).reshape(-1, variances.shape[-1]).min(0)
        return _rows_and_columns((fit.on_floor is not None and fit.on_floor) | (variances / _ENDLESS > least))

    def is_mirrored(self, index: tuple[int, ...]) -> bool:
        return index[-2] > index[-1]

    def interval_bounds(self, entry: Declared, index: tuple[int, ...]) -> tuple[float, float]:
        return 0.0 if index[-2] == index[-1] else -np.inf, np.inf

    def prior(self, request: "PriorRequest") -> "Law":
        from jswitch.parameters import priors

        if request.given is None or not request.given.shape():
            return priors.scales_and_correlations(request)
        least_rank = 2 * (request.start.shape[-1] > 1)
        return priors.given_array(request, request.start, least_rank, "a covariance matrix", "a Wishart")


def least_correlation_eigenvalue(cov: Float[Numbers, "... n n"]) -> Float[np.ndarray, "..."]:
    """How far each covariance is from singular, whatever its units: 1 if it is diagonal, and 0 if it is singular."""
    scale = np.sqrt(abs(np.diagonal(cov, axis1=-2, axis2=-1)))
    scale = np.where(scale == 0, 1, scale).astype(float)
    return np.linalg.eigvalsh(cov / scale[..., :, None] / scale[..., None, :]).min(-1, initial=1)


def definite_rule(name: str, part: slice, strict: bool, where: str = "") -> Rule:
    """The rule that a block of a covariance is positive definite, or without `strict` semi-definite."""

    def holds(xp: ModuleType, cov: Numbers) -> Numbers:
        cov = cov[..., part, part]
        if xp is jnp:
            return (linalg.is_definite if strict else linalg.is_semidefinite)(jnp.asarray(cov))
        lowest = least_correlation_eigenvalue(cov).min(initial=1)
        eps = np.finfo(cov.dtype).eps
        return lowest > _ROUNDINGS_OF_ROOM / 2 * cov.shape[-1] * eps if strict else lowest >= -(eps**0.5)

    if strict:
        return Rule(name, holds, f"is not positive definite{where}. Give every direction a positive variance")
    return Rule(name, holds, "is not positive semi-definite. Give no direction a negative variance")


def _is_symmetric(xp: ModuleType, cov: Numbers) -> Numbers:
    scale = xp.sqrt(abs(xp.diagonal(cov, axis1=-2, axis2=-1)))
    slack = float(jnp.finfo(cov.dtype).eps) ** 0.4 * scale[..., :, None] * scale[..., None, :]
    return abs(cov - xp.swapaxes(cov, -1, -2)) <= slack


def _rows_and_columns(coordinates: Bool[np.ndarray, "... n"]) -> Bool[np.ndarray, "... n n"]:
    return coordinates[..., None] | coordinates[..., None, :]


def _finite_at(cov: Float[np.ndarray, "... n n"], dtype: np.dtype) -> Float[np.ndarray, "... n n"]:
    """A regime or a move can give up its rows by a variance that grows without end. Any vast one does as well.

    If all are too large, it is the data's units that are, and they stay as they are.
    """
    largest, most = cov.max((-2, -1), keepdims=True), float(np.finfo(dtype).max) / _ROUNDINGS_OF_ROOM
    return cov if (largest > most).all() else cov * (most / np.maximum(largest, most))


def _definite_at(cov: Float[np.ndarray, "... n n"], dtype: np.dtype) -> Float[np.ndarray, "... n n"]:
    """Raise the variances by the least share that rounding cannot take away. A singular covariance stays as it is."""
    size = cov.shape[-1]
    least, needed = least_correlation_eigenvalue(cov), _ROUNDINGS_OF_ROOM * size * np.finfo(dtype).eps
    is_definite = least > _ROUNDINGS_OF_ROOM * size * np.finfo(cov.dtype).eps
    return cov * (1 + np.eye(size) * (is_definite * np.maximum(needed - least, 0))[..., None, None])
