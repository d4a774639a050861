"""The parts that a model is made of. Each is a few functions of one `Row`, which return tables.

A *table* has one leading axis for the regime that is left and one for the regime that is entered, each of size one
where the regimes share the value. At row 0 it has only the second. `Model.table` gives a parameter in that form.
"""

import dataclasses
from collections.abc import Callable
from typing import ClassVar, Literal, NamedTuple, TypeVar

import numpy as np
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray, PyTree

from jswitch.models.families import Family
from jswitch.models.observing import ObservationLaw
from jswitch.recursions.gaussian import Affine, Gaussian
from jswitch.recursions.information import WhiteStep
from jswitch.recursions.kalman import LinearStep
from jswitch.recursions.moments import StateStep
from jswitch.recursions.tails import Tails
from jswitch.series.timeline import Row

# Takes a tree of tables to their entries for one move between regimes.
Pick = Callable[[PyTree], PyTree]
# One row's randomness, from a key and the data's type.
Noise = Callable[[PRNGKeyArray, np.dtype], PyTree]


@dataclasses.dataclass(frozen=True)
class Dependence:
    """How far back a model's functions read. The defaults suit a model that reads at most the row before.

    Args:
        y_lags: How many past observations `row.past_y` holds.
        x_lags: How many past states `row.past_x` holds.
        regime_lags: How many past regimes a table has an axis for.
        conditioned_rows: How many first rows have no law, and add nothing to the likelihood.
        history_rows: How many first rows a simulation takes from its caller, if more than those.
        num_labels: The size of a table's regime axes, if the declared parameters do not show it.
        reads_observations: Whether a row depends on earlier observations. By default the density is traced to see.
        reads_elapsed: Whether a part reads `row.elapsed`, the time since the row before.
    """

    y_lags: int = 1
    x_lags: int = 1
    regime_lags: int = 1
    conditioned_rows: int = 0
    history_rows: int = 0
    num_labels: int | None = None
    reads_observations: bool | None = None
    reads_elapsed: bool = False
    # Whether `row.past_y` has row 0, and not zeros, for the rows before the series.
    _repeats_first_row: bool = dataclasses.field(default=False, kw_only=True, repr=False)


@dataclasses.dataclass(frozen=True)
class Part:
    _title: ClassVar[str]  # what a refusal calls it


@dataclasses.dataclass(frozen=True)
class Density(Part):
    """The density of a row given the regimes and the rows before. It gives exact inference, fits and NumPyro.

    Args:
        log_density: From a `Row` to a table of `log p(y[t] | regimes, past)`.
        initial_log_density: The same for row 0. By default `log_density`, which must then ignore the past.
        takes_gaps: Whether these take NaN in y, and give a missing value the density one. Otherwise a row must be
            whole or all missing, and a missing one is skipped where no other depends on it.
        needs_float64: Whether the density is a small difference of large terms, which float32 would lose.
        discrete_columns: The columns of y that have probabilities, and not densities.
    """

    _title = "density for y given the regimes"
    log_density: Callable[[Row], Array]
    initial_log_density: Callable[[Row], Array] | None = None
    _: dataclasses.KW_ONLY
    takes_gaps: bool = False
    needs_float64: bool = False
    discrete_columns: tuple[int, ...] = ()

    def _of_row(self, row: Row, first: bool) -> Array:
        if not first:
            return self.log_density(row)
        if self.initial_log_density is not None:
            return self.initial_log_density(row)
        table = self.log_density(row)
        return table[(0,) * (table.ndim - 1)]

    @property
    def _serves_row_0(self) -> bool:
        """Whether `log_density` is also that of row 0. It then ignores the past."""
        return self.initial_log_density is None

    def _of_many_rows(self) -> Callable[[Row], Array] | None:
        """`log_density` for a block of rows, if there is a quicker way than one at a time."""
        return None

    def _with_recorded_state(self, row: Row, first: bool) -> Array | None:
        """The density of x[t] and y[t] together, if it does not follow from the `StateLaw`."""
        return None


@dataclasses.dataclass(frozen=True)
class Sampler(Part):
    """A way to draw a row given the regimes and the rows before. It gives simulation, and `Particles` for missing rows.

    Args:
        draw: From a random key and a `Row` to a table of draws of y, each `(q,)`. A cell that `row.y` has is kept.
        initial_draw: The same for row 0. By default `draw`, which must then ignore the past.
        noise: `noise(key, dtype)` gives what `draw` gets in place of the key. It runs before the loop over time, which
            is much quicker than making random numbers inside it.
    """

    _title = "sampler"
    draw: Callable[[PyTree, Row], Array]
    initial_draw: Callable[[PyTree, Row], Array] | None = None
    noise: Noise | None = None

    def _picked(self, noise: PyTree, pick: Pick, row: Row, first: bool) -> tuple[Array | None, Array]:
        """x[t], or `None` if that follows from the `StateLaw`; and y[t]."""
        if not first:
            return None, pick(self.draw(noise, row))
        table = (self.initial_draw or self.draw)(noise, row)
        return None, pick(table[(0,) * (table.ndim - 2)])


