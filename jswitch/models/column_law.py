"""A row of columns that are independent given the state: their law, and which values it refuses."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from jswitch.models.families import Cells, Family
from jswitch.recursions import linalg
from jswitch.recursions.gaussian import Gaussian
from jswitch.recursions.tails import Tails
from jswitch.series.arrays import inspectable, is_traced
from jswitch.series.data import Series
from jswitch.series.names import Names


class ColumnLaw(NamedTuple):
    """An `ObservationLaw`: that of a row given the state."""

    family: Family
    predictor: Float[Array, " q"]
    dispersion: Float[Array, " #q"]

    @property
    def centre(self) -> Array:
        return self.family.moments(self.predictor, self.dispersion)[0]

    def log_density(self, y: Float[Array, " q"]) -> Array:
        cells = SeenCells.of(self.family, y, self.dispersion)
        return (cells.kernel(self.predictor) + cells.constant()).sum()

    def moments(self) -> Gaussian:
        mean, variance = self.family.moments(self.predictor, self.dispersion)
        return Gaussian(mean, linalg.from_diagonal(variance))

    def tails(self, values: Float[Array, " q"]) -> Tails:
        return self.family.tails(values, self.predictor, self.dispersion)

    def given_seen(self, y: Float[Array, " q"]) -> Gaussian:
        return self.moments()

    def draw(self, key: PRNGKeyArray, y: Float[Array, " q"]) -> Array:
        return self.family.draw(key, self.predictor, self.dispersion)


class SeenCells(NamedTuple):
    """The log-densities of some cells as functions of their predictors.

    A missing cell's is zero. That of a value outside the support, which only traced data can have, is `-inf`.
    """

    family: Family
    y: Cells  # with zero for what is not seen
    is_seen: Array
    is_impossible: Array
    dispersion: Cells

    @classmethod
    def of(cls, family: Family, y: Cells, dispersion: Cells) -> "SeenCells":
        is_seen = jnp.asarray(family.allows(jnp, y))
        return cls(family, jnp.where(is_seen, y, 0), is_seen, ~(is_seen | jnp.isnan(y)), dispersion)

    def kernel(self, predictor: Cells) -> Cells:
        # The rate of a missing cell may overflow, as far into a forecast, and must not reach a derivative.
        predictor = jnp.where(self.is_seen, predictor, 0)
        return jnp.where(self.is_seen, self.family.kernel(self.y, predictor, self.dispersion), 0)

    def constant(self) -> Cells:
        constant = jnp.where(self.is_seen, self.family.constant(self.y, self.dispersion), 0)
        return jnp.where(self.is_impossible, -jnp.inf, constant)


def silent_columns(family: Family, y: Float[np.ndarray, "rows q"]) -> Bool[np.ndarray, " q"]:
    """Those that are always at one end of the support, so that no finite predictor is the best for them."""
    ends = () if family.support is None else (0, family.largest)
    return np.any([np.zeros(y.shape[1], bool), *(((y == end) | np.isnan(y)).all(0) for end in ends)], 0)


def check_support(family: Family, series: Series, names: Names, first_row: int = 0) -> None:
    """Refuse concrete data with a value that the family cannot give."""
    if family.support is None or is_traced((series.y, series.length)):
        return
    with jax.ensure_compile_time_eval():
        xp, y = inspectable(series.y)
        wrong = ~(family.allows(xp, y) | xp.isnan(y))
        if not wrong.any() or not (wrong := wrong & series.real_rows[..., None]).any():
            return
        *which, row, column = place = tuple(map(int, np.unravel_index(int(xp.argmax(wrong)), wrong.shape)))
        raise ValueError(
            f"y has {float(y[place]):.8g} at row {first_row + row}{f' of series {which[0]}' if which else ''}, column "
            f"{repr(names.y[column]) if names.y else column}, which is outside the support of {type(family).__name__}. "
            f"That takes {family.support}. Correct the value, make it NaN if it is missing, or use another family."
        )
