"""The laws of columns that are independent given the state, each from its own linear predictor."""

import abc
import dataclasses
from collections.abc import Callable, Mapping
from types import ModuleType
from typing import ClassVar, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from jswitch.recursions import special, tails
from jswitch.recursions.gaussian import LOG_TWO_PI
from jswitch.recursions.tails import Tails
from jswitch.series.arrays import Numbers, SomeArray, namespace
from jswitch.series.scales import Scale

Cells = Float[Array, "... q"]
# One of NumPyro's classes, or its name.
FamilyChoice: TypeAlias = Callable[..., object] | str | None
# Under this, the logarithm of a softplus is two terms of its series, to double precision.
_FAR_LEFT = -15.0
# JAX draws counts in float32, whose rounding changes their variance from about this rate on.
_VAST_RATE = 1e5


@dataclasses.dataclass(frozen=True)
class Family(abc.ABC):
    """A law for one column. Its link takes the predictor to a positive rate, which is a mean or the odds of a one.

    The `dispersion` of its functions is a scale or a concentration, which a family with none ignores.
    """

    link: str
    links: ClassVar[tuple[str, ...]] = "log", "softplus"  # with the default first
    dispersion: ClassVar[str | None] = None  # the name of the model's parameter
    support: ClassVar[str | None] = "whole numbers from 0"  # in words; `None` for all real numbers
    largest: ClassVar[float] = np.inf

    @abc.abstractmethod
    def kernel(self, y: Cells, predictor: Cells, dispersion: Cells) -> Cells:
        """The terms of the log-density that read the predictor."""

    def constant(self, y: Cells, dispersion: Cells) -> Cells:
        """The other terms."""
        return -special.log_factorial(y)

    @abc.abstractmethod
    def moments(self, predictor: SomeArray, dispersion: SomeArray) -> tuple[SomeArray, SomeArray]:
        """The mean and the variance."""

    @abc.abstractmethod
    def tails(self, values: Cells, predictor: Cells, dispersion: Cells) -> Tails: ...

    @abc.abstractmethod
    def draw(self, key: PRNGKeyArray, predictor: Cells, dispersion: Cells) -> Cells: ...

    def allows(self, xp: ModuleType, y: Numbers) -> Numbers:
        return (y >= 0) & (y <= self.largest) & (y == xp.floor(y))

    def predictor_for(self, mean: SomeArray, num_rows: np.ndarray | int) -> SomeArray:
        """The one that gives the mean of so many rows. A column of zeros is taken to have had half a count."""
        mean = (xp := namespace(mean)).maximum(mean, 0.5 / (num_rows + 1))
        return xp.log(mean) if self.link == "log" else mean + xp.log(-xp.expm1(-mean))

    def features(self, y: np.ndarray) -> np.ndarray:
        """The values on a scale where they are about linear in the predictor."""
        return np.log(y + 0.5) if self.link == "log" else y

    def predictor_scale(self, columns: Scale, num_rows: int) -> Scale:
        """The units of the predictors, from those of the columns."""
        spread = np.maximum(columns.spread, 1) if self.link == "softplus" else np.ones_like(columns.spread)
        return Scale(self.predictor_for(columns.centre, num_rows), spread, spread)

    def information(self, predictor: np.ndarray, dispersion: np.ndarray) -> np.ndarray:
        """Fisher's, in the predictor."""
        return self.slope(predictor) ** 2 / np.maximum(self.moments(predictor, dispersion)[1], np.finfo(float).tiny)

    def slope(self, predictor: SomeArray) -> SomeArray:
        """That of the mean."""
        return self.rate(predictor) if self.link == "log" else namespace(predictor).exp(-_SOFTPLUS.rate(-predictor))

    def rate(self, predictor: SomeArray) -> SomeArray:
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
    def kernel(self, y: Cells, predictor: Cells, dispersion: Cells) -> Cells:
        return y * self.log_rate(predictor) - self.rate(predictor)

    def moments(self, predictor: SomeArray, dispersion: SomeArray) -> tuple[SomeArray, SomeArray]:
        return (rate := self.rate(predictor)), rate

    def tails(self, values: Cells, predictor: Cells, dispersion: Cells) -> Tails:
        return tails.poisson(values, self.rate(predictor))

    def draw(self, key: PRNGKeyArray, predictor: Cells, dispersion: Cells) -> Cells:
        return _poisson_draw(key, self.rate(predictor))


class NegativeBinomial(Family):
    """Its variance is `mean + mean ** 2 / concentration`."""

    dispersion = "emission_concentration"

    def kernel(self, y: Cells, predictor: Cells, dispersion: Cells) -> Cells:
        return y * self.log_rate(predictor) - (dispersion + y) * jnp.log1p(self.rate(predictor) / dispersion)

    def constant(self, y: Cells, dispersion: Cells) -> Cells:
        return special.log_rising(dispersion, y) - special.log_factorial(y)

    def moments(self, predictor: SomeArray, dispersion: SomeArray) -> tuple[SomeArray, SomeArray]:
        return (rate := self.rate(predictor)), rate * (1 + rate / dispersion)

    def tails(self, values: Cells, predictor: Cells, dispersion: Cells) -> Tails:
        return tails.negative_binomial(values, self.rate(predictor), dispersion)

    def draw(self, key: PRNGKeyArray, predictor: Cells, dispersion: Cells) -> Cells:
        gain_key, key = jax.random.split(key)
        gain = jax.random.gamma(gain_key, dispersion, predictor.shape, predictor.dtype) / dispersion
        return _poisson_draw(key, gain * self.rate(predictor))


