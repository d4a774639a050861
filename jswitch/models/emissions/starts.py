"""`HiddenMarkov.from_data`."""

import dataclasses
import functools
import inspect
from collections.abc import Callable, Iterable, Mapping
from typing import Any, NamedTuple, TypeAlias, TypeVar

import jax
import numpy as np
import numpyro.distributions as dist
from jaxtyping import Float
from numpyro.distributions.conjugate import NegativeBinomial, NegativeBinomialProbs

from jswitch.alerts import warn
from jswitch.chains.base import Chain
from jswitch.chains.markov import MarkovChain
from jswitch.limits import check_count, check_total
from jswitch.models.base import Model
from jswitch.models.emissions.emission import Emission
from jswitch.models.emissions.estimates import ESTIMATES, WeightedRows
from jswitch.models.emissions.links import BY_LOGITS, effect_shape
from jswitch.models.emissions.slots import Slot
from jswitch.models.starts.chains import ChainChoice, ChainPlan
from jswitch.models.starts.labellings import by_level, by_noise
from jswitch.models.starts.regressions import log_densities, regress, scatter, soften
from jswitch.models.starts.table import Candidate, tabulate_series
from jswitch.parameters.component import Regressors
from jswitch.series.arrays import Table, Values
from jswitch.series.data import Expected, Series, without_spares
from jswitch.series.keywords import Data
from jswitch.series.names import UNNAMED, Names
from jswitch.series.reading import read

Started = TypeVar("Started", bound=Model)
# A distribution's class, or a function that returns one, or an instance whose form is to be kept.
Family: TypeAlias = Callable[..., dist.Distribution] | dist.Distribution
# NumPyro's functions that return an instance of one of those classes.
_CLASSES: dict[object, type] = {
    dist.Bernoulli: dist.BernoulliProbs,
    dist.Binomial: dist.BinomialProbs,
    dist.Categorical: dist.CategoricalProbs,
    dist.Geometric: dist.GeometricProbs,
    NegativeBinomial: NegativeBinomialProbs,
    dist.Mixture: dist.MixtureSameFamily,
}
_MOST_NAMED = 5  # of the categories that a warning lists
_BINOMIALS, _CATEGORICALS = (dist.BinomialProbs, dist.BinomialLogits), (dist.CategoricalProbs, dist.CategoricalLogits)
_BERNOULLIS = dist.BernoulliProbs, dist.BernoulliLogits


class _Columns(NamedTuple):
    """Some columns, and their family."""

    family: type
    y: Float[np.ndarray, "rows columns"]  # with NaN where missing
    size: int  # the number of trials, categories or components

    def emission(self, weights: Float[np.ndarray, "rows K"], dtype: np.dtype) -> Emission:
        def finish(values: np.ndarray) -> np.ndarray:
            is_single = self.y.shape[1] == 1 and values.ndim > 1 and self.family is not dist.MultivariateNormal
            return (values[:, 0] if is_single else values).astype(dtype)

        with np.errstate(divide="ignore", invalid="ignore"):
            arguments = ESTIMATES[self.family](WeightedRows(self.y, weights, self.size))
        return jax.tree.map(finish, Emission(self.family, dict(arguments)))

    def harmless(self) -> "_Columns":
        """Values that every family can start from, for a model whose form is all that matters."""
        return self._replace(y=np.broadcast_to(np.linspace(0.2, 0.8, len(self.y))[:, None], self.y.shape))


def _read_part(name: str, family: Family, y: np.ndarray, num_components: int, num_categories: int | None) -> _Columns:
    given: dict[str, Any] = {}
    if isinstance(family, functools.partial):
        given = inspect.signature(family.func).bind_partial(*family.args, **family.keywords).arguments
        family = family.func
    elif isinstance(family, _BINOMIALS):
        given, family = {"total_count": family.total_count}, type(family)
    cls = _CLASSES.get(family, family) if callable(family) else None
    if not isinstance(cls, type) or cls not in ESTIMATES:
        is_instance = isinstance(family, dist.Distribution)
        label = f"an instance of {type(family).__name__}" if is_instance else getattr(family, "__name__", repr(family))
        raise ValueError(
            f"{name} is {label}, for which from_data has no start. Build one with HiddenMarkov(chain, distribution), "
            f"or choose a class from {', '.join(known.__name__ for known in ESTIMATES)}."
        )
    if others := sorted(given.keys() - ({"total_count"} if cls in _BINOMIALS else set())):
        raise ValueError(f"{name} sets {others}, which from_data estimates. Build the start yourself, and use fixed=.")
    if cls in _BINOMIALS:
        return _Columns(cls, y, _count_trials(name, y, given.get("total_count")))
    return _Columns(cls, y, (num_categories or _count_categories(name, y)) if cls in _CATEGORICALS else num_components)


