"""The base of every model. docs/extending.md shows how to add one."""

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from jswitch.adapters import released_dependence, with_released_hooks
from jswitch.chains.base import Chain, check_chain
from jswitch.compiling import by_shapes
from jswitch.habits import OF_A_MODEL, missing_attribute
from jswitch.limits import UnsupportedError
from jswitch.models.hints import FitHints
from jswitch.models.linear_parts import with_derived_parts
from jswitch.models.nonlinear_parts import with_nonlinear_sampler
from jswitch.models.origin import NO_ORIGIN, Origin
from jswitch.models.parts import Dependence, Parts, Recurrence, SomePart
from jswitch.models.parts import Equation as Equation  # for the released hook `_equations`
from jswitch.models.structure import Fact, Structure
from jswitch.parameters.component import Component, cached, remembered
from jswitch.parameters.declared import Parameter
from jswitch.recursions.scans import prepend, scan, select, take
from jswitch.series.data import Expected, Series
from jswitch.series.names import UNNAMED, Names
from jswitch.series.timeline import Interval, Row, Timeline


class Model(Component):
    """A law for regimes, a hidden state x and an observation y, as a frozen pytree of parameters.

    A subclass has a field `chain`, declares its other fields by `parameter`, and gives `parts`.

    Args:
        chain: How regimes move.
        sizes: The sizes of `"y"` and `"x"`, where no parameter shows them. By default y has one column and x none.
        fields: A value for each of the other fields.
    """

    chain: eqx.AbstractVar[Chain]
    _names: Names = eqx.field(default=UNNAMED, kw_only=True, repr=False)
    _origin: Origin = eqx.field(default=NO_ORIGIN, kw_only=True, repr=False, static=True)

    def __init__(self, chain: Chain, sizes: Mapping[str, int] | None = None, **fields: Any) -> None:
        specs, names = self._specs(), [name for name in self._field_names() if name != "chain"]
        if wrong := sorted((fields.keys() - set(names)) | (specs.keys() - fields.keys())):
            raise TypeError(f"{type(self).__name__} takes a chain and the keywords {names}. Check {wrong[0]!r}.")
        for name in fields.keys() - specs.keys():
            setattr(self, name, fields[name])
        shows_columns = any("y" in spec.dims for spec in specs.values())
        sizes = ({} if shows_columns else {"y": 1}) | dict(sizes or {})
        self._build(chain, sizes, **{name: fields[name] for name in specs})

    @property
    def num_regimes(self) -> int:
        return self.chain.num_regimes

    @property
    def state_dim(self) -> int:
        return self._size("x")

    @property
    def observation_dim(self) -> int:
        return self._size("y")

    @property
    def input_dim(self) -> int:
        return self._size("input") or self.chain._size("input")

    # What a subclass gives.

    def parts(self) -> Parts:
        """The model's law. The verbs call this on one model, with the values of one step, under `jit`."""
        return Parts()

    def dependence(self) -> Dependence:
        """How far back the parts read."""
        return Dependence()

    def table(self, name: str, axes: int | None = None) -> Array:
        """A parameter as a table: with an axis for the regime that is left, and one for the regime that is entered.

        An axis that the regimes share has size one. `axes=1` gives a table for row 0. A parameter of `None` is zero.
        """
        axes, value = self._structure.table_axes if axes is None else axes, getattr(self, name)
        if value is None:
            shape = [self.input_dim if dim == "input" else self._size(dim) for dim in self._specs()[name].dims]
            return jnp.zeros([1] * axes + shape, self._dtype)
        lead = value.shape[: self._regime_axes(name)]
        repeats = [self._structure.num_labels // size for size in lead]
        value = jnp.tile(value, repeats + [1] * (value.ndim - len(lead))) if max(repeats, default=1) > 1 else value
        return jax.lax.expand_dims(value, range(axes - len(lead)))

    _table = table  # as the released guides call it

    def replace(self, **changes: Any) -> Self:
        """A copy with these constructor arguments changed, which the constructor checks as usual."""
        changed = super().replace(**changes)._setting(_origin=self._origin)
        return changed if self._names is UNNAMED else changed._named(self._names)

    def with_names(
        self,
        *,
        y: Sequence[str] | None = None,
        states: Sequence[str] | None = None,
        inputs: Sequence[str] | None = None,
        regimes: Sequence[str] | None = None,
    ) -> Self:
        """A copy with a name for each column of y, coordinate of the state, input or regime, as far as they are given.

        Tables are matched to those names, and summaries and the frames of results use them.

        Example:
            >>> hmm = js.SwitchingAutoregression(js.MarkovChain(np.full((2, 2), 0.5)), mean=[[0], [4]], noise_cov=[[1]])
            >>> list(js.smooth(hmm.with_names(regimes=["low", "high"]), [0.0, 4.0]).to_frame())[:2]
            ['regime_low', 'regime_high']
        """
        sizes = self.observation_dim, self.state_dim, self.input_dim, self.num_regimes
        given = {"y": y, "states": states, "inputs": inputs, "regimes": regimes}
        names = self._names.with_chosen(given, dict(zip(given, sizes, strict=True)))
        if self._column_keys and y is not None and names.y != self._column_keys:
            raise ValueError(f"y is {y!r}, but the model's distributions are named {self._column_keys}. Rename those.")
        return self._named(names)

    # What a model of this package may also give.

    def _check_data(self, series: Series, names: Names, first_row: int = 0) -> None:
        """Refuse concrete data for which the model has no density. The other arguments are for the message."""

    @property
    def _column_keys(self) -> tuple[str, ...] | None:
        """Names of y that are part of the structure, and so hold even where `jit` has dropped the other names."""
        return None

    @property
    def _takes_text(self) -> bool:
        """Whether some column of y has a law over categories, which may then be text."""
        return False

    @property
    def _fit_hints(self) -> FitHints:
        return FitHints()

    @property
    def _resolved(self) -> "Model":
        """The model whose parts the verbs use, for one that only builds another."""
        return self

    @property
    def _observed_part(self) -> "Model":
        """The simplest model with the same law for regimes and observations."""
        return self

    def _prepared(self, num_steps: int | None) -> "Model":
        """The model for a series of this length, or for live data."""
        return self

    @property
    def _grows_with_series(self) -> bool:
        """Whether `_prepared` depends on the length, so that padding would make each step costlier."""
        return False

    # What follows from the above.

    @property
    def _parts(self) -> Parts:
        """`parts`, with those that follow from them."""
        parts = with_derived_parts(with_released_hooks(self, self.parts()), self._structure)
        return with_nonlinear_sampler(parts, self._structure)

    def _part(self, kind: type[SomePart]) -> SomePart:
        """A part that the caller cannot do without."""
        if (part := self._parts._get(kind)) is None:
            raise UnsupportedError(f"model cannot serve this call: {self._structure.lack(kind)}.")
        return part

    @cached
    def _structure(self) -> Structure:
        return _structure_of(self)

    @property
    def _dtype(self) -> np.dtype:
        return jax.dtypes.canonicalize_dtype(self._structure.dtype)

    @property
    def _expected(self) -> Expected:
        expected, names = self._structure.expected, self._names
        if self._column_keys:
            names = dataclasses.replace(names, y=self._column_keys, certain=("y",))
        if len(regressors := self.chain._named_regressors or ()) == self.input_dim > 0:
            names = dataclasses.replace(names, inputs=regressors, certain=(*names.certain, "inputs"))
        expected = expected._replace(takes_text=True) if self._takes_text else expected
        return expected if names is UNNAMED else expected._replace(names=names)

    @property
    def _is_guess(self) -> bool:
        """Whether these are the very values that `from_data` made, which `fit` may therefore replace."""
        return self._origin.anchors is None and self._origin.describes(self)

    def _named(self, names: Names) -> Self:
        """A copy that remembers these names, as far as they fit its sizes."""
        names = dataclasses.replace(names, y=self._column_keys) if self._column_keys else names
        sizes = {"y": self.observation_dim, "states": self.state_dim, "inputs": self.input_dim}
        kept = {part: labels for part, size in sizes.items() if len(labels := getattr(names, part) or ()) == size > 0}
        kept |= {"regimes": names.regimes} if names.regimes and len(names.regimes) <= self.num_regimes else {}
        factors = tuple(factor for factor in names.factors if factor.argument == "y" or "inputs" in kept)
        chosen = tuple(filter(kept.get, names.chosen))
        own = Names(**kept, times=names.times, factors=factors, chosen=chosen, is_traced=names.is_traced)
        chain = {"chain": self.chain._with_input_names(own)} if "chain" in vars(self) else {}
        return self._setting(_names=UNNAMED if own == UNNAMED else own, **chain)

    def _store(
        self, sizes: dict[str, int], label_counts: tuple[int, ...] | None = None, **values: Parameter | None
    ) -> None:
        self._names, self._origin = UNNAMED, NO_ORIGIN
        super()._store(sizes, label_counts, **values)
        # A model with no state may yet become the observation model of one that has.
        if self.state_dim and (read := self.chain._size("x")) not in (0, self.state_dim):
            raise ValueError(
                f"chain has weights for a state of size {read}, but the model's has size {self.state_dim}. Give the "
                "weights a last axis of that size."
            )

    def _build(self, chain: Chain, sizes: dict[str, int], **values: Parameter | None) -> None:
        """Check and set the chain and the parameters."""
        self.chain = check_chain(chain)
        sizes = sizes | ({"input": chain._size("input")} if chain._size("input") else {})
        self._store(sizes, (chain.num_regimes, chain._num_states), **values)

    def _blank_row(self) -> Row:
        """A row of the right shapes, with no summary, for asking what a step reads and returns."""
        q, lags = self.observation_dim, self._structure.lags[0]
        y, past_y, inputs = (jnp.ones(shape, self._dtype) for shape in (q, (lags, q), self.input_dim))
        row = Row(jnp.zeros((), jnp.int32), y, past_y, None, None, inputs, None, None, jnp.array(True), False)
        interval = Interval(jnp.ones((), self._dtype), inputs, row.scored) if self._structure.reads_time else None
        return dataclasses.replace(row, _interval=interval)

    def _summarized(self, row: Row, before: PyTree, first: bool = False) -> Row:
        """The row with its past as this model reads it, and with its summary from that of the row before."""
        row = row._with_first_row_repeated() if self._structure.dependence._repeats_first_row else row
        if not self._structure.has(Recurrence):
            return row
        row, recurrence = dataclasses.replace(row, summary=before), self._part(Recurrence)
        return dataclasses.replace(row, summary=recurrence.initial(row) if first else recurrence.update(row))

    def _timeline(self, series: Series, gaps: bool) -> Timeline:
        """A series as the rows that this model reads."""
        structure = self._structure
        timeline = Timeline.of(series, structure.lags, structure.conditioned_rows, gaps)
        timeline = dataclasses.replace(timeline, repeats_first_row=structure.dependence._repeats_first_row)
        if not structure.has(Recurrence):
            return timeline

        def initial(row: Row) -> PyTree:
            return self._at(row.time)._summarized(row, None, first=True).summary

        def step(before: PyTree, row: Row) -> tuple[PyTree, PyTree]:
            summary = self._at(row.time)._summarized(row, before).summary
            if series.firsts is not None and len(series.firsts) > 1:
                summary = select(row.time == 0, initial(row), summary)
            return summary, summary

        first = initial(timeline.first_row)
        later = scan(step, first, timeline.later_rows, series.present)[1]
        return dataclasses.replace(timeline, summaries=prepend(first, later))

    if not TYPE_CHECKING:  # a type checker would take any attribute

        def __getattr__(self, name: str) -> object:
            return missing_attribute(self, name, OF_A_MODEL)


def check_once(model: Model) -> None:
    """Refuse values that are out of range. A model that came from `jax.tree.map` has met no constructor."""
    remembered(model, type(model)._check_values)


def float_type(tree: PyTree) -> np.dtype:
    """The type to which the verbs convert all of a model's floats, which may be of several."""
    with jax.numpy_dtype_promotion("standard"):
        return jnp.result_type(*(leaf for leaf in jax.tree.leaves(tree) if eqx.is_inexact_array(leaf)))


@by_shapes
def _structure_of(model: Model) -> Structure:
    dependence = released_dependence(model) or model.dependence()
    shapes = jax.tree.map(lambda a: jax.ShapeDtypeStruct(a.shape, a.dtype) if eqx.is_array(a) else a, model)
    first = (0,) * len(model.batch_shape)

    def inspect(question: Callable[[Parts, Row], Fact]) -> Fact:
        def ask(model: Model) -> Fact:
            arrays, rest = eqx.partition(model, eqx.is_array)
            one = eqx.combine(take(arrays, first), rest)._prepared(2)._at(jnp.zeros((), int))
            return question(one._parts, one._blank_row())

        return eqx.filter_eval_shape(ask, shapes)

    label_sizes = [shape[i] for name, shape in model._shapes for i in range(model._regime_axes(name))]
    return Structure(
        type(model).__name__,
        model.batch_shape,
        dependence,
        model.observation_dim,
        model.state_dim,
        model.input_dim,
        model.num_regimes,
        dependence.num_labels or max([model.num_regimes, *label_sizes]),
        model.chain._sources(),
        float_type(model),
        sum(leaf.size for leaf in jax.tree.leaves(shapes)),
        any(entry.regime_axes == 2 for entry in model._declared()),
        model._varies_with_time,
        dependence.reads_elapsed or model.chain._reads_time,
        model.chain._gates is not None,
        inspect,
    )
