"""Each family's arguments from weighted moments, which are rough but never on a bound."""

import dataclasses
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import numpyro.distributions as dist
from jaxtyping import Float
from numpyro.distributions.conjugate import NegativeBinomialLogits, NegativeBinomialProbs

from jswitch.models.emissions.emission import Emission
from jswitch.models.emissions.zero_inflated_gamma import ZeroInflatedGamma
from jswitch.models.starts.regressions import regress, scatter

ByRegime = Float[np.ndarray, "K columns"]
# No probability starts nearer than this to 0 or 1, where a fit would hold it.
_MARGIN = 0.01


@dataclasses.dataclass(frozen=True)
class WeightedRows:
    y: Float[np.ndarray, "rows columns"]  # with NaN where missing
    weights: Float[np.ndarray, "rows K"]
    size: int  # the number of trials, categories or components, for a family that has one

    def mean(self, values: np.ndarray | None = None) -> ByRegime:
        values = self.y if values is None else values
        seen = ~np.isnan(self.y) & np.isfinite(values)
        return self.weights.T @ np.where(seen, values, 0) / np.maximum(self.weights.T @ seen, 1e-300)

    def moments(self, values: np.ndarray | None = None) -> tuple[ByRegime, ByRegime]:
        """The mean, and a variance that is never zero."""
        values = self.y if values is None else values
        centre = np.nanmean(np.where(np.isfinite(values), values, np.nan), 0) if np.isfinite(values).any(0).all() else 0
        mean, square = self.mean(values - centre), self.mean((values - centre) ** 2)
        variance = np.maximum(square - mean**2, 1e-3 * square.mean(0))
        return mean + centre, np.where(variance > 0, variance, 1e-2 * np.maximum((mean + centre) ** 2, 1e-12))

    def share(self, events: np.ndarray) -> ByRegime:
        return np.clip(self.mean(events * 1.0), _MARGIN, 1 - _MARGIN)


def _negative_binomial(sample: WeightedRows) -> tuple[ByRegime, ByRegime]:
    mean, variance = sample.moments()
    mean = np.maximum(mean, _MARGIN)
    return mean, mean**2 / np.maximum(variance - mean, np.minimum(mean / 4, mean**2 / 10))


def _gamma(sample: WeightedRows) -> dict[str, ByRegime]:
    mean, variance = sample.moments(np.where(sample.y > 0, sample.y, np.nan))
    mean = np.where(mean > 0, mean, 1e-6)
    return {"concentration": mean**2 / variance, "rate": mean / variance}


def _beta(sample: WeightedRows) -> dict[str, ByRegime]:
    mean, variance = sample.moments()
    total = np.maximum(mean * (1 - mean) / variance - 1, 0.2)
    return {"concentration1": total * mean, "concentration0": total * (1 - mean)}


def _weibull(sample: WeightedRows) -> dict[str, ByRegime]:
    """The logarithm follows a Gumbel law."""
    mean, variance = sample.moments(np.log(sample.y))
    shape = np.pi / np.sqrt(6 * variance)
    return {"scale": np.exp(mean + np.euler_gamma / shape), "concentration": shape}


def _von_mises(sample: WeightedRows) -> dict[str, ByRegime]:
    """The concentration is by Banerjee's approximation."""
    resultant = sample.mean(np.cos(sample.y)) + 1j * sample.mean(np.sin(sample.y))
    length = np.clip(abs(resultant), 0.05, 0.999)
    return {"loc": np.angle(resultant), "concentration": length * (2 - length**2) / (1 - length**2)}


def _normal(sample: WeightedRows, values: np.ndarray | None = None) -> dict[str, ByRegime]:
    mean, variance = sample.moments(values)
    return {"loc": mean, "scale": np.sqrt(variance)}


def _student(sample: WeightedRows) -> dict[str, ByRegime]:
    normal = _normal(sample, np.clip(sample.y, *np.nanquantile(sample.y, [0.01, 0.99], axis=0)))
    return {"df": np.full_like(normal["loc"], 6.0), "loc": normal["loc"], "scale": 0.85 * normal["scale"]}


