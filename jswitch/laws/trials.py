"""One model with one chain, and its fits to the series of a law."""

import dataclasses
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import PRNGKeyArray

import jswitch as js
from jswitch.chains.base import Chain
from jswitch.inference.methods.base import Method
from jswitch.laws.awkward import SERIES, Sample
from jswitch.models.base import Model

Keywords = dict[str, Any]

_CALM, _RESTLESS = [[0.97, 0.03], [0.03, 0.97]], [[0.85, 0.15], [0.15, 0.85]]
_GAPS_AHEAD = 2.5, 0.25, 1.0, 6.0, 0.5, 1.5
CHAINS: dict[str, Callable[[], Chain]] = {
    "markov": lambda: js.MarkovChain(_CALM),
    "auxiliary": lambda: js.AuxiliaryChain([[0.95, 0.05], [0.1, 0.9]], [_CALM, _RESTLESS]),
    "joint": lambda: js.JointChain(np.einsum("ujv,vjk->ujvk", [_CALM, _RESTLESS], [_CALM, _RESTLESS])),
    "semi_markov": lambda: js.SemiMarkovChain(_RESTLESS, [[0.2, 0.3, 0.5], [0.3, 0.3, 0.4]]),
    "input_driven": lambda: js.InputDrivenChain(np.array([[3.0, 0], [-3, 0]]), np.zeros((2, 2, 1))),
    "state_driven": lambda: js.StateDrivenChain(np.array([[3.0, 0], [-3, 0]]), np.zeros((2, 2, 1))),
    "continuous_time": lambda: js.ContinuousTimeChain([[0, 0.04], [0.04, 0]]),
}


class Trial(NamedTuple):
    start: Model
    y: Any
    data: Keywords  # that the verbs take beside y
    fit: js.Fit
    said: str  # all its warnings


@dataclasses.dataclass(frozen=True)
class Case:
    """What one law is checked on. The fields are those of `check_laws`."""

    start: Callable[..., Model]
    chain: str
    series: str
    method: Method | None
    prepare: Callable[[np.ndarray], np.ndarray] | None
    has_level: bool
    has_units: bool
    has_states: bool
    max_columns: int
    seed: int

    @property
    def key(self) -> PRNGKeyArray:
        return jax.random.key(self.seed)

    @property
    def sample(self) -> Sample:
        return SERIES[self.series](self.seed, self.max_columns if self.series == "redundant" else 1)

    def data_of(self, sample: Sample) -> tuple[Any, Keywords]:
        """The observations, and the keywords that `fit` takes beside them."""
        y = sample.y if self.prepare is None else jax.tree.map(self.prepare, sample.y)
        states = {"states": sample.states} if self.has_states else {}
        if self.chain == "continuous_time":
            return y, states | {"times": jax.tree.map(np.cumsum, sample.gaps)}
        return y, states | ({"inputs": sample.inputs} if self.chain == "input_driven" else {})

    def start_for(self, y: Any, data: Keywords) -> Model:
        return self.start(y, chain=CHAINS[self.chain](), **({"states": data["states"]} if self.has_states else {}))

    def verb_keywords(self, data: Keywords, states: bool = False) -> Keywords:
        """The keywords of a verb: the method, any inputs, and with `states` any recorded states."""
        return {name: values for name, values in data.items() if states or name != "states"} | {"method": self.method}

    def fit(self, start: Model, y: Any, data: Keywords, **options: Any) -> js.Fit:
        return js.fit(start, y, **data, inference=self.method, progress=False, **options)

    def trial(self, sample: Sample, **options: Any) -> Trial:
        y, data = self.data_of(sample)
        with warnings.catch_warnings(record=True) as said:
            warnings.simplefilter("always")
            start = self.start_for(y, data)
            fit = self.fit(start, y, data, **options)
        return Trial(start, y, data, fit, " ".join(str(warning.message) for warning in said))

    def regime_probs(self, model: Model, trial: Trial) -> np.ndarray:
        return np.asarray(js.smooth(model, trial.y, **self.verb_keywords(trial.data, states=True)).regime_probs)


def require(holds: object, complaint: str) -> None:
    if not holds:
        raise AssertionError(complaint)


def require_close(title: str, found: Any, expected: Any, atol: float = 0, rtol: float = 1e-7) -> None:
    np.testing.assert_allclose(found, expected, rtol, atol, err_msg=title)


def is_finite(result: Any) -> bool:
    return all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(result))


def future_of(data: Keywords, horizon: int) -> Keywords:
    """The keywords of a forecast after this data."""
    future = {"future_inputs": np.zeros((horizon, 1))} if "inputs" in data else {}
    if "times" in data:
        future["future_times"] = max(map(np.max, jax.tree.leaves(data["times"]))) + np.cumsum(_GAPS_AHEAD[:horizon])
    return future


def with_rows_ahead(data: Keywords, horizon: int) -> Keywords:
    """The keywords of a series that goes on for the rows of `future_of`."""
    future, zeros = future_of(data, horizon), np.zeros((horizon, 1))
    return {name: np.concatenate([values, future.get(f"future_{name}", zeros)]) for name, values in data.items()}
