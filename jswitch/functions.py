"""A user's function as it is at one moment.

`jit` knows a function by its identity. It would miss a change in a variable that the function reads, and would compile
again for each new lambda. So a function is traced when it is handed over, and is then known by what it computes.
"""

import contextlib
import hashlib
from collections.abc import Callable, Hashable, Sequence
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, jaxpr_as_fun
from jaxtyping import Array, PyTree

from jswitch.alerts import silenced, warn
from jswitch.compiling import Skeleton, default_promotion, has_float64, precision, split
from jswitch.limits import is_key
from jswitch.releases import varying_axes


def is_from_user(code: object) -> bool:
    """Whether a class or a function was written outside this package."""
    return not getattr(code, "__module__", "").startswith("jswitch.")


class _Trace(NamedTuple):
    jaxpr: ClosedJaxpr
    arguments: list[jax.ShapeDtypeStruct]
    result: Skeleton


class FrozenFunction:
    """A function with its traces for some arguments, both at their own precision and in float64.

    Other arguments go to the function itself. So do all, if it needs concrete values or closes over traced ones.

    Attributes:
        function: The function as the user gave it.
    """

    def __init__(self, function: Callable[..., PyTree], examples: Sequence[tuple]) -> None:
        self.function = function
        self._examples = [_abstract(arguments, None) for arguments in examples]
        self._traces: dict[Hashable, _Trace] = {}
        self._key: Hashable = function if isinstance(function, Hashable) else id(function)
        with contextlib.suppress(jax.errors.JAXTypeError, jax.errors.JAXIndexError):
            self._traces = {_signature(arguments): _trace(function, arguments) for arguments in self._examples}
            # A fit works in float64, unless the function is written for float32 alone. That trace also identifies it,
            # so that a model has one structure at either precision.
            try:
                with precision(True):
                    self._key = tuple(self._identify(_abstract(own, np.dtype(np.float64))) for own in self._examples)
            except TypeError:
                self._key = tuple(map(self._identify, self._examples))

    def _identify(self, arguments: PyTree) -> Hashable:
        """What the function computes on such arguments."""
        if (signature := _signature(arguments)) not in self._traces:
            self._traces[signature] = _trace(self.function, arguments)
        jaxpr, structs, result = self._traces[signature]
        # The jaxpr names the rules of differentiation, and the lowered program has every number in full.
        digest = hashlib.sha256((str(jaxpr) + jax.jit(jaxpr_as_fun(jaxpr)).lower(*structs).as_text()).encode())
        for value in jaxpr.consts:
            digest.update(np.asarray(jax.random.key_data(value) if is_key(value) else value).tobytes())
        return digest.digest(), result

    @classmethod
    def of(cls, function: Callable[..., PyTree], *examples: tuple) -> "FrozenFunction":
        """Freeze a function for these arguments. One that is already frozen for them stays as it is."""
        if not isinstance(function, FrozenFunction):
            return cls(function, examples)
        is_covered = all(_signature(arguments) in function._traces for arguments in examples)
        return function if is_covered else cls(function.function, examples)

    @property
    def is_live(self) -> bool:
        """Whether it could not be traced, as when it closes over a value that JAX is tracing."""
        return not self._traces

    def __call__(self, *arguments: PyTree, **keywords: PyTree) -> PyTree:
        # Inside `shard_map`, a trace from outside lacks the marks of what differs between devices.
        is_sharded = any(map(varying_axes, jax.tree.leaves(arguments)))
        if keywords or is_sharded or (trace := self._traces.get(_signature(arguments))) is None:
            with default_promotion():
                return self.function(*arguments, **keywords)
        pairs = zip(split(arguments)[0], trace.arguments, strict=True)
        arrays = jaxpr_as_fun(trace.jaxpr)(*(a if is_key(a) else jnp.asarray(a, wanted.dtype) for a, wanted in pairs))
        return trace.result.fill([array if isinstance(array, jax.Array) else jnp.asarray(array) for array in arrays])

    def __hash__(self) -> int:
        return hash(self._key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, FrozenFunction) and self._key == other._key

    def __deepcopy__(self, memo: dict) -> "FrozenFunction":
        return self

    def __reduce__(self) -> tuple[Callable, tuple]:
        return _unpickled, (self.function, self._examples, jax.__version__, self._digests)

    @property
    def _digests(self) -> tuple[bytes, ...]:
        return tuple(digest for digest, _ in self._key) if isinstance(self._key, tuple) else ()

    def __repr__(self) -> str:
        return repr(self.function)


