"""A user's penalty, as it is at the moment of the fit."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import numpy as np
from jaxtyping import Array, Float

from jswitch.compiling import by_shapes
from jswitch.functions import FrozenFunction
from jswitch.models.base import Model

Penalty = Callable[[Any], Float[Array, ""] | float]
# Gives the penalty, frozen for models like this one.
Freezer = Callable[[Model], FrozenFunction | None]


def freezer(penalty: Penalty | None) -> Freezer:
    """A function that freezes the penalty for a model. It traces once for each shape, in one call of a verb."""

    @by_shapes
    def freeze(model: Model) -> FrozenFunction | None:
        if penalty is None:
            return None
        frozen = FrozenFunction.of(penalty, (model,))
        if (shape := np.shape(eqx.filter_eval_shape(frozen, model))) != ():
            raise ValueError(f"penalty returned shape {shape}, but must return one number. Sum it.")
        return frozen

    return freeze
