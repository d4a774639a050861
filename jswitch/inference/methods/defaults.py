"""The method that a verb takes if it is given none."""

from jswitch.inference.methods.base import Method
from jswitch.inference.methods.collapse import Collapse, ExpectationPropagation
from jswitch.inference.methods.exact import Exact
from jswitch.models.base import Model
from jswitch.problems.plan import Plan
from jswitch.problems.risks import is_markov
from jswitch.series.data import Series

_EXACT, _COLLAPSE, _PROPAGATION = Exact(), Collapse(), ExpectationPropagation()


class _ExactButForGaps(Exact):
    """`Exact()`, which across gaps smooths by expectation propagation. For traced data, only the run can choose."""

    @property
    def _plan(self) -> Plan:
        return super()._plan._replace(sweeps=_PROPAGATION.sweeps)

    @property
    def _name(self) -> str:
        return Exact.__name__


_EXACT_BUT_FOR_GAPS = _ExactButForGaps()


def default_method(model: Model, series: Series, looks_back: bool = False) -> Method:
    """`looks_back` is for a verb that asks about earlier rows given later ones."""
    structure = model._structure
    is_labelled = series.all_labelled or (series.regimes_known and structure.num_labels == model.num_regimes)
    may_gain = looks_back and structure.linear and structure.num_labels > 1 and not is_labelled
    may_have_gaps = series.gaps is not False
    if structure.nonlinear or (structure.has_gates and series.states is None):
        return _PROPAGATION if looks_back else _COLLAPSE
    if structure.linear and not is_markov(model, series):
        return _PROPAGATION if may_gain and (may_have_gaps or not structure.is_memoryless) else _COLLAPSE
    reads_gaps = may_have_gaps and (structure.reads_observations or not structure.markov)
    return _EXACT_BUT_FOR_GAPS if may_gain and reads_gaps else _EXACT