def _unpickled(
    function: Callable[..., PyTree], examples: Sequence[tuple], jax_version: str, digests: tuple[bytes, ...]
) -> FrozenFunction:
    """A trace cannot be pickled, so the function is read again. Only one release of JAX gives traces that compare."""
    frozen = FrozenFunction(function, examples)
    if jax_version == jax.__version__ and frozen._digests != digests:
        warn(
            f"{getattr(function, '__name__', function)} has changed since its model was made, or a variable that it "
            "reads has. A pickle holds only a function's name, so this copy follows the change. Put such numbers in "
            "params."
        )
    return frozen


class _Shape:
    """An array's shape and type, which unlike JAX's own can be pickled for a random key too."""

    def __init__(self, shape: tuple[int, ...], dtype: np.dtype | None) -> None:
        self.shape, self.dtype = shape, dtype  # `None` for a key

    def struct(self) -> jax.ShapeDtypeStruct:
        if self.dtype is None:
            return jax.eval_shape(lambda: jnp.broadcast_to(jax.random.key(0), self.shape))
        return jax.ShapeDtypeStruct(self.shape, jax.dtypes.canonicalize_dtype(self.dtype))


def _abstract(arguments: PyTree, float_type: np.dtype | None) -> PyTree:
    """With shapes in place of arrays, and with another type for their floats if one is given."""

    def shape_of(leaf: PyTree) -> PyTree:
        if not (eqx.is_array(leaf) or isinstance(leaf, jax.ShapeDtypeStruct | _Shape)):
            return leaf
        if leaf.dtype is None or jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key):
            return _Shape(leaf.shape, None)
        is_float = float_type is not None and jnp.issubdtype(leaf.dtype, jnp.floating)
        return _Shape(leaf.shape, float_type if is_float else leaf.dtype)

    return jax.tree.map(shape_of, arguments)


def _signature(arguments: PyTree) -> Hashable:
    """What a trace is valid for. Integers are converted to the trace's own type, so that theirs plays no part."""

    def of_leaf(leaf: PyTree) -> Hashable:
        if not (eqx.is_array(leaf) or isinstance(leaf, jax.ShapeDtypeStruct | _Shape)):
            return leaf
        dtype = leaf.struct().dtype if isinstance(leaf, _Shape) else leaf.dtype
        return leaf.shape, "integer" if jnp.issubdtype(dtype, jnp.integer) else dtype

    leaves, structure = jax.tree.flatten(arguments)
    return has_float64(), structure, *map(of_leaf, leaves)


def _trace(function: Callable[..., PyTree], arguments: PyTree) -> _Trace:
    shapes, rest = eqx.partition(arguments, lambda leaf: isinstance(leaf, _Shape))
    structs, results = [leaf.struct() for leaf in jax.tree.leaves(shapes)], []

    def on_arrays(*arrays: Array) -> list[Array]:
        arrays_out, skeleton = split(
            function(*eqx.combine(jax.tree.unflatten(jax.tree.structure(shapes), arrays), rest))
        )
        results.append(skeleton)
        return arrays_out

    with silenced(), default_promotion():
        jaxpr = jax.make_jaxpr(on_arrays)(*structs)
    # An array that the function has closed over may be changed in place. One that is traced raises an error here.
    constants = [
        np.array(value) if not is_key(value) or isinstance(value, jax.core.Tracer) else value for value in jaxpr.consts
    ]
    return _Trace(jaxpr.replace(consts=constants), structs, results[0])
