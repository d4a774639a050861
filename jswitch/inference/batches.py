"""From one model and one series to batches of either, on one device or on a mesh."""

import dataclasses
import functools
import math
from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import PartitionSpec
from jaxtyping import Array, PyTree

from jswitch.models.base import Model
from jswitch.recursions import tuning
from jswitch.recursions.scans import chunk_size, map_in_chunks, take
from jswitch.releases import reshard
from jswitch.series.data import Series
from jswitch.series.padding import first_rows
from jswitch.series.reading import spread_of


def cast(tree: PyTree, dtype: np.dtype) -> PyTree:
    return jax.tree.map(lambda leaf: leaf.astype(dtype) if eqx.is_inexact_array(leaf) else leaf, tree)


def batch_shape(model: Model, series: Series) -> tuple[int, ...]:
    try:
        return np.broadcast_shapes(model._structure.batch_shape, series.y.shape[:-2])
    except ValueError as error:
        raise ValueError(
            f"model is a batch of shape {model.batch_shape}, and y has {len(series.y)} series. They are paired: give "
            "one series for each model, or use jax.vmap to run every model on every series."
        ) from error


def map_series(
    function: Callable[..., PyTree], model: Model, series: Series, per_series: PyTree = None, shared: PyTree = None
) -> PyTree:
    """`function(model, series, per_series, shared)` for each model and its series. `per_series` is batched."""
    shape, model = batch_shape(model, series), cast(model, series.y.dtype)
    if not shape:
        return function(model, series, per_series, shared)
    if not model.batch_shape:
        if series.sharding is None:
            # A linear model's densities are computed in chunks of their own.
            columns = 1 if model._structure.linear and not model.state_dim else model.observation_dim
            numbers = model.chain._num_states * columns + model.chain._numbers_for_a_move
            run = functools.partial(_in_chunks, lambda *one: function(model, *one, shared), per_series, numbers)
            # Only the work knows whether what it is given for each series is by row.
            is_grouped = per_series is None and sum(count for count, _ in series.length_groups) == len(series.y)
            return _in_groups(run, series) if is_grouped else run(series)
        return _on_mesh(function, series.sharding, (None, 0, 0, None), model, series, per_series, shared)

    def flatten(tree: PyTree, lead: int) -> PyTree:
        def flat(leaf: Array) -> Array:
            core = leaf.shape[lead:]
            return jnp.broadcast_to(leaf, shape + core).reshape(math.prod(shape), *core)

        return jax.tree.map(lambda leaf: leaf if leaf.shape[:lead] == (math.prod(shape),) else flat(leaf), tree)

    models, parts = flatten(model, len(model.batch_shape)), flatten(per_series, len(shape))
    series, axes = (flatten(series, 1), (0, 0, 0, None)) if series.batched else (series, (0, None, 0, None))
    if (sharding := series.sharding or spread_of(jax.tree.leaves(models)[0])) is None:
        results = jax.vmap(function, axes)(models, series, parts, shared)
    else:
        results = _on_mesh(function, sharding, axes, models, series, parts, shared)
    return results if len(shape) == 1 else jax.tree.map(lambda leaf: leaf.reshape(shape + leaf.shape[1:]), results)


def sum_by_device(
    function: Callable[[PyTree, PyTree], PyTree], sharding: jax.NamedSharding | None, batch: PyTree, shared: PyTree
) -> PyTree:
    """`function(batch, shared)`, which is a sum over the series. On a mesh, each device first sums its own."""
    if sharding is None:
        return function(batch, shared)

    def on_a_device(batch: PyTree, shared: PyTree) -> PyTree:
        return take(function(batch, shared), None)

    mesh, spec = sharding.mesh, sharding.spec
    of_each = jax.shard_map(on_a_device, mesh=mesh, in_specs=(spec, PartitionSpec()), out_specs=spec, check_vma=False)
    batch = reshard(batch, sharding) if mesh.explicit_axes else batch
    return jax.tree.map(lambda sums: sums.sum(0), of_each(batch, shared))


def _on_mesh(
    function: Callable[..., PyTree],
    sharding: jax.NamedSharding,
    axes: tuple[int | None, ...],
    model: Model,
    series: Series,
    *rest: PyTree,
) -> PyTree:
    """Each device runs its own series, so nothing is exchanged but what the caller sums afterwards."""
    arguments, mesh = [model, dataclasses.replace(series, sharding=None), *rest], sharding.mesh
    specs = tuple(PartitionSpec() if axis is None else sharding.spec for axis in axes)
    if mesh.explicit_axes:
        arguments = [
            tree if axis is None else reshard(tree, sharding) for tree, axis in zip(arguments, axes, strict=True)
        ]
    return jax.shard_map(jax.vmap(function, axes), mesh=mesh, in_specs=specs, out_specs=sharding.spec, check_vma=False)(
        *arguments
    )


def _in_groups(run: Callable[[Series], PyTree], series: Series) -> PyTree:
    """Run each group on its own rows. Its results by row end in padding, which is repeated to the full length."""
    assert series.length is not None
    order, ends = jnp.argsort(-series.length), np.cumsum([count for count, _ in series.length_groups])
    found = [
        run(take(first_rows(series, rows), order[end - count : end]))
        for (count, rows), end in zip(series.length_groups, ends, strict=True)
    ]

    def joined(longest: Array, *others: Array) -> Array:
        def filled(values: Array) -> Array:
            spare = np.subtract(longest.shape[1:], values.shape[1:]).tolist()
            return jnp.pad(values, [(0, rows) for rows in (0, *spare)], mode="edge") if any(spare) else values

        return jnp.concatenate([longest, *map(filled, others)])[jnp.argsort(order)]

    return jax.tree.map(joined, *found)


def _in_chunks(
    function: Callable[[Series, PyTree], PyTree], per_series: PyTree, numbers_per_row: int, series: Series
) -> PyTree:
    count, rows = series.y.shape[:2]
    rows_at_once = min(tuning.BATCH_CHUNK_ROWS, tuning.BATCH_CHUNK_BUDGET // numbers_per_row + 1)
    num_chunks = min(count * rows // rows_at_once, count)
    # A mesh in the data's type means that the caller's `jit` may have spread the batch over devices.
    spread = isinstance(series.y, jax.Array) and jax.typeof(series.y).sharding.mesh.size > 1
    is_whole = num_chunks < tuning.BATCH_MIN_CHUNKS or not series.on_cpu or spread
    size = count if is_whole else math.ceil(count / num_chunks)
    stack = dataclasses.replace(series, side_by_side=chunk_size(count, size)), per_series
    return map_in_chunks(lambda one: function(*one), stack, size)
