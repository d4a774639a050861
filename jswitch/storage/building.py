"""From a description and arrays to a model."""

import inspect
import math
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from jswitch.alerts import warn
from jswitch.chains.base import Chain
from jswitch.compiling import default_promotion
from jswitch.inference.methods.base import Method
from jswitch.inference.rules import MomentRule
from jswitch.learning.freedom.holds import select
from jswitch.limits import check_count
from jswitch.models.base import Model
from jswitch.models.emissions.emission import Emission
from jswitch.models.origin import Recipe, as_anchored, as_guess
from jswitch.parameters import PerStep
from jswitch.parameters.component import Component
from jswitch.series.categories import Factor
from jswitch.series.names import COLUMNS, Names
from jswitch.series.times import KINDS
from jswitch.storage.archive import Node, Refusal
from jswitch.storage.describing import (
    argument_names,
    argument_of,
    class_name,
    dotted,
    is_plain,
    is_storable,
    named_leaves,
    require_model,
    stored_dtype,
)
from jswitch.storage.members import Arrays, Members, extent


def rebuild(header: Node, members: Members, like: Model | None) -> Model:
    root, batch = header["model"], read_shape("batch_shape", header["batch_shape"])
    if like is not None and class_name(type(like)) != root["class"]:
        raise Refusal(f"like is a {type(like).__name__}, but the file holds a {root['class']}. Pass one of those.")
    if wrong := [name for name, array in members.left.items() if array.shape[: len(batch)] != batch]:
        raise ValueError(f"{wrong[0]} does not start with the batch's shape {batch}.")

    template_batch_axes = 0 if like is None else len(like.batch_shape)

    def build(of_one: dict[str, Any]) -> Any:
        one = _Builder(members, of_one, extent(batch), template_batch_axes).build(root, "", like)
        # `vmap` will repeat even an array that no member holds for each model of the batch.
        members.require_room("its model", extent(batch) * sum(map(_num_bytes, jax.tree.leaves(one))))
        return one

    with np.errstate(over="ignore"):
        model = _over_batch(build, members.left, batch) if batch else build({})
    require_model("its content", model)
    model._check_values()
    model = jax.tree.map(lambda leaf: jnp.asarray(leaf) if eqx.is_array(leaf) else leaf, model)
    model = model._named(rebuild_names(root.get("names", {})))
    if "guess" in header:
        return as_guess(model, _rebuild_recipe(header["guess"], members, model))
    anchors = {name: np.array(mask, bool) for name, mask in header.get("anchors", {}).items()}
    select("anchors", anchors, model)  # refuses a mask that fits no parameter
    return as_anchored(model, anchors)


def _over_batch(build: Callable[[Arrays], Any], arrays: Arrays, batch: tuple[int, ...]) -> Any:
    """By one `vmap`, since a nest of them takes ever longer to trace, and a file can ask for dozens."""
    flat = {
        name: _canonical(a, a.dtype).reshape(math.prod(batch), *a.shape[len(batch) :]) for name, a in arrays.items()
    }
    built = eqx.filter_vmap(build)(flat)
    return jax.tree.map(lambda leaf: leaf.reshape(batch + leaf.shape[1:]) if eqx.is_array(leaf) else leaf, built)


def _num_bytes(leaf: Any) -> int:
    return leaf.size * leaf.dtype.itemsize if hasattr(leaf, "dtype") else 0


def _bytes_of_moves(cls: type[Chain], arguments: dict[str, Any]) -> int:
    """Found by tracing, before the chain is built. It may join small tables into a vast one, even to check them."""

    def moves(arguments: dict[str, Any]) -> jax.Array:
        chain = cls(**arguments)._at(jnp.zeros((), int))
        return chain._log_moves(jnp.zeros(chain._size("input"))) if chain._gates is None else chain._gates

    with default_promotion():
        return _num_bytes(eqx.filter_eval_shape(moves, arguments))


