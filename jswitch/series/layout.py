"""Where the rows of a result lie in the user's own table, and at what times."""

import dataclasses
from collections.abc import Hashable, Iterable, Sequence
from typing import TYPE_CHECKING

import jax

from jswitch.series.groups import Grouping
from jswitch.series.times import Clock, Times

if TYPE_CHECKING:
    import pandas


@jax.tree_util.register_pytree_node_class
@dataclasses.dataclass(frozen=True, eq=False)
class Layout:
    """A pytree with no leaves, so that it compiles nothing. A result that is transformed forgets it.

    Attributes:
        grouping: Of a long table, a dict of series, or series that lay end to end.
        index: That table's own.
        clock: The rows' times, if they were given or the model has read them.
        future: For a forecast, the times of the rows ahead, if those are known: for each series, or for all.
    """

    grouping: Grouping | None = None
    index: "pandas.Index | None" = None
    clock: Clock | None = None
    future: Sequence[Times] | None = None
    nothing: object = None  # the one child, since orbax refuses a node with none

    @property
    def ids(self) -> Sequence[Hashable] | None:
        return None if self.grouping is None else self.grouping.ids

    def title(self, series: int) -> str:
        """What a message calls a series."""
        return f"series {series}" if self.grouping is None else self.grouping.title(series)

    def tree_flatten(self) -> tuple[tuple[object], None]:
        return (self.nothing,), None

    @classmethod
    def tree_unflatten(cls, _: None, children: Iterable[object]) -> "Layout":
        (nothing,) = children
        return cls(nothing=nothing)


NO_LAYOUT = Layout()
