"""The laws of columns that are independent given the state, each from its own linear predictor."""

import abc
import dataclasses
from collections.abc import Callable, Mapping
from types import ModuleType
from typing import ClassVar, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from jswitch.recursions import linalg, special, tails
from jswitch.recursions.gaussian import LOG_TWO_PI, Gaussian
from jswitch.recursions.tails import Tails
from jswitch.series.arrays import Numbers, inspectable, is_traced, namespace
from jswitch.series.data import Series
from jswitch.series.names import Names
from jswitch.series.scales import Scale

Cells = Float[Array, "... q"]
# A scale or a concentration for each column, for a family that has one.
Dispersion = Float[Array, "... q"] | None
# One of NumPyro's classes, or its name.
FamilyChoice: TypeAlias = Callable[..., object] | str | None
# Under this, the logarithm of a softplus is two terms of its series, to double precision.
_FAR_LEFT = -15.0


@dataclasses.dataclass(frozen=True)
class Family(abc.ABC):
    """A law for one column. Its link takes the predictor to a positive rate, which is a mean or the odds of a one."""

    link: str
    links: ClassVar[tuple[str, ...]] = "log", "softplus"  # with the default first
    dispersion: ClassVar[str | None] = None  # the name of the model's parameter
    support: ClassVar[str | None] = "whole numbers from 0"  # in words; `None` for all real numbers

    @abc.abstractmethod
    def kernel(self, y: Cells, predictor: Cells, dispersion: Dispersion) -> Cells:
        """The terms of the log-density that read the predictor."""

    def constant(self, y: Cells, dispersion: Dispersion) -> Cells:
        """The other terms."""
        return -special.log_factorial(y)

    @abc.abstractmethod
    def moments(self, predictor: Cells, dispersion: Dispersion) -> tuple[Cells, Cells]:
        """The mean and the variance. It also takes NumPy's arrays, as `predictor_for` does."""

    @abc.abstractmethod
    def tails(self, values: Cells, predictor: Cells, dispersion: Dispersion) -> Tails: ...

    @abc.abstractmethod
    def draw(self, key: PRNGKeyArray, predictor: Cells, dispersion: Dispersion) -> Cells: ...

    def allows(self, xp: ModuleType, y: Numbers) -> Numbers:
        return (y >= 0) & (y == xp.floor(y))

    def predictor_for(self, mean: np.ndarray, num_rows: np.ndarray | int) -> np.ndarray:
        """The one that gives the mean of so many rows. A column of zeros is taken to have had half a count."""
        mean = np.maximum(mean, 0.5 / (num_rows + 1))
        return np.log(mean) if self.link == "log" else mean + np.log(-np.expm1(-mean))

    def features(self, y: np.ndarray) -> np.ndarray:
        """The values on a scale where they are about linear in the predictor."""
        return np.log(y + 0.5) if self.link == "log" else y

    def predictor_scale(self, columns: Scale, num_rows: int) -> Scale:
        """The units of the predictors, from those of the columns."""
        spread = np.maximum(columns.spread, 1) if self.link == "softplus" else np.ones_like(columns.spread)
        return Scale(self.predictor_for(columns.centre, num_rows), spread, spread)

    def information(self, predictor: np.ndarray, dispersion: np.ndarray | float | None) -> np.ndarray:
        """Fisher's, in the predictor."""
        return self.slope(predictor) ** 2 / np.maximum(self.moments(predictor, dispersion)[1], np.finfo(float).tiny)

    def slope(self, predictor: np.ndarray) -> np.ndarray:
        """That of the mean."""
        return self.rate(predictor) if self.link == "log" else np.exp(-_SOFTPLUS.rate(-predictor))

    def rate(self, predictor: Numbers) -> Numbers:
        xp = namespace(predictor)
        if self.link == "log":
            return xp.exp(predictor)
        is_positive = predictor > 0
        return xp.where(is_positive, predictor, 0) + xp.log1p(xp.exp(xp.where(is_positive, -predictor, predictor)))

    def log_rate(self, predictor: Cells) -> Cells:
        """It keeps its digits where the rate underflows."""
        if self.link == "log":
            return predictor
        is_far, rate = predictor < _FAR_LEFT, self.rate(predictor)
        return jnp.where(is_far, predictor - rate / 2, jnp.log(jnp.where(is_far, 1, rate)))


