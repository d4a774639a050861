"""The file: written in one step, and read with no trust in what it claims."""

import contextlib
import io
import json
import math
import os
import secrets
import shutil
import struct
import zipfile
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from jswitch.storage.members import Arrays, TooLarge, check_bytes, check_room, extent

VERSION = 2
HEADER = "__header__"

_LONG_DOUBLES = "gG"  # which JAX lacks

# The record that ends a zip archive, before any comment: its signature, and the number of members.
_END = struct.Struct("<4s6xH10x")
_END_SIGNATURE = b"PK\x05\x06"
_UNCOUNTED = 0xFFFF  # that number, if there are too many for its field

# Parsed JSON takes up to this many bytes for each of these marks, which is far more than its text.
_JSON_MARKS, _BYTES_PER_MARK = b"[{,:", 100
# The constructors' checks make masks and lists along an array's axes, even if it holds nothing.
_BYTES_PER_ABSENT_NUMBER = 100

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


def read_archive(path: Path, max_bytes: int) -> tuple[Node, Arrays]:
    foreign = Refusal(f"{path} is not a jswitch model. Pass a file that jswitch.save wrote.")
    with open(path, "rb") as file:
        if not b"PK\x03\x04".startswith(file.read(4)):
            raise foreign
        try:
            check_bytes("it holds", os.fstat(file.fileno()).st_size, max_bytes)
            with zipfile.ZipFile(file) as archive:
                members = _directory(archive, file)
                if HEADER not in members:
                    raise foreign
                check_bytes("it holds", sum(info.file_size for info in members.values()), max_bytes)
                header = _parse(_read_array(archive, members.pop(HEADER), "S").tobytes(), max_bytes)
                if not isinstance(header, dict) or header.get("format") != "jswitch":
                    raise foreign
                _check_version(path, header.get("version"))
                arrays = {name: _read_array(archive, info, "biufc") for name, info in members.items()}
            absent = sum(extent(array.shape) for array in arrays.values() if not array.size)
            check_room("the axes of its empty arrays", _BYTES_PER_ABSENT_NUMBER * absent, max_bytes)
        except (Refusal, TooLarge):
            raise
        # The parsers of zip, NumPy and JSON have no closed list of what they raise on bad bytes.
        except Exception as error:
            raise ValueError(f"{path} is truncated or damaged ({error}). Copy or save it again.") from error
    return header, arrays


def _directory(archive: zipfile.ZipFile, file: BinaryIO) -> dict[str, zipfile.ZipInfo]:
    """No checksum covers the directory, and `zipfile` skips whatever a wrong length in it hides."""
    listed = archive.infolist()
    members = {info.filename.removesuffix(".npy"): info for info in listed}
    if len(members) < len(listed):
        raise ValueError("two of its members have one name")
    file.seek(-_END.size - len(archive.comment), os.SEEK_END)
    signature, count = _END.unpack(file.read(_END.size))
    if signature != _END_SIGNATURE:
        raise ValueError("it goes on after its end")
    if count != min(len(listed), _UNCOUNTED):
        raise ValueError(f"its directory lists {len(listed)} of {count} members")
    return members


def _parse(text: bytes, max_bytes: int) -> Any:
    check_room("its header", _BYTES_PER_MARK * sum(map(text.count, _JSON_MARKS)), max_bytes)
    return json.loads(text)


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
        whole = member.read(info.file_size)
    content = io.BytesIO(whole)
    if np.lib.format.read_magic(content) != (1, 0):
        raise ValueError(f"{info.filename} is not in version 1.0 of NumPy's format")
    shape, fortran_order, dtype = np.lib.format.read_array_header_1_0(content)
    if dtype.kind not in kinds or dtype.char in _LONG_DOUBLES:
        raise ValueError(f"{info.filename} holds {dtype} values")
    data = memoryview(whole)[content.tell() :]
    if len(data) != math.prod(shape) * dtype.itemsize:
        raise ValueError(f"{info.filename} is not of the size that it claims")
    array = np.frombuffer(data, dtype).reshape(shape, order="F" if fortran_order else "C")
    return array.astype(dtype.newbyteorder("="), copy=False)