class Bernoulli(Family):
    """The link gives the odds, so the logarithmic one makes the predictor a logit."""

    links = "log", "softplus", "logit"
    support = "0 and 1"
    largest = 1

    def kernel(self, y: Cells, predictor: Cells, dispersion: Cells) -> Cells:
        return -_SOFTPLUS.rate((1 - 2 * y) * self.log_rate(predictor))

    def constant(self, y: Cells, dispersion: Cells) -> Cells:
        return jnp.zeros_like(y)

    def moments(self, predictor: SomeArray, dispersion: SomeArray) -> tuple[SomeArray, SomeArray]:
        xp = namespace(predictor)
        if self.link == "log":
            yes, no = xp.exp(-_SOFTPLUS.rate(-predictor)), xp.exp(-_SOFTPLUS.rate(predictor))
        else:
            no = 1 / (1 + (odds := self.rate(predictor)))
            yes = odds * no
        return yes, yes * no

    def tails(self, values: Cells, predictor: Cells, dispersion: Cells) -> Tails:
        logits = self.log_rate(predictor)
        return Tails(jax.nn.log_sigmoid(-logits), jax.nn.log_sigmoid(logits)).within(values < 0, values >= 1)

    def draw(self, key: PRNGKeyArray, predictor: Cells, dispersion: Cells) -> Cells:
        return jax.random.bernoulli(key, self.moments(predictor, dispersion)[0]).astype(predictor.dtype)

    def slope(self, predictor: SomeArray) -> SomeArray:
        variance = self.moments(predictor, predictor)[1]
        return variance if self.link == "log" else super().slope(predictor) / (1 + self.rate(predictor)) ** 2

    def features(self, y: np.ndarray) -> np.ndarray:
        return y

    def predictor_for(self, mean: SomeArray, num_rows: np.ndarray | int) -> SomeArray:
        return super().predictor_for(mean / namespace(mean).maximum(1 - mean, 0.5 / (num_rows + 1)), num_rows)


class Normal(Family):
    links = ("identity",)
    dispersion = "emission_scale"
    support = None

    def kernel(self, y: Cells, predictor: Cells, dispersion: Cells) -> Cells:
        return -(((y - predictor) / dispersion) ** 2) / 2

    def constant(self, y: Cells, dispersion: Cells) -> Cells:
        return jnp.zeros_like(y) - jnp.log(dispersion) - LOG_TWO_PI / 2

    def moments(self, predictor: SomeArray, dispersion: SomeArray) -> tuple[SomeArray, SomeArray]:
        return predictor, namespace(predictor).zeros_like(predictor) + dispersion**2

    def tails(self, values: Cells, predictor: Cells, dispersion: Cells) -> Tails:
        return tails.normal(values, predictor, dispersion)

    def draw(self, key: PRNGKeyArray, predictor: Cells, dispersion: Cells) -> Cells:
        return predictor + dispersion * jax.random.normal(key, predictor.shape, predictor.dtype)

    def allows(self, xp: ModuleType, y: Numbers) -> Numbers:
        return ~xp.isnan(y)

    def predictor_for(self, mean: SomeArray, num_rows: np.ndarray | int) -> SomeArray:
        return mean

    def predictor_scale(self, columns: Scale, num_rows: int) -> Scale:
        return columns

    def slope(self, predictor: SomeArray) -> SomeArray:
        return namespace(predictor).ones_like(predictor)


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
            f"family is {name or family!r}. Pass one of dist.Poisson, dist.Bernoulli, dist.NegativeBinomial2 and "
            f"dist.Normal, for all the columns. For {others}, write a NonlinearSwitching."
        )
    if link is not None and link not in cls.links:
        raise ValueError(f"link is {link!r}, which {cls.__name__} does not take. Choose from {list(cls.links)}.")
    return cls(cls.links[0] if link in (None, "logit") else link)


def _poisson_draw(key: PRNGKeyArray, rate: Cells) -> Cells:
    """A vast count is a normal one with Cornish and Fisher's skew. A rate that has overflowed stays infinite."""
    is_vast, keys = ~(rate < _VAST_RATE), jax.random.split(key)
    counts = jax.random.poisson(keys[0], jnp.where(is_vast, 1, rate)).astype(rate.dtype)
    root, noise = jnp.sqrt(rate), jax.random.normal(keys[1], rate.shape, rate.dtype)
    vast = jnp.round(root * (root + noise) + (noise**2 - 1) / 6)
    return jnp.where(is_vast, vast, counts)