def _categories(sample: WeightedRows) -> Float[np.ndarray, "K columns categories"]:
    shares = np.stack([sample.mean((sample.y == i) * 1.0) for i in range(sample.size)], -1) + _MARGIN / sample.size
    return shares / shares.sum(-1, keepdims=True)


def _zero_inflated_poisson(sample: WeightedRows) -> dict[str, ByRegime]:
    mean, variance = sample.moments()
    rate = np.maximum(mean + np.maximum(variance / np.maximum(mean, _MARGIN) - 1, 0), _MARGIN)
    return {"gate": np.clip(np.minimum(1 - mean / rate, sample.share(sample.y == 0)), 0.05, 0.95), "rate": rate}


def _mixture(sample: WeightedRows) -> dict[str, Emission]:
    """Components differ in both level and width, since the data may call for either."""
    loc, scale = (values[..., None] for values in _normal(sample).values())
    places = np.linspace(-1, 1, sample.size)
    parts = {"loc": loc + 0.7 * scale * places, "scale": 0.7 * scale * 1.3**places}
    mixing = Emission(dist.CategoricalProbs, {"probs": np.full(parts["loc"].shape, 1 / sample.size)})
    return {"mixing_distribution": mixing, "component_distribution": Emission(dist.Normal, parts)}


def _multivariate_normal(sample: WeightedRows) -> dict[str, np.ndarray]:
    y = np.where(np.isnan(sample.y), np.nanmean(sample.y, 0), sample.y)
    found = regress(y, [], sample.weights)
    return {"loc": found.intercept, "covariance_matrix": scatter(found.residuals, sample.weights, y)}


def _odds(probs: ByRegime) -> ByRegime:
    return np.log(probs / (1 - probs))


def _by_mean(
    arguments: Callable[[ByRegime, ByRegime], dict[str, ByRegime]],
) -> Callable[[WeightedRows], dict[str, ByRegime]]:
    return lambda sample: arguments(*_negative_binomial(sample))


ESTIMATES: dict[type, Callable[[WeightedRows], Mapping[str, Any]]] = {
    dist.Poisson: lambda s: {"rate": np.maximum(s.mean(), _MARGIN)},
    dist.NegativeBinomial2: _by_mean(lambda mean, size: {"mean": mean, "concentration": size}),
    dist.GammaPoisson: _by_mean(lambda mean, size: {"concentration": size, "rate": size / mean}),
    NegativeBinomialProbs: _by_mean(lambda mean, size: {"total_count": size, "probs": mean / (mean + size)}),
    NegativeBinomialLogits: _by_mean(lambda mean, size: {"total_count": size, "logits": np.log(mean / size)}),
    dist.GeometricProbs: lambda s: {"probs": 1 / (1 + np.maximum(s.mean(), _MARGIN))},
    dist.GeometricLogits: lambda s: {"logits": -np.log(np.maximum(s.mean(), _MARGIN))},
    dist.BernoulliProbs: lambda s: {"probs": s.share(s.y)},
    dist.BernoulliLogits: lambda s: {"logits": _odds(s.share(s.y))},
    dist.BinomialProbs: lambda s: {"probs": s.share(s.y / s.size), "total_count": np.array(s.size, float)},
    dist.BinomialLogits: lambda s: {"logits": _odds(s.share(s.y / s.size)), "total_count": np.array(s.size, float)},
    dist.CategoricalProbs: lambda s: {"probs": _categories(s)},
    dist.CategoricalLogits: lambda s: {"logits": np.log(_categories(s) / _categories(s)[..., -1:])},
    dist.Normal: _normal,
    dist.StudentT: _student,
    dist.LogNormal: lambda s: _normal(s, np.log(s.y)),
    dist.Exponential: lambda s: {"rate": 1 / np.maximum(s.mean(), 1e-30)},
    dist.Gamma: _gamma,
    dist.Weibull: _weibull,
    dist.Beta: _beta,
    dist.VonMises: _von_mises,
    dist.ZeroInflatedPoisson: _zero_inflated_poisson,
    ZeroInflatedGamma: lambda s: {"gate": s.share(s.y == 0)} | _gamma(s),
    dist.MixtureSameFamily: _mixture,
    dist.MultivariateNormal: _multivariate_normal,
}