@dataclasses.dataclass(frozen=True)
class JointSampler(Part):
    """A sampler that picks one move's parameters first, and then draws the state and the observation together."""

    _title = Sampler._title
    _picked: Callable[[PyTree, Pick, Row, bool], tuple[Array | None, Array]]
    noise: Noise | None = None


@dataclasses.dataclass(frozen=True)
class ObservationMoments(Part):
    """The mean and covariance of a row given the regimes and the rows before. It gives `predict`.

    If no row depends on another, it also gives `forecast` and `impute`.

    Args:
        law: From a `Row` to a `Gaussian` of tables. The law itself need not be Gaussian.
        given_seen: The same given the cells of `row.y` that are not NaN. By default cells are independent.
        angles: The columns of y that are in radians, whose means are circular.
        exact_across_gaps: For a density that reads the past and takes gaps: whether these moments stay exact after
            missing rows, so that they give forecasts.
    """

    _title = "mean and covariance for y"
    law: Callable[[Row], Gaussian]
    _: dataclasses.KW_ONLY
    given_seen: Callable[[Row], Gaussian] | None = None
    angles: tuple[int, ...] = ()
    exact_across_gaps: "bool | Missing" = False


@dataclasses.dataclass(frozen=True)
class DistributionFunction(Part):
    """Each column's distribution function given the regimes and the rows before. It gives residuals and quantiles.

    Args:
        tails: From a `Row` and `(q,)` values, which may be any numbers, to the `Tails` there, as tables.
    """

    _title = "distribution function for y"
    tails: Callable[[Row, Float[Array, " q"]], Tails]


@dataclasses.dataclass(frozen=True)
class StateLaw(Part):
    """The law of the state once y is seen, for a model whose y ignores the past state. Inference then stays exact.

    Args:
        initial: From row 0 to the `Gaussian` of x[0] given y[0], as tables.
        step: From a later `Row` to the `Affine` step from x[t-1] to x[t] given y[t], as tables.
    """

    _title = "law for its state given y"
    initial: Callable[[Row], Gaussian]
    step: Callable[[Row], StateStep]


@dataclasses.dataclass(frozen=True)
class LinearForm(Part):
    """The model as a linear-Gaussian step of z, which is x[t] and then y[t]. It gives every verb, with any gaps.

    The `Density` and the `Sampler` follow from it. With a state and no `StateLaw`, inference is `Collapse()`.

    Args:
        initial: Returns the `LinearStep` that gives z[0], whose `dynamics` has no columns.
        step: Returns the `LinearStep` from z[t-1] to z[t].
    """

    _title = "linear-Gaussian form"
    initial: Callable[[], LinearStep]
    step: Callable[[], LinearStep]
    _: dataclasses.KW_ONLY
    # The same step where y has a noise of its own given x[t]. Its `log_peak` is `-inf` if that noise is singular.
    _whitened: Callable[[Row], WhiteStep] | None = None
    # Whether x[t] follows from its own regime and the observations alone, so that merging loses nothing: for all
    # values, for none, or for those that a function accepts.
    _forgets_state: Callable[[], Bool[Array, ""]] | bool = False
    _serves_row_0: bool = False  # whether `step` ignores the past, and has the law of `initial`


class Observing(NamedTuple):
    """What holds for the law of y given the state, whatever the values."""

    is_gaussian: bool = False  # with a covariance that does not read the state
    is_smooth: bool = True  # whether its density has no kink
    has_moments: bool = True
    needs_previous: bool = False  # whether a function reads the row before, which must then be whole
    angles: tuple[int, ...] = ()
    discrete_columns: tuple[int, ...] = ()


class ColumnTables(NamedTuple):
    """Given the state x, each column has the linear predictor `offsets + loadings x`."""

    loadings: Float[Array, "#labels q m"]
    offsets: Float[Array, "#labels q"]
    dispersion: Float[Array, "#labels #q"]


class Columns(NamedTuple):
    """A nonlinear form in tables, where the state is linear and the columns of y are independent given it."""

    family: Family
    tables: Callable[[Row], ColumnTables]
    step: Callable[[Row], Affine]  # a table


