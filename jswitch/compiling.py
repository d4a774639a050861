"""Work that is done once for each shape of its arguments: compiled programs, and answers that read no values."""

import contextlib
import dataclasses
import enum
import functools
import math
from collections.abc import Callable, Hashable, Iterator, Sequence
from typing import Any, Generic, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_batching import custom_vmap
from jaxtyping import Array, Bool, Float, Int, PyTree

from jswitch.releases import BREAKS_WIDE_VECTORS, HAS_OLDER_EMITTERS, enable_x64, trace_state, vary, varying_axes

Tree = TypeVar("Tree")
Answer = TypeVar("Answer")

_ARRAYS = jax.Array, np.ndarray, np.generic
_MOST_REMEMBERED = 512
# Programs are kept for this many of the latest sets of a user's functions.
_MOST_SETS_OF_FUNCTIONS = 12


def static(default: object = dataclasses.MISSING) -> Any:
    """A field of a registered dataclass that is part of its structure, and no leaf."""
    return dataclasses.field(default=default, metadata={"static": True})


class Skeleton(NamedTuple):
    """All of a pytree but its arrays."""

    structure: jax.tree_util.PyTreeDef
    others: tuple[tuple[int, Hashable], ...]  # the leaves that are no arrays, with their places

    def fill(self, arrays: Sequence[object]) -> PyTree:
        leaves: list[object] = list(arrays)
        for place, leaf in self.others:
            leaves.insert(place, leaf)
        return self.structure.unflatten(leaves)


def split(tree: PyTree) -> tuple[list, Skeleton]:
    leaves, structure = jax.tree.flatten(tree)
    others = tuple((place, leaf) for place, leaf in enumerate(leaves) if not isinstance(leaf, _ARRAYS))
    return [leaf for leaf in leaves if isinstance(leaf, _ARRAYS)] if others else leaves, Skeleton(structure, others)


def by_shapes(function: Callable[[Tree], Answer]) -> Callable[[Tree], Answer]:
    """Remember the answers of a function that reads no values of its argument's arrays."""

    @functools.lru_cache(_MOST_REMEMBERED)
    def slot(key: Hashable) -> list[Answer]:
        return []

    @functools.wraps(function)
    def remembering(tree: Tree) -> Answer:
        arrays, skeleton = split(tree)
        answers = slot((has_float64(), skeleton, *((array.shape, array.dtype) for array in arrays)))
        if not answers:
            answers.append(function(tree))
        return answers[0]

    return remembering


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Packed:
    """A pytree of many small arrays as two, since each argument and each result slows a call by microseconds."""

    floats: Float[Array, " floats"]
    integers: Int[Array, " integers"]
    structure: jax.tree_util.PyTreeDef = static()
    types: tuple[tuple[tuple[int, ...], np.dtype], ...] = static()

    @classmethod
    def of(cls, tree: PyTree) -> "Packed":
        leaves, structure = jax.tree.flatten(tree)
        floats = jnp.concatenate([leaf.ravel() for leaf in leaves if leaf.dtype.kind == "f"])
        integers = jnp.concatenate([leaf.ravel().astype(np.int32) for leaf in leaves if leaf.dtype.kind != "f"])
        return cls(floats, integers, structure, tuple((leaf.shape, leaf.dtype) for leaf in leaves))

    def unpack(self) -> PyTree:
        leaves, used = [], {True: 0, False: 0}
        for shape, dtype in self.types:
            is_float = dtype.kind == "f"
            first, used[is_float] = used[is_float], used[is_float] + math.prod(shape)
            leaves.append(
                (self.floats if is_float else self.integers)[first : used[is_float]].reshape(shape).astype(dtype)
            )
        return self.structure.unflatten(leaves)


class Constant:
    """An array that is part of a program's structure, such as a mask, so that the compiler can fold it away."""

    def __init__(self, array: np.ndarray) -> None:
        self.array = np.array(array)
        self._key = self.array.shape, self.array.dtype, self.array.tobytes()

    def __hash__(self) -> int:
        return hash(self._key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Constant) and self._key == other._key


def is_eager(arguments: PyTree = None) -> bool:
    """Whether the caller is plain Python, and not a function that JAX is transforming."""
    return trace_state() == _top_level() and not any(
        isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(arguments)
    )


def is_staged() -> bool:
    """Whether the caller is being compiled, as under `jit` or in a `scan`, and so may run again with no Python."""
    return not is_eager() and isinstance(jax.lax.iota(np.int32, 1), jax.core.Tracer)


@functools.cache
def _top_level() -> object:
    with jax.core.eval_context():
        return trace_state()


def vary_like(tree: Tree, others: PyTree) -> Tree:
    """Inside `shard_map`, mark arrays as differing between devices wherever any of the others does."""
    axes = frozenset().union(*map(varying_axes, jax.tree.leaves(others)))
    if not axes:
        return tree
    return jax.tree.map(lambda leaf: vary(leaf, tuple(sorted(axes - varying_axes(leaf)))), tree)


