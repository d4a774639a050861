"""A separate fit for each of many series."""

import contextlib
import functools
from collections.abc import Hashable, Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, Any, Unpack, overload

import jax
import numpy as np
from jaxtyping import PRNGKeyArray

from jswitch.alerts import warn
from jswitch.evaluation.panel import read_panel
from jswitch.evaluation.together import Case, Fitter
from jswitch.inference.methods.base import Method
from jswitch.inference.verbs.request import check_model, prepare
from jswitch.learning.freedom.holds import Constraints, Selection
from jswitch.learning.methods.base import FitMethod
from jswitch.learning.methods.progress import Progress
from jswitch.learning.options import FitOptions
from jswitch.learning.penalties import Penalty
from jswitch.learning.reports.entries import values_by_entry
from jswitch.learning.reports.fit import Fit
from jswitch.learning.stack import alike
from jswitch.models.base import Model
from jswitch.models.origin import NO_ORIGIN, recipe_of
from jswitch.recursions.scans import take
from jswitch.series.arrays import Table, is_traced
from jswitch.series.frames import import_pandas
from jswitch.series.keywords import Data, takes_data
from jswitch.series.names import LASTING, Names

if TYPE_CHECKING:
    import pandas


class Fits(Sequence[Fit]):
    """The `Fit` of each series, in order. Index it by position, or by a series' name if that is no whole number.

    `by_name` takes every name, such as an id.

    A fit that failed has NaN for its `log_likelihood`, the cause in its `message`, and the start for its `model`.

    Attributes:
        names: The keys or the columns that the series came under, or else their numbers.
    """

    names: list[Hashable]

    def __init__(self, fits: Sequence[Fit], names: Sequence[Hashable]) -> None:
        self._fits, self.names = list(fits), list(names)
        self._has_own_names = self.names != list(range(len(self.names)))

    def __iter__(self) -> Iterator[Fit]:
        return iter(self._fits)

    def __reversed__(self) -> Iterator[Fit]:
        return reversed(self._fits)

    def __len__(self) -> int:
        return len(self._fits)

    @overload
    def __getitem__(self, index: int | str) -> Fit: ...

    @overload
    def __getitem__(self, index: slice) -> "Fits": ...

    def __getitem__(self, index: slice | Hashable) -> "Fit | Fits":
        if isinstance(index, slice):
            part = Fits(self._fits[index], self.names[index])
            part._has_own_names = self._has_own_names
            return part
        if isinstance(index, int | np.integer):
            return self._at(int(index))
        if index not in self.names:
            raise KeyError(f"No series is named {index!r}. Choose from names, or give a position.")
        return self._fits[self.names.index(index)]

    def _at(self, position: int) -> Fit:
        is_a_name = self._has_own_names and position in self.names
        if not -len(self) <= position < len(self):
            hint = f" For the series of that name, use by_name[{position}]." * is_a_name
            raise IndexError(f"A whole number is a position, and {position} is outside these {len(self)} fits.{hint}")
        if is_a_name and self.names[position] != position:
            warn(
                f"A whole number is a position, so [{position}] is the fit of the series {self.names[position]!r}. For "
                f"the series named {position}, use by_name[{position}]."
            )
        return self._fits[position]

    @property
    def by_name(self) -> dict[Hashable, Fit]:
        """Each fit under its series' name, whole numbers included."""
        return dict(zip(self.names, self._fits, strict=True))

    @property
    def models(self) -> Any:
        """The fitted models as one batch, which a verb pairs with a batch of series."""
        return stacked([fit.model for fit in self])

    def to_frame(self) -> "pandas.DataFrame":
        """A row for each series: its log-likelihood, criteria, convergence and parameters."""
        facts = "log_likelihood", "aic", "bic", "converged"
        rows = [
            {name: getattr(fit, name) for name in facts}
            | ({} if np.isnan(fit.log_likelihood) else values_by_entry(fit.model))
            for fit in self
        ]
        pandas = import_pandas()
        return pandas.DataFrame(rows, pandas.Index(self.names, name="series", tupleize_cols=False))

    def __repr__(self) -> str:
        return f"Fits({len(self):,} series, {sum(fit.converged for fit in self):,} converged)"


