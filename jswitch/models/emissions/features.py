"""Observations on a scale where regimes are clusters, for starts and for the search's guesses."""

from collections.abc import Iterator

import numpy as np
import numpyro.distributions as dist
from jaxtyping import Float

from jswitch.models.emissions.channel import Channel
from jswitch.models.starts.labellings import local_mean

_MOST_CATEGORIES = 12


def features_of(channel: Channel, y: Float[np.ndarray, "rows q"]) -> Iterator[Float[np.ndarray, " rows"]]:
    """Single rows of a few values, or of angles, would cluster by chance, so those are averaged over neighbours."""
    support = channel.traits.support
    lower, upper = (getattr(support, name, None) for name in ("lower_bound", "upper_bound"))
    for values in y[:, channel.columns].T.astype(float):
        seen = values[~np.isnan(values)]
        if not len(seen):
            yield values
        elif channel.traits.is_circular:
            yield from (_smoothed(part(values), 7) for part in (np.cos, np.sin))
        elif issubclass(channel.family, dist.CategoricalProbs | dist.CategoricalLogits):
            categories, counts = np.unique(seen, return_counts=True)
            yield _smoothed(values, 9)
            for category in categories[np.argsort(-counts)[:_MOST_CATEGORIES]]:
                yield _smoothed(np.where(np.isnan(values), np.nan, values == category), 9)
        elif not (seen % 1).any() and seen.min() >= 0 and (support is None or support.is_discrete):
            yield _smoothed(np.sqrt(values), 9) if np.mean(seen <= 1) > 0.5 else np.sqrt(values)
        elif lower is not None and lower == 0 and upper is None and seen.max() > 0:
            yield np.log(np.maximum(values, np.quantile(seen[seen > 0], 0.02)))
        else:
            yield values


def _smoothed(values: np.ndarray, width: int) -> np.ndarray:
    return local_mean(np.where(np.isnan(values), np.nanmean(values), values), width)[: len(values)]
