"""Models in files: arrays by the names of the constructors' arguments, under a JSON header. See docs/saving.md."""

import contextlib
import inspect
import io
import json
import math
import os
import secrets
import shutil
import warnings
import zipfile
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from jswitch.limits import check_count
from jswitch.models.base import Model
from jswitch.parameters import Component, PerStep
from jswitch.series.arrays import is_traced

_VERSION = 1
_HEADER = "__header__"
_DAMAGE = (zipfile.BadZipFile, zlib.error, EOFError, RuntimeError, OSError, ValueError)

Node = dict[str, Any]


class _Refusal(ValueError):
    """Its message is ready for the user, and needs no further cause."""


def save(path: str | os.PathLike[str], model: Model) -> None:
    """Write a model, or a batch of models, to an `.npz` file at exactly this path.

    The file is replaced in one step, so a save that fails leaves the old one whole. Functions are not stored: `load`
    takes them from a template.

    Example:
        >>> import tempfile
        >>> model = js.SwitchingAutoregression(js.MarkovChain([[1.0]]), mean=[3.0], noise_cov=[[1.0]])
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     js.save(f"{folder}/model.npz", model)
        ...     js.load(f"{folder}/model.npz").mean.tolist()
        [3.0]
    """
    target = _as_path(path).resolve()
    _check_model("model", model)
    if is_traced(model):
        raise TypeError("model is being traced, so it has no values yet. Save it outside jit, vmap and grad.")
    if not target.parent.is_dir():
        raise FileNotFoundError(f"path is in a folder that does not exist. Create {target.parent} first.")
    arrays: dict[str, np.ndarray] = {}
    header = {"format": "jswitch", "version": _VERSION, "batch_shape": list(model.batch_shape)}
    text = json.dumps(header | {"model": _describe(model, "", model, arrays)}, indent=1)
    try:
        _rebuild(json.loads(text), arrays, model)
    except (TypeError, ValueError) as error:
        raise ValueError(f"model could not be loaded again, so nothing was written: {error}") from error
    _write(target, {_HEADER: np.array(text.encode())} | arrays)


def load(path: str | os.PathLike[str], *, like: Model | None = None, max_bytes: int = 2**30) -> Model:
    """Read a model that `save` wrote. Nothing in the file is run, and its values pass the constructors' checks.

    Dtypes are kept. Where JAX has 64-bit numbers switched off, a warning names the parameters that were rounded.

    Args:
        path: The file.
        like: For a model that holds functions or is of your own class: one built the same way, with any values.
        max_bytes: The most that the file may hold, once unpacked.
    """
    source = _as_path(path)
    if like is not None:
        _check_model("like", like)
    header, arrays = _read(source, check_count("max_bytes", max_bytes))
    _warn_if_rounded(source, arrays)
    try:
        return _rebuild(header, arrays, like)
    except _Refusal:
        raise
    except (AttributeError, IndexError, KeyError, RecursionError, TypeError, ValueError) as error:
        cause = f"{error} is missing. Save it again." if isinstance(error, KeyError) else error
        raise ValueError(f"{source} does not hold a valid model: {cause}") from error


def _as_path(path: Any) -> Path:
    if not isinstance(path, str | os.PathLike):
        raise TypeError(f"path must be a file name, not {type(path).__name__}. The path comes first.")
    return Path(path)


def _check_model(name: str, model: Any) -> None:
    if not isinstance(model, Model):
        raise TypeError(f"{name} must be a jswitch model, not {type(model).__name__}. For a fit, pass fit.model.")


# From a model to a description and arrays.


def _describe(value: Any, name: str, model: Model, arrays: dict[str, np.ndarray]) -> Node:
    """The header's entry for a value. Its arrays are added to `arrays`."""
    if isinstance(value, Component):
        arguments = {key: _describe(v, _join(name, key), model, arrays) for key, v in _arguments(value).items()}
        return {"kind": "object", "class": _class_name(type(value)), "arguments": arguments}
    if isinstance(value, PerStep):
        return {"kind": "per_step", "values": _describe(value.values, name, model, arrays)}
    if eqx.is_array(value):
        array = np.asarray(value)
        # NumPy's format has no bfloat16 or float8, and float32 holds them exactly.
        arrays[name] = array if array.dtype.isbuiltin == 1 else array.astype(np.float32)
        return {"kind": "array", "dtype": array.dtype.name}
    if _is_plain(value):
        return {"kind": "value", "value": value}
    # An array that is no leaf of the model, such as the bound of a constraint, is part of its code.
    own, leaves = set(map(id, jax.tree.leaves(model))), _leaves(value)
    only_settings = type(value) is dict and all(map(_is_plain, value.values()))
    if only_settings or any(eqx.is_array(leaf) and id(leaf) in own for leaf in leaves.values()):
        return {"kind": "tree", "leaves": {k: _describe(v, _join(name, k), model, arrays) for k, v in leaves.items()}}
    return {"kind": "template"}


