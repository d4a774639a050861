"""How the recursions loop: over steps, over blocks of steps, and in parallel.

In a tree of per-step values, every leaf has a leading time axis, of size one if the leaf does not vary.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_batching import custom_vmap
from jaxtyping import Array, Bool, PyTree

from jswitch.recursions.linalg import matmul, matvec

Carry = TypeVar("Carry")

# How many numbers a block of steps may hold in one array.
BLOCK_BUDGET = 2**21
# Not a power of two, at which the rows of a transpose would evict each other from the cache.
LANES = 248


@custom_vmap
def anywhere(flag: Bool[Array, "..."]) -> Bool[Array, ""]:
    """`any`, across `vmap` too. A `cond` on the result runs one branch, where a batched one would run both."""
    return flag.any()


@anywhere.def_vmap
def _anywhere_in_batch(size: int, batched: list[bool], flag: Array) -> tuple[Array, bool]:
    return anywhere(flag), False


def _watched_map(function: Callable[[Any], PyTree], stack: PyTree) -> tuple[PyTree, PyTree]:
    """`vmap`, with the results in two trees: those computed from the mapped argument, and those that are constant."""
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


def reads_argument(function: Callable[[Any], PyTree], argument: Array) -> bool:
    """Whether any result of `function` is computed from its argument. Nothing is run."""
    return bool(jax.tree.leaves(eqx.filter_eval_shape(_watched_map, function, argument[None])[0]))


def over_steps(function: Callable[[Any], PyTree], steps: PyTree) -> PyTree:
    """`vmap` over time, except that results which do not depend on the step are not repeated."""
    varying, constant = _watched_map(function, steps)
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


def map_steps(function: Callable[[Any], PyTree], steps: PyTree) -> PyTree:
    varying, rebuild = _split(steps)
    return jax.vmap(lambda slices: function(rebuild(slices)))(varying)


def scan(
    step: Callable[[Carry, Any], tuple[Carry, Any]],
    carry: Carry,
    steps: PyTree,
    *,
    reverse: bool = False,
    unroll: int = 1,
) -> tuple[Carry, Any]:
    """`lax.scan` over a tree of per-step values. A gradient stores the carries and recomputes the rest."""
    varying, rebuild = _split(steps)
    body = jax.checkpoint(lambda carry, slices: step(carry, rebuild(slices)), prevent_cse=False)
    return lax.scan(body, carry, varying, reverse=reverse, unroll=unroll)


def prepend(first: PyTree, rest: PyTree) -> PyTree:
    return jax.tree.map(lambda head, tail: jnp.concatenate([head[None], tail]), first, rest)


def append(rest: PyTree, last: PyTree) -> PyTree:
    return jax.tree.map(lambda head, tail: jnp.concatenate([head, tail[None]]), rest, last)


def take(tree: PyTree, index: Any) -> PyTree:
    return jax.tree.map(lambda leaf: leaf[index], tree)


def select(flag: Bool[Array, ""], chosen: Carry, otherwise: Carry) -> Carry:
    return jax.tree.map(lambda a, b: jnp.where(flag, a, b), chosen, otherwise)


def parallel_affine(step: Callable[[Array, Any], Array], start: Array, steps: PyTree, reverse: bool = False) -> Array:
    """Every iterate of a step that is affine in its carry, by an associative scan of logarithmic depth."""

    def as_matrix(inputs: Any) -> tuple[Array, Array]:
        def flat(carry: Array) -> Array:
            return step(carry.reshape(start.shape), inputs).ravel()

        origin = jnp.zeros(start.size, start.dtype)
        return jax.jacfwd(flat)(origin), flat(origin)

    def compose(earlier: tuple[Array, Array], later: tuple[Array, Array]) -> tuple[Array, Array]:
        return matmul(later[0], earlier[0]), matvec(later[0], earlier[1]) + later[1]

    matrices, offsets = lax.associative_scan(compose, map_steps(as_matrix, steps), reverse=reverse)
    return (matvec(matrices, start.ravel()) + offsets).reshape(len(offsets), *start.shape)


class Blocks(NamedTuple):
    """Rows 1 to `num_steps`, cut into equal blocks so that memory does not grow with the series."""

    num_steps: int
    size: int

    @classmethod
    def plan(cls, num_steps: int, numbers_per_step: int) -> "Blocks":
        most = max(BLOCK_BUDGET // numbers_per_step, 1)
        if num_steps <= most:
            return cls(num_steps, num_steps)
        size = math.ceil(num_steps / math.ceil(num_steps / most))
        return cls(num_steps, math.ceil(size / LANES) * LANES if size > LANES else size)

    @property
    def count(self) -> int:  # type: ignore[override]
        return math.ceil(self.num_steps / self.size)

    def scan(
        self,
        visit: Callable[[Carry, Any, Any], tuple[Carry, Any]],
        carry: Carry,
        extras: PyTree = None,
        reverse: bool = False,
    ) -> tuple[Carry, Any]:
        """Call `visit(carry, first row, extra)` on each block, and stack what it returns."""
        if self.count == 1:
            carry, result = visit(carry, 1, take(extras, 0))
            return carry, take(result, None)
        firsts = 1 + self.size * jnp.arange(self.count)
        return scan(lambda carry, block: visit(carry, *block), carry, (firsts, extras), reverse=reverse)

    def cut(self, values: Array) -> Array:
        """Per-step values, from rows to blocks."""
        spare = [(0, self.count * self.size - self.num_steps)] + [(0, 0)] * (values.ndim - 1)
        return jnp.pad(values, spare).reshape(self.count, self.size, *values.shape[1:])

    def flatten(self, results: PyTree) -> PyTree:
        """Per-step results, from blocks back to rows."""
        length = self.count * self.size
        return jax.tree.map(lambda leaf: leaf.reshape(length, *leaf.shape[2:])[: self.num_steps], results)
