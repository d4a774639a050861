"""The two verbs."""

import json
import os
import sys
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from jswitch.learning.reports.fit import Fit
from jswitch.limits import check_count
from jswitch.models.base import Model
from jswitch.series.arrays import is_traced
from jswitch.storage.archive import HEADER, VERSION, Node, Refusal, read_archive, write_archive
from jswitch.storage.building import rebuild, warn_if_rounded
from jswitch.storage.describing import describe, describe_origin, require_model
from jswitch.storage.members import Arrays, Members, TooLarge, check_members, list_members, under
from jswitch.storage.results import describe_draws, describe_fit, rebuild_draws, rebuild_fit

if TYPE_CHECKING:
    from jswitch.distributions.draws import Draws

_REBUILD = {"fit": rebuild_fit, "draws": rebuild_draws}


def save(path: str | os.PathLike[str], model: "Model | Fit | Draws") -> None:
    """Write a model, a batch of models, a `Fit` or a `Draws` to an `.npz` file at exactly this path.

    The file is replaced in one step, so a save that fails leaves the old one whole. Functions are not stored: `load`
    takes them from a template. A fit is kept with its report but not its data, and draws with their data.

    Example:
        >>> import tempfile
        >>> model = js.SwitchingAutoregression(js.MarkovChain([[1.0]]), mean=[3.0], noise_cov=[[1.0]])
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     js.save(f"{folder}/model.npz", model)
        ...     js.load(f"{folder}/model.npz").mean.tolist()
        [3.0]
    """
    target = _as_path(path).resolve()
    model, extra, extra_arrays = _parts(model)
    if is_traced(model):
        raise TypeError("model is being traced, so it has no values yet. Save it outside jit, vmap and grad.")
    if not target.parent.is_dir():
        raise FileNotFoundError(f"path is in a folder that does not exist. Create {target.parent} first.")
    arrays: Arrays = {}
    header = {"format": "jswitch", "version": VERSION, "batch_shape": list(model.batch_shape)}
    header |= extra | describe_origin(model, arrays) | {"model": describe(model, "", model, arrays)}
    arrays |= extra_arrays
    text = json.dumps(header | {"members": list_members(arrays)}, indent=1)
    try:
        _rebuild_all(json.loads(text), arrays, model, sys.maxsize)
    except (KeyError, TypeError, ValueError) as error:
        raise ValueError(f"model could not be loaded again, so nothing was written: {_cause(error)}") from error
    write_archive(target, {HEADER: np.array(text.encode())} | arrays)


def load(path: str | os.PathLike[str], *, like: Model | None = None, max_bytes: int = 2**30) -> Any:
    """Read the model, `Fit` or `Draws` that `save` wrote.

    Nothing in the file is run, and its values pass the constructors' checks.

    Dtypes are kept. Where JAX has 64-bit numbers switched off, a warning names the parameters that were rounded.

    Args:
        path: The file.
        like: For a model that holds functions or is of your own class: one built the same way, with any values.
        max_bytes: The most that the file may hold once unpacked, or describe. The peak of a load is a few times what
            the file holds or describes.
    """
    source = _as_path(path)
    if like is not None:
        require_model("like", like)
    max_bytes = check_count("max_bytes", max_bytes)
    try:
        return _load(source, like, max_bytes)
    except TooLarge as error:
        raise Refusal(f"{source} is too large: {error}. If you trust it, raise max_bytes.") from None


def _load(source: Path, like: Model | None, max_bytes: int) -> Any:
    header, arrays = read_archive(source, max_bytes)
    warn_if_rounded(source, _of_the_model(header, arrays))
    try:
        return _rebuild_all(header, arrays, like, max_bytes)
    except TooLarge:
        raise
    except Refusal as error:
        raise Refusal(f"{source} cannot be opened. {error}") from None
    # A header can hand anything to any constructor, NumPyro's too, so no list of exceptions would be whole.
    except Exception as error:
        raise ValueError(
            f"{source} does not hold a valid model: {_cause(error)} If it was changed, copy or save it again."
        ) from error


def _rebuild_all(header: Node, arrays: Arrays, like: Model | None, max_bytes: int) -> Any:
    if "members" in header:  # 0.2.0 and earlier wrote none
        check_members(header["members"], arrays)
    members = Members(_of_the_model(header, arrays), max_bytes)
    model = rebuild(header, members, like)
    members.require_all_taken()
    if (kind := _kind_of(header)) is None:
        return model
    members = Members(arrays, max_bytes, f"{kind}:")
    result = _REBUILD[kind](header[kind], members, model)
    members.require_all_taken()
    return result


def _kind_of(header: Node) -> str | None:
    return next((kind for kind in _REBUILD if kind in header), None)


def _of_the_model(header: Node, arrays: Arrays) -> Arrays:
    kind = _kind_of(header)
    return {name: values for name, values in arrays.items() if kind is None or not name.startswith(f"{kind}:")}


def _cause(error: Exception) -> str:
    text = f"{error} is missing" if isinstance(error, KeyError) else str(error) or type(error).__name__
    return f"{text.removesuffix('.')}."


def _parts(value: "Model | Fit | Draws") -> tuple[Model, Node, Arrays]:
    """The model, and the header's entry and the arrays of whatever holds it."""
    if isinstance(value, Model):
        return value, {}, {}
    if isinstance(value, Fit):
        kind, model, (node, arrays) = "fit", value.model, describe_fit(value)
    elif hasattr(value, "_replay"):
        kind, model, (node, arrays) = "draws", value._model, describe_draws(value)
    else:
        raise TypeError(f"model must be a jswitch model, a Fit or a Draws, not {type(value).__name__}.")
    return model, {kind: node}, under(kind, arrays)


def _as_path(path: object) -> Path:
    if not isinstance(path, str | os.PathLike):
        raise TypeError(f"path must be a file name, not {type(path).__name__}. The path comes first.")
    return Path(path)
