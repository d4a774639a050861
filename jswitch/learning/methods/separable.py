"""The M-step of many small regressions that share no parameter and have no closed form: one Newton step in each."""

import abc
import functools
from collections.abc import Callable, Iterable
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int, PyTree

from jswitch.inference.batches import sum_by_device
from jswitch.learning.methods.m_step import MStep
from jswitch.learning.methods.newton import newton_move, rounding
from jswitch.learning.objective import Objective
from jswitch.models.base import Model
from jswitch.recursions.linalg import einsum
from jswitch.recursions.scans import sum_over_chunks

Coefficients = Float[Array, "blocks p"]
# A step that loses is tried again at this share of its length, so many times. A saturated gate needs them all.
_SHRINKAGE, _MOST_TRIES = 0.25, 20


class SeparableStep(MStep):
    """Its statistics are the rows themselves, so each step can be checked against the score that it should raise."""

    places: Int[np.ndarray, "blocks n"]  # of each block's numbers in the vector, filled up with -1
    # The most that one step may move any number.
    longest: ClassVar[float | None] = None

    @abc.abstractmethod
    def coefficients(self, model: Model) -> Coefficients: ...

    @abc.abstractmethod
    def rows(self, objective: Objective, statistics: PyTree) -> tuple[PyTree, int]:
        """The rows of each series, and how many numbers the work on one row takes. Zeros must add nothing."""

    @abc.abstractmethod
    def score(self, coefficients: Coefficients, rows: PyTree) -> Float[Array, " blocks"]:
        """Each block's expected log-density over some rows."""

    @abc.abstractmethod
    def information(self, coefficients: Coefficients, rows: PyTree) -> Float[Array, "blocks p p"]:
        """About its Hessian, negated. It only sets the step's length."""

    def maximize(self, objective: Objective, vector: Array, statistics: PyTree) -> Array:
        if not self.places.size:
            return vector
        (rows, numbers), series = self.rows(objective, statistics), objective.series

        def over_rows(function: Callable[[Coefficients, PyTree], PyTree], values: Coefficients) -> PyTree:
            def total(rows: PyTree, values: Coefficients) -> PyTree:
                rows = on_one_axis(rows) if series.batched else rows
                return sum_over_chunks(functools.partial(function, values), rows, numbers)

            return sum_by_device(total, series.sharding, rows, values)

        def moved(move: Float[Array, "blocks n"]) -> Array:
            return jnp.append(vector, 0).at[self.places].add(move)[:-1]

        def coefficients(move: Float[Array, "blocks n"]) -> Coefficients:
            return self.coefficients(objective.relevant(objective.space.constrain(moved(move))))

        still = jnp.zeros(self.places.shape, vector.dtype)
        start, spread = jax.linearize(coefficients, still)
        # Blocks share nothing, so one derivative serves the same number of them all.
        jacobian = jax.vmap(lambda axis: spread(still + axis[None]))(jnp.eye(still.shape[1], dtype=vector.dtype))
        score, slope, information = over_rows(self._derivatives, start)
        slope = einsum("nbp,bp->bn", jacobian, slope)
        information = einsum("nbp,bpr,kbr->bnk", jacobian, information, jacobian)
        move = jax.vmap(functools.partial(newton_move, longest=self.longest))(slope, information)

        def attempt(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            move, _, tries = carry
            found = over_rows(self.score, coefficients(move))
            loses = ~(found >= score - rounding(score) * abs(score))
            return jnp.where(loses[:, None], _SHRINKAGE * move, move), loses, tries + 1

        first = move, jnp.ones_like(score, bool), jnp.zeros((), np.int32)
        move, loses, _ = lax.while_loop(lambda carry: carry[1].any() & (carry[2] < _MOST_TRIES), attempt, first)
        return moved(jnp.where(loses[:, None], 0, move))

    def _derivatives(self, coefficients: Coefficients, rows: PyTree) -> tuple[Array, Array, Array]:
        """The score, its slope and the information."""
        score, pull_back = jax.vjp(lambda values: self.score(values, rows), coefficients)
        return score, pull_back(jnp.ones_like(score))[0], self.information(coefficients, rows)


def on_one_axis(rows: PyTree) -> PyTree:
    """From rows in several series or blocks."""
    return jax.tree.map(lambda values: lax.collapse(values, 0, 2), rows)


def places_by_block(tables: Iterable[Int[np.ndarray, "blocks ..."]], count: int) -> Int[np.ndarray, "blocks n"]:
    """The distinct places in each block's entries of some parameters."""
    places = np.concatenate([np.zeros((count, 0), np.int32), *(table.reshape(count, -1) for table in tables)], 1)
    places = np.sort(places, 1)
    places = np.sort(np.where(np.diff(places, prepend=-1) == 0, -1, places), 1)
    return places[:, (places >= 0).any(0)].astype(np.int32)
