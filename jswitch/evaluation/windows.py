"""From data that has been read back to a verb's arguments."""

from typing import Any

import numpy as np

from jswitch.models.base import Model
from jswitch.models.memo import Recipe
from jswitch.series.reading import Series

Arrays = dict[str, Any]


def arrays_of(series: Series) -> Arrays:
    """y and the data arguments by name, on the host. One series loses its padding, and a batch has `lengths`."""
    names = "y", "states", "inputs", "regimes", "auxiliary"
    arrays = {name: np.asarray(values) for name in names if (values := getattr(series, name)) is not None}
    if not series.batched:
        return cut(arrays, 0, int(series.real_length))
    lengths = np.array(np.broadcast_to(series.real_length, len(series.y)))
    return {name: values[:, : lengths.max()] for name, values in arrays.items()} | {"lengths": lengths}


def cut(arrays: Arrays, first: int, end: int) -> Arrays:
    return {name: values[first:end] for name, values in arrays.items()}


def start_from(recipe: Recipe | None, start: Model, arrays: Arrays) -> Model | None:
    """The start that `from_data` makes of other rows, if it made this one and can make another of its shape."""
    if recipe is None:
        return None
    try:
        made = recipe.start(arrays)
    except ValueError:
        return None
    shapes = [[(entry.name, entry.value.shape) for entry in model._declared()] for model in (made, start)]
    return made if shapes[0] == shapes[1] else None
