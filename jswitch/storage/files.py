"""The two verbs."""

import json
import os
from pathlib import Path
from typing import Any

import numpy as np

from jswitch.limits import check_count
from jswitch.models.base import Model
from jswitch.series.arrays import is_traced
from jswitch.storage.archive import HEADER, VERSION, Refusal, read_archive, write_archive
from jswitch.storage.building import rebuild, warn_if_rounded
from jswitch.storage.describing import describe, require_model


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
    require_model("model", model)
    if is_traced(model):
        raise TypeError("model is being traced, so it has no values yet. Save it outside jit, vmap and grad.")
    if not target.parent.is_dir():
        raise FileNotFoundError(f"path is in a folder that does not exist. Create {target.parent} first.")
    arrays: dict[str, np.ndarray] = {}
    header = {"format": "jswitch", "version": VERSION, "batch_shape": list(model.batch_shape)}
    text = json.dumps(header | {"model": describe(model, "", model, arrays)}, indent=1)
    try:
        rebuild(json.loads(text), arrays, model)
    except (TypeError, ValueError) as error:
        raise ValueError(f"model could not be loaded again, so nothing was written: {error}") from error
    write_archive(target, {HEADER: np.array(text.encode())} | arrays)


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
        require_model("like", like)
    header, arrays = read_archive(source, check_count("max_bytes", max_bytes))
    warn_if_rounded(source, arrays)
    try:
        return rebuild(header, arrays, like)
    except Refusal:
        raise
    except (AttributeError, IndexError, KeyError, RecursionError, TypeError, ValueError) as error:
        cause = f"{error} is missing. Save it again." if isinstance(error, KeyError) else error
        raise ValueError(f"{source} does not hold a valid model: {cause}") from error


def _as_path(path: Any) -> Path:
    if not isinstance(path, str | os.PathLike):
        raise TypeError(f"path must be a file name, not {type(path).__name__}. The path comes first.")
    return Path(path)
