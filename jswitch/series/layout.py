"""Where the rows of a result lie in the user's own table, and at what times."""

import contextlib
import dataclasses
import re
from collections.abc import Hashable, Iterable, Iterator, Sequence
from typing import TYPE_CHECKING

import jax

from jswitch.series.groups import Grouping
from jswitch.series.times import Clock, Times

if TYPE_CHECKING:
    import pandas

# How code that knows only the batch names a row.
_PLACE = re.compile(r"(\d+) of series (\d+)")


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

    def with_ids(self, message: str) -> str:
        """A message with each "3 of series 5" in the user's terms: by the id, and by the table's label for that row."""
        if (grouping := self.grouping) is None:
            return message

        def place(found: re.Match[str]) -> str:
            row, series = map(int, found.groups())
            if series >= len(grouping.lengths) or row >= grouping.lengths[series]:
                return found[0]  # padding
            label = "" if self.index is None else f" (index {self.index[grouping.rows(series)[row]]})"
            return f"{row} of {grouping.title(series)}{label}"

        return _PLACE.sub(place, message)

    @contextlib.contextmanager
    def errors_with_ids(self) -> Iterator[None]:
        try:
            yield
        except ValueError as error:
            error.args = tuple(self.with_ids(part) if isinstance(part, str) else part for part in error.args)
            raise

    def tree_flatten(self) -> tuple[tuple[object], None]:
        return (self.nothing,), None

    @classmethod
    def tree_unflatten(cls, _: None, children: Iterable[object]) -> "Layout":
        (nothing,) = children
        return cls(nothing=nothing)


NO_LAYOUT = Layout()
