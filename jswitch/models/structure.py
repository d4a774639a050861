"""What a model says of itself, and what follows from that and from the hooks that it gives."""

import dataclasses
import enum
import functools
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from jswitch.compiling import broadcasting
from jswitch.limits import check_size
from jswitch.recursions.scans import reads_argument, take
from jswitch.recursions.trellis import Trellis, build_trellis
from jswitch.series.reading import Expected

if TYPE_CHECKING:
    from jswitch.models.base import Model

Fact = TypeVar("Fact")


class Part(enum.Enum):
    """An optional part of a model: what it is called, and the hooks that give it."""

    SAMPLER = "sampler", "_noise", "_draw"
    STATE_LAW = "law for its state given y", "_initial_state", "_state_step"
    LINEAR_FORM = "linear-Gaussian form", "_linear_start", "_linear_step"
    WHITE_FORM = "form with whitened observations", "_white_step"
    OBSERVATION_MOMENTS = "mean and covariance for y", "_observation_law"
    OBSERVATION_TAILS = "distribution function for y", "_observation_tails"
    MOVE_WEIGHTS = "moves that depend on y", "_log_move_weights"
    SUMMARY = "summary of the past", "_first_summary", "_next_summary"
    MEAN_SUMMARY = "closed form for its summary's mean", "_mean_next_summary"
    EQUATIONS = "regressions for EM", "_equations"

    def __init__(self, title: str, *hooks: str) -> None:
        self.title, self.hooks = title, hooks


@dataclasses.dataclass(frozen=True)
class Description:
    """What a model's hooks cannot show. The defaults suit a step that reads one row back, and are always safe there."""

    y_lags: int = 1  # how many past observations a step is given
    x_lags: int = 1  # how many past states
    label_lags: int = 1  # how many past regimes its tables have an axis for
    conditioned_rows: int = 0  # the first rows, which add nothing to the likelihood
    history_rows: int = 0  # the first rows that a simulation takes from its caller, if more than those
    num_labels: int | None = None  # the size of a table's axes, if the declared parameters do not show it
    reads_observations: bool | None = None  # whether a step depends on earlier ones, if that need not be traced
    takes_gaps: bool = False  # whether its own hooks take NaN in y, and give a missing value the density one
    gaps_keep_moments: bool = False  # whether y's moments are then exact across gaps, which so give its forecasts
    angles: tuple[int, ...] = ()  # the columns of y that are in radians, whose means are circular
    cancels: bool = False  # whether its density is a small difference of large terms, which float32 would lose
    is_memoryless: bool = False  # whether `_forgets_state` is true whatever the values
    # The parts whose hooks the class has but this instance cannot serve, each with what to do about it.
    lacks: Mapping[Part, str] = dataclasses.field(default_factory=dict)


def float_type(tree: PyTree) -> np.dtype:
    return jnp.result_type(*(leaf for leaf in jax.tree.leaves(tree) if eqx.is_inexact_array(leaf)))


