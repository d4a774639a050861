"""Naming the function of a nonlinear model that has made a likelihood NaN."""

import numpy as np
from jaxtyping import Array

from jswitch.functions import is_from_user
from jswitch.inference.filters.base import Filter
from jswitch.inference.filters.nonlinear import Faults, NonlinearFilter
from jswitch.inference.methods.base import Method, Task
from jswitch.inference.methods.collapse import Collapse
from jswitch.limits import UnsupportedError
from jswitch.models.base import Model
from jswitch.series.data import Series


def faults_of_one(model: Model, series: Series, method: Method, _: None) -> tuple[Faults, Array]:
    """Those of each row. A method whose filter cannot name them borrows the default one."""
    method = method if method._serves(Task.LIVE) and not is_from_user(type(method)) else Collapse()

    def work(filter: Filter) -> tuple[Faults, Array]:
        assert isinstance(filter, NonlinearFilter)
        found = filter._steps(filter._timeline(series), keeps=False)
        return found.faults, found.log_likelihood.sum()

    return method._with_filter(model, series, work)


def refuse_faults(model: Model, faults: Faults, first_row: int = 0) -> None:
    """Raise for the first fault, if there is one. Their axes are any of a batch, then the rows and the nodes."""
    flags = np.stack(faults, -2)
    if not flags.any():
        return
    *series, row, function, node = map(int, np.unravel_index(flags.argmax(), flags.shape))
    name = "initial" if (first_row + row, Faults._fields[function]) == (0, "dynamics") else Faults._fields[function]
    what = "NaN or an infinity" + ("" if name == "log_transition" else ", or a covariance or a scale that is not valid")
    place = f"row {first_row + row}{f' of series {series[0]}' if series else ''}"
    if name == "previous":
        raise UnsupportedError(
            f"y has a gap just before {place}, where the model's functions read it as step.previous. Pass the whole "
            "series with method=Particles(key, n), which draws missing rows."
        )
    if model._structure.family is not None:
        raise ValueError(
            f"model has overflowed in regime {node % model.num_regimes} at {place}: its state, or a column's rate, is "
            "not finite. Check that its dynamics are stable and its loadings not huge, or use link='softplus'."
        )
    raise ValueError(
        f"{name} returns {what}, in regime {node % model.num_regimes} at {place}. It must be defined, with its "
        "derivatives, for all states within a few standard deviations of the filter's mean. Check for a root, a "
        "logarithm or a quotient, and keep a positive quantity in the state by its logarithm. If it only overflows, "
        "as exp can at a grid's outer points, pass a method with moments=Unscented()."
    )
