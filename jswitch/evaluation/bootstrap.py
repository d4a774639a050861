"""The likelihood ratio test, by parametric bootstrap."""

import contextlib
import dataclasses
import functools
from collections.abc import Iterator

import jax
import numpy as np
from jaxtyping import Array, PRNGKeyArray, PyTree

from jswitch.alerts import silenced, warn
from jswitch.compiling import Program
from jswitch.evaluation.shared_rows import Subject, read_subjects
from jswitch.evaluation.together import Case, Fitter
from jswitch.evaluation.windows import Arrays, remade
from jswitch.inference.batches import map_series
from jswitch.inference.methods.base import Method
from jswitch.inference.simulation import Draw, simulate
from jswitch.inference.verbs.request import prepare
from jswitch.learning.methods.progress import Progress
from jswitch.learning.options import FitOptions
from jswitch.learning.penalties import freezer
from jswitch.learning.reports.fit import Fit
from jswitch.limits import UnsupportedError, check_count, check_key, check_total
from jswitch.models.base import Model
from jswitch.models.parts import Sampler
from jswitch.series.data import Series
from jswitch.series.keywords import as_keywords
from jswitch.series.matching import positions

# Ratios that are closer than this count as equal, which is about the precision of two fits.
_SAME = 1e-3


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class LikelihoodRatioTest:
    """What `likelihood_ratio_test` returns.

    Attributes:
        statistic: Twice the gain in log-likelihood of the larger fit.
        p_value: One more than the number of simulated statistics that are at least as large, over `num_samples + 1`.
        simulated_statistics: `(num_samples,)`. One whose fits failed is NaN, and counts as large.
        exact: Whether both likelihoods are exact. The p-value has Monte Carlo error in any case.
    """

    statistic: float
    p_value: float
    simulated_statistics: np.ndarray
    exact: bool

    def __repr__(self) -> str:
        facts = f"statistic={self.statistic:.3f}, p_value={self.p_value:.3g}, {len(self.simulated_statistics)} samples"
        return f"LikelihoodRatioTest({facts}{'' if self.exact else ', approximate likelihoods'})"


def likelihood_ratio_test(
    null_fit: Fit, other_fit: Fit, key: PRNGKeyArray, num_samples: int = 199, *, progress: bool = True
) -> LikelihoodRatioTest:
    """Test a fit against a larger one, such as one regime against two, where the usual chi-square law fails.

    It simulates series from `null_fit`, with the data's own inputs, gaps and first rows, and fits both models to each.
    Those fits have the constraints and restarts of yours, and the search that a start from `from_data` gets.

    Args:
        null_fit: The smaller model's fit.
        other_fit: The larger one's, on the same rows.
        key: A JAX random key.
        num_samples: How many series to simulate. The least p-value is `1 / (num_samples + 1)`.
        progress: Whether to show a bar once it has run for two seconds.
    """
    key, count = check_key(key), check_count("num_samples", num_samples)
    null, other = read_subjects({"null_fit": null_fit, "other_fit": other_fit})
    _check_pair(null, other)
    check_total(f"num_samples is {count:,}", count * null.arrays["y"].size)
    statistic = 2 * (other_fit.log_likelihood - null_fit.log_likelihood)
    if statistic < -_SAME:
        warn("other_fit has a lower likelihood than null_fit. If it contains that model, fit it again with restarts=.")
    samples = list(_samples(null, key, count))
    # What is odd about a simulated series is no news of the user's data.
    with contextlib.closing(Progress(progress, 2 * count)) as bar, silenced():
        lower, higher = (_maxima(subject, null, samples, bar) for subject in (null, other))
    simulated = 2 * (higher - lower)
    if failed := np.isnan(simulated).sum():
        warn(
            f"{failed} of {count} simulated series could not be fitted. They count as large, which raises the p-value."
        )
    p_value = (1 + int((~(simulated < statistic - _SAME)).sum())) / (count + 1)
    return LikelihoodRatioTest(statistic, p_value, simulated, null_fit.exact and other_fit.exact)


