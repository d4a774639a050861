"""How the recursions loop: over steps, over blocks of steps, and in parallel.

In a tree of per-step values, every leaf has a leading time axis, of size one if the leaf does not vary.

Padding has one rule, which `hold` states: an absent row holds the carry, and its other results are zero. Every loop
here takes the mask of present rows, so that no step needs to know of padding.
"""

import math
from collections.abc import Callable
from typing import Generic, NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.custom_batching import custom_vmap
from jaxtyping import Array, Bool, Int, PyTree

from jswitch.compiling import vary_like
from jswitch.recursions import tuning
from jswitch.recursions.linalg import matmul, matvec

Carry = TypeVar("Carry")
Advance = Callable[[Carry, PyTree], tuple[Carry, PyTree]]
# Which steps are data. Padding comes after them, and `None` says that there is none.
Present = Bool[Array, " steps"] | None
RowIndex = int | Int[Array, ""]
# The `checkpoint_name` of a result that took a loop of its own to find.
WORTH_STORING = "worth storing"
_WHAT_TO_STORE = jax.checkpoint_policies.save_only_these_names(WORTH_STORING)


def cond(
    flag: Bool[Array, ""], chosen: Callable[..., Carry], otherwise: Callable[..., Carry], *operands: PyTree
) -> Carry:
    """`lax.cond`, which inside `shard_map` also takes a branch whose result is the same on every device."""

    def alike(branch: Callable[..., Carry]) -> Callable[..., Carry]:
        return lambda *operands: vary_like(branch(*operands), (flag, operands))

    return lax.cond(flag, alike(chosen), alike(otherwise), *operands)


def split_over_steps(function: Callable[[PyTree], PyTree], stack: PyTree) -> tuple[PyTree, PyTree]:
    """`vmap`, with the results in two trees: those computed from the step, and those that are constant."""
    depends: list[PyTree] = []
    probe = custom_vmap(lambda argument, result: jnp.zeros(()))

    @probe.def_vmap
    def record(size: int, batched: list[PyTree], argument: PyTree, result: PyTree) -> tuple[Array, bool]:
        depends.append(batched[1])
        return jnp.zeros(()), False

    def evaluate(argument: PyTree) -> tuple[PyTree, PyTree]:
        result = function(argument)
        probe(*lax.stop_gradient((argument, result)))
        return eqx.partition(result, depends[0])

    return jax.vmap(evaluate, out_axes=(0, None))(stack)


def reads_argument(function: Callable[[PyTree], PyTree], argument: Array) -> bool:
    """Whether any result of `function` is computed from its argument. Nothing is run."""
    return bool(jax.tree.leaves(eqx.filter_eval_shape(split_over_steps, function, argument[None])[0]))


def over_steps(function: Callable[[PyTree], PyTree], steps: PyTree) -> PyTree:
    """`vmap` over time, except that results which do not depend on the step are not repeated."""
    varying, constant = split_over_steps(function, steps)
    return eqx.combine(varying, take(constant, None))


def count_steps(steps: PyTree) -> int:
    return jnp.broadcast_shapes(*(leaf.shape[:1] for leaf in jax.tree.leaves(steps)))[0]


def _split(steps: PyTree) -> tuple[list[Array], Callable[[list[Array]], PyTree]]:
    """The leaves that vary, and a function that rebuilds one step from its slices of them."""
    leaves, structure = jax.tree.flatten(steps)
    length = count_steps(steps)
    constants = [None if len(leaf) == length else leaf[0] for leaf in leaves]

    def rebuild(slices: list[Array]) -> PyTree:
        remaining = iter(slices)
        return jax.tree.unflatten(structure, [next(remaining) if leaf is None else leaf for leaf in constants])

    return [leaf for leaf in leaves if len(leaf) == length], rebuild


def map_steps(function: Callable[[PyTree], PyTree], steps: PyTree) -> PyTree:
    varying, rebuild = _split(steps)
    return jax.vmap(lambda slices: function(rebuild(slices)))(varying)