def _count_trials(name: str, y: np.ndarray, given: Values | None) -> int:
    if given is None:
        given = int(max(np.nanmax(y), 1))
        warn(
            f"{name} is binomial with no total_count, which is taken to be the largest value in y, {given}. To set "
            "it, pass functools.partial(dist.Binomial, total_count=n)."
        )
    if len(counts := np.unique(given)) > 1:
        raise ValueError(
            f"{name} has several values of total_count. If they differ by column, give each column its own family, in "
            "a dict. If they differ by row, make them an input: build HiddenMarkov(chain, dist.Binomial(0, probs), "
            "input_weights={'total_count': [1.0]}), and fit it with inputs=trials."
        )
    return check_count("total_count", int(counts[0]))


def _is_of_categories(family: Family) -> bool:
    return any(family is one for one in (dist.Categorical, dist.Bernoulli, *_CATEGORICALS, *_BERNOULLIS))


def _given_categories(key: str | None, given: int | Mapping[str, int] | None, names: Names) -> int | None:
    """How many the user gave a column, or all columns; or else how many levels its text has."""
    if (count := given.get(key) if isinstance(given, Mapping) else given) is not None:  # type: ignore[arg-type]
        return check_count("num_categories", count, 2)
    return max((len(one.levels) for one in names.factors_of("y") if key in (None, one.column)), default=None)