def _arguments(component: Component) -> dict[str, Any]:
    names = list(inspect.signature(type(component).__init__).parameters)[1:]
    if lacking := [name for name in names if not hasattr(component, name)]:
        raise TypeError(
            f"{type(component).__name__} cannot be saved: its arguments {lacking} cannot be read back. "
            "Give it an attribute or a property of each name."
        )
    return {name: getattr(component, name) for name in names}


def _is_plain(value: Any) -> bool:
    if type(value) is tuple:
        return all(map(_is_plain, value))
    return value is None or isinstance(value, bool | int | float | str) or (type(value) is dict and not value)


def _leaves(tree: Any) -> dict[str, Any]:
    return {jax.tree_util.keystr(path, simple=True, separator="."): v for path, v in jax.tree.leaves_with_path(tree)}


def _join(name: str, key: str) -> str:
    return f"{name}.{key}" if name else key


def _class_name(cls: type) -> str:
    return cls.__name__ if cls.__module__.startswith("jswitch.") else f"custom:{cls.__name__}"


# From a description and arrays to a model.


def _rebuild(header: Node, arrays: dict[str, np.ndarray], like: Model | None) -> Model:
    root, batch = header["model"], tuple(header["batch_shape"])
    if like is not None and _class_name(type(like)) != root["class"]:
        raise _Refusal(f"like is a {type(like).__name__}, but the file holds a {root['class']}. Pass one of those.")
    if wrong := [name for name, array in arrays.items() if array.shape[: len(batch)] != batch]:
        raise ValueError(f"{wrong[0]} does not start with the batch's shape {batch}.")

    def build(arrays: dict[str, Any]) -> Any:
        return _Builder(arrays, 0 if like is None else len(like.batch_shape)).build(root, "", like)

    for _ in batch:
        build = eqx.filter_vmap(build)
    with np.errstate(over="ignore"):
        model = build({name: a.astype(jax.dtypes.canonicalize_dtype(a.dtype)) for name, a in arrays.items()})
    _check_model("its content", model)
    model._check_values()
    return jax.tree.map(lambda leaf: jnp.asarray(leaf) if eqx.is_array(leaf) else leaf, model)


class _Builder:
    def __init__(self, arrays: dict[str, Any], template_batch_axes: int) -> None:
        self.arrays, self.template_batch_axes = arrays, template_batch_axes

    def build(self, node: Node, name: str, template: Any) -> Any:
        match node["kind"]:
            case "object":
                return self._object(node, name, template)
            case "per_step":
                return PerStep(self.build(node["values"], name, None))
            case "array":
                return self.arrays[name].astype(jax.dtypes.canonicalize_dtype(jnp.dtype(node["dtype"])))
            case "value":
                return _with_tuples(node["value"])
            case "tree" | "template" if _is_plain(template):
                raise _Refusal(
                    f"The saved model's {name} needs code, which no file holds. Pass like=, a model built the same "
                    f"way, with its {name}."
                )
            case "tree":
                return self._tree(node["leaves"], name, template)
            case "template":
                return template
        raise ValueError(f"{name} is of the unknown kind {node['kind']!r}. Upgrade jswitch.")

    def _object(self, node: Node, name: str, template: Any) -> Component:
        template = template if _class_name(type(template)) == node["class"] else None
        cls = _known_class(node["class"]) if template is None else type(template)
        signature = inspect.signature(cls.__init__).parameters
        if unknown := node["arguments"].keys() - signature.keys():
            raise ValueError(f"{cls.__name__} takes no {min(unknown)} in this release. Upgrade jswitch.")
        arguments = {}
        for key, child in node["arguments"].items():
            given = getattr(template, key, None)
            arguments[key] = saved = self.build(child, _join(name, key), given)
            # Another setting, or an extra function, means that the template's code is that of another model.
            is_setting = template is not None and child["kind"] == "value" and key not in cls._specs()
            if is_setting and not (_is_plain(given) and given == saved):
                raise _Refusal(f"like has another {_join(name, key)} than the file's {saved!r}. Build it the same way.")
            if type(saved) is dict and not saved and signature[key].default is None:
                del arguments[key]  # it was left out, and reads back as empty
        return cls(**arguments)

    def _tree(self, nodes: dict[str, Node], name: str, template: Any) -> Any:
        given = _leaves(template)
        if odd := sorted(given.keys() ^ nodes.keys()):
            raise _Refusal(f"like has another {name} than the file: only one has {odd}. Build it the same way.")
        leaves = [self.build(nodes[key], _join(name, key), leaf) for key, leaf in given.items()]
        for (key, old), new in zip(given.items(), leaves, strict=True):
            if (shape := np.shape(old)[self.template_batch_axes :]) != np.shape(new):
                raise _Refusal(
                    f"like has a {name}.{key} of shape {shape}, but the file's is {np.shape(new)}. Make them match."
                )
        return jax.tree.unflatten(jax.tree.structure(template), leaves)


