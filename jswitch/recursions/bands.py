"""Transition matrices whose moves lie on a few diagonals, as those of banded, cyclic and left-to-right chains do."""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jswitch.compiling import anywhere
from jswitch.recursions import tuning
from jswitch.recursions.scans import cond

Looped = TypeVar("Looped")


class Band(NamedTuple):
    """Some diagonals of a matrix `[from, to]`, which wrap around its edges."""

    offsets: Int[Array, " diagonals"]  # of the source from the destination
    entries: Float[Array, "diagonals K"]

    def sources(self, values: Float[Array, "K ..."]) -> list[Array]:
        """For each diagonal, the value at each destination's source."""
        twice = jnp.concatenate([values, values])
        return [lax.dynamic_slice_in_dim(twice, offset, len(values)) for offset in self.offsets]


def by_sparsity(
    matrix: Float[Array, "K K"], is_move: Bool[Array, "K K"], loop: Callable[[Band | None], Looped]
) -> Looped:
    """Run a loop on the matrix's band if that holds every move, and otherwise on `None`."""
    places = jnp.arange(len(matrix), dtype=jnp.int32)
    sources = (places[:, None] + places[None]) % len(matrix)
    is_used = is_move[sources, places].any(1)
    offsets = jnp.argsort(~is_used)[: tuning.BAND_DIAGONALS].astype(jnp.int32)
    band = Band(offsets, matrix[sources[offsets], places])
    return cond(anywhere(is_used.sum() > tuning.BAND_DIAGONALS), lambda: loop(None), lambda: loop(band))
