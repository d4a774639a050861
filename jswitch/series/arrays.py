"""One argument, from a list, an array or a table to plain numbers."""

from collections.abc import Mapping, Sequence
from types import ModuleType
from typing import TypeAlias, TypeGuard, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree
from numpy.typing import ArrayLike

from jswitch.limits import is_key
from jswitch.series.tables import columns_of, columns_to_numbers, is_groupby, is_pandas, is_table, objects_to_numbers

Numbers = np.ndarray | jax.Array
SomeArray = TypeVar("SomeArray", np.ndarray, jax.Array)
# What a user may pass: numbers, nested lists, arrays and tables; and for data, a list of series too.
Values: TypeAlias = ArrayLike | jax.Array
Table: TypeAlias = Values | Sequence[Values]


def is_traced(value: PyTree) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(value))


def namespace(*values: PyTree) -> ModuleType:
    """`jax.numpy` for traced values, and otherwise NumPy, which compiles nothing."""
    return jnp if is_traced(values) else np


def to_host(tree: PyTree) -> PyTree:
    """`jax.device_get`, for small arrays, at a fraction of its overhead."""
    return jax.tree.map(
        lambda leaf: np.asarray(leaf) if isinstance(leaf, jax.Array) and not is_key(leaf) else leaf, tree
    )


def inspectable(values: Numbers) -> tuple[ModuleType, Numbers]:
    """The array module to examine concrete values with, and those values.

    NumPy compiles nothing, but an array that is spread over devices must stay where it is.
    """
    if isinstance(values, jax.Array) and len(values.devices()) > 1:
        return jnp, values
    return np, np.asarray(values)


def to_numbers(name: str, value: object) -> Numbers:
    """Real numbers, with NaN for whatever is marked as missing. Text, dates and complex numbers are refused."""
    if is_groupby(value):
        raise TypeError(f"{name} is a groupby, which is not taken here. Pass one table or one array.")
    if (columns := columns_of(value)) is not None:
        return columns_to_numbers(name, columns, value)
    if isinstance(value, np.ma.MaskedArray):
        data = to_numbers(name, np.where(np.ma.getmaskarray(value), np.zeros((), value.dtype), value.data))
        return np.where(np.ma.getmaskarray(value), np.nan, data)
    array: Numbers
    if isinstance(value, jax.Array) or is_traced(value):
        array = value if isinstance(value, jax.Array) else jnp.asarray(value)
    else:
        try:
            array = np.asarray(value)
        except ValueError as error:
            if isinstance(value, list | tuple) and any(row is None for row in value):
                raise ValueError(
                    f"{name} has None among its rows. Stack them into one (T, columns) array with numpy.stack, "
                    "with a row of NaN for each missing one."
                ) from error
            raise ValueError(
                f"{name} has rows of different lengths. Nested lists are one array; "
                "for several series, pass a list of NumPy arrays."
            ) from error
    if array.dtype == object:
        return objects_to_numbers(name, np.asarray(array))
    if array.dtype.kind not in "biuf" and not jnp.issubdtype(array.dtype, jnp.floating):
        kinds = {"c": "complex numbers", "M": "dates", "m": "time spans", "V": "named columns"}
        raise TypeError(f"{name} holds {kinds.get(array.dtype.kind, 'text')}. Pass only columns of real numbers.")
    return array if array.dtype.isnative else array.astype(array.dtype.newbyteorder("="))


def as_floats(name: str, value: object) -> Numbers:
    array = to_numbers(name, value)
    return array if jnp.issubdtype(array.dtype, jnp.floating) else array.astype(jnp.result_type(float))


def check_aligned(arguments: Mapping[str, object], suffix: str = "") -> None:
    """Pandas arguments of one length must have one index."""
    indexed = [(name + suffix, value.index) for name, value in arguments.items() if is_pandas(value)]
    for name, index in indexed[1:]:
        first, wanted = indexed[0]
        if len(index) == len(wanted) and not index.equals(wanted):
            raise ValueError(f"{name} has another index than {first}. Align them, with {name}.reindex({first}.index).")


def is_list_of_series(y: object) -> TypeGuard[Sequence[Numbers]]:
    return (
        isinstance(y, list | tuple) and len(y) > 0 and all(getattr(item, "ndim", 0) > 0 or is_table(item) for item in y)
    )
