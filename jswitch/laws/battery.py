"""The battery of laws."""

import itertools
import warnings
from collections.abc import Callable, Iterable, Mapping
from typing import NamedTuple

import numpy as np

from jswitch.inference.methods.base import Method
from jswitch.laws import of_fits, of_verbs
from jswitch.laws.awkward import SERIES
from jswitch.laws.trials import CHAINS, Case
from jswitch.limits import UnsupportedError, check_count
from jswitch.models.base import Model


class Law(NamedTuple):
    check: Callable[[Case], list[str] | None]  # may return the verbs that it had to leave out
    series: tuple[str, ...] = ("plain",)  # the kinds that it applies to


LAWS = {
    "soundness": Law(of_fits.soundness, tuple(SERIES)),
    "verbs": Law(of_verbs.verbs, ("halt", "spike", "gaps", "redundant", "panel")),
    "units": Law(of_fits.units),
    "columns": Law(of_fits.columns),
    "fit_each": Law(of_fits.fit_each),
    "backtest": Law(of_fits.backtest),
    "density": Law(of_verbs.density),
    "predictions": Law(of_verbs.predictions),
    "live": Law(of_verbs.live, ("gaps", "plain")),
    "errors": Law(of_fits.errors),
    "memory": Law(of_verbs.memory),
}


def check_laws(
    start: Callable[..., Model],
    *,
    laws: str | Iterable[str] | None = None,
    series: str | Iterable[str] | None = None,
    chains: str | Iterable[str] = "markov",
    method: Method | None = None,
    prepare: Callable[[np.ndarray], np.ndarray] | None = None,
    has_level: bool = True,
    has_units: bool = True,
    has_states: bool = False,
    max_columns: int = 1,
    seed: int = 0,
) -> dict[str, str]:
    """Hold a model to the laws that every model of this package keeps. docs/extending.md lists them and their series.

    The first law that fails raises an `AssertionError`. Otherwise it returns, under `"law, chain, series"`, the word
    `"passed"`, or what was left out for want of a part. All the laws take a few minutes for one chain.

    Args:
        start: `start(y, chain=chain)` gives a start of two regimes for a `(T, q)` array, or for a list of them.
        laws: The names of the laws to check. By default all.
        series: The kinds of series to try. By default all that each law applies to.
        chains: Any of `"markov"`, `"auxiliary"`, `"joint"`, `"semi_markov"`, `"input_driven"` and `"continuous_time"`;
            and for a state of size one, `"state_driven"`.
        method: The inference method, if the model needs one of its own.
        prepare: Takes a series of real numbers and NaN to values that the model can take, such as counts.
        has_level: Whether the model can follow a shift of the data.
        has_units: Whether it can follow a change of scale.
        has_states: Whether it is fitted to recorded states, which `start` then gets as `states=`.
        max_columns: How many columns it can take.
        seed: Draws other series.
    """
    if not callable(start) or isinstance(start, type):
        raise TypeError(f"start must be a function from y and chain= to a model, such as a from_data, not {start!r}.")
    facts = method, prepare, has_level, has_units, has_states, check_count("max_columns", max_columns), seed
    chosen = _chosen("laws", laws, LAWS), _chosen("chains", chains, CHAINS), _chosen("series", series, SERIES)
    report = {}
    for law, chain, kind in itertools.product(*chosen):
        if kind in LAWS[law].series:
            title = f"{law}, {chain}, {kind}"
            report[title] = _outcome(title, LAWS[law], Case(start, chain, kind, *facts))
    if not report:
        raise ValueError(f"laws and series have no case in common. Those laws apply to {LAWS[chosen[0][0]].series}.")
    return report


def _chosen(argument: str, names: str | Iterable[str] | None, known: Mapping[str, object]) -> list[str]:
    chosen = [names] if isinstance(names, str) else list(known if names is None else names)
    if not chosen or not known.keys() >= set(chosen):
        raise ValueError(f"{argument} is {names!r}. Choose from {list(known)}.")
    return chosen


def _outcome(title: str, law: Law, case: Case) -> str:
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", UserWarning)  # awkward series are meant to cause these
            refused = law.check(case)
    except UnsupportedError as error:
        return f"left out: {str(error).splitlines()[0]}"
    except Exception as error:
        raise AssertionError(f"The law {title} fails. It says: {law.check.__doc__}\nBut: {error}") from error
    return f"passed, without {', '.join(refused)}" if refused else "passed"
