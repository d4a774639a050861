"""A user's functions, as they are at the moment of the fit."""

import hashlib
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import jaxpr_as_fun
from jaxtyping import Array, Float

from jswitch.compiling import by_shapes
from jswitch.limits import is_key
from jswitch.models.base import Model

Penalty = Callable[[Any], Float[Array, ""] | float]


def fingerprint(traced: jax.stages.Traced) -> bytes:
    """What a function computes, with the arrays that it has closed over."""
    digest = hashlib.sha256(traced.lower().as_text().encode())
    for value in traced.jaxpr.consts:
        digest.update(np.asarray(jax.random.key_data(value) if is_key(value) else value).tobytes())
    return digest.digest()


class FrozenPenalty:
    """The penalty's own program, by which it is compared.

    `jit` knows a function by its identity. It would miss a change in a variable that the penalty reads, and would
    compile again for each new lambda.
    """

    def __init__(self, penalty: Penalty, model: Model) -> None:
        def evaluate(model: Model) -> Array:
            if jnp.shape(value := penalty(model)) != ():
                raise ValueError(f"penalty returned shape {jnp.shape(value)}, but must return one number. Sum it.")
            return jnp.asarray(value, model._dtype)

        traced = jax.jit(evaluate).trace(model)
        constants = [np.array(value) if isinstance(value, np.ndarray) else value for value in traced.jaxpr.consts]
        self._function = jaxpr_as_fun(traced.jaxpr.replace(consts=constants))
        self._digest = fingerprint(traced)

    def __call__(self, model: Model) -> Float[Array, ""]:
        return self._function(*jax.tree.leaves(model))[0]

    def __hash__(self) -> int:
        return hash(self._digest)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, FrozenPenalty) and self._digest == other._digest


# Gives a model's frozen penalty, and the fingerprint of any function that builds it.
Freezer = Callable[[Model], tuple[FrozenPenalty | None, bytes | None]]


def freezer(penalty: Penalty | None) -> Freezer:
    """For one call of a verb, in which all fits of models of one shape share the tracing."""

    @by_shapes
    def freeze(model: Model) -> tuple[FrozenPenalty | None, bytes | None]:
        is_built = model._resolved is not model
        built = fingerprint(jax.jit(lambda model: model._resolved).trace(model)) if is_built else None
        return None if penalty is None else FrozenPenalty(penalty, model), built

    return freeze