def _with_tuples(value: Any) -> Any:
    return tuple(map(_with_tuples, value)) if isinstance(value, list) else value


def _known_class(name: str) -> type[Component]:
    """One of the package's own classes. A name in a file never leads to an import."""

    def family(cls: type[Component]) -> Iterator[type[Component]]:
        for child in cls.__subclasses__():
            yield child
            yield from family(child)

    if name.startswith("custom:"):
        raise _Refusal(f"The saved model has a {name[7:]}, which is not part of jswitch. Pass like=, a model with one.")
    for cls in family(Component):
        if _class_name(cls) == name:
            return cls
    raise ValueError(f"this release has no {name}. Upgrade jswitch.")


def _warn_if_rounded(path: Path, arrays: dict[str, np.ndarray]) -> None:
    with np.errstate(over="ignore"):
        rounded = [name for name, a in arrays.items() if (a.astype(jax.dtypes.canonicalize_dtype(a.dtype)) != a).any()]
    if rounded:
        warnings.warn(
            f"{path} holds 64-bit numbers, and JAX is set to 32 bits, which rounds {', '.join(rounded)}. To keep "
            "every digit, call jax.config.update('jax_enable_x64', True) first.",
            stacklevel=3,
        )


# The file.


def _write(target: Path, arrays: dict[str, np.ndarray]) -> None:
    draft = target.with_name(f".jswitch-{secrets.token_hex(8)}.tmp")
    try:
        with open(draft, "xb") as file:
            with contextlib.suppress(FileNotFoundError):
                shutil.copymode(target, draft)
            with zipfile.ZipFile(file, "w") as archive:
                for name, array in arrays.items():
                    with archive.open(zipfile.ZipInfo(f"{name}.npy"), "w", force_zip64=True) as member:
                        np.lib.format.write_array(member, array, version=(1, 0), allow_pickle=False)
            file.flush()
            os.fsync(file.fileno())
        os.replace(draft, target)
    finally:
        draft.unlink(missing_ok=True)


def _read(path: Path, max_bytes: int) -> tuple[Node, dict[str, np.ndarray]]:
    def check_size(size: int) -> None:
        if size > max_bytes:
            raise _Refusal(
                f"{path} is too large: it holds {size:,} bytes, over the limit of {max_bytes:,}. "
                "If you trust it, raise max_bytes."
            )

    foreign = _Refusal(f"{path} is not a jswitch model. Pass a file that jswitch.save wrote.")
    with open(path, "rb") as file:
        if not b"PK\x03\x04".startswith(file.read(4)):
            raise foreign
        check_size(os.fstat(file.fileno()).st_size)
        try:
            with zipfile.ZipFile(file) as archive:
                members = {info.filename.removesuffix(".npy"): info for info in archive.infolist()}
                if _HEADER not in members:
                    raise foreign
                check_size(sum(info.file_size for info in members.values()))
                header = json.loads(_read_array(archive, members.pop(_HEADER), "S").tobytes())
                if not isinstance(header, dict) or header.get("format") != "jswitch":
                    raise foreign
                _check_version(path, header.get("version"))
                return header, {name: _read_array(archive, info, "biufc") for name, info in members.items()}
        except _Refusal:
            raise
        except _DAMAGE as error:
            raise ValueError(f"{path} is truncated or damaged ({error}). Copy or save it again.") from error


def _check_version(path: Path, version: Any) -> None:
    if type(version) is not int or version < 1:
        raise ValueError(f"its version is {version!r}")
    if version > _VERSION:
        raise _Refusal(f"{path} has the newer format {version}, and this release reads {_VERSION}. Upgrade jswitch.")


def _read_array(archive: zipfile.ZipFile, info: zipfile.ZipInfo, kinds: str) -> np.ndarray:
    """Unlike `numpy.load`, this allocates no more than the member holds, whatever shape it claims."""
    if info.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
        raise ValueError(f"{info.filename} has a compression that NumPy does not use")
    with archive.open(info) as member:
        content = io.BytesIO(member.read(info.file_size))
    if np.lib.format.read_magic(content) != (1, 0):
        raise ValueError(f"{info.filename} is not in version 1.0 of NumPy's format")
    shape, fortran_order, dtype = np.lib.format.read_array_header_1_0(content)
    if dtype.kind not in kinds:
        raise ValueError(f"{info.filename} holds {dtype} values")
    data = content.read()
    if len(data) != math.prod(shape) * dtype.itemsize:
        raise ValueError(f"{info.filename} is not of the size that it claims")
    array = np.frombuffer(data, dtype).reshape(shape, order="F" if fortran_order else "C")
    return array.astype(dtype.newbyteorder("="), copy=False)