class Poisson(Family):
    def kernel(self, y: Cells, predictor: Cells, dispersion: Dispersion) -> Cells:
        return y * self.log_rate(predictor) - self.rate(predictor)

    def moments(self, predictor: Cells, dispersion: Dispersion) -> tuple[Cells, Cells]:
        return (rate := self.rate(predictor)), rate

    def tails(self, values: Cells, predictor: Cells, dispersion: Dispersion) -> Tails:
        return tails.poisson(values, self.rate(predictor))

    def draw(self, key: PRNGKeyArray, predictor: Cells, dispersion: Dispersion) -> Cells:
        return _poisson_draw(key, self.rate(predictor))


class NegativeBinomial(Family):
    """Its variance is `mean + mean ** 2 / concentration`."""

    dispersion = "emission_concentration"

    def kernel(self, y: Cells, predictor: Cells, dispersion: Dispersion) -> Cells:
        return y * self.log_rate(predictor) - (dispersion + y) * jnp.log1p(self.rate(predictor) / dispersion)

    def constant(self, y: Cells, dispersion: Dispersion) -> Cells:
        return special.log_rising(dispersion, y) - special.log_factorial(y)

    def moments(self, predictor: Cells, dispersion: Dispersion) -> tuple[Cells, Cells]:
        return (rate := self.rate(predictor)), rate * (1 + rate / dispersion)

    def tails(self, values: Cells, predictor: Cells, dispersion: Dispersion) -> Tails:
        return tails.negative_binomial(values, self.rate(predictor), dispersion)

    def draw(self, key: PRNGKeyArray, predictor: Cells, dispersion: Dispersion) -> Cells:
        gain_key, key = jax.random.split(key)
        gain = jax.random.gamma(gain_key, dispersion, predictor.shape, predictor.dtype) / dispersion
        return _poisson_draw(key, gain * self.rate(predictor))


class Bernoulli(Family):
    """The link gives the odds, so the logarithmic one makes the predictor a logit."""

    links = "log", "softplus", "logit"
    support = "0 and 1"

    def kernel(self, y: Cells, predictor: Cells, dispersion: Dispersion) -> Cells:
        return -_SOFTPLUS.rate((1 - 2 * y) * self.log_rate(predictor))

    def constant(self, y: Cells, dispersion: Dispersion) -> Cells:
        return jnp.zeros_like(y)

    def moments(self, predictor: Cells, dispersion: Dispersion) -> tuple[Cells, Cells]:
        xp = namespace(predictor)
        if self.link == "log":
            yes, no = xp.exp(-_SOFTPLUS.rate(-predictor)), xp.exp(-_SOFTPLUS.rate(predictor))
        else:
            no = 1 / (1 + (odds := self.rate(predictor)))
            yes = odds * no
        return yes, yes * no

    def tails(self, values: Cells, predictor: Cells, dispersion: Dispersion) -> Tails:
        logits = self.log_rate(predictor)
        return Tails(jax.nn.log_sigmoid(-logits), jax.nn.log_sigmoid(logits)).within(values < 0, values >= 1)

    def draw(self, key: PRNGKeyArray, predictor: Cells, dispersion: Dispersion) -> Cells:
        return jax.random.bernoulli(key, self.moments(predictor, None)[0]).astype(predictor.dtype)

    def allows(self, xp: ModuleType, y: Numbers) -> Numbers:
        return (y == 0) | (y == 1)

    def slope(self, predictor: np.ndarray) -> np.ndarray:
        variance = self.moments(predictor, None)[1]
        return variance if self.link == "log" else super().slope(predictor) / (1 + self.rate(predictor)) ** 2

    def features(self, y: np.ndarray) -> np.ndarray:
        return y

    def predictor_for(self, mean: np.ndarray, num_rows: np.ndarray | int) -> np.ndarray:
        return super().predictor_for(mean / np.maximum(1 - mean, 0.5 / (num_rows + 1)), num_rows)


