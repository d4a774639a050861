"""What the chains whose moves depend on inputs have in common."""

import abc
from collections.abc import Mapping
from typing import Any, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jswitch.alerts import warn
from jswitch.chains.base import Chain
from jswitch.parameters.component import Regressors, read_regressors
from jswitch.parameters.declared import Parameter, PerStep, array_of
from jswitch.series.arrays import Numbers, Values, to_numbers
from jswitch.series.matching import check_overlap, check_trusted, coded_labels, has_all, matched, matched_row
from jswitch.series.names import UNNAMED, Names
from jswitch.series.tables import Labels, is_pandas, names_of


class ChainWithInputs(Chain):
    """It has `weights` of shape `(K, K, n)`, and its constructor takes `regressors` and `allowed`.

    Regressors that are given by name stay names until the chain meets a table of inputs.
    """

    weights: eqx.AbstractVar[Float[Array, "K K n"] | None]
    regressors: eqx.AbstractVar[tuple[int, ...] | tuple[str, ...] | None]
    # Those of its model's inputs, by which a table of inputs is matched.
    _names: Names = eqx.field(default=UNNAMED, kw_only=True, repr=False)

    @property
    @abc.abstractmethod
    def _offsets(self) -> Float[Array, "K K"]:
        """What the weighted inputs add to: `-inf` for a move that cannot happen."""

    @abc.abstractmethod
    def _shifted(self, change: Float[Array, "K K"]) -> Self:
        """The chain with this added to its `_offsets`."""

    def _take_regressors(
        self, regressors: Regressors | None, weights: Parameter | None, moves: Numbers
    ) -> Parameter | None:
        """Set the regressors. Returns the weights, which start at zero for names that come with none."""
        self._names = UNNAMED
        wanted = [regressors] if isinstance(regressors, str) else regressors
        names = () if wanted is None or isinstance(wanted, int) else tuple(wanted)
        if not any(isinstance(name, str) for name in names):
            self.regressors = read_regressors(names or regressors)
            if self.regressors and weights is None:
                raise ValueError("regressors has numbers, which do not tell how many inputs there are. Pass weights=.")
            return weights
        if not all(isinstance(name, str) for name in names):
            raise ValueError(f"regressors is {names}. Pass only names, or only numbers.")
        self.regressors = tuple(dict.fromkeys(map(str, names)))
        return np.zeros((*moves.shape[-2:], len(self.regressors)), moves.dtype) if weights is None else weights

    @classmethod
    def _argument_names(cls) -> list[str]:
        """The values themselves say which moves are allowed."""
        return [name for name in super()._argument_names() if name != "allowed"]

    @property
    def _named_regressors(self) -> Labels | None:
        return self.regressors if self.regressors and isinstance(self.regressors[0], str) else None  # type: ignore[return-value]

    def _with_input_names(self, names: Names) -> Self:
        own = Names(
            inputs=names.inputs, times=names.times, factors=names.factors_of("inputs"), is_traced=names.is_traced
        )
        return self._setting(_names=own if names.inputs or names.times else UNNAMED)

    def replace(self, **changes: Any) -> Self:
        """A copy with some constructor arguments changed, checked like any other."""
        changed = super().replace(**changes)
        return changed._with_input_names(self._names) if changed._size("input") == self._size("input") else changed

    def _unread_inputs(self) -> dict[str, np.ndarray]:
        return {} if self._named_regressors else super()._unread_inputs()

    def _for_inputs(self, inputs: Labels | None, may_widen: bool) -> Self:
        if (names := self._named_regressors) is None:
            return self
        columns = [column for name in names for column in read_regressors(name, inputs) or ()]
        weights, width = np.asarray(array_of(self.weights)), len(inputs or ())
        if may_widen and weights.shape[-1] in (len(names), len(columns)):
            if weights.shape[-1] != len(columns) and weights.any():
                raise ValueError(
                    f"weights has {len(names)} column(s), but with the dummies of categories, regressors names "
                    f"{len(columns)} inputs. Give each of those a column, or leave the weights out."
                )
            spread = np.zeros((*weights.shape[:-1], width), weights.dtype)
            spread[..., columns] = weights if weights.any() else 0
            weights = spread
        elif weights.shape[-1] != width:
            raise ValueError(
                f"weights has {weights.shape[-1]} column(s), but regressors names {len(columns)} of {width} inputs. "
                "Give it one for each of those, or for each input."
            )
        return self.replace(
            weights=PerStep(weights) if isinstance(self.weights, PerStep) else weights, regressors=columns
        )

    def _grid_of(self, inputs: Values | None) -> Float[Array, "... n"]:
        """Rows of inputs. With a single input, a number is one row, and a list of several numbers is a grid."""
        if self._varies_with_time:
            raise ValueError("chain has PerStep parameters, so inputs alone give no matrix. Use one row's values.")
        if self.batch_shape:
            raise ValueError("chain is a batch. Use jax.vmap, or pick one with jax.tree.map.")
        count = self._size("input")
        if (inputs is None) != (not count):
            remedy = (
                f"is missing, but the chain takes {count}. Pass one row"
                if count
                else "was given, but the chain takes none. Drop it"
            )
            raise ValueError(f"inputs {remedy}.")
        rows = jnp.asarray(np.zeros(0, np.float32) if inputs is None else self._read_inputs(inputs))
        rows = rows[..., None] if count == 1 and rows.shape[-1:] != (1,) else rows
        if rows.shape[-1:] != (count,):
            raise ValueError(f"inputs has shape {rows.shape}, but each row must have the chain's {count} inputs.")
        return rows

    def _read_inputs(self, inputs: Values) -> Numbers:
        """A table, or a row by name, is matched to the chain's names. It may lack the inputs that are not read."""
        is_row = isinstance(inputs, Mapping) or (
            is_pandas(inputs) and inputs.ndim == 1 and all(isinstance(label, str) for label in inputs.index)  # type: ignore[union-attr]
        )
        given = tuple(map(str, inputs.keys())) if is_row else names_of(inputs)  # type: ignore[union-attr]
        read, labels = matched_row if is_row else matched, self._named_regressors or self._names.inputs
        if not self._named_regressors:
            check_trusted("inputs", given, self._names)
        if not labels:
            if len(given or ()) > 1:
                warn("inputs has names, but the chain has none, so they are taken in order. Pass an array.")
            return read("inputs", inputs, None)
        factors = self._names.factors
        columns = list(
            range(len(labels)) if self._named_regressors or self.regressors is None else map(int, self.regressors)
        )
        wanted = tuple(labels[column] for column in columns)
        if given is None or not has_all(coded_labels(given, factors), wanted):
            check_overlap("inputs", given and coded_labels(given, factors), labels, "the chain")
            return read("inputs", inputs, labels, factors)
        found = jnp.asarray(read("inputs", inputs, wanted, factors))
        found = found if found.ndim == 2 - is_row else found[..., None]
        return jnp.zeros((*found.shape[:-1], len(labels)), found.dtype).at[..., np.array(columns, int)].set(found)


def read_allowed(allowed: Values | None, count: int) -> Bool[np.ndarray, "K K"]:
    flags = np.ones((count, count)) if allowed is None else np.asarray(to_numbers("allowed", allowed))
    if flags.shape != (count, count) or not np.isin(flags, (0, 1)).all():
        raise ValueError(f"allowed must be {(count, count)} flags, one for each move [from, to]. Pass 0s and 1s.")
    return flags > 0
