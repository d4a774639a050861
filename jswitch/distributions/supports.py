"""The support of a series: real numbers, with gaps."""

from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, Bool
from numpyro.distributions import constraints, transforms


class RealOrMissing(constraints.ParameterFreeConstraint):
    def __call__(self, x: Any) -> Bool[Array, "..."]:
        return ~jnp.isinf(x)

    def __repr__(self) -> str:
        return "RealOrMissing()"

    def feasible_like(self, prototype: Any) -> Array:
        # `mask` evaluates the density here. Zero may be outside its support, and a real observation is not.
        finite = jnp.isfinite(prototype)
        largest = jnp.where(finite, prototype, -jnp.inf).max()
        return jnp.where(finite, prototype, jnp.where(finite.any(), largest, 0))


@transforms.biject_to.register(RealOrMissing)
def _to_real(constraint: RealOrMissing) -> transforms.Transform:
    return transforms.IdentityTransform()
