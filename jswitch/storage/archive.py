"""The file: written in one step, and read with no trust in what it claims."""

import contextlib
import io
import json
import math
import os
import secrets
import shutil
import zipfile
import zlib
from pathlib import Path
from typing import Any

import numpy as np

VERSION = 2
HEADER = "__header__"
_DAMAGE = (zipfile.BadZipFile, zlib.error, EOFError, RuntimeError, OSError, ValueError)

Node = dict[str, Any]


class Refusal(ValueError):
    """Why a file cannot be opened. Its message is ready for the user, and needs no further cause."""


def write_archive(target: Path, arrays: dict[str, np.ndarray]) -> None:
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


def read_archive(path: Path, max_bytes: int) -> tuple[Node, dict[str, np.ndarray]]:
    def check_size(size: int) -> None:
        if size > max_bytes:
            raise Refusal(
                f"{path} is too large: it holds {size:,} bytes, over the limit of {max_bytes:,}. "
                "If you trust it, raise max_bytes."
            )

    foreign = Refusal(f"{path} is not a jswitch model. Pass a file that jswitch.save wrote.")
    with open(path, "rb") as file:
        if not b"PK\x03\x04".startswith(file.read(4)):
            raise foreign
        check_size(os.fstat(file.fileno()).st_size)
        try:
            with zipfile.ZipFile(file) as archive:
                members = {info.filename.removesuffix(".npy"): info for info in archive.infolist()}
                if HEADER not in members:
                    raise foreign
                check_size(sum(info.file_size for info in members.values()))
                header = json.loads(_read_array(archive, members.pop(HEADER), "S").tobytes())
                if not isinstance(header, dict) or header.get("format") != "jswitch":
                    raise foreign
                _check_version(path, header.get("version"))
                return header, {name: _read_array(archive, info, "biufc") for name, info in members.items()}
        except Refusal:
            raise
        except _DAMAGE as error:
            raise ValueError(f"{path} is truncated or damaged ({error}). Copy or save it again.") from error


def _check_version(path: Path, version: Any) -> None:
    if type(version) is not int or version < 1:
        raise ValueError(f"its version is {version!r}")
    if version > VERSION:
        raise Refusal(f"{path} has the newer format {version}, and this release reads {VERSION}. Upgrade jswitch.")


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
