"""A file's arrays, each of which must be asked for once, in the form that it has."""

import math
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

Arrays = dict[str, np.ndarray]
# An axis of `None` may have any length.
Pattern = tuple[int | None, ...]

# What a number takes at most, once it is a parameter or a result.
NUMBER_BYTES = 8
# What any part of a file may stand for, so that a small limit can be set by the size of the arrays alone.
_FREE_BYTES = 2**20


class TooLarge(ValueError):
    """Some part of a file stands for more memory than the caller allows."""


def check_bytes(what: str, size: int, max_bytes: int) -> None:
    if size > max_bytes:
        raise TooLarge(f"{what} {size:,} bytes, over the limit of {max_bytes:,}")


def check_room(what: str, size: int, max_bytes: int) -> None:
    """For the bytes of something that the file describes, and does not hold."""
    if size > _FREE_BYTES:
        check_bytes(f"{what} would take", size, max_bytes)


def extent(shape: Iterable[int]) -> int:
    """How many numbers a shape stands for. An empty axis hides none of the others, by which code sizes its arrays."""
    return math.prod(max(size, 1) for size in shape)


class Members:
    """The arrays whose names start with a prefix. A reader takes those that it knows, and none may be left over."""

    def __init__(self, arrays: Mapping[str, np.ndarray], max_bytes: int, prefix: str = "") -> None:
        self.left = within(prefix, arrays)
        self._max_bytes, self._prefix = max_bytes, prefix

    def take(self, name: str, shape: Pattern | None = None, dtype: Any = np.generic) -> np.ndarray:
        """`dtype` may be a family, such as `np.floating`."""
        full_name = self._prefix + name
        if name not in self.left:
            raise KeyError(full_name)
        array = self.left.pop(name)
        if shape is not None and not _fits(array.shape, shape):
            raise ValueError(f"{full_name} has shape {array.shape}, not {str(shape).replace('None', 'any')}.")
        if not np.issubdtype(array.dtype, dtype):
            raise ValueError(f"{full_name} holds {array.dtype} values, not {getattr(dtype, '__name__', dtype)}.")
        return array

    def take_group(self, group: str, shape: Pattern | None = None, dtype: Any = np.generic) -> Arrays:
        """For arrays whose names only the file knows."""
        return {name: self.take(f"{group}:{name}", shape, dtype) for name in self.names_in(group)}

    def names_in(self, group: str) -> list[str]:
        return list(within(f"{group}:", self.left))

    def require_all_taken(self) -> None:
        if self.left:
            raise ValueError(f"it has an array {self._prefix}{min(self.left)}, for which its header has no place.")

    def require_room(self, what: str, size: int) -> None:
        check_room(what, size, self._max_bytes)


def _fits(shape: tuple[int, ...], pattern: Pattern) -> bool:
    return len(shape) == len(pattern) and all(want in (None, size) for size, want in zip(shape, pattern, strict=True))


def under(prefix: str, arrays: Mapping[str, object]) -> Arrays:
    return {f"{prefix}:{name}": np.asarray(values) for name, values in arrays.items()}


def within(start: str, arrays: Mapping[str, np.ndarray]) -> Arrays:
    return {name.removeprefix(start): values for name, values in arrays.items() if name.startswith(start)}


def list_members(arrays: Arrays) -> dict[str, dict[str, Any]]:
    """The header's manifest. Nothing else tells that an optional array, such as a sampler's statistic, is gone."""
    return {name: {"dtype": array.dtype.name, "shape": array.shape} for name, array in arrays.items()}


def check_members(manifest: dict[str, dict[str, Any]], arrays: Arrays) -> None:
    members = Members(arrays, 0)
    for name, form in manifest.items():
        dtype = members.take(name, tuple(form["shape"])).dtype
        if dtype.name != form["dtype"]:
            raise ValueError(f"{name} holds {dtype} values, not {form['dtype']}.")
    members.require_all_taken()
