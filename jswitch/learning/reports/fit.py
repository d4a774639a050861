"""What `fit` returns."""

import dataclasses
import math
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from jaxtyping import PyTree

from jswitch.habits import OF_A_FIT, missing_attribute
from jswitch.inference.methods.base import Task
from jswitch.inference.verbs.quantiles import residuals_of
from jswitch.learning.reports import estimates
from jswitch.learning.reports.diagnostics import MEANING, residual_tests
from jswitch.learning.reports.entries import lines_of
from jswitch.learning.reports.errors import NEVER_FREE, ErrorKind, Errors, Mark
from jswitch.learning.reports.estimates import Estimate
from jswitch.learning.reports.findings import Findings, KeptFindings, NoFindings
from jswitch.learning.reports.maxima import Maximum
from jswitch.learning.reports.summary import Summary
from jswitch.models.base import Model
from jswitch.series.frames import known_names

if TYPE_CHECKING:
    import pandas

# With more parameters than this, a summary leaves out the errors, which `standard_errors` still gives.
_MOST_FOR_ERRORS = 500

_MEANINGS = {
    Mark.HELD: "held: the law of row 0 is learned only from a batch of many series.",
    Mark.RARE: "rare pair: too few rows make this move, so it has the values of the commonest move into its regime.",
    Mark.NOT_LEARNED: "not learned: y alone says nothing about the state's parameters.",
    Mark.BOUNDARY: "boundary: at the edge of what is allowed. The other errors take these entries as known.",
    Mark.UNIDENTIFIED: "not identified: other values fit the data as well. Fix some, or use fewer regimes.",
}


class _ByName(dict[str, np.ndarray]):
    """It also takes the end of a dotted name, as `fixed` does."""

    def __missing__(self, end: str) -> np.ndarray:
        if len(names := [name for name in self if name.endswith(f".{end}")]) != 1:
            raise KeyError(f"{end!r} is not the name of one parameter. Choose from {names or list(self)}.")
        return self[names[0]]


