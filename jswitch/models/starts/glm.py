"""A generalised linear model for each column of a family, on a state that is taken as known."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from jswitch.models.families import Family, NegativeBinomial, Normal
from jswitch.series.scales import measure

_ITERATIONS = 12
# In rows. It only keeps a regression on too few of them solvable.
_RIDGE_OF_LEAST_SQUARES = 1e-6
# Added to a count's variance where guesses are compared, or one spike at a rate near zero would outweigh all else.
_LEAST_VARIANCE = 0.1
# A negative binomial starts within these concentrations, from where a fit can move it either way.
_CONCENTRATIONS = 0.1, 50.0
# A normal column starts with at least this share of its usual step as noise.
_LEAST_NOISE = 0.03


class Glm(NamedTuple):
    """Each column's coefficients, of which the last is its offset."""

    family: Family
    coefficients: Float[np.ndarray, "q f"]

    @classmethod
    def constant(cls, family: Family, y: Float[np.ndarray, "rows q"], num_features: int) -> "Glm":
        offsets = family.predictor_for(measure(y).centre, (~np.isnan(y)).sum(0))
        return cls(family, np.pad(offsets[:, None], ((0, 0), (num_features - 1, 0))))

    def refitted(
        self, y: np.ndarray, features: Float[np.ndarray, "rows f"], weights: np.ndarray, is_free: Bool[np.ndarray, " f"]
    ) -> "Glm":
        """By Fisher's scoring, on features of unit size. A ridge keeps a column with few counts near its start."""
        is_linear, own, coefficients = isinstance(self.family, Normal), features[:, is_free], self.coefficients.copy()
        weights, y = np.where(np.isnan(y), 0, weights[:, None]), np.nan_to_num(y)
        squares = (own[:, :, None] * own[:, None]).reshape(len(own), -1)
        unit = self.family.predictor_scale(measure(y), len(y)).spread
        ridge = np.full_like(unit, _RIDGE_OF_LEAST_SQUARES) if is_linear else 1 / unit**2
        for _ in range(1 if is_linear else _ITERATIONS):
            predictors = features @ coefficients.T
            (means, variances), slopes = self._moments(predictors), self.family.slope(predictors)
            gains = weights * slopes / np.maximum(variances, np.finfo(float).tiny)
            pull = (gains * (y - means)).T @ own - ridge[:, None] * (coefficients - self.coefficients)[:, is_free]
            information = ((gains * slopes).T @ squares).reshape(-1, *own.shape[1:] * 2)
            moves = np.linalg.solve(information + ridge[:, None, None] * np.eye(own.shape[1]), pull[..., None])[..., 0]
            # Shortened like this, a step is sure to climb under a logarithmic link (Bach, 2010).
            changes = (abs(moves) @ abs(own).max(0) * ridge**0.5)[:, None] + np.finfo(float).eps
            coefficients[:, is_free] += moves if is_linear else moves * np.log1p(changes) / changes
        return self._replace(coefficients=coefficients)

    def dispersion(self, y: np.ndarray, features: np.ndarray, weights: np.ndarray) -> Float[np.ndarray, " q"]:
        """By the method of moments."""
        means = self._moments(features @ self.coefficients.T)[0]
        weights, squares = np.where(np.isnan(y), 0, weights[:, None]), np.nan_to_num(y - means) ** 2
        if isinstance(self.family, NegativeBinomial):
            excess = (weights * (squares - means)).sum(0) / (1 + (weights * means**2).sum(0))
            return 1 / np.clip(excess, 1 / _CONCENTRATIONS[1], 1 / _CONCENTRATIONS[0])
        variances = (weights * squares).sum(0) / np.maximum(weights.sum(0), 1)
        return np.sqrt(variances + (_LEAST_NOISE * measure(y).noise) ** 2)

    def log_densities(self, y: np.ndarray, features: np.ndarray, dispersion: np.ndarray) -> np.ndarray:
        """Roughly, and up to a constant: those of normal laws with the same moments."""
        means, variances = self.family.moments(features @ self.coefficients.T, dispersion)
        variances = variances + (0 if isinstance(self.family, Normal) else _LEAST_VARIANCE)
        return -np.nansum((y - means) ** 2 / variances + np.log(variances), 1) / 2

    def _moments(self, predictors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The variance is a Poisson's for a negative binomial, and 1 for a normal law."""
        return self.family.moments(predictors, np.array(np.inf if isinstance(self.family, NegativeBinomial) else 1))