@custom_vmap
def anywhere(flag: Bool[Array, "..."]) -> Bool[Array, ""]:
    """`any`, across `vmap` too. A `cond` on the result runs one branch, where a batched one would run both."""
    return flag.any()


@anywhere.def_vmap
def _anywhere_in_batch(size: int, batched: list[bool], flag: Array) -> tuple[Array, bool]:
    return anywhere(flag), False


def on_cpu(data: PyTree = None) -> bool:
    """Whether work on this data runs on a CPU: where an array of it lies, and otherwise on the default device."""
    for leaf in jax.tree.leaves(data):
        if isinstance(leaf, jax.Array) and not isinstance(leaf, jax.core.Tracer) and leaf.committed:
            return next(iter(leaf.devices())).platform == "cpu"
    chosen = getattr(jax.config, "jax_default_device", None) or jax.default_backend()
    return getattr(chosen, "platform", chosen) == "cpu"


def has_float64() -> bool:
    return jax.dtypes.canonicalize_dtype(np.float64) == np.float64


def precision(double: bool) -> contextlib.AbstractContextManager:
    """Float64 for this thread, if it is asked for, whatever the global setting."""
    return enable_x64(True) if double and not has_float64() else contextlib.nullcontext()


@contextlib.contextmanager
def default_promotion() -> Iterator[None]:
    """JAX's default promotion, for code such as NumPyro's and optax's, which fails if the user has made it strict."""
    with jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
        yield


class Effort(enum.Enum):
    """How much a program is worth optimising. Only a call from plain Python, on a CPU, may differ from `FULL`."""

    LEAST = enum.auto()  # a small problem, which is likely to run a few times
    SOME = enum.auto()  # a small problem, which is likely to run in a loop
    FULL = enum.auto()
    MOST = enum.auto()  # a large problem, which gets the widest vectors that the CPU has

    @property
    def options(self) -> dict[str, Any] | None:
        if self is Effort.FULL:
            return None
        if self is Effort.MOST:
            return None if BREAKS_WIDE_VECTORS else {"xla_cpu_prefer_vector_width": 512}
        # A short sum is accurate without being split into two kernels.
        options: dict[str, int | str] = {"xla_disable_hlo_passes": "tree_reduction_rewriter"}
        if HAS_OLDER_EMITTERS:
            options["xla_cpu_use_fusion_emitters"] = False
        return options | ({"xla_backend_optimization_level": 0} if self is Effort.LEAST else {})


class Program(Generic[Answer]):
    """`jax.jit` for any arguments: their arrays are traced, and all else is static. A call costs little in Python."""

    def __init__(self, function: Callable[..., Answer]) -> None:
        self._function = function
        self._jitted: _Jitted = {}

    def __call__(self, *arguments: PyTree, effort: Effort = Effort.FULL) -> Answer:
        arrays, skeleton = split(arguments)
        return self._jit(skeleton, effort)(skeleton, arrays)

    def bind(self, *arguments: PyTree, effort: Effort = Effort.FULL) -> Callable[..., Answer]:
        """The program as a function of its last arguments, which are arrays. The first stay on the device."""
        arrays, skeleton = split(arguments)
        arrays = [array if isinstance(array, jax.Array) else jax.device_put(array) for array in arrays]
        return functools.partial(self._jit(skeleton, effort), skeleton, arrays)

    def _jit(self, skeleton: Skeleton, effort: Effort) -> Callable[..., Answer]:
        jitted = _programs_that_call(functions) if (functions := user_functions(skeleton)) else self._jitted
        if (self, effort) not in jitted:

            def run(skeleton: Skeleton, arrays: list[Array], *more: PyTree) -> Answer:
                return self._function(*skeleton.fill(vary_like(arrays, arrays)), *more)

            run.__name__ = self._function.__name__
            jitted[self, effort] = jax.jit(run, static_argnums=0, compiler_options=effort.options)
        return jitted[self, effort]


_Jitted = dict[tuple[Program, Effort], Callable]


@functools.lru_cache(_MOST_SETS_OF_FUNCTIONS)
def _programs_that_call(functions: frozenset[Hashable]) -> _Jitted:
    """A sweep over closures makes new programs without end, so those of the oldest are let go."""
    return {}


@functools.lru_cache(_MOST_REMEMBERED)
def user_functions(skeleton: Skeleton) -> frozenset[Hashable]:
    """The user's functions in a pytree. A node that holds any lists them, as `_user_functions`."""

    def holds_any(node: object) -> bool:
        return hasattr(type(node), "_user_functions")

    tree = skeleton.fill([np.zeros(())] * (skeleton.structure.num_leaves - len(skeleton.others)))
    holders = filter(holds_any, jax.tree.leaves(tree, is_leaf=holds_any))
    return frozenset().union(*(holder._user_functions for holder in holders))
