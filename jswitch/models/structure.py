"""All that holds for a model whatever its values: its sizes, the parts that it has, and what follows from those."""

import dataclasses
import functools
from collections.abc import Callable
from typing import NamedTuple, Protocol, TypeVar

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int, PyTree

from jswitch.adapters import Description as Description  # for the released hook `_describe`
from jswitch.limits import UnsupportedError, check_size
from jswitch.models.families import Family, Normal
from jswitch.models.parts import (
    FIELDS,
    Density,
    Dependence,
    LinearForm,
    Missing,
    MoveWeights,
    NonlinearForm,
    ObservationMoments,
    Observing,
    Part,
    Parts,
    Recurrence,
    StateLaw,
)
from jswitch.recursions.scans import reads_argument
from jswitch.recursions.trellis import Trellis, build_trellis
from jswitch.series.data import Expected
from jswitch.series.spacing import Spacing
from jswitch.series.timeline import Row

Fact = TypeVar("Fact")
# The work of weighing one move against one rival, where the moves have gates.
_NUMBERS_OF_A_CONTEST = 16


class Inspector(Protocol):
    def __call__(self, question: Callable[[Parts, Row], Fact]) -> Fact:
        """Trace a question about a model's parts and one blank row, with no values."""


class _Traits(NamedTuple):
    """What a model's parts say of themselves."""

    remedies: dict[type[Part], str | None]  # for each part that it lacks
    takes_gaps: bool
    needs_float64: bool
    discrete_columns: tuple[int, ...]
    angles: tuple[int, ...]
    exact_across_gaps: bool | Missing
    has_next_mean: bool
    has_whitened_step: bool
    forgets_state: bool | None  # `None` if that depends on the values
    observing: Observing  # of a model with a nonlinear form
    family: Family | None  # if its columns are independent given a linear state

    @classmethod
    def of(cls, parts: Parts) -> "_Traits":
        given = {kind: getattr(parts, name) for kind, name in FIELDS.items()}
        density, moments, form = parts._get(Density), parts._get(ObservationMoments), parts._get(LinearForm)
        recurrence, forgets = parts._get(Recurrence), form is not None and form._forgets_state
        observing = Observing() if (nonlinear := parts._get(NonlinearForm)) is None else nonlinear.observing
        return cls(
            {kind: part.remedy if isinstance(part, Missing) else None for kind, part in given.items() if not part},
            density is not None and density.takes_gaps,
            density is not None and density.needs_float64,
            observing.discrete_columns if density is None else density.discrete_columns,
            observing.angles if moments is None else moments.angles,
            moments is not None and moments.exact_across_gaps,
            recurrence is not None and recurrence._next_mean is not None,
            form is not None and form._whitened is not None,
            None if callable(forgets) else forgets,
            observing,
            None if nonlinear is None or nonlinear.columns is None else nonlinear.columns.family,
        )


