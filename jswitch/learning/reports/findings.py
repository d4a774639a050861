"""What a report needs of the data: worked out on demand for a new fit, and kept as numbers for a saved one."""

import contextlib
import dataclasses
import functools
from collections.abc import Iterator
from typing import NamedTuple, NoReturn

import jax
import numpy as np
from jaxtyping import Float

from jswitch.compiling import broadcasting, precision
from jswitch.inference.verbs.request import Request
from jswitch.learning.freedom.holds import Constraints
from jswitch.learning.objective import Objective
from jswitch.learning.reports.errors import ErrorKind, Errors, marks_of, standard_errors
from jswitch.learning.surface import Surface
from jswitch.models.base import Model
from jswitch.models.memo import Recipe
from jswitch.series.reading import Extent


class KeptFindings(NamedTuple):
    marks: dict[str, np.ndarray]
    rows_by_regime: Float[np.ndarray, " K"]
    found: dict[str, Errors]

    def errors(self, kind: ErrorKind) -> Errors:
        if kind not in self.found:
            raise ValueError(
                f"kind is {kind!r}, but this fit was kept without its data, and has only the errors "
                f"{list(self.found)}. Ask for the others before saving it, or fit its model again."
            )
        return self.found[kind]

    def kept(self, with_errors: bool) -> "KeptFindings":
        return self


@dataclasses.dataclass(frozen=True)
class NoFindings:
    """Those of a fit in a batch that failed."""

    cause: str

    def refuse(self, *_: object) -> NoReturn:
        raise ValueError(f"This fit failed, so it has no report. {self.cause}")

    errors = kept = refuse

    @property
    def marks(self) -> NoReturn:
        self.refuse()

    @property
    def rows_by_regime(self) -> NoReturn:
        self.refuse()


@dataclasses.dataclass(eq=False)
class Findings:
    objective: Objective  # about the start
    constraints: Constraints
    model: Model  # at the objective's precision
    found: dict[str, Errors] = dataclasses.field(default_factory=dict)
    # What a bootstrap needs to fit other data in the same way.
    restarts: int = 0
    recipe: Recipe | None = None

    @functools.cached_property
    def marks(self) -> dict[str, np.ndarray]:
        with self.in_precision():
            return marks_of(self.objective, self.model)

    @functools.cached_property
    def rows_by_regime(self) -> Float[np.ndarray, " K"]:
        with self._about_the_fit() as objective:
            return Surface(objective).evaluate(objective.space.start).rows_by_regime.clip(0)

    def errors(self, kind: ErrorKind) -> Errors:
        if kind not in self.found:
            with self._about_the_fit() as objective:
                self.found[kind] = standard_errors(objective, self.marks, kind)
        return self.found[kind]

    def request(self) -> Request:
        """For a verb on the fitted model and its own data, under `in_precision`."""
        series = self.objective.series
        extent = Extent(len(series.y) if series.batched else None, series.num_steps)
        return Request(self.objective.relevant(self.model), series, extent, self.objective.inference)

    def kept(self, with_errors: bool) -> KeptFindings:
        observed = {"observed": self.errors("observed")} if with_errors else {}
        return KeptFindings(self.marks, self.rows_by_regime, self.found | observed)

    def portable(self, with_errors: bool) -> "Findings | KeptFindings":
        """What can be pickled. NumPy's arrays keep their precision in a process whose JAX has less."""
        if self.objective.penalty is not None or self.objective.series.sharding is not None:
            return self.kept(with_errors)
        objective, model = jax.device_get((self.objective, self.model))
        return Findings(objective, self.constraints, model, self.found, self.restarts)

    def in_precision(self) -> contextlib.AbstractContextManager:
        return precision(self.objective.series.y.dtype == np.float64)

    @contextlib.contextmanager
    def _about_the_fit(self) -> Iterator[Objective]:
        """The fit's own objective and precision, so that its compiled gradient serves again."""
        with self.in_precision(), broadcasting():
            yield self.objective.about(self.model, self.constraints)
