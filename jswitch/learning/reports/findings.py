"""What a report needs of the data: worked out on demand for a new fit, and kept as numbers for a saved one."""

import contextlib
import dataclasses
import functools
from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple, NoReturn

import jax
import numpy as np
from jaxtyping import Float

from jswitch.compiling import precision
from jswitch.inference.verbs.request import Request
from jswitch.learning.freedom.holds import Constraints
from jswitch.learning.methods.base import Job
from jswitch.learning.methods.convergence import Result, Run, Stopping
from jswitch.learning.methods.gradient import lbfgs_runner
from jswitch.learning.methods.progress import Progress
from jswitch.learning.objective import Objective
from jswitch.learning.reports.errors import ErrorKind, Errors, marks_of, standard_errors
from jswitch.learning.reports.maxima import Maximum, list_maxima
from jswitch.learning.surface import Surface
from jswitch.models.base import Model
from jswitch.models.origin import Recipe
from jswitch.series.times import Clock

if TYPE_CHECKING:
    import pandas


# A point whose log-likelihood has no slope above this, in `ParameterMap`'s numbers, is at its maximum.
_LEVEL = 1e-4
# A fit that can still gain more than this was not near a maximum, so its errors are taken where it ended.
_MOST_TO_POLISH = 0.5
_ITERATIONS_TO_POLISH = 200
# The work of a pass times the number of parameters, beyond which standard errors take minutes.
_MOST_WORK_UNASKED = 2**26


class Attempts(NamedTuple):
    """The runs of a fit that reached a maximum, with the job in whose numbers they are."""

    job: Job
    runs: Sequence[Result]
    height: float  # the fit's own log-likelihood before rounding, less any penalty


class KeptFindings(NamedTuple):
    marks: dict[str, np.ndarray]
    rows_by_regime: Float[np.ndarray, " K"]
    found: dict[str, Errors]
    ties: dict[str, np.ndarray]
    found_maxima: tuple[Maximum, ...]  # empty in a file that 0.2.0 wrote

    @property
    def errors_are_dear(self) -> bool:
        return "observed" not in self.found

    def maxima(self, fitted: Maximum) -> tuple[Maximum, ...]:
        return self.found_maxima or (fitted,)

    def errors(self, kind: ErrorKind) -> Errors:
        if kind not in self.found:
            raise ValueError(
                f"kind is {kind!r}, but this fit was kept without its data, and has only the errors "
                f"{list(self.found)}. Ask for the others before saving it, or fit its model again."
            )
        return self.found[kind]

    def kept(self, with_errors: bool, fitted: Maximum) -> "KeptFindings":
        return self


@dataclasses.dataclass(frozen=True)
class NoFindings:
    """What stands for the findings of a fit in a batch that failed."""

    cause: str

    def refuse(self, *_: object) -> NoReturn:
        raise ValueError(f"This fit failed, so it has no report. {self.cause}")

    errors = kept = maxima = refuse

    @property
    def marks(self) -> NoReturn:
        self.refuse()

    rows_by_regime = ties = errors_are_dear = marks


@dataclasses.dataclass(eq=False)
class Findings:
    objective: Objective  # about the start
    constraints: Constraints
    model: Model  # at the objective's precision
    converged: bool
    rows_by_regime: Float[np.ndarray, " K"]
    flaw: str
    ties: dict[str, np.ndarray]  # by parameter, a mask with no regime axes of the entries that all regimes share
    attempts: Attempts
    # What a bootstrap needs to fit other data in the same way.
    restarts: int = 0
    recipe: Recipe | None = None
    index: "pandas.Index | None" = None  # of the data, which held-out rows should follow
    clock: Clock | None = None  # likewise
    found: dict[str, Errors] = dataclasses.field(default_factory=dict)
    found_maxima: tuple[Maximum, ...] = ()

    @functools.cached_property
    def marks(self) -> dict[str, np.ndarray]:
        with self.in_precision():
            return marks_of(self.objective, self.model)

    @property
    def errors_are_dear(self) -> bool:
        """Whether a summary or a file should leave them out until they have been asked for."""
        structure, size = self.model._resolved._structure, len(self.objective.space.start)
        is_slow = self.objective.work * size > _MOST_WORK_UNASKED and not self.found
        return is_slow and (structure.family is not None or structure.has_gates)

    def errors(self, kind: ErrorKind) -> Errors:
        if kind not in self.found:
            with self.in_precision():
                model = self._at_the_maximum()
                objective = self.objective.about(model, self.constraints)
                self.found[kind] = standard_errors(objective, marks_of(self.objective, model), kind)
        return self.found[kind]

    def maxima(self, fitted: Maximum) -> tuple[Maximum, ...]:
        if not self.found_maxima:
            with self.in_precision():
                self.found_maxima = list_maxima(*self.attempts, dataclasses.replace(fitted, flaw=self.flaw))
        return self.found_maxima

    def request(self) -> Request:
        """A verb's request for the fitted model and its own data. Run it under `in_precision`."""
        return self.objective.request(self.model)

    def kept(self, with_errors: bool, fitted: Maximum) -> KeptFindings:
        observed = {"observed": self.errors("observed")} if with_errors else {}
        return KeptFindings(self.marks, self.rows_by_regime, self.found | observed, self.ties, self.maxima(fitted))

    def portable(self, with_errors: bool, fitted: Maximum) -> "Findings | KeptFindings":
        """What can be pickled. NumPy's arrays keep their precision in a process whose JAX has less."""
        if self.objective.penalty is not None or self.objective.series.sharding is not None:
            return self.kept(with_errors, fitted)
        objective, model = jax.device_get((self.objective, self.model))
        job = self.attempts.job
        searched = objective if job.objective is self.objective else jax.device_get(job.objective)
        attempts = self.attempts._replace(job=job._replace(objective=searched, given_key=None, recipe=None))
        return dataclasses.replace(self, objective=objective, model=model, attempts=attempts, recipe=None)

    def in_precision(self) -> contextlib.AbstractContextManager:
        return precision(self.objective.series.y.dtype == np.float64)

    def _at_the_maximum(self) -> Model:
        """The top that the fit stopped just short of, so that errors do not depend on how near its method came."""
        objective = self.objective.about(self.model, self.constraints)
        surface, start = Surface(objective), np.asarray(objective.space.start)
        point = surface(start)
        if not self.converged or surface.num_rows * abs(point.gradient).max() < _LEVEL:
            return self.model
        run = lbfgs_runner(Stopping(_ITERATIONS_TO_POLISH + 4 * len(start)), Progress(False))
        (top,) = run([Run(objective, start)])
        is_near = surface.num_rows * (point.loss - top.loss) < _MOST_TO_POLISH
        return objective.space._model_of(top.vector) if is_near else self.model