@dataclasses.dataclass(frozen=True, eq=False)
class Structure:
    """Models of one class and the same shapes share one. What needs their parts is found when it is first asked for."""

    name: str
    batch_shape: tuple[int, ...]
    dependence: Dependence
    observation_dim: int
    state_dim: int
    input_dim: int
    num_regimes: int
    num_labels: int  # the size of a table's regime axes: K, or the chain's states if parameters belong to those
    sources: Int[np.ndarray, "edges states"]  # the chain's
    dtype: np.dtype
    num_values: int  # in all of its arrays
    has_pairs: bool  # whether any parameter belongs to a pair of regimes
    varies_with_time: bool
    reads_time: bool  # whether its parts or its chain read the time since the row before
    has_gates: bool  # whether its chain reads the last state
    inspect: Inspector

    # Sizes.

    @property
    def lags(self) -> tuple[int, int]:
        """How many past observations a step is given, and how many past states."""
        return self.dependence.y_lags, self.dependence.x_lags

    @property
    def table_axes(self) -> int:
        return self.dependence.regime_lags + 1

    @property
    def conditioned_rows(self) -> int:
        return self.dependence.conditioned_rows

    @property
    def history_rows(self) -> int:
        """How many first rows a simulation takes from its caller."""
        return max(self.dependence.history_rows, self.conditioned_rows)

    @property
    def state_size(self) -> int:
        """The size of all the states that a step remembers."""
        return self.dependence.x_lags * self.state_dim

    @property
    def z_size(self) -> int:
        """The size of all the states and observations that a step remembers."""
        return self.state_size + self.dependence.y_lags * self.observation_dim

    @functools.cached_property
    def expected(self) -> Expected:
        sizes = self.observation_dim, self.state_dim, self.input_dim, self.num_regimes
        num_auxiliary = self.sources.shape[1] // self.num_regimes
        spacing = Spacing.READ if self.reads_time else Spacing.OWN if self.varies_with_time else Spacing.EVEN
        return Expected(*sizes, num_auxiliary, self.conditioned_rows + 1, self.dtype, spacing=spacing)

    @functools.cached_property
    def numbers_per_row(self) -> int:
        """A rough measure of the work of one step."""
        edges = self.num_labels ** max(self.table_axes - 2, 0) * self.sources.size
        gates = edges * self.num_regimes * _NUMBERS_OF_A_CONTEST * self.has_gates
        if self.family is not None:
            # A Kalman step and a few points for each column on every edge, and a search for a mode at every node.
            q, side = self.observation_dim, 2 + self.state_dim
            return gates + edges * (2 * side**2 + q) + self.num_labels * side * q
        return gates + edges * (1 + self.z_size) ** 2 + self.num_values * (not self.linear)

    def trellis(self, max_size: int, depth: int = 1, numbers_per_edge: int = 1) -> Trellis:
        """The trellis that tells the last `depth` regimes apart, or as many as the model's tables need."""
        depth = max(depth, self.table_axes - 1)
        cause = f"Telling apart the last {depth} of {self.num_labels} regimes" if depth > 1 else "This model"
        remedy = "Lower the order or the depth" if depth > 1 else "Use fewer regimes, a smaller state or less memory"
        check_size(self.num_labels ** (depth - 1) * self.sources.size * numbers_per_edge, max_size, cause, remedy)
        return build_trellis(self.sources, self.num_labels, depth)

    # Its parts.

    @functools.cached_property
    def traits(self) -> _Traits:
        found: list[_Traits] = []
        self.inspect(lambda parts, row: found.append(_Traits.of(parts)))
        return found[0]

    def has(self, part: type[Part]) -> bool:
        return part not in self.traits.remedies

    def remedy(self, part: type[Part]) -> str:
        """What would give the model a part that it lacks."""
        return self.traits.remedies[part] or f"Give its parts a jswitch.extend.{part.__name__}"

    def lack(self, part: type[Part]) -> str:
        """The reason for a refusal."""
        return f"this {self.name} has no {part._title}. {self.remedy(part)}"

    def require(self, part: type[Part], refusal: str) -> None:
        if not self.has(part):
            raise UnsupportedError(f"{refusal}: {self.lack(part)}.")

    # What follows from them.

    @property
    def linear(self) -> bool:
        return self.has(LinearForm)

    @property
    def nonlinear(self) -> bool:
        return self.has(NonlinearForm)

    @property
    def family(self) -> Family | None:
        """That of all the columns of y, if they are independent given a linear state."""
        return self.traits.family

    @property
    def is_gaussian_given_regimes(self) -> bool:
        return self.linear or isinstance(self.family, Normal)

    @property
    def moves_read_y(self) -> bool:
        """Whether the moves have weights from the past, which in a nonlinear model may also read the state."""
        return self.has(MoveWeights)

    @property
    def moves_read_past(self) -> bool:
        """Whether the regimes have no law of their own, apart from the observations and the state."""
        return self.moves_read_y or self.has_gates

    @property
    def y_ignores_state(self) -> bool:
        """Whether no density of y sees x, so that a state is drawn after y, from its `StateLaw`."""
        return not self.state_dim or self.has(StateLaw)

    @property
    def markov(self) -> bool:
        """Whether regimes and observations form a Markov chain, which makes inference exact: nothing else sees x."""
        return self.y_ignores_state and not self.has_gates

    @property
    def is_memoryless(self) -> bool:
        """Whether, for all values, x[t] follows from its own regime and the observations alone."""
        return self.traits.forgets_state is True and not self.has_gates

    @property
    def prefers_double(self) -> bool:
        """Whether float32 can lose the answer to rounding: in a Kalman step, or in a density that says so."""
        return self.traits.needs_float64 or (self.state_size > 0 and (self.linear or not self.markov))

    @functools.cached_property
    def reads_observations(self) -> bool:
        """Whether a step depends on earlier observations."""
        if self.has(Recurrence):
            return True
        if self.dependence.reads_observations is not None or self.linear or not self.has(Density):
            return self.dependence.reads_observations is not False

        def reads(parts: Parts, row: Row) -> bool:
            def tables(past_y: Array) -> PyTree:
                later, density = dataclasses.replace(row, past_y=past_y), parts._get(Density)
                weights = parts._get(MoveWeights)
                return density and density.log_density(later), weights and weights.log_weights(later)

            return reads_argument(tables, row.past_y)

        return self.inspect(reads)

    @functools.cached_property
    def weights_read_state(self) -> bool:
        """Whether its `MoveWeights` do."""

        def reads(parts: Parts, row: Row) -> bool:
            weights, past_x = parts._get(MoveWeights), jnp.ones((1, self.state_dim), row.y.dtype)
            return reads_argument(lambda x: weights and weights.log_weights(dataclasses.replace(row, past_x=x)), past_x)

        return self.nonlinear and self.inspect(reads)

    @functools.cached_property
    def reads_past_labels(self) -> bool:
        """Whether a step of a linear model depends on any regime but the arriving one."""

        def reads(parts: Parts, row: Row) -> bool:
            form = parts._get(LinearForm)
            return form is not None and any(max(table.shape[: self.table_axes - 1]) > 1 for table in form.step())

        return self.has_pairs or self.inspect(reads)

    @property
    def takes_gaps(self) -> bool:
        """Whether the density itself takes NaN in y."""
        return self.traits.takes_gaps

    @property
    def skips_gaps(self) -> bool:
        """Whether a missing row can just be left out, because nothing else depends on it."""
        return not (self.linear or self.state_size or self.conditioned_rows or self.reads_observations)

    @property
    def passes_gaps(self) -> bool:
        """Whether the regime passes can run through a gap, with no Kalman step and no simulation."""
        return self.skips_gaps or self.takes_gaps
