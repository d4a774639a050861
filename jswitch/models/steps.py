"""What the functions of a `CustomSwitching` are given."""

from collections.abc import Iterable
from typing import Any, NamedTuple, Self

import jax
from jaxtyping import Array, Float, Int, PyTree


class _Unpacked(NamedTuple):
    previous: Float[Array, " q"] | None
    current: Float[Array, " q"] | None
    inputs: Float[Array, " n"]
    time: Int[Array, ""]


class _UnpackedWithSummary(NamedTuple):
    previous: Float[Array, " q"] | None
    current: Float[Array, " q"] | None
    inputs: Float[Array, " n"]
    time: Int[Array, ""]
    summary: PyTree


class _WithElapsed:
    """Gives a named tuple the attribute `elapsed`. Unpacking leaves it out, as functions of earlier releases expect."""

    elapsed: Float[Array, ""] | float

    @classmethod
    def _of(cls: Any, fields: Iterable[PyTree], elapsed: Float[Array, ""] | float) -> Any:
        step = cls._make(fields)
        step.elapsed = elapsed
        return step

    def _replace(self: Any, **changes: PyTree) -> Any:
        elapsed = changes.pop("elapsed", self.elapsed)
        return self._of(super()._replace(**changes), elapsed)  # type: ignore[misc]


class Step(_WithElapsed, _Unpacked):  # type: ignore[misc]
    """What the functions of a `CustomSwitching` may read. In a model with `update_summary`, `summary` is there too.

    Args:
        previous: `(q,)`, the observation a row earlier; `None` at row 0, and in a model of order 0.
        current: `(q,)`, this row's observation; `None` for the functions that come before it is seen.
        inputs: `(n,)`, this row's inputs.
        time: The row's number.
        elapsed: The time since the row before, from the data's `times`. At row 0 it is 1.
    """

    def __new__(
        cls,
        previous: Float[Array, " q"] | None,
        current: Float[Array, " q"] | None,
        inputs: Float[Array, " n"],
        time: Int[Array, ""],
        elapsed: Float[Array, ""] | float = 1.0,
    ) -> Self:
        return cls._of((previous, current, inputs, time), elapsed)


class SummarizedStep(_WithElapsed, _UnpackedWithSummary):  # type: ignore[misc]
    """A class of its own, so that a `Step` still unpacks into four."""


def with_summary(step: Step | SummarizedStep, summary: PyTree) -> SummarizedStep:
    return SummarizedStep._of((*step[:4], summary), step.elapsed)


def _flatten(step: Any) -> tuple[tuple, Any]:
    return (*step, step.elapsed), type(step)


def _unflatten(kind: Any, children: Iterable[PyTree]) -> Any:
    *fields, elapsed = children
    return kind._of(fields, elapsed)


for _kind in (Step, SummarizedStep):
    jax.tree_util.register_pytree_node(_kind, _flatten, _unflatten)