def _count_categories(name: str, y: np.ndarray) -> int:
    count = int(max(np.nanmax(y), 1)) + 1
    check_total(f"{name} is categorical, and y reaches {count - 1:,}", count * y.size // 8)
    if len(unseen := np.setdiff1d(np.arange(count), y)) and np.nanmin(y) >= 0:
        more = f" and {len(unseen) - _MOST_NAMED:,} more" if len(unseen) > _MOST_NAMED else ""
        warn(
            f"{name} is categorical, and y never has the categories {unseen[:_MOST_NAMED].tolist()}{more}, which still "
            "count as parameters. Number the categories from 0, with none left out; or if that is meant, pass "
            "num_categories=."
        )
    return count


def start_of(
    cls: Callable[..., Started],
    slots_named: Callable[[Started, str], Iterable[Slot]],
    y: Table,
    num_regimes: int,
    family: Family | Mapping[str, Family],
    regress_on: str | Iterable[str],
    sizes: tuple[int, int | Mapping[str, int] | None],
    chain: ChainChoice,
    regressors: Regressors | None,
    data: Data,
) -> Started:
    """`slots_named(model, name)` gives the arguments of a model's emissions that one name in `regress_on` means.

    `sizes` has the numbers of components and of categories.
    """
    regress_on, (num_components, num_categories) = (
        (regress_on,) if isinstance(regress_on, str) else tuple(regress_on),
        sizes,
    )
    plan = ChainPlan.of(chain, takes_inputs=not regress_on)
    count, keys = plan.num_regimes(num_regimes), tuple(map(str, family)) if isinstance(family, Mapping) else None
    takes_text = any(map(_is_of_categories, family.values() if isinstance(family, Mapping) else [family]))
    names = Names(y=keys) if keys else UNNAMED
    series, extent = read(
        y, Expected(num_regimes=count, names=names, spacing=plan.spacing, takes_text=takes_text), **data
    )
    if keys is not None and len(keys) != series.y.shape[-1]:
        raise ValueError(
            f"family names the columns {list(keys)}, but y has {series.y.shape[-1]}. Give each column one."
        )
    table = tabulate_series(without_spares(series, extent), extent.names, count, 0, plan, regressors)
    values, width = np.where(table.seen, table.y, np.nan), 0 if series.inputs is None else series.inputs.shape[-1]
    if regress_on and not table.inputs.shape[1]:
        raise ValueError(f"regress names {list(regress_on)}, but there is no input to regress on. Pass inputs=.")
    if table.regressors is not None and table.regressors.any() and not regress_on:
        raise ValueError(
            "regressors names inputs for the observations, but not the arguments that they act on. Name those in "
            "regress=. For the inputs of the moves, give the chain its own regressors=."
        )
    if width and not regress_on and (plan.kind is MarkovChain or (plan.given and not plan.given._size("input"))):
        raise ValueError("inputs was given, but the chain takes none. Name the arguments that they act on in regress=.")

    named: dict[str, tuple[Any, np.ndarray, str | None]] = {"family": (family, values, None)}
    if isinstance(family, Mapping):
        named = {f"family[{key!r}]": (one, values[:, [i]], key) for i, (key, one) in enumerate(family.items())}
    if isinstance(num_categories, Mapping) and not set(num_categories) <= set(keys or ()):
        raise ValueError(
            f"num_categories names {list(num_categories)}, but family names {list(keys or ())}. Use those."
        )
    parts = [
        _read_part(
            name,
            one,
            own,
            check_count("num_components", num_components),
            _given_categories(key, num_categories, extent.names),
        )
        for name, (one, own, key) in named.items()
    ]
    if num_categories is not None and not any(part.family in _CATEGORICALS for part in parts):
        raise ValueError("num_categories was given, but no column is categorical. Pass family=dist.Categorical.")
    if any(part.family is dist.MixtureSameFamily for part in parts):
        check_total(f"num_components is {num_components:,}", num_components * count * values.size)
    elif num_components > 2:
        warn(f"num_components is {num_components}, but only a mixture has any. Pass family=dist.MixtureSameFamily.")
    for i, key in enumerate(keys or [None]):
        if {"logits", f"{key}.logits"} & set(regress_on) and parts[i].family in BY_LOGITS:
            parts[i] = parts[i]._replace(family=BY_LOGITS[parts[i].family])

    def plain(parts: list[_Columns], labels: np.ndarray) -> Started:
        emissions = [part.emission(soften(labels, count), table.dtype) for part in parts]
        moves = table.chain_for(labels)
        if _shows_regimes(parts, moves):
            emissions = [_without_doubt_of(emissions[0], moves._timed_regimes)]
        return cls(moves, dict(zip(keys, emissions, strict=True)) if keys else emissions[0])

    def with_inputs(start: Started) -> Started:
        slots = [slot for name in regress_on for slot in slots_named(start, name)]
        weights = {slot.target: np.zeros((*effect_shape(slot.spec, slot.shape), width), table.dtype) for slot in slots}
        read_by_y = None if table.regressors is None else np.flatnonzero(table.regressors).tolist()
        return start.replace(input_weights=weights, regressors=read_by_y) if weights else start

    form = plain([part.harmless() for part in parts], np.arange(len(values)) % count)
    with extent.layout.errors_with_ids():
        form._named(extent.names)._check_data(series, extent.names)
    features = form._fit_hints.features(values)
    features = np.where(np.isnan(features), np.nanmean(features, 0), features)

    def build(labels: np.ndarray) -> Candidate[Started]:
        """The labellings are ranked as if the features were Gaussian, which needs nothing compiled."""
        errors = regress(features, [], weights := soften(labels, count)).residuals
        return Candidate(
            lambda: with_inputs(plain(parts, labels)), log_densities(errors, scatter(errors, weights, features))
        )

    if _shows_regimes(parts, form.chain):
        _check_entries(without_spares(series, extent), form.chain, extent.names)
        return dataclasses.replace(table, marks_entries=True).best(build, [values[:, 0].astype(int)])
    steps = np.diff(features, axis=0, prepend=features[:1])
    labellings = by_level(features, count), by_level(features[:, :1], count), by_noise(steps, count)
    return table.best(build, [_by_increasing(features[:, 0], labels, count) for labels in labellings])


def _shows_regimes(parts: list[_Columns], chain: Chain) -> bool:
    """Whether y is one category for each regime, and so tells the rows that enter a timed one."""
    (first, *others), count = parts, chain.num_regimes
    is_one_for_each = first.family is dist.CategoricalProbs and first.y.shape[1] == 1 and first.size == count
    return is_one_for_each and not others and bool(chain._timed_regimes)


def _check_entries(series: Series, chain: Chain, names: Names) -> None:
    """Text is numbered by the alphabet, in which "dead" is seldom the last."""
    y, levels = np.asarray(series.y)[..., 0], [level for one in names.factors_of("y") for level in one.levels]
    for regime in chain._timed_regimes:
        goes_on = (y[..., :-1] == regime) & (abs(y[..., 1:] - regime) > 0) & np.asarray(series.real_rows)[..., 1:]
        if goes_on.any() and chain._support()[0][regime].sum() == 1:
            raise ValueError(
                f"y has rows after the category {levels[regime] if levels else regime!r}, which goes with regime "
                f"{regime}, but that timed regime is never left. Number the categories as the regimes are, or for "
                "text pass a pandas.Categorical with its categories in that order."
            )


def _without_doubt_of(emission: Emission, timed: tuple[int, ...]) -> Emission:
    """A row whose moment is that of an entry is known to be one: only a timed regime shows its category, and always."""
    probs = emission.arguments["probs"]
    is_timed = np.isin(np.arange(len(probs)), timed)
    probs = np.where(is_timed[:, None] | is_timed, np.eye(len(probs), dtype=probs.dtype), probs)
    return Emission(emission.family, {"probs": probs / probs.sum(1, keepdims=True)})


def _by_increasing(values: np.ndarray, labels: np.ndarray, count: int) -> np.ndarray:
    """Renumber groups by their level, unless they have much the same."""
    levels = np.bincount(labels, values, count) / np.maximum(np.bincount(labels, minlength=count), 1)
    return np.argsort(np.argsort(levels))[labels] if np.ptp(levels) > 0.4 * values.std() else labels
