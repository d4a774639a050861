"""One program for many problems of one shape, run on a fixed number of them at a time.

The problems wait on the host, so a device holds only those of one call, and their number compiles nothing.
"""

import dataclasses
import math
from collections.abc import Callable, Hashable, Iterable, Sequence
from typing import NamedTuple

import jax
import numpy as np
from jax.sharding import NamedSharding
from jaxtyping import Array, Int, PyTree

from jswitch.compiling import Effort, Program, Skeleton, split, user_functions
from jswitch.series.data import Series

# The work of one call on a CPU, in numbers, at which its arrays still fit in the cache.
_WORK_AT_ONCE = 2**19
_FEWEST_LANES, _MOST_LANES = 4, 64
_MOST_NUMBERS = 2**25
_ACCELERATOR_FACTOR = 32


def count_lanes(series: Series, numbers_per_row: int, sharding: NamedSharding | None) -> int:
    """How many problems like this one a call takes."""
    work, factor = math.prod(series.y.shape[:-1]) * numbers_per_row, 1 if series.on_cpu else _ACCELERATOR_FACTOR
    lanes = min(factor * int(np.clip(_WORK_AT_ONCE // work, _FEWEST_LANES, _MOST_LANES)), _MOST_NUMBERS // work)
    return (1 << max(lanes.bit_length() - 1, 0)) * (1 if sharding is None else sharding.num_devices)


def alike(trees: Iterable[PyTree]) -> list[list[int]]:
    """The numbers of the trees, in groups that can share a stack."""
    groups: dict[Hashable, list[int]] = {}
    for number, (arrays, skeleton) in enumerate(map(split, trees)):
        groups.setdefault((skeleton, *((array.shape, array.dtype) for array in arrays)), []).append(number)
    return list(groups.values())


class Picked(NamedTuple):
    """`values[rows]`, which is formed only a call at a time."""

    values: np.ndarray
    rows: Int[np.ndarray, " n"]


class Stack:
    def __init__(self, trees: Sequence[PyTree], lanes: int, sharding: NamedSharding | None = None) -> None:
        each = [split(tree) for tree in trees]
        self._arrays = [np.array(column) for column in zip(*(arrays for arrays, _ in each), strict=True)]
        self._skeleton, self.lanes, self.sharding = each[0][1], lanes, sharding

    def map(
        self,
        function: Callable[..., PyTree],
        members: Int[np.ndarray, " n"],
        *arguments: Picked,
        effort: Effort = Effort.FULL,
    ) -> PyTree:
        """`function(tree, *arguments)` for each of these members, with its own row of each argument."""
        count, results = len(members), []
        program = _side_by_side.bind(function, _StackForm(self._skeleton, self.sharding), effort=effort)
        for first in range(0, count, self.lanes):
            # The last call is filled with copies.
            rows = np.minimum(np.arange(first, first + self.lanes), count - 1)
            chunk = [array[members[rows]] for array in self._arrays], [values[own[rows]] for values, own in arguments]
            results.append(program(*(chunk if self.sharding is None else jax.device_put(chunk, self.sharding))))
            # Waiting for the call before keeps the device busy, with no long queue of data.
            jax.block_until_ready(results[-2:-1])
        return jax.tree.map(lambda *parts: np.concatenate(parts)[:count], *results)


@dataclasses.dataclass(frozen=True)
class _StackForm:
    skeleton: Skeleton
    sharding: NamedSharding | None

    @property
    def _user_functions(self) -> frozenset[Hashable]:
        return user_functions(self.skeleton)


@Program
def _side_by_side(
    function: Callable[..., PyTree], form: _StackForm, arrays: list[Array], arguments: list[Array]
) -> PyTree:
    mapped = jax.vmap(lambda arrays, arguments: function(form.skeleton.fill(arrays), *arguments))
    if (sharding := form.sharding) is not None:
        spec = sharding.spec
        mapped = jax.shard_map(mapped, mesh=sharding.mesh, in_specs=spec, out_specs=spec, check_vma=False)
    return mapped(arrays, arguments)