def hold(step: Advance[Carry]) -> Advance[Carry]:
    """The step on `(inputs, present)`, which on an absent row keeps its carry and gives zeros."""

    def held(carry: Carry, inputs: tuple[PyTree, Bool[Array, ""] | None]) -> tuple[Carry, PyTree]:
        moved = step(carry, inputs[0])
        return moved if inputs[1] is None else select(inputs[1], moved, (carry, jax.tree.map(jnp.zeros_like, moved[1])))

    return held


def scan(
    step: Advance[Carry], carry: Carry, steps: PyTree, present: Present = None, *, reverse: bool = False
) -> tuple[Carry, PyTree]:
    """`lax.scan` over a tree of per-step values. A gradient stores the carries, and recomputes most of the rest."""
    varying, rebuild = _split((steps, present))

    def body(carry: Carry, slices: list[Array]) -> tuple[Carry, PyTree]:
        return hold(step)(carry, rebuild(slices))

    recomputed = jax.checkpoint(body, prevent_cse=False, policy=_WHAT_TO_STORE)
    return lax.scan(recomputed, vary_like(carry, (carry, steps)), varying, reverse=reverse)


def map_in_turn(function: Callable[[PyTree], PyTree], stack: PyTree) -> PyTree:
    """`vmap` as a loop, which holds one element's work at a time."""
    return scan(lambda _, element: (None, function(element)), None, stack)[1]


def map_in_chunks(function: Callable[[PyTree], PyTree], stack: PyTree, most: int) -> PyTree:
    """`vmap` over at most `most` elements at a time, which bounds its memory.

    Unlike `lax.map`, it fills the last chunk with copies, since a shorter one would be compiled apart. And it takes
    results with an empty axis, such as the states of a model that has none.
    """
    count = len(jax.tree.leaves(stack)[0])
    if count <= most:
        return jax.vmap(function)(stack)
    size = chunk_size(count, most)
    order = np.minimum(np.arange(math.ceil(count / size) * size), count - 1).reshape(-1, size)
    results = map_in_turn(jax.vmap(function), take(stack, order))
    return jax.tree.map(lambda leaf: leaf.reshape(order.size, *leaf.shape[2:])[:count], results)


def chunk_size(count: int, most: int) -> int:
    """The size of the fewest equal chunks of at most `most` that hold `count` elements."""
    return math.ceil(count / math.ceil(count / most))


def sum_over_chunks(function: Callable[[PyTree], PyTree], rows: PyTree, numbers_per_row: int) -> PyTree:
    """A sum over many rows, taken over as many at a time as stay in the cache. The last are filled up with zeros."""
    chunks = Blocks.of_chunks(count_steps(rows), numbers_per_row)
    if chunks.count == 1:
        return function(rows)
    stack = jax.tree.map(chunks.cut, rows)
    nothing = jax.tree.map(jnp.zeros_like, jax.eval_shape(function, take(stack, 0)))
    return scan(lambda sums, chunk: (jax.tree.map(jnp.add, sums, function(chunk)), None), nothing, stack)[0]


class History(NamedTuple, Generic[Carry]):
    last: Carry
    carries: PyTree  # after each step
    results: PyTree


def history(
    step: Advance[Carry],
    carry: Carry,
    steps: PyTree,
    present: Present = None,
    *,
    reverse: bool = False,
    keep: Callable[[Carry], PyTree] = lambda carry: carry,
) -> History[Carry]:
    """`scan`, which also stacks the part of each carry that `keep` selects."""

    def recording(carry: Carry, inputs: PyTree) -> tuple[Carry, PyTree]:
        carry, result = hold(step)(carry, inputs)
        return carry, (keep(carry), result)

    last, stacked = scan(recording, carry, (steps, present), reverse=reverse)
    return History(last, *stacked)


def last_row(present: Present) -> RowIndex:
    """Where the data ends, in an array that has a row 0 before these steps."""
    return -1 if present is None else present.sum()


def zero_absent(values: PyTree, present: Present) -> PyTree:
    """Zero the absent rows of results that are computed outside a loop. A leaf with no time axis is left alone."""
    if present is None:
        return values
    return jax.tree.map(
        lambda leaf: jnp.where(present.reshape(-1, *[1] * (leaf.ndim - 1)), leaf, 0) if leaf.ndim else leaf, values
    )


def prepend(first: PyTree, rest: PyTree) -> PyTree:
    return jax.tree.map(lambda head, tail: jnp.concatenate([head[None], tail]), first, rest)


