"""From data that has been read back to a verb's arguments."""

from typing import Any

import numpy as np

from jswitch.alerts import silenced
from jswitch.learning.freedom.holds import Selection, learnable_entries, select
from jswitch.models.base import Model
from jswitch.models.origin import Recipe, as_guess
from jswitch.series.data import Series
from jswitch.series.keywords import as_keywords

Arrays = dict[str, Any]


def arrays_of(series: Series) -> Arrays:
    """The arrays of a series by name, on the host. One series loses its padding, and a batch has `lengths`."""
    names = "y", "states", "inputs", "regimes", "auxiliary", "elapsed"
    arrays = {name: np.asarray(values) for name in names if (values := getattr(series, name)) is not None}
    if not series.batched:
        return cut(arrays, 0, int(series.real_length))
    lengths = np.array(np.broadcast_to(series.real_length, len(series.y)))
    return {name: values[:, : lengths.max()] for name, values in arrays.items()} | {"lengths": lengths}


def cut(arrays: Arrays, first: int, end: int) -> Arrays:
    return {name: values[first:end] for name, values in arrays.items()}


def remade(recipe: Recipe | None, start: Model, arrays: Arrays, fixed: Selection = ()) -> Model | None:
    """The start that `from_data` makes of other rows, if it made this one and can make another like it.

    A parameter that is `fixed` keeps the values that the user saw.
    """
    if recipe is None:
        return None
    try:
        with silenced():
            made = recipe.start(as_keywords(arrays))
    except ValueError:
        return None
    held = select("fixed", fixed, start)

    def shapes(model: Model) -> dict[str, tuple[int, ...]]:
        """A law for the first regime comes with many series, and rightly goes for one."""
        found = {entry.name: entry.value.shape for entry in learnable_entries(model)}
        return {name: shape for name, shape in found.items() if name in held or not name.endswith("chain.initial")}

    if shapes(made) != shapes(start):
        return None
    if not held:
        return made
    made = made._with({entry.name: entry.value for entry in start._declared() if entry.name in held})
    try:
        made._check_values()
    except ValueError:
        return None
    return as_guess(made, recipe)