class Account(NamedTuple):
    """The plain facts of a fit that have no public attribute."""

    method: str
    notes: tuple[str, ...]
    num_parameters: int
    num_observations: int
    is_maximum: bool  # of the likelihood
    is_likelihood: bool  # whether that is what the method climbed
    state_error: str
    penalty: float | None = None  # its value at the fit, if there is one


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Fit:
    """A fitted model, and how it was reached.

    Attributes:
        model: The best model that was found.
        log_likelihood: Its log-likelihood, summed over a batch, with no penalty.
        history: The log-likelihood or other objective, less any penalty, at the start and after each iteration.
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
    regime_model: Model | None
    _account: Account
    _findings: Findings | KeptFindings | NoFindings

    @property
    def num_parameters(self) -> int:
        """How many numbers were free."""
        return self._account.num_parameters

    @property
    def num_observations(self) -> int:
        """How many rows had an observation that counts."""
        return self._account.num_observations

    @property
    def aic(self) -> float:
        """Akaike's criterion, `2 num_parameters - 2 log_likelihood`. Lower is better."""
        return self._criterion(2)

    @property
    def bic(self) -> float:
        """Schwarz's criterion, `log(num_observations) num_parameters - 2 log_likelihood`. Lower is better."""
        return self._criterion(math.log(self.num_observations or 1))

    @property
    def expected_durations(self) -> np.ndarray | None:
        """The mean length of a visit to each regime, or `None` if the moves change with time, inputs or the data.

        It counts rows, or for a `ContinuousTimeChain` units of time.
        """
        chain = self.model.chain
        if self.model._structure.moves_read_past or chain._varies_with_time:
            return None
        return chain._expected_durations()

    @property
    def maxima(self) -> tuple[Maximum, ...]:
        """The maxima that the search and any restarts found: the fit's own, and then up to 19 others from the highest.

        One that is nearly as high as the first, with other regimes, means that the data does not settle those.
        """
        return self._findings.maxima(self._as_maximum())

    def standard_errors(self, kind: ErrorKind = "observed") -> dict[str, np.ndarray]:
        """An array like each parameter, under its dotted name, such as `"chain.transition"`, or its last part.

        An entry that was held, lies on a boundary or is not identified has NaN, and `summary` says which.

        Args:
            kind: `"observed"` inverts the observed information, with any penalty. `"sandwich"` stays valid when the
                noise is not as modelled.
        """
        return _ByName({name: values.copy() for name, values in self._errors(kind).errors.items()})

    def covariance(self, kind: ErrorKind = "observed") -> "pandas.DataFrame":
        """The covariance of the entries that were free, under their names in `summary().to_frame()`. It needs pandas.

        An entry with no standard error has NaN. Probabilities that sum to 1 are all there, which makes it singular.
        """
        return estimates.covariance(self.model, self._errors(kind))

    def estimate(self, function: Callable[[Any], PyTree], kind: ErrorKind = "observed") -> Estimate:
        """Any smooth function of the fitted model, with its standard error by the delta method.

        `function(model)` returns a number, an array or a pytree of them, by NumPy or JAX. Entries that were held, or
        that lie on a boundary, count as known.

        Example:
            >>> y = js.datasets.hamilton_gnp().values
            >>> fit = js.fit(js.SwitchingAutoregression.from_data(y, 1), y)
            >>> deviation = fit.estimate(lambda model: model.noise_cov[0, 0, 0] ** 0.5)
            >>> round(float(deviation.estimate), 2), round(float(deviation.standard_error), 3)
            (1.07, 0.065)
        """
        return estimates.estimate(function, self.model, self._errors(kind))

    def summary(self, kind: ErrorKind = "observed", level: float = 0.95, *, diagnostics: bool = False) -> Summary:
        """The report: estimates with errors of this `kind` and intervals at this `level`, criteria and convergence.

        With `diagnostics`, it also tests the pseudo-residuals for normality and autocorrelation.
        """
        if not 0 < level < 1:
            raise ValueError(f"level is {level}. Pass a probability such as 0.95.")
        model, notes = self.model, list(self._account.notes)
        if self._has_errors:
            found = self._findings.errors(kind)
            source = "the observed information" if kind == "observed" else "the sandwich estimator"
            source += "" if self._account.penalty is None else " of the penalised likelihood"
            notes.append(
                f"Errors are from {source}" + ("." if self.converged else ", and unreliable short of a maximum.")
            )
        else:
            found = Errors.unknown(self._findings.marks)
            reason = "they take long, so call standard_errors" if self._account.is_maximum else "this is not a maximum"
            notes.append(f"No errors: {reason}.")
        lines = list(lines_of(model, found, self._findings.ties, level))
        if hidden := dict.fromkeys(
            f"{line.parameter.partition('[')[0]} ({line.mark})" for line in lines if line.mark in NEVER_FREE
        ):
            notes.append(f"Entries that were never free are only in to_frame(). They are in {', '.join(hidden)}.")
        notes += [text for mark, text in _MEANINGS.items() if any((m == mark).any() for m in found.marks.values())]
        rows = self._findings.rows_by_regime
        if self._findings.ties:
            notes.append("tied: all regimes share this entry, which is printed for the first. to_frame() has each.")
        if (penalty := self._account.penalty) is not None:
            notes.append("The fit is penalised. The log-likelihood, AIC and BIC leave the penalty out.")

        facts = {
            "Log-likelihood": f"{self.log_likelihood:.5f}" + ("" if self.exact else " (approximate)"),
            "Penalty": "" if penalty is None else f"{penalty:.5f}",
            "AIC, BIC": f"{self.aic:.3f}, {self.bic:.3f}" if self._account.is_likelihood else "",
            "Data": f"{self.num_observations:,} rows, {self.num_parameters:,} free parameters",
            "Method": f"{self._account.method}: {self.message}",
            "Rows by regime": ", ".join(f"{count:.1f}" for count in _in_tenths(rows)),
            "State's mean squared error": self._account.state_error,
        }
        if (durations := self.expected_durations) is not None:
            facts["Expected durations"] = ", ".join(f"{duration:.2f}" for duration in durations)
        if len(self.restart_log_likelihoods) > 1:
            facts["Starts ended at"] = ", ".join(f"{value:.3f}" for value in self.restart_log_likelihoods)
        if diagnostics:
            facts |= self._diagnostics()
            notes.append(MEANING)
        title = f"{type(model).__name__}, {model.num_regimes} regime{'s' * (model.num_regimes > 1)}"
        tail = 50 * (1 - level)
        headers = {
            "estimate": "estimate",
            "standard_error": "std. error",
            "lower": f"[{tail:g}%",
            "upper": f"{100 - tail:g}%]",
        }
        facts = {name: text for name, text in facts.items() if text}
        return Summary(title, facts, headers, lines, notes)

    def _as_maximum(self) -> Maximum:
        return Maximum(self.model, self.log_likelihood, self._findings.rows_by_regime, 1, "")

    def _with_data(self, name: str) -> Findings:
        if isinstance(self._findings, NoFindings):
            raise ValueError(f"{name} {self.message}")
        if isinstance(self._findings, KeptFindings):
            raise ValueError(f"{name} was saved without its data, which this needs. Call fit(fit.model, y) again.")
        return self._findings

    def _diagnostics(self) -> dict[str, str]:
        findings = self._with_data("This fit")
        request = findings.request()
        request.method._require(Task.PREDICT)
        with findings.in_precision():
            residuals = np.asarray(residuals_of(request, None)[0])[..., request.series.burn_in :, :]
        lines = residual_tests(residuals, known_names(self.model._names.y, residuals.shape[-1]))
        return {line.label: "{:.2f}, p = {:.3f}".format(*line.numbers) for line in lines}

    def _errors(self, kind: ErrorKind) -> Errors:
        if not self._account.is_maximum:
            raise ValueError("Standard errors need a maximum of the likelihood. Fit fit.model again with Gradient().")
        return self._findings.errors(kind)

    @property
    def _has_errors(self) -> bool:
        is_small = self.num_parameters <= _MOST_FOR_ERRORS and not self._findings.errors_are_dear
        return self._account.is_maximum and is_small

    def _criterion(self, price: float) -> float:
        if not self._account.is_likelihood:
            raise ValueError(
                "AIC and BIC need a fit of the likelihood, and this objective is none. Compare on held-out rows."
            )
        return price * self.num_parameters - 2 * self.log_likelihood

    def __getstate__(self) -> dict[str, object]:
        findings = self._findings
        if not isinstance(findings, Findings):
            return vars(self)
        return vars(self) | {"_findings": findings.portable(self._has_errors, self._as_maximum())}

    if not TYPE_CHECKING:  # a type checker would take any attribute

        def __getattr__(self, name: str) -> object:
            return missing_attribute(self, name, OF_A_FIT)

    def __repr__(self) -> str:
        facts = f"log_likelihood={self.log_likelihood:.5f}, converged={self.converged}"
        return f"Fit({type(self.model).__name__}, {facts}{'' if self._account.penalty is None else ', penalised'})"


def _in_tenths(rows: np.ndarray) -> np.ndarray:
    """Rounded so that they still add up."""
    return np.diff(np.cumsum(rows).round(1), prepend=0)