def read_shape(name: str, sizes: object, least: int = 0) -> tuple[int, ...]:
    if not isinstance(sizes, list):
        raise TypeError(f"{name} must be a list of sizes, not {type(sizes).__name__}.")
    return tuple(check_count(f"an axis of {name}", size, least) for size in sizes)


def _rebuild_recipe(node: Node, members: Members, model: Model) -> Recipe | None:
    if node == {}:
        return None
    options = {name: rebuild_part(option, f"guess:{name}", members) for name, option in node["options"].items()}
    if wrong := [name for name, option in options.items() if not is_storable(option)]:
        raise ValueError(f"its option {wrong[0]} is neither a plain value nor a chain.")
    from_data = type(model).from_data  # type: ignore[attr-defined]
    inspect.signature(from_data).bind(**options, **dict.fromkeys(node["data"]))  # refuses a call that cannot be made
    return Recipe(from_data, options, tuple(node["data"]))


def rebuild_names(node: Node) -> Names:
    labels: Node = {part: tuple(map(str, node[part])) for part in (*COLUMNS, "regimes", "chosen") if part in node}
    factors = (Factor(str(of), str(column), tuple(map(str, levels))) for of, column, levels in node.get("factors", ()))
    if (times := node.get("times")) not in (None, *KINDS):
        raise ValueError(f"its times are of the unknown kind {times!r}.")
    return Names(**labels, times=times, factors=tuple(factors))


def rebuild_part(node: Node, name: str, members: Members) -> Any:
    """Something that is saved beside the model, such as an inference method."""
    return _Builder(members, {}, 1, 0).build(node, name, None)