def _check_pair(null: Subject, other: Subject) -> None:
    if null.fit.num_parameters > other.fit.num_parameters:
        raise ValueError("null_fit has more parameters than other_fit. The smaller model comes first: swap them.")
    if (null.scored != other.scored).any():
        first = int(np.argmax(null.scored & other.scored, -1).max())
        raise ValueError(f"null_fit and other_fit score different rows. Fit both with burn_in={first}.")
    null.fit.model._structure.require(Sampler, "null_fit cannot be simulated")
    if null.fit.model.chain._timed_regimes or other.fit.model.chain._timed_regimes:
        raise UnsupportedError(
            "null_fit cannot be simulated at the data's times, since those of timed entries are themselves outcomes. "
            "For fits with the same regimes, refer twice the gain in log-likelihood to the chi-square law."
        )


def _samples(null: Subject, key: PRNGKeyArray, count: int) -> Iterator[Arrays]:
    """Data from the null fit. What was recorded is drawn anew, but for the rows that come before the scored ones."""
    model, series, arrays = null.findings.model._resolved, null.findings.objective.series, null.arrays
    rows = np.arange(series.num_steps)
    is_kept = (rows < np.argmax(null.scored, -1)[..., None]) | (rows < model._structure.history_rows)
    is_kept &= bool(model._structure.history_rows or not model.state_dim)
    y: PyTree = np.where(is_kept[..., None], series.y, np.nan)
    blank = dataclasses.replace(
        series,
        y=y,
        states=None,
        regimes=None,
        auxiliary=None,
        sharding=None,
    )
    blank = jax.tree.map(np.asarray, blank)
    for number in range(count):
        with null.findings.in_precision():
            draw = _simulate(model, blank, null.findings.objective.inference, key, np.int32(number))
        auxiliary, regimes = np.divmod(np.asarray(draw.chain_states), model.num_regimes)
        drawn, sample = {"y": draw.y, "states": draw.x, "regimes": regimes, "auxiliary": auxiliary}, {}
        for name in drawn.keys() & arrays.keys():
            real = arrays[name]
            is_missing = np.isnan(real) if real.dtype.kind == "f" else real < 0
            sample[name] = np.where(is_missing, real, np.asarray(drawn[name])[tuple(map(slice, real.shape))])
        yield sample


@Program
def _simulate(model: Model, series: Series, method: Method, key: PRNGKeyArray, number: Array) -> Draw:
    def one(model: Model, series: Series, key: PRNGKeyArray, _: None) -> Draw:
        model = model._prepared(series.num_steps)
        return simulate(model, model._structure.trellis(method._plan.max_size), series, None, key)

    key = jax.random.fold_in(key, number)
    return map_series(one, model, series, jax.random.split(key, len(series.y)) if series.batched else key)


def _maxima(subject: Subject, null: Subject, samples: list[Arrays], progress: Progress) -> np.ndarray:
    findings, objective, cases = subject.findings, subject.findings.objective, []
    given = objective.space._model
    for sample in samples:
        arrays = subject.arrays | sample
        for part in sample.keys() & {"y", "states"}:
            order = positions(*(getattr(one.fit.model._names, part) for one in (null, subject)))
            arrays[part] = arrays[part] if order is None else arrays[part][..., order]
        with findings.in_precision():
            start = remade(findings.recipe, given, arrays) or given
        y = arrays.pop("y")
        keywords: Arrays = {"of_y_alone": True, "burn_in": objective.series.burn_in} | as_keywords(arrays)
        cases.append(Case(start, functools.partial(prepare, start, y, objective.inference, **keywords), y.shape[-2]))
    freeze = freezer(objective.penalty)
    options = FitOptions(None, findings.constraints, objective.penalty, findings.restarts, True, None, freeze)
    with findings.in_precision():
        fits = Fitter(options, progress).fit(cases, len(objective.series.y) if objective.series.batched else 1)
        return np.array([fit.log_likelihood for fit in fits])
