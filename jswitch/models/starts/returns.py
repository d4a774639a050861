"""What the starts of volatility models share."""

from typing import Literal, get_args

import numpy as np
from jaxtyping import Float

from jswitch.models.starts.table import StartTable

Noise = Literal["normal", "student"]
Mean = Literal["zero", "shared", "switching"]


def squared_returns(
    table: StartTable, noise: Noise, mean: Mean, title: str
) -> tuple[Float[np.ndarray, " rows"], np.ndarray | None]:
    """The squares of the returns about their mean, and a start for that mean. It checks the options and the data."""
    for name, value, choices in (("noise", noise, get_args(Noise)), ("mean", mean, get_args(Mean))):
        if not isinstance(value, str) or value not in choices:
            raise ValueError(f"{name} is {value!r}. Choose from {list(choices)}.")
    if table.y.shape[1] != 1:
        raise ValueError(f"y has {table.y.shape[1]} columns, and {title} takes one. Fit each by itself.")
    centre = table.y.mean()
    if mean == "zero" and abs(centre) > table.y.std():
        raise ValueError(
            f"y has the mean {centre:.3g}, which is large beside its spread, and the model's is zero. Pass returns "
            "in place of prices, or mean='shared'."
        )
    squares = (table.y[:, 0] - (mean != "zero") * centre) ** 2
    if not squares.any():
        raise ValueError("y is constant, so it has no variance to model. Check the column.")
    return squares, {"zero": None, "shared": np.array(centre), "switching": np.full(table.count, centre)}[mean]
