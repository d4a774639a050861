"""What differs between the releases of JAX that are supported."""

import importlib
from typing import Any

import jax
from jaxtyping import Array


def _first(*paths: str) -> Any:
    """A function under its newest name."""
    for module, _, name in (path.rpartition(".") for path in paths):
        if (found := getattr(importlib.import_module(module), name, None)) is not None:
            return found
    raise ImportError(f"This release of JAX has no {paths[0]}. Upgrade jswitch.")


_RELEASE = jax.__version_info__

enable_x64 = _first("jax.enable_x64", "jax.experimental.enable_x64")
trace_state = _first("jax.extend.core.get_opaque_trace_state", "jax.core.get_opaque_trace_state")
reshard = _first("jax.sharding.reshard", "jax.experimental.shard.reshard")
# These compile faster than the newer emitters. Later releases have only those, and refuse the option.
HAS_OLDER_EMITTERS = _RELEASE < (0, 11)
# Asked for vectors of 512 bits, these compile an `arctan` that gives zeros.
BREAKS_WIDE_VECTORS = (0, 10, 2) <= _RELEASE < (0, 12)
# Some of these wait for a stack of LAPACK calls on the very threads that should make them.
HANGS_ON_STACKS = _RELEASE < (0, 12)
# On a CPU, each use of the default generator compiles a loop of its own.
LOOPLESS_GENERATOR = "philox4x32" if _RELEASE >= (0, 10, 2) else "threefry2x32"


def varying_axes(array: object) -> frozenset[str]:
    """Inside `shard_map`, the axes of the mesh along which an array differs."""
    if not isinstance(array, jax.core.Tracer):
        return frozenset()
    kind = jax.typeof(array)
    return kind.manual_axis_type.varying if hasattr(kind, "manual_axis_type") else kind.vma


def vary(array: Array, axes: tuple[str, ...]) -> Array:
    return (
        jax.lax.pcast(array, axes, to="varying") if hasattr(jax.lax, "pcast") else _first("jax.lax.pvary")(array, axes)
    )