@takes_data
def fit_each(
    start: Model | Sequence[Model],
    series: Table | Mapping[Hashable, Table],
    *,
    method: FitMethod | None = None,
    inference: Method | None = None,
    burn_in: int = 0,
    fixed: Selection = (),
    tied: Selection = (),
    stable: bool = False,
    penalty: Penalty | None = None,
    variance_floor: float | None = None,
    restarts: int = 0,
    search: bool | None = None,
    key: PRNGKeyArray | None = None,
    progress: bool = True,
    **data: Unpack[Data],
) -> Fits:
    """Fit a separate model to each series, as a batch. The other arguments are as in `fit`.

    A series that cannot be fitted ends only its own fit, with a warning. A data argument such as `inputs` has an entry
    for each series, or else serves them all.

    Args:
        start: One model for all the series, or a list or a batch with one for each. A single one from `from_data` is
            made again from each series, but for what is `fixed`.
        series: A list or a dict of series of any lengths, a `groupby`, a long table with `groups`, an array
            `(B, T, q)`, or for one column an array `(B, T)` or a frame with a column for each series. A sharded array
            is fitted on its own devices.
        method: L-BFGS, the default, takes many series at a time. Other methods, and the models for which `fit` picks
            EM, take the series in turn.
        search: As in `fit`. With many series, `False` is several times quicker, and may miss the best maximum.

    Example:
        >>> y = js.datasets.hamilton_gnp().values
        >>> fits = js.fit_each(js.SwitchingAutoregression.from_data(y, 1), {"early": y[:70], "late": y[70:]})
        >>> round(float(fits["late"].model.intercept[0, 0]), 2)
        0.6
    """
    # JAX sorts a dict's keys, and the names of series need not be comparable.
    parts = [list(part.values()) if isinstance(part, Mapping) else part for part in (series, *data.values())]
    if is_traced((start, parts)):
        raise TypeError("fit_each cannot run under jit, vmap or grad. It makes its own batch.")
    options = FitOptions.checked(
        method, Constraints(fixed, tied, stable, variance_floor), penalty, restarts, search, key
    )
    starts = _read_starts(start)
    panel = read_panel(series, data, starts[0].observation_dim)
    count = len(panel.series)
    recipe = None
    if not isinstance(start, Model) or start.batch_shape:
        if len(starts) != count:
            raise ValueError(f"start has {len(starts)} models, but there are {count} series. Give one, or one each.")
    else:
        starts, recipe = starts * count, recipe_of(start)
    read = functools.partial(prepare, method=inference, of_y_alone=True, burn_in=burn_in)
    cases = [
        Case(model, functools.partial(read, model, y, **own), len(y), recipe)  # type: ignore[arg-type]
        for model, y, own in zip(starts, panel.series, panel.data, strict=True)
    ]
    with contextlib.closing(Progress(progress, count)) as bar:
        fitter = Fitter(options, bar, panel.sharding)
        fits = list(fitter.fit(cases))
    fitter.warn([f"series {name!r}" for name in panel.names])
    return Fits(fits, panel.names)


def stacked(models: Sequence[Model]) -> Model:
    if len(alike(models)) > 1:
        raise ValueError("The models differ in class or in shape, so they make no batch. Take each fit's own model.")
    batch = jax.tree.map(lambda *leaves: jax.device_put(np.array(leaves)), *models)
    # A batch has one set of names, by which every model in it would read the same column of a frame.
    each = {part: {getattr(model._names, part) for model in models} for part in LASTING}
    return batch._named(Names(**{part: labels.pop() for part, labels in each.items() if len(labels) == 1}))


def _read_starts(start: Model | Sequence[Model]) -> list[Model]:
    starts = list(start) if isinstance(start, list | tuple) and start else [start]
    for model in starts:
        check_model(model)
    if isinstance(start, Model) and start.batch_shape:
        # A batch has the mark of its first model alone.
        on_host = jax.device_get(start)._setting(_origin=NO_ORIGIN)
        return [take(on_host, number) for number in range(start.batch_shape[0])]
    return starts  # type: ignore[return-value]