def append(rest: PyTree, last: PyTree) -> PyTree:
    return jax.tree.map(lambda head, tail: jnp.concatenate([head, tail[None]]), rest, last)


def take(tree: PyTree, index: object) -> PyTree:
    return jax.tree.map(lambda leaf: leaf[index], tree)


def select(flag: Bool[Array, ""], chosen: Carry, otherwise: Carry) -> Carry:
    return jax.tree.map(lambda a, b: jnp.where(flag, a, b), chosen, otherwise)


def parallel_affine(
    step: Callable[[Array, PyTree], Array], start: Array, steps: PyTree, present: Present, reverse: bool = False
) -> Array:
    """Every iterate of a step that is affine in its carry, by an associative scan of logarithmic depth."""

    held = hold(lambda carry, inputs: (step(carry, inputs), None))

    def as_matrix(inputs: PyTree) -> tuple[Array, Array]:
        def flat(carry: Array) -> Array:
            return held(carry.reshape(start.shape), inputs)[0].ravel()

        origin = jnp.zeros(start.size, start.dtype)
        return jax.jacfwd(flat)(origin), flat(origin)

    def compose(earlier: tuple[Array, Array], later: tuple[Array, Array]) -> tuple[Array, Array]:
        return matmul(later[0], earlier[0]), matvec(later[0], earlier[1]) + later[1]

    matrices, offsets = lax.associative_scan(compose, map_steps(as_matrix, (steps, present)), reverse=reverse)
    return (matvec(matrices, start.ravel()) + offsets).reshape(len(offsets), *start.shape)


class Blocks(NamedTuple):
    """Rows 1 to `num_steps`, cut into equal blocks so that memory does not grow with the series."""

    num_steps: int
    size: int

    @classmethod
    def plan(cls, num_steps: int, numbers_per_step: int) -> "Blocks":
        return cls._of_at_most(num_steps, max(tuning.BLOCK_BUDGET // numbers_per_step, 1))

    @classmethod
    def whole(cls, num_steps: int) -> "Blocks":
        return cls._of_at_most(num_steps, num_steps)

    @classmethod
    def of_chunks(cls, num_steps: int, numbers_per_step: int, copies: int = 1) -> "Blocks":
        """Blocks that stay in the cache, for `copies` series that are run side by side."""
        return cls._of_at_most(
            num_steps, max(tuning.CHUNK_BUDGET // numbers_per_step, tuning.CHUNK_MIN_ROWS) // copies + 1
        )

    @classmethod
    def _of_at_most(cls, num_steps: int, most: int) -> "Blocks":
        size = chunk_size(num_steps, most) if num_steps > most else num_steps
        return cls(num_steps, size + (-size % tuning.STEP_MULTIPLE if size >= tuning.ROUNDED_BLOCK_MIN_STEPS else 0))

    @property
    def count(self) -> int:  # type: ignore[override]
        return math.ceil(self.num_steps / self.size)

    @property
    def room(self) -> int:
        return self.count * self.size

    def scan(
        self,
        visit: Callable[[Carry, RowIndex, PyTree], tuple[Carry, PyTree]],
        carry: Carry,
        extras: PyTree = None,
        reverse: bool = False,
    ) -> tuple[Carry, PyTree]:
        """Call `visit(carry, first row, extra)` on each block, and stack what it returns."""
        if self.count == 1:
            carry, result = visit(carry, 1, take(extras, 0))
            return carry, take(result, None)
        firsts = 1 + self.size * jnp.arange(self.count, dtype=np.int32)
        return scan(lambda carry, block: visit(carry, *block), carry, (firsts, extras), reverse=reverse)

    def cut(self, values: Array) -> Array:
        """Per-step values, from rows to blocks."""
        spare = [(0, self.room - self.num_steps)] + [(0, 0)] * (values.ndim - 1)
        return jnp.pad(values, spare).reshape(self.count, self.size, *values.shape[1:])

    def flatten(self, results: PyTree) -> PyTree:
        """Per-step results, from blocks back to rows."""
        return jax.tree.map(lambda leaf: leaf.reshape(self.room, *leaf.shape[2:])[: self.num_steps], results)