class Structure:
    """All that holds for a model whatever its values. Models of one class and the same shapes share one."""

    def __init__(self, model: "Model", given: frozenset[Part]) -> None:
        described = model._describe()
        self.name, self.batch_shape = type(model).__name__, model.batch_shape
        self.lags = described.y_lags, described.x_lags
        self.table_axes = described.label_lags + 1
        self.conditioned_rows = described.conditioned_rows
        self.history_rows = max(described.history_rows, described.conditioned_rows)
        declared = [shape[i] for name, shape in model._shapes for i in range(model._regime_axes(name))]
        self.num_labels = described.num_labels or max([model.num_regimes, *declared])
        self.state_size = described.x_lags * model.state_dim
        self.z_size = self.state_size + described.y_lags * model.observation_dim
        self.dtype = float_type(model)
        sizes = model.observation_dim, model.state_dim, model.input_dim, model.num_regimes, model.chain.num_auxiliary
        self.expected = Expected(*sizes, min_steps=self.conditioned_rows + 1, dtype=self.dtype)

        self._described, self._parts = described, given - described.lacks.keys()
        self.linear = self.has(Part.LINEAR_FORM)
        self.takes_gaps, self.angles, self.is_memoryless = (
            described.takes_gaps,
            described.angles,
            described.is_memoryless,
        )
        self.gaps_keep_moments = described.takes_gaps and described.gaps_keep_moments
        self.moves_read_y = self.has(Part.MOVE_WEIGHTS)
        # Regimes and observations form a Markov chain, which makes inference exact, if no density can see the state.
        self.markov = not model.state_dim or (self.has(Part.STATE_LAW) and getattr(model, "_markov", True))
        self.varies_with_time = model._varies_with_time
        self.prefers_double = described.cancels or (self.linear and self.state_size > 0)
        self._sources = model.chain._sources()
        self._shapes = jax.tree.map(lambda a: jax.ShapeDtypeStruct(a.shape, a.dtype) if eqx.is_array(a) else a, model)

    def has(self, part: Part) -> bool:
        return part in self._parts

    def cause(self, part: Part) -> str | None:
        """Why this instance lacks a part that its class has."""
        return self._described.lacks.get(part)

    def remedy(self, part: Part) -> str:
        return self.cause(part) or f"Give its class {' and '.join(part.hooks)}"

    def lack(self, part: Part) -> str:
        """The reason for a refusal."""
        return f"this {self.name} has no {part.title}. {self.remedy(part)}"

    def require(self, part: Part, refusal: str) -> None:
        if not self.has(part):
            raise ValueError(f"{refusal}: {self.lack(part)}.")

    def trellis(self, max_size: int, depth: int = 1, numbers_per_edge: int = 1) -> Trellis:
        depth = max(depth, self.table_axes - 1)
        cause = f"Telling apart the last {depth} of {self.num_labels} regimes" if depth > 1 else "This model"
        remedy = "Lower the order or the depth" if depth > 1 else "Use fewer regimes, a smaller state or less memory"
        check_size(self.num_labels ** (depth - 1) * self._sources.size * numbers_per_edge, max_size, cause, remedy)
        return build_trellis(self._sources, self.num_labels, depth)

    @functools.cached_property
    def numbers_per_row(self) -> int:
        """A rough measure of the work of one step."""
        edges = self.num_labels ** max(self.table_axes - 2, 0) * self._sources.size
        return edges * (1 + self.z_size) ** 2 + sum(leaf.size for leaf in jax.tree.leaves(self._shapes)) * (
            not self.linear
        )

    @functools.cached_property
    def reads_observations(self) -> bool:
        """Whether a step depends on earlier observations."""
        if self.has(Part.SUMMARY):
            return True
        if self._described.reads_observations is not None or self.linear:
            return self._described.reads_observations is not False

        def reads(model: "Model") -> bool:
            def tables(past_y: Array) -> PyTree:
                row = dataclasses.replace(model._blank_row(), past_y=past_y)
                return model._log_density(row), model._log_move_weights(row)

            return reads_argument(tables, model._blank_row().past_y)

        return self._trace(reads)

    @functools.cached_property
    def reads_past_labels(self) -> bool:
        """Whether a step of a linear model depends on any label but the arriving one."""
        past = slice(self.table_axes - 1)
        by_pair = any(entry.regime_axes == 2 for entry in self._shapes._declared())
        return by_pair or self._trace(lambda model: any(max(t.shape[past]) > 1 for t in model._linear_step()))

    @property
    def skips_gaps(self) -> bool:
        """Whether a missing row can just be left out, because nothing else depends on it."""
        return not (self.linear or self.state_size or self.conditioned_rows or self.reads_observations)

    @property
    def passes_gaps(self) -> bool:
        """Whether the regime passes can run through a gap, with no Kalman step and no simulation."""
        return self.skips_gaps or self.takes_gaps

    @broadcasting()
    def _trace(self, question: Callable[["Model"], Fact]) -> Fact:
        """Ask something of one step of one model, with no values."""
        first = (0,) * len(self.batch_shape)

        def ask(model: "Model") -> Fact:
            arrays, rest = eqx.partition(model, eqx.is_array)
            return question(eqx.combine(take(arrays, first), rest)._prepared(2)._at(jnp.zeros((), int)))

        return eqx.filter_eval_shape(ask, self._shapes)
