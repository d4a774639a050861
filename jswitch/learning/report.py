"""What `fit` returns."""

import dataclasses
import math
from typing import Any

import equinox as eqx
import numpy as np

from jswitch.learning import errors
from jswitch.learning.errors import ErrorKind, Errors, Mark
from jswitch.learning.method import Job, Outcome
from jswitch.learning.objective import Objective
from jswitch.learning.summary import Summary, lines_of
from jswitch.models.base import Model
from jswitch.parameters import PerStep

# With more parameters than this, a summary leaves out the errors, which `standard_errors` still gives.
_MOST_FOR_ERRORS = 500

_MEANINGS = {
    Mark.HELD: "held: the law of row 0 is learned only from a batch of many series.",
    Mark.NOT_LEARNED: "not learned: y alone says nothing about the state's parameters.",
    Mark.BOUNDARY: "boundary: at the edge of what is allowed. The other errors take these entries as known.",
    Mark.UNIDENTIFIED: "not identified: other values fit the data as well. Fix some, or use fewer regimes.",
}


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Fit:
    """A fitted model, and how it was reached.

    Attributes:
        model: The best model that was found.
        log_likelihood: Its log-likelihood, summed over a batch, with no penalty.
        history: The log-likelihood, less any penalty, at the start and after each iteration.
        converged: Whether the convergence test passed.
        message: Why the fit stopped.
        exact: Whether the likelihood is exact, and not an approximation.
        restart_log_likelihoods: Where the given start, and then each restart, ended.
        regime_model: After `DoubleEM`, the `PairwiseChain` of its first stage; otherwise `None`.
    """

    model: Any
    log_likelihood: float
    history: np.ndarray
    converged: bool
    message: str
    exact: bool
    restart_log_likelihoods: np.ndarray
    regime_model: Any
    _job: Job
    _outcome: Outcome
    _errors: dict[str, Errors] = dataclasses.field(default_factory=dict)

    @property
    def num_parameters(self) -> int:
        """How many numbers were free."""
        return len(self._job.objective.space.start)

    @property
    def num_observations(self) -> int:
        """How many rows had an observation that counts."""
        return round(float(self._job.objective.num_rows))

    @property
    def aic(self) -> float:
        """Akaike's criterion, `2 num_parameters - 2 log_likelihood`. Lower is better."""
        return 2 * self.num_parameters - 2 * self.log_likelihood

    @property
    def bic(self) -> float:
        """Schwarz's criterion, `log(num_observations) num_parameters - 2 log_likelihood`. Lower is better."""
        return math.log(self.num_observations) * self.num_parameters - 2 * self.log_likelihood

    @property
    def expected_durations(self) -> np.ndarray | None:
        """The mean length of a visit to each regime under the chain, or `None` if its moves change with time."""
        chain = self.model.chain
        return None if any(isinstance(e.value, PerStep) for e in chain._declared()) else chain._expected_durations()

    def standard_errors(self, kind: ErrorKind = "observed") -> dict[str, np.ndarray]:
        """An array like each parameter, under its dotted name, such as `"chain.transition"`.

        An entry that was held, lies on a boundary or is not identified has NaN, and `summary` says which.

        Args:
            kind: `"observed"` inverts the observed information, with any penalty. `"sandwich"` stays valid when the
                noise is not as modelled.
        """
        if not self._outcome.is_maximum:
            raise ValueError("Standard errors need a maximum of the likelihood. Fit fit.model again with Gradient().")
        return {name: values.copy() for name, values in self._errors_of(kind).errors.items()}

    def summary(self, kind: ErrorKind = "observed", level: float = 0.95) -> Summary:
        """The report: estimates with errors of this `kind` and intervals at this `level`, criteria and convergence."""
        if not 0 < level < 1:
            raise ValueError(f"level is {level}. Pass a probability such as 0.95.")
        model, objective, notes = self.model, self._job.objective, list(self._outcome.notes)
        if self._outcome.is_maximum and self.num_parameters <= _MOST_FOR_ERRORS:
            found = self._errors_of(kind)
            source = "the observed information" if kind == "observed" else "the sandwich estimator"
            notes.append(
                f"Errors are from {source}" + ("." if self.converged else ", and unreliable short of a maximum.")
            )
        else:
            marks = errors.marks_of(objective, model)
            found = Errors({name: np.full(mark.shape, np.nan) for name, mark in marks.items()}, marks)
            notes.append(
                "No errors: " + ("call standard_errors." if self._outcome.is_maximum else "this is not a maximum.")
            )
        notes += [text for mark, text in _MEANINGS.items() if any((m == mark).any() for m in found.marks.values())]
        rows = np.asarray(_rows_by_regime(objective, model))
        notes += [f"Regime {k} is all but empty. Use fewer regimes, or restarts=." for k in np.flatnonzero(rows < 0.5)]

        facts = {
            "Log-likelihood": f"{self.log_likelihood:.5f}" + ("" if self.exact else " (approximate)"),
            "AIC, BIC": f"{self.aic:.3f}, {self.bic:.3f}",
            "Data": f"{self.num_observations:,} rows, {self.num_parameters:,} free parameters",
            "Method": f"{self._outcome.name}: {self.message}",
            "Rows by regime": ", ".join(f"{count:.1f}" for count in rows),
        }
        if (durations := self.expected_durations) is not None:
            facts["Expected durations"] = ", ".join(f"{duration:.2f}" for duration in durations)
        if len(self.restart_log_likelihoods) > 1:
            facts["Starts ended at"] = ", ".join(f"{value:.3f}" for value in self.restart_log_likelihoods)
        title = f"{type(model).__name__}, {model.num_regimes} regime{'s' * (model.num_regimes > 1)}"
        return Summary(title, facts, list(lines_of(model, found, level)), level, notes)

    def _errors_of(self, kind: ErrorKind) -> Errors:
        if kind not in self._errors:
            self._errors[kind] = errors.standard_errors(self._job.objective, self._job.constraints, self.model, kind)
        return self._errors[kind]

    def __repr__(self) -> str:
        return f"Fit({type(self.model).__name__}, log_likelihood={self.log_likelihood:.5f}, converged={self.converged})"


@eqx.filter_jit
def _rows_by_regime(objective: Objective, model: Model) -> Any:
    def count(model: Model, series: Any, method: Any) -> Any:
        probs = method._posterior(model._prepared(series.num_steps), series, True).regime_probs
        return (probs * series.present[:, None]).sum(0)

    return objective.over_series(count, model)
