"""What the chains whose moves depend on inputs have in common."""

import abc
from typing import Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jswitch.chains.base import Chain
from jswitch.parameters.component import Regressors, read_regressors
from jswitch.parameters.declared import Parameter, PerStep, array_of
from jswitch.series.arrays import Numbers, Values, to_numbers
from jswitch.series.tables import Labels


class ChainWithInputs(Chain):
    """It has `weights` of shape `(K, K, n)`, and its constructor takes `regressors` and `allowed`.

    Regressors that are given by name stay names until the chain meets a table of inputs.
    """

    weights: eqx.AbstractVar[Float[Array, "K K n"] | None]
    regressors: eqx.AbstractVar[tuple[int, ...] | tuple[str, ...] | None]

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
        rows = jnp.asarray(to_numbers("inputs", np.zeros(0, np.float32) if inputs is None else inputs))
        rows = rows[..., None] if count == 1 and rows.shape[-1:] != (1,) else rows
        if rows.shape[-1:] != (count,):
            raise ValueError(f"inputs has shape {rows.shape}, but each row must have the chain's {count} inputs.")
        return rows


def read_allowed(allowed: Values | None, count: int) -> Bool[np.ndarray, "K K"]:
    flags = np.ones((count, count)) if allowed is None else np.asarray(to_numbers("allowed", allowed))
    if flags.shape != (count, count) or not np.isin(flags, (0, 1)).all():
        raise ValueError(f"allowed must be {(count, count)} flags, one for each move [from, to]. Pass 0s and 1s.")
    return flags > 0