class _Builder:
    def __init__(self, members: Members, of_one: dict[str, Any], num_models: int, template_batch_axes: int) -> None:
        """In a batch, `of_one` has each member's values for one model."""
        self.members, self.of_one = members, of_one
        self.num_models, self.template_batch_axes = num_models, template_batch_axes

    def build(self, node: Node, name: str, template: Any) -> Any:
        match node["kind"]:
            case "object":
                return self._object(node, name, template)
            case "emission":
                return self._emission(node, name, template)
            case "record":
                given = template if isinstance(template, dict) else {}
                return {key: self.build(item, dotted(name, key), given.get(key)) for key, item in node["items"]}
            case "list":
                given = dict(enumerate(template or ()))
                return [self.build(item, dotted(name, str(i)), given.get(i)) for i, item in node["items"]]
            case "per_step":
                return PerStep(self.build(node["values"], name, None))
            case "array":
                return self._array(name, node["dtype"])
            case "key":
                return jax.random.wrap_key_data(jnp.asarray(self._array(name, "uint32")), impl=node["generator"])
            case "value":
                return _with_tuples(node["value"])
            case "tree" | "template" if is_plain(template):
                raise Refusal(
                    f"The saved model's {name} needs code, which no file holds. Pass like=, a model built the same "
                    f"way, with its {name}."
                )
            case "tree":
                return self._tree(node["leaves"], name, template)
            case "template":
                return template
        raise ValueError(f"{name} is of the unknown kind {node['kind']!r}. Upgrade jswitch.")

    def _array(self, name: str, dtype_name: str) -> Any:
        """The header's dtype must be the one that the member was stored from, so that no cast can enlarge it."""
        dtype = jnp.dtype(dtype_name)
        if not (jnp.issubdtype(dtype, jnp.number) or dtype == np.bool_):
            raise ValueError(f"{name} has the dtype {dtype_name!r}, which is not that of a number.")
        stored = self.members.take(name, dtype=stored_dtype(dtype))
        return _canonical(self.of_one.get(name, stored), dtype)

    def _object(self, node: Node, name: str, template: Any) -> Component:
        template = template if class_name(type(template)) == node["class"] else None
        cls = _known_class(node["class"]) if template is None else type(template)
        if unknown := node["arguments"].keys() - set(argument_names(cls)):
            raise ValueError(f"{cls.__name__} takes no {min(unknown)} in this release. Upgrade jswitch.")
        arguments = {}
        for key, child in node["arguments"].items():
            given = argument_of(template, key)
            arguments[key] = saved = self.build(child, dotted(name, key), given)
            # Another setting, or an extra function, means that the template's code is that of another model.
            is_setting = template is not None and child["kind"] == "value" and key not in cls._specs()
            if is_setting and not (is_plain(given) and given == saved):
                raise Refusal(f"like has another {dotted(name, key)} than the file's {saved!r}. Build it the same way.")
        # A user's own constructor need not be traceable.
        if issubclass(cls, Chain) and not node["class"].startswith("custom:"):
            self.members.require_room(f"the moves of its {name}", self.num_models * _bytes_of_moves(cls, arguments))
        built = cls(**arguments)
        return built._named(rebuild_names(node.get("names", {}))) if isinstance(built, Model) else built

    def _emission(self, node: Node, name: str, template: Any) -> Emission:
        is_alike = isinstance(template, Emission) and class_name(template.family) == node["class"]
        given = template.arguments | dict(template.settings) if is_alike else {}
        arguments, settings = (
            {key: self.build(child, dotted(name, key), given.get(key)) for key, child in node[part].items()}
            for part in ("arguments", "settings")
        )
        return Emission(
            template.family if is_alike else _known_family(node["class"]), arguments, tuple(settings.items())
        )

    def _tree(self, nodes: dict[str, Node], name: str, template: Any) -> Any:
        given = named_leaves(template)
        if odd := sorted(given.keys() ^ nodes.keys()):
            raise Refusal(f"like has another {name} than the file: only one has {odd}. Build it the same way.")
        leaves = [self.build(nodes[key], dotted(name, key), leaf) for key, leaf in given.items()]
        for (key, old), new in zip(given.items(), leaves, strict=True):
            if (shape := np.shape(old)[self.template_batch_axes :]) != np.shape(new):
                raise Refusal(
                    f"like has a {name}.{key} of shape {shape}, but the file's is {np.shape(new)}. Make them match."
                )
        return jax.tree.unflatten(jax.tree.structure(template), leaves)


def _canonical(array: Any, dtype: np.dtype) -> Any:
    return array.astype(jax.dtypes.canonicalize_dtype(dtype))


def _with_tuples(value: Any) -> Any:
    return tuple(map(_with_tuples, value)) if isinstance(value, list) else value


def _known_class(name: str, roots: tuple[type, ...] = (Component, Method, MomentRule)) -> type[Component]:
    """One of the package's own classes, or of NumPyro's. A name in a file never leads to an import."""

    def family(cls: type) -> Iterator[type]:
        child: type
        for child in cls.__subclasses__():
            yield child
            yield from family(child)

    if name.startswith("custom:"):
        raise Refusal(f"The saved model has a {name[7:]}, which is not part of jswitch. Pass like=, a model with one.")
    for cls in (cls for root in roots for cls in family(root)):
        if class_name(cls) == name:
            return cls
    raise ValueError(f"this release has no {name}. Upgrade jswitch and NumPyro.")


def _known_family(name: str) -> type:
    from jswitch.models.emissions.zero_inflated_gamma import ZeroInflatedGamma

    return _known_class(name, ZeroInflatedGamma.__bases__)


def warn_if_rounded(path: Path, arrays: dict[str, np.ndarray]) -> None:
    with np.errstate(over="ignore"):
        rounded = [name for name, a in arrays.items() if (_canonical(a, a.dtype) != a).any()]
    if rounded:
        warn(
            f"{path} holds 64-bit numbers, and JAX is set to 32 bits, which rounds {', '.join(rounded)}. To keep "
            "every digit, call jax.config.update('jax_enable_x64', True) first."
        )
