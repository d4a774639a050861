"""What a user asks of a fit beside the model and the data, and the job that follows from it."""

from typing import NamedTuple

import numpy as np
from jaxtyping import PRNGKeyArray

from jswitch.inference.methods.base import Method
from jswitch.inference.verbs.request import Request, check_free_to_move
from jswitch.learning.freedom.holds import Constraints, Hold, first_row_references, hides_state, select, silent_loadings
from jswitch.learning.freedom.parameter_map import default_floor
from jswitch.learning.methods import em
from jswitch.learning.methods.base import FitMethod, Job
from jswitch.learning.methods.gradient import Gradient
from jswitch.learning.methods.progress import Progress
from jswitch.learning.objective import Objective
from jswitch.learning.penalties import Freezer, Penalty, freezer
from jswitch.learning.preparation import objective_of
from jswitch.learning.surface import MOST_FOR_CURVATURE
from jswitch.limits import check_count, check_key, check_total
from jswitch.models.base import Model
from jswitch.models.origin import anchors_of
from jswitch.problems.risks import is_markov
from jswitch.series.scales import redundant_columns

# The gradient through a Kalman filter is dear, so EM's closed forms win from this many free parameters.
_MOST_BESIDE_A_HIDDEN_STATE = 40
_LEFT_BY_AN_APPROXIMATE_STEP = 0.1  # in log-likelihood
_NUMBERS_OF_A_RUN = 10_000  # its history, at the most


class FitOptions(NamedTuple):
    method: FitMethod | None
    constraints: Constraints
    penalty: Penalty | None
    restarts: int
    search: bool | None
    key: PRNGKeyArray | None
    freeze: Freezer

    @classmethod
    def checked(
        cls,
        method: FitMethod | None,
        constraints: Constraints,
        penalty: Penalty | None,
        restarts: int,
        search: bool | None,
        key: PRNGKeyArray | None,
    ) -> "FitOptions":
        if method is not None and not isinstance(method, FitMethod):
            hint = " An inference method goes in inference=." if isinstance(method, Method) else ""
            if isinstance(method, type):
                hint = " Add the parentheses" + (", and pass it as inference=." if issubclass(method, Method) else ".")
            raise TypeError(f"method must be Gradient(), EM() or DoubleEM(), not {method!r}.{hint}")
        restarts, key = check_count("restarts", restarts, 0), None if key is None else check_key(key)
        check_total(f"restarts is {restarts:,}", restarts * _NUMBERS_OF_A_RUN)
        return cls(method, constraints, penalty, restarts, search, key, freezer(penalty))

    def job(
        self,
        start: Model,
        request: Request,
        double: bool,
        progress: Progress,
        rows: int | None = None,
        like: Objective | None = None,
    ) -> Job:
        """`rows` is the length to pad to, if not the usual one. `like` is from the same start on other data."""
        start = start._for_inputs(request.extent.names.inputs, may_widen=False)
        check_free_to_move("inference", request.method, start, request.series)
        constraints = self.constraints
        if constraints.variance_floor is None:
            constraints = constraints._replace(variance_floor=default_floor(request.series.y.dtype))
        references = first_row_references(start, request.series)
        tied = select("tied", constraints.tied, start) if references else {}
        references = {name: np.array(True) if name in tied else mask for name, mask in references.items()}
        held = {Hold.FIRST_ROW: references, Hold.ZERO: silent_loadings(start, request.series)}
        constraints, is_guess = constraints._replace(held=held), start._is_guess
        is_hidden = hides_state(start, request.series)
        anchors = anchors_of(start, request.series) if is_hidden and not constraints.fixed else {}
        constraints = constraints._replace(fixed=anchors or constraints.fixed)
        objective = objective_of(start, request, constraints, self.freeze, double, rows, like)
        search, recipe = is_guess if self.search is None else self.search, start._origin.recipe if is_guess else None
        job = Job(objective, constraints, self.restarts, search, self.key, progress, is_guess, recipe, anchors)
        was_searched = self.search is None and is_hidden and start._fit_hints.guess_is_searched
        return job._replace(was_searched=was_searched)


def default_fit_method(objective: Objective) -> FitMethod:
    series, model, size = objective.series, objective.relevant(objective.space._model), len(objective.space.start)
    is_exact = is_markov(model, series) or model._structure.num_labels == 1 or series.all_labelled
    is_hard = size > (MOST_FOR_CURVATURE if is_markov(model, series) else _MOST_BESIDE_A_HIDDEN_STATE)
    is_redundant = _has_redundant_column(objective)
    if not ((is_hard or is_redundant) and em.has_closed_form(objective)):
        return Gradient()
    if is_exact:
        return em.EM()
    # An approximate E-step ends short of the maximum, so its last digits are worth nothing.
    if is_redundant or em.is_dear_to_finish(objective):
        return em.EM(tolerance=_LEFT_BY_AN_APPROXIMATE_STEP / float(objective.num_rows))
    return Gradient()


def _has_redundant_column(objective: Objective) -> bool:
    """It makes a narrow valley, which a regression crosses in one step."""
    series = objective.series
    if series.y.shape[-1] == 1 or series.sharding is not None or not objective.space._model._structure.linear:
        return False
    return bool(redundant_columns(np.asarray(series.y)[np.asarray(series.real_rows)], centre=True))
