"""From a model to a description and arrays."""

from typing import Any

import equinox as eqx
import jax
import numpy as np

from jswitch.models.base import Model
from jswitch.parameters import Component, PerStep
from jswitch.storage.archive import Node


def require_model(name: str, model: Any) -> None:
    if not isinstance(model, Model):
        raise TypeError(f"{name} must be a jswitch model, not {type(model).__name__}. For a fit, pass fit.model.")


def describe(value: Any, name: str, model: Model, arrays: dict[str, np.ndarray]) -> Node:
    """The header's entry for a value. Its arrays are added to `arrays`."""
    if isinstance(value, Component):
        arguments = {key: describe(v, dotted(name, key), model, arrays) for key, v in _arguments(value).items()}
        return {"kind": "object", "class": class_name(type(value)), "arguments": arguments}
    if isinstance(value, PerStep):
        return {"kind": "per_step", "values": describe(value.values, name, model, arrays)}
    if eqx.is_array(value):
        array = np.asarray(value)
        # NumPy's format has no bfloat16 or float8, and float32 holds them exactly.
        arrays[name] = array if array.dtype.isbuiltin == 1 else array.astype(np.float32)
        return {"kind": "array", "dtype": array.dtype.name}
    if is_plain(value):
        return {"kind": "value", "value": value}
    # An array that is no leaf of the model, such as the bound of a constraint, is part of its code.
    own, leaves = set(map(id, jax.tree.leaves(model))), named_leaves(value)
    only_settings = type(value) is dict and all(map(is_plain, value.values()))
    if only_settings or any(eqx.is_array(leaf) and id(leaf) in own for leaf in leaves.values()):
        return {"kind": "tree", "leaves": {k: describe(v, dotted(name, k), model, arrays) for k, v in leaves.items()}}
    return {"kind": "template"}


def _arguments(component: Component) -> dict[str, Any]:
    names = component._argument_names()
    if lacking := [name for name in names if not hasattr(component, name)]:
        raise TypeError(
            f"{type(component).__name__} cannot be saved: its arguments {lacking} cannot be read back. "
            "Give it an attribute or a property of each name."
        )
    return {name: getattr(component, name) for name in names}


def is_plain(value: Any) -> bool:
    if type(value) is tuple:
        return all(map(is_plain, value))
    return value is None or isinstance(value, bool | int | float | str) or (type(value) is dict and not value)


def named_leaves(tree: Any) -> dict[str, Any]:
    return {jax.tree_util.keystr(path, simple=True, separator="."): v for path, v in jax.tree.leaves_with_path(tree)}


def dotted(name: str, key: str) -> str:
    return f"{name}.{key}" if name else key


def class_name(cls: type) -> str:
    return cls.__name__ if cls.__module__.startswith("jswitch.") else f"custom:{cls.__name__}"
