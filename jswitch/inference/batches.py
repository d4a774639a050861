"""From one model and one series to batches of either, on one device or on a mesh."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import PartitionSpec
from jaxtyping import PyTree

from jswitch.models.base import Model
from jswitch.recursions.scans import take
from jswitch.series.reading import Series

# On a CPU, about this many rows at a time keep a batch's arrays in the cache.
_ROWS_AT_ONCE = 20_000


def cast(tree: PyTree, dtype: Any) -> PyTree:
    return jax.tree.map(lambda leaf: leaf.astype(dtype) if eqx.is_inexact_array(leaf) else leaf, tree)


def batch_shape(model: Model, series: Series) -> tuple[int, ...]:
    try:
        return jnp.broadcast_shapes(model.batch_shape, series.y.shape[:-2])
    except ValueError as error:
        raise ValueError(
            f"model is a batch of shape {model.batch_shape}, and y has {len(series.y)} series. They are paired: give "
            "one series for each model, or use jax.vmap to run every model on every series."
        ) from error


def map_series(
    function: Callable[..., PyTree], model: Model, series: Series, own: PyTree = None, shared: PyTree = None
) -> PyTree:
    """`function(model, series, own, shared)` for each pair of a model and a series. `own` has the batch's shape."""
    model, shape = cast(model, series.y.dtype), batch_shape(model, series)
    if not shape:
        return function(model, series, own, shared)
    if model.batch_shape:

        def flatten(tree: PyTree, lead: int) -> PyTree:
            tree = jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, shape + leaf.shape[lead:]), tree)
            return jax.tree.map(lambda leaf: leaf.reshape(math.prod(shape), *leaf.shape[len(shape) :]), tree)

        models, owns = flatten(model, len(model.batch_shape)), flatten(own, len(shape))
        series, axis = (flatten(series, 1), 0) if series.batched else (series, None)
        results = jax.vmap(function, (0, axis, 0, None))(models, series, owns, shared)
        return jax.tree.map(lambda leaf: leaf.reshape(shape + leaf.shape[1:]), results)

    mapped = jax.vmap(function, (None, 0, 0, None))
    if series.sharding is None:
        return _in_chunks(lambda series, own: mapped(model, series, own, shared), series, own)
    # Each device runs its own series, so nothing is exchanged but what the caller sums afterwards.
    mesh, spec, everywhere = series.sharding.mesh, series.sharding.spec, PartitionSpec()
    local = dataclasses.replace(series, sharding=None)
    if mesh.explicit_axes:
        local, own = jax.sharding.reshard((local, own), series.sharding)
    specs = everywhere, spec, spec, everywhere
    return jax.shard_map(mapped, mesh=mesh, in_specs=specs, out_specs=spec, check_vma=False)(model, local, own, shared)


def _in_chunks(mapped: Callable[[Series, PyTree], PyTree], series: Series, own: PyTree) -> PyTree:
    count, rows = series.y.shape[:2]
    num_chunks = min(count * rows // _ROWS_AT_ONCE, count)
    # A mesh in the data's type means that the caller's `jit` may have spread the batch over devices.
    spread = isinstance(series.y, jax.Array) and jax.typeof(series.y).sharding.mesh.size > 1
    if num_chunks < 4 or jax.default_backend() != "cpu" or spread:
        return mapped(series, own)
    size = math.ceil(count / num_chunks)
    # The last chunk is filled with copies, since a shorter one would be compiled apart.
    order = np.minimum(np.arange(math.ceil(count / size) * size), count - 1).reshape(-1, size)
    results = jax.lax.map(lambda chunk: mapped(*chunk), take((series, own), order))
    return jax.tree.map(lambda leaf: leaf.reshape(order.size, *leaf.shape[2:])[:count], results)
