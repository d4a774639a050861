"""From a model to a description and arrays."""

import inspect
from typing import Any

import equinox as eqx
import jax
import numpy as np

from jswitch.chains.base import Chain
from jswitch.inference.methods.base import Method
from jswitch.inference.rules import MomentRule
from jswitch.limits import is_key
from jswitch.models.base import Model
from jswitch.models.emissions.emission import Emission
from jswitch.parameters import PerStep
from jswitch.parameters.component import Component
from jswitch.series.names import LASTING, Names
from jswitch.storage.archive import Node


def require_model(name: str, model: object) -> None:
    if not isinstance(model, Model):
        raise TypeError(f"{name} must be a jswitch model, not {type(model).__name__}. For a fit, pass fit.model.")


def describe(value: Any, name: str, model: Model, arrays: dict[str, np.ndarray]) -> Node:
    """The header's entry for a value. Its arrays are added to `arrays`."""
    if isinstance(value, Component | Method | MomentRule):
        arguments = {key: describe(v, dotted(name, key), model, arrays) for key, v in _arguments(value).items()}
        node: Node = {"kind": "object", "class": class_name(type(value)), "arguments": arguments}
        return node | ({"names": describe_names(value._names)} if isinstance(value, Model) else {})
    if isinstance(value, PerStep):
        return {"kind": "per_step", "values": describe(value.values, name, model, arrays)}
    if isinstance(value, Emission):
        arguments = {key: describe(v, dotted(name, key), model, arrays) for key, v in value.arguments.items()}
        settings = {key: describe(v, dotted(name, key), model, arrays) for key, v in value.settings}
        return {"kind": "emission", "class": class_name(value.family), "arguments": arguments, "settings": settings}
    if _is_record(name, value):
        items = value.items() if isinstance(value, dict) else enumerate(value)
        nodes = [[key, describe(v, dotted(name, str(key)), model, arrays)] for key, v in items]
        return {"kind": "record" if isinstance(value, dict) else "list", "items": nodes}
    if is_key(value):
        arrays[name] = np.asarray(jax.random.key_data(value))
        return {"kind": "key", "generator": str(jax.random.key_impl(value))}
    if eqx.is_array(value):
        array = np.asarray(value)
        arrays[name] = array.astype(stored_dtype(array.dtype), copy=False)
        return {"kind": "array", "dtype": array.dtype.name}
    if is_plain(value):
        return {"kind": "value", "value": value}
    # An array that is no leaf of the model, such as the bound of a constraint, is part of its code.
    own, leaves = set(map(id, jax.tree.leaves(model))), named_leaves(value)
    only_settings = type(value) is dict and all(map(is_plain, value.values()))
    if only_settings or any(eqx.is_array(leaf) and id(leaf) in own for leaf in leaves.values()):
        return {"kind": "tree", "leaves": {k: describe(v, dotted(name, k), model, arrays) for k, v in leaves.items()}}
    return {"kind": "template"}


def stored_dtype(dtype: np.dtype) -> np.dtype:
    """NumPy's format has no bfloat16 or float8, and float32 holds them exactly."""
    return dtype if issubclass(dtype.type, np.number | np.bool_) else np.dtype(np.float32)


def _is_record(name: str, value: object) -> bool:
    """A hidden Markov model's dicts and lists, which keep their order and need no template."""
    if not isinstance(value, dict | list | tuple) or not value:
        return False
    items = value.values() if isinstance(value, dict) else value
    is_weights = isinstance(value, dict) and name.rpartition(".")[2] == "input_weights"
    return is_weights or all(isinstance(item, Emission) for item in items)


def describe_names(names: Names) -> Node:
    return {part: labels for part in LASTING if (labels := getattr(names, part))}


def _arguments(component: Component | Method | MomentRule) -> dict[str, Any]:
    names = argument_names(type(component))
    if lacking := [name for name in names if not hasattr(component, name)]:
        raise TypeError(
            f"{type(component).__name__} cannot be saved: its arguments {lacking} cannot be read back. "
            "Give it an attribute or a property of each name."
        )
    return {name: argument_of(component, name) for name in names}


def argument_names(cls: type[Component | Method | MomentRule]) -> list[str]:
    if issubclass(cls, Component):
        return cls._argument_names()
    return list(inspect.signature(cls.__init__).parameters)[1:]


def describe_origin(model: Model, arrays: dict[str, np.ndarray]) -> Node:
    """The header's entry for a model's `Origin`. A guess has the options of `from_data`, unless one of them is code."""
    if not model._origin.describes(model):
        return {}
    if model._origin.anchors is not None:
        return {"anchors": {name: mask.tolist() for name, mask in model._origin.anchors.items()}}
    if (recipe := model._origin.recipe) is None:
        return {"guess": {}}
    options = {name: tuple(value) if isinstance(value, list) else value for name, value in recipe.options.items()}
    if recipe.build != getattr(type(model), "from_data", None) or not all(map(is_storable, options.values())):
        return {"guess": {}}
    nodes = {name: describe(value, f"guess:{name}", model, arrays) for name, value in options.items()}
    return {"guess": {"options": nodes, "data": recipe.data_keywords}}


def is_storable(option: object) -> bool:
    return is_plain(option) or (isinstance(option, Chain) and not class_name(type(option)).startswith("custom:"))


def argument_of(component: object, name: str) -> Any:
    return component._argument(name) if isinstance(component, Component) else getattr(component, name, None)


def is_plain(value: object) -> bool:
    if type(value) is tuple:
        return all(map(is_plain, value))
    return value is None or isinstance(value, bool | int | float | str) or (type(value) is dict and not value)


def named_leaves(tree: Any) -> dict[str, Any]:
    return {jax.tree_util.keystr(path, simple=True, separator="."): v for path, v in jax.tree.leaves_with_path(tree)}


def dotted(name: str, key: str) -> str:
    return f"{name}.{key}" if name else key


def class_name(cls: type) -> str:
    return cls.__name__ if cls.__module__.startswith(("jswitch.", "numpyro.")) else f"custom:{cls.__name__}"
