"""The two verbs."""

import json
import os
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
from jswitch.storage.results import Arrays, describe_draws, describe_fit, rebuild_draws, rebuild_fit, under, within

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
    arrays: dict[str, np.ndarray] = {}
    header = {"format": "jswitch", "version": VERSION, "batch_shape": list(model.batch_shape)}
    text = json.dumps(
        header | extra | describe_origin(model, arrays) | {"model": describe(model, "", model, arrays)}, indent=1
    )
    try:
        rebuild(json.loads(text), arrays, model)
    except (TypeError, ValueError) as error:
        raise ValueError(f"model could not be loaded again, so nothing was written: {error}") from error
    write_archive(target, {HEADER: np.array(text.encode())} | arrays | extra_arrays)


def load(path: str | os.PathLike[str], *, like: Model | None = None, max_bytes: int = 2**30) -> Any:
    """Read the model, `Fit` or `Draws` that `save` wrote.

    Nothing in the file is run, and its values pass the constructors' checks.

    Dtypes are kept. Where JAX has 64-bit numbers switched off, a warning names the parameters that were rounded.

    Args:
        path: The file.
        like: For a model that holds functions or is of your own class: one built the same way, with any values.
        max_bytes: The most that the file may hold, once unpacked.
    """
    source = _as_path(path)
    if like is not None:
        require_model("like", like)
    header, arrays = read_archive(source, check_count("max_bytes", max_bytes))
    kind = next((kind for kind in _REBUILD if kind in header), None)
    own = {name: values for name, values in arrays.items() if not name.startswith(f"{kind}:")}
    warn_if_rounded(source, own)
    try:
        model = rebuild(header, own, like)
        return model if kind is None else _REBUILD[kind](header[kind], within(kind, arrays), model)
    except Refusal:
        raise
    except (AttributeError, IndexError, KeyError, RecursionError, TypeError, ValueError) as error:
        cause = f"{error} is missing. Save it again." if isinstance(error, KeyError) else error
        raise ValueError(f"{source} does not hold a valid model: {cause}") from error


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