class Normal(Family):
    links = ("identity",)
    dispersion = "emission_scale"
    support = None

    def kernel(self, y: Cells, predictor: Cells, dispersion: Dispersion) -> Cells:
        return -(((y - predictor) / dispersion) ** 2) / 2

    def constant(self, y: Cells, dispersion: Dispersion) -> Cells:
        return jnp.zeros_like(y) - jnp.log(dispersion) - LOG_TWO_PI / 2

    def moments(self, predictor: Cells, dispersion: Dispersion) -> tuple[Cells, Cells]:
        return predictor, namespace(predictor).zeros_like(predictor) + dispersion**2

    def tails(self, values: Cells, predictor: Cells, dispersion: Dispersion) -> Tails:
        return tails.normal(values, predictor, dispersion)

    def draw(self, key: PRNGKeyArray, predictor: Cells, dispersion: Dispersion) -> Cells:
        return predictor + dispersion * jax.random.normal(key, predictor.shape, predictor.dtype)

    def predictor_for(self, mean: np.ndarray, num_rows: np.ndarray | int) -> np.ndarray:
        return mean

    def predictor_scale(self, columns: Scale, num_rows: int) -> Scale:
        return columns

    def slope(self, predictor: np.ndarray) -> np.ndarray:
        return np.ones_like(predictor)


_SOFTPLUS = Poisson("softplus")
_FAMILIES: dict[str, type[Family]] = {cls.__name__: cls for cls in (Poisson, Bernoulli, NegativeBinomial, Normal)}
# What NumPyro adds to the name of a family for each of its forms.
_FORMS = "", "2", "Logits", "Probs"


def read_family(family: object, link: str | None) -> Family | None:
    """From one of NumPyro's classes, or from its name."""
    if family is None:
        if link is not None:
            raise ValueError(f"link is {link!r}, but there is no family for it. Pass family=, such as dist.Poisson.")
        return None
    name = family if isinstance(family, str) else getattr(family, "__name__", "")
    known = (cls for own, cls in _FAMILIES.items() if name.lower() in [(own + form).lower() for form in _FORMS])
    if (cls := next(known, None)) is None:
        others = "a law for each column" if isinstance(family, Mapping | list | tuple) else "another law"
        raise ValueError(
            f"family is {name or family!r}. Pass one of the classes {', '.join(f'dist.{own}' for own in _FAMILIES)}, "
            f"for all the columns. For {others}, write a NonlinearSwitching."
        )
    if link is not None and link not in cls.links:
        raise ValueError(f"link is {link!r}, which {cls.__name__} does not take. Choose from {list(cls.links)}.")
    return cls(cls.links[0] if link in (None, "logit") else link)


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


def _poisson_draw(key: PRNGKeyArray, rate: Cells) -> Cells:
    """JAX draws 32-bit integers, and would wrap a rate beyond them. A count so large is normal to five digits."""
    is_vast, keys = ~(rate < np.iinfo(np.int32).max / 2), jax.random.split(key)
    counts = jax.random.poisson(keys[0], jnp.where(is_vast, 1, rate)).astype(rate.dtype)
    vast = jnp.round(rate + jnp.sqrt(rate) * jax.random.normal(keys[1], rate.shape, rate.dtype))
    return jnp.where(is_vast, vast, counts)


class ColumnLaw(NamedTuple):
    """An `ObservationLaw`: that of a row given the state."""

    family: Family
    predictor: Float[Array, " q"]
    dispersion: Float[Array, " q"] | None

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
    """The log-densities of some cells as functions of their predictors. A missing cell's is zero."""

    family: Family
    y: Cells  # with zero for NaN
    is_seen: Array
    dispersion: Dispersion

    @classmethod
    def of(cls, family: Family, y: Cells, dispersion: Dispersion) -> "SeenCells":
        return cls(family, jnp.where(is_seen := ~jnp.isnan(y), y, 0), is_seen, dispersion)

    def kernel(self, predictor: Cells) -> Cells:
        # The rate of a missing cell may overflow, as far into a forecast, and must not reach a derivative.
        return jnp.where(
            self.is_seen, self.family.kernel(self.y, jnp.where(self.is_seen, predictor, 0), self.dispersion), 0
        )

    def constant(self) -> Cells:
        return jnp.where(self.is_seen, self.family.constant(self.y, self.dispersion), 0)
