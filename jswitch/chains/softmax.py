"""What the chains have in common whose moves are a softmax of `logits` plus `weights` times something."""

from typing import Self

import equinox as eqx
import numpy as np
from jaxtyping import Array, Bool, Float

from jswitch.chains.base import Chain
from jswitch.parameters.declared import array_of


class SoftmaxChain(Chain):
    """Only differences between the moves out of a regime matter, so a fit holds the last possible one of each."""

    logits: eqx.AbstractVar[Float[Array, "K K"]]

    @property
    def _offsets(self) -> Float[Array, "K K"]:
        return self.logits

    def _shifted(self, change: Float[Array, "K K"]) -> Self:
        return self._with({"logits": self.logits + change})

    @property
    def _possible_moves(self) -> Bool[np.ndarray, "K K"]:
        return np.asarray(array_of(self.logits)).reshape(-1, self.num_regimes, self.num_regimes).max(0) > -np.inf

    @property
    def _references(self) -> Bool[np.ndarray, "K K"]:
        """The last possible move out of each regime, to which the others are relative."""
        possible = self._possible_moves
        return possible & (np.cumsum(possible, 1) == possible.sum(1, keepdims=True))

    def _structural(self) -> dict[str, np.ndarray]:
        held = self._references | ~self._possible_moves
        return {"logits": self._references, "weights": held[..., None] | self._unread_inputs().get("weights", False)}

    def _support(self) -> tuple[Bool[np.ndarray, "K K"], Bool[np.ndarray, " K"]]:
        return self._possible_moves, super()._support()[1]


def logits_of(transition: Float[np.ndarray, "K K"], allowed: Bool[np.ndarray, "K K"]) -> Float[np.ndarray, "K K"]:
    """Against the last move out of each regime that is allowed."""
    return np.log(transition / np.take_along_axis(transition, np.cumsum(allowed, 1).argmax(1)[:, None], 1))