@dataclasses.dataclass(frozen=True)
class NonlinearForm(Part):
    """A state with Gaussian noise about any function of the last one, and any law for y given the state.

    Its functions take a `Row`, one regime and one state, and give no tables. `MoveWeights` beside it may read the last
    state, as `row.past_x`.
    """

    _title = "nonlinear form"
    initial: Callable[[Row, Int[Array, ""]], Gaussian]
    dynamics: Callable[[Row, Int[Array, ""], Float[Array, " m"]], Gaussian]
    emission: Callable[[Row, Int[Array, ""], Float[Array, " m"]], ObservationLaw]
    observing: Observing
    columns: Columns | None = None


@dataclasses.dataclass(frozen=True)
class Recurrence(Part):
    """A summary of all earlier observations, such as a GARCH's variances, which other parts read as `row.summary`.

    It cannot see the regimes, so inference stays exact.

    Args:
        initial: From row 0 to its summary, which is any pytree of arrays.
        update: From a later `Row` to its summary. It reads `row.past_y`, and `row.summary` of the row before.
    """

    _title = "summary of the past"
    initial: Callable[[Row], PyTree]
    update: Callable[[Row], PyTree]
    _: dataclasses.KW_ONLY
    # For forecasts: the mean of the next row's summary given each regime of this one. It and the covariance of y must
    # be affine in `row.summary`, and the mean of y must ignore the past.
    _next_mean: Callable[[Row], PyTree] | None = None


@dataclasses.dataclass(frozen=True)
class MoveWeights(Part):
    """Weights from the past, which multiply the chain's probabilities before those are renormalised.

    Args:
        log_weights: From a `Row` to a table of log-weights. It must not read `row.y`.
    """

    _title = "moves that depend on y"
    log_weights: Callable[[Row], Array]


class Equation(NamedTuple):
    """A regression that EM can solve: `residual` times `(z[t], z[t-1], inputs[t], 1)` is centred Gaussian noise.

    Args:
        residual: A table of matrices.
        noise: The name of the parameter that holds the noise's covariance.
        part: The block of that parameter.
        rows: Whether it holds at row 0, at the later rows, or at all.
    """

    residual: Float[Array, "... r v"]
    noise: str
    part: slice = slice(None)
    rows: Literal["first", "later", "all"] = "later"


@dataclasses.dataclass(frozen=True)
class Regressions(Part):
    """A model with a `LinearForm` as regressions whose noises are independent. It gives EM.

    Args:
        equations: From whether the states are recorded to a list of `Equation`.
    """

    _title = "regressions for EM"
    equations: Callable[[bool], list[Equation]]


@dataclasses.dataclass(frozen=True)
class Missing:
    """Stands for a part that a model lacks. A verb that needs the part gives `remedy` in its refusal."""

    remedy: str

    def __bool__(self) -> bool:
        return False


@dataclasses.dataclass(frozen=True, kw_only=True)
class Parts:
    """What a model hands to the verbs. A verb that needs a part which is left out refuses, and names it.

    Example:
        >>> js.SwitchingGARCH(js.MarkovChain([[1.0]]), omega=0.1, alpha=0.1, beta=0.8).parts().linear_form is None
        True
    """

    density: Density | Missing | None = None
    sampler: Sampler | JointSampler | Missing | None = None
    observation_moments: ObservationMoments | Missing | None = None
    distribution_function: DistributionFunction | Missing | None = None
    state_law: StateLaw | Missing | None = None
    linear_form: LinearForm | Missing | None = None
    recurrence: Recurrence | Missing | None = None
    move_weights: MoveWeights | Missing | None = None
    regressions: Regressions | Missing | None = None
    _nonlinear_form: NonlinearForm | None = None

    def __post_init__(self) -> None:
        for kind, name in FIELDS.items():
            part, allowed = getattr(self, name), (kind, JointSampler) if kind is Sampler else kind
            if part and not isinstance(part, allowed):
                raise TypeError(f"{name} is a {type(part).__name__}. Pass a jswitch.extend.{kind.__name__}.")

    def _get(self, kind: type["SomePart"]) -> "SomePart | None":
        return getattr(self, FIELDS[kind]) or None


SomePart = TypeVar("SomePart", bound=Part)
# Where `Parts` keeps each kind of part.
FIELDS: dict[type[Part], str] = {
    Density: "density",
    Sampler: "sampler",
    ObservationMoments: "observation_moments",
    DistributionFunction: "distribution_function",
    StateLaw: "state_law",
    LinearForm: "linear_form",
    Recurrence: "recurrence",
    MoveWeights: "move_weights",
    Regressions: "regressions",
    NonlinearForm: "_nonlinear_form",
}
